"""How good distributions and reserves turned out to be."""

import numpy as np
import pandas as pd

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.reserve.settlement import needs

SHORTFALL_WEIGHT = 40.0
"""What an uncovered MWh costs in `cost_pu`, in reserve prices: 97.5 % is then the cheapest."""

_DECILES = np.arange(1, 10)[:, None, None] / 10
_SLACK_PU = 1e-9
_BLOCK_CELLS = 2000  # small enough for the processor's cache


def per_unit(values_mw: np.ndarray, rating_mw: np.ndarray) -> np.ndarray:
    """NaN at a rating of 0, which leaves such cells out of a mean."""
    return values_mw / np.where(rating_mw > 0, rating_mw, np.nan)


def is_covered(reserve_mw: np.ndarray, error_mw: np.ndarray, rating_mw: np.ndarray) -> np.ndarray:
    """Return 1 or 0 (direction, ...); NaN at a rating of 0, or if reserve or error is unknown."""
    excess = needs(error_mw) - reserve_mw
    return np.where(np.isnan(excess) | (rating_mw == 0), np.nan, excess <= _SLACK_PU * rating_mw)


def _blocks(values: np.ndarray) -> list[slice]:
    rows = max(1, _BLOCK_CELLS * len(values) // max(values.size, 1))
    return [slice(start, start + rows) for start in range(0, len(values), rows)]


def distribution_scores(errors: ErrorDistribution, error_mw: np.ndarray) -> dict[str, np.ndarray]:
    """Return pinball loss over the nine deciles, and CRPS, in p.u. for each (step, site)."""
    pinball, crps = np.empty_like(error_mw), np.empty_like(error_mw)
    for block in _blocks(error_mw):
        some = errors[block]
        residual = error_mw[block] - some.quantile(_DECILES)
        pinball[block] = np.maximum(_DECILES * residual, (_DECILES - 1) * residual).mean(axis=0)
        crps[block] = some.crps(error_mw[block])
    return {
        "pinball_pu": per_unit(pinball, errors.rating_mw),
        "crps_pu": per_unit(crps, errors.rating_mw),
    }


def forecast_scores(error_mw: np.ndarray, rating_mw: np.ndarray) -> dict[str, float]:
    """The mean absolute error, RMSE and bias in p.u., over the errors that are known.

    An error is the infeed less its forecast, so the bias is positive if the forecast is too low.
    """
    error_pu = per_unit(error_mw, rating_mw)
    return {
        "mae_pu": float(_overall("mean", np.abs(error_pu))),
        "rmse_pu": float(np.sqrt(_overall("mean", error_pu**2))),
        "bias_pu": float(_overall("mean", error_pu)),
    }


def reserve_scores(
    reserve_mw: np.ndarray, error_mw: np.ndarray, rating_mw: np.ndarray
) -> dict[str, np.ndarray]:
    """Return figures for each (step, site) from reserve (direction, step, site)."""
    covered = is_covered(reserve_mw, error_mw, rating_mw)
    exceedance = np.maximum(needs(error_mw) - reserve_mw, 0.0)
    return {
        "coverage_up": covered[0],
        "coverage_down": covered[1],
        "coverage_both": covered.prod(axis=0),
        "mean_up_mw": reserve_mw[0],
        "mean_down_mw": reserve_mw[1],
        "mean_exceedance_up_mw": exceedance[0],
        "mean_exceedance_down_mw": exceedance[1],
        "max_exceedance_up_mw": exceedance[0],
        "max_exceedance_down_mw": exceedance[1],
        "cost_pu": per_unit((reserve_mw + SHORTFALL_WEIGHT * exceedance).sum(axis=0), rating_mw),
    }


def tabulate(figures: dict[str, np.ndarray], sites: list[str]) -> tuple[pd.DataFrame, pd.Series]:
    """Average over the site-steps where each is known (max_* take the largest): by site, in all."""
    by_site = {name: [_overall(name, own) for own in values.T] for name, values in figures.items()}
    overall = {name: _overall(name, values) for name, values in figures.items()}
    return pd.DataFrame(by_site, pd.Index(sites, name="site")), pd.Series(overall)


def _overall(name: str, values: np.ndarray) -> float:
    if name.startswith("max_"):
        return np.fmax.reduce(values, axis=None)
    known = ~np.isnan(values)
    return values.sum(where=known) / (known.sum() or np.nan)


def tabulate_by(figures: dict[str, np.ndarray], keys: np.ndarray, name: str) -> pd.DataFrame:
    """The same over all sites, for each group of steps that share one of `keys`."""
    rows = []
    for key in np.unique(keys):
        chosen = keys == key
        rows.append({name: key} | {s: _overall(s, values[chosen]) for s, values in figures.items()})
    return pd.DataFrame(rows)


def calibration(errors: ErrorDistribution, error_mw: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The share of outcomes below each predicted quantile.

    An outcome at 0 or at the rating counts in proportion to the mass there.
    """
    below, count = np.zeros(len(levels)), 0
    for block in _blocks(error_mw):
        some, miss_mw = errors[block], error_mw[block]
        lower, upper = some.cdf([miss_mw - _SLACK_PU * some.rating_mw, miss_mw])
        known = ~np.isnan(miss_mw + some.forecast_mw) & (some.rating_mw > 0)
        lower, width = lower[known], np.maximum(upper - lower, 1e-12)[known]
        below += np.clip((np.asarray(levels)[:, None] - lower) / width, 0, 1).sum(axis=1)
        count += len(lower)
    return below / (count or np.nan)


def brier_score(chance: np.ndarray, happened: np.ndarray) -> float:
    return float(np.mean((np.asarray(chance, dtype=float) - happened) ** 2))


def reliability_bins(chance: np.ndarray, happened: np.ndarray) -> list[dict[str, float]]:
    """Steps of a like chance, with their mean chance and the share in which it happened."""
    bins = np.digitize(chance, (0.02, 0.1, 0.3, 0.5, 0.7, 0.9))
    return [
        {"steps": int(at.sum()), "expected": chance[at].mean(), "observed": happened[at].mean()}
        for at in (bins == one for one in np.unique(bins))
    ]
