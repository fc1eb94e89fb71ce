"""Power, forecast and rating of a set of wind sites."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mosaik_digmm.data._messages import listing, warn
from mosaik_digmm.data._options import Options
from mosaik_digmm.data._pairing import on_common_hours, read_pair
from mosaik_digmm.data._plausibility import check_pair, check_ratings
from mosaik_digmm.data._reading import Reading, name_list
from mosaik_digmm.data._signs import negative_message, negative_sites, with_sign
from mosaik_digmm.data._sources import Source, Sources
from mosaik_digmm.data.series import describe_hours
from mosaik_digmm.data.tables import read_sites
from mosaik_digmm.errors import InputError, suggest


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


def read_wind(
    actual: Sources,
    forecast: Sources | None = None,
    sites: Source | Mapping[str, float] | None = None,
    *,
    actual_columns: Sequence[str] = (),
    forecast_columns: Sequence[str] = (),
    timezone: str | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_columns: Sequence[str] = (),
    stamps: str | None = None,
    sign: str | None = None,
) -> WindData:
    """Read power and forecast from files or DataFrames, and pair them by site and hour.

    Parameters
    ----------
    actual, forecast
        Wide or long tables: a file, a folder, a pattern, an archive, a DataFrame, or a list of
        these. Without `forecast`, both are in `actual`.
    sites
        A site table, or ratings in MW by site. Only these sites are read. Without it, a site's
        rating is its largest value.
    actual_columns, forecast_columns
        Names, or unique parts of names, of columns or sites. Two lists pair in order.
    timezone
        The zone of stamps for which the file names none, such as "Europe/Berlin".
    unit
        W, kW, MW, GW, the same per step (MWh), pu or %. By default the file's, or else MW.
    date_order, decimal, encoding
        "dmy" or "mdy", "." or ",", and a code page. Needed only where the file leaves them open.
    time_columns
        The columns that hold the time which a value is for, in the files that have them.
    stamps
        "start" or "end": the edge of its step that a stamp marks. By default what the file shows.
    sign
        "negative" turns round generation that is written below 0, and "positive" leaves it.
    """
    options = Options(
        timezone, unit, date_order, decimal, encoding, name_list(time_columns), stamps, sign
    )
    rating = None
    if sites is not None:
        rating = read_sites(sites, decimal=decimal, encoding=encoding)["rating_mw"]
    chosen = name_list(actual_columns), name_list(forecast_columns)
    listed = [] if rating is None else list(rating.index)
    pair = read_pair(actual, forecast, *chosen, options, listed)
    power, predicted = on_common_hours(*with_sign(list(pair), sign, rating, strict=True))
    origin = [f"Power from {power.describe()}", f"Forecast from {predicted.describe()}"]
    if rating is None:
        power, predicted, rating = _with_inferred_ratings(power, predicted)
        origin.append("Ratings inferred from the largest values")
    for reading in (power, predicted):
        if empty := list(rating.index[reading.frame.count() == 0]):
            raise InputError(
                f"Site '{empty[0]}' is listed, but has no values in {reading.source}. "
                "Take it off the list, or export its series."
            )
    actual_mw, forecast_mw = (
        r.frame * np.where(r.per_unit, rating, 1.0) if r.per_unit.any() else r.frame
        for r in (power, predicted)
    )
    check_pair(actual_mw, forecast_mw)
    if listed:
        check_ratings(actual_mw, forecast_mw, rating)
    return WindData(actual_mw, forecast_mw, rating, tuple(origin))


def _with_inferred_ratings(
    power: Reading, predicted: Reading
) -> tuple[Reading, Reading, pd.Series]:
    if (mixed := power.per_unit != predicted.per_unit).any():
        raise InputError(
            f"Site '{power.sites[mixed.argmax()]}' has one series in p.u. and one in MW. Give its "
            "rating in a site table with --sites (or the setting sites)."
        )
    largest = np.maximum(power.frame.max(), predicted.frame.max())
    usable = (largest > 0).to_numpy()
    if not usable.any():
        raise InputError(
            f"{power.source} and {predicted.source} have no site with values above 0 in both. "
            "Check the columns, or give ratings with --sites (or the setting sites)."
        )
    if not usable.all():
        warn(f"Left out, for want of values above 0: {listing(list(largest.index[~usable]))}.")
    rating = largest.mask(power.per_unit, 1.0)[usable]
    warn(
        "No ratings were given, so each site's capacity is inferred as its largest value (1 MW "
        "for p.u. series). Give the real ones with --sites (or the setting sites): a table with "
        "the columns site and capacity_mw."
    )
    kept, names = np.flatnonzero(usable).tolist(), list(rating.index)
    return power.pick(kept, names), predicted.pick(kept, names), rating
