"""The missing values of a Gaussian, given the known ones.

With the precision P, the missing entries m of a deviation x from the mean have the covariance
inv(P[m, m]) and the mean -inv(P[m, m]) P[m, known] x[known] (Bishop, "Pattern Recognition and
Machine Learning", 2006, equations 2.73 and 2.75).
"""

import numpy as np

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.estimators.recurrence import filled

_RIDGE = 0.02  # on correlations, as columns may be copies of each other


def complete(precision: np.ndarray, deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fill the NaN in `deviations` (Gaussian, sample, column) with their conditional means.

    Also return the conditional covariances (Gaussian, column, column), summed over the samples.
    """
    missing = np.isnan(deviations)
    completed, covariance = filled(deviations), np.zeros(precision.shape)
    pulls = completed @ precision
    # Samples mostly share their gaps, so each pattern of them is solved once.
    patterns = {row.tobytes(): row for row in missing[missing.any(axis=2)]}
    for pattern in patterns.values():
        gaps, has_pattern = np.flatnonzero(pattern), (missing == pattern).all(axis=2)[..., None]
        of_gaps = np.linalg.inv(precision[:, gaps[:, None], gaps])
        completed[..., gaps] -= has_pattern * (pulls[..., gaps] @ of_gaps)
        covariance[:, gaps[:, None], gaps] += has_pattern.sum(axis=1, keepdims=True) * of_gaps
    return completed, covariance


class RunningMoments(Stateful):
    """The means and correlations of some columns with gaps, for each of some series."""

    def __init__(self, series: int, columns: int) -> None:
        self.count, self.mean = np.zeros((2, series, columns))
        self.scatter = np.zeros((series, columns, columns))  # a gap adds 0, so it stays positive
        self.refresh()

    @property
    def spread(self) -> np.ndarray:
        """The standard deviations, and 0 for a column that is constant but for rounding."""
        spread = np.sqrt(self.scatter.diagonal(axis1=1, axis2=2) / np.maximum(self.count, 1))
        return np.where(spread > 1e-9 * np.abs(self.mean), spread, 0.0)

    def learn(self, X: np.ndarray) -> None:
        self.count += (~np.isnan(X)).sum(axis=1)
        self.mean += filled(X - self.mean[:, None]).sum(axis=1) / np.maximum(self.count, 1)
        deviations = filled(X - self.mean[:, None])
        self.scatter += deviations.mT @ deviations
        self.refresh()

    def refresh(self) -> None:
        sizes = np.sqrt(np.where(self.spread > 0, self.scatter.diagonal(axis1=1, axis2=2), np.inf))
        correlation = self.scatter / (sizes[:, None] * sizes[..., None])
        self._precision = np.linalg.inv(correlation + _RIDGE * np.eye(sizes.shape[1]))

    def complete(self, X: np.ndarray) -> np.ndarray:
        """Fill the NaN in X (series, sample, column). One that was never seen stays NaN."""
        mean, spread = self.mean[:, None], self.spread[:, None]
        scores, _ = complete(self._precision, (X - mean) / np.where(spread > 0, spread, np.inf))
        return filled(X, np.where(self.count[:, None] > 0, mean + spread * scores, np.nan))
