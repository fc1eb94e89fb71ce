"""What the package raises and warns with."""

import contextlib
import difflib
import functools
import importlib
import json
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from types import ModuleType

WARNINGS_FILE = "DIGMM_WARNINGS_FILE"  # in the environment of the processes that a run starts
_records: ContextVar[tuple[list[str], ...]] = ContextVar("warnings", default=())


class DigmmError(Exception):
    """Base of every error that a user can mend. The message says how."""


class InputError(DigmmError, ValueError):
    """A file, setting or argument is wrong or ambiguous."""


class RunError(DigmmError, RuntimeError):
    """A run could not go on: a simulator or a neighbour failed, or a file could not be written."""


class DigmmWarning(UserWarning):
    """The input can be used, but may not be what was meant."""

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        note_warning(str(self))  # Python makes a warning before any filter can hide it


@contextlib.contextmanager
def recorded_warnings(messages: list[str] | None = None) -> Iterator[list[str]]:
    """Yield `messages`, or a new list, which gains each DigmmWarning of the block once.

    They are shown as ever. Blocks may nest, and each thread has its own.
    """
    messages = [] if messages is None else messages
    token = _records.set((*_records.get(), messages))
    try:
        yield messages
    finally:
        _records.reset(token)


def note_warning(message: str) -> None:
    """Put a warning in the results without showing it."""
    for messages in _records.get():
        if message not in messages:
            messages.append(message)
    if (descriptor := open_warnings_file()) is not None:
        _tell_parent(descriptor, message)


@functools.cache
def open_warnings_file() -> int | None:
    """That of the run which started this process. It stays open, as the run soon unlinks it."""
    path = os.environ.get(WARNINGS_FILE)
    return os.open(path, os.O_WRONLY | os.O_APPEND) if path else None


@functools.cache
def _tell_parent(descriptor: int, message: str) -> None:
    os.write(descriptor, f"{json.dumps(message)}\n".encode())


def did_you_mean(unknown: object, known: Iterable[object]) -> str:
    """Return a question with the nearest name, or '' if none is near."""
    names = [str(name) for name in known]
    longer = [name for name in names if name.startswith(f"{unknown}_")]
    nearest = longer or difflib.get_close_matches(str(unknown), names, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else ""


def suggest(unknown: object, known: Iterable[object]) -> str:
    """Return the sentence that follows "unknown ...": the nearest name, or else the choices."""
    names = [str(name) for name in known]
    if question := did_you_mean(unknown, names):
        return question
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say in one line how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DigmmError(
            f"{purpose} needs the '{extra}' extra: run pip install \".[{extra}]\" "
            "in the project's folder."
        ) from None


_PASSED_OVER = (__package__, "contextlib")  # its frames lie between ours and a decorated function


def warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DigmmWarning, stacklevel=level)


def counted(count: float, noun: str) -> str:
    """As in "1 site" and "1,200 sites"."""
    ending = "" if count == 1 else "s"
    return f"{count:,.10g} {noun}{ending}"


def listing(names: list[str], most: int = 30) -> str:
    shown = ", ".join(f"'{name}'" for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def marked_sites(sites: list[str], marks: Iterable[object]) -> str:
    """The first few of them, for a warning."""
    return listing([site for site, is_marked in zip(sites, marks, strict=True) if is_marked], 5)
