"""Text with commas, semicolons, tabs, bars or spaces between the cells."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError
from mosaik_digmm.reader import limits
from mosaik_digmm.reader.cells.header import (
    HEAD_ROWS,
    Header,
    HeaderFinder,
    Rows,
    cell_at,
    has_time_word,
)
from mosaik_digmm.reader.cells.numbers import MISSING, is_missing, proven_mark
from mosaik_digmm.reader.cells.stamps import is_clock, is_date
from mosaik_digmm.reader.cells.table import Column, Table, joined_cells, text
from mosaik_digmm.reader.names import announces_names

_DECLARED_SEPARATOR = re.compile(r'(?i)"?sep=(.)"?\n')  # Excel's first line
_ROWS_PER_PIECE = 1_000_000
_MISSING_SPELLINGS = sorted({form for m in MISSING for form in (m, m.upper())} | {"NaN", "None"})


def read_delimited(data: bytes, name: str, find: HeaderFinder, decimal: str | None) -> Table | None:
    """Return the table in UTF-8 text, or None if `find` sees no header in it."""
    head = [line.decode() for line in itertools.islice(io.BytesIO(data), HEAD_ROWS)]
    separator = _separator(head)
    rows, ends = _split(head, separator, name)
    if _DECLARED_SEPARATOR.fullmatch(head[0]):
        rows[0] = []
    header = find(rows)
    if header is None:
        return None
    skipped = ends[header.first - 1] if header.first else 0
    body = rows[header.first :]
    width = max(len(header.names), *map(len, body), 1)
    limits.check_count(name, width, "columns")
    names = [cell_at(header.names, j) for j in range(width)]
    if separator == " ":
        names = _with_clock_column(names, body)
    floats, mark = _float_columns(names, body, decimal) if header.holds_series else ([], ".")
    offset = sum(len(line.encode()) for line in head[:skipped])
    try:
        cells = _parsed(data, offset, separator, width, floats, mark)
    except pd.errors.ParserError as error:
        raise _malformed(name, error, skipped) from None
    lines = np.arange(skipped + 1, skipped + 1 + len(cells[0]), dtype=np.uint32)
    columns = [Column(names[j], cells[j], mark if j in floats else None) for j in range(width)]
    table = Table(name, columns, lines, "line", header.preamble, decimal=mark if floats else None)
    table.point_is_decimal = separator in ", "
    if separator != " ":
        table.short_lines = _short_lines(data, separator, header, table)
    return table


def _separator(head: list[str]) -> str:
    """Return the mark that the most lines hold equally often.

    csv.Sniffer is right only on the data rows, which cannot be told from titles before this.
    """
    if declared := _DECLARED_SEPARATOR.fullmatch(head[0]):
        return declared[1]
    lines = [re.sub(r'"[^"]*"', "x", line) for line in head if not line.startswith(("#", "```"))]
    # In a tie the earlier wins: a comma may be a decimal mark, and a bar part of an area's code.
    agreeing = {}
    for mark in ";\t,|":
        counts = Counter(line.count(mark) for line in lines if mark in line and line.strip())
        agreeing[mark] = max(counts.values(), default=0)
    return max(agreeing, key=agreeing.__getitem__) if any(agreeing.values()) else " "


def _split(head: list[str], separator: str, name: str) -> tuple[Rows, list[int]]:
    """Return the rows, and the line on which each ends."""
    if separator == " ":
        head = [line.strip() + "\n" for line in head]
    reader = csv.reader(head, delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in reader:
            rows.append([] if row and row[0].startswith("```") else [text(cell) for cell in row])
            ends.append(reader.line_num)
    except csv.Error:
        raise InputError(
            f"{name}, line {ends[-1] + 1 if ends else 1}: a cell does not end. "
            "Look for a quotation mark that is not closed."
        ) from None
    return rows, ends


def _with_clock_column(names: list[str], body: Rows) -> list[str]:
    """Spaces part a stamp in two, under one name."""
    row = next((row for row in body if len(row) > 1), ["", ""])
    split = not names[-1] and is_date(row[0]) and is_clock(row[1])
    return [names[0], *names[:-1]] if split else names


def _float_columns(names: list[str], body: Rows, decimal: str | None) -> tuple[list[int], str]:
    """Return the columns that pandas may parse as plain floats, and their decimal mark."""
    sample = body[:40]
    columns = {
        j: [cell for row in sample if not is_missing(cell := cell_at(row, j))]
        for j, name in enumerate(names)
        if name and not announces_names(name) and not has_time_word(name)
    }
    for mark in decimal or ".,":
        plain = re.compile(rf"-?\d+(?:[{mark}]\d+)?(?:[eE][+-]?\d+)?")
        floats = [
            j
            for j, cells in columns.items()
            if all(map(plain.fullmatch, cells)) and proven_mark(cells) == mark
        ]
        if floats:
            return floats, mark
    return [], "."


def _parsed(
    data: bytes, offset: int, separator: str, width: int, floats: list[int], mark: str
) -> list[pd.Series]:
    stream = io.BytesIO(data)
    stream.seek(offset)
    # A long table repeats its stamps, which are looked up once per piece: so make those large.
    is_narrow = width <= 12
    # A stretch of a float column that holds other cells stays text, and is parsed later.
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        reader = pd.read_csv(
            stream,
            sep=r"\s+" if separator == " " else separator,
            header=None,
            names=range(width),
            index_col=False,
            dtype=dict.fromkeys(set(range(width)) - set(floats), object),
            decimal=mark,
            na_values=dict.fromkeys(floats, _MISSING_SPELLINGS),
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=not is_narrow,
            chunksize=_ROWS_PER_PIECE,
        )
        pieces = [
            [piece[j] if j in floats else _coded(piece[j]) for j in range(width)]
            for piece in reader
        ]
    return [joined_cells(list(column)) for column in zip(*pieces, strict=True)]


def _coded(cells: pd.Series) -> pd.Series:
    """Store each distinct text once. Asked for categories, pandas 3 would parse 1.230 as 1.23."""
    codes, distinct = pd.factorize(cells.to_numpy())
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=object)))


def _malformed(name: str, error: Exception, skipped: int) -> InputError:
    if found := re.search(r"Expected (\d+) fields in line (\d+), saw (\d+)", str(error)):
        return InputError(
            f"{name}, line {int(found[2]) + skipped} has {found[3]} cells where the table has "
            f"{found[1]}. Remove the extra separator, or put the cell in quotes."
        )
    if found := re.search(r"EOF inside string starting at row (\d+)", str(error)):
        return InputError(
            f"{name}, line {int(found[1]) + skipped + 1}: a quotation mark is not closed. "
            "Close or remove it, or download the file again if it was cut short."
        )
    return InputError(f"{name} is not a well-formed table ({error}). Save it again as CSV.")


def _short_lines(data: bytes, separator: str, header: Header, table: Table) -> list[int]:
    """Return the lines that lack cells. Only those whose last cell is empty can."""
    last = max((j for j, name in enumerate(header.names) if name), default=0)
    cells = table.columns[last].cells
    suspects = set(table.lines[(cells.isna() | (cells == "")).to_numpy()].tolist())
    mark = separator.encode()
    lines = enumerate(io.BytesIO(data), 1) if suspects else iter(())
    return [number for number, line in lines if number in suspects and line.count(mark) < last]
