"""From a schedule's trajectories to what providers deliver and what the grid sees."""

from collections import deque

import numpy as np

from mosaik_digmm.providers.provision import Provision
from mosaik_digmm.results.draws import Part, StudyTrajectories
from mosaik_digmm.results.grid_tables import GridTables, StudyGrid
from mosaik_digmm.results.provision import StudyDispatch
from mosaik_digmm.results.record import RESPONSE, Record, WorldGrid, to_provision
from mosaik_digmm.results.schedule import Schedule
from mosaik_digmm.scenario.study import Progress


def deliver(
    schedule: Schedule, trajectories: StudyTrajectories, record: Record, progress: Progress
) -> tuple[Provision | None, GridTables]:
    """This goes through all the trajectories. Providers that a world has had are not run again."""
    study = schedule.study
    stage = "Awards" if study.providers else "Grid risk" if study.draws else "Scenarios"
    parts = trajectories.parts(progress, stage)
    dispatch = provision = None
    if RESPONSE in record:
        provision = to_provision(record, study)
        parts = (
            Part(rows, np.dstack([infeed_mw[:, : study.draws], record[RESPONSE][rows]]), error_mw)
            for rows, infeed_mw, error_mw in parts
        )
    elif study.providers:
        dispatch = StudyDispatch(schedule)
        parts = dispatch.parts(parts)
    grid = StudyGrid(study, schedule.prediction, WorldGrid.of(record))
    grid.assess_risk(parts)
    deque(parts, maxlen=0)  # all of them, if the grid has asked for none
    if dispatch:
        provision = dispatch.provision()
    return provision, grid.tables(record.get("grid"), provision)
