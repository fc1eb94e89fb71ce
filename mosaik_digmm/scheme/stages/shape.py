"""The shape: from a centre and a spread to quantiles. In angles, power = centre + spread * z.

The distribution of z is a fading histogram for each level of wind: a site's own, on the background
of all sites of its kind. Its tails are then stretched until they keep their promise.
"""

import math

import numpy as np
from scipy.special import stdtr

from mosaik_digmm._kernel import inner, kernel
from mosaik_digmm.clock import Clock, Tick
from mosaik_digmm.distribution import LEVELS
from mosaik_digmm.estimators.quantiles import add_up, histogram_quantiles
from mosaik_digmm.kinds import KINDS
from mosaik_digmm.scheme.part import Part, Record
from mosaik_digmm.scheme.stages import tails
from mosaik_digmm.scheme.stages.features import locate
from mosaik_digmm.scheme.timeline import Timeline, from_angle, recency

_WIND_LEVELS = 10
_Z_EDGES = np.sinh(np.linspace(-3.7, 3.7, 81))
_Z_PRIOR = np.diff(stdtr(4, _Z_EDGES))
_EVEN_SHARES = np.ones(len(_Z_PRIOR))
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
def _z_shares(own: np.ndarray, background: np.ndarray, centre: float) -> np.ndarray:
    node, share = locate(centre, _WIND_LEVELS)
    shares = np.empty(len(_Z_PRIOR))
    for b in range(len(shares)):
        below, above = (
            own[node, b] + background[node, b],
            own[node + 1, b] + background[node + 1, b],
        )
        shares[b] = (1 - share) * below + share * above
    return shares


@inner
def _count_z(
    own: np.ndarray,
    background: np.ndarray,
    new: np.ndarray,
    made: Record,
    outcome: float,
    hours: float,
) -> None:
    z, at = (outcome - made.centre) / made.spread, 0
    while at + 1 < len(_Z_PRIOR) and not z <= _Z_EDGES[at + 1]:
        at += 1
    # No power, or full power, says only that z lay beyond some point: share the count out there.
    first, end = (0 if outcome <= 0 else at), (len(_Z_PRIOR) if outcome >= 1 else at + 1)
    shares = _z_shares(own, background, made.centre) if end - first > 1 else _EVEN_SHARES
    scale = hours / add_up(shares[first:end])
    node, share = locate(made.centre, _WIND_LEVELS)
    for b in range(first, end):
        for counts in (own, new):
            counts[node, b] += (1 - share) * shares[b] * scale
            counts[node + 1, b] += share * shares[b] * scale


@inner
def _stretch(knots: np.ndarray, made: Record, log_stretches: np.ndarray, log_doubt: float) -> None:
    """Turn quantiles of z into angles, and note how wide the tails were before their stretch."""
    middle = knots[_MEDIAN]
    made.median = knots[_MEDIAN] = made.centre + made.spread * middle
    widths = np.empty(_MEDIAN + 1)
    for side, sign in enumerate((-1, 1)):
        widest = 0.0
        for out in range(1, _MEDIAN + 1):
            width = abs(knots[_MEDIAN + sign * out] - middle) * made.spread
            if _SPREAD_DOUBT[out] > 0:
                widths[out] = width = width * math.exp(-_SPREAD_DOUBT[out] * log_doubt)
                log_stretch = 0.0
                for level, weight in enumerate(_TAIL_WEIGHTS[out]):
                    log_stretch += weight * log_stretches[side, level]
                width *= math.exp(log_stretch)
            widest = max(widest, width)
            knots[_MEDIAN + sign * out] = made.median + sign * widest
        for level, out in enumerate(_TAIL_PLACES):
            made.widths[side, level] = widths[out]


@kernel
def _advance(
    own: np.ndarray,
    new_counts: np.ndarray,
    new_excess: np.ndarray,
    waiting: np.ndarray,
    background: np.ndarray,
    log_stretches: np.ndarray,
    context: np.ndarray,
    kind: np.ndarray,
    outcomes: np.ndarray,
    located: np.ndarray,
    tick: Tick,
    recency: float,
) -> np.ndarray:
    slots, hours = waiting.shape[1], 1 / tick.per_hour
    knots = np.full((len(located), len(LEVELS)), np.nan)
    for n, local in enumerate(located):
        group = n % len(background), kind[n]
        for k, outcome in enumerate(outcomes[n]):
            made = waiting[n, (tick.first_due + k) % slots]
            if not math.isnan(outcome + made.centre):
                _count_z(own[n], background[group], new_counts[n], made, outcome, hours)
                tails.count_excess(new_excess[n], made.median, made.widths, outcome, hours)
        made = waiting[n, tick.step % slots]
        made.centre, made.spread = local.centre, local.spread
        if math.isnan(local.centre):
            continue
        histogram_quantiles(
            _z_shares(own[n], background[group], made.centre), _Z_EDGES, LEVELS, knots[n]
        )
        log_doubt = (1 - recency) * math.log(local.spread / local.usual_miss)
        _stretch(knots[n], made, log_stretches[group], log_doubt)
        for k in range(len(LEVELS)):
            # A stopped site most likely stays so, but its band must hold on the day it starts.
            still = context[n].stopped and k < _STOPPED_KNOTS
            knots[n, k] = from_angle(min(knots[n, k], 0.0) if still else knots[n, k])
    return knots


class Shape(Part):
    """For `count` series, with what is learnt of each kind in each of `copies`."""

    def __init__(self, count: int, copies: int, sharers: int, shared: bool, clock: Clock) -> None:
        self.SHARED = ("counts", "excess", "background", "log_stretches") if shared else ()
        histogram = _WIND_LEVELS, len(_Z_PRIOR)
        self.own_counts, self.new_counts = (
            np.zeros((count, *histogram)),
            np.zeros((count, *histogram)),
        )
        self.new_excess = np.zeros((count, *tails.COUNTS_SHAPE))
        self.waiting = np.full((count, clock.longest_lead), np.nan, _MADE)
        self.counts = np.zeros((copies, len(KINDS), *histogram))
        self.excess = np.zeros((copies, len(KINDS), *tails.COUNTS_SHAPE))
        self.news_size = self.counts[0].size + self.excess[0].size
        self._prior_excess = tails.prior_excess(sharers, clock.longest_lead / clock.per_hour)
        self._refresh()

    def advance(self, tick: Tick, timeline: Timeline, located: np.ndarray) -> np.ndarray:
        """Count the outcomes that are due; return quantiles of power in p.u. (count, K)."""
        own = self.own_counts, self.new_counts, self.new_excess, self.waiting
        seen = timeline.context, timeline.kind, timeline.outcomes
        return _advance(
            *own, self.background, self.log_stretches, *seen, located, tick, recency(tick)
        )

    def report(self, kind: np.ndarray, news: np.ndarray) -> None:
        """Move each series' counts since the last time into its row, in the place of its kind."""
        new = np.hstack([one.reshape(len(kind), -1) for one in (self.new_counts, self.new_excess)])
        for row, own, counts in zip(news, kind, new, strict=True):
            row[own * len(counts) : (own + 1) * len(counts)] = counts
        self.new_counts[:] = self.new_excess[:] = 0

    def learn(self, sums: np.ndarray, hours: float, age_hours: float) -> None:
        """Take the sums of the reports over `hours`."""
        by_kind = sums.reshape(*self.counts.shape[:2], -1)
        counts, excess = np.split(by_kind, [self.counts[0, 0].size], axis=2)
        self.own_counts *= math.exp(-hours / _OWN_MEMORY_HOURS)
        self.counts *= math.exp(-hours / _FLEET_MEMORY_HOURS)
        self.counts += counts.reshape(self.counts.shape)
        self.excess *= math.exp(-hours / min(_TAIL_MEMORY_HOURS, 0.7 * age_hours))
        self.excess += excess.reshape(self.excess.shape)
        self._refresh()

    def _refresh(self) -> None:
        all_levels = self.counts.sum(axis=2, keepdims=True) + _PRIOR_HOURS * _Z_PRIOR
        shrunk = self.counts + _ALL_LEVELS_HOURS * all_levels / all_levels.sum(
            axis=3, keepdims=True
        )
        self.background = _BACKGROUND_HOURS * shrunk / shrunk.sum(axis=3, keepdims=True)
        self.log_stretches = tails.log_stretches(self.excess + self._prior_excess)
