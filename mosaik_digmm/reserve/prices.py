"""What reserve costs to hold and to use, and what the error costs that it does not cover."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mosaik_digmm.common.time_series import FILL_METHODS, Laid, on_steps, one_series, step_of
from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.reserve.settlement import RESERVE_KINDS, price_of

DIRECTIONS = ("up", "down")
PRICE_CELLS = {
    f"{kind}_{direction}": (k, d)
    for k, kind in enumerate(RESERVE_KINDS)
    for d, direction in enumerate(DIRECTIONS)
}
"""Where each directed price lies in `Prices.table`."""

ENERGY_PRICES = ("day_ahead", "imbalance", "imbalance_up", "imbalance_down", "intraday")
PRICE_NAMES = (*RESERVE_KINDS, *PRICE_CELLS, *ENERGY_PRICES, "intraday_fee")
FILL_REMEDY = " Or set the prices' fill to 'previous', 'linear' or a number."
ENERGY_REMEDY = (
    "The shortfall is what an uncovered MWh costs beyond its value. For a market's energy prices, "
    "give day_ahead with imbalance, or with imbalance_up and imbalance_down, in its place."
)

Price: TypeAlias = float | pd.Series
Sum: TypeAlias = dict[str, int]
"""The names of the prices that make up a cost per MWh, each with its sign."""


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
        but of capacity is known only after its step, and decisions rest on its mean over the 28
        days before them.
    day_ahead, imbalance, imbalance_up, imbalance_down
        Energy prices, in place of the shortfall. A lack is bought at `imbalance_up` and a surplus
        is sold at `imbalance_down`, and the cost is the difference to the day-ahead price.
    intraday, intraday_fee
        The price of an intraday update, by default the day-ahead one, and its cost per MWh traded.
        The default is about a European exchange's fee. Add half the spread between bid and ask.
    sites
        By site, prices that take the place of these, as in {"north": {"day_ahead": series}}.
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
    day_ahead: Price | None = None
    imbalance: Price | None = None
    imbalance_up: Price | None = None
    imbalance_down: Price | None = None
    intraday: Price | None = None
    intraday_fee: Price = 0.1
    sites: Mapping[str, Mapping[str, Price]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "forecasts", checked_forecasts(self.forecasts))
        if isinstance(self.fill, str) and self.fill not in FILL_METHODS:
            raise InputError(
                f"The prices' fill is '{self.fill}'. Give 'previous', 'linear' or a number."
            )
        for site, own in self.sites.items():
            if unknown := [name for name in own if name not in PRICE_NAMES]:
                name = unknown[0]
                raise InputError(f"'{name}' of '{site}' is no price. {suggest(name, PRICE_NAMES)}")
        if not self.sites:  # which may complete the energy prices
            self._check_energy_prices()

    def _check_energy_prices(self) -> None:
        given = [name for name in ENERGY_PRICES if getattr(self, name) is not None]
        if not given:
            return
        if self.day_ahead is None:
            raise InputError(f"The price '{given[0]}' counts against day_ahead. Give that too.")
        if any(getattr(self, self._name("imbalance", way)) is None for way in DIRECTIONS):
            raise InputError(
                "Beside the price day_ahead, give imbalance, or imbalance_up and imbalance_down."
            )
        has_directed = self.shortfall_up is not None or self.shortfall_down is not None
        if has_directed or not is_same_price(self.shortfall, Prices.shortfall):
            raise InputError("The imbalance price takes the place of shortfall. Leave that out.")

    def _name(self, kind: str, direction: str) -> str:
        directed = f"{kind}_{direction}"
        return kind if getattr(self, directed) is None else directed

    def table(self, hours: pd.Index) -> np.ndarray:
        """Return the prices as (kind, direction, step), for the steps that start at `hours`."""
        table = np.empty((len(RESERVE_KINDS), len(DIRECTIONS), len(hours)))
        for cell, terms in sums_in_use(self).items():
            table[cell] = _on_steps(self, terms, hours)
        require_costs(table, self)
        return table


def is_same_price(one: Price | None, other: Price | None) -> bool:
    if isinstance(one, pd.Series):
        return one.equals(other)
    return not isinstance(other, pd.Series) and bool(np.array_equal(one, other))  # type: ignore[arg-type]


def of_site(prices: Prices, site: str) -> Prices:
    """A site's own price for both directions goes over the general one for a direction."""
    own = prices.sites.get(site, {})
    changes: dict[str, Any] = {
        name: None for name in PRICE_NAMES if name.endswith(DIRECTIONS) and undirected(name) in own
    }
    changes.update(own, sites={})
    try:
        return replace(prices, **changes)
    except InputError as error:
        raise InputError(f"For the site '{site}': {error}") from None


def undirected(name: str) -> str:
    """The name of that price for both directions."""
    return name.removesuffix("_up").removesuffix("_down")


def sums_in_use(prices: Prices) -> dict[tuple[int, int], Sum]:
    """By cell of `Prices.table`. With energy prices, the imbalance's spread is the shortfall."""
    sums = {}
    for directed, cell in PRICE_CELLS.items():
        kind, way = directed.split("_")
        sums[cell] = {prices._name(kind, way): 1}
        if kind == "shortfall" and prices.day_ahead is not None:
            sums[cell] = _against_day_ahead(prices._name("imbalance", way), way)
    return sums


def _against_day_ahead(name: str, way: str) -> Sum:
    """Up, energy that was sold is bought back. Down, more is sold."""
    sign = 1 if way == "up" else -1
    return {name: sign, "day_ahead": -sign}


def trading_prices(prices: Prices, hours: pd.Index) -> np.ndarray:
    """What each MWh (direction, step) of an intraday update costs."""
    fee = _on_steps(prices, {"intraday_fee": 1}, hours)
    if (fee < 0).any():
        raise InputError("The intraday_fee is negative. Give it as a cost, 0 or more.")
    if prices.intraday is None:
        return np.array([fee, fee])
    spreads = [_on_steps(prices, _against_day_ahead("intraday", way), hours) for way in DIRECTIONS]
    return np.array(spreads) + fee


def _on_steps(prices: Prices, terms: Sum, hours: pd.Index) -> np.ndarray:
    """A number fills the gaps of the sum: 0 for an energy price would be a large spread."""
    is_number = not isinstance(prices.fill, str | None)
    fill = np.nan if is_number else prices.fill
    total = np.zeros(len(hours))
    for name, sign in terms.items():
        what = f"The price '{name}'"
        total += sign * on_steps(getattr(prices, name), hours, what, fill, FILL_REMEDY)
    return np.where(np.isnan(total), float(prices.fill or 0), total) if is_number else total


def require_costs(table: np.ndarray, prices: Prices) -> None:
    """Refuse prices (kind, direction, step) that are written as income. NaN passes."""
    if (price_of("capacity", table) < 0).any():
        raise InputError("A capacity price is negative. Give costs as positive numbers.")
    if prices.day_ahead is None and (np.nansum(price_of("shortfall", table), axis=1) < 0).any():
        raise InputError(
            f"The mean shortfall price is negative. Give costs as positive numbers. {ENERGY_REMEDY}"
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
    return undirected(name) == "capacity" or undirected(name) in forecasts or name in forecasts


def known_afterwards(prices: Prices, cell: tuple[int, int]) -> list[str]:
    """The series of a cell whose past a decision takes: all of them, if any is not known ahead."""
    names = [name for name in sums_in_use(prices)[cell] if np.ndim(getattr(prices, name))]
    way = DIRECTIONS[cell[1]]
    directed = (name if name == "day_ahead" else f"{undirected(name)}_{way}" for name in names)
    return [] if all(is_known_ahead(name, prices.forecasts) for name in directed) else names


def laid_series(prices: Prices, hours: pd.DatetimeIndex) -> dict[str, Laid]:
    """The prices in use that are no constants."""
    found = {}
    in_use = [name for terms in sums_in_use(prices).values() for name in terms]
    for name in dict.fromkeys([*in_use, "intraday", "intraday_fee"]):
        if np.ndim(price := getattr(prices, name)):
            series = one_series(price, hours, f"The price '{name}'")
            found[name] = series.on_steps(hours, step_of(hours), prices.fill)
    return found
