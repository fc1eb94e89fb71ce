"""Whether a series' recent errors no longer fit its usual ones, whatever the cause.

It is a cumulative sum of the errors' excess over a multiple of the usual one (Page, "Continuous
inspection schemes", 1954), on arcsine-transformed power. Its state is a row of STATE_SIZE zeros.
"""

import math

import numpy as np

from mosaik_digmm._plumbing.kernel import inner, kernel

STATE_SIZE = 5
_USUAL, _KNOWN_HOURS, _EVIDENCE, _EPISODE_HOURS, _EPISODES = range(STATE_SIZE)

# In usual errors. They were chosen so that the nine public sets, as they are, seldom raise it.
_TOLERATED, _LARGEST, _LARGEST_USUAL = 1.7, 12.0, 4.0
_ALARM, _MOST_EVIDENCE = 80.0, 110.0  # in hours times those; the gap is the time to recover
_ERROR_FLOOR, _STILL_PU = 0.001, 0.001
_LEAST_HOURS, _USUAL_HOURS = 168.0, 4000.0
_LONGEST_HOURS = 21 * 24.0  # then it is no mishap, but how things are
_RECURRING_EPISODES = 1.5


@inner
def _angle(power_pu: float) -> float:
    return math.asin(math.sqrt(power_pu)) * 2 / math.pi


@inner
def _take_error(state: np.ndarray, error: float, hours: float) -> None:
    usual = state[_USUAL] + _ERROR_FLOOR
    if state[_KNOWN_HOURS] >= _LEAST_HOURS:
        excess = min(error / usual, _LARGEST) - _TOLERATED
        state[_EVIDENCE] = min(max(state[_EVIDENCE] + excess * hours, 0.0), _MOST_EVIDENCE)
        error = min(error, _LARGEST_USUAL * usual)
    if state[_EVIDENCE] > _ALARM:
        state[_EPISODE_HOURS] += hours
    elif state[_EVIDENCE] == 0 and state[_EPISODE_HOURS] > 0:
        state[_EPISODES] += 1
        state[_EPISODE_HOURS] = 0.0
    state[_EPISODES] *= 1 - hours / _USUAL_HOURS
    if not _is_withheld(state):
        state[_KNOWN_HOURS] += hours
        state[_USUAL] += (error - state[_USUAL]) * hours / min(state[_KNOWN_HOURS], _USUAL_HOURS)


@inner
def _is_withheld(state: np.ndarray) -> bool:
    """Episodes that recur, or last, are what reserve is for."""
    is_usual = state[_EPISODES] > _RECURRING_EPISODES or state[_EPISODE_HOURS] > _LONGEST_HOURS
    return state[_EVIDENCE] > _ALARM and not is_usual


@kernel
def follow_fit(
    state: np.ndarray, power_pu: np.ndarray, forecast_pu: np.ndarray, per_hour: int, keep_at: int
) -> np.ndarray:
    """Mark the steps (series, step) that misfit. `state` moves on by `keep_at` steps."""
    is_misfit = np.zeros(power_pu.shape, np.bool_)
    for series in range(len(power_pu)):
        own = state[series].copy()
        for step in range(power_pu.shape[1]):
            power, forecast = power_pu[series, step], forecast_pu[series, step]
            if not math.isnan(power + forecast) and max(power, forecast) > _STILL_PU:
                _take_error(own, abs(_angle(power) - _angle(forecast)), 1 / per_hour)
            is_misfit[series, step] = _is_withheld(own)
            if step + 1 == keep_at:
                for field in range(STATE_SIZE):
                    state[series, field] = own[field]
    return is_misfit
