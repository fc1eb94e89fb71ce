"""Numbers with any decimal and thousands mark, and the usual words for a missing one."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from mosaik_digmm.reader.cells.table import Cell, Column, Table
from mosaik_digmm.reader.names import vocabulary
from mosaik_digmm.reader.options import option

MISSING = {"", "no data"} | vocabulary(
    "- -- --- \u2013 \u2014 . .. ... ? '' * n/e n/a na n.a. n.a nan null none nd n/d n.d. k.a. "
    "n.v. #n/a #nv #na <na> \\n missing"
)
NO_VALUE_CODES = (-999, -999.9, -999.99, -9999, -9999.9, -99999)  # as loggers write them
# A spreadsheet's errors, in any language: #DIV/0!, #NAME?, #WERT!, #N/D, Err:502.
_ERROR_CELL = re.compile(r"#[^\s#]{2,16}[!?]|#N/[A-Z]|#GETTING_DATA|Err:\d{3}")
_FLAGS = dict.fromkeys(vocabulary("true yes y wahr ja vrai oui"), 1.0)
_FLAGS |= dict.fromkeys(vocabulary("false no n falsch nein faux non"), 0.0)
_DISTINCT_CELLS = 200
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][+-]?\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_SPELLING = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}' ]\d{{2,3}})*[{other}' ]\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def _plain(cell: str) -> str:
    if cell.isascii():
        return cell
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING or _ERROR_CELL.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_plain(cell)) is not None


def is_numeric(column: Column) -> bool:
    """Say whether a column is meant to hold numbers, even if many cells are spoilt."""
    if column.is_float:
        return True
    filled = [cell for cell in column.sample if not is_missing(cell)]
    # "12 MW" counts, so that it is refused in its place and the column not just passed over.
    numbers = sum(is_number(re.sub(r"(?i)\s*([kmg]wh?|%)$", "0", c)) for c in filled)
    if 5 * numbers >= len(filled):
        return True
    # A site that mostly says "offline" has few distinct cells, and most of those are numbers.
    distinct = column.distinct[:_DISTINCT_CELLS]
    return 2 * sum(not isinstance(c, str) or is_fraction(c) for c in distinct) > len(distinct) > 3


def flags_as_numbers(column: Column) -> Column:
    """Put 1 for true or yes, and 0 for false or no. One such word among names is a name."""
    if column.is_float or column.is_datetime:
        return column
    filled = [cell.casefold() for cell in column.texts if not is_missing(cell)]
    flags = sum(cell in _FLAGS for cell in filled)
    if not flags or 2 * (flags + sum(map(is_number, filled))) <= len(filled):
        return column
    cells = np.array([_FLAGS.get(str(cell).casefold(), cell) for cell in column.distinct], object)
    return replace(column, cells=pd.Series(cells[column.codes]))


def is_fraction(cell: str) -> bool:
    return re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", cell) is not None


def looks_measured(column: Column) -> bool:
    """Say whether a column holds varying fractions, as no name, flag or UTC offset does."""
    cells = set(column.sample)
    return 2 * sum(map(is_fraction, cells)) > len(cells) > 2


def proven_mark(cells: Iterable[Cell]) -> str | None:
    """Return the decimal mark of the first cell that can be read in one way only."""
    for cell in cells:
        if isinstance(cell, str) and not cell.isdigit():
            marks = [mark for mark, form in _SPELLING.items() if form.fullmatch(_plain(cell))]
            if len(marks) == 1:
                return marks[0]
    return None


def _mark_by_grouping(cells: list[Cell]) -> str | None:
    """Beside 856, a cell 1.230 is grouped: as a decimal, its zero would have been cut too."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    if any(cell.isdigit() and len(cell) <= 3 and int(cell) for cell in texts):
        for cell in texts:
            if cell.endswith("0") and (either := _EITHER.fullmatch(cell)):
                return "," if either[1] == "." else "."
    return None


def _decimal_mark(table: Table, column: Column, others: list[Column]) -> str | None:
    """Settle the mark from the column itself, or else from the rest of the table."""
    mark = column.decimal or proven_mark(column.distinct) or table.decimal
    for settle in (proven_mark, _mark_by_grouping):
        for other in (column, *others):
            if not mark and not other.is_float:
                mark = settle(other.distinct)
    table.decimal = table.decimal or mark
    return mark


def parse_numbers(
    table: Table,
    column: Column,
    numeric: list[Column],
    decimal: str | None,
    may_be_missing: bool = True,
) -> np.ndarray:
    """Return a column as floats, NaN where missing. `numeric` may settle its decimal mark."""
    remedy = "Correct it" + ", or leave the cell empty if it is missing" * may_be_missing + "."
    if column.is_float:
        values = column.cells.to_numpy(float, na_value=np.nan)
    else:
        values, rows = np.empty(len(column.cells)), np.arange(len(column.cells))
        written = column
        if column.cells.dtype == object:  # often floats but for a few cells
            raw = column.cells.to_numpy()
            is_float = np.fromiter((type(cell) is float for cell in raw), bool, len(raw))
            values[is_float], rows = raw[is_float], rows[~is_float]
            written = Column(column.header, column.cells.iloc[rows], column.decimal)
        mark = decimal or _decimal_mark(table, written, numeric)
        numbers = np.empty(len(written.distinct))
        for code, cell in enumerate(written.distinct):
            try:
                numbers[code] = _number(cell, mark, table.point_is_decimal, remedy)
            except ValueError as problem:
                raise table.error(rows[written.first_row(code)], column, str(problem)) from None
        values[rows] = numbers[written.codes]
    if (absurd := np.abs(values) > 1e15).any():
        raise table.error(int(absurd.argmax()), column, f"is infinite or too large. {remedy}")
    return values


def _number(cell: Cell, mark: str | None, point_is_decimal: bool, remedy: str) -> float:
    if not isinstance(cell, str):
        return cell
    cell = _plain(cell)
    either = None if mark else _EITHER.fullmatch(cell)
    if either and not (either[1] == "." and point_is_decimal):
        raise ValueError(
            f"may have a decimal or a thousands mark. Give the decimal mark with "
            f"{option('decimal')}."
        )
    if _SPELLING[mark or "."].fullmatch(cell):
        cell = cell.replace("'", "").replace(" ", "")
        return float(
            cell.replace(".", "").replace(",", ".") if mark == "," else cell.replace(",", "")
        )
    if is_missing(cell):
        return np.nan
    if is_number(cell) and mark:
        raise ValueError(
            f"is not a number with the decimal mark '{mark}'. Correct it, or give the other with "
            f"{option('decimal')}."
        )
    raise ValueError(f"is not a number. {remedy}")
