"""What is done without this package: quantiles of past errors, refitted weekly."""

import math
from itertools import pairwise

import numpy as np

from mosaik_digmm._kernel import inner, kernel
from mosaik_digmm._stateful import Part
from mosaik_digmm.distribution import LEVELS
from mosaik_digmm.estimators.quantiles import histogram_quantiles
from mosaik_digmm.scheme.replay import Seen, to_angle
from mosaik_digmm.scheme.sums import Summed

_CELLS_PER_PU = 400
_EDGES_PU = (np.arange(-_CELLS_PER_PU, _CELLS_PER_PU + 2) - 0.5) / _CELLS_PER_PU
_FORECAST_CELLS = 100
_REFIT_HOURS = 168
_MIN_BIN_HOURS = 20


@inner
def _cell(forecast_pu: float, cells: int) -> int:
    return min(int(to_angle(forecast_pu) * cells), cells - 1)


@kernel
def _count_and_predict(
    counts: np.ndarray,
    table: np.ndarray,
    due: np.ndarray,
    window_pu: np.ndarray,
    knots: np.ndarray,
) -> None:
    cells = counts.shape[1]
    for n in range(len(counts)):
        for k in range(len(due)):
            forecast = due[k, n].forecast_pu
            error = due[k, n].power_pu - forecast
            if not math.isnan(error):
                counts[n, _cell(forecast, cells), round((error + 1) * _CELLS_PER_PU)] += 1
        for t in range(len(window_pu)):
            forecast = window_pu[t, n, 0]
            errors = table[n, 0 if math.isnan(forecast) else _cell(forecast, cells)]
            for k in range(len(LEVELS)):
                knots[t, n, k] = forecast + errors[k]


def _refit(counts: np.ndarray, bins: int, min_count: int) -> np.ndarray:
    """Group the forecast cells into `bins` with about equally many hours, and take quantiles."""
    steps = counts.sum(axis=1, dtype=counts.dtype)
    bin_of = (bins * (steps.cumsum() - steps / 2) / max(steps.sum(), 1)).astype(int)
    _, firsts, rows = np.unique(bin_of.clip(max=bins - 1), return_index=True, return_inverse=True)
    grouped = np.array(
        [one.sum(axis=0, dtype=one.dtype) for one in np.split(counts, firsts[1:])], float
    )
    # With no data, anything may come.
    grouped[grouped.sum(axis=1) < min_count] = grouped.sum(axis=0) if steps.any() else 1
    quantiles = np.empty((len(grouped), len(LEVELS)))
    for errors, found in zip(grouped, quantiles, strict=True):
        histogram_quantiles(errors, _EDGES_PU, LEVELS, found)
    return quantiles[rows]


class PastErrors(Part):
    """Quantiles of each series' past errors, within `bins` equally frequent ranges of forecast.

    Errors are counted in cells of 0.0025 p.u., so that memory does not grow with the hours.
    """

    def __init__(self, count: int, bins: int) -> None:
        self._bins = bins
        cells = _FORECAST_CELLS if bins > 1 else 1
        self.counts = np.zeros((count, cells, len(_EDGES_PU) - 1), dtype=np.int32)
        self.table = np.zeros((count, cells, len(LEVELS)))

    def advance(self, own: Seen, summed: Summed) -> np.ndarray:
        knots = np.empty((*own.context.shape, len(LEVELS)))
        since_ready, per_hour = own.ticks["since_ready"], own.ticks["per_hour"][0]
        refits = np.flatnonzero((since_ready >= 0) & (since_ready % (_REFIT_HOURS * per_hour) == 0))
        known = own.ticks["due"][refits] + 1 - own.ticks["first_due"][0]
        # A refit comes after its step's counts, and before that step's prediction.
        cuts = [(0, 0), *zip(refits, known, strict=True), (len(knots), len(own.due))]
        for number, ((start, counted), (stop, end)) in enumerate(pairwise(cuts)):
            if number:
                for counts, table in zip(self.counts, self.table, strict=True):
                    table[:] = _refit(counts, self._bins, _MIN_BIN_HOURS * per_hour)
            steps = own.due[counted:end], own.window_pu[start:stop], knots[start:stop]
            _count_and_predict(self.counts, self.table, *steps)
        return knots
