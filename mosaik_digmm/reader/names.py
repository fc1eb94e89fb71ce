"""What a column's name says: its unit, whether it is power or forecast, and its site."""

import re
import unicodedata
from collections import Counter
from functools import lru_cache
from typing import Literal

Role = Literal["actual", "forecast"]

# The factor to MW, to MWh, or to p.u.
UNITS = {
    **{"W": 1e-6, "kW": 1e-3, "MW": 1.0, "GW": 1e3},
    **{"Wh": 1e-6, "kWh": 1e-3, "MWh": 1.0, "GWh": 1e3},
    **{"pu": 1.0, "%": 0.01},
}
_SPELLINGS = {unit.casefold(): unit for unit in UNITS} | {
    "mwh/h": "MW",
    "kwh/h": "kW",
    "perunit": "pu",
}


def _whole(pattern: str) -> re.Pattern[str]:
    """Match whole words, where underscores and camelCase part words too."""
    edge = r"(?<=[a-z])(?=[A-Z])"
    return re.compile(rf"(?:(?<![^\W_])|{edge})(?i:{pattern})(?:(?![^\W_])|{edge})")


def vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


_UNIT = re.compile(
    r"(?:(?<![^\W_])(?i:in[ _])?(?i:([kmg]w(?:h(?:/h)?)?|p\.u\.?))(?![^\W_]))"
    r"|(?<=[a-z])(MWh?|KWh?|GWh?)(?![a-z])|[\[(]\s*(?i:(wh?|%|pu|per.unit))\s*[\])]|[_ ](pu)$"
)
_OTHER_UNIT = re.compile(
    r"(?i)m/s|km/h|°|€|\$|£|[\[(]\s*(deg\w*|rpm|hz|k?v|a|[km]?var?h?|h?pa|m|c|k|eur.*|usd.*)\s*[\])]"
)
_WEATHER = _whole(
    r"[a-z]*(?:speed|direction|temperatur[ae]?|geschwindigkeit|richtung|snelheid|richting)"
    r"|w?spd|w?dir|temp|w[sd](?:[1-9]\d?0m?)?|^[uv]100?m?$|t2m|velocity|vitesse|velocidad"
    r"|gusts?|humidity|rh|pressure|density|irradiance|radiation|ghi|dni|dhi|pitch|yaw|rpm"
)
_QUANTILE = _whole(r"(?:(?:p|q|quantile|percentile)[ _]?|(?=0\.|\d+ ?%))(\d\d?(?:\.\d+)?)(?: ?%)?")
_FORECAST = (
    r"forecast(?:s|ed)?|fcst|fc|pred(?:icted|iction)?|prognos[ei]s?|pr[eé]visi[oó]ne?|prevista"
    r"|day[-_ ]?ahead|intra[-_ ]?day"
)
_ACTUAL = (
    r"actuals?|measured|measurements?|metered|observed|obs|reali[sz]ed|r[eé]alis[eé]e?|istwert"
    r"|hochrechnung|real[-_ ]?time"
)
_ROLES: dict[Role, re.Pattern[str]] = {"forecast": _whole(_FORECAST), "actual": _whole(_ACTUAL)}
_FILLER = _whole(
    r"(?:active[-_ ]?)?power|generation|production|output|aggregated|values?|quantity|leistung"
    r"|(?:original|calculated) resolutions?"
)
SITE_WORDS = vocabulary(
    "site name farm windfarm park windpark plant turbine wtg station generator asset duid anlage "
    "standort dwg"
)
TOTAL_WORDS = vocabulary("total totals totale totalt totaal sum summe gesamt")
_GROUP_WORDS = vocabulary("zone area region unit node bus location series dataset resource bmu id")
KIND_SPELLINGS = {
    "wind": vocabulary(
        "wind windpower windfarm windturbine windonshore windoffshore onshorewind offshorewind "
        "onshore offshore eolien eolica"
    ),
    "solar": vocabulary(
        "solar solarpower solarpv pv sun photovoltaic photovoltaics photovoltaik solaire"
    ),
    "load": vocabulary("load loads demand consumption consumer last verbrauch consommation"),
}
_CURRENCIES = vocabulary(
    "eur usd gbp chf dkk nok sek pln czk huf ron bgn hrk rsd uah aud nzd cad jpy cny inr brl zar"
)
_CURRENCY_SIGNS = {"€": "EUR", "£": "GBP", "zł": "PLN", "$": "$"}
ZONE_WORDS = vocabulary(
    "utc gmt wet west bst cet cest mez mesz eet eest aest aedt est edt cst cdt mst mdt pst pdt "
    "ept cpt mpt ppt"
)
_PIECES = ZONE_WORDS | vocabulary(
    "date time stamp hour interval period start beginning begin ending end settlement delivery "
    "trading local valid target reference ref init base run forecast"
)
_PIECE = re.compile("|".join(sorted(_PIECES, key=lambda piece: (-len(piece), piece))))


@lru_cache(maxsize=16_384)
def words(name: str) -> tuple[str, ...]:
    """Split a name into lower-case words without accents, at camelCase too."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", spaced))
    return tuple(re.findall(r"[^\W_]+", plain.casefold()))


def time_words(header: str) -> list[str]:
    """Split a header into words, also where they run together as in INTERVALENDGMT."""
    found: list[str] = []
    for word in words(header):
        pieces = _PIECE.findall(word)
        found += pieces if "".join(pieces) == word else [word]
    return found


def squashed(name: str) -> str:
    return "".join(words(name))


def announces_names(header: str) -> bool:
    """Say whether a header such as "site", "Farm name" or "ZONEID" announces names."""
    name = squashed(header).removesuffix("id").removesuffix("code").removesuffix("name")
    named = [word for word in words(header) if word not in ("wind", "no", "number", "price")]
    known = SITE_WORDS | _GROUP_WORDS
    return name in known or (bool(named) and known.issuperset(named))


def announces_sites(header: str) -> bool:
    """Say whether those are names of sites, rather than of zones or other groups."""
    return announces_names(header) and any(word in squashed(header) for word in SITE_WORDS)


def kind_named(text: str) -> str | None:
    """Return the kind of site if the text is nothing but a spelling of one."""
    return next((kind for kind, known in KIND_SPELLINGS.items() if squashed(text) in known), None)


def unit_named(text: str) -> str | None:
    """Return the unit if the text is nothing but one."""
    return _SPELLINGS.get(re.sub(r"[\s.\[\]()_-]", "", text).casefold())


def unit_in(name: str) -> str | None:
    found = list(_UNIT.finditer(name))
    return unit_named(found[-1][found[-1].lastindex or 0]) if found else None


def currency_in(text: str) -> str:
    """Return the code of the one currency that the text names, "$" for any dollar, or ''."""
    codes = {word.upper() for word in words(text) if word in _CURRENCIES}
    codes = codes or {code for sign, code in _CURRENCY_SIGNS.items() if sign in text}
    return codes.pop() if len(codes) == 1 else ""


def are_other_currencies(one: str, other: str) -> bool:
    if "$" in (one, other):
        one, other = ("$" if code.endswith("D") else code for code in (one, other))
    return bool(one and other) and one != other


def told_apart_by_letter(names: list[str]) -> set[str]:
    """Return names like "Park (A)" and "Park (W)", in which a letter tells sites apart."""
    found = {name: re.fullmatch(r"(.*\S)\s*[\[(][A-Z][\])]", name) for name in names}
    stems = Counter(match[1] for match in found.values() if match)
    return {name for name, match in found.items() if match and stems[match[1]] > 1}


def has_other_unit(name: str) -> bool:
    return _OTHER_UNIT.search(name) is not None


def names_weather(name: str) -> bool:
    """Recognise "wind_speed" and "Temp2m", unless a unit of power says otherwise."""
    without_height = re.sub(r"(?<=[^\W\d]{3})\d", " ", name)
    return not unit_in(name) and _WEATHER.search(without_height) is not None


def quantile_levels(names: list[str]) -> dict[str, float]:
    """Return the percent of names like P10, P50 and P90, but not of sites like P1, P2 and P3."""
    families: dict[str, dict[str, float]] = {}
    for name in names:
        if found := _QUANTILE.search(name):
            percent = float(found[1]) * (100 if found[1].startswith("0.") else 1)
            families.setdefault(without_quantile(name), {})[name] = round(percent, 1)
    levels: dict[str, float] = {}
    for family in families.values():
        own = set(family.values())
        is_usual = all(percent % 5 == 0 or round(100 - percent, 1) in own for percent in own - {99})
        if is_usual and (50 in own or min(own) < 50 < max(own)):
            levels |= family
    return levels


def without_quantile(name: str) -> str:
    return _removed(name, _QUANTILE)


@lru_cache(maxsize=16_384)
def role_in(name: str) -> Role | None:
    for role, pattern in _ROLES.items():
        if pattern.search(name):
            return role
    # Lower-case field names run their words together.
    return "forecast" if "forecast" in name.casefold() else None


def without_unit(name: str) -> str:
    return _removed(name, _UNIT)


@lru_cache(maxsize=16_384)
def site_in(name: str) -> str:
    """Return the name without its unit and words such as "actual"; '' if that leaves nothing."""
    site = _removed(name, _UNIT, *_ROLES.values())
    bare = _removed(site, _FILLER)
    # A plain "Power Creek" is a site's own name, whereas "Creek power [MW]" describes one.
    return bare if site != name or not bare else name


@lru_cache(maxsize=16_384)
def site_key(name: str) -> str:
    """Return what two spellings of one site have in common."""
    return squashed(_removed(site_in(name), _FILLER))


def _removed(name: str, *patterns: re.Pattern[str]) -> str:
    rest = name
    for pattern in patterns:
        rest = pattern.sub("\0", rest)
    if rest == name:
        return name
    rest = re.sub(r"[\[(\uff08][\s\0]*[\])\uff09]", "\0", rest)
    return re.sub(r"[\s_\-/:,.]*\0[\s_\-/:,.\0]*", " ", rest).strip()


def spelt_as(name: str, known: list[str]) -> list[int]:
    """Return the positions of the closest spellings of a site among `known`."""
    if name in known:
        return [i for i, other in enumerate(known) if other == name]
    for form in (str.casefold, squashed, site_key):
        sought = form(name)
        if sought and (found := [i for i, other in enumerate(known) if form(other) == sought]):
            return found
    return []


def usual_spellings(names: list[str], counts: list[int]) -> list[str]:
    """Replace names that differ only in case, width or a full stop by the commonest of them."""
    forms = [unicodedata.normalize("NFKC", name).casefold().rstrip(". ") for name in names]
    usual: dict[str, str] = {}
    for i in sorted(range(len(names)), key=lambda i: -counts[i]):
        usual.setdefault(forms[i], names[i])
    return [usual[form] for form in forms]
