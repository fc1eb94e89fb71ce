"""Which values in a series of power can be power."""

import numpy as np

from mosaik_digmm.common.kinds import LARGEST_PER_RATING, LOAD

FILL_VALUES_MW = np.array([-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999])
_OWN_USE_PU = 0.1  # at a standstill, a generator draws a few per cent
_HIGHEST_SHARE = 2.0  # of the largest power, as a rating may be out of date


def is_fill_value(power_mw: np.ndarray, rating_mw: np.ndarray, is_load: np.ndarray) -> np.ndarray:
    """What a logger writes for a gap. A load may reverse, so less is suspect there."""
    is_fill = power_mw < 0
    if not is_fill.any():
        return is_fill
    lowest_mw = -rating_mw * np.where(
        is_load, _HIGHEST_SHARE * LARGEST_PER_RATING[LOAD], _OWN_USE_PU
    )
    is_usual_fill = np.zeros(is_fill.shape, bool)
    is_usual_fill[is_fill] = np.isin(power_mw[is_fill].round(3), FILL_VALUES_MW)
    return np.isfinite(power_mw) & (rating_mw > 0) & (is_usual_fill | (power_mw < lowest_mw))


def is_in_another_unit(
    power_mw: np.ndarray, rating_mw: np.ndarray, is_load: np.ndarray
) -> np.ndarray:
    largest_mw = rating_mw * np.where(is_load, LARGEST_PER_RATING[LOAD], 1.0)
    return (power_mw > _HIGHEST_SHARE * largest_mw) & (power_mw < np.inf) & (rating_mw > 0)


def feeder_infeed_mw(
    power_mw: np.ndarray, forecast_mw: np.ndarray, rating_mw: np.ndarray, is_load: np.ndarray
) -> np.ndarray:
    """What sites put on a feeder: the power, or else the forecast, or else NaN.

    A generator's lies between 0 and its rating. A load's has the other sign, and is not cut off.
    """
    both_mw = np.array([power_mw, forecast_mw])
    both_mw[is_fill_value(both_mw, rating_mw, is_load) | np.isinf(both_mw)] = np.nan
    given_mw = np.where(np.isnan(both_mw[0]), both_mw[1], both_mw[0])
    return np.where(is_load, 0.0 - given_mw, np.minimum(np.maximum(given_mw, 0.0), rating_mw))
