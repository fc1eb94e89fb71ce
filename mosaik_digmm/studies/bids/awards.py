"""A day's awards as they were published, and what the providers would deliver under them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.providers.dispatch import Dispatch
from mosaik_digmm.providers.provision import Award, Provision
from mosaik_digmm.providers.table import PRICE_COLUMNS, PRICES, Providers
from mosaik_digmm.reserve.prices import DIRECTIONS
from mosaik_digmm.reserve.rule import ReserveRule
from mosaik_digmm.studies.bids.folder import read_table

if TYPE_CHECKING:
    from mosaik_digmm.providers.deliverability import Deliverability

Charge = Mapping[str, float]
"""The batteries' MWh by name. One that is not named has its table's state of charge."""


def describe_providers(providers: Providers) -> dict[str, Any]:
    """For the day's summary. The prices are in its table of awards."""
    return providers.table.drop(columns=list(PRICE_COLUMNS)).to_dict("index")


def set_charge(dispatch: Dispatch, providers: Providers, step: int, charge: Charge) -> None:
    """At the end of `step`."""
    known_mwh = np.array([charge.get(name, np.nan) for name in providers.names])
    charge_mwh = np.where(np.isnan(known_mwh), providers.batteries.target_mwh, known_mwh)
    dispatch.correct(step, charge_mwh)


@dataclass(frozen=True)
class DayAwards:
    """A day's `providers`, with its provision.csv and the `pool_mw` (step, direction) in all."""

    providers: Providers
    table: pd.DataFrame
    times: pd.DatetimeIndex
    pool_mw: np.ndarray

    @classmethod
    def read(
        cls, day_folder: Path, described: dict[str, Any], pool_mw: pd.DataFrame
    ) -> "DayAwards":
        listed = pd.DataFrame.from_dict(described, "index", dtype=float)
        providers = Providers(listed.assign(**dict.fromkeys(PRICE_COLUMNS, 0.0)))
        table, times = read_table(day_folder, "provision"), pd.DatetimeIndex(pool_mw.index)
        cells = pd.MultiIndex.from_product([times, providers.names])
        if not cells.isin(table.set_index(["time", "provider"]).index).all():
            raise InputError(f"{day_folder / 'provision.csv'} is not as digmm bid wrote it.")
        return cls(providers, table.set_index(["time", "provider"]), times, pool_mw.to_numpy(float))

    def _values(self, column: str, names: list[str]) -> np.ndarray:
        """(step, direction, provider). The `column` has {} in place of the direction."""
        cells = pd.MultiIndex.from_product([self.times, names])
        values = self.table[[column.format(way) for way in DIRECTIONS]].reindex(cells, fill_value=0)
        return values.to_numpy(float).reshape(len(self.times), len(names), 2).swapaxes(1, 2)

    def by_step(self, names: list[str]) -> list[Award]:
        """For these providers. What any others hold counts as bought outside."""
        held_mw = self._values("{}_mw", names)
        outside_mw = np.nan_to_num(self.pool_mw - held_mw.sum(axis=2)).clip(min=0)
        # The outside has the one place in the merit order that no provider has.
        own_places = self._values("merit_order_{}", self.providers.names)
        outside_place = sum(range(len(self.providers.names) + 2)) - own_places.sum(axis=2)
        places = np.dstack([self._values("merit_order_{}", names), outside_place])
        prices = [self._values(price + "_{}", names) for price in PRICES]
        nothing = np.zeros_like(held_mw)
        fields = np.dstack([held_mw, outside_mw]), places.argsort(axis=2), *prices, *[nothing] * 3
        return [Award(*of_step) for of_step in zip(*fields, strict=True)]

    def delivered(
        self,
        error_mw: np.ndarray,
        charge: Charge,
        clock: Clock,
        grid: "Deliverability | None" = None,
        cases: Cases | None = None,
    ) -> Provision:
        """From the pool's error (step,), and the charge with which the day begins."""
        dispatch = Dispatch(self.providers, ReserveRule(), clock, grid)
        set_charge(dispatch, self.providers, -1, charge)
        awards, deliveries = self.by_step(self.providers.names), []
        for step, award in enumerate(awards):
            dispatch.hold(step, award, error_mw[step : step + 1])
            deliveries.append(dispatch.deliver(step, error_mw[step], cases and cases.take([step])))
        return Provision.of(self.providers, awards, deliveries, 1 / clock.per_hour)
