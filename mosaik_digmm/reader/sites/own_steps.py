"""The span that each row of a series covers, and what follows from it. Times are in seconds."""

import numpy as np
import pandas as pd

from mosaik_digmm.common.steps import EVEN_GAPS, repeated, times_of, with_times
from mosaik_digmm.reader.times.wall_clock import DAY, usual_step

HOUR = 3600
LONGEST_INTERPOLATED = 6 * HOUR
_FINEST_GRID = 300  # every step that is offered is a multiple of it


def gaps_of(values: pd.DataFrame | pd.Series, marks_ends: bool = False) -> np.ndarray:
    """Return the time to the next row of the same issue, or since the last, or else 0."""
    gaps = np.diff(times_of(values))
    if values.index.nlevels > 1:
        gaps[np.diff(values.index.codes[0]) != 0] = 0
    return np.append(0, gaps) if marks_ends else np.append(gaps, 0)


def own_spans(
    values: pd.DataFrame | pd.Series, marks_ends: bool = False, longest: int = HOUR
) -> np.ndarray:
    """Return the seconds that each of the sorted rows covers.

    A series may change its step, which equal gaps in a row show. Other long gaps are lost rows.
    """
    gaps = gaps_of(values, marks_ends)
    if len(gaps) > 1 and (gaps == gaps.max()).sum() == len(gaps) - 1:
        return np.full(len(gaps), gaps.max())
    runs = np.diff(np.flatnonzero(np.diff(gaps, prepend=-1, append=-1)))
    steps = pd.Series(gaps).where((gaps > 0) & (gaps <= longest))
    even = steps.where(np.repeat(runs >= EVEN_GAPS, runs))
    if values.index.nlevels == 1:
        spans = np.fmin(even.ffill(), even.bfill())
    else:
        issue = values.index.codes[0]
        spans = np.fmin(even.groupby(issue).ffill(), even.groupby(issue).bfill())
        spans = spans.fillna(steps.groupby(issue).transform("min"))
    return spans.fillna(usual_step(times_of(values))).to_numpy(np.int64)


def adds_up(span: np.ndarray | int, step: int) -> np.ndarray:
    """Samples that are far finer than the step need not divide it."""
    return np.logical_or(step % span == 0, 10 * span <= step)


def misfit(spans: np.ndarray, step: int, are_stated: bool) -> int | None:
    """Return the first row that does not add up to `step`. Under a day of gaps are lost rows."""
    is_off = ~adds_up(spans, step)
    if not are_stated and 0 < is_off.mean() <= 0.5:
        stretch = np.cumsum(~is_off)
        is_off &= np.bincount(stretch, spans * is_off)[stretch] >= DAY
    return int(is_off.argmax()) if is_off.any() else None


def energy_as_power(values: pd.DataFrame, is_energy: np.ndarray, spans: np.ndarray) -> pd.DataFrame:
    """Divide energy by the hours that each value covers."""
    seconds = np.tile(spans[:, None], len(is_energy))
    times = times_of(values)
    for column in np.flatnonzero(is_energy & values.isna().any().to_numpy()):
        # An hourly column in a table of quarter-hours holds an hour's energy.
        gaps = np.diff(np.unique(times[values.iloc[:, column].notna()]))
        if len(gaps) >= EVEN_GAPS and usual_step(times) < gaps.min() <= HOUR:
            seconds[:, column] = gaps.min()
    return values * np.where(is_energy, HOUR / seconds, 1.0)


def held(values: pd.DataFrame, spans: np.ndarray, step: int) -> pd.DataFrame:
    """Repeat each row over its span, so that a step's mean weights the rows by time."""
    grid = np.gcd.reduce(np.append(spans, times_of(values)), initial=step)
    grid = _FINEST_GRID if grid % _FINEST_GRID else grid
    return repeated(values, -(-spans // grid), grid)


def held_by_hours(values: pd.DataFrame) -> pd.DataFrame:
    """Repeat rows for even blocks of up to a day, hour by hour.

    Such blocks may come before or after finer rows. Among those, long gaps are lost rows.
    """
    gaps = gaps_of(values)
    is_fine = (gaps > 0) & (gaps <= HOUR)
    is_among_fine = np.maximum.accumulate(is_fine) & np.maximum.accumulate(is_fine[::-1])[::-1]
    is_coarse = (gaps > HOUR) & ~is_among_fine
    if is_coarse.sum() < 2:
        return values
    spans = own_spans(values, longest=DAY)
    is_block = ~is_among_fine & (spans > HOUR) & (DAY % spans == 0)
    even = (is_block & (gaps == spans)).sum()
    if even < min(EVEN_GAPS, len(values) - 2) or 2 * even <= is_coarse.sum():
        return values
    # A block is an hour shorter or longer where the clocks change.
    spans = np.where((gaps > 0) & (gaps <= spans + HOUR), gaps, spans)
    return repeated(values, np.where(is_block, np.maximum(spans // HOUR, 1), 1), HOUR)


def interpolated(values: pd.DataFrame, step: int) -> pd.DataFrame:
    """Replace instants that are further apart than `step` by values at the steps' starts."""
    times, gaps = times_of(values), gaps_of(values)
    spans = own_spans(values, longest=LONGEST_INTERPOLATED)
    is_bridged = (gaps > step) & (gaps <= np.minimum(spans, LONGEST_INTERPOLATED))
    if not is_bridged.any():
        return values
    lags = np.where(is_bridged, -times % step, 0)
    counts = np.where(is_bridged, -((lags - gaps) // step), 1)
    # Where a bridge ends within a step, that step has its value already.
    counts[np.roll(is_bridged, 1) & ~is_bridged & (times % step > 0)] = 0
    spread = repeated(with_times(values, times + lags), counts, step)
    rows = np.repeat(np.arange(len(values)), counts)
    shares = ((times_of(spread) - times[rows]) / np.maximum(gaps[rows], 1))[:, None]
    rises = values.diff().shift(-1).to_numpy()[rows]
    return spread + np.where(shares > 0, shares * rises, 0.0)
