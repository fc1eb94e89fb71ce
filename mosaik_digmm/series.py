"""Power, forecast and rating of a set of wind sites."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, listing, suggest, warn

_OWN_USE = 0.05  # of its size, a site at standstill draws less than this


@dataclass(frozen=True)
class WindData:
    """Hourly power and forecast per site, on one gapless index. NaN is missing."""

    actual_mw: pd.DataFrame
    forecast_mw: pd.DataFrame
    rating_mw: pd.Series
    origin: tuple[str, ...] = ()  # how the files were read, line by line

    def __post_init__(self) -> None:
        """Match the three by name, and insist on the same hours: they are used by position."""
        rating = pd.Series(self.rating_mw, dtype=float).rename(index=str)
        object.__setattr__(self, "rating_mw", rating.rename("rating_mw").rename_axis("site"))
        for name in ("actual_mw", "forecast_mw"):
            frame, hours = getattr(self, name), getattr(self.actual_mw, "index", None)
            names = list(map(str, getattr(frame, "columns", ())))
            if sorted(names) != sorted(set(self.sites)) or len(names) != len(self.sites):
                raise InputError(f"{name} must be a DataFrame with one column for each rated site.")
            if (
                not isinstance(hours, pd.DatetimeIndex)
                or not frame.index.equals(hours)
                or (hours[1:] - hours[:-1] != pd.Timedelta(hours=1)).any()
            ):
                raise InputError(
                    "actual_mw and forecast_mw need the same gapless hourly time stamps. "
                    "read_wind takes DataFrames, and aligns them."
                )
            if list(frame.columns) != self.sites:
                object.__setattr__(self, name, frame.set_axis(names, axis=1)[self.sites])
            self._check_sign(name)

    def _check_sign(self, name: str) -> None:
        frame = getattr(self, name)
        if (negative := negative_sites(frame, self.rating_mw)).any():
            warn(
                f"{negative_message(name, frame, negative)} Turn the sign round, or read the "
                'series with read_wind(..., sign="negative").'
            )

    @property
    def sites(self) -> list[str]:
        return list(self.rating_mw.index)

    def select(self, sites: Iterable[str]) -> "WindData":
        """Return the given sites, in the given order."""
        names = self._known([sites] if isinstance(sites, str) else sites)
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Site '{twice[0]}' is chosen twice. Name each site once.")
        return WindData(
            self.actual_mw[names], self.forecast_mw[names], self.rating_mw[names], self.origin
        )

    def scaled(self, rating_mw: Mapping[str, float]) -> "WindData":
        """Give sites new ratings at the same p.u. series. Sites not named stay as they are."""
        rating = self.rating_mw.astype(float)
        for site in self._known(rating_mw.keys()):
            if not 0 < rating_mw[site] < math.inf:
                raise InputError(f"Site '{site}' needs a rating above 0 MW, not {rating_mw[site]}.")
            rating[site] = rating_mw[site]
        factor = rating / self.rating_mw
        return replace(
            self,
            actual_mw=self.actual_mw * factor,
            forecast_mw=self.forecast_mw * factor,
            rating_mw=rating,
        )

    def describe(self) -> str:
        """Say what the data hold and how they were read."""
        lines = describe_hours({"Power": self.actual_mw, "Forecast": self.forecast_mw})
        lines[0] += f", rated {self.rating_mw.sum():,.6g} MW in all"
        return "\n".join([*lines, *self.origin])

    def _known(self, sites: Iterable[str]) -> list[str]:
        names = list(sites)
        for name in names:
            if name not in self.rating_mw.index:
                raise InputError(
                    f"The wind data have no site '{name}'. {suggest(name, self.sites)}"
                )
        return names


def describe_hours(frames: dict[str, pd.DataFrame]) -> list[str]:
    """Say which sites the first table has, and each table's period and missing share."""
    sites = list(next(iter(frames.values())).columns)
    lines = [f"{len(sites)} site{'s' * (len(sites) != 1)}: {listing(sites, 12)}"]
    for name, frame in frames.items():
        index = frame.index
        period = (
            f"{index[0]:%Y-%m-%d %H:%M} to {index[-1]:%Y-%m-%d %H:%M}" if len(index) else "none"
        )
        lines.append(
            f"{name}: {len(index):,} hours, {period}{' UTC' if index.tz else ''}, "
            f"{100 * frame.isna().sum().sum() / max(frame.size, 1):.1f} % missing"
        )
    return lines


def negative_sites(frame: pd.DataFrame, size: pd.Series | np.ndarray) -> np.ndarray:
    """Mark the sites whose power lies mainly below 0, and further than their own use explains."""
    depth = -frame.min()
    return ((frame.mean() < 0) & (depth > frame.max()) & (depth > _OWN_USE * size)).to_numpy()


def negative_message(source: str, frame: pd.DataFrame, negative: np.ndarray) -> str:
    sites = list(frame.columns[negative])
    return (
        f"{source}: generation seems to be written as negative numbers at {listing(sites, 6)} "
        f"(down to {frame[sites].min().min():.6g}), which would call for no reserve."
    )
