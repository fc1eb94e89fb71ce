"""Further inputs, such as weather or a second forecast. An input's name says what it is."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from mosaik_digmm.errors import InputError, suggest, warn


class InputKinds(NamedTuple):
    """Names by kind. `vectors` are pairs of a wind's eastward and northward speed, in m/s."""

    vectors: list[tuple[str, str]]
    speeds: list[str]  # in m/s
    directions: list[str]  # in degrees
    forecasts: list[str]  # in MW
    numbers: list[str]

    @classmethod
    def of(cls, names: Iterable[str]) -> "InputKinds":
        lower = {name.lower(): name for name in names}
        endings = [name[1:] for name in lower if name[0] == "u" and f"v{name[1:]}" in lower]
        vectors = [(lower.pop(f"u{ending}"), lower.pop(f"v{ending}")) for ending in endings]
        speeds, directions, forecasts = (
            [lower.pop(name) for name in list(lower) if name.startswith(kind)]
            for kind in ("speed", "direction", "forecast")
        )
        return cls(vectors, speeds, directions, forecasts, list(lower.values()))


def checked_names(names: tuple[str, ...]) -> tuple[str, ...]:
    for name in names:
        if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
            raise InputError(f"An input is named {name!r}. Use letters, digits and _, as in u100.")
        if [one.lower() for one in names].count(name.lower()) > 1:
            raise InputError(f"The input '{name}' comes twice. Give each a name of its own.")
    for name in InputKinds.of(names).numbers:
        if re.fullmatch(r"[uv]_?\d+m?", name, re.IGNORECASE):
            warn(
                f"The input '{name}' is taken for a plain number. For a wind vector, give both u "
                "and v with the same ending."
            )
    return names


def by_site(name: str, table: Any, sites: list[str]) -> pd.DataFrame:
    """With a column for each site. A single one that is no site's serves them all."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise InputError(f"Give the input '{name}' as a DataFrame, with a column for each site.")
    frame = pd.DataFrame(table).rename(columns=str)
    if frame.shape[1] == 1 and frame.columns[0] not in sites:
        return frame.iloc[:, [0] * len(sites)].set_axis(sites, axis=1)
    wrong = frame.columns[~frame.columns.isin(sites) | frame.columns.duplicated()]
    if len(wrong):
        column = wrong[0]
        raise InputError(
            f"The input '{name}' has a column '{column}', which is no site or comes twice. "
            f"{suggest(column, sites)}"
        )
    return frame.reindex(columns=sites)
