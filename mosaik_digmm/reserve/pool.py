"""Reserve for the fleet's total error, and each MP's share of it."""

import numpy as np

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.reserve.blocks import block_reserve_mw
from mosaik_digmm.reserve.rule import Terms, largest_need_mw, required_reserve


def pool_total(values_mw: np.ndarray, errors: ErrorDistribution) -> np.ndarray:
    """Add up (..., site) over the sites with a forecast: the others are not in the pool."""
    takes_part = ~np.isnan(errors.forecast_mw)
    return np.where(takes_part.any(axis=-1), np.where(takes_part, values_mw, 0).sum(-1), np.nan)


def pool_error(error_mw: np.ndarray) -> np.ndarray:
    """Add up the errors (..., site) that are known, as those are what the MPs settle alone."""
    return np.where(np.isnan(error_mw).all(axis=-1), np.nan, np.nansum(error_mw, axis=-1))


def required_with_pool(
    errors: ErrorDistribution, pool: ErrorDistribution, levels: np.ndarray
) -> np.ndarray:
    """The needs (direction, ..., site + pool) at the reliabilities `levels` (direction, ...).

    The pool's is within the forecast and the headroom of those in it. It is no more than the sum
    of the sites', unless its median is. Where it has no distribution, it is that sum.
    """
    pool_mw = np.array(required_reserve(pool, *levels))
    alone_mw = np.array(required_reserve(errors, *levels[..., None]))
    median_mw = np.array(required_reserve(pool, 0.5))
    pool_mw = np.fmin(pool_mw, np.fmax(pool_total(alone_mw, errors), median_mw))
    ends = errors.lowest_mw, errors.forecast_mw, errors.highest_mw
    lowest, forecast, highest = (pool_total(mw, errors) for mw in ends)
    pool_mw = np.minimum(pool_mw, [forecast - lowest, highest - forecast])
    return np.concatenate([alone_mw, pool_mw[..., None]], axis=-1)


def pool_as_held(errors: ErrorDistribution, pool: ErrorDistribution) -> ErrorDistribution:
    """The distribution (step, 1) whose quantiles are the pool's needs in `required_with_pool`."""
    is_lack, sites_mw = pool.levels < 0.5, errors[..., None].quantile(pool.levels)
    needs_mw = np.where(is_lack, sites_mw.clip(max=0), sites_mw.clip(min=0))
    summed_mw = pool_total(np.moveaxis(needs_mw, -1, 0), errors).T
    median_mw = pool.quantile(0.5)[:, None]
    lowest_mw = np.where(is_lack, np.minimum(summed_mw, median_mw), median_mw)
    highest_mw = np.where(is_lack, median_mw, np.maximum(summed_mw, median_mw))
    lacking = np.isnan(pool.forecast_mw + pool.knots_mw[:, 0])
    knots_mw = np.where(lacking[:, None], summed_mw, pool.knots_mw.clip(lowest_mw, highest_mw))
    own_mw = np.where(lacking, np.inf, largest_need_mw(pool))
    lack_mw, surplus_mw = np.minimum(own_mw, pool_total(largest_need_mw(errors), errors))
    around_mw = np.where(np.isnan(lack_mw), np.nan, 0.0)
    held = ErrorDistribution(around_mw, pool.rating_mw, knots_mw, pool.levels, -lack_mw, surplus_mw)
    return held[:, None]


def blocks_with_pool(
    errors: ErrorDistribution, pool: ErrorDistribution, terms: Terms, opens: np.ndarray
) -> np.ndarray:
    """`block_reserve_mw` (direction, step, site + pool)."""
    holders = errors, pool_as_held(errors, pool)
    return np.concatenate([block_reserve_mw(one, terms, opens) for one in holders], axis=-1)


def split_pool(pool_mw: np.ndarray, stand_alone_mw: np.ndarray) -> np.ndarray:
    """Share the pool in proportion to what each MP would hold alone.

    Where none would hold anything, those with a forecast share equally.
    """
    total = np.nansum(stand_alone_mw, axis=-1, keepdims=True)
    weights = np.where(total > 0, stand_alone_mw, stand_alone_mw + 1)
    return pool_mw[..., None] * weights / np.maximum(np.nansum(weights, -1, keepdims=True), 1e-300)
