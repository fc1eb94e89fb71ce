"""Where the MPs get their series: from mosaik's inputs, or from data of their own."""

import math
from typing import NamedTuple

import numpy as np

from mosaik_digmm.clock import Clock
from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.series import WindData, decided_windows
from mosaik_digmm.simulators.inputs import LookAhead, StepInputs
from mosaik_digmm.steps import forecast_windows

POWER, FORECAST, AHEAD = "P_actual[MW]", "P_forecast[MW]", "P_forecast_ahead[MW]"
RATING, RATING_AHEAD, CURTAILED = "rating[MW]", "rating_ahead[MW]", "curtailed"
_REPEATED_HOURS = 48


class History(NamedTuple):
    """One DWG's steps before the first. Its forecasts and ratings may go on beyond them."""

    power_mw: np.ndarray
    forecast_mw: np.ndarray
    rating_mw: np.ndarray
    curtailed: np.ndarray

    def lasts(self, steps: int) -> bool:
        """Ratings and flags may be left out."""
        return (
            len(self.power_mw) == steps <= len(self.forecast_mw)
            and not 0 < len(self.rating_mw) < steps
            and len(self.curtailed) in (0, steps)
        )

    def power_to_learn_mw(self) -> np.ndarray:
        return np.where(_padded(self.curtailed, len(self.power_mw)) > 0, np.nan, self.power_mw)


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    padded = np.full((length, *values.shape[1:]), np.nan)
    padded[: len(values)] = values[:length]
    return padded


def _updated(held: np.ndarray, given: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(given), held, given)


class Feed:
    """Steps are the fleet's. `read` sets the arrays (site,) for the step that runs.

    `rating_mw` holds until a new one comes. Behind a gate, the fleet's own is that of a later step.
    """

    power_mw: np.ndarray
    mean_power_mw: np.ndarray
    forecast_mw: np.ndarray
    rating_mw: np.ndarray
    curtailed: np.ndarray
    _step = -1
    waits = False
    """Whether the step cannot be predicted until more of its inputs have come."""

    def history(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The windows, the power to learn and the ratings before the first step."""
        raise NotImplementedError

    def read(self, step: int) -> None:
        raise NotImplementedError

    def windows(self, steps: range) -> np.ndarray:
        raise NotImplementedError

    def ratings(self, steps: range) -> list[np.ndarray]:
        """Each step's ratings, as far as they are known in the step that runs."""
        ratings = [self.rating_mw]
        for announced in self._announced_mw(steps.stop - self._step):
            ratings.append(_updated(ratings[-1], announced))
        return ratings[-len(steps) :]

    def _announced_mw(self, length: int) -> np.ndarray:
        """The ratings (step, site) from this step on, with NaN where none is given."""
        raise NotImplementedError


class OwnFeed(Feed):
    def __init__(self, wind: WindData, clock: Clock, history_steps: int) -> None:
        self._power_mw = np.array(wind.actual_mw, dtype=float, order="C")
        self._windows, self._history_steps = decided_windows(wind, clock), history_steps
        ratings, flags, shape = wind.rating_series_mw, wind.curtailed, self._power_mw.shape
        self._ratings_mw = np.full(shape, wind.rating_mw if ratings is None else ratings, float)
        self._flags = np.full(shape, False if flags is None else flags, bool)

    def history(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = slice(self._history_steps)
        power_mw = np.where(self._flags[rows], np.nan, self._power_mw[rows])
        return self._windows[rows], power_mw, self._ratings_mw[rows]

    def read(self, step: int) -> None:
        self._step, self.rating_mw, self.curtailed = step, self._ratings_mw[step], self._flags[step]
        self.power_mw = self.mean_power_mw = self._power_mw[step]
        self.forecast_mw = self._windows[step, :, 0]

    def windows(self, steps: range) -> np.ndarray:
        return _padded(self._windows[steps.start : steps.stop], len(steps))

    def _announced_mw(self, length: int) -> np.ndarray:
        return _padded(self._ratings_mw[self._step :], length)


class InputFeed(Feed):
    """`histories` begin at the step `origin`."""

    def __init__(
        self,
        inputs: StepInputs,
        histories: dict[str, History],
        origin: int,
        clock: Clock,
        shift_steps: int,
    ) -> None:
        self._inputs, self._clock, self._shift_steps = inputs, clock, shift_steps
        self._eids, self._histories, self._origin = list(histories), histories, origin
        self._ahead = [LookAhead(inputs, eid, FORECAST, AHEAD) for eid in self._eids]
        self._ratings_ahead = [LookAhead(inputs, eid, RATING, RATING_AHEAD) for eid in self._eids]
        self._early_mw: dict[int, list[float]] = {}  # by step, from a shifted source
        self._known_until = np.full(len(histories), math.inf)  # as of each step's gate
        self._predicted_in = -1
        self._moves_unforeseen = False
        self._repeats, self._last_inputs = 0, b""

    def history(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        width, windows, powers, ratings = self._clock.window_steps + 1, [], [], []
        for history in self._histories.values():
            power, forecast = history.power_to_learn_mw(), history.forecast_mw
            if forecast.ndim == 1:
                forecast = forecast_windows(forecast[: len(power) + width, None], width - 1)[:, 0]
            windows.append(_padded(forecast[: len(power)].T, width).T)
            powers.append(power)
            ratings.append(_padded(history.rating_mw, len(power)))
        return np.stack(windows, 1), np.column_stack(powers), np.column_stack(ratings)

    def read(self, step: int) -> None:
        inputs, pace, self._step = self._inputs, self._inputs.pace, step
        self.power_mw = np.array(inputs.numbers(self._eids, POWER))
        self.mean_power_mw = np.array(inputs.means(self._eids, POWER))
        self.forecast_mw = np.array(inputs.numbers(self._eids, FORECAST))
        self.curtailed = inputs.flags(self._eids, CURTAILED)
        self._read_ratings()
        for ahead in self._ahead:
            ahead.watch()
        if pace.opens:
            self._watch_for_repeats()
        if self._shift_steps:
            self._early_mw[step + self._shift_steps] = inputs.means(self._eids, FORECAST)
            self._early_mw.pop(step - 1, None)
            self.forecast_mw = np.array([self._stored(n, 1)[0] for n in range(len(self._eids))])
        elif self._clock.gate:
            self._refuse_late_forecasts()
        elif not (pace.opens or self._moves_unforeseen):
            self._watch_for_moves()
        # The first step shows how fast the sources are.
        self.waits = not pace.closes and (pace.step == 0 or self._moves_unforeseen)

    def windows(self, steps: range) -> np.ndarray:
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
        self.rating_mw = _updated(_updated(self.rating_mw, self._listed_ratings(1)[0]), given)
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

    def _announced_mw(self, length: int) -> np.ndarray:
        given = [_padded(ahead.series(), length) for ahead in self._ratings_ahead]
        return _updated(self._listed_ratings(length), np.column_stack(given))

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
        late = (self._known_until <= self._step) & ~np.isnan(self.forecast_mw)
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
        values = np.append(self.forecast_mw, self.power_mw)
        self._repeats = self._repeats + 1 if values.tobytes() == self._last_inputs else 0
        self._last_inputs = values.tobytes()
        if self._repeats == _REPEATED_HOURS * self._clock.per_hour and np.nansum(values) > 0:
            warn(
                f"All inputs of {self._inputs.sid} have stood still for {_REPEATED_HOURS} hours. "
                "Have the data ended early? mosaik-csv repeats its last row."
            )
