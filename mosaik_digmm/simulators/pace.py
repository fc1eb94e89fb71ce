"""When a simulator steps, in mosaik's ticks, and where those steps lie on the clock."""

import math
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd
from mosaik_api_v3.types import InputData, OutputData

from mosaik_digmm.common.clock import STEP_MINUTES, Clock, checked_step, market_times
from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.simulators.ports import Port, changed_ports, merged

SOME_MIDNIGHT = pd.Timestamp("1970-01-01")
_NEVER = 2**53  # a tick beyond the end of any run


def step_ticks(step_minutes: int, time_resolution: float) -> int:
    ticks = 60 * step_minutes / time_resolution
    if ticks < 1 or not math.isclose(ticks, round(ticks)):
        raise InputError(
            f"A step of {step_minutes} minutes is no whole number of ticks at time_resolution="
            f"{time_resolution:g}. Use a time_resolution of 1 or {60 * step_minutes}."
        )
    return round(ticks)


def _step_minutes(sid: str, time_resolution: float, step_size: int | None) -> int:
    minutes = 60 if step_size is None else round(step_size * time_resolution / 60, 6)
    if minutes not in STEP_MINUTES:
        raise InputError(
            f"{sid}: the step size is {step_size} ticks of {time_resolution:g} s, or {minutes:g} "
            "minutes. Make it 5, 10, 15, 20, 30 or 60 minutes, or give one of these as "
            "step_minutes, over which shorter steps are averaged."
        )
    return int(minutes)


class Pace:
    """mosaik calls a simulator every `step_size` ticks, and in between whenever an input comes.

    A step of the clock lasts `ticks`, and so may take several calls.
    """

    def __init__(
        self,
        sid: str,
        time_resolution: float,
        step_size: int | None,
        step_minutes: int | None,
        same_time_loops: bool,
    ) -> None:
        if step_size is not None and (not isinstance(step_size, int) or step_size < 1):
            raise InputError(f"step_size of {sid} is {step_size!r}. Give a whole number of ticks.")
        if step_minutes is None:
            step_minutes = _step_minutes(sid, time_resolution, step_size)
        self.step_minutes, self.tick_seconds = checked_step(step_minutes), time_resolution
        self.ticks = step_ticks(self.step_minutes, time_resolution)
        self.step_size = step_size or self.ticks
        if self.ticks % self.step_size:
            raise InputError(
                f"{sid}: the step size is {step_size} ticks of {time_resolution:g} s, which do not "
                f"add up to step_minutes={step_minutes}. Set step_size to {self.ticks} or a "
                "divisor of it."
            )
        self.time, self.next_time, self.opens = -1, 0, True
        self._sid, self._same_time_loops = sid, same_time_loops
        self.idles = False  # whether the latest call was passed over
        self._by_seconds = self._has_warned = self._expects_next_tick = False
        self._given: InputData = {}
        self._self_timed: set[Port] = set()
        self._passed_over: InputData = {}

    @property
    def per_hour(self) -> int:
        return 60 // self.step_minutes

    @property
    def step(self) -> int:
        return self.time // self.ticks

    @property
    def end(self) -> int:
        """The tick at which this step ends."""
        return (self.step + 1) * self.ticks

    @property
    def closes(self) -> bool:
        """Whether no more inputs are expected in this step."""
        return self.next_time >= self.end

    def regular_after(self, time: int) -> int:
        """The next call that needs no input."""
        return (time // self.step_size + 1) * self.step_size

    def arrive(self, time: int, inputs: InputData, max_advance: int) -> InputData | None:
        """Return the inputs to act on, or None if they count from the next call on.

        Those are the answers in a feedback loop, which a weak or time-shifted connection brings
        at once or one tick later. Acting on them would set the loop spinning.
        """
        if time == self.time:
            self.idles = not self._goes_round_again(inputs)
        elif time % self.step_size == 0:
            self.idles = False
        else:
            self.idles = self._is_shifted_answer(time, inputs)
            self._by_seconds |= not (self.idles or self._is_on_the_minute(time))
        self._given = merged(self._given, inputs)
        self._expects_next_tick = max_advance <= time
        self.next_time = self._next_call(time, max_advance + 1)
        self._passed_over = merged(self._passed_over, inputs)
        if self.idles:
            return None
        self.opens = time // self.ticks != self.step
        self.time = time
        taken, self._passed_over = self._passed_over, {}
        return taken

    def _goes_round_again(self, inputs: InputData) -> bool:
        changed = changed_ports(self._given, inputs)
        if changed and not (self._same_time_loops or self._has_warned):
            self._has_warned = True
            eid, attr, source = min(changed)
            warn(
                f"{self._sid}.{eid}: '{attr}' came from {source} in a same-time loop, after "
                f"{self._sid} had stepped, so it counts only from the next step or input on. Start "
                f"{self._sid} with same_time_loops=True to step again until the loop rests, or "
                "connect with time_shifted=1 if the delay is meant."
            )
        return bool(changed) and self._same_time_loops

    def _is_shifted_answer(self, time: int, inputs: InputData) -> bool:
        """mosaik does not tell a shifted connection from a source that steps a tick later.

        A source is known to keep its own time once it has changed at a tick that follows neither
        a call that was acted on nor a full minute. mosaik also foresees its steps.
        """
        changed = changed_ports(self._given, inputs)
        if time > self.time + 1:
            if not self._is_on_the_minute(time - 1):
                self._self_timed |= changed
            return False
        is_closing = self._by_seconds and time + 1 == self.regular_after(time)
        is_self_timed = self._expects_next_tick and bool(changed & self._self_timed)
        return not (self._is_on_the_minute(time) or is_closing or is_self_timed)

    def _next_call(self, time: int, next_input: int) -> int:
        regular = self.regular_after(time)
        if not time < next_input < regular:
            return regular
        if self._is_on_the_minute(next_input):
            return next_input
        if not self._by_seconds:  # it is rather a shift, or the run's end
            return regular
        # A shifted answer hides the inputs after it, so the step stays open until its last tick.
        return regular - 1 if next_input == time + 1 else next_input

    def _is_on_the_minute(self, time: int) -> bool:
        return round(time * self.tick_seconds, 6) % 60 == 0

    @staticmethod
    def no_news() -> OutputData:
        """The outputs of a call that was passed over: they wake nobody, and replace nothing.

        They are dated beyond the run, so that mosaik's cache keeps the last real ones.
        """
        nothing: Any = {"time": _NEVER}
        return nothing


def first_time(sid: str, start_time: Any, market_zone: str | None) -> pd.Timestamp:
    """The time of the first step. With no zone of its own, it is in the market's."""
    if start_time is None:
        if market_zone:
            raise InputError(
                f"{sid} has a market_zone, so it needs the date. Give start_time, the time of "
                "the first step, such as '2025-03-29 00:00'."
            )
        return SOME_MIDNIGHT
    try:
        time = pd.Timestamp(str(start_time))
    except ValueError:
        time = pd.NaT
    if time is not pd.NaT and market_zone and not time.tz:
        time = time.tz_localize(ZoneInfo(market_zone), ambiguous="NaT", nonexistent="NaT")
    if time is pd.NaT:
        raise InputError(
            f"start_time of {sid} is {start_time!r}, which names no single moment. Write it as "
            "'2025-03-29 00:00', with an offset such as +01:00 where the clocks change."
        )
    return time.tz_convert("UTC") if time.tz else time


def decided_until(clock: Clock, step: int) -> int:
    """The first step not yet decided in `step`: the next, or one whose gate is to come."""
    if clock.gate is None:
        return step + 1
    tomorrow = clock.day(clock.day(step).steps.stop)
    return tomorrow.steps.stop if step > tomorrow.last_ended else tomorrow.steps.start


def stamp(clock: Clock, step: int) -> str:
    """A step's start in ISO 8601, as the market's clocks show it."""
    times = clock.times(range(step, step + 1))
    if clock.market_zone:
        times = market_times(times, None).tz_localize("UTC").tz_convert(ZoneInfo(clock.market_zone))
    return times[0].isoformat()
