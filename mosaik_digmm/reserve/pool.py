"""Reserve for the fleet's total error, and each MP's share of it."""

import numpy as np


def pool_or_stand_alone(pool_mw: np.ndarray, stand_alone_mw: np.ndarray) -> np.ndarray:
    """The pool's need; where it has no distribution, the sum of the sites' (..., site)."""
    total = np.where(np.isnan(stand_alone_mw).all(axis=-1), np.nan, np.nansum(stand_alone_mw, -1))
    return np.where(np.isnan(pool_mw), total, pool_mw)


def split_pool(pool_mw: np.ndarray, stand_alone_mw: np.ndarray) -> np.ndarray:
    """Share the pool in proportion to what each MP would hold alone: all get the same discount.

    Where none would hold anything, those with a forecast share equally.
    """
    total = np.nansum(stand_alone_mw, axis=-1, keepdims=True)
    weights = np.where(total > 0, stand_alone_mw, stand_alone_mw + 1)
    return pool_mw[..., None] * weights / np.maximum(np.nansum(weights, -1, keepdims=True), 1e-300)
