"""Quantiles of binned counts."""

import numpy as np
from numba import njit


@njit(cache=True)
def histogram_quantiles(
    counts: np.ndarray, edges: np.ndarray, levels: np.ndarray, out: np.ndarray
) -> None:
    """Write the quantiles at rising `levels` to `out`, spreading each bin's count evenly."""
    total = 0.0
    for count in counts:
        total += count
    at, below = 0, 0.0
    for k in range(len(levels)):
        wanted = min(levels[k], 1 - 1e-12) * total
        while at < len(counts) - 1 and below + counts[at] <= wanted:
            below += counts[at]
            at += 1
        share = (wanted - below) / counts[at] if counts[at] > 0 else 0.0
        out[k] = edges[at] + share * (edges[at + 1] - edges[at])
