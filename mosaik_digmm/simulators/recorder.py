"""A sink that keeps whatever is connected to it."""

import csv
import json
import warnings
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from mosaik_digmm._writing import as_text, write_table
from mosaik_digmm.errors import DigmmWarning, InputError, RunError
from mosaik_digmm.simulators.base import HourlySimulator, ModelTable, filled

Row = dict[str, Any]


class RecorderSimulator(HourlySimulator):
    MODELS: ClassVar = {"Recorder": ModelTable(any_inputs=True)}
    START_PARAMS = ("file",)
    EXTRA_METHODS = ("records",)

    def setup(self, file: str | None = None) -> None:
        if file and Path(file).is_dir():
            raise InputError(f"The file of {self.sid}, {file}, is a folder. Name a file.")
        self._file = _GrowingFile(Path(file)) if file else None
        self._records: list[Row] = []
        self._hours = self._hours_done = 0

    def begin(self, hours: int) -> None:
        self._hours = hours

    def advance(self, hour: int) -> None:
        by_source: dict[str, Row] = {}
        for attrs in self._inputs.values():
            for attr, values in attrs.items():
                for source, value in values.items():
                    row = by_source.setdefault(source, {"hour": hour, "source": source})
                    row[attr] = filled(attr, value, self.fill_value)
        self._records += [by_source[source] for source in sorted(by_source)]
        # Not in finalize: a failed run may never get there, and mosaik ends a process during it.
        if self._file and hour + 1 == self._hours:
            self._file.finish(self._records)
        elif self._file:
            self._file.extend(self._records)
        self._hours_done = hour + 1

    def finalize(self) -> None:
        if self._file and 0 < self._hours_done < self._hours:
            earlier = self._file.earlier
            kept = f" The earlier file is kept as {earlier}." if earlier.exists() else ""
            warnings.warn(
                f"The run ended early: {self.sid} has written {self._hours_done} of {self._hours} "
                f"hours to {self._file.path}.{kept}",
                DigmmWarning,
                stacklevel=2,
            )

    def records(self) -> list[Row]:
        """One dictionary per hour and source entity, with its attributes."""
        return list(self._records)


class _GrowingFile:
    """A CSV file with all rows so far. The file that it replaces is kept until it is finished."""

    def __init__(self, path: Path) -> None:
        self.path, self.earlier = path, Path(f"{path}.earlier")
        self._columns: list[str] = []
        self._rows_written = 0

    def extend(self, rows: list[Row]) -> None:
        new = rows[self._rows_written :]
        try:
            # One that is kept already is worth more than what a failed run left after it.
            if new and not self._rows_written and self.path.exists() and not self.earlier.exists():
                self.path.replace(self.earlier)
            if set().union(*new).difference(self._columns):
                self._rewrite(rows)
            elif new:
                self._append(new)
        except OSError as error:
            raise RunError(
                f"Could not write {self.path}: {error.strerror or error}. Free some space, close "
                "the file in other programs, or choose another folder."
            ) from error
        self._rows_written = len(rows)

    def finish(self, rows: list[Row]) -> None:
        self._rewrite(rows)
        self.earlier.unlink(missing_ok=True)

    def _rewrite(self, rows: list[Row]) -> None:
        table = pd.DataFrame(rows)
        write_table(self.path, table.map(_as_cell).infer_objects())
        self._columns = list(table.columns)

    def _append(self, rows: list[Row]) -> None:
        with self.path.open("a", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            for row in rows:
                cells = (_as_cell(row.get(column)) for column in self._columns)
                writer.writerow(as_text(cell) if isinstance(cell, str) else cell for cell in cells)


def _as_cell(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, dict | list) else value
