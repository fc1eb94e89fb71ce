"""The kinds of cost, and what each step cost once its error is known."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.common.kinds import LOAD, WIND, Ranges
from mosaik_digmm.common.readings import is_fill_value, is_in_another_unit

_RESAMPLES = 2000
_BLOCK_HOURS = 168  # a week spans the weather systems that make hourly costs depend on each other
_MIN_BLOCKS = 8

COST_KINDS: dict[str, Callable[["Settlement"], np.ndarray]] = {
    "capacity": lambda held: held.reserve_mw,
    "activation": lambda held: held.activated_mw,
    "shortfall": lambda held: held.called_mw - held.activated_mw,
    "intraday": lambda held: needs(np.asarray(held.traded_mw)),
}
"""Each kind of cost, and the MW (direction, step, holder) that it is paid on.

An unknown volume costs nothing, so a holder whose power was not measured pays no activation or
shortfall.
"""
RESERVE_KINDS = tuple(COST_KINDS)[:-1]
"""Those that there are without an intraday update."""


class Supply(NamedTuple):
    """The part (direction, step, holder) of a reserve that providers hold, and what they cost."""

    held_mw: np.ndarray
    called_mw: np.ndarray
    delivered_mw: np.ndarray
    capacity_cost: np.ndarray
    activation_cost: np.ndarray


@dataclass(frozen=True)
class Settlement:
    """Reserve (direction, step, holder) against the errors (step, holder).

    `prices` are (kind of cost, direction, step), as from `Prices.table`, with a last axis over the
    holders if theirs differ. They are paid for all but the providers' `supply`. An intraday update
    has raised the schedule by `traded_mw` (step, holder).
    """

    reserve_mw: np.ndarray
    error_mw: np.ndarray
    prices: np.ndarray
    step_hours: float
    supply: Supply | None = field(default=None, kw_only=True)
    traded_mw: np.ndarray | None = field(default=None, kw_only=True)

    @property
    def kinds(self) -> tuple[str, ...]:
        return RESERVE_KINDS if self.traded_mw is None else tuple(COST_KINDS)

    @cached_property
    def called_mw(self) -> np.ndarray:
        return needs(self.error_mw)

    @cached_property
    def activated_mw(self) -> np.ndarray:
        """What providers are called for and do not deliver is no part of it."""
        covered_mw = np.minimum(self.called_mw, self.reserve_mw)
        if self.supply is None:
            return covered_mw
        return covered_mw - (self.supply.called_mw - self.supply.delivered_mw)

    @cached_property
    def volumes_mwh(self) -> dict[str, np.ndarray]:
        """(direction, step, holder) for each kind of cost."""
        volumes_mw = {kind: COST_KINDS[kind](self) for kind in self.kinds}
        return {
            kind: self.step_hours * np.where(np.isnan(mw), 0.0, mw)
            for kind, mw in volumes_mw.items()
        }

    def cost_of(self, kind: str) -> np.ndarray:
        """(direction, step, holder)."""
        volume_mwh, providers_cost = self.volumes_mwh[kind], np.zeros(1)
        if self.supply and kind == "capacity":
            volume_mwh = volume_mwh - self.step_hours * self.supply.held_mw
            providers_cost = self.supply.capacity_cost
        elif self.supply and kind == "activation":
            volume_mwh = volume_mwh - self.step_hours * self.supply.delivered_mw
            providers_cost = self.supply.activation_cost
        return np.atleast_3d(price_of(kind, self.prices)) * volume_mwh + providers_cost

    @cached_property
    def step_cost(self) -> np.ndarray:
        """(step,), for all holders together."""
        return np.sum([self.cost_of(kind).sum(axis=(0, 2)) for kind in self.kinds], axis=0)


def price_of(kind: str, prices: np.ndarray) -> np.ndarray:
    """One kind's part of prices (kind of cost, ...)."""
    return prices[list(COST_KINDS).index(kind)]


def infeed_range_mw(rating_mw: np.ndarray, is_load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest infeed (..., site)."""
    ranges, kind = Ranges(), np.where(is_load, LOAD, WIND)
    return rating_mw * ranges.lowest[kind] + 0.0, rating_mw * ranges.highest[kind]


def point_forecast(
    forecast_mw: np.ndarray, rating_mw: np.ndarray, is_load: np.ndarray
) -> ErrorDistribution:
    """Forecasts (..., site) as a file has them, to settle against where no prediction is kept."""
    no_error_mw = np.zeros((*forecast_mw.shape, 2))
    ends_mw = infeed_range_mw(rating_mw, is_load)
    point = ErrorDistribution(forecast_mw, rating_mw, no_error_mw, [0, 1], *ends_mw)
    given_mw = np.where(is_fill_value(forecast_mw, rating_mw, is_load), np.nan, forecast_mw)
    return ErrorDistribution(point.infeed_mw(given_mw), rating_mw, no_error_mw, [0, 1], *ends_mw)


def settled_infeed_mw(errors: ErrorDistribution, power_mw: np.ndarray) -> np.ndarray:
    """Power as it was measured, beyond the rating too. A load's is negative.

    It is NaN where it cannot be power. A generator's own use counts as 0, as does all power at a
    rating of 0.
    """
    is_load, rating_mw, power_mw = errors.is_load, errors.rating_mw, np.asarray(power_mw, float)
    is_no_power = is_fill_value(power_mw, rating_mw, is_load) | ~np.isfinite(power_mw)
    is_no_power |= is_in_another_unit(power_mw, rating_mw, is_load)
    infeed_mw = np.where(is_load, 0.0 - power_mw, np.maximum(power_mw, 0.0))
    return np.where(is_no_power, np.nan, np.where(rating_mw == 0, 0.0, infeed_mw))


def settled_error_mw(errors: ErrorDistribution, power_mw: np.ndarray) -> np.ndarray:
    """Infeed minus forecast. Give NaN for power that is unknown or was curtailed."""
    return settled_infeed_mw(errors, power_mw) - errors.forecast_mw


def needs(error_mw: np.ndarray) -> np.ndarray:
    """Return the MW (direction, ...) that an error calls on: up for a lack, down for a surplus."""
    return np.maximum(np.stack([-error_mw, error_mw]), 0.0)


def saving_interval(
    cost: np.ndarray, baseline_cost: np.ndarray, per_hour: int = 1
) -> tuple[float, float]:
    """The 95 % interval of the total saving, by a seeded circular block bootstrap over steps."""
    saving = baseline_cost - cost
    steps = len(saving)
    length = max(1, min(_BLOCK_HOURS * per_hour, steps // _MIN_BLOCKS))
    running = np.concatenate([[0], np.cumsum(np.concatenate([saving, saving[:length]]))])
    block_means = (running[length : length + steps] - running[:steps]) / length
    starts = np.random.default_rng(0).integers(steps, size=(_RESAMPLES, steps // length))
    low, high = np.quantile(block_means[starts].mean(axis=1) * steps, [0.025, 0.975])
    return float(low), float(high)
