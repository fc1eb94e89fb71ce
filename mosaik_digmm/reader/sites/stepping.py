"""Turn placed rows into rows of power that each lie within one step, or refuse them."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import STEP_MINUTES, step_minutes_on_clock
from mosaik_digmm.common.steps import EVEN_GAPS, every_level, times_of, with_times
from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.options import Options, option
from mosaik_digmm.reader.sites import meters, own_steps
from mosaik_digmm.reader.sites.own_steps import HOUR, adds_up, own_spans
from mosaik_digmm.reader.sites.placing import spelt_time
from mosaik_digmm.reader.times.instants import RowTimes
from mosaik_digmm.reader.times.wall_clock import usual_step
from mosaik_digmm.reader.zones import find_zone


def spelt_step(seconds: int) -> str:
    for length, unit in ((HOUR, "h"), (60, "min")):
        if seconds % length == 0:
            return f"{seconds // length} {unit}"
    return f"{seconds} s"


def fitting_step_minutes(own_step: int) -> int:
    """Return the shortest step on offer that steps of `own_step` seconds add up to."""
    return next((minutes for minutes in STEP_MINUTES if adds_up(own_step, 60 * minutes)), 60)


@dataclass
class Stepper:
    """Serves the series of one table, and keeps what is to be said about them only once."""

    name: str  # of the table
    timeline: RowTimes
    options: Options
    is_measured: bool  # power, which is not held
    remarks: dict[str, str]
    is_held: bool = False
    steps: set[int] = field(default_factory=set)  # the series' own
    methods: set[str] = field(default_factory=set)  # for the summary

    @property
    def step(self) -> int:
        return self.options.step_seconds

    def describe(self) -> str:
        steps = " and ".join(map(spelt_step, sorted(self.steps)))
        steps = f"step {steps}" if steps else "each row until the next"
        return ", ".join([steps, *sorted(self.methods), self.timeline.describe()])

    def stepped(
        self,
        values: pd.DataFrame,
        stated: np.ndarray | None,
        is_energy: np.ndarray,
        may_count: np.ndarray,
    ) -> list[pd.DataFrame]:
        """`stated` are the rows' spans. Columns that `may_count` may be cumulative readings."""
        if self.options.content == "ratings" or values.empty:  # each holds until the next
            return [values]
        if stated is None and usual_step(times_of(values)) > 240:
            # Loggers stamp a few seconds early or late.
            values = _unique(with_times(values, (times_of(values) + 30) // 60 * 60))
        if self.options.meter == "cumulative" and may_count.any():
            metered = [self._metered(values[site].dropna()) for site in values.columns[may_count]]
            return metered + self._spread(values.loc[:, ~may_count], stated, is_energy[~may_count])
        counting = meters.cumulative_columns(values, may_count, is_energy)
        if counting and not self.options.meter:
            raise InputError(
                f"{self.name}: '{counting[0]}' all but never falls, like a meter's cumulative "
                f"reading. Give {option('meter', 'cumulative')} to take its differences, or "
                "interval if each value is its own step's."
            )
        return self._spread(values, stated, is_energy)

    def _metered(self, readings: pd.Series) -> pd.DataFrame:
        name = f"{self.name}: '{readings.name}'"
        if meters.often_falls(readings):
            raise InputError(
                f"{name} often falls, so it is no cumulative reading. Leave out {option('meter')}, "
                "or choose other columns."
            )
        if len(readings) < 2:
            return readings.to_frame()[:0]
        readings.index += self.timeline.end_offset  # a reading is of the instant that is stamped
        power = meters.mean_power(readings)[:-1]
        if len(lost := power.index[power.isna()]):
            self.remarks["meter"] = (
                f"{name} has a gap, a reset or a jump after its reading of {self._spelt(lost[0])} "
                f"({len(lost)} such in all). The steps there are missing."
            )
        self.methods.add("differences of cumulative readings")
        return self._measured(power.to_frame(), own_spans(readings)[:-1], are_stated=False)

    def _spread(
        self, values: pd.DataFrame, stated: np.ndarray | None, is_energy: np.ndarray
    ) -> list[pd.DataFrame]:
        if values.empty:
            return []
        offset = self.timeline.end_offset if stated is None else 0
        if stated is None and not offset and self.options.holds_blocks:
            hourly = own_steps.held_by_hours(values)
            self.is_held |= hourly is not values
            values = hourly
        spans = own_spans(values, bool(offset)) if stated is None else stated
        if is_energy.any():
            covered = spans.clip(max=HOUR) if stated is None else spans
            values = own_steps.energy_as_power(values, is_energy, covered)
        started = values
        if offset:  # ends were moved by the usual step, which is too far for a finer stretch
            back = spans if len(values) > 1 else spans.clip(max=self.step)
            started = with_times(values, times_of(values) + (offset - back).clip(0))
        if self.is_measured:
            return [_unique(self._measured(started, spans, stated is not None))]
        if stated is not None:
            self._note_step(values, spans, are_covered=True)
            return [self._held(values, spans)]
        if self.options.interpolates and not offset:
            spread = own_steps.interpolated(values, self.step)
            self._note_step(values, spans, are_covered=spread is not values)
            if spread is not values:
                self.methods.add("interpolated")
            return [spread]
        self._note_step(started, spans)
        if self.step == HOUR or len(values) == 1:
            return [_unique(started)]
        return [self._held_by_own_spans(part, spans, offset) for part in _alike(values)]

    def _measured(self, values: pd.DataFrame, spans: np.ndarray, are_stated: bool) -> pd.DataFrame:
        """Refuse power that cannot show a step's error."""
        self._note_step(values, spans)
        if self.step == HOUR or (len(values) == 1 and not are_stated):
            return values
        times = times_of(values)
        if (spans == HOUR).all() and (times % HOUR).all() and not (times % self.step).any():
            # Hours such as India's fit no step of an hour.
            self.remarks["step"] = (
                f"{self.name}: hourly power is held over steps of {spelt_step(self.step)}, so "
                "errors are those of whole hours."
            )
            return self._held(values, spans)
        for alike in _alike(values):
            is_filled = ~np.isnan(alike.to_numpy()[:, 0])
            is_sparse = not are_stated and EVEN_GAPS < is_filled.sum() < len(alike)
            part = alike[is_filled] if is_sparse else alike
            own = own_spans(part) if is_sparse else spans
            if (at := own_steps.misfit(own, self.step, are_stated)) is not None:
                raise InputError(
                    f"{self.name}: the power of '{part.columns[0]}' has a step of "
                    f"{spelt_step(own[at])} from {self._spelt(times_of(part)[at])}, which does not "
                    f"add up to steps of {spelt_step(self.step)}. Give "
                    f"{fitting_step_minutes(own[at])} with {option('step_minutes')}, or export "
                    "finer data."
                )
        return values

    def _held_by_own_spans(
        self, values: pd.DataFrame, row_spans: np.ndarray, offset: int
    ) -> pd.DataFrame:
        """Blank cells are passed over, as an hourly column may stand among quarter-hours."""
        is_filled, spans = ~np.isnan(values.to_numpy()[:, 0]), row_spans.copy()
        if len(filled := values if is_filled.all() else values[is_filled]) > 1:
            own, gaps = own_spans(filled, bool(offset)), own_steps.gaps_of(filled, bool(offset))
            spans[is_filled] = np.where(gaps > 0, np.minimum(own, gaps), own)
        if offset:
            values = with_times(values, times_of(values) + offset - spans)
        return self._held(values, np.where(spans > HOUR, self.step, spans))

    def _held(self, values: pd.DataFrame, spans: np.ndarray) -> pd.DataFrame:
        if not adds_up(spans, self.step).all():
            self.is_held = True
            values = own_steps.held(values, spans, self.step)
        return _unique(values)

    def _note_step(
        self, values: pd.DataFrame, spans: np.ndarray, are_covered: bool = False
    ) -> None:
        """Tell of hours that no row covers, and of rows that straddle two steps."""
        times = times_of(values)
        own = usual_step(times) if len(times) > 1 else int(spans[0])
        self.steps.add(own)
        if own > HOUR and len(times) > 5 and not are_covered:
            self.remarks["step"] = (
                f"{self.name} has a step of {spelt_step(own)}, so the hours in between are "
                "missing. Export it hourly or finer."
            )
        if not min(self.step, HOUR // 2) <= own <= self.step or not (times % own).all():
            return
        zone, first = (
            find_zone(self.timeline.zone or ""),
            pd.Timestamp(times[0], unit="s", tz="UTC"),
        )
        minutes = step_minutes_on_clock(zone, first, self.options.step_minutes)
        if minutes != self.options.step_minutes and not self.options.interpolates:
            raise InputError(
                f"{self.name}: steps of {spelt_step(self.step)} begin on UTC's clock, so each "
                f"value in {zone} would be moved. Give {option('step_minutes', minutes)}."
            )
        if own == self.step and (self.is_measured or own == HOUR):
            self.remarks["step"] = (
                f"{self.name}: values start off the steps of {spelt_step(own)}, as at "
                f"{self._spelt(times[0])}. Each counts for the step in which it starts."
            )
            if own == HOUR and not (times % 900).any():
                minutes = 15 if (times % 1800).any() else 30
                self.remarks["step"] += f" To keep them, give {option('step_minutes', minutes)}."

    def _spelt(self, time: int) -> str:
        return spelt_time(time, self.timeline.zone)


def _unique(values: pd.DataFrame) -> pd.DataFrame:
    return values if values.index.is_unique else values.groupby(level=every_level(values)).mean()


def _alike(values: pd.DataFrame) -> list[pd.DataFrame]:
    """Part the columns by the rows in which they are blank."""
    if values.shape[1] == 1:
        return [values]
    sites: dict[bytes, list[int]] = {}
    for position, is_blank in enumerate(values.isna().to_numpy().T):
        sites.setdefault(is_blank.tobytes(), []).append(position)
    return [values.iloc[:, positions] for positions in sites.values()]
