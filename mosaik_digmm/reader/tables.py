"""Read the small files of a study: text, site tables and edge lists."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, listing
from mosaik_digmm.network.owners import owner_name
from mosaik_digmm.reader import limits
from mosaik_digmm.reader.bytes.decoding import to_utf8
from mosaik_digmm.reader.bytes.files import read_bytes
from mosaik_digmm.reader.cells.header import Header, Rows, cell_at, count_nonblank
from mosaik_digmm.reader.cells.numbers import is_number, is_numeric, parse_numbers
from mosaik_digmm.reader.cells.sources import Source, open_table
from mosaik_digmm.reader.cells.table import Column, Table, text
from mosaik_digmm.reader.names import (
    TOTAL_WORDS,
    UNITS,
    announces_sites,
    kind_named,
    squashed,
    unit_in,
    unit_named,
    usual_spellings,
    without_unit,
)
from mosaik_digmm.reader.options import Options

_RATING = re.compile(
    r"((installed|nameplate|nominal)?(capacity|rating)|(rated|nominal|installed)power|pmax"
    r"|nennleistung)([kmg]w)?"
)
_OWNER = re.compile(r"owner(?!ship)|owned.?by|eigent(ü|ue)mer", re.IGNORECASE)
_EDGE_ENDS = (
    ("from", "to"),
    ("source", "target"),
    ("source", "destination"),
    ("src", "dst"),
    ("start", "end"),
    ("von", "nach"),
    ("left", "right"),
    ("first", "second"),
    ("", "neighbour"),
    ("", "neighbor"),
)
KIND_REMEDY = "Write wind, solar or load."
_NODE_WORDS = "site|node|mp|dwg|participant|name|id"


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """Return a text file's content with Unix line ends, whatever editor saved it."""
    checked = Options(encoding=encoding)
    return to_utf8(read_bytes(Path(path)), str(path), checked.encoding).decode()


def read_sites(
    source: Source | Mapping[str, float], *, decimal: str | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """Return `rating_mw` by site, and the table's `bus`, `region`, `kind` and `owner`."""
    if isinstance(source, Mapping | pd.Series):
        source = pd.DataFrame(list(source.items()), columns=["site", "rating_mw"])
    expected = "the columns site and capacity_mw, and a row for each site"
    options = Options.of({"decimal": decimal, "encoding": encoding})
    table = open_table(source, _sites_header, options, content="sites", expected=expected)
    table = table.take(listed_rows(table, _site_column(table)))
    site = _site_column(table)
    ratings = [column for column in table.columns if _is_rating(column.header)]
    if len(ratings) != 1 or site is None or not len(table.lines):
        headers = listing([column.header for column in table.columns if column.header])
        raise InputError(f"{table.name} needs {expected}, and one rating only. It has {headers}.")
    limits.check_size(table.name, len(table.lines))
    _refuse_loose_numbers(table, ratings[0])
    index = pd.Index(_site_names(table, site), name="site")

    values = parse_numbers(table, ratings[0], [], decimal, may_be_missing=False)
    if not (valid := values > 0).all():
        raise table.error(int(valid.argmin()), ratings[0], "is no rating. Give one above 0.")
    unit = unit_in(ratings[0].header) or unit_named(squashed(ratings[0].header)[-2:]) or "MW"
    if not unit.endswith("W"):
        raise table.error(0, ratings[0], f"is in {unit}. Give ratings in MW or kW.")
    sites = pd.DataFrame({"rating_mw": values * UNITS[unit]}, index)
    optional = {squashed(column.header): column for column in table.columns}
    for name in ("bus", "region"):
        if name in optional and optional[name].sample:
            cells = _filled_cells(table, optional[name], f"Give every site a {name}, or none.")
            if name == "bus":
                sites[name] = _buses(table, optional[name], cells)
            else:
                sites[name] = usual_spellings(cells, [cells.count(cell) for cell in cells])
    if "kind" in optional:
        sites["kind"] = _kinds(table, optional["kind"])
    if (owner := _owner_column(table)) is not None:
        cells = [owner_name(text(cell)) for cell in owner.cells]
        sites["owner"] = usual_spellings(cells, [cells.count(cell) for cell in cells])
    return sites


def _owner_column(table: Table) -> Column | None:
    """To miss it would let the sites share their data, so any header with the word will do."""
    found = [one for one in table.columns if _OWNER.search(one.header) and one.sample]
    found = [one for one in found if squashed(one.header) == "owner"] or found
    if len(found) > 1:
        headers = listing([column.header for column in found])
        raise InputError(f"{table.name} has owners in {headers}. Head only one column 'owner'.")
    if not found:
        return None
    beyond = table.columns[table.columns.index(found[0]) + 1 :]
    if beyond and not beyond[0].header and beyond[0].sample:
        row = next(row for row, cell in enumerate(beyond[0].cells) if text(cell))
        problem = "stands in a column without a name. Put an owner's name with a comma in quotes."
        raise table.error(row, beyond[0], problem)
    return found[0]


def _kinds(table: Table, column: Column) -> list[str | None]:
    """An empty cell stays empty, as it gives no kind."""
    kinds = [kind_named(text(cell)) if text(cell) else "" for cell in column.cells]
    if None in kinds:
        raise table.error(kinds.index(None), column, f"is no kind of site. {KIND_REMEDY}")
    return kinds


def _is_rating(header: str) -> bool:
    name = squashed(without_unit(header))
    return _RATING.fullmatch(name) is not None or (not name and unit_in(header) is not None)


def _is_site(header: str) -> bool:
    return squashed(header) == "id" or announces_sites(header)


def _site_column(table: Table) -> Column | None:
    named = [c for c in table.columns if _is_site(c.header)] or [
        c for c in table.columns if not c.header and c.sample and not is_numeric(c)
    ]
    return min(named, key=lambda column: squashed(column.header) != "site", default=None)


def _sites_header(rows: Rows) -> Header | None:
    found = [
        i for i, row in enumerate(rows) if count_nonblank(row) > 1 and any(map(_is_rating, row))
    ]
    named = [i for i in found if any(map(_is_site, rows[i]))]
    # Failing that, the first full row, so that the error can list its columns.
    for i in named or found or [i for i, row in enumerate(rows) if count_nonblank(row) > 1]:
        below = rows[i + 1] if i + 1 < len(rows) else []
        units = [
            unit_named(cell_at(below, j)) if _is_rating(n) else None for j, n in enumerate(rows[i])
        ]
        names = [f"{n} [{unit}]" if unit else n for n, unit in zip(rows[i], units, strict=True)]
        only_units = all(re.fullmatch(r"-?|[\[(].*[\])]", cell) for cell in below)
        return Header(names, i + 1 + (any(units) or (only_units and bool(below))), [])
    return None


def listed_rows(table: Table, site: Column | None = None) -> np.ndarray:
    """Mark all rows but empty ones, comments and a closing total."""
    rows = [
        list(filter(None, map(text, row)))
        for row in zip(*(c.cells for c in table.columns), strict=True)
    ]
    keep = np.array([bool(row) and not re.match(r"#(\s|\D*$)|```", row[0]) for row in rows], bool)
    if keep.sum() > 1:
        last = np.flatnonzero(keep)[-1]
        # A row that names a site is no total, even if its owner is called Total.
        name = text(site.cells.iloc[last]) if site else ""
        labels = [name] if name else rows[last]
        keep[last] = not TOTAL_WORDS.intersection(map(squashed, labels))
    return keep


def _refuse_loose_numbers(table: Table, rating: Column) -> None:
    """An unquoted 12,5 between commas would otherwise be read as 12."""
    for column in table.columns[table.columns.index(rating) :]:
        if column.header:
            continue
        for row, cell in enumerate(map(text, column.cells)):
            if is_number(cell):
                problem = "stands in a column without a name. Write decimals with a point."
                raise table.error(row, column, problem)


def _filled_cells(table: Table, column: Column, remedy: str) -> list[str]:
    cells = [text(cell) for cell in column.cells]
    if "" in cells:
        raise InputError(
            f"{table.place(cells.index(''))}, column '{column.header}' is empty. {remedy}"
        )
    return cells


def _site_names(table: Table, column: Column) -> list[str]:
    names = _filled_cells(table, column, "Name the site, or delete the row.")
    seen: dict[str, int] = {}
    for row, name in enumerate(names):
        if (first := seen.setdefault(name, row)) != row:
            where = f"{table.line_word} {table.lines[first]}"
            raise table.error(row, column, f"is already in {where}. List each site once.")
    return names


def _buses(table: Table, column: Column, cells: list[str]) -> list[int]:
    numbers = []
    for row, cell in enumerate(cells):
        if not (whole := re.fullmatch(r"(\d{1,9})(?:[.,]0{1,2})?", cell)):
            raise table.error(row, column, "is not a bus number. Give a whole number.")
        numbers.append(int(whole[1]))
    return numbers


def read_edges(path: Source, *, encoding: str | None = None) -> list[tuple[str, str]]:
    """Return the pairs of sites in a table of two columns, with or without a header."""
    expected = "two sites in each row, under an optional header such as from,to"
    options = Options(encoding=encoding)
    table = open_table(path, _edges_header, options, content="edges", expected=expected)
    table = table.take(listed_rows(table))
    columns = [column for column in table.columns if column.sample]
    if ends := _end_columns([column.header for column in columns]):
        columns = [columns[j] for j in ends]
    if len(columns) != 2:
        raise InputError(
            f"{table.name} has {len(columns)} filled columns. It needs {expected}, which also "
            "picks the two from more."
        )
    for number, column in enumerate(columns, 1):
        column.header = column.header or str(number)
    one, other = (_filled_cells(table, column, "Give two sites a row.") for column in columns)
    return list(zip(one, other, strict=True))


def _end_columns(names: list[str]) -> tuple[int, int] | None:
    """Return where a header names the two ends of an edge, as in "from,to" or "site_a,site_b"."""
    bare = [re.sub(_NODE_WORDS, "", squashed(name)) if name else None for name in names]
    for start, end in _EDGE_ENDS:
        if start in bare and end in bare:
            return bare.index(start), bare.index(end)
    return None


def _edges_header(rows: Rows) -> Header | None:
    full = [
        i for i, row in enumerate(rows) if count_nonblank(row) > 1 and not row[0].startswith("#")
    ]
    for i in full:
        if _end_columns(rows[i]):
            return Header(rows[i], i + 1, [])
    if not full:
        return None
    first = full[0]
    names = [cell for cell in rows[first] if cell]
    below = {cell for i in full[1:] for cell in rows[i] if cell}
    # In a connected graph the first edge shares a site with a later one, and a header does not.
    ends = tuple(re.sub(_NODE_WORDS, "", squashed(name)) for name in names)
    usual = ends in (("a", "b"), ("1", "2"), ("u", "v"), ("i", "j"), ("", ""))
    over_numbers = all(map(is_number, below)) and not any(map(is_number, names))
    if below and below.isdisjoint(names) and (over_numbers or (usual and not _alike(names, below))):
        return Header(rows[first], first + 1, [])
    return Header([], first, [])


def _alike(names: list[str], below: set[str]) -> bool:
    """Say whether the names are spelt like all the sites below, as a, b are like c, d."""

    def shape(name: str) -> str:
        return re.sub(r"\d+$|[^\W\d]$", lambda end: "0" if end[0].isdigit() else "a", name)

    return {shape(name) for name in below} == {shape(name) for name in names}
