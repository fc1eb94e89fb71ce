"""Refuse what cannot fit, before it starts."""

import psutil

from mosaik_digmm.errors import InputError


def require_memory(needed_bytes: float, what: str, remedy: str) -> None:
    if needed_bytes > (present := psutil.virtual_memory().total):
        raise InputError(
            f"{what} needs about {needed_bytes / 2**30:,.0f} GiB, and this machine has "
            f"{present / 2**30:,.0f}. {remedy}"
        )
