"""Tables laid on the steps of a clock: coarser rows are held, and finer ones averaged.

A table is indexed by time, or by issue time and time. Times are stamps or, while a file is read,
whole seconds since 1970. A step is then in seconds too.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from mosaik_digmm.common.clock import HOUR, Clock

ISSUE_TIME = "issue_time"
"""With "time", the index of a table of forecast issues."""
NEWEST_OF_ISSUES = "newest_of_issues"
"""Among a table's `attrs`, the mark that it heeds no decision's time."""

EVEN_GAPS = 4
"""So many long gaps in a row show a coarser series, and not a few lost rows."""


def times_of(frame: pd.DataFrame | pd.Series) -> np.ndarray:
    return frame.index.get_level_values(-1).to_numpy()


def index_of(times: np.ndarray | pd.Index, issued: np.ndarray | pd.Index | None) -> pd.Index:
    if issued is None:
        return pd.Index(times, name="time")
    return pd.MultiIndex.from_arrays([issued, times], names=[ISSUE_TIME, "time"])


def with_times(frame: pd.DataFrame, times: np.ndarray | pd.Index) -> pd.DataFrame:
    """The same rows, of the same issues, at other times."""
    issued = frame.index.get_level_values(0) if frame.index.nlevels > 1 else None
    return frame.set_axis(index_of(times, issued).set_names(frame.index.names))


def every_level(frame: pd.DataFrame | pd.Series) -> list[int] | int:
    return [0, 1] if frame.index.nlevels > 1 else 0


def on_index(frame: pd.DataFrame, times: pd.DatetimeIndex) -> pd.DataFrame:
    """A row for each of the times, or of issues the rows that are for them."""
    if frame.index.nlevels == 1:
        return frame.reindex(times)
    return frame[frame.index.get_level_values(-1).isin(times)]


def spacing(times: pd.DatetimeIndex) -> pd.Timedelta:
    """The shortest gap between two stamps. A single stamp has its frequency, or else an hour."""
    gaps = times.unique().sort_values().diff()[1:]
    return gaps.min() if len(gaps) else pd.Timedelta(times.freq or HOUR)


def local_spacing(stamps: pd.Index, unit: pd.Timedelta | int) -> np.ndarray:
    """For how many units each of the sorted stamps holds, or NaN if there is only one.

    A series may change its spacing midway, as prices did when markets went to quarter-hours.
    """
    gaps = pd.Series(np.append(stamps.diff()[1:] / unit, np.nan))
    coming = gaps[::-1].rolling(EVEN_GAPS, min_periods=1).min()[::-1]
    past = gaps.shift().rolling(EVEN_GAPS, min_periods=1).min()
    # Near either end there are too few gaps to tell by, and the other side decides.
    coming[-EVEN_GAPS:] = past[:EVEN_GAPS] = gaps.min()
    return np.fmin(gaps, np.fmax(past, coming)).to_numpy()


def held(frame: pd.DataFrame, step: pd.Timedelta | int) -> pd.DataFrame:
    """Repeat each row of a coarser series, such as an hourly one, for the steps that it spans.

    If nothing is to be held, `frame` itself returns.
    """
    times = frame.index.get_level_values(-1)
    stamps = times.unique().sort_values()
    if not (stamps.diff()[1:] > step).any():
        return frame
    spans = local_spacing(stamps, step)
    hour = HOUR if isinstance(times, pd.DatetimeIndex) else HOUR.seconds
    spans = np.where((spans % 1 == 0) & (spans <= hour / step), spans, 1).astype(int)
    if (spans == 1).all():
        return frame
    return repeated(frame, spans[stamps.get_indexer(times)], step)


def repeated(frame: pd.DataFrame, counts: np.ndarray, step: pd.Timedelta | int) -> pd.DataFrame:
    """Repeat each row for as many steps as `counts` says."""
    rows = np.repeat(np.arange(len(frame)), counts)
    within = np.arange(len(rows)) - np.repeat(counts.cumsum() - counts, counts)
    return with_times(frame.iloc[rows], frame.index.get_level_values(-1)[rows] + step * within)


def averaged(
    frame: pd.DataFrame,
    step: pd.Timedelta | int,
    origin: pd.Timestamp | int,
    check: Callable[[int], None] | None = None,
) -> pd.DataFrame:
    """The mean of the rows in each step, counted from `origin`, and of each issue by itself.

    `check` may refuse the number of rows that issues take, before they are made.
    """

    def starts(times: pd.Index) -> pd.Index:
        return times - (times - origin) % step

    times = frame.index.get_level_values(-1)
    if not (steps := starts(times)).equals(times):
        if frame.index.nlevels > 1:
            frame = _in_force(frame, steps, check)
            steps = starts(frame.index.get_level_values(-1))
        frame = with_times(frame, steps)
    if frame.index.is_unique and frame.index.is_monotonic_increasing:
        return frame.astype(float)
    return frame.groupby(level=every_level(frame)).mean()


def _in_force(
    issues: pd.DataFrame, steps: pd.Index, check: Callable[[int], None] | None
) -> pd.DataFrame:
    """Where an issue covers only part of a step, earlier issues give the rest of its `steps`."""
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
    """View forecasts (T, ...) as (T, ..., window + 1): each step's and the coming ones', or NaN."""
    beyond = np.full((window_steps + 1, *forecast_mw.shape[1:]), np.nan)
    return sliding_window_view(np.concatenate([forecast_mw, beyond]), window_steps + 1, axis=0)[:-1]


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


def decided_windows(tables: Sequence[pd.DataFrame], clock: Clock, steps: range) -> np.ndarray:
    """What each decision may use of tables by time or by issue: (step, site, table, window)."""
    if all(table.index.nlevels == 1 for table in tables):  # a view then serves
        times = clock.times(range(steps.start, steps.stop + clock.window_steps))
        values = np.stack([table.reindex(times).to_numpy(float) for table in tables], axis=2)
        return forecast_windows(values, clock.window_steps)[: len(steps)]
    if len(tables) == 1:
        return issued_windows(tables[0], clock, steps)[:, :, None]
    return np.concatenate([decided_windows([table], clock, steps) for table in tables], axis=2)


def averaged_direction(
    degrees: pd.DataFrame, step: pd.Timedelta, origin: pd.Timestamp
) -> pd.DataFrame:
    """As `averaged`, but the mean of 350 and 10 degrees is 0."""
    east, north = (averaged(part(np.radians(degrees)), step, origin) for part in (np.sin, np.cos))
    return np.degrees(np.arctan2(east, north)) % 360
