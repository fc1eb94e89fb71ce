"""From a model's quantiles of power in p.u. to distributions of the error in MW."""

import numpy as np

from mosaik_digmm._kernel import kernel
from mosaik_digmm.distribution import LEVELS, ErrorDistribution
from mosaik_digmm.estimators.vectors import add_up
from mosaik_digmm.kinds import LOAD, SPAN_PER_RATING
from mosaik_digmm.scheme.replay import Seen

_ENTRY = np.dtype(
    [(name, float) for name in ("forecast_mw", "rating_mw", "lowest_mw", "highest_mw")]
)


@kernel
def _enter(
    entries: np.ndarray,
    knots_mw: np.ndarray,
    context: np.ndarray,
    window_pu: np.ndarray,
    rating_mw: np.ndarray,
    knots_pu: np.ndarray,
) -> None:
    for t in range(entries.shape[0]):
        for n in range(entries.shape[1]):
            entry, idle = entries[t, n], context[t, n].idle
            entry.rating_mw = add_up(rating_mw[n])
            entry.lowest_mw = 0.0 - rating_mw[n, LOAD] * SPAN_PER_RATING[LOAD]
            entry.highest_mw = entry.rating_mw - rating_mw[n, LOAD]
            span_mw = entry.highest_mw - entry.lowest_mw
            forecast = window_pu[t, n, 0] if span_mw else 0.0
            entry.forecast_mw = entry.lowest_mw + forecast * span_mw
            for k in range(len(LEVELS)):
                knots_mw[t, n, k] = ((0.0 if idle else knots_pu[t, n, k]) - forecast) * span_mw


class Rows:
    """The distributions (step, series) of a run, filled in as it goes."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._entries, self._knots_mw = np.empty(shape, _ENTRY), np.empty((*shape, len(LEVELS)))

    def enter(self, rows: slice, seen: Seen, rating_mw: np.ndarray, knots_pu: np.ndarray) -> None:
        """Ratings are (series, kind). Of a total's copies, the first is taken."""
        found = self._entries[rows], self._knots_mw[rows]
        _enter(*found, seen.context, seen.window_pu, rating_mw, knots_pu)

    def withhold(self, rows: slice, which: np.ndarray) -> None:
        """Give no distribution for those of the `rows` where `which` is true."""
        if which.any():
            self._entries["forecast_mw"][rows][which] = self._knots_mw[rows][which] = np.nan

    def errors(self) -> ErrorDistribution:
        numbers = {name: self._entries[name].copy() for name in _ENTRY.fields or ()}
        return ErrorDistribution(knots_mw=self._knots_mw, **numbers)
