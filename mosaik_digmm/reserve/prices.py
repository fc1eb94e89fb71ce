"""What reserve costs to hold and to use, and what a lack of it costs."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from mosaik_digmm.common.time_series import FILL_METHODS, Laid, on_steps, one_series, step_of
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
        between its neighbours, or a number. The first two extend a series' ends. With a `fill`,
        what lies between prices more than an hour apart is a gap too.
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


def _laid_series(prices: Prices, hours: pd.DatetimeIndex) -> dict[str, Laid]:
    """The prices in use that are no constants."""
    found = {}
    for name in dict.fromkeys(_names_in_use(prices).values()):
        if np.ndim(price := getattr(prices, name)):
            series = one_series(price, hours, f"The price '{name}'")
            found[name] = series.on_steps(hours, step_of(hours), prices.fill)
    return found


def count_filled(prices: Prices, hours: pd.DatetimeIndex) -> dict[str, int]:
    """How many of `hours` each price lacks, for those that lack any."""
    by_name = _laid_series(prices, hours)
    return {name: laid.filled_steps for name, laid in by_name.items() if laid.filled_steps}


def held_prices(prices: Prices, hours: pd.DatetimeIndex) -> list[str]:
    """The prices whose series are coarser than the steps that start at `hours`."""
    return [name for name, laid in _laid_series(prices, hours).items() if laid.is_held]


def cheapest_reliability(prices: np.ndarray) -> np.ndarray:
    """The newsvendor's level for prices (kind, ...): one more MW just pays for itself there."""
    capacity = price_of("capacity", prices)
    saved = price_of("shortfall", prices) - price_of("activation", prices)
    return np.where(saved > capacity, 1 - capacity / np.maximum(saved, 1e-300), 0.0)
