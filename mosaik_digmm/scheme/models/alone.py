"""A model that uses no other MP's data."""

import numpy as np

from mosaik_digmm._kernel import kernel
from mosaik_digmm.clock import Clock, Tick
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.stages.local import LocalStage
from mosaik_digmm.scheme.timeline import Timeline, recency


@kernel
def persistence(context: np.ndarray, recency: float) -> np.ndarray:
    """The forecast, plus what is expected to be left of the last known error."""
    found = np.empty(len(context))
    for n, row in enumerate(context):
        found[n] = row.forecast + row.errors[0] * recency
    return found


class Alone(Part):
    """The local stage on a series' own data. It serves the pool, too."""

    def __init__(self, count: int, clock: Clock) -> None:
        self.local = LocalStage(count, clock)

    def advance(self, tick: Tick, timeline: Timeline) -> np.ndarray:
        guesses = persistence(timeline.context, recency(tick))
        return self.local.advance(tick, timeline, guesses)
