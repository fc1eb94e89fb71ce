"""The stock pandapower adapter, made to outlast a diverged power flow."""

import copy
import math
from typing import Any, ClassVar

import numpy as np
from mosaik_api_v3.types import InputData, Meta, OutputData, OutputRequest
from mosaik_components.pandapower import Simulator

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.checks import check_network, converges
from mosaik_digmm.grid.reference import VM_DECIMALS, OwnLoads, branch_loadings
from mosaik_digmm.simulators.base import (
    ModelTable,
    checked_fill_value,
    filled,
    no_entity,
    plain,
    refuse_unknown,
)
from mosaik_digmm.simulators.inputs import as_number
from mosaik_digmm.simulators.pace import Pace


class GridSimulator(Simulator):
    """All stock models and parameters, and a summary on the Grid entity.

    Every input wakes it for a power flow, as a mean of the power would hide the voltage's peaks.
    """

    MODELS: ClassVar = {
        "Grid": ModelTable(
            optional_inputs={"load_scale": "A factor on the network's own loads"},
            outputs={
                "Vm_min[pu]": "The lowest bus voltage; None if the power flow diverged",
                "Vm_max[pu]": "The highest bus voltage",
                "loading_max[%]": "The highest loading of a line or transformer",
                "converged": "Whether this step's power flow converged",
            },
        )
    }

    def init(
        self,
        sid: str,
        time_resolution: float = 1.0,
        step_size: int | None = None,
        fill_value: float | None = None,
        step_minutes: int | None = None,
        **unknown: Any,
    ) -> Meta:
        refuse_unknown(sid, unknown)
        self._fill_value = checked_fill_value(sid, fill_value)
        self._pace = Pace(sid, time_resolution, step_size, step_minutes)
        self.meta = copy.deepcopy(super().init(sid, time_resolution, self._pace.step_size))
        table = self.MODELS["Grid"]
        self.meta["models"]["Grid"]["attrs"] = [*table.optional_inputs, *table.outputs]
        self.meta["type"] = "hybrid"
        for model in self.meta["models"].values():
            model.pop("trigger", None)
            model["non-trigger"] = []
        return self.meta

    def create_grid(self, **params: Any) -> Any:
        grid = super().create_grid(**copy.deepcopy(params))  # the adapter changes its net
        check_network(self.get_net())
        self._own_loads = OwnLoads(self.get_net())
        return grid

    def setup_done(self) -> None:
        if self.get_net() is None:
            raise no_entity(self._sid, "Grid", "net=...")
        super().setup_done()
        # The adapter adds a load to every bus. pandapower averages the voltage dependence over a
        # bus's loads, whatever their power, so these stay out of service until they get an input.
        self.get_net().load.loc[self.bus_auto_elements["load"], "in_service"] = False

    def step(self, time: int, inputs: InputData, max_advance: int) -> int:
        if (taken := self._pace.arrive(time, inputs, max_advance)) is not None:
            self._solve(time, taken, max_advance)
        return self._pace.next_time

    def _solve(self, time: int, inputs: InputData, max_advance: int) -> None:
        inputs = {
            eid: {attr: self._numbers(eid, attr, values) for attr, values in attrs.items()}
            for eid, attrs in inputs.items()
        }
        net, scales = self.get_net(), inputs.pop("Grid", {}).get("load_scale", {})
        if len(scales) > 1:
            raise InputError(
                f"{self._sid}.Grid: the input 'load_scale' has several sources "
                f"({', '.join(scales)}). Connect one."
            )
        for scale in scales.values():
            self._own_loads.scale(scale)
        for eid, attrs in inputs.items():
            if "P_load[MW]" in attrs or "Q_load[MVar]" in attrs:
                bus = self.get_model_and_idx(eid)[1]
                net.load.at[self.bus_auto_elements.at[bus, "load"], "in_service"] = True
        seconds = round(time * self._pace.tick_seconds)  # by which the adapter reads SimBench
        step = super().step
        self._converged = converges(net, lambda _: step(seconds, inputs, max_advance))

    def _numbers(self, eid: str, attr: str, by_source: dict[str, Any]) -> dict[str, float]:
        """A missing power is 0, and a missing factor 1."""
        neutral = 1.0 if attr == "load_scale" else 0.0
        numbers = {source: as_number(v, self._sid, eid, attr) for source, v in by_source.items()}
        return {source: neutral if math.isnan(n) else n for source, n in numbers.items()}

    def get_data(self, outputs: OutputRequest) -> OutputData:
        found = {
            eid: {attr: filled(attr, value, self._fill_value) for attr, value in data.items()}
            for eid, data in super().get_data(outputs).items()
        }
        return self._pace.dated(found)

    def get_entity_data(self, eid: str, attrs: list[str]) -> dict[str, Any]:
        if not self._converged:
            return {attr: False if attr == "converged" else None for attr in attrs}
        if eid != "Grid":
            return {a: plain(float(v)) for a, v in super().get_entity_data(eid, attrs).items()}
        net = self.get_net()
        summary = {
            "Vm_min[pu]": round(float(net.res_bus.vm_pu.min()), VM_DECIMALS),
            "Vm_max[pu]": round(float(net.res_bus.vm_pu.max()), VM_DECIMALS),
            "loading_max[%]": float(np.fmax.reduce(branch_loadings(net), initial=0.0)),
            "converged": True,
        }
        return {attr: summary[attr] for attr in attrs}
