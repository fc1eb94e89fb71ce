"""Find the columns that together say when a row is."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

from mosaik_digmm.data._header import TIME_WORDS
from mosaik_digmm.data._messages import listing
from mosaik_digmm.data._names import squashed, vocabulary, words
from mosaik_digmm.data._numbers import is_fraction, looks_measured
from mosaik_digmm.data._stamps import is_clock, is_date, split_number, split_stamp
from mosaik_digmm.data._table import Column, Table
from mosaik_digmm.data._zones import find_zone
from mosaik_digmm.errors import InputError

_END = vocabulary("end ending ended to until till bis ende fin fine tot he hourending endtime")
_START = vocabulary("start starting begin beginning from von debut inicio van hb starttime")
_ISSUE = re.compile("issue|publi|creat|updat|chang|modif|revis|origin|vintage|run(?:time|date|$)")
_PARTS = {
    "year": vocabulary("year yr yyyy jahr annee ano anno jaar"),
    "month": vocabulary("month mo mm monat mois mes mese maand"),
    "day": vocabulary("day dd dy tag jour dia giorno dag"),
    "hour": vocabulary("hour hours hr hh he hb hourending stunde heure hora ora uur"),
    "minute": vocabulary("minute minutes min minuto"),
    "second": vocabulary("second seconds sec"),
    "period": vocabulary("period periode periodo interval sp ptu pte isp quarter settlementperiod"),
    "calendar": vocabulary("week weekday dow doy"),
}
_QUALIFIERS = (
    _END | _START | vocabulary("of the settlement trading delivery opr local utc no id number")
)
_FORMATS = vocabulary("stamp s ms sec seconds excel serial valid target and in interval gmt")


@dataclass
class TimeColumns:
    date: list[Column]  # one column, or year, month and day
    clock: Column | None = None
    zone: Column | None = None
    repeat_flag: Column | None = None
    parts: dict[str, Column] = field(default_factory=dict)  # hour, minute, second, period
    every: list[Column] = field(default_factory=list)  # with those passed over: none holds values


def says_end(header: str) -> bool:
    # "Time to" is an end, but "Time converted to UTC" is not.
    named = [word for word in words(header) if word != "to" or len(words(header)) < 3]
    return bool(_END.intersection(named)) and not says_start(header)


def says_start(header: str) -> bool:
    return bool(_START.intersection(words(header)))


def _mostly(column: Column, test: Callable[[str], bool]) -> bool:
    return 2 * sum(map(test, column.sample)) >= len(column.sample) > 0


def _part_named(header: str) -> str | None:
    named = words(header)
    core = [word for word in named if word not in _QUALIFIERS] or list(named)
    if core[1:] == ["day"]:  # "hour of day"
        core = core[:1]
    return next((p for p, names in _PARTS.items() if len(core) == 1 and core[0] in names), None)


def _is_time_number(cell: str) -> bool:
    return split_number(cell) is not None


def _holds_dates(column: Column) -> bool:
    if column.is_datetime or (not column.is_float and _mostly(column, is_date)):
        return True
    return _names_time(column.header) and _mostly(column, _is_time_number)


def _names_time(header: str) -> bool:
    """Numbers are times only under a name like "Unix time", not one like "day ahead"."""
    named = set(words(header))
    return bool(named & TIME_WORDS) and named <= TIME_WORDS | _QUALIFIERS | _FORMATS


def _has_clock(column: Column) -> bool:
    """Say whether the stamps tell the hours of a day apart."""
    if column.is_datetime:
        return bool((column.cells.dropna() != column.cells.dropna().dt.normalize()).any())
    rests = set()
    for cell in column.distinct[:2000]:
        if isinstance(cell, float):
            if cell % 1 or cell > 3e8:
                return True
        elif parts := split_stamp(cell):
            rests.add(re.sub(r"[+-]\d\d:\d\d$", "", parts[1]))
        elif _is_time_number(cell) and not re.fullmatch(r"\d{5}", cell):
            return True
    return len(rests) > 1


def _is_issue_time(column: Column) -> bool:
    """Say whether the column tells when a value was made, not the time that it is for."""
    return _ISSUE.search(squashed(column.header)) is not None


def _rank(column: Column) -> tuple[bool, ...]:
    """Prefer the time that a value is for, round times, an interval's start, and a zone."""
    header = column.header
    zoned = re.search(r"(?i)utc|gmt", header) or any(
        re.search(r":\d\d ?(Z|[+-]\d\d:?\d\d)$", cell) for cell in column.sample[:5]
    )
    uneven = any(re.search(r":\d\d:(?!00)\d\d|:\d[1-46-9]\b", cell) for cell in column.sample)
    return _is_issue_time(column), uneven, says_end(header), not zoned


def find_time_columns(table: Table) -> TimeColumns:
    columns = [column for column in table.columns if not column.is_series]
    dates = sorted(filter(_holds_dates, columns), key=_rank)
    others = [column for column in columns if column not in dates]
    clocks = sorted((c for c in others if not c.is_float and _holds_clocks(c)), key=_rank)
    found = TimeColumns([], every=[*dates, *clocks])
    parts: dict[str, Column] = {}
    for column in others:
        name = squashed(column.header)
        if column in clocks:
            continue
        # A site may be called SP or MO too, but its values are not whole numbers.
        if (part := _part_named(column.header)) and not _mostly(column, is_fraction):
            if part != "period" or _mostly(column, lambda cell: cell[0].isdigit()):  # not "PT15M"
                parts.setdefault(part, column)
        elif looks_measured(column):
            continue
        elif re.fullmatch(r"dst(flag)?|repeated\w*|(is)?(dst|summertime)", name):
            found.repeat_flag = column
        elif name in ("timezone", "tz", "zeitzone", "utcoffset", "offset") or (
            name.startswith("zeitzone") and _mostly(column, lambda cell: bool(find_zone(cell)))
        ):
            found.zone = found.zone or column
        else:
            continue
        found.every.append(column)

    wanted = [column for column in dates if _is_issue_time(column) == _is_issue_time(dates[0])]
    if timed := [column for column in wanted if _has_clock(column)]:
        found.date = timed[:1]
        return found
    if {"year", "month", "day"} <= parts.keys() and (not dates or _is_issue_time(dates[0])):
        found.date = [parts["year"], parts["month"], parts["day"]]
    elif dates:
        found.date = dates[:1]
    else:
        raise InputError(
            f"{table.name} has no column of dates among "
            f"{listing([column.header for column in table.columns])}. "
            "Add one named 'time', with stamps like 2024-01-31 13:00."
        )
    if clocks:
        found.clock = clocks[0]
    else:
        counted = ("hour", "minute", "period", *(["second"] if "minute" in parts else []))
        found.parts = {part: parts[part] for part in counted if part in parts}
        # A column just called "Time" may count hours too.
        for column in others:
            if not found.parts and squashed(column.header) in ("time", "zeit", "uhrzeit"):
                found.parts["hour"] = column
                found.every.append(column)
    return found


def _holds_clocks(column: Column) -> bool:
    named = (TIME_WORDS | _PARTS["hour"] | _PARTS["period"]).intersection(words(column.header))
    if _mostly(column, lambda cell: is_clock(cell) and (bool(named) or ":" in cell)):
        return True
    compact = re.compile(r"([01]\d|2[0-4])\.?[0-5][05](\.00)?")  # 00.15 or 0015
    return (
        _names_time(column.header)
        and _part_named(column.header) != "year"
        and _mostly(column, lambda cell: bool(compact.fullmatch(cell)))
    )
