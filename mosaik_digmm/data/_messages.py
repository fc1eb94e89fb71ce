"""The parts of the reader's errors and warnings."""

import sys
import warnings
from pathlib import Path

from mosaik_digmm.errors import DigmmWarning


def option(key: str) -> str:
    """Name a setting for both the command line and a scenario file."""
    flag = key.replace("_", "-").replace("columns", "column")
    return f"--{flag} (or the setting {key})"


def warn(message: str) -> None:
    """Warn at the first caller outside this layer."""
    frame, level = sys._getframe(), 1
    while frame.f_back and Path(frame.f_code.co_filename).parent == Path(__file__).parent:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DigmmWarning, stacklevel=level)


def listing(names: list[str], most: int = 30) -> str:
    shown = ", ".join(f"'{name}'" for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def several(files: list[str]) -> str:
    """Name the files of one series."""
    if len(files) <= 2:
        return " and ".join(files)
    return f"{files[0]} to {files[-1]} ({len(files):,} files)"
