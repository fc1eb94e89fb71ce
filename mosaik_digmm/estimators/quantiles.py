"""Quantiles of scalar Gaussian mixtures, of binned counts, and between knots."""

import math

import numpy as np

from mosaik_digmm._kernel import allocating_kernel, inner, kernel
from mosaik_digmm.estimators.vectors import add_up

_ROOT_2, _ROOT_2PI = math.sqrt(2), math.sqrt(2 * math.pi)
_REACH = 7.0  # standard deviations beyond which a component adds nothing


@inner
def _evaluate(
    weights: np.ndarray, means: np.ndarray, spreads: np.ndarray, value: float
) -> tuple[float, float, float]:
    """The CDF, the density and the density's slope."""
    level, density, slope = 0.0, 1e-100, 0.0
    for j in range(len(weights)):
        score = (value - means[j]) / spreads[j]
        if score > _REACH:
            level += weights[j]
        elif score > -_REACH and weights[j] > 1e-10:
            level += weights[j] * 0.5 * math.erfc(-score / _ROOT_2)
            part = weights[j] * math.exp(-0.5 * score**2) / (_ROOT_2PI * spreads[j])
            density, slope = density + part, slope - part * score / spreads[j]
    return level, density, slope


@allocating_kernel
def mixture_quantiles(
    weights: np.ndarray, means: np.ndarray, variances: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Quantiles (H, K) of H mixtures at the levels with the rising normal `scores` (K,).

    Halley's method, kept in a bracket. Each search starts where a Gaussian with the last
    quantile's density would have the next, so one step is mostly enough.
    """
    quantiles, spreads = np.full((len(weights), len(scores)), np.nan), np.empty(weights.shape[1])
    for h in range(len(weights)):
        if not add_up(weights[h]) > 0:
            continue
        main, low, top, narrowest, widest = 0, np.inf, -np.inf, np.inf, 0.0
        for j in range(len(spreads)):
            spreads[j] = math.sqrt(variances[h, j])
            main = j if weights[h, j] > weights[h, main] else main
            low, top = min(low, means[h, j]), max(top, means[h, j])
            narrowest, widest = min(narrowest, spreads[j]), max(widest, spreads[j])
        low, top, close = low - _REACH * widest, top + _REACH * widest, 0.01 * narrowest
        value = means[h, main] + scores[0] * spreads[main]
        for k, score in enumerate(scores):
            high, wanted, density = top, 0.5 * math.erfc(-score / _ROOT_2), 1.0
            for _ in range(60):
                if not low < value < high:
                    value = (low + high) / 2
                level, density, slope = _evaluate(weights[h], means[h], spreads, value)
                low, high = (low, value) if level > wanted else (value, high)
                step = (level - wanted) / density
                value -= step / min(max(1 - step * slope / (2 * density), 0.5), 2.0)
                if abs(step) < close:
                    break
            quantiles[h, k] = low = min(max(value, low), high)
            if k + 1 < len(scores):
                value += (scores[k + 1] - score) * math.exp(-0.5 * score**2) / (_ROOT_2PI * density)
    return quantiles


@kernel
def histogram_quantiles(
    counts: np.ndarray, edges: np.ndarray, levels: np.ndarray, out: np.ndarray
) -> None:
    """Write the quantiles at rising `levels` to `out`, spreading each bin's count evenly."""
    total, at, below = add_up(counts), 0, 0.0
    for k in range(len(levels)):
        wanted = min(levels[k], 1 - 1e-12) * total
        while at < len(counts) - 1 and below + counts[at] <= wanted:
            below += counts[at]
            at += 1
        share = (wanted - below) / counts[at] if counts[at] > 0 else 0.0
        out[k] = edges[at] + share * (edges[at + 1] - edges[at])


@kernel
def read_quantiles(
    knots: np.ndarray,
    levels: np.ndarray,
    least: np.ndarray,
    most: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
) -> bool:
    """Replace each level in `values` by the error there, for its row of `knots` (N, K).

    Returns whether all were levels. Errors are cut off at `least` and `most`.
    """
    for i in range(len(rows)):
        n, level, left = rows[i], values[i], 0
        if not 0 <= level <= 1:
            return False
        for k in range(1, len(levels) - 1):  # faster than a search, as it has no branch
            left += levels[k] <= level
        share = (level - levels[left]) / (levels[left + 1] - levels[left])
        error = knots[n, left] + share * (knots[n, left + 1] - knots[n, left])
        values[i] = np.minimum(np.maximum(error, least[n]), most[n])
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
def is_quantile_function(knots: np.ndarray, levels: np.ndarray) -> bool:
    """Whether `levels` rise from 0 to 1, and no row of `knots` falls."""
    for k in range(1, len(levels)):
        for row in knots:
            if row[k] < row[k - 1]:
                return False
        if not levels[k] > levels[k - 1]:
            return False
    return levels[0] == 0 and levels[-1] == 1
