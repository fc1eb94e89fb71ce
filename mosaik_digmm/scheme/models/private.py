"""The model that sees the others only through masked sums."""

import numpy as np

from mosaik_digmm.clock import Clock
from mosaik_digmm.network.network import Network, Solitude
from mosaik_digmm.scheme.models.refined import GIVEN_COLUMNS, Refined, given_columns
from mosaik_digmm.scheme.timeline import Timeline


class Private(Refined):
    """The same, but each MP keeps a Gaussian of its own over its columns and the regions' sums."""

    def __init__(self, network: Network, clock: Clock, fleet: Timeline, regions: Timeline) -> None:
        self._regions, self._copies = regions, network.copies
        given = GIVEN_COLUMNS * (1 + len(regions.context) // network.copies)
        super().__init__(Solitude(len(network.hosted)), clock, fleet, given)

    def _given(self, timeline: Timeline) -> np.ndarray:
        given = np.empty((len(self.waiting), self.waiting.shape[2] - 1))
        given[:, :GIVEN_COLUMNS] = given_columns(timeline.context)
        given[:, GIVEN_COLUMNS:] = given_columns(self._regions.context).reshape(self._copies, -1)
        return given
