"""A model that uses no other MP's data."""

import numpy as np

from mosaik_digmm._kernel import kernel
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.stages.local import LocalStage
from mosaik_digmm.scheme.timeline import ERROR_PERSISTENCE, Timeline


@kernel
def persistence(context: np.ndarray, lead: int) -> np.ndarray:
    """The forecast, plus what is expected to be left of the last known error."""
    found = np.empty(len(context))
    for n, row in enumerate(context):
        found[n] = row.forecast + row.errors[0] * ERROR_PERSISTENCE**lead
    return found


class Alone(Part):
    """The local stage on a series' own data. It serves the pool, too."""

    def __init__(self, count: int, lead: int) -> None:
        self.local = LocalStage(count, lead)

    def advance(self, hour: int, timeline: Timeline) -> np.ndarray:
        guesses = persistence(timeline.context, timeline.lead)
        return self.local.advance(hour, timeline, guesses)
