"""A model that uses no other MP's data."""

import numpy as np

from mosaik_digmm._kernel import kernel
from mosaik_digmm.clock import Clock, Tick
from mosaik_digmm.network.network import Solitude
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.stages.chain import Chain
from mosaik_digmm.scheme.timeline import Timeline, recency


@kernel
def persistence(context: np.ndarray, recency: float) -> np.ndarray:
    """The forecast, plus what is expected to be left of the last known error. NaN while idle."""
    found = np.empty(len(context))
    for n, row in enumerate(context):
        found[n] = np.nan if row.idle else row.forecast + row.errors[0] * recency
    return found


class Alone(Part):
    """The chain of stages on a series' own data. It serves the pool, too."""

    def __init__(self, count: int, clock: Clock) -> None:
        self.chain = Chain(Solitude(count), clock)

    def advance(self, tick: Tick, timeline: Timeline) -> np.ndarray:
        guesses = persistence(timeline.context, recency(tick))
        return self.chain.advance(tick, timeline, timeline, guesses)
