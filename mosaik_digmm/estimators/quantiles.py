"""Quantiles of scalar Gaussian mixtures, of binned counts, and between knots."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mosaik_digmm._plumbing.kernel import inner, kernel
from mosaik_digmm.estimators.vectors import add_up

_ROOT_2, _ROOT_2PI = math.sqrt(2), math.sqrt(2 * math.pi)
_REACH = 7.0  # standard deviations beyond which a component adds nothing
_ONE = np.uint64(1)  # an index without a sign needs no test for counting from the end


@inner
def _evaluate(
    weights: np.ndarray, means: np.ndarray, scales: np.ndarray, value: float
) -> tuple[float, float, float]:
    """The CDF, the density and the density's slope."""
    level, density, slope = 0.0, 1e-100, 0.0
    for j in range(len(weights)):
        score = (value - means[j]) / scales[j]
        if score > _REACH:
            level += weights[j]
        elif score > -_REACH and weights[j] > 1e-10:
            level += weights[j] * 0.5 * math.erfc(-score / _ROOT_2)
            part = weights[j] * math.exp(-0.5 * score**2) / (_ROOT_2PI * scales[j])
            density, slope = density + part, slope - part * score / scales[j]
    return level, density, slope


@kernel
def mixture_quantiles(
    weights: np.ndarray, means: np.ndarray, variances: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Quantiles (H, K) of H mixtures at the levels with the rising normal `scores` (K,).

    Halley's method, kept in a bracket. Each search starts where a Gaussian with the last
    quantile's density would have the next, so one step is mostly enough.
    """
    quantiles, scales = np.full((len(weights), len(scores)), np.nan), np.empty(weights.shape[1])
    for h in range(len(weights)):
        if not add_up(weights[h]) > 0:
            continue
        main, low, top, narrowest, widest = 0, np.inf, -np.inf, np.inf, 0.0
        for j in range(len(scales)):
            scales[j] = math.sqrt(variances[h, j])
            main = j if weights[h, j] > weights[h, main] else main
            low, top = min(low, means[h, j]), max(top, means[h, j])
            narrowest, widest = min(narrowest, scales[j]), max(widest, scales[j])
        low, top, close = low - _REACH * widest, top + _REACH * widest, 0.01 * narrowest
        value = means[h, main] + scores[0] * scales[main]
        for k, score in enumerate(scores):
            high, wanted, density = top, 0.5 * math.erfc(-score / _ROOT_2), 1.0
            for _ in range(60):
                if not low < value < high:
                    value = (low + high) / 2
                level, density, slope = _evaluate(weights[h], means[h], scales, value)
                low, high = (low, value) if level > wanted else (value, high)
                step = (level - wanted) / density
                value -= step / min(max(1 - step * slope / (2 * density), 0.5), 2.0)
                if abs(step) < close:
                    break
            quantiles[h, k] = low = min(max(value, low), high)
            if k + 1 < len(scores):
                value += (scores[k + 1] - score) * math.exp(-0.5 * score**2) / (_ROOT_2PI * density)
    return quantiles


def histogram_quantiles(counts: np.ndarray, edges: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The quantiles (..., level) of histograms (..., bin), with each bin's count spread evenly."""
    by_row = counts.reshape(-1, counts.shape[-1])
    up_to = by_row.cumsum(axis=1)
    wanted = np.minimum(levels, 1 - 1e-12) * up_to[:, -1:]
    bins = np.array([row.searchsorted(at, "right") for row, at in zip(up_to, wanted, strict=True)])
    rows = np.arange(len(bins))[:, None]
    share_above = (up_to[rows, bins] - wanted) / by_row[rows, bins]
    quantiles = edges[bins + 1] - share_above * np.diff(edges)[bins]
    return quantiles.reshape(*counts.shape[:-1], len(levels))


def knot_positions(level: ArrayLike, levels: np.ndarray) -> np.ndarray:
    """2.5 lies half way from knot 2 to knot 3. It is NaN for what is no level."""
    positions = np.arange(float(len(levels)))
    return np.interp(np.asarray(level, float), levels, positions, np.nan, np.nan)


@inner
def between_knots(knots: np.ndarray, position: float, least: float, most: float) -> float:
    """The value at a position among the knots, cut off at `least` and `most`. NaN stays NaN."""
    left = np.uint64(min(position, len(knots) - 2) if position > 0 else 0)
    value = knots[left] + (position - left) * (knots[left + _ONE] - knots[left])
    value = value if value >= least or math.isnan(value) else least
    return most if value > most else value


@kernel
def read_quantiles(
    knots: np.ndarray, least: np.ndarray, most: np.ndarray, rows: np.ndarray, values: np.ndarray
) -> bool:
    """Replace each position by the error there, for its row of `knots`. Say if all were some."""
    for i in range(len(rows)):
        if math.isnan(values[i]):
            return False
        n = np.uint64(rows[i])
        values[i] = between_knots(knots[n], values[i], least[n], most[n])
    return True


@kernel
def read_levels(
    knots: np.ndarray, levels: np.ndarray, rows: np.ndarray, values: np.ndarray, slopes: np.ndarray
) -> None:
    """The reverse: replace each error by its level, with no cut, and write the density there."""
    for i in range(len(rows)):
        own, error, left = knots[rows[i]], values[i], 0
        for k in range(1, len(levels) - 1):
            left += own[k] <= error
        low, high, mass = own[left], own[left + 1], levels[left + 1] - levels[left]
        slope = mass / (1e-100 if high - low < 1e-100 else high - low)
        rise = 0.0 if error < low else (error - low) * slope
        values[i] = 1.0 if error >= high else levels[left] + (mass if rise > mass else rise)
        slopes[i] = slope * (low <= error < high)


@kernel
def do_knots_fall(knots: np.ndarray) -> bool:
    """Whether any row of `knots` does."""
    for row in knots:
        for k in range(1, len(row)):
            if row[k] < row[k - 1]:
                return True
    return False
