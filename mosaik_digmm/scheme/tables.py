"""Users' arrays, mappings and DataFrames as checked arrays in the order of the sites."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.common import inputs
from mosaik_digmm.common.clock import HOUR, Clock
from mosaik_digmm.common.given_quantiles import as_inputs, levels_of
from mosaik_digmm.common.steps import ISSUE_TIME, NEWEST_OF_ISSUES, held, spacing
from mosaik_digmm.errors import InputError, suggest, warn

_FEW_ROWS = 4  # may lie further apart by chance


def _require_known(names: Iterable[str], sites: list[str], what: str) -> None:
    known = set(sites)
    for name in names:
        if name not in known:
            raise InputError(
                f"{what} names '{name}', but the scheme is for other sites. {suggest(name, sites)}"
            )


def _floats(values: Any, what: str) -> np.ndarray:
    try:
        if isinstance(values, pd.DataFrame) and (values.dtypes != np.float64).any():
            values = values.astype("Float64").to_numpy(float, na_value=np.nan)
        return np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers, or NaN if missing: {error}.") from None


def one_step(values: Any, sites: list[str], what: str) -> np.ndarray:
    """Return (sites,). A site that a mapping leaves out is missing."""
    if isinstance(values, Mapping | pd.Series):
        named = {str(site): value for site, value in values.items()}
        _require_known(named, sites, what)
        values = [named.get(site) for site in sites]
    row = _floats(values, what)
    if row.shape != (len(sites),):
        raise InputError(f"{what} has shape {row.shape}. Give one value for each of {sites}.")
    return row


def by_site(values: Any, sites: list[str], what: str) -> np.ndarray:
    """Return (steps, sites). A site that a DataFrame leaves out is missing."""
    if isinstance(values, pd.DataFrame):
        values = values.rename(columns=str)
        _require_known(values.columns, sites, what)
        if values.columns.has_duplicates:
            raise InputError(f"{what} has a duplicate site. Give each site one column.")
        values = values.reindex(columns=sites)
    table = _floats(values, what)
    if table.ndim != 2 or table.shape[1] != len(sites):
        raise InputError(f"{what} has shape {table.shape}. Give (hours, {len(sites)}).")
    return table


def named_inputs(
    given: Mapping[str, Any] | None, names: tuple[str, ...], sites: list[str]
) -> dict[str, Any]:
    """Those that are given, by what messages call them. A table gets a column for each site."""
    if not isinstance(given, Mapping | None):
        raise InputError('Give inputs by name, as in {"u100": table, "v100": table}.')
    found = {}
    for name, table in (given or {}).items():
        if name not in names:
            remedy = suggest(name, names) if names else "Name them in Scheme(..., inputs=[...])."
            raise InputError(f"The scheme has no input '{name}'. {remedy}")
        if isinstance(table, pd.Series) and isinstance(table.index, pd.DatetimeIndex):
            table = table.to_frame()
        if isinstance(table, pd.DataFrame):
            table = inputs.by_site(name, indexed_by_issue(table, input_label(name)), sites)
        elif np.ndim(table) == 2 and np.shape(table)[1] == 1:
            table = np.repeat(table, len(sites), axis=1)
        found[input_label(name)] = table
    return found


def with_quantiles(given: Any, quantiles: Any, names: tuple[str, ...]) -> Any:
    """The `given` inputs, and one more for each level of the quantiles."""
    if quantiles is None or not isinstance(given, Mapping | None):
        return given
    levels = levels_of(names)
    if isinstance(quantiles, pd.DataFrame):
        by_name: dict[str, Any] = as_inputs(quantiles)
        if list(by_name) != list(levels):
            raise InputError(
                f"given_quantiles has the levels {list(levels_of(by_name).values())}, and the "
                f"scheme {list(levels.values())}. Give the same in Scheme(..., given_levels=[...])."
            )
    else:
        values = _floats(quantiles, "given_quantiles")
        if values.shape[-1:] != (len(levels),):
            raise InputError(
                f"given_quantiles has shape {values.shape}. Its last axis must run over the "
                f"scheme's given_levels, {list(levels.values())}."
            )
        by_name = dict(zip(levels, np.moveaxis(values, -1, 0), strict=True))
    return {**(given or {}), **by_name}


def input_label(name: str) -> str:
    return f"The input '{name}'"


def require_same_rows(*tables: Any) -> None:
    """Tables without time stamps pair by position, which must not pass over their labels."""
    indexes = [table.index for table in tables if isinstance(table, pd.DataFrame)]
    if any(not pd.api.types.is_integer_dtype(i) or not i.equals(indexes[0]) for i in indexes):
        raise InputError(
            "Give all tables a DatetimeIndex (see pandas.to_datetime), or the same row numbers."
        )


def is_stamped(values: Any) -> bool:
    """Whether a table has time stamps, alone or beside those of its issues."""
    if not isinstance(values, pd.DataFrame):
        return False
    has_issues = ISSUE_TIME in values.columns or ISSUE_TIME in values.index.names
    return has_issues or isinstance(values.index, pd.DatetimeIndex)


def forecast_frame(values: pd.DataFrame, sites: list[str], what: str, clock: Clock) -> pd.DataFrame:
    """Return a sorted frame on the clock's steps, by time or by issue time and time."""
    if not isinstance(values, pd.DataFrame):
        raise InputError(f"{what} must be a DataFrame with time stamps as its index, too.")
    if values.attrs.get(NEWEST_OF_ISSUES):
        warn(
            f"{what} holds each time's newest issue, which may be from after its decision. "
            "Give the wind's issues_mw in its place."
        )
    given = stamped_frame(indexed_by_issue(values, what), sites, what, clock)
    frame = held(given, clock.step_length)
    if frame is not given:
        warn(
            f"{what} has rows further apart than the step of {clock.step_minutes} minutes. "
            "Each is held until the next."
        )
    return frame


def power_frame(values: Any, sites: list[str], clock: Clock) -> pd.DataFrame:
    """Return a sorted frame on the clock's steps."""
    frame = stamped_frame(values, sites, "actual_mw", clock)
    if len(frame) > _FEW_ROWS and clock.step_length < (gap := spacing(frame.index)) <= HOUR:
        raise InputError(
            f"actual_mw has a row every {gap.seconds // 60} minutes, so it cannot tell the errors "
            f"of {clock.step_minutes}-minute steps. Give finer measurements, or set step_minutes "
            f"to {gap.seconds // 60}."
        )
    return frame


def indexed_by_issue(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    if ISSUE_TIME in frame.columns:
        frame = frame.set_index("time") if "time" in frame.columns else frame
        frame = frame.set_index(ISSUE_TIME, append=True)
    if ISSUE_TIME not in frame.index.names:
        return frame
    levels = [frame.index.get_level_values(n) for n in range(frame.index.nlevels)]
    levels.sort(key=lambda level: level.name != ISSUE_TIME)
    if len(levels) != 2 or not all(isinstance(level, pd.DatetimeIndex) for level in levels):
        raise InputError(
            f"{what} has an {ISSUE_TIME}. Give it, and the time that each row is for, as "
            "time stamps (see pandas.to_datetime), and each site a column."
        )
    return frame.set_axis(pd.MultiIndex.from_arrays(levels, names=[ISSUE_TIME, "time"]))


def stamped_frame(values: pd.DataFrame, sites: list[str], what: str, clock: Clock) -> pd.DataFrame:
    index = values.index.get_level_values(-1) if isinstance(values, pd.DataFrame) else None
    if not isinstance(index, pd.DatetimeIndex):
        raise InputError(f"{what} must be a DataFrame with time stamps as its index, too.")
    frame = pd.DataFrame(by_site(values, sites, what), values.index, sites).sort_index()
    if frame.empty:
        if clock.start is None:
            raise InputError(f"{what} is empty. Give at least one step.")
        return pd.DataFrame(np.nan, pd.DatetimeIndex([clock.start]), sites)
    times = frame.index.get_level_values(-1)
    start = times.min() if clock.start is None else clock.start
    for level in (times, frame.index.get_level_values(0)):
        if level.hasnans:
            raise InputError(f"{what} has a row with no time stamp. Give it one, or drop it.")
        if (start.tz is None) != (level.tz is None):
            raise InputError(
                f"{what} has stamps {'without' if start.tz else 'with'} a time zone, unlike the "
                f"scheme's first step, {start}. Give all stamps in the same way."
            )
    wrong = frame.index.duplicated() | ((times - start) % clock.step_length != pd.Timedelta(0))
    if wrong.any():
        step = "the hour" if clock.per_hour == 1 else f"the {clock.step_minutes}-minute steps"
        raise InputError(
            f"{what} has the stamp {times[wrong][0]} twice or off {step}. Give one row per step "
            f"(and {ISSUE_TIME}), or set step_minutes; read_wind averages finer data."
        )
    return frame
