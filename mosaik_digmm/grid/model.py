"""A feeder with its flow and its limits: what risk, curtailment and hosting all ask."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mosaik_digmm.grid.cases import Cases, Elements, Flows
from mosaik_digmm.grid.checks import warn_of_network
from mosaik_digmm.grid.contingencies import supplied_buses, supply_graph
from mosaik_digmm.grid.feeder import Feeder
from mosaik_digmm.grid.flow import BatchFlow
from mosaik_digmm.grid.limits import COLLAPSE, INTACT, RISE

_BLOCK_VALUES = 300_000  # margins at a time, which then stay in the cache
# A limit that is broken anyway may worsen by this share of it: about 0.001 p.u., or 0.1 % of a
# rating, which is below what a grid's meters resolve. Otherwise a DWG on another feeder, which
# moves it by next to nothing, would be refused or shut down for it.
TOLERATED_WORSENING = 1e-3
_TRIAL_SHARE = 0.02  # more of the sites' power, to see which way it moves a limit
_LEAST_BLOCK = 256  # cases at a time, below which Python's own work takes longer than theirs


class Margins(NamedTuple):
    """The intact grid's flows, and how far (case, limit) each limit is passed, as a share of it.

    `contingencies` has the number of the outage that is worst for that limit, or INTACT.
    """

    flows: Flows
    shares: np.ndarray
    contingencies: np.ndarray


class Baseline(NamedTuple):
    """Cases without some sites, and how far (case, limit) they may go beyond limits with them.

    That is as far as without them, and TOLERATED_WORSENING more. NaN if a case then diverges.
    """

    cases: Cases
    allowance: np.ndarray

    def take(self, rows: np.ndarray) -> "Baseline":
        return Baseline(self.cases.take(rows), self.allowance[rows])


class Outcomes(NamedTuple):
    """Which limits (case, limit) are broken after which outage, and which cases have no result."""

    beyond: np.ndarray
    contingencies: np.ndarray
    diverged: np.ndarray
    unsettled: np.ndarray

    @property
    def fails(self) -> np.ndarray:
        return self.beyond.any(axis=1) | self.diverged


class GridModel:
    """`is_new` marks the sites whose voltage rise is limited. `on_solved` gets counts of cases."""

    def __init__(self, feeder: Feeder, in_place: bool = False) -> None:
        self.feeder, self.flow, self.limits = feeder, BatchFlow(feeder, in_place), feeder._bounds
        self.block_size = max(_LEAST_BLOCK, _BLOCK_VALUES // len(self.limits.bounds))
        kinds = np.array(feeder._site_kinds, dtype=str)
        self.is_generator = self.is_new = kinds != "load"
        self._is_provider = np.array([site in feeder._providers for site in feeder.buses], bool)
        self.on_solved: Callable[[int], None] = lambda count: None
        self._skipped_outages = _blackouts(feeder)

    def cases(
        self,
        infeed_mw: np.ndarray,
        rating_mw: ArrayLike,
        load_scale: ArrayLike,
        levels: np.ndarray,
        inputs: np.ndarray | None = None,
    ) -> Cases:
        """Cases from the infeed (case, site), against which the rest is broadcast.

        NaN is no infeed, and leaves the site out of the fleet that other generators follow.
        """
        count = len(infeed_mw)
        rating_mw = np.broadcast_to(np.nan_to_num(rating_mw) * self.is_generator, infeed_mw.shape)
        columns = [self.feeder._series.with_fleet(levels, infeed_mw, rating_mw)]
        infeed_mw = np.where(np.isnan(infeed_mw), 0.0, infeed_mw)
        if inputs is not None:
            columns.append(np.broadcast_to(inputs, (count, len(inputs))))
        scales = np.broadcast_to(np.asarray(load_scale, dtype=float), count)
        return Cases(infeed_mw, rating_mw, scales, np.hstack(columns))

    def with_site_at(self, site: int, bus: int) -> "GridModel":
        moved = copy.copy(self)
        moved.flow = copy.copy(self.flow)
        moved.flow.buses = (*self.flow.buses[:site], bus, *self.flow.buses[site + 1 :])
        return moved

    def without(self, limits: np.ndarray) -> "GridModel":
        """The same feeder, with the limits in this mask lifted."""
        relieved = copy.copy(self)
        relieved.limits = self.limits.without(limits)
        return relieved

    def by_runpp(self, contingency: int) -> "GridModel":
        """The same feeder as pandapower solves it, intact and after this one outage."""
        plain = copy.copy(self)
        plain.flow = copy.copy(self.flow)
        plain.flow.by_runpp = True
        others = {one for n, one in enumerate(self.limits.contingencies) if n != contingency}
        plain._skipped_outages = self._skipped_outages | others
        return plain

    def blocks(self, count: int) -> Iterator[slice]:
        return (slice(at, at + self.block_size) for at in range(0, count, self.block_size))

    def check(
        self, cases: Cases, taps: np.ndarray | None = None, baseline: Baseline | None = None
    ) -> Margins:
        """Solve one block of cases against all limits. Taps that are given are held.

        For the voltage rise and after an outage, the taps stay where the intact grid has them.
        With a `baseline`, the margins are those beyond what it allows.
        """
        flows = self.flow.solve(cases, taps)
        parts = [self.limits.margins(flows)]
        contingencies = np.full((len(self.limits.bounds), cases.size), INTACT, np.int16)
        if RISE in self.limits.by_hazard:
            parts.append(self._rise_margins(cases, flows))
        if self.limits.contingencies:
            after_outages, worst = self._contingency_margins(cases, flows, baseline)
            parts.append(after_outages)
            contingencies[self.limits.by_hazard["contingency"]] = worst
        shares = np.concatenate(parts) if len(parts) > 1 else parts[0]
        if baseline is not None and baseline.allowance.any():
            allowed = baseline.allowance.T.copy()
            allowed[self.limits.after_outage] = 0.0  # each outage has had its own
            self._refuse_reversals(allowed, shares, cases, baseline.cases, flows.taps)
            shares -= allowed
        shares[:, flows.diverged] = np.nan
        self.on_solved(cases.size)
        return Margins(flows, shares.T, contingencies.T)

    def _rise_margins(self, cases: Cases, flows: Flows) -> np.ndarray:
        """These are shares of the nominal voltage, so that tolerances mean the same as for it."""
        of_all = self.feeder.voltage_rise_of == "all"
        generators = self.is_generator if of_all else self.is_new
        without = cases.scaled(generators | self._is_provider, 0)
        off = _other_generators(self.flow) if of_all else ()
        before = self.flow.solve(without, flows.taps, off)
        if (before.diverged & ~flows.diverged).any():
            warn_of_network(
                "In some cases the power flow diverges without the generation, so their voltage "
                "rise is not limited. Check the load."
            )
        most_pu = self.limits.bounds[self.limits.by_hazard[RISE], None]
        return (flows.vm_pu - before.vm_pu).T - most_pu

    def _contingency_margins(
        self, cases: Cases, intact: Flows, baseline: Baseline | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The margins and the worst outage's number (limit, case), if the intact grid has a flow.

        The other cases have no result anyway, and would each go to `runpp` for every outage.
        """
        shape = len(self.limits.bounds[self.limits.by_hazard["contingency"]]), cases.size
        margins, worst = np.full(shape, np.nan), np.full(shape, INTACT, np.int16)
        if len(rows := np.flatnonzero(~intact.diverged)):
            margins[:, rows], worst[:, rows] = self._worst_outages(
                cases.take(rows), intact.taps[rows], baseline and baseline.take(rows)
            )
        return margins, worst

    def _worst_outages(
        self, cases: Cases, taps: np.ndarray, baseline: Baseline | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each limit's largest margin after any outage, and then each outage's divergence."""
        outages = self.limits.contingencies
        count = len(self.limits.bounds[self.limits.by_hazard["contingency"]])
        most = np.full((count - len(outages), cases.size), -np.inf)
        diverging = np.full((len(outages), cases.size), -1.0)
        worst = np.full((count, cases.size), INTACT, np.int16)
        worst[len(most) :] = np.arange(len(outages))[:, None]
        for number, outage in enumerate(outages):
            if outage in self._skipped_outages:
                continue
            flows = self.flow.solve(cases, taps, (outage,))
            margins = self.limits.margins(flows, after_outage=True)
            if baseline is not None and baseline.allowance[:, self.limits.after_outage].any():
                self._allow_after(outage, margins, cases, baseline, taps)
            if baseline is not None:
                self._allow_after_collapse(number, margins, cases, baseline, taps)
            np.copyto(worst[: len(most)], number, where=margins > most)
            np.fmax(most, margins, out=most)
            diverging[number, flows.diverged] = 1.0
        return np.concatenate([np.where(most == -np.inf, np.nan, most), diverging]), worst

    def _allow_after(
        self,
        outage: tuple[str, int],
        margins: np.ndarray,
        cases: Cases,
        baseline: Baseline,
        taps: np.ndarray,
    ) -> None:
        """Take from an outage's `margins` what the same outage breaks in the baseline."""
        is_broken_anyway = baseline.allowance[:, self.limits.after_outage].T > 0
        rows = np.flatnonzero(((margins > 0) & is_broken_anyway).any(axis=0))
        if not len(rows):
            return
        without, off = baseline.cases.take(rows), (outage,)
        taps_without = self.flow.solve(without).taps if taps.size else None
        before = self.flow.solve(without, taps_without, off)
        allowed = _allowed(self.limits.margins(before, after_outage=True))
        self._refuse_reversals(
            allowed, margins[:, rows], cases.take(rows), without, taps[rows], off
        )
        margins[:, rows] -= allowed

    def _allow_after_collapse(
        self, number: int, margins: np.ndarray, cases: Cases, baseline: Baseline, taps: np.ndarray
    ) -> None:
        """Where an outage makes the baseline collapse, lift the limits that the sites relieve.

        There is no flow to compare with, so a limit counts only if more power would worsen it.
        """
        collapses = baseline.allowance[:, self.limits.after_outage.stop + number] > 0
        rows = np.flatnonzero(collapses & (margins > 0).any(axis=0))
        if not len(rows):
            return
        more = cases.take(rows).towards(baseline.cases.take(rows), -_TRIAL_SHARE)
        flows = self.flow.solve(more, taps[rows], (self.limits.contingencies[number],))
        before = margins[:, rows]
        worsening = (self.limits.margins(flows, after_outage=True) - before) / _TRIAL_SHARE
        is_relieved = worsening <= TOLERATED_WORSENING
        margins[:, rows] = before - np.where(is_relieved, _allowed(before), 0.0)

    def _refuse_reversals(
        self,
        allowed: np.ndarray,
        margins: np.ndarray,
        cases: Cases,
        without: Cases,
        taps: np.ndarray,
        off: Elements = (),
    ) -> None:
        """Clear `allowed` (limit, case) where the sites overload a branch the other way.

        Currents a and b are opposed if |a + b|^2 < |a|^2 + |b|^2. Halfway between the two
        states, the current is close to (a + b) / 2.
        """
        branches = self.limits.by_hazard["overload"]
        rows = np.flatnonzero(((margins[branches] > 0) & (allowed[branches] > 0)).any(axis=0))
        if not len(rows):
            return
        flows = self.flow.solve(cases.take(rows).towards(without.take(rows), 0.5), taps[rows], off)
        halfway = 1 + self.limits.margins(flows, after_outage=bool(off))[branches]
        before, after = 1 + allowed[branches, rows], 1 + margins[branches, rows]
        is_reversed = (2 * halfway) ** 2 < before**2 + after**2
        allowed[branches, rows] *= ~is_reversed

    def margins(self, cases: Cases) -> np.ndarray:
        parts = (self.check(cases.take(block)).shares for block in self.blocks(cases.size))
        return np.concatenate(list(parts))

    def outcomes(self, cases: Cases) -> Outcomes:
        parts = []
        for block in self.blocks(cases.size):
            flows, shares, contingencies = self.check(cases.take(block))
            parts.append((shares > 0, contingencies, flows.diverged, flows.unsettled))
        return Outcomes(*map(np.concatenate, zip(*parts, strict=True)))

    def warn_of_wait(self, cases: int) -> None:
        """Say first how long so many cases take, if pandapower has to solve each."""
        if not self.flow.is_fast:
            flows = 1 + (RISE in self.limits.by_hazard) + len(self.limits.contingencies)
            minutes = math.ceil(cases * flows * self.flow.seconds_per_case() / 60)
            warn_of_network(
                f"The power flows will take about {minutes:,} min, as "
                f"pandapower solves some {cases * flows:,} cases one by one. Fewer hours or draws "
                "shorten that."
            )

    def baseline(self, without: Cases) -> Baseline:
        """Of one block of cases, in which the sites in question have no power."""
        flows, margins, _ = self.check(without)
        allowance = _allowed(margins)
        allowance[flows.diverged] = np.nan
        return Baseline(without, allowance)


def _allowed(margins: np.ndarray) -> np.ndarray:
    return np.where(margins >= 0, margins + TOLERATED_WORSENING, 0.0)


def _other_generators(flow: BatchFlow) -> Elements:
    """All but the sites and a slack. In mosaik, other simulators add to them."""
    net = flow.reference.net
    sgens, gens = net.sgen.index.difference(flow.reference.generators), net.gen
    return (
        *(("sgen", i) for i in sgens),
        *(("asymmetric_sgen", i) for i in net.asymmetric_sgen.index),
        *(("gen", i) for i in gens.index[~gens.slack.astype(bool)]),
    )


def _blackouts(feeder: Feeder) -> set[tuple[str, int]]:
    """The outages after which no branch is supplied, so that there is no flow to solve."""
    if not feeder._islands:
        return set()
    graph = supply_graph(feeder.net)
    supplied = supplied_buses(feeder.net, graph)
    return {
        outage
        for outage, cut_off in feeder._islands.items()
        if all(key[0] == "switch" for *_, key in graph.subgraph(supplied - cut_off).edges)
    }


def worst_of(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each case's largest excess (case, limit), and that limit. Without a flow: inf, COLLAPSE."""
    most = np.fmax.reduce(excess, axis=1)
    limit, broken = np.full(len(most), COLLAPSE), most > 0
    limit[broken] = (excess[broken] == most[broken, None]).argmax(axis=1)
    return np.where(np.isnan(most), np.inf, most), limit
