"""Place a series' rows in time: one for each instant, or for each issue and instant."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import STEP_MINUTES, step_minutes_on_clock
from mosaik_digmm.common.steps import EVEN_GAPS, every_level, index_of, times_of, with_times
from mosaik_digmm.errors import InputError
from mosaik_digmm.reader import limits
from mosaik_digmm.reader.cells.table import Table, text
from mosaik_digmm.reader.options import Options, option, zone_remedy
from mosaik_digmm.reader.sites import meters, own_steps
from mosaik_digmm.reader.sites.clock_changes import issue_instants, row_instants
from mosaik_digmm.reader.sites.own_steps import HOUR, own_spans
from mosaik_digmm.reader.times.instants import NO_TIME, RowTimes
from mosaik_digmm.reader.times.issue_times import IGNORE_REMEDY, IssueTimes
from mosaik_digmm.reader.times.wall_clock import DAY, usual_step
from mosaik_digmm.reader.zones import find_zone

OVERLAP_REMEDY = (
    "Files of one series must agree where they overlap. If they are issues of a forecast, give "
    "each a column issue_time; if they are different sites, name each in its header."
)


class ClashError(InputError):
    """Two values for one time disagree."""


def spelt_time(seconds: int) -> str:
    return str(np.datetime64(int(seconds), "s")).replace("T", " ")[:16]


def spelt_step(seconds: int) -> str:
    for length, unit in ((3600, "h"), (60, "min")):
        if seconds % length == 0:
            return f"{seconds // length} {unit}"
    return f"{seconds} s"


def checked_span(table: Table, timeline: RowTimes) -> int:
    """Return the hours spanned, and refuse the years of gap that a mistyped year leaves."""
    times = np.sort(pd.unique(timeline.start))
    times = times[times != NO_TIME]
    if len(times) < 2:
        return len(times)
    at = int(np.diff(times).argmax())
    days = (times[at + 1] - times[at]) // DAY
    before, after = at + 1, len(times) - at - 1
    stray = min(before, after) <= 3 and before != after and days > 300
    if stray or days > limits.MAX_GAP_DAYS:
        time = times[at] if before < after else times[at + 1]
        raise InputError(
            f"{table.place(int(np.argmax(timeline.start == time)))}: {spelt_time(time)} lies "
            f"{days:,} days from the other rows. Correct the year if it is mistyped, or delete "
            "the rows on one side of the gap."
        )
    hours = int(times[-1] - times[0]) // 3600 + 1
    limits.check_size(table.name, 1, hours)
    return hours


def fitting_step_minutes(own_step: int) -> int:
    """Return the shortest step on offer that steps of `own_step` seconds add up to."""
    return next((m for m in STEP_MINUTES if own_steps.adds_up(own_step, 60 * m)), 60)


@dataclass
class Placer:
    """Places the series of one table in time, and keeps what is to be said about them only once."""

    table: Table
    timeline: RowTimes
    options: Options
    is_measured: bool  # power, which is not held
    issues: IssueTimes | None = None
    is_held: bool = False
    is_interpolated: bool = False
    steps: set[int] = field(default_factory=set)
    remarks: dict[str, str] = field(default_factory=dict)

    @property
    def step(self) -> int:
        return self.options.step_seconds

    def placed(
        self, rows: np.ndarray, values: pd.DataFrame, is_energy: np.ndarray, may_count: np.ndarray
    ) -> list[pd.DataFrame]:
        """Return `values`, which has a row for each of `rows`, as power by seconds since 1970.

        The columns that `may_count` may be a meter's cumulative readings.
        """
        values, stated = self._in_order(rows, values)
        if self.options.content == "ratings" or values.empty:  # each holds until the next
            return [values]
        if usual_step(times_of(values)) > 240:  # loggers stamp a few seconds early or late
            values = with_times(values, (times_of(values) + 30) // 60 * 60)
        if stated is None:
            values = _unique(values)
        if self.options.meter == "cumulative" and may_count.any():
            metered = [self._metered(values[site]) for site in values.columns[may_count]]
            return metered + self._spread(values.loc[:, ~may_count], is_energy[~may_count], stated)
        if not self.options.meter and (counting := meters.cumulative_columns(values, may_count)):
            raise InputError(
                f"{self.table.name}: '{counting[0]}' all but never falls, like a meter's "
                f"cumulative reading. Say cumulative with {option('meter')} to take its "
                "differences, or interval if each value is its own step's."
            )
        return self._spread(values, is_energy, stated)

    def _in_order(
        self, rows: np.ndarray, values: pd.DataFrame
    ) -> tuple[pd.DataFrame, np.ndarray | None]:
        """Return one row for each time or issue and time, and the spans that the format states."""
        if self.issues is not None:
            is_issued = self.issues.later[rows] != NO_TIME
            if (lacking := ~is_issued & values.notna().any(axis=1).to_numpy()).any():
                problem = "is no issue time, and the row has a forecast. Fill it in."
                row = rows[lacking.argmax()]
                raise self.table.error(row, self.issues.column, f"{problem} {IGNORE_REMEDY}")
            rows, values = rows[is_issued], values[is_issued]
        times = row_instants(self.table, self.timeline, self.issues, rows, values, self.remarks)
        if not (known := times != NO_TIME).all():
            rows, times, values = rows[known], times[known], values[known]
        issued = None if self.issues is None else issue_instants(self.issues, rows, times)
        index = index_of(times, issued)
        values = values.set_axis(index)
        values = (values if index.is_unique else self._merged(rows, values)).sort_index()
        if self.table.spans is None:
            return values, None
        spans = pd.Series(self.table.spans[rows], index)
        return values, spans.groupby(level=every_level(spans)).max().to_numpy()

    def _metered(self, readings: pd.Series) -> pd.DataFrame:
        name = f"{self.table.name}: '{readings.name}'"
        if meters.often_falls(readings):
            raise InputError(
                f"{name} often falls, so it is no cumulative reading. Leave out {option('meter')}, "
                "or choose other columns."
            )
        readings = readings.dropna()
        readings.index += self.timeline.end_offset  # a reading is of the instant that is stamped
        if len(readings) < 2:
            return readings.to_frame()[:0]
        power = meters.mean_power(readings)[:-1]
        if len(lost := power.index[power.isna()]):
            self.remarks["meter"] = (
                f"{name} has a gap, a reset or a jump after its reading of {self._spelt(lost[0])} "
                f"({len(lost)} such in all). The steps there are missing."
            )
        return self._measured(power.to_frame(), own_spans(readings)[:-1])

    def _spread(
        self, values: pd.DataFrame, is_energy: np.ndarray, stated: np.ndarray | None
    ) -> list[pd.DataFrame]:
        """Let each value cover its own span, in rows that each lie within one step."""
        if values.empty:
            return []
        offset = self.timeline.end_offset if stated is None else 0
        spans = own_spans(values, bool(offset)) if stated is None else stated
        if is_energy.any():
            longest = HOUR if stated is None else None
            values = own_steps.energy_as_power(values, is_energy, spans.clip(max=longest))
        # A stamp that marks an end was moved by the usual step, which a finer stretch has not.
        started = values
        if offset:
            started = with_times(values, times_of(values) + (offset - spans).clip(0))
        if self.is_measured:
            return [self._measured(started, spans, are_stated=stated is not None)]
        if stated is not None:
            self._note_step(values, spans, are_covered=True)
            return [self._held(values, spans)]
        if self.options.interpolates and not offset:
            spread = own_steps.interpolated(values, self.step)
            self.is_interpolated |= spread is not values
            self._note_step(values, spans, are_covered=spread is not values)
            return [spread]
        self._note_step(started, spans)
        if self.step == HOUR:
            return [_unique(started)]
        return [self._held_by_own_spans(part, spans, offset) for part in _alike(values)]

    def _measured(
        self, values: pd.DataFrame, spans: np.ndarray, are_stated: bool = False
    ) -> pd.DataFrame:
        """Refuse power that cannot show a step's error."""
        self._note_step(values, spans)
        if self.step == HOUR:
            return _unique(values)
        times = times_of(values)
        if (spans == HOUR).all() and (times % HOUR).all() and not (times % self.step).any():
            # Hours such as India's fit no step of an hour.
            self.remarks["step"] = (
                f"{self.table.name}: hourly power is held over steps of {spelt_step(self.step)}, "
                "so errors are those of whole hours."
            )
            return self._held(values, spans)
        for part in _alike(values):
            filled = part.dropna()
            is_sparse = not are_stated and EVEN_GAPS < len(filled) < len(part)
            rows, own = (filled, own_spans(filled)) if is_sparse else (part, spans)
            at = own_steps.misfit(own, self.step, are_stated)
            if at is not None and (are_stated or len(rows) > 1):
                raise InputError(
                    f"{self.table.name}: the power of '{part.columns[0]}' has a step of "
                    f"{spelt_step(own[at])} from {self._spelt(times_of(rows)[at])}, which does not "
                    f"add up to steps of {spelt_step(self.step)}. Give "
                    f"{fitting_step_minutes(own[at])} with {option('step_minutes')}, or export "
                    "finer data."
                )
        return _unique(values)

    def _held_by_own_spans(
        self, values: pd.DataFrame, spans: np.ndarray, offset: int
    ) -> pd.DataFrame:
        """Blank cells are passed over, as an hourly column may stand among quarter-hours."""
        if len(values) == 1:
            return values
        is_own, spans = values.iloc[:, 0].notna().to_numpy(), spans.copy()
        if len(filled := values[is_own]) > 1:
            own, gaps = own_spans(filled, bool(offset)), own_steps.gaps_of(filled, bool(offset))
            spans[is_own] = np.where(gaps > 0, np.minimum(own, gaps), own)
        if offset:
            values = with_times(values, times_of(values) + offset - spans)
        return self._held(values, np.where(spans > HOUR, self.step, spans))

    def _held(self, values: pd.DataFrame, spans: np.ndarray) -> pd.DataFrame:
        if not own_steps.adds_up(spans, self.step).all():
            self.is_held = True
            values = own_steps.held(values, spans, self.step)
        return _unique(values)

    def _spelt(self, time: int) -> str:
        return f"{spelt_time(time)}{' UTC' if self.timeline.zone else ''}"

    def _note_step(
        self, values: pd.DataFrame, spans: np.ndarray, are_covered: bool = False
    ) -> None:
        """Tell of hours that no row covers, and of rows that straddle two steps."""
        times = times_of(values)
        step = usual_step(times) if len(times) > 1 else int(spans[0])
        self.steps.add(step)
        if step > HOUR and len(times) > 5 and not are_covered:
            self.remarks["step"] = (
                f"{self.table.name} has a step of {spelt_step(step)}, so the hours in between are "
                "missing. Export it hourly or finer."
            )
        if step > self.step or step < min(self.step, 1800) or not (times % step).all():
            return
        zone = find_zone(self.timeline.zone or "UTC")
        minutes = step_minutes_on_clock(
            zone, pd.Timestamp(times[0], unit="s", tz="UTC"), self.step // 60
        )
        if minutes * 60 != self.step and not self.options.interpolates:
            raise InputError(
                f"{self.table.name}: steps of {spelt_step(self.step)} begin on UTC's clock, so "
                f"each value in {self.timeline.zone} would be moved. Give --step {minutes} (or "
                f"the setting step_minutes = {minutes})."
            )
        if step == self.step and (self.is_measured or step == HOUR):
            self.remarks["step"] = (
                f"{self.table.name}: values start off the steps of {spelt_step(step)}, as at "
                f"{self._spelt(times[0])}. Each counts for the step in which it starts. To keep "
                f"their times, give a shorter step with {option('step_minutes')}."
            )

    def _merged(self, rows: np.ndarray, values: pd.DataFrame) -> pd.DataFrame:
        """Merge rows of the same instant, which must agree wherever both have a value."""
        repeated = values.index.duplicated(keep=False)
        grouped = values[repeated].groupby(level=every_level(values))
        merged = grouped.max()
        differs = merged > grouped.min()
        clashes = differs[differs.any(axis=1)]
        hours = np.unique(times_of(clashes) // 3600)
        excused = _autumn_hours(hours) & (self.timeline.zone is None)
        excused &= ~np.isin(hours, times_of(merged[grouped.size() > 2]) // 3600)
        excused &= ~np.isin(hours, self._across_files(rows, values.index, clashes) // 3600)
        if not excused.all():
            clash = clashes[times_of(clashes) // 3600 == hours[~excused][0]].iloc[:1]
            name = clash.iloc[0].idxmax()
            cells = values[name].to_numpy()
            one, *rest = np.flatnonzero(values.index.isin(clash.index) & ~np.isnan(cells))
            other = next(position for position in rest if cells[position] != cells[one])
            raise ClashError(
                f"{self.table.places(rows[one], rows[other])} are both for "
                f"{self._spelt(times_of(clash)[0])} but give '{name}' as {cells[one]:.10g} "
                f"and {cells[other]:.10g}. {self._remedy(rows[one], rows[other])}"
            )
        result = pd.concat([values[~repeated], merged])
        if len(hours):
            row = rows[np.argmax(times_of(values) == times_of(clashes).min())]
            self.remarks["autumn"] = (
                f"{self.table.place(row)}: the hour from {spelt_time(hours[0] * 3600)} comes "
                "twice, as when the clocks go back, and is left missing. To keep both, name the "
                f"zone with {option('timezone')}."
            )
            result.loc[np.isin(times_of(result) // 3600, hours)] = np.nan
        return result

    def _across_files(self, rows: np.ndarray, index: pd.Index, clashes: pd.DataFrame) -> np.ndarray:
        """Return the times of clashes between files, which no clock change explains."""
        files = pd.Series(self.table.file_of(rows), index)[index.isin(clashes.index)]
        counts = files.groupby(level=every_level(files)).nunique()
        return times_of(counts[counts > 1])

    def _remedy(self, one: int, other: int) -> str:
        """Say what to do about two rows that disagree."""
        for issue in self.timeline.columns.possible_issues:
            if issue.codes[one] == issue.codes[other]:
                continue
            first, second = (text(issue.cells.iloc[row]) for row in (one, other))
            remedy = f"Name that column with {option('issues')} to read a forecast's issues."
            return (
                f"They are overlapping issues, of {first} and of {second} in the column "
                f"'{issue.header}'. {'Keep one for each time.' if self.is_measured else remedy}"
            )
        if self.issues is None and self.table.file_of(one) != self.table.file_of(other):
            return OVERLAP_REMEDY
        remedy = "Keep one of them, or add a column that names the site."
        return f"{remedy} {zone_remedy(self.timeline.zone)}"


def _unique(values: pd.DataFrame) -> pd.DataFrame:
    return values if values.index.is_unique else values.groupby(level=every_level(values)).mean()


def _alike(values: pd.DataFrame) -> list[pd.DataFrame]:
    """Part the columns by the rows in which they are blank."""
    sites: dict[bytes, list[int]] = {}
    for position, is_blank in enumerate(values.isna().to_numpy().T):
        sites.setdefault(is_blank.tobytes(), []).append(position)
    return [values.iloc[:, positions] for positions in sites.values()]


def _autumn_hours(hours: np.ndarray) -> np.ndarray:
    """Mark small hours of an autumn Sunday, north or south, that are alone in their year."""
    times = pd.to_datetime(hours * 3600, unit="s")
    likely = times.month.isin([4, 9, 10, 11]) & (times.day_of_week == 6) & (times.hour <= 3)
    return likely & ~times.year.duplicated(keep=False)
