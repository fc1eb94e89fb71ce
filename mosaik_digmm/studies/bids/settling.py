"""The bills of earlier days. Only corrected power or prices of its own day change one."""

import contextlib
import datetime as dt
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.errors import DigmmError, marked_sites, warn
from mosaik_digmm.reserve.ledger import ALONE, POOL, Ledger, periods, pool_bill, split_by_cost
from mosaik_digmm.reserve.pool import pool_error
from mosaik_digmm.reserve.prices import Prices
from mosaik_digmm.reserve.rule import ReserveRule
from mosaik_digmm.reserve.scores import is_covered
from mosaik_digmm.reserve.settlement import Settlement, point_forecast, settled_error_mw
from mosaik_digmm.reserve.storage import holders
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.studies.bids.awards import Charge
from mosaik_digmm.studies.bids.basis import DECIMALS, Basis, Terms, newest_prices
from mosaik_digmm.studies.bids.folder import days_bid, days_in, read_summary, read_table, revise
from mosaik_digmm.studies.bids.learning import Learnt
from mosaik_digmm.studies.bids.record import Record, Renaming, is_within_series, name_today

_SETTLED_NAME = "settled"
_BIDS = ["up_mw", "down_mw"]
_COLUMNS = "day arrangement site steps measured_steps up_mw down_mw exceeded_up exceeded_down cost"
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
    bill = read_table(settled, str(day)).reindex(columns=_COLUMNS.split())
    return bill.assign(site=bill["site"].where(bill["arrangement"] == ALONE, None))


def _give_basis(settled: Path, terms: Terms, kept: Record, study: Study) -> None:
    """To a bill of an earlier release: the power that its state kept, and today's prices."""
    is_of_earlier_release = terms.prices is None and Basis.read(settled, terms) is None
    is_billed = (settled / f"{terms.day}.csv").exists() and not _lacks_costs(settled, terms.day)
    if is_of_earlier_release and is_billed:
        blank = Basis.blank(terms)
        power_mw = _newest_power_mw(blank.power_mw, terms, Power.of(kept, study))
        Basis(power_mw, newest_prices(blank.prices, terms, study.prices)).write(settled, terms)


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
    power_mw = _newest_power_mw(known.power_mw, terms, power)
    basis = Basis(power_mw, newest_prices(known.prices, terms, prices))
    if path.exists():
        if basis.equals(known) and not has_new_bids:
            return
        if np.isnan(basis.prices).any() and not _lacks_costs(settled, terms.day):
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


def _error_mw(terms: Terms, power_mw: np.ndarray) -> np.ndarray:
    is_load = np.array([kind == "load" for kind in terms.kinds.values()])
    forecast = point_forecast(terms.bid_mw("forecast_mw"), terms.rating_mw, is_load)
    return settled_error_mw(forecast, power_mw)


def _bill(terms: Terms, basis: Basis, charge: Charge) -> pd.DataFrame:
    """A row for each site, and one for the pool, whose batteries begin with that `charge`."""
    error_mw = _error_mw(terms, basis.power_mw)
    prices, step_hours = basis.price_table(terms.times), terms.step_minutes / 60

    alone_mw = np.array([terms.bid_mw(column) for column in _BIDS])
    pool_mw = terms.pool.set_index("time").reindex(terms.times)[_BIDS].to_numpy(float).T
    alone = Settlement(alone_mw, error_mw, prices, step_hours)
    total_mw = pool_error(error_mw)
    supply = (
        terms.awards.delivered(total_mw, charge, terms.clock).supply() if terms.awards else None
    )
    pooled = Settlement(pool_mw[..., None], total_mw[:, None], prices, step_hours, supply=supply)
    ledger = Ledger(ReserveRule(), None)  # only its totals are used
    ledger.enter(terms.times, {ALONE: alone, POOL: pooled})

    pool_rating_mw = terms.rating_mw.sum(axis=1, keepdims=True)
    figures = [_figures(alone, terms.rating_mw), _figures(pooled, pool_rating_mw)]
    rows = holders(terms.sites).join(pd.concat(figures, ignore_index=True))
    rows["cost"] = [*ledger.cost(ALONE), *ledger.cost(POOL)]
    rows.insert(0, "day", str(terms.day))
    return rows[rows["steps"] > 0]


def _figures(held: Settlement, rating_mw: np.ndarray) -> pd.DataFrame:
    """A row for each holder."""
    steps = (~np.isnan(held.reserve_mw[0])).sum(axis=0)
    mean_mw = np.nansum(held.reserve_mw, axis=1) / np.maximum(steps, 1)
    covering_mw = held.reserve_mw
    if held.supply:  # a call that fails is an exceedance, as in a backtest
        has_failed = held.supply.delivered_mw < held.supply.called_mw
        covering_mw = np.where(has_failed, held.activated_mw, covering_mw)
    exceeded = (is_covered(covering_mw, held.error_mw, rating_mw) == 0).sum(axis=1)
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
    for day in days_in(settled, ".csv"):
        if day > open_days[0] - _LONGEST_PERIOD:
            days_of[_period(folder, day, rule)].append(day)
    starts = {period.start_time for period, days in days_of.items() if set(days) & set(open_days)}
    for start in sorted(starts):
        try:
            # After a change of the period's length, two may begin on one day.
            begun = [period for period in days_of if period.start_time == start]
            bills = [_period_bill(settled, period, days_of[period]) for period in begun]
            revise(settled / f"pool_costs_{start:%F}.csv", pd.concat(bills))
        except DigmmError as error:
            warn(f"The pool's costs from {start:%F} on are not split. {error}")


def _period(folder: Path, day: dt.date, rule: ReserveRule) -> pd.Period:
    """By the rule under which the day was bid, as long as its bids are there to tell."""
    with contextlib.suppress(DigmmError):
        length = read_summary(folder / str(day))["reserve"]["settlement_period"]
        rule = ReserveRule(settlement_period=length)
    return periods(pd.DatetimeIndex([day]), rule, None)[0]


def _period_bill(settled: Path, period: pd.Period, days: list[dt.date]) -> pd.DataFrame:
    rows = pd.concat(_read_bill(settled, day) for day in days)
    by_site = rows[rows["arrangement"] == ALONE].groupby("site", sort=False)["cost"]
    alone = by_site.agg(lambda costs: costs.sum(skipna=False))
    pool_cost = rows.loc[rows["arrangement"] == POOL, "cost"].sum(skipna=False)
    return pool_bill(
        period, list(alone.index), alone.to_numpy(), split_by_cost(pool_cost, alone.to_numpy())
    )
