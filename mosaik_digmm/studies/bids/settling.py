"""The bills of earlier days. Only the power, prices or updates of its own day change one."""

import contextlib
import datetime as dt
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.errors import DigmmError, marked_sites, warn
from mosaik_digmm.reserve.ledger import ALONE, POOL, Ledger, periods, pool_bill, split_by_cost
from mosaik_digmm.reserve.prices import Prices
from mosaik_digmm.reserve.rule import ReserveRule
from mosaik_digmm.reserve.scores import is_covered
from mosaik_digmm.reserve.settlement import Settlement, point_forecast, settled_infeed_mw
from mosaik_digmm.reserve.storage import holders
from mosaik_digmm.results.schedule import covering_mw
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.studies.bids.awards import Charge
from mosaik_digmm.studies.bids.basis import DECIMALS, Basis, Terms, by_site
from mosaik_digmm.studies.bids.day_prices import newest_prices
from mosaik_digmm.studies.bids.folder import days_bid, read_summary, read_table, revise
from mosaik_digmm.studies.bids.learning import Learnt
from mosaik_digmm.studies.bids.record import Record, Renaming, is_within_series, name_today

_SETTLED_NAME = "settled"
_BIDS = ["up_mw", "down_mw"]
_COLUMNS = "day arrangement site steps measured_steps up_mw down_mw exceeded_up exceeded_down cost"
_ROUNDING = 1e-3  # of a sum of costs that were each written with six decimals
_LONGEST_PERIOD = dt.timedelta(days=366)


class Power(NamedTuple):
    """The power (time, site) that counts, and today's ratings.

    It `is_told` from a site's first value to its last, so a blank between them withdraws a value.
    """

    counted_mw: pd.DataFrame
    is_told: pd.DataFrame
    step: pd.Timedelta
    rating_mw: pd.Series
    renamings: tuple[Renaming, ...]

    @classmethod
    def of(cls, record: Record, study: Study) -> "Power":
        given, clock = record.given, study.settings.clock(record.start)
        labels = clock.times(given.steps), record.sites
        counted_mw = pd.DataFrame(given.unflagged_power_mw, *labels)
        is_told = pd.DataFrame(is_within_series(given.power_mw), *labels)
        return cls(counted_mw, is_told, clock.step_length, study.wind.rating_mw, record.renamings)


def settle_earlier_days(
    folder: Path, learnt: Learnt, study: Study, before: dt.date
) -> pd.DataFrame:
    """Bring the bills up to date, and return the rows of the days that are open to revision.

    A day stays open for as long as it lacks a price.
    """
    settled, oldest = folder / _SETTLED_NAME, learnt.clock.time(learnt.given.first).date()
    bills, power = {}, Power.of(learnt.record, study)
    for day in (day for day in days_bid(folder) if day < before):
        try:
            if day > oldest or _lacks_costs(settled, day):
                terms = Terms.read(folder, day)
                if learnt.kept:
                    _give_basis(settled, terms, learnt.kept, study)
                _settle(settled, terms, power, study.prices, learnt.charges.get(str(day), {}))
                bills[day] = _read_bill(settled, day)
                _warn_of_unmeasured_leavers(bills[day], day, learnt)
        except DigmmError as error:
            warn(f"The bids for {day} are not settled. {error}")
    _settle_periods(folder, list(bills), study.rule)
    if not bills:
        return pd.DataFrame(columns=_COLUMNS.split())
    return pd.concat(bills.values(), ignore_index=True)


def settle_replaced_day(folder: Path, learnt: Learnt, study: Study, day: dt.date) -> None:
    """New bids for a day that has a bill get a new bill."""
    settled = folder / _SETTLED_NAME
    if (settled / f"{day}.csv").exists():
        power, charge = Power.of(learnt.record, study), learnt.charges.get(str(day), {})
        _settle(settled, Terms.read(folder, day), power, study.prices, charge, has_new_bids=True)
        _settle_periods(folder, [day], study.rule)


def _lacks_costs(settled: Path, day: dt.date) -> bool:
    return (settled / f"{day}.csv").exists() and _read_bill(settled, day)["cost"].isna().any()


def _read_bill(settled: Path, day: dt.date) -> pd.DataFrame:
    bill = read_table(settled, str(day))
    bill = bill.reindex(columns=[*_COLUMNS.split(), *bill.filter(["pool"])])
    return bill.assign(site=bill["site"].where(bill["site"] != "", None))


def _give_basis(settled: Path, terms: Terms, kept: Record, study: Study) -> None:
    """To a bill of an earlier release: the power that its state kept, and today's prices."""
    is_of_earlier_release = terms.prices is None and Basis.read(settled, terms) is None
    is_billed = (settled / f"{terms.day}.csv").exists() and not _lacks_costs(settled, terms.day)
    if is_of_earlier_release and is_billed:
        basis = _newest(Basis.blank(terms), terms, Power.of(kept, study), study.prices)
        basis.write(settled, terms)


def _newest(known: Basis, terms: Terms, power: Power, prices: Prices) -> Basis:
    today = partial(name_today, day=terms.day, renamings=power.renamings)
    newest = newest_prices(known.prices, terms.sets, terms.prices, prices, today)
    return Basis(_newest_power_mw(known.power_mw, terms, power), newest.round(DECIMALS))


def _settle(
    settled: Path,
    terms: Terms,
    power: Power,
    prices: Prices,
    charge: Charge,
    has_new_bids: bool = False,
) -> None:
    path = settled / f"{terms.day}.csv"
    known = Basis.read(settled, terms) or Basis.blank(terms)
    basis = _newest(known, terms, power, prices)
    if path.exists():
        if basis.equals(known) and not has_new_bids and terms.updates is None:
            return
        if np.isnan(basis.price_table(terms)).any() and not _lacks_costs(settled, terms.day):
            raise DigmmError("Their bill stays as it is until the files have that day's prices.")
    revise(path, _bill(terms, basis, charge))
    basis.write(settled, terms)  # last, so the next call makes up for one that is cut short


def _newest_power_mw(known_mw: np.ndarray, terms: Terms, power: Power) -> np.ndarray:
    """(step, site). What is `known_mw` stands wherever the data do not tell."""
    if (terms.times.tz is None) != (power.counted_mw.index.tz is None):
        raise DigmmError("They have their times in another way than the files.")
    names = [name_today(site, terms.day, power.renamings) for site in terms.sites]
    step = pd.Timedelta(minutes=terms.step_minutes)
    parts = step // power.step if not step % power.step else 0
    if not parts:  # coarser data tell nothing of these steps
        return known_mw

    def by_part(table: pd.DataFrame, blank: float) -> np.ndarray:
        times = pd.date_range(terms.times[0], periods=len(terms.times) * parts, freq=power.step)
        values = table.reindex(index=times, columns=names, fill_value=blank).to_numpy()
        return values.reshape(len(terms.times), parts, len(names))

    power_mw = by_part(power.counted_mw, np.nan).mean(axis=1)
    is_told = by_part(power.is_told, False).all(axis=1)
    # A file in p.u. gives other MW under a new rating, and that is no correction.
    rating_mw = power.rating_mw.reindex(names).to_numpy()
    is_rescaled = np.isclose(power_mw * terms.rating_mw, known_mw * rating_mw, atol=1e-5)
    is_rescaled &= (rating_mw != terms.rating_mw) & (rating_mw * terms.rating_mw > 0)
    return np.where(is_told & ~is_rescaled, power_mw, known_mw).round(DECIMALS)


def _warn_of_unmeasured_leavers(bill: pd.DataFrame, day: dt.date, learnt: Learnt) -> None:
    rows = bill[(bill["arrangement"] == ALONE) & (bill["measured_steps"] < bill["steps"])]
    sites = list(rows["site"])
    leavers = set(learnt.kept.sites if learnt.kept else ()) - set(learnt.record.sites)
    has_left = [name_today(site, day, learnt.record.renamings) in leavers for site in sites]
    if any(has_left):
        warn(
            f"{marked_sites(sites, has_left)} left before all of {day} was measured, and pays only "
            "for capacity in the other steps. To settle them, list it once more with that power."
        )


def measured_error_mw(folder: Path, terms: Terms, power: Power) -> np.ndarray:
    """(step, site), as the day's bill has it once that is up to date."""
    known = Basis.read(folder / _SETTLED_NAME, terms) or Basis.blank(terms)
    return _error_mw(terms, _newest_power_mw(known.power_mw, terms, power))


def _schedules_mw(terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """As infeed (step, site): what was sold at the gate, and what stood after any update."""
    column = "schedule_mw" if "schedule_mw" in terms.reserves else "forecast_mw"
    sold_mw = final_mw = terms.bid_mw(column)
    if terms.updates is not None:
        updated_mw = by_site(terms.updates, "schedule_mw", terms.times, terms.sites)
        final_mw = np.where(np.isnan(updated_mw), sold_mw, updated_mw)
    sign = np.where(terms.is_load, -1, 1)
    return sign * sold_mw, sign * final_mw


def _error_mw(terms: Terms, power_mw: np.ndarray) -> np.ndarray:
    forecast = point_forecast(terms.bid_mw("forecast_mw"), terms.rating_mw, terms.is_load)
    return settled_infeed_mw(forecast, power_mw) - _schedules_mw(terms)[1]


def _bill(terms: Terms, basis: Basis, charge: Charge) -> pd.DataFrame:
    """A row for each site, and one for each pool. Batteries begin with that `charge`."""
    error_mw, (sold_mw, final_mw) = _error_mw(terms, basis.power_mw), _schedules_mw(terms)
    prices, step_hours = basis.price_table(terms), terms.step_minutes / 60
    pool_of, traded_mw = np.argmax(terms.members, axis=0), final_mw - sold_mw

    alone_mw = np.array([terms.bid_mw(column) for column in _BIDS])
    alone = Settlement(alone_mw, error_mw, prices[..., pool_of], step_hours, traded_mw=traded_mw)
    pool_mw = np.array([terms.pool_mw(column) for column in _BIDS])
    total_mw, supply = terms.totals_mw(error_mw), None
    if terms.awards:
        supply = terms.awards.delivered(total_mw[:, 0], charge, terms.clock).supply()
    pooled = Settlement(
        pool_mw, total_mw, prices, step_hours, supply=supply, traded_mw=terms.totals_mw(traded_mw)
    )
    ledger = Ledger(ReserveRule(), None, pool_of)  # only its totals are used
    ledger.enter(terms.times, {ALONE: alone, POOL: pooled})

    figures = [_figures(alone, terms.rating_mw), _figures(pooled, terms.totals_mw(terms.rating_mw))]
    rows = _holders(terms, pool_of).join(pd.concat(figures, ignore_index=True))
    rows["cost"] = [*ledger.cost(ALONE), *ledger.cost(POOL)]
    rows.insert(0, "day", str(terms.day))
    return rows[rows["steps"] > 0]


def _holders(terms: Terms, pool_of: np.ndarray) -> pd.DataFrame:
    """Where there are several pools, they have names."""
    if len(terms.sets) == 1:
        return holders(terms.sites)
    pools = [f"Pool of {min(one.sites)}" for one in terms.sets]
    columns = {"arrangement": [ALONE] * len(pool_of) + [POOL] * len(pools)}
    columns |= {"site": terms.sites + pools, "pool": [pools[n] for n in pool_of] + pools}
    return pd.DataFrame(columns)


def _figures(held: Settlement, rating_mw: np.ndarray) -> pd.DataFrame:
    """A row for each holder."""
    steps = (~np.isnan(held.reserve_mw[0])).sum(axis=0)
    mean_mw = np.nansum(held.reserve_mw, axis=1) / np.maximum(steps, 1)
    exceeded = (is_covered(covering_mw(held), held.error_mw, rating_mw) == 0).sum(axis=1)
    columns = {
        "steps": steps,
        "measured_steps": (~np.isnan(held.error_mw)).sum(axis=0),
        "up_mw": mean_mw[0],
        "down_mw": mean_mw[1],
        "exceeded_up": exceeded[0],
        "exceeded_down": exceeded[1],
    }
    return pd.DataFrame(columns)


def _settle_periods(folder: Path, open_days: list[dt.date], rule: ReserveRule) -> None:
    """Write what each member pays of the pool, for the periods that hold these days."""
    if not open_days:
        return
    settled, days_of = folder / _SETTLED_NAME, defaultdict(list)
    for day in days_bid(settled, ".csv"):
        if day > open_days[0] - _LONGEST_PERIOD:
            days_of[_period(folder, day, rule)].append(day)
    starts = {period.start_time for period, days in days_of.items() if set(days) & set(open_days)}
    for start in sorted(starts):
        try:
            # After a change of the period's length, two may begin on one day.
            begun = [period for period in days_of if period.start_time == start]
            bills = [_period_bill(settled, period, days_of[period]) for period in begun]
            path, bill = settled / f"pool_costs_{start:%F}.csv", pd.concat(bills)
            if not _has_same_costs(path, bill):
                revise(path, bill)
        except DigmmError as error:
            warn(f"The pool's costs from {start:%F} on are not split. {error}")


def _has_same_costs(path: Path, bill: pd.DataFrame) -> bool:
    """Then the split that was billed stands, even if an earlier release made it by another rule."""
    try:
        billed = read_table(path.parent, path.stem)
        billed = billed.astype({"site": str, "cost_alone": float, "cost_in_pool": float})
    except (DigmmError, KeyError, ValueError):  # there is none yet, or it has been edited
        return False
    if billed["site"].tolist() != bill["site"].tolist():
        return False
    costs = [[*one["cost_alone"], _total(one["cost_in_pool"])] for one in (billed, bill)]
    return np.allclose(costs[0], costs[1], rtol=0, atol=_ROUNDING)


def _period(folder: Path, day: dt.date, rule: ReserveRule) -> pd.Period:
    """By the rule under which the day was bid, as long as its bids are there to tell."""
    with contextlib.suppress(DigmmError):
        length = read_summary(folder / str(day))["reserve"]["settlement_period"]
        rule = ReserveRule(settlement_period=length)
    return periods(pd.DatetimeIndex([day]), rule, None)[0]


def _period_bill(settled: Path, period: pd.Period, days: list[dt.date]) -> pd.DataFrame:
    """One of several pools is split over the days on which it had the same members."""
    by_pool: dict[frozenset[str], list[pd.DataFrame]] = defaultdict(list)
    for bill in (_read_bill(settled, day) for day in days):
        if "pool" in bill:
            for _, rows in bill.groupby("pool", sort=False):
                by_pool[frozenset(rows["site"])].append(rows)
        else:
            by_pool[frozenset()].append(bill)
    costs = pd.concat(_split(pd.concat(bills)) for bills in by_pool.values())
    costs = costs.groupby(level=0, sort=False).agg(_total)
    return pool_bill(period, list(costs.index), costs["alone"].to_numpy(), costs["paid"].to_numpy())


def _split(rows: pd.DataFrame) -> pd.DataFrame:
    """By member of one pool, its cost `alone` and what it has `paid` in the pool."""
    alone = rows[rows["arrangement"] == ALONE].groupby("site", sort=False)["cost"].agg(_total)
    pool_cost = _total(rows.loc[rows["arrangement"] == POOL, "cost"])
    return pd.DataFrame({"alone": alone, "paid": split_by_cost(pool_cost, alone.to_numpy())})


def _total(costs: pd.Series) -> float:
    return costs.sum(skipna=False)
