"""Turn a table's time columns into the instant at which each row starts."""

import datetime as dt
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, listing, warn
from mosaik_digmm.reader.cells.stamps import split_stamp
from mosaik_digmm.reader.cells.table import Column, Table, text
from mosaik_digmm.reader.names import time_words
from mosaik_digmm.reader.options import Options, option, zone_remedy
from mosaik_digmm.reader.times.days import are_days, day_ends, day_starts
from mosaik_digmm.reader.times.edges import Edge, edge_in, settled, stamp_edge
from mosaik_digmm.reader.times.periods import lead_seconds, seconds_of_day
from mosaik_digmm.reader.times.time_columns import (
    TimeColumns,
    has_clock,
    is_uneven,
    is_zoned,
)
from mosaik_digmm.reader.times.time_names import says_delivery, says_issue
from mosaik_digmm.reader.times.wall_clock import DAY, Stamps, read_stamps, seconds_after, usual_step
from mosaik_digmm.reader.zones import find_zone, zone_named

NO_TIME = np.iinfo(np.int64).min  # NaT
_MOST_SUMMARY_ROWS = 4  # such as the sum, the mean, the least and the largest


@dataclass
class RowTimes:
    """Seconds since 1970 per row: in UTC if `zone` is set, and else by the file's clock."""

    start: np.ndarray  # NO_TIME in the hour that the clocks skip
    later: np.ndarray  # differs from `start` in the hour that the clocks repeat
    zone: str | None
    edge: Edge
    columns: TimeColumns
    is_repeat: np.ndarray | None = None
    end_offset: int = 0  # by which stamps that mark ends were moved to give `start`

    def describe(self) -> str:
        zone = f"times in {self.zone}" if self.zone else "no time zone"
        source = listing([column.header or "(no name)" for column in self.columns.used])
        if self.columns.lead:
            source += f" plus '{self.columns.lead.header}'"
        return f"{zone}, stamps from {source} {self.edge}"


def stamped_rows(table: Table, found: TimeColumns) -> np.ndarray:
    """Mark the rows of data, as against empty rows, totals, notes and repeated headers."""
    column = found.date[0]
    keep = column.cells.notna().to_numpy() if column.is_datetime else column.where(_looks_dated)
    if keep.all() or not keep.any():
        return keep
    last = np.flatnonzero(keep)[-1]
    timed = found.clock or next(iter(found.parts.values()), None)
    is_day = timed is not None or not has_clock(column)
    rows = np.flatnonzero(~keep)
    cells_by_column = [other.cells.iloc[rows].tolist() for other in table.columns]
    keep, unstamped = keep.copy(), []
    for row, *raw in zip(rows, *cells_by_column, strict=True):
        cells = [text(cell) for cell in raw]
        stamp = cells[table.columns.index(column)]
        hours = [cells[table.columns.index(timed)]] if timed else cells
        if is_day and not stamp and any(cell[:1].isdigit() for cell in hours):
            keep[row] = True  # the date stands only in a day's first row
        elif not _is_remark(stamp, cells, column.header):
            if row < last:
                raise table.error(row, column, "is not a date. Correct it, or delete the row.")
            if not stamp or stamp.startswith("#"):  # empty, or a spreadsheet's error
                unstamped.append(row)
    if len(unstamped) > 1:  # one may be a total without a label
        problem = f"{table.place(unstamped[0])}: {len(unstamped):,} rows from here on have values"
        remedy = "Fill in their times, or delete them."
        if len(unstamped) > _MOST_SUMMARY_ROWS:
            raise InputError(f"{problem} but no time. {remedy}")
        warn(f"{problem} but no time, and are left out. {remedy}")
    return keep


def _looks_dated(cell: str) -> bool:
    # A spoilt stamp counts too, so that it is pointed at.
    return bool(re.match(r"\d(?!\d* +[^\W\d]+$)", cell) or split_stamp(cell))


def _is_remark(stamp: str, cells: list[str], header: str) -> bool:
    filled = [cell for cell in cells if cell]
    return (
        not any(re.match(r"[-+]?\d", cell) for cell in filled)
        or bool(stamp and header.startswith(stamp))
        or bool(re.match(r"(?i)#(?![A-Z/0]+[!?]?$|#+$)|(sub)?total|sum|gesamt|average", filled[0]))
    )


def read_row_times(table: Table, found: TimeColumns, options: Options) -> RowTimes:
    stamps = read_stamps(table, found, options)
    if not found.is_chosen:
        _check_choice(table, found, stamps, options)
    if found.lead:
        return _from_leads(table, found, found.lead, stamps, options)
    are_dates = bool(np.isnan(stamps.seconds).all()) and not found.parts
    if are_days(table, found, stamps, options):
        return _from_days(table, found, stamps, options)
    if are_dates and len(np.unique(stamps.day)) > 1 and options.content != "ratings":
        problem = "has no time of day. Give one row per hour or less, each with its time."
        raise table.error(0, found.date[0], problem)
    return _from_stamps(table, found, stamps, options)


def _check_choice(table: Table, found: TimeColumns, stamps: Stamps, options: Options) -> None:
    """Refuse to guess between time columns that disagree, unless their names settle it."""
    used = found.date[0]
    if says_issue(used.header) and not found.lead:
        raise InputError(
            f"{table.name}: '{used.header}' seems to tell when a value was issued, but is the only "
            f"time. If it is the time that the values are for, say so with {option('time_columns')}"
            ". If not, add a column valid_time or lead_hours."
        )
    for column in found.other_dates:
        is_named = says_delivery(used.header) and not says_delivery(column.header)
        if is_named and len(used.distinct) >= len(column.distinct):
            continue
        if is_uneven(column) and not is_uneven(used):
            continue
        if _is_rival(table, found, column, stamps, options):
            raise InputError(
                f"{table.name}: {listing([used.header, column.header])} give different times, and "
                "it is unclear which the values are for: one may be when a forecast was issued. "
                f"Choose with {option('time_columns')}."
            )


def _is_rival(
    table: Table, found: TimeColumns, column: Column, stamps: Stamps, options: Options
) -> bool:
    """A second column is no rival if it may be the same time in another zone, or the step's end."""
    after, knows_zones = seconds_after(table, column, stamps, found.date[0].zone, options)
    if np.isnan(after).any():
        return False
    if found.parts or not has_clock(column):
        # A lone date, such as the day of commissioning, tells no hour.
        tells_hour = bool(found.parts or found.clock or found.other_hour)
        is_other_day = (stamps.wall[stamps.codes] % DAY + after) // DAY != 0
        return tells_hour and len(column.distinct) > 1 and is_other_day.mean() >= 0.75
    low, high = np.quantile(after, [0.05, 0.95])
    pair = found.date[0], column
    if low >= 0 and high <= usual_step(stamps.wall):
        return False
    if knows_zones:
        return abs(after[0]) > 3600 or high - low > 7200
    if any(is_zoned(c) or c.zone or "local" in time_words(c.header) for c in pair):
        return max(-low, high) > 15 * 3600 or high - low > 7200
    return max(-low, high) > 3600 or not any(edge_in(c.header) for c in pair)


def _from_days(table: Table, found: TimeColumns, stamps: Stamps, options: Options) -> RowTimes:
    """Also state in `table.spans` how long each day or month is, for which its value is held."""
    if not any(stamps.zones) and not (stamps.wall % DAY).any():
        zone = _default_zone(table, found, options)
        local = pd.to_datetime(stamps.wall[stamps.codes], unit="s")
    else:  # instants, whose offsets do not tell when the clocks change
        timeline = _from_stamps(table, found, stamps, options)
        zone = zone_named(options.timezone) if options.timezone else find_zone(timeline.zone or "")
        instants = pd.to_datetime(timeline.start + timeline.end_offset, unit="s", utc=True)
        local = instants.tz_convert(zone).tz_localize(None)
        if not local.is_normalized:  # no days of the calendar
            return timeline
    ends = day_ends(table, found, stamps, local, options)
    start = day_starts(local, zone)
    table.spans = day_starts(ends, zone) - start
    return RowTimes(start, start, str(zone) if zone else None, Edge(False, "whole days"), found)


def _from_leads(
    table: Table, found: TimeColumns, lead: Column, stamps: Stamps, options: Options
) -> RowTimes:
    issued = _from_stamps(table, found, stamps, options.changed(stamps="start"))
    leads, is_known = lead_seconds(table, lead), issued.start != NO_TIME
    edge = settled(table, None, options) or Edge()
    step = min(usual_step((issued.start + leads)[is_known]), 3600) if edge.is_end else 0
    start, later = (
        np.where(is_known, times + leads - step, NO_TIME) for times in (issued.start, issued.later)
    )
    return RowTimes(start, later, issued.zone, edge, found, None, step)


def _from_stamps(table: Table, found: TimeColumns, stamps: Stamps, options: Options) -> RowTimes:
    zone = _default_zone(table, found, options)
    if found.parts:
        return _from_parts(table, found, stamps, zone_throughout(found.zone) or zone, options)
    wall, edge = stamps.wall, stamp_edge(table, found, stamps, zone, options)
    step = min(usual_step(wall), 3600) if edge.is_end else 0

    start, later, names = wall - step, wall - step, []
    counts = np.bincount(stamps.codes)
    labels = pd.unique(stamps.zones).tolist()
    beside = frozenset(label.upper() for label in labels)
    for label in labels:
        these = stamps.zones == label
        own = (find_zone(label, beside) if label else None) or zone
        if own is not None:
            start[these], later[these] = _starts(wall[these], counts[these], step, own)
            names.append(str(own))
        elif any(labels):
            problem = f"has the unclear zone '{label}'" if label else "has no zone, unlike others"
            row = int(these[stamps.codes].argmax())
            raise table.error(row, found.used[-1], f"{problem}. Name it with {option('timezone')}.")
    name = ", ".join(sorted(set(names))) or None
    starts = start[stamps.codes]
    laters = starts if np.array_equal(start, later) else later[stamps.codes]
    is_repeat = _repeats(found.repeat_flag, starts, laters)
    return RowTimes(starts, laters, name, edge, found, is_repeat, step)


def _default_zone(table: Table, found: TimeColumns, options: Options) -> dt.tzinfo | None:
    """The file's own word goes first, so that one option can serve a local and a UTC file."""
    if zone := next(filter(None, (column.zone for column in found.used)), None):
        return zone
    if options.timezone:
        return zone_named(options.timezone)
    if len(table.title_zones) > 1 and not found.zone and not is_zoned(found.used[-1]):
        zones = listing(sorted(map(str, table.title_zones)))
        problem = f"may be in any of the title's zones, {zones}. Choose with {option('timezone')}."
        raise table.error(0, found.date[0], problem)
    return next(iter(table.title_zones), None)


def zone_throughout(column: Column | None) -> dt.tzinfo | None:
    """Return the zone of a column that names only one, or its winter and summer time."""
    labels = list(filter(None, column.texts)) if column else []
    return find_zone("/".join(labels)) or find_zone("/".join(reversed(labels)))


def localized(wall: np.ndarray, zone: dt.tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """Return the earlier and the later instant at which the zone's clocks show `wall`."""
    index = pd.DatetimeIndex(wall.astype("datetime64[s]"))
    one, other = (
        index.tz_localize(zone, np.full(len(wall), summer), "NaT").as_unit("s").asi8
        for summer in (True, False)
    )
    return np.minimum(one, other), np.maximum(one, other)


def _starts(
    wall: np.ndarray, rows: np.ndarray, step: int, zone: dt.tzinfo
) -> tuple[np.ndarray, np.ndarray]:
    """Return `localized` for `step` seconds before each stamp, which `rows` rows have.

    The step that ends as the clocks change is stamped by the old clock in some files, and by
    the new one in others. The stamps that exist tell which.
    """
    old = localized(wall - step, zone)
    if not step:
        return old
    new = localized(wall, zone)
    skipped = [(start == NO_TIME).sum() for start, _ in (old, new)]
    doubled = [rows[start != later].sum() for start, later in (old, new)]
    if skipped[1] < skipped[0] or doubled[1] > doubled[0]:
        start, later = (np.where(times == NO_TIME, NO_TIME, times - step) for times in new)
        return start, later
    return old


def _repeats(flag: Column | None, start: np.ndarray, later: np.ndarray) -> np.ndarray | None:
    """Return the rows that `flag` marks as the second pass of a repeated hour, if it does so."""
    if flag is None:
        return None
    is_set = flag.where(lambda cell: cell.casefold() in ("y", "yes", "true", "1"))
    # A flag that is set in other hours too marks summer time, not the second pass.
    return is_set if is_set.any() and not is_set[start == later].any() else None


def _from_parts(
    table: Table, found: TimeColumns, stamps: Stamps, zone: dt.tzinfo | None, options: Options
) -> RowTimes:
    midnight = (stamps.day * DAY).astype(np.int64)[stamps.codes]
    seconds, edge = seconds_of_day(table, found.parts, options)
    wall = midnight + seconds
    counter = found.parts.get("hour") or found.parts["period"]
    start, later = (wall, wall) if zone is None else localized(wall, zone)
    allowed = seconds < DAY
    # Where the clocks change, markets skip or repeat different numbers, or count on.
    for day in np.unique(midnight[(start != later) | (start == NO_TIME)]):
        rows, step = midnight == day, usual_step(seconds)
        begins, ends = day_starts(pd.to_datetime([day, day + DAY], unit="s"), zone)
        marks = np.array([ord(c[-1].upper()) if c[-1] in "ABXabx*" else 0 for c in counter.texts])
        labels = np.column_stack([seconds // 3600, marks[counter.codes], seconds])[rows]
        places = np.unique(labels, axis=0, return_inverse=True)[1].ravel()  # 2, 2A, 3
        last_hour = seconds[rows].max() // 3600
        is_short_day = ends - begins < DAY
        counts_on = last_hour < 23 if is_short_day else last_hour > 23
        if (places.max() + 1) * step == ends - begins:  # a label for each step of the day
            start[rows] = later[rows] = begins + places * step
        elif counts_on:
            start[rows] = later[rows] = begins + seconds[rows]
        allowed[rows] |= seconds[rows] < ends - begins
    if not allowed.all():
        problem = f"lies past the end of a day. Correct it. {zone_remedy(zone)}"
        raise table.error(int(allowed.argmin()), counter, problem)
    is_repeat = _repeats(found.repeat_flag, start, later)
    return RowTimes(start, later, str(zone) if zone else None, edge, found, is_repeat)
