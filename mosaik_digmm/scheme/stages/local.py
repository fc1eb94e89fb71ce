"""The local stage: from a first guess of the power to its calibrated distribution.

In angles, power = centre + spread * z. The centre and the log of the spread are recursive
regressions. The distribution of z is a fading histogram for each level of wind. All three learn
only from predictions made before the outcome was known, so they see true out-of-sample misses.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from mosaik_digmm._kernel import kernel
from mosaik_digmm.clock import Clock, Tick
from mosaik_digmm.distribution import LEVELS
from mosaik_digmm.estimators.quantiles import histogram_quantiles
from mosaik_digmm.estimators.regression import fitted, regress, start_regression
from mosaik_digmm.scheme.part import Part, Record
from mosaik_digmm.scheme.stages.features import (
    HOURLY_FEATURES,
    Features,
    centre_features,
    locate,
    spread_features,
)
from mosaik_digmm.scheme.timeline import CONTEXT, ERROR_PERSISTENCE, Timeline, from_angle, recency

_CENTRE_RIDGE = 0.5
_REGRESSION_HOURS = 3000.0
_HUBER_MISSES = 3.0  # a miss beyond so many usual ones pulls the centre no harder
_MAX_SPREAD_RATIO = 6.0  # the same for the spread
_USUAL_MISS_HOURS = 300  # longer is a little cheaper, but slower to follow a change
_MISS_FLOOR = 0.003  # keeps the spread of a calm or stuck site above zero

# What is lost with forecasts for only 0 to 3 coming hours, as a share of the gain over persistence.
# With none it is more than all, as the forecast then also looks smoother than it is.
_UNSEEN_SHARES = np.array([1.5, 0.2, 0.03, 0.0])

_WIND_LEVELS = 8
_Z_EDGES = np.sinh(np.linspace(-3.7, 3.7, 81))
_Z_PRIOR = np.diff(stdtr(4, _Z_EDGES))
_Z_PRIOR_HOURS, _ALL_LEVELS_HOURS, _Z_MEMORY_HOURS = 300.0, 100.0, 3000.0

# Feedback on the share of hours beyond these two quantiles widens or narrows each side.
_TAIL_SHARE = 0.025
_LOW, _HIGH = (int(np.abs(LEVELS - level).argmin()) for level in (_TAIL_SHARE, 1 - _TAIL_SHARE))
_TAIL_GAIN, _TAIL_LEAK = 0.03, 0.005

_RUNNING = np.dtype(
    [
        ("count", float),
        ("miss", float),  # the usual size of a miss
        ("miss_2h", float),
        ("miss_6h", float),
        ("change", float),  # of the power, from one measurement to the next
        ("forecast_miss", float),
        ("persistence_miss", float),
        ("last_miss", float),  # of the first guess, with its sign
        ("widen_low", float),
        ("widen_high", float),
        ("windows", float),
        ("unseen", float),  # how short those usually are
    ]
)
_MISSES = ["miss", "miss_2h", "miss_6h", "change", "forecast_miss", "persistence_miss"]

# A prediction that waits for its outcome. Its spread is in usual misses.
_MADE = ["guess", "centre", "spread", "forecast", "persistence", "low_end", "high_end"]


class _Pace(NamedTuple):
    """Finer steps tell little more in an hour, so memories and priors are counted in hours."""

    per_hour: int
    centre_ridge: float
    spread_ridge: float


@kernel
def _z_shares(counts: np.ndarray, centre: float) -> np.ndarray:
    """Hours at this level of wind, shrunk toward all levels' (the last row) and the prior."""
    node, share = locate(centre, _WIND_LEVELS)
    shrink = _ALL_LEVELS_HOURS / (counts[-1].sum() + _Z_PRIOR_HOURS)
    shares = np.empty(len(_Z_PRIOR))
    for b in range(len(shares)):
        overall = counts[-1, b] + _Z_PRIOR_HOURS * _Z_PRIOR[b]
        shares[b] = (1 - share) * counts[node, b] + share * counts[node + 1, b] + shrink * overall
    return shares


@kernel
def _count_z(
    counts: np.ndarray, outcome: float, centre: float, spread: float, per_hour: int
) -> None:
    at = int(np.searchsorted(_Z_EDGES[1:-1], (outcome - centre) / spread))
    # No power, or full power, says only that z lay beyond some point: share the count out there.
    first, end = (0 if outcome <= 0 else at), (len(_Z_PRIOR) if outcome >= 1 else at + 1)
    shares = _z_shares(counts, centre)[first:end] if end - first > 1 else np.ones(1)
    total, fade = shares.sum() * per_hour, 1 - 1 / (_Z_MEMORY_HOURS * per_hour)
    for row in counts:
        for b in range(len(row)):
            row[b] *= fade
    node, share = locate(centre, _WIND_LEVELS)
    for b in range(first, end):
        count = shares[b - first] / total
        counts[node, b] += (1 - share) * count
        counts[node + 1, b] += share * count
        counts[-1, b] += count


@kernel
def _track(running: Record, made: Record, outcome: float, change: float, per_hour: int) -> float:
    """Update the running figures with the outcome of the prediction `made`; return its miss."""
    miss = abs(outcome - min(max(made.centre, 0.0), 1.0)) + _MISS_FLOOR
    running.count += 1
    slowly = 1 / min(running.count + 2 * per_hour, _USUAL_MISS_HOURS * per_hour)
    running.miss += (miss - running.miss) * slowly
    running.forecast_miss += (abs(outcome - made.forecast) - running.forecast_miss) * slowly
    persistence_miss = abs(outcome - made.persistence) + _MISS_FLOOR
    running.persistence_miss += (persistence_miss - running.persistence_miss) * slowly
    running.miss_2h += (miss - running.miss_2h) / (1.5 * per_hour)
    running.miss_6h += (miss - running.miss_6h) / (6 * per_hour)
    running.change += (abs(change) - running.change) / (6 * per_hour)
    running.last_miss = outcome - made.guess
    gain, leak = _TAIL_GAIN / per_hour, _TAIL_LEAK / per_hour
    below, above = outcome < min(made.low_end, 1.0), outcome > max(made.high_end, 0.0)
    running.widen_low += gain * (below - _TAIL_SHARE) - leak * running.widen_low
    running.widen_high += gain * (above - _TAIL_SHARE) - leak * running.widen_high
    return miss


@kernel
def _learn(
    centres: np.ndarray,
    spreads: np.ndarray,
    counts: np.ndarray,
    running: Record,
    made: Record,
    outcome: float,
    change: float,
    pace: _Pace,
) -> None:
    if math.isnan(outcome) or math.isnan(made.guess):
        running.last_miss = 0.0
        return
    miss, count = _track(running, made, outcome, change, pace.per_hour), int(running.count)
    features, memory = made.centre_features, _REGRESSION_HOURS * pace.per_hour
    off = outcome - made.guess - fitted(centres, features)
    weight = min(1.0, _HUBER_MISSES * running.miss / max(abs(off), 1e-9))
    regress(centres, features, off, weight, pace.centre_ridge, count, memory)
    # Fisher scoring for a gamma regression with a log link. Both it and the histogram take the
    # usual miss as of now, so that they do not also learn a change that it has since followed.
    features = made.spread_features
    ratio = min(miss / running.miss / math.exp(fitted(spreads, features)), _MAX_SPREAD_RATIO)
    regress(spreads, features, ratio - 1, 1.0, pace.spread_ridge, count, memory)
    _count_z(counts, outcome, made.centre, made.spread * running.miss, pace.per_hour)


@kernel
def _usual_miss(running: Record, context: Record, window_pu: np.ndarray, per_hour: int) -> float:
    """It grows where measurements or coming forecasts are lacking."""
    lost = 1 - ERROR_PERSISTENCE ** (2 * context.stale_hours)
    square = running.miss**2 + lost * max(running.forecast_miss**2 - running.miss**2, 0.0)

    known = 0
    while known + 1 < len(window_pu) and not math.isnan(window_pu[known + 1]):
        known += 1
    hours, share = locate(known / per_hour / (len(_UNSEEN_SHARES) - 1), len(_UNSEEN_SHARES))
    unseen = (1 - share) * _UNSEEN_SHARES[hours] + share * _UNSEEN_SHARES[hours + 1]
    running.windows += 1
    running.unseen += (unseen - running.unseen) / min(running.windows, _USUAL_MISS_HOURS * per_hour)
    lost = max(unseen - running.unseen, 0.0)  # a model that never had more has learnt its misses
    return math.sqrt(square + lost * max(running.persistence_miss**2 - running.miss**2, 0.0))


@kernel
def _keep(out: np.ndarray, features: Features) -> None:
    for i in range(len(out)):
        out[i] = features[i]


@kernel
def _predict(
    centres: np.ndarray,
    spreads: np.ndarray,
    counts: np.ndarray,
    running: Record,
    made: Record,
    context: Record,
    hour: float,
    recency: float,
    usual_miss: float,
    knots: np.ndarray,
) -> None:
    _keep(made.centre_features, centre_features(context, running, made.guess, hour, recency))
    centre = made.guess + fitted(centres, made.centre_features)
    _keep(made.spread_features, spread_features(context, running, centre, hour, recency))
    spread = usual_miss * math.exp(min(max(fitted(spreads, made.spread_features), -4.0), 4.0))

    histogram_quantiles(_z_shares(counts, centre), _Z_EDGES, LEVELS, knots)
    below, above = spread * math.exp(running.widen_low), spread * math.exp(running.widen_high)
    for k in range(len(knots)):
        knots[k] = centre + knots[k] * (below if knots[k] < 0 else above)
    made.centre, made.spread = centre, spread / running.miss
    made.forecast, made.low_end, made.high_end = context.forecast, knots[_LOW], knots[_HIGH]
    made.persistence = min(max(context.forecast + context.errors[0] * recency, 0.0), 1.0)
    for k in range(len(knots)):
        knots[k] = from_angle(knots[k])


@kernel
def _advance(
    centres: np.ndarray,
    spreads: np.ndarray,
    counts: np.ndarray,
    running: np.ndarray,
    waiting: np.ndarray,
    context: np.ndarray,
    window_pu: np.ndarray,
    outcomes: np.ndarray,
    changes: np.ndarray,
    guesses: np.ndarray,
    tick: Tick,
    recency: float,
    pace: _Pace,
) -> np.ndarray:
    span, hour = waiting.shape[1], tick.step / tick.per_hour
    knots = np.full((len(context), len(LEVELS)), np.nan)
    for n in range(len(context)):
        learnt = centres[n], spreads[n], counts[n], running[n]
        for k in range(outcomes.shape[1]):
            made = waiting[n, (tick.first_due + k) % span]
            _learn(*learnt, made, outcomes[n, k], changes[n, k], pace)
        made = waiting[n, tick.step % span]
        made.guess = guesses[n]
        if not math.isnan(guesses[n]):
            usual_miss = _usual_miss(running[n], context[n], window_pu[n], tick.per_hour)
            _predict(*learnt, made, context[n], hour, recency, usual_miss, knots[n])
    return knots


class LocalStage(Part):
    """One independent local stage for each of `count` series."""

    def __init__(self, count: int, clock: Clock) -> None:
        # Misses at a long lead come in runs, so an hour tells less about the spread.
        spread_ridge = 20 * (1 + min(clock.longest_lead / clock.per_hour, 24) / 8)
        repeats = min(clock.per_hour, clock.longest_lead)  # steps that miss for the same reason
        self._pace = pace = _Pace(clock.per_hour, _CENTRE_RIDGE * repeats, spread_ridge * repeats)
        self.running = np.zeros(count, _RUNNING)
        self.running[_MISSES] = 0.1
        example = np.zeros(1, CONTEXT)[0], self.running[0], 0.0, 0.0, 0.0
        centre_size, spread_size = len(centre_features(*example)), len(spread_features(*example))
        if clock.per_hour == 1 and clock.gate is None:
            centre_size, spread_size = HOURLY_FEATURES
        self.centres = np.tile(start_regression(centre_size, pace.centre_ridge), (count, 1, 1))
        self.spreads = np.tile(start_regression(spread_size, pace.spread_ridge), (count, 1, 1))
        self.z_counts = np.zeros((count, _WIND_LEVELS + 1, len(_Z_PRIOR)))
        made: list[tuple[Any, ...]] = [(name, float) for name in _MADE]
        made += [("centre_features", float, centre_size), ("spread_features", float, spread_size)]
        self.waiting = np.full((count, clock.longest_lead), np.nan, np.dtype(made))

    def advance(self, tick: Tick, timeline: Timeline, guesses: np.ndarray) -> np.ndarray:
        """Learn the outcomes that are due; return quantiles of power in p.u. (count, K)."""
        state = self.centres, self.spreads, self.z_counts, self.running, self.waiting
        seen = timeline.context, timeline.window_pu, timeline.outcomes, timeline.changes
        return _advance(*state, *seen, guesses, tick, recency(tick), self._pace)
