"""What happened in the steps of results, as it counts against the predictions."""

import numpy as np

from mosaik_digmm.distribution import ErrorDistribution
from mosaik_digmm.scenario.study import Study


def measured_infeed_mw(study: Study, errors: ErrorDistribution) -> np.ndarray:
    """The power (step, site) within its bounds, curtailed or not. A load's is negative."""
    return errors.infeed_mw(study.wind.actual_mw.to_numpy(float)[study.rows])


def forecast_error_mw(study: Study, errors: ErrorDistribution) -> np.ndarray:
    """Infeed minus forecast (step, site), and NaN where it was curtailed or is unknown."""
    return errors.infeed_mw(study.power_to_learn_mw[study.rows]) - errors.forecast_mw


def as_power_mw(study: Study, infeed_mw: np.ndarray) -> np.ndarray:
    """Infeed (..., site) as the user's files have it, where a load is positive."""
    return np.where(study.wind.is_load, 0.0 - infeed_mw, infeed_mw)
