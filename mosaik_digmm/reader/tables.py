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
from mosaik_digmm.reader.bytes.files import files_in
from mosaik_digmm.reader.cells.header import Header, Rows, count_nonblank
from mosaik_digmm.reader.cells.sources import Source, open_table
from mosaik_digmm.reader.cells.table import text
from mosaik_digmm.reader.named_columns import NamedColumns, listed_rows, read_named_columns
from mosaik_digmm.reader.names import (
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
_LETTERED_ENDS = (("a", "b"), ("1", "2"), ("u", "v"), ("i", "j"), ("", ""))
KIND_REMEDY = "Write wind, solar or load."
_NODE_WORDS = "site|node|mp|dwg|participant|name|id"


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """Return a text file's content with Unix line ends, whatever editor saved it."""
    checked = Options(encoding=encoding)
    (name, data), *others = files_in(Path(path))
    if others:
        raise InputError(f"{path} holds {1 + len(others)} files. Unpack it and name one.")
    return to_utf8(data, name, checked.encoding).decode()


def read_sites(
    source: Source | Mapping[str, float], *, decimal: str | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """Return `rating_mw` by site, and the table's `bus`, `region`, `kind` and `owner`."""
    if isinstance(source, Mapping | pd.Series):
        source = pd.DataFrame(list(source.items()), columns=["site", "rating_mw"])
    found = read_named_columns(
        source,
        ["site", "capacity_mw"],
        ["bus", "region", "kind", "owner"],
        content="sites",
        decimal=decimal,
        encoding=encoding,
        other_spelling=_site_table_column,
    )
    limits.check_size(found.table.name, len(found.table.lines))
    index = pd.Index(found.texts("site"), name="site")
    sites = pd.DataFrame({"rating_mw": _ratings_mw(found)}, index)
    if "bus" in found.columns:
        buses = [re.sub(r"[.,]00?$", "", cell) for cell in found.texts("bus")]
        is_whole = [bus.isdecimal() and len(bus) < 10 for bus in buses]
        found.require("bus", is_whole, "is not a bus number. Give every site a whole one, or none.")
        sites["bus"] = [int(bus) for bus in buses]
    if "region" in found.columns:
        regions = found.texts("region")
        found.require("region", list(map(bool, regions)), "is blank. Give every site one, or none.")
        sites["region"] = _spelt_alike(regions)
    if "kind" in found.columns:
        kinds = [kind_named(cell) if cell else "" for cell in found.texts("kind")]
        is_known = [kind is not None for kind in kinds]
        found.require("kind", is_known, f"is no kind of site. {KIND_REMEDY}")
        sites["kind"] = kinds
    if "owner" in found.columns:
        sites["owner"] = _spelt_alike([owner_name(cell) for cell in found.texts("owner")])
    return sites


def _site_table_column(header: str) -> str | None:
    # To miss the owners would let the sites share their data, so any header with the word will do.
    if _OWNER.search(header):
        return "owner"
    if squashed(header) == "id" or announces_sites(header):
        return "site"
    name = squashed(without_unit(header))
    if _RATING.fullmatch(name) or (not name and unit_in(header)):
        return "capacity_mw"
    return None


def _ratings_mw(found: NamedColumns) -> np.ndarray:
    table = found.table
    headers = [c.header for c in table.columns if _site_table_column(c.header) == "capacity_mw"]
    if len(headers) > 1:
        raise InputError(f"{table.name} has ratings in {listing(headers)}. Keep one column.")
    unit = unit_in(headers[0]) or unit_named(squashed(headers[0])[-2:]) or "MW"
    found.require("capacity_mw", unit.endswith("W"), f"is in {unit}. Give ratings in MW or kW.")
    ratings = found.numbers("capacity_mw")
    found.require("capacity_mw", ratings > 0, "is no rating. Give one above 0.")
    return ratings * UNITS[unit]


def _spelt_alike(names: list[str]) -> list[str]:
    return usual_spellings(names, [names.count(name) for name in names])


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
    edges = [(text(a), text(b)) for a, b in zip(columns[0].cells, columns[1].cells, strict=True)]
    for row, edge in enumerate(edges):
        if "" in edge:
            raise InputError(f"{table.place(row)} names one site. Give two sites a row.")
    return edges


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
    first, *others = full
    names = [cell for cell in rows[first] if cell]
    shapes_below = {_shape(cell) for i in others for cell in rows[i] if cell}
    ends = tuple(re.sub(_NODE_WORDS, "", squashed(name)) for name in names)
    may_be_header = ends in _LETTERED_ENDS or shapes_below == {"0"}
    if others and may_be_header and shapes_below.isdisjoint(map(_shape, names)):
        return Header(rows[first], first + 1, [])
    return Header([], first, [])


def _shape(name: str) -> str:
    """Return what is equal for sites that are numbered or lettered alike, as mp1 and mp2 are."""
    return re.sub(r"\d+$", "0", re.sub(r"[^\W\d]$", "a", name))
