"""What reserve costs to hold and to use, and what a lack of it costs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from mosaik_digmm.common.time_series import FILL_METHODS, Laid, on_steps, one_series, step_of
from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.reserve.settlement import COST_KINDS, price_of

DIRECTIONS = ("up", "down")
PRICE_CELLS = {
    f"{kind}_{direction}": (k, d)
    for k, kind in enumerate(COST_KINDS)
    for d, direction in enumerate(DIRECTIONS)
}
"""Where each directed price lies in `Prices.table`."""

PRICE_NAMES = (*COST_KINDS, *PRICE_CELLS)
FILL_REMEDY = " Or set the prices' fill to 'previous', 'linear' or a number."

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
    forecasts
        The names of the series that are known at the decision, such as ["shortfall"]. Any other
        series of shortfall or activation prices is known only after its step, and the "cheapest"
        reserve rests on its mean over the 28 days before the decision.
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
    forecasts: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "forecasts", checked_forecasts(self.forecasts))
        if isinstance(self.fill, str) and self.fill not in FILL_METHODS:
            raise InputError(
                f"The prices' fill is '{self.fill}'. Give 'previous', 'linear' or a number."
            )

    def table(self, hours: pd.Index) -> np.ndarray:
        """Return the prices as (kind, direction, step), for the steps that start at `hours`."""
        table = np.empty((len(COST_KINDS), len(DIRECTIONS), len(hours)))
        for cell, name in names_in_use(self).items():
            what, price = f"The price '{name}'", getattr(self, name)
            table[cell] = on_steps(price, hours, what, self.fill, FILL_REMEDY)
        require_costs(table)
        return table


def require_costs(prices: np.ndarray) -> None:
    """Refuse prices (kind, direction, step) that are written as income. NaN passes."""
    capacity, shortfall = price_of("capacity", prices), price_of("shortfall", prices)
    if (capacity < 0).any() or (np.nansum(shortfall, axis=1) < 0).any():
        raise InputError(
            "A capacity price, or the mean shortfall price, is negative. "
            "Give costs as positive numbers."
        )


def checked_forecasts(names: Sequence[str]) -> tuple[str, ...]:
    if isinstance(names, str) or not isinstance(names, Sequence):
        raise InputError('Give the prices that are forecasts as a list, such as ["shortfall"].')
    for name in names:
        if name not in PRICE_NAMES:
            raise InputError(f"The forecast '{name}' is no price. {suggest(name, PRICE_NAMES)}")
    return tuple(sorted(set(names)))


def is_known_ahead(name: str, forecasts: Sequence[str]) -> bool:
    """Whether a decision may read that series for the step that it decides."""
    kind = name.partition("_")[0]
    return kind == "capacity" or kind in forecasts or name in forecasts


def names_in_use(prices: Prices) -> dict[tuple[int, int], str]:
    kinds = list(COST_KINDS)
    return {
        cell: kinds[cell[0]] if getattr(prices, directed) is None else directed
        for directed, cell in PRICE_CELLS.items()
    }


def _laid_series(prices: Prices, hours: pd.DatetimeIndex) -> dict[str, Laid]:
    """The prices in use that are no constants."""
    found = {}
    for name in dict.fromkeys(names_in_use(prices).values()):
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
