"""The recent forecasts and measurements of some series, and what a model may know of them now."""

import math

import numpy as np

from mosaik_digmm._kernel import inner, kernel
from mosaik_digmm.clock import Clock, Tick
from mosaik_digmm.kinds import LOAD, SOLAR
from mosaik_digmm.scheme.part import Part, Record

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
    ]
)
"""What a model may know of a series now. Powers are angles: see `to_angle`."""

_TIME_OF_DAY = np.dtype([("error", float), ("power", float), ("lit_days", float)])

_DAILY_MEAN_DAYS = 6
_LIT_DAYS = 3  # for so many days after any power, a time of day does not count as dark
_STILL_ANGLE, _STOP_HOURS = 0.02, 36  # 0.001 p.u.; calms are seldom that long
DARK_PU = 1e-6

_ERROR_MEAN_HOURS = (1.5, 6.0, 48.0)
_PAST_HOURS = 3

ERROR_PERSISTENCE = 0.9
"""The share of an error that is expected to last another hour, before anything is learnt."""


@kernel
def to_angle(power_pu: float) -> float:
    """Map [0, 1] onto itself by asin(sqrt(p)), which evens out the spread near both ends."""
    return math.asin(math.sqrt(power_pu)) * (2 / math.pi)


@inner
def from_angle(angle: float) -> float:
    """The inverse of `to_angle`, rising on past 0 and 1 so that quantiles there stay ordered."""
    if 0 < angle < 1:
        return math.sin(angle * (math.pi / 2)) ** 2
    beyond = angle if angle <= 0 else angle - 1
    return (angle >= 1) + beyond * abs(beyond) * (math.pi / 2) ** 2


@inner
def _per_unit(power_mw: float, span_mw: float, kind: int) -> float:
    """The place of an infeed between its lowest and its highest."""
    if not (math.isfinite(power_mw) and span_mw > 0):
        return np.nan
    share = min(max(power_mw / span_mw, 0.0), 1.0)
    return 1 - share if kind == LOAD else share


@kernel
def _measure(
    power_pu: np.ndarray, span_mw: np.ndarray, kind: np.ndarray, slot: int, power_mw: np.ndarray
) -> None:
    for n in range(len(power_pu)):
        if math.isfinite(power_mw[n]):  # a gap does not erase what was given before
            power_pu[n, slot] = _per_unit(power_mw[n], span_mw[n, slot], kind[n])


@inner
def _mean_angle(values_pu: np.ndarray, first: int, end: int, fallback: float) -> float:
    """Over the known values from `first` to before `end`, which may wrap around."""
    total, count = 0.0, 0
    for at in range(first, end):
        if not math.isnan(values_pu[at % len(values_pu)]):
            total += to_angle(values_pu[at % len(values_pu)])
            count += 1
    return total / count if count else fallback


@inner
def _see_forecasts(row: Record, past_pu: np.ndarray, window_pu: np.ndarray, tick: Tick) -> None:
    step, per_hour = tick.step, tick.per_hour
    earlier = later = row.forecast = to_angle(window_pu[0])
    row.step_before = _mean_angle(past_pu, step - 1, step, earlier)
    row.step_after = _mean_angle(window_pu, 1, min(2, len(window_pu)), later)
    for hour in range(_PAST_HOURS):
        end = step - hour * per_hour
        earlier = row.before[hour] = _mean_angle(past_pu, end - per_hour, end, earlier)
        first = 1 + hour * per_hour
        end = len(window_pu) if hour == _PAST_HOURS - 1 else min(first + per_hour, len(window_pu))
        later = row.after[hour] = _mean_angle(window_pu, first, end, later)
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


@kernel
def _advance(
    context: np.ndarray,
    daily: np.ndarray,
    kind: np.ndarray,
    forecast_pu: np.ndarray,
    held_pu: np.ndarray,
    power_pu: np.ndarray,
    window_pu: np.ndarray,
    tick: Tick,
    window_mw: np.ndarray,
    span_mw: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Take the forecasts, refresh the context, and return the outcomes and their changes."""
    slots, due_count = forecast_pu.shape[1], tick.due + 1 - tick.first_due
    now = tick.step % slots
    outcomes, changes = np.empty((len(context), due_count)), np.empty((len(context), due_count))
    for n, row in enumerate(context):
        for ahead in range(window_pu.shape[1]):
            window_pu[n, ahead] = _per_unit(window_mw[n, ahead], span_mw[n], kind[n])
        forecast_pu[n, now] = forecast = window_pu[n, 0]
        held_pu[n, now] = held_pu[n, now - 1] if math.isnan(forecast) else forecast
        _see_forecasts(row, forecast_pu[n], window_pu[n], tick)
        for k in range(due_count):
            due = tick.first_due + k
            outcome, expected = (
                to_angle(power_pu[n, due % slots]),
                to_angle(held_pu[n, due % slots]),
            )
            _watch_for_a_stop(row, outcome, tick.per_hour)
            outcomes[n, k] = outcome = np.nan if row.stopped else outcome  # no forecast error
            changes[n, k] = outcome - row.powers[0]
            _see_power(row, outcome, expected, tick.per_hour)
            _see_time_of_day(daily[n, due % daily.shape[1]], outcome, expected)
        power_pu[n, now] = np.nan
        usual = daily[n, tick.step % daily.shape[1]]
        row.daily_error, row.daily_power = usual.error, usual.power
        dark = kind[n] == SOLAR and forecast <= DARK_PU and usual.lit_days == 0
        row.idle = dark or span_mw[n] == 0
    return outcomes, changes


def recency(tick: Tick) -> float:
    """The share of the last known error that is expected to outlast the lead."""
    return ERROR_PERSISTENCE**tick.lead_hours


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
        self.window_pu = np.full((count, clock.window_steps + 1), np.nan)
        self.context = np.zeros(count, CONTEXT)
        self.daily = np.zeros((count, 24 * clock.per_hour), _TIME_OF_DAY)

    @property
    def outcomes(self) -> np.ndarray:
        """The powers (count, due steps) that have just become known; NaN where one is missing."""
        return self._news[0]

    @property
    def changes(self) -> np.ndarray:
        """How far each of those lies from the power before it."""
        return self._news[1]

    def slot(self, step: int) -> int:
        return step % self._slots

    def measure(self, step: int, power_mw: np.ndarray) -> None:
        _measure(self.power_pu, self.span_mw, self.kind, self.slot(step), power_mw)

    def advance(self, tick: Tick, window_mw: np.ndarray, span_mw: np.ndarray) -> None:
        """Begin a step with the forecasts (count, window + 1) for it and the coming steps."""
        self.span_mw[:, self.slot(tick.step)] = span_mw
        known = self.context, self.daily, self.kind
        buffers = self.forecast_pu, self.held_pu, self.power_pu, self.window_pu
        self._news = _advance(*known, *buffers, tick, window_mw, span_mw)
