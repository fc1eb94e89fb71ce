"""The recorder of `digmm run`: it turns each hour into arrays, and commits checkpoints."""

from typing import Any, ClassVar

import numpy as np

from mosaik_digmm.mixture.distribution import ErrorDistribution
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.simulators.base import HourlySimulator, ModelTable
from mosaik_digmm.study.folder import Record, join
from mosaik_digmm.study.study import LEARNING
from mosaik_digmm.study.walk import to_record

GRID_ATTRS = ("Vm_min[pu]", "Vm_max[pu]", "loading_max[%]")


class Collector(HourlySimulator):
    """Always in the process of the run. `dwgs` and `reserves` are full ids, the pool's last."""

    MODELS: ClassVar = {"Collector": ModelTable(any_inputs=True)}

    START_PARAMS = ("study", "checkpoints", "progress", "dwgs", "reserves")

    def setup(self, **params: Any) -> None:
        self._study, self._checkpoints = params["study"], params["checkpoints"]
        self._progress, self._dwgs, self._reserves = (
            params["progress"],
            params["dwgs"],
            params["reserves"],
        )
        self._before, self._total = self._checkpoints.hours_done, len(self._study.hours)
        self._hours: list[dict[str, Any]] = []
        self._days: list[Record] = []

    def advance(self, hour: int) -> None:
        # Copied, because mosaik may reuse these dictionaries in the next step.
        self._hours.append({attr: dict(by) for attr, by in self._inputs["Collector-0"].items()})
        done = self._before + hour + 1
        if hour == 0:
            self._progress(LEARNING, 1, 1)
        self._progress("Simulating", done, self._total)
        last, due = done == self._total, (hour + 1) % self._study.run.checkpoint_hours == 0
        # Daily, because thousands of live lists would keep the garbage collector busy.
        if last or due or len(self._hours) == 24:
            self._days.append(self._drain())
        if last:  # the MPs saved no state for this part, so a resumed run repeats it
            self._checkpoints.parts += self._days
        elif due:
            self._checkpoints.commit(join(self._days), self._study.rows.start + done)
            self._days = []

    def _drain(self) -> Record:
        hours, self._hours = self._hours, []
        flat = ErrorDistribution.from_dict(
            [h["distribution"][d] for h in hours for d in self._dwgs]
        )
        both = flat[np.arange(len(flat.forecast_mw)).reshape(len(hours), -1)]
        both.rating_mw[:, :-1] = self._study.wind.rating_mw
        degraded = [[h.get("degraded", {}).get(d, False) for d in self._dwgs[:-1]] for h in hours]
        part = to_record(Prediction([], both[:, :-1], both[:, -1], np.array(degraded)))
        part["need_mw"] = np.array(
            [
                [
                    [h[attr][r] for r in self._reserves]
                    for attr in ("reserve_up[MW]", "reserve_down[MW]")
                ]
                for h in hours
            ],
            dtype=float,
        )
        if self._study.feeder:
            part["grid"] = np.array([[h[a]["Grid.Grid"] for a in GRID_ATTRS] for h in hours], float)
        return part
