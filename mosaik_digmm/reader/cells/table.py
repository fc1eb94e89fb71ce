"""A table of cells that remembers where each came from."""

import datetime as dt
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from mosaik_digmm._plumbing.writing import from_text
from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.zones import zone_in

Cell = str | float
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\u00ad"))


def _clean(value: object) -> Cell:
    """Return a number as it is, and anything else as trimmed text ('' if empty)."""
    if isinstance(value, str):
        if not value.isascii():
            value = unicodedata.normalize("NFC", value).translate(_INVISIBLE).replace("\xa0", " ")
        return from_text(value.strip())
    if isinstance(value, int | float | np.number | Decimal) and not isinstance(value, bool):
        return "" if value != value else float(value)
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, dt.datetime) and value.date() in (
        dt.date(1899, 12, 31),
        dt.date(1900, 1, 1),
    ):
        return "24:00"  # a whole day, as a spreadsheet's time of day
    if isinstance(value, dt.timedelta):
        minutes = round(value.total_seconds() / 60)
        return f"{minutes // 60:02}:{minutes % 60:02}"
    return str(value)


def text(value: object) -> str:
    """Spell a cell as a user sees it: 7 rather than 7.0."""
    return _spelt(_clean(value))


def _spelt(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


@dataclass(eq=False)
class Column:
    header: str
    cells: pd.Series
    decimal: str | None = None  # the mark by which its floats were parsed from text
    is_series: bool = False  # by the user's word, whatever its header suggests
    is_key: bool = False  # known to tell series apart
    title_zone: dt.tzinfo | None = None  # that a title gives for this column

    @property
    def zone(self) -> dt.tzinfo | None:
        return zone_in(self.header) or self.title_zone

    @property
    def is_float(self) -> bool:
        return self.cells.dtype.kind in "fiu"

    @property
    def is_datetime(self) -> bool:
        return self.cells.dtype.kind == "M"

    @property
    def distinct(self) -> list[Cell]:
        """The distinct cells in the order in which they appear, so that each is parsed once."""
        return self._factorized[1]

    @property
    def codes(self) -> np.ndarray:
        """Each row's position in `distinct`."""
        return self._factorized[0]

    @cached_property
    def texts(self) -> list[str]:
        """`distinct` as text."""
        return list(map(_spelt, self.distinct))

    def where(self, test: Callable[[str], object]) -> np.ndarray:
        """Mark the rows whose text passes the test."""
        return np.array([bool(test(cell)) for cell in self.texts], bool)[self.codes]

    def first_row(self, code: int) -> int:
        return int(np.argmax(self.codes == code))

    @cached_property
    def _factorized(self) -> tuple[np.ndarray, list[Cell]]:
        try:
            codes, distinct = pd.factorize(self.cells, use_na_sentinel=False)
        except TypeError:  # lists or dicts in cells
            codes, distinct = pd.factorize(self.cells.astype(str))
        merged, cells = pd.factorize(np.array([_clean(v) for v in distinct.tolist()], object))
        return merged.astype(np.int32)[codes], cells.tolist()

    @cached_property
    def sample(self) -> list[str]:
        """Up to a few hundred filled cells from all over the column."""
        spread = self.cells.iloc[:: max(1, len(self.cells) // 100)].tolist()
        filled = [cell for cell in map(text, spread) if cell]
        return filled or [cell for cell in map(_spelt, self.distinct[:200]) if cell]


@dataclass(eq=False)
class Table:
    name: str
    columns: list[Column]
    lines: np.ndarray
    line_word: str = "line"
    preamble: list[str] = field(default_factory=list)
    title_zones: frozenset[dt.tzinfo] = frozenset()  # that titles give for no column in particular
    decimal: str | None = None  # the mark that the file has been seen to use
    point_is_decimal: bool = True  # false where 1.234 may be a thousand and more
    short_lines: list[int] = field(default_factory=list)
    is_one_of_several: bool = False  # a sheet that was picked by its title, not by the user
    files: list[str] = field(default_factory=list)  # if it is joined from several
    first_rows: np.ndarray = field(default_factory=lambda: np.zeros(1, int))  # of each file
    spans: np.ndarray | None = None  # the seconds that each row covers, if the format states them
    blocks: dict[str, "Table"] = field(default_factory=dict)  # by name, if its file has several

    def file_of(self, rows: int | np.ndarray) -> np.ndarray:
        """Return the position among `files` of the one that each row is from."""
        return np.searchsorted(self.first_rows, rows, side="right") - 1

    def place(self, row: int) -> str:
        name = self.files[self.file_of(row)] if self.files else self.name
        return f"{name}, {self.line_word} {self.lines[row]}"

    def places(self, one: int, other: int) -> str:
        if self.file_of(one) != self.file_of(other):
            return f"{self.place(one)} and {self.place(other)}"
        name = self.files[self.file_of(one)] if self.files else self.name
        return f"{name}, {self.line_word}s {self.lines[one]} and {self.lines[other]}"

    def error(self, row: int, column: Column, problem: str) -> InputError:
        value = text(column.cells.iloc[row])[:60]
        return InputError(f"{self.place(row)}, column '{column.header}': '{value}' {problem}")

    def take(self, keep: np.ndarray) -> "Table":
        if keep.all():
            return self
        columns = [replace(column, cells=column.cells[keep]) for column in self.columns]
        spans = None if self.spans is None else self.spans[keep]
        return replace(self, columns=columns, lines=self.lines[keep], spans=spans)


def from_frame(frame: pd.DataFrame, name: str, line_word: str = "row") -> Table:
    """The index becomes columns too, unless it only numbers the rows."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    index = [(v.name or "", v.to_series()) for v in levels if v.name or v.dtype.kind not in "iu"]
    columns = []
    for label, cells in (*index, *frame.items()):
        header = " ".join(map(text, label)).strip() if isinstance(label, tuple) else text(label)
        columns.append(Column(header, _in_numpy_types(cells.reset_index(drop=True))))
    return Table(name, columns, np.arange(1, len(frame) + 1), line_word)


def _in_numpy_types(cells: pd.Series) -> pd.Series:
    """Convert periods, and Arrow's and nullable types, so that nothing later meets them."""
    if isinstance(cells.dtype, pd.ArrowDtype):
        cells = cells.array.__arrow_array__().to_pandas()
    if isinstance(cells.dtype, pd.CategoricalDtype):
        values = _in_numpy_types(pd.Series(cells.cat.categories))
        if values.dtype.kind != "O":  # numbers or stamps; texts are best left coded
            return pd.Series(values.array.take(cells.cat.codes.to_numpy(), allow_fill=True))
    if isinstance(cells.dtype, pd.PeriodDtype):
        return cells.dt.start_time
    if not isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "fiu":
        return pd.Series(cells.to_numpy(float, na_value=np.nan))
    return cells


def several(files: list[str]) -> str:
    """Name the files of one series."""
    if len(files) <= 2:
        return " and ".join(files)
    return f"{files[0]} to {files[-1]} ({len(files):,} files)"


def joined_cells(pieces: list[pd.Series]) -> pd.Series:
    if len(pieces) == 1:
        return pieces[0]
    if all(piece.dtype == "category" for piece in pieces):
        if len({piece.cat.categories.dtype for piece in pieces}) == 1:
            return pd.Series(union_categoricals(pieces, ignore_order=True))
    elif len({piece.dtype for piece in pieces}) == 1:
        return pd.concat(pieces, ignore_index=True)
    return pd.Series(np.concatenate([piece.to_numpy(object) for piece in pieces]), dtype=object)


def joined(tables: list[Table]) -> Table:
    """Put tables with the same headers below one another."""
    if len(tables) == 1:
        return tables[0]
    columns = [
        replace(
            pieces[0],
            cells=joined_cells([piece.cells for piece in pieces]),
            decimal=next(filter(None, (piece.decimal for piece in pieces)), None),
        )
        for pieces in zip(*(table.columns for table in tables), strict=True)
    ]
    files = [table.name for table in tables]
    spans = [table.spans for table in tables if table.spans is not None]
    return replace(
        tables[0],
        name=several(files),
        columns=columns,
        lines=np.concatenate([table.lines for table in tables]),
        decimal=next(filter(None, (table.decimal for table in tables)), None),
        files=files,
        spans=np.concatenate(spans) if len(spans) == len(tables) else None,
        first_rows=np.cumsum([0, *(len(table.lines) for table in tables[:-1])]),
    )


def combined(columns: list[Column], rows: int) -> np.ndarray:
    """Number the distinct combinations of cells in the order in which they first appear."""
    codes = columns[0].codes if columns else np.zeros(rows, np.int32)
    for column in columns[1:]:
        codes = pd.factorize(codes.astype(np.int64) * len(column.distinct) + column.codes)[0]
    return codes


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Return the first row of each code that `combined` gave."""
    highest = np.maximum.accumulate(codes)
    return np.searchsorted(highest, np.arange(highest[-1] + 1, dtype=highest.dtype))
