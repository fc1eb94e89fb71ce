"""Power flows by pandapower itself, one case at a time."""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.auxiliary import ControllerNotConverged
from pandapower.control import DERController, run_control

from mosaik_digmm.grid.cases import VM_DECIMALS, Elements, Flows, Injections
from mosaik_digmm.grid.checks import converges
from mosaik_digmm.grid.controllers import BY_RUN_CONTROL, TAP_CONTROLLERS, q_model
from mosaik_digmm.grid.elements import (
    circuits,
    give_couplers_an_impedance,
    rated_switches,
    switch_loadings,
)
from mosaik_digmm.grid.profiles import Drive, Element
from mosaik_digmm.grid.taps import TapChangers
from mosaik_digmm.grid.understood import VOLTAGE_DEPENDENCE, Use, options_with

BRANCH_TABLES = ("line", "trafo", "trafo3w")
LOAD_PHASES = {"load": ("",), "asymmetric_load": ("_a", "_b", "_c")}
_MAX_CONTROL_STEPS = 60
_SETTLED_SHARE = 1e-5  # of the range of Q(U)
_UNCOMPILED_RUNS = 200  # pandapower compiles for as long as this many runs take without


class PandapowerFlow:
    """One `runpp` or `run_control` per case, on `net` in place: the reference, and the fallback.

    It adds an sgen for each site. A load scale applies to the loads that the network has now.
    """

    def __init__(
        self,
        net: pp.pandapowerNet,
        buses: Sequence[int],
        taps: TapChangers,
        u_points_pu: Sequence[float],
    ) -> None:
        self.net, self.u_points_pu = net, u_points_pu
        shares = VOLTAGE_DEPENDENCE.split()
        net.load[shares] = net.load[shares].astype(float).fillna(0.0)  # runpp diverges on NaN
        self.generators = pp.create_sgens(net, list(buses), 0.0) if len(buses) else []
        give_couplers_an_impedance(net)
        loads = [table for table in (*LOAD_PHASES, "motor") if len(net[table])]
        self.own_scaling = {table: net[table].scaling.astype(float) for table in loads}
        for table, scaling in self.own_scaling.items():
            net[table]["scaling"] = scaling.copy()
        self._trafos, self._load_scale, self._runs = taps.trafos, 1.0, 0
        self.drives: dict[Element, Drive] = {}
        self._columns: dict[tuple[str, str], list[tuple[int, int, float]]] = {}
        controllers = taps.controllers.items()
        self.by_run_control = [i for i, one in controllers if isinstance(one, BY_RUN_CONTROL)]
        self._tap_controllers = [i for i, one in controllers if isinstance(one, TAP_CONTROLLERS)]
        ders = {index: one for index, one in controllers if isinstance(one, DERController)}
        self._der_controllers = list(ders)
        # They write their results over the powers from which the next case must start.
        self._der_powers = [
            (one.element, net[one.element].loc[one.element_index, ["p_mw", "q_mvar"]].copy())
            for one in ders.values()
        ]
        for one in ders.values():
            one.q_model = q_model(one)
            vars(one).pop("p_series_mw", None)  # left behind by an earlier time series

    def drive(self, drives: Mapping[Element, Drive]) -> None:
        """Let levels give these elements' values."""
        self.drives |= drives
        self._columns = {}
        for (table, column, index), drive in self.drives.items():
            self._columns.setdefault((table, column), []).append((index, *drive))
        for table, column in self._columns:
            self.net[table][column] = self.net[table][column].astype(float)

    @contextlib.contextmanager
    def switched_off(self, elements: Elements) -> Iterator[None]:
        """Of a row with parallel circuits, only one goes out."""
        counts = {one: count for one in elements if (count := circuits(self.net, *one)) > 1}
        single = [one for one in elements if one not in counts]
        before = [self.net[table].at[index, "in_service"] for table, index in single]
        self._write(single, "in_service", [False] * len(single))
        self._write(list(counts), "parallel", [count - 1 for count in counts.values()])
        try:
            yield
        finally:
            self._write(single, "in_service", before)
            self._write(list(counts), "parallel", counts.values())

    def _write(self, elements: Sequence[tuple[str, int]], column: str, values: Any) -> None:
        for (table, index), value in zip(elements, values, strict=True):
            self.net[table].at[index, column] = value

    def solve(self, given: Injections, taps: np.ndarray, regulates: bool = False) -> Flows:
        """All cases have the tap positions `taps`, or start from them if it `regulates`."""
        net, count = self.net, given.cases.size
        branches = sum(len(net[table]) for table in BRANCH_TABLES) + len(rated_switches(net))
        vm, loading = (np.full((count, n), np.nan) for n in (len(net.bus), branches))
        unsettled, q_mvar = np.zeros(count, bool), given.q_mvar.copy()
        positions = np.tile(taps, (count, 1))
        running = self._der_controllers + (self._tap_controllers if regulates else [])
        with self.switched_off(given.off):
            for case in range(count):
                self._write(self._trafos, "tap_pos", taps)
                self._set(given, case)
                settled = self._settle(given.buses, q_mvar[case], given.q_range_mvar[case], running)
                unsettled[case] = settled is False
                if settled:
                    vm[case], loading[case] = net.res_bus.vm_pu, branch_loadings(net)
                    positions[case] = [net[table].at[i, "tap_pos"] for table, i in self._trafos]
        diverged = np.isnan(vm).all(axis=1)
        return Flows(vm.round(VM_DECIMALS), loading, diverged, unsettled, q_mvar, positions)

    def _set(self, given: Injections, case: int) -> None:
        net, cases = self.net, given.cases
        for table, powers in self._der_powers:
            net[table].loc[powers.index, powers.columns] = powers
        net.sgen.loc[self.generators, "bus"] = np.array(given.buses, net.sgen.bus.dtype)
        net.sgen.loc[self.generators, "p_mw"] = cases.infeed_mw[case]
        for (table, column), driven in self._columns.items():
            indices, sources, peaks = map(list, zip(*driven, strict=True))
            net[table].loc[indices, column] = cases.levels[case, sources] * peaks
        if cases.load_scale[case] != self._load_scale:
            self._load_scale = cases.load_scale[case]
            for table, scaling in self.own_scaling.items():
                net[table].loc[scaling.index, "scaling"] = scaling * self._load_scale

    def _settle(
        self, buses: Sequence[int], q_mvar: np.ndarray, q_range_mvar: np.ndarray, running: list[int]
    ) -> bool | None:
        """Move `q_mvar` to where Q(U) wants it, and tell if it stays. None if the flow diverges."""
        net, fixed_mvar, pace, before = self.net, q_mvar.copy(), 1.0, np.inf
        for _ in range(_MAX_CONTROL_STEPS):
            net.sgen.loc[self.generators, "q_mvar"] = q_mvar
            try:
                if not converges(net, partial(self._run, controllers=running)):
                    return None
            except ControllerNotConverged:
                return False
            if not q_range_mvar.any():
                return True
            share = np.interp(net.res_bus.vm_pu[list(buses)], self.u_points_pu, (1, 0, 0, -1))
            lack_mvar = fixed_mvar + np.nan_to_num(share) * q_range_mvar - q_mvar
            if (lack := np.abs(lack_mvar).max()) <= _SETTLED_SHARE * q_range_mvar.max():
                return True
            pace, before = pace / 2 if lack > 0.9 * before and pace > 0.1 else pace, lack
            q_mvar += pace * lack_mvar
        return False

    def _run(self, net: pp.pandapowerNet, controllers: list[int]) -> None:
        if not controllers:
            return self._runpp(net)
        net.controller["in_service"] = net.controller.index.isin(controllers)
        net.controller["initial_run"] = True
        unsupplied = list[int]()

        def run(net: pp.pandapowerNet, **_: Any) -> None:
            # On an island, a DERController would make a NaN of its power, and so of the flow.
            self._runpp(net)
            unsupplied[:] = net.res_bus.index[net.res_bus.vm_pu.isna()]
            net.res_bus.loc[unsupplied, "vm_pu"] = 1.0

        run_control(net, max_iter=_MAX_CONTROL_STEPS, run=run)
        net.res_bus.loc[unsupplied, "vm_pu"] = np.nan

    def _runpp(self, net: pp.pandapowerNet) -> None:
        self._runs += 1
        options = net.get("user_pf_options", {})
        # The last results are those of another case, and NaN where that had an island.
        starts = [
            k for k, value in options.items() if isinstance(value, str) and value == "results"
        ]
        with without_options(net, [*starts, *options_with(Use.UNUSED, options)]):
            pp.runpp(net, numba=self._runs > _UNCOMPILED_RUNS and pp.NUMBA_INSTALLED)


@contextlib.contextmanager
def without_options(net: pp.pandapowerNet, names: Collection[str]) -> Iterator[None]:
    options = net.get("user_pf_options", {})
    net["user_pf_options"] = {name: value for name, value in options.items() if name not in names}
    try:
        yield
    finally:
        net["user_pf_options"] = options


def branch_loadings(net: pp.pandapowerNet) -> np.ndarray:
    tables = [net[f"res_{table}"] for table in BRANCH_TABLES if len(net[table])]
    loadings = [table.loading_percent.to_numpy(float) for table in tables]
    return np.concatenate([*loadings, switch_loadings(net)])
