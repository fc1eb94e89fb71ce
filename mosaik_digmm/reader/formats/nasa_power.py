"""NASA POWER's hourly CSV: https://power.larc.nasa.gov/docs/services/api/temporal/hourly/

A value is the mean of the hour that its stamp starts. Local solar time (LST) is that of the
15 degrees of longitude around the place.
"""

import datetime as dt
import re
from dataclasses import replace

from mosaik_digmm.errors import warn
from mosaik_digmm.reader.cells.table import Table
from mosaik_digmm.reader.formats.weather import Rows, row_with, table_of, variable, without_fills

MARK = "NASA/POWER"
_TIME = {"YEAR": "Year", "MO": "Month", "DY": "Day", "HR": "Hour beginning"}


def from_rows(rows: Rows, name: str) -> Table | None:
    header = row_with(rows, *_TIME)
    if header is None:
        return None
    title = "\n".join(" ".join(row).strip() for row in rows[:header])
    units = dict(re.findall(r"(?m)^(\w+) .*\(([^()]*)\)$", title))
    table, zone = table_of(rows, header, len(rows), name), _zone(title, name)
    columns = [
        replace(column, header=_TIME[column.header.upper()], title_zone=zone)
        if column.header.upper() in _TIME
        else variable(without_fills(column), units.get(column.header, ""), is_mean=True)
        for column in table.columns
    ]
    return replace(table, columns=columns)


def _zone(title: str, name: str) -> dt.tzinfo | None:
    if re.search(r"\bin UTC\b", title):
        return dt.UTC
    longitude = re.search(r"(?i)longitude\W*?(-?\d{1,3}(\.\d+)?)", title)
    if longitude is None or abs(float(longitude[1])) > 180:
        return None
    zone = dt.timezone(dt.timedelta(hours=round(float(longitude[1]) / 15)))
    if not re.search(r"\bin LST\b", title):
        warn(
            f"{name} names no time standard, and is read in NASA POWER's default, local solar "
            f"time ({zone}). Add 'in UTC' or 'in LST' to its line of dates."
        )
    return zone
