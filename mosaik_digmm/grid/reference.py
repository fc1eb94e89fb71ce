"""Power flows by pandapower itself, one case at a time."""

import copy
from typing import NamedTuple

import numpy as np
import pandapower as pp

from mosaik_digmm.grid.checks import converges
from mosaik_digmm.grid.feeder import Feeder

BRANCH_TABLES = ("line", "trafo", "trafo3w")
VM_DECIMALS = 12  # a voltage that is held at a limit must not pass it by a rounding error
LOAD_PHASES = {"load": ("",), "asymmetric_load": ("_a", "_b", "_c")}


class Flows(NamedTuple):
    """Results (case, bus) and (case, branch). A diverged case, or an unsupplied bus, is NaN."""

    vm_pu: np.ndarray
    loading_percent: np.ndarray
    diverged: np.ndarray


class OwnLoads:
    """The loads that a network has now, balanced or asymmetric, to be scaled in place."""

    def __init__(self, net: pp.pandapowerNet) -> None:
        self._net = net
        self._scaling = {t: net[t].scaling.astype(float) for t in LOAD_PHASES if len(net[t])}
        for table, scaling in self._scaling.items():
            net[table]["scaling"] = scaling.copy()

    def scale(self, factor: float) -> None:
        for table, scaling in self._scaling.items():
            self._net[table].loc[scaling.index, "scaling"] = scaling * factor


class PandapowerFlow:
    """One `runpp` per case: the reference, and the fallback."""

    def __init__(self, feeder: Feeder) -> None:
        self.net = net = copy.deepcopy(feeder.net)
        self._generators = pp.create_sgens(net, list(feeder.buses.values()), 0.0)
        self._loads = OwnLoads(net)

    def solve(self, wind_mw: np.ndarray, load_scale: np.ndarray) -> Flows:
        net = self.net
        branches = sum(len(net[table]) for table in BRANCH_TABLES)
        vm, loading = (np.full((len(wind_mw), n), np.nan) for n in (len(net.bus), branches))
        for case, (wind, scale) in enumerate(zip(wind_mw, load_scale, strict=True)):
            net.sgen.loc[self._generators, "p_mw"] = wind
            self._loads.scale(scale)
            if converges(net, pp.runpp):
                vm[case], loading[case] = net.res_bus.vm_pu, branch_loadings(net)
        return Flows(vm.round(VM_DECIMALS), loading, np.isnan(vm).all(axis=1))


def branch_loadings(net: pp.pandapowerNet) -> np.ndarray:
    tables = [net[f"res_{table}"] for table in BRANCH_TABLES if len(net[table])]
    return np.concatenate([[], *(table.loading_percent.to_numpy(float) for table in tables)])
