"""The missing values of a Gaussian, given the known ones.

With the precision P, the missing entries m of a deviation x from the mean have the covariance
inv(P[m, m]) and the mean -inv(P[m, m]) P[m, known] x[known] (Bishop, "Pattern Recognition and
Machine Learning", 2006, equations 2.73 and 2.75).
"""

import numpy as np

from mosaik_digmm.estimators.recurrence import filled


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
