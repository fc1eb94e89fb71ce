"""The kinds of site. A load counts as negative infeed wherever sites are added up."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, suggest

KINDS = ("wind", "solar", "load")
WIND, SOLAR, LOAD = range(len(KINDS))

SPAN_PER_RATING = np.array([1.0, 1.0, 2.0])
"""How far each kind's power may range. A load's rating is its usual peak, and no bound."""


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
