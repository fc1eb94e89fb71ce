"""What the stages see, by name. To add a feature, add a line to one of these tables.

A function gets the `Context` and returns an array (series, step). Its `scale` sets how firmly the
ridge holds it back: at a larger one, it has more say. Saved states know a feature by its name, so
they open after one is added or taken out. If you change what one means, give it a new name.

Each table may use what the stages before it have set: LOCATION `c.mean`, SCALE also `c.location`
and the residuals, and CORRECTION also `c.scale`.

The numbers were chosen on the 17 cases of docs/method/accuracy.md. Those within a function only
bring its values to about unit size, or keep a logarithm away from 0.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, cast

import numpy as np

from mosaik_digmm.common.kinds import LOAD, SOLAR
from mosaik_digmm.estimators.recurrence import filled
from mosaik_digmm.scheme.context import Context, Surroundings, hats, within_ends

_NODES = 6  # of a piecewise linear curve
_FULL_ANOMALIES = 4  # more share the say of so many


class Feature(NamedTuple):
    """With a `width`, the function returns so many columns, on a last axis."""

    name: str
    scale: float
    function: Callable[[Context], np.ndarray | float]
    width: int = 0


class Table:
    """Features side by side. `names` has one for each column."""

    def __init__(self, features: list[Feature]) -> None:
        if len({feature.name for feature in features}) < len(features):
            raise ValueError("Two features of a table have the same name. Give each its own.")
        self.names: list[str] = []
        self._features, self._places, scales = features, list[int | slice](), []
        for feature in features:
            first = len(self.names)
            if feature.width:
                self.names += [f"{feature.name}_{column}" for column in range(feature.width)]
                self._places.append(slice(first, len(self.names)))
            else:
                self.names.append(feature.name)
                self._places.append(first)
            scales += [feature.scale] * (len(self.names) - first)
        self._scales = np.array(scales, float)

    def evaluate(self, context: Surroundings) -> np.ndarray:
        """Return X (series, step, column). Only SHARED_COLUMNS can do without a whole Context."""
        X = np.empty((*context.forecast.shape, len(self.names)))
        for feature, place in zip(self._features, self._places, strict=True):
            try:
                X[..., place] = feature.function(cast(Context, context))
            except (AttributeError, ValueError) as error:
                error.add_note(
                    f"In the feature '{feature.name}'. If shapes differ, arrays by step and by row "
                    "may be mixed up. See docs/method/architecture.md."
                )
                raise
        return X * self._scales


def _curve(name: str, scale: float, function: Callable[[Context], np.ndarray]) -> Feature:
    """Any piecewise linear function of a value between 0 and 1."""
    return Feature(name, scale, lambda c: hats(function(c), _NODES), _NODES)


def _midrange(level: np.ndarray) -> np.ndarray:
    """0 in a calm and at the rating, where the power curve is flat, and 1 half way."""
    return np.sin(np.pi * within_ends(level))


def _squash(values: np.ndarray) -> np.ndarray:
    """Leave small values as they are, and tame large ones."""
    return values / np.sqrt(1 + np.abs(values) / 2)


def _in_residuals(values: np.ndarray, c: Context) -> np.ndarray:
    return _squash(values / (c.expected_residual + 0.02))


def _nearest(forecasts: np.ndarray, c: Context) -> np.ndarray:
    """Of the `earlier` or `later` ones."""
    return filled(forecasts[..., 0], c.forecast) if forecasts.shape[2] else c.forecast


def _fresh(c: Context, gain: float) -> np.ndarray:
    """A factor for what rests on the newest measurement, and so says more at a short lead.

    It runs from 0.3 at a long lead to 0.3 + `gain`, which each table keeps the same throughout.
    """
    return 0.3 + gain * c.recency


def _last_residual(c: Context) -> np.ndarray:
    return c.steps.newest(c.history.outcomes - c.history.means)


def _log_residual(c: Context, hours: float) -> np.ndarray:
    """0 if the last hours' residuals were as usual. The offset tames a few small ones."""
    return np.log((c.recent_residual(hours) + 0.2) / 1.2)


SHARED_COLUMNS = [
    # A neighbour's forecasts and errors show weather that is on its way.
    Feature("forecast", 1, lambda c: c.forecast),
    Feature("before_1h", 1, lambda c: c.before[0]),
    Feature("after_1h", 1, lambda c: c.after[0]),
    Feature("before_2h_3h", 1, lambda c: (c.before[1] + c.before[2]) / 2),
    Feature("after_2h_3h", 1, lambda c: (c.after[1] + c.after[2]) / 2),
    Feature("error", 1, lambda c: c.error[0]),
    Feature("error_before", 1, lambda c: c.error[1]),
]
"""What each series adds to the joint Gaussian."""

LOCATION = [
    # The conditional mean may overdo its shift, above all when that is large.
    Feature("mean", 1, lambda c: c.mean - c.forecast),
    Feature("shift_by_level", 2, lambda c: np.abs(c.mean - c.forecast) * (c.mean - 0.5)),
    # Forecasts mistime ramps, so those of the hours around a step tell of it too.
    Feature("before_3h", 1, lambda c: c.before[2] - c.forecast),
    Feature("before_2h", 1, lambda c: c.before[1] - c.forecast),
    Feature("before_1h", 1, lambda c: c.before[0] - c.forecast),
    Feature("step_before", 1, lambda c: _nearest(c.earlier, c) - c.forecast),
    Feature("step_after", 1, lambda c: _nearest(c.later, c) - c.forecast),
    Feature("after_1h", 1, lambda c: c.after[0] - c.forecast),
    Feature("after_2h", 1, lambda c: c.after[1] - c.forecast),
    Feature("after_3h", 1, lambda c: c.after[2] - c.forecast),
    Feature("trend", 1, lambda c: c.trend - c.forecast),
    # A rough forecast is unsure, and so best pulled toward the middle.
    Feature("roughness", 0.5, lambda c: c.roughness),
    Feature("roughness_by_level", 1, lambda c: c.roughness * (c.mean - 0.5)),
    # Errors last.
    Feature("error", 1, lambda c: c.error[0] * _fresh(c, 2)),
    Feature("error_before", 1, lambda c: c.error[1] * _fresh(c, 2)),
    Feature("error_6h", 1, lambda c: c.running_mean("error", c.history.errors, 6) * _fresh(c, 2)),
    Feature("last_residual", 2, lambda c: _last_residual(c) * c.recency),
    # A forecast's bias depends on the time of day, and on the level of power.
    Feature("daily_cycle", 0.3, lambda c: c.daily_cycle * _midrange(c.mean)[..., None], 4),
    Feature("daily_error", 0.5, lambda c: c.daily_mean("error", c.history.raw_errors, 6)),
    _curve("mean_curve", 0.5, lambda c: c.mean),
    _curve("forecast_curve", 0.5, lambda c: c.forecast),
    Feature("power_curve", 1, lambda c: hats(c.power, _NODES) * c.recency[:, None], _NODES),
]
"""For how far the outcome lies from the conditional mean."""

SCALE = [
    Feature("constant", 3, lambda c: 1.0),
    # Large residuals come in runs, of hours and of weeks.
    Feature("residual_1.5h", 1, lambda c: _log_residual(c, 1.5) * _fresh(c, 1)),
    Feature("residual_6h", 1, lambda c: _log_residual(c, 6)),
    Feature("residual_36h", 1, lambda c: np.log(c.recent_residual(36))),
    Feature("residual_300h", 1.5, lambda c: np.log(c.recent_residual(300))),
    Feature("error_size", 1, lambda c: np.log(c.error_size + 0.03) * _fresh(c, 1)),
    # A ramp may be mistimed, and a forecast that needs much correcting is a poor one.
    Feature("roughness", 1, lambda c: np.log(c.roughness + 0.03) + 2),
    Feature("shift", 5, lambda c: np.abs(c.location - c.forecast)),
    # Turbulence follows the sun, and errors are largest where the power curve is steep.
    Feature("daily_cycle", 0.6, lambda c: c.daily_cycle, 4),
    _curve("location_curve", 2, lambda c: c.location),
    _curve("forecast_curve", 1, lambda c: c.forecast),
]
"""For the logarithm of the scale, against the expected residual."""

CORRECTION = [
    Feature("constant", 1, lambda c: 1.0),
    # What the stages before it have said.
    Feature("location", 4, lambda c: c.location - 0.5),
    Feature("shift", 1, lambda c: _in_residuals(c.location - c.forecast, c)),
    Feature("mean", 1, lambda c: _in_residuals(2 * (c.mean - c.location), c)),
    Feature("scale", 2, lambda c: np.log(c.scale / c.expected_residual)),
    Feature("expected_residual", 1, lambda c: np.log(c.expected_residual / 0.07)),
    # The forecast's course, whose worth depends on the level of power.
    Feature("forecast", 3, lambda c: c.forecast - 0.5),
    Feature("ramp", 1, lambda c: np.log(np.abs(c.after[0] - c.before[0]) + 0.02) + 2.5),
    Feature("roughness", 1, lambda c: np.log(c.roughness + 0.03) + 2),
    Feature("before_1h", 1, lambda c: _squash(8 * (c.before[0] - c.forecast))),
    Feature("before_2h", 1, lambda c: _squash(8 * (c.before[1] - c.forecast))),
    Feature("before_3h", 1, lambda c: _squash(8 * (c.before[2] - c.forecast))),
    Feature("after_1h", 1, lambda c: _squash(8 * (c.after[0] - c.forecast))),
    Feature("after_2h", 1, lambda c: _squash(8 * (c.after[1] - c.forecast))),
    Feature("after_3h", 1, lambda c: _squash(8 * (c.after[2] - c.forecast))),
    Feature("trend", 1, lambda c: _squash(5 * (c.trend - c.forecast))),
    # The last measurements.
    Feature("error", 1, lambda c: _squash(5 * c.error[0]) * _fresh(c, 0.7)),
    Feature("error_size", 1, lambda c: np.log(c.error_size + 0.02) * _fresh(c, 0.7)),
    Feature("error_change", 1, lambda c: _in_residuals(c.error[0] - c.error[1], c) * c.recency),
    Feature("error_6h", 0.7, lambda c: _squash(8 * c.running_mean("error", c.history.errors, 6))),
    Feature("residual_1.5h", 1, lambda c: _log_residual(c, 1.5) * _fresh(c, 0.7)),
    Feature("residual_36h", 2, lambda c: np.log(c.recent_residual(36))),
    Feature("power", 3, lambda c: (c.power - 0.5) * _fresh(c, 0.7)),
    Feature("power_from_location", 1, lambda c: _in_residuals(c.power - c.location, c) * c.recency),
    # Power at an end of its range tends to stay there.
    Feature("at_zero", 2, lambda c: (c.power <= 0.01) * c.recency),
    Feature("at_rating", 2, lambda c: (c.power >= 0.97) * c.recency),
    # Each kind has a day of its own.
    Feature("day_sine", 0.7, lambda c: c.daily_cycle[:, 0]),
    Feature("day_cosine", 0.7, lambda c: c.daily_cycle[:, 1]),
    Feature("is_solar", 2, lambda c: c.steps.kind == SOLAR),
    Feature("is_load", 2, lambda c: c.steps.kind == LOAD),
]
"""For the correction, which serves all sites. So each is of about unit size at any site."""


class Tables(NamedTuple):
    location: Table
    scale: Table
    correction: Table


@cache
def shared_table() -> Table:
    return Table(SHARED_COLUMNS)


@cache
def tables(inputs: tuple[str, ...]) -> Tables:
    """Those above, and features of the further `inputs`. `c.forecast` is then the site's own."""
    location, scale, correction = [*LOCATION], [*SCALE], [*CORRECTION]
    for name in inputs:
        if name.startswith(("given", "forecast")):
            # The own forecast may trust another too little, and where they differ it is unsure.
            location.append(Feature(name, 1, partial(_difference, name)))
            scale.append(Feature(name, 1, partial(_disagreement, name)))
            correction.append(Feature(name, 1, partial(_disagreement, name)))
        elif name.startswith(("speed", "direction", "number")):
            # Some weather is harder to foresee than other.
            scale.append(Feature(name, 0.3, partial(_input, name)))
    # A forecast of unusual weather errs in its own way. Many must not drown the other features.
    anomalies = [name for name in inputs if name.startswith("anomaly_7h")]
    for name in anomalies:
        size = min(1, (_FULL_ANOMALIES / len(anomalies)) ** 0.5)
        correction.append(Feature(name, size, partial(_unheeded, name)))
    return Tables(Table(location), Table(scale), Table(correction))


@cache
def pool_tables() -> Tables:
    """The pool also sees what its members' distributions add up to, and is quick to follow that."""
    mean = Feature("members_mean", 8, lambda c: c.members["mean"] - c.mean)
    width = Feature(
        "members_width", 15, lambda c: np.log(0.6 * c.members["width"] / c.expected_residual)
    )
    # The more evenly the members share the doubt, the more their correlation matters.
    diversity = Feature("diversity", 2, lambda c: c.members["diversity"])
    return Tables(Table([*LOCATION, mean]), Table([*SCALE, width, diversity]), Table(CORRECTION))


def _input(name: str, c: Context) -> np.ndarray:
    return c.inputs[name]


def _unheeded(name: str, c: Context) -> np.ndarray:
    """0 beside a given forecast, which has mostly heeded the weather already."""
    return c.inputs[name] * np.isnan(c.inputs["given:forecast"])


def _difference(name: str, c: Context) -> np.ndarray:
    return c.inputs[name] - c.forecast


def _disagreement(name: str, c: Context) -> np.ndarray:
    """0 if it is as usual, as it is taken to be in a gap."""
    size = np.log(np.abs(_difference(name, c)) + 0.03) + 3
    return size - c.running_mean(f"usual_{name}", c.steps.keep(f"distance_{name}", size), 500)
