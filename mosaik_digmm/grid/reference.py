"""Power flows by pandapower itself, one case at a time."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandapower as pp

from mosaik_digmm.grid.cases import VM_DECIMALS, Flows, Injections
from mosaik_digmm.grid.checks import converges
from mosaik_digmm.grid.profiles import Drive, Element

BRANCH_TABLES = ("line", "trafo", "trafo3w")
LOAD_PHASES = {"load": ("",), "asymmetric_load": ("_a", "_b", "_c")}
_MAX_CONTROL_STEPS = 60
_SETTLED_SHARE = 1e-5  # of the range of Q(U)
_UNCOMPILED_RUNS = 200  # pandapower compiles for as long as this many runs take without


class PandapowerFlow:
    """One `runpp` per case, on `net` in place: the reference, and the fallback.

    It adds an sgen for each site. A load scale applies to the loads that the network has now.
    """

    def __init__(
        self,
        net: pp.pandapowerNet,
        buses: Sequence[int],
        trafos: np.ndarray,
        u_points_pu: Sequence[float],
    ) -> None:
        self.net, self.u_points_pu = net, u_points_pu
        self.generators = pp.create_sgens(net, list(buses), 0.0) if len(buses) else []
        self.own_scaling = {t: net[t].scaling.astype(float) for t in LOAD_PHASES if len(net[t])}
        for table, scaling in self.own_scaling.items():
            net[table]["scaling"] = scaling.copy()
        self._trafos, self._load_scale, self._runs = trafos, 1.0, 0
        self.drives: dict[Element, Drive] = {}

    def drive(self, drives: Mapping[Element, Drive]) -> None:
        """Let levels give these elements' values."""
        self.drives |= drives
        self._columns: dict[tuple[str, str], list[tuple[int, int, float]]] = {}
        for (table, column, index), drive in self.drives.items():
            self._columns.setdefault((table, column), []).append((index, *drive))
        for table, column in self._columns:
            self.net[table][column] = self.net[table][column].astype(float)

    def solve(self, given: Injections, taps: np.ndarray) -> Flows:
        """All cases have the tap positions `taps`."""
        net, count = self.net, given.cases.size
        branches = sum(len(net[table]) for table in BRANCH_TABLES)
        vm, loading = (np.full((count, n), np.nan) for n in (len(net.bus), branches))
        unsettled, q_mvar = np.zeros(count, bool), given.q_mvar.copy()
        if len(taps):
            net.trafo.loc[self._trafos, "tap_pos"] = taps
        for case in range(count):
            self._set(given, case)
            settled = self._settle(given.buses, q_mvar[case], given.q_range_mvar[case])
            unsettled[case] = settled is False
            if settled:
                vm[case], loading[case] = net.res_bus.vm_pu, branch_loadings(net)
        diverged = np.isnan(vm).all(axis=1)
        positions = np.tile(taps, (count, 1))
        return Flows(vm.round(VM_DECIMALS), loading, diverged, unsettled, q_mvar, positions)

    def _set(self, given: Injections, case: int) -> None:
        net, cases = self.net, given.cases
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
        self, buses: Sequence[int], q_mvar: np.ndarray, q_range_mvar: np.ndarray
    ) -> bool | None:
        """Move `q_mvar` to where Q(U) wants it, and tell if it stays. None if the flow diverges."""
        net, fixed_mvar, pace, before = self.net, q_mvar.copy(), 1.0, np.inf
        for _ in range(_MAX_CONTROL_STEPS):
            net.sgen.loc[self.generators, "q_mvar"] = q_mvar
            self._runs += 1
            compiled = self._runs > _UNCOMPILED_RUNS and pp.NUMBA_INSTALLED
            if not converges(net, partial(pp.runpp, numba=compiled)):
                return None
            if not q_range_mvar.any():
                return True
            share = np.interp(net.res_bus.vm_pu[list(buses)], self.u_points_pu, (1, 0, 0, -1))
            lack_mvar = fixed_mvar + share * q_range_mvar - q_mvar
            if (lack := np.abs(lack_mvar).max()) <= _SETTLED_SHARE * q_range_mvar.max():
                return True
            pace, before = pace / 2 if lack > 0.9 * before and pace > 0.1 else pace, lack
            q_mvar += pace * lack_mvar
        return False


def branch_loadings(net: pp.pandapowerNet) -> np.ndarray:
    tables = [net[f"res_{table}"] for table in BRANCH_TABLES if len(net[table])]
    return np.concatenate([[], *(table.loading_percent.to_numpy(float) for table in tables)])
