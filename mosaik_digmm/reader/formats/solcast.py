"""Solcast's CSV and JSON: https://docs.solcast.com.au/

A value is the mean of the `period` that ends at `period_end`.
"""

from dataclasses import replace

from mosaik_digmm.reader.cells.numbers import is_numeric
from mosaik_digmm.reader.cells.table import Table
from mosaik_digmm.reader.formats.weather import Variable
from mosaik_digmm.reader.names import squashed


def from_table(table: Table) -> Table | None:
    named = {squashed(column.header): column for column in table.columns}
    period = named.get("period")
    if "periodend" not in named or period is None or not period.texts[0].startswith("PT"):
        return None
    columns = [
        Variable(column.header, column.cells, column.decimal, is_mean=True, stamps=None)
        if not column.is_datetime and is_numeric(column)
        else column
        for column in table.columns
        if column is not period
    ]
    return replace(table, columns=columns)
