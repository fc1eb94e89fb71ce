"""Power, forecast and rating of a set of sites: wind, solar or load."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import checked_step, in_hours
from mosaik_digmm.common.given_quantiles import as_inputs, levels_of, tables_in_order
from mosaik_digmm.common.inputs import InputKinds, by_site, checked_names
from mosaik_digmm.common.kind_evidence import require_kinds
from mosaik_digmm.common.kinds import KINDS, kinds_by_site, number_kinds
from mosaik_digmm.common.stamp_checks import (
    why_beyond,
    why_other_clock,
    why_uneven,
    why_unlike,
    why_unlike_issues,
)
from mosaik_digmm.common.steps import (
    averaged,
    averaged_direction,
    newest,
    on_index,
    spacing,
)
from mosaik_digmm.errors import InputError, counted, listing, suggest, warn

INFERRED_RATINGS = "Ratings inferred from the largest values"  # a line of `origin`
SCALED_UP = "Series scaled up to larger ratings"  # another
_ALIGN = "read_wind takes DataFrames, and aligns them."
_OWN_USE = 0.05  # of its size, a site at standstill draws less than this


@dataclass(frozen=True)
class WindData:
    """Power and forecast per site, on one gapless index of 5 to 60 minutes. NaN is missing.

    Parameters
    ----------
    actual_mw, forecast_mw
        (time, site). A load's power is positive.
    rating_mw
        By site.
    origin
        How the files were read, line by line.
    issues_mw
        (issue_time and time, site), for forecasts that come in issues. Studies then use those, and
        `forecast_mw` only shows each time's newest.
    kinds
        "wind", "solar" or "load", by site or for all. A site with none is wind, and is refused if
        its power is plainly solar or a load.
    rating_series_mw
        (time, site), for some or all sites. A rating holds until the site's next, with `rating_mw`
        before the first.
    curtailed
        (time, site), for some or all sites. Above 0 is curtailed.
    inputs
        Further series by name, such as weather, each like `forecast_mw` or `issues_mw`. One with a
        single column may serve all sites. With inputs, `forecast_mw` may be None.
    owners
        The owner's name by site, for some or all sites. See `Scheme`.
    """

    actual_mw: pd.DataFrame
    forecast_mw: pd.DataFrame
    rating_mw: pd.Series
    origin: tuple[str, ...] = ()
    issues_mw: pd.DataFrame | None = None
    kinds: Mapping[str, str] = field(default_factory=dict)
    rating_series_mw: pd.DataFrame | None = None
    curtailed: pd.DataFrame | None = None
    inputs: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    owners: Mapping[str, str] = field(default_factory=dict)
    _files: frozenset[str] = field(default=frozenset(), repr=False, kw_only=True)  # read from
    _is_sign_given: bool = field(default=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        """Match the three by name, and insist on the same steps: they are used by position."""
        rating = pd.Series(self.rating_mw, dtype=float).rename(index=str)
        object.__setattr__(self, "rating_mw", rating.rename("rating_mw").rename_axis("site"))
        given_kinds = kinds_by_site(self.kinds, self.sites)
        named = {site: kind for site, kind in given_kinds.items() if kind != "wind"}
        kinds = [KINDS[n] for n in number_kinds(named, self.sites)]
        object.__setattr__(self, "kinds", dict(zip(self.sites, kinds, strict=True)))
        if not isinstance(self.owners, Mapping | pd.Series):
            raise InputError("Give the data's owners by site, as in {'north': 'Windco'}.")
        owners = {str(site): owner for site, owner in self.owners.items()}
        object.__setattr__(self, "owners", {site: owners[site] for site in self._known(owners)})
        if self.forecast_mw is None and self.inputs and isinstance(self.actual_mw, pd.DataFrame):
            object.__setattr__(self, "forecast_mw", self.actual_mw * np.nan)
        self._share_zone_and_unit()
        for name in ("actual_mw", "forecast_mw"):
            frame = getattr(self, name)
            names = list(map(str, getattr(frame, "columns", ())))
            if sorted(names) != sorted(set(self.sites)) or len(names) != len(self.sites):
                raise InputError(
                    f"{name} must be a DataFrame with one column for each rated site: "
                    f"{listing(self.sites, 6)}. It has {listing(names, 6) or 'none'}."
                )
            if cause := why_uneven(frame.index) or why_unlike(frame.index, self.actual_mw.index):
                raise InputError(
                    "actual_mw and forecast_mw need the same gapless time stamps, hourly or every "
                    f"5, 10, 15, 20 or 30 minutes, but {name} {cause}. {_ALIGN}"
                )
            if list(frame.columns) != self.sites:
                object.__setattr__(self, name, frame.set_axis(names, axis=1)[self.sites])
            self._check_sign(name)
        require_kinds(self.actual_mw.to_numpy(float), self.sites, given_kinds, self.step_minutes)
        if self.issues_mw is not None:
            self._check_issues(self.issues_mw.rename(columns=str))
        if self.rating_series_mw is not None:
            ratings = self._for_all_sites("rating_series_mw").ffill().fillna(self.rating_mw)
            if (wrong := ~((ratings >= 0) & np.isfinite(ratings))).any(axis=None):
                time, site = wrong.stack().idxmax()
                raise InputError(
                    f"The rating of '{site}' at {time} is {ratings.at[time, site]}. Give it in MW, "
                    "0 or more."
                )
            object.__setattr__(self, "rating_series_mw", ratings)
        if self.curtailed is not None:
            object.__setattr__(self, "curtailed", self._for_all_sites("curtailed") > 0)
        inputs = {name: self._checked_input(name) for name in checked_names(tuple(self.inputs))}
        object.__setattr__(self, "inputs", tables_in_order(inputs))

    def _share_zone_and_unit(self) -> None:
        """Tables in different zones all come to UTC, and stamps of different units to ns."""
        inputs = {name: one for name, one in self.inputs.items() if isinstance(one, pd.DataFrame)}
        levels = [
            level
            for frame in (*self._frames().values(), *inputs.values())
            for level in getattr(frame.index, "levels", [frame.index])
            if isinstance(level, pd.DatetimeIndex)
        ]
        to_utc = len({str(level.tz) for level in levels}) > 1
        if to_utc or len({level.unit for level in levels}) > 1:
            for name, frame in self._frames().items():
                object.__setattr__(self, name, _restamped(frame, to_utc))
            inputs = {name: _restamped(frame, to_utc) for name, frame in inputs.items()}
            object.__setattr__(self, "inputs", {**self.inputs, **inputs})

    def _check_table(self, what: str, frame: pd.DataFrame, by_issue: bool) -> None:
        steps = self.actual_mw.index
        if not isinstance(frame, pd.DataFrame) or frame.columns.has_duplicates:
            cause = "is no DataFrame, or has a column twice"
        elif not all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
            cause = "has a column of something else"
        elif by_issue:
            cause = why_unlike_issues(frame.index, steps)
        else:
            cause = why_unlike(frame.index, steps)
        if cause:
            raise InputError(
                f"{what} must hold numbers by site on the time stamps of actual_mw, but it "
                f"{cause}. {_ALIGN}"
            )

    def _checked_input(self, name: str) -> pd.DataFrame:
        frame = by_site(name, self.inputs[name], self.sites)
        self._check_table(f"The input '{name}'", frame, by_issue=frame.index.nlevels > 1)
        return frame.astype(float)

    def _for_all_sites(self, name: str) -> pd.DataFrame:
        frame = getattr(self, name)
        self._check_table(name, frame, by_issue=False)
        frame = frame.set_axis(self._known(map(str, frame.columns)), axis=1)
        return frame.astype(float).reindex(columns=self.sites)

    def _check_issues(self, issues: pd.DataFrame) -> None:
        self._check_table("issues_mw", issues, by_issue=True)
        if sorted(issues.columns) != sorted(self.sites):
            raise InputError(f"issues_mw needs a column for each site: {listing(self.sites, 6)}.")
        object.__setattr__(self, "issues_mw", issues[self.sites])

    def _check_sign(self, name: str) -> None:
        frame = getattr(self, name)
        negative = negative_sites(frame, self.rating_mw)
        if self._is_sign_given:  # a load may well feed in more than it draws
            negative = negative & ~self.is_load
        if negative.any():
            warn(
                f"{negative_message(name, frame, negative, self.is_load)} Turn the sign round, "
                'or read the series with read_wind(..., sign="negative").'
            )

    @property
    def sites(self) -> list[str]:
        """Their names, in the order of the columns."""
        return list(self.rating_mw.index)

    @property
    def is_load(self) -> np.ndarray:
        """(site,)."""
        return np.array([kind == "load" for kind in self.kinds.values()], dtype=bool)

    @property
    def step_minutes(self) -> int:
        """The spacing of the index."""
        return spacing(self.actual_mw.index).seconds // 60

    @property
    def _forecasts(self) -> pd.DataFrame:
        """As decisions may use them: by issue, if they come so."""
        return self.forecast_mw if self.issues_mw is None else self.issues_mw

    def select(self, sites: Iterable[str]) -> "WindData":
        """Return the given sites, in the given order."""
        names = self._known([sites] if isinstance(sites, str) else sites)
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Site '{twice[0]}' is chosen twice. Name each site once.")
        frames = {name: frame[names] for name, frame in self._frames().items()}
        kinds = {name: self.kinds[name] for name in names}
        frames["inputs"] = {name: frame[names] for name, frame in self.inputs.items()}
        frames["owners"] = {name: self.owners[name] for name in names if name in self.owners}
        return replace(self, rating_mw=self.rating_mw[names], kinds=kinds, **frames)

    def _frames(self) -> dict[str, Any]:
        """The tables with a column for each site that there are, by name."""
        return {
            name: value for name, value in vars(self).items() if isinstance(value, pd.DataFrame)
        }

    def _on(self, index: pd.DatetimeIndex) -> "WindData":
        """The same data on other steps. What they lack is missing."""
        frames = {name: on_index(frame, index) for name, frame in self._frames().items()}
        if self.curtailed is not None:
            frames["curtailed"] = self.curtailed.reindex(index, fill_value=False)
        inputs = {name: on_index(frame, index) for name, frame in self.inputs.items()}
        return replace(self, inputs=inputs, **frames)

    def scaled(self, rating_mw: Mapping[str, float]) -> "WindData":
        """Give sites new ratings at the same p.u. series. Sites not named stay as they are."""
        rating = self.rating_mw.astype(float)
        for site in self._known(rating_mw.keys()):
            if not 0 < rating_mw[site] < math.inf:
                raise InputError(f"Site '{site}' needs a rating above 0 MW, not {rating_mw[site]}.")
            if not rating[site]:
                raise InputError(f"Site '{site}' is rated 0 MW, so it has no p.u. series to scale.")
            rating[site] = rating_mw[site]
        factor = (rating / self.rating_mw).fillna(1.0)
        frames = {
            name: frame * factor for name, frame in self._frames().items() if name.endswith("_mw")
        }
        in_mw = {name: self.inputs[name] * factor for name in InputKinds.of(self.inputs).forecasts}
        if (factor > 1).any() and SCALED_UP not in self.origin:
            frames["origin"] = (*self.origin, SCALED_UP)
        return replace(self, rating_mw=rating, inputs={**self.inputs, **in_mw}, **frames)

    def with_quantiles(self, table: pd.DataFrame) -> "WindData":
        """Add quantiles of power in MW from elsewhere, in place of any that the data have.

        The table has the columns time, site, q0.1 and so on, and perhaps issue_time.
        """
        steps, earlier = self.actual_mw.index, levels_of(self.inputs)
        inputs = {name: one for name, one in self.inputs.items() if name not in earlier}
        for name, frame in as_inputs(table).items():
            times = frame.index.get_level_values(-1)
            if cause := why_other_clock(times, steps):
                raise InputError(f"The table of quantiles {cause}.")
            within = times[(times >= steps[0]) & (times <= steps[-1])]
            if within.empty or not within.isin(steps).all():
                raise InputError(f"The table of quantiles {why_beyond(times, steps)}. {_ALIGN}")
            self._known(frame.columns)
            inputs[name] = on_index(frame.reindex(columns=self.sites), steps)
        return replace(self, inputs=inputs)

    def describe(self) -> str:
        """Say what the data hold and how they were read."""
        lines = describe_hours({"Power": self.actual_mw, "Forecast": self.forecast_mw})
        lines[0] += f", rated {self.rating_mw.sum():,.6g} MW in all"
        is_all_wind = set(self.kinds.values()) == {"wind"}
        for kind in KINDS:
            sites = [site for site in self.sites if self.kinds[site] == kind]
            if sites and not is_all_wind:
                rated = self.rating_mw[sites].sum()
                lines.append(f"{kind.title()}, rated {rated:,.6g} MW: {listing(sites, 12)}")
        if names := list(dict.fromkeys(self.owners.values())):
            lines.append(f"Owners of {counted(len(self.owners), 'site')}: {listing(names, 12)}")
        if self.rating_series_mw is not None:
            total = self.rating_series_mw.sum(axis=1)
            lines.append(f"Ratings by step: {total.min():,.6g} to {total.max():,.6g} MW in all")
        if self.curtailed is not None:
            hours = in_hours(int(self.curtailed.to_numpy().sum()), self.step_minutes)
            lines.append(f"Curtailed: {counted(hours, 'site-hour')}")
        return "\n".join([*lines, *self.origin])

    def _known(self, sites: Iterable[str]) -> list[str]:
        names = list(sites)
        for name in names:
            if name not in self.rating_mw.index:
                raise InputError(
                    f"The wind data have no site '{name}'. {suggest(name, self.sites)}"
                )
        return names


def _restamped(frame: pd.DataFrame, to_utc: bool) -> pd.DataFrame:
    def converted(level: pd.Index) -> pd.Index:
        if not isinstance(level, pd.DatetimeIndex):
            return level
        return (level.tz_convert("UTC") if to_utc and level.tz else level).as_unit("ns")

    if isinstance(index := frame.index, pd.MultiIndex):
        return frame.set_axis(index.set_levels(list(map(converted, index.levels))))
    return frame.set_axis(converted(index))


def at_step(wind: WindData, step_minutes: int) -> WindData:
    """Average finer data over the step. Coarser power cannot tell its errors, and is refused."""
    if checked_step(step_minutes) == wind.step_minutes:
        return wind
    if step_minutes % wind.step_minutes:
        raise InputError(
            f"The data have steps of {wind.step_minutes} minutes, which do not add up to "
            f"{step_minutes}. Choose a multiple of {wind.step_minutes} as step_minutes, or read "
            f"finer files with read_wind(..., step_minutes={step_minutes})."
        )
    grid = pd.Timedelta(minutes=step_minutes), wind.actual_mw.index[0].normalize()
    # The mean of the flags is above 0 if any part of the step is curtailed.
    frames: dict[str, Any] = {
        name: averaged(frame, *grid) for name, frame in wind._frames().items()
    }
    if wind.issues_mw is not None:
        frames["forecast_mw"] = newest(frames["issues_mw"]).reindex(frames["actual_mw"].index)
    directions = InputKinds.of(wind.inputs).directions
    frames["inputs"] = {
        name: (averaged_direction if name in directions else averaged)(frame, *grid)
        for name, frame in wind.inputs.items()
    }
    note = f"Steps of {wind.step_minutes} minutes averaged over {step_minutes}"
    return replace(wind, origin=(*wind.origin, note), **frames)


def describe_hours(frames: dict[str, pd.DataFrame]) -> list[str]:
    """Say which sites the first table has, and each table's period and missing share."""
    sites = list(next(iter(frames.values())).columns)
    lines = [f"{counted(len(sites), 'site')}: {listing(sites, 12)}"]
    for name, frame in frames.items():
        index = frame.index
        period = (
            f"{index[0]:%Y-%m-%d %H:%M} to {index[-1]:%Y-%m-%d %H:%M}" if len(index) else "none"
        )
        minutes = spacing(index).seconds // 60
        steps = f" in steps of {minutes} minutes" if minutes != 60 else ""
        lines.append(
            f"{name}: {in_hours(len(index), minutes):,.6g} hours{steps}, "
            f"{period}{' UTC' if index.tz else ''}, "
            f"{100 * frame.isna().sum().sum() / max(frame.size, 1):.1f} % missing"
        )
    return lines


def negative_sites(frame: pd.DataFrame, size: pd.Series | np.ndarray) -> np.ndarray:
    """Mark the sites whose power lies mainly below 0, and further than their own use explains."""
    depth = -frame.min()
    return ((frame.mean() < 0) & (depth > frame.max()) & (depth > _OWN_USE * size)).to_numpy()


def negative_message(
    source: str, frame: pd.DataFrame, negative: np.ndarray, is_load: np.ndarray
) -> str:
    sites, loads = list(frame.columns[negative]), is_load[negative]
    what = "load" if loads.all() else "power" if loads.any() else "generation"
    return (
        f"{source}: {what} seems to be written as negative numbers at {listing(sites, 6)} "
        f"(down to {frame[sites].min().min():.6g}), which would call for no reserve."
    )
