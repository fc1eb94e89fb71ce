"""Thin mosaik adapters. Their attributes are listed in docs/reference/simulators.md."""

import shlex
import sys
from typing import Any

from mosaik_digmm.errors import InputError

_CLASSES = {
    "Wind": "source:SourceSimulator",
    "DWG": "dwg:DWGSimulator",
    "Parts": "parts:PartsSimulator",
    "Reserve": "reserve:ReserveSimulator",
    "Grid": "grid:GridSimulator",
    "GridRisk": "risk:GridRiskSimulator",
    "Recorder": "recorder:RecorderSimulator",
}


def process_config(module: str, *arguments: str) -> dict[str, Any]:
    """mosaik's entry for `python -m module arguments HOST:PORT`, safe for any path.

    It sets `posix`, as the default quoting of `cmd` differs between mosaik's versions.
    """
    command = shlex.join([sys.executable, "-m", module, *arguments]).replace("%", "%%")
    return {"cmd": f"{command} %(addr)s", "posix": True}


def sim_config(start: str = "python") -> dict[str, Any]:
    """mosaik's sim_config for all of the package's simulators.

    Parameters
    ----------
    start
        "python" runs them in this process, and "cmd" each in one of its own.
    """
    if start == "python":
        return {name: {"python": f"{__name__}.{path}"} for name, path in _CLASSES.items()}
    if start == "cmd":
        return {name: process_config(__name__, name) for name in _CLASSES}
    raise InputError(f"start is {start!r}. Write 'python' or 'cmd'.")
