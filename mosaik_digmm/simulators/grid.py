"""The stock pandapower adapter, made to outlast a diverged power flow."""

import copy
from typing import Any, ClassVar

import numpy as np
import pandapower as pp
from mosaik_api_v3.types import InputData, Meta
from mosaik_components.pandapower import Simulator

from mosaik_digmm.grid.flow import branch_loadings
from mosaik_digmm.simulators.base import ModelTable, plain, ticks_per_hour


class GridSimulator(Simulator):
    """All stock models and parameters, and a summary on the Grid entity."""

    MODELS: ClassVar = {
        "Grid": ModelTable(
            optional_inputs={"load_scale": "A factor on the network's own loads"},
            outputs={
                "Vm_min[pu]": "The lowest bus voltage; None if the power flow diverged",
                "Vm_max[pu]": "The highest bus voltage",
                "loading_max[%]": "The highest loading of a line or transformer",
                "converged": "Whether this hour's power flow converged",
            },
        )
    }

    def init(self, sid: str, time_resolution: float = 1.0, step_size: int | None = None) -> Meta:
        self._ticks = ticks_per_hour(time_resolution, step_size)
        self.meta = copy.deepcopy(super().init(sid, time_resolution, self._ticks))
        table = self.MODELS["Grid"]
        self.meta["models"]["Grid"]["attrs"] = [*table.optional_inputs, *table.outputs]
        return self.meta

    def create_grid(self, **params: Any) -> Any:
        grid = super().create_grid(**copy.deepcopy(params))  # the adapter changes its net
        self._own_scaling = self.get_net().load.scaling.copy()
        return grid

    def step(self, time: int, inputs: InputData, max_advance: int) -> int:
        for scale in inputs.get("Grid", {}).get("load_scale", {}).values():
            scale = 1.0 if scale is None or np.isnan(scale) else scale
            self.get_net().load.loc[self._own_scaling.index, "scaling"] = self._own_scaling * scale
        try:
            seconds = time * 3600 // self._ticks  # the adapter reads SimBench profiles by seconds
            super().step(seconds, {e: v for e, v in inputs.items() if e != "Grid"}, max_advance)
            self._converged = True
        except pp.LoadflowNotConverged:
            self._converged = False
        return time + self._ticks

    def get_entity_data(self, eid: str, attrs: list[str]) -> dict[str, Any]:
        if not self._converged:
            return {attr: False if attr == "converged" else None for attr in attrs}
        if eid != "Grid":
            return {a: plain(float(v)) for a, v in super().get_entity_data(eid, attrs).items()}
        net = self.get_net()
        summary = {
            "Vm_min[pu]": float(net.res_bus.vm_pu.min()),
            "Vm_max[pu]": float(net.res_bus.vm_pu.max()),
            "loading_max[%]": float(np.fmax.reduce(branch_loadings(net), initial=0.0)),
            "converged": True,
        }
        return {attr: summary[attr] for attr in attrs}
