"""Dates and times of day as a zone's clocks show them, and the same ones in another year."""

import numpy as np
import pandas as pd


def on_wall_clock(shown: pd.DatetimeIndex, zone: object) -> pd.DatetimeIndex:
    """The moments at which a zone's clocks show these times, the first if they do so twice."""
    first = np.ones(len(shown), bool)
    return shown.tz_localize(zone, ambiguous=first, nonexistent=pd.Timedelta(hours=1))


def in_year(moments: pd.DatetimeIndex, year: int, zone: object) -> pd.DatetimeIndex:
    """29 February becomes the 28th where there is none."""
    shown = moments.tz_convert(zone).tz_localize(None) if zone else moments
    months = np.datetime64(f"{year:04d}-01") + (shown.month.to_numpy() - 1)
    last_days = (months + 1).astype("datetime64[D]") - 1
    days = np.minimum(months.astype("datetime64[D]") + (shown.day.to_numpy() - 1), last_days)
    return on_wall_clock(pd.DatetimeIndex(days) + (shown - shown.normalize()), zone)


def calendar_note(what: str, years: list[int]) -> str:
    return f"{what}: {' and '.join(map(str, years))} is matched to the run by day and time."
