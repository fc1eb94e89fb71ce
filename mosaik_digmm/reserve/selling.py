"""The schedule: what is sold, and the error that will remain once it has been updated."""

from collections.abc import Sequence

import numpy as np

from mosaik_digmm.common.distribution import LEVELS, ErrorDistribution
from mosaik_digmm.reserve.rule import ScheduleRule
from mosaik_digmm.reserve.scores import per_unit

REMAINING_DAYS = 90
"""Over so many days before a gate, the errors that remained are learnt."""

_LEVEL_RANGE = 0.1, 0.9  # a month's spreads are too noisy for a schedule further out
_LEAST_HOURS = 96  # fewer say less than the day-ahead error does
_FORECAST_KNOTS = np.linspace(0, 1, 11)
_PRIOR_STEPS = 10  # with which the mean size counts at each knot
_TAIL_STEPS, _FARTHEST_LEVEL = 10, 1e-5


def schedule_level(spreads: np.ndarray) -> np.ndarray:
    """The newsvendor's level for what a MWh of lack and of surplus (direction, ...) will cost.

    Where either is unknown or no cost, as at one imbalance price, it is the median: the cheapest
    schedule would then be a bet on the system's direction.
    """
    lack, surplus = spreads
    are_costs = (lack > 0) & (surplus > 0)
    level = np.divide(surplus, lack + surplus, out=np.full(lack.shape, 0.5), where=are_costs)
    return level.clip(*_LEVEL_RANGE)


def schedule_offset_mw(
    errors: ErrorDistribution, rule: ScheduleRule, spreads: np.ndarray
) -> np.ndarray:
    """By how much the schedule lies above the forecast, as infeed."""
    if rule == "forecast":
        return 0 * errors.forecast_mw
    return errors.quantile(schedule_level(spreads) if rule == "cheapest" else 0.5)


def around_schedule(errors: ErrorDistribution, offset_mw: np.ndarray) -> ErrorDistribution:
    """The same infeed, with the schedule in the forecast's place."""
    return ErrorDistribution(
        errors.forecast_mw + offset_mw,
        errors.rating_mw,
        errors.knots_mw - offset_mw[..., None],
        errors.levels,
        errors.lowest_mw,
        errors.highest_mw,
    )


def remaining_pu(
    forecast_mw: np.ndarray,
    error_mw: np.ndarray,
    rating_mw: np.ndarray,
    pools: Sequence[slice | np.ndarray] = (slice(None),),
) -> np.ndarray:
    """The forecast's size and the error (2, ..., site + pool), from the sites' (..., site).

    A site with no forecast is not in its pool.
    """
    by_site_mw = np.array([np.abs(forecast_mw), error_mw, rating_mw])
    in_pool_mw = np.where(np.isnan(forecast_mw), 0.0, by_site_mw)
    totals_mw = [in_pool_mw[..., sites].sum(axis=-1, keepdims=True) for sites in pools]
    both_mw = np.concatenate([by_site_mw, *totals_mw], axis=-1)
    return per_unit(both_mw[:2], both_mw[2])


def remaining_knots_pu(
    past_forecast_pu: np.ndarray, past_error_pu: np.ndarray, forecast_pu: np.ndarray, per_hour: int
) -> np.ndarray:
    """Quantiles (step, level) of one holder's error after the update, from its past ones.

    Their size follows the forecast at the gate, and their shape is that of all. With too few, the
    quantiles are NaN.
    """
    is_known = np.isfinite(past_forecast_pu + past_error_pu)
    past_forecast_pu, past_error_pu = past_forecast_pu[is_known], past_error_pu[is_known]
    if len(past_error_pu) < _LEAST_HOURS * per_hour:
        return np.full((len(forecast_pu), len(LEVELS)), np.nan)
    sizes, weights = np.abs(past_error_pu), _knot_weights(past_forecast_pu)
    prior = np.append(0.01, np.full(len(_FORECAST_KNOTS), _PRIOR_STEPS))
    size_at_knots = (sizes @ weights + prior * sizes.mean()) / (weights.sum(axis=0) + prior)
    # Certain steps, as solar's at night, would hide how wide the others are.
    counts = (past_forecast_pu != 0) | (size_at_knots[0] > 0.1 * sizes.mean())
    scaled = past_error_pu[counts] / np.maximum(weights[counts] @ size_at_knots, 1e-12)
    if len(scaled) <= 2 * _TAIL_STEPS:
        return np.zeros((len(forecast_pu), len(LEVELS)))
    knots_pu = np.outer(_knot_weights(forecast_pu) @ size_at_knots, _quantiles(np.sort(scaled)))
    # The nights' errors are mostly 0, so they have a shape of their own.
    at_zero_pu = np.sort(past_error_pu[past_forecast_pu == 0])
    if len(at_zero_pu) >= _LEAST_HOURS * per_hour:
        knots_pu[forecast_pu == 0] = _quantiles(at_zero_pu)
    return knots_pu


def _knot_weights(forecast_pu: np.ndarray) -> np.ndarray:
    """(step, knot), linear between the knots. A forecast of 0 has the first to itself."""
    distance = np.abs(np.abs(forecast_pu).clip(max=1)[:, None] - _FORECAST_KNOTS)
    weights = np.maximum(1 - distance / _FORECAST_KNOTS[1], 0)
    is_zero = (forecast_pu == 0)[:, None]
    return np.hstack([is_zero, weights * ~is_zero])


def _quantiles(ordered: np.ndarray) -> np.ndarray:
    """At LEVELS. Beyond the outermost few values, each tail is exponential."""
    count = len(ordered)
    found = np.interp(LEVELS, np.arange(1, count + 1) / (count + 1), ordered)
    tail_share = (_TAIL_STEPS + 1) / (count + 1)
    for outward, beyond in ((ordered, LEVELS), (ordered[::-1], 1 - LEVELS)):
        edge, in_tail = outward[_TAIL_STEPS], beyond < tail_share
        decades = np.log(tail_share / np.maximum(beyond[in_tail], _FARTHEST_LEVEL))
        found[in_tail] = edge + (outward[:_TAIL_STEPS].mean() - edge) * decades
    return np.maximum.accumulate(found)


def remaining_errors(sold: ErrorDistribution, knots_pu: np.ndarray) -> ErrorDistribution:
    """Errors around 0, for the steps that have the distributions `sold`, which serve for any NaN.

    The updated schedule may lie anywhere in a site's range, so either end is that far away.
    """
    span_mw = sold.highest_mw - sold.lowest_mw
    own_mw = sold[..., None].quantile(LEVELS)
    knots_mw = np.where(np.isnan(knots_pu + own_mw), own_mw, knots_pu * sold.rating_mw[..., None])
    return ErrorDistribution(0 * sold.forecast_mw, span_mw, knots_mw, LEVELS, -span_mw, span_mw)
