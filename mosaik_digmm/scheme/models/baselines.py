"""What is done without this package: quantiles of past errors, refitted weekly."""

import math

import numpy as np

from mosaik_digmm._kernel import kernel
from mosaik_digmm.distribution import LEVELS
from mosaik_digmm.estimators.quantiles import histogram_quantiles
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.timeline import Timeline, to_angle

_CELLS_PER_PU = 400
_EDGES_PU = (np.arange(-_CELLS_PER_PU, _CELLS_PER_PU + 2) - 0.5) / _CELLS_PER_PU
_FORECAST_CELLS = 100
_REFIT_HOURS = 168
_MIN_BIN_HOURS = 20


@kernel
def _cell(forecast_pu: float, cells: int) -> int:
    return min(int(to_angle(forecast_pu) * cells), cells - 1)


@kernel
def _refit(counts: np.ndarray, table: np.ndarray, bins: int) -> None:
    """Group the forecast cells into `bins` with about equally many hours, and take quantiles."""
    grouped, bin_of = np.zeros((bins + 1, counts.shape[1])), np.empty(len(counts), np.int64)
    total, below = counts.sum(), 0
    for cell, row in enumerate(counts):
        hours = row.sum()
        bin_of[cell] = min(int(bins * (below + hours / 2) / max(total, 1)), bins - 1)
        below += hours
        for error in range(len(row)):
            grouped[bin_of[cell], error] += row[error]
            grouped[bins, error] += row[error] if total else 1  # with no data, anything may come
    quantiles = np.empty((bins, len(LEVELS)))
    for b in range(bins):
        enough = grouped[b].sum() >= _MIN_BIN_HOURS
        histogram_quantiles(grouped[b if enough else bins], _EDGES_PU, LEVELS, quantiles[b])
    for cell in range(len(counts)):
        for k in range(len(LEVELS)):
            table[cell, k] = quantiles[bin_of[cell], k]


@kernel
def _advance(
    counts: np.ndarray,
    table: np.ndarray,
    forecast_pu: np.ndarray,
    power_pu: np.ndarray,
    due: int,
    now: int,
    refit_bins: int,
) -> np.ndarray:
    knots, cells = np.full((len(counts), len(LEVELS)), np.nan), counts.shape[1]
    for n in range(len(counts)):
        error = power_pu[n, due] - forecast_pu[n, due]
        if not math.isnan(error):
            counts[n, _cell(forecast_pu[n, due], cells), round((error + 1) * _CELLS_PER_PU)] += 1
        if refit_bins:
            _refit(counts[n], table[n], refit_bins)
        forecast = forecast_pu[n, now]
        if not math.isnan(forecast):
            errors = table[n, _cell(forecast, cells)]
            for k in range(len(LEVELS)):
                knots[n, k] = forecast + errors[k]
    return knots


class PastErrors(Part):
    """Quantiles of each series' past errors, within `bins` equally frequent ranges of forecast.

    Errors are counted in cells of 0.0025 p.u., so that memory does not grow with the hours.
    """

    def __init__(self, count: int, bins: int, first_hour: int) -> None:
        self._bins, self._first_hour = bins, first_hour
        cells = _FORECAST_CELLS if bins > 1 else 1
        self.counts = np.zeros((count, cells, len(_EDGES_PU) - 1), dtype=np.int32)
        self.table = np.zeros((count, cells, len(LEVELS)))

    def advance(self, hour: int, timeline: Timeline) -> np.ndarray:
        refit = hour >= self._first_hour and (hour - self._first_hour) % _REFIT_HOURS == 0
        slots = timeline.slot(hour - timeline.lead), timeline.slot(hour)
        buffers = timeline.forecast_pu, timeline.power_pu
        return _advance(self.counts, self.table, *buffers, *slots, self._bins * refit)
