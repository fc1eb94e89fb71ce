"""The replay: it alone knows what may be known when.

A step is predicted at its decision, waits, and is *due* once a decision may use its power. The
replay keeps the steps that wait, takes revisions of them, and hands the stages plain batches.

Arrays here have the series first. They come in two lengths:

- *by step*, (series, step), for the new steps of a stretch;
- *by row*, (series, row), for the kept steps and then the new ones.
"""

import copy
from itertools import pairwise
from typing import Protocol

import numpy as np

from mosaik_digmm._plumbing.stateful import Snapshot, Stateful, copy_features
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.kinds import LOAD, SPAN_PER_RATING
from mosaik_digmm.estimators.recurrence import filled, recurrence
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.screen import Fault, find_faults

DAILY_HOURS = 24


class Stage(Protocol):
    """X is (series, step, feature), with the `features` so named. NaN is missing."""

    features: list[str]

    def predict(self, X: np.ndarray) -> np.ndarray:
        """Return (series, step, ...), and change nothing."""

    def learn(self, X: np.ndarray, y: np.ndarray) -> None:
        """Take a batch of steps whose outcomes y (series, step, ...) have become known."""


class Replay(Stateful):
    """Named columns of `count` series, over the last steps.

    Stages learn every `learning_hours`, or with 0 as soon as a step is due.
    """

    def __init__(self, count: int, clock: Clock, learning_hours: int = DAILY_HOURS) -> None:
        self.count, self.learning_steps = count, learning_hours * clock.per_hour
        # The longest wait for learning, on a day that the clocks make an hour longer.
        longest_hours = max(learning_hours, DAILY_HOURS) + 1
        self.kept_steps = clock.longest_lead + longest_hours * clock.per_hour
        self.columns: dict[str, np.ndarray] = {}
        self.features: dict[str, list[str]] = {}

    def own_arrays(self) -> dict[str, np.ndarray]:
        return self.columns

    def feature_axes(self) -> dict[str, list[str]]:
        return self.features

    def take(self, saved: Snapshot) -> None:
        for name, column in saved.arrays.items():
            if column.shape[:2] != (self.count, self.kept_steps):
                raise ValueError(name)
        self.columns = {name: column.copy() for name, column in saved.arrays.items()}
        self.features = dict(saved.features)

    def learnt(self, steps: range, clock: Clock) -> np.ndarray:
        """For each step, the newest one that the stages have learnt by its decision."""
        every = self.learning_steps
        if not every or (clock.gate and every == DAILY_HOURS * clock.per_hour):
            return clock.dues(steps)
        numbers = np.arange(steps.start, steps.stop)
        last_learning = numbers - (numbers - clock.first_step) % every
        return clock.dues(range(last_learning[0], steps.stop))[last_learning - last_learning[0]]

    def advance(
        self, given: Observations, kind: np.ndarray, clock: Clock, screen: bool
    ) -> "Stretch":
        """Go on through the sites' next steps. The `screen` takes suspect power for missing."""
        is_load = (kind == LOAD)[:, None]
        span_mw = given.rating_mw.T * SPAN_PER_RATING[kind, None]
        forecast_mw = given.forecast_mw.swapaxes(0, 1)
        window_pu = per_unit(forecast_mw, span_mw[..., None], is_load[..., None])
        inputs = np.where(np.isinf(given.inputs), np.nan, given.inputs).swapaxes(0, 1)
        if clock.gate:
            too_far = np.arange(window_pu.shape[2]) > clock.steps_ahead(given.steps)[:, None]
            window_pu[:, too_far] = inputs.swapaxes(2, 3)[:, too_far] = np.nan
        steps = Stretch(self, given.steps, clock, window_pu, span_mw, kind[:, None])
        steps.inputs = inputs
        is_curtailed = steps.keep("curtailed", given.curtailed.T) > 0
        power_mw = np.where(is_curtailed, np.nan, steps.keep("power_mw", given.power_mw.T))
        forecasts_mw = steps.keep("forecast_mw", forecast_mw[..., 0])
        if screen and steps.due_counts.any():
            faults = find_faults(power_mw, forecasts_mw, steps.span_mw, steps.kind, clock.per_hour)
            power_mw[faults != Fault.NONE] = np.nan
            steps.reads_zero = faults == Fault.ZEROS_AGAINST_THE_FORECAST
        steps.measure(per_unit(power_mw[:, steps.due], steps.span_mw[:, steps.due], is_load))
        return steps

    def waiting(self, next_step: int, clock: Clock) -> range:
        """The steps that are predicted and not yet due."""
        if not self.columns:
            return range(next_step, next_step)
        return range(max(clock.due(next_step - 1) + 1, 0), next_step)

    def revise(self, given: Observations, next_step: int, clock: Clock) -> None:
        """Take what is given of the steps that wait. A gap does not erase what came before."""
        given = given.during(self.waiting(next_step, clock).start, next_step)
        if given.steps:
            for name, values in (("power_mw", given.power_mw), ("curtailed", given.curtailed)):
                kept = self.recall(name, given.steps, next_step)
                kept[:] = filled(values, kept)

    def kept(self, next_step: int, kind: np.ndarray) -> Observations:
        """A copy of what was given for the kept steps, without the forecasts' windows."""
        steps = range(max(next_step - self.kept_steps, 0), next_step)
        blank = np.full((len(steps), self.count), np.nan)
        forecast_mw, power_mw, span_mw, curtailed = (
            self.recall(name, steps, next_step).copy() if name in self.columns else blank.copy()
            for name in ("forecast_mw", "power_mw", "span_mw", "curtailed")
        )
        rating_mw, no_inputs = span_mw / SPAN_PER_RATING[kind], np.empty((*blank.shape, 0, 1))
        return Observations(
            steps.start, forecast_mw[..., None], power_mw, rating_mw, curtailed, no_inputs
        )

    def recall(self, name: str, steps: range, next_step: int) -> np.ndarray:
        """A view (step, series) of a column, for some of the kept steps."""
        first_kept = next_step - self.kept_steps
        return self.columns[name][:, steps.start - first_kept : steps.stop - first_kept].T


class Stretch:
    """Some new steps of a replay's series. How a run is cut into these changes only rounding.

    By step: `window_pu` (with a last axis over the window), `kind` and `lead_hours`.
    By row: `forecast_pu`, `span_mw`, and `power_pu`. That has all the power that the last step may
    know, so read it, and whatever rests on it, only through `newest` and its kin.
    `new` and `due` are the rows of the new steps, and of those that become due during them.
    """

    inputs: np.ndarray
    """Of sites only: (site, step, input, window)."""

    def __init__(
        self,
        replay: Replay,
        steps: range,
        clock: Clock,
        window_pu: np.ndarray,
        span_mw: np.ndarray,
        kind: np.ndarray,
    ) -> None:
        self._replay, self._columns = replay, dict[str, np.ndarray]()
        # A column that this stretch does not ask for has no use any more, and is let go.
        self._earlier, self._earlier_features = replay.columns, replay.features
        replay.columns, replay.features = {}, {}

        first_kept, from_last = steps.start - replay.kept_steps, range(steps.start - 1, steps.stop)
        due_rows = clock.dues(from_last) - first_kept
        self._newest = due_rows[1:]
        self._unlearnt = np.maximum(replay.learnt(from_last, clock) + 1, 0) - first_kept
        self.new = slice(replay.kept_steps, replay.kept_steps + len(steps))
        self.due = slice(due_rows[0] + 1, due_rows[-1] + 1)
        self._new_rows = np.arange(self.new.start, self.new.stop)

        self.steps, self.per_hour = steps, clock.per_hour
        self.due_counts = due_rows[1:] - due_rows[:-1]
        self.lead_hours = (self._new_rows - self._newest) / clock.per_hour
        self.window_pu, self.kind = window_pu, kind
        self.forecast_pu = self.keep("forecast_pu", window_pu[..., 0])
        self.span_mw = self.keep("span_mw", span_mw)
        self.power_pu = self._column("power_pu")
        self.reads_zero = np.zeros(self.power_pu.shape, bool)  # where the screen doubts a 0

    def measure(self, power_pu: np.ndarray) -> None:
        """Enter the power of the rows that become due."""
        self.power_pu[:, self.due] = power_pu

    def with_forecasts(self, name: str, window_pu: np.ndarray) -> "Stretch":
        """The same steps and columns with other forecasts, which are kept under that name."""
        other = copy.copy(self)
        other.window_pu, other.forecast_pu = window_pu, self.keep(name, window_pu[..., 0])
        return other

    def keep(self, name: str, by_step: np.ndarray) -> np.ndarray:
        """Keep values until their steps have been learnt. Return them by row."""
        column = self._column(name, by_step.shape[2:])
        column[:, self.new] = by_step
        return column

    def newest(self, by_row: np.ndarray, steps_back: int = 0) -> np.ndarray:
        """For each step, the value at the newest row that its decision may use."""
        return by_row.take(self._newest - self._within_a_day(steps_back), axis=1)

    def newest_at_time_of_day(self, by_row: np.ndarray) -> np.ndarray:
        """The same, among the rows at the step's own time of day."""
        steps_back = (self._newest - self._new_rows) % (DAILY_HOURS * self.per_hour)
        return by_row.take(self._newest - steps_back, axis=1)

    def forecasts_before_pu(self, count: int) -> np.ndarray:
        """For each step, the forecasts of the `count` steps before it, nearest first."""
        return self.forecast_pu.take(self._rows_before(count), axis=1)

    def before(self, name: str, by_step: np.ndarray, count: int) -> np.ndarray:
        """The same for any values that are known at their step's decision."""
        return self.keep(name, by_step).take(self._rows_before(count), axis=1)

    def _rows_before(self, count: int) -> np.ndarray:
        return self._new_rows[:, None] - np.arange(1, self._within_a_day(count) + 1)

    def _within_a_day(self, steps_back: int) -> int:
        """No more rows are kept, and an index beyond them would wrap round into the future."""
        if not 0 <= steps_back <= DAILY_HOURS * self.per_hour:
            raise ValueError(
                f"Cannot look {steps_back} steps back, only up to a day. Use a running mean."
            )
        return steps_back

    def running(
        self,
        name: str,
        kept: np.ndarray,
        added: np.ndarray,
        start: float = 0.0,
        rows: slice | None = None,
        lag: int = 1,
    ) -> np.ndarray:
        """By row: x = kept * (x, `lag` rows before) + added, from `start` on.

        It goes on through the rows that become due. For what needs no power, pass `rows=new`.
        """
        column, rows = self._column(name), rows or self.due
        earlier = column[:, : rows.start]
        earlier[np.isnan(earlier)] = start
        last = earlier[:, -self._within_a_day(lag) :]
        column[:, rows] = recurrence(kept[:, rows], added[:, rows], last)
        return column

    def running_mean(
        self,
        name: str,
        by_row: np.ndarray,
        hours: float | np.ndarray,
        start: float = 0.0,
        rows: slice | None = None,
        lag: int = 1,
    ) -> np.ndarray:
        """By row: the exponential mean over about so many hours. It rests in a gap."""
        missing = np.isnan(by_row)
        rate = np.where(missing, 0.0, lag / (hours * self.per_hour))
        return self.running(name, 1 - rate, rate * np.where(missing, 0.0, by_row), start, rows, lag)

    def out_of_sample(self, name: str, stage: Stage, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the stage's predictions by step, from X by step and the outcomes y by row.

        Whenever it is time to learn, the stage first gets the steps that have become due.
        """
        if (had := self._earlier_features.get(name, stage.features)) != stage.features:
            renamed = np.full((*self._earlier[name].shape[:2], X.shape[2]), np.nan)
            copy_features(self._earlier[name], had, renamed, stage.features)
            self._earlier[name] = renamed
        self._replay.features[name] = stage.features
        by_row, unlearnt = self.keep(name, X), self._unlearnt

        learning_steps = np.flatnonzero(unlearnt[1:] != unlearnt[:-1]).tolist()
        predictions = []
        for start, stop in pairwise(sorted({0, *learning_steps, len(self.steps)})):
            if unlearnt[start] < unlearnt[start + 1]:
                batch = slice(unlearnt[start], unlearnt[start + 1])
                stage.learn(by_row[:, batch], y[:, batch])
            predictions.append(stage.predict(X[:, start:stop]))
        return np.concatenate(predictions, axis=1)

    def _column(self, name: str, trailing_shape: tuple[int, ...] = ()) -> np.ndarray:
        """By row: what is kept under this name, and NaN for the rest."""
        if name not in self._columns:
            column = np.empty((self._replay.count, self.new.stop, *trailing_shape))
            column[:, : self.new.start] = self._earlier.get(name, np.nan)
            column[:, self.new] = np.nan
            self._columns[name] = column
            self._replay.columns[name] = column[:, len(self.steps) :]  # a view, for the next one
        return self._columns[name]


def per_unit(
    power_mw: np.ndarray, span_mw: np.ndarray, is_load: np.ndarray | bool = False
) -> np.ndarray:
    """The place of an infeed between its lowest at 0 and its highest at 1; NaN with no span."""
    share = power_mw / np.where(span_mw > 0, span_mw, np.nan)
    share = np.where(np.isfinite(share), np.minimum(np.maximum(share, 0.0), 1.0), np.nan)
    return np.where(is_load, 1 - share, share)
