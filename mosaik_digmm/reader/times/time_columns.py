"""Find the columns that together say when a row is."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import pandas as pd

from mosaik_digmm.errors import InputError, listing
from mosaik_digmm.reader.cells.header import has_time_word
from mosaik_digmm.reader.cells.numbers import is_fraction, looks_measured
from mosaik_digmm.reader.cells.stamps import is_clock, is_date, split_number, split_stamp
from mosaik_digmm.reader.cells.table import Column, Table
from mosaik_digmm.reader.names import squashed
from mosaik_digmm.reader.options import option
from mosaik_digmm.reader.times.time_names import (
    issue_rank,
    lead_unit_seconds,
    names_clock,
    names_time,
    part_named,
    says_delivery,
    says_end,
    says_issue,
    says_lead,
)
from mosaik_digmm.reader.zones import find_zone

_COMPACT_CLOCK = re.compile(r"([01]\d|2[0-4])\.?[0-5][05](\.00)?")  # 00.15 or 0015
# "HE02", and "2A" or "2*" for the hour that the clocks repeat.
COUNT = re.compile(r"(?i)(?:HE?)? ?(\d{1,4})(?:[.,]0+|[ABX*h])?")


@dataclass
class TimeColumns:
    date: list[Column]  # one column, or year, month and day
    clock: Column | None = None
    zone: Column | None = None
    repeat_flag: Column | None = None
    parts: dict[str, Column] = field(default_factory=dict)  # hour, minute, second, period
    every: list[Column] = field(default_factory=list)  # with those passed over: none holds values
    issue: Column | None = None  # when each value was made
    lead: Column | None = None  # if the date is that of the issue: how far ahead each row lies
    other_dates: list[Column] = field(default_factory=list)  # neither used nor issue times
    other_hour: Column | None = None  # numbered hours beside whole stamps
    is_chosen: bool = False  # the date, by the user

    @property
    def used(self) -> list[Column]:
        return [*self.date, *filter(None, [self.clock]), *self.parts.values()]

    @property
    def possible_issues(self) -> list[Column]:
        """Beside a time that is known to be the one that values are for, any other may be."""
        is_known = self.is_chosen or says_delivery(self.date[0].header)
        others = [c for c in self.other_dates if is_known and not says_delivery(c.header)]
        return [*filter(None, [self.issue]), *(c for c in others if not says_end(c.header))]


def _mostly(column: Column, test: Callable[[str], object]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in column.sample) >= len(column.sample) > 0


def holds_dates(column: Column) -> bool:
    if column.is_datetime or (not column.is_float and _mostly(column, is_date)):
        return True
    return names_time(column.header) and _mostly(column, split_number)


def holds_clocks(column: Column, is_chosen: bool = False) -> bool:
    named = is_chosen or names_clock(column.header)
    if _mostly(column, lambda cell: is_clock(cell) and (named or ":" in cell)):
        return True
    return (
        (is_chosen or names_time(column.header))
        and part_named(column.header) != "year"
        and _mostly(column, _COMPACT_CLOCK.fullmatch)
    )


def times_of_day(column: Column) -> set[str]:
    """Return those that a sample of the stamps has, as written but for an offset."""
    cells = column.sample if column.is_datetime else [*column.sample, *column.texts[:50]]
    stamps = filter(None, (split_stamp(cell) or split_number(cell) for cell in cells))
    return {re.sub(r"[+-]\d\d:\d\d$", "", rest) for _, rest in stamps}


def has_clock(column: Column) -> bool:
    """Say whether the stamps tell the hours of a day apart."""
    if column.is_datetime:
        return not pd.DatetimeIndex(column.cells.dropna()).is_normalized
    return len(times_of_day(column)) > 1


def is_uneven(column: Column) -> bool:
    """Say whether stamps fall at odd minutes or seconds, as when a record was written."""
    return any(re.search(r":\d\d:(?!00)\d\d|:\d[1-46-9]\b", cell) for cell in column.sample)


def is_zoned(column: Column) -> bool:
    return bool(re.search(r"(?i)utc|gmt", f"{column.header} {column.title_zone}")) or any(
        re.search(r":\d\d(\.\d+)? ?(Z|[+-]\d\d:?\d\d)$", cell) for cell in column.sample[:5]
    )


def _rank(column: Column) -> tuple[bool, ...]:
    """Prefer the time that a value is for, round times, a zone, and an interval's start."""
    header = column.header
    return (
        says_issue(header),
        is_uneven(column),
        not is_zoned(column),
        not says_delivery(header),
        says_end(header),
        column.zone is None,
    )


def columns_named(table: Table, name: str) -> list[Column]:
    exact = [column for column in table.columns if column.header == name]
    return exact or [c for c in table.columns if squashed(c.header) == squashed(name) != ""]


def find_time_columns(
    table: Table, names: Sequence[str] = (), issues: str | None = None
) -> TimeColumns:
    """Find them all. Those of `names` that the table has take the place of others of their kind.

    `issues` may name the column of issue times.
    """
    chosen = [column for name in names for column in columns_named(table, name)[:1]]
    named = columns_named(table, issues)[:1] if issues else []
    columns = [column for column in table.columns if not column.is_series or column in chosen]
    columns.sort(key=lambda column: column not in chosen)
    dates = [c for c in columns if holds_dates(c) or (c in chosen and _mostly(c, split_number))]
    dates.sort(key=lambda column: (column not in chosen, column in named, _rank(column)))
    made = sorted((c for c in dates if says_issue(c.header)), key=lambda c: issue_rank(c.header))
    made = [*named, *made]
    others = [column for column in columns if column not in (*dates, *made)]
    leads = [column for column in others if made and column not in chosen and _holds_leads(column)]
    others = [column for column in others if column not in leads]

    found = TimeColumns([], every=[*dates, *chosen, *named, *leads])
    _find_date_and_time(table, found, dates, others, chosen)
    used = found.date[0]
    found.is_chosen = used in chosen
    found.other_dates = [column for column in dates if column not in (*found.date, *made)]
    if leads and used in made and not found.is_chosen:
        found.issue, found.lead = used, leads[0]
    else:
        found.issue = next((column for column in made if column is not used), None)
    if found.issue:  # the hour of a run is no site
        found.every += [c for c in others if says_issue(c.header) and names_clock(c.header)]
    if unused := [c.header for c in chosen if c not in (*found.used, found.zone)]:
        raise InputError(
            f"{table.name}: the time is taken from {listing([c.header for c in found.used])}, "
            f"and {listing(unused)} cannot add to it. With {option('time_columns')}, name one "
            "column of stamps, or a date and a time of day."
        )
    return found


def _holds_leads(column: Column) -> bool:
    """A site may be called "Horizon Park"."""
    if not says_lead(column.header) or not _mostly(column, re.compile(r".*\d").match):
        return False
    return lead_unit_seconds(column.header) is not None or not looks_measured(column)


def _find_date_and_time(
    table: Table,
    found: TimeColumns,
    dates: list[Column],
    others: list[Column],
    chosen: list[Column],
) -> None:
    """Take whole stamps, or else a date with a clock, or else with counted hours or periods."""
    clocks = [c for c in others if (c in chosen or not c.is_float) and holds_clocks(c, c in chosen)]
    clocks.sort(key=lambda column: (column not in chosen, _rank(column)))
    found.every += clocks
    parts = _sort_out([column for column in others if column not in clocks], chosen, found)
    found.date = _date_columns(table, dates, parts, chosen)
    is_apart = any(column not in dates for column in chosen)  # a time of day has been chosen
    if found.date[0] in dates and has_clock(found.date[0]) and not is_apart:
        found.other_hour = parts.get("hour")
    elif clocks and (clocks[0] in chosen or not _counted(parts, chosen)):
        found.clock = clocks[0]
    else:
        found.parts = _counted(parts, chosen) or _counted(parts, others)
        for column in others:  # one that is just called "Time" may count hours too
            if not found.parts and squashed(column.header) in ("time", "zeit", "uhrzeit"):
                found.parts["hour"] = column
                found.every.append(column)


def _sort_out(columns: list[Column], chosen: list[Column], found: TimeColumns) -> dict[str, Column]:
    """Return the counted parts of a time, and note in `found` a zone and a repeated hour's flag."""
    parts: dict[str, Column] = {}
    for column in columns:
        name, part = squashed(column.header), part_named(column.header)
        if not part and column in chosen and _mostly(column, COUNT.fullmatch):
            part = "hour" if len(column.distinct) <= 25 else "period"
        # A site may be called SP or MO too, but its values are not whole numbers.
        if part and not _mostly(column, is_fraction):
            if part != "period" or _mostly(column, lambda cell: cell[0].isdigit()):  # not "PT15M"
                parts.setdefault(part, column)
        elif looks_measured(column):
            continue
        elif re.fullmatch(r"dst(flag)?|repeated\w*|(is)?(dst|summertime)", name):
            found.repeat_flag = column
        elif name in ("timezone", "tz", "zeitzone", "utcoffset", "offset") or (
            name.startswith("zeitzone") and _mostly(column, find_zone)
        ):
            found.zone = found.zone or column
        else:
            continue
        found.every.append(column)
    return parts


def _counted(parts: dict[str, Column], among: list[Column]) -> dict[str, Column]:
    counted = ("hour", "minute", "period", *(["second"] if "minute" in parts else []))
    return {part: parts[part] for part in counted if parts.get(part) in among}


def _date_columns(
    table: Table, dates: list[Column], parts: dict[str, Column], chosen: list[Column]
) -> list[Column]:
    calendar = [parts[part] for part in ("year", "month", "day") if part in parts]
    if dates and dates[0] in chosen:
        return dates[:1]
    is_chosen = any(column in chosen for column in calendar)
    if len(calendar) == 3 and (is_chosen or not dates or says_issue(dates[0].header)):
        return calendar
    if not dates:
        raise _no_dates(table, chosen)
    wanted = [c for c in dates if says_issue(c.header) == says_issue(dates[0].header)]
    return [next(filter(has_clock, wanted), dates[0])]


def _no_dates(table: Table, chosen: list[Column]) -> InputError:
    remedy = "Write times like 2024-01-31 13:00."
    if counts := [c.header for c in table.columns if _mostly(c, split_number)]:
        remedy += f" If '{counts[0]}' holds them as numbers, name it with {option('time_columns')}."
    for column in chosen or [c for c in table.columns if has_time_word(c.header)]:
        if column.sample and not part_named(column.header) and not holds_clocks(column):
            return table.error(
                column.first_row(column.texts.index(column.sample[0])),
                column,
                f"is not a date in a known form. {remedy}",
            )
    headers = listing([column.header for column in table.columns])
    return InputError(f"{table.name} has no column of dates among {headers}. {remedy}")


@contextmanager
def offering_other_times(table: Table, found: TimeColumns) -> Iterator[None]:
    """Add to a refusal the options that take the time from other columns, if there are any."""
    try:
        yield
    except InputError as error:
        days = [date for date in (found.date[0], *found.other_dates) if not has_clock(date)]
        stamps = list(found.other_dates)
        if found.issue and found.used == days[:1]:  # then its name may mislead
            stamps.append(found.issue)
        choices = [[column] for column in stamps if has_clock(column)]
        if days:
            for column in unused_times(table, found):
                day = min(days, key=lambda day: says_end(day.header) != says_end(column.header))
                choices.append([day, column] if len(days) > 1 else [column])
        if any(map(is_zoned, (*found.used, *stamps))):  # never advise to lose the zone
            choices = [choice for choice in choices if any(map(is_zoned, choice))]
        spelt = [" ".join(f'--time-column "{c.header}"' for c in choice) for choice in choices]
        if spelt:
            offer = f"To take the time from elsewhere, give {' or '.join(spelt[:4])}"
            error.args = (f"{error} {offer} (or the setting time_columns).",)
        raise


def unused_times(table: Table, found: TimeColumns) -> list[Column]:
    """Return the other columns that may hold times of day, or count hours or periods."""
    spare = [c for c in table.columns if c not in (*found.used, *found.other_dates)]
    return [c for c in spare if holds_clocks(c, is_chosen=True) or (not found.clock and _counts(c))]


def _counts(column: Column) -> bool:
    """Recognise counts from 0 or 1 without a gap."""
    counts = {int(count[1]) for count in map(COUNT.fullmatch, column.texts) if count}
    return len(counts) > 1 and min(counts) <= 1 and max(counts) <= len(counts)
