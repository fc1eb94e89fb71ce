"""From a series at its own steps to the step that is asked for.

Tables here are indexed by seconds since 1970: the time, or the issue time and the time.
"""

import itertools
from functools import partial

import numpy as np
import pandas as pd

from mosaik_digmm.reader import limits
from mosaik_digmm.reader.stage3_times.wall_clock import DAY, usual_step
from mosaik_digmm.steps import ISSUE_TIME, held, in_force

_FINEST_GRID = 300  # every step that is offered is a multiple of it
_EVEN_GAPS = 4  # a gap is a step only if it recurs so often in a row: otherwise rows are missing


def times_of(values: pd.DataFrame | pd.Series) -> np.ndarray:
    return values.index.get_level_values(-1).to_numpy()


def index_of(times: np.ndarray | pd.Index, issued: np.ndarray | pd.Index | None) -> pd.Index:
    if issued is None:
        return pd.Index(times, name="time")
    return pd.MultiIndex.from_arrays([issued, times], names=[ISSUE_TIME, "time"])


def with_times(values: pd.DataFrame, times: np.ndarray) -> pd.DataFrame:
    issued = values.index.get_level_values(0) if values.index.nlevels > 1 else None
    return values.set_axis(index_of(times, issued))


def every_level(values: pd.DataFrame | pd.Series) -> list[int] | int:
    return [0, 1] if values.index.nlevels > 1 else 0


def mirrored(values: pd.DataFrame, offset: int) -> pd.DataFrame:
    """Turn time round, so that stamps which mark ends can be treated as starts, and back."""
    return with_times(values, -times_of(values) - offset).iloc[::-1]


def common_grid(values: pd.DataFrame, step: int) -> int:
    """Return the longest step that divides `step` and has every row on it."""
    return int(np.gcd.reduce(times_of(values), initial=step))


def step_means(values: pd.DataFrame, step: int) -> pd.DataFrame:
    """Return the mean of the rows in each step, by the step's start."""
    if values.index.nlevels > 1 and (times_of(values) % step).any():
        check = partial(limits.check_size, "The issues of the forecast", values.shape[1], 0)
        values = in_force(values, times_of(values) // step, check)
    values = with_times(values, times_of(values) // step * step)
    return values if values.index.is_unique else values.groupby(level=every_level(values)).mean()


def held_over_spans(values: pd.DataFrame, step: int) -> tuple[pd.DataFrame, bool]:
    """Repeat coarser values over the time that they span, and say whether there were any."""
    if common_grid(values, step) % _FINEST_GRID:
        values = step_means(values, step)
    grid = common_grid(values, step)
    # Blank cells are passed over, since an hourly column may stand in a table of quarter-hours.
    alike: dict[bytes, list[str]] = {}
    for site in values:
        alike.setdefault(values[site].isna().to_numpy().tobytes(), []).append(site)
    filled = [values[sites].dropna() for sites in alike.values()]
    spread = [_held(_held_by_issue(part, grid), grid) if len(part) > 1 else part for part in filled]
    if sum(map(len, spread)) == sum(map(len, filled)):
        return values, False
    return pd.concat([values[[]], *spread], axis=1)[values.columns].sort_index(), True


def _held(values: pd.DataFrame, grid: int) -> pd.DataFrame:
    stamped = with_times(values, times_of(values).astype("datetime64[s]"))
    spread = held(stamped, pd.Timedelta(seconds=grid).as_unit("s"))
    return with_times(spread, times_of(spread).astype("datetime64[s]").astype(np.int64))


def _held_by_issue(values: pd.DataFrame, grid: int) -> pd.DataFrame:
    """Issues may differ in their steps, so each is judged apart from the others' times."""
    if values.index.nlevels == 1:
        return values
    issued = values.index.get_level_values(0).to_numpy()
    gaps = pd.Series(times_of(values)).groupby(issued).diff()
    shortest = gaps.groupby(issued).transform("min").fillna(0).to_numpy()
    return pd.concat([_held_apart(alike, grid) for _, alike in values.groupby(shortest)])


def _held_apart(values: pd.DataFrame, grid: int) -> pd.DataFrame:
    """Lay the issues one after another, which holds them all in one go."""
    issued, times = values.index.get_level_values(0), times_of(values)
    moments = issued.unique().sort_values()
    apart = int(np.ptp(times)) + DAY
    spread = _held(with_times(values, times + apart * moments.get_indexer(issued)), grid)
    shifts = apart * moments.get_indexer(spread.index.get_level_values(0))
    return with_times(spread, times_of(spread) - shifts)


def over_stated_spans(values: pd.DataFrame, spans: np.ndarray, step: int) -> pd.DataFrame:
    """Repeat each row over the seconds that the file says it covers."""
    grid = np.gcd.reduce(spans, initial=step)
    rows = np.repeat(np.arange(len(values)), spans // grid)
    within = np.arange(len(rows)) - np.searchsorted(rows, rows)
    return with_times(values.iloc[rows], times_of(values)[rows] + grid * within)


def energy_as_power(values: pd.DataFrame, is_energy: np.ndarray) -> pd.DataFrame:
    """Divide energy by the hours that each value covers."""
    lengths = np.tile(_row_lengths(values)[:, None], len(is_energy))
    times = times_of(values)
    for column in np.flatnonzero(is_energy & values.isna().any().to_numpy()):
        # An hourly column in a table of quarter-hours holds an hour's energy.
        gaps = np.diff(np.unique(times[values.iloc[:, column].notna()]))
        if len(gaps) >= _EVEN_GAPS and usual_step(times) < gaps.min() <= 3600:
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
        if last - first >= _EVEN_GAPS and 0 < gaps[first] <= 3600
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
    times = times_of(values.dropna() if values.count() > _EVEN_GAPS else values)
    if len(times) > 1 and not adds_up(usual_step(times), step):
        return times[0], usual_step(times)
    for first, last, gap in _even_runs(times):
        if times[last] - times[first] >= DAY - gap and not adds_up(gap, step):
            return times[first], gap
    return None
