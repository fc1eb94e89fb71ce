"""The short loops that kernels spend their time in, written so that they are vectorised."""

import numpy as np

from mosaik_digmm._kernel import vectorised


@vectorised
def add_up(values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@vectorised
def dot(a: np.ndarray, b: np.ndarray, count: int) -> float:
    """Over the first `count` values."""
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@vectorised
def add_rows(matrix: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Write the weighted sum of the first rows of `matrix`. Four at a time spare most writes."""
    whole = len(weights) - len(weights) % 4
    for k in range(len(out)):
        out[k] = 0.0
    for i in range(0, whole, 4):
        a, b, c, d = matrix[i], matrix[i + 1], matrix[i + 2], matrix[i + 3]
        of_a, of_b, of_c, of_d = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for k in range(len(out)):
            out[k] += of_a * a[k] + of_b * b[k] + of_c * c[k] + of_d * d[k]
    for i in range(whole, len(weights)):
        a, of_a = matrix[i], weights[i]
        for k in range(len(out)):
            out[k] += of_a * a[k]
