"""Tables with time stamps, laid on the steps of a clock."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from mosaik_digmm.clock import HOUR, Clock

ISSUE_TIME = "issue_time"
"""With "time", the index of a table of forecast issues."""
NEWEST_OF_ISSUES = "newest_of_issues"
"""Among a table's `attrs`, the mark that it heeds no decision's time."""

_EVEN_GAPS = 4  # so many long gaps in a row show a coarser series, and not a few lost rows


def spacing(times: pd.DatetimeIndex) -> pd.Timedelta:
    """The shortest gap between two stamps. A single stamp has its frequency, or else an hour."""
    gaps = times.unique().sort_values().diff()[1:]
    return gaps.min() if len(gaps) else pd.Timedelta(times.freq or HOUR)


def held(frame: pd.DataFrame, step: pd.Timedelta) -> pd.DataFrame:
    """Repeat each row of a coarser series, such as an hourly one, for the steps that it spans.

    The series may change its spacing midway, as prices did when markets went to quarter-hours.
    The times are the last level of the index. If nothing is to be held, `frame` itself returns.
    """
    times = frame.index.get_level_values(-1)
    stamps = times.unique().sort_values()
    gaps = pd.Series(np.append(stamps.diff()[1:] / step, np.nan))
    if not gaps.max() > 1:
        return frame
    coming = gaps[::-1].rolling(_EVEN_GAPS, min_periods=1).min()[::-1]
    past = gaps.shift().rolling(_EVEN_GAPS, min_periods=1).min()
    # Near either end there are too few gaps to tell by, and the other side decides.
    coming[-_EVEN_GAPS:] = past[:_EVEN_GAPS] = gaps.min()
    spans = np.fmin(gaps, np.fmax(past, coming)).to_numpy()
    spans = np.where((spans % 1 == 0) & (spans <= HOUR / step), spans, 1).astype(int)
    if (spans == 1).all():
        return frame
    counts = spans[stamps.get_indexer(times)]
    rows = np.repeat(np.arange(len(frame)), counts)
    later = times[rows] + step * (
        np.arange(len(rows)) - np.repeat(counts.cumsum() - counts, counts)
    )
    if frame.index.nlevels == 1:
        return frame.iloc[rows].set_axis(later.rename(frame.index.name))
    levels = [frame.index.get_level_values(0)[rows], later]
    return frame.iloc[rows].set_axis(pd.MultiIndex.from_arrays(levels, names=frame.index.names))


def averaged(frame: pd.DataFrame, step: pd.Timedelta, origin: pd.Timestamp) -> pd.DataFrame:
    """The mean of the rows in each step, counted from `origin`, and of each issue by itself."""

    def starts(table: pd.DataFrame) -> pd.DatetimeIndex:
        times = table.index.get_level_values(-1)
        return (times - (times - origin) % step).rename(times.name)

    if frame.index.nlevels == 1:
        return frame.groupby(starts(frame)).mean()
    frame = in_force(frame, starts(frame))
    return frame.groupby([frame.index.get_level_values(0), starts(frame)]).mean()


def in_force(
    issues: pd.DataFrame, steps: np.ndarray | pd.Index, check: Callable[[int], None] | None = None
) -> pd.DataFrame:
    """Where an issue covers only part of a step, earlier issues give the rest.

    `steps` has each row's step. `check` may refuse the number of rows before they are made.
    """
    rows = issues.index.to_frame(index=False).assign(step=steps)
    touched, within = (rows[[key, "step"]].drop_duplicates() for key in (ISSUE_TIME, "time"))
    count = int((touched["step"].value_counts() * within["step"].value_counts()).sum())
    if count == len(rows):
        return issues
    if check:
        check(count)
    whole = pd.MultiIndex.from_frame(touched.merge(within)[[ISSUE_TIME, "time"]])
    return issues.reindex(whole).sort_index().groupby(level="time").ffill()


def newest(issues: pd.DataFrame) -> pd.DataFrame:
    """Each time's newest forecast, however late it was issued."""
    found = issues.sort_index().groupby(level="time").last()
    found.attrs[NEWEST_OF_ISSUES] = True
    return found


def forecast_windows(forecast_mw: np.ndarray, window_steps: int) -> np.ndarray:
    """View forecasts (T, H) as (T, H, window + 1): each step's and the coming ones', or NaN."""
    beyond = np.full((window_steps + 1, forecast_mw.shape[1]), np.nan)
    return sliding_window_view(np.vstack([forecast_mw, beyond]), window_steps + 1, axis=0)[:-1]


def issued_windows(issues: pd.DataFrame, clock: Clock, steps: range) -> np.ndarray:
    """The same for `steps`, each from the newest issues at or before its decision."""
    if issues.empty or not steps:
        return np.full((len(steps), issues.shape[1], clock.window_steps + 1), np.nan)
    # An issue that lacks a value leaves the one before it in force.
    known = issues.sort_index(level=["time", ISSUE_TIME]).groupby(level="time").ffill()
    issued, times = (known.index.get_level_values(name) for name in (ISSUE_TIME, "time"))
    moments = issued.unique().sort_values()
    row_steps = ((times - clock.start) // clock.step_length).to_numpy()
    keys = row_steps * len(moments) + moments.get_indexer(issued)
    wanted = np.array(steps, dtype=int)[:, None] + np.arange(clock.window_steps + 1)
    decided = clock.decision_times(steps).as_unit("ns")
    allowed = moments.as_unit("ns").searchsorted(decided, side="right")[:, None] - 1
    rows = np.searchsorted(keys, wanted * len(moments) + allowed, side="right") - 1
    found = (rows >= 0) & (row_steps[rows] == wanted)
    return np.where(found[..., None], known.to_numpy(float)[rows], np.nan).swapaxes(1, 2)
