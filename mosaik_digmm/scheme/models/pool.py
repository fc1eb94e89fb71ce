"""The pool's model: that of one more series, which also sees what its members predict."""

import numpy as np

from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.scheme import features
from mosaik_digmm.scheme.context import RESIDUAL_FLOOR, Context, arcsine, within_ends
from mosaik_digmm.scheme.models.base import Series
from mosaik_digmm.scheme.models.refined import Alone
from mosaik_digmm.scheme.replay import Stretch

_ROUNDING_PU = 1e-7
_CORRELATION = 0.3  # of the members' errors, until the scale has learnt better


class Pool(Alone):
    """Where the members' sums cannot be had, it is the model of any series."""

    SEES_MEMBERS = True

    def quantiles(self, series: Series) -> np.ndarray:
        """No further out than if all members erred together, so it never holds more than they."""
        assert series.members is not None
        own, steps = super().quantiles(series), series.steps
        summed = steps.window_pu[..., :1] + series.members.quantiles_mw / _span_mw(steps)[..., None]
        median = own[..., len(LEVELS) // 2, None]
        # A sum at an end of the range limits nothing, and must leave the mass there as it is.
        lowest = np.where(summed > _ROUNDING_PU, np.minimum(summed, median), -np.inf)
        highest = np.where(summed < 1 - _ROUNDING_PU, np.maximum(summed, median), np.inf)
        return np.where(LEVELS < 0.5, np.maximum(own, lowest), np.minimum(own, highest))

    def _tables(self) -> features.Tables:
        return features.pool_tables()

    def _context(self, series: Series) -> Context:
        assert series.members is not None
        c, members, span_mw = super()._context(series), series.members, _span_mw(series.steps)
        mean_pu = c.steps.window_pu[..., 0] + members.mean_error_mw / span_mw
        if_related, if_unrelated = members.width_mw**2, np.maximum(members.square_mw2, 0)
        width_pu = np.sqrt(_CORRELATION * if_related + (1 - _CORRELATION) * if_unrelated) / span_mw
        band_pu = np.array([mean_pu - width_pu, mean_pu, mean_pu + width_pu])
        low, mean, high = arcsine(within_ends(band_pu))
        c.members = {
            "mean": mean,
            "width": (high - low) / 2 + RESIDUAL_FLOOR,
            "diversity": np.log((if_related + 1e-9) / (if_unrelated + 1e-9)) / 2,
        }
        return c


def _span_mw(steps: Stretch) -> np.ndarray:
    span_mw = steps.span_mw[:, steps.new]
    return np.where(span_mw > 0, span_mw, np.nan)
