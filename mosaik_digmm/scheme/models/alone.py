"""A model that uses no other MP's data."""

import numpy as np

from mosaik_digmm._stateful import Part
from mosaik_digmm.clock import Clock
from mosaik_digmm.network.network import Solitude
from mosaik_digmm.scheme.replay import Seen
from mosaik_digmm.scheme.stages.chain import Chain
from mosaik_digmm.scheme.sums import Summed


class Alone(Part):
    """The chain of stages on a series' own data. It serves the pool, too."""

    def __init__(self, count: int, clock: Clock) -> None:
        self.chain = Chain(Solitude(count), clock)

    def advance(self, own: Seen, summed: Summed) -> np.ndarray:
        return self.chain.advance(own, own, own.context["persistence"].copy())
