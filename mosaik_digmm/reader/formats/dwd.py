"""The hours and ten minutes of the DWD's stations.

https://opendata.dwd.de/climate_environment/CDC/observations_germany/climate/

Stamps are in UTC, but those of ten minutes in CET before 2000. Wind, radiation, sunshine and
precipitation are for the span that ends at the stamp.
"""

import re
from dataclasses import replace

import pandas as pd

from mosaik_digmm.reader.cells.table import Column, Table
from mosaik_digmm.reader.formats.weather import parsed_times, variable, without_fills

_NO_VARIABLE = re.compile(r"STATIONS_ID|MESS_DATUM\w*|QN(_\w+)?|eor|")
_PRECEDING = re.compile(r"F|D|R1|SD_SO|FX_911|\w+_LBERG|(FF|DD|F[NM]?X|DX|[DGL]S|SD|RWS\w*)_10")


def from_table(table: Table) -> Table | None:
    named = {column.header: column for column in table.columns}
    if not {"STATIONS_ID", "MESS_DATUM"} <= named.keys():
        return None
    time = named["MESS_DATUM"]
    if not re.fullmatch(r"\d{10}(:?\d\d)?|[\d.,]+[eE]\+11", time.texts[0]):
        return None  # days, or stamps that were written anew
    table = table.take(time.where(bool))
    named = {column.header: column for column in table.columns}
    time = named["MESS_DATUM"]
    stamps = [stamp.replace(":", "").ljust(12, "0") for stamp in time.texts]
    times = parsed_times(table, time, stamps, "%Y%m%d%H%M")
    if len(time.texts[0]) == 12:  # and not 2024013113:05, which is an hour of true solar time
        times = times.where(times.year >= 2000, times - pd.Timedelta(hours=1))
    variables = [
        variable(without_fills(column), is_preceding=bool(_PRECEDING.fullmatch(header)))
        for header, column in named.items()
        if not _NO_VARIABLE.fullmatch(header)
    ]
    station = replace(named["STATIONS_ID"], is_key=True)
    return replace(table, columns=[Column(time.header, pd.Series(times)), station, *variables])
