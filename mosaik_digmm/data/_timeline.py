"""Turn a table's time columns into the instant at which each row starts."""

import datetime as dt
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mosaik_digmm.data._messages import option, warn
from mosaik_digmm.data._names import squashed
from mosaik_digmm.data._options import Options
from mosaik_digmm.data._periods import seconds_of_day
from mosaik_digmm.data._stamps import (
    StampError,
    parse_clocks,
    parse_dates,
    split_number,
    split_stamp,
)
from mosaik_digmm.data._table import Column, Table, combined, first_rows, text
from mosaik_digmm.data._time_columns import TimeColumns, says_end, says_start
from mosaik_digmm.data._zones import find_zone, zone_in, zone_named

DAY = 86_400
NO_TIME = np.iinfo(np.int64).min  # NaT


@dataclass
class Timeline:
    """Seconds since 1970 per row: in UTC if `zone` is set, and else by the file's clock."""

    start: np.ndarray  # NO_TIME in the hour that the clocks skip
    later: np.ndarray  # differs from `start` in the hour that the clocks repeat
    zone: str | None
    marks_end: bool
    is_repeat: np.ndarray | None = None


@dataclass
class _Stamps:
    """What the distinct stamps say, and which of them each row has."""

    codes: np.ndarray
    day: np.ndarray
    seconds: np.ndarray
    zones: np.ndarray
    is_interval: bool = False


def usual_step(times: np.ndarray) -> int:
    """Return the commonest gap in seconds, or an hour if there is none."""
    gaps = np.diff(np.sort(times, kind="stable"))
    gaps, counts = np.unique(gaps[gaps > 0], return_counts=True)
    return int(gaps[counts.argmax()]) if len(gaps) else 3600


def stamped_rows(table: Table, found: TimeColumns) -> np.ndarray:
    """Mark the rows of data, as against empty rows, totals, notes and repeated headers."""
    column = found.date[0]
    if column.is_datetime:
        keep = column.cells.notna().to_numpy()
    else:
        keep = np.array([_looks_dated(cell) for cell in column.texts], bool)[column.codes]
    if keep.all() or not keep.any():
        return keep
    last = np.flatnonzero(keep)[-1]
    timed = found.clock or next(iter(found.parts.values()), None)
    rows = np.flatnonzero(~keep)
    cells_by_column = [other.cells.iloc[rows].tolist() for other in table.columns]
    keep, unstamped = keep.copy(), []
    for row, *raw in zip(rows, *cells_by_column, strict=True):
        cells = [text(cell) for cell in raw]
        stamp = cells[table.columns.index(column)]
        if timed and not stamp and cells[table.columns.index(timed)][:1].isdigit():
            keep[row] = True  # the date stands only in a day's first row
        elif not _is_remark(stamp, cells, column.header):
            if row < last:
                raise table.error(row, column, "is not a date. Correct it, or delete the row.")
            if not stamp or stamp.startswith("#"):  # empty, or a spreadsheet's error
                unstamped.append(row)
    if len(unstamped) > 1:  # one may be a total without a label
        warn(
            f"{table.place(unstamped[0])}: {len(unstamped):,} rows from here on have values but no "
            "time, and are left out. Fill in their times, or delete them."
        )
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


def read_timeline(table: Table, found: TimeColumns, options: Options) -> Timeline:
    stamps = _native(found) if found.date[0].is_datetime else None
    stamps = stamps or _written(table, found, options)
    sources = [*found.date, *filter(None, [found.clock]), *found.parts.values()]
    header = " ".join(column.header for column in sources)
    zone = _default_zone(table, header, options)
    if found.parts:
        return _from_parts(table, found, stamps, _zone_throughout(found.zone) or zone)

    if np.isnan(stamps.seconds).all() and len(np.unique(stamps.day)) > 1:
        raise table.error(
            0,
            found.date[0],
            "has no time of day. Give one row per hour or less, with the time in this column or "
            "in one named Time, Hour or Period.",
        )
    seconds = np.nan_to_num(stamps.seconds)  # spreadsheets leave out 00:00
    wall = (stamps.day * DAY + seconds).astype(np.int64)
    # Days that run to 24:00 rather than from 00:00 are stamped at the end of each step.
    to_24 = (seconds == DAY).any() and not (seconds == 0).any() and seconds[wall.argmin()] < DAY
    says = sources[-1].header
    named_end = says_end(says) or squashed(says) in ("settlementdate", "intervaldatetime")
    marks_end = bool(not stamps.is_interval and not says_start(says) and (named_end or to_24))
    step = min(usual_step(wall), 3600) if marks_end else 0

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
            raise table.error(row, sources[-1], f"{problem}. Name it with {option('timezone')}.")
    name = ", ".join(sorted(set(names))) or None
    starts = start[stamps.codes]
    laters = starts if np.array_equal(start, later) else later[stamps.codes]
    return Timeline(starts, laters, name, marks_end, _repeats(found.repeat_flag, starts, laters))


def _default_zone(table: Table, header: str, options: Options) -> dt.tzinfo | None:
    """The file's own word goes first, so that one option can serve a local and a UTC file."""
    if zone := zone_in(header):
        return zone
    if options.timezone:
        return zone_named(options.timezone)
    for line in table.preamble:
        if said := re.search(r"(?i)(?:time ?zone|zeitzone|times? (?:are )?in)\W+(.*)", line):
            return zone_in(said[1])
    return None


def _zone_throughout(column: Column | None) -> dt.tzinfo | None:
    """Return the zone of a column that names only one, or its winter and summer time."""
    labels = list(filter(None, column.texts)) if column else []
    return find_zone("/".join(labels)) or find_zone("/".join(reversed(labels)))


def _localized(wall: np.ndarray, zone: dt.tzinfo) -> tuple[np.ndarray, np.ndarray]:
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
    """Return `_localized` for `step` seconds before each stamp, which `rows` rows have.

    The step that ends as the clocks change is stamped by the old clock in some files, and by
    the new one in others. The stamps that exist tell which.
    """
    old = _localized(wall - step, zone)
    if not step:
        return old
    new = _localized(wall, zone)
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
    is_set = np.array([cell.casefold() in ("y", "yes", "true", "1") for cell in flag.texts])
    is_set = is_set[flag.codes]
    # A flag that is set in other hours too marks summer time, not the second pass.
    return is_set if is_set.any() and not is_set[start == later].any() else None


def _from_parts(
    table: Table, found: TimeColumns, stamps: _Stamps, zone: dt.tzinfo | None
) -> Timeline:
    midnight = (stamps.day * DAY).astype(np.int64)[stamps.codes]
    seconds, marks_end = seconds_of_day(table, found.parts)
    wall = midnight + seconds
    counter = found.parts.get("hour") or found.parts["period"]
    start, later = (wall, wall) if zone is None else _localized(wall, zone)
    allowed = seconds < DAY
    if zone is not None:
        # Where the clocks change, some markets keep the clock's numbers and others count on.
        for day in np.unique(midnight[(start != later) | (start == NO_TIME)]):
            rows = midnight == day
            last_hour = seconds[rows].max() // 3600
            skipped = (start[rows] == NO_TIME).any()
            if last_hour < 23 if skipped else last_hour > 23:
                begins = _localized(np.array([day - 3 * 3600]), zone)[0] + 3 * 3600
                start[rows] = later[rows] = begins + seconds[rows]
                allowed[rows] = True
    if not allowed.all():
        raise table.error(
            int(allowed.argmin()),
            counter,
            "lies past the end of a day. If the clocks went back that day, name the zone with "
            f"{option('timezone')}.",
        )
    is_repeat = _repeats(found.repeat_flag, start, later)
    return Timeline(start, later, str(zone) if zone else None, marks_end, is_repeat)


def _native(found: TimeColumns) -> _Stamps | None:
    if found.clock or found.zone:
        return None
    codes, distinct = pd.factorize(found.date[0].cells)
    times = pd.DatetimeIndex(distinct).round("s") if distinct.tz is None else distinct
    zone = ""
    if times.tz is not None and found.parts:
        times = times.tz_localize(None)
    elif times.tz is not None:
        times, zone = times.tz_convert(None).round("s"), "UTC"
    if times.year.min() < 1900 or times.year.max() > 2200:
        return None  # the text route points at the row
    day, seconds = np.divmod(times.as_unit("s").asi8, DAY)
    daily = len(day) > 1 and not seconds.any()
    return _Stamps(codes, day, np.where(daily, np.nan, seconds), np.full(len(day), zone, object))


def _written(table: Table, found: TimeColumns, options: Options) -> _Stamps:
    dates = [_filled_down(column) for column in found.date]
    columns = [*dates, *filter(None, [found.clock, found.zone])]
    codes = combined(columns, len(table.lines))
    rows = first_rows(codes)
    cells = [[c.texts[code] for code in c.codes[rows].tolist()] for c in columns]
    written = cells[0] if len(dates) == 1 else list(map("-".join, zip(*cells[:3], strict=True)))
    culprit, at = found.date[-1], rows
    try:
        parts = [_split(position, stamp) for position, stamp in enumerate(written)]
        date_codes, distinct = pd.factorize(np.array([date for date, _ in parts], object))
        at = rows[first_rows(date_codes)]
        day = parse_dates(distinct.tolist(), options.date_order)[date_codes]
        rests = cells[len(dates)] if found.clock else [rest for _, rest in parts]
        culprit, at = found.clock or culprit, rows
        if found.clock and "" in rests:
            raise StampError(rests.index(""), "is no time of day. Fill it in, or delete the row.")
        clocks = parse_clocks(rests)
    except StampError as problem:
        raise table.error(at[problem.position], culprit, str(problem)) from None
    zones = [clock.zone for clock in clocks]
    if found.zone:
        zones = [own or beside for own, beside in zip(zones, cells[-1], strict=True)]
    seconds = np.array([clock.seconds for clock in clocks])
    return _Stamps(codes, day, seconds, np.array(zones, object), clocks[0].is_interval)


def _filled_down(column: Column) -> Column:
    if "" not in column.distinct:
        return column
    is_empty = column.codes == column.distinct.index("")
    above = np.maximum.accumulate(np.where(is_empty, 0, np.arange(len(is_empty))))
    return Column(column.header, column.cells.iloc[above])


def _split(position: int, stamp: str) -> tuple[str, str]:
    if parts := split_stamp(stamp) or split_number(stamp):
        return parts
    raise StampError(position, "is not a date. Write it like 2024-01-31 13:00.")
