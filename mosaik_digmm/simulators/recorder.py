"""A sink that keeps whatever is connected to it."""

import copy
import csv
import json
import math
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd
from mosaik_api_v3.types import InputData, Meta

from mosaik_digmm._plumbing.writing import as_text, write_table
from mosaik_digmm.common.clock import in_hours
from mosaik_digmm.errors import InputError, RunError, warn
from mosaik_digmm.simulators.base import ModelTable, SteppedSimulator, with_fill_value

Row = dict[str, Any]

# A mean over the step would hide a peak, and falsify a running total.
_HIGHEST, _LOWEST, _LAST = ("Vm_max[pu]", "loading_max[%]"), ("Vm_min[pu]",), ("total_cost",)


class RecorderSimulator(SteppedSimulator):
    MODELS: ClassVar = {"Recorder": ModelTable(any_inputs=True)}
    START_PARAMS = ("file",)
    EXTRA_METHODS = ("records",)

    def init(self, sid: str, time_resolution: float = 1.0, **params: Any) -> Meta:
        # With no outputs it cannot keep a loop going, and it is to record where one rests.
        return super().init(sid, time_resolution, **{"same_time_loops": True} | params)

    def setup(self, file: str | None = None) -> None:
        if file and Path(file).is_dir():
            raise InputError(f"The file of {self.sid}, {file}, is a folder. Name a file.")
        self._file = _GrowingFile(Path(file)) if file else None
        self._records: list[Row] = []
        self._steps, self._steps_done = math.inf, 0

    def begin(self, steps: float) -> None:
        self._steps = steps

    def advance(self, step: int) -> None:
        if self.pace.opens:
            self._first_row = len(self._records)
        hour = in_hours(step, self.pace.step_minutes)
        by_source: dict[str, Row] = {}
        for eid, attrs in self.inputs.latest.items():
            for attr, values in attrs.items():
                for source in values:
                    row = by_source.setdefault(source, {"hour": hour, "source": source})
                    row[attr] = with_fill_value(
                        attr, self._over_step(eid, attr, source), self.fill_value
                    )
        self._records[self._first_row :] = [by_source[source] for source in sorted(by_source)]

    def _over_step(self, eid: str, attr: str, source: str) -> Any:
        tally = self.inputs.tally(eid, attr, source)
        if tally is None or attr in _LAST:
            return self.inputs.latest[eid][attr][source]
        if attr in _HIGHEST:
            return tally.highest
        return tally.lowest if attr in _LOWEST else tally.mean

    def step(self, time: int, inputs: InputData, max_advance: int) -> int:
        # A source in this process may go on to change the list that it has sent.
        next_time = super().step(time, copy.deepcopy(inputs), max_advance)
        if self._file and time == self.pace.time and (self.pace.closes or next_time >= self.until):
            self._steps_done = self.pace.step + 1
            # Where the end is unknown, it shows in that max_advance stops there, and at no input.
            stops_by_next_call = time < max_advance <= next_time
            stops_at_input = next_time == max_advance + 1
            ends = self.until == math.inf and stops_by_next_call and not stops_at_input
            # Not in finalize: a failed run may never get there, and mosaik ends a process in it.
            if ends or self._steps_done == self._steps:
                self._file.finish(self._records)
            else:
                self._file.extend(self._records, self._first_row)
        return next_time

    def finalize(self) -> None:
        ended_early = math.isfinite(self._steps) and 0 < self._steps_done < self._steps
        if self._file and ended_early:
            earlier, per_hour = self._file.earlier, self.pace.per_hour
            kept = f" The earlier file is kept as {earlier}." if earlier.exists() else ""
            warn(
                f"The run ended early: {self.sid} has written {self._steps_done / per_hour:g} of "
                f"{self._steps / per_hour:g} hours to {self._file.path}.{kept}"
            )

    def records(self) -> list[Row]:
        """One dictionary per step and source entity, with its attributes."""
        return list(self._records)


class _GrowingFile:
    """A CSV file with all rows so far. The file that it replaces is kept until it is finished."""

    def __init__(self, path: Path) -> None:
        self.path, self.earlier = path, Path(f"{path}.earlier")
        self._columns: list[str] = []
        self._rows_written = 0

    def extend(self, rows: list[Row], revised_from: int) -> None:
        new = rows[self._rows_written :]
        try:
            # One that is kept already is worth more than what a failed run left after it.
            if new and not self._rows_written and self.path.exists() and not self.earlier.exists():
                self.path.replace(self.earlier)
            if revised_from < self._rows_written or set().union(*new).difference(self._columns):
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
        self._rows_written = len(rows)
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
