"""What happened in the steps of results, as it counts against the predictions."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.common.readings import feeder_infeed_mw
from mosaik_digmm.reserve.settlement import settled_error_mw, settled_infeed_mw
from mosaik_digmm.scenario.study import Study

_ALL = slice(None)


def measured_infeed_mw(study: Study, errors: ErrorDistribution, rows: slice = _ALL) -> np.ndarray:
    """The power (step, site) as measured, curtailed or not. A load's is negative."""
    return settled_infeed_mw(errors, study.wind.actual_mw.to_numpy(float)[study.rows][rows])


def forecast_error_mw(study: Study, errors: ErrorDistribution) -> np.ndarray:
    """Infeed minus forecast (step, site), and NaN where it was curtailed or is unknown."""
    return settled_error_mw(errors, study.unflagged_power_mw[study.rows])


def as_power_mw(study: Study, infeed_mw: np.ndarray) -> np.ndarray:
    """Infeed (..., site) as the user's files have it, where a load is positive."""
    return np.where(study.wind.is_load, 0.0 - infeed_mw, infeed_mw)


def long_table(
    study: Study, cells: np.ndarray, columns: Iterable[tuple[str, np.ndarray]]
) -> pd.DataFrame:
    """One row for each step and site that is marked in `cells`."""
    names = np.array(study.wind.sites, dtype=object)[: cells.shape[1]]
    keys = {"time": study.times.repeat(cells.sum(axis=1))}
    keys["site"] = np.broadcast_to(names, cells.shape)[cells]
    return pd.DataFrame(keys | {name: values[cells] for name, values in columns}, copy=False)


def fed_mw(study: Study, rows: slice, uncurtailed: bool = False) -> np.ndarray:
    """What the sites put on the feeder in `rows` of the data: the power, or else the forecast.

    It is NaN if both are missing. To be `uncurtailed`, a flagged power counts as missing.
    """
    power_mw = study.unflagged_power_mw if uncurtailed else study.wind.actual_mw.to_numpy(float)
    power_mw, forecast_mw = power_mw[rows], study.wind.forecast_mw.to_numpy(float)[rows]
    if study.wind.issues_mw is not None and not uncurtailed:
        forecast_mw = study.observations().forecast_mw[rows, :, 0]
    return feeder_infeed_mw(power_mw, forecast_mw, study.step_ratings_mw[rows], study.wind.is_load)
