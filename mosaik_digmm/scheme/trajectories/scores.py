"""A day's outcomes as normal scores with no gaps, ready to be replayed on other days."""

import numpy as np
from scipy.special import ndtri

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.estimators.recurrence import recurrence

_PRIOR_CORRELATION, _PRIOR_HOURS = 0.5, 8.0  # sites on one feeder share their weather
_FARTHEST_LEVEL = 2e-4


def normal_scores(errors: ErrorDistribution, error_mw: np.ndarray) -> np.ndarray:
    """NaN where the outcome is unknown or was certain, as for solar at night."""
    # An outcome at 0 or at the rating takes the middle of the mass there.
    at, below = errors.cdf([error_mw, error_mw - 1e-9 * errors.rating_mw])
    level = np.minimum(np.maximum((at + below) / 2, _FARTHEST_LEVEL), 1 - _FARTHEST_LEVEL)
    known = ~np.isnan(error_mw) & (errors.knots_mw[..., 0] < errors.knots_mw[..., -1])
    return np.where(known, ndtri(level), np.nan)


def prior_scores(steps: int, sites: int, per_hour: int, rng: np.random.Generator) -> np.ndarray:
    """Synthetic scores (step, site), which stand in for the days before the first."""
    kept, shocks = np.exp(-1 / (_PRIOR_HOURS * per_hour)), rng.standard_normal((steps, sites + 1))
    shocks = (
        np.sqrt(_PRIOR_CORRELATION) * shocks[:, :1]
        + np.sqrt(1 - _PRIOR_CORRELATION) * shocks[:, 1:]
    )
    return recurrence(kept, np.sqrt(1 - kept**2) * shocks.T, shocks[-1:].T).T


def bridge_gaps(
    scores: np.ndarray,
    recent: np.ndarray,
    rng: np.random.Generator,
    kept: np.ndarray,
    added: np.ndarray,
) -> None:
    """Write the terms of the recurrence where `scores` (step, site), after `recent`, are NaN.

    There a site moves with the known site that it has followed best, and else at random.
    """
    gaps = np.isnan(scores)
    sites = np.flatnonzero(gaps.any(axis=0))
    unit = recent / np.maximum(np.sqrt((recent**2).sum(axis=0)), 1e-9)
    memory = (unit[1:, sites] * unit[:-1, sites]).sum(axis=0).clip(0, 0.999)
    before = np.vstack([recent[-1], scores[:-1]])
    usable = ~np.isnan(scores + before)
    for site, own, ties in zip(sites, memory, unit[:, sites].T @ unit, strict=True):
        steps = np.flatnonzero(gaps[:, site])
        partners = (usable[steps] * np.abs(ties)).argmax(axis=1)
        tie = (ties[partners] * usable[steps, partners]).clip(-1, 1)
        moved = np.nan_to_num(scores[steps, partners] - own * before[steps, partners])
        free = np.sqrt((1 - tie**2) * (1 - own**2)) * rng.standard_normal(len(steps))
        kept[steps, site], added[steps, site] = own, tie * moved + free
