"""The largest input that is read. Each lies well above what a study needs."""

from mosaik_digmm.errors import InputError

MAX_FILE_BYTES = 2 * 1024**3  # also after unpacking
MAX_PACKINGS = 5  # archives within archives
MAX_XML_STEPS = 20_000_000
MAX_SITES = 2_000
MAX_HOURS = 50 * 8_766
MAX_SITE_STEPS = 100_000_000
MAX_GAP_DAYS = 5 * 366
_SHORTER = "Look for a mistyped year, or use a shorter period."


def _check(name: str, count: int, what: str, limit: int, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{name}: {count:,} {what} are over the limit of {limit:,}. {remedy}")


def check_bytes(name: str, size: int) -> None:
    _check(name, size, "bytes", MAX_FILE_BYTES, "Export fewer columns or a shorter period.")


def check_steps(name: str, count: int) -> None:
    """Refuse a document whose few points stand for more steps than memory holds."""
    _check(name, count, "steps in one document", MAX_XML_STEPS, _SHORTER)


def check_count(name: str, count: int, what: str) -> None:
    """Refuse more columns or series than power, forecast and times of the most sites fill."""
    _check(name, count, what, 2 * MAX_SITES + 20, f"Export at most {MAX_SITES:,} sites.")


def check_size(name: str, sites: int, hours: int = 0, steps: int = 0) -> None:
    _check(name, sites, "sites", MAX_SITES, "Use fewer.")
    _check(name, hours, "hours", MAX_HOURS, _SHORTER)
    remedy = "Use fewer sites, a longer step or a shorter period."
    _check(name, sites * steps, f"values, in {steps:,} steps,", MAX_SITE_STEPS, remedy)
