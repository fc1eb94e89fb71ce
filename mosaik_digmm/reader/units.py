"""Read a table of the units and links that can trip."""

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.reader.cells.sources import Source
from mosaik_digmm.reader.named_columns import read_named_columns
from mosaik_digmm.reserve.outages import Units

_NUMBERS = ("capacity_mw", "trips_per_year", "trip_hours")
_SIGNS = {"": 1.0, "up": 1.0, "import": 1.0, "down": -1.0, "export": -1.0}
_YEAR_HOURS = 365 * 24
_LONGEST_SHARE = 0.25  # of the time; more is no trip but a repair, which the schedule allows for


def read_units(
    source: Source,
    schedule_mw: pd.DataFrame | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Units:
    """A schedule is in each unit's own direction, and below 0 in the other."""
    found = read_named_columns(
        source,
        ["unit", *_NUMBERS],
        ["direction"],
        content="units",
        decimal=decimal,
        encoding=encoding,
    )
    numbers = {name: found.numbers(name) for name in _NUMBERS}
    for name, values in numbers.items():
        found.require(name, values >= 0, "is no number of 0 or more. Give one.")
    ratio = numbers["trips_per_year"] * numbers["trip_hours"] / _YEAR_HOURS
    remedy = "Give the hours until others take over, not those of the repair."
    found.require("trip_hours", ratio <= _LONGEST_SHARE, f"is too long. {remedy}")
    remedy = "Write up if its trip leaves a lack, and down for an export or a load."
    sign = np.array(found.choices("direction", _SIGNS, f"is no direction. {remedy}"))
    names, capacity_mw = found.texts("unit"), numbers["capacity_mw"]
    if schedule_mw is not None:
        schedule_mw = _checked_schedule(
            schedule_mw, pd.Series(capacity_mw, names), found.table.name
        )
        schedule_mw = schedule_mw * pd.Series(sign, names)[schedule_mw.columns]
    return Units(names, sign * capacity_mw, ratio / (1 + ratio), schedule_mw)


def _checked_schedule(schedule_mw: pd.DataFrame, capacity_mw: pd.Series, name: str) -> pd.DataFrame:
    if not isinstance(getattr(schedule_mw, "index", None), pd.DatetimeIndex):
        raise InputError("Give the units' schedule as a DataFrame with time stamps as its index.")
    schedule_mw = schedule_mw.rename(columns=str)
    for unit, series_mw in schedule_mw.items():
        if unit not in capacity_mw.index:
            raise InputError(
                f"The schedule names '{unit}', which is no unit of {name}. "
                f"{suggest(unit, capacity_mw.index)}"
            )
        if (largest_mw := series_mw.abs().max()) > 1.1 * capacity_mw[unit]:
            raise InputError(
                f"The schedule of '{unit}' reaches {largest_mw:g} MW, and its capacity in {name} "
                f"is {capacity_mw[unit]:g}. Give both in MW."
            )
    return schedule_mw
