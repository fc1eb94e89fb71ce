"""Refuse series that are plainly not in MW, or that have the wrong sign.

The screen deals with single steps. These tests are of a whole series, where it would leave little
to learn from, and their bounds lie far from anything that sound data do.
"""

from collections.abc import Iterator, Sequence

import pandas as pd

from mosaik_digmm.common.series import WindData
from mosaik_digmm.errors import InputError, listing

_LEAST_HOURS = 48
_LEAST_SMALL_HOURS = 14 * 24  # a calm, or snow on the panels, may last for days
TOO_LARGE_PU, _TOO_SMALL_PU = 10.0, 0.002  # units lie a factor of 1,000 apart
_LEAST_CORRELATION = 0.5  # the meter of a site that stands still is small too, but follows nothing
_RUNNING_PU = 0.1, 2.0  # beyond a site's own use, and short of a fill value
UNIT_REMEDY = (
    "Series and ratings must all be in MW. Correct the rating, or put each unit in its column's "
    "name, like 'north [kW]'."
)


def require_mw(wind: WindData, sites: Sequence[str], screen: bool) -> None:
    """Test the power and the forecast of the `sites`. With no `screen`, small ones pass."""
    found = {site: fault for site in sites if (fault := next(_faults(wind, site, screen), None))}
    if found:
        first, *others = found
        more = f" Check {listing(others, 6)} too." if others else ""
        raise InputError(f"{found[first]}{more}")


def _faults(wind: WindData, site: str, screen: bool) -> Iterator[str]:
    in_force_mw = pd.Series(wind.rating_mw[site], wind.actual_mw.index)
    if wind.rating_series_mw is not None:
        in_force_mw = wind.rating_series_mw[site]
    rating_mw, least_steps = in_force_mw.max(), _LEAST_HOURS * 60 // wind.step_minutes
    series_mw = {"power": wind.actual_mw[site], "forecast": wind.forecast_mw[site]}
    for what, values_mw in series_mw.items():
        if values_mw.count() < least_steps or not rating_mw > 0:
            continue
        subject, rated = f"The {what} of '{site}'", f"its rating of {rating_mw:.6g} MW"
        above_zero_mw = values_mw[values_mw > 0]
        huge_steps = (above_zero_mw > TOO_LARGE_PU * rating_mw).sum()
        if huge_steps > max(len(above_zero_mw), least_steps) / 2:
            usual_mw = above_zero_mw.median()
            yield f"{subject} is typically {usual_mw:.6g}, far above {rated}. {UNIT_REMEDY}"
        is_tiny = 0 < (values_mw / in_force_mw[in_force_mw > 0]).max() < _TOO_SMALL_PU
        if screen and is_tiny and _follows_forecast(wind, site):
            yield (
                f"{subject} never passes {values_mw.max():.6g}, far below {rated}. {UNIT_REMEDY} "
                "If it really is so small, set screen = false."
            )
        may_be_negative = wind.kinds[site] == "load" or wind._is_sign_given
        if not may_be_negative and _runs_backwards(values_mw / rating_mw, least_steps):
            yield (
                f"{subject} is written as negative numbers. Turn the sign round, or read the "
                'series with read_wind(..., sign="negative").'
            )


def _follows_forecast(wind: WindData, site: str) -> bool:
    both = pd.DataFrame({"power": wind.actual_mw[site], "forecast": wind.forecast_mw[site]})
    least_steps = _LEAST_SMALL_HOURS * 60 // wind.step_minutes
    return bool(both.corr(min_periods=least_steps).iat[0, 1] > _LEAST_CORRELATION)


def _runs_backwards(values_pu: pd.Series, least_steps: int) -> bool:
    forwards, backwards = (one.between(*_RUNNING_PU).sum() for one in (values_pu, -values_pu))
    return bool(backwards > max(forwards, least_steps / 2))
