"""Walk a study forward step by step, with no mosaik world."""

from dataclasses import asdict

from mosaik_digmm.results.checkpoints import Checkpoints
from mosaik_digmm.results.record import Record, communication_record, join, to_record
from mosaik_digmm.scenario.study import LEARNING, Progress, Study, no_progress
from mosaik_digmm.scheme.state import SavedState, restore_state, save_state


def walk(
    study: Study, checkpoints: Checkpoints | None = None, progress: Progress = no_progress
) -> tuple[Record, dict[str, int]]:
    """Return the record of all steps of results, and the traffic that they took."""
    checkpoints = checkpoints or Checkpoints(None, "")
    fleet, rows, given = study.fleet(), study.rows, study.observations()
    if checkpoints.parts:
        path = checkpoints.state_path(rows.start + checkpoints.steps_done)
        restore_state(fleet, [SavedState.read(path)])
    else:
        progress(LEARNING, 0, 1)
        fleet.run(given.during(0, rows.start))
        progress(LEARNING, 1, 1)
    while fleet.step < rows.stop:
        stop = fleet.step + study.run.checkpoint_hours * study.clock.per_hour
        part = to_record(fleet.run(given.during(fleet.step, stop)))
        part |= communication_record(fleet.communication)
        if checkpoints.folder:
            save_state(fleet, checkpoints.state_path(fleet.step), deflate=False)
        checkpoints.commit(part, fleet.step)
        progress("Walking forward", fleet.step - rows.start, rows.stop - rows.start)
    return join(checkpoints.parts), asdict(fleet.network.traffic)
