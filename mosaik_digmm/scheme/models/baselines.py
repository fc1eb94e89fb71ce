"""What is done without this package: quantiles of past errors, refitted weekly."""

import numpy as np

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.estimators.quantiles import histogram_quantiles
from mosaik_digmm.estimators.recurrence import filled
from mosaik_digmm.scheme.context import Context, arcsine
from mosaik_digmm.scheme.models.base import Model

_CELLS_PER_PU = 400
_EDGES_PU = (np.arange(-_CELLS_PER_PU, _CELLS_PER_PU + 2) - 0.5) / _CELLS_PER_PU
_FORECAST_CELLS = 100
_MIN_BIN_HOURS = 20


class PastErrors(Model):
    """Quantiles of each series' past errors, within `bins` equally frequent ranges of forecast.

    Errors are counted in cells of 0.0025 p.u., so that memory does not grow with the hours.
    """

    LEARNING_HOURS = 168

    def __init__(self, count: int, clock: Clock, bins: int) -> None:
        self.features, self._bins = ["forecast"], bins
        self._min_count = _MIN_BIN_HOURS * clock.per_hour
        cells = _FORECAST_CELLS if bins > 1 else 1
        self.counts = np.zeros((count, cells, len(_EDGES_PU) - 1), dtype=np.int32)
        self.table = np.tile(_fit(self.counts[0], bins, self._min_count), (count, 1, 1))

    def quantiles(self, c: Context) -> np.ndarray:
        steps = c.steps
        X, y = steps.window_pu[..., :1], steps.power_pu - steps.forecast_pu
        return X + steps.out_of_sample("features", self, X, y)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.table[np.arange(len(X))[:, None], self._cells(X)]

    def learn(self, X: np.ndarray, y: np.ndarray) -> None:
        known = ~np.isnan(X[..., 0] + y)
        error_cells = np.rint((y[known] + 1) * _CELLS_PER_PU).astype(int)
        np.add.at(self.counts, (np.nonzero(known)[0], self._cells(X)[known], error_cells), 1)
        self.table[:] = [_fit(counts, self._bins, self._min_count) for counts in self.counts]

    def _cells(self, X: np.ndarray) -> np.ndarray:
        cells = self.counts.shape[1]
        return np.minimum((arcsine(filled(X[..., 0])) * cells).astype(int), cells - 1)


def _fit(counts: np.ndarray, bins: int, min_count: int) -> np.ndarray:
    """Group the forecast cells into `bins` with about equally many hours, and take quantiles."""
    steps = counts.sum(axis=1, dtype=counts.dtype)
    bin_of = (bins * (steps.cumsum() - steps / 2) / max(steps.sum(), 1)).astype(int)
    _, firsts, rows = np.unique(bin_of.clip(max=bins - 1), return_index=True, return_inverse=True)
    grouped = np.array(
        [one.sum(axis=0, dtype=one.dtype) for one in np.split(counts, firsts[1:])], float
    )
    # With no data, anything may come.
    grouped[grouped.sum(axis=1) < min_count] = grouped.sum(axis=0) if steps.any() else 1
    return histogram_quantiles(grouped, _EDGES_PU, LEVELS)[rows]
