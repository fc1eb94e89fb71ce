"""The replay: it alone knows what may be known when.

A step is predicted at its decision, waits, and is *due* once a decision may use its power. The
replay keeps the steps that wait, takes revisions of them, and hands the stages plain batches.

Arrays here have the series first. They come in two lengths:

- *by step*, (series, step), for the new steps of a stretch;
- *by row*, (series, row), for the kept steps and then the new ones.

Here the lead is two hours, and a stage learns every three. Each step's feature is its own number,
and its power a tenth of that. Step 4 is the first of results, so learning keeps time with it. The
stage learns before it predicts the step that is printed above.

>>> clock = Clock(lead_hours=2, history_hours=3)
>>> class Stage:
...     features = ["step"]
...     def learn(self, X, y):
...         print("    learns steps", X[0, :, 0].astype(int), "with power", y[0])
...     def predict(self, X):
...         return X
>>> replay, power_pu = Replay(1, clock, learning_hours=3), np.arange(8) / 10
>>> for step in range(8):
...     one = np.ones((1, 1))
...     stretch = Stretch(replay, range(step, step + 1), clock, one[..., None], one, one * 0)
...     stretch.measure(power_pu[step - 2] if step >= 2 else np.nan)
...     print(f"step {step} may use step {clock.due(step)}: {stretch.newest(stretch.power_pu)[0]}")
...     _ = stretch.out_of_sample("features", Stage(), one[..., None] * step, stretch.power_pu)
step 0 may use step -2: [nan]
step 1 may use step -1: [nan]
step 2 may use step 0: [0.]
step 3 may use step 1: [0.1]
step 4 may use step 2: [0.2]
    learns steps [0 1 2] with power [0.  0.1 0.2]
step 5 may use step 3: [0.3]
step 6 may use step 4: [0.4]
step 7 may use step 5: [0.5]
    learns steps [3 4 5] with power [0.3 0.4 0.5]
"""

import copy
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import Protocol

import numpy as np

from mosaik_digmm._plumbing.stateful import Snapshot, Stateful, copy_features
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.kinds import LOAD, Ranges
from mosaik_digmm.common.readings import is_fill_value
from mosaik_digmm.estimators.recurrence import continue_mean, continue_recurrence, filled
from mosaik_digmm.scheme.intake import Intake
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.screen import Fault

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
        since_first = np.arange(steps.start - clock.first_step, steps.stop - clock.first_step)
        whole_periods = since_first // every * every
        if not clock.gate:
            return whole_periods + clock.due(clock.first_step)
        last_learning = whole_periods + clock.first_step
        return clock.dues(range(last_learning[0], steps.stop))[last_learning - last_learning[0]]

    def waiting(self, next_step: int, clock: Clock) -> range:
        """The steps that are predicted and not yet due."""
        if not self.columns:
            return range(next_step, next_step)
        return range(max(clock.due(next_step - 1) + 1, 0), next_step)

    def beside_kept(
        self, given: Observations, new: Observations, next_step: int, clock: Clock
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The arrays of an `Intake`, from the sites' kept steps and the `new` ones.

        What is `given` of the steps that wait revises them. A gap does not erase what came before.
        """
        unknown = _unknown(self.count, self.kept_steps)

        def by_row(name: str, by_step: np.ndarray) -> np.ndarray:
            return np.concatenate([self.columns.get(name, unknown), by_step.T], axis=1)

        power_mw, curtailed = by_row("power_mw", new.power_mw), by_row("curtailed", new.curtailed)
        is_news = np.zeros(power_mw.shape, bool)
        is_news[:, self.kept_steps :] = True
        if given.first < next_step:
            revised = given.during(self.waiting(next_step, clock).start, next_step)
            first_row = revised.first - next_step + self.kept_steps
            rows = slice(first_row, first_row + len(revised.steps))

            def counted_mw() -> np.ndarray:
                return filled(np.where(curtailed[:, rows] > 0, np.nan, power_mw[:, rows]), np.inf)

            earlier_mw = counted_mw()
            power_mw[:, rows] = filled(revised.power_mw.T, power_mw[:, rows])
            curtailed[:, rows] = filled(revised.curtailed.T, curtailed[:, rows])
            is_news[:, rows] = counted_mw() != earlier_mw
        forecast_mw = by_row("forecast_mw", new.forecast_mw[..., 0])
        return power_mw, curtailed, forecast_mw, by_row("rating_mw", new.rating_mw), is_news

    def keep_power(self, intake: Intake) -> None:
        """Take the intake's revisions of the kept steps."""
        if self.columns:
            self.columns["power_mw"] = intake.power_mw[:, : self.kept_steps]
            self.columns["curtailed"] = intake.curtailed[:, : self.kept_steps]

    def next_stretch(self, given: Observations, intake: Intake, ranges: Ranges) -> "Stretch":
        """Go on through the sites' next steps, which are some of the intake's new ones."""
        clock, kind, new = intake.clock, intake.kind[:, None], intake.rows(given.steps)
        rows, rating_mw = slice(new.start - self.kept_steps, new.stop), intake.rating_mw[:, new]
        window_pu = forecasts_pu(given.forecast_mw.swapaxes(0, 1), rating_mw, kind, ranges)
        inputs = given.inputs.swapaxes(0, 1)
        if inputs.size:
            inputs = np.where(np.isinf(inputs), np.nan, inputs)
        if clock.gate:
            too_far = np.arange(window_pu.shape[2]) > clock.steps_ahead(given.steps)[:, None]
            window_pu[:, too_far] = np.nan
            inputs = np.where(too_far[:, None], np.nan, inputs)
        steps = Stretch(self, given.steps, clock, window_pu, rating_mw * ranges.span[kind], kind)
        steps.inputs, steps.rating_mw = inputs, rating_mw
        steps.is_doubted = np.zeros(rating_mw.shape, bool)
        if intake.findings:
            steps.is_doubted = intake.findings.is_doubted[:, new]

        onward = slice(new.stop - self.kept_steps, new.stop)
        for name in ("power_mw", "curtailed", "forecast_mw", "rating_mw"):
            self.columns[name] = getattr(intake, name)[:, onward].copy()
        due = slice(rows.start + steps.due.start, rows.start + steps.due.stop)
        power_pu = ranges.per_unit(intake.trusted_power_mw[:, due], intake.rating_mw[:, due], kind)
        steps.measure(power_pu, intake.faults[:, due] == Fault.ERRORS_UNLIKE_THE_USUAL_ONES.value)
        steps.reads_zero = intake.faults[:, rows] == Fault.ZEROS_AGAINST_THE_FORECAST.value
        return steps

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
    rating_mw: np.ndarray
    """Of sites only: by step."""
    is_doubted: np.ndarray
    """Of sites only: by step, where the screen doubts a forecast of 0."""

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

        self.steps, self.per_hour = steps, clock.per_hour
        self.new = slice(replay.kept_steps, replay.kept_steps + len(steps))
        self._new_rows = np.arange(self.new.start, self.new.stop)
        self._onward, self._unknown = slice(len(steps), None), _unknown(replay.count, len(steps))

        first_kept, from_last = steps.start - replay.kept_steps, range(steps.start - 1, steps.stop)
        due_rows = clock.dues(from_last) - first_kept
        self._newest, self.due_counts = due_rows[1:], due_rows[1:] - due_rows[:-1]
        self.due = slice(int(due_rows[0]) + 1, int(due_rows[-1]) + 1)
        self.lead_hours = (self._new_rows - self._newest) / clock.per_hour
        # For the step before and each new one, the first row that the stages have not learnt.
        learnt = replay.learnt(from_last, clock).tolist()
        self._unlearnt = [max(step + 1, 0) - first_kept for step in learnt]
        pairs = enumerate(pairwise(self._unlearnt))
        self._learning_steps = [n for n, (before, now) in pairs if now != before]

        self.window_pu, self.kind = window_pu, kind
        self.forecast_pu = self.keep("forecast_pu", window_pu[..., 0])
        self.span_mw = self.keep("span_mw", span_mw)
        self.power_pu = self._column("power_pu")
        self.reads_zero = np.zeros(self.power_pu.shape, bool)  # where the screen doubts a 0
        self.misfits: np.ndarray | None = None  # by row, unless no step misfits

    def measure(self, power_pu: np.ndarray, is_misfit: np.ndarray | bool = False) -> None:
        """Enter the power of the rows that become due, and those that no stage is to learn."""
        self.power_pu[:, self.due] = power_pu
        marks = self._column("misfit")
        marks[:, self.due] = is_misfit
        if (misfits := marks == 1).any():
            self.misfits = misfits

    def fitting(self, by_row: np.ndarray) -> np.ndarray:
        """NaN in the rows that misfit, for what must not remember them."""
        if self.misfits is None:
            return by_row
        return np.where(self.misfits.T, np.nan, by_row.T).T

    def with_forecasts(self, name: str, window_pu: np.ndarray) -> "Stretch":
        """The same steps and columns with other forecasts, which are kept under that name."""
        other = copy.copy(self)
        other.window_pu, other.forecast_pu = window_pu, self.keep(name, window_pu[..., 0])
        return other

    def keep(self, name: str, by_step: np.ndarray) -> np.ndarray:
        """Keep values until their steps have been learnt. Return them by row."""
        earlier = self._earlier.get(name)
        if earlier is None:
            earlier = np.full((len(by_step), self.new.start, *by_step.shape[2:]), np.nan)
        column = self._columns[name] = np.ascontiguousarray(np.concatenate((earlier, by_step), 1))
        self._replay.columns[name] = column[:, self._onward]  # a view, for the next stretch
        return column

    def newest(self, by_row: np.ndarray, steps_back: int = 0) -> np.ndarray:
        """For each step, the value at the newest row that its decision may use."""
        rows = self._newest - self._within_a_day(steps_back) if steps_back else self._newest
        return by_row.take(rows, axis=1)

    def newest_at_time_of_day(self, by_row: np.ndarray) -> np.ndarray:
        """The same, among the rows at the step's own time of day."""
        steps_back = (self._newest - self._new_rows) % (DAILY_HOURS * self.per_hour)
        return by_row.take(self._newest - steps_back, axis=1)

    def steps_before(self, by_row: np.ndarray, count: int) -> np.ndarray:
        """For each step, the values of the `count` steps before it, nearest first.

        It is only for values that are known at their own step's decision, such as forecasts.
        """
        rows = self._new_rows[:, None] - np.arange(1, self._within_a_day(count) + 1)
        return by_row.take(rows, axis=1)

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
        kept, added = np.ascontiguousarray(kept, float), np.ascontiguousarray(added, float)
        if not column.shape == kept.shape == added.shape:
            raise ValueError(f"'{name}' must run over arrays by row.")
        lag = self._within_a_day(lag)
        continue_recurrence(column, kept, added, rows.start, rows.stop, lag, float(start))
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
        column, rows = self._column(name), rows or self.due
        if by_row.shape != column.shape:
            raise ValueError(f"'{name}' must be the mean of an array by row.")
        hours = np.asarray(hours, float).ravel()
        by_row = np.ascontiguousarray(by_row, float)
        per_hour = self.per_hour / self._within_a_day(lag)
        continue_mean(column, by_row, hours, per_hour, rows.start, rows.stop, lag, float(start))
        return column

    def out_of_sample(
        self, name: str, stage: Stage, X: np.ndarray, y: np.ndarray | Callable[[], np.ndarray]
    ) -> np.ndarray:
        """Return the stage's predictions by step, from X by step and the outcomes y by row.

        Whenever it is time to learn, the stage first gets the steps that have become due. As most
        steps learn nothing, y may be a function that gives the outcomes.
        """
        if (had := self._earlier_features.get(name, stage.features)) != stage.features:
            renamed = np.full((*self._earlier[name].shape[:2], X.shape[2]), np.nan)
            copy_features(self._earlier[name], had, renamed, stage.features)
            self._earlier[name] = renamed
        self._replay.features[name] = stage.features
        by_row, unlearnt = self.keep(name, X), self._unlearnt
        if not self._learning_steps:
            return stage.predict(X)

        outcomes, predictions = y() if callable(y) else y, []
        for start, stop in pairwise(sorted({0, *self._learning_steps, len(self.steps)})):
            if unlearnt[start] < unlearnt[start + 1]:
                batch = slice(unlearnt[start], unlearnt[start + 1])
                stage.learn(self._batch(by_row, batch), self._batch(outcomes, batch))
            predictions.append(stage.predict(X[:, start:stop]))
        return np.concatenate(predictions, axis=1)

    def _batch(self, by_row: np.ndarray, rows: slice) -> np.ndarray:
        """A misfit is found some hours after it begins, so its whole batch is left out."""
        if self.misfits is None:
            return by_row[:, rows]
        return np.where(self.misfits[:, rows].any(axis=1), np.nan, by_row[:, rows].T).T

    def _column(self, name: str) -> np.ndarray:
        """By row: what is kept under this name, and NaN for the rest."""
        if name in self._columns:
            return self._columns[name]
        return self.keep(name, self._unknown)


@lru_cache(maxsize=8)
def _unknown(series: int, steps: int) -> np.ndarray:
    return np.broadcast_to(np.nan, (series, steps)).copy()


def forecasts_pu(
    windows_mw: np.ndarray, rating_mw: np.ndarray, kind: np.ndarray, ranges: Ranges
) -> np.ndarray:
    """From (site, step, window). A fill value is no forecast."""
    rating_mw, kind = rating_mw[..., None], kind[..., None]
    windows_pu = ranges.per_unit(windows_mw, rating_mw, kind)
    windows_pu[is_fill_value(windows_mw, rating_mw, kind == LOAD)] = np.nan
    return windows_pu
