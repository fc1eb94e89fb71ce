"""Who owns each site. Sites of one owner share everything, and owners share only masked sums."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import networkx as nx
import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, suggest

EACH, ONE = "each", "one"
UNNAMED = "(unnamed)"
"""Stands for whoever runs the process, who has the sites with no owner named."""
_BLANKS = ("-", "\N{EN DASH}", "?", "n/a", "#n/a", "nan", "none", "null", UNNAMED)

OwnersLike: TypeAlias = str | Mapping[str, str] | pd.Series | None


@dataclass(frozen=True)
class Owners:
    """`names` are in the order of the owners' first sites, and `of_site` indexes them by site.

    `given` is what the user wrote, as plain JSON.
    """

    names: list[str]
    of_site: np.ndarray
    given: str | dict[str, str] | None = None

    @classmethod
    def of(
        cls, sites: Sequence[str], given: OwnersLike = None, unnamed_apart: bool = False
    ) -> "Owners":
        """Sites with no owner named are one owner's, or with `unnamed_apart` each its own."""
        given = checked_owners(given, sites)
        named = given if isinstance(given, dict) else {}
        keys = []
        for site in sites:
            if site in named:
                keys.append(("named", named[site]))
            elif unnamed_apart or given == EACH:
                keys.append(("site", site))
            else:
                keys.append(("runner", UNNAMED))
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        of_site = np.array([numbers[key] for key in keys], dtype=int)
        return cls([name for _, name in numbers], of_site, given)

    def __len__(self) -> int:
        return len(self.names)

    def by_site(self, sites: Sequence[str]) -> dict[str, str]:
        return {site: self.names[n] for site, n in zip(sites, self.of_site, strict=True)}

    def graph(self, of_sites: nx.Graph) -> nx.Graph:
        """Two owners are neighbours if any of their sites are."""
        graph = nx.empty_graph(len(self))
        pairs = self.of_site[np.array(of_sites.edges, dtype=int).reshape(-1, 2)].tolist()
        graph.add_edges_from((a, b) for a, b in pairs if a != b)
        return graph


def owner_name(cell: object) -> str:
    """As a table has it, or "" for a blank and for what people write in place of one."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    name = "" if pd.isna(cell) else " ".join(str(cell).split())
    return "" if name.casefold() in _BLANKS else name


def checked_owners(given: OwnersLike, sites: Sequence[str]) -> str | dict[str, str] | None:
    """A table loses the sites whose owner is blank. Names that differ only in case are one."""
    if isinstance(given, Mapping | pd.Series):
        named, known, spellings = {}, set(sites), dict[str, str]()
        for site, owner in given.items():
            if str(site) not in known:
                raise InputError(
                    f"The owners name the unknown site '{site}'. Map each site to its owner. "
                    f"{suggest(site, sites)}"
                )
            if not pd.api.types.is_scalar(owner) or isinstance(owner, bool):
                raise InputError(f"The owner of '{site}' is {owner!r}. Give it one name.")
            if name := owner_name(owner):
                named[str(site)] = spellings.setdefault(name.casefold().rstrip("."), name)
        return named or None
    if given is None or (isinstance(given, str) and given in (EACH, ONE)):
        return given
    raise InputError(
        f"owners is {given!r}. Write '{EACH}', '{ONE}', or a table with each site's owner."
    )


class WithinOwners:
    """In place of a `Network`: sums reach only the sites of one owner, and nothing is sent.

    `copy_of` numbers each hosted MP's owner from 0, or is -1 for an MP that takes no part.
    """

    whole = True

    def __init__(self, copy_of: np.ndarray) -> None:
        self.copy_of, self._rows = copy_of, np.flatnonzero(copy_of >= 0)
        self.sizes = np.bincount(copy_of[self._rows])
        self.copies = len(self.sizes)
        self.owner_numbers = np.arange(self.copies)
        self.largest_size = int(self.sizes.max())

    @classmethod
    def hosting(cls, owners: Owners, hosted: np.ndarray) -> "WithinOwners":
        """Its `owner_numbers` and `largest_size` are the same wherever the owners run."""
        numbers, copy_of = np.unique(owners.of_site[hosted], return_inverse=True)
        found = cls(copy_of)
        found.owner_numbers, found.largest_size = numbers, int(np.bincount(owners.of_site).max())
        return found

    @classmethod
    def each_alone(cls, count: int) -> "WithinOwners":
        return cls(np.arange(count))

    def sum(self, values: np.ndarray) -> np.ndarray:
        """From (H, ...) to (copies, ...)."""
        if self.copies == len(values):
            return values
        sums = np.zeros((self.copies, *values.shape[1:]), values.dtype)
        for copy, own in zip(self.copy_of, values, strict=True):
            sums[copy] += own
        return sums

    def sum_statistics(
        self, statistics: Callable[..., np.ndarray], *batches: np.ndarray
    ) -> np.ndarray:
        return self.sum(statistics(*batches))

    def collect(self, values: np.ndarray, steps: int = 1) -> np.ndarray:
        """From (H, ...) to (copies, size, ...), for one owner or for owners of one site each."""
        return values[self._rows].reshape(self.copies, -1, *values.shape[1:])

    def for_each_mp(self, by_copy: np.ndarray) -> np.ndarray:
        """From (copies, ...) to what broadcasts to (H, ...)."""
        return by_copy if self.copies in (1, len(self.copy_of)) else by_copy[self.copy_of]
