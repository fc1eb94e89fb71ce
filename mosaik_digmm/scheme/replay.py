"""The recent forecasts and measurements of some series, and what a model may know of them now."""

import math
from typing import NamedTuple

import numpy as np

from mosaik_digmm._kernel import inner, kernel
from mosaik_digmm._stateful import Part, Record
from mosaik_digmm.clock import Clock, newly_due
from mosaik_digmm.kinds import LOAD, SOLAR

CONTEXT = np.dtype(
    [
        ("forecast", float),
        ("before", float, 3),  # the mean forecasts of the three hours before, nearest first
        ("after", float, 3),
        ("step_before", float),
        ("step_after", float),
        ("trend", float),  # the forecasts' running mean over half a day
        ("errors", float, 3),  # the newest that the lead allows, newest first
        ("mean_errors", float, 3),  # running means over _ERROR_MEAN_HOURS
        ("powers", float, 2),
        ("stale_hours", float),  # for how long those have been estimates, for want of a measurement
        ("daily_error", float),  # the mean of the last days at this time of day
        ("daily_power", float),
        ("still_hours", float),  # for how long it has read no power
        ("has_run", float),
        ("stopped", bool),  # it has read no power for long, or ever, and may start at any time
        ("idle", bool),  # it is sure to give none: it is dark, or its rating is 0
        ("recency", float),  # the share of the last known error that may outlast the lead
        ("persistence", float),  # the forecast plus that much of the error; NaN while idle
        ("day_sine", float),  # two harmonics fit any phase, so the count of hours serves as a clock
        ("day_cosine", float),
    ]
)
"""What a model may know of a series now. Powers are angles: see `to_angle`."""

DUE = np.dtype(
    [
        ("forecast_pu", float),
        ("power_pu", float),
        ("span_mw", float),
        ("outcome", float),  # the power as an angle; NaN if it is missing, or the site has stopped
        ("change", float),  # from the power before it
    ]
)
"""A step whose power has just become known."""

_TIME_OF_DAY = np.dtype([("error", float), ("power", float), ("lit_days", float)])

_DAILY_MEAN_DAYS = 6
_LIT_DAYS = 3  # for so many days after any power, a time of day does not count as dark
_STILL_ANGLE, _STOP_HOURS = 0.02, 36  # 0.001 p.u.; calms are seldom that long
DARK_PU = 1e-6

_ERROR_MEAN_HOURS = (1.5, 6.0, 48.0)
_PAST_HOURS = 3
_SINE_TERMS = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(8)))

ERROR_PERSISTENCE = 0.9
"""The share of an error that is expected to last another hour, before anything is learnt."""


class Seen(NamedTuple):
    """What became known of some series in a stretch of steps, through which their ratings held."""

    ticks: np.ndarray
    context: np.ndarray  # (step, series)
    window_pu: np.ndarray  # (step, series, window + 1)
    held_pu: np.ndarray  # (step, series)
    due: np.ndarray  # (due step, series)
    kind: np.ndarray
    span_mw: np.ndarray

    def part(self, start: int, stop: int) -> "Seen":
        if stop - start == len(self.ticks):
            return self
        rows, first = slice(start, stop), self.ticks["first_due"][0]
        dues = newly_due(self.ticks[rows])
        by_step = self.ticks[rows], self.context[rows], self.window_pu[rows], self.held_pu[rows]
        due = self.due[dues.start - first : dues.stop - first]
        return Seen(*by_step, due, self.kind, self.span_mw)


@inner
def to_angle(power_pu: float) -> float:
    """Map [0, 1] onto itself by asin(sqrt(p)), which evens out the spread near both ends."""
    return math.asin(math.sqrt(power_pu)) * (2 / math.pi)


@inner
def from_angle(angle: float) -> float:
    """The inverse of `to_angle`, rising on past 0 and 1 so that quantiles there stay ordered."""
    # The sine is its Taylor series, exact to rounding, as a call would keep loops from being
    # vectorised. It is taken from the nearer end, and so is exact at both.
    is_high = angle > 0.5
    near = (1 - angle if is_high else angle) * (math.pi / 2)
    series = 0.0
    for term in _SINE_TERMS:
        series = series * (near * near) + term
    square = (near * series) ** 2 if near > 0 else -(near * near)
    return 1 - square if is_high else square


@inner
def per_unit(power_mw: float, span_mw: float, kind: int) -> float:
    """The place of an infeed between its lowest and its highest."""
    if not (math.isfinite(power_mw) and span_mw > 0):
        return np.nan
    share = min(max(power_mw / span_mw, 0.0), 1.0)
    return 1 - share if kind == LOAD else share


@kernel
def _convert_to_pu(values: np.ndarray, span_mw: np.ndarray, kind: np.ndarray) -> None:
    for t in range(values.shape[0]):
        for n in range(values.shape[1]):
            for k in range(values.shape[2]):
                values[t, n, k] = per_unit(values[t, n, k], span_mw[n], kind[n])


@inner
def _mean(angles: np.ndarray, first: int, end: int, fallback: float) -> float:
    """Of the known values from `first` to before `end`."""
    total, count = 0.0, 0
    for at in range(first, min(end, len(angles))):
        if not math.isnan(angles[at]):
            total += angles[at]
            count += 1
    return total / count if count else fallback


@inner
def _see_forecasts(row: Record, angles: np.ndarray, per_hour: int) -> None:
    """`angles` are the forecasts of the past hours, and then the window's."""
    now = _PAST_HOURS * per_hour
    earlier = later = row.forecast = angles[now]
    row.step_before = _mean(angles, now - 1, now, earlier)
    row.step_after = _mean(angles, now + 1, now + 2, later)
    for hour in range(_PAST_HOURS):
        end, first = now - hour * per_hour, now + 1 + hour * per_hour
        earlier = row.before[hour] = _mean(angles, end - per_hour, end, earlier)
        end = len(angles) if hour == _PAST_HOURS - 1 else first + per_hour
        later = row.after[hour] = _mean(angles, first, end, later)
    if not math.isnan(row.forecast):
        row.trend += (row.forecast - row.trend) / (12 * per_hour)


@inner
def _see_power(row: Record, outcome: float, expected: float, per_hour: int) -> None:
    errors, powers = row.errors, row.powers
    errors[2], errors[1], powers[1] = errors[1], errors[0], powers[0]
    if math.isnan(outcome):
        errors[0] *= ERROR_PERSISTENCE ** (1 / per_hour)
        powers[0] = min(max(expected + errors[0], 0.0), 1.0)
        row.stale_hours += 1 / per_hour
    else:
        errors[0], powers[0], row.stale_hours = outcome - expected, outcome, 0
    for i, hours in enumerate(_ERROR_MEAN_HOURS):
        row.mean_errors[i] += (errors[0] - row.mean_errors[i]) / (hours * per_hour)


@inner
def _watch_for_a_stop(row: Record, outcome: float, per_hour: int) -> None:
    if outcome > _STILL_ANGLE:
        row.still_hours, row.has_run = 0, 1
    elif not math.isnan(outcome):
        row.still_hours += 1 / per_hour
    row.stopped = row.still_hours > (_STOP_HOURS if row.has_run else 0)


@inner
def _see_time_of_day(usual: Record, outcome: float, expected: float) -> None:
    if not math.isnan(outcome):
        usual.error += (outcome - expected - usual.error) / _DAILY_MEAN_DAYS
        usual.power += (outcome - usual.power) / _DAILY_MEAN_DAYS
        usual.lit_days = _LIT_DAYS if from_angle(outcome) > DARK_PU else max(usual.lit_days - 1, 0)


@inner
def _see_outcome(row: Record, usual: Record, due: Record, held_pu: float, per_hour: int) -> None:
    outcome, expected = to_angle(due.power_pu), to_angle(held_pu)
    _watch_for_a_stop(row, outcome, per_hour)
    due.outcome = outcome = np.nan if row.stopped else outcome  # a stop is no forecast error
    due.change = outcome - row.powers[0]
    _see_power(row, outcome, expected, per_hour)
    _see_time_of_day(usual, outcome, expected)


@kernel
def _advance(
    context: np.ndarray,
    daily: np.ndarray,
    span_mw: np.ndarray,
    forecast_pu: np.ndarray,
    held_pu: np.ndarray,
    power_pu: np.ndarray,
    seen: Seen,
    new_power_pu: np.ndarray,
    angles: np.ndarray,
) -> None:
    """`angles` is room for each series' forecasts, from the past hours to the last window's end."""
    slots, first, width = forecast_pu.shape[1], seen.ticks[0], seen.window_pu.shape[2]
    per_hour, past = first.per_hour, _PAST_HOURS * first.per_hour
    for n in range(len(context)):
        for k in range(past):
            angles[n, k] = to_angle(forecast_pu[n, (first.step - past + k) % slots])
    for t in range(len(seen.ticks)):
        tick = seen.ticks[t]
        now, phase = tick.step % slots, tick.step / per_hour % 24 * (math.pi / 12)
        recency = ERROR_PERSISTENCE ** ((tick.step - tick.due) / per_hour)
        sine, cosine = math.sin(phase), math.cos(phase)
        for step in range(tick.first_due, tick.due + 1):
            slot, time = step % slots, step % daily.shape[1]
            for n in range(len(context)):
                due = seen.due[step - first.first_due, n]
                due.forecast_pu, due.power_pu = forecast_pu[n, slot], power_pu[n, slot]
                due.span_mw = span_mw[n, slot]
                _see_outcome(context[n], daily[n, time], due, held_pu[n, slot], per_hour)
        time = tick.step % daily.shape[1]
        for n in range(len(context)):
            row, usual, window = context[n], daily[n, time], seen.window_pu[t, n]
            for k in range(width):  # mostly the last step's window held the same forecast
                if t == 0 or k == width - 1 or window[k] != seen.window_pu[t - 1, n, k + 1]:
                    angles[n, past + t + k] = to_angle(window[k])
            _see_forecasts(row, angles[n, t : t + past + width], per_hour)
            forecast_pu[n, now] = forecast = window[0]
            held_pu[n, now] = held_pu[n, now - 1] if math.isnan(forecast) else forecast
            span_mw[n, now], power_pu[n, now] = seen.span_mw[n], new_power_pu[t, n]
            row.daily_error, row.daily_power = usual.error, usual.power
            dark = seen.kind[n] == SOLAR and forecast <= DARK_PU and usual.lit_days == 0
            row.idle = dark or seen.span_mw[n] == 0
            row.recency, row.day_sine, row.day_cosine = recency, sine, cosine
            row.persistence = np.nan if row.idle else row.forecast + row.errors[0] * recency
            seen.context[t, n], seen.held_pu[t, n] = row, held_pu[n, now]


class Timeline(Part):
    """Ring buffers in p.u. over the longest lead and a few hours more, for series of each `kind`.

    A measurement may be entered as soon as its step has begun. Models see it once it is due.
    """

    def __init__(self, kind: np.ndarray, clock: Clock) -> None:
        self._slots = slots = clock.longest_lead + _PAST_HOURS * clock.per_hour
        self.kind, count = kind.copy(), len(kind)
        self.span_mw = np.zeros((count, slots))  # from the lowest infeed to the highest
        self.forecast_pu = np.full((count, slots), np.nan)
        self.held_pu = np.zeros((count, slots))  # the last forecast that was not missing
        self.held_pu[kind == LOAD] = 1.0
        self.power_pu = np.full((count, slots), np.nan)
        self.context = np.zeros(count, CONTEXT)
        self.daily = np.zeros((count, 24 * clock.per_hour), _TIME_OF_DAY)

    def slot(self, step: int) -> int:
        return step % self._slots

    def in_pu(self, values_mw: np.ndarray, span_mw: np.ndarray) -> np.ndarray:
        """Convert values (step, series) or (step, series, k)."""
        values = np.array(np.atleast_3d(values_mw), float, order="C")
        _convert_to_pu(values, span_mw, self.kind)
        return values.reshape(values_mw.shape)

    def measure(self, step: int, power_mw: np.ndarray) -> None:
        """A gap does not erase what was given before."""
        power_pu = self.in_pu(power_mw[None], self.span_mw[:, self.slot(step)].copy())[0]
        np.copyto(self.power_pu[:, self.slot(step)], power_pu, where=~np.isnan(power_pu))

    def advance(
        self, ticks: np.ndarray, window_pu: np.ndarray, power_pu: np.ndarray, span_mw: np.ndarray
    ) -> Seen:
        """Go through steps with the forecasts for each and the coming ones, and its power."""
        context, held_pu = np.empty(power_pu.shape, CONTEXT), np.empty(power_pu.shape)
        due = np.empty((len(newly_due(ticks)), len(self.kind)), DUE)
        seen = Seen(ticks, context, window_pu, held_pu, due, self.kind, span_mw)
        buffers = self.span_mw, self.forecast_pu, self.held_pu, self.power_pu
        room = np.empty((len(self.kind), self._slots + len(ticks) + window_pu.shape[2]))
        _advance(self.context, self.daily, *buffers, seen, power_pu, room)
        return seen
