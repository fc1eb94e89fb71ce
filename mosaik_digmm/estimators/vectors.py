"""The short loops that kernels spend their time in, written so that they are vectorised."""

import numpy as np

from mosaik_digmm._plumbing.kernel import vectorised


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
