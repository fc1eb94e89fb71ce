"""The largest input that is read. Each lies well above what a study needs."""

from mosaik_digmm.errors import InputError

MAX_FILE_BYTES = 2 * 1024**3  # also after unpacking
MAX_PACKINGS = 5  # archives within archives
MAX_XML_STEPS = 20_000_000
MAX_SITES = 2_000
MAX_HOURS = 50 * 8_766
MAX_SITE_STEPS = 100_000_000
MAX_GAP_DAYS = 5 * 366


def check_bytes(name: str, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{name} holds more than the limit of {MAX_FILE_BYTES:,} bytes. "
            "Export fewer columns or a shorter period."
        )


def check_steps(name: str, count: int) -> None:
    """Refuse a document whose few points stand for more steps than memory holds."""
    if count > MAX_XML_STEPS:
        raise InputError(
            f"{name}: {count:,} steps are over the limit of {MAX_XML_STEPS:,} for one document. "
            "Look for a mistyped year, or export shorter periods."
        )


def check_count(name: str, count: int, what: str) -> None:
    """Refuse more columns or series than power, forecast and times of the most sites fill."""
    if count > 2 * MAX_SITES + 20:
        raise InputError(
            f"{name}: {count:,} {what} are more than the limit of {MAX_SITES:,} sites needs. "
            "Export fewer."
        )


def check_size(name: str, sites: int, hours: int = 0, steps: int = 0) -> None:
    if sites > MAX_SITES:
        raise InputError(f"{name}: {sites:,} sites are over the limit of {MAX_SITES:,}. Use fewer.")
    if hours > MAX_HOURS:
        raise InputError(
            f"{name}: a span of {hours:,} hours is over the limit of {MAX_HOURS:,}. "
            "Look for a mistyped year, or use a shorter period."
        )
    if sites * steps > MAX_SITE_STEPS:
        raise InputError(
            f"{name}: {sites:,} sites of {steps:,} steps are over the limit of "
            f"{MAX_SITE_STEPS:,} values. Use fewer sites, a longer step or a shorter period."
        )
