"""How long a joint model takes, before anyone waits for it."""

import numpy as np

from mosaik_digmm.errors import warn
from mosaik_digmm.network.owners import Owners
from mosaik_digmm.scheme.features import SHARED_COLUMNS
from mosaik_digmm.scheme.settings import SchemeSettings

SIZE_REMEDY = (
    "Its time grows with the square of an owner's sites, or faster. Name more owners, or choose "
    "the model 'private', which is nearly as accurate."
)
# From 100 MPs in docs/method/performance.md.
_SECONDS_PER_SQUARED_COLUMN, _SECONDS_PER_CUBED_COLUMN = 2e-9, 3e-11
_INVERSIONS_PER_HOUR = 1 / 24
_SLOW_SECONDS = 0.25


def joint_seconds(settings: SchemeSettings, owners: Owners, hosted: int | None = None) -> float:
    """Roughly, what one hour of the joint model takes on one core; 0 for the other models."""
    steps, seconds, site_count = 60 // settings.step_minutes, 0.0, len(owners.of_site)
    if settings.model == "paper":
        factors = steps * settings.mixture.max_components
        seconds = factors * _SECONDS_PER_CUBED_COLUMN * (2 * site_count) ** 3
    elif settings.model in ("refined", "private"):
        columns = (1.0 + len(SHARED_COLUMNS)) * np.bincount(owners.of_site)  # by owner
        seconds = steps * _SECONDS_PER_SQUARED_COLUMN * (columns**2).sum()
        seconds += _INVERSIONS_PER_HOUR * _SECONDS_PER_CUBED_COLUMN * (columns**3).sum()
        if len(owners) > 1:  # each has one copy
            return seconds
    one_copy = settings.consensus == "tree" and not settings.faults.can_cut_off
    return seconds * (1 if one_copy else hosted or site_count)


def warn_if_slow(settings: SchemeSettings, owners: Owners, hosted: int) -> None:
    if (seconds := joint_seconds(settings, owners, hosted)) > _SLOW_SECONDS:
        warn(
            f"The model '{settings.model}' takes about {seconds:,.1f} s per hour of data for "
            f"{len(owners.of_site):,} sites, or {seconds * 8760 / 3600:,.1f} hours per year. "
            f"{SIZE_REMEDY}"
        )
