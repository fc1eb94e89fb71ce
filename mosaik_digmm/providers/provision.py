"""The record of what providers were awarded and what they delivered."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.providers.table import Providers
from mosaik_digmm.reserve.prices import DIRECTIONS
from mosaik_digmm.reserve.settlement import Supply, needs

NO_CHARGE = "its charge"
"""What stops a battery, in place of a limit of the grid."""


class Award(NamedTuple):
    """For one step, each by (direction, provider). The first two end with the outside's entry.

    `held_back_mw` would have been awarded but for the limit `held_back_by`, which costs the pool
    an expected `held_back_cost`. The prices are the providers' own.
    """

    award_mw: np.ndarray
    merit_order: np.ndarray
    capacity_price: np.ndarray
    activation_price: np.ndarray
    held_back_mw: np.ndarray
    held_back_by: np.ndarray
    held_back_cost: np.ndarray


class Delivery(NamedTuple):
    """For one step, each by provider. Infeed is positive, and the charge is that at its end."""

    called_mw: np.ndarray
    delivered_mw: np.ndarray
    recharge_mw: np.ndarray
    charge_mwh: np.ndarray
    stopped_by: np.ndarray


def _by_direction(values: np.ndarray) -> np.ndarray:
    """(step, direction, provider) as (direction, step, provider)."""
    return values.swapaxes(0, 1)


@dataclass(frozen=True)
class Provision:
    """The awards and deliveries of several steps, each field with a leading axis over those."""

    providers: Providers
    awards: Award
    deliveries: Delivery
    step_hours: float

    @classmethod
    def of(
        cls,
        providers: Providers,
        awards: Sequence[Award],
        deliveries: Sequence[Delivery],
        step_hours: float,
    ) -> "Provision":
        stacked = Award(*map(np.array, zip(*awards, strict=True)))
        delivered = Delivery(*map(np.array, zip(*deliveries, strict=True)))
        return cls(providers, stacked, delivered, step_hours)

    def at(self, rows: slice) -> "Provision":
        awards = Award(*(values[rows] for values in self.awards))
        deliveries = Delivery(*(values[rows] for values in self.deliveries))
        return Provision(self.providers, awards, deliveries, self.step_hours)

    @property
    def held_mw(self) -> np.ndarray:
        """(direction, step, provider)."""
        return _by_direction(self.awards.award_mw)[..., :-1]

    @property
    def outside_mw(self) -> np.ndarray:
        """(direction, step)."""
        return _by_direction(self.awards.award_mw)[..., -1]

    @property
    def infeed_mw(self) -> np.ndarray:
        """What the grid sees (step, provider)."""
        return self.deliveries.delivered_mw + self.deliveries.recharge_mw

    def _costs(self) -> dict[str, np.ndarray]:
        """Each (direction, step, provider). Buying a charge back counts as up, selling as down."""
        awards, deliveries = self.awards, self.deliveries
        rates = {
            "capacity": self.held_mw * _by_direction(awards.capacity_price),
            "activation": needs(-deliveries.delivered_mw) * _by_direction(awards.activation_price),
            "recharge": needs(deliveries.recharge_mw) * self.providers.recharge_price,
        }
        return {kind: self.step_hours * rate + 0.0 for kind, rate in rates.items()}

    def supply(self) -> Supply:
        """For the ledger, in which recharging is a cost of activation."""
        costs = self._costs()
        by_provider = (
            self.held_mw,
            needs(-self.deliveries.called_mw),
            needs(-self.deliveries.delivered_mw),
            costs["capacity"],
            costs["activation"] + costs["recharge"],
        )
        return Supply(*(values.sum(axis=2, keepdims=True) for values in by_provider))

    def table(self, times: pd.DatetimeIndex) -> pd.DataFrame:
        """A row for each step and provider."""
        columns = dict(zip(("up_mw", "down_mw"), self.held_mw, strict=True))
        columns |= self.deliveries._asdict()
        columns |= {f"{kind}_cost": cost.sum(axis=0) for kind, cost in self._costs().items()}
        for d, way in enumerate(DIRECTIONS):
            columns[f"held_back_{way}_mw"] = self.awards.held_back_mw[:, d]
            columns[f"held_back_{way}_by"] = self.awards.held_back_by[:, d]
        columns["held_back_cost"] = self.awards.held_back_cost.sum(axis=1)
        cells = pd.MultiIndex.from_product(
            [times, self.providers.names], names=["time", "provider"]
        )
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, cells)
        return table.reset_index()

    def summary(self) -> dict[str, Any]:
        """Totals for all providers and for each, and what each limit held back."""
        supply, hours = self.supply(), self.step_hours
        total_mw = self.held_mw.sum(axis=(1, 2)) + self.outside_mw.sum(axis=1)
        shares = supply.held_mw.sum(axis=(1, 2)) / np.where(total_mw > 0, total_mw, np.nan)
        figures = {f"{way}_mw": self.held_mw[d].mean(axis=0) for d, way in enumerate(DIRECTIONS)}
        for name in ("called", "delivered", "recharge"):
            power_mw = getattr(self.deliveries, f"{name}_mw")
            figures[f"{name}_mwh"] = hours * np.abs(power_mw).sum(axis=0)
        figures |= {f"{kind}_cost": cost.sum(axis=(0, 1)) for kind, cost in self._costs().items()}
        figures["held_back_cost"] = self.awards.held_back_cost.sum(axis=(0, 1))
        by_provider = pd.DataFrame(figures, self.providers.names)
        totals = by_provider.sum()
        return totals.to_dict() | {
            "share_up": shares[0],
            "share_down": shares[1],
            "delivered_share": totals["delivered_mwh"] / (totals["called_mwh"] or np.nan),
            "risk": self.providers.risk,
            "by_provider": by_provider.to_dict("index"),
            "held_back": self._held_back(),
        }

    def _held_back(self) -> list[dict[str, Any]]:
        """The costliest first."""
        awards = self.awards
        at = _, directions, providers = np.nonzero(awards.held_back_mw)
        columns = {
            "provider": np.array(self.providers.names, object)[providers],
            "direction": np.array(DIRECTIONS, object)[directions],
            "limit": awards.held_back_by[at],
            "hours": np.full(len(providers), self.step_hours),
            "mwh": awards.held_back_mw[at] * self.step_hours,
            "cost": awards.held_back_cost[at],
        }
        sums = pd.DataFrame(columns).groupby(["provider", "direction", "limit"]).sum()
        return sums.sort_values("cost", ascending=False).reset_index().to_dict("records")
