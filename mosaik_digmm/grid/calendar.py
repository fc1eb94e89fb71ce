"""Laying a profile on a run's steps, by calendar if it is from another year."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.common.steps import spacing
from mosaik_digmm.errors import InputError


class Laid(NamedTuple):
    """Means (step, series), and the years that stood in for others."""

    values: np.ndarray
    other_years: list[int]


class Profile:
    """Series with a time index, each value holding until the next is due."""

    def __init__(self, frame: pd.DataFrame, what: str) -> None:
        if not isinstance(frame.index, pd.DatetimeIndex) or frame.empty:
            raise InputError(f"{what} has no times. Give a table with time stamps as its index.")
        if frame.index.has_duplicates:
            raise InputError(f"{what} has a time twice. Give one value per step.")
        frame = frame.sort_index()
        try:
            self._values = frame.to_numpy(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{what} holds text ({error}). Give numbers.") from None
        self.what, self.times, self.spacing = what, frame.index, spacing(frame.index)
        self._starts = frame.index.as_unit("ns").asi8
        self._names, self.width = list(frame.columns), frame.shape[1]

    def lay_on(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> Laid:
        """Outside its span, a step takes the same date and time of the nearest year it has."""
        if (times.tz is None) != (self.times.tz is None):
            raise InputError(
                f"{self.what} and the wind data do not both have a time zone. Give timezone for "
                "the one without."
            )
        parts = step.value // math.gcd(step.value, self.spacing.value)
        offsets = np.arange(parts) * (step.value // parts)
        rows, other_years = self._rows((times.as_unit("ns").asi8[:, None] + offsets).ravel()), []
        if (rows < 0).any():
            moments = times.repeat(parts) + pd.to_timedelta(np.tile(offsets, len(times)))
            outside = (moments < self.times[0]) | (moments >= self.times[-1] + self.spacing)
            years = range(self.times[0].year, self.times[-1].year + 1)
            for year in sorted(years, key=lambda year: abs(year - times[0].year)):
                if (open_ := np.flatnonzero(outside & (rows < 0))).size:
                    rows[open_] = self._rows(self._in_year(moments[open_], year))
                    other_years += [year] if (rows[open_] >= 0).any() else []
        values = np.where(rows[:, None] >= 0, self._values[rows], np.nan)
        values = values.reshape(len(times), parts, -1).mean(axis=1)
        if not (known := np.isfinite(values)).all():
            self._refuse(times, known)
        return Laid(values, sorted(other_years))

    def _rows(self, moments_ns: np.ndarray) -> np.ndarray:
        rows = np.searchsorted(self._starts, moments_ns, "right") - 1
        return np.where(moments_ns < self._starts[rows] + self.spacing.value, rows, -1)

    def _in_year(self, moments: pd.DatetimeIndex, year: int) -> np.ndarray:
        """29 February becomes the 28th where there is none."""
        zone = self.times.tz
        shown = moments.tz_convert(zone).tz_localize(None) if zone else moments
        months = np.datetime64(f"{year:04d}-01") + (shown.month.to_numpy() - 1)
        last_days = (months + 1).astype("datetime64[D]") - 1
        days = np.minimum(months.astype("datetime64[D]") + (shown.day.to_numpy() - 1), last_days)
        moved = pd.DatetimeIndex(days) + (shown - shown.normalize())
        return on_wall_clock(moved, zone).as_unit("ns").asi8

    def _refuse(self, times: pd.DatetimeIndex, known: np.ndarray) -> None:
        missing = times[~known.all(axis=1)]
        lacking = ~known[~known.all(axis=1)][0]
        column = "" if lacking.all() else f" in the column '{self._names[lacking.argmax()]}'"
        raise InputError(
            f"{self.what} has no value for {missing[0]}{column}, and for {len(missing):,} steps in "
            f"all. It runs from {self.times[0]} to {self.times[-1]}. Give one for every step from "
            f"{times[0]} to {times[-1]}, or for those dates in another year."
        )


def on_wall_clock(shown: pd.DatetimeIndex, zone: object) -> pd.DatetimeIndex:
    """The moments at which a zone's clocks show these times, the first if they do so twice."""
    first = np.ones(len(shown), bool)
    return shown.tz_localize(zone, ambiguous=first, nonexistent=pd.Timedelta(hours=1))


def calendar_note(what: str, years: list[int]) -> str:
    return f"{what}: {' and '.join(map(str, years))} is matched to the run by day and time."
