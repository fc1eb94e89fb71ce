"""Running means and their kin, for many steps at a time."""

import numpy as np


def recurrence(kept: np.ndarray, added: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return x[t] = kept[t] * x[t - lag] + added[t] along the last axis.

    `last` (..., lag) has the values before the first. Each pass doubles the number of steps that
    every x has taken in, so the passes grow only with the logarithm of the length (Hillis and
    Steele, "Data parallel algorithms", 1986).
    """
    lag = last.shape[-1]
    if added.shape[-1] <= lag:
        return kept * last[..., : added.shape[-1]] + added
    x = np.concatenate([last, added], axis=-1)
    kept = np.concatenate([np.zeros(last.shape), np.broadcast_to(kept, added.shape)], axis=-1)
    reach = lag
    while reach < x.shape[-1]:
        x[..., reach:] += kept[..., reach:] * x[..., :-reach]
        kept[..., reach:] *= kept[..., :-reach]
        reach *= 2
    return x[..., lag:]


def fill_forward(values: np.ndarray) -> np.ndarray:
    """Replace each NaN by the known value before it on the last axis, if there is one."""
    places = np.where(np.isnan(values), 0, np.arange(values.shape[-1]))
    return np.take_along_axis(values, np.maximum.accumulate(places, axis=-1), axis=-1)


def filled(values: np.ndarray, fallback: np.ndarray | float = 0.0) -> np.ndarray:
    """Replace each NaN by `fallback`."""
    return np.where(np.isnan(values), fallback, values)


def known_mean(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """The mean of what is not NaN, or NaN if nothing is."""
    count = (~np.isnan(values)).sum(axis)
    return filled(values).sum(axis) / np.where(count, count, np.nan)
