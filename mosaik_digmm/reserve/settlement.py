"""What the reserve cost, once the errors are known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mosaik_digmm.common.distribution import ErrorDistribution

_RESAMPLES = 2000
_BLOCK_HOURS = 168  # a week spans the weather systems that make hourly costs depend on each other
_MIN_BLOCKS = 8


@dataclass(frozen=True)
class Settlement:
    """Reserve (direction, step, holder) against the errors (step, holder).

    `prices` (kind, direction, step) are per MW and hour held, and per MWh activated or short.
    """

    reserve_mw: np.ndarray
    error_mw: np.ndarray
    prices: np.ndarray
    step_hours: float

    @cached_property
    def volumes_mwh(self) -> np.ndarray:
        return volumes(self.reserve_mw, self.error_mw, self.step_hours)

    @cached_property
    def step_cost(self) -> np.ndarray:
        return np.einsum("kdt,kdtm->t", self.prices, self.volumes_mwh)

    @property
    def holder_cost(self) -> np.ndarray:
        return np.einsum("kdt,kdtm->m", self.prices, self.volumes_mwh)


def settled_error_mw(errors: ErrorDistribution, power_mw: np.ndarray) -> np.ndarray:
    """Infeed minus forecast. Give NaN for power that is unknown or was curtailed."""
    return errors.infeed_mw(power_mw) - errors.forecast_mw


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
