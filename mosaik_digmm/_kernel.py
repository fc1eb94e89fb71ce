"""Compiling with numba, and keeping the result wherever that is possible."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from mosaik_digmm.errors import warn

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function, **options: Any) -> Function:
    """Compile `function` on first use. `options` are those of numba.njit."""
    options["no_cfunc_wrapper"] = True  # only a kernel that is passed as a value needs one
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # numba found no folder that it can write to
        _warn_of_no_cache()
        return cast(Function, numba.njit(**options)(function))


def inner(function: Function) -> Function:
    """Mark a function that only kernels call. It is compiled and cached as a part of them.

    That is quicker: it needs no entry from Python, and no copy for each constant that it is given.
    """
    return register_jitable(no_cfunc_wrapper=True)(function)


@functools.cache
def _warn_of_no_cache() -> None:
    warn(
        "Neither the package's folder nor the home folder can be written to, so every start "
        "compiles afresh. Set NUMBA_CACHE_DIR to a folder that can, to keep the result."
    )
