"""Dates and times of day, as text.

A stamp is cut into its date and the rest. A long file has few distinct ones of either, which are
parsed once each. `pandas.to_datetime` reads the dates. It knows neither 24:00 nor intervals nor
zones such as CEST, so a pattern reads the rest.
"""

import datetime as dt
import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.reader.names import squashed
from mosaik_digmm.reader.options import option

# How month names start in English, German, French, Spanish, Italian, Dutch and the Nordic tongues.
_MONTHS = (
    "jan|ene|gen feb|fev mar|mrz|mrt|maa|mae apr|avr|abr may|mai|mag|mei|maj jun|juin|giu "
    "jul|juil|lug aug|aou|ago sep|set oct|okt|ott|out nov dec|dez|dic|des"
)
# For dates as `_plain` spells them, in which M3 is a month that was given by name.
_FORMATS = ("%Y %m %d", "%Y%m%d", "%d M%m %Y", "%d M%m %y", "M%m %d %Y", "%Y M%m %d")
_FORMATS_BY_ORDER = {"dmy": ("%d %m %Y", "%d %m %y"), "mdy": ("%m %d %Y", "%m %d %y")}

_NAME = r"[^\W\d_]{3,10}"
_DATE = re.compile(
    rf"(?:[^\W\d_]{{2,10}}\.?,? )??("  # after any weekday
    rf"\d{{4}} ?[-/.年 ] ?(?:\d\d?|{_NAME}) ?[-/.月 ] ?\d\d?(?:日|\.(?= |$))?(?!\d)"
    r"|\d\d? ?([-/.]) ?\d\d? ?\2 ?(?:\d{4}|\d\d)(?!\d)"
    r"|\d\d? +\d\d? +(?:19|20)?\d\d(?!\d)"
    rf"|\d\d?(?:st|nd|rd|th)?[-/. ]*(?:de )?{_NAME}[-/., ]*(?:de )?(?:\d{{4}}|\d\d)(?!\d)"
    rf"|{_NAME}[-. ]+\d\d?(?:st|nd|rd|th)?[-, ]+\d{{4}}(?!\d)"
    r"|(?:19|20)\d\d[01]\d[0-3]\d(?=(?:\d\d){0,3}(?:$|[^\d.,])))"
)
_FULL_DATE = re.compile(r"(\d{4}-\d\d-\d\d|\d\d([./])\d\d\2\d{4})[T ]?")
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


class TimeOfDay(NamedTuple):
    seconds: float  # since midnight; NaN if only a date is given
    zone: str = ""
    is_interval: bool = False


def split_stamp(stamp: str) -> tuple[str, str] | None:
    """Part a stamp into its date and the rest, or return None if it holds no date."""
    match = _DATE.match(stamp)
    if not match and (swapped := _CLOCK_FIRST.fullmatch(stamp)):
        stamp = f"{swapped[2]} {swapped[1]}"
        match = _DATE.match(stamp)
    return (match[1], stamp[match.end() :]) if match else None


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


def split_stamps(stamps: list[str]) -> tuple[list[str], list[str]]:
    """Return the dates, and the rests. ISO 8601 and others of ten characters need no search."""
    if all(map(_FULL_DATE.fullmatch, {stamp[:11] for stamp in stamps})):
        return [stamp[:10] for stamp in stamps], [stamp[10:] for stamp in stamps]
    dates, rests = [], []
    for position, stamp in enumerate(stamps):
        if not (parts := split_stamp(stamp) or split_number(stamp)):
            raise StampError(position, "is not a date. Write it like 2024-01-31 13:00.")
        dates.append(parts[0])
        rests.append(parts[1])
    return dates, rests


def is_date(cell: str) -> bool:
    """Say whether a cell is plainly a date. Bare digits could as well be a number."""
    parts = None if cell.isdigit() else split_stamp(cell)
    return parts is not None and "M0" not in _plain(parts[0])


def is_clock(cell: str) -> bool:
    pattern = r"(?i)\d\d?[AB]?[:h]\d\d|\d\d? ?[ap]m|\d\d?\s*[-\u2013]\s*\d\d?$"
    return re.match(pattern, cell) is not None and _time_of_day(cell) is not None


@lru_cache(maxsize=4096)
def _plain(date: str) -> str:
    """Spell "3. März 2024" as "3 M3 2024", whatever the locale. An unknown name is M0."""
    fields = re.findall(rf"\d+|{_NAME}", date)
    return " ".join(field if field.isdigit() else f"M{_month(field)}" for field in fields)


def _month(name: str) -> int:
    plain = squashed(name)
    return next((n for n, starts in enumerate(_MONTHS.split(), 1) if re.match(starts, plain)), 0)


def parse_dates(
    dates: list[str], order: str | None, may_be_months: bool
) -> tuple[np.ndarray, str | None]:
    """Return distinct dates as days since 1970, and the order of day and month if they show it."""
    plain = np.array([_plain(date) for date in dates], object)
    is_open = any(re.fullmatch(r"\d\d? \d\d? \d+", date) for date in plain)
    orders = ["dmy", "mdy"] if is_open and not order else [order or "dmy"]
    readings = {name: _days(plain, *_FORMATS, *_FORMATS_BY_ORDER[name]) for name in orders}
    valid = {name: days for name, days in readings.items() if not np.isnan(days).any()}
    daily = [name for name, days in valid.items() if _are_consecutive(days)]
    if is_open and not order and not daily and _are_consecutive(days := _days(plain, "%y %m %d")):
        return days, None
    if not valid:
        name = min(orders, key=lambda name: np.isnan(readings[name]).sum())
        how = f" in the order {name}" if is_open else ""
        problem = f"is not a date{how} between 1900 and 2200. Correct it."
        raise StampError(int(np.isnan(readings[name]).argmax()), problem)
    if not is_open or (len(valid) == 2 and np.array_equal(valid["dmy"], valid["mdy"])):
        return valid[orders[0]], None
    if may_be_months and any(map(_begin_months, valid.values())):
        daily = []  # the first days of a year's months, or of its January
    dotted = ["dmy"] if all("." in date for date in dates) else []  # none write month.day.year
    for fitting in (list(valid), daily, dotted):
        if len(fitting) == 1:
            return valid[fitting[0]], fitting[0]
    problem = f"may have the day or the month first. Give dmy or mdy with {option('date_order')}."
    raise StampError(int((valid["dmy"] != valid["mdy"]).argmax()), problem)


def _days(dates: np.ndarray, *formats: str) -> np.ndarray:
    """Read each date by the first format that fits it. NaN where none does."""
    days = np.full(len(dates), np.nan)
    for form in formats:
        if (unread := np.isnan(days)).any():
            read = pd.to_datetime(dates[unread], format=form, errors="coerce")
            since_1970 = read.to_numpy().astype("datetime64[D]").astype(np.int64)
            days[unread] = np.where((read.year >= 1900) & (read.year <= 2200), since_1970, np.nan)
    return days


def _are_consecutive(days: np.ndarray) -> bool:
    gaps = np.diff(np.unique(days))
    return not np.isnan(days).any() and 2 * (gaps == 1).sum() > len(gaps)


def _begin_months(days: np.ndarray) -> bool:
    return bool(pd.to_datetime(days, unit="D").is_month_start.all())


def parse_clocks(rests: list[str]) -> list[TimeOfDay]:
    clocks = []
    for position, rest in enumerate(rests):
        if (clock := _time_of_day(rest)) is None:
            raise StampError(position, "has no valid time of day. Write it like 2024-01-31 13:00.")
        clocks.append(clock)
    # "01:00-02:00" is an interval, not an offset, if the second time always follows the first.
    if all(map(_offset_follows, clocks)):
        return [TimeOfDay(clock.seconds, "", True) for clock in clocks]
    return clocks


def _time_of_day(rest: str) -> TimeOfDay | None:
    """Read what follows a date: a time of day, perhaps a zone, perhaps the end of an interval."""
    if not rest.strip():
        return TimeOfDay(np.nan)
    if not (match := _CLOCK.fullmatch(rest)):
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


def _offset_follows(clock: TimeOfDay) -> bool:
    end = re.fullmatch(r"-(\d\d?):?(\d\d)?", clock.zone)
    return end is not None and (
        0 < (3600 * int(end[1]) + 60 * int(end[2] or 0) - clock.seconds) % 86_400 <= 3600
    )
