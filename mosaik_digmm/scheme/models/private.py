"""The model that sees the others only through masked sums."""

from mosaik_digmm.clock import Clock
from mosaik_digmm.network.network import Network, Solitude
from mosaik_digmm.scheme.models.refined import Refined


class Private(Refined):
    """The same, but each MP keeps a Gaussian of its own over its columns and the regions' sums."""

    def __init__(self, network: Network, clock: Clock, regions: int) -> None:
        super().__init__(Solitude(len(network.hosted)), clock, regions)
