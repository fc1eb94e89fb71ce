"""Running means and their kin, for many steps at a time."""

import math

import numpy as np

from mosaik_digmm._plumbing.kernel import kernel


@kernel
def continue_recurrence(
    x: np.ndarray,
    kept: np.ndarray,
    added: np.ndarray,
    first: int,
    stop: int,
    lag: int,
    start: float,
) -> None:
    """Set x[t] = kept[t] * x[t - lag] + added[t] for t from `first` to before `stop`.

    All are (series, t). Where x is NaN before `first`, it becomes `start`.
    """
    for series in range(len(x)):
        for t in range(first):
            if math.isnan(x[series, t]):
                x[series, t] = start
        for t in range(first, stop):
            x[series, t] = kept[series, t] * x[series, t - lag] + added[series, t]


@kernel
def continue_mean(
    x: np.ndarray,
    values: np.ndarray,
    hours: np.ndarray,
    per_hour: float,
    first: int,
    stop: int,
    lag: int,
    start: float,
) -> None:
    """The same for the exponential mean of `values` over about so many `hours`.

    It rests in a gap. `hours` is flat, with one entry or one for each of `values`.
    """
    for series in range(len(x)):
        for t in range(first):
            if math.isnan(x[series, t]):
                x[series, t] = start
        for t in range(first, stop):
            mean, value = x[series, t - lag], values[series, t]
            if not math.isnan(value):
                span = hours[(series * x.shape[1] + t) % len(hours)] * per_hour
                mean += (value - mean) / span
            x[series, t] = mean


def recurrence(kept: np.ndarray | float, added: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return x[t] = kept[t] * x[t - lag] + added[t], after the values `last` (series, lag)."""
    lag, x = last.shape[1], np.hstack([last, added], dtype=float).copy("C")
    factors = np.zeros(x.shape)
    factors[:, lag:] = kept
    continue_recurrence(x, factors, x.copy(), lag, x.shape[1], lag, np.nan)
    return x[:, lag:]


def fill_forward(values: np.ndarray) -> np.ndarray:
    """Replace each NaN by the known value before it on the last axis, if there is one."""
    is_missing = np.isnan(values)
    if not is_missing.any():
        return values
    places = np.where(is_missing, 0, np.arange(values.shape[-1]))
    return np.take_along_axis(values, np.maximum.accumulate(places, axis=-1), axis=-1)


def filled(values: np.ndarray, fallback: np.ndarray | float = 0.0) -> np.ndarray:
    """Replace each NaN by `fallback`."""
    return np.where(np.isnan(values), fallback, values)


def known_mean(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """The mean of what is not NaN, or NaN if nothing is."""
    count = (~np.isnan(values)).sum(axis)
    return filled(values).sum(axis) / np.where(count, count, np.nan)
