"""A whole system's reserve: the largest of three needs, as in Article 157 of the EU's guideline on
transmission system operation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.common.kinds import LOAD, WIND
from mosaik_digmm.common.time_series import on_steps
from mosaik_digmm.reserve.outages import Units, imbalance_quantiles_mw
from mosaik_digmm.reserve.pool import pool_error
from mosaik_digmm.reserve.settlement import settled_error_mw
from mosaik_digmm.scheme.screen import Fault, find_faults

NEEDS = ("probabilistic", "incident", "historical")
_HISTORY_DAYS = 365
_KEPT_DAYS = _HISTORY_DAYS + 7  # that year ends before a day's decision
_HISTORICAL_LEVEL = 0.99
_LEAST_HISTORY_HOURS = 100  # fewer have no such quantile


@dataclass(frozen=True)
class System:
    """`imbalance_mw` is measured, and below 0 for a lack. Without it, the pool's errors serve."""

    units: Units
    imbalance_mw: pd.Series | None = None

    def imbalance_on(self, times: pd.DatetimeIndex) -> np.ndarray:
        """The measured one, with NaN in its gaps."""
        if self.imbalance_mw is None:
            return np.full(len(times), np.nan)
        return on_steps(self.imbalance_mw, times, "The imbalance", fill=np.nan)


class SystemNeeds:
    """Works out the NEEDS, and keeps the year of imbalances that the historical one rests on.

    `history_mw` are the imbalances that lead up to step 0.
    """

    def __init__(self, units: Units, clock: Clock, history_mw: Sequence[float] = ()) -> None:
        self._units, self._clock = units, clock
        self._imbalance_mw = np.array(history_mw, float)
        self._first = -len(self._imbalance_mw)  # the step of the oldest that is kept

    def enter(self, step: int, imbalance_mw: np.ndarray) -> None:
        """Take the imbalances from `step` on, in place of any that were entered for those steps."""
        earlier_mw = self._imbalance_mw[: step - self._first]
        kept_mw = earlier_mw[-_KEPT_DAYS * 24 * self._clock.per_hour :]
        self._first = step - len(kept_mw)
        self._imbalance_mw = np.concatenate([kept_mw, imbalance_mw])

    def needs_mw(self, pool: ErrorDistribution, nominal: np.ndarray, steps: range) -> np.ndarray:
        """(need, direction, step), at the `nominal` reliabilities (direction, step)."""
        losses_mw = self._units.losses_mw(self._clock.times(steps))
        levels = np.array([1 - nominal[0], nominal[1]])
        low_mw, high_mw = imbalance_quantiles_mw(pool, losses_mw, self._units.probability, levels)
        incident_mw = [losses_mw.max(axis=1), -losses_mw.min(axis=1)]
        return np.array([[-low_mw, high_mw], incident_mw, self._historical_mw(steps)]).clip(min=0)

    def _historical_mw(self, steps: range) -> np.ndarray:
        """Each day takes the year before it, as far as that was known for its first step."""
        clock = self._clock
        needs_mw, step = np.full((2, len(steps)), np.nan), steps.start
        while step < steps.stop:
            day = clock.steps_of_day(step)
            stop = max(clock.due(day.start) + 1 - self._first, 0)
            start = max(stop - _HISTORY_DAYS * 24 * clock.per_hour, 0)
            past_mw = self._imbalance_mw[start:stop]
            past_mw = past_mw[~np.isnan(past_mw)]
            if len(past_mw) >= _LEAST_HISTORY_HOURS * clock.per_hour:
                low_mw, high_mw = np.quantile(past_mw, [1 - _HISTORICAL_LEVEL, _HISTORICAL_LEVEL])
                needs_mw[:, step - steps.start : day.stop - steps.start] = [[-low_mw], [high_mw]]
            step = day.stop
        return needs_mw


def imbalance_of_sites_mw(errors: ErrorDistribution, power_mw: np.ndarray) -> np.ndarray:
    """The total (step,) of the sites' settled errors (step, site), where none is measured.

    Stops and stuck values count, as they are settled. Only what cannot be power is left out.
    """
    span_mw = errors.highest_mw - errors.lowest_mw
    kind = np.where(errors.is_load.any(axis=0), LOAD, WIND)[:, None]
    no_forecast_mw = np.full(power_mw.shape, np.nan)
    faults = find_faults(power_mw.T, no_forecast_mw.T, span_mw.T, kind, per_hour=1).T
    is_no_power = np.isin(faults, (Fault.FILL_VALUE, Fault.POWER_IN_ANOTHER_UNIT))
    return pool_error(settled_error_mw(errors, np.where(is_no_power, np.nan, power_mw)))


def system_reserve_mw(needs_mw: np.ndarray) -> np.ndarray:
    """(direction, step). It is NaN with no distribution, but does without a history."""
    return np.where(np.isnan(needs_mw[0]), np.nan, np.fmax.reduce(needs_mw))


def binding_need(needs_mw: np.ndarray) -> np.ndarray:
    """Its name (direction, step)."""
    return np.array(NEEDS)[np.nan_to_num(needs_mw, nan=-1).argmax(axis=0)]
