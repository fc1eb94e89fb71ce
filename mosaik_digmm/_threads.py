"""Keeping BLAS to one thread."""

import contextlib
import functools
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from threadpoolctl import ThreadpoolController

_libraries = functools.cache(ThreadpoolController)  # finding them takes longer than a step


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small: more threads gain nothing, and on a busy machine wait in turn."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield
