"""A network at one set of tap positions, as the matrices that pandapower built for it."""

from typing import Any

import numpy as np
import pandapower as pp
from pandapower.pypower import idx_bus
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, QG
from scipy import sparse
from scipy.sparse.linalg import splu

from mosaik_digmm.grid import zbus
from mosaik_digmm.grid.cases import VM_DECIMALS, Flows, Injections
from mosaik_digmm.grid.elements import SWITCHED_TABLES, motor_powers, rated_switches, winding_at
from mosaik_digmm.grid.reference import BRANCH_TABLES, LOAD_PHASES, PandapowerFlow, branch_loadings

_VOLTAGE_DEPENDENCE = ("CID_P", "CID_Q", "CZD_P", "CZD_Q")


def has_matrices(net: pp.pandapowerNet) -> bool:
    """After Newton's method it has, unless every bus is a slack."""
    return "pq" in net._ppc["internal"]


class MatrixFlow:
    """Made just after `reference` has solved the one case `solved`, at the positions `taps`."""

    def __init__(self, reference: PandapowerFlow, solved: Injections, taps: np.ndarray) -> None:
        net, self._taps = reference.net, taps
        case: dict[str, Any] = net._ppc["internal"]
        admittance, start = case["Ybus"].tocsc(), case["V"].copy()
        self._base_mva, self._points_pu = case["baseMVA"], np.array(reference.u_points_pu)
        free = np.concatenate([case["pv"], case["pq"]])  # generators hold the first ones' voltage
        self._free_count, self._held = len(free), len(case["pv"])
        order = np.concatenate([free, case["ref"]])
        # pandapower's nodes in our order. Beyond them lies the place of all that is unsupplied.
        place = np.append(np.argsort(order), len(order))
        nodes = place[np.minimum(net._pd2ppc_lookups["bus"][net.bus.index], len(order))]
        self._node_of = dict(zip(net.bus.index, nodes.tolist(), strict=True))
        self._start, self._admittance = start[order], admittance[order][:, order].tocsr()
        self.bus_nodes = nodes

        self._lu = splu(admittance[free][:, free], permc_spec="MMD_AT_PLUS_A")
        self._elimination = zbus.elimination(self._lu)
        self._no_load = -self._lu.solve(admittance[free][:, case["ref"]] @ start[case["ref"]])
        self._reactive_per_volt = np.linalg.pinv(self._rise(np.arange(self._held)))
        columns = [getattr(idx_bus, name) for name in _VOLTAGE_DEPENDENCE]
        self._voltage_dependence = np.ascontiguousarray(case["bus"][free][:, columns].real, float)
        if not net._options["voltage_depend_loads"]:
            self._voltage_dependence[:] = 0
        self._sites: dict[tuple[Any, ...], tuple[Any, zbus.Droops, np.ndarray]] = {}

        self._unscaled, self._scaled = self._element_maps(reference, solved.cases.levels.shape[1])
        self._fixed = np.zeros((self._scaled.shape[0], 1))
        self._fixed = self._solved_power(case, free) - self.power(solved)
        self._prepare_readings(net, nodes, place)

    def _rise(self, nodes: np.ndarray) -> np.ndarray:
        """The voltage rise (node, node) per p.u. of reactive power."""
        unit = np.zeros((self._free_count, len(nodes)), complex)
        unit[nodes, range(len(nodes))] = 1
        phase = np.exp(1j * np.angle(self._start[nodes]))  # transformers may shift it
        return (self._lu.solve(unit)[nodes] * np.outer(phase.conj(), phase)).imag.copy()

    def _row(self, table: str, column: str, bus: int) -> int:
        """Where an element's power goes in the kernel's rows; -1 at a slack, or if unsupplied."""
        node, count = self._node_of[bus], self._free_count
        if table == "gen":
            return 2 * count + node if node < self._held else -1
        return node + count * column.startswith("q") if node < count else -1

    def _map(self, entries: list[tuple[int, int, float]], width: int) -> sparse.csr_array:
        rows, columns, mva = np.array([one for one in entries if one[0] >= 0]).reshape(-1, 3).T
        shape = 2 * (self._free_count + self._held), width
        places = rows.astype(int), columns.astype(int)
        return sparse.csr_array((mva / self._base_mva, places), shape=shape)

    def _element_maps(self, reference: PandapowerFlow, width: int) -> tuple[Any, Any]:
        """From the levels, and a last one of 1, to infeed: of others, and of the scaled loads."""
        net, drives = reference.net, dict(reference.drives)
        unscaled, scaled = [], []
        for table, scaling in reference.own_scaling.items():
            loads = net[table].loc[scaling.index].assign(scaling=scaling)
            if table == "motor":
                loads = loads.assign(**motor_powers(net))
            phases = LOAD_PHASES.get(table, ("",))
            for index, load in loads[loads.in_service.astype(bool)].to_dict("index").items():
                for column in (c for x in phases for c in (f"p{x}_mw", f"q{x}_mvar")):
                    source, peak = drives.pop((table, column, index), (width, load[column]))
                    row = self._row(table, column, load["bus"])
                    scaled.append((row, source, -peak * load["scaling"]))
        tables = {table: net[table].to_dict("index") for table in {key[0] for key in drives}}
        for (table, column, index), (source, peak) in drives.items():
            one, sign = tables[table][index], 1 if table in ("sgen", "gen") else -1
            mva = sign * peak * one["scaling"] * bool(one["in_service"])
            unscaled.append((self._row(table, column, one["bus"]), source, mva))
        return self._map(unscaled, width + 1), self._map(scaled, width + 1)

    def _solved_power(self, case: dict[str, Any], free: np.ndarray) -> np.ndarray:
        """The kernel's rows that give pandapower's solution, with loads as at 1 p.u."""
        gens = case["gen"][case["gen"][:, GEN_STATUS] > 0].real
        generated = np.zeros(len(case["V"]), complex)
        np.add.at(generated, gens[:, GEN_BUS].astype(int), gens[:, PG] + 1j * gens[:, QG])
        generated = generated[free[: self._held]] / self._base_mva
        rest = (case["V"] * np.conj(case["Ybus"] @ case["V"]))[free]
        rest[: self._held] -= generated
        vm = np.abs(self._start[: len(free), None])
        factor = (
            1
            + self._voltage_dependence[:, :2] * (vm - 1)
            + self._voltage_dependence[:, 2:] * (vm**2 - 1)
        )
        parts = rest.real / factor[:, 0], rest.imag / factor[:, 1], generated.real, generated.imag
        return np.concatenate(parts)[:, None]

    def _prepare_readings(
        self, net: pp.pandapowerNet, nodes: np.ndarray, place: np.ndarray
    ) -> None:
        """List the terms whose largest is each bus's voltage, and each branch's loading."""
        case, spans = net._ppc["internal"], net._pd2ppc_lookups["branch"]
        ends = case["branch"][:, [F_BUS, T_BUS]].real.astype(int)
        base_ka = case["baseMVA"] / np.sqrt(3) / case["bus"][:, idx_bus.BASE_KV].real[ends]
        every = np.arange(len(ends))[:, None]
        siemens = [case[side].tocsr()[every, ends].toarray() for side in ("Yf", "Yt")]
        live_row = np.where(case["branch_is"], case["branch_is"].cumsum() - 1, -1)
        supplied = np.flatnonzero(nodes < len(self._start))
        rows, pairs = [supplied], [nodes[supplied, None].repeat(2, axis=1)]
        weights, first = [np.tile([1.0 + 0j, 0], (len(supplied), 1))], len(nodes)
        for table in (table for table in BRANCH_TABLES if len(net[table])):
            at = np.arange(*spans[table]).reshape(-1, len(net[table]))
            # Three windings are a star of three branches, listed winding by winding.
            for winding, rated_ka in enumerate(_rated_ka(table, net[table])):
                row, end = live_row[at[winding % len(at)]], min(winding, 1)
                on = np.flatnonzero(row >= 0)
                percent = 100 * base_ka[row[on], end] / rated_ka.to_numpy(float)[on]
                rows.append(first + on)
                pairs.append(place[ends[row[on]]])
                weights.append(siemens[end][row[on]] * percent[:, None])
            first += len(net[table])
        for switch in rated_switches(net).itertuples():
            for branch, end in _switched_ends(net, switch):
                if (live := live_row[branch]) >= 0:
                    rows.append(np.array([first]))
                    pairs.append(place[ends[[live]]])
                    weights.append(siemens[end][[live]] * 100 * base_ka[live, end] / switch.in_ka)
            first += 1
        self._terms = np.concatenate(rows), np.concatenate(pairs), np.concatenate(weights)
        self._bus_count, self._reading_count = len(nodes), first
        # Unsupplied, or without a rating.
        unread = np.concatenate([nodes == len(self._start), np.isnan(branch_loadings(net))])
        self._unread = np.flatnonzero(unread)
        self._set_rows = supplied[(nodes[supplied] < self._held)]
        self._set_rows = np.append(self._set_rows, supplied[nodes[supplied] >= self._free_count])
        self._set_pu = np.abs(self._start[nodes[self._set_rows], None]).round(VM_DECIMALS)

    def is_free(self, bus: int) -> bool:
        """Whether it is supplied, and no slack."""
        return self._node_of[bus] < self._free_count

    def rise_per_mw(self, buses: tuple[int, ...]) -> float:
        """The most that 1 MW at each of these buses moves a voltage."""
        spread = self._sites_at(buses, np.zeros(len(buses), bool))[0]
        unit = (spread @ np.ones(2 * len(buses)))[: self._free_count]
        return float(np.abs(self._lu.solve(unit.astype(complex))).max())

    def _sites_at(
        self, buses: tuple[int, ...], has_droop: np.ndarray
    ) -> tuple[Any, zbus.Droops, np.ndarray]:
        """The map from the sites' P and Q to the kernel's rows, the droops, and their sites."""
        if (key := (buses, has_droop.tobytes())) not in self._sites:
            rows = [self._row("sgen", column, bus) for column in "pq" for bus in buses]
            spread = self._map([(row, n, 1.0) for n, row in enumerate(rows)], len(rows))
            nodes = np.array(rows[: len(buses)], np.int64)
            sites = np.flatnonzero(has_droop & (nodes >= self._held))
            droops = zbus.Droops(nodes[sites], self._rise(nodes[sites]), self._points_pu)
            self._sites[key] = spread, droops, sites
        return self._sites[key]

    def power(self, given: Injections) -> np.ndarray:
        """The kernel's rows (row, case) in p.u., without Q(U)."""
        cases = given.cases
        spread = self._sites_at(given.buses, given.has_droop)[0]
        levels = np.vstack([cases.levels.T, np.ones(cases.size)])
        power = self._scaled @ (levels * cases.load_scale)
        power += spread @ np.vstack([cases.infeed_mw.T, given.q_mvar.T])
        if self._unscaled.nnz:
            power += self._unscaled @ levels
        power += self._fixed
        return power

    def _voltage(self, given: Injections) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return it (part, node, case), the droops' Q in p.u., and which cases converged."""
        count, (_, droops, sites) = given.cases.size, self._sites_at(given.buses, given.has_droop)
        q_range = np.ascontiguousarray(given.q_range_mvar.T[sites] / self._base_mva)
        voltage = np.empty((2, len(self._start), count))
        slack = self._start[self._free_count :, None]
        voltage[0, self._free_count :], voltage[1, self._free_count :] = slack.real, slack.imag
        q_droop, converged = np.zeros_like(q_range), np.zeros(count, bool)
        zbus.iterate(
            self._elimination,
            self._no_load,
            self._start[: self._free_count],
            self._voltage_dependence,
            self._reactive_per_volt,
            droops,
            self.power(given),
            q_range,
            voltage,
            q_droop,
            converged,
        )
        return voltage, q_droop, converged

    def angles_and_infeed(self, given: Injections) -> tuple[np.ndarray, np.ndarray]:
        """For one case: each bus's angle in degrees, and the MVA that each node feeds in."""
        real, imaginary = self._voltage(given)[0][..., 0]
        voltage = real + 1j * imaginary
        degrees = np.append(np.angle(voltage, deg=True), np.nan)[self.bus_nodes]
        return degrees, voltage * np.conj(self._admittance @ voltage) * self._base_mva

    def solve(self, given: Injections) -> Flows:
        count, has_droop = given.cases.size, given.has_droop
        sites = self._sites_at(given.buses, has_droop)[2]
        voltage, q_droop, converged = self._voltage(given)
        readings = np.zeros((self._reading_count, count))
        zbus.largest(*self._terms, voltage, readings)
        readings[self._set_rows], readings[self._unread] = self._set_pu, np.nan
        if not converged.all():
            readings[:, ~converged] = np.nan
        vm_pu, q_mvar = readings[: self._bus_count].T, given.q_mvar.copy()
        q_mvar[:, sites] += q_droop.T * self._base_mva
        at_fixed_voltage = has_droop.copy()
        at_fixed_voltage[sites] = False
        for site in np.flatnonzero(at_fixed_voltage):
            if (node := self._node_of[given.buses[site]]) < len(self._start):  # not on an island
                share = np.interp(abs(self._start[node]), self._points_pu, (1, 0, 0, -1))
                q_mvar[:, site] += share * given.q_range_mvar[:, site]
        loading, taps = readings[self._bus_count :].T, np.tile(self._taps, (count, 1))
        return Flows(vm_pu, loading, ~converged, np.zeros(count, bool), q_mvar, taps)


def _switched_ends(net: pp.pandapowerNet, switch: Any) -> list[tuple[int, int]]:
    """pandapower's branches and their ends, whose largest current is that of the switch."""
    if not switch.closed:
        return []
    spans = net._pd2ppc_lookups["branch"]
    if switch.et == "b":
        couplers = net.switch.index[net._impedance_bb_switches]
        if switch.Index not in couplers:
            return []
        branch = spans["switch"][0] + couplers.get_loc(switch.Index)
        return [(branch, 0), (branch, 1)]
    table = SWITCHED_TABLES[switch.et]
    branch = spans[table][0] + net[table].index.get_loc(switch.element)
    if table == "line":
        return [(branch, 0), (branch, 1)]
    winding = winding_at(net, table, switch.element, switch.bus)
    if table == "trafo3w":
        branch += winding * len(net.trafo3w)
    return [(branch, min(winding, 1))]


def _rated_ka(table: str, branch: Any) -> list[Any]:
    """The rated current at each end."""
    if table == "line":
        return [branch.max_i_ka * branch.df * branch.parallel] * 2
    if table == "trafo":
        mva = branch.sn_mva * branch.df * branch.parallel
        return [mva / np.sqrt(3) / branch[f"vn_{side}_kv"] for side in ("hv", "lv")]
    return [branch[f"sn_{s}_mva"] / np.sqrt(3) / branch[f"vn_{s}_kv"] for s in ("hv", "mv", "lv")]
