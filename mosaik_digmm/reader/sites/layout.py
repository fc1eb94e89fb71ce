"""Tell wide tables from long ones, and list the series that a table holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mosaik_digmm.reader import limits
from mosaik_digmm.reader.cells.numbers import is_missing, is_numeric, looks_measured
from mosaik_digmm.reader.cells.table import Column, Table, combined, first_rows
from mosaik_digmm.reader.names import (
    SITE_WORDS,
    Role,
    announces_names,
    announces_sites,
    currency_in,
    has_other_unit,
    role_in,
    squashed,
    unit_in,
    unit_named,
    usual_spellings,
    words,
)

_UNIT_WORDS = {"unit", "units", "uom", "einheit", "unite", "unidad"}
_CURRENCY_WORDS = {"currency", "ccy", "wahrung", "waehrung", "devise", "valuta", "waluta", "moneda"}
_COUNTERS = ("", "index", "row", "no", "nr", "n", "id", "unnamed0")


@dataclass(frozen=True, eq=False)
class Track:
    """One series: a value column, in the rows of one group."""

    column: Column
    group: int
    keys: tuple[str, ...]  # the cells that tell the group from the others
    details: tuple[str, ...]  # those, and all other text that is the same throughout the group

    @cached_property
    def label(self) -> str:
        return " ".join((*self.keys, self.column.header)).strip()

    @property
    def role(self) -> Role | None:
        return next(filter(None, map(role_in, (*self.keys, self.column.header))), None)


@dataclass
class Layout:
    tracks: list[Track]
    rows: list[np.ndarray]  # per group
    numeric: list[Column]
    units: list[Column]  # that name each row's unit or currency
    only_site: str  # what a table of one group calls it in a column, or ''
    only_site_is_named: bool  # by a column such as "site", rather than "region" or "type"


def find_layout(table: Table, times: np.ndarray, time_columns: list[Column]) -> Layout:
    time_codes, distinct = pd.factorize(times)
    is_long = len(distinct) < 0.75 * len(times)
    numeric, labels, units = [], [], []
    for column in table.columns:
        if column.is_series:
            numeric.append(column)
        elif column.is_key:
            labels.append(column)
        elif column in time_columns or _is_counter(column):
            continue
        elif _holds_units(column) and any(map(unit_named, column.texts)):
            units.append(column)
        elif _holds_names(column, is_long) or not is_numeric(column):
            labels.append(column)
        elif column.header:
            numeric.append(column)
        elif filled := [code for code, cell in enumerate(column.texts) if not is_missing(cell)]:
            raise table.error(
                column.first_row(filled[0]),
                column,
                "stands in a column without a name. Name the column, or remove the extra "
                "separator: between commas, a number with a comma needs quotes.",
            )
    units += filter(_holds_units, labels)  # which may tell series apart too, as currencies do
    keys = _known_keys(labels) or (_key_columns(labels, time_codes) if is_long else [])
    # Sites that share few hours or none are still told apart by a column that says "site".
    keys = keys or [c for c in labels if announces_sites(c.header) and len(c.distinct) > 1][:1]
    for position, column in enumerate(keys):
        keys[position] = labels[labels.index(column)] = _respelt(column, keys, time_codes)
    groups = combined(keys, len(times))
    firsts = first_rows(groups)
    limits.check_count(table.name, len(firsts), "series")
    for column in keys:
        if "" in column.distinct and len(keys) == 1:
            row = column.first_row(column.distinct.index(""))
            raise table.error(row, column, "names no site. Fill it in, or delete the row.")
    steady = [c for c in labels if np.array_equal(c.codes, c.codes[firsts][groups])]

    def cells(columns: list[Column], row: int) -> tuple[str, ...]:
        return tuple(column.texts[column.codes[row]] for column in columns)

    tracks = [
        Track(column, group, cells(keys, row), cells(steady, row))
        for column in numeric
        for group, row in enumerate(firsts)
    ]
    order = np.argsort(groups.astype(np.int16), kind="stable")
    rows = np.split(order, np.cumsum(np.bincount(groups))[:-1])
    named = [c for c in steady if announces_sites(c.header)]
    grouped = [c for c in steady if announces_names(c.header) or "type" in words(c.header)]
    return Layout(tracks, rows, numeric, units, " ".join(cells(named or grouped, 0)), bool(named))


def _respelt(column: Column, keys: list[Column], time_codes: np.ndarray) -> Column:
    """Take "North" and "north." for one site, unless both have rows for the same time."""
    spellings = usual_spellings(column.texts, np.bincount(column.codes).tolist())
    if len(set(spellings)) == len(spellings):
        return column
    merged = Column(column.header, pd.Series(np.array(spellings, object)[column.codes]))
    after = [merged if key is column else key for key in keys]
    return (
        merged if _distinct_rows(after, time_codes) == _distinct_rows(keys, time_codes) else column
    )


def _distinct_rows(columns: list[Column], time_codes: np.ndarray) -> int:
    """Count the rows that differ in time or in one of the columns."""
    codes = combined(columns, len(time_codes)).astype(np.int64)
    return len(pd.unique(codes * (int(time_codes.max()) + 1) + time_codes))


def _holds_units(column: Column) -> bool:
    if column.is_float:
        return False
    named = words(column.header)
    if _UNIT_WORDS.isdisjoint(named):
        return not _CURRENCY_WORDS.isdisjoint(named)
    # "Unit" may also head the names of generators.
    return any(
        unit_named(cell) or unit_in(cell) or currency_in(cell) or has_other_unit(cell)
        for cell in column.texts
    )


def _holds_names(column: Column, is_long: bool) -> bool:
    """Numbers are names too under a header that says so, if they recur."""
    if not announces_names(column.header) or not column.sample:
        return False
    if not is_numeric(column) or all(map(is_missing, column.sample)):
        return True
    if is_long:
        return 2 * len(column.distinct) <= len(column.cells)
    return squashed(column.header) in ("site", "id") and not looks_measured(column)


def _is_counter(column: Column) -> bool:
    """Recognise the row numbers that pandas and R write."""
    if squashed(column.header) not in _COUNTERS or not column.sample:
        return False
    if not all(cell.isdigit() for cell in column.sample):
        return False
    return len(column.distinct) == len(column.cells) and (
        not column.header or np.ptp([int(cell) for cell in column.sample]) < len(column.cells)
    )


def _known_keys(labels: list[Column]) -> list[Column]:
    """Return those of the columns marked as keys that tell further series apart."""
    keys: list[Column] = []
    for column in labels:
        rows = len(column.cells)
        if column.is_key and combined([*keys, column], rows).max() > combined(keys, rows).max():
            keys.append(column)
    return keys


def _key_columns(labels: list[Column], time_codes: np.ndarray) -> list[Column]:
    """Return the text columns that tell the rows of one time stamp apart."""
    rows = len(time_codes)
    varying = [column for column in labels if 1 < len(column.distinct) < rows]
    varying = varying or [c for c in labels if announces_names(c.header) and len(c.distinct) > 1]
    if len(varying) < 2:
        return varying

    keys: list[Column] = []
    count = _distinct_rows([], time_codes)
    for column in sorted(varying, key=lambda c: not SITE_WORDS.intersection(words(c.header))):
        if (more := _distinct_rows([*keys, column], time_codes)) > 1.01 * count:
            keys, count = [*keys, column], more
    for column in list(keys):
        # A status column parts a few rows by chance, but would cut each site's series in pieces.
        rest = [key for key in keys if key is not column]
        if (
            combined(keys, rows).max() > combined(rest, rows).max()
            and _distinct_rows(rest, time_codes) > 0.99 * count
        ):
            keys = rest
    return [column for column in labels if column in keys]
