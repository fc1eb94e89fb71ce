"""The sink of `digmm run`, which keeps the record and commits the checkpoints."""

from typing import Any, ClassVar

import numpy as np

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.cosim.relay import WarningRelay
from mosaik_digmm.reserve.settlement import infeed_range_mw
from mosaik_digmm.results.checkpoints import Checkpoints
from mosaik_digmm.results.record import Record, to_record
from mosaik_digmm.scenario.study import LEARNING, Progress, Study
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.simulators.base import ModelTable, SteppedSimulator

GRID_ATTRS = ("Vm_min[pu]", "Vm_max[pu]", "loading_max[%]")
NEED_ATTRS = ("reserve_up[MW]", "reserve_down[MW]")


class RecordSink(SteppedSimulator):
    """Always in the process of the run, with a Log for each site and then one for the pool."""

    MODELS: ClassVar = {
        "Log": ModelTable(
            inputs={"distribution": "From a DWG or the Pool"}
            | dict.fromkeys(NEED_ATTRS, "From its reserve"),
            optional_inputs={"degraded": "From a DWG"},
        ),
        "GridLog": ModelTable(inputs=dict.fromkeys(GRID_ATTRS, "From the Grid")),
    }
    START_PARAMS = ("study", "checkpoints", "progress", "relay")

    def setup(self, **params: Any) -> None:
        self._study: Study = params["study"]
        self._checkpoints: Checkpoints = params["checkpoints"]
        self._progress: Progress = params["progress"]
        self._relay: WarningRelay = params["relay"]
        self._before, self._total = self._checkpoints.steps_done, len(self._study.times)
        self._part_steps = self._study.run.checkpoint_hours * self._study.clock.per_hour
        self._rows: list[tuple[Any, ...]] = []

    def advance(self, step: int) -> None:
        logs, grid_logs = self.entities["Log"], self.entities["GridLog"]
        errors = ErrorDistribution.from_dict(self.inputs.values(logs, "distribution"))
        need = [self.inputs.numbers(logs, attr) for attr in NEED_ATTRS]
        degraded = self.inputs.values(logs[:-1], "degraded")
        grid = [self.inputs.numbers(grid_logs, attr)[0] for attr in GRID_ATTRS] if grid_logs else []
        bounds = np.array([errors.rating_mw, errors.lowest_mw, errors.highest_mw])
        bounds[:, :-1] = self._site_bounds_mw(self._before + step)
        self._rows.append((errors.forecast_mw, errors.knots_mw, *bounds, need, degraded, grid))
        done = self._before + step + 1
        if step == 0:
            self._progress(LEARNING, 1, 1)
        self._progress("Simulating", done, self._total)
        if done == self._total:  # the MPs saved no state for this part, so a resumed run repeats it
            self._checkpoints.parts.append(self._drain())
        elif len(self._rows) == self._part_steps:
            self._relay.collect()
            self._checkpoints.commit(self._drain(), self._study.rows.start + done)

    def _site_bounds_mw(self, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Ratings, lowest and highest infeed, which a step with no forecast does not bring."""
        study = self._study
        rating_mw = study.wind.rating_mw.to_numpy(float)
        if study.ratings_mw is not None:
            rating_mw = study.ratings_mw[study.rows.start + step]
        return rating_mw, *infeed_range_mw(rating_mw, study.wind.is_load)

    def _drain(self) -> Record:
        columns, self._rows = map(np.array, zip(*self._rows, strict=True)), []
        forecast, knots, rating, lowest, highest, need, degraded, grid = columns
        both = ErrorDistribution(forecast, rating, knots, lowest_mw=lowest, highest_mw=highest)
        part = to_record(Prediction([], both[:, :-1], both[:, -1], degraded.astype(bool)))
        part["need_mw"] = need
        if grid.size:
            part["grid"] = grid
        return part
