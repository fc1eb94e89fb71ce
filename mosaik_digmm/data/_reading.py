"""Read chosen series from one opened file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mosaik_digmm.data import _limits
from mosaik_digmm.data._choosing import Chooser
from mosaik_digmm.data._header import series_header
from mosaik_digmm.data._hourly import Averager, checked_span, spelt_step
from mosaik_digmm.data._layout import Track, find_layout
from mosaik_digmm.data._messages import listing, option, warn
from mosaik_digmm.data._names import UNITS, Role, told_apart_by_letter, unit_in, unit_named
from mosaik_digmm.data._numbers import is_numeric, parse_numbers
from mosaik_digmm.data._options import Options
from mosaik_digmm.data._sources import Source, open_table
from mosaik_digmm.data._table import Column, Table
from mosaik_digmm.data._time_columns import find_time_columns
from mosaik_digmm.data._timeline import read_timeline, stamped_rows
from mosaik_digmm.errors import InputError

_NO_VALUE_CODES = (-999, -9999, -99999, -999.9, -9999.9, -999.99)


@dataclass(frozen=True)
class Reading:
    """Hourly series in MW or p.u., and how they were read."""

    frame: pd.DataFrame
    source: str
    labels: list[str]  # per column, as the file names it
    units: list[str]  # per column, as the file gives it
    how: str
    passed_over: list[str]  # the file's other sites

    @property
    def sites(self) -> list[str]:
        return list(self.frame.columns)

    @property
    def per_unit(self) -> np.ndarray:
        return np.isin(self.units, ["pu", "%"])

    def pick(self, positions: list[int], names: list[str]) -> "Reading":
        return replace(
            self,
            frame=self.frame.iloc[:, positions].set_axis(names, axis=1),
            labels=[self.labels[i] for i in positions],
            units=[self.units[i] for i in positions],
        )

    def describe(self) -> str:
        units = ", ".join(dict.fromkeys(self.units))
        return f"{self.source}: {listing(self.labels, 6)} in {units}, {self.how}"


class SeriesFile:
    """A table whose times and layout are known, from which series can be chosen."""

    def __init__(
        self, source: Source, options: Options, content: str, wanted: Sequence[str]
    ) -> None:
        """Open `source`. `wanted` are the names of the sites or columns that the user gave."""
        expected = "a row of column names, then rows with a time like 2024-01-31 13:00 and values"
        table = open_table(source, series_header, options, content=content, expected=expected)
        _mark_series(table, wanted)
        keep = stamped_rows(table, find_time_columns(table)) if len(table.lines) else None
        if keep is None or not keep.any():
            raise InputError(f"{table.name} has no data rows. It needs {expected}.")
        self.table, self.options = table.take(keep), options
        found = find_time_columns(self.table)
        self.timeline = read_timeline(self.table, found, options)
        self.span_hours = checked_span(self.table, self.timeline)
        self.layout = find_layout(self.table, self.timeline.start, found.every)
        if not self.layout.tracks:
            headers = [column.header for column in self.table.columns if column.header]
            raise InputError(
                f"{table.name} has no column of numbers among {listing(headers)}. Give plain "
                "numbers, with any unit in the header."
            )
        if len(short := self.table.lines[np.isin(self.table.lines, table.short_lines)]):
            warn(
                f"{table.name}, line {short[0]} has fewer cells than the header ({len(short)} such "
                "in all). The last columns count as missing there: check that the file is whole."
            )

    def read(
        self,
        role: Role | None,
        columns: Sequence[str],
        *,
        sites: Sequence[str] = (),
        is_power: bool = True,
        holds_both: bool = False,
    ) -> Reading:
        chooser = Chooser(self.table.name, self.layout, role, sites, is_power, holds_both)
        tracks = chooser.named(columns) if columns else chooser.unnamed(self.layout.tracks, sites)
        names = chooser.site_names(tracks)
        if role and not columns and all(track.role not in (role, None) for track in tracks):
            warn(
                f"{self.table.name} is given as the {role}, but has only columns such as "
                f"'{tracks[0].label}'. Check that the two files are not swapped."
            )
        _limits.check_size(self.table.name, len(tracks), self.span_hours)
        units = [self._unit(track) if is_power else "" for track in tracks]
        averager = Averager(self.table, self.timeline)
        hourly = self._hourly(averager, tracks, names, units)
        for remark in averager.remarks.values():
            warn(remark)
        if not hourly.notna().any(axis=None):
            raise InputError(
                f"{self.table.name} has no values in {listing([t.label for t in tracks])}. "
                "Choose other columns, or export another period."
            )
        hours = np.arange(hourly.index.min(), hourly.index.max() + 1)
        zone = self.timeline.zone
        index = pd.date_range(
            pd.Timestamp(int(hours[0]) * 3600, unit="s"),
            periods=len(hours),
            freq="h",
            tz="UTC" if zone else None,
            name="time",
            unit="ns",
        )
        frame = hourly.reindex(index=hours, columns=names).set_axis(index)
        how = f"step {' and '.join(map(spelt_step, sorted(averager.steps)))}"
        how += ", stamped at its end" if self.timeline.marks_end else ""
        how += f", times in {zone}" if zone else ", no time zone"
        labels = [track.label for track in tracks]
        return Reading(frame, self.table.name, labels, units, how, chooser.passed_over)

    def _hourly(
        self, averager: Averager, tracks: list[Track], names: list[str], units: list[str]
    ) -> pd.DataFrame:
        columns = dict.fromkeys(track.column for track in tracks)
        numbers = {column: self._numbers(column, bool(units[0]), averager) for column in columns}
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
            parts.append(averager.hourly(rows, frame, is_energy))
        return pd.concat(parts, axis=1)

    def _numbers(self, column: Column, is_power: bool, averager: Averager) -> np.ndarray:
        values = parse_numbers(self.table, column, self.layout.numeric, self.options.decimal)
        if is_power and (coded := np.isin(values, _NO_VALUE_CODES)).any():
            problem = "is taken for a logger's code for no value, and such cells count as missing."
            averager.remarks.setdefault(
                "code", str(self.table.error(int(coded.argmax()), column, problem))
            )
            return np.where(coded, np.nan, values)
        return values

    def _unit(self, track: Track) -> str:
        header = track.column.header
        stated = unit_in(header) or unit_in(" ".join(track.keys))
        if stated == "W" and header in told_apart_by_letter(
            [column.header for column in self.layout.numeric]
        ):
            stated = None
        if not stated and (column := self.layout.unit):
            rows = self.layout.rows[track.group]
            units = np.array([unit_named(cell) or "" for cell in column.texts])[column.codes[rows]]
            stated = str(next(filter(None, units), ""))
            if (other := (units != stated) & (units != "")).any():
                problem = f"differs from the {stated} of earlier rows. Give one unit per site."
                raise self.table.error(rows[other.argmax()], column, problem)
        if self.options.unit:
            given = str(unit_named(self.options.unit))
            if stated and stated != given:
                warn(
                    f"{self.table.name} says {stated}, but is read in {given} as set with "
                    f"{option('unit')}. Leave that out to go by the file."
                )
            return given
        return stated or self._title_unit() or "MW"

    def _title_unit(self) -> str | None:
        # "Rated 2000 kW" and "EUR/MWh" are about something else.
        other = re.compile(r"(?:\d|(?:[€$£]|\b(?![KMG]WH)[A-Z]{3})\s*/)\s*[kMG]Wh?")
        lines = [other.sub("", line) for line in self.table.preamble]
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


def name_list(names: Sequence[str] | str | None) -> list[str]:
    """Take one name for a list of one, not for its letters."""
    return [names] if isinstance(names, str) else [str(name) for name in names or ()]
