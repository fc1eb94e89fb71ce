"""Read chosen series, at their own step, from a table or from files with the same headers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, listing, warn
from mosaik_digmm.reader import limits
from mosaik_digmm.reader.cells.header import series_header
from mosaik_digmm.reader.cells.numbers import (
    flags_as_numbers,
    is_missing,
    is_numeric,
    parse_numbers,
)
from mosaik_digmm.reader.cells.sources import Sources, open_tables
from mosaik_digmm.reader.cells.table import Column, Table, joined
from mosaik_digmm.reader.names import UNITS, currency_in, unit_in, unit_named
from mosaik_digmm.reader.options import Options, option
from mosaik_digmm.reader.sites.choosing import Chooser
from mosaik_digmm.reader.sites.layout import Track, find_layout
from mosaik_digmm.reader.sites.placing import Placer, checked_span, spelt_step
from mosaik_digmm.reader.times.days import unfolded
from mosaik_digmm.reader.times.instants import read_row_times, stamped_rows
from mosaik_digmm.reader.times.issue_times import IssueTimes, is_stated, read_issue_times
from mosaik_digmm.reader.times.time_columns import (
    find_time_columns,
    holds_dates,
    offering_other_times,
)
from mosaik_digmm.reader.times.titles import add_site_columns, note_zones

_NO_VALUE_CODES = (-999, -9999, -99999, -999.9, -9999.9, -999.99)
_EXPECTED = "a row of column names, then rows with a time like 2024-01-31 13:00 and values"


@dataclass(frozen=True)
class Steps:
    """Series in MW or p.u. by seconds since 1970, in a frame for each set of rows."""

    frames: list[pd.DataFrame]
    source: str
    sites: list[str]
    labels: list[str]
    units: list[str]
    currencies: list[str]
    how: str
    own_step: int  # in seconds, the longest among the series
    is_held: bool
    issue_headers: list[str]  # if there are any, the frames are indexed by issue time and time


def open_series(
    sources: Sources, options: Options, content: str, wanted: Sequence[str]
) -> list["SeriesTable"]:
    """Open every file. `wanted` are the names of the sites or columns that the user gave.

    Files of one form are joined before their times are read: one day's file may not tell the day
    from the month, nor one interval's file its step.
    """
    opened = open_tables(sources, series_header, options, content=content, expected=_EXPECTED)
    every = [_data_rows(table, options, wanted) for table in opened]
    add_site_columns(every)
    forms: dict[object, list[Table]] = {}
    for table in every:
        headers = tuple((column.header, column.title_zone) for column in table.columns)
        titles = _title_unit(table), currency_in(" ".join(table.preamble)), table.title_zones
        form = headers, titles, table.line_word, table.point_is_decimal
        forms.setdefault(form, []).append(table)
    return [SeriesTable(joined(tables), options) for tables in forms.values()]


def _data_rows(table: Table, options: Options, wanted: Sequence[str]) -> Table:
    keep = None
    if len(table.lines):
        table = unfolded(table)
        _mark_series(table, wanted)
        note_zones(table)
        found = find_time_columns(table, options.time_columns, options.issues)
        with offering_other_times(table, found):
            keep = stamped_rows(table, found)
        if options.content != "series":
            # A site's column is then refused in its place, rather than passed over as text.
            for column in table.columns:
                column.is_series |= column.header in wanted and column not in found.every
    if keep is None or not keep.any():
        raise InputError(f"{table.name} has no data rows. It needs {_EXPECTED}.")
    table = table.take(keep)
    if options.content == "curtailed":
        table = replace(table, columns=list(map(flags_as_numbers, table.columns)))
    if len(short := table.lines[np.isin(table.lines, table.short_lines)]):
        warn(
            f"{table.name}, line {short[0]} has fewer cells than the header ({len(short)} such "
            "in all). The last columns count as missing there: check that the file is whole."
        )
    return table


class SeriesTable:
    """A table whose times and layout are known, from which series can be chosen."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options = table, options
        found = find_time_columns(table, options.time_columns, options.issues)
        self.are_changes = options.content == "ratings"  # which may lie years apart
        with offering_other_times(table, found):
            self.timeline = read_row_times(table, found, options)
            self.span_hours = 0 if self.are_changes else checked_span(table, self.timeline)
        if self.are_changes and (
            unused := [c for c in found.every if c not in found.used and holds_dates(c)]
        ):
            warn(
                f"{table.name}: the column '{unused[0].header}' is not used, as a rating holds "
                "until the site's next row. To end an outage, add a row with the rating after it."
            )
        self.layout = find_layout(table, self.timeline.start, found.every)
        if not self.layout.tracks:
            headers = [column.header for column in table.columns if column.header]
            raise InputError(
                f"{table.name} has no column of numbers among {listing(headers)}. Give plain "
                "numbers, with any unit in the header."
            )

    @cached_property
    def issues(self) -> IssueTimes | None:
        return read_issue_times(self.table, self.timeline, self.options)

    @property
    def states_issues(self) -> bool:
        """Ratings and flags do not come in issues."""
        return self.options.content == "series" and is_stated(self.timeline.columns, self.options)

    def read(self, chooser: Chooser, columns: Sequence[str], by_issue: bool) -> Steps:
        role, every = chooser.role, self.layout.tracks
        tracks = chooser.named(columns) if columns else chooser.unnamed(every, chooser.listed)
        names = chooser.site_names(tracks)
        if role and not columns and all(track.role not in (role, None) for track in tracks):
            warn(
                f"{self.table.name} is given as the {role}, but has only columns such as "
                f"'{tracks[0].label}'. Check that the two files are not swapped."
            )
        unlisted = [t for t, name in zip(tracks, names, strict=True) if name not in chooser.listed]
        if chooser.is_power and (odd := [t.label for t in unlisted if chooser.is_no_power(t)]):
            warn(f"{self.table.name}: read as power, against their names: {listing(odd, 8)}.")
        step = self.options.step_seconds
        limits.check_size(self.table.name, len(tracks), steps=self.span_hours * 3600 // step)
        in_rows = [self._units_in_rows(track) for track in tracks]
        stated = units = currencies = [""] * len(tracks)
        if chooser.is_power or self.options.converts or self.are_changes:
            stated = [self._unit(*one, chooser) for one in zip(tracks, in_rows, strict=True)]
            units = [unit or "MW" for unit in stated]
        else:
            currencies = list(map(self._currency, tracks, in_rows))
        own_roles = [role or track.role for track in tracks]
        roles = set(own_roles) if chooser.is_power else set()
        issues = self.issues if by_issue and "actual" not in roles else None
        may_be_metered = chooser.is_power and not issues and self.options.content == "series"
        may_count = np.array([may_be_metered and own != "forecast" for own in own_roles])
        if may_count.any():
            may_count &= [not unit or unit.endswith("h") for unit in stated]
            units = self._metered_units(units, may_count)
        placer = Placer(self.table, self.timeline, self.options, "actual" in roles, issues)
        has_codes = chooser.is_power or self.options.interpolates
        frames = self._placed(placer, tracks, names, units, may_count, has_codes)
        for remark in placer.remarks.values():
            warn(remark)
        if placer.is_held and None in roles and "actual" not in roles:
            warn(
                f"{self.table.name} is coarser than steps of {spelt_step(step)}, and its values "
                "are held. That suits a forecast, but hides how measured power varies."
            )
        steps = " and ".join(map(spelt_step, sorted(placer.steps)))
        labels = [track.label for track in tracks]
        steps = f"step {steps}" if steps else "each row until the next"
        if placer.is_interpolated:
            steps += ", interpolated"
        if self.options.meter == "cumulative" and may_count.any():
            steps += ", differences of cumulative readings"
        how = f"{steps}, {self.timeline.describe()}"
        issued = [issues.column.header] if issues else []
        own_step = max(placer.steps, default=step)
        return Steps(
            frames,
            self.table.name,
            names,
            labels,
            units,
            currencies,
            how,
            own_step,
            placer.is_held,
            issued,
        )

    def _metered_units(self, units: list[str], may_count: np.ndarray) -> list[str]:
        if self.options.meter != "cumulative":
            return units
        if not may_count.any():
            raise InputError(
                f"{self.table.name} is in {units[0]}, and a cumulative reading is energy. Name a "
                f"unit such as kWh in its header, or leave out {option('meter')}."
            )
        return [
            "MWh" if is_so and unit == "MW" else unit
            for unit, is_so in zip(units, may_count, strict=True)
        ]

    def _placed(
        self,
        placer: Placer,
        tracks: list[Track],
        names: list[str],
        units: list[str],
        may_count: np.ndarray,
        has_codes: bool,
    ) -> list[pd.DataFrame]:
        columns = dict.fromkeys(track.column for track in tracks)
        numbers = {column: self._numbers(column, has_codes, placer) for column in columns}
        groups: dict[int, list[int]] = {}
        for position, track in enumerate(tracks):
            groups.setdefault(track.group, []).append(position)
        parts = []
        for group, positions in groups.items():
            rows = self.layout.rows[group]
            values = np.array([numbers[tracks[i].column][rows] for i in positions])
            values *= np.array([[UNITS.get(units[i], 1.0)] for i in positions])
            frame = pd.DataFrame(values.T, columns=[names[i] for i in positions])
            is_energy = np.array([units[i].endswith("h") for i in positions])
            with offering_other_times(self.table, self.timeline.columns):
                parts += placer.placed(rows, frame, is_energy, may_count[positions])
        return parts

    def _numbers(self, column: Column, has_codes: bool, placer: Placer) -> np.ndarray:
        values = parse_numbers(self.table, column, self.layout.numeric, self.options.decimal)
        if self.options.content != "series" and (values < 0).any():
            raise self.table.error(
                int((values < 0).argmax()), column, "is below 0. Give 0 or more."
            )
        if has_codes and (coded := np.isin(values, _NO_VALUE_CODES)).any():
            problem = "is taken for a logger's code for no value, and such cells count as missing."
            placer.remarks.setdefault(
                "code", str(self.table.error(int(coded.argmax()), column, problem))
            )
            return np.where(coded, np.nan, values)
        return values

    def _units_in_rows(self, track: Track) -> list[str]:
        """Return what each column of units or currencies says of a series, which is one thing."""
        found = []
        rows = self.layout.rows[track.group]
        for column in self.layout.units:
            spelt = [_unit_spelt(cell) for cell in column.texts]
            first, *others = [code for code in pd.unique(column.codes[rows]) if spelt[code]] or [-1]
            for code in others:
                if spelt[code].casefold() != spelt[first].casefold():
                    problem = (
                        f"differs from the {spelt[first]} of earlier rows. Convert the series to "
                        "one unit and one currency."
                    )
                    raise self.table.error(rows[column.codes[rows] == code][0], column, problem)
            found += [spelt[first]] if first >= 0 else []
        return found

    def _currency(self, track: Track, in_rows: list[str]) -> str:
        places = (track.label, *in_rows, " ".join(self.table.preamble))
        return next(filter(None, map(currency_in, places)), "")

    def _unit(self, track: Track, in_rows: list[str], chooser: Chooser) -> str:
        """Return the unit that the user or the file states, or ''."""
        header = track.column.header
        stated = unit_in(header) or unit_in(" ".join(track.keys))
        if stated == "W" and header in chooser.lettered:
            stated = None
        stated = stated or next(filter(None, map(unit_named, in_rows)), None)
        if self.options.unit:
            given = str(unit_named(self.options.unit))
            if stated and stated != given:
                warn(
                    f"{self.table.name} says {stated}, but is read in {given} as set with "
                    f"{option('unit')}. Leave that out to go by the file."
                )
            return given
        return stated or _title_unit(self.table) or ""


def _unit_spelt(cell: str) -> str:
    return "" if is_missing(cell) else unit_named(cell) or cell.replace("€", "EUR")


def _title_unit(table: Table) -> str | None:
    # "Rated 2000 kW" and "EUR/MWh" are about something else.
    other = re.compile(r"(?:\d|(?:[€$£]|\b(?![KMG]WH)[A-Z]{3})\s*/)\s*[kMG]Wh?")
    lines = [other.sub("", line) for line in table.preamble]
    units = {unit_in(line) for line in lines if not re.search(r"(?i)capac|rated|rating", line)}
    units.discard(None)
    return units.pop() if len(units) == 1 else None


def _mark_series(table: Table, names: Sequence[str]) -> None:
    """If every name heads a column of numbers, those are series, even "site", "id" or "SP"."""
    # Of two columns named "time", the first holds the stamps.
    by_header = {column.header: column for column in table.columns}
    if all(name in by_header and is_numeric(by_header[name]) for name in names):
        for name in names:
            by_header[name].is_series = True
