"""What a series shows of its own steps. Times are seconds since 1970."""

import itertools

import numpy as np
import pandas as pd

from mosaik_digmm.common.steps import EVEN_GAPS, times_of, with_times
from mosaik_digmm.reader.times.wall_clock import DAY, usual_step


def mirrored(values: pd.DataFrame, offset: int) -> pd.DataFrame:
    """Turn time round, so that stamps which mark ends can be treated as starts, and back."""
    return with_times(values, -times_of(values) - offset).iloc[::-1]


def energy_as_power(values: pd.DataFrame, is_energy: np.ndarray) -> pd.DataFrame:
    """Divide energy by the hours that each value covers."""
    if not is_energy.any():
        return values
    lengths = np.tile(_row_lengths(values)[:, None], len(is_energy))
    times = times_of(values)
    for column in np.flatnonzero(is_energy & values.isna().any().to_numpy()):
        # An hourly column in a table of quarter-hours holds an hour's energy.
        gaps = np.diff(np.unique(times[values.iloc[:, column].notna()]))
        if len(gaps) >= EVEN_GAPS and usual_step(times) < gaps.min() <= 3600:
            lengths[:, column] = gaps.min()
    return values * np.where(is_energy, 3600 / lengths, 1.0)


def _row_lengths(values: pd.DataFrame) -> np.ndarray:
    times = times_of(values)
    if values.index.nlevels == 1:
        return _lengths(times)
    distinct, positions = np.unique(times, return_inverse=True)
    # An issue with even steps of its own goes by those.
    issued = values.index.get_level_values(0).to_numpy()
    before = pd.Series(times).groupby(issued).diff()
    own = before.shift(-1).fillna(before)
    is_even = (own <= 3600) & ((own == before) | (own == before.shift(-2)))
    return np.where(is_even, own, _lengths(distinct)[positions])


def _even_runs(times: np.ndarray) -> list[tuple[int, int, int]]:
    """Return the first row, the last row and the gap of each stretch of equal gaps."""
    gaps = np.diff(times)
    edges = np.flatnonzero(np.diff(gaps, prepend=-1, append=-1))
    return [
        (int(first), int(last), int(gaps[first]))
        for first, last in itertools.pairwise(edges)
        if last - first >= EVEN_GAPS and 0 < gaps[first] <= 3600
    ]


def _lengths(times: np.ndarray) -> np.ndarray:
    """Return the seconds that each row covers. A market may change its step within a file."""
    lengths = np.full(len(times), min(usual_step(times), 3600))
    for first, last, gap in _even_runs(times):
        lengths[first : last + (last == len(times) - 1)] = gap
    return lengths


def has_finer_stretch(values: pd.DataFrame, step: int) -> bool:
    return any(gap < step for *_, gap in _even_runs(np.unique(times_of(values))))


def adds_up(own_step: int, step: int) -> bool:
    """Samples that are far finer than the step need not divide it."""
    return step % own_step == 0 or 10 * own_step <= step


def misfit(values: pd.Series, step: int) -> tuple[int, int] | None:
    """Return a time from which on the values do not add up to `step`, and their own step there."""
    times = times_of(values.dropna() if values.count() > EVEN_GAPS else values)
    if len(times) > 1 and not adds_up(usual_step(times), step):
        return times[0], usual_step(times)
    for first, last, gap in _even_runs(times):
        if times[last] - times[first] >= DAY - gap and not adds_up(gap, step):
            return times[first], gap
    return None
