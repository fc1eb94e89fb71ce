"""The shape: from a centre and a spread to quantiles. In angles, power = centre + spread * z.

The distribution of z is a fading histogram for each level of wind: a site's own, on the background
of all sites of its kind. Its tails are then stretched until they keep their promise.
"""

import math

import numpy as np
from scipy.special import stdtr

from mosaik_digmm._kernel import inner, kernel
from mosaik_digmm._stateful import Part, Record
from mosaik_digmm.clock import Clock
from mosaik_digmm.distribution import LEVELS
from mosaik_digmm.estimators.quantiles import histogram_quantiles
from mosaik_digmm.estimators.vectors import add_up
from mosaik_digmm.kinds import KINDS
from mosaik_digmm.scheme.features import locate
from mosaik_digmm.scheme.replay import Seen, from_angle
from mosaik_digmm.scheme.stages import tails

_WIND_LEVELS = 10
_Z_EDGES = np.sinh(np.linspace(-3.7, 3.7, 81))
_Z_PRIOR = np.diff(stdtr(4, _Z_EDGES))
# Each histogram is shrunk toward a broader one, which counts as so many hours.
_PRIOR_HOURS, _ALL_LEVELS_HOURS, _BACKGROUND_HOURS = 2500.0, 500.0, 1500.0
_OWN_MEMORY_HOURS, _FLEET_MEMORY_HOURS, _TAIL_MEMORY_HOURS = 2000, 20_000, 3000

_MEDIAN = len(LEVELS) // 2
_TAIL_PLACES = _MEDIAN - np.searchsorted(LEVELS, tails.SHARES)  # knots from the median outward
# How much of each tail's stretch every knot takes, from the median outward. Deciles take none.
_TAIL_WEIGHTS = np.column_stack(
    [
        np.interp(-np.log(LEVELS[_MEDIAN::-1] + 1e-9), -np.log([0.1, *tails.SHARES]), row)
        for row in np.eye(len(tails.SHARES) + 1)[1:]
    ]
)
# A day ahead, the rare miss heeds the predicted spread less than the usual one does.
_SPREAD_DOUBT = 0.1 * _TAIL_WEIGHTS @ [1, 2, 3]
_STOPPED_KNOTS = int((LEVELS <= 0.9).sum())

_MADE = np.dtype(
    [
        ("centre", float),
        ("spread", float),
        ("median", float),
        ("widths", float, tails.COUNTS_SHAPE[:2]),  # of the tails, before their stretch
    ]
)


@inner
def _z_shares(own: np.ndarray, background: np.ndarray, centre: float, shares: np.ndarray) -> None:
    node, share = locate(centre, _WIND_LEVELS)
    own_below, own_above = own[node], own[node + 1]
    all_below, all_above = background[node], background[node + 1]
    for b in range(len(_Z_PRIOR)):
        below, above = own_below[b] + all_below[b], own_above[b] + all_above[b]
        shares[b] = (1 - share) * below + share * above


@inner
def _count_z(
    own: np.ndarray,
    background: np.ndarray,
    new: np.ndarray,
    made: Record,
    outcome: float,
    hours: float,
    shares: np.ndarray,
) -> None:
    z, at = (outcome - made.centre) / made.spread, 0
    for edge in range(1, len(_Z_PRIOR)):
        at += z > _Z_EDGES[edge]
    # No power, or full power, says only that z lay beyond some point: share the count out there.
    first, end = (0 if outcome <= 0 else at), (len(_Z_PRIOR) if outcome >= 1 else at + 1)
    shares[first] = 1.0
    if end - first > 1:
        _z_shares(own, background, made.centre, shares)
    scale = hours / add_up(shares[first:end])
    node, share = locate(made.centre, _WIND_LEVELS)
    for level, weight in ((node, 1 - share), (node + 1, share)):
        for b in range(first, end):
            own[level, b] += weight * shares[b] * scale
            new[level, b] += weight * shares[b] * scale


@inner
def _stretch(knots: np.ndarray, made: Record, stretches: np.ndarray, log_doubt: float) -> None:
    """Turn quantiles of z into angles, and note how wide the tails were before their stretch."""
    middle, spread, lower, upper, tail = knots[_MEDIAN], made.spread, 0.0, 0.0, 0
    knots[_MEDIAN] = made.median = median = made.centre + made.spread * middle
    for out in range(1, _MEDIAN + 1):
        if _SPREAD_DOUBT[out] != _SPREAD_DOUBT[out - 1]:
            spread = made.spread * math.exp(-_SPREAD_DOUBT[out] * log_doubt)
        below = (middle - knots[_MEDIAN - out]) * spread
        above = (knots[_MEDIAN + out] - middle) * spread
        if tail < len(_TAIL_PLACES) and out == _TAIL_PLACES[tail]:
            made.widths[0, tail], made.widths[1, tail] = below, above
            tail += 1
        lower, upper = max(lower, below * stretches[0, out]), max(upper, above * stretches[1, out])
        knots[_MEDIAN - out], knots[_MEDIAN + out] = median - lower, median + upper


@kernel
def _advance(
    own: np.ndarray,
    new_counts: np.ndarray,
    new_excess: np.ndarray,
    waiting: np.ndarray,
    backgrounds: np.ndarray,
    stretches: np.ndarray,
    ticks: np.ndarray,
    context: np.ndarray,
    due: np.ndarray,
    kind: np.ndarray,
    located: np.ndarray,
    shares: np.ndarray,
    all_knots: np.ndarray,
) -> None:
    slots, hours = waiting.shape[1], 1 / ticks[0].per_hour
    for n in range(len(own)):
        group = n % len(backgrounds), kind[n]
        counts, background = own[n], backgrounds[group]
        for t in range(len(ticks)):
            for step in range(ticks[t].first_due, ticks[t].due + 1):
                made, outcome = waiting[n, step % slots], due[step - ticks[0].first_due, n].outcome
                if not math.isnan(outcome + made.centre):
                    _count_z(counts, background, new_counts[n], made, outcome, hours, shares)
                    tails.count_excess(new_excess[n], made.median, made.widths, outcome, hours)
            made, local, knots = waiting[n, ticks[t].step % slots], located[t, n], all_knots[t, n]
            made.centre, made.spread = local.centre, local.spread
            if math.isnan(local.centre):
                for k in range(len(LEVELS)):
                    knots[k] = np.nan
                continue
            _z_shares(counts, background, made.centre, shares)
            histogram_quantiles(shares, _Z_EDGES, LEVELS, knots)
            log_doubt = (1 - context[t, n].recency) * math.log(local.spread / local.usual_miss)
            _stretch(knots, made, stretches[group], log_doubt)
            # A stopped site most likely stays so, but its band must hold on the day it starts.
            for k in range(_STOPPED_KNOTS if context[t, n].stopped else 0):
                knots[k] = min(knots[k], 0.0)
            for k in range(len(LEVELS)):
                knots[k] = from_angle(knots[k])


@kernel
def _hand_in(new: np.ndarray, kind: np.ndarray, first: int, by_kind: np.ndarray) -> None:
    for n in range(len(new)):
        own, total = new[n], by_kind[n % len(by_kind), kind[n], first:]
        for i in range(len(own)):
            total[i] += own[i]
            own[i] = 0.0


@inner
def _shrink(counts: np.ndarray, background: np.ndarray) -> None:
    """Each level of wind's histogram leans on that of all levels, and that on the prior."""
    overall = background[-1]  # room, until its own turn comes
    for b in range(len(overall)):
        overall[b] = _PRIOR_HOURS * _Z_PRIOR[b]
    for level in range(len(counts)):
        for b in range(len(overall)):
            overall[b] += counts[level, b]
    share = _ALL_LEVELS_HOURS / add_up(overall)
    for level in range(len(counts)):
        scale = _BACKGROUND_HOURS / (add_up(counts[level]) + _ALL_LEVELS_HOURS)
        for b in range(len(overall)):
            background[level, b] = (counts[level, b] + share * overall[b]) * scale


@kernel
def _refresh(
    counts: np.ndarray, excess: np.ndarray, backgrounds: np.ndarray, stretches: np.ndarray
) -> None:
    """`stretches` are those of each side's knots, from the median outward."""
    for copy in range(counts.shape[0]):
        for kind in range(counts.shape[1]):
            _shrink(counts[copy, kind], backgrounds[copy, kind])
            for side in range(stretches.shape[2]):
                own = excess[copy, kind, side]
                logs = (
                    tails.log_stretch(own[0]),
                    tails.log_stretch(own[1]),
                    tails.log_stretch(own[2]),
                )
                for out in range(len(_TAIL_WEIGHTS)):
                    total = 0.0
                    for tail in range(len(logs)):
                        total += logs[tail] * _TAIL_WEIGHTS[out, tail]
                    stretches[copy, kind, side, out] = math.exp(total)


class Shape(Part):
    """For `count` series, with what is learnt of each kind in each of `copies`."""

    def __init__(self, count: int, copies: int, sharers: int, shared: bool, clock: Clock) -> None:
        self.SHARED = ("counts", "excess", "background", "stretches") if shared else ()
        histogram = _WIND_LEVELS, len(_Z_PRIOR)
        self.own_counts, self.new_counts = (
            np.zeros((count, *histogram)),
            np.zeros((count, *histogram)),
        )
        self.new_excess = np.zeros((count, *tails.COUNTS_SHAPE))
        self.waiting = np.full((count, clock.longest_lead), np.nan, _MADE)
        self.counts = np.zeros((copies, len(KINDS), *histogram))
        self.excess = np.zeros((copies, len(KINDS), *tails.COUNTS_SHAPE))
        self._prior_excess = tails.prior_excess(sharers, clock.longest_lead / clock.per_hour)
        self.background = np.empty(self.counts.shape)
        self.stretches = np.empty((copies, len(KINDS), len(tails.SIDES), len(_TAIL_WEIGHTS)))
        self._refresh()

    def advance(self, own: Seen, located: np.ndarray, knots: np.ndarray) -> None:
        """Count the outcomes that are due, and write quantiles of power in p.u. to `knots`."""
        state = self.own_counts, self.new_counts, self.new_excess, self.waiting
        seen, room = (own.ticks, own.context, own.due, own.kind), np.empty(len(_Z_PRIOR))
        _advance(*state, self.background, self.stretches, *seen, located, room, knots)

    def report(self, kind: np.ndarray, rows: int) -> np.ndarray:
        """Hand in the counts since the last time, by kind: a row for each series, or their sum."""
        split = self.counts[0, 0].size
        news = np.zeros((rows, len(KINDS), split + self.excess[0, 0].size))
        for new, first in ((self.new_counts, 0), (self.new_excess, split)):
            _hand_in(new.reshape(len(kind), -1), kind, first, news)
        return news.reshape(rows, -1)

    def learn(self, sums: np.ndarray, hours: float, age_hours: float) -> None:
        """Take the sums of the reports over `hours`."""
        by_kind, split = sums.reshape(*self.counts.shape[:2], -1), self.counts[0, 0].size
        self.own_counts *= math.exp(-hours / _OWN_MEMORY_HOURS)
        self.counts *= math.exp(-hours / _FLEET_MEMORY_HOURS)
        self.counts += by_kind[..., :split].reshape(self.counts.shape)
        self.excess *= math.exp(-hours / min(_TAIL_MEMORY_HOURS, 0.7 * age_hours))
        self.excess += by_kind[..., split:].reshape(self.excess.shape)
        self._refresh()

    def _refresh(self) -> None:
        _refresh(self.counts, self.excess + self._prior_excess, self.background, self.stretches)
