"""Refuse what cannot fit, before it starts."""

import contextlib
from pathlib import Path

import psutil

from mosaik_digmm.errors import InputError

# In a container psutil reports the host's memory. Its own limit is in cgroups 2 or 1.
_CONTAINER_LIMITS = (
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)


def _memory_bytes() -> int:
    present = psutil.virtual_memory().total
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            present = min(present, int(path.read_text()))
    return present


def require_memory(needed_bytes: float, what: str, remedy: str) -> None:
    if needed_bytes > (present := _memory_bytes()):
        raise InputError(
            f"{what} needs about {needed_bytes / 2**30:,.1f} GiB, and this machine has "
            f"{present / 2**30:,.1f}. {remedy}"
        )
