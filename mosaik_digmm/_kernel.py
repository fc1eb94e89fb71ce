"""Compiling with numba, and keeping the result wherever that is possible."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from mosaik_digmm.errors import warn

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function, allocates: bool = False) -> Function:
    """Compile `function` on first use.

    Unless it `allocates`, it is given its results and its scratch space. Without the counting of
    references that allocation needs, it compiles faster and its short loops run faster.
    """
    # Only a kernel that is passed as a value needs the C wrapper.
    options: dict[str, Any] = {"_nrt": allocates, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # numba found no folder that it can write to
        _warn_of_no_cache()
        return cast(Function, numba.njit(**options)(function))


def allocating_kernel(function: Function) -> Function:
    """A kernel that may make arrays, and return them."""
    return kernel(function, allocates=True)


def inner(function: Function) -> Function:
    """Mark a function that only kernels call. It is compiled and cached as a part of them.

    That is quicker: it needs no entry from Python, and no copy for each constant that it is given.
    """
    return register_jitable(no_cfunc_wrapper=True)(function)


def vectorised(function: Function) -> Function:
    """An inner function whose sums may be taken in any order, and so several terms at a time."""
    return register_jitable(no_cfunc_wrapper=True, fastmath={"reassoc", "contract"})(function)


@functools.cache
def _warn_of_no_cache() -> None:
    warn(
        "Neither the package's folder nor the home folder can be written to, so every start "
        "compiles afresh. Set NUMBA_CACHE_DIR to a folder that can, to keep the result."
    )
