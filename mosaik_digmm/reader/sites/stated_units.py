"""The unit and the currency that a file states for a series."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.errors import warn
from mosaik_digmm.reader.cells.numbers import is_missing
from mosaik_digmm.reader.cells.table import Column, Table
from mosaik_digmm.reader.names import currency_in, unit_in, unit_named
from mosaik_digmm.reader.options import option
from mosaik_digmm.reader.sites.layout import Layout, Track

# "Rated 2000 kW" and "EUR/MWh" are about something else.
_OTHER_USE = re.compile(r"(?:\d|(?:[€$£]|\b(?![KMG]WH)[A-Z]{3})\s*/)\s*[kMG]Wh?")


class Measure(NamedTuple):
    """What a series that stays as it is, such as a price, is measured in."""

    currency: str = ""
    in_rows: str = ""  # what its columns of units say


def unit_of(
    table: Table, layout: Layout, track: Track, given: str | None, lettered: set[str]
) -> str:
    """Return the unit that is `given` or that the file states, or ''."""
    columns = [column for column in layout.units if not any(map(currency_in, column.texts))]
    header, in_rows = track.column.header, _in_rows(table, columns, layout.rows[track.group])
    stated = unit_in(header) or unit_in(" ".join(track.keys))
    if stated == "W" and header in lettered:
        stated = None
    stated = stated or next(filter(None, map(unit_named, in_rows)), None)
    unit = unit_named(given or "")
    if unit and stated and stated != unit:
        warn(
            f"{table.name} says {stated}, but is read in {unit} as set with {option('unit')}. "
            "Leave that out to go by the file."
        )
    return unit or stated or in_titles(table)[0]


def measure_of(table: Table, layout: Layout, track: Track) -> Measure:
    in_rows = _in_rows(table, layout.units, layout.rows[track.group])
    currency = next(filter(None, map(currency_in, (track.label, *in_rows))), "")
    return Measure(currency or in_titles(table)[1], " ".join(in_rows))


def in_titles(table: Table) -> tuple[str, str]:
    """Return the one unit and the one currency that titles name, or ''."""
    lines = [line for line in table.preamble if not re.search(r"(?i)capac|rated|rating", line)]
    units = {unit_in(_OTHER_USE.sub("", line)) or "" for line in lines} - {""}
    return units.pop() if len(units) == 1 else "", currency_in(" ".join(table.preamble))


def _in_rows(table: Table, columns: list[Column], rows: np.ndarray) -> list[str]:
    """Return what each column of units or currencies says of a series, which is one thing."""
    found = []
    for column in columns:
        codes = column.codes[rows]
        spelt = {code: _spelt(column.texts[code]) for code in pd.unique(codes)}
        first = next(filter(None, spelt.values()), "")
        for code, unit in spelt.items():
            if unit and unit.casefold() != first.casefold():
                problem = f"differs from the {first} of earlier rows. Convert the series to one."
                raise table.error(rows[codes == code][0], column, problem)
        found.append(first)
    return found


def _spelt(cell: str) -> str:
    return "" if is_missing(cell) else unit_named(cell) or cell.replace("€", "EUR")
