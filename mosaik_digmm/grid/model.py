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
_LEAST_BLOCK = 256  # cases at a time, below which Python's own work takes longer than theirs


class Margins(NamedTuple):
    """The intact grid's flows, and how far (case, limit) each limit is passed, as a share of it.

    `contingencies` has the number of the outage that is worst for that limit, or INTACT.
    """

    flows: Flows
    shares: np.ndarray
    contingencies: np.ndarray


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
        self.on_solved: Callable[[int], None] = lambda count: None
        self._blackouts = _blackouts(feeder)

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

    def blocks(self, count: int) -> Iterator[slice]:
        return (slice(at, at + self.block_size) for at in range(0, count, self.block_size))

    def check(self, cases: Cases, taps: np.ndarray | None = None) -> Margins:
        """Solve one block of cases against all limits. Taps that are given are held.

        For the voltage rise and after an outage, the taps stay where the intact grid has them.
        """
        flows = self.flow.solve(cases, taps)
        parts = [self.limits.margins(flows)]
        contingencies = np.full((len(self.limits.bounds), cases.size), INTACT, np.int16)
        if RISE in self.limits.by_hazard:
            parts.append(self._rise_margins(cases, flows))
        if self.limits.contingencies:
            worst = contingencies[self.limits.by_hazard["contingency"]]
            parts += self._contingency_margins(cases, flows, worst)
        shares = np.concatenate(parts) if len(parts) > 1 else parts[0]
        shares[:, flows.diverged] = np.nan
        self.on_solved(cases.size)
        return Margins(flows, shares.T, contingencies.T)

    def _rise_margins(self, cases: Cases, flows: Flows) -> np.ndarray:
        """These are shares of the nominal voltage, so that tolerances mean the same as for it."""
        of_all = self.feeder.voltage_rise_of == "all"
        without = cases.scaled(self.is_generator if of_all else self.is_new, 0)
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
        self, cases: Cases, intact: Flows, worst: np.ndarray
    ) -> list[np.ndarray]:
        """Each limit's largest after any outage, whose number goes into `worst`; and divergence."""
        outages = self.limits.contingencies
        most = np.full((len(worst) - len(outages), cases.size), -np.inf)
        diverging = np.full((len(outages), cases.size), -1.0)
        worst[len(most) :] = np.arange(len(outages))[:, None]
        for number, outage in enumerate(outages):
            if outage in self._blackouts:
                continue
            flows = self.flow.solve(cases, intact.taps, (outage,))
            margins = self.limits.margins(flows, after_outage=True)
            np.copyto(worst[: len(most)], number, where=margins > most)
            np.fmax(most, margins, out=most)
            diverging[number, flows.diverged] = 1.0
        return [np.where(most == -np.inf, np.nan, most), diverging]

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

    def allowance(self, cases: Cases, sites: np.ndarray) -> np.ndarray:
        """How far (case, limit) the cases may go beyond limits that are broken without `sites`.

        That is as far as without them, and TOLERATED_WORSENING more. NaN if a case then diverges.
        """
        flows, margins, _ = self.check(cases._replace(infeed_mw=cases.infeed_mw * ~sites))
        allowance = np.where(margins >= 0, margins + TOLERATED_WORSENING, 0.0)
        allowance[flows.diverged] = np.nan
        return allowance


def _other_generators(flow: BatchFlow) -> Elements:
    """All but the sites and a slack. In mosaik, other simulators add to them."""
    net = flow.reference.net
    sgens, gens = net.sgen.index.difference(flow.reference.generators), net.gen
    return (
        *(("sgen", i) for i in sgens),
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
