"""What reserve costs to hold and to use, and what a lack of it costs."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import HOUR
from mosaik_digmm.common.steps import averaged, held, spacing
from mosaik_digmm.errors import InputError
from mosaik_digmm.reserve.settlement import COST_KINDS, price_of

DIRECTIONS = ("up", "down")
PRICE_CELLS = {
    f"{kind}_{direction}": (k, d)
    for k, kind in enumerate(COST_KINDS)
    for d, direction in enumerate(DIRECTIONS)
}
"""Where each directed price lies in `Prices.table`."""

PRICE_NAMES = (*COST_KINDS, *PRICE_CELLS)
FILL_METHODS = ("previous", "linear")
_FILL_REMEDY = " Or set the prices' fill to 'previous', 'linear' or a number."

Price: TypeAlias = float | pd.Series


@dataclass(frozen=True)
class Prices:
    """Prices in any one currency, each a constant or a series with time stamps.

    The defaults are illustrative: they make 97.5 % the cheapest reliability. A series that is
    coarser than the step is held, and a finer one is averaged.

    Parameters
    ----------
    capacity, capacity_up, capacity_down
        Per MW held for an hour. A price with a direction overrides the one without.
    activation, activation_up, activation_down
        Per MWh of reserve used.
    shortfall, shortfall_up, shortfall_down
        Per MWh of error beyond the reserve.
    fill
        What to put in a gap, which is otherwise refused: the "previous" price, a "linear" one
        between its neighbours, or a number. The first two extend a series' ends.
    """

    capacity: Price = 10.0
    activation: Price = 0.0
    shortfall: Price = 400.0
    capacity_up: Price | None = None
    capacity_down: Price | None = None
    activation_up: Price | None = None
    activation_down: Price | None = None
    shortfall_up: Price | None = None
    shortfall_down: Price | None = None
    fill: str | float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.fill, str) and self.fill not in FILL_METHODS:
            raise InputError(
                f"The prices' fill is '{self.fill}'. Give 'previous', 'linear' or a number."
            )

    def table(self, hours: pd.Index) -> np.ndarray:
        """Return the prices as (kind, direction, step), for the steps that start at `hours`."""
        table = np.empty((len(COST_KINDS), len(DIRECTIONS), len(hours)))
        for cell, name in _names_in_use(self).items():
            what, price = f"The price '{name}'", getattr(self, name)
            table[cell] = on_steps(price, hours, what, self.fill, _FILL_REMEDY)
        capacity, shortfall = price_of("capacity", table), price_of("shortfall", table)
        if (capacity < 0).any() or (shortfall.mean(axis=1) < 0).any():
            raise InputError(
                "A capacity price, or the mean shortfall price, is negative. "
                "Give costs as positive numbers."
            )
        return table


def _names_in_use(prices: Prices) -> dict[tuple[int, int], str]:
    kinds = list(COST_KINDS)
    return {
        cell: kinds[cell[0]] if getattr(prices, directed) is None else directed
        for directed, cell in PRICE_CELLS.items()
    }


def count_filled(prices: Prices, hours: pd.Index) -> dict[str, int]:
    """How many of `hours` each price lacks, for those that lack any."""
    counts = {
        name: int(_as_series(getattr(prices, name), hours, name).reindex(hours).isna().sum())
        for name in _names_in_use(prices).values()
    }
    return {name: count for name, count in counts.items() if count}


def held_prices(prices: Prices, hours: pd.DatetimeIndex) -> list[str]:
    """The prices whose series are coarser than the steps that start at `hours`."""
    series = {name: getattr(prices, name) for name in _names_in_use(prices).values()}
    return [
        name
        for name, values in series.items()
        if isinstance(getattr(values, "index", None), pd.DatetimeIndex)
        and len(held(pd.DataFrame(values), spacing(hours))) > len(values)
    ]


def _as_series(values: Price, hours: pd.Index, what: str) -> pd.Series:
    if isinstance(values, int | float) and np.isfinite(values) and hours.is_unique:
        return pd.Series(float(values), hours)  # nothing to hold or average
    if isinstance(values, pd.DataFrame):
        if values.shape[1] != 1:
            raise InputError(f"{what} has {values.shape[1]} columns. Choose one.")
        values = values.iloc[:, 0]
    if not isinstance(values, pd.Series):
        values = pd.Series(np.broadcast_to(np.asarray(values, dtype=float), len(hours)), hours)
    if (getattr(values.index, "tz", None) is None) != (getattr(hours, "tz", None) is None):
        raise InputError(
            f"{what} and the wind data do not both have a time zone. Give timezone for the "
            "one without."
        )
    if values.index.has_duplicates:
        raise InputError(f"{what} has a time twice. Give one value per step.")
    values = values.astype(float)
    values = values.where(np.isfinite(values))
    if not isinstance(hours, pd.DatetimeIndex) or not isinstance(values.index, pd.DatetimeIndex):
        return values
    step = spacing(hours)
    if step <= HOUR and spacing(values.index) < step:
        values = averaged(values.to_frame(), step, hours[0]).iloc[:, 0]
    return held(values.to_frame(), step).iloc[:, 0]


def on_steps(
    values: Price, hours: pd.Index, what: str, fill: str | float | None = None, remedy: str = ""
) -> np.ndarray:
    """Return a constant or a series for each of `hours`. Gaps are filled as told, or refused."""
    series = _as_series(values, hours, what)
    missing = hours[series.reindex(hours).isna().to_numpy()]
    if len(missing) == len(hours) or (len(missing) and fill is None):
        remedy = remedy if len(missing) < len(hours) else ""  # no filling mends another period
        raise InputError(
            f"{what} has no value for {missing[0]}, and for {len(missing):,} steps in all. Give "
            f"one for every step from {hours[0]} to {hours[-1]}.{remedy}"
        )
    if len(missing):
        series = series.reindex(series.index.union(hours)).sort_index()
        if fill == "linear":
            series = series.interpolate("index")
        series = series.ffill().bfill() if fill in FILL_METHODS else series.fillna(fill)
    return series.reindex(hours).to_numpy(float)


def cheapest_reliability(prices: np.ndarray) -> np.ndarray:
    """The newsvendor's level for prices (kind, ...): one more MW just pays for itself there."""
    capacity = price_of("capacity", prices)
    saved = price_of("shortfall", prices) - price_of("activation", prices)
    return np.where(saved > capacity, 1 - capacity / np.maximum(saved, 1e-300), 0.0)
