"""AC power flows for many cases of wind and load at once."""

import copy
import warnings
from typing import NamedTuple

import numpy as np
import pandapower as pp
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.idx_bus import BASE_KV
from scipy.sparse.linalg import splu

from mosaik_digmm.errors import DigmmWarning, InputError
from mosaik_digmm.grid.feeder import Feeder

BRANCH_TABLES = ("line", "trafo", "trafo3w")
_TOLERANCE_PU = 1e-6
_MAX_ITERATIONS = 60
_MAX_RETRIES_FAILED = 3
_BLOCK_VALUES = 20_000
_DENSE_BUSES = 200


class Flows(NamedTuple):
    """Results (case, bus) and (case, branch). A diverged case, or an unsupplied bus, is NaN."""

    vm_pu: np.ndarray
    loading_percent: np.ndarray
    diverged: np.ndarray


class PandapowerFlow:
    """One `runpp` per case: the reference, and the fallback."""

    def __init__(self, feeder: Feeder) -> None:
        self.net = net = copy.deepcopy(feeder.net)
        self._generators = pp.create_sgens(net, list(feeder.buses.values()), 0.0)
        self._load_scaling = net.load.scaling.copy()

    def solve(self, wind_mw: np.ndarray, load_scale: np.ndarray) -> Flows:
        net = self.net
        branches = sum(len(net[table]) for table in BRANCH_TABLES)
        vm, loading = (np.full((len(wind_mw), n), np.nan) for n in (len(net.bus), branches))
        for case, (wind, scale) in enumerate(zip(wind_mw, load_scale, strict=True)):
            net.sgen.loc[self._generators, "p_mw"] = wind
            net.load["scaling"] = self._load_scaling * scale
            if run_power_flow(net):
                vm[case], loading[case] = net.res_bus.vm_pu, branch_loadings(net)
        return Flows(vm, loading, np.isnan(vm).all(axis=1))


def run_power_flow(net: pp.pandapowerNet) -> bool:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            pp.runpp(net)
    except pp.LoadflowNotConverged:
        return False
    return True


def branch_loadings(net: pp.pandapowerNet) -> np.ndarray:
    tables = [net[f"res_{table}"] for table in BRANCH_TABLES if len(net[table])]
    return np.concatenate([[], *(table.loading_percent for table in tables)])


class BatchFlow:
    """The Z-bus fixed point V = V0 + Z conj(S / V) on pandapower's own admittance matrix.

    It is checked against `runpp` when it is made. A network that it cannot match (loads that
    depend on the voltage, say) is solved case by case instead, with a warning.
    """

    def __init__(self, feeder: Feeder) -> None:
        self._reference = reference = PandapowerFlow(feeder)
        calm = np.zeros((1, len(feeder.buses)))
        # The lightest load that converges; the matrices do not depend on it.
        for self._base_scale in (0.0, 1.0):
            if not reference.solve(calm, np.array([self._base_scale])).diverged[0]:
                break
        else:
            raise InputError(
                "The network's power flow diverges even without wind. Check it with "
                "pandapower.diagnostic."
            )
        self._prepare(reference.net, feeder)
        wind = np.full((2, len(feeder.buses)), 0.1)
        ours, theirs = (
            engine(wind, np.array([0.5, 1.0])) for engine in (self._iterate, reference.solve)
        )
        solved = ~theirs.diverged
        self._matches = all(
            np.allclose(np.nan_to_num(a[solved]), np.nan_to_num(b[solved]), rtol=0, atol=atol)
            for a, b, atol in zip(ours, theirs, (2e-5, 0.05), strict=False)
        )
        if not self._matches:
            warnings.warn(
                "The fast power flow does not match pandapower on this network, so each draw is "
                "solved by runpp, hundreds of times slower. Lower draws, or set it to 0.",
                DigmmWarning,
                stacklevel=2,
            )

    def _prepare(self, net: pp.pandapowerNet, feeder: Feeder) -> None:
        case, node_of = net._ppc["internal"], net._pd2ppc_lookups["bus"]
        admittance, self._start = case["Ybus"].tocsc(), case["V"].copy()
        nodes, base_mva = len(self._start), case["baseMVA"]
        self._free = free = np.concatenate([case["pv"], case["pq"]])
        self._held = len(case["pv"])  # generators hold these nodes' voltage, and come first
        self._bus_nodes = np.minimum(node_of[net.bus.index], nodes)  # `nodes` means unsupplied

        factor = splu(admittance[free][:, free])
        self._impedance = factor.solve
        if len(free) <= _DENSE_BUSES:
            self._impedance = factor.solve(np.eye(len(free), dtype=complex)).__matmul__
        self._no_load = -factor.solve(admittance[free][:, case["ref"]] @ self._start[case["ref"]])
        to_held = factor.solve(np.eye(len(free), self._held, dtype=complex))[: self._held]
        self._reactive_per_volt = np.linalg.pinv(to_held.imag)

        loads, self._wind = np.zeros(nodes + 1, complex), np.zeros((nodes, len(feeder.buses)))
        load = feeder.net.load
        demand = (load.p_mw + 1j * load.q_mvar) * load.scaling * load.in_service / base_mva
        np.add.at(
            loads, np.minimum(node_of[load.bus.to_numpy(int)], nodes), demand.to_numpy(complex)
        )
        self._wind[node_of[list(feeder.buses.values())], range(len(feeder.buses))] = 1 / base_mva
        self._loads, self._wind = loads[free], self._wind[free]
        self._fixed = (self._start * np.conj(admittance @ self._start))[free]
        self._fixed += self._base_scale * self._loads
        self._ends = case["Yf"], case["Yt"]
        self._prepare_ratings(net)

    def _prepare_ratings(self, net: pp.pandapowerNet) -> None:
        """Find for each line and transformer the rows of its ends' currents, and their scale."""
        case, spans = net._ppc["internal"], net._pd2ppc_lookups["branch"]
        live, count = case["branch_is"], case["Yf"].shape[0]
        base_kv = case["bus"][:, BASE_KV][case["branch"][:, [F_BUS, T_BUS]].real.astype(int)]
        base_ka = np.append(case["baseMVA"] / np.sqrt(3) / base_kv.T.ravel(), np.nan)
        rows, scales = [], []
        for table in (table for table in BRANCH_TABLES if len(net[table])):
            branch, at = net[table], np.arange(*spans[table])
            if table == "line":
                rated_ka = [branch.max_i_ka * branch.df * branch.parallel] * 3
            elif table == "trafo":
                mva = branch.sn_mva * branch.df * branch.parallel / np.sqrt(3)
                rated_ka = [mva / branch[f"vn_{side}_kv"] for side in ("hv", "lv", "lv")]
            else:  # a star of three branches, listed winding by winding
                sides = ("hv", "mv", "lv")
                rated_ka = [
                    branch[f"sn_{s}_mva"] / np.sqrt(3) / branch[f"vn_{s}_kv"] for s in sides
                ]
            at = np.broadcast_to(at.reshape(-1, len(branch)), (3, len(branch)))
            row = np.where(live[at], (live.cumsum() - 1)[at] + [[0], [count], [count]], 2 * count)
            rows.append(row)
            scales.append(100 * base_ka[row] / np.array(rated_ka, dtype=float))
        self._end_rows = np.hstack([np.zeros((3, 0), int), *rows])
        self._percent = np.hstack([np.zeros((3, 0)), *scales])[..., None]

    def solve(self, wind_mw: np.ndarray, load_scale: np.ndarray) -> Flows:
        """Solve for wind (case, site) and a factor on all loads (case,)."""
        if not self._matches:
            return self._reference.solve(wind_mw, load_scale)
        size = max(16, _BLOCK_VALUES // len(self._start))
        blocks = [
            self._iterate(wind_mw[at : at + size], load_scale[at : at + size])
            for at in range(0, len(wind_mw), size)
        ]
        flows = Flows(*map(np.concatenate, zip(*blocks, strict=True)))
        # Newton's method reaches further than the fixed point. It gets the failed cases, the
        # mildest first, until it has failed so often that the rest are beyond doubt.
        failed, failures = np.flatnonzero(flows.diverged), 0
        imbalance = self._imbalance(wind_mw[failed], load_scale[failed])
        for case in failed[np.argsort(np.abs(imbalance.sum(axis=0)))]:
            again = self._reference.solve(wind_mw[[case]], load_scale[[case]])
            for ours, theirs in zip(flows, again, strict=True):
                ours[case] = theirs[0]
            if (failures := failures + again.diverged[0]) == _MAX_RETRIES_FAILED:
                break
        return flows

    def _imbalance(self, wind_mw: np.ndarray, load_scale: np.ndarray) -> np.ndarray:
        """The power (node, case) in p.u. that is fed in at the free nodes."""
        return self._fixed[:, None] - self._loads[:, None] * load_scale + self._wind @ wind_mw.T

    def _iterate(self, wind_mw: np.ndarray, load_scale: np.ndarray) -> Flows:
        power = self._imbalance(wind_mw, load_scale)
        start = self._start[self._free, None]
        free, held = start, slice(self._held)
        with np.errstate(all="ignore"):  # a diverging case overflows, and is marked below
            for _ in range(_MAX_ITERATIONS):
                before, free = free, self._no_load[:, None] + self._impedance(np.conj(power / free))
                change = np.abs(free - before).max(axis=0)
                if self._held:
                    sag = np.abs(start[held]) - np.abs(free[held])
                    power[held] += 1j * self._reactive_per_volt @ sag
                    change = np.maximum(change, np.abs(sag).max(axis=0))
                if change.max() < _TOLERANCE_PU:
                    break
        diverged = ~(change < _TOLERANCE_PU)
        voltage = np.repeat(self._start[:, None], len(wind_mw), axis=1)
        voltage[self._free] = free
        voltage[:, diverged] = np.nan
        nothing = np.full((1, len(wind_mw)), np.nan)
        current = np.vstack([*(np.abs(end @ voltage) for end in self._ends), nothing])
        loading = (current[self._end_rows] * self._percent).max(axis=0)
        return Flows(np.vstack([np.abs(voltage), nothing])[self._bus_nodes].T, loading.T, diverged)
