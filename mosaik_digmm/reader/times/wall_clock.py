"""Read a table's stamps by the file's own clock, before any zone is applied."""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.cells.stamps import StampError, parse_clocks, parse_dates, split_stamps
from mosaik_digmm.reader.cells.table import Column, Table, combined, first_rows
from mosaik_digmm.reader.options import Options
from mosaik_digmm.reader.times.time_columns import TimeColumns
from mosaik_digmm.reader.zones import find_zone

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

    def seconds_east(self, default: dt.tzinfo | None) -> float:
        """Return how far the first row's clock is ahead of UTC, or NaN if no zone is known."""
        zone = find_zone(self.zones[0]) or default
        moment = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=int(self.wall[0]))
        offset = zone.utcoffset(moment) if zone else None
        return np.nan if offset is None else offset.total_seconds()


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


def seconds_after(
    table: Table, column: Column, stamps: Stamps, zone: dt.tzinfo | None, options: Options
) -> tuple[np.ndarray, bool]:
    """Return by how much `column` is later in each row, and whether both zones are allowed for."""
    options = options.changed(date_order=options.date_order or stamps.date_order)
    try:
        other = read_stamps(table, TimeColumns([column]), options)
    except InputError:  # a column that is not used need not be sound
        return np.full(len(stamps.codes), np.nan), False
    further_east = other.seconds_east(column.zone) - stamps.seconds_east(zone)
    after = other.wall[other.codes] - stamps.wall[stamps.codes] - np.nan_to_num(further_east)
    return after, not np.isnan(further_east)


def _native(found: TimeColumns) -> Stamps | None:
    if found.clock or found.zone or found.date[0].cells.isna().any():
        return None
    codes, distinct = pd.factorize(found.date[0].cells)
    times = pd.DatetimeIndex(distinct)
    zone = "UTC" if times.tz is not None and not found.parts else ""
    times = (times.tz_convert(None) if zone else times.tz_localize(None)).round("s")
    if times.year.min() < 1900 or times.year.max() > 2200:
        return None  # the text route points at the row
    day, seconds = np.divmod(times.as_unit("s").asi8, DAY)
    daily = len(day) > 1 and not seconds.any()
    return Stamps(codes, day, np.where(daily, np.nan, seconds), np.full(len(day), zone, object))


def _written(table: Table, found: TimeColumns, options: Options) -> Stamps:
    columns = [*map(_filled_down, found.date), *filter(None, [found.clock, found.zone])]
    codes = combined(columns, len(table.lines))
    rows = first_rows(codes)
    cells = [np.array(column.texts, object)[column.codes[rows]] for column in columns]
    written = cells[0] if len(found.date) == 1 else cells[0] + "-" + cells[1] + "-" + cells[2]
    culprit, at = found.date[-1], rows
    try:
        dates, rests = split_stamps(written.tolist())
        date_codes, distinct = pd.factorize(np.array(dates, object))
        at = rows[first_rows(date_codes)]
        may_be_months = len(distinct) == len(dates) and not found.parts
        days, order = parse_dates(distinct.tolist(), options.date_order, may_be_months)

        times = cells[len(found.date)] if found.clock else np.array(rests, object)
        clock_codes, distinct = pd.factorize(times)
        culprit, at = found.clock or culprit, rows[first_rows(clock_codes)]
        if found.clock and (is_blank := distinct == "").any():
            raise StampError(is_blank.argmax(), "is no time of day. Fill it in, or delete the row.")
        clocks = parse_clocks(distinct.tolist())
    except StampError as error:
        position, problem = error.args
        raise table.error(at[position], culprit, problem) from None
    seconds = np.array([clock.seconds for clock in clocks])[clock_codes]
    zones = np.array([clock.zone for clock in clocks], object)[clock_codes]
    if found.zone:
        zones = np.where(zones == "", cells[-1], zones)
    return Stamps(codes, days[date_codes], seconds, zones, clocks[0].is_interval, order)


def _filled_down(column: Column) -> Column:
    if "" not in column.distinct:
        return column
    is_empty = column.codes == column.distinct.index("")
    above = np.maximum.accumulate(np.where(is_empty, 0, np.arange(len(is_empty))))
    return Column(column.header, column.cells.iloc[above])
