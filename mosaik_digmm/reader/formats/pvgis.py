"""PVGIS's CSV of hours: https://ec.europa.eu/jrc/en/PVGIS/tools/hourly-radiation

Stamps are in UTC, at the minute of the satellite's image, and stand for the hour that holds them.
The lines below the table give the units. A typical year keeps the year of each of its months.
"""

import re
from dataclasses import replace

import pandas as pd

from mosaik_digmm.reader.cells.table import Column, Table
from mosaik_digmm.reader.formats.weather import Rows, parsed_times, table_of, variable

MARK = r'(?m)^"?time(\(UTC\))?\W.*\s+"?\d{8}:\d{4}\b'


def from_rows(rows: Rows, name: str) -> Table | None:
    header = next((i for i, row in enumerate(rows) if row[:1] in (["time"], ["time(UTC)"])), None)
    if header is None:
        return None
    stop = 1 + max(i for i, row in enumerate(rows) if row and re.match(r"\d{8}", row[0]))
    notes = "\n".join(" ".join(row).strip() for row in rows[stop:])
    units = dict(re.findall(r"(?m)^(\S+): .*\(([^()]*)\)$", notes))
    table = table_of(rows, header, stop, name)
    time, *others = table.columns
    starts = parsed_times(table, time, time.texts, "%Y%m%d:%H%M").floor("h")
    variables = [variable(column, units.get(column.header, ""), is_mean=True) for column in others]
    return replace(table, columns=[Column(time.header, pd.Series(starts)), *variables])
