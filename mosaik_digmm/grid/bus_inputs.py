"""What other simulators feed in, as further levels of a power flow. It imports pandapower."""

from collections.abc import Mapping

import numpy as np
import pandapower as pp

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.flow import BatchFlow
from mosaik_digmm.grid.profiles import Element

BUS_INPUTS = {
    "P_gen[MW]": ("sgen", "p_mw"),
    "Q_gen[MVar]": ("sgen", "q_mvar"),
    "P_load[MW]": ("load", "p_mw"),
    "Q_load[MVar]": ("load", "q_mvar"),
}

Fed = Mapping[tuple[str, str], float]
"""Totals by the adapter's entity and attribute, such as ("Bus-3", "P_load[MW]")."""


class BusInputs:
    """Adds an element to the flow's network when an input first comes. `owner` is for messages."""

    def __init__(self, flow: BatchFlow, owner: str) -> None:
        self._flow, self._owner = flow, owner
        self._elements: dict[tuple[str, str], Element] = {}

    def levels(self, fed: Fed) -> np.ndarray:
        """The `inputs` of `GridModel.cases`: one for each input so far."""
        flow, known = self._flow, len(self._elements)
        for eid, attr in (port for port in fed if port not in self._elements):
            net, (model, _, index) = flow.reference.net, eid.partition("-")
            if int(index) not in net["bus" if model == "Bus" else "gen"].index:
                raise InputError(f"The network of {self._owner} lacks {eid}. Give it the Grid's.")
            self._elements[eid, attr] = "gen", "p_mw", int(index)
            if model == "Bus":
                table, column = BUS_INPUTS[attr]
                create = pp.create_sgen if table == "sgen" else pp.create_load
                self._elements[eid, attr] = table, column, create(net, int(index), 0.0)
        if len(self._elements) > known:
            flow.add_inputs(list(self._elements.values())[known:])
        return np.array([fed.get(port, 0.0) for port in self._elements])
