"""The local stage: from a first guess of the power to its calibrated distribution.

In angles, power = centre + spread * z. The centre and the log of the spread are recursive
regressions. The distribution of z is a fading histogram for each level of wind. All three learn
only from predictions made before the outcome was known, so they see true out-of-sample misses.
"""

import math

import numpy as np
from scipy.special import stdtr

from mosaik_digmm._kernel import kernel
from mosaik_digmm.distribution import LEVELS
from mosaik_digmm.estimators.quantiles import histogram_quantiles
from mosaik_digmm.estimators.regression import fitted, regress, start_regression
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.stages.features import (
    CENTRE_FEATURES,
    SPREAD_FEATURES,
    centre_features,
    locate,
    spread_features,
)
from mosaik_digmm.scheme.timeline import (
    ERROR,
    ERROR_PERSISTENCE,
    FORECAST,
    OUTCOME,
    POWER,
    STALE_HOURS,
    Timeline,
    from_angle,
)

_CENTRE_RIDGE = 0.5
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

# A prediction that waits for its outcome: these values (the spread in usual misses), then both
# rows of features.
_GUESS, _CENTRE, _SPREAD, _FORECAST, _LOW_END, _HIGH_END, _PERSISTENCE, _FEATURES = range(8)
_SPLIT = _FEATURES + CENTRE_FEATURES

# Running figures per series.
_COUNT, _MISS, _MISS_2H, _MISS_6H, _CHANGE, _RAW_MISS, _LAST_MISS = range(7)
_WIDEN_LOW, _WIDEN_HIGH, _WINDOWS, _UNSEEN, _PERSISTENCE_MISS = range(7, 12)


@kernel
def _z_shares(counts: np.ndarray, centre: float) -> np.ndarray:
    """Counts at this level of wind, shrunk toward all levels' (the last row) and the prior."""
    node, share = locate(centre, _WIND_LEVELS)
    shrink = _ALL_LEVELS_HOURS / (counts[-1].sum() + _Z_PRIOR_HOURS)
    shares = np.empty(len(_Z_PRIOR))
    for b in range(len(shares)):
        overall = counts[-1, b] + _Z_PRIOR_HOURS * _Z_PRIOR[b]
        shares[b] = (1 - share) * counts[node, b] + share * counts[node + 1, b] + shrink * overall
    return shares


@kernel
def _count_z(counts: np.ndarray, outcome: float, centre: float, spread: float) -> None:
    at = int(np.searchsorted(_Z_EDGES[1:-1], (outcome - centre) / spread))
    # No power, or full power, says only that z lay beyond some point: share the count out there.
    first, end = (0 if outcome <= 0 else at), (len(_Z_PRIOR) if outcome >= 1 else at + 1)
    shares = _z_shares(counts, centre)[first:end] if end - first > 1 else np.ones(1)
    total = shares.sum()
    for row in counts:
        for b in range(len(row)):
            row[b] *= 1 - 1 / _Z_MEMORY_HOURS
    node, share = locate(centre, _WIND_LEVELS)
    for b in range(first, end):
        count = shares[b - first] / total
        counts[node, b] += (1 - share) * count
        counts[node + 1, b] += share * count
        counts[-1, b] += count


@kernel
def _track(running: np.ndarray, context: np.ndarray, made: np.ndarray) -> float:
    """Update the running figures with the outcome of the prediction `made`; return its miss."""
    outcome = context[OUTCOME]
    miss = abs(outcome - min(max(made[_CENTRE], 0.0), 1.0)) + _MISS_FLOOR
    running[_COUNT] += 1
    slowly = 1 / min(running[_COUNT] + 2, _USUAL_MISS_HOURS)
    running[_MISS] += (miss - running[_MISS]) * slowly
    running[_RAW_MISS] += (abs(outcome - made[_FORECAST]) - running[_RAW_MISS]) * slowly
    running[_PERSISTENCE_MISS] += (
        abs(outcome - made[_PERSISTENCE]) + _MISS_FLOOR - running[_PERSISTENCE_MISS]
    ) * slowly
    running[_MISS_2H] += (miss - running[_MISS_2H]) / 1.5
    running[_MISS_6H] += (miss - running[_MISS_6H]) / 6
    running[_CHANGE] += (abs(outcome - context[POWER + 1]) - running[_CHANGE]) / 6
    running[_LAST_MISS] = outcome - made[_GUESS]
    for side, beyond in (
        (_WIDEN_LOW, outcome < min(made[_LOW_END], 1.0)),
        (_WIDEN_HIGH, outcome > max(made[_HIGH_END], 0.0)),
    ):
        running[side] += _TAIL_GAIN * (beyond - _TAIL_SHARE) - _TAIL_LEAK * running[side]
    return miss


@kernel
def _learn(
    centres: np.ndarray,
    spreads: np.ndarray,
    counts: np.ndarray,
    running: np.ndarray,
    made: np.ndarray,
    context: np.ndarray,
    spread_ridge: float,
) -> None:
    outcome = context[OUTCOME]
    if math.isnan(outcome) or math.isnan(made[_GUESS]):
        running[_LAST_MISS] = 0.0
        return
    miss, count = _track(running, context, made), int(running[_COUNT])
    features = made[_FEATURES:_SPLIT]
    off = outcome - made[_GUESS] - fitted(centres, features)
    weight = min(1.0, _HUBER_MISSES * running[_MISS] / max(abs(off), 1e-9))
    regress(centres, features, off, weight, _CENTRE_RIDGE, count)
    # Fisher scoring for a gamma regression with a log link. Both it and the histogram take the
    # usual miss as of now, so that they do not also learn a change that it has since followed.
    features = made[_SPLIT:]
    ratio = min(miss / running[_MISS] / math.exp(fitted(spreads, features)), _MAX_SPREAD_RATIO)
    regress(spreads, features, ratio - 1, 1.0, spread_ridge, count)
    _count_z(counts, outcome, made[_CENTRE], made[_SPREAD] * running[_MISS])


@kernel
def _unseen(window_pu: np.ndarray) -> float:
    """The share of what the coming forecasts tell that is missing from this window."""
    known = 0
    while known + 1 < min(len(window_pu), len(_UNSEEN_SHARES)) and not math.isnan(
        window_pu[known + 1]
    ):
        known += 1
    return _UNSEEN_SHARES[known]


@kernel
def _predict(
    centres: np.ndarray,
    spreads: np.ndarray,
    counts: np.ndarray,
    running: np.ndarray,
    made: np.ndarray,
    context: np.ndarray,
    hour: int,
    recency: float,
    unseen: float,
    knots: np.ndarray,
) -> None:
    guess, usual = made[_GUESS], running[_MISS]
    centre_features(made[_FEATURES:_SPLIT], context, guess, running[_LAST_MISS], hour, recency)
    centre = guess + fitted(centres, made[_FEATURES:_SPLIT])
    recent = running[_MISS_2H] / usual, running[_MISS_6H] / usual
    spread_features(made[_SPLIT:], context, centre, recent, running[_CHANGE], hour, recency)
    factor = math.exp(min(max(fitted(spreads, made[_SPLIT:]), -4.0), 4.0))
    # Without fresh measurements, the miss grows toward that of the bare forecast.
    lost = 1 - ERROR_PERSISTENCE ** (2 * context[STALE_HOURS])
    usual = math.sqrt(usual**2 + lost * max(running[_RAW_MISS] ** 2 - usual**2, 0.0))
    # With fewer coming forecasts than it is used to, it grows toward that of persistence.
    running[_WINDOWS] += 1
    running[_UNSEEN] += (unseen - running[_UNSEEN]) / min(running[_WINDOWS], _USUAL_MISS_HOURS)
    lost = max(unseen - running[_UNSEEN], 0.0)
    blind = max(running[_PERSISTENCE_MISS] ** 2 - running[_MISS] ** 2, 0.0)
    spread = math.sqrt(usual**2 + lost * blind) * factor
    made[_PERSISTENCE] = min(max(context[FORECAST] + context[ERROR] * recency, 0.0), 1.0)

    histogram_quantiles(_z_shares(counts, centre), _Z_EDGES, LEVELS, knots)
    below, above = spread * math.exp(running[_WIDEN_LOW]), spread * math.exp(running[_WIDEN_HIGH])
    for k in range(len(knots)):
        knots[k] = centre + knots[k] * (below if knots[k] < 0 else above)
    made[_CENTRE], made[_SPREAD] = centre, spread / running[_MISS]
    made[_FORECAST], made[_LOW_END], made[_HIGH_END] = context[FORECAST], knots[_LOW], knots[_HIGH]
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
    guesses: np.ndarray,
    hour: int,
    spread_ridge: float,
) -> np.ndarray:
    lead = waiting.shape[1]
    knots = np.full((len(context), len(LEVELS)), np.nan)
    for n in range(len(context)):
        made = waiting[n, hour % lead]
        _learn(centres[n], spreads[n], counts[n], running[n], made, context[n], spread_ridge)
        made[_GUESS] = guesses[n]
        if not math.isnan(guesses[n]):
            _predict(
                centres[n], spreads[n], counts[n], running[n], made, context[n],
                hour, ERROR_PERSISTENCE**lead, _unseen(window_pu[n]), knots[n],
            )  # fmt: skip
    return knots


class LocalStage(Part):
    """One independent local stage for each of `count` series."""

    def __init__(self, count: int, lead: int) -> None:
        # Misses at a long lead come in runs, so an hour tells less about the spread.
        self._spread_ridge = 20 * (1 + min(lead, 24) / 8)
        self.centres = np.tile(start_regression(CENTRE_FEATURES, _CENTRE_RIDGE), (count, 1, 1))
        self.spreads = np.tile(start_regression(SPREAD_FEATURES, self._spread_ridge), (count, 1, 1))
        self.z_counts = np.zeros((count, _WIND_LEVELS + 1, len(_Z_PRIOR)))
        self.running = np.zeros((count, _PERSISTENCE_MISS + 1))
        self.running[:, _MISS:_LAST_MISS] = self.running[:, _PERSISTENCE_MISS] = 0.1
        self.waiting = np.full((count, lead, _SPLIT + SPREAD_FEATURES), np.nan)

    def advance(self, hour: int, timeline: Timeline, guesses: np.ndarray) -> np.ndarray:
        """Learn the outcome that is due; return quantiles of power in p.u. (count, K)."""
        state = self.centres, self.spreads, self.z_counts, self.running, self.waiting
        return _advance(
            *state, timeline.context, timeline.window_pu, guesses, hour, self._spread_ridge
        )
