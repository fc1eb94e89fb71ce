"""When each row of a forecast was issued."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.reader.cells.numbers import is_missing
from mosaik_digmm.reader.cells.table import Column, Table
from mosaik_digmm.reader.options import IGNORE, Options, check_zones, option
from mosaik_digmm.reader.times.instants import NO_TIME, RowTimes, localized, zone_throughout
from mosaik_digmm.reader.times.periods import lead_seconds
from mosaik_digmm.reader.times.time_columns import TimeColumns, has_clock
from mosaik_digmm.reader.times.wall_clock import read_stamps, seconds_after
from mosaik_digmm.reader.zones import find_zone, zone_named

IGNORE_REMEDY = f"If it tells no issue times, say {IGNORE} with {option('issues')}."
_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class IssueTimes:
    """Seconds since 1970 per row, on the clock of the table's `RowTimes`. NO_TIME where blank."""

    column: Column
    later: np.ndarray  # in the hour that the clocks repeat, the one at which it is surely known
    earlier: np.ndarray


def read_issue_times(table: Table, timeline: RowTimes, options: Options) -> IssueTimes | None:
    found = timeline.columns
    if options.issues == IGNORE:
        return None
    if found.lead:
        ahead = lead_seconds(table, found.lead) - timeline.end_offset
        later, earlier = (
            np.where(times == NO_TIME, NO_TIME, times - ahead)
            for times in (timeline.later, timeline.start)
        )
        return IssueTimes(found.date[0], later, earlier)
    column = found.issue or _earlier_column(table, found, options)
    if column is None or not column.sample:
        return None
    try:
        issues, has_times = _read(table, timeline, column, options)
    except InputError as error:
        raise InputError(f"{error} {IGNORE_REMEDY}") from None
    known = (timeline.start != NO_TIME) & (issues.later != NO_TIME)
    late = (timeline.start < issues.later)[known].mean()
    problem = f"{table.name}: '{column.header}' lies after the time of {late:.0%} of the rows"
    # Issue times move on with the times that they are for, and the time of an export does not.
    before_all = (timeline.start[known] < issues.later[known].min(initial=_NEVER)).mean()
    if before_all > 0.9 and not is_stated(found, options):
        warn(
            f"{problem}, so it is taken for the time of an export, and every value counts as known "
            f"in time. Say {IGNORE}, or name the column of issue times, with {option('issues')}."
        )
        return None
    if not has_times:
        problem = "has no time of day. Write it like 2024-01-31 09:00, in one column."
        raise table.error(int(known.argmax()), column, f"{problem} {IGNORE_REMEDY}")
    if late > 0.5:
        warn(f"{problem}, which no decision can then use. {IGNORE_REMEDY}")
    return issues


def is_stated(found: TimeColumns, options: Options) -> bool:
    """Whether the user or the header says that a column holds issue times, and nothing else."""
    if found.issue is None or options.issues == IGNORE:
        return False
    return bool(options.issues) or "issue" in found.issue.header.casefold()


def _earlier_column(table: Table, found: TimeColumns, options: Options) -> Column | None:
    """A column such as "forecast_time" tells issues if it is earlier, and by more than a zone."""
    for column in found.possible_issues:
        if has_clock(column) or "forecast" in column.header.casefold():
            stamps = read_stamps(table, found, options)
            leads = -seconds_after(table, column, stamps, found.date[0].zone, options)[0]
            if np.median(leads) > 15 * 3600 or (np.median(leads) > 0 and np.ptp(leads) > 2 * 3600):
                return column
    return None


def _read(
    table: Table, timeline: RowTimes, column: Column, options: Options
) -> tuple[IssueTimes, bool]:
    """Also say whether the stamps have times of day."""
    is_blank = column.where(is_missing)
    rows = np.where(is_blank, is_blank.argmin(), np.arange(len(is_blank)))
    filled = TimeColumns([Column(column.header, column.cells.iloc[rows])])
    # A few issues may not tell day from month, where the times that they are for do.
    order = options.date_order or read_stamps(table, timeline.columns, options).date_order
    stamps = read_stamps(table, filled, options.changed(date_order=order))
    wall = stamps.wall
    earlier, later = wall.copy(), wall.copy()
    labels = pd.unique(stamps.zones).tolist()
    for label in labels:
        these = stamps.zones == label
        zone = find_zone(label, frozenset(map(str.upper, labels))) or column.zone
        if timeline.zone is None and zone is not None:
            check_zones({True: f"the column '{column.header}'", False: table.name})
        if timeline.zone is not None:
            zone = zone or _table_zone(table, timeline, column, options)
            # A time that the clocks skip has passed an hour later by them.
            skipped = localized(wall[these], zone)[0] == NO_TIME
            earlier[these], later[these] = localized(wall[these] + 3600 * skipped, zone)
    later, earlier = (np.where(is_blank, NO_TIME, t[stamps.codes]) for t in (later, earlier))
    has_times = column.is_datetime or not np.isnan(stamps.seconds).all()
    return IssueTimes(column, later, earlier), has_times


def _table_zone(table: Table, timeline: RowTimes, column: Column, options: Options) -> dt.tzinfo:
    """The zone of issue times that name none."""
    if zone := zone_throughout(timeline.columns.zone):
        return zone
    if options.timezone:
        return zone_named(options.timezone)
    problem = f"{table.name}: '{column.header}' names no zone, unlike the times of the values"
    remedy = f"Name it in the header, or with {option('timezone')}."
    if (zone := find_zone(str(timeline.zone))) is None:
        raise InputError(f"{problem}. {remedy}")
    warn(f"{problem}, and is taken to be in {zone} too. {remedy}")
    return zone
