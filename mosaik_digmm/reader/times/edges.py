"""Whether a stamp marks the start or the end of its step."""

import datetime as dt
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mosaik_digmm.errors import warn
from mosaik_digmm.reader.cells.table import Table
from mosaik_digmm.reader.names import squashed
from mosaik_digmm.reader.options import Options, option
from mosaik_digmm.reader.times.time_columns import TimeColumns, has_clock
from mosaik_digmm.reader.times.time_names import says_end, says_start
from mosaik_digmm.reader.times.wall_clock import DAY, Stamps, seconds_after, usual_step
from mosaik_digmm.reader.zones import zone_named

_ENDING = re.compile(r"(?i)\b(hour|interval|period)[ -]end(ing|ed)\b|end of (the |each )?interval")
_OWN_FORM = re.compile(r"\S{10}T\d\d:\d\d:00Z?")  # as `digmm import` writes stamps


@dataclass(frozen=True)
class Edge:
    """The edge of its step that a stamp marks, and how that is known."""

    is_end: bool = False
    why: str = "assumed"

    def __str__(self) -> str:
        return f"as {'ends' if self.is_end else 'starts'} of steps ({self.why})"


def edge_in(header: str) -> Edge | None:
    if says_start(header) or says_end(header):
        return Edge(says_end(header), "by the header")
    return None


def settled(table: Table, stated: Edge | None, options: Options) -> Edge | None:
    """Let the user's word overrule what the file states."""
    if options.stamps is None:
        return stated
    is_end = options.stamps == "end"
    if stated and stated.is_end != is_end:
        warn(
            f"{table.name} gives its stamps {stated}, but they are read as {options.stamps}s, as "
            f"set with {option('stamps')}. Leave that out to go by the file, and import files "
            "that need it on their own."
        )
    return Edge(is_end, "as set")


def spanned(table: Table, options: Options) -> Edge:
    """Return the edge for intervals and numbered periods, which leave nothing to choose."""
    if options.stamps == "end":
        warn(f"{table.name} gives whole intervals, so {option('stamps')} does not apply to it.")
    return Edge(False, "whole intervals are given")


def stamp_edge(
    table: Table, found: TimeColumns, stamps: Stamps, zone: dt.tzinfo | None, options: Options
) -> Edge:
    """Go by the option, the header, a title, another column, and then the span of whole days."""
    if stamps.is_interval:
        return spanned(table, options)
    header = found.used[-1].header
    stated = edge_in(header)
    if not stated and squashed(header) in ("settlementdate", "intervaldatetime"):  # AEMO's
        stated = Edge(True, "by the header")
    if not stated and any(map(_ENDING.search, table.preamble)):
        stated = Edge(True, "by the title")
    return (
        settled(table, stated, options)
        or _by_other_column(table, found, stamps, zone, options)
        or _by_whole_days(table, found, stamps, zone, options)
        or Edge()
    )


def _by_other_column(
    table: Table, found: TimeColumns, stamps: Stamps, zone: dt.tzinfo | None, options: Options
) -> Edge | None:
    """A column of starts, of ends or of hours from 1 to 24 either has the same times or not."""
    step = min(usual_step(stamps.wall), 3600)
    for column in found.other_dates:
        edge = edge_in(column.header)
        if not edge or not has_clock(column):
            continue
        after = seconds_after(table, column, stamps, zone, options)[0][0]
        if step < 3600:  # another zone changes the hour, and leaves the minutes
            after = (after + 1799) % 3600 - 1799
        if after == 0 or abs(after) == step:
            return Edge(edge.is_end == (after == 0), f"by the column '{column.header}'")
        if edge.is_end:
            problem = f"may be a start or an end, as '{column.header}' does not match it."
            raise table.error(0, found.used[-1], f"{problem} Say which with {option('stamps')}.")
    if counter := found.other_hour:
        hours = pd.to_numeric(pd.Series(counter.texts), errors="coerce").to_numpy(float)
        ends = np.ceil(stamps.wall / 3600)[stamps.codes]
        fits = ((hours[counter.codes] - ends) % 24 == 0)[stamps.wall[stamps.codes] % 3600 == 0]
        counts_ends = says_end(counter.header) or (24 in hours and 0 not in hours)
        if counts_ends and len(fits):
            return Edge(bool(fits.mean() > 0.9), f"by the column '{counter.header}'")
    return None


def _by_whole_days(
    table: Table, found: TimeColumns, stamps: Stamps, zone: dt.tzinfo | None, options: Options
) -> Edge | None:
    column, seconds, wall = found.used[-1], np.nan_to_num(stamps.seconds), stamps.wall
    if (seconds == DAY).any() and not (seconds == 0).any() and seconds[wall.argmin()] < DAY:
        return Edge(True, "days run to 24:00")
    step = usual_step(wall)
    is_own_form = column.header == "time" and _OWN_FORM.fullmatch(column.sample[0])
    if is_own_form and (step == 3600 or (step >= 300 and column is table.columns[0])):
        return None  # which may be any stretch of time
    if step > 3600 or len(wall) < 23:
        return None
    bounds = pd.to_datetime([wall.min() - step, wall.max()], unit="s")  # if the stamps are ends
    east, are_days = stamps.seconds_east(zone), bounds.is_normalized
    if east == 0 and options.timezone:  # local days, stamped in UTC
        are_days |= bounds.tz_localize("UTC").tz_convert(zone_named(options.timezone)).is_normalized
    ends = Edge(True, "whole days run from one step past their start to their end")
    if are_days and step < 3600:
        return ends
    # Hours from 01:00 may also be whole days of UTC.
    if are_days and not (column.is_datetime or east == 3600):
        span = "the hours run from 01:00 to 00:00"
    elif east == 0 and step <= 600 and bounds[0].minute == 0 and (np.ptp(wall) + step) % DAY == 0:
        span = "whole days run from one step after a full hour"
    else:
        return None
    warn(
        f"{table.name}, column '{column.header}': {span}, so each stamp is taken as the end of "
        f"its step. Say start or end with {option('stamps')}."
    )
    return ends
