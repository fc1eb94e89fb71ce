"""The models: what an MP learns and predicts in one step."""

from typing import Protocol

import numpy as np

from mosaik_digmm.clock import Clock, Tick
from mosaik_digmm.scheme.models.alone import Alone
from mosaik_digmm.scheme.models.baselines import PastErrors
from mosaik_digmm.scheme.timeline import Timeline


class Model(Protocol):
    def advance(self, tick: Tick, timeline: Timeline) -> np.ndarray:
        """Learn the steps that are due; return this step's quantiles of power in p.u. (H, K).

        They rise with LEVELS, may lie outside [0, 1], and are NaN where there is no forecast.
        """


def solitary_model(count: int, model: str, clock: Clock) -> Model:
    """The model for series that use no other's data: a baseline if one is chosen, else `Alone`."""
    if bins := {"marginal": 1, "bins": 10}.get(model):
        return PastErrors(count, bins)
    return Alone(count, clock)
