"""Choose a table's series by name, or by what the headers say, and name their sites."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from functools import cached_property

from mosaik_digmm.errors import InputError, did_you_mean, listing, warn
from mosaik_digmm.reader.names import (
    TOTAL_WORDS,
    Role,
    has_other_unit,
    names_weather,
    quantile_levels,
    site_in,
    site_key,
    spelt_as,
    squashed,
    told_apart_by_letter,
    unit_in,
    vocabulary,
    without_quantile,
    without_unit,
    words,
)
from mosaik_digmm.reader.options import Options, option
from mosaik_digmm.reader.sites.layout import Layout, Track

UNNAMED = "wind"
_OTHER_SOURCES = vocabulary(
    "solar solaire pv photovoltaic photovoltaics photovoltaik hydro hydraulique nuclear nucleaire "
    "gas gaz coal lignite oil fossil biomass thermal geothermal load demand consumption "
    "consommation price"
)
_NOT_SITES = TOTAL_WORDS | vocabulary("capacity theoretical setpoint")
_WIND = vocabulary("wind eolien eolica onshore offshore")


@dataclasses.dataclass
class Chooser:
    """Picks the series for one role from one table."""

    name: str  # of the table
    layout: Layout
    options: Options
    role: Role | None
    listed: Sequence[str] = ()  # sites whose names are to stay as they are
    holds_both: bool = False  # power and forecast
    passed_over: list[str] = dataclasses.field(default_factory=list)  # sites that are not wanted

    @property
    def is_power(self) -> bool:
        return self.options.is_power

    def chosen(self, columns: Sequence[str]) -> tuple[list[Track], list[str]]:
        """Return the series that `columns` name, or else those of the role, and their sites."""
        tracks = self.named(columns) if columns else self.unnamed(self.layout.tracks, self.listed)
        names = self.site_names(tracks)
        if self.role and not columns and all(t.role not in (self.role, None) for t in tracks):
            warn(
                f"{self.name} is given as the {self.role}, but has only columns such as "
                f"'{tracks[0].label}'. Check that the two files are not swapped."
            )
        unlisted = [t for t, name in zip(tracks, names, strict=True) if name not in self.listed]
        if self.is_power and (odd := [t.label for t in unlisted if self.is_no_power(t)]):
            warn(f"{self.name}: read as power, against their names: {listing(odd, 8)}.")
        return tracks, names

    def named(self, names: Sequence[str]) -> list[Track]:
        """Return what `names` ask for. Names of value columns and of sites narrow each other."""
        columns: list[Track] = []
        whole: list[Track] = []
        by_field: dict[int, list[int]] = {}
        for name in names:
            found, field = self._matches(name)
            if field is not None:
                by_field.setdefault(field, []).extend(track.group for track in found)
            elif len(found) == len(self.layout.rows):
                columns += found
            else:
                whole += found
        if by_field:
            first, *rest = by_field.values()
            groups = [g for g in dict.fromkeys(first) if all(g in other for other in rest)]
            if not groups:
                raise self._unclear(f"no site is all of {listing(list(names))}")
            pool = columns or self.layout.tracks
            narrowed = [track for group in groups for track in pool if track.group == group]
            columns = narrowed if columns else self.unnamed(narrowed)
        chosen = columns + whole
        return self._of_role(chosen) if len(self.layout.rows) > 1 else chosen

    def _matches(self, name: str) -> tuple[list[Track], int | None]:
        """Return the series that fit best, and which of `Track.details` the name is about.

        That is None if it names a value column, and -1 if it spans several details.
        """
        tracks = self.layout.tracks
        for fits in _ways_to_fit(name):
            if found := [track for track in tracks if fits(track.column.header)]:
                return self._one_column(name, found), None
            for field in range(len(tracks[0].details)):
                if found := [track for track in tracks if fits(track.details[field])]:
                    if len(values := {track.details[field] for track in found}) > 1:
                        raise self._unclear(
                            f"'{name}' fits {listing(sorted(values))}", with_list=False
                        )
                    return found, field
            if found := [t for t in tracks if fits(" ".join(t.keys)) or fits(" ".join(t.details))]:
                return found, -1
            both = [t for t in tracks if fits(t.label) or fits(" ".join((*t.details, t.label)))]
            if both:
                return self._one_column(name, both), None
        hint = did_you_mean(name, (track.column.header for track in tracks))
        hint = hint and f" ({hint[0].lower()}{hint[1:]})"
        raise self._unclear(f"no column of numbers is called '{name}'{hint}")

    def _one_column(self, name: str, found: list[Track]) -> list[Track]:
        if len(_columns(found)) > 1:
            found = self._of_role(found)
        if len(columns := _columns(found)) > 1:
            # Spelling decides between "a" and "A".
            if exact := [track for track in found if track.column.header == name]:
                return exact
            raise self._unclear(f"'{name}' fits {listing(columns)}", with_list=False)
        return found

    def unnamed(self, tracks: list[Track], sites: Sequence[str] = ()) -> list[Track]:
        """Choose without names of columns. `sites`, if any, are the ones that are wanted."""
        if self.is_power:
            tracks = self._power_among(tracks, sites)
        # Words like "forecast" in a listed site's own name say nothing about its column.
        if self.holds_both or not all(track.label in sites for track in tracks if track.role):
            tracks = self._of_role(tracks)
        if self.is_power and tracks[0].keys and len(_columns(tracks)) > 1:
            plain = [t for t in tracks if not site_in(t.column.header)]
            tracks = plain or [t for t in tracks if unit_in(t.column.header)] or tracks
            if len(_columns(tracks)) > 1:
                raise self._unclear("it is unclear which column holds the values")
        names = self._site_names(tracks)
        if wanted := {i for site in sites for i in spelt_as(site, names)}:
            self.passed_over = [name for i, name in enumerate(names) if i not in wanted]
            return [tracks[i] for i in sorted(wanted)]
        # Whether a total is that of the others shows only in its values.
        self.refuse_mixed([name for name in names if not may_be_total(name)], len(names))
        return tracks

    def _power_among(self, tracks: list[Track], sites: Sequence[str]) -> list[Track]:
        """Leave out other quantities, and a forecast's quantiles but its median."""
        others = [t for t in tracks if self.is_no_power(t) or self._levels.get(t.label, 50) != 50]
        others = [t for t in others if {t.label, *t.keys}.isdisjoint(sites)]
        kept = [track for track in tracks if track not in others]
        if not kept and self.role:
            raise self._unclear("no column's name says that it is power, or a forecast's median")
        # A unit such as m/s leaves no doubt.
        left = [t.label for t in others if not has_other_unit(t.column.header)]
        if kept and left and not sites:
            problem = f"left out, as weather or quantiles by their names: {listing(left, 8)}"
            warn(f"{self.name}: {problem}. To read a site so named, choose it by name.")
        return kept or tracks

    def is_no_power(self, track: Track) -> bool:
        header = track.column.header
        return names_weather(track.label) or (
            has_other_unit(header) and header not in self.lettered
        )

    @cached_property
    def lettered(self) -> set[str]:
        return told_apart_by_letter(_columns(self.layout.tracks))

    @cached_property
    def _levels(self) -> dict[str, float]:
        labels = [track.label for track in self.layout.tracks]
        return quantile_levels(labels) if self.role == "forecast" else {}

    def refuse_mixed(self, names: list[str], among: int) -> None:
        if self.is_power and among > 1 and _looks_mixed(names):
            error = self._unclear("it is unclear which series are wind sites")
            raise InputError(f"{error} For solar and load, give a site table with a column kind.")

    def looseness(self, name: str) -> float:
        """Return 0 if `name` is a header or whole words of one, 1 if a part, and else infinity."""
        headers = _columns(self.layout.tracks)
        for way, fits in enumerate(_ways_to_fit(name)):
            if any(map(fits, headers)):
                return 0 if way < 3 else 1
        return math.inf

    def _of_role(self, tracks: list[Track]) -> list[Track]:
        if self.role is None:
            return tracks
        own = [track for track in tracks if track.role == self.role]
        plain = [track for track in tracks if track.role is None]
        other = len(own) + len(plain) < len(tracks)
        if self.holds_both and not own and (self.role == "forecast" or not plain):
            advice = " (if it is in another file, give that too)"
            raise self._unclear(f"no column is marked as the {self.role}{advice}")
        sites = {site_key(track.label) for track in own}
        twins = any(site_key(track.label) in sites for track in plain)
        if own and (other or twins or self.holds_both or "" in sites):
            return own
        return (plain if other else tracks) or tracks

    def site_names(self, tracks: list[Track]) -> list[str]:
        names = self._site_names(tracks)
        seen: dict[str, Track] = {}
        for name, track in zip(names, tracks, strict=True):
            if (twin := seen.get(name)) is not None:
                if twin is track:
                    raise self._unclear(f"'{track.label}' is chosen twice")
                if twin.label == track.label:
                    raise InputError(f"{self.name} has two columns '{track.label}'. Rename one.")
                raise self._unclear(f"'{twin.label}' and '{track.label}' are for the same site")
            seen[name] = track
        return names

    def _site_names(self, tracks: list[Track]) -> list[str]:
        one_column, are_sites = len(_columns(tracks)) == 1, self.is_power or bool(self.listed)
        names = []
        for track in tracks:
            header = track.column.header
            own = header if header in self.lettered else self._trimmed(header)
            if track.keys:
                site = " ".join(filter(None, map(self._trimmed, track.keys)))
                name = site if one_column else f"{site} {own}".strip()
            elif one_column and are_sites and (self.layout.only_site_is_named or not own):
                name = self.layout.only_site
            else:
                name = own
            if self._levels.get(track.label) == 50 and name not in self.listed:
                name = without_quantile(name)
            names.append(name or UNNAMED)
        return names

    def _trimmed(self, name: str) -> str:
        """Return the site that a header or a cell names."""
        if name in self.listed or not self.is_power:
            return name
        return site_in(name) if self.role else without_unit(name)

    def _unclear(self, problem: str, *, with_list: bool = True) -> InputError:
        tracks = self.layout.tracks
        how = option(f"{self.role}_columns") if self.role else "the setting columns"
        message = (
            f"{self.name}: {problem}. Choose by name with {self.options.column_option or how}."
        )
        if with_list:
            message += f" The columns are {listing(_columns(tracks))}."
            if sites := list(dict.fromkeys(" ".join(t.keys) for t in tracks if t.keys)):
                message += f" The sites are {listing(sites)}."
        return InputError(message)


def _columns(tracks: list[Track]) -> list[str]:
    return [column.header for column in dict.fromkeys(track.column for track in tracks)]


def _ways_to_fit(name: str) -> list[Callable[[str], bool]]:
    """Return tests of whether `name` fits a text, from the strictest on."""
    whole, folded = squashed(name), name.strip().casefold()
    tests = [lambda text: text.casefold() == folded]
    if whole:
        parts = [squashed(part) for part in re.split(r"[\W_]+", name) if part]
        tests += [
            lambda text: whole in (squashed(text), squashed(without_unit(text))),
            lambda text: set(words(name)) <= set(words(text)),
            lambda text: whole in squashed(text),
            # A bare digit is part of too many names to count on its own.
            lambda text: all(p in (words(text) if p.isdigit() else squashed(text)) for p in parts),
        ]
    return tests


def may_be_total(name: str) -> bool:
    return name == UNNAMED or not TOTAL_WORDS.isdisjoint(words(name))


def _looks_mixed(names: list[str]) -> bool:
    """Say whether wind stands beside other sources, totals or weather."""
    named = [set(words(name)) for name in names]
    sources = sum(bool(name & _OTHER_SOURCES) for name in named)
    wind = sum(bool(name & _WIND) for name in named)
    return (
        UNNAMED in names
        or any(name & _NOT_SITES or name <= _OTHER_SOURCES for name in named if name)
        or (sources > 0 and wind > 0)
        or 2 * sources > len(names)
    )
