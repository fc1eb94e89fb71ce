"""What the reserve cost, once the errors are known."""

import numpy as np

_RESAMPLES = 2000
_BLOCK_HOURS = 168  # a week spans the weather systems that make hourly costs depend on each other
_MIN_BLOCKS = 8


def needs(error_mw: np.ndarray) -> np.ndarray:
    """Return the MW (direction, ...) that an error calls on: up for a lack, down for a surplus."""
    return np.maximum(np.stack([-error_mw, error_mw]), 0.0)


def volumes(reserve_mw: np.ndarray, error_mw: np.ndarray, step_hours: float = 1.0) -> np.ndarray:
    """Return MWh (kind, direction, ...): held, activated and short.

    Reserve is paid for even where the power was not measured; the other two are then 0.
    """
    need = needs(error_mw)
    used = np.minimum(need, reserve_mw)
    return step_hours * np.nan_to_num(np.stack([reserve_mw, used, need - used]))


def saving_interval(
    cost: np.ndarray, baseline_cost: np.ndarray, per_hour: int = 1
) -> tuple[float, float]:
    """The 95 % interval of the total saving, by a seeded circular block bootstrap over steps."""
    saving = baseline_cost - cost
    steps = len(saving)
    length = max(1, min(_BLOCK_HOURS * per_hour, steps // _MIN_BLOCKS))
    running = np.concatenate([[0], np.cumsum(np.concatenate([saving, saving[:length]]))])
    block_means = (running[length : length + steps] - running[:steps]) / length
    starts = np.random.default_rng(0).integers(steps, size=(_RESAMPLES, steps // length))
    low, high = np.quantile(block_means[starts].mean(axis=1) * steps, [0.025, 0.975])
    return float(low), float(high)
