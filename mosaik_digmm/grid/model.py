"""A feeder with its flow and its limits: what risk, curtailment and hosting all ask."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.grid.feeder import Feeder
from mosaik_digmm.grid.flow import BatchFlow
from mosaik_digmm.grid.limits import COLLAPSE, HAZARDS

_BLOCK_VALUES = 300_000  # margins at a time, which then stay in the cache
# A limit that is broken anyway may worsen by this share of it: about 0.001 p.u., or 0.1 % of a
# rating, which is below what a grid's meters resolve. Otherwise a DWG on another feeder, which
# moves it by next to nothing, would be refused or shut down for it.
TOLERATED_WORSENING = 1e-3


class Outcomes(NamedTuple):
    """Which limits (case, limit) are broken, and which cases have no result."""

    beyond: np.ndarray
    diverged: np.ndarray
    unsettled: np.ndarray

    @property
    def fails(self) -> np.ndarray:
        return self.beyond.any(axis=1) | self.diverged


class GridModel:
    def __init__(self, feeder: Feeder, in_place: bool = False) -> None:
        self.feeder, self.flow, self.limits = feeder, BatchFlow(feeder, in_place), feeder._bounds
        self.block_size = max(64, _BLOCK_VALUES // len(self.limits.bounds))
        kinds = np.array(feeder._site_kinds, dtype=str)
        self.is_generator = kinds != "load"
        self._followed = [kinds == kind for kind in feeder._series.followed]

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
        count, known = len(infeed_mw), ~np.isnan(infeed_mw)
        infeed_mw = np.where(known, infeed_mw, 0.0)
        rating_mw = np.broadcast_to(np.nan_to_num(rating_mw) * self.is_generator, infeed_mw.shape)
        columns = [np.broadcast_to(levels, (count, levels.shape[-1]))]
        for alike in self._followed:
            fleet_mw = (rating_mw * known)[:, alike].sum(axis=1, keepdims=True)
            fed_mw = infeed_mw[:, alike].sum(axis=1, keepdims=True)
            columns.append(fed_mw / np.where(fleet_mw > 0, fleet_mw, np.inf))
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

    def margins(self, cases: Cases) -> np.ndarray:
        parts = (self.flow.solve(cases.take(block)) for block in self.blocks(cases.size))
        return np.concatenate([self.limits.margins(flows) for flows in parts])

    def outcomes(self, cases: Cases) -> Outcomes:
        parts = []
        for block in self.blocks(cases.size):
            flows = self.flow.solve(cases.take(block))
            parts.append((self.limits.margins(flows) > 0, flows.diverged, flows.unsettled))
        return Outcomes(*map(np.concatenate, zip(*parts, strict=True)))

    def hazards(self, outcomes: Outcomes) -> dict[str, np.ndarray]:
        """Mark the cases beyond any limit of each hazard, those that diverged, and any of these."""
        spans = zip(HAZARDS, self.limits.by_hazard, strict=True)
        found: dict[str, Any] = {name: outcomes.beyond[:, span].any(axis=1) for name, span in spans}
        return found | {"diverged": outcomes.diverged, "any": outcomes.fails}

    def allowance(self, cases: Cases, sites: np.ndarray) -> np.ndarray:
        """How far (case, limit) the cases may go beyond limits that are broken without `sites`.

        That is as far as without them, and TOLERATED_WORSENING more. NaN if a case then diverges.
        """
        flows = self.flow.solve(cases._replace(infeed_mw=cases.infeed_mw * ~sites))
        margins = self.limits.margins(flows)
        allowance = np.where(margins >= 0, margins + TOLERATED_WORSENING, 0.0)
        allowance[flows.diverged] = np.nan
        return allowance


def worst_of(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each case's largest excess (case, limit), and that limit. Without a flow: inf, COLLAPSE."""
    most = np.fmax.reduce(excess, axis=1)
    limit, broken = np.full(len(most), COLLAPSE), most > 0
    limit[broken] = (excess[broken] == most[broken, None]).argmax(axis=1)
    return np.where(np.isnan(most), np.inf, most), limit
