"""Prices, profiles and schedules on a run's steps."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.common.calendar import in_year
from mosaik_digmm.common.clock import HOUR
from mosaik_digmm.common.steps import ISSUE_TIME, averaged, local_spacing, spacing
from mosaik_digmm.errors import InputError

FILL_METHODS = ("previous", "linear")
Fill = str | float | None
"""What goes into a gap: one of FILL_METHODS, or a number. With None, a gap is refused."""

_MINUTE = pd.Timedelta(minutes=1)


class Laid(NamedTuple):
    """Means (step, series), and how they came about. `other_years` stood in for the run's."""

    values: np.ndarray
    other_years: list[int]
    filled_steps: int
    is_held: bool


class TimeSeries:
    """Series with time stamps, each value holding until the next is due. `what` names them."""

    def __init__(self, frame: pd.DataFrame, what: str) -> None:
        if ISSUE_TIME in frame.index.names:
            raise InputError(
                f"{what} has issue times, and takes one value for each time. Keep one issue, and "
                'remove its times or read it with issues="ignore".'
            )
        if not isinstance(frame.index, pd.DatetimeIndex) or frame.empty:
            raise InputError(f"{what} has no times. Give a table with time stamps as its index.")
        if frame.index.has_duplicates:
            raise InputError(f"{what} has a time twice. Give one value per step.")
        try:
            frame = frame.sort_index().astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{what} holds text ({error}). Give numbers.") from None
        if (_ns(frame.index) % _MINUTE.value).any():  # so a step has at most 60 parts
            frame = averaged(frame, _MINUTE, pd.Timestamp(0, tz=frame.index.tz))
        self.what, self.times, self.spacing = what, frame.index, spacing(frame.index)
        self._names, self.width = list(frame.columns), frame.shape[1]
        self._values, self._starts_ns = frame.to_numpy(), _ns(frame.index)
        # Beyond an hour, a spacing counts only if it is the whole series'. Else rows are missing.
        minutes = local_spacing(frame.index, _MINUTE)
        self._spans_ns = np.full(len(frame), self.spacing.value)
        is_local = minutes <= 60
        self._spans_ns[is_local] = minutes[is_local].astype(np.int64) * _MINUTE.value

    def on_steps(
        self,
        times: pd.DatetimeIndex,
        step: pd.Timedelta,
        fill: Fill = None,
        remedy: str = "",
        any_year: bool = False,
    ) -> Laid:
        """Each step's mean of the values that it has, weighted by time.

        A step with none is filled, or else refused with the `remedy`. With a `fill`, what lies
        between values more than an hour apart is a gap too. With `any_year`, a step outside the
        series' span takes the same weekday and time, near the same date of the nearest year.
        """
        self._require_like_zone(times)
        spans_ns = self._spans_ns
        if fill is not None and self.spacing > HOUR:
            spans_ns = np.full_like(spans_ns, step.value)
        values, other_years = self._means(times, step, spans_ns, any_year)
        is_gap = np.isnan(values)
        if is_gap.any():
            if any_year:
                remedy = f" The same weekdays near those dates in another year serve too.{remedy}"
            elif is_gap.all():
                remedy = ""  # no filling mends another period
            if fill is None or is_gap.all():
                raise self._refusal(times, is_gap, remedy)
            if fill in FILL_METHODS:
                values[is_gap] = self._between(times, step, spans_ns, fill)[is_gap]
            else:
                values[is_gap] = fill
        is_held = bool((spans_ns > step.value).any())
        return Laid(values, other_years, int(is_gap.any(axis=1).sum()), is_held)

    def given_on(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> np.ndarray:
        """The same means with nothing filled or refused: a step with no value is NaN."""
        self._require_like_zone(times)
        return self._means(times, step, self._spans_ns, False)[0]

    def is_outside(self, times: pd.DatetimeIndex) -> np.ndarray:
        """Which times lie before or after the whole series."""
        return self._is_outside(_ns(times))

    def _is_outside(self, moments_ns: np.ndarray) -> np.ndarray:
        end_ns = self._starts_ns[-1] + self._spans_ns[-1]
        return (moments_ns < self._starts_ns[0]) | (moments_ns >= end_ns)

    def largest(self, column: int) -> float:
        return float(np.fmax.reduce(self._values[:, column]))

    @property
    def first_valid_time(self) -> pd.Timestamp:
        return self.times[np.isfinite(self._values).any(axis=1).argmax()]

    def _require_like_zone(self, times: pd.DatetimeIndex) -> None:
        if (times.tz is None) != (self.times.tz is None):
            raise InputError(
                f"{self.what} and the wind data do not both have a time zone. Give timezone for "
                "the one without."
            )

    def _means(
        self, times: pd.DatetimeIndex, step: pd.Timedelta, spans_ns: np.ndarray, any_year: bool
    ) -> tuple[np.ndarray, list[int]]:
        """Steps are cut into equal parts, so short that no value begins or ends within one."""
        begins_ns = _ns(times)
        edges_ns = np.concatenate([begins_ns, self._starts_ns, self._starts_ns + spans_ns])
        part_ns = max(np.gcd.reduce(edges_ns - edges_ns[0], initial=step.value), _MINUTE.value)
        offsets_ns = np.arange(0, step.value, part_ns)
        moments_ns = (begins_ns[:, None] + offsets_ns).ravel()
        rows, other_years = self._rows(moments_ns, spans_ns), list[int]()
        if any_year:
            rows, other_years = self._with_other_years(rows, moments_ns, spans_ns)
        values = self._values[rows].reshape(len(times), len(offsets_ns), self.width)
        known = np.isfinite(values) & (rows >= 0).reshape(len(times), len(offsets_ns), 1)
        values[~known] = 0
        with np.errstate(invalid="ignore"):
            return values.sum(axis=1) / known.sum(axis=1), other_years

    def _rows(self, moments_ns: np.ndarray, spans_ns: np.ndarray) -> np.ndarray:
        """The row that holds at each moment, or -1."""
        rows = np.searchsorted(self._starts_ns, moments_ns, "right") - 1
        return np.where(moments_ns < self._starts_ns[rows] + spans_ns[rows], rows, -1)

    def _with_other_years(
        self, rows: np.ndarray, moments_ns: np.ndarray, spans_ns: np.ndarray
    ) -> tuple[np.ndarray, list[int]]:
        outside = np.flatnonzero(self._is_outside(moments_ns))
        if not outside.size:
            return rows, []
        zone = self.times.tz
        moments = pd.DatetimeIndex(moments_ns, tz=zone)
        years = range(self.times[0].year, self.times[-1].year + 1)
        for year in sorted(years, key=lambda year: abs(year - moments[0].year)):
            for alike in in_year(moments[outside], year, zone):
                found = self._rows(_ns(alike), spans_ns)
                rows[outside] = np.where(rows[outside] < 0, found, rows[outside])
        used = rows[outside][rows[outside] >= 0]
        return rows, sorted(self.times[used].year.unique().tolist())

    def _between(
        self, times: pd.DatetimeIndex, step: pd.Timedelta, spans_ns: np.ndarray, method: Fill
    ) -> np.ndarray:
        """Values from each step's neighbours, which may lie before or after all of the `times`."""
        first = (self.times[0] - times[0]) // step
        last = (self.times[-1] - times[0]) // step
        around = times.union(times[0] + step * pd.RangeIndex(first, last + 1))
        table = pd.DataFrame(self._means(around, step, spans_ns, False)[0], around).sort_index()
        if method == "linear":
            table = table.interpolate("index")
        return table.ffill().bfill().reindex(times).to_numpy()

    def _refusal(self, times: pd.DatetimeIndex, is_gap: np.ndarray, remedy: str) -> InputError:
        steps = np.flatnonzero(is_gap.any(axis=1))
        lacking = is_gap[steps[0]]
        column = "" if lacking.all() else f" in the column '{self._names[lacking.argmax()]}'"
        return InputError(
            f"{self.what} has no value for {times[steps[0]]}{column}, and for {len(steps):,} steps "
            f"in all. It runs from {self.times[0]} to {self.times[-1]}. Give one for every step "
            f"from {times[0]} to {times[-1]}.{remedy}"
        )


def _ns(times: pd.DatetimeIndex) -> np.ndarray:
    return times.as_unit("ns").asi8


def one_series(values: Any, times: pd.Index, what: str) -> TimeSeries:
    """From a series, a table of one column, or a value for each of the `times`."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        values = pd.Series(values, times)
    frame = pd.DataFrame(values)
    if frame.shape[1] != 1:
        raise InputError(f"{what} has {frame.shape[1]} columns. Choose one.")
    return TimeSeries(frame, what)


def step_of(times: pd.DatetimeIndex) -> pd.Timedelta:
    """No step is longer than an hour, so times further apart are a choice of steps."""
    return min(spacing(times), HOUR)


def on_steps(
    values: Any, times: pd.Index, what: str, fill: Fill = None, remedy: str = ""
) -> np.ndarray:
    """A constant, or one series by `TimeSeries.on_steps`, for the steps that start at `times`."""
    if np.ndim(values) == 0:
        if not np.isfinite(float(values)):
            raise InputError(f"{what} is {values}. Give a number, or a series with time stamps.")
        return np.full(len(times), float(values))
    series = one_series(values, times, what)
    return series.on_steps(times, step_of(times), fill, remedy).values[:, 0]
