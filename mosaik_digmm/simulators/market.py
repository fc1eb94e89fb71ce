"""The scheduler's prices: constants, and over them the inputs of its Market."""

import math

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, suggest, warn
from mosaik_digmm.reserve.prices import PRICE_CELLS, PRICE_NAMES, Prices
from mosaik_digmm.reserve.rule import ReserveRule, chosen_reliabilities, nominal_reliability
from mosaik_digmm.simulators.base import ModelTable
from mosaik_digmm.simulators.inputs import LookAhead, StepInputs

_CELLS = {f"{name}[1/MWh]": cell for name, cell in PRICE_CELLS.items()}
_AHEAD = {f"{name}[1/MWh]": f"{name}_ahead[1/MWh]" for name in PRICE_CELLS}

MARKET = ModelTable(
    optional_inputs=dict.fromkeys(_CELLS, "This step's price, over the constant")
    | dict.fromkeys(_AHEAD.values(), "List of its coming values, for the cheapest bids at a gate")
)


class Market:
    def __init__(
        self, inputs: StepInputs, prices: dict[str, float] | None, rule: ReserveRule
    ) -> None:
        if not isinstance(prices, dict | None):
            raise InputError(f"Give {inputs.sid} its prices as a dictionary of constants.")
        for name in prices or {}:
            if name not in PRICE_NAMES:
                raise InputError(f"Unknown price '{name}'. {suggest(name, PRICE_NAMES)}")
        self._inputs, self._rule = inputs, rule
        self._constants = Prices(**prices or {}).table(pd.RangeIndex(1))
        self.levels = nominal_reliability(rule, self._constants)[:, 0]
        self._eid = ""
        self._ahead: dict[str, LookAhead] = {}
        self._missed: set[str] = set()
        self._known_until: dict[str, int] = {}  # where a look-ahead fell short of its gate's day

    def open(self, eid: str) -> None:
        self._eid, inputs = eid, self._inputs
        for attr, ahead_attr in _AHEAD.items():
            if inputs.connected(eid, ahead_attr):
                self._ahead[attr] = LookAhead(inputs, eid, attr, ahead_attr)
                self._ahead[attr].check_connections()

    @property
    def _varying(self) -> list[str]:
        return [attr for attr in _CELLS if self._inputs.connected(self._eid, attr)]

    def read(self) -> np.ndarray:
        """Return this step's prices (kind, direction, 1), and set its `levels`."""
        if not self._eid:
            return self._constants
        for ahead in self._ahead.values():
            ahead.watch()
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
            if not math.isnan(price):
                prices[_CELLS[attr]] = price
            elif attr not in self._missed:
                self._missed.add(attr)
                warn(
                    f"{name} is missing, so the constant price of {prices[_CELLS[attr]][0]:g} "
                    "stands in, now and in later gaps. Set that in prices, or fill the series."
                )
        self.levels = nominal_reliability(self._rule, prices)[:, 0]
        return prices

    def levels_ahead(self, steps: range) -> np.ndarray:
        """The reliabilities (step, direction) for coming steps. The constants fill any gap."""
        rule, skipped = self._rule, steps.start - self._inputs.pace.step
        chosen = chosen_reliabilities(rule)
        prices = self._constants.repeat(len(steps), axis=2)
        for attr in self._varying:
            if chosen[_CELLS[attr][1]] != "cheapest":
                continue
            if attr not in self._ahead:
                raise InputError(
                    f"{self._inputs.sid}.{self._eid}: the cheapest bids at a gate need the next "
                    f"day's '{attr}'. Connect '{_AHEAD[attr]}' from a source with the same gate."
                )
            coming = self._ahead[attr].series()[skipped : skipped + len(steps)]
            np.copyto(prices[_CELLS[attr]][: len(coming)], coming, where=np.isfinite(coming))
            if len(coming) < len(steps):
                self._known_until.setdefault(attr, steps.start + len(coming))
        return nominal_reliability(rule, prices).T
