"""ENTSO-E's XML documents: time series, each of periods, each of numbered points.

https://transparency.entsoe.eu/content/static_content/Static%20content/web%20api/Guide.html
"""

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, listing, warn
from mosaik_digmm.reader import limits
from mosaik_digmm.reader.cells.table import Column, Table

_PRODUCTION_TYPES = {
    "B01": "Biomass",
    "B02": "Fossil Brown coal/Lignite",
    "B03": "Fossil Coal-derived gas",
    "B04": "Fossil Gas",
    "B05": "Fossil Hard coal",
    "B06": "Fossil Oil",
    "B07": "Fossil Oil shale",
    "B08": "Fossil Peat",
    "B09": "Geothermal",
    "B10": "Hydro Pumped Storage",
    "B11": "Hydro Run-of-river and poundage",
    "B12": "Hydro Water Reservoir",
    "B13": "Marine",
    "B14": "Nuclear",
    "B15": "Other renewable",
    "B16": "Solar",
    "B17": "Waste",
    "B18": "Wind Offshore",
    "B19": "Wind Onshore",
    "B20": "Other",
    "B25": "Energy storage",
}
_UNITS = {"MAW": "MW", "KWT": "kW", "MWH": "MWh", "KWH": "kWh", "GWH": "GWh"}
_PROCESSES = {"A16": "Actual", **dict.fromkeys(("A01", "A18", "A31", "A40"), "Forecast")}
_IMBALANCE = "Imbalance [MW]"
_TO_MW = {"MAW": 1.0, "MWH": 1.0, "KWT": 1e-3, "KWH": 1e-3, "GWH": 1e3}
_SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
_DIRECTIONS = {"A01": "up", "A02": "down", "A03": "symmetric"}
_RESERVES = {"A95": "FCR", "A96": "aFRR", "A97": "mFRR", "A98": "RR"}
_KIND = re.compile(
    r"businessType|.*\.(direction|category)|(.*Agreement|auction)\.type|.*ProductType"
)
_NAMES = ("Plant", "Production type", "Domain", "Product")
_DETAILS = ("Kind", "Resolution")


def read_document(data: bytes, name: str) -> Table:
    """Return a long table with a row for each step of each series."""
    root = _parsed(data, name)
    periods: list[pd.DataFrame] = []
    points = steps = 0
    for series in _produced(list(root.iter("TimeSeries")), name):
        for period in series.findall("Period"):
            where = f"{name}, period {len(periods) + 1}"
            rows = _steps(period, _text(series, "curveType"), where, steps)
            rows["point"] += points
            points, steps = points + len(period.findall("Point")), steps + len(rows)
            rows["Kind"] = _kind(series) + " " + rows["Kind"]
            if _holds_imbalances(root) and "quantity" in rows:
                rows[_IMBALANCE] = _signed_mw(rows.pop("quantity"), rows["span"], series, where)
            headers = {tag: _header(tag, root, series) for tag in rows if _is_value(tag)}
            periods.append(rows.rename(columns=headers).assign(**_names(root, series)))
    if not steps:
        raise _without_points(root, name)
    if _holds_imbalances(root) and root.find("TimeSeries[businessType='B33']") is not None:
        warn(f"{name} holds area control errors, and A01 is read as a surplus. Check the sign.")
    rows = pd.concat([rows for rows in periods if len(rows)], ignore_index=True)
    return _table(_netted(rows) if _IMBALANCE in rows else rows, name)


def _parsed(data: bytes, name: str) -> Element:
    # Entities can be declared only in a document type, so none is ever expanded.
    if b"<!DOCTYPE" in data:
        raise InputError(f"{name} declares a DOCTYPE, which is not read. Remove the declaration.")
    try:
        root = ElementTree.fromstring(data.lstrip(), ElementTree.XMLParser(encoding="utf-8"))
    except ElementTree.ParseError as error:
        raise InputError(
            f"{name} is invalid XML ({error}). Download it again if it was cut short."
        ) from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _without_points(root: Element, name: str) -> InputError:
    if reason := _text(root, "Reason/text"):
        return InputError(f"{name} holds no data, but the answer '{reason[:200]}'. Ask again.")
    return InputError(
        f"{name} is XML ({root.tag}) without ENTSO-E's TimeSeries, Period and Point, and no other "
        "XML is read. Export it as CSV or xlsx."
    )


def _produced(every: list[Element], name: str) -> list[Element]:
    """Leave out what plants consume, which is given beside what they generate."""
    produced = [
        series
        for series in every
        if series.find("outBiddingZone_Domain.mRID") is None
        or series.find("inBiddingZone_Domain.mRID") is not None
    ]
    if 0 < len(produced) < len(every):
        warn(f"{name}: its series of consumption are left out, and those of generation are read.")
    return produced or every


def _names(root: Element, series: Element) -> dict[str, str]:
    code = _text(series, "MktPSRType/psrType")
    plants = (
        "MktPSRType/PowerSystemResources/name",
        "MktPSRType/PowerSystemResources/mRID",
        "registeredResource.name",
        "registeredResource.mRID",
    )
    domains = [(e.text or "").strip() for e in (*root, *series) if e.tag.endswith("Domain.mRID")]
    return {
        "Plant": next(filter(None, (_text(series, path) for path in plants)), ""),
        "Production type": _PRODUCTION_TYPES.get(code, code),
        "Domain": " ".join(dict.fromkeys(domains)),
        "Product": "" if _holds_imbalances(root) else _product(root, series),
    }


def _product(root: Element, series: Element) -> str:
    """Name what is never one series, even in different steps or files."""
    sequence = _text(series, _SEQUENCE) or ("1" if _text(root, "type") == "A44" else "")
    parts = (
        _RESERVES.get(_text(series, "businessType")),
        _DIRECTIONS.get(_text(series, "flowDirection.direction")),
        sequence and f"sequence {sequence}",
    )
    return " ".join(filter(None, parts))


def _holds_imbalances(root: Element) -> bool:
    return _text(root, "type") == "A86"


def _signed_mw(cells: pd.Series, spans_s: pd.Series, series: Element, where: str) -> pd.Series:
    """An imbalance is a magnitude, with the direction A01 for a surplus and A02 for a deficit."""
    values = pd.to_numeric(cells, errors="coerce")
    if len(wrong := cells[values.isna() & (cells.fillna("") != "")]):
        raise InputError(f"{where} has the quantity '{wrong.iloc[0]}'. Correct it to a number.")
    unit = _units(series).get("quantity_measure_unit.name", "MWH")
    if unit not in _TO_MW:
        raise InputError(f"{where} is in the unit {unit}. Export it in MWH or MAW.")
    power_mw = values * _TO_MW[unit] * (3600 / spans_s if unit.endswith("H") else 1)
    return -power_mw.abs() if _text(series, "flowDirection.direction") == "A02" else power_mw


def _netted(rows: pd.DataFrame) -> pd.DataFrame:
    """Add a step's surplus and deficit. Two values for one direction stay, and are refused."""
    step = ["Start", *_NAMES, "Resolution"]
    rows = rows.drop_duplicates([*step, "Kind", _IMBALANCE])
    has_clash = rows.duplicated([*step, "Kind"]).any()
    rows = rows.assign(Kind=rows["Kind"].str.replace(r" ?\bA0[123]\b", "", regex=True))
    if not has_clash:
        net_mw = rows.groupby([*step, "Kind"])[_IMBALANCE].transform("sum", min_count=1)
        rows = rows.assign(**{_IMBALANCE: net_mw}).drop_duplicates([*step, "Kind"])
    return rows.reset_index(drop=True)


def _kind(element: Element) -> str:
    return " ".join((e.text or "").strip() for e in element if _KIND.fullmatch(e.tag))


def _is_value(tag: str) -> bool:
    return tag == "quantity" or tag.endswith(".amount")


def _units(series: Element) -> dict[str, str]:
    return {e.tag.lower().replace("measurement", "measure"): (e.text or "").strip() for e in series}


def _header(tag: str, root: Element, series: Element) -> str:
    units = _units(series)
    if tag == "quantity":
        unit = units.get("quantity_measure_unit.name", "MAW")
        process = _PROCESSES.get(_text(root, "process.processType"), "Quantity")
        return f"{process} [{_UNITS.get(unit, unit)}]"
    per = units.get("price_measure_unit.name", "MAW" if "procurement" in tag else "MWH")
    title = tag.removesuffix(".amount").replace("_", " ").capitalize()
    return f"{title} [{units.get('currency_unit.name', '')}/{_UNITS.get(per, per)}]"


def _steps(period: Element, curve: str, where: str, steps_so_far: int) -> pd.DataFrame:
    """Return the start, the values and the number of the point for each step of a period."""
    resolution = _text(period, "resolution")
    length = re.fullmatch(r"PT([1-9]\d{0,3})([MH])", resolution)
    if length is None:
        raise InputError(f"{where} has the resolution '{resolution}'. Export it hourly or finer.")
    if curve not in ("", "A01", "A02", "A03"):
        raise InputError(f"{where} has the curve type {curve}. Export it as A01 or A03.")
    step = pd.Timedelta(minutes=int(length[1]) * (60 if length[2] == "H" else 1))
    start, end = (_instant(period, edge, where) for edge in ("start", "end"))
    count = (end - start) // step
    limits.check_steps(where, steps_so_far + count)

    points = period.findall("Point")
    rows = pd.DataFrame([_fields(point) for point in points] or {"Kind": pd.Series(dtype=str)})
    rows["point"] = np.arange(1, len(points) + 1)
    positions = np.array([_position(point, count, where) for point in points], np.int64)
    if curve == "A03" and points:
        rows, positions = _held(rows, positions, count)
    starts = start + pd.to_timedelta((positions - 1) * step.total_seconds(), unit="s")
    return rows.assign(Start=starts, Resolution=resolution, span=int(step.total_seconds()))


def _fields(point: Element) -> dict[str, str]:
    values = {e.tag: (e.text or "").strip() for e in point if _is_value(e.tag)}
    return values | {"Kind": _kind(point)}


def _instant(period: Element, edge: str, where: str) -> pd.Timestamp:
    stamp = _text(period, f"timeInterval/{edge}")
    instant = pd.to_datetime(stamp, utc=True, format="ISO8601", errors="coerce")
    if pd.isna(instant) or not 1900 <= instant.year <= 2150:
        raise InputError(f"{where} has the {edge} '{stamp}'. Write it like 2024-01-31T23:00Z.")
    return instant


def _position(point: Element, count: int, where: str) -> int:
    position = _text(point, "position")
    if not re.fullmatch(r"\d{1,9}", position) or not 1 <= int(position) <= count:
        raise InputError(
            f"{where} has {count} steps, and a point at position '{position}'. Correct the "
            "position or the period's interval."
        )
    return int(position)


def _held(rows: pd.DataFrame, positions: np.ndarray, count: int) -> tuple[pd.DataFrame, np.ndarray]:
    """In curve type A03, a point holds until the next position or the end of its period."""
    edges = np.append(np.unique(positions), count + 1)
    lengths = edges[edges.searchsorted(positions, side="right")] - positions
    held = rows.iloc[np.repeat(np.arange(len(rows)), lengths)]
    return held, np.repeat(positions, lengths) + held.groupby(level=0).cumcount().to_numpy()


def _table(rows: pd.DataFrame, name: str) -> Table:
    keys = [key for key in _NAMES if (rows[key] != "").any()]
    for detail in _DETAILS:  # codes name a series only where nothing else tells two apart
        if (
            rows.duplicated(["Start", *keys, detail]).sum()
            < rows.duplicated(["Start", *keys]).sum()
        ):
            keys.append(detail)
    _warn_of_joined_kinds(rows, keys, name)
    columns = [Column("Start", rows["Start"])]
    for key in keys:
        header = "Series name" if key == keys[0] == "Production type" else key
        columns.append(Column(header, rows[key].str.strip().replace("", "other"), is_key=True))
    values = [
        header for header in rows if header not in ("Start", "point", "span", *_NAMES, *_DETAILS)
    ]
    columns += [Column(header, rows[header], ".", is_series=True) for header in values]
    return Table(name, columns, rows["point"].to_numpy(), "point", spans=rows["span"].to_numpy())


def _warn_of_joined_kinds(rows: pd.DataFrame, keys: list[str], name: str) -> None:
    """Two categories or contracts that never share a step look like one series."""
    kinds = rows[list(dict.fromkeys([*keys, "Kind"]))].drop_duplicates()
    joined = kinds[kinds.duplicated(keys, keep=False)] if keys else kinds
    if len(codes := joined["Kind"].str.strip().unique().tolist()) > 1:
        warn(
            f"{name}: series with the codes {listing(codes)} share no step, and are read as one. "
            "If they are different products, download each by itself."
        )
