"""From rows at any instants to one mean per hour."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError
from mosaik_digmm.reader import limits
from mosaik_digmm.reader.messages import option
from mosaik_digmm.reader.stage2_cells.table import Table, text
from mosaik_digmm.reader.stage3_times.instants import NO_TIME, Timeline
from mosaik_digmm.reader.stage3_times.wall_clock import DAY, usual_step

OVERLAP_REMEDY = (
    "Files of one series must agree where they overlap. If they are issues of a forecast, keep one "
    "for each time; if they are different sites, name each in its header."
)


def spelt_time(seconds: int) -> str:
    return str(np.datetime64(int(seconds), "s")).replace("T", " ")[:16]


def spelt_step(seconds: int) -> str:
    for length, unit in ((3600, "h"), (60, "min")):
        if seconds % length == 0:
            return f"{seconds // length} {unit}"
    return f"{seconds} s"


def checked_span(table: Table, timeline: Timeline) -> int:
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


def hourly(values: pd.DataFrame) -> pd.DataFrame:
    """Return the means by the hour since 1970."""
    values = values.set_axis(values.index // 3600)
    return values if values.index.is_unique else values.groupby(level=0).mean()


@dataclass
class Placer:
    """Places the series of one table in time, and keeps what is to be said about them only once."""

    table: Table
    timeline: Timeline
    steps: set[int] = field(default_factory=set)
    remarks: dict[str, str] = field(default_factory=dict)

    def placed(self, rows: np.ndarray, values: pd.DataFrame, is_energy: np.ndarray) -> pd.DataFrame:
        """Return `values`, which has a row for each of `rows`, as power by seconds since 1970."""
        times = self._instants(rows, values)
        if not (known := times != NO_TIME).all():
            rows, times, values = rows[known], times[known], values[known]
        values = values.set_axis(times)
        if not values.index.is_unique:
            values = self._merged(rows, values)
        if not values.index.is_monotonic_increasing:
            values = values.sort_index()
        times = values.index.to_numpy()
        step = usual_step(times)
        if step > 240:  # loggers stamp a few seconds early or late
            times = (times + 30) // 60 * 60
            step = usual_step(times)
        self._note_step(step, times)
        if is_energy.any():
            values = values * np.where(is_energy, 3600 / _lengths(times, step)[:, None], 1.0)
        return values.set_axis(times)

    def _note_step(self, step: int, times: np.ndarray) -> None:
        self.steps.add(step)
        if step > 3600 and len(times) > 5:
            self.remarks["step"] = (
                f"{self.table.name} has a step of {spelt_step(step)}, so the hours in between are "
                "missing. Export it hourly or finer."
            )
        elif step == 3600 and len(times) and (times % 3600).all():
            self.remarks["step"] = (
                f"{self.table.name}: hourly values start off the full hour, as at "
                f"{spelt_time(times[0])}{' UTC' if self.timeline.zone else ''}. Each counts for "
                "the hour in which it starts."
            )

    def _instants(self, rows: np.ndarray, values: pd.DataFrame) -> np.ndarray:
        """Settle the two clock changes for one site's rows."""
        times, later = self.timeline.start[rows], self.timeline.later[rows]
        skipped = times == NO_TIME
        if skipped.any() and (filled := values[skipped].notna().any(axis=1).to_numpy()).any():
            self.remarks["skipped"] = (
                f"{self.table.place(rows[skipped][filled][0])}: the clocks of {self.timeline.zone} "
                "skip this time, so its values are left out. If the file ignores summer time, "
                f"give a fixed zone such as UTC+01:00 with {option('timezone')}."
            )
        twice = np.flatnonzero(times != later)
        if not len(twice):
            return times
        if (flags := self.timeline.is_repeat) is not None:
            return np.where(flags[rows], later, times)
        # Only the order of the rows tells the two passes apart.
        files = self.table.file_of(rows)
        moves = np.diff(times[~skipped])[np.diff(files[~skipped]) == 0]
        rises, falls = (moves > 0).sum(), (moves < 0).sum()
        is_sorted = min(rises, falls) <= 1 + len(moves) // 20
        passes: dict[tuple[int, int], list[int]] = {}
        for position in twice if rises >= falls else twice[::-1]:
            passes.setdefault((files[position], times[position]), []).append(position)
        for positions in passes.values():
            if len(positions) == 2 and is_sorted:
                times[positions[1]] = later[positions[1]]
                continue
            times[positions] = NO_TIME
            self.remarks.setdefault(
                "repeated",
                f"{self.table.place(rows[positions[0]])}: the clocks of {self.timeline.zone} show "
                "this time twice, and the rows do not tell which is meant, so it is left missing. "
                "Give both in order, or stamps with their UTC offset.",
            )
        return times

    def _merged(self, rows: np.ndarray, values: pd.DataFrame) -> pd.DataFrame:
        """Merge rows of the same instant, which must agree wherever both have a value."""
        repeated = values.index.duplicated(keep=False)
        grouped = values[repeated].groupby(level=0)
        merged = grouped.max()
        differs = merged > grouped.min()
        clashes = merged.index[differs.any(axis=1)].to_numpy()
        hours = np.unique(clashes // 3600)
        excused = _autumn_hours(hours) & (self.timeline.zone is None)
        excused &= ~np.isin(hours, merged.index[grouped.size() > 2] // 3600)
        excused &= ~np.isin(hours, self._across_files(rows, values.index, clashes) // 3600)
        if not excused.all():
            time = clashes[clashes // 3600 == hours[~excused][0]][0]
            name = differs.loc[time].idxmax()
            cells = values[name].to_numpy()
            one, *rest = np.flatnonzero((values.index == time) & ~np.isnan(cells))
            other = next(position for position in rest if cells[position] != cells[one])
            raise InputError(
                f"{self.table.places(rows[one], rows[other])} are both for {spelt_time(time)}"
                f"{' UTC' if self.timeline.zone else ''} but give '{name}' as {cells[one]:.10g} "
                f"and {cells[other]:.10g}. {self._remedy(rows[one], rows[other])}"
            )
        result = pd.concat([values[~repeated], merged])
        if len(hours):
            row = rows[np.argmax(values.index == clashes[0])]
            self.remarks["autumn"] = (
                f"{self.table.place(row)}: the hour from {spelt_time(hours[0] * 3600)} comes "
                "twice, as when the clocks go back, and is left missing. To keep both, name the "
                f"zone with {option('timezone')}."
            )
            result.loc[np.isin(result.index // 3600, hours)] = np.nan
        return result

    def _across_files(self, rows: np.ndarray, times: pd.Index, clashes: np.ndarray) -> np.ndarray:
        """Return the clashes between files, which no clock change explains."""
        files = pd.Series(self.table.file_of(rows), times)[times.isin(clashes)].groupby(level=0)
        return clashes[(files.min() < files.max()).to_numpy()]

    def _remedy(self, one: int, other: int) -> str:
        """Say what to do about two rows that disagree."""
        for issue in self.timeline.columns.possible_issues:
            if issue.codes[one] == issue.codes[other]:
                continue
            first, second = (text(issue.cells.iloc[row]) for row in (one, other))
            return (
                f"They are overlapping issues, of {first} and of {second} in the column "
                f"'{issue.header}'. Keep one issue for each time, such as the last before your "
                "decision."
            )
        if self.table.file_of(one) != self.table.file_of(other):
            return OVERLAP_REMEDY
        return (
            "Keep one of them, add a column that names the site, or, if the clocks changed then, "
            f"name the zone with {option('timezone')}."
        )


def _autumn_hours(hours: np.ndarray) -> np.ndarray:
    """Mark small hours of an autumn Sunday, north or south, that are alone in their year."""
    times = pd.to_datetime(hours * 3600, unit="s")
    likely = times.month.isin([4, 9, 10, 11]) & (times.day_of_week == 6) & (times.hour <= 3)
    return likely & ~times.year.duplicated(keep=False)


def _lengths(times: np.ndarray, step: int) -> np.ndarray:
    """Return the seconds that each row covers. A market may change its step within a file."""
    gaps = np.diff(times)
    usual = min(step, 3600)
    # A gap is a step only if it recurs several times in a row: otherwise rows are just missing.
    lengths = np.full(len(times), usual)
    edges = np.flatnonzero(np.diff(gaps, prepend=-1, append=-1))
    for first, end in itertools.pairwise(edges):
        if end - first >= 4 and gaps[first] != usual and 0 < gaps[first] <= 3600:
            lengths[first : end + (end == len(gaps))] = gaps[first]
    return lengths
