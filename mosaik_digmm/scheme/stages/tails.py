"""The tails: how far each outer quantile must be moved out to be exceeded as seldom as it says.

A quantile at 0 or at the rating cannot be exceeded, so only steps in which it lies clear of both
count. Exceedances are counted for a whole range of factors at once. There is then no feedback to
wind up, and the counts of many sites add up.
"""

import numpy as np

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.common.kinds import KINDS
from mosaik_digmm.network.network import Sharing
from mosaik_digmm.scheme.context import arcsine
from mosaik_digmm.scheme.stages.shape import by_kind

TAIL_LEVELS = np.array([0.025, 0.01, 0.001, 0.975, 0.99, 0.999])
TAIL_KNOTS = np.searchsorted(LEVELS, TAIL_LEVELS)
_NOMINAL = np.minimum(TAIL_LEVELS, 1 - TAIL_LEVELS)[:, None]  # the share of steps beyond each
_LOG_FACTORS = np.linspace(-0.4, 1.0, 15)
_CLEAR = arcsine(np.array(0.02))
_MEMORY_HOURS = 3000

# The prior widens the lower tail most, for the trips and storms that a short history has not
# seen. Its factors are about those that the public sets need a day ahead.
_DAY_AHEAD_LOG_FACTORS = np.array([0.08, 0.14, 0.18, 0.01, 0.04, 0.05])[:, None]
_PRIOR_EXCEEDANCES = 25 * np.sqrt(_NOMINAL / _NOMINAL.max())  # what it is worth, for one site
_PRIOR_SLOPE = 4.0  # exceedances fall with this power of the factor, as in a t with 4 degrees


def _knot_weights() -> np.ndarray:
    """(tail level, knot): how much of each factor a knot takes. Deciles take none."""
    rarity = -np.log(np.minimum(LEVELS, 1 - LEVELS) + 1e-9)
    nodes = -np.log([0.1, *_NOMINAL[:3, 0]])
    weights = np.array([np.interp(rarity, nodes, row) for row in np.eye(len(nodes))[1:]])
    return np.vstack([weights * (LEVELS < 0.5), weights * (LEVELS > 0.5)])


KNOT_WEIGHTS = _knot_weights()


class Tails(Stateful):
    """It predicts a factor on each knot's distance from the median.

    X has the median, and the signed distances from it of the quantiles at TAIL_LEVELS. `excess`
    counts the hours of exceedance less the nominal ones, by (copy, kind, tail level, factor).
    """

    SHARED = ("excess", "hours_learnt")

    def __init__(
        self, sharing: Sharing, kind: np.ndarray, clock: Clock, prior_weight: float = 1.0
    ) -> None:
        self.features = ["median", *(f"to_{level:g}" for level in TAIL_LEVELS)]
        self.sharing, self._kind, self._step_hours = sharing, kind, 1 / clock.per_hour
        self.excess = np.zeros((sharing.copies, len(KINDS), len(TAIL_LEVELS), len(_LOG_FACTORS)))
        self.hours_learnt = np.zeros(sharing.copies)
        expected = _DAY_AHEAD_LOG_FACTORS * (0.25 + 0.75 * clock.lead_days)
        # Sites that exceed together tell less, so the prior grows with their number.
        weight = np.sqrt(sharing.sizes[sharing.copy_of, None, None]) * _PRIOR_EXCEEDANCES
        self._prior = prior_weight * weight * np.expm1(-_PRIOR_SLOPE * (_LOG_FACTORS - expected))
        self.refresh()

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self._factors[:, None].repeat(X.shape[1], axis=1)

    def learn(self, X: np.ndarray, y: np.ndarray) -> None:
        if not self.sharing.whole:  # the MPs' copies must stay the same
            return
        excess = self.sharing.sum(by_kind(self.statistics(X, y), self._kind))
        hours = X.shape[1] * self._step_hours
        self.hours_learnt += hours
        # The first predictions are rough, so it forgets them within its own age.
        memory_hours = np.minimum(_MEMORY_HOURS, 0.7 * (self.hours_learnt + 48))
        self.excess = np.exp(-hours / memory_hours)[:, None, None, None] * self.excess + excess
        self.refresh()

    def statistics(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each series' excess."""
        median, distances = X[..., 0, None, None], X[..., 1:, None]
        quantiles = median + distances * np.exp(_LOG_FACTORS)
        beyond = (y[..., None, None] - quantiles) * distances
        is_clear = (quantiles > _CLEAR) & (quantiles < 1 - _CLEAR) & ~np.isnan(beyond)
        exceedances = (is_clear & (beyond > 0)).sum(axis=1)
        return (exceedances - _NOMINAL * is_clear.sum(axis=1)) * self._step_hours

    def refresh(self) -> None:
        excess = self.excess[self.sharing.copy_of, self._kind] + self._prior
        self._factors = np.exp(_least_log_factor(excess) @ KNOT_WEIGHTS)


def _least_log_factor(excess: np.ndarray) -> np.ndarray:
    """Where the excess first falls to 0 along the last axis, between two of the factors."""
    still_above = np.logical_and.accumulate(excess > 0, axis=-1)[..., :-1]
    before, after = excess[..., :-1], excess[..., 1:]
    # Each gap between two factors is passed whole, or as far as the line across it stays above 0.
    share = np.where(after > 0, 1.0, before / np.maximum(before - after, 1e-300))
    return _LOG_FACTORS[0] + np.where(still_above, share, 0.0) @ np.diff(_LOG_FACTORS)
