"""AC power flows with their controls, for many cases at once."""

import time
from collections.abc import Mapping

import numpy as np
import pandapower as pp

from mosaik_digmm.errors import InputError, RunError
from mosaik_digmm.grid.cases import Cases, Elements, Flows, Injections
from mosaik_digmm.grid.checks import in_service, name_rows, warn_of_network
from mosaik_digmm.grid.control import reactive_by_power, reactive_range
from mosaik_digmm.grid.feeder import Feeder
from mosaik_digmm.grid.matrices import MatrixFlow, has_matrices
from mosaik_digmm.grid.profiles import Drive, Element, without_profiles
from mosaik_digmm.grid.reference import PandapowerFlow, without_options
from mosaik_digmm.grid.taps import TapChangers
from mosaik_digmm.grid.understood import TABLES, Use, options_with

_PROBE_RISE_PU = 0.02
_MAX_RETRIES_FAILED, _MANY_RETRIES = 3, 300
_MAX_TAP_STEPS = 60
_NEAR_COLLAPSE = 1.05  # on the infeed. The fixed point gives up nearer than this to a collapse


def _obstacle(reference: PandapowerFlow) -> str:
    """Name what the batch flow has no model for, or "". A probe could miss these."""
    net = reference.net
    if reference.by_run_control:
        return name_rows(net, "controller", net.controller.index.isin(reference.by_run_control))
    for option in options_with(Use.RUNPP, net.get("user_pf_options", {})):
        if option != "enforce_q_lims" or _has_reactive_limits(net):
            return f"{option} in net.user_pf_options"
    for table, understood in TABLES.items():
        if understood.use is Use.RUNPP and table in net and in_service(net[table]).any():
            return name_rows(net, table, in_service(net[table]))
    return ""


def _has_reactive_limits(net: pp.pandapowerNet) -> bool:
    holds_voltage = net.gen.in_service.any() or net.dcline.in_service.any()
    sgen = net.sgen.reindex(columns=["min_q_mvar", "max_q_mvar", "reactive_capability_curve"])
    has_limits = sgen.min_q_mvar.notna() | sgen.max_q_mvar.notna()
    has_curve = sgen.reactive_capability_curve.isin([True])
    return bool(holds_voltage or (has_limits | has_curve).any())


class BatchFlow:
    """Power flows on pandapower's own matrices, checked against `runpp` when they are made.

    A network that they have no model for, or cannot match, is solved case by case instead, with a
    warning. `in_place`, it works on the feeder's own network, and is checked when first used.
    With `stops_near_collapse`, the cases on the verge of voltage collapse count as diverged. A
    search for a size closes in on them, and only `runpp` could solve each. It ends with a
    RunError once `retries_left` cases have gone to `runpp`.
    """

    def __init__(self, feeder: Feeder, in_place: bool = False) -> None:
        net = feeder.net if in_place else without_profiles(feeder.net)
        self._control, self.buses = feeder.control, tuple(feeder.buses.values())
        self._modes = np.array([feeder.control.mode(site) for site in feeder.buses], dtype=object)
        self._modes[np.array(feeder._site_kinds, dtype=object) == "load"] = "none"
        self.taps = TapChangers(net, feeder.control)
        self.reference = PandapowerFlow(net, self.buses, self.taps, self._control.u_points_pu)
        self.nominal_levels, self.by_runpp = np.zeros((1, feeder._series.width)), False
        self.stops_near_collapse, self.retries_left, self._retries = False, np.inf, 0
        self._drive(feeder._series.drives)
        if not (in_place or self.is_fast or self._solve_calm(self.taps.start)):
            raise InputError(
                "The network's power flow diverges even without wind. Check it with "
                "pandapower.diagnostic."
            )

    def _drive(self, drives: Mapping[Element, Drive]) -> None:
        net = self.reference.net
        for (table, column, index), (source, peak) in reversed(list(drives.items())):
            if peak:
                self.nominal_levels[0, source] = net[table].at[index, column] / peak
        self.reference.drive(drives)
        self.refresh()

    def add_inputs(self, elements: list[Element]) -> None:
        """Let further levels, after all that there are, give these elements' values."""
        first = self.nominal_levels.size
        self.nominal_levels = np.pad(self.nominal_levels, ((0, 0), (0, len(elements))))
        self._drive({element: Drive(n, 1.0) for n, element in enumerate(elements, first)})

    def refresh(self) -> None:
        """Take up the network as it now is."""
        self._matrices: dict[tuple[bytes, Elements], MatrixFlow | None] = {}
        self._matches: bool | None = None

    @property
    def is_fast(self) -> bool:
        if self._matches is None and not self.by_runpp:
            obstacle = _obstacle(self.reference)
            self._matches = not obstacle and self._probe()
            if not self._matches and self._solve_calm(self.taps.start):
                problem = f"has no model for {obstacle}" if obstacle else "cannot match pandapower"
                remedy = "Do without that, or use" if obstacle else "Use"
                solver = "run_control" if self.reference.by_run_control else "runpp"
                warn_of_network(
                    f"The fast power flow {problem}, so each case is solved by {solver}, hundreds "
                    f"of times slower. {remedy} fewer hours or draws."
                )
        return bool(self._matches) and not self.by_runpp

    def seconds_per_case(self) -> float:
        """As measured on one case without wind."""
        start = time.perf_counter()
        self.solve(self._trial(0, 1.0, 1.0).cases)
        return time.perf_counter() - start

    def repeat_by_runpp(self, cases: Cases, flows: Flows) -> None:
        """Leave pandapower's results in the network, for one case with its controls as found."""
        given = Injections(cases, self.buses, flows.q_mvar, 0 * flows.q_mvar)
        self.reference.solve(given, flows.taps[0])

    def _trial(self, infeed_mw: float, load_scale: float, level_share: float) -> Injections:
        infeed = np.full((1, len(self.buses)), infeed_mw)
        cases = Cases(infeed, infeed, np.array([load_scale]), level_share * self.nominal_levels)
        return Injections(cases, self.buses, 0 * infeed, 0 * infeed)

    def _solve_calm(self, taps: np.ndarray, off: Elements = ()) -> Injections | None:
        """Solve the reference without wind, and return the lightest case that converges."""
        for scale in (0.0, 1.0):
            calm = self._trial(0, scale, scale)._replace(off=off)
            if not self.reference.solve(calm, taps).diverged[0]:
                return calm
        return None

    def _probe(self) -> bool:
        """Compare with `runpp`, at a wind that moves this network's voltages noticeably."""
        if (matrices := self.matrices(self.taps.start)) is None:
            return False
        infeed_mw = _PROBE_RISE_PU / (matrices.rise_per_mw(self.buses) or 1.0)
        for share in (1.0, 0.2):
            trial = self._trial(infeed_mw, share, 0.7 * share)
            ours, theirs = matrices.solve(trial), self.reference.solve(trial, self.taps.start)
            if not (ours.diverged[0] or theirs.diverged[0]):
                pairs = zip(ours, theirs, (0, 1e-4), (2e-5, 0.05), strict=False)
                return all(np.allclose(*pair, equal_nan=True) for pair in pairs)
        return False

    def matrices(self, taps: np.ndarray, off: Elements = ()) -> MatrixFlow | None:
        """Those for these tap positions and without these elements, if pandapower leaves any."""
        if (key := (taps.tobytes(), off)) not in self._matrices:
            net, self._matrices[key] = self.reference.net, None
            # Only Newton's method leaves its matrices behind, and it must be exact.
            with without_options(net, options_with(Use.SOLVER, net.get("user_pf_options", {}))):
                calm = self._solve_calm(taps, off)
            if calm is not None and has_matrices(net):
                with self.reference.switched_off(off):
                    self._matrices[key] = MatrixFlow(self.reference, calm, taps)
        return self._matrices[key]

    def injections(self, cases: Cases, off: Elements = ()) -> Injections:
        q_mvar = reactive_by_power(self._control, self._modes, cases.infeed_mw, cases.rating_mw)
        q_range_mvar = reactive_range(self._control, self._modes, cases.rating_mw)
        return Injections(cases, self.buses, q_mvar, q_range_mvar, off)

    def solve(self, cases: Cases, taps: np.ndarray | None = None, off: Elements = ()) -> Flows:
        """Solve without the elements in `off`. Taps (case, changer) that are given are held.

        Otherwise they start from the network's positions in every case, and step until the
        voltages are in their bands: level by level and never back, as in `run_control`.
        """
        given = self.injections(cases, off)
        if not len(self.taps.trafos):
            return self._solve_at(given, self.taps.start)
        if taps is not None:
            return self._solve_each_at(given, taps)
        if self.reference.by_run_control:
            return self.reference.solve(given, self.taps.start, regulates=True)
        flows = self._solve_at(given, self.taps.start)
        for level in self.taps.levels:
            self._regulate(given, flows, level)
        return flows

    def _regulate(self, given: Injections, flows: Flows, level: float) -> None:
        """Step the taps of one level until they rest, and update `flows`."""
        rows, latest, earlier = np.arange(given.cases.size), flows, flows.taps.copy()
        for steps_left in reversed(range(_MAX_TAP_STEPS)):
            wanted = self.taps.stepped(latest.taps, latest.vm_pu, level)
            moving = (wanted != latest.taps).any(axis=1)
            hunting = moving & ((wanted == earlier).all(axis=1) | (steps_left == 0))
            flows.unsettled[rows[hunting]] = True
            if not (moving := moving & ~hunting).any():
                break
            rows, earlier = rows[moving], latest.taps[moving]
            latest = self._solve_each_at(given.take(rows), wanted[moving])
            flows.put(rows, latest)
        if flows.unsettled.any():
            flows.vm_pu[flows.unsettled] = flows.loading_percent[flows.unsettled] = np.nan
            flows.diverged[flows.unsettled] = True

    def _solve_each_at(self, given: Injections, taps: np.ndarray) -> Flows:
        open_, flows = np.ones(len(taps), bool), None
        while open_.any():
            position = taps[open_.argmax()]
            alike = (taps == position).all(axis=1)
            if alike.all():
                return self._solve_at(given, position)
            part = self._solve_at(given.take(alike), position)
            flows = flows or Flows(*(np.empty((len(taps), *a.shape[1:]), a.dtype) for a in part))
            flows.put(alike, part)
            open_ &= ~alike
        assert flows is not None
        return flows

    def _solve_at(self, given: Injections, taps: np.ndarray) -> Flows:
        taps = taps + 0.0  # -0.0 would be another key
        if not self.is_fast or (matrices := self.matrices(taps, given.off)) is None:
            return self.reference.solve(given, taps)
        flows = matrices.solve(given)
        if flows.diverged.any():
            # `runpp` reaches further than the fixed point. It gets the failed cases, the
            # mildest first, until it has failed so often that the rest are beyond doubt.
            failed, failures = np.flatnonzero(flows.diverged), 0
            failed = failed[np.abs(matrices.power(given.take(failed))).sum(axis=0).argsort()]
            if self.stops_near_collapse and self._is_near_collapse(given.take(failed[:1]), taps):
                return flows
            for case in failed:
                if self.retries_left <= 0:
                    raise RunError("Too many of these power flows need runpp, which is slow.")
                self.retries_left, self._retries = self.retries_left - 1, self._retries + 1
                if self._retries == _MANY_RETRIES:
                    warn_of_network(
                        "The fast power flow fails on many cases of this network, as it can where "
                        "generators hold the voltage. runpp solves those, about 50 a second, so "
                        "this may take minutes for each 1,000 hours or draws."
                    )
                flows.put([case], self.reference.solve(given.take([case]), taps))
                if (failures := failures + flows.diverged[case]) == _MAX_RETRIES_FAILED:
                    break
        return flows

    def _is_near_collapse(self, given: Injections, taps: np.ndarray) -> bool:
        more = given.cases._replace(infeed_mw=given.cases.infeed_mw * _NEAR_COLLAPSE)
        flows = self.reference.solve(self.injections(more, given.off), taps)
        return bool(flows.diverged[0] and not flows.unsettled[0])
