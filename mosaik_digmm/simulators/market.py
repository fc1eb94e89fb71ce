"""The scheduler's prices: constants, and over them the inputs of its Market."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.errors import InputError, suggest, warn
from mosaik_digmm.reserve.expectation import PastPrices
from mosaik_digmm.reserve.prices import (
    PRICE_CELLS,
    PRICE_NAMES,
    Prices,
    checked_forecasts,
    is_known_ahead,
)
from mosaik_digmm.reserve.rule import ReserveRule, follows_prices
from mosaik_digmm.simulators.base import ModelTable
from mosaik_digmm.simulators.inputs import LookAhead, StepInputs

_CELLS = {f"{name}[1/MWh]": cell for name, cell in PRICE_CELLS.items()}
_AHEAD = {f"{name}[1/MWh]": f"{name}_ahead[1/MWh]" for name in PRICE_CELLS}

MARKET = ModelTable(
    optional_inputs=dict.fromkeys(_CELLS, "This step's price, over the constant")
    | dict.fromkeys(_AHEAD.values(), "List of its coming values, for the cheapest bids at a gate"),
    held=tuple(_CELLS),
)


PriceLists = Mapping[str, Sequence[float | None]]


class Market:
    """`history` leads up to the first step. `expected`, by step, is what decisions take."""

    def __init__(
        self,
        inputs: StepInputs,
        rule: ReserveRule,
        clock: Clock,
        prices: dict[str, Any] | None,
        forecasts: Sequence[str],
        history: PriceLists | None,
        expected: PriceLists | None,
    ) -> None:
        if not isinstance(prices, dict | None):
            raise InputError(f"Give {inputs.sid} its prices as a dictionary of constants.")
        for name in prices or {}:
            if name not in PRICE_NAMES:
                raise InputError(f"Unknown price '{name}'. {suggest(name, PRICE_NAMES)}")
        self._inputs, self._rule, self._clock = inputs, rule, clock
        self._constants = Prices(**prices or {}).table(pd.RangeIndex(1))
        self._forecasts = checked_forecasts(forecasts)
        self._history = self._by_input(history, "history_prices")
        self._expected = self._by_input(expected, "expected_prices")
        self._eid = ""
        self._latest = self._constants
        self._past: dict[str, PastPrices] = {}
        self._ahead: dict[str, LookAhead] = {}
        self._missed: set[str] = set()
        self._known_until: dict[str, int] = {}  # where a look-ahead fell short of its gate's day

    def _by_input(self, lists: PriceLists | None, key: str) -> dict[str, np.ndarray]:
        remedy = (
            f"Give {self._inputs.sid} its {key} as lists of numbers, by names like shortfall_up."
        )
        if not isinstance(lists, Mapping | None):
            raise InputError(remedy)
        found = {}
        for name, values in (lists or {}).items():
            if name not in PRICE_CELLS:
                raise InputError(
                    f"{key} has the unknown price '{name}'. {suggest(name, PRICE_CELLS)}"
                )
            try:
                found[f"{name}[1/MWh]"] = np.array(values, float).reshape(len(values))
            except (TypeError, ValueError):
                raise InputError(remedy) from None
        return found

    def open(self, eids: list[str], steps: float) -> None:
        """Call this before the first of the run's `steps`, with the Market's entity if any."""
        inputs, self._eid = self._inputs, next(iter(eids), "")
        self._open_past_prices()
        if unused := self._history.keys() - self._past.keys():
            raise InputError(
                f"{inputs.sid} has history_prices for '{min(unused)}', which is known ahead or is "
                "no input of a Market. Leave them out, or connect it."
            )
        for attr, values in self._expected.items():
            if len(values) < steps < math.inf:
                raise InputError(
                    f"{inputs.sid} has {len(values)} expected_prices for '{attr}', and the run has "
                    f"{steps:g} steps. Give one for each."
                )
        for attr, ahead_attr in _AHEAD.items():
            if not inputs.connected(self._eid, ahead_attr):
                continue
            if attr in self._past:
                raise InputError(
                    f"{inputs.sid}.{self._eid}: '{attr}' is known only after its step. Leave out "
                    f"'{ahead_attr}', or if it is a forecast, name it in price_forecasts."
                )
            self._ahead[attr] = LookAhead(inputs, self._eid, attr, ahead_attr)
            self._ahead[attr].check_connections()

    def _open_past_prices(self) -> None:
        """For those known only afterwards. One that comes as events may first come in any step."""
        for attr in self._varying:
            name = attr.removesuffix("[1/MWh]")
            if attr not in self._past and not is_known_ahead(name, self._forecasts):
                self._past[attr] = PastPrices(self._clock, self._history.get(attr, ()))

    @property
    def _varying(self) -> list[str]:
        return [attr for attr in _CELLS if self._inputs.connected(self._eid, attr)]

    def read(self) -> np.ndarray:
        """Return this step's prices (kind, direction, 1), as they are paid."""
        if not self._eid:
            return self._constants
        for ahead in self._ahead.values():
            ahead.watch()
        self._open_past_prices()
        prices = self._constants.copy()
        for attr in self._varying:
            price = self._inputs.means([self._eid], attr)[0]
            name = f"{self._inputs.sid}.{self._eid}: '{attr}'"
            if math.isinf(price):
                raise InputError(f"{name} is {price}. Give a finite price.")
            if self._inputs.pace.step >= self._known_until.get(attr, math.inf):
                raise InputError(
                    f"{name} was not known at its gate. Connect '{_AHEAD[attr]}' from a source "
                    "with the same gate and start_time."
                )
            if attr in self._past:
                self._past[attr].enter(self._inputs.pace.step, price)
            if not math.isnan(price):
                prices[_CELLS[attr]] = price
            elif attr not in self._missed:
                self._missed.add(attr)
                warn(
                    f"{name} is missing, so the constant price of {prices[_CELLS[attr]][0]:g} "
                    "stands in, now and in later gaps. Set that in prices, or fill the series."
                )
        self._latest = prices
        return prices

    def expected(self, steps: range) -> np.ndarray:
        """The prices (kind, direction, step) to decide on: for this step, or a gate's steps."""
        prices = self._constants.repeat(len(steps), axis=2)
        is_needed, varying = follows_prices(self._rule), self._varying
        for attr, cell in _CELLS.items():
            if not is_needed[cell[1]]:
                continue
            if attr in self._expected:
                given = self._expected[attr][steps.start : steps.stop]
                prices[cell] = np.nan  # a gate near the run's end also decides steps beyond it
                prices[cell][: len(given)] = given
            elif attr in self._past:
                prices[cell] = self._past[attr].expected(steps)
            elif attr in varying and self._clock.gate:
                coming = self._coming(attr, steps)
                np.copyto(prices[cell][: len(coming)], coming, where=np.isfinite(coming))
            else:
                prices[cell] = self._latest[cell]
        return prices

    def _coming(self, attr: str, steps: range) -> np.ndarray:
        if attr not in self._ahead:
            raise InputError(
                f"{self._inputs.sid}.{self._eid}: the cheapest bids at a gate need the next "
                f"day's '{attr}'. Connect '{_AHEAD[attr]}' from a source with the same gate."
            )
        skipped = steps.start - self._inputs.pace.step
        coming = self._ahead[attr].series()[skipped : skipped + len(steps)]
        if len(coming) < len(steps):
            self._known_until.setdefault(attr, steps.start + len(coming))
        return coming
