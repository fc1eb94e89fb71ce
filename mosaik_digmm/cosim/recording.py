"""The sink of `digmm run`, which keeps the record and commits the checkpoints."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.cosim.relay import WarningRelay
from mosaik_digmm.reserve.settlement import infeed_range_mw
from mosaik_digmm.results.checkpoints import Checkpoints
from mosaik_digmm.results.record import Record, communication_record, to_record
from mosaik_digmm.scenario.study import LEARNING, Progress, Study
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.simulators.base import ModelTable, SteppedSimulator

GRID_ATTRS = ("Vm_min[pu]", "Vm_max[pu]", "loading_max[%]")
NEED_ATTRS = ("reserve_up[MW]", "reserve_down[MW]")

_FIELDS = ("forecast_mw", "rating_mw", "knots_mw", "lowest_mw", "highest_mw")


def step_errors(study: Study, row: int, distributions: Sequence[Any]) -> ErrorDistribution:
    """(site + pool,), with the sites' ratings and ranges, which a step with no forecast lacks."""
    errors = ErrorDistribution.from_dict(list(distributions))
    rating_mw = study.step_ratings_mw[study.rows.start + row]
    bounds = np.array([errors.rating_mw, errors.lowest_mw, errors.highest_mw])
    bounds[:, :-1] = rating_mw, *infeed_range_mw(rating_mw, study.wind.is_load)
    ends = {"lowest_mw": bounds[1], "highest_mw": bounds[2]}
    return ErrorDistribution(errors.forecast_mw, bounds[0], errors.knots_mw, **ends)


def as_prediction(steps: Sequence[ErrorDistribution]) -> Prediction:
    """From the `step_errors` of each step. It marks no site as degraded."""
    both = ErrorDistribution(
        **{name: np.array([getattr(one, name) for one in steps]) for name in _FIELDS}
    )
    return Prediction([], both[:, :-1], both[:, -1], np.zeros(both[:, :-1].shape, bool))


class RecordSink(SteppedSimulator):
    """Always in the process of the run, with a Log for each site and then one for the pool."""

    MODELS: ClassVar = {
        "Log": ModelTable(
            inputs={"distribution": "From a DWG or the Pool"}
            | dict.fromkeys(NEED_ATTRS, "From its reserve"),
            optional_inputs={"degraded": "From a DWG", "communication": "From the Pool"},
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
        errors = step_errors(
            self._study, self._before + step, self.inputs.values(logs, "distribution")
        )
        need = [self.inputs.numbers(logs, attr) for attr in NEED_ATTRS]
        degraded = self.inputs.values(logs[:-1], "degraded")
        grid = [self.inputs.numbers(grid_logs, attr)[0] for attr in GRID_ATTRS] if grid_logs else []
        communication = self.inputs.value(logs[-1], "communication")
        self._rows.append((errors, need, degraded, grid, communication))
        done = self._before + step + 1
        if step == 0:
            self._progress(LEARNING, 1, 1)
        self._progress("Simulating", done, self._total)
        if done == self._total:  # the MPs saved no state for this part, so a resumed run repeats it
            self._checkpoints.parts.append(self._drain())
        elif len(self._rows) == self._part_steps:
            self._relay.collect()
            self._checkpoints.commit(self._drain(), self._study.rows.start + done)

    def _drain(self) -> Record:
        errors, need, degraded, grid, communication = zip(*self._rows, strict=True)
        self._rows = []
        part = to_record(as_prediction(errors)) | communication_record(communication)
        part |= {"degraded": np.array(degraded).astype(bool), "need_mw": np.array(need)}
        if self.entities["GridLog"]:
            part["grid"] = np.array(grid)
        return part
