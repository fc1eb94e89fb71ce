"""Joint scenarios of all sites' power: a Gaussian copula over the calibrated distributions."""

from collections import deque

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from mosaik_digmm.errors import InputError
from mosaik_digmm.mixture.distribution import ErrorDistribution

_MEMORY_HOURS = 1500.0
_PRIOR_HOURS, _PRIOR_CORRELATION = 24.0, 0.5  # sites on one feeder share their weather


class JointScenarios:
    """Draws that keep each site's distribution and the dependence between the sites' errors.

    The dependence is learnt from outcomes at least `lead_hours` old. It needs every site's
    distribution and power, as the grid operator has them.
    """

    def __init__(self, site_count: int, lead_hours: int = 24, seed: int = 0) -> None:
        prior = _PRIOR_CORRELATION + (1 - _PRIOR_CORRELATION) * np.eye(site_count)
        self._prior = _PRIOR_HOURS * prior
        self._products = np.zeros_like(prior)
        self._waiting: deque[np.ndarray] = deque()
        self._lead_hours = lead_hours
        self._rng, self._tie_rng = np.random.default_rng(seed).spawn(2)

    @property
    def correlation(self) -> np.ndarray:
        """The correlation of the errors' normal scores, as learnt so far."""
        products = self._products + self._prior
        spread = np.sqrt(np.diag(products))
        return products / np.outer(spread, spread)

    def step(self, errors: ErrorDistribution, actual_mw: ArrayLike, draws: int) -> np.ndarray:
        """Return power in MW (draws, sites) for the next hour; NaN for a site with no forecast.

        `actual_mw` is that same hour's power, which is held back by the lead.
        """
        actual_mw = np.asarray(actual_mw, dtype=float)
        if not errors.shape == actual_mw.shape == (len(self._prior),):
            raise InputError(f"Give one hour's errors and power for {len(self._prior)} sites.")
        if len(self._waiting) == self._lead_hours:
            self._learn(self._waiting.popleft())
        normals = self._rng.standard_normal((draws, len(self._prior)))
        levels = ndtr(normals @ np.linalg.cholesky(self.correlation).T)
        self._waiting.append(self._normal_scores(errors, actual_mw))
        return errors.forecast_mw + errors.quantile(levels)

    def _normal_scores(self, errors: ErrorDistribution, actual_mw: np.ndarray) -> np.ndarray:
        error_mw = np.clip(actual_mw, 0, errors.rating_mw) - errors.forecast_mw
        upper, lower = errors.cdf([error_mw, error_mw - 1e-9 * errors.rating_mw])
        # An outcome at 0 or at the rating stands for any level within the mass there.
        level = lower + self._tie_rng.random(len(lower)) * (upper - lower)
        return np.where(np.isnan(error_mw), np.nan, ndtri(level.clip(1e-4, 1 - 1e-4)))

    def _learn(self, scores: np.ndarray) -> None:
        gaps = np.isnan(scores)
        if gaps.all():
            return
        if gaps.any():
            # Drawn given the others, so that a gap neither weakens nor strengthens the dependence.
            known, rho = ~gaps, self.correlation
            free = np.linalg.cholesky(rho) @ self._tie_rng.standard_normal(len(scores))
            pull = np.linalg.solve(rho[np.ix_(known, known)], (scores - free)[known])
            scores = np.where(gaps, free + rho[:, known] @ pull, scores)
        self._products += np.outer(scores, scores) - self._products / _MEMORY_HOURS
