"""The errors that the scheduler's intraday update has left, on which a gate's reserve is sized."""

from collections.abc import Mapping, Sequence

import numpy as np

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.errors import InputError
from mosaik_digmm.reserve.selling import REMAINING_DAYS, remaining_knots_pu

History = tuple[Sequence[float | None], Sequence[float | None]]
"""A holder's forecasts and remaining errors in the steps before the first, per unit."""


class RemainingErrors:
    """For the holders of the `histories`, by their full ids: the sites, and then any pool."""

    def __init__(self, clock: Clock, histories: Mapping[str, History]) -> None:
        self._clock, self._holders = clock, len(histories)
        self._kept_steps = REMAINING_DAYS * 24 * clock.per_hour
        self._past_pu: dict[int, np.ndarray] = {}  # by step, (2, holder)
        for holder, (name, history) in enumerate(histories.items()):
            try:
                series_pu = np.array(history, float).reshape(2, len(history[0]))
            except (TypeError, ValueError):
                raise InputError(
                    f"{name}: give history_forecast_pu and history_remaining_pu as lists of "
                    "numbers for the same steps."
                ) from None
            for step, values_pu in enumerate(series_pu.T, -series_pu.shape[1]):
                unknown = np.full((2, self._holders), np.nan)
                self._past_pu.setdefault(step, unknown)[:, holder] = values_pu

    def enter(self, step: int, values_pu: np.ndarray) -> None:
        """Take a step's `remaining_pu`, or the newest step's again."""
        self._past_pu[step] = values_pu[:, : self._holders]
        self._past_pu.pop(step - self._kept_steps - self._clock.longest_lead, None)

    def knots_pu(self, steps: range, forecast_pu: np.ndarray) -> np.ndarray:
        """Quantiles (step, holder, level) for forecasts (step, holder), as at each step's gate."""
        dues, unknown = self._clock.dues(steps), np.full((2, self._holders), np.nan)
        by_gate = []
        for due in np.unique(dues):
            past = range(due + 1 - self._kept_steps, due + 1)
            past_pu = np.array([self._past_pu.get(step, unknown) for step in past])
            by_holder = [
                remaining_knots_pu(forecasts, errors, coming, self._clock.per_hour)
                for (forecasts, errors), coming in zip(
                    past_pu.T, forecast_pu[dues == due, : self._holders].T, strict=True
                )
            ]
            by_gate.append(np.stack(by_holder, axis=1))
        return np.concatenate(by_gate)
