"""Dates and times of day as a zone's clocks show them, and their like in another year."""

import numpy as np
import pandas as pd


def on_wall_clock(shown: pd.DatetimeIndex, zone: object) -> pd.DatetimeIndex:
    """The moments at which a zone's clocks show these times, the first if they do so twice."""
    first = np.ones(len(shown), bool)
    return shown.tz_localize(zone, ambiguous=first, nonexistent=pd.Timedelta(hours=1))


def in_year(
    moments: pd.DatetimeIndex, year: int, zone: object
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The same weekday and time on either side of the same date in `year`, the nearer first."""
    shown = moments.tz_convert(zone).tz_localize(None) if zone else moments
    months = np.datetime64(f"{year:04d}-01") + (shown.month.to_numpy() - 1)
    dates = pd.DatetimeIndex(months.astype("datetime64[D]") + (shown.day.to_numpy() - 1))
    same_date = dates + (shown - shown.normalize())
    nearer_days = (shown.weekday - dates.weekday + 3) % 7 - 3
    further_days = nearer_days - 7 * np.sign(nearer_days)
    nearer = same_date + pd.to_timedelta(nearer_days, unit="D")
    further = same_date + pd.to_timedelta(further_days, unit="D")
    return on_wall_clock(nearer, zone), on_wall_clock(further, zone)


def calendar_note(what: str, years: list[int]) -> str:
    named = " and ".join(map(str, years))
    return f"{what}: {named} is matched to the run by season, weekday and time."
