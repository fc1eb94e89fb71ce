"""Joint scenarios of all sites' power: a Gaussian copula over the calibrated distributions."""

from collections import deque

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from mosaik_digmm.clock import checked_step, whole_steps
from mosaik_digmm.distribution import ErrorDistribution
from mosaik_digmm.errors import InputError

_MEMORY_HOURS = 1500.0
_PRIOR_HOURS, _PRIOR_CORRELATION = 24.0, 0.5  # sites on one feeder share their weather

# Large errors come together more often than a Gaussian copula has it. So feedback moves the
# correlation toward 1 while the total lies beyond the band of its draws in over 5 % of hours.
_BAND_DRAWS, _BEYOND_SHARE = 199, 0.05
_TIGHTEN_GAIN, _MAX_TIGHTEN = 0.01, 0.8


class JointScenarios:
    """Draws that keep each site's distribution and the dependence between the sites' errors.

    The dependence is learnt from outcomes at least `lead_hours` old. It needs every site's
    distribution and power, as the grid operator has them.
    """

    def __init__(
        self, site_count: int, lead_hours: float = 24, seed: int = 0, step_minutes: int = 60
    ) -> None:
        if site_count < 1 or lead_hours <= 0:
            raise InputError(
                f"Joint scenarios for {site_count} sites at lead_hours={lead_hours} are "
                "impossible. Give 1 or more sites, and a lead above 0."
            )
        prior = _PRIOR_CORRELATION + (1 - _PRIOR_CORRELATION) * np.eye(site_count)
        self._step_minutes = checked_step(step_minutes)
        self._per_hour = 60 // step_minutes
        self._prior = _PRIOR_HOURS * self._per_hour * prior
        self._products, self._tighten = np.zeros_like(prior), 0.0
        self._waiting: deque[tuple[np.ndarray, bool]] = deque()
        self._lead_steps = whole_steps(lead_hours, step_minutes, "lead_hours")
        self._rng, self._learning_rng = np.random.default_rng(seed).spawn(2)

    @property
    def correlation(self) -> np.ndarray:
        """The copula's correlation matrix, as learnt so far."""
        products = self._products + self._prior
        spread = np.sqrt(np.diag(products))
        return (1 - self._tighten) * products / np.outer(spread, spread) + self._tighten

    def step(
        self,
        errors: ErrorDistribution,
        actual_mw: ArrayLike,
        draws: int,
        lead_hours: float | None = None,
    ) -> np.ndarray:
        """Return infeed in MW (draws, sites) for the next step; NaN for a site with no forecast.

        `actual_mw` is that same step's power, which is held back by the lead. Behind a gate, give
        each step's own `lead_hours`.
        """
        actual_mw = np.asarray(actual_mw, dtype=float)
        if not errors.shape == actual_mw.shape == (len(self._prior),):
            raise InputError(f"Give one step's errors and power for {len(self._prior)} sites.")
        lead = self._lead_steps
        if lead_hours is not None:
            lead = whole_steps(lead_hours, self._step_minutes, "lead_hours")
        while len(self._waiting) >= lead:
            self._learn(*self._waiting.popleft())
        streams = (self._learning_rng, _BAND_DRAWS), (self._rng, draws)
        normals = np.vstack([rng.standard_normal((n, len(actual_mw))) for rng, n in streams])
        drawn_mw = errors.quantile(ndtr(normals @ np.linalg.cholesky(self.correlation).T))
        error_mw = errors.infeed_mw(actual_mw) - errors.forecast_mw
        self._waiting.append(_judge(errors, error_mw, drawn_mw[:_BAND_DRAWS]))
        return errors.forecast_mw + drawn_mw[_BAND_DRAWS:]

    def _learn(self, scores: np.ndarray, beyond: bool) -> None:
        gaps = np.isnan(scores)
        if gaps.all():
            return
        if gaps.any():
            # Drawn given the others, so that a gap neither weakens nor strengthens the dependence.
            known, rho = ~gaps, self.correlation
            free = np.linalg.cholesky(rho) @ self._learning_rng.standard_normal(len(scores))
            pull = np.linalg.solve(rho[np.ix_(known, known)], (scores - free)[known])
            scores = np.where(gaps, free + rho[:, known] @ pull, scores)
        self._products += np.outer(scores, scores) - self._products / (
            _MEMORY_HOURS * self._per_hour
        )
        self._tighten += _TIGHTEN_GAIN / self._per_hour * (beyond - _BEYOND_SHARE)
        self._tighten = min(max(self._tighten, 0.0), _MAX_TIGHTEN)


def _judge(
    errors: ErrorDistribution, error_mw: np.ndarray, drawn_mw: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return the outcome's normal scores, and whether its total lies beyond the draws' band."""
    # An outcome at 0 or at the rating takes the middle of the mass there.
    level = errors.cdf([error_mw, error_mw - 1e-9 * errors.rating_mw]).mean(axis=0)
    known = ~np.isnan(error_mw) & (errors.knots_mw[:, 0] < errors.knots_mw[:, -1])  # not idle
    excess = (drawn_mw - error_mw)[:, known].sum(axis=1)
    nearer_side = min((excess >= -1e-9).sum(), (excess <= 1e-9).sum())
    beyond = nearer_side < (_BAND_DRAWS + 1) * _BEYOND_SHARE / 2
    return np.where(known, ndtri(level.clip(1e-4, 1 - 1e-4)), np.nan), bool(beyond)
