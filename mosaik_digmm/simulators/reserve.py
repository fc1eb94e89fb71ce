"""The reserve scheduler: distributions in, MW and costs out."""

import math
import warnings
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mosaik_digmm.distribution import ErrorDistribution
from mosaik_digmm.errors import DigmmWarning, InputError, suggest
from mosaik_digmm.reserve.pool import pool_error, pool_need, split_pool
from mosaik_digmm.reserve.prices import PRICE_CELLS, PRICE_NAMES, Prices
from mosaik_digmm.reserve.rule import (
    ReserveRule,
    promised_reliability,
    required_reserve,
    round_to_bids,
)
from mosaik_digmm.reserve.settlement import volumes
from mosaik_digmm.simulators.base import HourlySimulator, ModelTable, plain

_PRICE_INPUTS = {f"{name}[1/MWh]": cell for name, cell in PRICE_CELLS.items()}
_INPUTS = {"distribution": "From a DWG or the Pool"}
_OPTIONAL_INPUTS = {"P_actual[MW]": "This hour's power, for the settlement"}
_OUTPUTS = {
    "reserve_up[MW]": "This hour's need for a lack of wind; None with no distribution",
    "reserve_down[MW]": "This hour's need for a surplus",
    "bid_up[MW]": "The block's largest need so far, in bid steps; final in its last hour",
    "bid_down[MW]": "The same for down reserve",
    "total_cost": "Capacity, activation and shortfall of all finished blocks",
}


class ReserveSimulator(HourlySimulator):
    MODELS: ClassVar = {
        "Reserve": ModelTable(
            inputs=_INPUTS,
            optional_inputs=_OPTIONAL_INPUTS,
            outputs=_OUTPUTS
            | {
                "pool_share_up[MW]": "Its share of the PoolReserve's need",
                "pool_share_down[MW]": "The same for down reserve",
            },
        ),
        "PoolReserve": ModelTable(inputs=_INPUTS, outputs=_OUTPUTS),
        "Market": ModelTable(
            optional_inputs=dict.fromkeys(_PRICE_INPUTS, "This hour's price, over the constant")
        ),
    }

    START_PARAMS = (*ReserveRule.model_fields, "prices", "clock_hour")

    def setup(
        self, prices: dict[str, float] | None = None, clock_hour: int = 0, **rule: Any
    ) -> None:
        if not isinstance(prices, dict | None):
            raise InputError(f"Give {self.sid} its prices as a dictionary of constants.")
        for name in (prices or {}).keys() - set(PRICE_NAMES):
            raise InputError(f"Unknown price '{name}'. {suggest(name, PRICE_NAMES)}")
        self._rule, self._clock_hour = ReserveRule(**rule), clock_hour
        self._prices = self._constants = Prices(**prices or {}).table(pd.RangeIndex(1))
        self._levels = promised_reliability(self._rule, self._prices)[:, 0]

    def add(self, model: str) -> None:
        if model != "Reserve" and self.entities[model]:
            raise InputError(f"{self.sid} has a {model} already. Create one only.")

    def begin(self, hours: int) -> None:
        self._sites = self.entities["Reserve"]
        self._rows = {eid: n for n, eid in enumerate(self._sites + self.entities["PoolReserve"])}
        self._pools_sites = bool(self._sites and self.entities["PoolReserve"])
        self._pool_checked = False
        self._missed_prices: set[str] = set()
        measured = ["P_actual[MW]" in self._inputs[eid] for eid in self._sites]
        self._settles = any(measured)
        if self._settles and not all(measured):
            raise InputError(
                f"{self.sid}.{self._sites[measured.index(False)]}: 'P_actual[MW]' is not "
                "connected. Connect it for every Reserve, or for none."
            )
        self._cost = np.zeros(len(self._rows))
        self._block: list[tuple[np.ndarray, np.ndarray, np.ndarray | None]] = []

    def advance(self, hour: int) -> None:
        if not self._rows:
            return
        self._read_prices()
        distributions = self.values(self._rows, "distribution")
        self._errors = errors = ErrorDistribution.from_dict(distributions)
        self._need = need = np.array(required_reserve(errors, *self._levels))
        if self._pools_sites and None in distributions:
            need[:, -1] = pool_need(need[:, -1], need[:, :-1], errors[:-1])
        elif self._pools_sites and not self._pool_checked:
            self._check_pool(errors.rating_mw)

        place = (self._clock_hour + hour - self._rule.block_start_hour) % self._rule.block_hours
        if place == 0:
            self._block.clear()
        self._block.append((need, self._prices, self._errors_mw(errors) if self._settles else None))
        if self._settles and place == self._rule.block_hours - 1:
            bids = self._bids()
            for needed, prices, error_mw in self._block:
                assert error_mw is not None
                held = np.where(np.isnan(needed), np.nan, bids)
                self._cost += (prices * volumes(held, error_mw)).sum(axis=(0, 1))

    def _check_pool(self, ratings_mw: np.ndarray) -> None:
        self._pool_checked = True
        if not math.isclose(sum(ratings_mw[:-1]), ratings_mw[-1], rel_tol=1e-4):
            raise InputError(
                f"The PoolReserve of {self.sid} is for {ratings_mw[-1]:g} MW, and its Reserves "
                f"for {sum(ratings_mw[:-1]):g} MW. Give it a Reserve for each DWG of the pool, "
                "or start a scheduler for the pool alone."
            )

    def _read_prices(self) -> None:
        for eid in self.entities["Market"]:
            self._prices = self._constants.copy()
            for attr in self._inputs.get(eid, ()):
                price = self.numbers([eid], attr)[0]
                if math.isinf(price):
                    raise InputError(f"{self.sid}.{eid}: '{attr}' is {price}. Give a finite price.")
                if not math.isnan(price):
                    self._prices[_PRICE_INPUTS[attr]] = price
                elif attr not in self._missed_prices:
                    self._missed_prices.add(attr)
                    warnings.warn(
                        f"{self.sid}.{eid}: '{attr}' is missing, so the constant price of "
                        f"{self._constants[_PRICE_INPUTS[attr]][0]:g} stands in, now and in later "
                        "gaps. Set that in prices, or fill the series.",
                        DigmmWarning,
                        stacklevel=2,
                    )
            self._levels = promised_reliability(self._rule, self._prices)[:, 0]

    def _errors_mw(self, errors: ErrorDistribution) -> np.ndarray:
        sites, actual_mw = errors[: len(self._sites)], self.numbers(self._sites, "P_actual[MW]")
        error_mw = np.clip(actual_mw, 0, sites.rating_mw) - sites.forecast_mw
        return np.append(error_mw, pool_error(error_mw)) if self._pools_sites else error_mw

    def _bids(self) -> np.ndarray:
        return round_to_bids(np.fmax.reduce([need for need, _, _ in self._block]), self._rule)

    def output(self, eid: str, attr: str) -> Any:
        row, side = self._rows[eid], int("_down" in attr)
        if attr.startswith("reserve_"):
            return plain(float(self._need[side, row]))
        if attr.startswith("bid_"):
            return plain(float(self._bids()[side, row]))
        if attr == "total_cost" and self._settles:
            return float(self._cost[row])
        if attr.startswith("pool_share_") and self.entities["PoolReserve"]:
            need = self._need[side]
            return plain(float(split_pool(need[-1], need[:-1])[row]))
        raise InputError(
            f"{self.sid}.{eid} cannot give '{attr}'. total_cost needs 'P_actual[MW]' connected, "
            "and a pool share needs a PoolReserve."
        )
