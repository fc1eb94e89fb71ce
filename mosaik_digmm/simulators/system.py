"""The scheduler's part in a whole system's reserve."""

from collections.abc import Sequence

import numpy as np

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.reserve.outages import Units
from mosaik_digmm.reserve.system import (
    HISTORY_DAYS,
    binding_need,
    historical_needs_mw,
    system_needs_mw,
    system_reserve_mw,
)


class SystemNeeds:
    """It keeps a year of imbalances, and for each step that is decided which need binds."""

    def __init__(self, units: Units, history_mw: Sequence[float], clock: Clock) -> None:
        self._units, self._clock = units, clock
        self._imbalance_mw = np.full((HISTORY_DAYS + 7) * 24 * clock.per_hour, np.nan)
        past_mw = np.array(history_mw, float)[-len(self._imbalance_mw) :]
        self._imbalance_mw[len(self._imbalance_mw) - len(past_mw) :] = past_mw
        self._stop = 0  # the step after the last that is kept
        self.binding: dict[int, list[str | None]] = {}

    def enter(self, step: int, imbalance_mw: float) -> None:
        """A further call for the same step revises this one."""
        if step == self._stop:
            self._imbalance_mw, self._stop = np.roll(self._imbalance_mw, -1), step + 1
        self._imbalance_mw[-1] = imbalance_mw
        self.binding.pop(step - 1, None)

    def need_mw(self, pool: ErrorDistribution, reliability: np.ndarray, step: int) -> np.ndarray:
        """(direction, 1), for a distribution of the shape (1,)."""
        steps, first = range(step, step + 1), self._stop - len(self._imbalance_mw)
        historical_mw = historical_needs_mw(self._imbalance_mw, first, steps, self._clock)
        times = self._clock.times(steps)
        needs_mw = system_needs_mw(pool, self._units, times, reliability[:, None], historical_mw)
        is_known = not np.isnan(pool.forecast_mw[0])
        self.binding[step] = binding_need(needs_mw)[:, 0].tolist() if is_known else [None, None]
        return system_reserve_mw(needs_mw)
