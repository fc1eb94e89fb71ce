"""Whose a file is: an input, a result that a command is known to have written, or the user's."""

import contextlib
import hashlib
import os
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path

from mosaik_digmm._plumbing.atomic import write_atomic

LIST_NAME = ".digmm-files"  # the SHA-256 and the name of each result in its folder
_records: ContextVar[tuple[set[str], ...]] = ContextVar("inputs", default=())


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


def read_list(folder: Path) -> set[str]:
    if not (folder / LIST_NAME).is_file():
        return set()
    return set((folder / LIST_NAME).read_text("utf-8", "replace").splitlines())


def write_list(folder: Path, entries: set[str]) -> None:
    write_atomic(folder / LIST_NAME, "".join(f"{line}\n" for line in sorted(entries)))
