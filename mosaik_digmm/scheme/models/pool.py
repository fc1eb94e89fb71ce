"""The pool's model: that of one more series, which also sees what its members predict."""

import numpy as np

from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.scheme import features
from mosaik_digmm.scheme.context import RESIDUAL_FLOOR, Context, arcsine, within_ends
from mosaik_digmm.scheme.models.refined import Alone
from mosaik_digmm.scheme.replay import Stretch
from mosaik_digmm.scheme.sums import Members

_ROUNDING_PU = 1e-7
_CORRELATION = 0.3  # of the members' errors, until the scale has learnt better


class PoolContext(Context):
    """Where the members' sums cannot be had, it is that of any series."""

    def __init__(self, steps: Stretch, absent_mw: np.ndarray, members: Members) -> None:
        super().__init__(steps, absent_mw=absent_mw)
        span_mw = steps.span_mw[:, steps.new]
        span_mw = np.where(span_mw > 0, span_mw, np.nan)
        mean_pu = steps.window_pu[..., 0] + members.mean_error_mw / span_mw
        if_related, if_unrelated = members.width_mw**2, members.square_mw2.clip(min=0)
        width_pu = np.sqrt(_CORRELATION * if_related + (1 - _CORRELATION) * if_unrelated) / span_mw
        low, mean, high = (arcsine(within_ends(mean_pu + k * width_pu)) for k in (-1, 0, 1))
        self.members = {
            "mean": mean,
            "width": (high - low) / 2 + RESIDUAL_FLOOR,
            "diversity": np.log((if_related + 1e-9) / (if_unrelated + 1e-9)) / 2,
        }
        self.summed_quantiles_pu = (
            steps.window_pu[..., :1] + members.quantiles_mw / span_mw[..., None]
        )


class Pool(Alone):
    def quantiles(self, c: Context) -> np.ndarray:
        """No further out than if all members erred together, so it never holds more than they."""
        assert isinstance(c, PoolContext)
        own = super().quantiles(c)
        median, summed = own[..., len(LEVELS) // 2, None], c.summed_quantiles_pu
        # A sum at an end of the range limits nothing, and must leave the mass there as it is.
        lowest = np.where(summed > _ROUNDING_PU, np.minimum(summed, median), -np.inf)
        highest = np.where(summed < 1 - _ROUNDING_PU, np.maximum(summed, median), np.inf)
        return np.where(LEVELS < 0.5, np.maximum(own, lowest), np.minimum(own, highest))

    def _tables(self) -> features.Tables:
        return features.pool_tables()
