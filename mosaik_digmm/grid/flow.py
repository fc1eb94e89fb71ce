"""AC power flows for many cases of wind and load at once."""

import warnings

import numpy as np
import pandapower as pp
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.idx_bus import BASE_KV
from scipy.sparse.linalg import splu

from mosaik_digmm.errors import DigmmWarning, InputError
from mosaik_digmm.grid.checks import name_rows
from mosaik_digmm.grid.feeder import Feeder
from mosaik_digmm.grid.reference import (
    BRANCH_TABLES,
    LOAD_PHASES,
    VM_DECIMALS,
    Flows,
    PandapowerFlow,
    branch_loadings,
)

_FACTS_TABLES = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")
_SOLVER_OPTIONS = ("algorithm", "tolerance_mva")
_PROBE_RISE_PU = 0.02
_TOLERANCE_PU = 1e-6
_MAX_ITERATIONS = 60
_MAX_RETRIES_FAILED = 3
_BLOCK_VALUES = 20_000
_DENSE_BUSES = 200


def _obstacle(net: pp.pandapowerNet) -> str:
    """Name what the batch flow has no model for, or "". A probe could miss these."""
    options = net.get("user_pf_options", {})
    holds_voltage = net.gen.in_service.any() or net.dcline.in_service.any()
    for option, matters in (
        ("enforce_q_lims", holds_voltage),
        ("distributed_slack", True),
        ("tdpf", True),
    ):
        if matters and options.get(option):
            return f"{option} in net.user_pf_options"
    if options.get("trafo_loading") == "power":
        return "trafo_loading='power' in net.user_pf_options"
    varies = net.load.filter(regex="^const_[iz]_").any(axis=1) & net.load.in_service
    if options.get("voltage_depend_loads", True) and varies.any():
        return f"the const_z and const_i shares of {name_rows(net, 'load', varies)}"
    devices = (name_rows(net, t, net[t].in_service) for t in _FACTS_TABLES if t in net)
    return next(filter(None, devices), "")


class BatchFlow:
    """The Z-bus fixed point V = V0 + Z conj(S / V) on pandapower's own admittance matrix.

    It is checked against `runpp` when it is made. A network that it has no model for (loads that
    depend on the voltage, say) or cannot match is solved case by case instead, with a warning.
    """

    def __init__(self, feeder: Feeder) -> None:
        self._reference = reference = PandapowerFlow(feeder)
        obstacle = _obstacle(feeder.net)
        # Only Newton's method leaves its matrices behind, and it must be exact for the probe.
        options = reference.net.get("user_pf_options", {})
        reference.net["user_pf_options"] = {
            name: value for name, value in options.items() if name not in _SOLVER_OPTIONS
        }
        self._matches = not obstacle and self._prepare(feeder) and self._probe()
        reference.net["user_pf_options"] = options
        if self._matches:
            return
        if self._solve_calm(feeder) is None:
            raise InputError(
                "The network's power flow diverges even without wind. Check it with "
                "pandapower.diagnostic."
            )
        problem = f"has no model for {obstacle}" if obstacle else "cannot match pandapower here"
        warnings.warn(
            f"The fast power flow {problem}, so each draw is solved by runpp, hundreds of times "
            f"slower. {'Do without that, or lower' if obstacle else 'Lower'} draws.",
            DigmmWarning,
            stacklevel=2,
        )

    def _solve_calm(self, feeder: Feeder) -> float | None:
        """Solve the reference without wind, and return the lightest load scale that converges."""
        calm = np.zeros((1, len(feeder.buses)))
        for scale in (0.0, 1.0):
            if not self._reference.solve(calm, np.array([scale])).diverged[0]:
                return scale
        return None

    def _probe(self) -> bool:
        """Compare with `runpp`, at a wind that moves this network's voltages noticeably."""
        rise_per_mw = np.abs(self._impedance(self._wind.sum(axis=1).astype(complex))).max()
        wind = np.full((2, self._wind.shape[1]), _PROBE_RISE_PU / (rise_per_mw or 1.0))
        load = np.array([0.2, 1.0])
        ours, theirs = self._iterate(wind, load), self._reference.solve(wind, load)
        solved = ~(ours.diverged | theirs.diverged)
        return solved.any() and all(
            np.allclose(a[solved], b[solved], rtol=rtol, atol=atol, equal_nan=True)
            for a, b, rtol, atol in zip(ours, theirs, (0, 1e-4), (2e-5, 0.05), strict=False)
        )

    def _prepare(self, feeder: Feeder) -> bool:
        """Take the matrices from a `runpp` without wind; False if that leaves none."""
        net, base_scale = self._reference.net, self._solve_calm(feeder)
        # pandapower builds no matrices if every bus is a slack.
        if base_scale is None or "pq" not in net._ppc["internal"]:
            return False
        case, node_of = net._ppc["internal"], net._pd2ppc_lookups["bus"]
        admittance, self._start = case["Ybus"].tocsc(), case["V"].copy()
        nodes, base_mva = len(self._start), case["baseMVA"]
        self._free = free = np.concatenate([case["pv"], case["pq"]])
        self._held = len(case["pv"])  # generators hold these nodes' voltage, and come first
        self._bus_nodes = np.minimum(node_of[net.bus.index], nodes)  # `nodes` means unsupplied
        self._set_nodes = np.concatenate([case["ref"], case["pv"]])
        self._set_pu = np.abs(self._start[self._set_nodes, None]).round(VM_DECIMALS)

        factor = splu(admittance[free][:, free])
        self._impedance = factor.solve
        if len(free) <= _DENSE_BUSES:
            self._impedance = factor.solve(np.eye(len(free), dtype=complex)).__matmul__
        self._no_load = -factor.solve(admittance[free][:, case["ref"]] @ self._start[case["ref"]])
        to_held = factor.solve(np.eye(len(free), self._held, dtype=complex))[: self._held]
        phase = np.exp(1j * np.angle(self._start[case["pv"]]))  # transformers may shift it
        self._reactive_per_volt = np.linalg.pinv((to_held * np.outer(phase.conj(), phase)).imag)

        loads, self._wind = np.zeros(nodes + 1, complex), np.zeros((nodes, len(feeder.buses)))
        for table, phases in LOAD_PHASES.items():
            load = feeder.net[table]
            mva = sum(load[f"p{phase}_mw"] + 1j * load[f"q{phase}_mvar"] for phase in phases)
            demand = np.asarray(mva * load.scaling * load.in_service / base_mva, dtype=complex)
            np.add.at(loads, np.minimum(node_of[load.bus.to_numpy(int)], nodes), demand)
        self._wind[node_of[list(feeder.buses.values())], range(len(feeder.buses))] = 1 / base_mva
        self._loads, self._wind = loads[free], self._wind[free]
        self._fixed = (self._start * np.conj(admittance @ self._start))[free]
        self._fixed += base_scale * self._loads
        self._ends = case["Yf"], case["Yt"]
        self._prepare_ratings(net)
        return True

    def _prepare_ratings(self, net: pp.pandapowerNet) -> None:
        """Find for each line and transformer the rows of its ends' currents, and their scale."""
        case, spans = net._ppc["internal"], net._pd2ppc_lookups["branch"]
        live, count = case["branch_is"], case["Yf"].shape[0]
        base_kv = case["bus"][:, BASE_KV][case["branch"][:, [F_BUS, T_BUS]].real.astype(int)]
        base_ka = np.append(case["baseMVA"] / np.sqrt(3) / base_kv.T.ravel(), 0.0)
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
        self._percent[:, np.isnan(branch_loadings(net))] = np.nan  # unsupplied, or without a rating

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
        # `runpp` reaches further than the fixed point. It gets the failed cases, the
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
        vm = np.vstack([np.abs(voltage), np.full(len(wind_mw), np.nan)])
        vm[self._set_nodes] = np.where(diverged, np.nan, self._set_pu)
        switched_off = np.where(diverged, np.nan, 0.0)
        current = np.vstack([*(np.abs(end @ voltage) for end in self._ends), switched_off])
        loading = (current[self._end_rows] * self._percent).max(axis=0)
        return Flows(vm[self._bus_nodes].T, loading.T, diverged)
