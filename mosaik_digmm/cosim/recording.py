"""The scheduler of `digmm run`, which also keeps the record and commits the checkpoints.

A recorder of its own would double mosaik's work per hour, which grows with the simulators.
"""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from mosaik_digmm.distribution import ErrorDistribution
from mosaik_digmm.results.checkpoints import Checkpoints
from mosaik_digmm.results.record import Record, to_record
from mosaik_digmm.scenario.study import LEARNING, Progress, Study
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.simulators.base import ModelTable
from mosaik_digmm.simulators.reserve import ReserveSimulator

GRID_ATTRS = ("Vm_min[pu]", "Vm_max[pu]", "loading_max[%]")


class RecordingScheduler(ReserveSimulator):
    """Always in the process of the run, with a Reserve per site and a PoolReserve."""

    MODELS: ClassVar = ReserveSimulator.MODELS | {
        "Reserve": replace(
            ReserveSimulator.MODELS["Reserve"], optional_inputs={"degraded": "From the DWG"}
        ),
        "GridLog": ModelTable(inputs=dict.fromkeys(GRID_ATTRS, "From the Grid")),
    }
    START_PARAMS = (*ReserveSimulator.START_PARAMS, "study", "checkpoints", "progress")

    def setup(self, *args: Any, **params: Any) -> None:
        self._study: Study = params.pop("study")
        self._checkpoints: Checkpoints = params.pop("checkpoints")
        self._progress: Progress = params.pop("progress")
        super().setup(**params)
        self._before, self._total = self._checkpoints.steps_done, len(self._study.times)
        self._hours: list[tuple[Any, ...]] = []

    def advance(self, hour: int) -> None:
        super().advance(hour)
        errors, logs = self._errors, self.entities["GridLog"]
        degraded = tuple(self.values(self._sites, "degraded"))
        grid = tuple(self.numbers(logs, attr)[0] for attr in GRID_ATTRS) if logs else ()
        self._hours.append(
            (errors.forecast_mw, errors.rating_mw, errors.knots_mw, self._need, degraded, grid)
        )
        done = self._before + hour + 1
        if hour == 0:
            self._progress(LEARNING, 1, 1)
        self._progress("Simulating", done, self._total)
        if done == self._total:  # the MPs saved no state for this part, so a resumed run repeats it
            self._checkpoints.parts.append(self._drain())
        elif len(self._hours) == self._study.run.checkpoint_hours:
            self._checkpoints.commit(self._drain(), self._study.rows.start + done)

    def _drain(self) -> Record:
        hours, self._hours = self._hours, []
        forecast, rating, knots, need, degraded, grid = map(np.array, zip(*hours, strict=True))
        rating[:, :-1] = self._study.wind.rating_mw  # an hour with no forecast brought none
        both = ErrorDistribution(forecast, rating, knots)
        part = to_record(Prediction([], both[:, :-1], both[:, -1], degraded.astype(bool)))
        return part | {"need_mw": need} | ({"grid": grid} if grid.size else {})
