"""Place a series' rows in time: one for each instant, or for each issue and instant."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import STEP_MINUTES
from mosaik_digmm.common.steps import (
    common_grid,
    each_held,
    every_level,
    index_of,
    repeated,
    times_of,
    with_times,
)
from mosaik_digmm.errors import InputError
from mosaik_digmm.reader import limits
from mosaik_digmm.reader.cells.table import Table, text
from mosaik_digmm.reader.options import option, zone_remedy
from mosaik_digmm.reader.sites import own_steps
from mosaik_digmm.reader.sites.clock_changes import issue_instants, row_instants
from mosaik_digmm.reader.times.instants import NO_TIME, RowTimes
from mosaik_digmm.reader.times.issue_times import IGNORE_REMEDY, IssueTimes
from mosaik_digmm.reader.times.wall_clock import DAY, usual_step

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
    step: int  # that is asked for, in seconds
    is_measured: bool  # power, which is never held
    issues: IssueTimes | None = None
    are_changes: bool = False  # each row holds until the next, so they have no step
    is_held: bool = False
    steps: set[int] = field(default_factory=set)
    remarks: dict[str, str] = field(default_factory=dict)

    def placed(self, rows: np.ndarray, values: pd.DataFrame, is_energy: np.ndarray) -> pd.DataFrame:
        """Return `values`, which has a row for each of `rows`, as power by seconds since 1970."""
        if self.issues is not None:
            is_issued = self._issued(self.issues, rows, values)
            rows, values = rows[is_issued], values[is_issued]
        times = row_instants(self.table, self.timeline, self.issues, rows, values, self.remarks)
        if not (known := times != NO_TIME).all():
            rows, times, values = rows[known], times[known], values[known]
        issued = None if self.issues is None else issue_instants(self.issues, rows, times)
        values = values.set_axis(index_of(times, issued))
        spans = None if self.table.spans is None else pd.Series(self.table.spans[rows], times)
        if not values.index.is_unique:
            values = self._merged(rows, values)
        values = values.sort_index()
        if self.are_changes:
            return values
        times = times_of(values)
        if usual_step(times) > 240:  # loggers stamp a few seconds early or late
            times = (times + 30) // 60 * 60
        self._note_step(usual_step(times), times)
        values = with_times(values, times)
        if self.step < 3600 and len(values):
            if spans is not None and spans.max() <= 3600:
                return self._by_stated_spans(values, is_energy, spans)
            if self.is_measured:
                for site in values:
                    if misfit := own_steps.misfit(values[site], self.step):
                        raise self._misfit(site, *misfit)
            return self._by_own_steps(values, is_energy, hold=not self.is_measured)
        if (offset := self.timeline.end_offset) and own_steps.has_finer_stretch(values, offset):
            return self._by_own_steps(values, is_energy, hold=False)
        return own_steps.energy_as_power(values, is_energy)

    def _issued(self, issues: IssueTimes, rows: np.ndarray, values: pd.DataFrame) -> np.ndarray:
        is_issued = issues.later[rows] != NO_TIME
        if (lacking := ~is_issued & values.notna().any(axis=1).to_numpy()).any():
            problem = f"is no issue time, and the row has a forecast. Fill it in. {IGNORE_REMEDY}"
            raise self.table.error(rows[lacking.argmax()], issues.column, problem)
        return is_issued

    def _by_own_steps(
        self, values: pd.DataFrame, is_energy: np.ndarray, hold: bool
    ) -> pd.DataFrame:
        """Let each value cover its own step, which lies before a stamp that marks an end."""
        if not values.index.is_unique:
            values = values.groupby(level=every_level(values)).mean()
        if offset := self.timeline.end_offset:
            values = own_steps.mirrored(values, offset)
        values = own_steps.energy_as_power(values, is_energy)
        if hold:
            values, is_held = each_held(values, self.step)
            self.is_held |= is_held
        if offset:
            values = own_steps.mirrored(values, common_grid(values, self.step))
        return values

    def _by_stated_spans(
        self, values: pd.DataFrame, is_energy: np.ndarray, by_time: pd.Series
    ) -> pd.DataFrame:
        spans = by_time.groupby(level=0).max().to_numpy()
        if (is_misfit := self.step % spans > 0).any():
            if self.is_measured:
                at = is_misfit.argmax()
                raise self._misfit(values.columns[0], times_of(values)[at], spans[at])
            self.is_held = True
        power = values * np.where(is_energy, 3600 / spans[:, None], 1.0)
        grid = np.gcd.reduce(spans, initial=self.step)
        return repeated(power, spans // grid, grid)

    def _misfit(self, site: str, time: int, own_step: int) -> InputError:
        return InputError(
            f"{self.table.name}: the power of '{site}' has a step of {spelt_step(own_step)} from "
            f"{self._spelt(time)}, which does not add up to steps of {spelt_step(self.step)}. Give "
            f"{fitting_step_minutes(own_step)} with {option('step_minutes')}, or export finer data."
        )

    def _spelt(self, time: int) -> str:
        return f"{spelt_time(time)}{' UTC' if self.timeline.zone else ''}"

    def _note_step(self, step: int, times: np.ndarray) -> None:
        self.steps.add(step)
        must_fit = self.is_measured or step == 3600  # any other series is weighted by time
        if step > 3600 and len(times) > 5:
            self.remarks["step"] = (
                f"{self.table.name} has a step of {spelt_step(step)}, so the hours in between are "
                "missing. Export it hourly or finer."
            )
        elif must_fit and step == self.step and len(times) > (step < 3600) and (times % step).all():
            self.remarks["step"] = (
                f"{self.table.name}: values start off the steps of {spelt_step(step)}, as at "
                f"{self._spelt(times[0])}. Each counts for the step in which it starts."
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


def _autumn_hours(hours: np.ndarray) -> np.ndarray:
    """Mark small hours of an autumn Sunday, north or south, that are alone in their year."""
    times = pd.to_datetime(hours * 3600, unit="s")
    likely = times.month.isin([4, 9, 10, 11]) & (times.day_of_week == 6) & (times.hour <= 3)
    return likely & ~times.year.duplicated(keep=False)
