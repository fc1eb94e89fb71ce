"""Open-Meteo's CSV and JSON: https://open-meteo.com/en/docs

A block of locations comes first, then blocks of current, quarter-hourly, hourly and daily values.
A location's offset holds for all its rows, in summer and winter. Unix times are in UTC.
"""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.cells.table import Column, Table
from mosaik_digmm.reader.formats.weather import Rows, table_of, variable, zone_at
from mosaik_digmm.reader.names import words

MARK = r"(?i)utc.offset.seconds"
_OFFSET = "utc_offset_seconds"
_LOCATION = "location_id"
_PRECEDING = re.compile(
    r"(?!.*_instant)(\w+_(radiation|irradiance)|wind_?gusts|precipitation(?!_type)|rain|showers"
    r"|snowfall(?!_height)|sunshine_duration|(et0_fao_)?evapotranspiration)"
)
_HALF_DAY_S = 43_200


def from_rows(rows: Rows, name: str) -> Table | None:
    top = next(i for i, row in enumerate(rows) if re.search(MARK, ",".join(row)))
    starts = [i for i, row in enumerate(rows) if {"time", "current_weather_time"} & set(row)]
    if top in starts:
        return None  # one table, with the location in every row
    rows[top] = ["_".join(words(cell)) for cell in rows[top]]
    if _OFFSET not in rows[top] or "latitude" not in rows[top]:
        return None
    if not starts or starts[0] < top:
        raise InputError(f"{name} has no column 'time' below its locations. Download it again.")
    places = {c.header: c.cells for c in table_of(rows, top, starts[0], name).columns}
    seconds = [re.sub(r"(?<=\d)\W(?=\d{3}$)", "", str(east)) for east in places[_OFFSET]]  # 7,200
    offsets = dict(zip(places.get(_LOCATION, [""]), seconds, strict=False))
    # A header that comes again with no empty line above it starts no new block.
    starts = [
        i for i in starts if not any(rows[i - 1]) or rows[i] != rows[starts[0]] or i == starts[0]
    ]
    stops = [*starts[1:], len(rows)]
    blocks = [table_of(rows, *block, name) for block in zip(starts, stops, strict=True)]
    return _with_blocks(blocks, offsets)


def from_json(data: bytes, name: str) -> Table | None:
    try:
        document = json.loads(data)
        places = document if isinstance(document, list) else [document]
        offsets = {str(number): str(place[_OFFSET]) for number, place in enumerate(places)}
        blocks = []
        for key in ("minutely_15", "hourly", "daily"):
            if key in places[0]:
                frames = [pd.DataFrame(place[key]) for place in places]
                frame = pd.concat(frames, keys=offsets, names=[_LOCATION]).reset_index(_LOCATION)
                blocks.append(_block(frame, places[0].get(f"{key}_units", {}), name))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None  # the general reader says what is wrong with it
    return _with_blocks(blocks, offsets) if blocks else None


def _block(frame: pd.DataFrame, units: dict[str, str], name: str) -> Table:
    columns = []
    for key, cells in frame.reset_index(drop=True).items():
        unit = units.get(str(key)) if key != "time" else None
        columns.append(Column(f"{key} ({unit})" if unit else str(key), cells))
    return Table(name, columns, np.arange(1, len(frame) + 1), "record")


def _with_blocks(blocks: list[Table], offsets: dict[str, str]) -> Table:
    """Current and daily values are read only where there are no others."""
    named: dict[str, Table] = {}
    for block in blocks:
        name = _series_name(block)
        if name in named:
            raise InputError(
                f"{block.place(0)}: a second block of {name} values begins. Save each block as a "
                "file of its own, below the locations."
            )
        if name:
            named[name] = _plain(block, offsets)
    return replace(next(iter(named.values()), None) or _plain(blocks[-1], offsets), blocks=named)


def _plain(table: Table, offsets: dict[str, str]) -> Table:
    time, location = _time_and_location(table)
    columns: list[Column] = [
        variable(column, is_preceding=bool(_PRECEDING.match(column.header)))
        for column in table.columns
        if column not in (time, location)
    ]
    zones = {place: zone_at(table.name, str(east), 1) for place, east in offsets.items()}
    if location is not None:
        columns.append(replace(location, is_key=True))
    if location is None or len(set(zones.values())) == 1:
        time = replace(time, title_zone=next(iter(zones.values())))
    elif unknown := set(location.texts) - set(zones):
        raise InputError(
            f"{table.name} has no offset for the location '{min(unknown)}'. Name it alike in the "
            "block of locations."
        )
    else:
        names = np.array([str(zones[place]) for place in location.texts], object)
        columns.append(Column("timezone", pd.Series(names[location.codes])))
    return replace(table, columns=[time, *columns])


def _time_and_location(block: Table) -> tuple[Column, Column | None]:
    named = {column.header: column for column in block.columns}
    return named.get("time", block.columns[0]), named.get(_LOCATION)


def _series_name(block: Table) -> str:
    """Name a block as JSON does, since CSV does not. Current and daily values get no name."""
    time, location = _time_and_location(block)
    if len(block.lines) <= (len(location.texts) if location else 1) or len(time.texts) < 2:
        return ""
    first, second = time.texts[:2]
    if all(re.fullmatch(r"\d+([.,]\d+)?", stamp) for stamp in (first, second)):
        one, other = (float(stamp.replace(",", ".")) for stamp in (first, second))
        seconds_each = 86_400 if one < 1e6 else 1  # a spreadsheet's days, or Unix time
        step_s = 60 * round(abs(other - one) * seconds_each / 60)
        return "" if step_s >= _HALF_DAY_S else "minutely_15" if step_s % 3600 else "hourly"
    if re.findall(r"\d+:\d+", first) == re.findall(r"\d+:\d+", second):
        return ""
    return "hourly" if re.findall(r":\d+", first) == re.findall(r":\d+", second) else "minutely_15"
