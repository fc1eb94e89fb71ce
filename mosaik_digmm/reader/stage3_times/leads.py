"""How far ahead of its issue a row lies, in tables that give no other time."""

import re

import numpy as np
import pandas as pd

from mosaik_digmm.reader.stage2_cells.table import Column, Table
from mosaik_digmm.reader.stage3_times.time_names import lead_unit_seconds

_LONGEST_SECONDS = 366 * 86_400


def lead_seconds(table: Table, column: Column) -> np.ndarray:
    unit = lead_unit_seconds(column.header)
    seconds = np.array([_seconds(cell, unit) for cell in column.texts])
    if not (is_valid := np.abs(seconds) <= _LONGEST_SECONDS).all():
        problem = "is no lead. Write it like 36h, or as a number under the header lead_hours."
        raise table.error(column.first_row(int(is_valid.argmin())), column, problem)
    # Five minutes may be written as 0.083 hours.
    return (np.rint(seconds / 60) * 60).astype(np.int64)[column.codes]


def _seconds(cell: str, unit: int | None) -> float:
    if re.fullmatch(r"[-+]?\d*[.,]?\d+", cell):
        return float(cell.replace(",", ".")) * (unit or np.nan)
    if clock := re.fullmatch(r"(\d+):(\d\d)", cell):
        return 3600 * int(clock[1]) + 60 * int(clock[2])
    span = pd.to_timedelta(cell if cell.startswith("P") else cell.lower(), errors="coerce")
    return np.nan if pd.isna(span) else span.total_seconds()
