"""What a user gave, laid on the steps. Nothing else enters the scheme."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.series import WindData
from mosaik_digmm.common.steps import decided_windows
from mosaik_digmm.errors import InputError
from mosaik_digmm.estimators.recurrence import fill_forward

_LARGEST_RATING_MW = 1e6


@dataclass(frozen=True)
class Observations:
    """Arrays (step, site) from the step `first` on, in which NaN means that nothing was given.

    `forecast_mw` has a last axis over the window: the step's forecast and those of the steps after
    it, as they stood at its decision. A rating holds until the next. Power is not learnt where
    `curtailed` is above 0. The further `inputs` are (step, site, input, window).

    Rows for steps that are already predicted revise those steps' power and flags.
    """

    first: int
    forecast_mw: np.ndarray
    power_mw: np.ndarray
    rating_mw: np.ndarray
    curtailed: np.ndarray
    inputs: np.ndarray

    @classmethod
    def blank(
        cls, steps: range, site_count: int, clock: Clock, input_count: int = 0
    ) -> "Observations":
        """With nothing given, to be filled in."""
        windows = np.full((len(steps), site_count, clock.window_steps + 1), np.nan)
        power_mw, rating_mw, curtailed = np.full((3, len(steps), site_count), np.nan)
        inputs = windows[:, :, None].repeat(input_count, axis=2)
        return cls(steps.start, windows, power_mw, rating_mw, curtailed, inputs)

    @classmethod
    def of(cls, wind: WindData, clock: Clock) -> "Observations":
        """All of `wind`, whose first row is the clock's step 0."""
        ratings = wind.rating_series_mw
        if ratings is None:
            ratings = pd.DataFrame([wind.rating_mw], wind.actual_mw.index[:1])
        ahead, steps = [wind._forecasts, *wind.inputs.values()], range(len(wind.actual_mw))
        return cls.of_tables(clock, steps, ahead, wind.actual_mw, ratings, wind.curtailed)

    @classmethod
    def of_tables(
        cls,
        clock: Clock,
        steps: range,
        ahead: Sequence[pd.DataFrame],
        power_mw: pd.DataFrame | None,
        ratings_mw: pd.DataFrame | None,
        curtailed: pd.DataFrame | None,
    ) -> "Observations":
        """From checked tables (time, site). `ahead` has the forecasts, and then each input."""
        windows, times = decided_windows(ahead, clock, steps), clock.times(steps)

        def by_step(frame: pd.DataFrame | None, method: str | None = None) -> np.ndarray:
            if frame is None:
                return np.broadcast_to(np.nan, windows.shape[:2])
            return frame.reindex(times, method=method).to_numpy(float)

        series = by_step(power_mw), by_step(ratings_mw, "ffill"), by_step(curtailed)
        return cls(steps.start, windows[:, :, 0], *series, windows[:, :, 1:])

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {name: values for name, values in vars(self).items() if name != "first"}

    @property
    def steps(self) -> range:
        return range(self.first, self.first + len(self.power_mw))

    @property
    def is_foreseen(self) -> np.ndarray:
        """Where there is a forecast, or an input to make one from."""
        return np.isfinite(self.forecast_mw[..., 0]) | np.isfinite(self.inputs[..., 0]).any(axis=2)

    @property
    def unflagged_power_mw(self) -> np.ndarray:
        return np.where(self.curtailed > 0, np.nan, self.power_mw)

    @property
    def measured_until(self) -> np.ndarray:
        """For each site, the step after its newest power, or 0."""
        stops = np.arange(self.first + 1, self.steps.stop + 1)[:, None]
        return (stops * ~np.isnan(self.power_mw)).max(axis=0, initial=0)

    def during(self, start: int, stop: int) -> "Observations":
        """Those of its steps that lie from `start` to before `stop`."""
        if start <= self.first and stop >= self.steps.stop:
            return self
        start = max(start, self.first)
        rows = slice(start - self.first, max(stop, start) - self.first)
        return Observations(start, **{name: values[rows] for name, values in self.arrays.items()})

    def with_ratings_held(self, earlier_mw: np.ndarray) -> "Observations":
        """With a rating in every step. Before the first that is given, `earlier_mw` holds."""
        if np.isnan(self.rating_mw).all():
            held_mw = earlier_mw[None].repeat(len(self.rating_mw), axis=0)
        else:
            held_mw = fill_forward(np.vstack([earlier_mw, self.rating_mw]).T).T[1:]
        return replace(self, rating_mw=held_mw)


def check_ratings(rating_mw: np.ndarray, sites: list[str]) -> None:
    """The last axis runs over the sites."""
    wrong = ~((rating_mw >= 0) & (rating_mw < _LARGEST_RATING_MW))
    if wrong.any():
        site, rating = sites[wrong.argmax() % len(sites)], rating_mw.flat[wrong.argmax()]
        raise InputError(f"The rating of '{site}' is {rating}. Give it in MW, 0 or more.")
