"""Earlier days' bids as they were made, against the power as it now stands."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.writing import write_table
from mosaik_digmm.common.kinds import LOAD, SPAN_PER_RATING
from mosaik_digmm.errors import DigmmError, warn
from mosaik_digmm.reserve.ledger import periods, shares_by_need, split_by_cost
from mosaik_digmm.reserve.pool import pool_error
from mosaik_digmm.reserve.prices import Prices
from mosaik_digmm.reserve.rule import ReserveRule
from mosaik_digmm.reserve.scores import is_covered
from mosaik_digmm.reserve.settlement import Settlement
from mosaik_digmm.reserve.storage import holders
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.studies.bids.folder import days_bid, read_table
from mosaik_digmm.studies.bids.learning import Learnt

_SETTLED_NAME = "settled"
_COLUMNS = "day arrangement site steps measured_steps up_mw down_mw exceeded_up exceeded_down cost"


def settle_earlier_days(
    folder: Path, learnt: Learnt, study: Study, before: dt.date
) -> pd.DataFrame:
    """Write settled/<day>.csv for each day that is open to revision, and return all their rows."""
    oldest = learnt.fleet.clock.time(learnt.given.first).date()
    found, open_days = [], []
    for day in (day for day in days_bid(folder) if oldest < day < before):
        try:
            table = _settled(folder / str(day), learnt, study.prices)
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
            sums = rows[rows["arrangement"] != "pool"].groupby("site", sort=False)[
                ["cost", "pool_cost_by_need"]
            ]
            alone, paid = sums.agg(lambda costs: costs.sum(skipna=False)).to_numpy().T
            if rule.pool_split == "cost":
                paid = split_by_cost(paid.sum(), alone)
            table = pd.DataFrame(
                {"site": sums.size().index, "cost_alone": alone, "cost_in_pool": paid}
            )
            table.insert(0, "period", str(period))
            write_table(folder / f"pool_costs_{period.start_time:%F}.csv", table)
        except (DigmmError, KeyError) as error:
            warn(f"The pool's costs for {period} are not split. {error}")


def _settled(day_folder: Path, learnt: Learnt, prices: Prices) -> pd.DataFrame:
    """A row for each site, and one for the pool."""
    fleet, reserves = learnt.fleet, read_table(day_folder, "reserves")
    if (reserves["time"].dt.tz is None) != (fleet.clock.time(0).tz is None):
        raise DigmmError("They have their times in another way than the files.")
    times = pd.date_range(*reserves["time"].agg(["min", "max"]), freq=fleet.clock.step_length)
    sites = list(dict.fromkeys([*fleet.sites, *reserves["site"]]))  # one may have left since
    by_site = reserves.pivot_table(["forecast_mw", "up_mw", "down_mw"], "time", "site", "first")
    forecast_mw, up_mw, down_mw = (
        by_site[name].reindex(index=times, columns=sites).to_numpy(float)
        for name in ("forecast_mw", "up_mw", "down_mw")
    )
    steps, present = learnt.steps_of(times), slice(len(fleet.sites))
    given = learnt.given.during(steps.start, steps.stop)
    if given.steps != steps:
        raise DigmmError("The files do not reach that far.")
    span_mw, error_mw = np.full((2, *forecast_mw.shape), np.nan)
    span_mw[:, present] = given.rating_mw * SPAN_PER_RATING[fleet.kind]
    power_mw = np.where(np.isinf(given.power_mw), np.nan, given.unflagged_power_mw)
    surplus_mw = power_mw.clip(0, span_mw[:, present]) - forecast_mw[:, present]
    error_mw[:, present] = np.where(fleet.kind == LOAD, -surplus_mw, surplus_mw)

    pool = read_table(day_folder, "pool").set_index("time").reindex(times)
    reserve_mw = np.array(
        [np.column_stack([up_mw, pool["up_mw"]]), np.column_stack([down_mw, pool["down_mw"]])]
    )
    error_mw = np.column_stack([error_mw, pool_error(error_mw)])
    span_mw = np.column_stack([span_mw, np.nansum(span_mw, axis=1)])
    try:
        table = prices.table(times)
    except DigmmError:  # they may be published later
        table = np.full(Prices().table(times).shape, np.nan)
    settlement = Settlement(reserve_mw, error_mw, table, 1 / fleet.clock.per_hour)
    shares = read_table(day_folder, "pool_shares").pivot_table(["up_mw", "down_mw"], "time", "site")
    need_mw = np.array(
        [shares[n].reindex(index=times, columns=sites) for n in ("up_mw", "down_mw")]
    )
    pool_mwh = settlement.volumes_mwh[..., -1:] * shares_by_need(
        need_mw, ~np.isnan(error_mw[:, :-1])
    )
    pool_cost = np.einsum("kdt,kdtm->m", table, pool_mwh)
    exceeded = (is_covered(reserve_mw, error_mw, span_mw) == 0).sum(axis=1)
    counts = (~np.isnan(reserve_mw[0])).sum(axis=0)
    mean_mw = np.nansum(reserve_mw, axis=1) / np.maximum(counts, 1)
    rows = holders(sites).assign(
        steps=counts,
        measured_steps=(~np.isnan(error_mw)).sum(axis=0),
        up_mw=mean_mw[0],
        down_mw=mean_mw[1],
        exceeded_up=exceeded[0],
        exceeded_down=exceeded[1],
        cost=settlement.holder_cost,
        pool_cost_by_need=[*pool_cost, pool_cost.sum()],
    )
    return rows[counts > 0]
