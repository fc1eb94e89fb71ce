"""Keeping BLAS to one thread."""

import contextlib
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from threadpoolctl import threadpool_limits


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small: more threads gain nothing, and on a busy machine wait in turn."""
    with threadpool_limits(1, "blas"):
        yield
