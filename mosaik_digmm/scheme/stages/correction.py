"""The correction: what the local regressions cannot see, as it is not linear or takes many sites.

One ridge regression on random features serves all sites. It learns from the sum of their Gram
matrices, which has the same size however many they are.
"""

import functools
import math

import numpy as np
from scipy.linalg import blas, lapack

from mosaik_digmm._kernel import inner, kernel
from mosaik_digmm._stateful import Part
from mosaik_digmm.clock import Clock
from mosaik_digmm.estimators.random_features import Terms, expand, sparse_terms
from mosaik_digmm.scheme.features import correction_inputs, example, keep
from mosaik_digmm.scheme.replay import CONTEXT, Seen
from mosaik_digmm.scheme.stages.location_scale import LOCATED, MAX_SPREAD_RATIO, MISS_FLOOR

_FLEET_FEATURES, _SOLITARY_FEATURES = 96, 64
_INPUTS_PER_FEATURE = 8
_LINEAR_SCALE = 0.3
_RIDGE, _MEMORY_HOURS = 15.0, 20_000
_YOUTH_HOURS = 500  # a few days are one kind of weather, so the ridge starts higher
_STRIDE_HOURS, _LONGEST_STRIDE = 480, 6  # after each, the Gram matrix passes over one more step
_MAX_SHIFT_SPREADS = 3.0
_KEPT_HOURS = 74  # of outcomes, between two sums: the longest three days
_SHIFT, _WIDENING = _TARGETS = 0, 1


@functools.cache
def _random_terms(inputs: int, features: int) -> Terms:
    rng = np.random.RandomState(0)  # unlike default_rng, it gives saved states the same for ever
    chosen = rng.random_sample((inputs, features)) < _INPUTS_PER_FEATURE / inputs
    weights = rng.standard_normal((inputs, features)) * chosen / math.sqrt(_INPUTS_PER_FEATURE + 1)
    # The level of wind bears on everything, and the constant places each kink.
    weights[[0, -1]] = rng.standard_normal((2, features)) * [[0.6], [0.5]]
    return sparse_terms(weights * math.sqrt(30 / features) / _LINEAR_SCALE)


@kernel
def _note(
    samples: np.ndarray,
    ticks: np.ndarray,
    context: np.ndarray,
    due: np.ndarray,
    kind: np.ndarray,
    fleet: np.ndarray,
    located: np.ndarray,
    table: np.ndarray,
) -> None:
    """Keep the outcomes and the new samples, whose inputs also go to the last rows of `table`."""
    slots, sharers = samples.shape[1], len(samples) // len(table)
    for n in range(len(samples)):
        for t in range(len(ticks)):
            for step in range(ticks[t].first_due, ticks[t].due + 1):
                samples[n, step % slots].outcome = due[step - ticks[0].first_due, n].outcome
            sample, local = samples[n, ticks[t].step % slots], located[t, n]
            sample.centre, sample.spread, sample.outcome = local.centre, local.spread, np.nan
            if not math.isnan(local.centre):
                sample.weight = local.spread / local.usual_miss  # a wide band has more to gain
                total = fleet[t, n % fleet.shape[1]]
                keep(sample.inputs, correction_inputs(context[t, n], total, local, kind[n]))
            first, column = table.shape[1] - len(sample.inputs), n % sharers * len(ticks) + t
            for i in range(len(sample.inputs)):
                table[n // sharers, first + i, column] = sample.inputs[i] * _LINEAR_SCALE


@kernel
def _correct(
    coefficients: np.ndarray, table: np.ndarray, fitted: np.ndarray, located: np.ndarray
) -> None:
    """`fitted` (copy, target, sample) starts as zeros."""
    steps, sharers = len(located), located.shape[1] // len(table)
    for copy in range(len(table)):
        shifts, widenings = fitted[copy, _SHIFT], fitted[copy, _WIDENING]
        for k in range(table.shape[1]):
            feature, fit = table[copy, k], coefficients[copy]
            of_shift, of_widening = fit[_SHIFT, k], fit[_WIDENING, k]
            for i in range(len(feature)):
                shifts[i] += of_shift * feature[i]
                widenings[i] += of_widening * feature[i]
        for n in range(sharers):
            for t in range(steps):
                local, i = located[t, copy * sharers + n], n * steps + t
                local.centre += local.spread * _within(shifts[i], _MAX_SHIFT_SPREADS)
                local.spread *= math.exp(_within(widenings[i], 1.0))


@inner
def _within(value: float, most: float) -> float:
    return min(max(value, -most), most)


@kernel
def _recall(samples: np.ndarray, first_step: int, table: np.ndarray) -> None:
    """Write the weighted inputs and targets from `first_step` on to the last rows, or zeros."""
    sharers, size = len(samples) // len(table), table.shape[1] - len(_TARGETS)
    steps = table.shape[2] // sharers
    for n in range(len(samples)):
        for t in range(steps):
            sample = samples[n, (first_step + t) % samples.shape[1]]
            out = table[n // sharers, size - len(sample.inputs) :, n % sharers * steps + t]
            outcome, centre = sample.outcome, sample.centre
            if math.isnan(outcome + centre):
                for i in range(len(out)):
                    out[i] = 0.0
                continue
            within, root = min(max(centre, 0.0), 1.0), math.sqrt(sample.weight)
            shift = 0.0 if outcome == within else (outcome - centre) / sample.spread
            ratio = min((abs(outcome - within) + MISS_FLOOR) / sample.spread, MAX_SPREAD_RATIO)
            for i in range(len(sample.inputs)):
                out[i] = sample.inputs[i] * (_LINEAR_SCALE * root)
            out[len(sample.inputs) + _SHIFT] = root * _within(shift, _MAX_SHIFT_SPREADS)
            out[len(sample.inputs) + _WIDENING] = root * (ratio - 1)


class Correction(Part):
    """For `count` series, with one fit in each of `copies`, which learns from `sharers` series."""

    def __init__(self, count: int, copies: int, sharers: int, shared: bool, clock: Clock) -> None:
        self.SHARED = ("moments", "coefficients", "hours_learnt") if shared else ()
        context, local = example(CONTEXT), example(LOCATED)
        inputs = len(correction_inputs(context, context, local, 0))
        self._terms = _random_terms(inputs, _FLEET_FEATURES if shared else _SOLITARY_FEATURES)
        # Misses come in runs at a long lead, and the sites of a fleet share their weather.
        repeats = (1 + min(clock.longest_lead / clock.per_hour, 24) / 3) * math.sqrt(sharers)
        self._ridge, self._kept = _RIDGE * repeats * clock.per_hour, _KEPT_HOURS * clock.per_hour
        numbers = [(name, float) for name in ("centre", "spread", "weight", "outcome")]
        sample = np.dtype([*numbers, ("inputs", float, inputs)])
        self.samples = np.full((count, clock.longest_lead + self._kept), np.nan, sample)
        size = len(self._terms.ends) + inputs
        # The upper triangle of the products of features and targets, packed column by column.
        self.moments = np.zeros((copies, math.comb(size + len(_TARGETS) + 1, 2)))
        self.hours_learnt = np.zeros(copies)
        self.coefficients = np.zeros((copies, len(_TARGETS), size))

    def advance(self, own: Seen, fleet: np.ndarray, located: np.ndarray) -> None:
        """Note the outcomes that are due, and correct the centres and spreads in `located`.

        `fleet` is the context (step, copy) of the total.
        """
        copies, targets, size = self.coefficients.shape
        table = np.empty((copies, size, located.size // copies))
        _note(self.samples, own.ticks, own.context, own.due, own.kind, fleet, located, table)
        expand(self._terms, table)
        _correct(self.coefficients, table, np.zeros((copies, targets, table.shape[2])), located)

    def report(self, steps: range, rows: int) -> np.ndarray:
        """The products from the `steps` that it has kept: a row for each series, or their sum."""
        steps, width = steps[-self._kept :], self.coefficients.shape[2] + len(_TARGETS)
        table = np.empty((rows, width, len(self.samples) // rows * len(steps)))
        _recall(self.samples, steps.start, table)
        expand(self._terms, table)
        news = np.empty((rows, self.moments.shape[1]))
        for row, group in enumerate(table):
            copy = row % len(self.moments)
            stride = 1 + min(int(self.hours_learnt[copy]) // _STRIDE_HOURS, _LONGEST_STRIDE - 1)
            taken = slice(steps.start // len(steps) % stride, None, stride)
            by_series = group.reshape(width, -1, len(steps))
            news[row] = _products(by_series, self.coefficients[copy], taken)
        return news

    def learn(self, sums: np.ndarray, hours: float, age_hours: float) -> None:
        """Take the sums of the reports over `hours`."""
        self.moments *= math.exp(-hours / min(_MEMORY_HOURS, age_hours))
        self.moments += sums
        self.hours_learnt += min(hours, _KEPT_HOURS)
        for copy, learnt in enumerate(self.hours_learnt.tolist()):
            ridge = self._ridge * (1 + (_YOUTH_HOURS / learnt) ** 2)
            _solve(self.moments[copy], ridge, self.coefficients[copy])


def _products(table: np.ndarray, fit: np.ndarray, taken: slice) -> np.ndarray:
    """The packed products of the features and targets in `table` (row, series, step).

    The Gram matrix G is that of the steps `taken`. The targets' products are G times the `fit`,
    plus those of all steps' misses. So a rough G can slow the fit, but hardly moves where it ends.
    """
    size, flat = fit.shape[1], table.reshape(len(table), -1)
    products = blas.dsyrk(taken.step, table[..., taken].reshape(len(table), -1).T, trans=True)
    if taken.step > 1:
        fitted = (fit @ flat[:size]).reshape(-1, *table.shape[1:])
        misses = table[size:] - fitted
        misses[..., taken] += taken.step * fitted[..., taken]
        products[:size, size:] = flat[:size] @ misses.reshape(len(fit), -1).T
    return lapack.dtrttp(products)[0]


def _solve(moments: np.ndarray, ridge: float, fit: np.ndarray) -> None:
    size = fit.shape[1]
    products = lapack.dtpttr(size + len(fit), moments)[0]
    products.T.ravel()[:: len(products) + 1] += ridge
    fit[:] = lapack.dposv(products[:size, :size].T, products[:size, size:], lower=True)[1].T
