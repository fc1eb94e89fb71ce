"""How long a joint model takes, before anyone waits for it."""

from mosaik_digmm.errors import warn
from mosaik_digmm.scheme.models.refined import GIVEN_COLUMNS
from mosaik_digmm.scheme.settings import SchemeSettings

SIZE_REMEDY = (
    "Its time grows with the cube of the sites. Choose the model 'private', whose time grows in "
    "proportion to them, and which is nearly as accurate."
)
_SECONDS_PER_CUBED_COLUMN = 3e-11  # from 100 MPs in docs/performance.md
_SLOW_SECONDS = 0.25


def joint_seconds(settings: SchemeSettings, site_count: int, hosted: int | None = None) -> float:
    """Roughly, what one hour of the joint mixture takes on one core; 0 for the other models."""
    components, columns = {
        "refined": (1, 1 + GIVEN_COLUMNS),
        "paper": (settings.mixture.max_components, 2),
    }.get(settings.model, (0, 0))
    one_copy = settings.consensus == "tree" and not settings.faults.has_outages
    copies = 1 if one_copy else hosted or site_count
    steps = 60 // settings.step_minutes
    return _SECONDS_PER_CUBED_COLUMN * steps * copies * components * (columns * site_count) ** 3


def warn_if_slow(settings: SchemeSettings, site_count: int, hosted: int) -> None:
    if (seconds := joint_seconds(settings, site_count, hosted)) > _SLOW_SECONDS:
        warn(
            f"The model '{settings.model}' takes about {seconds:,.1f} s per hour of data for "
            f"{site_count:,} sites, or {seconds * 8760 / 3600:,.1f} hours per year. {SIZE_REMEDY}"
        )
