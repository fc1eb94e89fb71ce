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
    is_known_ahead,
    names_in_use,
    require_costs,
)
from mosaik_digmm.reserve.settlement import COST_KINDS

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
    table = np.full((len(COST_KINDS), len(DIRECTIONS), len(steps)), np.nan)
    in_use = names_in_use(prices)
    for directed, (kind, direction) in PRICE_CELLS.items():
        if not np.asarray(is_needed)[direction]:
            continue
        name = in_use[kind, direction]
        price, what = getattr(prices, name), f"The price '{name}'"
        if np.ndim(price) == 0:
            table[kind, direction] = on_steps(price, clock.times(steps), what)
        elif is_known_ahead(directed, prices.forecasts):
            table[kind, direction] = _announced(prices, name, clock, steps)
        else:
            past = range(steps.start - KEPT_DAYS * 24 * clock.per_hour, steps.stop)
            series = one_series(price, clock.times(steps), what)
            history = series.given_on(clock.times(past), clock.step_length)[:, 0]
            table[kind, direction] = PastPrices(clock, history, past.stop).expected(steps)
    require_costs(table)
    return table


def _announced(prices: Prices, name: str, clock: Clock, steps: range) -> np.ndarray:
    """A gap is filled from what came before it, since what follows may not be known yet."""
    times, step = clock.times(steps), clock.step_length
    series = one_series(getattr(prices, name), times, f"The price '{name}'")
    if not isinstance(prices.fill, str):
        return series.on_steps(times, step, prices.fill, FILL_REMEDY).values[:, 0]
    values = series.on_steps(times, step, "previous").values[:, 0]
    return np.where(times + step > series.first_valid_time, values, np.nan)
