"""Quantiles of power that were made elsewhere. Each level travels as one further input."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.common.steps import ISSUE_TIME
from mosaik_digmm.errors import InputError, counted, warn

_PREFIX = "forecast_q"  # as a further forecast, it is read and scaled as power
_NUMBER = r"(-?\d*[.,]?\d+)"
_LAYOUT = "the columns time, site, and one for each level, such as q0.1 or P10"


def input_names(levels: Iterable[float]) -> list[str]:
    """The name of each level's input: forecast_q0_1 for 0.1."""
    if not isinstance(levels, Iterable):
        raise InputError("Give the levels of the quantiles as a list, such as [0.1, 0.5, 0.9].")
    names = []
    for level in levels:
        if not isinstance(level, float | np.floating) or not 0 < level < 1:
            raise InputError(
                f"A quantile cannot have the level {level}. Give levels above 0 and below 1."
            )
        names.append(_PREFIX + np.format_float_positional(level, 9, trim="-").replace(".", "_"))
    return names


def levels_of(names: Iterable[str]) -> dict[str, float]:
    """Those of the inputs that are quantiles, by rising level."""
    matches = (re.fullmatch(_PREFIX + r"0_(\d*[1-9])", name) for name in names)
    found = {match[0]: float(f"0.{match[1]}") for match in matches if match}
    return dict(sorted(found.items(), key=lambda item: item[1]))


def level_in(header: object) -> float | None:
    """The level of a header such as q0.1, 0.1, P10, 10 % or median."""
    text = re.sub(r"\s*[(\[].*[)\]]$", "", str(header).strip().lower())  # without a unit
    if match := re.fullmatch(rf"q?[ _]?{_NUMBER}", text):
        return float(match[1].replace(",", "."))
    if match := re.fullmatch(rf"p[ _]?{_NUMBER}|{_NUMBER} ?%", text):
        return float((match[1] or match[2]).replace(",", ".")) / 100
    return 0.5 if text == "median" else None


def headers_by_input(headers: Iterable[Any], source: str) -> dict[str, Any]:
    """The headers by the names of their inputs. Each must name a level."""
    found = dict[str, Any]()
    for header in headers:
        level = level_in(header)
        if level is None:
            raise InputError(
                f"{source}: the column '{header}' names no level. Name it by its level, as in "
                "q0.1 or P10, or remove it."
            )
        if not 0 < level < 1:
            raise InputError(
                f"{source}: the column '{header}' has the level {level:g}. Levels lie above 0 and "
                "below 1, as in q0.1 or P10. Rename the column, or remove it."
            )
        (name,) = input_names([level])
        if name in found:
            raise InputError(
                f"{source}: '{found[name]}' and '{header}' are the same level. Remove one."
            )
        found[name] = header
    if len(found) < 2:
        raise InputError(f"{source} has fewer than two levels of quantiles. Give {_LAYOUT}.")
    return {name: found[name] for name in levels_of(found)}


def as_inputs(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """From the layout of quantiles.csv to a table (time, site) for each level."""
    if isinstance(table, pd.DataFrame) and any(table.index.names):
        table = table.reset_index()
    if not isinstance(table, pd.DataFrame) or not {"time", "site"} <= set(table.columns):
        raise InputError(f"given_quantiles must be a DataFrame with {_LAYOUT}.")
    times = [key for key in (ISSUE_TIME, "time") if key in table.columns]
    if not all(pd.api.types.is_datetime64_any_dtype(table[key]) for key in times):
        raise InputError("given_quantiles needs its times as time stamps. See pandas.to_datetime.")
    table = table.astype({"site": str}).set_index([*times, "site"])
    if table.index.has_duplicates:
        *_, time, site = table.index[table.index.duplicated()][0]
        raise InputError(f"given_quantiles has '{site}' at {time} twice. Give one row for each.")
    headers = headers_by_input(table.columns, "given_quantiles")
    for header in headers.values():
        if re.search(r"(?i)[(\[](?!MW[)\]])", str(header)):
            raise InputError(
                f"given_quantiles must be in MW, but has the column '{header}'. Convert it, and "
                "leave the unit out of its name."
            )
    return {name: table[header].unstack("site") for name, header in headers.items()}


def warn_of_flaws(quantiles: np.ndarray) -> bool:
    """Count the rows (..., level) that cross, and those that lack a level. Say if there are any."""
    is_known = np.isfinite(quantiles)
    partial = int((is_known.any(axis=-1) & ~is_known.all(axis=-1)).sum())
    crossed = int((quantiles[..., 1:] < quantiles[..., :-1]).any(axis=-1).sum())
    if partial:
        warn(
            f"The given quantiles lack some of their levels in {counted(partial, 'site-step')}, "
            "and count as missing there. Give every level, or leave out those that have gaps."
        )
    if crossed:
        warn(
            f"The given quantiles cross in {counted(crossed, 'site-step')} of "
            f"{int(is_known.any(axis=-1).sum()):,}, and are sorted there. A level is the chance "
            "that power stays below its quantile, so P90 lies above P10."
        )
    return bool(partial or crossed)


def in_order(quantiles: np.ndarray) -> np.ndarray:
    """Sorted along the last axis, and NaN where a level is missing."""
    is_whole = np.isfinite(quantiles).all(axis=-1, keepdims=True)
    return np.where(is_whole, np.sort(quantiles, axis=-1), np.nan)


def tables_in_order(inputs: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The same for the levels among some inputs. Those on unlike rows are left to the scheme."""
    tables = {name: inputs[name] for name in levels_of(inputs)}
    if len(tables) < 2:
        return inputs
    first = next(iter(tables.values()))
    if not all(table.index.equals(first.index) for table in tables.values()):
        return inputs
    quantiles = np.stack([table.to_numpy() for table in tables.values()], axis=2)
    if not warn_of_flaws(quantiles):
        return inputs
    by_level = zip(tables, np.moveaxis(in_order(quantiles), 2, 0), strict=True)
    return inputs | {name: pd.DataFrame(one, first.index, first.columns) for name, one in by_level}
