"""What the formats of weather have in common."""

import datetime as dt
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.cells.table import Column, Table, text

Rows = list[list[str]]  # a file's lines, or a sheet's rows


@dataclass(eq=False)
class Variable(Column):
    """A quantity in a provider's file, as against a site."""

    is_mean: bool = False  # or a sum or a maximum; if not, it is of an instant
    stamps: Literal["start", "end"] | None = "start"  # None if the time column says so itself


def variable(
    column: Column, unit: str = "", *, is_mean: bool = False, is_preceding: bool = False
) -> Variable:
    """`is_preceding` if a value is for the span that ends at its stamp."""
    header = f"{column.header} [{unit}]" if unit else column.header
    return Variable(
        header,
        column.cells,
        column.decimal,
        is_mean=is_mean or is_preceding,
        stamps="end" if is_preceding else "start",
    )


def without_fills(column: Column) -> Column:
    """Leave -999 and -9999 blank."""
    is_fill = column.where(re.compile(r"-9999?([.,]0*)?").fullmatch)
    cells = column.cells if column.is_float else column.cells.astype(object)
    return Column(column.header, cells.mask(is_fill), column.decimal)


def table_of(rows: Rows, header: int, stop: int, name: str) -> Table:
    """Return the filled rows below the row `header`, which may come again, and before `stop`."""
    names = rows[header]
    kept = [i for i in range(header + 1, stop) if any(rows[i]) and rows[i] != names]
    if not kept:
        raise InputError(f"{name} has no data rows below line {header + 1}. Download it again.")
    cells = pd.DataFrame([rows[i] for i in kept], dtype=object)
    cells = cells.reindex(columns=range(max(len(names), cells.shape[1])))
    columns = [Column(text(names[j]) if j < len(names) else "", cells[j]) for j in cells]
    filled = [column for column in columns if column.header or any(column.texts)]
    return Table(name, filled, np.array(kept) + 1)


def row_with(rows: Rows, *cells: str) -> int | None:
    """Return the first row that has all the cells, in any case."""
    wanted = {cell.casefold() for cell in cells}
    folded = ({cell.strip().casefold() for cell in row} for row in rows)
    return next((i for i, row in enumerate(folded) if wanted <= row), None)


def zone_at(name: str, east: str, seconds_each: int) -> dt.tzinfo:
    """Return the zone of a header's offset from UTC."""
    try:
        return dt.timezone(dt.timedelta(seconds=float(east.replace(",", ".")) * seconds_each))
    except (ValueError, OverflowError):
        raise InputError(f"{name} gives '{east}' as its offset from UTC. Correct it.") from None


def parsed_times(table: Table, column: Column, stamps: list[str], form: str) -> pd.DatetimeIndex:
    """Return each row's time, from `stamps` that stand for the column's distinct cells."""
    times = pd.to_datetime(stamps, format=form, errors="coerce", utc=True)[column.codes]
    if times.hasnans:
        problem = "is no time as its provider writes them. Use the file as it was downloaded."
        raise table.error(int(times.isna().argmax()), column, problem)
    return times
