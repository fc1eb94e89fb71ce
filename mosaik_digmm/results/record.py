"""What a run yields, from mosaik or from a walk alike. All tables are worked out from it."""

import numpy as np

from mosaik_digmm.distribution import ErrorDistribution
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.prediction import Prediction

Record = dict[str, np.ndarray]
"""What a run yields step by step: arrays with a leading axis over the steps."""

_FIELDS = ("forecast_mw", "rating_mw", "knots_mw")


def to_record(prediction: Prediction) -> Record:
    record = {name: getattr(prediction.errors, name) for name in _FIELDS}
    record |= {f"pool_{name}": getattr(prediction.pool, name) for name in _FIELDS}
    return record | {"degraded": prediction.degraded}


def to_prediction(record: Record, study: Study) -> Prediction:
    errors, pool = (
        ErrorDistribution(*(record[prefix + name] for name in _FIELDS)) for prefix in ("", "pool_")
    )
    return Prediction(study.wind.sites, errors, pool, record["degraded"], study.times)


def join(parts: list[Record]) -> Record:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def measured_mw(study: Study) -> np.ndarray:
    """The power (step, site) in the steps of results, within [0, rating]."""
    power = study.wind.actual_mw.to_numpy(float)[study.rows]
    return np.where(np.isfinite(power), power.clip(0, study.wind.rating_mw.to_numpy(float)), np.nan)
