"""The NSRDB and the WIND Toolkit, which both come as the CSV of NREL's System Advisor Model.

https://developer.nlr.gov/docs/solar/nsrdb/

The stamps are at a fixed offset: "Time Zone" in the NSRDB and "Data Timezone" in the WIND Toolkit,
whatever the site's own zone is. An hourly file stamps the middle of each hour.
"""

from dataclasses import replace

from mosaik_digmm.reader.cells.table import Table
from mosaik_digmm.reader.formats.weather import (
    Rows,
    row_with,
    table_of,
    variable,
    without_fills,
    zone_at,
)

MARK = r"Data Timezone|Location ID\W.*\WTime Zone"
_TIME = ("year", "month", "day", "hour", "minute")


def from_rows(rows: Rows, name: str) -> Table | None:
    header = row_with(rows, *_TIME[:4])
    if not header:
        return None
    fields = _fields([[cell.strip() for cell in row] for row in rows[:header] if any(row)])
    east = fields.get("Data Timezone") or fields.get("Time Zone")
    if east is None:
        return None
    table, zone = table_of(rows, header, len(rows), name), zone_at(name, east, 3600)
    times = [replace(c, title_zone=zone) for c in table.columns if c.header.lower() in _TIME]
    for column in times:
        column.header = "Hour beginning" if column.header.lower() == "hour" else column.header
    middles = [c for c in times if c.header.lower() == "minute" and c.texts == ["30"]]
    variables = [
        variable(without_fills(c), fields.get(f"{c.header} Units", ""), is_mean=bool(middles))
        for c in table.columns
        if c.header.lower() not in _TIME
    ]
    return replace(table, columns=[*(c for c in times if c not in middles), *variables])


def _fields(rows: Rows) -> dict[str, str]:
    """Values stand below their names, or each beside its own."""
    if len(rows) > 1 and {"Time Zone", "Data Timezone"} & set(rows[-2]):
        return dict(zip(rows[-2], rows[-1], strict=False))
    return dict(zip(rows[-1], rows[-1][1:], strict=False))
