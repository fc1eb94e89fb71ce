"""What a day's bill rests on: the terms of its bids, and its newest power and prices."""

import datetime as dt
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.writing import from_text, write_table
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.reserve.pool import pool_error
from mosaik_digmm.reserve.prices import PRICE_CELLS
from mosaik_digmm.studies.bids.awards import DayAwards
from mosaik_digmm.studies.bids.day_prices import PriceTerms
from mosaik_digmm.studies.bids.folder import read_summary, read_table

UPDATES_NAME = "updates"
DECIMALS = 6  # as in the files


@dataclass(frozen=True)
class Terms:
    """A day's bids as they were made. `prices` are those that were constants then.

    `updates` is None unless the day was bid for an intraday update.
    """

    day: dt.date
    times: pd.DatetimeIndex
    step_minutes: int
    kinds: dict[str, str]
    rating_mw: np.ndarray
    prices: dict[str, float] | None
    reserves: pd.DataFrame
    pool: pd.DataFrame
    awards: DayAwards | None
    sets: list[PriceTerms]
    pool_shares: pd.DataFrame
    updates: pd.DataFrame | None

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
        sets = [PriceTerms(**one) for one in summary.get("price_sets", ())]
        sets = sets or [PriceTerms(list(kinds), list(PRICE_CELLS), [])]
        shares = read_table(day_folder, "pool_shares") if len(sets) > 1 else pd.DataFrame()
        updates = None
        if (day_folder / f"{UPDATES_NAME}.csv").exists():
            updates = read_table(day_folder, UPDATES_NAME)
        elif summary.get("intraday_lead_hours"):
            updates = tables[0].iloc[:0][["time", "site", "schedule_mw"]]
        given = day, times, minutes, kinds, rating_mw, summary.get("prices"), *tables
        return cls(*given, awards, sets, shares, updates)

    @property
    def clock(self) -> Clock:
        return Clock(self.step_minutes)

    @property
    def sites(self) -> list[str]:
        return list(self.kinds)

    def bid_mw(self, column: str) -> np.ndarray:
        return by_site(self.reserves, column, self.times, self.sites)

    @property
    def is_load(self) -> np.ndarray:
        return np.array([kind == "load" for kind in self.kinds.values()])

    @property
    def members(self) -> list[np.ndarray]:
        """Which sites each set has."""
        return [np.isin(self.sites, one.sites) for one in self.sets]

    def pool_mw(self, column: str) -> np.ndarray:
        """(step, set)."""
        if len(self.sets) == 1:
            return self.pool.set_index("time").reindex(self.times)[[column]].to_numpy(float)
        return self.totals_mw(by_site(self.pool_shares, column, self.times, self.sites))

    def totals_mw(self, by_site_mw: np.ndarray) -> np.ndarray:
        """(step, site) as (step, set), over the values that are known."""
        return np.column_stack([pool_error(by_site_mw[:, members]) for members in self.members])


@dataclass(frozen=True)
class Basis:
    """The `power_mw` (step, site) that counts, and the `prices` (time, column of a set)."""

    power_mw: np.ndarray
    prices: pd.DataFrame

    @classmethod
    def read(cls, settled: Path, terms: Terms) -> "Basis | None":
        paths = [settled / name / f"{terms.day}.csv" for name in ("power", "prices")]
        if not all(path.exists() for path in paths):
            return None
        power, prices = (read_table(path.parent, path.stem) for path in paths)
        power_mw = by_site(power, "actual_mw", terms.times, terms.sites)
        prices = prices.set_index("time").rename(columns=from_text)
        return cls(power_mw, prices.reindex_like(cls.blank(terms).prices))

    @classmethod
    def blank(cls, terms: Terms) -> "Basis":
        columns = [column for one in terms.sets for column in one.columns]
        prices = pd.DataFrame(np.nan, terms.times.rename("time"), columns)
        return cls(np.full(terms.rating_mw.shape, np.nan), prices)

    def write(self, settled: Path, terms: Terms) -> None:
        power = long_table(self.power_mw, "actual_mw", terms.times, terms.sites)
        write_table(settled / "power" / f"{terms.day}.csv", power)
        write_table(settled / "prices" / f"{terms.day}.csv", self.prices.reset_index())

    def equals(self, other: "Basis") -> bool:
        pairs = (self.power_mw, other.power_mw), (self.prices, other.prices)
        return all(np.allclose(a, b, 0, 2 * 10**-DECIMALS, equal_nan=True) for a, b in pairs)

    def price_table(self, terms: Terms) -> np.ndarray:
        """(kind, direction, step, set)."""
        return np.stack([one.table(self.prices) for one in terms.sets], axis=-1)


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
