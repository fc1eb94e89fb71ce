"""Brings the warnings of a run's separate processes into its results."""

import json
import tempfile
import uuid
from pathlib import Path
from typing import Any

from mosaik_digmm.errors import WARNINGS_FILE, note_warning


class WarningRelay:
    """A file to which they append, as mosaik passes on nothing but data during a run.

    It exists only from the first warning on, so most killed runs leave none behind.
    """

    def __init__(self) -> None:
        self._path = Path(tempfile.gettempdir()) / f"digmm-warnings-{uuid.uuid4().hex}"

    def attach(self, sim_config: dict[str, Any]) -> None:
        for entry in sim_config.values():
            if "cmd" in entry:
                entry["env"] = {WARNINGS_FILE: str(self._path)}

    def collect(self) -> None:
        """Note the warnings so far. Their processes have shown them already."""
        if self._path.exists():
            *whole_lines, _ = self._path.read_text().split("\n")
            for line in sorted(whole_lines):  # the processes write in no fixed order
                note_warning(json.loads(line))

    def close(self) -> None:
        self._path.unlink(missing_ok=True)
