"""The prices that a decision may count on. Some are known only after their step."""

import numpy as np
from numpy.typing import ArrayLike

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.time_series import on_steps, one_series
from mosaik_digmm.reserve.prices import (
    DIRECTIONS,
    FILL_REMEDY,
    PRICE_CELLS,
    Prices,
    known_afterwards,
    require_costs,
    sums_in_use,
)
from mosaik_digmm.reserve.settlement import RESERVE_KINDS

PAST_DAYS = 28
KEPT_DAYS = PAST_DAYS + 4  # those days end before a decision, which may lie two days back


class PastPrices:
    """A series that becomes known hour by hour. `history` leads up to the step `stop`."""

    def __init__(self, clock: Clock, history: ArrayLike = (), stop: int = 0) -> None:
        self._clock, self._values = clock, np.array(history, float)
        self._first = stop - len(self._values)

    def enter(self, step: int, price: float) -> None:
        """Take the next step's price, or the newest step's again."""
        earlier = self._values[: step - self._first]
        kept = earlier[-KEPT_DAYS * 24 * self._clock.per_hour :]
        self._first, self._values = step - len(kept), np.append(kept, price)

    def expected(self, steps: range) -> np.ndarray:
        """For each step, the mean of the PAST_DAYS before its decision. NaN if they have none."""
        clock = self._clock
        stops = clock.dues(steps) + clock.meter_delay_steps
        if clock.gate:
            stops += 1  # at a lead, the step that is due has only begun
        # An hourly price is held over shorter steps, and is not known before the last has ended.
        stops -= (stops + clock.time(0).minute // clock.step_minutes) % clock.per_hour
        starts = stops - PAST_DAYS * 24 * clock.per_hour
        starts, stops = (
            (ends - self._first).clip(0, len(self._values)) for ends in (starts, stops)
        )
        totals = np.append(0, np.nancumsum(self._values))
        counts = np.append(0, np.cumsum(~np.isnan(self._values)))
        count = counts[stops] - counts[starts]
        return (totals[stops] - totals[starts]) / np.where(count, count, np.nan)


def expected_prices(prices: Prices, clock: Clock, steps: range, is_needed: ArrayLike) -> np.ndarray:
    """The prices (kind, direction, step) as they stand at each step's decision.

    They are NaN where nothing is known yet, and in a direction that `is_needed` does not mark.
    """
    table = np.full((len(RESERVE_KINDS), len(DIRECTIONS), len(steps)), np.nan)
    for cell in PRICE_CELLS.values():
        if np.asarray(is_needed)[cell[1]]:
            table[cell] = expected_price(prices, cell, clock, steps)
    require_costs(table, prices)
    return table


def expected_price(prices: Prices, cell: tuple[int, int], clock: Clock, steps: range) -> np.ndarray:
    """One cell of that table (step,)."""
    terms = sums_in_use(prices)[cell]
    if not known_afterwards(prices, cell):
        announced = [sign * _announced(prices, name, clock, steps) for name, sign in terms.items()]
        total = np.sum(announced, axis=0)
        return (
            total if isinstance(prices.fill, str | None) else np.nan_to_num(total, nan=prices.fill)
        )
    past = range(steps.start - KEPT_DAYS * 24 * clock.per_hour, steps.stop)
    times, history = clock.times(past), np.zeros(len(past))
    for name, sign in terms.items():
        series = one_series(getattr(prices, name), times, f"The price '{name}'")
        history += sign * series.given_on(times, clock.step_length)[:, 0]
    return PastPrices(clock, history, past.stop).expected(steps)


def _announced(prices: Prices, name: str, clock: Clock, steps: range) -> np.ndarray:
    """A gap is filled from what came before it, since what follows may not be known yet."""
    times, step = clock.times(steps), clock.step_length
    price, what = getattr(prices, name), f"The price '{name}'"
    if not (np.ndim(price) and isinstance(prices.fill, str)):
        return on_steps(price, times, what, None if prices.fill is None else np.nan, FILL_REMEDY)
    series = one_series(price, times, what)
    values = series.on_steps(times, step, "previous").values[:, 0]
    return np.where(times + step > series.first_valid_time, values, np.nan)
