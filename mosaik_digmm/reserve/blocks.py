"""One reserve for all steps of a block, sized on the mixture of their distributions.

With the need X of each step, the block holds the least R for which

    sum of weight * P(X > R)  <=  sum of allowance

over its steps. For a reliability p, the weight is 1 and the allowance 1 - p. For the cheapest
reserve they are the shortfall price less the activation price, and the capacity price: the two
sides are then what one more MW saves and what it costs.
"""

import math

import numpy as np

from mosaik_digmm._plumbing.kernel import inner, kernel
from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.reserve.rule import ReserveRule, Terms, largest_need_mw

_HALVINGS = 44  # to a part in 10^13
_SEARCH_POINTS = 512


def mixes_steps(rule: ReserveRule, opens: np.ndarray) -> bool:
    """Whether any of the blocks, whose first steps `opens` marks, is sized on a mixture."""
    return rule.block_need == "mixture" and not opens.all()


def block_reserve_mw(errors: ErrorDistribution, terms: Terms, opens: np.ndarray) -> np.ndarray:
    """The reserve (direction, step, holder) for errors (step, holder).

    A step with no distribution counts for nothing, and stays NaN.
    """
    bounds = np.append(np.flatnonzero(opens), len(opens))
    is_absent = np.isnan(errors.forecast_mw + errors.knots_mw[..., 0])
    largest_mw = np.ascontiguousarray(np.where(is_absent, np.nan, largest_need_mw(errors)))
    lack = -errors.knots_mw[..., ::-1], 1 - errors.levels[::-1]
    surplus = errors.knots_mw, errors.levels
    reserve_mw = np.empty(largest_mw.shape)
    weight, allowance = np.array(terms, order="C")
    for d, (knots_mw, levels) in enumerate((lack, surplus)):
        curves = np.ascontiguousarray(knots_mw), np.ascontiguousarray(levels)
        reserve_mw[d] = _size_blocks(*curves, largest_mw[d], weight[d], allowance[d], bounds)
    return np.where(is_absent, np.nan, reserve_mw)


def exceedance_probability(errors: ErrorDistribution, reserve_mw: np.ndarray) -> np.ndarray:
    """That of each (direction, ...) of `reserve_mw`."""
    up_mw, down_mw = reserve_mw
    return np.array([errors.cdf(np.nextafter(-up_mw, -np.inf)), 1 - errors.cdf(down_mw)])


@inner
def _saving(
    knots: np.ndarray, levels: np.ndarray, largest: np.ndarray, weight: np.ndarray, reserve: float
) -> float:
    """The sum of weight * P(X > reserve) over the steps of one block and holder."""
    total = 0.0
    for step in range(len(knots)):
        if not reserve < largest[step]:
            continue
        above = len(levels)
        while above > 0 and knots[step, above - 1] > reserve:
            above -= 1
        if above == 0:
            total += weight[step]
        elif above < len(levels):
            low, high = knots[step, above - 1], knots[step, above]
            share = (reserve - low) / (high - low)
            level = levels[above - 1] + share * (levels[above] - levels[above - 1])
            total += weight[step] * (1 - level)
    return total


@inner
def _size_block(
    knots: np.ndarray,
    levels: np.ndarray,
    largest: np.ndarray,
    weight: np.ndarray,
    allowance: np.ndarray,
) -> float:
    allowed, low, high, is_convex = 0.0, 0.0, 0.0, True
    for step in range(len(knots)):
        if not math.isnan(largest[step]):
            allowed += allowance[step]
            high = max(high, min(largest[step], knots[step, -1]))
            is_convex = is_convex and weight[step] >= 0
    if not is_convex:
        # Where activation costs more than a shortfall, the cost may have several minima.
        width, cost, least, best = high / _SEARCH_POINTS, 0.0, 0.0, 0.0
        for point in range(_SEARCH_POINTS):
            cost += allowed - _saving(knots, levels, largest, weight, (point + 0.5) * width)
            if cost < least:
                least, best = cost, (point + 1) * width
        low, high = max(best - width / 2, 0.0), min(best + width / 2, high)
    if _saving(knots, levels, largest, weight, low) <= allowed:
        return low
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if _saving(knots, levels, largest, weight, middle) <= allowed:
            high = middle
        else:
            low = middle
    return high


@kernel
def _size_blocks(
    knots: np.ndarray,
    levels: np.ndarray,
    largest: np.ndarray,
    weight: np.ndarray,
    allowance: np.ndarray,
    bounds: np.ndarray,
) -> np.ndarray:
    """For one direction, whose needs have the rising `knots` (step, holder, level)."""
    reserve = np.empty(largest.shape)
    for block in range(len(bounds) - 1):
        start, stop = bounds[block], bounds[block + 1]
        for holder in range(largest.shape[1]):
            size = _size_block(
                knots[start:stop, holder],
                levels,
                largest[start:stop, holder],
                weight[start:stop],
                allowance[start:stop],
            )
            for step in range(start, stop):
                reserve[step, holder] = size
    return reserve
