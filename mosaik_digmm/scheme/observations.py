"""What a user gave, laid on the steps. Nothing else enters the scheme."""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.series import WindData
from mosaik_digmm.common.steps import decided_windows
from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.estimators.recurrence import filled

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
        ratings = wind.rating_mw if wind.rating_series_mw is None else wind.rating_series_mw
        flags = np.nan if wind.curtailed is None else wind.curtailed
        power_mw, rating_mw, curtailed = (
            np.broadcast_to(np.asarray(values, float), wind.actual_mw.shape)
            for values in (wind.actual_mw, ratings, flags)
        )
        tables = [wind._forecasts, *wind.inputs.values()]
        windows = decided_windows(tables, clock, range(len(power_mw)))
        return cls(0, windows[:, :, 0], power_mw, rating_mw, curtailed, windows[:, :, 1:])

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

    def during(self, start: int, stop: int) -> "Observations":
        """Those of its steps that lie from `start` to before `stop`."""
        start = max(start, self.first)
        rows = slice(start - self.first, max(stop, start) - self.first)
        return Observations(start, **{name: values[rows] for name, values in self.arrays.items()})

    def followed_by(self, later: "Observations") -> "Observations":
        """Its steps and then the `later` ones."""
        pairs = zip(self.arrays.values(), later.arrays.values(), strict=True)
        return Observations(self.first, *map(np.concatenate, pairs))

    def for_the_screen(self) -> "Observations":
        """Without windows and inputs."""
        return replace(
            self, forecast_mw=self.forecast_mw[..., :1], inputs=self.inputs[:, :, :0, :1]
        )

    def revise(self, given: "Observations") -> None:
        """Take the power and flags that are `given` for its steps. A gap erases nothing."""
        given = given.during(self.first, self.steps.stop)
        own = self.during(given.first, given.steps.stop)
        own.power_mw[:] = filled(given.power_mw, own.power_mw)
        own.curtailed[:] = filled(given.curtailed, own.curtailed)

    def with_ratings_held(self, earlier_mw: np.ndarray) -> "Observations":
        """With a rating in every step. Before the first that is given, `earlier_mw` holds."""
        ratings_mw = np.vstack([earlier_mw, self.rating_mw])
        rows = np.where(np.isnan(ratings_mw), 0, np.arange(len(ratings_mw))[:, None])
        held_mw = np.take_along_axis(ratings_mw, np.maximum.accumulate(rows), axis=0)
        return replace(self, rating_mw=held_mw[1:])

    def warn_of_other_units(self, sites: list[str]) -> None:
        """For when the screen is off."""
        largest_mw = np.fmax(self.forecast_mw[..., 0], self.power_mw)
        too_large = (self.rating_mw > 0) & (2 * self.rating_mw < largest_mw) & (largest_mw < np.inf)
        if too_large.any():
            warn(
                f"Power or forecasts of '{sites[too_large.argmax() % len(sites)]}' are over twice "
                "its rating, and are cut off. Check that all are in MW."
            )


def check_ratings(rating_mw: np.ndarray, sites: list[str]) -> None:
    """The last axis runs over the sites."""
    wrong = ~((rating_mw >= 0) & (rating_mw < _LARGEST_RATING_MW))
    if wrong.any():
        site, rating = sites[wrong.argmax() % len(sites)], rating_mw.flat[wrong.argmax()]
        raise InputError(f"The rating of '{site}' is {rating}. Give it in MW, 0 or more.")
