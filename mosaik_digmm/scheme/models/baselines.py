"""What is done without this package: quantiles of past errors, refitted weekly."""

import math

import numpy as np

from mosaik_digmm._kernel import inner, kernel
from mosaik_digmm.clock import Tick
from mosaik_digmm.distribution import LEVELS
from mosaik_digmm.estimators.quantiles import add_up, histogram_quantiles
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.timeline import Timeline, to_angle

_CELLS_PER_PU = 400
_EDGES_PU = (np.arange(-_CELLS_PER_PU, _CELLS_PER_PU + 2) - 0.5) / _CELLS_PER_PU
_FORECAST_CELLS = 100
_REFIT_HOURS = 168
_MIN_BIN_HOURS = 20


@inner
def _cell(forecast_pu: float, cells: int) -> int:
    return min(int(to_angle(forecast_pu) * cells), cells - 1)


@inner
def _refit(counts: np.ndarray, table: np.ndarray, bins: int, min_count: int) -> None:
    """Group the forecast cells into `bins` with about equally many hours, and take quantiles."""
    grouped, bin_of = np.zeros((bins + 1, counts.shape[1])), np.empty(len(counts), np.int64)
    total, below = 0.0, 0.0
    for cell in range(len(counts)):
        total += add_up(counts[cell])
    for cell in range(len(counts)):
        row = counts[cell]
        hours = add_up(row)
        bin_of[cell] = min(int(bins * (below + hours / 2) / max(total, 1.0)), bins - 1)
        below += hours
        for error in range(len(row)):
            grouped[bin_of[cell], error] += row[error]
            grouped[bins, error] += row[error] if total else 1  # with no data, anything may come
    quantiles = np.empty((bins, len(LEVELS)))
    for b in range(bins):
        enough = add_up(grouped[b]) >= min_count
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
    tick: Tick,
    refit_bins: int,
) -> np.ndarray:
    knots, cells = np.full((len(counts), len(LEVELS)), np.nan), counts.shape[1]
    span = forecast_pu.shape[1]
    for n in range(len(counts)):
        for due in range(tick.first_due, tick.due + 1):
            forecast = forecast_pu[n, due % span]
            error = power_pu[n, due % span] - forecast
            if not math.isnan(error):
                counts[n, _cell(forecast, cells), round((error + 1) * _CELLS_PER_PU)] += 1
        if refit_bins:
            _refit(counts[n], table[n], refit_bins, _MIN_BIN_HOURS * tick.per_hour)
        forecast = forecast_pu[n, tick.step % span]
        if not math.isnan(forecast):
            errors = table[n, _cell(forecast, cells)]
            for k in range(len(LEVELS)):
                knots[n, k] = forecast + errors[k]
    return knots


class PastErrors(Part):
    """Quantiles of each series' past errors, within `bins` equally frequent ranges of forecast.

    Errors are counted in cells of 0.0025 p.u., so that memory does not grow with the hours.
    """

    def __init__(self, count: int, bins: int) -> None:
        self._bins = bins
        cells = _FORECAST_CELLS if bins > 1 else 1
        self.counts = np.zeros((count, cells, len(_EDGES_PU) - 1), dtype=np.int32)
        self.table = np.zeros((count, cells, len(LEVELS)))

    def advance(self, tick: Tick, timeline: Timeline) -> np.ndarray:
        refit = tick.since_ready >= 0 and tick.since_ready % (_REFIT_HOURS * tick.per_hour) == 0
        buffers = timeline.forecast_pu, timeline.power_pu
        return _advance(self.counts, self.table, *buffers, tick, self._bins if refit else 0)
