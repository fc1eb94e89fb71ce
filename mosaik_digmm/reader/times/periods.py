"""Times that are counted: a day's hours, minutes and settlement periods, and an issue's leads."""

import re

import numpy as np
import pandas as pd

from mosaik_digmm.reader.cells.table import Column, Table
from mosaik_digmm.reader.options import Options, option
from mosaik_digmm.reader.times.edges import Edge, edge_in, settled, spanned
from mosaik_digmm.reader.times.time_columns import COUNT
from mosaik_digmm.reader.times.time_names import lead_unit_seconds
from mosaik_digmm.reader.times.wall_clock import usual_step

_PERIODS_PER_HOUR = (1, 2, 4, 6, 12, 60)
_LONGEST_LEAD_S = 366 * 86_400


def seconds_of_day(
    table: Table, parts: dict[str, Column], options: Options
) -> tuple[np.ndarray, Edge]:
    """Return when each row starts, and which edge of an hour its number marks."""
    counts = {part: _whole_numbers(table, column) for part, column in parts.items()}
    if "hour" not in parts:
        if "period" not in parts:
            raise table.error(0, parts["minute"], "has no hour. Add a column named Hour.")
        return _period_starts(table, parts["period"], counts["period"]), spanned(table, options)
    hours, column = counts["hour"], parts["hour"]
    if hours.max() > 25:
        raise table.error(int(hours.argmax()), column, "is not an hour of the day. Correct it.")
    stated = edge_in(column.header)
    edge = settled(table, stated, options)
    if not edge and (hours.min() == 0 or hours.max() >= 24):
        edge = Edge(bool(hours.min() > 0), f"hours count from {min(hours.min(), 1)}")
    elif not edge and "minute" in parts:
        edge = Edge()
    elif not edge:
        raise table.error(
            0,
            column,
            "may be the hour's start or its end, as neither 0 nor 24 occurs. Name the column "
            f"'Hour beginning' or 'Hour ending', or say which with {option('stamps')}.",
        )
    seconds = 3600 * (hours - edge.is_end)
    if "minute" in parts:
        minutes = counts["minute"]
        if minutes.max() > 59:
            raise table.error(int(minutes.argmax()), parts["minute"], "is no minute. Correct it.")
        seconds += 60 * minutes + counts.get("second", 0)
        counts_ends = stated.is_end if stated else hours.min() > 0 and hours.max() >= 24
        if options.stamps == "end" and not counts_ends:
            # Hour and minute are a time on the clock, at which one step ends.
            seconds += 3600 - min(usual_step(seconds), 3600)
    elif "period" in parts:
        periods = counts["period"]
        if periods.max() > 25:
            return _period_starts(table, parts["period"], periods), spanned(table, options)
        if periods.min() == 1 and periods.max() in (2, 4, 6, 12):  # counted within the hour
            seconds += (periods - 1) * (3600 // periods.max())
    return seconds, edge


def _period_starts(table: Table, column: Column, periods: np.ndarray) -> np.ndarray:
    first = min(periods.min(), 1)
    count = periods.max() + 1 - first
    for per_hour in _PERIODS_PER_HOUR:
        if count in (23 * per_hour, 24 * per_hour, 25 * per_hour):
            return (periods - first) * (3600 // per_hour)
    raise table.error(
        int(periods.argmax()),
        column,
        "is the highest period, which does not tell how long one is. Include a whole day of 24, "
        "48, 96, 144 or 288 periods, or name the column 'Hour ending' if they are hours.",
    )


def _whole_numbers(table: Table, column: Column) -> np.ndarray:
    numbers = []
    for code, cell in enumerate(column.texts):
        match = COUNT.fullmatch(cell)
        if match is None:
            raise table.error(column.first_row(code), column, "is not a whole number. Correct it.")
        numbers.append(int(match[1]))
    return np.array(numbers, np.int64)[column.codes]


def lead_seconds(table: Table, column: Column) -> np.ndarray:
    unit = lead_unit_seconds(column.header)
    seconds = np.array([_lead(cell, unit) for cell in column.texts])
    if not (is_valid := np.abs(seconds) <= _LONGEST_LEAD_S).all():
        problem = "is no lead. Write it like 36h, or as a number under the header lead_hours."
        raise table.error(column.first_row(int(is_valid.argmin())), column, problem)
    # Five minutes may be written as 0.083 hours.
    return (np.rint(seconds / 60) * 60).astype(np.int64)[column.codes]


def _lead(cell: str, unit: int | None) -> float:
    if re.fullmatch(r"[-+]?\d*[.,]?\d+", cell):
        return float(cell.replace(",", ".")) * (unit or np.nan)
    if clock := re.fullmatch(r"(\d+):(\d\d)", cell):
        return 3600 * int(clock[1]) + 60 * int(clock[2])
    span = pd.to_timedelta(cell if cell.startswith("P") else cell.lower(), errors="coerce")
    return np.nan if pd.isna(span) else span.total_seconds()
