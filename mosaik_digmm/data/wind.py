"""Power, forecast and rating of a set of wind sites."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from mosaik_digmm.data.series import read_series
from mosaik_digmm.data.tables import read_sites


@dataclass(frozen=True)
class WindData:
    actual_mw: pd.DataFrame
    forecast_mw: pd.DataFrame
    rating_mw: pd.Series

    @property
    def sites(self) -> list[str]:
        return list(self.rating_mw.index)

    def select(self, sites: Iterable[str]) -> "WindData":
        names = list(sites)
        return WindData(self.actual_mw[names], self.forecast_mw[names], self.rating_mw[names])

    def scaled(self, rating_mw: Mapping[str, float]) -> "WindData":
        rating = pd.Series({s: rating_mw.get(s, r) for s, r in self.rating_mw.items()})
        k = rating / self.rating_mw
        return replace(
            self, actual_mw=self.actual_mw * k, forecast_mw=self.forecast_mw * k, rating_mw=rating
        )

    def describe(self) -> str:
        return f"{len(self.sites)} sites, {len(self.actual_mw)} hours"


def read_wind(actual: Any, forecast: Any = None, sites: Any = None, **options: Any) -> WindData:
    power, predicted = read_series(actual).align(read_series(forecast), axis=0)
    if sites is None:
        rating = power.max()
    elif isinstance(sites, Mapping):
        rating = pd.Series(sites, dtype=float)
    else:
        rating = read_sites(sites)["rating_mw"]
    return WindData(power[rating.index], predicted[rating.index], rating)
