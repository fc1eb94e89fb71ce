"""The sites that share all their prices. Errors net only within such a set."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.reserve.prices import PRICE_NAMES, Prices, is_same_price, of_site


class PriceSet(NamedTuple):
    """`columns` picks its sites from all, and `prices` has none by site."""

    sites: list[str]
    columns: slice | np.ndarray
    prices: Prices


def price_sets(prices: Prices, sites: Sequence[str]) -> list[PriceSet]:
    """In the order of their first sites."""
    if unknown := [name for name in prices.sites if name not in sites]:
        name = unknown[0]
        raise InputError(
            f"The prices name the unknown site '{name}'. {suggest(name, sites)} If it is not "
            "selected, leave its prices out."
        )
    found: list[tuple[list[int], Prices]] = []
    for column, site in enumerate(sites):
        own = of_site(prices, site) if prices.sites else prices
        alike = next((columns for columns, other in found if _are_same(own, other)), None)
        if alike is None:
            found.append(([column], own))
        else:
            alike.append(column)
    if len({own.day_ahead is None for _, own in found}) > 1:
        lacking = next(sites[columns[0]] for columns, own in found if own.day_ahead is None)
        raise InputError(f"'{lacking}' has no energy prices, unlike other sites. Give it some too.")
    if len(found) == 1:
        return [PriceSet(list(sites), slice(None), found[0][1])]
    return [PriceSet([sites[n] for n in columns], np.array(columns), own) for columns, own in found]


def _are_same(one: Prices, other: Prices) -> bool:
    pairs = ((getattr(one, name), getattr(other, name)) for name in PRICE_NAMES)
    return one is other or all(is_same_price(*pair) for pair in pairs)


def set_of_sites(sets: Sequence[PriceSet]) -> np.ndarray:
    """Each site's set, by its number."""
    numbers = np.zeros(sum(len(one.sites) for one in sets), int)
    for number, one in enumerate(sets):
        numbers[one.columns] = number
    return numbers
