"""Users' arrays, mappings and DataFrames as checked arrays in the order of the sites."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, suggest

HOUR = pd.Timedelta(hours=1)


def _require_known(names: Iterable[str], sites: list[str], what: str) -> None:
    known = set(sites)
    for name in names:
        if name not in known:
            raise InputError(
                f"{what} names '{name}', but the scheme is for other sites. {suggest(name, sites)}"
            )


def _floats(values: Any, what: str) -> np.ndarray:
    try:
        if isinstance(values, pd.DataFrame):
            values = values.astype("Float64").to_numpy(float, na_value=np.nan)
        return np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers in MW, or NaN if missing: {error}.") from None


def one_hour(values: Any, sites: list[str], what: str) -> np.ndarray:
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
    """Return (hours, sites). A site that a DataFrame leaves out is missing."""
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


def require_same_rows(forecast: Any, actual: Any) -> None:
    """Tables without time stamps pair by position, which must not pass over their labels."""
    indexes = [table.index for table in (forecast, actual) if isinstance(table, pd.DataFrame)]
    if any(not pd.api.types.is_integer_dtype(i) or not i.equals(indexes[0]) for i in indexes):
        raise InputError(
            "Give forecast_mw and actual_mw a DatetimeIndex each (see pandas.to_datetime), or "
            "the same row numbers."
        )


def hourly_frame(
    values: Any, sites: list[str], what: str, start: pd.Timestamp | None
) -> pd.DataFrame:
    """Return a sorted frame whose stamps lie whole hours from `start`, or from the first."""
    if not isinstance(values, pd.DataFrame) or not isinstance(values.index, pd.DatetimeIndex):
        raise InputError(f"{what} must be a DataFrame with time stamps as its index, too.")
    frame = pd.DataFrame(by_site(values, sites, what), values.index, sites).sort_index()
    if frame.empty:
        if start is None:
            raise InputError(f"{what} is empty. Give at least one hour.")
        return pd.DataFrame(np.nan, pd.DatetimeIndex([start]), sites)
    start = frame.index[0] if start is None else start
    if (start.tz is None) != (frame.index.tz is None):
        raise InputError(
            f"{what} has stamps {'without' if start.tz else 'with'} a time zone, unlike the "
            f"scheme's first hour, {start}. Give all stamps in the same way."
        )
    wrong = frame.index.duplicated() | ((frame.index - start) % HOUR != pd.Timedelta(0))
    if wrong.any():
        raise InputError(
            f"{what} has the stamp {frame.index[wrong][0]} twice or off the hour. Give one row "
            "per hour; read_wind averages finer steps."
        )
    return frame
