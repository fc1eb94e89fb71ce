"""The sink of `digmm run`, which keeps the record and commits the checkpoints."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.cosim.relay import WarningRelay
from mosaik_digmm.reserve.settlement import infeed_range_mw
from mosaik_digmm.results.checkpoints import Checkpoints
from mosaik_digmm.results.record import Record, communication_record, to_record
from mosaik_digmm.scenario.study import LEARNING, Progress, Study
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.simulators.base import ModelTable, SteppedSimulator, stacked
from mosaik_digmm.simulators.inputs import StepInputs

GRID_ATTRS = ("Vm_min[pu]", "Vm_max[pu]", "loading_max[%]")
NEED_ATTRS = ("reserve_up[MW]", "reserve_down[MW]")


def step_errors(study: Study, row: int, distributions: Sequence[Any]) -> ErrorDistribution:
    """(site + pool,), with the sites' ratings and ranges, which a step with no forecast lacks."""
    errors = ErrorDistribution.from_dict(list(distributions))
    rating_mw = study.step_ratings_mw[study.rows.start + row]
    bounds = np.array([errors.rating_mw, errors.lowest_mw, errors.highest_mw])
    bounds[:, :-1] = rating_mw, *infeed_range_mw(rating_mw, study.wind.is_load)
    ends = {"lowest_mw": bounds[1], "highest_mw": bounds[2]}
    return ErrorDistribution(errors.forecast_mw, bounds[0], errors.knots_mw, **ends)


def as_prediction(steps: list[ErrorDistribution]) -> Prediction:
    """From the `step_errors` of each step. It marks no site as degraded."""
    both = stacked(steps)
    return Prediction([], both[:, :-1], both[:, -1], np.zeros(both[:, :-1].shape, bool))


class LoggedStep(NamedTuple):
    """What a sink's Logs get in one step. It has one for each site, and then one for the pool."""

    errors: ErrorDistribution
    need_mw: list[list[float]]
    degraded: list[bool]
    communication: dict[str, Any] | None

    @classmethod
    def read(cls, study: Study, row: int, inputs: StepInputs, logs: list[str]) -> "LoggedStep":
        return cls(
            step_errors(study, row, inputs.values(logs, "distribution")),
            [inputs.numbers(logs, attr) for attr in NEED_ATTRS],
            list(map(bool, inputs.values(logs[:-1], "degraded"))),
            inputs.value(logs[-1], "communication"),
        )


def logged_record(steps: list[LoggedStep]) -> Record:
    errors, need_mw, degraded, communication = zip(*steps, strict=True)
    record = to_record(as_prediction(list(errors))) | communication_record(communication)
    return record | {"degraded": np.array(degraded), "need_mw": np.array(need_mw)}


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
        self._rows: list[LoggedStep] = []
        self._extremes: list[list[float]] = []

    def advance(self, step: int) -> None:
        inputs, logs = self.inputs, self.entities["Log"]
        self._rows.append(LoggedStep.read(self._study, self._before + step, inputs, logs))
        if grid_logs := self.entities["GridLog"]:
            self._extremes.append([inputs.numbers(grid_logs, attr)[0] for attr in GRID_ATTRS])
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
        part = logged_record(self._rows)
        if self._extremes:
            part["grid"] = np.array(self._extremes)
        self._rows, self._extremes = [], []
        return part
