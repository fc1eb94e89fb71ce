"""The correction: what is not linear, or takes many sites to see.

One ridge regression on random features serves all sites of an owner (Rahimi and Recht, "Weighted
Sums of Random Kitchen Sinks", 2008). It learns from a sum whose size does not grow with the fleet.
"""

import math
import zlib

import numpy as np

from mosaik_digmm._plumbing.stateful import Snapshot, Stateful
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.estimators.recurrence import filled
from mosaik_digmm.estimators.ridge import Ridge
from mosaik_digmm.network.network import Sharing
from mosaik_digmm.network.owners import WithinOwners
from mosaik_digmm.scheme.context import RESIDUAL_FLOOR, within_ends
from mosaik_digmm.scheme.stages.location_scale import MAX_RESIDUAL_RATIO

# All were chosen on the 17 public cases.
_SHARED_UNITS, _OWN_UNITS = 96, 64
_SHARE_IN_UNIT, _WEIGHT_IN_UNIT = 4 / 15, 1 / 3  # about eight features each, of unit size together
_IN_EVERY_UNIT = {"location": 0.6, "constant": 0.5}  # the level of wind, and each kink's place
_LINEAR_SCALE = 0.3
_PENALTY, _MEMORY_HOURS = 15.0, 20_000
_YOUTH_HOURS = 500  # a few days are one kind of weather
_MAX_SHIFT_SCALES, _MAX_LOG_WIDENING = 3.0, 1.0
_LIMITS = np.array([_MAX_SHIFT_SCALES, _MAX_LOG_WIDENING])


def _random_weights(features: list[str], units: int) -> np.ndarray:
    """(unit, feature), mostly zeros. Each feature's follow from its name, whatever the others."""
    weights = np.empty((units, len(features)))
    for column, name in enumerate(features):
        rng = np.random.RandomState(zlib.crc32(name.encode()))  # the same in every NumPy
        is_used = rng.random_sample(units) < _SHARE_IN_UNIT
        size = _IN_EVERY_UNIT.get(name, is_used * _WEIGHT_IN_UNIT)
        weights[:, column] = size * rng.standard_normal(units)
    return weights * math.sqrt(30 / units)


def targets(
    outcome: np.ndarray, location: np.ndarray, scale: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The y of `Correction.learn`: the shift in scales, the widening, and the sample's weight."""
    reachable = within_ends(location)
    # No power where the location lies below 0, or full power above 1, is no residual.
    shift = np.where(outcome == reachable, 0.0, (outcome - location) / scale)
    ratio = np.minimum((np.abs(outcome - reachable) + RESIDUAL_FLOOR) / scale, MAX_RESIDUAL_RATIO)
    return np.stack([shift.clip(-_MAX_SHIFT_SCALES, _MAX_SHIFT_SCALES), ratio - 1, weight], axis=2)


class Correction(Stateful):
    """It predicts a shift of the location in scales, and the logarithm of a factor on the scale."""

    SHARED = ("weights", "ridge")

    def __init__(self, sharing: Sharing, features: list[str], clock: Clock) -> None:
        self.features, self.sharing, self._clock = features, sharing, clock
        each_is_alone = isinstance(sharing, WithinOwners) and sharing.largest_size == 1
        self.start(_OWN_UNITS if each_is_alone else _SHARED_UNITS)

    @property
    def units(self) -> int:
        return self.weights.shape[1]

    def start(self, units: int) -> None:
        """Start afresh with so many random features."""
        sharing, clock = self.sharing, self._clock
        self.weights = np.tile(_random_weights(self.features, units), (sharing.copies, 1, 1))
        # Residuals come in runs at a long lead, and the sites of a fleet share their weather.
        repeats = (1 + 8 * clock.lead_days) * np.sqrt(sharing.sizes) * clock.per_hour
        self.ridge = Ridge(
            sharing.copies,
            [*(f"unit_{unit}" for unit in range(units)), *self.features],
            _PENALTY * repeats,
            _MEMORY_HOURS * clock.per_hour,
            _YOUTH_HOURS * clock.per_hour,
            targets=2,
        )

    def take(self, saved: Snapshot) -> None:
        """It keeps the units that it has learnt with, even if the owners have changed since."""
        if "weights" in saved.arrays:
            self.start(saved.arrays["weights"].shape[1])
        super().take(saved)

    def feature_axes(self) -> dict[str, list[str]]:
        return {"weights": self.features}

    def predict(self, X: np.ndarray) -> np.ndarray:
        coefficients = self.sharing.for_each_mp(self.ridge.coefficients)
        return np.minimum(np.maximum(self._expand(X) @ coefficients, -_LIMITS), _LIMITS)

    def learn(self, X: np.ndarray, y: np.ndarray) -> None:
        if self.sharing.whole:  # the MPs' copies must stay the same
            self.ridge.update(self.sharing.sum_statistics(self.statistics, X, y), X.shape[1])

    def statistics(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.ridge.statistics(self._expand(X), y[..., :2], y[..., 2])

    def _expand(self, X: np.ndarray) -> np.ndarray:
        """The units |w'x|, which are piecewise linear, and then the features themselves."""
        X = filled(X)
        weights = self.sharing.for_each_mp(self.weights)
        return np.concatenate([np.abs(X @ weights.mT), _LINEAR_SCALE * X], axis=2)
