"""Compiling with numba, and keeping the result wherever that is possible.

Only what runs for every step, draw or power flow is compiled.
"""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from mosaik_digmm.errors import warn

Function = TypeVar("Function", bound=Callable[..., Any])

_IMPORT = re.compile(rb"^from (mosaik_digmm\S*) import", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile `function` on first use.

    numba checks only the date and size of the kernel's own file, and so misses an edit of a helper
    or a constant elsewhere. It files the result by name, so the name gets a digest of the sources.
    """
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename))}"
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:  # numba found no folder that it can write to
        _warn_of_no_cache()
        return cast(Function, numba.njit(error_model="numpy")(function))


def inner(function: Function) -> Function:
    """Mark a function that only kernels call. It is compiled and cached as a part of them."""
    return register_jitable(function)


def vectorised(function: Function) -> Function:
    """An inner function whose sums may be taken in any order, and so several terms at a time."""
    return register_jitable(fastmath={"reassoc", "contract"})(function)


@functools.cache
def _digest(path: Path) -> str:
    """Of a source file, and of all the package's modules that it imports from, at any depth."""
    source = path.read_bytes()
    digest = hashlib.sha256(source)
    root = next(folder for folder in path.parents if (folder / "mosaik_digmm").is_dir())
    for module in _IMPORT.findall(source):
        imported = root.joinpath(*module.decode().split(".")).with_suffix(".py")
        if imported.is_file():
            digest.update(_digest(imported).encode())
    return digest.hexdigest()[:12]


@functools.cache
def _warn_of_no_cache() -> None:
    warn(
        "Neither the package's folder nor the home folder can be written to, so every start "
        "compiles afresh. Set NUMBA_CACHE_DIR to a folder that can, to keep the result."
    )
