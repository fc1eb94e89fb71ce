"""Write tables that spreadsheets open safely."""

import os
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.atomic import write_atomic

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_CELLS_PER_BLOCK = 200_000
_PAD = 0xFF  # never occurs in UTF-8, so it can fill a cell's unused width


def as_text(name: object) -> str:
    """Mark a name that a spreadsheet would take for a formula with a leading apostrophe."""
    text = str(name)
    return f"'{text}" if text.lstrip("'").startswith(_FORMULA_STARTS) else text


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    marked = cell.startswith("'") and cell.lstrip("'").startswith(_FORMULA_STARTS)
    return cell[1:] if marked else cell


def format_times(index: pd.DatetimeIndex | pd.Series) -> np.ndarray:
    """Return ISO 8601 stamps to the second: in UTC with a Z if the zone is known, NaT as ''."""
    times = pd.DatetimeIndex(index)
    if times.tz is None:
        stamps = np.datetime_as_string(times.to_numpy(), unit="s")
    else:
        stamps = np.datetime_as_string(times.tz_convert(None).to_numpy(), unit="s", timezone="UTC")
    return np.where(times.isna(), "", stamps)


def write_table(path: str | os.PathLike[str], frame: pd.DataFrame) -> None:
    """Write CSV without the index: ISO times, floats rounded to 6 decimals, NaN blank."""
    write_atomic(path, _csv_blocks(frame))


def _csv_blocks(frame: pd.DataFrame) -> Iterator[bytes]:
    """Lay cells out as a padded byte matrix, so that no Python code runs per cell.

    polars' `write_csv` is faster only on a whole table at once, and then needs many times the
    memory. It also writes either 0.000005 as 5e-6, or 1.0 as 1.
    """
    yield (",".join(_quoted(name) for name in frame.columns) + "\n").encode()
    if frame.empty:
        return
    rows = max(1_000, _CELLS_PER_BLOCK // frame.shape[1])
    for start in range(0, len(frame), rows):
        block = frame.iloc[start : start + rows]
        comma = np.full((len(block), 1), ord(","), np.uint8)
        matrix = np.hstack([part for _, cells in block.items() for part in (_bytes(cells), comma)])
        matrix[:, -1] = ord("\n")
        yield matrix[matrix != _PAD].tobytes()


def _bytes(cells: pd.Series) -> np.ndarray:
    if pd.api.types.is_float_dtype(cells):
        values = cells.to_numpy(float, na_value=np.nan)
        if not (np.abs(values) >= 1e9).any():
            return _float_bytes(values)
    codes, distinct = pd.factorize(cells)
    if isinstance(distinct, pd.DatetimeIndex):
        texts = format_times(distinct).tolist()
    else:
        texts = [_cell(value) for value in distinct.tolist()]
    encoded = [text.encode() for text in texts] + [b""]  # code -1, a missing cell, takes the last
    width = max(map(len, encoded))
    table = b"".join(text.ljust(width, bytes([_PAD])) for text in encoded)
    return np.frombuffer(table, np.uint8).reshape(len(encoded), width)[codes]


def _float_bytes(values: np.ndarray) -> np.ndarray:
    """Spell floats below 1e9 digit by digit, without zeros after the first decimal's place."""
    missing = np.isnan(values)
    micros = np.rint(np.abs(np.where(missing, 0.0, values)) * 1e6).astype(np.int64)
    whole, fraction = (part.astype(np.uint32) for part in np.divmod(micros, 1_000_000))
    point = len(str(whole.max())) + 1
    out = np.empty((point + 7, len(values)), np.uint8)
    out[0] = np.where((values < 0) & (micros > 0), ord("-"), _PAD)
    for place in range(point - 1, 0, -1):
        shown = (whole > 0) | (place == point - 1)
        whole, digit = np.divmod(whole, 10)
        out[place] = np.where(shown, digit + ord("0"), _PAD)
    out[point] = ord(".")
    shown = np.zeros(len(values), bool)
    for place in range(6, 0, -1):
        fraction, digit = np.divmod(fraction, 10)
        shown |= (digit > 0) | (place == 1)
        out[point + place] = np.where(shown, digit + ord("0"), _PAD)
    out[:, missing] = _PAD
    return out.T


def _cell(value: object) -> str:
    if isinstance(value, float):
        return repr(round(value, 6))
    return str(value) if isinstance(value, int | np.number) else _quoted(value)


def _quoted(name: object) -> str:
    text = as_text(name)
    return '"' + text.replace('"', '""') + '"' if any(c in text for c in ',;"\t\r\n') else text
