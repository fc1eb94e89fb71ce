"""The models: what an MP learns and predicts in each step."""

from typing import Protocol

import numpy as np

from mosaik_digmm.clock import Clock
from mosaik_digmm.scheme.models.alone import Alone
from mosaik_digmm.scheme.models.baselines import PastErrors
from mosaik_digmm.scheme.replay import Seen
from mosaik_digmm.scheme.sums import Summed


class Model(Protocol):
    def advance(self, own: Seen, summed: Summed) -> np.ndarray:
        """In each step, learn what is due and then predict. Return quantiles of power in p.u.

        They are (step, series, level), rise with LEVELS, may lie outside [0, 1], and are NaN where
        there is no forecast.
        """


def solitary_model(count: int, model: str, clock: Clock) -> Model:
    """The model for series that use no other's data: a baseline if one is chosen, else `Alone`."""
    if bins := {"marginal": 1, "bins": 10}.get(model):
        return PastErrors(count, bins)
    return Alone(count, clock)
