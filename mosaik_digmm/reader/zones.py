"""Time zones by name, abbreviation or offset."""

import datetime as dt
import re
import zoneinfo
from functools import cache

from mosaik_digmm.errors import InputError, did_you_mean
from mosaik_digmm.reader.names import ZONE_WORDS, time_words

# Standard time, summer time, hours east of UTC in winter, and a zone that changes between them.
_SEASONS = (
    ("WET", "WEST", 0, "Europe/Lisbon"),
    ("GMT", "BST", 0, "Europe/London"),
    ("CET", "CEST", 1, "Europe/Brussels"),
    ("MEZ", "MESZ", 1, "Europe/Berlin"),
    ("EET", "EEST", 2, "Europe/Helsinki"),
    ("AEST", "AEDT", 10, "Australia/Sydney"),
    ("EST", "EDT", -5, "America/New_York"),
    ("CST", "CDT", -6, "America/Chicago"),
    ("MST", "MDT", -7, "America/Denver"),
    ("PST", "PDT", -8, "America/Los_Angeles"),
)
_PREVAILING = {
    "EPT": "America/New_York",
    "CPT": "America/Chicago",
    "MPT": "America/Denver",
    "PPT": "America/Los_Angeles",
}
# Continental operators write these for the local clock all year round.
_ALL_YEAR = ("WET", "CET", "MEZ", "EET")
_SIGN = "[-+\u2212\u2013]"
_OFFSET = re.compile(rf"(?:UTC|GMT)?\s*({_SIGN})\s*(0?\d|1[0-4])(?:[:.]?([0-5]\d)|[.,](\d|75))?")
_UTC = re.compile(rf"(?i)(?:UTC|GMT)(\s*{_SIGN}\s*\d+(?:[:.,]\d+)?)?(?:(?![a-z/])|(?=time|date))")


@cache
def _zone_names() -> dict[str, str]:
    return {name.casefold(): name for name in sorted(zoneinfo.available_timezones())}


def _fixed(hours: float) -> dt.tzinfo:
    return dt.timezone(dt.timedelta(hours=hours))


def find_zone(name: str, beside: frozenset[str] = frozenset()) -> dt.tzinfo | None:
    """Return the zone that `name` means in a column that also holds the names `beside`."""
    upper = name.strip().upper()
    if upper in ("Z", "UTC", "GMT"):
        return dt.UTC
    if offset := _OFFSET.fullmatch(upper):
        sign, whole, minutes, decimals = offset.groups("0")
        east = float(f"{whole}.{decimals}") + int(minutes) / 60
        return _fixed(east if sign == "+" else -east)
    for winter, summer, hours, zone in _SEASONS:
        if upper == summer:
            return _fixed(hours + 1)
        if upper == f"{winter}/{summer}" or (upper == winter in _ALL_YEAR and summer not in beside):
            return zoneinfo.ZoneInfo(zone)
        if upper == winter:
            # CST alone may be Chicago's or China's.
            return _fixed(hours) if winter != "CST" or summer in beside else None
    if known := _PREVAILING.get(upper) or _zone_names().get(upper.casefold()):
        return zoneinfo.ZoneInfo(known)
    return None


def zone_named(name: str) -> dt.tzinfo:
    if zone := find_zone(str(name)):
        return zone
    if str(name).strip().upper() == "CST":
        raise InputError(
            "The time zone 'CST' may be America/Chicago, UTC-06:00 or Asia/Shanghai. Give one of "
            "these."
        )
    names = list(_zone_names().values())
    cities = [zone for zone in names if zone.casefold().endswith(f"/{name}".casefold())]
    hint = f"Did you mean '{cities[0]}'?" if cities else did_you_mean(name, names)
    hint = hint or "Give one such as Europe/Berlin, America/Chicago, UTC or UTC+01:00."
    raise InputError(f"Unknown time zone '{name}'. {hint}")


def zone_in(header: str) -> dt.tzinfo | None:
    """Return the zone that a header such as "HourUTC" or "Time (CET/CEST)" names."""
    if found := re.search(r"(?i)Etc/GMT[+-]\d+", header):  # whose sign is the other way round
        return find_zone(found[0])
    if found := _UTC.search(header):
        return find_zone(found[1] or "UTC")
    for name in re.findall(r"[A-Za-z]+(?:/[A-Za-z_]+)+", header):
        if zone := find_zone(name):
            return zone
    names = [word.upper() for word in time_words(header) if word in ZONE_WORDS]
    # In small letters, these two are ordinary words.
    names = [name for name in names if name not in ("WET", "WEST") or name in header]
    return (find_zone("/".join(names)) or find_zone(names[0])) if names else None


def zones_in(line: str) -> list[dt.tzinfo]:
    """Return the zones that a title names, but not that of a stamp, as in "Saved 10:00 UTC"."""
    seasons = "|".join(rf"{winter}\W+(?:or |and )?{summer}" for winter, summer, *_ in _SEASONS)
    places = r"Etc/GMT[+-]\d+|[a-z]+(?:/[a-z_]+)+"
    words = rf"[a-z]+(?: ?{_SIGN} ?[\d:.,]*\d)?"
    names = rf"(?i)(?<![\w/])(?<!:\d\d | [ap]m )(?:{seasons}|{places}|{words})"
    return list(filter(None, map(zone_in, re.findall(names, line))))
