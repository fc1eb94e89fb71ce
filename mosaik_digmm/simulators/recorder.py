"""A sink that keeps whatever is connected to it."""

import json
from typing import Any, ClassVar

import pandas as pd

from mosaik_digmm.data.writing import write_table
from mosaik_digmm.simulators.base import HourlySimulator, ModelTable


class RecorderSimulator(HourlySimulator):
    MODELS: ClassVar = {"Recorder": ModelTable(any_inputs=True)}
    START_PARAMS = ("file",)
    EXTRA_METHODS = ("records",)

    def setup(self, file: str | None = None) -> None:
        self._file = file
        self._records: list[dict[str, Any]] = []

    def begin(self, hours: int) -> None:
        self._last_hour = hours - 1

    def advance(self, hour: int) -> None:
        by_source: dict[str, dict[str, Any]] = {}
        for attrs in self._inputs.values():
            for attr, values in attrs.items():
                for source, value in values.items():
                    by_source.setdefault(source, {"hour": hour, "source": source})[attr] = value
        self._records += [by_source[source] for source in sorted(by_source)]
        # Not in finalize: mosaik ends a separate process a moment into that.
        if self._file and hour == self._last_hour:
            table = pd.DataFrame(self._records)
            write_table(self._file, table.map(_as_cell).infer_objects())

    def records(self) -> list[dict[str, Any]]:
        """One dictionary per hour and source entity, with its attributes."""
        return list(self._records)


def _as_cell(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, dict | list) else value
