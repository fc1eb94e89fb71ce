"""Tables with a row or a column per day: of the day's steps, or of one value for all of it."""

import datetime as dt
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mosaik_digmm.errors import listing, warn
from mosaik_digmm.reader.cells.header import has_time_word, is_value
from mosaik_digmm.reader.cells.numbers import is_missing, is_numeric
from mosaik_digmm.reader.cells.stamps import is_clock, is_date
from mosaik_digmm.reader.cells.table import Column, Table, joined_cells
from mosaik_digmm.reader.names import announces_names, unit_in, without_unit
from mosaik_digmm.reader.options import Options, option
from mosaik_digmm.reader.times.time_columns import (
    TimeColumns,
    has_clock,
    holds_clocks,
    holds_dates,
    unused_times,
)
from mosaik_digmm.reader.times.time_names import part_named, says_end
from mosaik_digmm.reader.times.wall_clock import DAY, Stamps, seconds_after, usual_step

_NUMBERED = re.compile(r"(?i)([^\W\d_]+(?:[ _-][^\W\d_]+)?)?[ _.-]*(\d{1,3}[ABX*]?)h?")
_SUMMARY = re.compile(r"(?i)\b(total|sum|summe|gesamt|average|avg|mean|min|max|peak)|m(in|ax)imum")


def unfolded(table: Table) -> Table:
    """Return the table with its times down the rows."""
    if any(has_clock(c) for c in table.columns if not c.is_float and holds_dates(c)):
        return table
    if days := [column for column in table.columns if is_date(column.header)]:
        return table if any(map(holds_dates, table.columns)) else _from_day_columns(table, days)
    if any(_tells_time_of_day(column) for column in table.columns):
        return table
    for find in (_clock_headers, _numbered_headers):
        if found := find(table.columns):
            return _from_day_rows(table, *found)
    return table


def _tells_time_of_day(column: Column) -> bool:
    if part_named(column.header) in ("hour", "period"):
        return len(column.distinct) > 1
    return not column.is_float and holds_clocks(column)


def _clock_headers(columns: list[Column]) -> tuple[str, dict[Column, str]] | None:
    clocks = {c: clock for c in columns if is_clock(clock := without_unit(c.header))}
    # "1-2" may name a turbine, so it takes a whole day of those.
    enough = 2 if all(":" in clock for clock in clocks.values()) else 23
    return ("Time", clocks) if len(clocks) >= enough else None


def _numbered_headers(columns: list[Column]) -> tuple[str, dict[Column, str]] | None:
    """Recognise a whole day of headers like 1, H01, "HE 1" or "Period 1"."""
    matches = {column: match for column in columns if (match := _numbered(column.header))}
    numbers = {column: match[2].upper() for column, match in matches.items()}
    if len(numbers) < 23:
        return None
    if len(numbers) > 26:
        return "Period", numbers
    title = next(iter(matches.values()))[1] or ""
    return (title if part_named(title) else "Hour"), numbers


def _numbered(name: str) -> re.Match[str] | None:
    """Part the name of an hour or a period into its word, if any, and its number."""
    match = _NUMBERED.fullmatch(without_unit(name))
    word = (match[1] or "") if match else ""
    is_short = word.lower() in ("", "h", "p", "q", "qh", "tp")
    return match if is_short or part_named(word) in ("hour", "period") else None


def _from_day_rows(table: Table, header: str, steps: dict[Column, str]) -> Table:
    rest = [column for column in table.columns if column not in steps]
    kept = [column for column in rest if not _holds_figures(column)]
    _warn_of_lost(table, [column for column in rest if column not in kept])
    rows, across = np.divmod(np.arange(len(table.lines) * len(steps)), len(steps))
    return _melted(table, kept, header, steps, rows, across)


def _warn_of_lost(table: Table, columns: list[Column]) -> None:
    if lost := [c.header for c in columns if c.sample and not _SUMMARY.search(c.header)]:
        warn(f"{table.name}: left out, as numbers that belong to no time: {listing(lost, 8)}.")


def _holds_figures(column: Column) -> bool:
    tells_day = holds_dates(column) or part_named(column.header)
    return is_numeric(column) and not tells_day and not announces_names(column.header)


def _from_day_columns(table: Table, days: list[Column]) -> Table:
    rest = [column for column in table.columns if column not in days]
    counter = None
    if not has_clock(Column("", pd.Series([column.header for column in days]))):
        counter = next(filter(_tells_time_of_day, rest), None) or next(filter(_counts, rest), None)
    is_step = has_values = np.any([column.where(is_value) for column in days], axis=0)
    if counter is not None:  # if not, whole stamps stand above, and each row is a site
        is_summary = np.any([c.where(_SUMMARY.match) for c in rest], axis=0)
        is_step = counter.where(re.compile(r".*\d").match) | (has_values & ~is_summary)
    kept, lost = [], []
    for column in rest:
        in_steps = Column(column.header, column.cells[is_step])
        if column is counter and not _tells_time_of_day(in_steps):
            header = "Hour" if len(in_steps.distinct) <= 26 else "Period"
            kept.append(replace(column, header=header))
        elif column is counter or (in_steps.sample and not _holds_figures(in_steps)):
            kept.append(column)
        else:
            lost.append(in_steps)
    _warn_of_lost(table, lost)
    rows = np.flatnonzero(is_step)
    if not len(rows):
        return table
    across = np.repeat(np.arange(len(days)), len(rows))
    headers = {column: column.header for column in days}
    return _melted(table, kept, "Date", headers, np.tile(rows, len(days)), across)


def _counts(column: Column) -> bool:
    is_unnamed = not column.header or has_time_word(column.header)
    steps = [cell for cell in column.sample if _numbered(cell) or is_clock(cell)]
    return is_unnamed and 2 * len(steps) > len(column.sample)


def _melted(
    table: Table,
    kept: list[Column],
    header: str,
    folded: dict[Column, str],
    rows: np.ndarray,
    across: np.ndarray,
) -> Table:
    """Make a row of the cell in each of `rows` and of the `across`-th of the folded columns."""
    cells = across * len(table.lines) + rows
    # Empty cells include the hours that only a day with a clock change has, or lacks.
    is_empty = np.concatenate([column.where(is_missing) for column in folded])
    if (filled := ~is_empty[cells]).any():
        rows, across, cells = rows[filled], across[filled], cells[filled]
    unit = next(filter(None, (unit_in(column.header) for column in folded)), None)
    mark = next(filter(None, (column.decimal for column in folded)), None)
    values = joined_cells([column.cells for column in folded]).iloc[cells]
    columns = [
        Column(header, pd.Series(np.array(list(folded.values()), object)[across])),
        *(replace(column, cells=column.cells.iloc[rows]) for column in kept),
        Column(f"value [{unit}]" if unit else "value", values, mark, is_series=True),
    ]
    return replace(table, columns=columns, lines=table.lines[rows], short_lines=[])


def are_days(table: Table, found: TimeColumns, stamps: Stamps, options: Options) -> bool:
    """Say whether each row has a value to hold for a day or longer, which power never has."""
    if options.is_power or options.content != "series" or table.spans is not None or found.parts:
        return False
    gaps = np.diff(np.unique(stamps.wall))
    is_daily = gaps.min() >= DAY - 3600 if len(gaps) else np.isnan(stamps.seconds).all()
    if is_daily and len(stamps.wall) < len(table.lines) and unused_times(table, found):
        return False  # those may tell the hours of a day apart
    if is_daily and stamps.is_interval:
        problem = "is the only interval of its day. Give each day's date alone."
        raise table.error(0, found.used[-1], problem)
    return bool(is_daily)


def day_ends(
    table: Table, found: TimeColumns, stamps: Stamps, local: pd.DatetimeIndex, options: Options
) -> pd.DatetimeIndex:
    """Return the end of the day or month that each row begins, by the `local` clock."""
    column, step = found.used[-1], usual_step(stamps.wall)
    says_ends = says_end(column.header) and (stamps.seconds >= 0).any()
    if says_ends or options.stamps == "end" or (stamps.seconds == DAY).any():
        problem = "may be the end of a day. Give each day's date alone, and leave out"
        raise table.error(0, column, f"{problem} {option('stamps')}.")
    are_apart = step > DAY + 3600
    if are_apart and local.is_month_end.all():
        raise table.error(0, column, "may be the end of a month. Give each month's first day.")
    are_months = are_apart and step < 32 * DAY and local.is_month_start.all()
    ends = local + (pd.offsets.MonthBegin() if are_months else pd.Timedelta(days=1))
    for other in filter(lambda other: says_end(other.header), found.other_dates):
        stated = seconds_after(table, other, stamps, None, options)[0]
        if (is_longer := stated > (ends - local).total_seconds() + 3600).any():
            raise table.error(
                int(is_longer.argmax()),
                other,
                "ends several days. Give a row for each day, or delete this column and set the "
                "prices' fill to 'previous'.",
            )
    return ends


def day_starts(midnights: pd.DatetimeIndex, zone: dt.tzinfo | None) -> np.ndarray:
    """Return seconds since 1970. Some zones skip or repeat midnight itself."""
    is_first = np.ones(len(midnights), bool)
    return midnights.tz_localize(zone, is_first, "shift_forward").as_unit("s").asi8
