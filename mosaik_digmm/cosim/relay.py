"""Brings the warnings of a run's separate processes into its results."""

import json
from pathlib import Path
from typing import Any

from mosaik_digmm.errors import WARNINGS_FILE, note_warning


class WarningRelay:
    """A file to which they append, as mosaik passes on nothing but data during a run.

    All hold it open from their start, so the `scratch` folder may be removed once they have begun.
    """

    def __init__(self, scratch: Path) -> None:
        self._file = (scratch / "warnings").open("x+")

    def attach(self, sim_config: dict[str, Any]) -> None:
        for entry in sim_config.values():
            if "cmd" in entry:
                entry["env"] = {WARNINGS_FILE: self._file.name}

    def collect(self) -> None:
        """Note the warnings so far. Their processes have shown them already."""
        self._file.seek(0)
        *whole_lines, _ = self._file.read().split("\n")
        for line in sorted(whole_lines):  # the processes write in no fixed order
            note_warning(json.loads(line))

    def close(self) -> None:
        self._file.close()
