"""Know a provider's file by its header."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import replace

import pandas as pd

from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.cells.table import Table, text
from mosaik_digmm.reader.formats import (
    dwd,
    era5,
    nasa_power,
    nrel,
    open_meteo,
    pvgis,
    regelleistung,
    solcast,
)
from mosaik_digmm.reader.formats.entsoe import read_document
from mosaik_digmm.reader.formats.weather import Rows
from mosaik_digmm.reader.options import Options

_XML = rb"\s*<(\?xml|!--|!DOCTYPE|[\w:]+(\s+xmlns|>\s*<))"
_HEAD_BYTES, _HEAD_ROWS = 4096, 40
_SEPARATOR = r'(?im)(?:^|[,;\t|])"?(?:time|time\(UTC\)|year|utc.offset.seconds)"? *([,;\t|])'


def named_table(data: bytes, name: str) -> Table | None:
    """Return the plain table in a provider's UTF-8 text, or None if it is in no known format."""
    if re.match(_XML, data):
        return read_document(data, name)
    head = data[:_HEAD_BYTES].decode(errors="ignore")
    if head.lstrip().startswith(("{", "[")):
        return open_meteo.from_json(data, name) if re.search(open_meteo.MARK, head) else None
    from_rows = _reader_of(head)
    content = data.decode() if from_rows else ""
    separator = re.search(_SEPARATOR, content)
    if from_rows is None or separator is None:
        return None
    lines = csv.reader(io.StringIO(content), delimiter=separator[1], skipinitialspace=True)
    try:
        table = from_rows(list(lines), name)
    except csv.Error as error:
        raise InputError(f"{name}, line {lines.line_num}: {error}. Download it again.") from None
    return replace(table, point_is_decimal=separator[1] == ",") if table else None


def named_sheet(cells: pd.DataFrame, name: str) -> Table | None:
    """The same for a provider's text that was saved as a workbook."""
    head = "\n".join(",".join(map(text, row)) for row in cells.head(_HEAD_ROWS).to_numpy())
    from_rows = _reader_of(head)
    table = from_rows and from_rows([list(map(text, row)) for row in cells.to_numpy()], name)
    return replace(table, line_word="row") if table else None


def _reader_of(head: str) -> Callable[[Rows, str], Table | None] | None:
    """These formats have lines above their table that the general reader would pass over."""
    for provider in (open_meteo, nrel, nasa_power, pvgis):
        if re.search(provider.MARK, head):
            from_rows: Callable[[Rows, str], Table | None] = provider.from_rows
            return from_rows
    return None


def plain_table(table: Table, options: Options) -> Table:
    """Return an opened table as a plain one, if its columns show it to be a provider's."""
    if not len(table.lines):
        return table
    for provider in (dwd, era5, pvgis, solcast):
        if plain := provider.from_table(table):
            return plain
    return regelleistung.from_table(table, options) or table
