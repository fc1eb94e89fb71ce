"""Scenarios and reserve in the shape that PyPSA's stochastic networks take."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError
from mosaik_digmm.reserve.pool import required_with_pool
from mosaik_digmm.reserve.storage import checked_trajectories
from mosaik_digmm.scheme.prediction import Prediction


@dataclass(frozen=True)
class PypsaTables:
    """`snapshots` are in UTC with no zone, as PyPSA needs them, and last `snapshot_hours` each.

    `weights` is for `set_scenarios`. `p_max_pu` of the generators, rated `p_nom`, and `p_set` of
    the loads have the columns (scenario, name). `reserve` has the pool's `up_mw` and `down_mw`.
    """

    snapshots: pd.Index
    snapshot_hours: float
    weights: pd.Series
    p_nom: pd.Series
    p_max_pu: pd.DataFrame
    p_set: pd.DataFrame
    reserve: pd.DataFrame


def to_pypsa(prediction: Prediction, reliability: float = 0.975) -> PypsaTables:
    """Lay out a prediction's scenarios and reserve as tables for PyPSA.

    Parameters
    ----------
    prediction
        For a block or a day, with `scenarios_mw` (step, draw, site).
    reliability
        Of the reserve, per direction.
    """
    (trajectories_mw, per_hour), errors = checked_trajectories(prediction), prediction.errors
    snapshots = (
        pd.RangeIndex(len(trajectories_mw)) if prediction.hours is None else prediction.hours
    )
    if np.isnan(trajectories_mw).any():
        step, _, site = np.argwhere(np.isnan(trajectories_mw))[0]
        raise InputError(
            f"'{prediction.sites[site]}' has no forecast for {snapshots[step]}, and so no "
            "scenarios, which PyPSA would take for full power. Fill the gap in the forecast."
        )
    if getattr(snapshots, "tz", None):
        snapshots = snapshots.tz_convert(None)
    snapshots, count = snapshots.rename("snapshot"), trajectories_mw.shape[1]
    names = pd.Index([f"s{number}" for number in range(count)], name="scenario")
    sites, is_load = pd.Index(prediction.sites, name="name"), np.asarray(errors.is_load.any(axis=0))
    rating_mw = errors.rating_mw.max(axis=0)

    def table(values: np.ndarray, chosen: np.ndarray) -> pd.DataFrame:
        columns = pd.MultiIndex.from_product([names, sites[chosen]])
        return pd.DataFrame(values[..., chosen].reshape(len(values), -1), snapshots, columns)

    levels = np.array([reliability, reliability])
    up_mw, down_mw = required_with_pool(errors, prediction.pool, levels)[..., -1]
    return PypsaTables(
        snapshots,
        1 / per_hour,
        pd.Series(1 / count if prediction.weights is None else prediction.weights, names),
        pd.Series(rating_mw, sites)[~is_load],
        table((trajectories_mw / np.where(rating_mw > 0, rating_mw, 1)).clip(0, 1), ~is_load),
        table(0 - trajectories_mw, is_load),
        pd.DataFrame({"up_mw": up_mw, "down_mw": down_mw}, snapshots),
    )
