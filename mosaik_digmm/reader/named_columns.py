"""Read a small table that lists one thing a row, under named columns."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mosaik_digmm.errors import InputError, listing
from mosaik_digmm.reader.cells.header import Header, Rows, cell_at, count_nonblank
from mosaik_digmm.reader.cells.numbers import is_numeric, parse_numbers
from mosaik_digmm.reader.cells.sources import Source, open_table
from mosaik_digmm.reader.cells.table import Column, Table, text
from mosaik_digmm.reader.names import TOTAL_WORDS, squashed, unit_named
from mosaik_digmm.reader.options import Options

T = TypeVar("T")
_NO_UNIT = re.compile(r"(?i)-?|[\[(].*[\])]|units?|einheit")  # the other cells in a row of units


@dataclass(frozen=True)
class NamedColumns:
    """The columns by their proper names. An optional one with no filled cell is absent."""

    table: Table
    columns: dict[str, Column]
    decimal: str | None

    def texts(self, name: str) -> list[str]:
        """An absent column is blank."""
        if name not in self.columns:
            return [""] * len(self.table.lines)
        return [text(cell) for cell in self.columns[name].cells]

    def numbers(self, name: str, *, may_be_missing: bool = False) -> np.ndarray:
        """A blank cell or an absent column is NaN, if it may be missing."""
        if name not in self.columns:
            return np.full(len(self.table.lines), np.nan)
        values = parse_numbers(self.table, self.columns[name], [], self.decimal, may_be_missing)
        if not may_be_missing:
            self.require(name, ~np.isnan(values), "is not a number. Give one.")
        return values

    def choices(self, name: str, meanings: Mapping[str, T], problem: str) -> list[T]:
        """Return what each cell means, whatever its case. The key "" allows blank cells."""
        cells = [cell.casefold() for cell in self.texts(name)]
        self.require(name, [cell in meanings for cell in cells], problem)
        return [meanings[cell] for cell in cells]

    def require(self, name: str, is_valid: ArrayLike, problem: str) -> None:
        """Refuse the first cell that is not valid. `problem` goes on from the quoted cell."""
        if not np.all(is_valid):
            raise self.table.error(int(np.argmin(is_valid)), self.columns[name], problem)


def read_named_columns(
    source: Source,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    content: str,
    decimal: str | None = None,
    encoding: str | None = None,
    other_spelling: Callable[[str], str | None] | None = None,
) -> NamedColumns:
    """The first required column gives each row a name of its own.

    `content`, such as "units", names the table and picks a workbook's sheet. A filled column that
    is not known is refused, unless `other_spelling` is given: that returns the column that a
    header stands for, or None for one that is not read.
    """
    known = {squashed(name): name for name in (*required, *optional)}
    expected = f"the columns {', '.join(required)}"
    if optional:
        expected += f", optionally {', '.join(optional)},"
    expected += f" and a row for each {required[0]}"

    def name_of(header: str) -> str | None:
        return known.get(squashed(header)) or (other_spelling(header) if other_spelling else None)

    options = Options.of({"decimal": decimal, "encoding": encoding})
    find = partial(_header, name_of)
    table = open_table(source, find, options, content=content, expected=expected)
    key = required[0]
    table = table.take(listed_rows(table, _key_column(table, key, name_of)))
    columns = _filled_columns(table, key, name_of)
    if not columns.keys() >= set(required):
        headers = listing([column.header for column in table.columns if column.sample])
        raise InputError(f"{table.name} needs {expected}. Its filled columns are {headers}.")
    _refuse_loose_cells(table)
    unknown = [c.header for c in table.columns if c.header and c.sample and not name_of(c.header)]
    if unknown and not other_spelling:
        raise InputError(f"{table.name} takes {expected}. Rename or delete {listing(unknown, 6)}.")
    found = NamedColumns(table, columns, decimal)
    names = pd.Index(found.texts(key))
    found.require(key, names != "", f"is no name. Name the {key}, or delete the row.")
    found.require(key, ~names.duplicated(), f"is no new name. List each {key} once.")
    return found


def _header(name_of: Callable[[str], str | None], rows: Rows) -> Header | None:
    """The row with the most known names; with none, the first, so that an error can list it."""
    full = [i for i, row in enumerate(rows) if count_nonblank(row) > 1]
    if not full:
        return None
    at = max(full, key=lambda i: min(2, len({name_of(cell) for cell in rows[i] if cell} - {None})))
    below = rows[at + 1] if at + 1 < len(rows) else []
    if not below or not all(unit_named(cell) or _NO_UNIT.fullmatch(cell) for cell in below):
        return Header(rows[at], at + 1, [])
    units = [unit_named(cell_at(below, j)) for j in range(len(rows[at]))]
    names = [f"{n} [{unit}]" if unit else n for n, unit in zip(rows[at], units, strict=True)]
    return Header(names, at + 2, [])


def _key_column(table: Table, key: str, name_of: Callable[[str], str | None]) -> Column | None:
    named = [c for c in table.columns if name_of(c.header) == key]
    index = [c for c in table.columns if not c.header and c.sample and not is_numeric(c)]
    return min(named or index, key=lambda c: squashed(c.header) != squashed(key), default=None)


def _filled_columns(
    table: Table, key: str, name_of: Callable[[str], str | None]
) -> dict[str, Column]:
    """Of several columns with one meaning, the one under the proper name counts."""
    key_column = _key_column(table, key, name_of)
    columns = {key: key_column} if key_column else {}
    for name in filter(None, dict.fromkeys(name_of(column.header) for column in table.columns)):
        fitting = [c for c in table.columns if name_of(c.header) == name and c.sample]
        proper = [c for c in fitting if squashed(c.header) == squashed(name)]
        if len(proper) > 1 or (len(fitting) > 1 and not proper and name != key):
            headers = listing([column.header for column in fitting])
            raise InputError(f"{table.name} has {headers}. Head only one column '{name}'.")
        if fitting:
            columns.setdefault(name, (proper or fitting)[0])
    return columns


def _refuse_loose_cells(table: Table) -> None:
    """An unquoted 12,5 between commas would otherwise be read as 12."""
    first = next(j for j, column in enumerate(table.columns) if column.header)
    for column in table.columns[first:]:
        if column.sample and not column.header:
            row = next(row for row, cell in enumerate(column.cells) if text(cell))
            remedy = "Name it, write decimals with a point, or put a name with a comma in quotes."
            raise table.error(row, column, f"stands in a column without a name. {remedy}")


def listed_rows(table: Table, key: Column | None = None) -> np.ndarray:
    """Mark all rows but empty ones, comments and a closing total."""
    rows = [
        list(filter(None, map(text, row)))
        for row in zip(*(c.cells for c in table.columns), strict=True)
    ]
    keep = np.array([bool(row) and not re.match(r"#(\s|\D*$)|```", row[0]) for row in rows], bool)
    if keep.sum() > 1:
        last = np.flatnonzero(keep)[-1]
        # A row that names a site is no total, even if its owner is called Total.
        name = text(key.cells.iloc[last]) if key else ""
        labels = [name] if name else rows[last]
        keep[last] = not TOTAL_WORDS.intersection(map(squashed, labels))
    return keep
