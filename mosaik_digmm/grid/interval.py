"""How far the share of steps or energy that is lost may differ in another year."""

import numpy as np
from scipy import special

LEVEL = 0.9
YEAR_DAYS = 365
# Of 15, 30 and 60 days, the one nearest to LEVEL on the pairs of years in benchmark_grid.
_LASTING_DAYS = 60
_SPANS_AT_LEAST = 6  # of lasting weather, into which shorter data are cut


def share_interval(lost: np.ndarray, whole: np.ndarray, days: np.ndarray) -> tuple[float, float]:
    """The factors on lost.sum() / whole.sum() between which another year's share lies, at LEVEL.

    All three are by step, and `days` numbers each step's day from 0. Every year has the same
    seasons, so an annual harmonic is taken out. What is left has the variance of Newey and West
    (1987), which allows for weather that lasts.
    """
    by_day, whole_by_day = np.bincount(days, lost), np.bincount(days, whole)
    has_data = np.bincount(days) > 0
    count, angle = has_data.sum(), 2 * np.pi * np.arange(len(by_day)) / YEAR_DAYS
    season = [np.ones_like(angle)]
    if len(by_day) >= YEAR_DAYS:
        season += [np.cos(angle), np.sin(angle)]
    usual = np.transpose(season) * whole_by_day[:, None]
    residual = by_day - usual @ np.linalg.lstsq(usual, by_day)[0]
    span = int(np.clip(count // _SPANS_AT_LEAST, 1, _LASTING_DAYS))
    variance = (np.convolve(residual, np.ones(span)) ** 2).sum() / span
    spans = max(count / span, len(season) + 1)
    variance *= spans / (spans - len(season))
    # These data stray from the long run, and so does the other year.
    deviation = np.sqrt(variance * (1 + count / YEAR_DAYS)) / by_day.sum()
    # Losses come in a few storms, so their sum is skewed: the interval is even in its logarithm.
    half = special.stdtrit(spans - len(season), (1 + LEVEL) / 2) * deviation
    return float(np.exp(-half)), float(np.exp(half))
