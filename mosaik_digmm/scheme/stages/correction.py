"""The correction: what the local regressions cannot see, as it is not linear or takes many sites.

One ridge regression on random features serves all sites. It learns from the sum of their Gram
matrices, which has the same size however many they are.
"""

import math

import numpy as np

from mosaik_digmm._kernel import inner, kernel
from mosaik_digmm.clock import Clock, Tick
from mosaik_digmm.estimators.gaussian import solve_ridge
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.stages.features import correction_inputs, keep
from mosaik_digmm.scheme.stages.local import LOCATED, MAX_SPREAD_RATIO, MISS_FLOOR
from mosaik_digmm.scheme.timeline import CONTEXT, Timeline, recency

_FLEET_FEATURES, _SOLITARY_FEATURES = 128, 64
_INPUTS_PER_FEATURE = 8
_LINEAR_SCALE = 0.3
_RIDGE, _MEMORY_HOURS = 15.0, 20_000
_YOUTH_HOURS = 500  # a few days are one kind of weather, so the ridge starts higher
_MAX_SHIFT_SPREADS = 3.0
_KEPT_HOURS = 26  # of outcomes, between two sums: the longest day
_SHIFT, _WIDENING = _TARGETS = 0, 1


def _random_weights(inputs: int, features: int) -> np.ndarray:
    rng = np.random.RandomState(0)  # unlike default_rng, it gives saved states the same for ever
    chosen = rng.random_sample((inputs, features)) < _INPUTS_PER_FEATURE / inputs
    weights = rng.standard_normal((inputs, features)) * chosen / math.sqrt(_INPUTS_PER_FEATURE + 1)
    # The level of wind bears on everything, and the constant places each kink.
    weights[[0, -1]] = rng.standard_normal((2, features)) * [[0.6], [0.5]]
    return weights * math.sqrt(30 / features)


@inner
def _expand(inputs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Absolute values of random combinations of the inputs, and then the inputs themselves."""
    count = weights.shape[1]
    features = np.zeros(count + len(inputs))
    for i, value in enumerate(inputs):
        features[count + i], row = value * _LINEAR_SCALE, weights[i]
        for k in range(count):
            features[k] += value * row[k]
    for k in range(count):
        features[k] = abs(features[k])
    return features


@kernel
def _advance(
    samples: np.ndarray,
    coefficients: np.ndarray,
    weights: np.ndarray,
    context: np.ndarray,
    kind: np.ndarray,
    outcomes: np.ndarray,
    fleet: np.ndarray,
    located: np.ndarray,
    tick: Tick,
    recency: float,
) -> None:
    slots, hour = samples.shape[1], tick.step / tick.per_hour
    for n, local in enumerate(located):
        for k in range(outcomes.shape[1]):
            samples[n, (tick.first_due + k) % slots].outcome = outcomes[n, k]
        sample = samples[n, tick.step % slots]
        sample.centre, sample.spread, sample.outcome = local.centre, local.spread, np.nan
        if math.isnan(local.centre):
            continue
        sample.weight = local.spread / local.usual_miss  # a wide band has more to gain
        total = fleet[n % len(fleet)]
        keep(sample.inputs, correction_inputs(context[n], total, local, kind[n], hour, recency))
        shift, widening, fit = 0.0, 0.0, coefficients[n % len(coefficients)]
        for i, feature in enumerate(_expand(sample.inputs, weights)):
            shift += fit[_SHIFT, i] * feature
            widening += fit[_WIDENING, i] * feature
        local.centre += local.spread * min(max(shift, -_MAX_SHIFT_SPREADS), _MAX_SHIFT_SPREADS)
        local.spread *= math.exp(min(max(widening, -1.0), 1.0))


@kernel
def _weighted_rows(samples: np.ndarray, weights: np.ndarray, first: int, end: int) -> np.ndarray:
    """Each step's features and then its targets, padded with zeros to a multiple of four steps."""
    size = len(weights) + weights.shape[1]
    rows = np.zeros(((end - first + 3) // 4 * 4, size + len(_TARGETS)))
    for step in range(first, end):
        sample, row = samples[step % len(samples)], rows[step - first]
        outcome, centre = sample.outcome, sample.centre
        if math.isnan(outcome + centre):
            continue
        within, root = min(max(centre, 0.0), 1.0), math.sqrt(sample.weight)
        shift = 0.0 if outcome == within else (outcome - centre) / sample.spread
        ratio = min((abs(outcome - within) + MISS_FLOOR) / sample.spread, MAX_SPREAD_RATIO)
        for i, feature in enumerate(_expand(sample.inputs, weights)):
            row[i] = root * feature
        row[size + _SHIFT] = root * min(max(shift, -_MAX_SHIFT_SPREADS), _MAX_SHIFT_SPREADS)
        row[size + _WIDENING] = root * (ratio - 1)
    return rows


@kernel
def _add_products(rows: np.ndarray, out: np.ndarray) -> None:
    """Add the upper triangle of rows' rows to `out`, line after line. Four at a time is quicker."""
    start = 0
    for i in range(rows.shape[1] - len(_TARGETS)):
        line = out[start : start + rows.shape[1] - i]
        for at in range(0, len(rows), 4):
            a, b, c, d = rows[at, i:], rows[at + 1, i:], rows[at + 2, i:], rows[at + 3, i:]
            a0, b0, c0, d0 = a[0], b[0], c[0], d[0]
            for k in range(len(line)):
                line[k] += a0 * a[k] + b0 * b[k] + c0 * c[k] + d0 * d[k]
        start += len(line)


class Correction(Part):
    """For `count` series, with one fit in each of `copies`, which learns from `sharers` series."""

    def __init__(self, count: int, copies: int, sharers: int, shared: bool, clock: Clock) -> None:
        self.SHARED = ("moments", "coefficients", "hours_learnt") if shared else ()
        context, local = np.zeros(1, CONTEXT)[0], np.ones(1, LOCATED)[0]
        inputs = len(correction_inputs(context, context, local, 0, 0.0, 0.0))
        self._weights = _random_weights(inputs, _FLEET_FEATURES if shared else _SOLITARY_FEATURES)
        # Misses come in runs at a long lead, and the sites of a fleet share their weather.
        repeats = (1 + min(clock.longest_lead / clock.per_hour, 24) / 3) * math.sqrt(sharers)
        self._ridge, self._kept = _RIDGE * repeats * clock.per_hour, _KEPT_HOURS * clock.per_hour
        numbers = [(name, float) for name in ("centre", "spread", "weight", "outcome")]
        sample = np.dtype([*numbers, ("inputs", float, inputs)])
        self.samples = np.full((count, clock.longest_lead + self._kept), np.nan, sample)
        size = sum(self._weights.shape)
        self._upper = np.triu(np.ones((size, size + len(_TARGETS)), dtype=bool))
        self.news_size = int(self._upper.sum())
        self.moments = np.zeros((copies, self.news_size))  # the Gram matrix, then the targets
        self.hours_learnt = np.zeros(copies)
        self.coefficients = np.zeros((copies, len(_TARGETS), size))

    def advance(self, tick: Tick, timeline: Timeline, fleet: Timeline, located: np.ndarray) -> None:
        """Note the outcomes that are due, and correct the centres and spreads in `located`."""
        seen = timeline.context, timeline.kind, timeline.outcomes, fleet.context
        _advance(
            self.samples, self.coefficients, self._weights, *seen, located, tick, recency(tick)
        )

    def report(self, steps: range, news: np.ndarray) -> None:
        """Add to each series' row what it has from `steps`, of which it keeps the last day's."""
        for samples, row in zip(self.samples, news, strict=True):
            _add_products(
                _weighted_rows(samples, self._weights, steps[-self._kept :].start, steps.stop), row
            )

    def learn(self, sums: np.ndarray, hours: float, age_hours: float) -> None:
        """Take the sums of the reports over `hours`."""
        self.moments *= math.exp(-hours / min(_MEMORY_HOURS, age_hours))
        self.moments += sums
        self.hours_learnt += min(hours, _KEPT_HOURS)
        ridge = self._ridge * (1 + (_YOUTH_HOURS / self.hours_learnt[0]) ** 2)
        products, size = np.zeros(self._upper.shape), len(self._upper)
        for copy, moments in enumerate(self.moments):
            products[self._upper] = moments
            self.coefficients[copy] = solve_ridge(products, ridge, products[:, size:].T.copy())
