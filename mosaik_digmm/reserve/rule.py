"""How much reserve a distribution calls for, and how that is bought."""

from typing import Annotated, Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, field_validator

from mosaik_digmm._plumbing.settings import Hours, Settings
from mosaik_digmm.common.clock import Clock, in_hours, market_times, whole_steps
from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.errors import InputError
from mosaik_digmm.reserve.settlement import price_of

USUAL_RELIABILITY = 0.975


def _check_reliability(value: Any) -> Any:
    is_share = isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < 1
    if value != "cheapest" and not is_share:
        raise ValueError(
            f"{value!r} is no reliability. Give a share between 0 and 1, such as 0.975, "
            "0 for no reserve, or 'cheapest'."
        )
    return value


Reliability = Annotated[float | Literal["cheapest"], BeforeValidator(_check_reliability)]
ScheduleRule = Literal["forecast", "median", "cheapest"]
StorageHours = Literal[1, 2, 3, 4, 6, 8, 12, 24]


class ReserveRule(Settings):
    """How much reserve is held, and in which product it is bought.

    Parameters
    ----------
    reliability, reliability_up, reliability_down
        The nominal reliability per direction, 0 for no reserve, or "cheapest" for the prices. The
        last two override the first.
    block_hours
        A block holds one reserve for all its steps. Left out, each step is one.
    block_need
        With "mixture", the reliability holds over the block's steps together. With "largest", it
        holds in each of them.
    block_start_hour
        When a day's first block begins: in the market's zone, or else in UTC if the data have one.
    bid_step_mw
        Bids are rounded up to a multiple of it.
    thumb_share, thumb_of
        The baseline "rule_of_thumb" holds that share of the "rating" or the "forecast" each way.
    storage_hours, storage_reliability
        The period for which storage is sized, by default a day or the longest within the lead, and
        the share of periods in which it is to be enough, per direction.
    settlement_period
        Each member of the pool gets the same discount on its cost alone in each "day", "week",
        "month" or "year".
    schedule
        What is sold, and reserve is held against: the "forecast", the model's "median", or the
        "cheapest" quantile for the spreads that can be expected.
    """

    reliability: Reliability = USUAL_RELIABILITY
    reliability_up: Reliability | None = None
    reliability_down: Reliability | None = None
    block_hours: Hours = Field(default=1, gt=0, le=24)
    block_start_hour: int = Field(default=0, ge=0, le=23)
    bid_step_mw: float = Field(default=0.0, ge=0)
    # A setting with repr=False leaves a run's fingerprint as it is, unless it is changed.
    block_need: Literal["mixture", "largest"] = Field(default="mixture", repr=False)
    thumb_share: float = Field(default=0.2, ge=0, le=1, repr=False)
    thumb_of: Literal["rating", "forecast"] = Field(default="rating", repr=False)
    storage_hours: StorageHours | None = Field(default=None, repr=False)
    storage_reliability: float = Field(default=0.95, gt=0, le=0.999, repr=False)
    settlement_period: Literal["day", "week", "month", "year"] = Field(default="month", repr=False)
    schedule: ScheduleRule = Field(default="forecast", repr=False)

    @field_validator("block_hours")
    @classmethod
    def _fits_a_day(cls, hours: float) -> float:
        if 24 * 60 % max(round(hours * 60), 1):
            raise ValueError(f"{hours} does not divide a day. Give 1, 2, 3, 4, 6, 8, 12 or 24.")
        return hours


def required_reserve(
    errors: ErrorDistribution,
    reliability_up: ArrayLike = 0.975,
    reliability_down: ArrayLike | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Up and down reserve: max(0, -Q(1 - p)) and max(0, Q(p)), for the error's quantiles Q.

    Up reserve covers less generation or more load than forecast, and down reserve the opposite.

    Parameters
    ----------
    errors
        A prediction's `errors` or `pool`, of any shape.
    reliability_up, reliability_down
        The probability p, or an array that broadcasts against `errors`. The first may serve both.

    Returns
    -------
    Up and down reserve in MW, each in the shape of `errors`.

    Examples
    --------
    >>> import mosaik_digmm as digmm
    >>> even = digmm.ErrorDistribution(5.0, 10.0, knots_mw=[-2.0, 2.0], levels=[0, 1])
    >>> [float(mw) for mw in digmm.required_reserve(even, 0.75)]
    [1.0, 1.0]
    """
    if not isinstance(errors, ErrorDistribution) or isinstance(reliability_up, str):
        raise InputError("Give a prediction's errors or pool, and a reliability such as 0.975.")
    down = reliability_up if reliability_down is None else reliability_down
    lack, surplus = -errors.quantile(1 - np.asarray(reliability_up)), errors.quantile(down)
    # At a reliability of 0 nothing is held, even against an error that is certain.
    is_held_up, is_held_down = np.asarray(reliability_up) > 0, np.asarray(down) > 0
    return np.maximum(lack * is_held_up, 0.0), np.maximum(surplus * is_held_down, 0.0)


def largest_need_mw(errors: ErrorDistribution) -> np.ndarray:
    """The largest lack and surplus (direction, ...) that the bounds of the power allow."""
    return np.array([-errors._cut(np.array(-np.inf)), errors._cut(np.array(np.inf))])


def chosen_reliabilities(rule: ReserveRule) -> tuple[Reliability, Reliability]:
    """For up and for down reserve."""
    up, down = rule.reliability_up, rule.reliability_down
    return rule.reliability if up is None else up, rule.reliability if down is None else down


def follows_prices(rule: ReserveRule) -> list[bool]:
    """For up and for down reserve, whether it is the cheapest."""
    return [chosen == "cheapest" for chosen in chosen_reliabilities(rule)]


class Terms(NamedTuple):
    """By (direction, step): reserve is held until weight * P(exceedance) is down to the allowance.

    For the cheapest reserve, those are what a MW saves when it is called, and what it costs.
    """

    weight: np.ndarray
    allowance: np.ndarray

    @classmethod
    def at(cls, reliability: float, steps: int) -> "Terms":
        return cls(np.ones((2, steps)), np.full((2, steps), 1 - reliability))

    @classmethod
    def of(cls, rule: ReserveRule, prices: np.ndarray, opens: np.ndarray) -> "Terms":
        """For the expected prices (kind, direction, step). `opens` marks where a block begins.

        A block for which a price is not known yet holds the USUAL_RELIABILITY.
        """
        weight, allowance = cls.at(USUAL_RELIABILITY, len(opens))
        saved = price_of("shortfall", prices) - price_of("activation", prices)
        capacity = price_of("capacity", prices)
        is_known = ~np.isnan(_block_sums(saved + capacity, opens))
        for d, chosen in enumerate(chosen_reliabilities(rule)):
            if chosen == "cheapest":
                np.copyto(weight[d], saved[d], where=is_known[d])
                np.copyto(allowance[d], capacity[d], where=is_known[d])
            else:
                allowance[d] = 1 - chosen
        return cls(weight, allowance)

    @property
    def reliability(self) -> np.ndarray:
        """The newsvendor's level, at which one more MW just pays for itself."""
        weight, allowance = self
        return np.where(weight > allowance, 1 - allowance / np.maximum(weight, 1e-300), 0.0)

    def by_block(self, opens: np.ndarray) -> "Terms":
        return Terms(_block_sums(self.weight, opens), _block_sums(self.allowance, opens))


def _block_sums(values: np.ndarray, opens: np.ndarray) -> np.ndarray:
    """For each (direction, step), the sum over its block."""
    return np.add.reduceat(values, np.flatnonzero(opens), axis=1)[:, opens.cumsum() - 1]


def nominal_reliability(rule: ReserveRule, prices: np.ndarray) -> np.ndarray:
    """The level (direction, step) of each step by itself, for its expected prices."""
    return Terms.of(rule, prices, np.ones(prices.shape[-1], bool)).reliability


def rule_on_clock(rule: ReserveRule, clock: Clock) -> ReserveRule:
    """The rule with its blocks in whole steps. Each must be known in full when it is bought."""
    steps = 1
    if "block_hours" in rule.model_fields_set:
        steps = whole_steps(rule.block_hours, clock.step_minutes, "block_hours")
    hours = in_hours(steps, clock.step_minutes)
    if clock.gate is None and steps > clock.longest_notice:
        raise InputError(
            f"A block of {hours:g} hours is bought before it starts, but at a lead of "
            f"{clock.lead_hours:g} its last step rests on power measured within it. Set the lead "
            f"to at least {hours:g}."
        )
    if clock.gate and rule.block_start_hour * clock.per_hour % steps:
        raise InputError(
            f"Blocks of {hours:g} hours from {rule.block_start_hour}:00 run over midnight, where "
            f"the day of a gate ends. Make block_start_hour a multiple of {hours:g}, or use a lead."
        )
    return rule.model_copy(update={"block_hours": hours})


def storage_period(rule: ReserveRule, clock: Clock) -> tuple[int | None, int]:
    """Its hours, and an hour at which one begins. Like a block, it is sized before it starts."""
    known = [h for h in get_args(StorageHours) if h * clock.per_hour <= clock.longest_notice]
    if rule.storage_hours not in (None, *known):
        raise InputError(
            f"Storage for {rule.storage_hours} hours is sized before they start, but at a lead of "
            f"{clock.lead_hours:g} their last step rests on power measured within them. Lower "
            "storage_hours, or give a longer lead or a gate."
        )
    hours = rule.storage_hours or max(known, default=None)
    start_hour = 0 if clock.gate else rule.block_start_hour
    return hours, start_hour


def block_opens(times: pd.DatetimeIndex, rule: ReserveRule, market_zone: str | None) -> np.ndarray:
    """Mark the steps that begin a block, and the first. A change of the clocks stretches one."""
    length = pd.Timedelta(minutes=round(rule.block_hours * 60))
    since = market_times(times, market_zone) - pd.Timestamp(rule.block_start_hour, unit="h")
    blocks = (since // length).to_numpy()
    opens = np.diff(blocks, prepend=blocks[:1] - 1) != 0
    if rule.block_hours <= 1:  # the hour that the clocks repeat is sold twice
        opens |= np.diff(since.to_numpy(), prepend=since[:1]) <= np.timedelta64(0)
    return opens


def to_products(need_mw: np.ndarray, opens: np.ndarray, rule: ReserveRule) -> np.ndarray:
    """What is bought for needs (direction, step, ...): each block's largest, in bid steps.

    `opens` marks the steps that begin a block. A step with no need stays NaN.
    """
    if not opens.all():
        largest = np.fmax.reduceat(need_mw, np.flatnonzero(opens), axis=1)
        need_mw = np.where(np.isnan(need_mw), np.nan, largest[:, opens.cumsum() - 1])
    return in_bid_steps(need_mw, rule)


def in_bid_steps(need_mw: np.ndarray, rule: ReserveRule) -> np.ndarray:
    step = rule.bid_step_mw
    return np.ceil(need_mw / step - 1e-9).clip(min=0) * step if step else need_mw
