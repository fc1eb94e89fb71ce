"""Calibration of given quantiles: where outcomes have fallen among them, and beyond them.

Each level stands for its quantile z of Student's t. Straight lines between the given quantiles
then map any outcome to a z. If they are right, z has that t distribution, which is the prior of
`Shape`. So the quantiles start as they were given, and move as the histogram of z does.
"""

import numpy as np
from scipy.special import stdtrit

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.kinds import LOAD
from mosaik_digmm.network.network import Sharing
from mosaik_digmm.scheme.context import RESIDUAL_FLOOR, within_ends
from mosaik_digmm.scheme.stages.shape import PRIOR_DEGREES, Shape

_BEYOND_Z = 50.0  # further than the histogram reaches
_LEAST_SLOPE = 1e-5  # parts quantiles that are equal


def median_weights(levels: np.ndarray) -> np.ndarray:
    """Those of the two levels around 0.5, or of the two nearest if it lies outside them."""
    z = stdtrit(PRIOR_DEGREES, levels)
    upper = np.clip(np.searchsorted(levels, 0.5), 1, len(levels) - 1)
    weights = np.zeros(len(levels))
    weights[upper] = z[upper - 1] / (z[upper - 1] - z[upper])
    weights[upper - 1] = 1 - weights[upper]
    return weights.round(12)


class Calibration(Shape):
    """It predicts quantiles at LEVELS. X has the given median, and the rising given quantiles."""

    def __init__(
        self, sharing: Sharing, kind: np.ndarray, clock: Clock, levels: np.ndarray
    ) -> None:
        super().__init__(sharing, kind, clock)
        self.features = ["median", *(f"quantile_{number}" for number in range(len(levels)))]
        z = stdtrit(PRIOR_DEGREES, levels)
        # A load's highest quantile is the lowest of its infeed.
        self._z = np.where(kind[:, None, None] == LOAD, -z[::-1], z)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return _interpolated(super().predict(X), *self._knots(X))

    def _standardised(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        z, quantiles = self._knots(X)
        return _interpolated(y[..., None], quantiles, z)[..., 0]

    def _knots(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each z and its quantile, with one more far out on either side."""
        z, quantiles = self._z, X[..., 1:] + _LEAST_SLOPE * self._z
        lowest, highest = quantiles[..., :1], quantiles[..., -1:]
        # A quantile that is cut off at an end of the range says nothing of the slope.
        is_inside = (X[..., 1:] > 0) & (X[..., 1:] < 1)
        is_open = is_inside[..., 1:] | is_inside[..., :-1]
        open_z = (np.diff(z) * is_open).sum(axis=2, keepdims=True)
        slope = within_ends(highest - lowest) / np.where(open_z > 0, open_z, np.ptp(z[0]))
        reach = _BEYOND_Z * (slope + RESIDUAL_FLOOR)
        return (
            np.concatenate([z[..., :1] - _BEYOND_Z, z, z[..., -1:] + _BEYOND_Z], axis=2),
            np.concatenate([lowest - reach, quantiles, highest + reach], axis=2),
        )


def _interpolated(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`np.interp` along the last axes, with other knots and values for each series and step."""
    passed = within_ends((x[..., None] - knots[..., None, :-1]) / np.diff(knots)[..., None, :])
    return values[..., :1] + (passed @ np.diff(values)[..., None])[..., 0]
