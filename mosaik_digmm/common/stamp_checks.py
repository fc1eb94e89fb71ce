"""Why a table's time stamps do not fit the power's, as the end of a message, or "" if they do."""

import pandas as pd

from mosaik_digmm.common.clock import STEP_MINUTES
from mosaik_digmm.common.steps import ISSUE_TIME, spacing


def why_uneven(times: pd.Index) -> str:
    """Say why these are no gapless steps, or ''."""
    if not isinstance(times, pd.DatetimeIndex):
        return "has no time stamps as its index"
    if (off := times[1:] - times[:-1] != spacing(times)).any():
        return f"goes from {times[off.argmax()]} to {times[off.argmax() + 1]}"
    minutes = spacing(times) / pd.Timedelta(minutes=1)
    return "" if minutes in STEP_MINUTES else f"has a step of {minutes:g} minutes"


def why_unlike(times: pd.Index, steps: pd.DatetimeIndex) -> str:
    """Say why these are not the power's `steps`, or ''."""
    if cause := why_other_clock(times, steps):
        return cause
    if times.equals(steps):
        return ""
    if len(lacking := steps.difference(times)):
        return f"lacks {lacking[0]}"
    return why_beyond(times, steps) or "has them in another order, or twice"


def why_unlike_issues(index: pd.Index, steps: pd.DatetimeIndex) -> str:
    if list(index.names) != [ISSUE_TIME, "time"] or index.has_duplicates:
        return f"does not have one row for each {ISSUE_TIME} and time in its index"
    issued, times = (index.get_level_values(n) for n in (0, 1))
    return (
        why_other_clock(issued, steps) or why_other_clock(times, steps) or why_beyond(times, steps)
    )


def why_other_clock(times: pd.Index, steps: pd.DatetimeIndex) -> str:
    if not isinstance(times, pd.DatetimeIndex):
        return "has no time stamps as its index"
    if (times.tz is None) != (steps.tz is None):
        return f"has {'a' if times.tz else 'no'} time zone, unlike actual_mw (see tz_localize)"
    return ""


def why_beyond(times: pd.Index, steps: pd.DatetimeIndex) -> str:
    strays = times[~times.isin(steps)]
    return f"has {strays[0]}, which actual_mw lacks" if len(strays) else ""
