"""What may be known when. Steps are counted from 0, and a step is named by its start."""

import datetime as dt
import functools
import math
import re
import zoneinfo
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, did_you_mean

STEP_MINUTES = (5, 10, 15, 20, 30, 60)
COLD_START_HOURS = 168
HOUR = pd.Timedelta(hours=1)
_DAY = dt.timedelta(days=1)
_TWO_LONG_DAYS_HOURS = 50


def checked_step(minutes: Any) -> int:
    if minutes not in STEP_MINUTES:
        raise InputError(
            f"A step of {minutes!r} minutes is not offered. Give 5, 10, 15, 20, 30 or 60."
        )
    return int(minutes)


def checked_gate(gate: Any) -> str:
    """Return it as HH:MM."""
    found = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", str(gate).strip())
    if not found:
        raise InputError(f"'{gate}' is no time of day. Write the gate as HH:MM, such as 11:00.")
    return f"{int(found[1]):02d}:{found[2]}"


def checked_zone(name: str) -> str:
    try:
        return zoneinfo.ZoneInfo(name).key
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        near = did_you_mean(name, sorted(zoneinfo.available_timezones()))
        raise InputError(
            f"'{name}' is no time zone. {near or 'Give one such as Europe/Brussels.'}"
        ) from None


def whole_steps(hours: float, step_minutes: int, what: str) -> int:
    """Five minutes may be written as 0.083 hours."""
    steps = hours * 60 / step_minutes
    if round(steps) < 1 or abs(steps - round(steps)) > 0.05:
        raise InputError(
            f"{what} is {hours:g}, which is no whole number of {step_minutes}-minute steps. Give "
            f"a multiple of {step_minutes / 60:.3g}, or another step_minutes."
        )
    return round(steps)


def in_hours(steps: float, step_minutes: int) -> float:
    """A whole number of hours stays an int, as it is in files and messages."""
    hours = steps * step_minutes / 60
    return int(hours) if hours == int(hours) else hours


def market_times(times: pd.DatetimeIndex, market_zone: str | None) -> pd.DatetimeIndex:
    """What the market's clocks show. Stamps with no zone are UTC's; with no market, so is this."""
    in_utc = times.tz_convert("UTC") if times.tz else times.tz_localize("UTC")
    # A zone given by name would have no summer time after 2037.
    return in_utc.tz_convert(market_zone and zoneinfo.ZoneInfo(market_zone)).tz_localize(None)


def step_minutes_on_clock(zone: dt.tzinfo | None, start: pd.Timestamp, step_minutes: int) -> int:
    """This step if UTC's steps are the zone's too, or else the longest that is: 30 in India."""
    seasons = (start, start + pd.Timedelta(days=182))
    offsets = [int(time.tz_convert(zone or dt.UTC).utcoffset().total_seconds()) for time in seasons]
    fitting = [m for m in STEP_MINUTES if not any(offset % (60 * m) for offset in offsets)]
    return step_minutes if step_minutes in fitting else max(fitting, default=step_minutes)


def require_zoned_data(market_zone: str | None, start: pd.Timestamp) -> None:
    if market_zone not in (None, "UTC") and start.tz is None:
        raise InputError(
            f"The data have no time zone, so they cannot be placed in {market_zone}. Give their "
            f"timezone (--timezone), such as UTC or {market_zone}, or tz_localize a DataFrame. If "
            "all their days have 24 hours on the market's clocks, leave market_zone out."
        )


class Day(NamedTuple):
    """A delivery day's steps, the newest step that has ended by its gate, and that gate."""

    steps: range
    last_ended: int
    gate: dt.datetime


@dataclass(frozen=True)
class Clock:
    """A fixed lead, or a gate in its place. A gate needs the `start` of step 0."""

    step_minutes: int = 60
    lead_hours: float | None = 24
    gate: str | None = None
    market_zone: str | None = None
    history_hours: int = 960
    window_hours: int = 3
    start: pd.Timestamp | None = None
    meter_delay_hours: float = 0

    def __post_init__(self) -> None:
        if self.gate and not self.market_zone and self.start is not None and self.start.tz:
            raise InputError(
                f"The data have a time zone, so the gate at {self.gate} needs one too. Give "
                "market_zone (--market-zone), such as Europe/Brussels."
            )
        if self.market_zone and self.start is not None and self.start.tz:
            self._check_market_steps(zoneinfo.ZoneInfo(self.market_zone), self.start)

    def _check_market_steps(self, zone: dt.tzinfo, start: pd.Timestamp) -> None:
        minutes = step_minutes_on_clock(zone, start, self.step_minutes)
        local = start.tz_convert(zone)
        if minutes != self.step_minutes and local.minute % self.step_minutes:
            raise InputError(
                f"The data's steps of {self.step_minutes} minutes begin at {local:%H:%M} in "
                f"{zone}, so they do not fit the market's days. Give step_minutes = {minutes} "
                "(--step), with data that are as fine, or hourly on the market's clock."
            )

    @functools.cached_property
    def per_hour(self) -> int:
        return 60 // self.step_minutes

    @property
    def step_length(self) -> pd.Timedelta:
        return pd.Timedelta(minutes=self.step_minutes)

    @property
    def window_steps(self) -> int:
        return self.window_hours * self.per_hour

    @functools.cached_property
    def longest_notice(self) -> int:
        """The most steps from a decision to the step that it is for."""
        if self.gate is None:
            return round((self.lead_hours or 0) * self.per_hour)
        return (_TWO_LONG_DAYS_HOURS - int(self.gate[:2])) * self.per_hour

    @functools.cached_property
    def meter_delay_steps(self) -> int:
        return round(self.meter_delay_hours * self.per_hour)

    @functools.cached_property
    def longest_lead(self) -> int:
        """The most steps for which a prediction waits for its outcome."""
        return self.longest_notice + self.meter_delay_steps

    @property
    def lead_days(self) -> float:
        """The longest lead, up to one day. Beyond that, the last measurement tells no less."""
        return min(self.longest_lead / self.per_hour / 24, 1.0)

    @property
    def steps_per_error(self) -> int:
        """How many steps go wrong for the same reason: those of an hour, or of a shorter lead."""
        return min(self.per_hour, self.longest_lead)

    @functools.cached_property
    def first_step(self) -> int:
        """The first that the whole history, or a cold week, may inform.

        Behind a gate it begins a day. Until the start is known, this is the latest that it can be.
        """
        last_of_history = (self.history_hours or COLD_START_HOURS) * self.per_hour - 1
        if self.gate is None:
            return last_of_history + self.longest_lead
        if self.start is None:
            return last_of_history + self.longest_lead + 1
        day = self.day(last_of_history)
        while self.due(day.steps.start) < last_of_history:
            day = self.day(day.steps.stop)
        return day.steps.start

    def due(self, step: int) -> int:
        """The newest step whose power the decision for `step` may use."""
        if self.gate is None:
            return step - self.longest_lead
        return self.day(step).last_ended - self.meter_delay_steps

    def dues(self, steps: range) -> np.ndarray:
        """`due` for each of the steps."""
        if self.gate is None:
            return np.arange(steps.start - self.longest_lead, steps.stop - self.longest_lead)
        return self._by_day(steps, lambda day: day.last_ended) - self.meter_delay_steps

    def steps_ahead(self, steps: range) -> np.ndarray:
        """How many later steps' forecasts each may use: behind a gate, none from after its day."""
        if self.gate is None:
            return np.full(len(steps), self.window_steps)
        last_of_day = self._by_day(steps, lambda day: day.steps.stop - 1)
        return np.minimum(last_of_day - np.arange(steps.start, steps.stop), self.window_steps)

    def _by_day(self, steps: range, value: Callable[[Day], int]) -> np.ndarray:
        values, row = np.empty(len(steps), dtype=int), 0
        while row < len(steps):
            day = self.day(steps[row])
            values[row : day.steps.stop - steps.start] = value(day)
            row = day.steps.stop - steps.start
        return values

    def leads_hours(self, steps: range) -> np.ndarray:
        return (np.arange(steps.start, steps.stop) - self.dues(steps)) / self.per_hour

    def time(self, step: int) -> pd.Timestamp:
        return self._start + step * self.step_length

    def name_of(self, step: int) -> str:
        """For a message: its time, or its number while the start is unknown."""
        return f"step {step}" if self.start is None else str(self.time(step))

    def times(self, steps: range) -> pd.DatetimeIndex:
        first = self.time(steps.start)
        return pd.date_range(first, periods=len(steps), freq=self.step_length, name="time")

    def decision_times(self, steps: range) -> pd.DatetimeIndex:
        """When each step is decided on. A forecast issued later than that is not used for it."""
        if self.gate is None:
            return self.times(steps) - self.longest_notice * self.step_length
        gates = pd.DatetimeIndex([self.day(step).gate for step in steps], tz="UTC")
        return gates.tz_convert(self._start.tz)

    def day(self, step: int) -> Day:
        """The delivery day in which `step` starts."""
        zone = zoneinfo.ZoneInfo(self.market_zone or "UTC")
        begins = self._start_utc + dt.timedelta(minutes=int(step) * self.step_minutes)
        return _day(
            self._start_utc, self.step_minutes, self.gate, zone, begins.astimezone(zone).date()
        )

    def steps_of_day(self, step: int) -> range:
        """Those of the market's day in which `step` starts."""
        return replace(self, gate="00:00", market_zone=self.market_zone or "UTC").day(step).steps

    def steps_of_date(self, date: dt.date) -> range:
        """Those that start on that day in the market's zone."""
        zone = zoneinfo.ZoneInfo(self.market_zone or "UTC")
        return _day(self._start_utc, self.step_minutes, "00:00", zone, date).steps

    @property
    def _start(self) -> pd.Timestamp:
        if self.start is None:
            raise InputError(
                "A gate needs to know the time. Give the first forecasts to run, as a DataFrame "
                "with time stamps as its index."
            )
        return self.start

    @functools.cached_property
    def _start_utc(self) -> dt.datetime:
        return dt.datetime.fromtimestamp(self._start.timestamp(), dt.UTC)


@functools.lru_cache(maxsize=16)
def _day(start: dt.datetime, step_minutes: int, gate: str, zone: dt.tzinfo, date: dt.date) -> Day:
    def moment(day: dt.date, time: str) -> dt.datetime:
        return dt.datetime.combine(day, dt.time.fromisoformat(time), zone).astimezone(dt.UTC)

    step, closes = dt.timedelta(minutes=step_minutes), moment(date - _DAY, gate)
    first, end = (math.ceil((moment(day, "00:00") - start) / step) for day in (date, date + _DAY))
    return Day(range(first, end), (closes - start) // step - 1, closes)
