"""Read chosen series, at their own step, from a table or from files with the same headers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, listing, warn
from mosaik_digmm.reader import limits
from mosaik_digmm.reader.cells.header import series_header
from mosaik_digmm.reader.cells.numbers import (
    NO_VALUE_CODES,
    flags_as_numbers,
    is_numeric,
    parse_numbers,
)
from mosaik_digmm.reader.cells.sources import Sources, open_tables
from mosaik_digmm.reader.cells.table import Column, Table, joined
from mosaik_digmm.reader.names import UNITS
from mosaik_digmm.reader.options import Options, option
from mosaik_digmm.reader.sites.choosing import Chooser
from mosaik_digmm.reader.sites.layout import Track, find_layout
from mosaik_digmm.reader.sites.placing import Placer, checked_span
from mosaik_digmm.reader.sites.stated_units import Measure, in_titles, measure_of, unit_of
from mosaik_digmm.reader.sites.stepping import Stepper, spelt_step
from mosaik_digmm.reader.times.days import unfolded
from mosaik_digmm.reader.times.instants import read_row_times, stamped_rows
from mosaik_digmm.reader.times.issue_times import IssueTimes, is_stated, read_issue_times
from mosaik_digmm.reader.times.time_columns import find_time_columns, offering_other_times
from mosaik_digmm.reader.times.titles import add_site_columns, note_zones

_EXPECTED = "a row of column names, then rows with a time like 2024-01-31 13:00 and values"


@dataclass(frozen=True)
class Steps:
    """Series in MW or p.u. by seconds since 1970, in a frame for each set of rows."""

    frames: list[pd.DataFrame]
    source: str
    sites: list[str]
    labels: list[str]
    units: list[str]
    measures: list[Measure]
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
        titles = in_titles(table), table.title_zones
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
        table, options, step = self.table, self.options, self.options.step_seconds
        tracks, names = chooser.chosen(columns)
        limits.check_size(table.name, len(tracks), steps=self.span_hours * 3600 // step)
        roles = [chooser.role or track.role for track in tracks] if chooser.is_power else []
        issues = self.issues if by_issue and "actual" not in roles else None
        units, may_count = self._units(tracks, chooser, has_issues=issues is not None)
        measures = [Measure() if units[0] else measure_of(table, self.layout, t) for t in tracks]

        remarks: dict[str, str] = {}
        placer = Placer(table, self.timeline, "actual" in roles, issues, remarks)
        stepper = Stepper(table.name, self.timeline, options, "actual" in roles, remarks)
        numbers = {
            column: self._numbers(column, chooser.is_power or options.interpolates, remarks)
            for column in dict.fromkeys(track.column for track in tracks)
        }
        groups: dict[int, list[int]] = {}
        for position, track in enumerate(tracks):
            groups.setdefault(track.group, []).append(position)
        frames = []
        for group, positions in groups.items():
            rows = self.layout.rows[group]
            values = np.array([numbers[tracks[i].column][rows] for i in positions])
            values *= np.array([[UNITS.get(units[i], 1.0)] for i in positions])
            frame = pd.DataFrame(values.T, columns=[names[i] for i in positions])
            with offering_other_times(table, self.timeline.columns):
                frame, spans = placer.placed(rows, frame)
            is_energy = np.array([units[i].endswith("h") for i in positions])
            frames += stepper.stepped(frame, spans, is_energy, may_count[positions])

        for remark in remarks.values():
            warn(remark)
        if stepper.is_held and None in roles and "actual" not in roles:
            warn(
                f"{table.name} is coarser than steps of {spelt_step(step)}, and its values are "
                "held. That suits a forecast, but hides how measured power varies."
            )
        return Steps(
            frames,
            table.name,
            names,
            [track.label for track in tracks],
            units,
            measures,
            stepper.describe(),
            max(stepper.steps, default=step),
            stepper.is_held,
            [issues.column.header] if issues else [],
        )

    def _units(
        self, tracks: list[Track], chooser: Chooser, has_issues: bool
    ) -> tuple[list[str], np.ndarray]:
        """Return each series' unit, and whether it may be a meter's cumulative reading."""
        options, may_count = self.options, np.zeros(len(tracks), bool)
        if not (chooser.is_power or options.converts or self.are_changes):
            return [""] * len(tracks), may_count
        units = [
            unit_of(self.table, self.layout, t, options.unit, chooser.lettered) for t in tracks
        ]
        is_metered = np.array([(chooser.role or track.role) != "forecast" for track in tracks])
        if chooser.is_power and not has_issues and is_metered.any():
            may_count = is_metered & [not unit or unit.endswith("h") for unit in units]
            if options.meter == "cumulative" and not may_count.any():
                raise InputError(
                    f"{self.table.name} is in {units[0]}, and a cumulative reading is energy. Name "
                    f"a unit such as kWh in its header, or leave out {option('meter')}."
                )
        defaults = np.where(may_count & (options.meter == "cumulative"), "MWh", "MW").tolist()
        return [unit or default for unit, default in zip(units, defaults, strict=True)], may_count

    def _numbers(self, column: Column, has_codes: bool, remarks: dict[str, str]) -> np.ndarray:
        values = parse_numbers(self.table, column, self.layout.numeric, self.options.decimal)
        if self.options.content != "series" and (below := values < 0).any():
            raise self.table.error(int(below.argmax()), column, "is below 0. Give 0 or more.")
        if has_codes and (coded := np.isin(values, NO_VALUE_CODES)).any():
            problem = "is taken for a logger's code for no value, and such cells count as missing."
            remarks.setdefault("code", str(self.table.error(int(coded.argmax()), column, problem)))
            return np.where(coded, np.nan, values)
        return values


def _mark_series(table: Table, names: Sequence[str]) -> None:
    """If every name heads a column of numbers, those are series, even "site", "id" or "SP"."""
    # Of two columns named "time", the first holds the stamps.
    by_header = {column.header: column for column in table.columns}
    if all(name in by_header and is_numeric(by_header[name]) for name in names):
        for name in names:
            by_header[name].is_series = True
