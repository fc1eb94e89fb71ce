"""Earlier days' bids as they were made, against the power as it now stands."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.writing import write_table
from mosaik_digmm.common.kinds import LOAD
from mosaik_digmm.errors import DigmmError, warn
from mosaik_digmm.reserve.ledger import ALONE, POOL, Ledger, periods, pool_bill
from mosaik_digmm.reserve.pool import pool_error, split_pool
from mosaik_digmm.reserve.prices import Prices
from mosaik_digmm.reserve.rule import ReserveRule
from mosaik_digmm.reserve.scores import is_covered
from mosaik_digmm.reserve.settlement import COST_KINDS, Settlement, point_forecast, settled_error_mw
from mosaik_digmm.reserve.storage import holders
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.studies.bids.folder import days_bid, read_table
from mosaik_digmm.studies.bids.learning import Learnt

_SETTLED_NAME = "settled"
_BIDS = ["up_mw", "down_mw"]
_COLUMNS = "day arrangement site steps measured_steps up_mw down_mw exceeded_up exceeded_down cost"


def settle_earlier_days(
    folder: Path, learnt: Learnt, study: Study, before: dt.date
) -> pd.DataFrame:
    """Write settled/<day>.csv for each day that is open to revision, and return all their rows."""
    oldest = learnt.fleet.clock.time(learnt.given.first).date()
    found, open_days = [], []
    for day in (day for day in days_bid(folder) if oldest < day < before):
        try:
            table = _settled(folder / str(day), learnt, study)
            table.insert(0, "day", str(day))
            found.append(table)
            write_table(folder / _SETTLED_NAME / f"{day}.csv", table)
            open_days.append(day)
        except DigmmError as error:
            warn(f"The bids for {day} are not settled. {error}")
    _settle_periods(folder / _SETTLED_NAME, open_days, study.rule)
    return pd.concat(found, ignore_index=True) if found else pd.DataFrame(columns=_COLUMNS.split())


def _settle_periods(folder: Path, days: list[dt.date], rule: ReserveRule) -> None:
    """Write what each member pays of the pool, for the periods that hold these days."""
    for period in periods(pd.DatetimeIndex(days), rule, None).unique():
        paths = (
            folder / f"{day:%F}.csv" for day in pd.date_range(period.start_time, period.end_time)
        )
        try:
            rows = pd.concat(read_table(folder, path.stem) for path in paths if path.exists())
            by_site = rows[rows["arrangement"] == ALONE].groupby("site", sort=False)["cost"]
            alone = by_site.agg(lambda costs: costs.sum(skipna=False))
            pool_cost = rows.loc[rows["arrangement"] == POOL, "cost"].sum(skipna=False)
            table = pool_bill(period, list(alone.index), alone.to_numpy(), pool_cost)
            write_table(folder / f"pool_costs_{period.start_time:%F}.csv", table)
        except (DigmmError, KeyError) as error:
            warn(f"The pool's costs for {period} are not split. {error}")


def _settled(day_folder: Path, learnt: Learnt, study: Study) -> pd.DataFrame:
    """A row for each site, and one for the pool."""
    fleet, reserves = learnt.fleet, read_table(day_folder, "reserves")
    if (reserves["time"].dt.tz is None) != (fleet.clock.time(0).tz is None):
        raise DigmmError("They have their times in another way than the files.")
    times = pd.date_range(*reserves["time"].agg(["min", "max"]), freq=fleet.clock.step_length)
    sites = list(dict.fromkeys([*fleet.sites, *reserves["site"]]))  # one may have left since
    pool = read_table(day_folder, "pool").set_index("time").reindex(times)
    forecast_mw = _by_site(reserves, ["forecast_mw"], times, sites)[0]
    error_mw, rating_mw = _errors_and_ratings_mw(learnt, times, forecast_mw)
    try:
        prices = study.prices.table(times)
    except DigmmError:  # they may be published later
        prices = np.full(Prices().table(times).shape, np.nan)

    alone_mw = _by_site(reserves, _BIDS, times, sites)
    pool_mw = pool[_BIDS].to_numpy(float).T[..., None]
    step_hours = 1 / fleet.clock.per_hour
    alone = Settlement(alone_mw, error_mw, prices, step_hours)
    pooled = Settlement(pool_mw, pool_error(error_mw)[:, None], prices, step_hours)
    ledger = Ledger(study.rule, study.settings.market_zone)
    ledger.enter(times, {ALONE: alone, POOL: pooled})

    pool_rating_mw = np.nansum(rating_mw, axis=1, keepdims=True)
    figures = [_figures(alone, rating_mw), _figures(pooled, pool_rating_mw)]
    rows = holders(sites).join(pd.concat(figures, ignore_index=True))
    rows["cost"] = [*ledger.cost(ALONE), *ledger.cost(POOL)]
    shares_mw = _by_site(read_table(day_folder, "pool_shares"), _BIDS, times, sites)
    by_need = _cost_by_need(pooled, shares_mw, ~np.isnan(error_mw))
    rows["pool_cost_by_need"] = [*by_need, by_need.sum()]
    return rows[rows["steps"] > 0]


def _by_site(
    table: pd.DataFrame, columns: list[str], times: pd.DatetimeIndex, sites: list[str]
) -> np.ndarray:
    """(column, step, site)."""
    wide = table.pivot_table(columns, "time", "site", "first")
    return np.array([wide[name].reindex(index=times, columns=sites) for name in columns], float)


def _errors_and_ratings_mw(
    learnt: Learnt, times: pd.DatetimeIndex, forecast_mw: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each (step, site), and NaN for the sites that have left, which come last."""
    steps, present = learnt.steps_of(times), slice(len(learnt.fleet.sites))
    given = learnt.given.during(steps.start, steps.stop)
    if given.steps != steps:
        raise DigmmError("The files do not reach that far.")
    forecast = point_forecast(forecast_mw[:, present], given.rating_mw, learnt.fleet.kind == LOAD)
    error_mw, rating_mw = np.full((2, *forecast_mw.shape), np.nan)
    error_mw[:, present] = settled_error_mw(forecast, given.unflagged_power_mw)
    rating_mw[:, present] = given.rating_mw
    return error_mw, rating_mw


def _figures(held: Settlement, rating_mw: np.ndarray) -> pd.DataFrame:
    """A row for each holder."""
    steps = (~np.isnan(held.reserve_mw[0])).sum(axis=0)
    mean_mw = np.nansum(held.reserve_mw, axis=1) / np.maximum(steps, 1)
    exceeded = (is_covered(held.reserve_mw, held.error_mw, rating_mw) == 0).sum(axis=1)
    columns = {
        "steps": steps,
        "measured_steps": (~np.isnan(held.error_mw)).sum(axis=0),
        "up_mw": mean_mw[0],
        "down_mw": mean_mw[1],
        "exceeded_up": exceeded[0],
        "exceeded_down": exceeded[1],
    }
    return pd.DataFrame(columns)


def _cost_by_need(pool: Settlement, shares_mw: np.ndarray, is_measured: np.ndarray) -> np.ndarray:
    """The pool's cost (site,) by the shares of its bids. Unmeasured sites bear only capacity."""
    cost = np.zeros(shares_mw.shape)
    for kind in COST_KINDS:
        weights = shares_mw if kind == "capacity" else np.where(is_measured, shares_mw, np.nan)
        shares = np.nan_to_num(split_pool(np.ones(weights.shape[:-1]), weights))
        cost += pool.cost_of(kind) * shares
    return cost.sum(axis=(0, 1))
