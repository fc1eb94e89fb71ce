"""The screen: what a meter or a provider gets wrong, and so must not be learnt.

A step's verdict rests on that step and the day before it. So it never looks ahead, needs no state,
and does not depend on how a run is cut.
"""

from enum import IntEnum

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.kernel import kernel
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.kinds import LOAD, SOLAR, SPAN_PER_RATING
from mosaik_digmm.scheme.observations import Observations

_DAY_HOURS = 24
_FILL_VALUES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999)
_LOWEST_PU, _HIGHEST_PU = -0.1, 2.0  # own use is a few per cent, and a rating may be out of date
_FORECAST_MARGIN_PU, _OUTAGE_SHARE = 0.1, 0.1
_ZERO_PU, _CLEAR_PU = 0.001, 0.1
# Zeros are suspect once the other series has added up to so many hours at full power, if they set
# in at once or gently. Less is common in the nine public sets, as trips, storms and calms.
_ABRUPT_FULL_LOAD_HOURS, _GENTLE_FULL_LOAD_HOURS = 1.0, 3.0
_TRIP_HOURS = 2  # of zeros are learnt in any case
_STUCK_HOURS = 6
_CALM_HOURS = 22  # just short of the shortest day
_PLATEAU_PU = 0.9  # above this, power may really stand still
_NAMED_RUNS = 5


class Fault(IntEnum):
    """In a table or a message, its name is written in words."""

    NONE = 0
    FILL_VALUE = 1
    POWER_IN_ANOTHER_UNIT = 2
    STUCK_VALUE = 3
    ZEROS_AGAINST_THE_FORECAST = 4
    FILL_VALUE_IN_THE_FORECAST = 5
    FORECAST_ABOVE_THE_RATING = 6
    FORECAST_OF_ZEROS = 7
    RATING_LOWERED_WITHOUT_THE_FORECAST = 8

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


def find_faults(
    power_mw: np.ndarray,
    forecast_mw: np.ndarray,
    span_mw: np.ndarray,
    kind: np.ndarray,
    per_hour: int,
) -> np.ndarray:
    """Return the Fault of each (site, step). `kind` is (site, 1), and curtailed power is NaN."""
    span_mw = np.where(span_mw > 0, span_mw, np.nan)
    both_mw = np.array([power_mw, forecast_mw])
    power, forecast = np.where(np.isinf(both_mw), np.nan, both_mw) / span_mw

    def hours_in_run(goes_on: np.ndarray, counts: np.ndarray) -> np.ndarray:
        goes_on, counts = np.ascontiguousarray(goes_on), np.ascontiguousarray(counts, np.int64)
        return _count_in_run(goes_on, counts, _DAY_HOURS * per_hour) / per_hour

    def run_of_zeros(is_zero: np.ndarray, own: np.ndarray, other: np.ndarray) -> list[np.ndarray]:
        """Its hours so far, whether it set in at once, and whether the other series denies it."""
        if not is_zero.any():
            return [is_zero] * 3
        hours = hours_in_run(is_zero, is_zero)
        is_abrupt = hours_in_run(is_zero, _previous(own) > _CLEAR_PU) > 0
        limit = np.where(is_abrupt, 100 * _ABRUPT_FULL_LOAD_HOURS, 100 * _GENTLE_FULL_LOAD_HOURS)
        # In whole percent, which add up exactly.
        percent = np.where(other > _CLEAR_PU, 100 * np.minimum(other, 1), 0)
        return [hours, is_abrupt, (hours > _TRIP_HOURS) & (hours_in_run(is_zero, percent) > limit)]

    is_repeated = power_mw == _previous(power_mw)
    may_be_real = (power < _CLEAR_PU / 2) | ((power > _PLATEAU_PU) & (forecast > _CLEAR_PU))
    is_stuck = (hours_in_run(is_repeated, is_repeated) >= _STUCK_HOURS) & ~may_be_real
    *_, is_power_denied = run_of_zeros(power <= _ZERO_PU, power, forecast)

    zero_hours, is_abrupt, is_forecast_denied = run_of_zeros(forecast == 0, forecast, power)
    # With no power to test them against, as for tomorrow, zeros must look unlike a calm or a night.
    plausible_hours = np.where(is_abrupt & (kind != SOLAR), _TRIP_HOURS, _CALM_HOURS)
    is_untested = (zero_hours > plausible_hours) & np.isnan(power)

    # A forecast that follows an outage falls with the rating, at least half as far.
    share_left = span_mw / _previous(span_mw)
    stays = forecast_mw > _previous(forecast_mw) * (1 + share_left) / 2
    tests = {
        Fault.FILL_VALUE: _is_fill(power_mw, power),
        Fault.POWER_IN_ANOTHER_UNIT: power > _HIGHEST_PU,
        Fault.FILL_VALUE_IN_THE_FORECAST: _is_fill(forecast_mw, forecast),
        Fault.RATING_LOWERED_WITHOUT_THE_FORECAST: (share_left < 1 - _OUTAGE_SHARE) & stays,
        Fault.FORECAST_ABOVE_THE_RATING: forecast > 1 + _FORECAST_MARGIN_PU * (kind != LOAD),
        Fault.STUCK_VALUE: is_stuck,
        Fault.ZEROS_AGAINST_THE_FORECAST: is_power_denied,
        Fault.FORECAST_OF_ZEROS: is_forecast_denied | is_untested,
    }
    faults = np.zeros(power.shape, np.int8)
    for fault, applies in reversed(tests.items()):  # the first that applies is the verdict
        faults[applies] = fault.value
    return faults


def _is_fill(values_mw: np.ndarray, values_pu: np.ndarray) -> np.ndarray:
    is_fill, negative = values_pu < _LOWEST_PU, values_pu < 0
    if negative.any():
        is_fill[negative] |= np.isin(values_mw[negative].round(3), _FILL_VALUES)
    return is_fill


def _previous(values: np.ndarray) -> np.ndarray:
    previous = np.empty_like(values)
    previous[:, :1], previous[:, 1:] = np.nan, values[:, :-1]
    return previous


@kernel
def _count_in_run(goes_on: np.ndarray, counts: np.ndarray, most_steps: int) -> np.ndarray:
    """The sum of `counts` since `goes_on` was false, within the last `most_steps`."""
    totals = np.zeros(counts.shape, np.int64)
    for site in range(len(counts)):
        total, length = 0, 0
        for step in range(counts.shape[1]):
            if goes_on[site, step]:
                total, length = total + counts[site, step], length + 1
                if length > most_steps:
                    total -= counts[site, step - most_steps]
            else:
                total, length = 0, 0
            totals[site, step] = total
    return totals


def faults_in(given: Observations, kind: np.ndarray, clock: Clock) -> np.ndarray:
    """The Fault of each (step, site), for observations that have their ratings in every step."""
    span_mw = given.rating_mw * SPAN_PER_RATING[kind]
    power_mw, forecast_mw = given.unflagged_power_mw.T, given.forecast_mw[..., 0].T
    return find_faults(power_mw, forecast_mw, span_mw.T, kind[:, None], clock.per_hour).T


def fault_table(faults: np.ndarray, times: pd.Index, sites: list[str]) -> pd.DataFrame:
    """A row for each run of one fault at one site, in order of time."""
    padded = np.pad(faults.T, ((0, 0), (1, 1)))
    changes = padded[:, 1:] != padded[:, :-1]
    site, first = np.nonzero(changes[:, :-1] & (faults.T > 0))
    last = np.nonzero(changes[:, 1:] & (faults.T > 0))[1]
    table = pd.DataFrame(
        {
            "site": np.array(sites, dtype=object)[site],
            "first": times[first],
            "last": times[last],
            "steps": last - first + 1,
            "fault": [str(Fault(code)) for code in faults[first, site]],
        }
    )
    return table.sort_values("first", kind="stable", ignore_index=True)


def fault_message(table: pd.DataFrame) -> str:
    """It names the last of the runs in a `fault_table`."""
    runs = [
        f"'{site}', {fault}, " + (f"from {first} to {last}" if steps > 1 else f"at {first}")
        for site, first, last, steps, fault in table.tail(_NAMED_RUNS).itertuples(index=False)
    ]
    if len(table) > _NAMED_RUNS:
        runs.append(f"and {len(table) - _NAMED_RUNS:,} earlier runs")
    remedy = "Check that all are in MW, and correct them or leave them blank."
    if table["fault"].str.contains("rating").any():
        remedy += " When an outage lowers a rating, the forecast must follow."
    if table["fault"].str.contains("^forecast|in the forecast").any():
        remedy += " Reserve is still sized from a suspect forecast."
    return (
        f"Suspect values are not learnt: {'; '.join(runs)}. {remedy} If they are right, "
        "turn the screen off."
    )
