"""The energy that storage needs to cover a period's forecast errors, from trajectories."""

import math

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.scheme.trajectories.traits import stored_mwh

_TRAJECTORIES_BEYOND = 5


def trajectories_needed(reliability: float) -> int:
    """As many that a few of them lie beyond it."""
    return math.ceil(round(_TRAJECTORIES_BEYOND / (1 - reliability), 6))


def held_mwh(error_mw: np.ndarray, per_hour: int) -> np.ndarray:
    """Errors (step, ..., site) as needs (direction, ..., holder): the sites, and then the pool."""
    pool_mw = np.nansum(error_mw, axis=-1, keepdims=True)
    return np.concatenate([stored_mwh(mw, per_hour) for mw in (error_mw, pool_mw)], axis=-1)


def trajectory_quantile(values: np.ndarray, level: float, weights: np.ndarray | None) -> np.ndarray:
    """Over axis 1. If all are equally likely, one more stays below it with probability `level`."""
    if weights is None:
        return np.quantile(values, level, axis=1, method="weibull")
    return np.quantile(values, level, axis=1, method="inverted_cdf", weights=weights)


def checked_trajectories(prediction: Prediction) -> tuple[np.ndarray, int]:
    """Its scenarios (step, draw, site), and the steps per hour."""
    if getattr(prediction, "scenarios_mw", None) is None:
        raise InputError(
            "This is no prediction with scenarios. Give draws to Scheme.run, or export_draws to "
            "backtest and take its results' prediction."
        )
    assert prediction.scenarios_mw is not None
    if prediction.scenarios_mw.ndim != 3 or not len(prediction.scenarios_mw):
        raise InputError("Give the prediction for a block or a day, as in .at(slice(0, 24)).")
    return prediction.scenarios_mw, 60 // prediction.step_minutes


def required_storage(prediction: Prediction, reliability: float = 0.95) -> pd.DataFrame:
    """The energy with which lossless storage covers all of a prediction's steps.

    It starts with a charge of `up_mwh` and can take `down_mwh` more. A surplus makes up for a lack.

    Parameters
    ----------
    prediction
        With `scenarios_mw` (step, draw, site). With a fixed lead, give no more steps than that:
        later ones rest on power that is measured after the first has begun.
    reliability
        The share of such periods in which it is to be enough, per direction.

    Returns
    -------
    `up_mwh` and `down_mwh`, in a row for each site standing alone, and one for the pool.
    """
    trajectories_mw, per_hour = checked_trajectories(prediction)
    if not 0 < reliability < 1:
        raise InputError(f"The reliability is {reliability}. Give a share, such as 0.95.")
    if prediction.weights is None and (trajectories_mw.shape[1] + 1) * (1 - reliability) < 1 - 1e-9:
        raise InputError(
            f"{trajectories_mw.shape[1]} scenarios cannot show a reliability of {reliability}. "
            f"Draw {trajectories_needed(reliability):,} or more."
        )
    if (gaps := np.isnan(prediction.errors.forecast_mw)).any():
        warn(
            f"'{prediction.sites[gaps.any(axis=0).argmax()]}' lacks forecasts, and storage holds "
            "nothing for its errors in those steps. Fill the gap."
        )
    needs_mwh = held_mwh(trajectories_mw - prediction.errors.forecast_mw[:, None], per_hour)
    up_mwh, down_mwh = trajectory_quantile(needs_mwh, reliability, prediction.weights)
    return holders(prediction.sites).assign(up_mwh=up_mwh, down_mwh=down_mwh)


def holders(sites: list[str]) -> pd.DataFrame:
    arrangements = ["stand_alone"] * len(sites) + ["pool"]
    return pd.DataFrame({"arrangement": arrangements, "site": [*sites, None]})
