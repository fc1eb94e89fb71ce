"""Where the MPs get their power and forecasts: from mosaik's inputs, or from data of their own."""

import math

import numpy as np

from mosaik_digmm.clock import Clock
from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.series import WindData
from mosaik_digmm.simulators.inputs import LookAhead, StepInputs
from mosaik_digmm.steps import forecast_windows, issued_windows

POWER, FORECAST, AHEAD = "P_actual[MW]", "P_forecast[MW]", "P_forecast_ahead[MW]"
_REPEATED_HOURS = 48


def decided_windows(wind: WindData, clock: Clock) -> np.ndarray:
    """The forecasts (step, site, window + 1) that each step's decision may use."""
    if wind.issues_mw is None:
        return forecast_windows(wind.forecast_mw.to_numpy(float), clock.window_steps)
    return issued_windows(wind.issues_mw, clock, range(len(wind.actual_mw)))


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    padded = np.full((length, *values.shape[1:]), np.nan)
    padded[: len(values)] = values[:length]
    return padded


class Feed:
    """Steps are the fleet's. `read` sets the three arrays (site,) for the step that runs."""

    power_mw: np.ndarray
    mean_power_mw: np.ndarray
    forecast_mw: np.ndarray
    waits = False
    """Whether the step cannot be predicted until more of its inputs have come."""

    def history(self) -> tuple[np.ndarray, np.ndarray]:
        """The windows and the power before the first step."""
        raise NotImplementedError

    def read(self, step: int) -> None:
        raise NotImplementedError

    def windows(self, steps: range) -> np.ndarray:
        raise NotImplementedError


class OwnFeed(Feed):
    def __init__(self, wind: WindData, clock: Clock, history_steps: int) -> None:
        self._power_mw = np.array(wind.actual_mw, dtype=float, order="C")
        self._windows, self._history_steps = decided_windows(wind, clock), history_steps

    def history(self) -> tuple[np.ndarray, np.ndarray]:
        return self._windows[: self._history_steps], self._power_mw[: self._history_steps]

    def read(self, step: int) -> None:
        self.power_mw = self.mean_power_mw = self._power_mw[step]
        self.forecast_mw = self._windows[step, :, 0]

    def windows(self, steps: range) -> np.ndarray:
        return _padded(self._windows[steps.start : steps.stop], len(steps))


class InputFeed(Feed):
    """`histories` are each DWG's power and forecasts, from the step `origin` on."""

    def __init__(
        self,
        inputs: StepInputs,
        histories: dict[str, tuple[np.ndarray, np.ndarray]],
        origin: int,
        clock: Clock,
        shift_steps: int,
    ) -> None:
        self._inputs, self._clock, self._shift_steps = inputs, clock, shift_steps
        self._eids, self._histories, self._origin = list(histories), histories, origin
        self._ahead = [LookAhead(inputs, eid, FORECAST, AHEAD) for eid in self._eids]
        self._early_mw: dict[int, list[float]] = {}  # by step, from a shifted source
        self._known_until = np.full(len(histories), math.inf)  # as of each step's gate
        self._step = self._predicted_in = -1
        self._moves_unforeseen = False
        self._repeats, self._last_inputs = 0, b""

    def history(self) -> tuple[np.ndarray, np.ndarray]:
        width, windows = self._clock.window_steps + 1, []
        for power, forecast in self._histories.values():
            if forecast.ndim == 1:
                forecast = forecast_windows(forecast[: len(power) + width, None], width - 1)[:, 0]
            windows.append(_padded(forecast[: len(power)].T, width).T)
        return np.stack(windows, 1), np.column_stack([p for p, _ in self._histories.values()])

    def read(self, step: int) -> None:
        inputs, pace, self._step = self._inputs, self._inputs.pace, step
        self.power_mw = np.array(inputs.numbers(self._eids, POWER))
        self.mean_power_mw = np.array(inputs.means(self._eids, POWER))
        self.forecast_mw = np.array(inputs.numbers(self._eids, FORECAST))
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

    def _stored(self, n: int, length: int) -> np.ndarray:
        """Forecasts from this step on: the history's further ones, and a shifted source's."""
        listed = self._histories[self._eids[n]][1][self._step - self._origin :][:length]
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
