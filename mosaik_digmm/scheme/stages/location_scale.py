"""Each series' own regressions, for the location and the scale of its outcome."""

import numpy as np

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.estimators.ridge import Ridge

# The penalties, and how they grow with the lead, were chosen on the 17 public cases.
_LOCATION_PENALTY, _SCALE_PENALTY = 0.35, 20.0
_MEMORY_HOURS = 8000  # all seasons
_HUBER_RESIDUALS = 3.0  # a residual beyond so many usual ones pulls the location no harder
MAX_RESIDUAL_RATIO = 6.0  # the same for the scale
_MAX_LOG_SCALE = 4.0  # against features far from all that it has seen


class Location(Stateful):
    """Huber regression, by one step of reweighted least squares in each batch."""

    def __init__(self, count: int, features: list[str], clock: Clock) -> None:
        self.features, penalty = features, _LOCATION_PENALTY * clock.steps_per_error
        self.ridge = Ridge(count, features, penalty, _MEMORY_HOURS * clock.per_hour)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.ridge.predict(X)[..., 0]

    def learn(self, X: np.ndarray, y: np.ndarray) -> None:
        """The last axis of y has the outcome, and the usual size of a residual."""
        outcome, limit = y[..., 0], _HUBER_RESIDUALS * y[..., 1]
        weights = limit / np.maximum(np.abs(outcome - self.predict(X)), limit)
        self.ridge.learn(X, outcome[..., None], weights)


class Scale(Stateful):
    """Gamma regression with a log link, by one step of Fisher scoring in each batch.

    See McCullagh and Nelder, "Generalized Linear Models", 1989, section 2.5 and chapter 8.
    """

    def __init__(self, count: int, features: list[str], clock: Clock) -> None:
        # At a long lead residuals come in runs, so an hour tells less about their size.
        penalty = _SCALE_PENALTY * (1 + clock.lead_days * 3) * clock.steps_per_error
        self.features = features
        self.ridge = Ridge(count, features, penalty, _MEMORY_HOURS * clock.per_hour)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return np.exp(self.ridge.predict(X)[..., 0].clip(-_MAX_LOG_SCALE, _MAX_LOG_SCALE))

    def learn(self, X: np.ndarray, y: np.ndarray) -> None:
        expected = self.predict(X)
        working_response = np.log(expected) + np.minimum(y / expected, MAX_RESIDUAL_RATIO) - 1
        self.ridge.learn(X, working_response[..., None])
