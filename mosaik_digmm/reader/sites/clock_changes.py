"""Settle the hour that the clocks skip, and the one that they repeat."""

import numpy as np
import pandas as pd

from mosaik_digmm.common.steps import index_of
from mosaik_digmm.reader.cells.table import Table
from mosaik_digmm.reader.options import option
from mosaik_digmm.reader.times.instants import NO_TIME, RowTimes
from mosaik_digmm.reader.times.issue_times import IssueTimes


def row_instants(
    table: Table,
    timeline: RowTimes,
    issues: IssueTimes | None,
    rows: np.ndarray,
    values: pd.DataFrame,
    remarks: dict[str, str],
) -> np.ndarray:
    """Return when one site's rows start, and add to `remarks` what is to be said of that."""
    times, later = timeline.start[rows], timeline.later[rows]
    skipped = times == NO_TIME
    if skipped.any() and (filled := values[skipped].notna().any(axis=1).to_numpy()).any():
        remarks["skipped"] = (
            f"{table.place(rows[skipped][filled][0])}: the clocks of {timeline.zone} "
            "skip this time, so its values are left out. If the file ignores summer time, "
            f"give a fixed zone such as UTC+01:00 with {option('timezone')}."
        )
    twice = np.flatnonzero(times != later)
    if not len(twice):
        return times
    if (flags := timeline.is_repeat) is not None:
        return np.where(flags[rows], later, times)
    # Only the order of the rows tells the two passes apart.
    runs = table.file_of(rows)
    plain = times[~skipped & (times == later)]
    by_issue = issues is not None and len(np.unique(plain)) < len(plain)
    if issues is not None and by_issue:  # overlapping issues each pass through the hour
        runs = issues.later[rows] * (runs.max() + 1) + runs
    order = np.flatnonzero(~skipped)[np.argsort(runs[~skipped], kind="stable")]
    moves = np.diff(times[order])[np.diff(runs[order]) == 0]
    spans = pd.Series(times[order]).groupby(runs[order]).agg(["min", "max"])
    rises, falls = (moves > 0).sum(), (moves < 0).sum()
    is_sorted = min(rises, falls) <= 1 + len(moves) // 20
    passes: dict[tuple[int, int], list[int]] = {}
    oldest_first = twice if rises >= falls else twice[::-1]
    for position in oldest_first:
        passes.setdefault((runs[position], times[position]), []).append(position)
    for (run, time), positions in passes.items():
        # An issue may end in the first pass, or begin in the second.
        hour = time // 3600 * 3600
        before, after = spans["min"][run] < hour, spans["max"][run] >= hour + 3600
        if by_issue and len(positions) == 1 and before != after:
            times[positions] = later[positions] if after else time
            continue
        if len(positions) == 2 and is_sorted:
            times[positions[1]] = later[positions[1]]
            continue
        times[positions] = NO_TIME
        remarks.setdefault(
            "repeated",
            f"{table.place(rows[positions[0]])}: the clocks of {timeline.zone} show "
            "this time twice, and the rows do not tell which is meant, so it is left missing. "
            "Give both in order, or stamps with their UTC offset.",
        )
    return times


def issue_instants(issues: IssueTimes, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Two issues may show the same time as the clocks go back. Their order tells them apart."""
    earlier, later = issues.earlier[rows], issues.later[rows]
    if np.array_equal(earlier, later):
        return later
    is_first = index_of(times, later).duplicated("last" if later[0] <= later[-1] else "first")
    return np.where(is_first, earlier, later)
