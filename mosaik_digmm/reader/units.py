"""Read a table of the units and links that can trip."""

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, listing, suggest, warn
from mosaik_digmm.reader.cells.header import Header, Rows, count_nonblank
from mosaik_digmm.reader.cells.numbers import parse_numbers
from mosaik_digmm.reader.cells.sources import Source, open_table
from mosaik_digmm.reader.cells.table import Column, Table, text
from mosaik_digmm.reader.names import squashed
from mosaik_digmm.reader.options import Options
from mosaik_digmm.reader.tables import listed_rows
from mosaik_digmm.reserve.outages import Units

_NUMBERS = ("capacity_mw", "trips_per_year", "trip_hours")
_COLUMNS = {squashed(name): name for name in ("unit", *_NUMBERS, "direction")}
_EXPECTED = f"the columns unit, {', '.join(_NUMBERS)} and optionally direction"
_SIGNS = {"": 1.0, "up": 1.0, "import": 1.0, "down": -1.0, "export": -1.0}
_YEAR_HOURS = 365 * 24
_LONGEST_SHARE = 0.25  # of the time; more is no trip but a repair, which the schedule allows for


def read_units(
    source: Source,
    schedule_mw: pd.DataFrame | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Units:
    """A schedule is in each unit's own direction, and below 0 in the other."""
    options = Options.of({"decimal": decimal, "encoding": encoding})
    table = open_table(source, _header, options, content="sites", expected=_EXPECTED)
    table = table.take(listed_rows(table, _columns(table).get("unit")))
    columns = _columns(table)
    if not {"unit", *_NUMBERS} <= columns.keys() or not len(table.lines):
        headers = listing([column.header for column in table.columns if column.header])
        raise InputError(f"{table.name} needs {_EXPECTED}, and a row for each. It has {headers}.")
    if unused := [
        c.header for c in table.columns if c.sample and squashed(c.header) not in _COLUMNS
    ]:
        warn(f"{table.name}: the columns {listing(unused, 6)} are not used. It takes {_EXPECTED}.")

    names = [text(cell) for cell in columns["unit"].cells]
    if (wrong := pd.Index(names).duplicated() | (np.array(names) == "")).any():
        raise table.error(
            int(wrong.argmax()), columns["unit"], "is no new name. Give each its own."
        )
    capacity_mw, trips_per_year, trip_hours = (
        _numbers(table, columns[name], decimal) for name in _NUMBERS
    )
    ratio = trips_per_year * trip_hours / _YEAR_HOURS
    if (too_long := ratio > _LONGEST_SHARE).any():
        remedy = "Give the hours until others take over, not those of the repair."
        raise table.error(int(too_long.argmax()), columns["trip_hours"], f"is too long. {remedy}")
    sign = _signs(table, columns["direction"]) if "direction" in columns else np.ones(len(names))
    if schedule_mw is not None:
        schedule_mw = _checked_schedule(schedule_mw, pd.Series(capacity_mw, names), table.name)
        schedule_mw = schedule_mw * pd.Series(sign, names)[schedule_mw.columns]
    return Units(names, sign * capacity_mw, ratio / (1 + ratio), schedule_mw)


def _header(rows: Rows) -> Header | None:
    full = [i for i, row in enumerate(rows) if count_nonblank(row) > 1]
    named = [i for i in full if sum(squashed(cell) in _COLUMNS for cell in rows[i]) > 1]
    return next((Header(rows[i], i + 1, []) for i in named or full), None)


def _columns(table: Table) -> dict[str, Column]:
    found: dict[str, Column] = {}
    for column in table.columns:
        name = _COLUMNS.get(squashed(column.header))
        if name and found.setdefault(name, column) is not column:
            raise InputError(f"{table.name} has the column {name} twice. Keep one.")
    return found


def _numbers(table: Table, column: Column, decimal: str | None) -> np.ndarray:
    values = parse_numbers(table, column, [], decimal, may_be_missing=False)
    if not (valid := values >= 0).all():
        raise table.error(int(valid.argmin()), column, "is no number of 0 or more. Give one.")
    return values


def _signs(table: Table, column: Column) -> np.ndarray:
    signs = [_SIGNS.get(text(cell).lower()) for cell in column.cells]
    if None in signs:
        remedy = "Write up if its trip leaves a lack, and down for an export or a load."
        raise table.error(signs.index(None), column, f"is no direction. {remedy}")
    return np.array(signs)


def _checked_schedule(schedule_mw: pd.DataFrame, capacity_mw: pd.Series, name: str) -> pd.DataFrame:
    if not isinstance(getattr(schedule_mw, "index", None), pd.DatetimeIndex):
        raise InputError("Give the units' schedule as a DataFrame with time stamps as its index.")
    schedule_mw = schedule_mw.rename(columns=str)
    for unit, series_mw in schedule_mw.items():
        if unit not in capacity_mw.index:
            raise InputError(
                f"The schedule names '{unit}', which is no unit of {name}. "
                f"{suggest(unit, capacity_mw.index)}"
            )
        if (largest_mw := series_mw.abs().max()) > 1.1 * capacity_mw[unit]:
            raise InputError(
                f"The schedule of '{unit}' reaches {largest_mw:g} MW, and its capacity in {name} "
                f"is {capacity_mw[unit]:g}. Give both in MW."
            )
    return schedule_mw
