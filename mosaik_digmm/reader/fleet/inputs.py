"""Read a further input, such as a weather forecast."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mosaik_digmm.common.inputs import InputKinds
from mosaik_digmm.errors import InputError, listing, suggest, warn
from mosaik_digmm.reader.cells.numbers import NO_VALUE_CODES, parse_numbers
from mosaik_digmm.reader.cells.sources import Sources, identities
from mosaik_digmm.reader.cells.table import Column, Table
from mosaik_digmm.reader.fleet.conditions import of_sites
from mosaik_digmm.reader.fleet.signs import with_sign
from mosaik_digmm.reader.formats.weather import Variable
from mosaik_digmm.reader.names import spelt_as
from mosaik_digmm.reader.options import Options, name_list
from mosaik_digmm.reader.sites.reading import Reading, SeriesFiles

_WIND_FILLS = (*NO_VALUE_CODES, -99, -99.9, 990, 999, 999.9, 9999, 9999.9, 99999)

_WORD_START = r"(?:(?<![^\W_])|(?<=speed))"  # also in windspeedKmph
# How a unit is spelt, the unit that it becomes, and the factor and the offset to that.
_UNITS = (
    (r"0[.,]1 ?m/s", "m/s", 0.1, 0.0),
    (r"m/s(ec)?|m s-1|m s\*\*-1", "m/s", 1.0, 0.0),
    (r"km ?[/_]?h(r|our)?|km h-1|km?ph|km/[ut]|km per hour", "m/s", 1 / 3.6, 0.0),
    (r"mp/?h|mi/h|miles per hour", "m/s", 0.44704, 0.0),
    (r"knots?|knoten|sknt|(?-i:kn|kts?)|(?<=[(\[])(kn|kts?)", "m/s", 1852 / 3600, 0.0),
    (r"ft/s", "m/s", 0.3048, 0.0),
    (r"cm/s", "m/s", 0.01, 0.0),
    (r"bft|(?<=[(\[])beaufort", "Beaufort", 1.0, 0.0),
    (r"°C|deg ?C", "°C", 1.0, 0.0),
    (r"°F|deg ?F|fahrenheit", "°C", 5 / 9, -32 * 5 / 9),
    (r"°K|(?<=[(\[])kelvin", "°C", 1.0, -273.15),
    (r"J/m² per hour", "W/m²", 1 / 3600, 0.0),
    (r"W/m[²2]", "W/m²", 1.0, 0.0),
    (r"°|deg(rees)?", "°", 1.0, 0.0),
    (r"radians?|(?<=[(\[])rad", "°", 180 / np.pi, 0.0),
)


def read_inputs(
    sources: Mapping[str, Sources],
    columns: Mapping[str, str],
    options: Options,
    sites: Sequence[str] = (),
) -> dict[str, Reading]:
    """A further forecast is read as power, of any known `sites`, and all else as weather."""
    for name in columns:
        if name not in sources:
            raise InputError(
                f"A column is chosen for the input '{name}', which has no file. "
                f"{suggest(name, sources) if sources else f'Give --input {name}=FILE.'}"
            )
    kinds, readings = InputKinds.of(sources), {}
    opened: dict[object, _WeatherFiles] = {}  # so that a file is opened once for all its inputs

    def weather(source: Sources, chosen: list[str], own: Options) -> _WeatherFiles:
        key = frozenset(identities(source)), own.stamps, own.interpolates
        if key not in opened:
            opened[key] = _WeatherFiles(source, own, chosen)
        opened[key].files.options = own  # which names the input
        return opened[key]

    for name, source in sources.items():
        chosen = name_list(columns.get(name))
        own = options.changed(column_option=_column_option(name))
        if name in kinds.forecasts:
            forecasts = SeriesFiles(source, own, "forecast", chosen)
            power = forecasts.read("forecast", chosen, sites=sites)
            (readings[name],) = with_sign([power], own.sign, strict=bool(sites), loads=own.loads)
            continue
        own = own.changed(unit=None, sign=None, is_power=False, interpolates=True)
        files = weather(source, chosen, own)
        if stated := files.variable(name, chosen):
            own = own.changed(stamps=stated.stamps, interpolates=not stated.is_mean)
            files = files if files.suit(stated) else weather(source, chosen, own)
        readings[name] = files.read(name, chosen, kinds)
    return readings


def _column_option(name: str) -> str:
    return f"--input-column {name}=COLUMN (or the setting input_columns)"


@dataclass
class _Series:
    """A column's numbers as the file has them, and what makes them usual units."""

    header: str
    values: np.ndarray
    factor: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0
    unit: str = ""


class _WeatherFiles:
    """Converts columns before they are read, since files are then joined and steps averaged."""

    def __init__(self, source: Sources, options: Options, chosen: list[str]) -> None:
        self.files = SeriesFiles(source, options, "series", chosen)
        self.series: dict[Column, _Series] = {}
        for one in self.files.tables:
            numeric = one.layout.numeric
            for column in numeric:
                with suppress(InputError):  # which comes again if the column is read
                    values = parse_numbers(one.table, column, numeric, options.decimal)
                    self.series[column] = _with_unit(one.table, column, values)
            bare = [_without_unit(column) for column in numeric]
            for column, header in zip(numeric, bare, strict=True):
                if header and bare.count(header) == 1:
                    column.header = header

    def variable(self, name: str, chosen: list[str]) -> Variable | None:
        """Return the chosen one, if the files are a provider's."""
        variables = {c.header: c for c in self.series if isinstance(c, Variable)}
        if len(variables) > 1 and not chosen:
            raise InputError(
                f"{self.files.tables[0].table.name} has several variables: "
                f"{listing(list(variables), 30)}. Choose one with {_column_option(name)}."
            )
        if not variables:
            return None
        with warnings.catch_warnings(action="ignore"):  # they come when it is read
            read = self._columns_in(self._read(chosen, NO_VALUE_CODES))
        return next((column for column in read if isinstance(column, Variable)), None)

    def suit(self, variable: Variable) -> bool:
        return not variable.is_mean and not self.files.tables[0].timeline.edge.is_end

    def read(self, name: str, chosen: list[str], kinds: InputKinds) -> Reading:
        fills = NO_VALUE_CODES if name in kinds.numbers else _WIND_FILLS
        reading = self._read(chosen, fills)
        notes = []
        if name in kinds.directions:  # the mean of 350 and 10 degrees is not 180
            with warnings.catch_warnings(action="ignore"):
                east = self._read(chosen, fills, lambda degrees: np.sin(np.radians(degrees)))
                north = self._read(chosen, fills, lambda degrees: np.cos(np.radians(degrees)))
            issues = None if east.issues is None else _degrees(east.whole, north.whole)
            reading = replace(reading, frame=_degrees(east.frame, north.frame), issues=issues)
            self._require_unit(name, reading, "°")
        elif name not in kinds.numbers:
            self._require_unit(name, reading, "m/s")
            if (factor := self._factor_in_titles(reading)) != 1:
                reading = reading.changed(lambda frame: frame * factor)
                notes.append(f"The input '{name}' is converted to m/s")
        for column in self._columns_in(reading):
            series = self.series[column]
            if np.any(series.factor != 1) or np.any(series.offset != 0):
                notes.append(f"The input '{name}' is converted to {series.unit}")
            if np.isin(series.values, fills).any():
                fill = series.values[np.isin(series.values, fills)][0]
                notes.append(f"In the input '{name}', {fill:g} counts as missing")
        for label in reading.labels:  # of a long table, in which a key may name the unit
            if name not in kinds.numbers and _unit_in(label)[1] != 1 and not notes:
                raise InputError(f"{reading.source}: '{label}' is not in m/s. Convert it.")
        return replace(reading, notes=(*reading.notes, *dict.fromkeys(notes)))

    def _require_unit(self, name: str, reading: Reading, unit: str) -> None:
        for column in self._columns_in(reading):
            series = self.series[column]
            if series.unit and unit not in series.unit.split():
                raise InputError(
                    f"{reading.source}: the input '{name}' takes {unit}, and '{series.header}' is "
                    f"in {series.unit}. Convert it, or choose another with {_column_option(name)}."
                )

    def _factor_in_titles(self, reading: Reading) -> float:
        """Return the factor to m/s that the titles give for speeds with no unit of their own."""
        if any(self.series[column].unit for column in self._columns_in(reading)):
            return 1.0
        factors = set()
        for one in self.files.tables:
            named = map(_unit_in, one.table.preamble)
            factors |= {factor for unit, factor, _, _ in named if unit == "m/s"} or {1.0}
        if len(factors) > 1:
            raise InputError(
                f"{reading.source}: the titles name several units of speed. Put the unit in each "
                "column's name, like 'north [km/h]'."
            )
        return factors.pop()

    def _read(
        self,
        chosen: list[str],
        fills: tuple[float, ...],
        part: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> Reading:
        for column, series in self.series.items():
            values = np.where(np.isin(series.values, fills), np.nan, series.values)
            column.cells = pd.Series(part(values * series.factor + series.offset))
        headers = {series.header: column.header for column, series in self.series.items()}
        names = [headers.get(name, name) for name in chosen]
        return self.files.read(None, names, is_forecast=True)

    def _columns_in(self, reading: Reading) -> list[Column]:
        exact = [column for column in self.series if column.header in reading.labels]
        label = reading.labels[0]  # in a long table, with the site before it
        ending = [column for column in self.series if label.endswith(f" {column.header}")]
        longest = max((len(column.header) for column in ending), default=0)
        return exact or [column for column in ending if len(column.header) == longest]


def _unit_in(name: str) -> tuple[str, float, float, str]:
    """Return the usual unit, the factor and the offset to it, and the rest of the name."""
    for spelling, unit, factor, offset in _UNITS:
        pattern = rf"(?i)(?:[\s_]in)?[\s_(\[]*{_WORD_START}(?:{spelling})(?![^\W_]|/)[)\]]?"
        if re.search(pattern, name):
            return unit, factor, offset, re.sub(pattern, "", name).strip()
    return "", 1.0, 0.0, name


def _without_unit(column: Column) -> str:
    """So that a site's name fits, and a variable's is not just part of a longer one."""
    if isinstance(column, Variable):
        return re.sub(r" [(\[][^(\[]*[)\]]$", "", column.header)
    return _unit_in(column.header)[3]


def _with_unit(table: Table, column: Column, values: np.ndarray) -> _Series:
    """The unit is in the header, or in a column of units."""
    unit, factor, offset, _ = _unit_in(column.header)
    beside = next((c for c in table.columns if c.header.lower() in ("unit", "units")), None)
    if unit or beside is None:
        return _Series(column.header, values, factor, offset, unit)
    units, factors, offsets, _ = zip(*map(_unit_in, beside.texts), strict=True)
    by_row = np.array(factors)[beside.codes], np.array(offsets)[beside.codes]
    return _Series(column.header, values, *by_row, " and ".join(sorted(set(units) - {""})))


def _degrees(east: pd.DataFrame, north: pd.DataFrame) -> pd.DataFrame:
    return np.degrees(np.arctan2(east, north)).round(9) % 360


def for_fleet(name: str, reading: Reading, power: Reading) -> Reading:
    """Under the names of the fleet's sites. A single series that is no site's serves them all."""
    known = [*power.sites, *power.passed_over]
    if not any(spelt_as(site, known) for site in reading.sites):
        if len(reading.sites) > 1:
            raise InputError(
                f"The input '{name}' in {reading.source} has no series for any site, but "
                f"{listing(reading.labels)}. Name them as the sites, {listing(power.sites)}, or "
                f"choose one for all with {_column_option(name)}."
            )
        reading = reading.pick([0] * len(power.sites), power.sites)
    reading = of_sites(reading, power)
    if lacking := [site for site in power.sites if site not in reading.sites]:
        warn(f"The input '{name}' has no series for {listing(lacking, 6)}, which do without it.")
    if reading.frame.reindex(power.frame.dropna(how="all").index).isna().all(axis=None):
        raise InputError(
            f"The input '{name}' in {reading.source} has no step in common with the power, so "
            "nothing can be learnt from it. Check its dates."
        )
    return reading
