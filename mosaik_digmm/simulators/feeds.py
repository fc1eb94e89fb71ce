"""Where the MPs get their series: from mosaik's inputs, or from data of their own."""

import math
from typing import NamedTuple

import numpy as np

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.series import WindData
from mosaik_digmm.common.steps import forecast_windows
from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.estimators.recurrence import filled
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.simulators.inputs import LookAhead, StepInputs

POWER, FORECAST, AHEAD = "P_actual[MW]", "P_forecast[MW]", "P_forecast_ahead[MW]"
RATING, RATING_AHEAD, CURTAILED = "rating[MW]", "rating_ahead[MW]", "curtailed"
INPUTS = "inputs"
_REPEATED_HOURS = 48


class History(NamedTuple):
    """One DWG's steps before the first. Its forecasts and ratings may go on beyond them."""

    power_mw: np.ndarray
    forecast_mw: np.ndarray
    rating_mw: np.ndarray
    curtailed: np.ndarray
    inputs: dict[str, np.ndarray]

    def lasts(self, steps: int) -> bool:
        """Ratings and flags may be left out."""
        return (
            len(self.power_mw) == steps
            and (steps <= len(self.forecast_mw) or bool(self.inputs and not len(self.forecast_mw)))
            and all(steps <= len(values) for values in self.inputs.values())
            and not 0 < len(self.rating_mw) < steps
            and len(self.curtailed) in (0, steps)
        )


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    padded = np.full((length, *values.shape[1:]), np.nan)
    padded[: len(values)] = values[:length]
    return padded


def _as_windows(values: np.ndarray, steps: int, width: int) -> np.ndarray:
    """(step, window), from values by step or from each step's list with its look-ahead."""
    if values.ndim == 1:
        values = forecast_windows(_padded(values, steps + width), width - 1)
    return _padded(values[:steps].T, width).T


class Feed:
    """It makes the Observations of a simulator. Steps are the fleet's.

    `read` sets `present` and `power_mw` for the step that runs. The present power is the mean over
    the step so far, and `power_mw` (site,) is its latest value.
    """

    history: Observations
    present: Observations
    power_mw: np.ndarray
    waits = False
    """Whether the step cannot be predicted until more of its inputs have come."""

    def read(self, step: int) -> None:
        raise NotImplementedError

    def coming(self, steps: range) -> Observations:
        """The forecasts and ratings of these steps, as far as the step that runs knows them."""
        raise NotImplementedError


class OwnFeed(Feed):
    def __init__(self, wind: WindData, clock: Clock, history_steps: int) -> None:
        self._all, self._clock = Observations.of(wind, clock), clock
        self.history = self._all.during(0, history_steps)

    def read(self, step: int) -> None:
        self.present = self._all.during(step, step + 1)
        self.power_mw = self.present.power_mw[0]

    def coming(self, steps: range) -> Observations:
        known = self._all.during(steps.start, steps.stop)  # the data may end before a gate's day
        coming = Observations.blank(steps, len(self.power_mw), self._clock, known.inputs.shape[2])
        rows = slice(len(known.steps))
        coming.inputs[rows] = known.inputs
        coming.forecast_mw[rows], coming.rating_mw[rows] = known.forecast_mw, known.rating_mw
        return coming


class InputFeed(Feed):
    """`histories` begin at the step `origin`."""

    def __init__(
        self,
        inputs: StepInputs,
        histories: dict[str, History],
        origin: int,
        rating_mw: np.ndarray,
        clock: Clock,
        shift_steps: int,
        input_names: tuple[str, ...],
    ) -> None:
        self._input_names, self._lacking = input_names, set[tuple[str, str]]()
        self._inputs, self._clock, self._shift_steps = inputs, clock, shift_steps
        self._eids, self._histories, self._origin = list(histories), histories, origin
        self._ahead = [LookAhead(inputs, eid, FORECAST, AHEAD) for eid in self._eids]
        self._ratings_ahead = [LookAhead(inputs, eid, RATING, RATING_AHEAD) for eid in self._eids]
        self._early_mw: dict[int, list[float]] = {}  # by step, from a shifted source
        self._known_until = np.full(len(histories), math.inf)  # as of each step's gate
        self._predicted_in = -1
        self._moves_unforeseen = False
        self._repeats, self._last_inputs = 0, b""
        self.history = self._stacked_histories()
        self._rating_mw = np.vstack(
            [rating_mw, self.history.with_ratings_held(rating_mw).rating_mw]
        )[-1]

    def _stacked_histories(self) -> Observations:
        histories, width = list(self._histories.values()), self._clock.window_steps + 1
        steps = len(histories[0].power_mw)
        found = Observations.blank(
            range(self._origin, self._origin + steps),
            len(histories),
            self._clock,
            len(self._input_names),
        )
        for n, (power_mw, forecast_mw, rating_mw, curtailed, inputs) in enumerate(histories):
            found.forecast_mw[:, n] = _as_windows(forecast_mw, steps, width)
            for name, values in inputs.items():
                found.inputs[:, n, self._input_names.index(name)] = _as_windows(
                    values, steps, width
                )
            found.power_mw[:, n], found.rating_mw[:, n] = power_mw, _padded(rating_mw, steps)
            found.curtailed[:, n] = _padded(curtailed, steps)
        return found

    def read(self, step: int) -> None:
        inputs, pace, self._step = self._inputs, self._inputs.pace, step
        self.present = now = Observations.blank(range(step, step + 1), len(self._eids), self._clock)
        self.power_mw = np.array(inputs.numbers(self._eids, POWER))
        now.power_mw[0] = inputs.means(self._eids, POWER)
        now.forecast_mw[0, :, 0] = inputs.numbers(self._eids, FORECAST)
        now.curtailed[0] = inputs.flags(self._eids, CURTAILED)
        self._read_ratings()
        now.rating_mw[0] = self._rating_mw
        for ahead in self._ahead:
            ahead.watch()
        if pace.opens:
            self._watch_for_repeats()
        if self._shift_steps:
            self._early_mw[step + self._shift_steps] = inputs.means(self._eids, FORECAST)
            self._early_mw.pop(step - 1, None)
            now.forecast_mw[0, :, 0] = [self._stored(n, 1)[0] for n in range(len(self._eids))]
        elif self._clock.gate:
            self._refuse_late_forecasts()
        elif not (pace.opens or self._moves_unforeseen):
            self._watch_for_moves()
        # The first step shows how fast the sources are.
        self.waits = not pace.closes and (pace.step == 0 or self._moves_unforeseen)

    def coming(self, steps: range) -> Observations:
        length = steps.stop - self._step
        announced = Observations.blank(
            range(self._step, steps.stop), len(self._eids), self._clock, len(self._input_names)
        )
        for n, eid in enumerate(self._eids):
            for column, values in enumerate(self._further_inputs(eid)):
                announced.inputs[:, n, column] = _as_windows(
                    values, length, self._clock.window_steps + 1
                )
        ratings_mw = np.column_stack([_padded(one.series(), length) for one in self._ratings_ahead])
        announced.rating_mw[:] = filled(ratings_mw, self._listed_ratings(length))
        coming = announced.with_ratings_held(self._rating_mw).during(steps.start, steps.stop)
        coming.forecast_mw[:] = self._windows(steps)
        return coming

    def _further_inputs(self, eid: str) -> list[np.ndarray]:
        """Each from this step on. A site's first gap in one gets a warning."""
        sid, minutes, names = self._inputs.sid, self._clock.step_minutes, self._input_names
        given = self._inputs.value(eid, INPUTS) or {"step_minutes": minutes, "values": {}}
        try:
            values = {name: np.array(one, float, ndmin=1) for name, one in given["values"].items()}
            fits = given["step_minutes"] == minutes and values.keys() <= set(names)
        except (AttributeError, KeyError, TypeError, ValueError):
            fits = False
        if not fits:
            raise InputError(
                f"{sid}.{eid}: '{INPUTS}' must be like {{'step_minutes': {minutes}, 'values': "
                f"{{name: list}}}}, with names among {list(names)}. Give world.start all inputs."
            )
        found = [values.get(name, np.array([np.nan])) for name in names]
        for name, one in zip(names, found, strict=True):
            if np.isnan(one[:1]).all() and (eid, name) not in self._lacking:
                self._lacking.add((eid, name))
                warn(f"{sid}.{eid}: the input '{name}' is missing, so the model does without it.")
        return found

    def _windows(self, steps: range) -> np.ndarray:
        window, skipped = self._clock.window_steps, steps.start - self._step
        length, columns = skipped + len(steps) + window, []
        for n, ahead in enumerate(self._ahead):
            if self._shift_steps or (self._clock.gate and not ahead.given):
                series = self._stored(n, length)
            else:
                series = ahead.series()
            if self._step + len(series) < steps.stop:
                self._known_until[n] = min(self._known_until[n], self._step + len(series))
            columns.append(_padded(series, length))
        self._predicted_in = self._step
        return forecast_windows(np.column_stack(columns), window)[skipped : skipped + len(steps)]

    def _read_ratings(self) -> None:
        given = np.array(self._inputs.numbers(self._eids, RATING))
        self._rating_mw = filled(given, filled(self._listed_ratings(1)[0], self._rating_mw))
        for ahead in self._ratings_ahead:
            if self._inputs.pace.step == 0:
                ahead.check_connections()
            if self._clock.gate:  # at a lead, each step brings its own rating in time
                ahead.watch()

    def _listed_ratings(self, length: int) -> np.ndarray:
        listed = np.full((length, len(self._eids)), np.nan)
        for n, history in enumerate(self._histories.values()):
            coming = history.rating_mw[self._step - self._origin :][:length]
            listed[: len(coming), n] = coming
        return listed

    def _stored(self, n: int, length: int) -> np.ndarray:
        """Forecasts from this step on: the history's further ones, and a shifted source's."""
        listed = self._histories[self._eids[n]].forecast_mw[self._step - self._origin :][:length]
        series = listed if listed.ndim == 1 else listed[:, 0]
        if self._shift_steps:
            series = _padded(series, length)
            for row in range(length):
                if early := self._early_mw.get(self._step + row):
                    series[row] = early[n]
        return series

    def _refuse_late_forecasts(self) -> None:
        """Data may end before the last gate's day does, so only a forecast that comes is late."""
        late = (self._known_until <= self._step) & ~np.isnan(self.present.forecast_mw[0, :, 0])
        if late.any():
            raise InputError(
                f"{self._inputs.sid}.{self._eids[late.argmax()]}: '{FORECAST}' brings a forecast "
                f"that was not known at its gate. Connect '{AHEAD}' from a Wind with the same gate "
                "and start_time. Or start a source without look-ahead 48 hours later, and set "
                "forecast_shift_hours=48."
            )

    def _watch_for_moves(self) -> None:
        for eid, ahead in zip(self._eids, self._ahead, strict=True):
            if not ahead.given and self._inputs.varies(eid, FORECAST):
                self._moves_unforeseen = True
                sampled = " This one step was predicted from its first value."
                warn(
                    f"{self._inputs.sid}.{eid}: '{FORECAST}' changes within steps of "
                    f"{self._clock.step_minutes} minutes. It is averaged, so a step's distribution "
                    "is None until its last input. Give all simulators the source's step_size, or "
                    f"give a look-ahead by '{AHEAD}' or forecast_shift_hours."
                    f"{sampled if self._predicted_in == self._step else ''}"
                )
                return

    def _watch_for_repeats(self) -> None:
        values = np.append(self.present.forecast_mw[0, :, 0], self.power_mw)
        self._repeats = self._repeats + 1 if values.tobytes() == self._last_inputs else 0
        self._last_inputs = values.tobytes()
        if self._repeats == _REPEATED_HOURS * self._clock.per_hour and np.nansum(values) > 0:
            warn(
                f"All inputs of {self._inputs.sid} have stood still for {_REPEATED_HOURS} hours. "
                "Have the data ended early? mosaik-csv repeats its last row."
            )
