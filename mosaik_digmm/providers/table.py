"""Who offers reserve, where, and at which prices."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.common.time_series import on_steps
from mosaik_digmm.errors import InputError, suggest, warn
from mosaik_digmm.providers.batteries import Batteries
from mosaik_digmm.reserve.prices import DIRECTIONS

USUAL_RISK = 0.01
PRICES = ("capacity_price", "activation_price")
PRICE_COLUMNS = (*PRICES, *(f"{price}_{way}" for price in PRICES for way in DIRECTIONS))

# Typical of lithium-ion. Germany's rule for frequency containment keeps a quarter of the power
# for recharging. The price is illustrative.
_EFFICIENCY, _STATE_OF_CHARGE, _RECHARGE_SHARE, _RECHARGE_PRICE = 0.9, 0.5, 0.25, 10.0


class Offers(NamedTuple):
    """The MW and their prices, each (direction, step, provider). No offer has no price."""

    mw: np.ndarray
    capacity_price: np.ndarray
    activation_price: np.ndarray

    def at(self, rows: slice) -> "Offers":
        return Offers(*(values[:, rows] for values in self))


@dataclass(frozen=True)
class Providers:
    """A checked `table` by provider, with NaN for what is left out.

    `series` has tables (time, provider) by the name of the price whose numbers they replace.
    An award may add at most `risk` to the probability of a broken limit.
    """

    table: pd.DataFrame
    series: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    risk: float = USUAL_RISK

    def __post_init__(self) -> None:
        for price, frame in self.series.items():
            if price not in PRICE_COLUMNS:
                raise InputError(
                    f"'{price}' is no providers' price. {suggest(price, PRICE_COLUMNS)}"
                )
            if len(unknown := frame.columns.difference(self.names)):
                raise InputError(
                    f"The series of {price} names '{unknown[0]}', which is no provider. "
                    f"{suggest(unknown[0], self.names)}"
                )
        for way in DIRECTIONS:
            for name in self.table.index[self.table[f"{way}_mw"] > 0]:
                for price in PRICES:
                    if self._price(name, price, way) is None:
                        raise InputError(
                            f"The provider '{name}' offers {way} reserve, and has no {price}. "
                            "Give one in its row, even if it is 0, or as a series."
                        )

    @property
    def names(self) -> list[str]:
        return list(self.table.index)

    @property
    def buses(self) -> list[int]:
        if (lacks_bus := self.table["bus"].isna()).any():
            name = lacks_bus.idxmax()
            raise InputError(f"The provider '{name}' has no bus. With a grid, give each its bus.")
        return self.table["bus"].astype(int).tolist()

    @cached_property
    def batteries(self) -> Batteries:
        table = self.table
        rating_mw = table[["up_mw", "down_mw"]].max(axis=1)
        columns = (
            table["energy_mwh"],
            table["energy_mwh"] * table["state_of_charge"].fillna(_STATE_OF_CHARGE),
            np.sqrt(table["efficiency"].fillna(_EFFICIENCY)),
            rating_mw,
            table["recharge_mw"].fillna(_RECHARGE_SHARE * rating_mw),
        )
        return Batteries(*(np.array(column, float) for column in columns))

    @cached_property
    def recharge_price(self) -> np.ndarray:
        """Per MWh that each buys or sells to restore its charge. It is 0 for all but batteries."""
        price = self.table["recharge_price"].fillna(_RECHARGE_PRICE).to_numpy(float)
        return np.where(self.batteries.recharge_mw * self.batteries.energy_mwh > 0, price, 0.0)

    def _price(self, name: str, price: str, way: str) -> float | pd.Series | None:
        """A directed price goes over the other, and a series over a number."""
        for column in (f"{price}_{way}", price):
            if name in self.series.get(column, ()):
                return self.series[column][name]
            if not np.isnan(number := self.table.at[name, column]):
                return float(number)
        return None

    def offers(self, times: pd.DatetimeIndex) -> Offers:
        """For the steps that start at `times`. Where a series has a gap, nothing is offered."""
        prices = np.full((len(PRICES), len(DIRECTIONS), len(times), len(self.names)), np.nan)
        for kind, way, column in np.ndindex(len(PRICES), len(DIRECTIONS), len(self.names)):
            name, price = self.names[column], PRICES[kind]
            if (given := self._price(name, price, DIRECTIONS[way])) is not None:
                what = f"The {price} of '{name}'"
                prices[kind, way, :, column] = on_steps(given, times, what, fill=np.nan)
        if (prices[0] < 0).any():
            name = self.names[(prices[0] < 0).any(axis=(0, 1)).argmax()]
            raise InputError(f"The capacity_price of '{name}' is negative. Give 0 or more.")
        rated_mw = self.table[["up_mw", "down_mw"]].to_numpy(float).T[:, None]
        is_offered = ~np.isnan(prices).any(axis=0)
        lacks_price = (~is_offered & (rated_mw > 0)).any(axis=0)
        for column in np.flatnonzero(lacks_price.any(axis=0)):
            steps = lacks_price[:, column]
            warn(
                f"The provider '{self.names[column]}' lacks a price in {steps.sum():,} of "
                f"{len(times):,} steps, first at {times[steps.argmax()]}, and offers nothing there."
            )
        return Offers(rated_mw * is_offered, *np.where(is_offered, prices, 0.0))
