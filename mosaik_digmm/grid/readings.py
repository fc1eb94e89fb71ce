"""The entries of pandapower's result tables for one case, worked out from the fast flow."""

from functools import cached_property
from typing import Any

import numpy as np

from mosaik_digmm.grid.cases import Cases, Flows, Injections
from mosaik_digmm.grid.flow import BatchFlow

_SIGNS = {"load": 1, "storage": 1, "sgen": -1}  # as a bus's demand
_OTHER_ELEMENTS = (
    "shunt",
    "ward",
    "xward",
    "motor",
    "asymmetric_load",
    "asymmetric_sgen",
    "dcline",
)
_POWERS = ("p_mw", "q_mvar")


class _Elements:
    """A table's powers (P and Q, element), as levels and the load scale make them."""

    def __init__(self, flow: BatchFlow, table: str, supplied: np.ndarray) -> None:
        reference = flow.reference
        net, elements = reference.net, reference.net[table]
        self.bus_rows = net.bus.index.get_indexer(elements.bus)
        self.is_on = elements.in_service.to_numpy(bool) & supplied[self.bus_rows]
        own = reference.own_scaling.get(table, elements.scaling[:0])
        self._is_scaled = elements.index.isin(own.index)
        scaling = own.reindex(elements.index).fillna(elements.scaling).to_numpy(float)
        self._peaks = elements.reindex(columns=_POWERS, fill_value=0.0).to_numpy(float).T.copy()
        self._sources = np.full(self._peaks.shape, -1)  # a last level of 1
        for (driven, column, index), (source, peak) in reference.drives.items():
            if driven == table:
                at = _POWERS.index(column), elements.index.get_loc(index)
                self._sources[at], self._peaks[at] = source, peak
        self._peaks *= scaling * self.is_on

    def power(self, cases: Cases) -> np.ndarray:
        scale = np.where(self._is_scaled, cases.load_scale[0], 1.0)
        return self._peaks * np.append(cases.levels[0], 1.0)[self._sources] * scale


class Readings:
    """What is the same in every case, for the network as `flow` has it now."""

    def __init__(self, flow: BatchFlow, supplied: np.ndarray) -> None:
        self._flow, net = flow, flow.reference.net
        self._net = net
        self._rows = {
            table: {index: row for row, index in enumerate(net[table].index)}
            for table in ("bus", "line", "load", "sgen", "gen", "ext_grid")
        }
        self._elements = {table: _Elements(flow, table, supplied) for table in (*_SIGNS, "gen")}
        shares = [[f"const_{kind}_{part}_percent" for part in "pq"] for kind in "iz"]
        self._shares = np.array([net.load[columns].to_numpy(float).T / 100 for columns in shares])
        self._shares *= bool(net.get("user_pf_options", {}).get("voltage_depend_loads", True))
        self._rated_ka = (net.line.max_i_ka * net.line.df * net.line.parallel).to_numpy(float)
        self._site_rows = net.sgen.index.get_indexer(flow.reference.generators)
        self._supplied = supplied

    @cached_property
    def _suppliers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Each bus's node, and the bus rows of the external grids and of the generators in use.

        None unless the balance of a node tells what its one supplier gives.
        """
        net, matrices = self._net, self._flow.matrices(self._flow.taps.start)
        assert matrices is not None
        if self._shares.any() or any(net[table].in_service.any() for table in _OTHER_ELEMENTS):
            return None
        grids = net.bus.index.get_indexer(net.ext_grid.bus)
        rows = np.append(grids, self._elements["gen"].bus_rows)
        is_on = np.append(net.ext_grid.in_service, net.gen.in_service).astype(bool)
        is_on &= self._supplied[rows]
        nodes = matrices.bus_nodes[rows[is_on]]
        return (matrices.bus_nodes, rows, is_on) if len(set(nodes)) == len(nodes) else None


class CaseReadings:
    """`value` is None for what only `runpp` can tell."""

    def __init__(self, readings: Readings, cases: Cases, flows: Flows) -> None:
        self._all, self._cases, self._flows = readings, cases, flows

    def value(self, table: str, index: int, column: str) -> float | None:
        row = self._all._rows[table][index]
        if table == "line":
            loading, rated_ka = self._flows.loading_percent[0, row], self._all._rated_ka[row]
            if column == "loading_percent":
                return loading
            return None if np.isnan(loading) else loading / 100 * rated_ka
        if column in _POWERS:
            found = self._own[table] if table in _SIGNS else self._balanced.get(table)
            return None if found is None else found[_POWERS.index(column), row]
        if table == "gen":
            if not self._all._elements["gen"].is_on[row]:
                return None
            row = self._all._elements["gen"].bus_rows[row]
        return self._flows.vm_pu[0, row] if column == "vm_pu" else self._solved[0][row]

    @cached_property
    def _own(self) -> dict[str, np.ndarray]:
        """The powers of loads, storage and static generators."""
        readings, cases = self._all, self._cases
        found = {table: readings._elements[table].power(cases) for table in _SIGNS}
        found["sgen"][:, readings._site_rows] = cases.infeed_mw[0], self._flows.q_mvar[0]
        if readings._shares.any():
            vm = np.nan_to_num(self._flows.vm_pu[0, readings._elements["load"].bus_rows])
            found["load"] *= 1 + readings._shares[0] * (vm - 1) + readings._shares[1] * (vm**2 - 1)
        return found

    @cached_property
    def _solved(self) -> tuple[np.ndarray, np.ndarray]:
        flow, flows = self._all._flow, self._flows
        matrices = flow.matrices(flows.taps[0] + 0.0)
        assert matrices is not None
        return matrices.angles_and_infeed(
            Injections(self._cases, flow.buses, flows.q_mvar, 0 * flows.q_mvar)
        )

    @cached_property
    def _balanced(self) -> dict[str, Any]:
        """The powers of buses, external grids and generators."""
        readings = self._all
        if readings._suppliers is None or np.isnan(self._solved[1]).any():
            return {}
        nodes, rows, is_on = readings._suppliers
        demand = np.zeros(len(nodes), complex)
        for table, sign in _SIGNS.items():
            p_mw, q_mvar = sign * self._own[table]
            np.add.at(demand, readings._elements[table].bus_rows, p_mw + 1j * q_mvar)
        given = np.append(self._solved[1], 0)
        np.add.at(given, nodes, demand)
        given = given[nodes[rows]] * is_on
        np.subtract.at(demand, rows, given)
        grids = len(readings._rows["ext_grid"])
        found = {"bus": demand, "ext_grid": given[:grids], "gen": given[grids:]}
        return {table: np.array([mva.real, mva.imag]) for table, mva in found.items()}
