"""The shape: the distribution of z = (outcome - location) / scale.

It is a fading histogram at each level of the location: a site's own, on the background of all
its owner's sites of that kind.
"""

import math

import numpy as np
from scipy.special import stdtr

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.common.kinds import KINDS
from mosaik_digmm.estimators.quantiles import histogram_quantiles
from mosaik_digmm.estimators.recurrence import filled
from mosaik_digmm.network.network import Sharing
from mosaik_digmm.scheme.context import hats

LOCATION_NODES = 10
_Z_EDGES = np.sinh(np.linspace(-3.7, 3.7, 81))  # fine near 0, and out to 20
PRIOR_DEGREES = 4  # of freedom, of Student's t
_PRIOR = np.diff(stdtr(PRIOR_DEGREES, _Z_EDGES))
# Each histogram leans on a broader one, which counts as so many hours. Chosen on the 17 cases.
_PRIOR_HOURS, _ALL_LEVELS_HOURS, _BACKGROUND_HOURS = 2500.0, 500.0, 1500.0
_OWN_MEMORY_HOURS, _SHARED_MEMORY_HOURS = 2000, 20_000


class Shape(Stateful):
    """It predicts the quantiles of z at LEVELS. Counts are hours, by (location's node, bin)."""

    SHARED = ("counts",)

    def __init__(self, sharing: Sharing, kind: np.ndarray, clock: Clock) -> None:
        self.features = ["location", "scale"]
        self.sharing, self._kind, self._step_hours = sharing, kind, 1 / clock.per_hour
        self.own_counts = np.zeros((len(kind), LOCATION_NODES, len(_PRIOR)))
        self.counts = np.zeros((sharing.copies, len(KINDS), LOCATION_NODES, len(_PRIOR)))
        self.refresh()

    def predict(self, X: np.ndarray) -> np.ndarray:
        return hats(X[..., 0], LOCATION_NODES) @ self._quantiles

    def learn(self, X: np.ndarray, y: np.ndarray) -> None:
        counts, hours = self.statistics(X, y), X.shape[1] * self._step_hours
        self.own_counts = math.exp(-hours / _OWN_MEMORY_HOURS) * self.own_counts + counts
        if self.sharing.whole:  # the MPs' copies must stay the same
            of_all = self.sharing.sum(by_kind(counts, self._kind))
            self.counts = math.exp(-hours / _SHARED_MEMORY_HOURS) * self.counts + of_all
        self.refresh()

    def statistics(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each series' counts."""
        location, z = X[..., 0], self._standardised(X, y)
        nodes = filled(hats(np.where(np.isnan(z), np.nan, location), LOCATION_NODES))
        own_bin, bins = np.searchsorted(_Z_EDGES[1:-1], z)[..., None], np.arange(len(_PRIOR))
        # No power, or full power, says only that z lay beyond a point. So it is shared out there.
        first = np.where(y[..., None] <= 0, 0, own_bin)
        last = np.where(y[..., None] >= 1, len(_PRIOR), own_bin)
        shares = ((first <= bins) & (bins <= last)) * (nodes @ self._histograms)
        hours = self._step_hours / np.maximum(shares.sum(axis=2, keepdims=True), 1e-300)
        return (nodes * hours).mT @ shares

    def _standardised(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        location, scale = X[..., 0], X[..., 1]
        return (y - location) / scale

    def refresh(self) -> None:
        of_kind = self.counts[self.sharing.copy_of, self._kind]
        all_levels = _PRIOR_HOURS * _PRIOR + of_kind.sum(axis=1, keepdims=True)
        background = of_kind + _ALL_LEVELS_HOURS * _normalised(all_levels)
        self._histograms = self.own_counts + _BACKGROUND_HOURS * _normalised(background)
        self._quantiles = histogram_quantiles(self._histograms, _Z_EDGES, LEVELS)


def _normalised(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(axis=-1, keepdims=True)


def by_kind(values: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """(series, kind, ...), with each series' values in the place of its kind and else zeros."""
    placed = np.zeros((len(kind), len(KINDS), *values.shape[1:]))
    placed[np.arange(len(kind)), kind] = values
    return placed
