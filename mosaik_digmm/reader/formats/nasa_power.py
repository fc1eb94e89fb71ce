"""NASA POWER's hourly CSV: https://power.larc.nasa.gov/docs/services/api/temporal/hourly/

A value is the mean of the hour that its stamp starts. Local solar time (LST) is that of the
15 degrees of longitude around the place.
"""

import datetime as dt
import re
from dataclasses import replace

from mosaik_digmm.errors import InputError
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


def _zone(title: str, name: str) -> dt.tzinfo:
    """Either standard can be downloaded, and the option timezone is meant for other files."""
    standard = re.search(r"(?i)\bin (UTC|LST)\b(?! ?[+-]\d)", title)
    if standard is None:
        raise InputError(
            f"{name} names no time standard. Add 'in LST' (local solar time, NASA POWER's default) "
            "or 'in UTC' to its line of dates, according to how it was downloaded."
        )
    if standard[1].upper() == "UTC":
        return dt.UTC
    longitude = re.search(r"(?i)longitude\W*?(-?\d{1,3}(\.\d+)?)", title)
    if longitude is None or abs(float(longitude[1])) > 180:
        raise InputError(
            f"{name} is in local solar time, but gives no longitude from -180 to 180. Give it "
            "above the table, as in 'Longitude 23.5'."
        )
    return dt.timezone(dt.timedelta(hours=round(float(longitude[1]) / 15)))
