"""What is done without this package: quantiles of past errors, refitted weekly."""

import numpy as np

from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.estimators.quantiles import histogram_quantiles
from mosaik_digmm.estimators.recurrence import filled
from mosaik_digmm.scheme.context import ERROR_PERSISTENCE, arcsine
from mosaik_digmm.scheme.models.base import Model, Series, Setting

_CELLS_PER_PU = 400
_EDGES_PU = (np.arange(-_CELLS_PER_PU, _CELLS_PER_PU + 2) - 0.5) / _CELLS_PER_PU
_FORECAST_CELLS = 100
_MIN_BIN_HOURS = 20


class PastErrors(Model):
    """Quantiles of each series' past errors, within `BINS` equally frequent ranges of forecast.

    Errors are counted in cells of 0.0025 p.u., so that memory does not grow with the hours.
    """

    LEARNING_HOURS = 168
    SERVES_ITS_POOL = True
    BINS = 1

    def __init__(self, setting: Setting) -> None:
        self.features, count, bins = ["forecast"], len(setting.kind), self.BINS
        self._min_count = _MIN_BIN_HOURS * setting.clock.per_hour
        cells = _FORECAST_CELLS if bins > 1 else 1
        self.counts = np.zeros((count, cells, len(_EDGES_PU) - 1), dtype=np.int32)
        self.table = np.tile(_fit(self.counts[0], bins, self._min_count), (count, 1, 1))

    def quantiles(self, series: Series) -> np.ndarray:
        steps = series.steps
        X, y = steps.window_pu[..., :1], steps.power_pu - steps.forecast_pu
        return X + steps.out_of_sample("features", self, X, y)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.table[np.arange(len(X))[:, None], self._cells(X)]

    def learn(self, X: np.ndarray, y: np.ndarray) -> None:
        known = ~np.isnan(X[..., 0] + y)
        error_cells = np.rint((y[known].clip(-1, 1) + 1) * _CELLS_PER_PU).astype(int)
        np.add.at(self.counts, (np.nonzero(known)[0], self._cells(X)[known], error_cells), 1)
        self.table[:] = [_fit(counts, self.BINS, self._min_count) for counts in self.counts]

    def _cells(self, X: np.ndarray) -> np.ndarray:
        cells = self.counts.shape[1]
        return np.minimum((arcsine(filled(X[..., 0])) * cells).astype(int), cells - 1)


class BinnedErrors(PastErrors):
    BINS = 10


class PersistedErrors(BinnedErrors):
    """The same for the forecast corrected by persistence, of its error and of the power itself.

    Least squares weigh the two.
    """

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        count = len(setting.kind)
        self.features = ["forecast", "lasting_error", "lasting_power"]
        self.gram, self.moment = np.zeros((count, 2, 2)), np.zeros((count, 2, 1))

    def quantiles(self, series: Series) -> np.ndarray:
        steps, forecast = series.steps, series.steps.window_pu[..., 0]
        y = steps.power_pu - steps.forecast_pu
        fading = np.isnan(y) * ERROR_PERSISTENCE ** (1 / steps.per_hour)  # in a gap
        error = steps.newest(steps.running("plain_error", fading, filled(y)))
        power = filled(steps.newest(steps.power_pu) - forecast, error)
        recency = ERROR_PERSISTENCE**steps.lead_hours
        X = np.stack([forecast, recency * error, recency * power], axis=2)
        return X[..., :1] + steps.out_of_sample("features", self, X, y)

    def predict(self, X: np.ndarray) -> np.ndarray:
        correction = self._correction(X)
        return correction + super().predict(X[..., :1] + correction)

    def learn(self, X: np.ndarray, y: np.ndarray) -> None:
        lasting = filled(X[..., 1:]) * ~np.isnan(y)[..., None]
        self.gram += lasting.mT @ lasting
        self.moment += lasting.mT @ filled(y)[..., None]
        correction = self._correction(X)
        super().learn(X[..., :1] + correction, y - correction[..., 0])

    def _correction(self, X: np.ndarray) -> np.ndarray:
        """It keeps the forecast between 0 and the rating."""
        weights = np.linalg.pinv(self.gram, hermitian=True) @ self.moment
        return np.clip(X[..., :1] + X[..., 1:] @ weights, 0, 1) - X[..., :1]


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
