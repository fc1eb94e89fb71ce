"""How much reserve a distribution calls for, and how that is bought."""

from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, field_validator

from mosaik_digmm._settings import Settings
from mosaik_digmm.distribution import ErrorDistribution
from mosaik_digmm.errors import InputError
from mosaik_digmm.reserve.prices import cheapest_reliability


def _check_reliability(value: Any) -> Any:
    if value != "cheapest" and not (isinstance(value, float) and 0 < value < 1):
        raise ValueError(
            f"{value!r} is no reliability. Give a share between 0 and 1, such as 0.975, "
            "or 'cheapest'."
        )
    return value


Reliability = Annotated[float | Literal["cheapest"], BeforeValidator(_check_reliability)]


class ReserveRule(Settings):
    """The `reliability` per direction, or "cheapest" for the prices, and the market's product.

    A block of `block_hours` holds the largest of its hours' needs. One begins each day at
    `block_start_hour`, in UTC if the data have a zone. Bids are rounded up to a multiple of
    `bid_step_mw`.
    """

    reliability: Reliability = 0.975
    reliability_up: Reliability | None = None
    reliability_down: Reliability | None = None
    block_hours: int = Field(default=1, ge=1, le=24)
    block_start_hour: int = Field(default=0, ge=0, le=23)
    bid_step_mw: float = Field(default=0.0, ge=0)

    @field_validator("block_hours")
    @classmethod
    def _fits_a_day(cls, hours: int) -> int:
        if 24 % hours:
            raise ValueError(f"{hours} does not divide a day. Give 1, 2, 3, 4, 6, 8, 12 or 24.")
        return hours


def required_reserve(
    errors: ErrorDistribution,
    reliability_up: ArrayLike = 0.975,
    reliability_down: ArrayLike | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return up and down reserve in MW: max(0, -Q(1 - p)) and max(0, Q(p)).

    Up reserve covers a lack of wind and down reserve a surplus. One reliability serves both.
    """
    if not isinstance(errors, ErrorDistribution) or isinstance(reliability_up, str):
        raise InputError("Give a prediction's errors or pool, and a reliability such as 0.975.")
    down = reliability_up if reliability_down is None else reliability_down
    lack = -errors.quantile(1 - np.asarray(reliability_up))
    return np.maximum(lack, 0.0), np.maximum(errors.quantile(down), 0.0)


def promised_reliability(rule: ReserveRule, prices: np.ndarray) -> np.ndarray:
    """Return the level (direction, ...) for prices (kind, direction, ...)."""
    levels = np.empty(prices.shape[1:])
    for d, chosen in enumerate((rule.reliability_up, rule.reliability_down)):
        chosen = chosen or rule.reliability
        levels[d] = cheapest_reliability(prices[:, d]) if chosen == "cheapest" else chosen
    return levels


def require_blocks_within_lead(rule: ReserveRule, lead_hours: int) -> None:
    if rule.block_hours > lead_hours:
        raise InputError(
            f"A block of {rule.block_hours} hours is bought before it starts, but at a lead of "
            f"{lead_hours} its last hour rests on power measured within it. Set the lead to at "
            f"least {rule.block_hours}."
        )


def round_to_bids(reserve_mw: np.ndarray, rule: ReserveRule) -> np.ndarray:
    step = rule.bid_step_mw
    return np.ceil(reserve_mw / step - 1e-9).clip(min=0) * step if step else reserve_mw


def to_products(reserve_mw: np.ndarray, hours: pd.DatetimeIndex, rule: ReserveRule) -> np.ndarray:
    """Turn needs (direction, hour, ...) into what is bought. An hour with no need stays NaN."""
    if rule.block_hours > 1:
        hours = hours.tz_convert("UTC") if hours.tz else hours
        opens = (hours.hour - rule.block_start_hour) % rule.block_hours == 0
        opens[0] = True
        largest = np.fmax.reduceat(reserve_mw, np.flatnonzero(opens), axis=1)
        reserve_mw = np.where(np.isnan(reserve_mw), np.nan, largest[:, opens.cumsum() - 1])
    return round_to_bids(reserve_mw, rule)
