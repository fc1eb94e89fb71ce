"""From a schedule's trajectories to what providers deliver and what the grid sees."""

from collections import deque

from mosaik_digmm.providers.provision import Provision
from mosaik_digmm.results.draws import StudyTrajectories
from mosaik_digmm.results.grid_tables import GridTables, StudyGrid
from mosaik_digmm.results.provision import StudyDispatch
from mosaik_digmm.results.record import Record
from mosaik_digmm.results.schedule import Schedule
from mosaik_digmm.scenario.study import Progress


def deliver(
    schedule: Schedule, trajectories: StudyTrajectories, record: Record, progress: Progress
) -> tuple[Provision | None, GridTables]:
    """This goes through all the trajectories."""
    study = schedule.study
    stage = "Awards" if study.providers else "Grid risk" if study.draws else "Scenarios"
    parts = trajectories.parts(progress, stage)
    dispatch = StudyDispatch(schedule) if study.providers else None
    if dispatch:
        parts = dispatch.parts(parts)
    grid = StudyGrid(study, schedule.prediction)
    grid.assess_risk(parts)
    deque(parts, maxlen=0)  # all of them, if the grid has asked for none
    provision = dispatch.provision() if dispatch else None
    return provision, grid.tables(record.get("grid"), provision)
