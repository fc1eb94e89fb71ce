"""What a model is."""

import numpy as np

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.scheme.context import Context
from mosaik_digmm.scheme.replay import DAILY_HOURS


class Model(Stateful):
    """It holds stages, and sends each through the steps with `c.steps.out_of_sample`."""

    LEARNING_HOURS = DAILY_HOURS
    """How often its stages learn. With 0, they learn each step as soon as it is due."""

    def quantiles(self, c: Context) -> np.ndarray:
        """Return quantiles of power in p.u., (series, step, level), for the LEVELS.

        They rise with the level, and may lie outside [0, 1].
        """
        raise NotImplementedError
