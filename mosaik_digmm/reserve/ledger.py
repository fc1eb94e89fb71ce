"""The one ledger: what each holder has paid, and each member's part of the pool's cost."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import market_times
from mosaik_digmm.reserve.pool import split_pool
from mosaik_digmm.reserve.prices import DIRECTIONS
from mosaik_digmm.reserve.rule import ReserveRule
from mosaik_digmm.reserve.settlement import COST_KINDS, Settlement

ALONE, POOL, SYSTEM = "stand_alone", "pool", "system"
"""The arrangements. Their holders are the sites, the sets of prices, and the one system."""

_FREQUENCIES = {"day": "D", "week": "W", "month": "M", "year": "Y"}


@dataclass(frozen=True)
class Account:
    """An arrangement's sums over some steps, each as (holder, direction, kind of cost)."""

    volume_mwh: np.ndarray
    cost: np.ndarray

    @classmethod
    def of(cls, settlement: Settlement, steps: np.ndarray) -> "Account":
        kinds = settlement.kinds
        volumes_mwh = [settlement.volumes_mwh[kind][:, steps].sum(axis=1) for kind in kinds]
        costs = [settlement.cost_of(kind)[:, steps].sum(axis=1) for kind in kinds]
        return cls(np.transpose(volumes_mwh), np.transpose(costs))

    def __add__(self, other: "Account") -> "Account":
        return Account(self.volume_mwh + other.volume_mwh, self.cost + other.cost)

    @property
    def holder_cost(self) -> np.ndarray:
        return self.cost.sum(axis=(1, 2))


Accounts = dict[str, Account]
"""By arrangement."""

_EMPTY = Account(np.zeros((1, 1, 1)), np.zeros((1, 1, 1)))


class Ledger:
    """Takes steps as they end, and keeps only their sums: in all, and by settlement period.

    A period's split of the pool is final once the period has ended. `pool_of` has each site's pool,
    where there are several.
    """

    def __init__(
        self, rule: ReserveRule, market_zone: str | None, pool_of: np.ndarray | None = None
    ) -> None:
        self._rule, self._market_zone = rule, market_zone
        self._members: list[slice | np.ndarray] = [slice(None)]
        if pool_of is not None:
            self._members = [pool_of == pool for pool in np.unique(pool_of)]
        self._total: Accounts = {}
        self._by_period: dict[pd.Period, Accounts] = {}
        # What stood before the newest entry, for when that is revised.
        self._newest_start: pd.Timestamp | None = None
        self._total_before: Accounts = {}
        self._periods_before: dict[pd.Period, Accounts] = {}

    def enter(self, times: pd.DatetimeIndex, settlements: Mapping[str, Settlement]) -> None:
        """Add each arrangement's settlement of the steps that start at `times`.

        An entry that starts with the same step as the one before replaces that one.
        """
        if times[0] == self._newest_start:
            self._total = self._total_before
            self._by_period |= self._periods_before
        self._newest_start, self._total_before, self._periods_before = times[0], self._total, {}

        numbers, found = pd.factorize(periods(times, self._rule, self._market_zone))
        for number, period in enumerate(found):
            steps = numbers == number
            entry = {name: Account.of(one, steps) for name, one in settlements.items()}
            self._periods_before[period] = self._by_period.get(period, {})
            self._by_period[period] = _added(self._periods_before[period], entry)
            self._total = _added(self._total, entry)

    def cost(self, arrangement: str) -> np.ndarray:
        """What each of its holders has paid so far."""
        return self._total[arrangement].holder_cost

    def cost_in_pool(self, site_count: int) -> np.ndarray:
        """Each site's part of the pool's cost so far."""
        return sum(map(self._paid_in_pool, self._by_period.values()), np.zeros(site_count))

    def costs_table(self, sites: list[str], uncovered: str = "shortfall") -> pd.DataFrame:
        """By arrangement, site, direction and kind. The pool's rows are the members' parts.

        `uncovered` names the cost of the error beyond the reserve.
        """
        alone = self._total[ALONE]
        kinds = [uncovered if kind == "shortfall" else kind for kind in COST_KINDS]
        in_pool = sum(map(self._members_parts, self._by_period.values()), _EMPTY)
        index = pd.MultiIndex.from_product(
            [[ALONE, POOL], sites, DIRECTIONS, kinds[: alone.cost.shape[2]]],
            names=["arrangement", "site", "direction", "kind"],
        )
        columns = {
            "volume_mwh": np.ravel([alone.volume_mwh, in_pool.volume_mwh]),
            "cost": np.ravel([alone.cost, in_pool.cost]),
        }
        return pd.DataFrame(columns, index).reset_index()

    def pool_costs_table(self, sites: list[str]) -> pd.DataFrame:
        bills = [
            pool_bill(period, sites, accounts[ALONE].holder_cost, self._paid_in_pool(accounts))
            for period, accounts in self._by_period.items()
        ]
        return pd.concat(bills, ignore_index=True)

    def _paid_in_pool(self, accounts: Accounts) -> np.ndarray:
        alone_cost = accounts[ALONE].holder_cost
        paid = np.empty(len(alone_cost))
        for members, pool_cost in zip(self._members, accounts[POOL].holder_cost, strict=True):
            paid[members] = split_by_cost(pool_cost, alone_cost[members])
        return paid

    def _members_parts(self, accounts: Accounts) -> Account:
        """The pools' accounts of a period, shared out by what each member pays of its pool's."""
        alone, pools, paid = accounts[ALONE], accounts[POOL], self._paid_in_pool(accounts)
        volume_mwh, cost = np.empty((2, *alone.cost.shape))
        for pool, members in enumerate(self._members):
            if pool_cost := pools.holder_cost[pool]:
                shares = paid[members] / pool_cost
            else:  # nobody pays, so share by the volumes alone
                shares = split_pool(np.array(1.0), alone.volume_mwh[members].sum(axis=(1, 2)))
            volume_mwh[members] = shares[:, None, None] * pools.volume_mwh[pool]
            cost[members] = shares[:, None, None] * pools.cost[pool]
        return Account(volume_mwh, cost)


def periods(times: pd.DatetimeIndex, rule: ReserveRule, market_zone: str | None) -> pd.PeriodIndex:
    """The settlement period of each step. A week begins on Monday."""
    return market_times(times, market_zone).to_period(_FREQUENCIES[rule.settlement_period])


def split_by_cost(pool_cost: float, alone_cost: np.ndarray) -> np.ndarray:
    """What each member (site,) pays of a period's cost: all get the same discount on their own.

    So if the pool saves, every member does, even one whose own cost is below 0.
    """
    sizes = np.abs(alone_cost) if alone_cost.any() else np.ones(len(alone_cost))
    return alone_cost - (alone_cost.sum() - pool_cost) * sizes / sizes.sum()


def pool_bill(
    period: pd.Period, sites: list[str], alone_cost: np.ndarray, paid: np.ndarray
) -> pd.DataFrame:
    """A period's rows of `pool_costs`."""
    return pd.DataFrame(
        {"period": str(period), "site": sites, "cost_alone": alone_cost, "cost_in_pool": paid}
    )


def _added(accounts: Accounts, entry: Accounts) -> Accounts:
    return accounts | {name: accounts.get(name, _EMPTY) + one for name, one in entry.items()}
