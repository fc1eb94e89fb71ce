"""What the reserve cost, once the errors are known."""

import numpy as np

_RESAMPLES = 2000
_BLOCK_HOURS = 168  # a week spans the weather systems that make hourly costs depend on each other
_MIN_BLOCKS = 8


def needs(error_mw: np.ndarray) -> np.ndarray:
    """Return the MW (direction, ...) that an error calls on: up for a lack, down for a surplus."""
    return np.maximum(np.stack([-error_mw, error_mw]), 0.0)


def volumes(reserve_mw: np.ndarray, error_mw: np.ndarray) -> np.ndarray:
    """Return MWh (kind, direction, ...): held, activated and short.

    Reserve is paid for even where the power was not measured; the other two are then 0.
    """
    need = needs(error_mw)
    used = np.minimum(need, reserve_mw)
    return np.nan_to_num(np.stack([reserve_mw, used, need - used]))


def saving_interval(cost: np.ndarray, baseline_cost: np.ndarray) -> tuple[float, float]:
    """The 95 % interval of the total saving, by a seeded circular block bootstrap over hours."""
    saving = baseline_cost - cost
    hours = len(saving)
    length = max(1, min(_BLOCK_HOURS, hours // _MIN_BLOCKS))
    running = np.concatenate([[0], np.cumsum(np.concatenate([saving, saving[:length]]))])
    block_means = (running[length : length + hours] - running[:hours]) / length
    starts = np.random.default_rng(0).integers(hours, size=(_RESAMPLES, hours // length))
    low, high = np.quantile(block_means[starts].mean(axis=1) * hours, [0.025, 0.975])
    return float(low), float(high)
