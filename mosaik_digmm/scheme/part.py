"""The pool of the largest part of a split graph."""

import copy

import numpy as np

from mosaik_digmm._plumbing.stateful import Snapshot, Stateful
from mosaik_digmm.common.distribution import LEVELS, ErrorDistribution
from mosaik_digmm.network.graph import largest_part
from mosaik_digmm.scheme.models.base import Model
from mosaik_digmm.scheme.sums import FleetSums


class Part(Stateful):
    """While the graph is split, its largest part goes on with copies of the sums and the model.

    They are dropped when its members change. The fleet's own rest meanwhile, so they stay the same
    at every MP, and nothing needs to be handed to one that comes back.
    """

    def __init__(self, sums: FleetSums, pool_model: Model) -> None:
        self._of_fleet, self._network = (sums, pool_model), sums.sharing
        self._drop()

    def _drop(self) -> None:
        self.sums: FleetSums | None = None
        self.pool_model: Model | None = None
        self.members: np.ndarray | None = None  # (hosted MP, site), and the same in each row
        self.first_step: np.ndarray | None = None
        self.pool: ErrorDistribution | None = None  # the members', in the fleet's last steps

    def _begin(self, members: np.ndarray, step: int) -> None:
        network = self._network
        self.sums, self.pool_model = copy.deepcopy(self._of_fleet, {id(network): network})
        self.members = np.tile(members, (len(network.hosted), 1))
        self.first_step = np.full(len(network.hosted), step)
        self.refresh()

    def refresh(self) -> None:
        if self.sums is not None and self.members is not None and self.first_step is not None:
            self.sums.narrow(self.members[0], int(self.first_step[0]))

    def restore(self, saved: Snapshot) -> None:
        self._drop()
        if saved.arrays:
            self._begin(saved.arrays["members"][0], saved.arrays["first_step"][0])
            super().restore(saved)

    def follow_graph(self, step: int) -> None:
        """Call it before the fleet's sums take the step."""
        members = None if self._network.whole else largest_part(self._network.live_graph)
        if members is None or members.sum() < 2:
            self._drop()
        elif self.members is None or (members != self.members[0]).any():
            self._begin(members, step)

    @property
    def is_inside(self) -> np.ndarray:
        """By hosted MP."""
        assert self.members is not None
        return self.members[0, self._network.hosted]


def with_own_reserves(part: ErrorDistribution, apart: ErrorDistribution) -> ErrorDistribution:
    """The pool (step,) whose need at each level is the part's, plus that of each site `apart`.

    Those are (step, site), and one with no forecast adds nothing.
    """

    def needs_mw(errors: ErrorDistribution) -> np.ndarray:
        quantiles_mw = errors[..., None].quantile(LEVELS)
        return np.where(LEVELS < 0.5, quantiles_mw.clip(max=0), quantiles_mw.clip(min=0))

    has_forecast = ~np.isnan(apart.forecast_mw)
    totals = {
        name: getattr(part, name) + np.where(has_forecast, getattr(apart, name), 0).sum(axis=1)
        for name in ("forecast_mw", "rating_mw", "lowest_mw", "highest_mw")
    }
    knots_mw = needs_mw(part) + np.nansum(needs_mw(apart), axis=1)
    return ErrorDistribution(**totals, knots_mw=knots_mw)
