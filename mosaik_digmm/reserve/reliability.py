"""Whether reserve was exceeded as rarely as it should be. See docs/reference/results.md."""

import math
from typing import Any

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from mosaik_digmm.reserve.rule import USUAL_RELIABILITY

KEPT, BROKEN, UNDECIDED = "kept", "broken", "too short to tell"
TOLERATED_RATIO = 1.5
"""No finite run shows that the ratio is at most 1. "Kept" shows that it is at most this."""

CLEAR_PU = 0.02  # reserve that ends nearer to a bound of the power is hardly ever exceeded
_TAIL = 0.025
_BLOCK_HOURS, _MIN_BLOCK_HOURS, _BLOCKS = 168, 48, 8
_RUN_HOURS = 6  # of a run of exceedances at all sites that the data may just not have shown
_HISTORY_EXCEEDANCES = 3  # where fewer are expected, one history in twenty or more has none


def could_be_exceeded(
    reserve_mw: np.ndarray, largest_need_mw: np.ndarray, rating_mw: np.ndarray
) -> np.ndarray:
    """Mark (direction, ...) where the reserve ends clear of both bounds of the power."""
    clear_mw = CLEAR_PU * rating_mw
    return (largest_need_mw - reserve_mw > clear_mw) & (
        largest_need_mw[::-1] + reserve_mw > clear_mw
    )


def judge_reliability(
    exceeded: np.ndarray, possible: np.ndarray, reliability: np.ndarray, per_hour: int = 1
) -> dict[str, Any]:
    """Exceedances (step, holder) over those that `reliability` allows, where `possible`.

    The reliability is (step,), or (step, holder).
    """
    reliability = reliability.reshape(len(reliability), -1)
    possible = possible & (reliability > 0)  # a level of 0 allows anything
    cells, exceedances = possible.sum(axis=1), (exceeded & possible).sum(axis=1)
    nominal = np.where(possible, 1 - reliability, 0.0).sum(axis=1)
    ratio = low = high = math.nan
    if nominal.any():
        ratio = exceedances.sum() / nominal.sum()
        low, high = _exceedance_interval(exceedances, nominal, cells, per_hour) / nominal.sum()
    return {
        "possible_steps": int(cells.sum()),
        "misses": int(exceedances.sum()),
        "promised_misses": nominal.sum(),
        "ratio": ratio,
        "ratio_low": low,
        "ratio_high": high,
        "verdict": BROKEN if low > 1 else KEPT if high <= TOLERATED_RATIO else UNDECIDED,
    }


def _exceedance_interval(
    exceedances: np.ndarray, nominal: np.ndarray, cells: np.ndarray, per_hour: int
) -> np.ndarray:
    """The 95 % interval of the expected number of exceedances, from each step's counts.

    It is the exact Poisson interval, in units of as many as come together. Its upper end
    allows for one more run than was seen, so that it holds with no exceedance at all.
    """
    steps, total = len(exceedances), exceedances.sum()
    hours = min(max(steps / per_hour / _BLOCKS, _MIN_BLOCK_HOURS), _BLOCK_HOURS)
    block = np.arange(steps) * max(int(steps / per_hour / hours), 1) // steps
    seen, allowed = np.bincount(block, exceedances), np.bincount(block, nominal)
    if (blocks := np.count_nonzero(allowed)) < 2:
        return np.array([0.0, cells.sum()])
    scatter = ((seen - total * allowed / allowed.sum()) ** 2).sum() * blocks / (blocks - 1)
    doubt = (stdtrit(blocks - 1, _TAIL) / ndtri(_TAIL)) ** 2  # few blocks tell the scatter badly
    together = max(scatter / max(total, 1), 1.0) * doubt
    low = together * gammaincinv(total / together, _TAIL) if total else 0.0
    run = max(together, _RUN_HOURS * per_hour * cells.max())
    mean, variance = total + run, total * together + run**2
    high = variance / mean * gammaincinv(mean**2 / variance, 1 - _TAIL)
    return np.array([low, min(high, cells.sum())])


def history_hours_needed(reliability: float) -> int:
    """The history that can support a level. More sites do not shorten it: they share weather.

    Up to the usual level, the priors serve and none is asked for.
    """
    if not USUAL_RELIABILITY < round(reliability, 9) < 1:
        return 0
    return math.ceil(round(_HISTORY_EXCEEDANCES / (1 - reliability), 3))
