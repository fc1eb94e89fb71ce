"""Times of day that are counted: hours, minutes and settlement periods."""

import re

import numpy as np

from mosaik_digmm.data._table import Column, Table
from mosaik_digmm.data._time_columns import says_end, says_start

_PERIODS_PER_HOUR = (1, 2, 4, 6, 12, 60)


def seconds_of_day(table: Table, parts: dict[str, Column]) -> tuple[np.ndarray, bool]:
    """Return when each row starts, and whether the file numbers hours by their end."""
    counts = {part: _whole_numbers(table, column) for part, column in parts.items()}
    if "hour" not in parts:
        if "period" not in parts:
            raise table.error(0, parts["minute"], "has no hour. Add a column named Hour.")
        return _period_starts(table, parts["period"], counts["period"]), False
    hours, column = counts["hour"], parts["hour"]
    if hours.max() > 25:
        raise table.error(int(hours.argmax()), column, "is not an hour of the day. Correct it.")
    if says_end(column.header):
        marks_end = True
    elif says_start(column.header) or hours.min() == 0:
        marks_end = False
    elif hours.max() >= 24 or "minute" in parts:
        marks_end = bool(hours.max() >= 24)
    else:
        raise table.error(
            0,
            column,
            "may be the hour's start or its end, as neither 0 nor 24 occurs. Name the column "
            "'Hour beginning' or 'Hour ending'.",
        )
    seconds = 3600 * (hours - marks_end)
    if "minute" in parts:
        minutes = counts["minute"]
        if minutes.max() > 59:
            raise table.error(int(minutes.argmax()), parts["minute"], "is no minute. Correct it.")
        seconds += 60 * minutes + counts.get("second", 0)
    elif "period" in parts:
        periods = counts["period"]
        if periods.max() > 25:
            return _period_starts(table, parts["period"], periods), False
        if periods.min() == 1 and periods.max() in (2, 4, 6, 12):  # counted within the hour
            seconds += (periods - 1) * (3600 // periods.max())
    return seconds, marks_end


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
        # "HE02", and "2A" or "2*" for the hour that the clocks repeat.
        match = re.fullmatch(r"(?i)(?:HE?)? ?(\d{1,4})(?:[.,]0+|[ABX*h])?", cell)
        if match is None:
            raise table.error(column.first_row(code), column, "is not a whole number. Correct it.")
        numbers.append(int(match[1]))
    return np.array(numbers, np.int64)[column.codes]
