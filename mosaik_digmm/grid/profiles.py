"""The series that drive a network's own loads, generators and storage."""

import copy
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandapower as pp
import pandas as pd

from mosaik_digmm.common.calendar import calendar_note, on_wall_clock
from mosaik_digmm.common.time_series import TimeSeries
from mosaik_digmm.errors import InputError, listing, suggest
from mosaik_digmm.grid.checks import name_rows, warn_of_network
from mosaik_digmm.grid.control import Control
from mosaik_digmm.grid.controllers import (
    ControlSeries,
    control_series,
    refuse_controller,
    series_times,
)

TABLES = {
    f"{table}_{column}": (table, column)
    for table in ("load", "sgen", "storage", "gen")
    for column in ("p_mw", "q_mvar")
    if (table, column) != ("gen", "q_mvar")
}
FLEET_KINDS = {"wind": r"wind|^(wp|wt|wka|wea)(\b|\d|_)", "solar": r"solar|photov|^pv"}
SIMBENCH_ZONE = ZoneInfo("Europe/Berlin")  # by name, it would have no summer time after 2037
INDEPENDENT_WIND = (
    "The wind of the existing generators is from another year, and so independent of the DWGs' "
    "wind. That understates the risk. To drive them from the measured fleet, leave follow_fleet "
    "out."
)
_OWN, _CONTROLLED = "The network's own profiles", "The series of net.controller"
_GROUPS = {
    "load": ("load",),
    "storage": ("storage",),
    "sgen": ("renewables", "powerplants"),
    "gen": ("renewables", "powerplants"),
}

Element = tuple[str, str, int]  # table, column and index


class Drive(NamedTuple):
    """An element's value, before its own `scaling`, is `peak` times the level at `source`."""

    source: int
    peak: float


class _Follower(NamedTuple):
    """A level that drives existing generators of a `kind`, and its value at their rating."""

    kind: str
    source: int
    rated_level: float


class Profiles:
    """`drives` says which level drives which element. `levels` gives the levels by step.

    Element by element, each of these takes the place of those before it: the network's own
    profiles, its controllers' series, the user's tables, and the fleet, whose levels come last.

    With `follow_fleet` None, the fleet's `site_kinds` take the place of a generator's series only
    in the steps for which that is from another year. A level of 1 after the series marks those.
    """

    def __init__(
        self,
        net: pp.pandapowerNet,
        tables: Mapping[str, pd.DataFrame],
        own_profiles: str,
        follow_fleet: Iterable[str] | None,
        control: Control,
        site_kinds: Iterable[str],
    ) -> None:
        for key in tables:
            if key not in TABLES:
                raise InputError(f"There is no profile table '{key}'. {suggest(key, TABLES)}")
        self._net, self.width = net, 0
        self.drives: dict[Element, Drive] = {}
        self.sources: list[TimeSeries] = []
        if own_profiles != "none" and has_own_profiles(net):
            self._add_own(with_loads=own_profiles == "all")
        self._from_own, self.unused_series = self.width, list[int]()
        # A series of `scaling` comes last, as it must know whether the power has one too.
        for series in sorted(control_series(net, control), key=lambda s: s.column == "scaling"):
            if own_profiles == "none" or (own_profiles, series.table) == ("generation", "load"):
                self.unused_series.append(series.controller)
            else:
                self._add_controlled(series, control)
        for key, frame in tables.items():
            self._add_table(key, frame, tables)
        self.series_width = self.width
        self._site_kinds = np.array(list(site_kinds), dtype=str)
        self._followers = self._find_followers() if follow_fleet is None else []
        self.width += len(self._followers)
        self.timed_width = self.width
        self.followed = list(dict.fromkeys(follow_fleet or ()))
        for kind in self.followed:
            self._follow(kind, tables)

    def _add_own(self, with_loads: bool) -> None:
        net = self._net
        for table, groups in _GROUPS.items():
            names = net[table].get("profile", pd.Series(dtype=object)).dropna()
            names = names[~names.isin(["", "nan", "None"])]
            if names.empty or (table == "load" and not with_loads):
                continue
            suffixes = {"p_mw": "_pload", "q_mvar": "_qload"} if table == "load" else {"p_mw": ""}
            frame = _own_series(net, groups)
            used: dict[str, int] = {}
            for column, suffix in suffixes.items():
                for index, name in names.items():
                    if f"{name}{suffix}" not in frame:
                        raise InputError(
                            f"net.{table} {index} has the profile '{name}', which net.profiles "
                            "lacks. Add it, or clear the element's profile."
                        )
                    source = self.width + used.setdefault(f"{name}{suffix}", len(used))
                    self.drives[table, column, index] = Drive(source, net[table].at[index, column])
            self._add_source(frame[list(used)], _OWN)

    def _add_controlled(self, series: ControlSeries, control: Control) -> None:
        """As in pandapower, a series of P leaves Q as it is."""
        number, table, column, values = series
        if (table, "p_mw" if column == "scaling" else column) not in TABLES.values():
            raise refuse_controller(number, f"no series can drive {column} in net.{table}")
        elements = self._net[table]
        for source, index in enumerate(values, self.width):
            if index not in elements.index:
                raise refuse_controller(number, f"there is no net.{table} {index}")
            if column != "scaling":
                self.drives[table, column, index] = Drive(source, 1.0)
                continue
            for power in (power for driven, power in TABLES.values() if driven == table):
                if (table, power, index) in self.drives or not elements.scaling[index]:
                    reason = f"net.{table} {index} has scaling = 0, or a series of its power too"
                    raise refuse_controller(number, reason)
                peak = elements.at[index, power] / elements.scaling[index]
                self.drives[table, power, index] = Drive(source, peak)
        own_times = self.sources[0].times if self._from_own else None
        times = series_times(series, control, own_times)
        self._add_source(values.set_axis(times), f"{_CONTROLLED} {number}")

    def _add_table(self, key: str, frame: pd.DataFrame, tables: Mapping[str, Any]) -> None:
        what, (table, column) = f"The profile {key}", TABLES[key]
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"{what} is no table. Give a DataFrame with a column per element.")
        elements, indices = self._net[table], self._indices(key, frame)
        reactive = f"{table}_q_mvar"
        with_q = self._indices(reactive, tables[reactive]) if reactive in tables else []
        for source, index in enumerate(indices, self.width):
            self.drives[table, column, index] = Drive(source, 1.0)
            if column == "p_mw" and table != "gen" and index not in with_q:
                p_mw, q_mvar = elements.loc[index, ["p_mw", "q_mvar"]]
                if p_mw:  # it keeps its power factor
                    self.drives[table, "q_mvar", index] = Drive(source, q_mvar / p_mw)
        self._add_source(frame, what)
        self._warn_of_switched_off(what, table, indices)

    def _warn_of_switched_off(self, what: str, table: str, indices: Iterable[int]) -> None:
        elements = self._net[table]
        if off := name_rows(self._net, table, elements.index.isin(indices) & is_off(elements)):
            warn_of_network(
                f"{what} has no effect on {off}, which is out of service or has scaling = 0. Put "
                "it in service, with scaling = 1."
            )

    def _indices(self, key: str, frame: pd.DataFrame) -> list[int]:
        """The element that each column names: by its index, as "load 3" too, or by its name."""
        table, found = TABLES[key][0], list[int]()
        elements = self._net[table]
        names = elements["name"].dropna().astype(str).str.strip()
        for header in map(str, frame.columns):
            number = re.fullmatch(rf"(?:{table}[ _.-]?)?(\d+)(\.0)?", header.strip(), re.I)
            matches = set(names.index[names == header.strip()])
            matches = matches or set(names.index[names.str.lower() == header.strip().lower()])
            matches |= {int(number[1])} & set(elements.index) if number else set()
            if not matches:
                nearest = f" {suggest(header, names)}" if len(names) else ""
                raise InputError(
                    f"The profile {key} has the column '{header}', which is no index or name in "
                    f"net.{table}. Remove it, or rename it.{nearest}"
                )
            if len(matches) > 1 or matches & set(found):
                raise InputError(
                    f"The profile {key} has the column '{header}', which fits several elements of "
                    f"net.{table}, or one that has a column already. Name each once, as "
                    f"'{table} {min(matches)}'."
                )
            found += matches
        return found

    def _add_source(self, frame: pd.DataFrame, what: str) -> None:
        self.sources.append(TimeSeries(frame, what))
        self.width += frame.shape[1]

    def _find_followers(self) -> list[_Follower]:
        found = {}
        for kind in FLEET_KINDS:
            if kind not in self._site_kinds:
                continue
            for index, (source, peak) in self._drives_of_kind(kind).items():
                series, column = self._series_at(source)
                rated_level = max(self._net.sgen.p_mw[index] / peak, series.largest(column))
                found[source] = _Follower(kind, source, rated_level)
        return list(found.values())

    def _drives_of_kind(self, kind: str) -> dict[int, Drive]:
        """What drives the power of each running sgen of this kind, by its index."""
        sgen = self._net.sgen
        running = sgens_of_kind(self._net, kind).difference(sgen.index[is_off(sgen)])
        drives = {index: self.drives.get(("sgen", "p_mw", index)) for index in running}
        return {index: drive for index, drive in drives.items() if drive and drive.peak}

    def _follow(self, kind: str, tables: Mapping[str, pd.DataFrame]) -> None:
        if kind not in FLEET_KINDS:
            raise InputError(f"follow_fleet names '{kind}'. {suggest(kind, FLEET_KINDS)}")
        sgen = self._net.sgen
        if not len(indices := sgens_of_kind(self._net, kind)):
            raise InputError(
                f"follow_fleet names '{kind}', but no sgen of the network is of that kind. Put "
                f"'{kind}' in net.sgen.type for those that are."
            )
        tabled = self._indices("sgen_p_mw", tables["sgen_p_mw"]) if "sgen_p_mw" in tables else []
        if both := [str(index) for index in indices if index in tabled]:
            raise InputError(
                f"sgen {listing(both, 5)} would follow both the fleet and the profile sgen_p_mw. "
                "Remove its column, or change its type."
            )
        for index in indices:
            self.drives["sgen", "p_mw", index] = Drive(self.width, sgen.p_mw[index])
            if q_mvar := sgen.q_mvar[index]:  # it keeps its power factor, unless a table gives Q
                self.drives.setdefault(("sgen", "q_mvar", index), Drive(self.width, q_mvar))
        self.width += 1
        self._warn_of_switched_off(f"follow_fleet = '{kind}'", "sgen", indices)
        if idle := name_rows(self._net, "sgen", sgen.index.isin(indices) & (sgen.p_mw == 0)):
            warn_of_network(
                f"follow_fleet = '{kind}' has no effect on {idle}, whose p_mw is 0. Give its "
                "rating as p_mw."
            )

    def levels(
        self, times: pd.DatetimeIndex, step: pd.Timedelta, market_zone: str | None = None
    ) -> tuple[np.ndarray, list[str]]:
        """Return the levels (step, source) but the fleet's, and what a reader must know of them."""
        # SimBench's profiles keep to the local clock, wherever the feeder is taken to be.
        zone = ZoneInfo(market_zone) if market_zone else SIMBENCH_ZONE
        local = times.tz_convert(zone) if times.tz else times
        if local.tz != SIMBENCH_ZONE and self._from_own:
            local = on_wall_clock(local.tz_localize(None), SIMBENCH_ZONE)
        own = self.sources[0].times if self._from_own else None
        columns, years, is_other_year = [np.zeros((len(times), 0))], {}, {}
        for source in self.sources:
            is_local = source.what == _OWN or source.times.equals(own)
            steps = local if is_local else _like(times, source)
            laid = source.on_steps(steps, step, any_year=True)
            columns.append(laid.values)
            years[source.what] = laid.other_years
            is_other_year[source] = source.is_outside(steps)
        for follower in self._followers:
            series, _ = self._series_at(follower.source)
            columns.append(is_other_year[series][:, None])
        return np.hstack(columns), self._notes(years)

    def with_fleet(
        self, levels: np.ndarray, infeed_mw: np.ndarray, rating_mw: np.ndarray
    ) -> np.ndarray:
        """All levels (case, source), from those by time and the sites' infeed, which may be NaN."""
        levels = np.array(np.broadcast_to(levels, (len(infeed_mw), levels.shape[-1])), float)
        kinds = {*self.followed, *(follower.kind for follower in self._followers)}
        is_of_kind = {kind: self._site_kinds == kind for kind in kinds}
        shares = {
            kind: _share_of_rating(infeed_mw[:, sites], rating_mw[:, sites])
            for kind, sites in is_of_kind.items()
        }
        for mark, (kind, source, rated_level) in enumerate(self._followers, self.series_width):
            is_other_year = levels[:, mark] > 0
            if is_other_year.any() and not rating_mw[:, is_of_kind[kind]].any():
                warn_of_network(
                    f"The existing {kind} generators keep their profiles from another year, as "
                    "the sites have no ratings. That understates the risk. Give rating_mw."
                )
            follows = is_other_year & ~np.isnan(shares[kind])
            levels[follows, source] = rated_level * shares[kind][follows]
        return np.column_stack([levels, *(np.nan_to_num(shares[kind]) for kind in self.followed)])

    def _notes(self, years: Mapping[str, list[int]]) -> list[str]:
        own = [key for key, drive in self.drives.items() if drive.source < self._from_own]
        counts = pd.Series([table for table, column, _ in own if column == "p_mw"]).value_counts()
        notes = []
        if own:
            driven = ", ".join(f"{count} of net.{table}" for table, count in counts.items())
            notes.append(f"{_OWN} drive {driven}.")
        notes += [
            f"{one.what} runs from {one.times[0]} to {one.times[-1]}."
            for one in self.sources
            if one.what.startswith(_CONTROLLED)
        ]
        notes += [calendar_note(what, other) for what, other in years.items() if other]
        for kind in FLEET_KINDS:
            if kind in self.followed:
                sgen = self._net.sgen.loc[sgens_of_kind(self._net, kind)]
                count = (~is_off(sgen) & (sgen.p_mw != 0)).sum()
                notes.append(f"{count} existing {kind} generators follow the fleet's {kind}.")
                continue
            drives = self._drives_of_kind(kind).values()
            count = sum(bool(years[self._series_at(one.source)[0].what]) for one in drives)
            if count and any(follower.kind == kind for follower in self._followers):
                notes.append(
                    f"{count} existing {kind} generators follow the fleet's {kind} where their "
                    "profiles are from another year. To keep those, set follow_fleet = []."
                )
            elif count and kind == "wind" and kind in self._site_kinds:
                notes.append(INDEPENDENT_WIND)
        return notes

    def _series_at(self, source: int) -> tuple[TimeSeries, int]:
        """The series that give this level, and its column among them."""
        starts = np.cumsum([0, *(one.width for one in self.sources)])
        number = np.searchsorted(starts, source, "right") - 1
        return self.sources[number], source - starts[number]


def _share_of_rating(infeed_mw: np.ndarray, rating_mw: np.ndarray) -> np.ndarray:
    """Of the sites (case, site) whose infeed and rating are known; NaN if there are none.

    Other generators follow it, and they keep to their rating even if the sites do not.
    """
    counts = ~np.isnan(infeed_mw) & (rating_mw > 0)
    fleet_mw = np.sum(rating_mw, axis=1, where=counts)
    share = np.sum(infeed_mw, axis=1, where=counts) / np.where(fleet_mw > 0, fleet_mw, np.nan)
    return share.clip(0, 1)


def _like(times: pd.DatetimeIndex, profile: TimeSeries) -> pd.DatetimeIndex:
    """pandapower.to_json turns the stamps of a controller's series into UTC, and drops the zone."""
    if not (profile.what.startswith(_CONTROLLED) and times.tz and not profile.times.tz):
        return times
    warn_of_network(
        f"{profile.what} has no time zone, and is read as UTC. If it is in local time, give "
        'control.series_start with its offset, as in "2020-01-01 00:00+01:00".'
    )
    return times.tz_convert(None)


def sgens_of_kind(net: pp.pandapowerNet, kind: str) -> pd.Index:
    types = net.sgen["type"].astype(str)
    return types.index[[bool(re.search(FLEET_KINDS[kind], one, re.I)) for one in types]]


def is_off(elements: pd.DataFrame) -> pd.Series:
    """Which loads, generators or stores have no power, whatever their `p_mw`."""
    return ~elements.in_service.astype(bool) | (elements.scaling == 0)


def has_own_profiles(net: pp.pandapowerNet) -> bool:
    return isinstance(net.get("profiles"), Mapping) and any(map(len, net["profiles"].values()))


def without_profiles(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A copy that may be changed."""
    net = copy.copy(net)
    net.pop("profiles", None)
    return copy.deepcopy(net)


def _own_series(net: pp.pandapowerNet, groups: Iterable[str]) -> pd.DataFrame:
    """SimBench's tables, whose stamps are German wall-clock time."""
    frames = []
    for group in groups:
        frame = net["profiles"].get(group, pd.DataFrame())
        if len(frame) and len(frame.columns.drop("time", errors="ignore")):
            frames.append(
                frame.drop(columns="time", errors="ignore").set_axis(_times(frame, group))
            )
    return pd.concat(frames, axis=1) if frames else pd.DataFrame()


def _times(frame: pd.DataFrame, group: str) -> pd.DatetimeIndex:
    try:
        stamps = frame["time"] if "time" in frame else frame.index.astype(str).to_series()
        form = "%d.%m.%Y %H:%M" if re.match(r"\d\d\.\d\d\.", str(stamps.iloc[0])) else "ISO8601"
        shown = pd.DatetimeIndex(pd.to_datetime(stamps.astype(str), format=form))
    except (TypeError, ValueError):
        raise InputError(
            f"net.profiles['{group}'] has no column 'time' like SimBench's, with '31.12.2016 "
            "23:45'. Add one, or set own_profiles to 'none'."
        ) from None
    if shown.tz:
        return shown.tz_convert(SIMBENCH_ZONE)
    steps = shown[1:] - shown[:-1]
    if len(shown) > 1 and steps.nunique() == 1:  # stamps that pass over the clock changes
        start = on_wall_clock(shown[:1], SIMBENCH_ZONE)[0]
        return pd.date_range(start, periods=len(shown), freq=steps[0])
    return shown.tz_localize(
        SIMBENCH_ZONE, ambiguous=~shown.duplicated(), nonexistent=pd.Timedelta(hours=1)
    )
