"""Keeping BLAS to one thread."""

import contextlib
import functools
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from threadpoolctl import LibController, ThreadpoolController


@functools.cache  # finding them takes longer than a step
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small: more threads gain nothing, and on a busy machine wait in turn."""
    # Every step comes here, and the controller's own `limit` takes two to five times as long.
    threaded = [(one, count) for one in _libraries() if (count := one.num_threads) != 1]
    for library, _ in threaded:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, count in threaded:
            library.set_num_threads(count)
