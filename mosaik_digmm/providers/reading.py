"""Read a table of providers."""

import numpy as np
import pandas as pd

from mosaik_digmm.providers.table import PRICE_COLUMNS
from mosaik_digmm.reader.cells.sources import Source
from mosaik_digmm.reader.named_columns import read_named_columns

_POWERS = ("up_mw", "down_mw")
_OF_BATTERIES = ("efficiency", "state_of_charge", "recharge_mw", "recharge_price")
_OPTIONAL = ("bus", *PRICE_COLUMNS, "energy_mwh", *_OF_BATTERIES)


def read_providers(
    source: Source, *, decimal: str | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """Return all columns by provider, with NaN for what is left out."""
    found = read_named_columns(
        source,
        ["provider", *_POWERS],
        _OPTIONAL,
        content="providers",
        decimal=decimal,
        encoding=encoding,
    )
    numbers = {name: found.numbers(name) for name in _POWERS}
    numbers |= {name: found.numbers(name, may_be_missing=True) for name in _OPTIONAL}
    table = pd.DataFrame(numbers, pd.Index(found.texts("provider"), name="provider"))

    def refuse(name: str, is_wrong: pd.Series, problem: str) -> None:
        found.require(name, ~is_wrong.to_numpy(), problem)

    capacity_prices = [name for name in PRICE_COLUMNS if name.startswith("capacity")]
    for name in (*_POWERS, *capacity_prices, "recharge_mw", "recharge_price"):
        refuse(name, table[name] < 0, "is below 0. Give 0 or more, for down reserve too.")
    refuse("bus", np.mod(table["bus"], 1) > 0, "is no bus. Give its index, such as 5.")
    remedy = "Give a battery's above 0, and leave the cell empty for any other provider."
    refuse("energy_mwh", table["energy_mwh"] <= 0, f"is no energy. {remedy}")
    for name in _OF_BATTERIES:
        is_stray = table[name].notna() & table["energy_mwh"].isna()
        refuse(name, is_stray, "is for a battery. Give its energy_mwh, or leave the cell empty.")
    efficiency, share = table["efficiency"], table["state_of_charge"]
    remedy = "Give that of a round trip as a share, such as 0.9."
    refuse("efficiency", (efficiency <= 0) | (efficiency > 1), f"is no efficiency. {remedy}")
    remedy = "Give a share of the energy, such as 0.5."
    refuse("state_of_charge", (share < 0) | (share > 1), f"is no state of charge. {remedy}")
    return table
