"""Runs of zeros and of repeated values, followed step by step for the screen.

A site's state is of STATE_SHAPE, and starts as zeros. Power is in p.u. of the site's largest.
"""

import math

import numpy as np

from mosaik_digmm._plumbing.kernel import inner, kernel

# What `follow_runs` finds, each a bit of its result.
STUCK, POWER_ZEROS, FORECAST_ZEROS, FORECAST_REPEATED, RECURS, DOUBTED = (1 << n for n in range(6))

# The rows of the state. Those of zeros have the run's hours, the value before it, and the
# other series' full-load hours in it. Those that recur have a fading count and the run's hours.
_POWER_ZEROS, _FORECAST_ZEROS, _HOURS = 0, 1, 2
_RECURRING_STUCK, _RECURRING_POWER_ZEROS, _RECURRING_FORECAST_ZEROS = 3, 4, 5
_STUCK_HOURS, _REPEATED_HOURS, _NONZERO_HOURS = 0, 1, 2  # along the row _HOURS
STATE_SHAPE = 6, 3

_ZERO_PU, _CLEAR_PU = 0.001, 0.1
# Zeros are suspect once the other series has added up to so many hours at full power, if they set
# in at once or gently. Less is common in the nine public sets, as trips, storms and calms.
_ABRUPT_FULL_LOAD_HOURS, _GENTLE_FULL_LOAD_HOURS = 1.0, 3.0
_TRIP_HOURS = 2  # of zeros are learnt in any case
_CALM_HOURS = 22  # just short of the shortest day
_SELDOM_ZERO_HOURS = 900  # a provider that gives no 0 for so long does not give one for a calm
_LULL_PU, _LULL_HOURS = 0.02, 6  # but for a short one that comes gently
_LEAST_STUCK_HOURS, _LEAST_REPEATED_HOURS = 6, 4
_PLATEAU_PU = 0.9  # above this, power may really stand still
_MEMORY_HOURS = 4000  # so one run makes the next a recurring one for about four months
_LONGEST_RECURRING_HOURS = 48  # beyond, it is a stop that is known, and no forecast error
_ROUNDING_HOURS = 1e-6


@inner
def _are_zeros_denied(
    run: np.ndarray, is_zero: bool, before: float, other: float, hours: float
) -> bool:
    if not is_zero:
        run[0] = run[1] = run[2] = 0.0
        return False
    run[0] += hours
    if before > run[1]:
        run[1] = before
    if other > _CLEAR_PU:
        run[2] += min(other, 1.0) * hours
    limit = _ABRUPT_FULL_LOAD_HOURS if run[1] > _CLEAR_PU else _GENTLE_FULL_LOAD_HOURS
    return run[0] > _TRIP_HOURS + _ROUNDING_HOURS and run[2] > limit + _ROUNDING_HOURS


@inner
def _recurs(record: np.ndarray, is_suspect: bool, is_sound: bool, hours: float) -> bool:
    """Whether a suspect step lies early in a run, and such a run has ended before."""
    record[0] *= 1 - hours / _MEMORY_HOURS
    if is_sound and record[1] > 0:
        record[0] += 1
        record[1] = 0.0
    elif is_suspect or record[1] > 0:
        record[1] += hours
    return is_suspect and record[0] > 0.5 and record[1] <= _LONGEST_RECURRING_HOURS


@inner
def _is_doubted(state: np.ndarray, forecast: float, day_before: float, is_solar: bool) -> bool:
    """Whether a forecast of 0 is unlike a calm or a night, by the forecasts alone."""
    hours, before = state[_FORECAST_ZEROS, 0], state[_FORECAST_ZEROS, 1]
    if forecast != 0:
        return False
    if hours > _CALM_HOURS + _ROUNDING_HOURS:
        return True
    if is_solar:
        return day_before > _CLEAR_PU
    is_long = hours > _LULL_HOURS + _ROUNDING_HOURS
    if state[_HOURS, _NONZERO_HOURS] > _SELDOM_ZERO_HOURS:
        return is_long or before > _LULL_PU
    return is_long and before > _CLEAR_PU


@inner
def _take_step(
    state: np.ndarray,
    power: np.ndarray,
    forecast: np.ndarray,
    t: int,
    per_hour: int,
    is_solar: bool,
) -> int:
    hours, day, counted = 1 / per_hour, 24 * per_hour, state[_HOURS]
    now, expected = abs(power[t]), abs(forecast[t])
    before = power[t - 1] if t else np.nan
    expected_before = abs(forecast[t - 1]) if t else np.nan
    day_before = forecast[t - day] if t >= day else np.nan

    counted[_STUCK_HOURS] = counted[_STUCK_HOURS] + hours if power[t] == before else 0.0
    may_be_real = now < _CLEAR_PU / 2 or (now > _PLATEAU_PU and expected > _CLEAR_PU)
    is_stuck = counted[_STUCK_HOURS] > _LEAST_STUCK_HOURS - _ROUNDING_HOURS and not may_be_real

    if forecast[t] != day_before:
        counted[_REPEATED_HOURS] = 0.0
    elif _ZERO_PU < expected < _PLATEAU_PU:  # calms, nights and full power repeat by themselves
        counted[_REPEATED_HOURS] += hours
    is_repeated = counted[_REPEATED_HOURS] > _LEAST_REPEATED_HOURS - _ROUNDING_HOURS

    if expected > 0:
        has_zeros_ended = state[_FORECAST_ZEROS, 0] > 0
        counted[_NONZERO_HOURS] = hours if has_zeros_ended else counted[_NONZERO_HOURS] + hours
    has_power_zeros = _are_zeros_denied(
        state[_POWER_ZEROS], now <= _ZERO_PU, abs(before), expected, hours
    )
    has_forecast_zeros = _are_zeros_denied(
        state[_FORECAST_ZEROS], expected == 0, expected_before, now, hours
    )
    is_doubted = _is_doubted(state, expected, day_before, is_solar)

    is_sound = now > _ZERO_PU and expected > 0 and not is_stuck
    recurs = _recurs(state[_RECURRING_STUCK], is_stuck, is_sound, hours)
    recurs |= _recurs(state[_RECURRING_POWER_ZEROS], has_power_zeros, is_sound, hours)
    recurs |= _recurs(state[_RECURRING_FORECAST_ZEROS], has_forecast_zeros, is_sound, hours)
    is_untested = is_doubted and math.isnan(now)  # as for tomorrow
    return (
        STUCK * is_stuck
        + POWER_ZEROS * has_power_zeros
        + FORECAST_ZEROS * (has_forecast_zeros or is_untested)
        + FORECAST_REPEATED * is_repeated
        + RECURS * recurs
        + DOUBTED * is_doubted
    )


@kernel
def follow_runs(
    state: np.ndarray,
    power: np.ndarray,
    forecast: np.ndarray,
    is_solar: np.ndarray,
    per_hour: int,
    first: int,
    keep_at: int,
) -> np.ndarray:
    """What is found at each (site, step) from `first` on. `state` moves on to before `keep_at`."""
    found = np.zeros(power.shape, np.uint8)
    for site in range(len(power)):
        own = state[site].copy()
        for t in range(first, power.shape[1]):
            found[site, t] = _take_step(
                own, power[site], forecast[site], t, per_hour, is_solar[site]
            )
            if t + 1 == keep_at:
                for row in range(own.shape[0]):
                    for field in range(own.shape[1]):
                        state[site, row, field] = own[row, field]
    return found
