"""How long a joint model takes, before anyone waits for it."""

from mosaik_digmm.errors import warn
from mosaik_digmm.scheme.features import SHARED_COLUMNS
from mosaik_digmm.scheme.settings import SchemeSettings

SIZE_REMEDY = (
    "Its time grows with the square of the sites, or faster. Choose the model 'private', whose "
    "time grows in proportion to them, and which is nearly as accurate."
)
# From 100 MPs in docs/method/performance.md.
_SECONDS_PER_SQUARED_COLUMN, _SECONDS_PER_CUBED_COLUMN = 2e-9, 3e-11
_INVERSIONS_PER_HOUR = 1 / 24
_SLOW_SECONDS = 0.25


def joint_seconds(settings: SchemeSettings, site_count: int, hosted: int | None = None) -> float:
    """Roughly, what one hour of the joint model takes on one core; 0 for the other models."""
    steps, seconds = 60 // settings.step_minutes, 0.0
    if settings.model == "paper":
        factors = steps * settings.mixture.max_components
        seconds = factors * _SECONDS_PER_CUBED_COLUMN * (2 * site_count) ** 3
    elif settings.model == "refined":
        columns = (1 + len(SHARED_COLUMNS)) * site_count
        seconds = steps * _SECONDS_PER_SQUARED_COLUMN * columns**2
        seconds += _INVERSIONS_PER_HOUR * _SECONDS_PER_CUBED_COLUMN * columns**3
    one_copy = settings.consensus == "tree" and not settings.faults.has_outages
    return seconds * (1 if one_copy else hosted or site_count)


def warn_if_slow(settings: SchemeSettings, site_count: int, hosted: int) -> None:
    if (seconds := joint_seconds(settings, site_count, hosted)) > _SLOW_SECONDS:
        warn(
            f"The model '{settings.model}' takes about {seconds:,.1f} s per hour of data for "
            f"{site_count:,} sites, or {seconds * 8760 / 3600:,.1f} hours per year. {SIZE_REMEDY}"
        )
