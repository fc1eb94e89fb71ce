"""Each member's part of the pool's cost."""

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import Clock, market_times
from mosaik_digmm.reserve.pool import split_pool
from mosaik_digmm.reserve.rule import ReserveRule
from mosaik_digmm.reserve.settlement import Settlement

_FREQUENCIES = {"day": "D", "week": "W", "month": "M", "year": "Y"}


def periods(times: pd.DatetimeIndex, rule: ReserveRule, market_zone: str | None) -> pd.PeriodIndex:
    """The settlement period of each step. A week begins on Monday."""
    return market_times(times, market_zone).to_period(_FREQUENCIES[rule.settlement_period])


def split_by_cost(pool_cost: float, alone_cost: np.ndarray) -> np.ndarray:
    """What each member (site,) pays of a period's cost: all get the same discount on their own.

    So if the pool saves, every member does, even one whose own cost is below 0.
    """
    sizes = np.abs(alone_cost) if alone_cost.any() else np.ones(len(alone_cost))
    return alone_cost - (alone_cost.sum() - pool_cost) * sizes / sizes.sum()


def shares_by_need(need_mw: np.ndarray, is_measured: np.ndarray) -> np.ndarray:
    """Each member's share (kind, direction, step, site) of each step's cost, by its need alone.

    One whose power is unknown or curtailed pays for capacity only.
    """
    measured = np.where(is_measured, need_mw, np.nan)
    weights = np.stack([need_mw, measured, measured])
    return np.nan_to_num(split_pool(np.ones(weights.shape[:-1]), weights))


class PoolCosts:
    """What the members pay, block by block. A period's split is final once it has ended."""

    def __init__(self, site_count: int, rule: ReserveRule, clock: Clock) -> None:
        self._sites, self._rule, self._clock = slice(site_count), rule, clock
        self._by_period: dict[pd.Period, np.ndarray] = {}  # alone and by need, for each site
        self._last_block: tuple[int, list[tuple[pd.Period, np.ndarray]]] = (-1, [])

    def enter(self, steps: range, settlement: Settlement, need_mw: np.ndarray) -> None:
        """The holders are the sites, and then the pool. A block may be entered again."""
        sites, mwh = self._sites, settlement.volumes_mwh
        shares = shares_by_need(need_mw[..., sites], ~np.isnan(settlement.error_mw[:, sites]))
        both_mwh = np.array([mwh[..., sites], mwh[..., sites.stop, None] * shares])
        costs = np.einsum("kdt,akdtm->tam", settlement.prices, both_mwh)
        for period, cost in self._last_block[1] if self._last_block[0] == steps.start else ():
            self._by_period[period] -= cost
        by_step = periods(self._clock.times(steps), self._rule, self._clock.market_zone)
        self._last_block = steps.start, list(zip(by_step, costs, strict=True))
        for period, cost in self._last_block[1]:
            self._by_period[period] = self._by_period.get(period, 0.0) + cost

    def paid(self) -> np.ndarray:
        """(site,), so far."""
        paid = np.zeros(self._sites.stop)
        for alone, by_need in self._by_period.values():
            paid += (
                split_by_cost(by_need.sum(), alone) if self._rule.pool_split == "cost" else by_need
            )
        return paid
