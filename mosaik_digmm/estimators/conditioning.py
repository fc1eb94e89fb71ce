"""One Gaussian with missing values, through its precision: the inverse of its covariance.

Given the precision P, the missing values m of a deviation have the covariance inv(P[m, m]) and the
mean -inv(P[m, m]) P[m, seen] x[seen]. That needs no factor of the whole matrix.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mosaik_digmm._kernel import inner
from mosaik_digmm.estimators.vectors import dot


class Gaps(NamedTuple):
    """The last sample's missing `columns`, ended by -1, their `covariance`, and scratch space."""

    columns: np.ndarray
    covariance: np.ndarray
    pulls: np.ndarray


def room_for_gaps(columns: int) -> Gaps:
    return Gaps(np.full(columns + 1, -1), np.empty((columns, columns)), np.empty(columns))


def inverse(scatter: np.ndarray, floor: float) -> np.ndarray:
    """The precision of the covariance `scatter + floor * I`, from its lower triangle."""
    covariance = np.array(scatter, order="F")
    covariance.T.ravel()[:: len(scatter) + 1] += floor
    factor = lapack.dpotrf(covariance, lower=True, overwrite_a=True)[0]
    root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return root.T @ root


@inner
def _invert(matrix: np.ndarray, size: int) -> None:
    """Gauss-Jordan on the top left corner, in place. It is positive definite, so in any order."""
    for i in range(size):
        pivot, scale = matrix[i], 1 / matrix[i, i]
        pivot[i] = 1.0
        for k in range(size):
            pivot[k] *= scale
        for j in range(size):
            if j != i:
                row, share = matrix[j], matrix[j, i]
                row[i] = 0.0
                for k in range(size):
                    row[k] -= share * pivot[k]


@inner
def complete(precision: np.ndarray, deviation: np.ndarray, gaps: Gaps) -> int:
    """Put expected values in place of NaN. Return their count, and leave the rest in `gaps`.

    With another precision, first put -1 in the first of their `columns`.
    """
    count, same = 0, True
    for i in range(len(deviation)):
        if math.isnan(deviation[i]):
            same &= gaps.columns[count] == i
            deviation[i], gaps.columns[count] = 0.0, i
            count += 1
    same &= gaps.columns[count] == -1
    gaps.columns[count] = -1
    if count == len(deviation):
        return count
    if not same:
        for a in range(count):
            for b in range(count):
                gaps.covariance[a, b] = precision[gaps.columns[a], gaps.columns[b]]
        _invert(gaps.covariance, count)
    for a in range(count):
        gaps.pulls[a] = dot(precision[gaps.columns[a]], deviation, len(deviation))
    for a in range(count):
        deviation[gaps.columns[a]] = -dot(gaps.covariance[a], gaps.pulls, count)
    return count


@inner
def absorb(
    scatter: np.ndarray, floor: float, rate: float, completed: np.ndarray, gaps: Gaps, count: int
) -> None:
    """Take the exact step S <- (1-r) S + r (1-r) xi xi', and add what is unsure in the gaps.

    The covariance is `scatter + floor * I`. Only its lower triangle is kept.
    """
    for i in range(len(completed)):
        row, scale = scatter[i], rate * (1 - rate) * completed[i]
        for k in range(i + 1):
            row[k] = (1 - rate) * row[k] + scale * completed[k]
    for a in range(count):
        for b in range(a + 1):
            unsure = gaps.covariance[a, b] - floor * (a == b)
            scatter[gaps.columns[a], gaps.columns[b]] += rate * unsure
