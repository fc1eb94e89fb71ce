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
from mosaik_digmm.reader.times.time_columns import TimeColumns, has_clock
from mosaik_digmm.reader.times.wall_clock import DAY, Stamps, read_stamps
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
    if found.issue is None:
        unnamed = (_if_ahead(table, timeline, c, options) for c in found.possible_issues)
        return next(filter(None, unnamed), None)
    if not found.issue.sample:
        return None
    try:
        issues = _read(table, timeline, found.issue, options)
    except InputError as error:
        raise InputError(f"{error} {IGNORE_REMEDY}") from None
    known = (timeline.start != NO_TIME) & (issues.later != NO_TIME)
    late = (timeline.start < issues.later)[known].mean()
    problem = f"{table.name}: '{found.issue.header}' lies after the time of {late:.0%} of the rows"
    # Issue times move on with the times that they are for, and the time of an export does not.
    before_all = (timeline.start[known] < issues.later[known].min(initial=_NEVER)).mean()
    if before_all > 0.9 and not is_stated(found, options):
        warn(
            f"{problem}, so it is taken for the time of an export, and every value counts as known "
            f"in time. Say {IGNORE}, or name the column of issue times, with {option('issues')}."
        )
        return None
    if late > 0.5:
        warn(f"{problem}, which no decision can then use. {IGNORE_REMEDY}")
    return issues


def is_stated(found: TimeColumns, options: Options) -> bool:
    """Whether the user or the header says that a column holds issue times, and nothing else."""
    if found.issue is None or options.issues == IGNORE:
        return False
    return bool(options.issues) or "issue" in found.issue.header.casefold()


def _if_ahead(
    table: Table, timeline: RowTimes, column: Column, options: Options
) -> IssueTimes | None:
    """A column such as "forecast_time" tells issues if it is earlier, and by more than a zone."""
    if not has_clock(column) and "forecast" not in column.header.casefold():
        return None
    try:
        stamps = _stamps(table, timeline.columns, column, options)[0]
    except InputError:
        return None  # a column that is not used need not be sound
    known = timeline.start != NO_TIME
    low, middle, high = np.quantile(
        timeline.start[known] - stamps.wall[stamps.codes][known], [0, 0.5, 1]
    )
    if middle > 15 * 3600 or (middle > 0 and high - low > 2 * 3600):
        return _read(table, timeline, column, options)
    return None


def _read(table: Table, timeline: RowTimes, column: Column, options: Options) -> IssueTimes:
    stamps, is_blank = _stamps(table, timeline.columns, column, options)
    wall = stamps.wall
    if np.isnan(stamps.seconds).all() and not column.is_datetime and not timeline.columns.lead:
        wall = wall + DAY
        warn(
            f"{table.name}: '{column.header}' has no time of day, so an issue counts as known from "
            "the end of its day. Write it like 2024-01-31 09:00."
        )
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
    return IssueTimes(
        column, *(np.where(is_blank, NO_TIME, times[stamps.codes]) for times in (later, earlier))
    )


def _stamps(
    table: Table, found: TimeColumns, column: Column, options: Options
) -> tuple[Stamps, np.ndarray]:
    """Also mark the blank rows, such as those with power only."""
    is_blank = np.array([is_missing(cell) for cell in column.texts])[column.codes]
    rows = np.where(is_blank, is_blank.argmin(), np.arange(len(is_blank)))
    own = [Column(c.header, c.cells.iloc[rows]) for c in (column, found.issue_clock) if c]
    # A few issues may not tell day from month, where the times that they are for do.
    order = options.date_order or read_stamps(table, found, options).date_order
    issued = TimeColumns(date=own[:1], clock=own[1] if found.issue_clock else None)
    return read_stamps(table, issued, options.changed(date_order=order)), is_blank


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
