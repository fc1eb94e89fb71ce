"""The scheduler's prices: constants, and over them the inputs of its Market."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.time_series import on_steps
from mosaik_digmm.errors import InputError, suggest, warn
from mosaik_digmm.reserve.expectation import PastPrices
from mosaik_digmm.reserve.prices import (
    DIRECTIONS,
    ENERGY_PRICES,
    PRICE_CELLS,
    PRICE_NAMES,
    Prices,
    checked_forecasts,
    known_afterwards,
    sums_in_use,
    trading_prices,
    undirected,
)
from mosaik_digmm.reserve.rule import ReserveRule, follows_prices
from mosaik_digmm.reserve.settlement import RESERVE_KINDS
from mosaik_digmm.simulators.base import ModelTable
from mosaik_digmm.simulators.inputs import LookAhead, StepInputs

_TRADING = ("intraday", "intraday_fee")
_ATTRS = {name: f"{name}[1/MWh]" for name in (*PRICE_CELLS, *ENERGY_PRICES, "intraday_fee")}
_AHEAD = {name: f"{name}_ahead[1/MWh]" for name in _ATTRS if name not in _TRADING}
_ONE_STEP = pd.RangeIndex(1)

SPREAD_CELLS = [PRICE_CELLS[f"shortfall_{way}"] for way in DIRECTIONS]
UPDATE_SPREADS = [f"update_{way}" for way in DIRECTIONS]
"""In `expected_prices`, the spreads as they stand at the intraday update."""

MARKET = ModelTable(
    optional_inputs=dict.fromkeys(_ATTRS.values(), "This step's price, over the constant")
    | dict.fromkeys(_AHEAD.values(), "List of its coming values, for the cheapest bids at a gate"),
    held=tuple(_ATTRS.values()),
)

PriceLists = Mapping[str, Sequence[float | None]]
Cell = tuple[int, int]


class Market:
    """`history` leads up to the first step. `expected`, by step, is what decisions take.

    An intraday update is decided on the `update_clock`.
    """

    def __init__(
        self,
        inputs: StepInputs,
        rule: ReserveRule,
        clock: Clock,
        update_clock: Clock | None,
        prices: dict[str, Any] | None,
        forecasts: Sequence[str],
        history: PriceLists | None,
        expected: PriceLists | None,
    ) -> None:
        self._inputs, self._rule = inputs, rule
        self._clock, self._update_clock = clock, update_clock
        self._given = self._checked_constants(prices)
        self._forecasts = checked_forecasts(forecasts)
        self._history = self._as_arrays(history, "history_prices", _AHEAD)
        names = [*PRICE_CELLS, *(UPDATE_SPREADS if update_clock else ())]
        self._expected = self._as_arrays(expected, "expected_prices", names)
        self._eid = ""
        self._varying: list[str] = []
        self._past: dict[Cell, dict[Clock, PastPrices]] = {}
        self._ahead: dict[str, LookAhead] = {}
        self._missed: set[str] = set()
        self._known_until: dict[str, int] = {}  # where a look-ahead fell short of its gate's day

    def _checked_constants(self, prices: dict[str, Any] | None) -> dict[str, Any]:
        """Whether the energy prices are complete shows only with the Market's inputs."""
        if not isinstance(prices, dict | None):
            raise InputError(f"Give {self._inputs.sid} its prices as a dictionary of constants.")
        constants: dict[str, Any] = {}
        for name, price in (prices or {}).items():
            if name not in PRICE_NAMES:
                raise InputError(f"Unknown price '{name}'. {suggest(name, PRICE_NAMES)}")
            if price is not None:
                constants[name] = on_steps(price, _ONE_STEP, f"The price '{name}'", None, "")[0]
        of_reserve = constants.keys() - ENERGY_PRICES
        Prices(**{name: constants[name] for name in of_reserve}).table(_ONE_STEP)
        return constants

    def _as_arrays(
        self, lists: PriceLists | None, key: str, names: Collection[str]
    ) -> dict[str, np.ndarray]:
        remedy = (
            f"Give {self._inputs.sid} its {key} as lists of numbers, by names like shortfall_up."
        )
        if not isinstance(lists, Mapping | None):
            raise InputError(remedy)
        found = {}
        for name, values in (lists or {}).items():
            if name not in names:
                raise InputError(f"{key} has the unknown price '{name}'. {suggest(name, names)}")
            try:
                found[name] = np.array(values, float).reshape(len(values))
            except (TypeError, ValueError):
                raise InputError(remedy) from None
        return found

    def open(self, eids: list[str], steps: float) -> None:
        """Call this before the first of the run's `steps`, with the Market's entity if any."""
        inputs, self._eid = self._inputs, next(iter(eids), "")
        self._take_connections()
        afterwards = {name for cell in self._past for name in known_afterwards(self._prices, cell)}
        if unused := self._history.keys() - afterwards:
            raise InputError(
                f"{inputs.sid} has history_prices for '{_ATTRS[min(unused)]}', which is known "
                "ahead or is no input of a Market. Leave them out, or connect it."
            )
        for name, values in self._expected.items():
            if len(values) < steps < math.inf:
                raise InputError(
                    f"{inputs.sid} has {len(values)} expected_prices for '{name}', and the run has "
                    f"{steps:g} steps. Give one for each."
                )
        ahead = {
            name for cell, terms in self._sums.items() if cell not in self._past for name in terms
        }
        for name, ahead_attr in _AHEAD.items():
            if not inputs.connected(self._eid, ahead_attr):
                continue
            if name in afterwards - ahead:
                raise InputError(
                    f"{inputs.sid}.{self._eid}: '{_ATTRS[name]}' is known only after its step, or "
                    f"counts against a price that is. Leave out '{ahead_attr}', or if they are "
                    "forecasts, name them in price_forecasts."
                )
            self._ahead[name] = LookAhead(inputs, self._eid, _ATTRS[name], ahead_attr)
            self._ahead[name].check_connections()

    def _connected(self) -> list[str]:
        return [name for name, attr in _ATTRS.items() if self._inputs.connected(self._eid, attr)]

    def _take_connections(self) -> None:
        """Work out which prices make up each cost. An input of events may join in any step."""
        sid, self._varying = self._inputs.sid, self._connected()
        given = self._given | dict.fromkeys(self._varying, pd.Series([0.0]))  # stands for a series
        if "shortfall" in given and "day_ahead" in given:
            raise InputError(f"{sid}: the imbalance price takes the place of shortfall. Give one.")
        try:
            self._prices = Prices(**given, forecasts=self._forecasts)
        except InputError as error:
            raise InputError(f"{sid}: {error}") from None
        self._sums = sums_in_use(self._prices)
        if {"imbalance_up", "imbalance_down"} <= given.keys() and "imbalance" in self._varying:
            raise InputError(
                f"{sid}: imbalance_up and imbalance_down go over '{_ATTRS['imbalance']}'. Leave "
                "out that input, or those two."
            )
        if not self._update_clock and (unused := given.keys() & _TRADING):
            raise InputError(
                f"{sid}: the price {min(unused)} is for an update. Start it with "
                "intraday_lead_hours, or leave the price out."
            )
        clocks = filter(None, (self._clock, self._update_clock))
        for clock, cell in itertools.product(clocks, self._sums):
            if known_afterwards(self._prices, cell) and clock not in self._past.get(cell, ()):
                self._past.setdefault(cell, {})[clock] = PastPrices(clock, self._history_of(cell))

    def _history_of(self, cell: Cell) -> Any:
        names = known_afterwards(self._prices, cell)
        lists = {name: self._history.get(name, np.empty(0)) for name in names}
        if len(set(map(len, lists.values()))) > 1:
            raise InputError(
                f"{self._inputs.sid} takes the difference of {' and '.join(names)}. Give both the "
                "same steps in history_prices."
            )
        return self._sum(cell, lists)

    def _constant(self, name: str) -> float:
        """NaN for an energy price that has none."""
        general = undirected(name)
        price = self._given.get(name, self._given.get(general, getattr(Prices, general)))
        return math.nan if price is None else price

    def _sum(self, cell: Cell, values: Mapping[str, Any]) -> Any:
        """That cost per MWh, from the `values` of some prices and the constants of the rest."""
        terms = self._sums[cell].items()
        return sum(sign * values.get(name, self._constant(name)) for name, sign in terms)

    def read(self) -> np.ndarray:
        """Return this step's prices (kind, direction, 1), as they are paid."""
        for ahead in self._ahead.values():
            ahead.watch()
        if self._connected() != self._varying:
            self._take_connections()
        inputs = {name: self._input(name) for name in self._varying}
        for cell, by_clock in self._past.items():
            for past in by_clock.values():
                past.enter(self._inputs.pace.step, self._sum(cell, inputs))
        known = {name: price for name, price in inputs.items() if not math.isnan(price)}
        prices = np.empty((len(RESERVE_KINDS), len(DIRECTIONS), 1))
        for cell in self._sums:
            prices[cell] = self._sum(cell, known)
        self._latest = np.nan_to_num(prices)
        if not self._update_clock:
            return self._latest
        return np.concatenate([self._latest, self._trading_prices(known)[None]])

    def _input(self, name: str) -> float:
        price = self._inputs.means([self._eid], _ATTRS[name])[0]
        where = f"{self._inputs.sid}.{self._eid}: '{_ATTRS[name]}'"
        if math.isinf(price):
            raise InputError(f"{where} is {price}. Give a finite price.")
        if self._inputs.pace.step >= self._known_until.get(name, math.inf):
            raise InputError(
                f"{where} was not known at its gate. Connect '{_AHEAD[name]}' from a source "
                "with the same gate and start_time."
            )
        if math.isnan(price) and name not in self._missed:
            self._missed.add(name)
            if name not in self._given and undirected(name) not in self._given:
                raise InputError(
                    f"{where} is missing in step {self._inputs.pace.step}. Fill the series, or "
                    f"start {self._inputs.sid} with prices={{'{name}': ...}} for its gaps."
                )
            warn(
                f"{where} is missing, so the constant price of {self._constant(name):g} stands "
                "in, now and in later gaps."
            )
        return price

    def _trading_prices(self, known: Mapping[str, float]) -> np.ndarray:
        intraday, fee, day_ahead = (
            known.get(name, self._constant(name)) for name in (*_TRADING, "day_ahead")
        )
        spread = float(np.nan_to_num(intraday - day_ahead))
        prices = Prices(day_ahead=0.0, imbalance=0.0, intraday=spread, intraday_fee=fee)
        return trading_prices(prices, _ONE_STEP)

    def expected(self, steps: range) -> np.ndarray:
        """The prices (kind, direction, step) to decide on: for this step, or a gate's steps."""
        prices = self._latest.repeat(len(steps), axis=2)
        follows, sells_cheapest = follows_prices(self._rule), self._rule.schedule == "cheapest"
        for name, cell in PRICE_CELLS.items():
            if follows[cell[1]] or (sells_cheapest and cell in SPREAD_CELLS):
                prices[cell] = self._expect(name, cell, self._clock, steps)
        return prices

    def spreads_at_update(self, step: int) -> np.ndarray:
        """What a MWh of error (direction, 1) is then expected to cost."""
        assert self._update_clock is not None
        given = self._update_clock, range(step, step + 1)
        pairs = zip(UPDATE_SPREADS, SPREAD_CELLS, strict=True)
        return np.array([self._expect(name, cell, *given) for name, cell in pairs])

    def _expect(self, name: str, cell: Cell, clock: Clock, steps: range) -> np.ndarray:
        if name in self._expected:
            given = self._expected[name][steps.start : steps.stop]
            # A gate near the run's end also decides steps beyond it.
            return np.append(given, np.full(len(steps) - len(given), np.nan))
        if cell in self._past:
            return self._past[cell][clock].expected(steps)
        varying = [term for term in self._sums[cell] if term in self._varying]
        if not (varying and clock.gate):
            return self._latest[cell]
        return np.nan_to_num(self._sum(cell, {term: self._coming(term, steps) for term in varying}))

    def _coming(self, name: str, steps: range) -> np.ndarray:
        if name not in self._ahead:
            raise InputError(
                f"{self._inputs.sid}.{self._eid}: the cheapest bids at a gate need the next day's "
                f"'{_ATTRS[name]}'. Connect '{_AHEAD[name]}' from a source with the same gate."
            )
        skipped = steps.start - self._inputs.pace.step
        coming = self._ahead[name].series()[skipped : skipped + len(steps)]
        if len(coming) < len(steps):
            self._known_until.setdefault(name, steps.start + len(coming))
        prices = np.full(len(steps), self._constant(name))
        np.copyto(prices[: len(coming)], coming, where=np.isfinite(coming))
        return prices
