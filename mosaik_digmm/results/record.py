"""What a run yields, from mosaik or from a walk alike. All tables are worked out from it."""

import numpy as np

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.prediction import Prediction

Record = dict[str, np.ndarray]
"""What a run yields step by step: arrays with a leading axis over the steps."""

_FIELDS = ("forecast_mw", "rating_mw", "knots_mw", "lowest_mw", "highest_mw")
_PREFIXES = ("", "pool_")


def to_record(prediction: Prediction) -> Record:
    record = {name: getattr(prediction.errors, name) for name in _FIELDS}
    record |= {f"pool_{name}": getattr(prediction.pool, name) for name in _FIELDS}
    return record | {"degraded": prediction.degraded}


def to_prediction(record: Record, study: Study) -> Prediction:
    errors, pool = (
        ErrorDistribution(**{name: record[prefix + name] for name in _FIELDS})
        for prefix in _PREFIXES
    )
    found = study.wind.sites, errors, pool, record["degraded"], study.times
    return Prediction(*found, step_minutes=study.settings.step_minutes)


def join(parts: list[Record]) -> Record:
    """Empties `parts` as it goes, so that the record is never held twice."""
    record = {name: values.copy() for name, values in _with_ends(parts.pop(0)).items()}
    while parts:
        for name, values in _with_ends(parts.pop(0)).items():
            whole = record[name]
            whole.resize((len(whole) + len(values), *whole.shape[1:]), refcheck=False)
            whole[-len(values) :] = values
    return record


def _with_ends(part: Record) -> Record:
    """Parts that were saved without ends knew only generators, which range from 0 to the rating."""
    ends: Record = {}
    for prefix in _PREFIXES:
        rating_mw = part[f"{prefix}rating_mw"]
        ends |= {f"{prefix}lowest_mw": np.zeros_like(rating_mw), f"{prefix}highest_mw": rating_mw}
    return ends | part
