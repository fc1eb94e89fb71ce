"""What is bid, as tables: for all steps of a study, or for one day."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.providers.table import PRICES
from mosaik_digmm.reserve.prices import DIRECTIONS
from mosaik_digmm.results.outcomes import as_power_mw, long_table
from mosaik_digmm.results.schedule import Holding, Schedule, part_rows
from mosaik_digmm.results.system import SystemReserve

_AWARD_TERMS = [f"{name}_{way}" for name in (*PRICES, "merit_order") for way in DIRECTIONS]
AWARD_COLUMNS = ("up_mw", "down_mw", *_AWARD_TERMS)
"""Those of a day's `provision` on which its bill rests."""
_POWERS = {"forecast_mw", "actual_mw", "schedule_mw", "day_ahead_mw"}


@dataclass(frozen=True, repr=False)
class DayBids:
    """One day's bids. Each table is the file of the same name in `folder`, or None.

    `settled` has the figures of the earlier days that are still open to revision.
    """

    folder: Path
    summary: dict[str, Any]
    reserves: pd.DataFrame
    pool: pd.DataFrame
    pool_shares: pd.DataFrame
    quantiles: pd.DataFrame | None
    system: pd.DataFrame | None
    provision: pd.DataFrame | None
    suspects: pd.DataFrame
    settled: pd.DataFrame

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]


def bid_tables(schedule: Schedule, system: SystemReserve | None) -> dict[str, Any]:
    """The tables `reserves`, `pool`, `pool_shares`, `quantiles` and `system`."""
    study, foreseen = schedule.study, ~np.isnan(schedule.alone.forecast_mw)
    reserves, pool = _reserve_columns(schedule, schedule.alone), _pool_columns(schedule)
    reserves |= {name: as_power_mw(study, reserves[name]) for name in reserves.keys() & _POWERS}
    if study.settings.faults.can_cut_off:
        reserves["degraded"] = schedule.prediction.degraded
    if study.curtailed is not None:
        curtailed = study.curtailed[study.rows] & foreseen
        reserves["curtailed"], pool["curtailed"] = curtailed, curtailed.max(axis=1, keepdims=True)
    shares = zip(("up_mw", "down_mw"), schedule.pool_shares_mw(), strict=True)
    pool_table = long_table(study, ~np.isnan(pool["forecast_mw"]), pool.items())
    return {
        "reserves": long_table(study, foreseen, reserves.items()),
        "pool": pool_table.drop(columns="site"),
        "pool_shares": long_table(study, foreseen, shares),
        "system": system and system.table(study),
        "quantiles": _quantile_table(schedule, foreseen),
    }


def award_table(schedule: Schedule) -> pd.DataFrame | None:
    """A backtest's `provision` without the deliveries, and with the prices and the merit order."""
    if (provision := schedule.provision) is None:
        return None
    table = provision.table(schedule.study.times)
    table = table[["time", "provider", "up_mw", "down_mw", *table.filter(like="held_back")]]
    awards = provision.awards
    places = awards.merit_order.argsort(axis=2)[..., :-1] + 1
    terms = np.hstack([awards.capacity_price, awards.activation_price]).swapaxes(0, 1)
    columns = (values.ravel() for values in (*terms, *places.swapaxes(0, 1)))
    return table.assign(**dict(zip(_AWARD_TERMS, columns, strict=True)))


def _reserve_columns(schedule: Schedule, held: Holding) -> dict[str, np.ndarray]:
    columns = {"forecast_mw": held.forecast_mw, "actual_mw": held.actual_mw}
    columns |= {"up_mw": held.reserve_mw[0], "down_mw": held.reserve_mw[1]}
    columns["schedule_mw"] = held.final_mw
    if schedule.sales.is_updated:
        columns["day_ahead_mw"] = held.sold_mw
    return columns


def _pool_columns(schedule: Schedule) -> dict[str, np.ndarray]:
    """(step, 1): the sums over the sets of prices."""
    takes_part = ~np.isnan(schedule.pool.forecast_mw)
    totals = {}
    for name, by_set_mw in _reserve_columns(schedule, schedule.pool).items():
        total_mw = np.sum(by_set_mw, axis=1, where=takes_part, keepdims=True)
        totals[name] = np.where(takes_part.any(axis=1, keepdims=True), total_mw, np.nan)
    return totals


def _quantile_table(schedule: Schedule, foreseen: np.ndarray) -> pd.DataFrame | None:
    def column(level: float) -> tuple[str, np.ndarray]:
        power_mw = np.concatenate([errors[rows].power_quantile(level) for rows in parts])
        return f"q{np.format_float_positional(level)}", power_mw

    study, errors = schedule.study, schedule.prediction.errors
    levels, parts = sorted(set(study.run.quantiles)), part_rows(study)
    return long_table(study, foreseen, map(column, levels)) if levels else None
