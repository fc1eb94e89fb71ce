"""Place a series' rows in time: one for each instant, or for each issue and instant."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mosaik_digmm.common.steps import every_level, index_of, times_of
from mosaik_digmm.errors import InputError
from mosaik_digmm.reader import limits
from mosaik_digmm.reader.cells.table import Table, text
from mosaik_digmm.reader.options import option, zone_remedy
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


def spelt_time(seconds: int, zone: object = None) -> str:
    time = str(np.datetime64(int(seconds), "s")).replace("T", " ")[:16]
    return f"{time} UTC" if zone else time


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
    stray = stray and usual_step(times) < 28 * DAY  # a price may change once a year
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


@dataclass
class Placer:
    """Places the series of one table in time, and keeps what is to be said about them only once."""

    table: Table
    timeline: RowTimes
    is_measured: bool
    issues: IssueTimes | None
    remarks: dict[str, str]

    def placed(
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
                f"{spelt_time(times_of(clash)[0], self.timeline.zone)} but give '{name}' as "
                f"{cells[one]:.10g} and {cells[other]:.10g}. {self._remedy(rows[one], rows[other])}"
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
