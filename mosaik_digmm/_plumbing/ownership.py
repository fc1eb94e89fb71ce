"""Whose a file is: an input, a result that a command is known to have written, or the user's."""

import contextlib
import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path

from mosaik_digmm._plumbing.atomic import write_atomic

LIST_NAME = ".digmm-files"  # the SHA-256 and the name of each result in its folder
_records: ContextVar[tuple[set[str], ...]] = ContextVar("inputs", default=())

# The first two releases kept no list. Their files are known by how they begin, and only beside
# the first file of their group.
_RELEASED_BEGINNINGS = (
    {
        "summary.json": r'\{\s*"name": .*\s*"fingerprint": ',
        "report.html": r"<!doctype html>(?s:.*)<title>Reserve report: ",
        "reserves.csv": "time,site,forecast_mw,actual_mw,up_mw,down_mw",
        "pool.csv": "time,forecast_mw,actual_mw,up_mw,down_mw",
        "pool_shares.csv": "time,site,up_mw,down_mw",
        "quantiles.csv": r"time,site,q[\d.]",
        "scores.csv": "site,pinball_pu,crps_pu,",
        "scores_by_lead.csv": "lead_hours,pinball_pu,crps_pu,",
        "scores_by_time.csv": "time_of_day,pinball_pu,crps_pu,",
        "promise.csv": "arrangement,direction,forecast_from_pu,",
        "costs.csv": "arrangement,site,direction,kind,volume_mwh,cost",
        "storage.csv": "time,arrangement,site,up_mwh,down_mwh,",
        "scenarios.csv": "time,scenario,",
        "grid.csv": "time,vm_min_pu,vm_max_pu,loading_max_percent",
        "risk.csv": "time,p_overvoltage,p_undervoltage,p_overload,",
        "risk_elements.csv": "time,element,index,hazard,probability",
        "curtailment.csv": "time,site,available_mw,curtailed_mw,cost",
    },
    {
        "hosting.json": r'\{\s*"risk": .*\s*"draws": .*\s*"at_risk": ',
        "report.html": r"<!doctype html>(?s:.*)<title>Hosting capacity: ",
        "bottlenecks.csv": "rank,element,index,hazard,",
        "hosting_map.csv": "bus,name,vn_kv,rating_mw,",
    },
    {"sweep.csv": r".*,coverage_both,.*,error\n"},
    {"audit.csv": "site,quantity,own_data,sums,messages"},
)
_IMPORTED = r"time,.*\n\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ?,"
_BEGINNING_BYTES = 65_536


@contextlib.contextmanager
def recorded_inputs(paths: set[str] | None = None) -> Iterator[set[str]]:
    """Yield `paths`, or a new set, which gains each file that the block reads. Blocks may nest."""
    paths = set() if paths is None else paths
    token = _records.set((*_records.get(), paths))
    try:
        yield paths
    finally:
        _records.reset(token)


def note_input(path: Path) -> None:
    for paths in _records.get():
        paths.add(os.path.realpath(path))


def is_input(path: Path, inputs: Iterable[str]) -> bool:
    """Asks the file system, so that no link or other spelling hides one."""
    for other in inputs:
        with contextlib.suppress(OSError):
            if path.samefile(other):
                return True
    return False


def entry(path: Path) -> str:
    """The file's line in the list, as sha256sum writes it."""
    with path.open("rb") as file:
        return f"{hashlib.file_digest(file, 'sha256').hexdigest()}  {path.name}"


def is_listed(path: Path, entries: set[str]) -> bool:
    """Whether it is as a command left it. Commands make no links."""
    return path.is_file() and not path.is_symlink() and entry(path) in entries


def may_be_imported(path: Path) -> bool:
    """Whether it is unlisted, and looks like an earlier release's import. A user's file may too."""
    is_plain = not path.is_symlink() and _begins(path, _IMPORTED)
    return is_plain and not is_listed(path, read_list(path.parent))


def read_list(folder: Path) -> set[str]:
    if (folder / LIST_NAME).is_file():
        return set((folder / LIST_NAME).read_text("utf-8", "replace").splitlines())
    entries = set()
    for group in _RELEASED_BEGINNINGS:
        known = [name for name, pattern in group.items() if _begins(folder / name, pattern)]
        if next(iter(group)) in known:
            entries |= {entry(folder / name) for name in known}
    return entries


def write_list(folder: Path, entries: set[str]) -> None:
    write_atomic(folder / LIST_NAME, "".join(f"{line}\n" for line in sorted(entries)))


def _begins(path: Path, pattern: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(re.match(pattern, file.read(_BEGINNING_BYTES).decode(errors="replace")))
