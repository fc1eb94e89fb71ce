"""What the name of a time column says: start or end, issue or delivery, hour or period."""

import re

from mosaik_digmm.reader.cells.header import TIME_WORDS
from mosaik_digmm.reader.names import ZONE_WORDS, squashed, time_words, vocabulary, words

_END = vocabulary("end ending ended ends to until till til bis ende fin fine tot he hasta slutt")
_START = vocabulary("start starting begin beginning from von debut inicio van hb fra desde")
_ISSUE_STEMS = re.compile(
    "issue|publi|creat|updat|chang|modif|revis|origin|vintage|evaluat|generated|retriev|download"
    "|ingest|receiv|submit|export|fetch|erstell|emisi|emissi|asof|run(?:time|date|$)"
)
_ISSUE = vocabulary(
    "ref reference init initial initialised initialized initialisation initialization base basis "
    "run made cycle analysis posted released release computed calculated execution cutoff"
)
_RECORD_STEMS = re.compile("creat|updat|chang|modif|retriev|download|ingest|export|fetch")
_ISSUE_STAMP = re.compile(
    "(issued|published|(issue|publish|ref|reference|init)(date|time))(at|time|stamp|utc)*"
)
_LEAD = vocabulary("lead leadtime horizon hors step valid")
_LEAD_UNITS = {
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hors", "hour", "hours"), 3600),
    **dict.fromkeys(("s", "sec", "seconds"), 1),
    "days": 86_400,
}
_DELIVERY = _START | vocabulary(
    "valid target delivery interval period settlement trading operating opr mtu effective for"
)
_PARTS = {
    "year": vocabulary("year yr yyyy jahr annee ano anno jaar"),
    "month": vocabulary("month mo mm monat mois mes mese maand"),
    "day": vocabulary("day dd dy tag jour dia giorno dag"),
    "hour": vocabulary("hour hours hr hh he hb stunde heure hora ora uur"),
    "minute": vocabulary("minute minutes min minuto"),
    "second": vocabulary("second seconds sec"),
    "period": vocabulary("period periode periodo interval sp ptu pte isp quarter"),
    "calendar": vocabulary("week weekday dow doy"),
}
_QUALIFIERS = (
    _END
    | _START
    | (ZONE_WORDS - {"west", "wet"})
    | vocabulary("of the settlement trading delivery opr local no id number")
)
_FORMATS = vocabulary("stamp s ms sec seconds excel serial valid target and in interval")


def says_end(header: str) -> bool:
    # "Time to" is an end, but "Time converted to UTC" is not.
    named = time_words(header)
    named = [word for word in named if word != "to" or len(words(header)) < 3]
    return bool(_END.intersection(named)) and not says_start(header)


def says_start(header: str) -> bool:
    return bool(_START.intersection(time_words(header)))


def says_issue(header: str) -> bool:
    """Say whether a column tells when a value was made, not the time that it is for."""
    return bool(_ISSUE_STEMS.search(squashed(header)) or _ISSUE.intersection(time_words(header)))


def says_delivery(header: str) -> bool:
    """Say whether a column is named as the time that a value is for."""
    return bool(_DELIVERY.intersection(time_words(header)))


def says_lead(header: str) -> bool:
    named = set(time_words(header))
    return bool(named & _LEAD) or ("ahead" in named and bool(named & _LEAD_UNITS.keys()))


def issue_rank(header: str) -> tuple[bool, bool]:
    """Of several such columns, prefer the issue to the time at which a record was handled."""
    name = squashed(header)
    return not re.search("issue|publi", name), bool(_RECORD_STEMS.search(name))


def lead_unit_seconds(header: str) -> int | None:
    return next((_LEAD_UNITS[word] for word in time_words(header) if word in _LEAD_UNITS), None)


def part_named(header: str) -> str | None:
    """Return "year", "hour", "period" or another part of a time that a header names."""
    named = time_words(header)
    core = [word for word in named if word not in _QUALIFIERS]
    core = core or [word for word in named if word not in ZONE_WORDS]
    if core[1:] == ["day"]:  # "hour of day"
        core = core[:1]
    return next((p for p, names in _PARTS.items() if len(core) == 1 and core[0] in names), None)


def names_time(header: str) -> bool:
    """Numbers are times only under a name like "Unix time", not one like "day ahead"."""
    named = set(time_words(header))
    if _ISSUE_STAMP.fullmatch(squashed(header)):
        return True
    return bool(named & TIME_WORDS) and named <= TIME_WORDS | _QUALIFIERS | _FORMATS


def names_clock(header: str) -> bool:
    return bool((TIME_WORDS | _PARTS["hour"] | _PARTS["period"]).intersection(time_words(header)))
