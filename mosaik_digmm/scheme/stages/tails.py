"""How far each tail quantile must be stretched to be missed as seldom as it says.

A quantile at 0 or at the rating cannot be missed, so only steps in which it lies clear of both
count. Misses are counted for a whole range of stretches at once. There is then no feedback to wind
up, and the counts of many sites add up.
"""

import math

import numpy as np

from mosaik_digmm._kernel import inner

SHARES = np.array([0.025, 0.01, 0.001])
SIDES = np.array([-1.0, 1.0])  # below the median, and above it
_LOG_STRETCHES = np.linspace(-0.4, 1.0, 15)
_STRETCHES = np.exp(_LOG_STRETCHES)
_CLEAR_ANGLE = math.asin(math.sqrt(0.02)) * 2 / math.pi
COUNTS_SHAPE = (len(SIDES), len(SHARES), len(_STRETCHES))

_PRIOR_MISSES = 25 * np.sqrt(SHARES / SHARES[0])  # what the prior is worth, for one site
# It stretches the lower tail most, for the trips and storms that a short history has not seen.
_DAY_AHEAD_LOG_STRETCHES = np.array([[0.08, 0.14, 0.18], [0.01, 0.04, 0.05]])
_PRIOR_SLOPE = 4.0  # misses fall with this power of the stretch, as in a t with 4 degrees


@inner
def count_excess(
    excess: np.ndarray, median: float, widths: np.ndarray, outcome: float, hours: float
) -> None:
    """Add a step's misses less its promised ones, for the quantiles `widths` from the median."""
    for side in range(len(SIDES)):
        for level in range(len(SHARES)):
            sign, share, counts = SIDES[side], SHARES[level], excess[side, level]
            width, beyond = widths[side, level], sign * (outcome - median)
            for k in range(len(_STRETCHES)):
                end = median + sign * width * _STRETCHES[k]
                is_clear = (end > _CLEAR_ANGLE) & (end < 1 - _CLEAR_ANGLE)
                is_missed = beyond > width * _STRETCHES[k]
                counts[k] += (is_missed - share) * hours * is_clear


def prior_excess(site_count: int, lead_hours: float) -> np.ndarray:
    """What is added to the counts. Sites that miss together tell less, so it grows with them."""
    expected = _DAY_AHEAD_LOG_STRETCHES * min(0.25 + lead_hours / 32, 1.0)
    shape = np.expm1(-_PRIOR_SLOPE * (_LOG_STRETCHES - expected[..., None]))
    return math.sqrt(site_count) * _PRIOR_MISSES[:, None] * shape


@inner
def log_stretch(excess: np.ndarray) -> float:
    """Of the least stretch at which the misses no longer exceed the promise."""
    for k in range(len(excess)):
        if excess[k] <= 0:
            back = excess[k] / (excess[k] - excess[k - 1]) if k else 0.0
            return _LOG_STRETCHES[k] - back * (_LOG_STRETCHES[1] - _LOG_STRETCHES[0])
    return _LOG_STRETCHES[-1]
