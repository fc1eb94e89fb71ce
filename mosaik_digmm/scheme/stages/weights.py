"""The weight of given quantiles in their mean with the model's own.

Each site sums the pinball loss that every weight on a grid would have had. A weight then counts by
how little it has lost, so they start at a half, and move as far as the evidence goes.
"""

import numpy as np

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.scheme.context import within_ends

_SCORED_LEVELS = np.array([0.01, 0.025, 0.1, 0.3, 0.5, 0.7, 0.9, 0.975, 0.99])
SCORED_KNOTS = np.searchsorted(LEVELS, _SCORED_LEVELS)
_WEIGHTS = np.linspace(0, 1, 11)
_MEMORY_HOURS = 3000
_HOURS_PER_ERROR = 10.0  # errors come in runs; 3 did about as well on the 17 public cases
_BANDWIDTH = 2.0  # in the logit of the level


def _logit(levels: np.ndarray) -> np.ndarray:
    levels = levels.clip(_SCORED_LEVELS[0], _SCORED_LEVELS[-1])
    return np.log(levels / (1 - levels))


class Weights(Stateful):
    """It predicts a weight for each of LEVELS. X has the own and then the given SCORED_KNOTS."""

    def __init__(self, count: int, clock: Clock) -> None:
        self.features = [f"{of}_{level:g}" for of in ("own", "given") for level in _SCORED_LEVELS]
        self._step_hours = 1 / clock.per_hour
        self.losses = np.zeros((count, len(_SCORED_LEVELS), len(_WEIGHTS)))
        self.hours = np.zeros(count)
        self.refresh()

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self._weights[:, None].repeat(X.shape[1], axis=1)

    def learn(self, X: np.ndarray, y: np.ndarray) -> None:
        own, given = np.split(X[..., None], 2, axis=2)
        miss = y[..., None, None] - within_ends(own + _WEIGHTS * (given - own))
        losses = miss * (_SCORED_LEVELS[:, None] - (miss < 0))
        hours = np.isfinite(losses).all(axis=(2, 3)).sum(axis=1) * self._step_hours
        fading = np.exp(-hours / _MEMORY_HOURS)  # a gap makes it forget nothing
        self.hours = fading * self.hours + hours
        self.losses = fading[:, None, None] * self.losses + np.nansum(losses, axis=1)
        self.refresh()

    def refresh(self) -> None:
        # Each level also heeds those near it, so that the weights change smoothly.
        distances = _logit(LEVELS)[:, None] - _logit(_SCORED_LEVELS)
        nearness = np.exp(-((distances / _BANDWIDTH) ** 2) / 2)
        nearness /= nearness.sum(axis=1, keepdims=True)
        regrets = nearness @ np.log(self.losses + 1e-9)
        regrets -= regrets.min(axis=2, keepdims=True)
        trust = np.exp(-regrets * self.hours[:, None, None] / _HOURS_PER_ERROR)
        self._weights = trust @ _WEIGHTS / trust.sum(axis=2)
