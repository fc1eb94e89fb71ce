"""A whole system's reserve: the largest of three needs, as in Article 157 of the EU's guideline on
transmission system operation."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.reserve.outages import Units, imbalance_quantiles_mw
from mosaik_digmm.reserve.prices import on_steps

NEEDS = ("probabilistic", "incident", "historical")
HISTORY_DAYS = 365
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


def system_needs_mw(
    pool: ErrorDistribution,
    units: Units,
    times: pd.DatetimeIndex,
    reliability: np.ndarray,
    historical_mw: np.ndarray,
) -> np.ndarray:
    """The NEEDS (need, direction, step). The last two arguments are (direction, step)."""
    losses_mw, levels = units.losses_mw(times), np.array([1 - reliability[0], reliability[1]])
    low_mw, high_mw = imbalance_quantiles_mw(pool, losses_mw, units.probability, levels)
    incident_mw = [losses_mw.max(axis=1), -losses_mw.min(axis=1)]
    return np.array([[-low_mw, high_mw], incident_mw, historical_mw]).clip(min=0)


def system_reserve_mw(needs_mw: np.ndarray) -> np.ndarray:
    """(direction, step). It is NaN with no distribution, but does without a history."""
    return np.where(np.isnan(needs_mw[0]), np.nan, np.fmax.reduce(needs_mw))


def binding_need(needs_mw: np.ndarray) -> np.ndarray:
    """Its name (direction, step)."""
    return np.array(NEEDS)[np.nan_to_num(needs_mw, nan=-1).argmax(axis=0)]


def historical_needs_mw(
    imbalance_mw: np.ndarray, first: int, steps: range, clock: Clock
) -> np.ndarray:
    """(direction, step), from the imbalances of the steps from `first` on.

    Each day takes those of the year before it, as far as they were known for its first step.
    """
    needs_mw, step = np.full((2, len(steps)), np.nan), steps.start
    while step < steps.stop:
        day = clock.steps_of_day(step)
        stop = max(clock.due(day.start) + 1 - first, 0)
        past_mw = imbalance_mw[max(stop - HISTORY_DAYS * 24 * clock.per_hour, 0) : stop]
        if len(past_mw := past_mw[~np.isnan(past_mw)]) >= _LEAST_HISTORY_HOURS * clock.per_hour:
            low_mw, high_mw = np.quantile(past_mw, [1 - _HISTORICAL_LEVEL, _HISTORICAL_LEVEL])
            needs_mw[:, step - steps.start : day.stop - steps.start] = [[-low_mw], [high_mw]]
        step = day.stop
    return needs_mw
