"""Read a table's stamps by the file's own clock, before any zone is applied."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mosaik_digmm.reader.cells.stamps import (
    StampError,
    parse_clocks,
    parse_dates,
    split_number,
    split_stamp,
)
from mosaik_digmm.reader.cells.table import Column, Table, combined, first_rows
from mosaik_digmm.reader.options import Options
from mosaik_digmm.reader.times.time_columns import TimeColumns

DAY = 86_400


@dataclass
class Stamps:
    """What the distinct stamps say, and which of them each row has."""

    codes: np.ndarray
    day: np.ndarray
    seconds: np.ndarray
    zones: np.ndarray
    is_interval: bool = False
    date_order: str | None = None  # "dmy" or "mdy", if the dates show it

    @cached_property
    def wall(self) -> np.ndarray:
        """Seconds since 1970. Spreadsheets leave out the time 00:00."""
        return (self.day * DAY + np.nan_to_num(self.seconds)).astype(np.int64)


def usual_step(times: np.ndarray) -> int:
    """Return the commonest gap in seconds, or an hour if there is none."""
    gaps = np.diff(np.sort(times, kind="stable"))
    gaps, counts = np.unique(gaps[gaps > 0], return_counts=True)
    return int(gaps[counts.argmax()]) if len(gaps) else 3600


def read_stamps(table: Table, found: TimeColumns, options: Options) -> Stamps:
    stamps = _native(found) if found.date[0].is_datetime else None
    stamps = stamps or _written(table, found, options)
    # Some files close a day with 00:00 under that day's date, which means 24:00.
    midnights = np.flatnonzero(stamps.seconds == 0)
    if len(midnights) and midnights[0] > 0:
        late = stamps.seconds[midnights - 1] >= DAY - 3600
        if (late & (stamps.day[midnights - 1] == stamps.day[midnights])).all():
            stamps.seconds[midnights] = DAY
    return stamps


def _native(found: TimeColumns) -> Stamps | None:
    if found.clock or found.zone or found.date[0].cells.isna().any():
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
    return Stamps(codes, day, np.where(daily, np.nan, seconds), np.full(len(day), zone, object))


def _written(table: Table, found: TimeColumns, options: Options) -> Stamps:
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
        days, order = parse_dates(distinct.tolist(), options.date_order)
        rests = cells[len(dates)] if found.clock else [rest for _, rest in parts]
        culprit, at = found.clock or culprit, rows
        if found.clock and "" in rests:
            raise StampError(rests.index(""), "is no time of day. Fill it in, or delete the row.")
        clocks = parse_clocks(rests)
    except StampError as error:
        position, problem = error.args
        raise table.error(at[position], culprit, problem) from None
    zones = [clock.zone for clock in clocks]
    if found.zone:
        zones = [own or beside for own, beside in zip(zones, cells[-1], strict=True)]
    seconds = np.array([clock.seconds for clock in clocks])
    labels = np.array(zones, object)
    return Stamps(codes, days[date_codes], seconds, labels, clocks[0].is_interval, order)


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
