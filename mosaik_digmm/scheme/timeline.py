"""The recent forecasts and measurements of some series, and what a model may know of them now."""

import math

import numpy as np

from mosaik_digmm._kernel import kernel
from mosaik_digmm.scheme.part import Part

CONTEXT = np.dtype(
    [
        ("forecast", float),
        ("before", float, 3),  # the forecasts one, two and three hours before
        ("after", float, 3),
        ("trend", float),  # the forecasts' running mean over half a day
        ("errors", float, 3),  # the newest that the lead allows, newest first
        ("powers", float, 2),
        ("stale_hours", float),  # for how long those have been estimates, for want of a measurement
        ("outcome", float),  # the power measured `lead` hours ago, NaN if it is missing
    ]
)
"""What a model may know of a series now. Powers are angles: see `to_angle`."""

ERROR_PERSISTENCE = 0.9
"""The share of an error that is expected to last another hour, before anything is learnt."""


@kernel
def to_angle(power_pu: float) -> float:
    """Map [0, 1] onto itself by asin(sqrt(p)), which evens out the spread near both ends."""
    return math.asin(math.sqrt(power_pu)) * (2 / math.pi)


@kernel
def from_angle(angle: float) -> float:
    """The inverse of `to_angle`, rising on past 0 and 1 so that quantiles there stay ordered."""
    if 0 < angle < 1:
        return math.sin(angle * (math.pi / 2)) ** 2
    beyond = angle if angle <= 0 else angle - 1
    return (angle >= 1) + beyond * abs(beyond) * (math.pi / 2) ** 2


@kernel
def _per_unit(power_mw: float, rating_mw: float) -> float:
    return min(max(power_mw / rating_mw, 0.0), 1.0) if math.isfinite(power_mw) else np.nan


@kernel
def _measure(power_pu: np.ndarray, slot: int, power_mw: np.ndarray, rating_mw: np.ndarray) -> None:
    for n in range(len(power_pu)):
        if math.isfinite(power_mw[n]):  # a gap does not erase what was given before
            power_pu[n, slot] = _per_unit(power_mw[n], rating_mw[n])


@kernel
def _take_forecasts(
    forecast_pu: np.ndarray,
    held_pu: np.ndarray,
    window_pu: np.ndarray,
    hour: int,
    window_mw: np.ndarray,
    rating_mw: np.ndarray,
) -> None:
    span = forecast_pu.shape[1]
    for n in range(len(forecast_pu)):
        for ahead in range(window_pu.shape[1]):
            window_pu[n, ahead] = _per_unit(window_mw[n, ahead], rating_mw[n])
        forecast_pu[n, hour % span] = now = window_pu[n, 0]
        held_pu[n, hour % span] = held_pu[n, (hour - 1) % span] if math.isnan(now) else now


@kernel
def _advance(
    context: np.ndarray,
    forecast_pu: np.ndarray,
    held_pu: np.ndarray,
    power_pu: np.ndarray,
    window_pu: np.ndarray,
    hour: int,
    lead: int,
    window_mw: np.ndarray,
    rating_mw: np.ndarray,
) -> None:
    """Take the forecasts, then refresh the context."""
    _take_forecasts(forecast_pu, held_pu, window_pu, hour, window_mw, rating_mw)
    span, window = forecast_pu.shape[1], window_pu.shape[1] - 1
    due = (hour - lead) % span
    for n in range(len(context)):
        row = context[n]
        earlier = later = row.forecast = to_angle(window_pu[n, 0])
        for step in range(1, 4):
            past = to_angle(forecast_pu[n, (hour - step) % span])
            earlier = row.before[step - 1] = earlier if math.isnan(past) else past
            total, count = 0.0, 0
            for ahead in range(step, (window if step == 3 else min(step, window)) + 1):
                if not math.isnan(window_pu[n, ahead]):
                    total += to_angle(window_pu[n, ahead])
                    count += 1
            later = row.after[step - 1] = total / count if count else later
        if not math.isnan(row.forecast):
            row.trend += (row.forecast - row.trend) / 12

        row.outcome, errors, powers = to_angle(power_pu[n, due]), row.errors, row.powers
        errors[2], errors[1], powers[1] = errors[1], errors[0], powers[0]
        expected = to_angle(held_pu[n, due])
        if math.isnan(row.outcome):
            errors[0] *= ERROR_PERSISTENCE
            powers[0] = min(max(expected + errors[0], 0.0), 1.0)
            row.stale_hours += 1
        else:
            errors[0], powers[0], row.stale_hours = row.outcome - expected, row.outcome, 0
        power_pu[n, hour % span] = np.nan


class Timeline(Part):
    """Ring buffers in p.u. over the last `lead` hours and a few more, for `count` series.

    A measurement may be entered as soon as its hour has begun. Models see it `lead` hours later.
    """

    def __init__(self, count: int, lead: int, window: int) -> None:
        self.lead, self._span = lead, lead + 3
        self.forecast_pu = np.full((count, self._span), np.nan)
        self.held_pu = np.zeros((count, self._span))  # the last forecast that was not missing
        self.power_pu = np.full((count, self._span), np.nan)
        self.window_pu = np.full((count, window + 1), np.nan)
        self.context = np.zeros(count, CONTEXT)

    def slot(self, hour: int) -> int:
        return hour % self._span

    def measure(self, hour: int, power_mw: np.ndarray, rating_mw: np.ndarray) -> None:
        _measure(self.power_pu, hour % self._span, power_mw, rating_mw)

    def advance(self, hour: int, window_mw: np.ndarray, rating_mw: np.ndarray) -> None:
        """Begin `hour` with the forecasts (count, window + 1) for it and the coming hours."""
        buffers = self.forecast_pu, self.held_pu, self.power_pu, self.window_pu
        _advance(self.context, *buffers, hour, self.lead, window_mw, rating_mw)
