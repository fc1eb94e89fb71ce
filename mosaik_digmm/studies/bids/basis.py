"""What a day's bill rests on: the terms of its bids, and its newest power and prices."""

import contextlib
import datetime as dt
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.writing import write_table
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.time_series import TimeSeries
from mosaik_digmm.errors import InputError
from mosaik_digmm.reserve.prices import PRICE_CELLS, Price, Prices
from mosaik_digmm.studies.bids.awards import DayAwards
from mosaik_digmm.studies.bids.folder import read_summary, read_table
from mosaik_digmm.studies.bids.record import is_cut_short

DECIMALS = 6  # as in the files


@dataclass(frozen=True)
class Terms:
    """A day's bids as they were made. `prices` are those that were constants then."""

    day: dt.date
    times: pd.DatetimeIndex
    step_minutes: int
    kinds: dict[str, str]
    rating_mw: np.ndarray
    prices: dict[str, float] | None
    reserves: pd.DataFrame
    pool: pd.DataFrame
    awards: DayAwards | None

    @classmethod
    def read(cls, folder: Path, day: dt.date) -> "Terms":
        day_folder = folder / str(day)
        summary = read_summary(day_folder)
        minutes, kinds = summary["scheme"]["step_minutes"], summary["kinds"]
        times = pd.date_range(summary["first_hour"], summary["last_hour"], freq=f"{minutes}min")
        rating_mw = np.tile([summary["rating_mw"][site] for site in kinds], (len(times), 1))
        if (day_folder / "ratings.csv").exists():
            rating_mw = by_site(read_table(day_folder, "ratings"), "rating_mw", times, list(kinds))
        tables = read_table(day_folder, "reserves"), read_table(day_folder, "pool")
        if times.tz is None and summary["scheme"]["market_zone"] not in (None, "UTC"):
            times = times.tz_localize("UTC")  # as earlier releases took them
            for table in tables:
                table["time"] = table["time"].dt.tz_localize("UTC")
        awards = None
        if providers := summary.get("providers"):
            pool_mw = tables[1].set_index("time").reindex(times)[["up_mw", "down_mw"]]
            awards = DayAwards.read(day_folder, providers, pool_mw)
        return cls(day, times, minutes, kinds, rating_mw, summary.get("prices"), *tables, awards)

    @property
    def clock(self) -> Clock:
        return Clock(self.step_minutes)

    @property
    def sites(self) -> list[str]:
        return list(self.kinds)

    def bid_mw(self, column: str) -> np.ndarray:
        return by_site(self.reserves, column, self.times, self.sites)


@dataclass(frozen=True)
class Basis:
    """The `power_mw` (step, site) that counts, and the `prices` (step, directed price)."""

    power_mw: np.ndarray
    prices: np.ndarray

    @classmethod
    def read(cls, settled: Path, terms: Terms) -> "Basis | None":
        paths = [settled / name / f"{terms.day}.csv" for name in ("power", "prices")]
        if not all(path.exists() for path in paths):
            return None
        power, prices = (read_table(path.parent, path.stem) for path in paths)
        power_mw = by_site(power, "actual_mw", terms.times, terms.sites)
        by_step = prices.set_index("time").reindex(index=terms.times, columns=list(PRICE_CELLS))
        return cls(power_mw, by_step.to_numpy(float))

    @classmethod
    def blank(cls, terms: Terms) -> "Basis":
        prices = np.full((len(terms.times), len(PRICE_CELLS)), np.nan)
        return cls(np.full(terms.rating_mw.shape, np.nan), prices)

    def write(self, settled: Path, terms: Terms) -> None:
        prices = pd.DataFrame(self.prices, terms.times.rename("time"), list(PRICE_CELLS))
        power = long_table(self.power_mw, "actual_mw", terms.times, terms.sites)
        write_table(settled / "power" / f"{terms.day}.csv", power)
        write_table(settled / "prices" / f"{terms.day}.csv", prices.reset_index())

    def equals(self, other: "Basis") -> bool:
        pairs = (self.power_mw, other.power_mw), (self.prices, other.prices)
        return all(np.allclose(*pair, 0, 2 * 10**-DECIMALS, equal_nan=True) for pair in pairs)

    def price_table(self, times: pd.DatetimeIndex) -> np.ndarray:
        """As from `Prices.table`, and all NaN while any is missing."""
        if np.isnan(self.prices).any():
            return np.full(Prices().table(times).shape, np.nan)
        series: dict[str, Any] = dict(pd.DataFrame(self.prices, times, list(PRICE_CELLS)).items())
        return Prices(**series).table(times)


def by_site(
    table: pd.DataFrame, column: str, times: pd.DatetimeIndex, sites: list[str]
) -> np.ndarray:
    """(step, site)."""
    cells = pd.MultiIndex.from_product([times, sites])
    values = table.set_index(["time", "site"])[column].reindex(cells)
    return values.to_numpy(float).reshape(len(times), len(sites))


def long_table(
    values: np.ndarray, column: str, times: pd.DatetimeIndex, sites: list[str]
) -> pd.DataFrame:
    """Undo `by_site`."""
    cells = pd.MultiIndex.from_product([times, sites], names=["time", "site"])
    return pd.DataFrame({column: values.ravel()}, cells).reset_index()


def _directed(prices: Prices) -> dict[str, Price]:
    found = {}
    for name in PRICE_CELLS:
        own, of_kind = getattr(prices, name), getattr(prices, name.rpartition("_")[0])
        found[name] = of_kind if own is None else own
    return found


def constant_prices(prices: Prices) -> dict[str, float]:
    return {name: float(one) for name, one in _directed(prices).items() if np.ndim(one) == 0}


def newest_prices(kept: np.ndarray, terms: Terms, prices: Prices) -> np.ndarray:
    """A series corrects the steps that it has. A constant holds only for the days bid under it."""
    columns = []
    for (name, price), known in zip(_directed(prices).items(), kept.T, strict=True):
        # A day of an earlier release has no note of its constants.
        constants = constant_prices(prices) if terms.prices is None else terms.prices
        known = np.where(np.isnan(known), constants.get(name, np.nan), known)
        if isinstance(price, pd.Series):
            known = _with_series(known, price.dropna(), terms, prices.fill)
        columns.append(known)
    return np.transpose(columns).round(DECIMALS)


def _with_series(
    known: np.ndarray, price: pd.Series, terms: Terms, fill: str | float | None
) -> np.ndarray:
    """What is filled in beyond the series' ends never replaces a known price."""
    if price.empty:
        return known
    series, times = TimeSeries(price.to_frame(), "The price"), terms.times
    step = pd.Timedelta(minutes=terms.step_minutes)

    def laid(steps: pd.DatetimeIndex) -> np.ndarray:
        for with_fill in (fill, np.nan):
            with contextlib.suppress(InputError):  # prices may be published later
                return series.on_steps(steps, step, with_fill).values[:, 0]
        return np.full(len(steps), np.nan)

    is_within = (times >= series.times[0]) & (times < series.times[-1] + series.spacing)
    given = np.full(len(times), np.nan)
    if is_within.any():
        given[is_within] = laid(times[is_within])
    if series.times[0] >= times[0]:
        given[is_cut_short(known, given)] = np.nan
    known = np.where(np.isnan(given), known, given)
    if fill is not None and np.isnan(known).any():
        known = np.where(np.isnan(known), laid(times), known)
    return known
