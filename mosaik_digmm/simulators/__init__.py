"""Thin mosaik adapters. Their attributes are listed in docs/simulators.md."""

from typing import Any

from mosaik_digmm.errors import InputError

_CLASSES = {
    "Wind": "source:SourceSimulator",
    "DWG": "dwg:DWGSimulator",
    "Reserve": "reserve:ReserveSimulator",
    "Grid": "grid:GridSimulator",
    "GridRisk": "risk:GridRiskSimulator",
    "Recorder": "recorder:RecorderSimulator",
}


def sim_config(start: str = "python") -> dict[str, Any]:
    """Return mosaik's sim_config for all simulators: "python" in this process, "cmd" apart."""
    if start == "python":
        return {name: {"python": f"{__name__}.{path}"} for name, path in _CLASSES.items()}
    if start == "cmd":
        return {name: {"cmd": f'"%(python)s" -m {__name__} {name} %(addr)s'} for name in _CLASSES}
    raise InputError(f"start is {start!r}. Write 'python' or 'cmd'.")
