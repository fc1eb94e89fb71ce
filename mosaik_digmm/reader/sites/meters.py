"""Cumulative readings of an energy meter, as against each step's energy."""

import re

import numpy as np
import pandas as pd

from mosaik_digmm.common.steps import times_of
from mosaik_digmm.reader.names import squashed
from mosaik_digmm.reader.sites.own_steps import HOUR, gaps_of, own_spans

_NAMED_SO = re.compile("cumul|kumul|register|counter|meterreading|zahlerstand|lifetime")
_RISES_PER_FALL = 10  # a counter may be reset every day
_LONGER_THAN_A_RAMP = 18 * HOUR
_MORE_THAN_A_FLEET_MW = 200_000
_ROWS_GLANCED_AT = 200
_SPIKE = 10  # times its neighbours, and times what nine steps in ten stay below


def cumulative_columns(
    values: pd.DataFrame, may_be: np.ndarray, is_energy: np.ndarray
) -> list[str]:
    """Return the columns that all but never fall."""
    falls = (np.diff(values.to_numpy()[:_ROWS_GLANCED_AT], axis=0) < 0).sum(axis=0)
    suspects = np.flatnonzero(may_be & (falls <= _ROWS_GLANCED_AT / _RISES_PER_FALL))
    found = [i for i in suspects if _is_cumulative(values.iloc[:, i].dropna(), is_energy[i])]
    return list(values.columns[found])


def _is_cumulative(readings: pd.Series, is_energy: bool) -> bool:
    changes = np.diff(readings.to_numpy())
    rises, rise_times = changes[changes > 0], times_of(readings)[1:][changes > 0]
    if len(rises) < max(2, _RISES_PER_FALL * (changes < 0).sum()):
        return False
    if _NAMED_SO.search(squashed(str(readings.name))):
        return True
    if len(rises) < _RISES_PER_FALL or np.ptp(rise_times) < _LONGER_THAN_A_RAMP:
        return False
    # A straight line is a test signal, unless it begins too high for one.
    is_straight = np.isclose(rises[1:], rises[:-1], rtol=0.02).mean() > 0.75
    too_high = max(10, 200 * np.median(rises)) if is_energy else _MORE_THAN_A_FLEET_MW
    return bool(not is_straight or readings.iloc[0] > too_high)


def often_falls(readings: pd.Series) -> bool:
    changes = readings.dropna().diff()
    return bool((changes < 0).sum() > max(2, (changes > 0).sum() / 2))


def mean_power(readings: pd.Series) -> pd.Series:
    """Return the power from each reading to the next, or NaN at a gap, a reset or a jump."""
    gaps, following = gaps_of(readings), readings.shift(-1)
    rises = following - readings
    power = (rises * HOUR / gaps).where(gaps <= 1.5 * own_spans(readings))
    # A logger that loses its meter writes 0 for a while, and then the true reading again.
    has_fallen = rises.where(rises != 0).ffill().shift() < 0
    is_back = has_fallen & (following >= readings.where(rises < 0).ffill())
    is_out = is_back.where(rises != 0).astype(float).bfill() > 0
    usual_high = power[power > 0].quantile(0.9, interpolation="lower")
    around = np.fmax(np.fmax(power.shift(), power.shift(-1)), usual_high)
    return power.mask((rises < 0) | is_out | (power > _SPIKE * around))
