"""Open text files, workbooks, Parquet, JSON, XML and DataFrames as tables."""

import io
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import pandas as pd

from mosaik_digmm.errors import InputError, import_extra, listing
from mosaik_digmm.reader.bytes.decoding import to_utf8
from mosaik_digmm.reader.bytes.files import files_in, paths_in
from mosaik_digmm.reader.cells.delimited import read_delimited
from mosaik_digmm.reader.cells.header import HEAD_ROWS, HeaderFinder, any_header, cell_at
from mosaik_digmm.reader.cells.json_records import JSON_START, read_json
from mosaik_digmm.reader.cells.table import Column, Table, from_frame, text
from mosaik_digmm.reader.formats.named import named_sheet, named_table, plain_table
from mosaik_digmm.reader.names import role_in, squashed
from mosaik_digmm.reader.options import Options

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
Sources: TypeAlias = Source | Sequence[Source]


def open_tables(
    sources: Sources, find: HeaderFinder, options: Options, *, content: str, expected: str
) -> Iterator[Table]:
    """Open each file. `content` picks a workbook's sheet; `expected` says what `find` looks for."""
    listed = _listed(sources)
    if not listed:
        raise InputError(f"The list of {content} files is empty. Name at least one.")
    for number, source in enumerate(listed, 1):
        if isinstance(source, pd.DataFrame | pd.Series):
            name = f"the {content} table" if len(listed) == 1 else f"{content} table {number}"
            yield plain_table(from_frame(pd.DataFrame(source), name), options)
        elif isinstance(source, str | os.PathLike):
            yield from _from_files(source, find, options, content, expected)
        else:
            raise InputError(
                f"The {content} must be a path or a DataFrame, not {type(source).__name__}."
            )


def open_table(
    source: Sources, find: HeaderFinder, options: Options, *, content: str, expected: str
) -> Table:
    """Open what can only be one table."""
    tables = open_tables(source, find, options, content=content, expected=expected)
    table = next(tables)
    if (other := next(tables, None)) is not None:
        raise InputError(
            f"The {content} must be in one table, but {table.name} and {other.name} are given. "
            "Join them, or name one."
        )
    return table


def _listed(sources: Sources) -> list[Source]:
    if isinstance(sources, Sequence) and not isinstance(sources, str | bytes):
        return list(sources)
    return [sources]


def identities(sources: Sources) -> set[object]:
    """Return what is equal for two spellings of the same files or tables."""
    found: set[object] = set()
    for source in _listed(sources):
        if isinstance(source, str | os.PathLike):
            with warnings.catch_warnings(action="ignore"):  # they come when the files are read
                paths, sheet = paths_in(source)
            found |= {(os.path.realpath(path), sheet) for path in paths}
        else:
            found.add(id(source))
    return found


def _from_files(
    source: str | os.PathLike[str],
    find: HeaderFinder,
    options: Options,
    content: str,
    expected: str,
) -> Iterator[Table]:
    paths, sheet = paths_in(source)
    for path in paths:
        for name, data in files_in(path):
            table = _from_file(data, name, find, options, sheet, content)
            table = table or _from_file(data, name, any_header, options, sheet, content)
            if table is None or not len(table.lines):
                raise InputError(f"{name} has no data rows under a header. It needs {expected}.")
            yield plain_table(table, options)


def _from_file(
    data: bytes, name: str, find: HeaderFinder, options: Options, sheet: str | None, content: str
) -> Table | None:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_workbook(data, name, find, sheet, content)
    if data.startswith(b"PAR1"):
        table: Table | None = _from_parquet(data, name)
    else:
        table = _from_text(data, name, find, options)
    if table and table.blocks:
        return _chosen(table.blocks, name, sheet, content)
    if sheet is not None:
        raise InputError(f"{name} is no workbook, and has no sheets. Leave out '#{sheet}'.")
    return table


def _from_text(data: bytes, name: str, find: HeaderFinder, options: Options) -> Table | None:
    data = to_utf8(data, name, options.encoding)
    if not re.search(rb"\S", data):
        raise InputError(f"{name} is empty. Export or save it again.")
    if re.match(rb"(?i)\s*(<\?xml[^>]*>\s*)?<(!doctype html|html|head|body|table)\b", data):
        raise InputError(f"{name} is a web page, not a table. Export it as CSV or xlsx.")
    if table := named_table(data, name):
        return table
    if JSON_START.match(data):
        return read_json(data, name, options.timezone)
    return read_delimited(data, name, find, options.decimal)


def _from_parquet(data: bytes, name: str) -> Table:
    arrow = import_extra("pyarrow", "parquet", f"Reading {name}")
    try:
        # With its default types, pandas fails on the Arrow dictionaries that it wrote itself.
        return from_frame(pd.read_parquet(io.BytesIO(data), dtype_backend="pyarrow"), name)
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{name} is damaged ({error}). Download or save it again.") from None


def _from_workbook(
    data: bytes, name: str, find: HeaderFinder, sheet: str | None, content: str
) -> Table | None:
    engine = "openpyxl" if data.startswith(b"PK") else "xlrd"
    import_extra(engine, "excel", f"Reading {name}")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter
            sheets = pd.read_excel(
                io.BytesIO(data), None, header=None, dtype=object, na_filter=False, engine=engine
            )
    except Exception as error:  # the engines raise many kinds on a damaged file
        raise InputError(
            f"{name} cannot be opened as a workbook ({error}). Save it again as xlsx or CSV, "
            "without a password."
        ) from None
    tables: dict[str, Table] = {}
    for title, cells in sheets.items():
        rows = [[text(cell) for cell in row] for row in cells.head(HEAD_ROWS).to_numpy().tolist()]
        place = f"{name}#{title}" if len(sheets) > 1 else name
        if known := named_sheet(cells, place):
            blocks = {f"{title} {key}": block for key, block in known.blocks.items()}
            tables |= blocks if len(blocks) > 1 else {title: known}
        elif header := find(rows):
            body = cells.iloc[header.first :]
            columns = [Column(cell_at(header.names, j), body[j]) for j in body.columns]
            tables[title] = Table(place, columns, body.index.to_numpy() + 1, "row", header.preamble)
    return _chosen(tables, name, sheet, content)


def _chosen(tables: dict[str, Table], name: str, sheet: str | None, content: str) -> Table | None:
    """Return the sheet or block that the path names, or the only one that fits."""
    if sheet is not None:
        fitting = [title for title in tables if title.casefold().strip() == sheet.casefold()]
    elif len(tables) > 1:
        fitting = [title for title in tables if content in (role_in(title), squashed(title))]
        for table in tables.values():
            table.is_one_of_several = True
    else:
        fitting = list(tables)
    if tables and len(fitting) != 1:
        raise InputError(
            f"{name} has the tables {listing(list(tables))}. Choose one by writing the "
            f"path as '{name}#{next(iter(tables))}'."
        )
    return tables[fitting[0]] if tables else None
