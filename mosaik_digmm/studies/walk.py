"""Walk a study forward hour by hour, with no mosaik world."""

from dataclasses import asdict

from mosaik_digmm.results.checkpoints import Checkpoints
from mosaik_digmm.results.record import Record, join, to_record
from mosaik_digmm.scenario.study import LEARNING, Progress, Study, no_progress
from mosaik_digmm.scheme.state import SavedState, restore_state, save_state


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
