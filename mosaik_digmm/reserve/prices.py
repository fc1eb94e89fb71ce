"""What reserve costs to hold and to use, and what a lack of it costs."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError

KINDS = ("capacity", "activation", "shortfall")
DIRECTIONS = ("up", "down")
PRICE_CELLS = {
    f"{kind}_{direction}": (k, d)
    for k, kind in enumerate(KINDS)
    for d, direction in enumerate(DIRECTIONS)
}
"""Where each directed price lies in `Prices.table`."""

Price: TypeAlias = float | pd.Series


@dataclass(frozen=True)
class Prices:
    """Prices in any one currency, each a constant or an hourly series with time stamps.

    `capacity` is per MW held for an hour, `activation` per MWh of reserve used, and `shortfall`
    per MWh of error beyond the reserve. A price with a direction overrides the one without.
    The defaults are illustrative: they make 97.5 % the cheapest reliability.
    """

    capacity: Price = 10.0
    activation: Price = 0.0
    shortfall: Price = 400.0
    capacity_up: Price | None = None
    capacity_down: Price | None = None
    activation_up: Price | None = None
    activation_down: Price | None = None
    shortfall_up: Price | None = None
    shortfall_down: Price | None = None

    def table(self, hours: pd.Index) -> np.ndarray:
        """Return the prices as (kind, direction, hour)."""
        table = np.empty((len(KINDS), len(DIRECTIONS), len(hours)))
        for directed, (k, d) in PRICE_CELLS.items():
            name = KINDS[k] if getattr(self, directed) is None else directed
            table[k, d] = on_hours(getattr(self, name), hours, f"The price '{name}'")
        if (table[0] < 0).any() or (table[2].mean(axis=1) < 0).any():
            raise InputError(
                "A capacity price, or the mean shortfall price, is negative. "
                "Give costs as positive numbers."
            )
        return table


def on_hours(values: Price, hours: pd.Index, what: str) -> np.ndarray:
    """Return a constant or a series for each of `hours`, and refuse if any is not covered."""
    if isinstance(values, pd.DataFrame):
        if values.shape[1] != 1:
            raise InputError(f"{what} has {values.shape[1]} columns. Choose one.")
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        if (getattr(values.index, "tz", None) is None) != (getattr(hours, "tz", None) is None):
            raise InputError(
                f"{what} and the wind data do not both have a time zone. Give timezone for the "
                "one without."
            )
        if values.index.has_duplicates:
            raise InputError(f"{what} has an hour twice. Give one value per hour.")
        values = values.reindex(hours)
    found = np.broadcast_to(np.asarray(values, dtype=float), len(hours))
    if not np.isfinite(found).all():
        raise InputError(
            f"{what} has no value for {hours[~np.isfinite(found)][0]}. Give one for every hour "
            f"from {hours[0]} to {hours[-1]}."
        )
    return found


def cheapest_reliability(prices: np.ndarray) -> np.ndarray:
    """The newsvendor's level for prices (kind, ...): one more MW just pays for itself there."""
    capacity, activation, shortfall = prices
    saved = shortfall - activation
    return np.where(saved > capacity, 1 - capacity / np.maximum(saved, 1e-300), 0.0)
