"""Refuse power that has no kind and is plainly no wind, by its course over the day."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, listing

_LEAST_DAYS = 21  # over fewer, wind can pass for anything
_NIGHT_HOURS = 4
_DARK_SHARE = 0.005  # of the power at noon
_BASE_SHARE = 0.2  # of the peak; wind falls below that in any few weeks
_REVERSE_SHARE = 0.1  # of the peak, which is more than a turbine's own use
_DAILY_SHARE = 0.3  # of the variance within days


def require_kinds(
    power_mw: np.ndarray, sites: Sequence[str], with_kind: Collection[str], step_minutes: int
) -> None:
    """Test the power (step, site) of the `sites`. Those `with_kind` are believed."""
    found = {}
    for column, site in enumerate(sites):
        if site not in with_kind and (kind := evident_kind(power_mw[:, column], step_minutes)):
            found[site] = kind
    if not found:
        return
    site, kind = next(iter(found.items()))
    evidence = {
        "solar": "is 0 every night, like solar power",
        "load": "follows the time of day and has no calms, like a load",
    }
    raise InputError(
        f"No kind is given for {listing(list(found), 6)}, whose power is not that of wind: "
        f"'{site}' {evidence[kind]}. Give each its kind of wind, solar or load: in a column kind "
        f"of the site table, as kinds={{'{site}': '{kind}'}}, or as a DWG's kind."
    )


def evident_kind(power_mw: np.ndarray, step_minutes: int) -> str | None:
    """Return "solar" or "load" for a series on gapless steps, or None if it may be wind."""
    per_day = 24 * 60 // step_minutes
    days_mw = power_mw[: len(power_mw) // per_day * per_day].reshape(-1, per_day)
    days_mw = np.where(np.isfinite(days_mw), days_mw, np.nan)
    days_mw = days_mw[(days_mw > 0).any(axis=1)]  # a stop or a gap shows nothing
    if len(days_mw) < _LEAST_DAYS:
        return None
    if _has_nights(days_mw):
        return "solar"
    if _has_no_calms(days_mw) and _daily_share(days_mw) > _DAILY_SHARE:
        return "load"
    return None


def _has_nights(days_mw: np.ndarray) -> bool:
    """Some meters give no value at night."""
    median_mw, high_mw = np.quantile(np.abs(np.nan_to_num(days_mw)), [0.5, 0.9], axis=0)
    dark_hours = 24 * (high_mw <= _DARK_SHARE * median_mw.max()).mean()
    return bool(median_mw.max() > 0 and dark_hours >= _NIGHT_HOURS)


def _has_no_calms(days_mw: np.ndarray) -> bool:
    """A load stays well above 0, or else passes through it as a net load."""
    low_mw, median_mw, peak_mw = np.nanquantile(days_mw, [0.05, 0.5, 0.99])
    reverses = low_mw < -_REVERSE_SHARE * peak_mw and median_mw > 0
    return bool(low_mw > _BASE_SHARE * peak_mw or reverses)


def _daily_share(days_mw: np.ndarray) -> float:
    """How much of the change within days is alike on all. Ranks keep wild values harmless."""
    ranks = pd.DataFrame(days_mw).rank(axis=1, pct=True)
    variance = np.nanvar(ranks)
    return float(ranks.mean().var(ddof=0) / variance) if variance > 1e-9 else 0.0
