"""Walk a study forward hour by hour, with no mosaik world."""

from dataclasses import asdict

import numpy as np

from mosaik_digmm.distribution import ErrorDistribution
from mosaik_digmm.results.folder import Checkpoints, Record, join
from mosaik_digmm.scenario.study import LEARNING, Progress, Study, no_progress
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.scheme.state import SavedState, restore_state, save_state

_FIELDS = ("forecast_mw", "rating_mw", "knots_mw")


def to_record(prediction: Prediction) -> Record:
    record = {name: getattr(prediction.errors, name) for name in _FIELDS}
    record |= {f"pool_{name}": getattr(prediction.pool, name) for name in _FIELDS}
    return record | {"degraded": prediction.degraded}


def to_prediction(record: Record, study: Study) -> Prediction:
    errors, pool = (
        ErrorDistribution(*(record[prefix + name] for name in _FIELDS)) for prefix in ("", "pool_")
    )
    return Prediction(study.wind.sites, errors, pool, record["degraded"], study.hours)


def walk(
    study: Study, checkpoints: Checkpoints | None = None, progress: Progress = no_progress
) -> tuple[Record, dict[str, int]]:
    """Return the record of all hours of results, and the traffic that they took."""
    checkpoints = checkpoints or Checkpoints(None, "")
    fleet, (windows, power), rows = study.fleet(), study.series(), study.rows
    if checkpoints.parts:
        path = checkpoints.state_path(rows.start + checkpoints.hours_done)
        restore_state(fleet, [SavedState.read(path)])
    else:
        progress(LEARNING, 0, 1)
        fleet.run(windows[: rows.start], power[: rows.start])
        progress(LEARNING, 1, 1)
    while fleet.hour < rows.stop:
        hours = slice(fleet.hour, fleet.hour + study.run.checkpoint_hours)
        part = to_record(fleet.run(windows[hours], power[hours]))
        if checkpoints.folder:
            save_state(fleet, checkpoints.state_path(fleet.hour))
        checkpoints.commit(part, fleet.hour)
        progress("Walking forward", fleet.hour - rows.start, rows.stop - rows.start)
    record, checkpoints.parts = join(checkpoints.parts), []
    return record, asdict(fleet.network.traffic)


def measured_mw(study: Study) -> np.ndarray:
    """The power (hour, site) in the hours of results, within [0, rating]."""
    power = study.wind.actual_mw.to_numpy(float)[study.rows]
    return np.where(np.isfinite(power), power.clip(0, study.wind.rating_mw.to_numpy(float)), np.nan)
