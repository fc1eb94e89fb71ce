"""Weigh what a table shows about its stamps: which column is the time, and start or end."""

import datetime as dt
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import STEP_MINUTES
from mosaik_digmm.errors import InputError, listing, warn
from mosaik_digmm.reader.cells.numbers import is_numeric
from mosaik_digmm.reader.cells.table import Column, Table
from mosaik_digmm.reader.names import squashed, time_words
from mosaik_digmm.reader.options import Options, option
from mosaik_digmm.reader.times.time_columns import TimeColumns, has_clock, is_uneven, is_zoned
from mosaik_digmm.reader.times.time_names import (
    says_delivery,
    says_end,
    says_issue,
    says_lead,
    says_start,
)
from mosaik_digmm.reader.times.wall_clock import DAY, Stamps, read_stamps, usual_step
from mosaik_digmm.reader.zones import find_zone, zone_named

_ENDING = re.compile(r"(?i)\b(hour|interval|period)[ -]end(ing|ed)\b|end of (the |each )?interval")


@dataclass(frozen=True)
class Edge:
    """The edge of its step that a stamp marks, and how that is known."""

    is_end: bool
    why: str
    is_stated: bool = True  # by the file, rather than inferred or assumed

    def __str__(self) -> str:
        return f"as {'ends' if self.is_end else 'starts'} of steps ({self.why})"


def edge_in(header: str) -> Edge | None:
    if says_start(header) or says_end(header):
        return Edge(says_end(header), "by the header")
    return None


def settled(table: Table, shown: Edge | None, options: Options) -> Edge | None:
    """Let the user's word overrule what the file shows."""
    if options.stamps is None:
        return shown
    is_end = options.stamps == "end"
    if shown and shown.is_stated and shown.is_end != is_end:
        warn(
            f"{table.name} gives its stamps {shown}, but they are read as {options.stamps}s, as "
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
    """Go by the header, then a title, another column, and the stamps of whole days."""
    if stamps.is_interval:
        return spanned(table, options)
    header = found.used[-1].header
    shown = edge_in(header)
    if not shown and squashed(header) in ("settlementdate", "intervaldatetime"):
        shown = Edge(True, "by the header")
    if not shown and any(map(_ENDING.search, table.preamble)):
        shown = Edge(True, "by the title")
    shown = shown or _by_other_stamps(table, found, stamps, zone, options)
    shown = shown or _by_numbered_hours(found.other_hour, stamps)
    if not shown and options.stamps is None:
        shown = _by_whole_days(table, found.used[-1], stamps, zone, options)
    return settled(table, shown, options) or Edge(False, "assumed", False)


def _stamps_in(table: Table, column: Column, options: Options) -> Stamps | None:
    try:
        return read_stamps(table, TimeColumns([column]), options)
    except InputError:
        return None  # a column that is not used need not be sound


def _east(stamps: Stamps, zone: dt.tzinfo | None) -> int | None:
    """Return the seconds by which the first row's clock is ahead of UTC, if that is known."""
    code = stamps.codes[0]
    zone = find_zone(stamps.zones[code]) or zone
    moment = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=int(stamps.wall[code]))
    offset = zone.utcoffset(moment) if zone else None
    return None if offset is None else int(offset.total_seconds())


def _by_other_stamps(
    table: Table, found: TimeColumns, stamps: Stamps, zone: dt.tzinfo | None, options: Options
) -> Edge | None:
    step = min(usual_step(stamps.wall), 3600)
    for column in found.other_dates:
        edge = edge_in(column.header) if has_clock(column) else None
        if not edge or not (other := _stamps_in(table, column, options)):
            continue
        ahead = int(other.wall[other.codes[0]] - stamps.wall[stamps.codes[0]])
        own, theirs = _east(stamps, zone), _east(other, column.zone)
        if own is not None and theirs is not None:
            ahead -= theirs - own
        elif step < 3600:  # an unknown zone changes the hour, and leaves the minutes
            ahead %= 3600
        if ahead == 0:
            return Edge(edge.is_end, f"by the column '{column.header}'")
        if ahead in ((step,) if edge.is_end else (-step, 3600 - step)):
            return Edge(not edge.is_end, f"by the column '{column.header}'")
    return None


def _by_numbered_hours(column: Column | None, stamps: Stamps) -> Edge | None:
    """Beside "hour ending 1", a step that is stamped 01:00 has ended, and one at 00:00 begins."""
    if column is None:
        return None
    hours = pd.to_numeric(pd.Series(column.texts), errors="coerce").to_numpy(float)[column.codes]
    if not says_end(column.header) and (0 in hours or 24 not in hours):
        return None
    seconds = stamps.wall[stamps.codes] % DAY
    on_the_hour = seconds % 3600 == 0
    for is_end, expected in ((True, seconds // 3600), (False, seconds // 3600 + 1)):
        fits = ((hours - expected) % 24 == 0)[on_the_hour]
        if len(fits) and fits.mean() > 0.9:  # a day with a clock change may count on
            return Edge(is_end, f"by the column '{column.header}'")
    return None


def _by_whole_days(
    table: Table, column: Column, stamps: Stamps, zone: dt.tzinfo | None, options: Options
) -> Edge | None:
    seconds, wall = np.nan_to_num(stamps.seconds), stamps.wall
    if (seconds == DAY).any() and not (seconds == 0).any() and seconds[wall.argmin()] < DAY:
        return Edge(True, "days run to 24:00", False)
    step, east = usual_step(wall), _east(stamps, zone)
    bounds = np.array([wall.min() - step, wall.max()])  # of the period, if the stamps are ends
    if step > 3600 or len(wall) < 23:
        return None
    ends = Edge(True, "whole days run from one step past their start to their end", False)
    are_days = not (bounds % DAY).any()
    if east == 0 and options.timezone and not are_days:  # local days, stamped in UTC
        local = pd.to_datetime(bounds, unit="s", utc=True).tz_convert(zone_named(options.timezone))
        are_days = bool((local == local.normalize()).all())
    if _is_own_form(table, column, wall, step):  # which may be any stretch of time
        return None
    if are_days and step < 3600:
        return ends
    # Hours from 01:00 may also be whole days of UTC.
    if are_days and not (column.is_datetime or east == 3600):
        span = "the hours run from 01:00 to 00:00"
    elif east == 0 and step <= 600 and not (bounds % 3600).any() and np.ptp(bounds) % DAY == 0:
        span = "whole days run from one step after a full hour"
    else:
        return None
    warn(
        f"{table.name}, column '{column.header}': {span}, so each stamp is taken as the end of "
        f"its step. Say start or end with {option('stamps')}."
    )
    return ends


def _is_own_form(table: Table, column: Column, wall: np.ndarray, step: int) -> bool:
    """Say whether the stamps are as `digmm import` writes them."""
    return (
        column.header == "time"
        and (step == 3600 or column is table.columns[0])
        and step / 60 in STEP_MINUTES
        and not (wall % step).any()
        and re.fullmatch(r"\S{10}T\d\d:\d\d:00Z?", column.sample[0]) is not None
    )


def check_choice(table: Table, found: TimeColumns, stamps: Stamps, options: Options) -> None:
    """Refuse to guess between time columns that disagree, unless their names settle it."""
    if found.is_chosen:
        return
    used = found.date[0]
    if says_issue(used.header) and not found.lead:
        _doubt_issue_time(table, used)
    for column in found.other_dates:
        if is_uneven(column) and not is_uneven(used):
            continue
        is_named = says_delivery(used.header) and not says_delivery(column.header)
        if is_named and len(used.distinct) >= len(column.distinct):
            continue
        other = _stamps_in(table, column, options)
        if other and not _agree(found, stamps, column, other):
            raise InputError(
                f"{table.name}: {listing([used.header, column.header])} give different times, and "
                "it is unclear which the values are for: one may be when a forecast was issued. "
                f"Choose with {option('time_columns')}."
            )


def _doubt_issue_time(table: Table, used: Column) -> None:
    problem = f"{table.name}: '{used.header}' seems to tell when a value was issued"
    for column in table.columns:
        if says_lead(column.header) and is_numeric(column) and len(column.distinct) > 1:
            raise InputError(
                f"{problem}, and '{column.header}' how far ahead, but not in which unit. Name it "
                "lead_hours or lead_minutes, or add a column valid_time."
            )
    warn(
        f"{problem}, but is the only time. If it is the time that the values are for, say so "
        f"with {option('time_columns')}."
    )


def _agree(found: TimeColumns, stamps: Stamps, column: Column, other: Stamps) -> bool:
    """Say whether a second column may be the same time: in another zone, or the step's end."""
    if found.parts or not has_clock(column):
        # A lone date, such as the day of commissioning, tells no hour and is no rival.
        is_rival = bool(found.parts or found.clock or found.other_hour) and len(other.day) > 1
        differs = stamps.day[stamps.codes] != other.day[other.codes]
        return not is_rival or differs.mean() < 0.75
    ahead = other.wall[other.codes] - stamps.wall[stamps.codes]
    low, high = np.quantile(ahead, [0.05, 0.95])
    step = usual_step(stamps.wall)
    if low >= 0 and high <= step:
        return True
    pair = found.date[0], column
    if any(says_end(c.header) or says_start(c.header) for c in pair) and max(-low, high) <= 3600:
        return True
    in_other_zone = any(is_zoned(c) or c.zone or "local" in time_words(c.header) for c in pair)
    own, theirs = _east(stamps, pair[0].zone), _east(other, column.zone)
    if own is not None and theirs is not None:
        return abs(ahead[0] - (theirs - own)) <= 3600 and high - low <= 7200
    return in_other_zone and max(-low, high) <= 15 * 3600 and high - low <= 7200
