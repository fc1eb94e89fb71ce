"""From a site's further inputs to a forecast of its own, which the other stages then work from."""

from typing import NamedTuple

import numpy as np

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.inputs import InputKinds
from mosaik_digmm.common.kinds import SOLAR, Ranges
from mosaik_digmm.estimators.recurrence import fill_forward, filled, known_mean
from mosaik_digmm.scheme.context import arcsine, inverse_arcsine, outcomes_and_stops, within_ends
from mosaik_digmm.scheme.replay import DAILY_HOURS, Stretch, forecasts_pu
from mosaik_digmm.scheme.stages.power_curve import ANOMALIES, PowerCurve

_NEAR_HOURS = 3  # of weather before and after a step, as weather models mistime it
_USUAL_HOURS = 10 * DAILY_HOURS  # long enough to average the weather, and short against a season
_CHANGE_HOURS = (-3, -2, -1, 1, 2, 3)
_FASTEST_SPEED = 100.0  # in m/s; more is a fill value
_DARK_PU = 0.003


class Forecasts(NamedTuple):
    """The steps with the forecast that reserve is held against, and with the site's own."""

    reference: Stretch
    own: Stretch
    inputs: dict[str, np.ndarray]


def column_names(names: tuple[str, ...]) -> list[str]:
    """Those of the power curve's X, in the order of `_columns`."""
    kinds, columns = InputKinds.of(names), ["given:forecast", "day:sine", "day:cosine"]
    if speeds := [u for u, _ in kinds.vectors] + kinds.speeds:
        columns += [f"speed:{name}" for name in speeds]
        columns += [f"change:{hours}h" for hours in _CHANGE_HOURS]
    if kinds.vectors or kinds.directions:
        columns += ["direction:east", "direction:north"]
    columns += [f"forecast:{name}" for name in kinds.forecasts]
    columns += [f"number:{name}" for name in kinds.numbers]
    return columns + [f"{kind}:{name}" for name in kinds.numbers for kind in ANOMALIES]


class OwnForecast(Stateful):
    """It is made for the step and for each hour of its window, from what is known by then."""

    def __init__(self, count: int, names: tuple[str, ...], clock: Clock) -> None:
        self._names, self._kinds = names, InputKinds.of(names)
        self._column_names = column_names(names)
        self._hours = min(clock.window_hours, _NEAR_HOURS)
        self.curve = PowerCurve(count, self._column_names, self._hours, clock)

    def forecasts(self, steps: Stretch, ranges: Ranges) -> Forecasts:
        hourly = slice(0, self._hours * steps.per_hour + 1, steps.per_hour)
        by_name = dict(zip(self._names, np.moveaxis(steps.inputs[..., hourly], 2, 0), strict=True))
        given = arcsine(steps.window_pu)
        columns = np.broadcast_arrays(given[..., hourly], *self._columns(steps, by_name, ranges))
        X = np.stack(columns, axis=3).reshape(*given.shape[:2], -1)
        outcomes, _ = outcomes_and_stops(steps)
        found = steps.out_of_sample("input_features", self.curve, X, outcomes)
        own, standardised = np.split(found, [self._hours + 1], axis=2)

        # Between the hours, the given forecast keeps its course.
        shift = filled(fill_forward(own - given[..., hourly]))
        window = filled(given + _by_step(shift, given, steps), _by_step(own, given, steps))
        window_pu = inverse_arcsine(within_ends(window))
        is_dark = (window_pu < _DARK_PU) | (steps.window_pu == 0)
        window_pu[is_dark & (steps.kind == SOLAR)[..., None]] = 0.0
        has_basis = ~np.isnan(given) | ~np.isnan(steps.inputs).all(axis=2)
        window_pu[~has_basis | (steps.span_mw[:, steps.new, None] == 0)] = np.nan

        inputs = dict(zip(self._column_names, np.moveaxis(standardised, 2, 0), strict=True))
        for name, column in zip(self._column_names, columns, strict=True):
            if name.startswith(("given", "forecast")):
                inputs[name] = column[..., 0]
        reference = steps.with_forecasts("forecast_pu", filled(steps.window_pu, window_pu))
        return Forecasts(reference, steps.with_forecasts("own_forecast_pu", window_pu), inputs)

    def _columns(
        self, steps: Stretch, by_name: dict[str, np.ndarray], ranges: Ranges
    ) -> list[np.ndarray]:
        """Each is (site, step, hour of the window)."""
        kinds = self._kinds
        hours = np.array(steps.steps)[:, None] / steps.per_hour + np.arange(self._hours + 1)
        day_angle = hours % DAILY_HOURS * (2 * np.pi / DAILY_HOURS)
        columns = [np.sin(day_angle), np.cos(day_angle)]

        speeds = [np.hypot(by_name[u], by_name[v]) for u, v in kinds.vectors]
        speeds += [by_name[name] for name in kinds.speeds]
        speeds = [np.where((one >= 0) & (one < _FASTEST_SPEED), one, np.nan) for one in speeds]
        if speeds:
            speed = known_mean(np.array(speeds), axis=0)
            around = _around(steps, "speed", speed)
            columns += speeds + [around[hours] - speed for hours in _CHANGE_HOURS]
        # Where the wind comes from, as weather services give it.
        angles = [np.arctan2(-by_name[u], -by_name[v]) for u, v in kinds.vectors]
        angles += [np.radians(by_name[name]) for name in kinds.directions]
        if angles:
            columns += [known_mean(np.sin(angles), axis=0), known_mean(np.cos(angles), axis=0)]

        for name in kinds.forecasts:
            columns.append(
                arcsine(forecasts_pu(by_name[name], steps.rating_mw, steps.kind, ranges))
            )
        columns += [by_name[name] for name in kinds.numbers]
        for name in kinds.numbers:
            columns += _anomalies(steps, name, by_name[name])
        return columns


def _around(steps: Stretch, name: str, hourly: np.ndarray) -> dict[int, np.ndarray]:
    """The values so many hours after each of the window's. Beyond it, the last one holds."""
    earlier = steps.steps_before(steps.keep(name, hourly[..., 0]), _NEAR_HOURS * steps.per_hour)
    beyond = np.full((*hourly.shape[:2], _NEAR_HOURS), np.nan)
    course = fill_forward(np.concatenate([earlier[..., :: -steps.per_hour], hourly, beyond], 2))
    starts = range(2 * _NEAR_HOURS + 1)
    return {start - _NEAR_HOURS: course[..., start : start + hourly.shape[2]] for start in starts}


def _anomalies(steps: Stretch, name: str, hourly: np.ndarray) -> list[np.ndarray]:
    """How far a number lies from its usual value at that time of day, as in `ANOMALIES`.

    This tells a cloudy noon from a clear winter's one, without knowing what the number is.
    """
    day, values = DAILY_HOURS * steps.per_hour, steps.keep(f"number:{name}", hourly[..., 0])

    def days_before(key: str, by_row: np.ndarray) -> np.ndarray:
        means = steps.running_mean(f"{key}:{name}", by_row, _USUAL_HOURS, rows=steps.new, lag=day)
        return steps.steps_before(means, day)[..., :: -steps.per_hour][..., : hourly.shape[2]]

    # Both means start from 0, so their ratio is right from the second day on.
    weight = days_before("usual_weight", np.where(np.isnan(values), np.nan, 1.0))
    anomaly = hourly - days_before("usual", values) / np.where(weight > 0, weight, np.nan)
    around = _around(steps, f"anomaly:{name}", anomaly)
    return [anomaly, known_mean(np.array(list(around.values())), axis=0), around[1] - around[-1]]


def _by_step(hourly: np.ndarray, window: np.ndarray, steps: Stretch) -> np.ndarray:
    """Interpolate values for the window's hours to all of its steps."""
    step_hours, hours = np.arange(window.shape[2]) / steps.per_hour, np.arange(hourly.shape[2])
    return hourly @ np.array([np.interp(step_hours, hours, one) for one in np.eye(len(hours))])
