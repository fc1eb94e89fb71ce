"""ERA5's series for a point, as CSV.

https://cds.climate.copernicus.eu/datasets/reanalysis-era5-single-levels-timeseries
https://confluence.ecmwf.int/pages/viewpage.action?pageId=197702790

Stamps are in UTC. Radiation and precipitation are sums over the hour that ends at the stamp.
"""

import datetime as dt
from dataclasses import replace

from mosaik_digmm.reader.cells.table import Table
from mosaik_digmm.reader.formats.weather import variable

_PLACE = ("latitude", "longitude")
_HOURLY_SUM = "J/m² per hour"
_UNITS = {
    **dict.fromkeys(("u10", "v10", "u100", "v100", "fg10"), "m/s"),
    **dict.fromkeys(("t2m", "d2m", "skt", "sst"), "kelvin"),
    **dict.fromkeys(("ssrd", "strd", "ssr", "fdir"), _HOURLY_SUM),
    **dict.fromkeys(("sp", "msl"), "Pa"),
    "tp": "m",
}
_PRECEDING = ("ssrd", "strd", "ssr", "fdir", "tp", "fg10")


def from_table(table: Table) -> Table | None:
    named = {column.header.lower().replace(" ", "_"): column for column in table.columns}
    if len(named) < len(table.columns):
        return None  # names that come twice
    if not {"valid_time", *_PLACE} <= named.keys() or named.keys().isdisjoint(_UNITS):
        return None
    # A forecast has the same names, and sums from the start of its run.
    if {"time", "step"} & named.keys() or any("issue" in header for header in named):
        return None
    places = [replace(named[key], is_key=True) for key in _PLACE if len(named[key].texts) > 1]
    variables = [
        variable(column, _UNITS.get(header, ""), is_preceding=header in _PRECEDING)
        for header, column in named.items()
        if header not in ("valid_time", *_PLACE)
    ]
    time = replace(named["valid_time"], title_zone=dt.UTC)
    return replace(table, columns=[time, *places, *variables])
