"""PVGIS's CSV and JSON of hours: https://ec.europa.eu/jrc/en/PVGIS/tools/hourly-radiation

Stamps are in UTC, at the minute of the satellite's image, and stand for the hour that holds them.
The lines below the table give the units. A typical year keeps the year of each of its months.
"""

import re
from dataclasses import replace

import pandas as pd

from mosaik_digmm.reader.cells.table import Column, Table
from mosaik_digmm.reader.formats.weather import Rows, parsed_times, table_of, variable

_TIMES = ("time", "time(UTC)")
_VARIABLE = r"G[bdr]?\([ihn]\)|H_sun|WS10m"
MARK = rf'(?m)^"?time(\(UTC\))?(?=\W).*({_VARIABLE}).*\s+"?\d{{8}}:\d{{4}}\b'


def from_rows(rows: Rows, name: str) -> Table | None:
    header = next((i for i, row in enumerate(rows) if row and row[0] in _TIMES), None)
    if header is None:
        return None
    stop = 1 + max(i for i, row in enumerate(rows) if row and re.match(r"\d{8}", row[0]))
    notes = "\n".join(" ".join(row).strip() for row in rows[stop:])
    units = dict(re.findall(r"(?m)^(\S+): .*\(([^()]*)\)$", notes))
    return _plain(table_of(rows, header, stop, name), units)


def from_table(table: Table) -> Table | None:
    """The records of its JSON, whose units are given apart from them."""
    time = table.columns[0]
    if time.header not in _TIMES or not any(re.match(_VARIABLE, c.header) for c in table.columns):
        return None
    return _plain(table, {}) if re.fullmatch(r"\d{8}:\d{4}", time.texts[0]) else None


def _plain(table: Table, units: dict[str, str]) -> Table:
    time, *others = table.columns
    units = {"P": "W"} | units
    starts = parsed_times(table, time, time.texts, "%Y%m%d:%H%M").floor("h")
    variables = [variable(column, units.get(column.header, ""), is_mean=True) for column in others]
    return replace(table, columns=[Column(time.header, pd.Series(starts)), *variables])
