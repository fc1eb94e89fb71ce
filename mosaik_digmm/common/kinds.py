"""The kinds of site. A load counts as negative infeed wherever sites are added up."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, suggest

KINDS = ("wind", "solar", "load")
WIND, SOLAR, LOAD = range(len(KINDS))

LARGEST_PER_RATING = np.array([1.0, 1.0, 2.0])
"""Each kind's largest power. A load's rating is its usual peak, and no bound."""

REVERSE_PER_RATING = 1.0
"""How much a load may feed in, as one with generation behind its meter does."""


class Ranges:
    """The range of each kind's infeed, per MW of its rating. Models see it as 0 to 1 p.u."""

    def __init__(self, reverse_per_rating: float = REVERSE_PER_RATING) -> None:
        self.lowest = np.array([0.0, 0.0, -LARGEST_PER_RATING[LOAD]])
        self.highest = np.array([1.0, 1.0, reverse_per_rating])
        self.span = self.highest - self.lowest
        self.zero_pu = -self.lowest / self.span + 0.0
        self.sign = np.array([1.0, 1.0, -1.0])  # of the infeed, for power as users give it

    def per_unit(self, power_mw: np.ndarray, rating_mw: np.ndarray, kind: np.ndarray) -> np.ndarray:
        """The place of power in its range, or NaN at a rating of 0. The arguments broadcast."""
        span_mw = np.where(rating_mw > 0, rating_mw * self.span[kind], np.nan)
        return within_range(self.zero_pu[kind] + power_mw / span_mw * self.sign[kind])


def within_range(power_pu: np.ndarray) -> np.ndarray:
    """Cut off at 0 and 1. An infinite value is missing."""
    return np.where(np.isfinite(power_pu), np.minimum(np.maximum(power_pu, 0.0), 1.0), np.nan)


GivenKinds: TypeAlias = Mapping[str, str] | pd.Series | str | None
"""By site, or one for all sites."""


def kinds_by_site(kinds: GivenKinds, sites: Iterable[str]) -> dict[str, str]:
    """Those that are given."""
    if isinstance(kinds, str):
        return dict.fromkeys(sites, kinds)
    if not isinstance(kinds, Mapping | pd.Series | None):
        raise InputError(
            "Give kinds by site, as in {'roofs': 'solar', 'town': 'load'}, or one kind for all."
        )
    return {} if kinds is None else {str(site): kind for site, kind in kinds.items()}


def number_kinds(kinds: GivenKinds, sites: Iterable[str]) -> np.ndarray:
    """Return each site's place in KINDS. A site that is not named is wind."""
    sites = list(sites)
    named = kinds_by_site(kinds, sites)
    for site, kind in named.items():
        if site not in sites:
            raise InputError(f"The kinds name the unknown site '{site}'. {suggest(site, sites)}")
        if kind not in KINDS:
            raise InputError(f"The kind of '{site}' is '{kind}'. {suggest(str(kind), KINDS)}")
    return np.array([KINDS.index(named.get(site, "wind")) for site in sites], dtype=np.int64)
