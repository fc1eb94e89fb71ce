"""Warn about power, forecasts and ratings that do not seem to belong together."""

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.threads import one_blas_thread
from mosaik_digmm.common.clock import HOUR
from mosaik_digmm.common.kinds import LARGEST_PER_RATING, number_kinds
from mosaik_digmm.common.series import WindData
from mosaik_digmm.common.steps import averaged, spacing
from mosaik_digmm.errors import listing, warn
from mosaik_digmm.reader.options import option

_WEEK = 168
_SHIFTS = (*range(-14, 15), -24, 24)


def check_pair(actual: pd.DataFrame, forecast: pd.DataFrame) -> None:
    origin = actual.index[0].normalize()  # the bounds below are for hours
    actual, forecast = averaged(actual, HOUR, origin), averaged(forecast, HOUR, origin)
    _check_scale(actual, forecast)
    if shift := _likely_shift(actual, forecast):
        warn(
            f"Power and forecast look shifted in time: they fit best with the forecast moved "
            f"{abs(shift)} h {'later' if shift > 0 else 'earlier'}. Check that both use the same "
            f"zone, as set with {option('timezone')}, and that both stamp the start of the step "
            "or say 'ending' in the time column's name."
        )


def _check_scale(actual: pd.DataFrame, forecast: pd.DataFrame) -> None:
    ratios = {}
    for site in actual:
        power, predicted = actual[site].to_numpy(), forecast[site].to_numpy()
        both = ~np.isnan(power + predicted)
        sums = np.abs(power[both]).sum(), np.abs(predicted[both]).sum()
        # Over a few days, a forecast can honestly be several times off.
        bound = 3 if both.sum() >= _WEEK else 20 if both.sum() >= 24 else 200
        if min(sums) > 0 and max(sums) > bound * min(sums):
            ratios[site] = sums[0] / sums[1]
    if ratios:
        warn(
            f"Power and forecast seem to differ in unit at {listing(list(ratios), 6)}: power is "
            f"{next(iter(ratios.values())):.3g} times the forecast. Put each unit in its column's "
            "name, like 'north [kW]'."
        )


def _likely_shift(actual: pd.DataFrame, forecast: pd.DataFrame) -> int:
    """Return the hours by which the forecast clearly runs early, or 0."""
    power, predicted = actual.iloc[:, :20], forecast.iloc[:, :20]
    hours = (power + predicted).notna().any(axis=1).sum()
    if hours < 48:
        return 0
    fits = _correlations(power, predicted, _SHIFTS)
    best = max(fits, key=fits.__getitem__)
    # Sound forecasts often fit a few per cent better an hour off, and more so over short spans.
    bound = 0.85 if hours >= 6 * _WEEK else 0.6 if hours >= _WEEK else 0.25
    clear = 1 - fits[best] < bound * (1 - fits[0]) - 1e-9
    # Slow swings can line up by chance; hourly changes do not.
    changes = _correlations(power.diff(), predicted.diff(), (0, best))
    return best if clear and changes[best] > max(changes[0], 5 / np.sqrt(hours)) else 0


@one_blas_thread()
def _correlations(
    power: pd.DataFrame, predicted: pd.DataFrame, shifts: tuple[int, ...]
) -> dict[int, float]:
    """Return the correlation, pooled over the sites, with the forecast moved by each shift."""
    x, y = (((f - f.mean()) / f.std()).to_numpy() for f in (power, predicted))
    has_x, has_y = (np.isfinite(values).astype(float, order="C") for values in (x, y))
    x, y = (np.ascontiguousarray(np.nan_to_num(v, posinf=0, neginf=0)) for v in (x, y))
    x_squared, y_squared, fits = x**2, y**2, {}
    for shift in shifts:
        i, j = (slice(max(s, 0), len(x) + min(s, 0)) for s in (shift, -shift))
        spread = np.sqrt(np.vdot(x_squared[i], has_y[j]) * np.vdot(has_x[i], y_squared[j]))
        fits[shift] = float(np.vdot(x[i], y[j]) / (spread or 1.0))
    return fits


def check_ratings(wind: WindData) -> None:
    week, rating_mw = _WEEK * HOUR / spacing(wind.actual_mw.index), wind.rating_mw
    # A load's rating is its usual peak, which it may pass.
    margin = np.maximum(LARGEST_PER_RATING[number_kinds(wind.kinds, wind.sites)], 1.1)
    highest_mw = margin * rating_mw
    if (series := wind.rating_series_mw) is not None:
        highest_mw, rating_mw = margin * series + 0.01 * rating_mw, series.max()
    # A forecast need not know of an outage, and counts for nothing at a rating of 0.
    checks = (
        ("Power", wind.actual_mw, highest_mw),
        ("The forecast", wind.forecast_mw, margin * rating_mw),
    )
    for what, frame, bound_mw in checks:
        above = (frame > bound_mw).sum() > 0.01 * frame.count()
        below = (frame.max() < 0.02 * rating_mw) & (frame.max() > 0) & (frame.count() >= week)
        for odd, how in ((above, "often lies well above"), (below, "stays far below")):
            if sites := list(rating_mw.index[odd]):
                rated = f"{rating_mw[sites[0]]:.6g}"
                if series is not None and series[sites[0]].nunique() > 1:
                    rated = f"{series[sites[0]].min():.6g} to {rated}"
                warn(
                    f"{what} {how} the rating at {listing(sites, 6)}: '{sites[0]}' reaches "
                    f"{frame[sites[0]].max():.6g} MW and is rated {rated} MW. "
                    f"Correct the rating, or give the series' unit with {option('unit')}."
                )
        if above.any() or below.any():
            return
