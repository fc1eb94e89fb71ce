"""Absolute values of sparse combinations of some inputs, for many samples at a time."""

from typing import NamedTuple

import numpy as np

from mosaik_digmm._kernel import kernel

_AT_A_TIME = 4


class Terms(NamedTuple):
    """Rows of four inputs and their weights. Those of a feature end at its one of `ends`."""

    inputs: np.ndarray
    weights: np.ndarray
    ends: np.ndarray


def sparse_terms(weights: np.ndarray) -> Terms:
    """From a matrix (input, feature) that is mostly zeros."""
    rows = np.maximum(np.count_nonzero(weights, axis=0) - 1, 0) // _AT_A_TIME + 1
    padded = np.vstack([weights, np.zeros((_AT_A_TIME, weights.shape[1]))]).T
    order = np.argsort(padded == 0, axis=1, kind="stable")
    used = np.arange(order.shape[1]) < _AT_A_TIME * rows[:, None]
    inputs = (order[used] % len(weights)).reshape(-1, _AT_A_TIME)
    found = np.take_along_axis(padded, order, axis=1)[used].reshape(inputs.shape)
    return Terms(inputs, found, rows.cumsum())


@kernel
def expand(terms: Terms, table: np.ndarray) -> None:
    """Fill in the first rows of `table` (group, row, sample), which the inputs follow."""
    count = len(terms.ends)
    for group in range(len(table)):
        inputs = table[group, count:]
        for k in range(count):
            out, first, end = table[group, k], terms.ends[k - 1] if k else 0, terms.ends[k]
            for row in range(first, end):
                at, of = terms.inputs[row], terms.weights[row]
                a, b, c, d = inputs[at[0]], inputs[at[1]], inputs[at[2]], inputs[at[3]]
                of_a, of_b, of_c, of_d = of[0], of[1], of[2], of[3]
                is_first, is_last = row == first, row == end - 1
                for i in range(len(out)):
                    total = (of_a * a[i] + of_b * b[i]) + (of_c * c[i] + of_d * d[i])
                    total += 0.0 if is_first else out[i]
                    out[i] = abs(total) if is_last else total
