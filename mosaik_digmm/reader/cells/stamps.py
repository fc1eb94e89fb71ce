"""Dates and times of day, as text."""

import datetime as dt
import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mosaik_digmm.reader.names import squashed
from mosaik_digmm.reader.options import option

# How month names start in English, German, French, Spanish, Italian, Dutch and the Nordic tongues.
_MONTHS = (
    "jan ene gen",
    "feb fev",
    "mar mrz mrt maa mae",
    "apr avr abr",
    "may mai mag mei maj",
    "jun juin giu",
    "jul juil lug",
    "aug aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez dic des",
)
_NAME = r"[^\W\d_]{3,10}"
_DATE = re.compile(
    rf"(?:[^\W\d_]{{2,10}}\.?,? )??(?:"  # a weekday
    rf"(?P<y1>\d{{4}}) ?[-/.年 ] ?(?P<m1>\d\d?|{_NAME}) ?[-/.月 ] ?(?P<d1>\d\d?)(?:日|\.(?= |$))?"
    rf"|(?P<d2>\d\d?) ?(?P<mark>[-/.]) ?(?P<m2>\d\d?) ?(?P=mark) ?(?P<y2>\d{{4}}|\d\d)"
    rf"|(?P<d7>\d\d?)(?P<space> ) *(?P<m7>\d\d?) +(?P<y7>(?:19|20)\d\d|\d\d)"
    rf"|(?P<d3>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?:de )?(?P<m3>{_NAME})"
    rf"[-/., ]+(?:de )?(?P<y3>\d{{4}}|\d\d)"
    rf"|(?P<d6>\d\d)(?P<m6>{_NAME})(?P<y6>\d{{4}}|\d\d)"
    rf"|(?P<m4>{_NAME})[-. ]+(?P<d4>\d\d?)(?:st|nd|rd|th)?[-, ]+(?P<y4>\d{{4}})"
    rf")(?!\d)|(?P<y5>(?:19|20)\d\d)(?P<m5>[01]\d)(?P<d5>[0-3]\d)(?=(?:\d\d){{0,3}}(?:$|[^\d.,]))"
)
_CLOCK = re.compile(
    r"(?i)[T\s,_:-]*(?:at |HE ?|H)?(?P<h>\d\d?)(?:[AB](?=:))?"
    r"(?:[:.h ]?(?P<m>\d\d)(?:(?:[:.]| (?=\d\d$))?(?P<s>\d\d(?:[.,]\d+)?))?|h)?(?!\d)"
    r"\s*(?:(?P<half>[ap])\.? ?m\b\.?)?(?:\s*(?:uhr|DST|\*))?(?P<tail>.*)"
)
_OFFSET = re.compile(r"(?i)\s*\(?(?:UTC|GMT)?([+-]\d\d?(?::?\d\d)?)(?=$|[\s/\[()])")
_UNTIL = re.compile(r"(?i)\s*(?:[-/~\u2013\u2014]|to|bis)\s*(?=\w).*\d")
_ZONE = re.compile(r"\s*[(\[]?(Z|[A-Za-z]{2,}(?:/[A-Za-z_]+)*(?:[+-][\d:]+)?)[)\]]?")
_CLOCK_FIRST = re.compile(r"(?i)(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?)[ ,]+(.+)")


class StampError(ValueError):
    """Holds the position of an unusable stamp, and a message that goes on from the quoted cell."""


@dataclass(frozen=True)
class TimeOfDay:
    seconds: float  # since midnight; NaN if only a date is given
    zone: str = ""
    is_interval: bool = False


def _month(name: str) -> int:
    if name.isdigit():
        return int(name)
    plain = squashed(name)
    return next((n for n, s in enumerate(_MONTHS, 1) if plain.startswith(tuple(s.split()))), 0)


@lru_cache(maxsize=4096)
def _date_fields(date: str) -> tuple[int, int, int, str]:
    """Return year, month and day (day first if open), and the mark if the order is open."""
    match = _DATE.match(date)
    assert match
    fields = {
        name[0]: value for name, value in match.groupdict().items() if value and name[1:].isdigit()
    }
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 2000 if year < 70 else 1900
    return year, _month(fields["m"]), int(fields["d"]), match["mark"] or match["space"] or ""


def split_stamp(stamp: str) -> tuple[str, str] | None:
    """Part a stamp into its date and the rest, or return None if it holds no date."""
    match = _DATE.match(stamp)
    if not match and (swapped := _CLOCK_FIRST.fullmatch(stamp)):
        stamp = f"{swapped[2]} {swapped[1]}"
        match = _DATE.match(stamp)
    return (match[0], stamp[match.end() :]) if match else None


def split_number(cell: str) -> tuple[str, str] | None:
    """Return date and time of a compact date, a serial day from 1954 on, or a Unix time."""
    if not re.fullmatch(r"\d+([.,]\d+)?(e\+\d+)?", cell):
        return None
    if parts := split_stamp(cell):
        return parts
    number = float(cell.replace(",", "."))
    if 20_000 < number < 80_000:
        # Serial days are often saved with five decimals, which is good to the minute only.
        moment = dt.datetime(1899, 12, 30) + dt.timedelta(minutes=round(number * 1440))
        return moment.date().isoformat(), moment.time().isoformat()
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 < number / per_second < 7e9:
            moment = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=round(number / per_second))
            return moment.date().isoformat(), f"{moment.time().isoformat()}Z"
    return None


def is_date(cell: str) -> bool:
    """Say whether a cell is plainly a date. Bare digits could as well be a number."""
    parts = None if cell.isdigit() else split_stamp(cell)
    return parts is not None and _date_fields(parts[0])[1] > 0


def is_clock(cell: str) -> bool:
    pattern = r"(?i)\d\d?[AB]?[:h]\d\d|\d\d? ?[ap]m|\d\d?\s*[-\u2013]\s*\d\d?$"
    return re.match(pattern, cell) is not None and parse_clock(cell) is not None


@lru_cache(maxsize=4096)
def parse_clock(rest: str) -> TimeOfDay | None:
    """Read what follows a date: a time of day, perhaps a zone, perhaps the end of an interval."""
    if not rest.strip():
        return TimeOfDay(np.nan)
    match = _CLOCK.fullmatch(rest)
    if not match:
        return None
    hour, minute = int(match["h"]), int(match["m"] or 0)
    second = float((match["s"] or "0").replace(",", "."))
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    seconds = round(3600 * hour + 60 * minute + second)
    if minute > 59 or second >= 61 or seconds > 86_400:
        return None
    tail, zone = match["tail"], ""
    if found := _OFFSET.match(tail) or (not _UNTIL.match(tail) and _ZONE.match(tail)):
        zone, tail = found[1], tail[found.end() :].lstrip(")")
    is_interval = _UNTIL.match(tail) is not None
    if is_interval and not zone:
        end = re.search(r"[(\[]([^()\[\]]+)[)\]]$|(?<![A-Za-z])(?![AP]M)([A-Z]{3,4}|Z)$", tail)
        zone = (end[1] or end[2]) if end else ""
    elif tail.strip() and not is_interval and not re.fullmatch(r"\s*[(\[].*[)\]]", tail):
        return None
    return TimeOfDay(seconds, zone, is_interval)


def parse_clocks(rests: list[str]) -> list[TimeOfDay]:
    clocks = []
    for position, rest in enumerate(rests):
        if (clock := parse_clock(rest)) is None:
            raise StampError(position, "has no valid time of day. Write it like 2024-01-31 13:00.")
        clocks.append(clock)
    # "01:00-02:00" is an interval, not an offset, if the second time always follows the first.
    if all(map(_offset_follows, clocks)):
        return [TimeOfDay(clock.seconds, "", True) for clock in clocks]
    return clocks


def _offset_follows(clock: TimeOfDay) -> bool:
    end = re.fullmatch(r"-(\d\d?):?(\d\d)?", clock.zone)
    return end is not None and (
        0 < (3600 * int(end[1]) + 60 * int(end[2] or 0) - clock.seconds) % 86_400 <= 3600
    )


def parse_dates(dates: list[str], order: str | None) -> tuple[np.ndarray, str | None]:
    """Return distinct dates as days since 1970, and the order of day and month if they show it."""
    fields = [_date_fields(date) for date in dates]
    marks = {mark for *_, mark in fields if mark}
    orders = [order or "dmy"] if order or not marks else ["dmy", "mdy"]
    readings = {name: np.array([_day(*date, name) for date in fields]) for name in orders}
    valid = {name: days for name, days in readings.items() if not np.isnan(days).any()}
    if marks and not order and not any(re.search(r"\d{4}", date) for date in dates):
        # With two-digit years, the year may come first too.
        days = np.array([_day(2000 + d, m, y % 100, "", "") for y, m, d, _ in fields])
        if _consecutive(days) and not any(map(_consecutive, valid.values())):
            return days, None
    if not valid:
        name = min(orders, key=lambda name: np.isnan(readings[name]).sum())
        how = f" in the order {name}" if marks else ""
        raise StampError(
            int(np.isnan(readings[name]).argmax()),
            f"is not a date{how} between 1900 and 2200. Correct it.",
        )
    if not marks or (len(valid) == 2 and np.array_equal(valid["dmy"], valid["mdy"])):
        return next(iter(valid.values())), None
    fitting = [name for name, days in valid.items() if len(valid) == 1 or _consecutive(days)]
    if len(fitting) == 1:
        return valid[fitting[0]], fitting[0]
    if marks == {"."}:
        return valid["dmy"], "dmy"  # no locale writes month.day.year
    raise StampError(
        int((valid["dmy"] != valid["mdy"]).argmax()),
        f"may have the day or the month first. Give dmy or mdy with {option('date_order')}.",
    )


def _day(year: int, month: int, day: int, mark: str, order: str) -> float:
    if mark and order == "mdy":
        month, day = day, month
    try:
        return (
            (dt.date(year, month, day) - dt.date(1970, 1, 1)).days
            if 1900 <= year <= 2200
            else np.nan
        )
    except ValueError:
        return np.nan


def _consecutive(days: np.ndarray) -> bool:
    gaps = np.diff(np.unique(days))
    return len(gaps) > 0 and not np.isnan(days).any() and 2 * (gaps == 1).sum() > len(gaps)
