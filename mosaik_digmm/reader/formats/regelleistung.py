"""The results of Germany's reserve auctions: https://www.regelleistung.net/apps/datacenter/tenders/

A product is a direction and a block of the Berlin day (POS_00_04), or a quarter-hour (NEG_096).
A price in EUR/MW is for the whole block, and is spread over the block's hours.
A block that the first auction did not fill has further tenders, each of which is a series.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mosaik_digmm.reader.cells.numbers import is_missing, is_numeric, parse_numbers
from mosaik_digmm.reader.cells.table import Column, Table
from mosaik_digmm.reader.names import squashed
from mosaik_digmm.reader.options import Options
from mosaik_digmm.reader.times.time_columns import TimeColumns
from mosaik_digmm.reader.times.wall_clock import read_stamps

_PRODUCT = r"^(?P<direction>POS|NEG|NEGPOS)_(?:(?P<start>\d\d)_(?P<end>\d\d)|(?P<quarter>\d{3}))$"
_PER_BLOCK = re.compile(r"(?i)\[EUR/MW\]")
_QUARTER = pd.Timedelta(minutes=15)


def from_table(table: Table, options: Options) -> Table | None:
    day, product = _day_and_product(table)
    if not day or not product or not any(re.match("(POS|NEG|NEGPOS)_", t) for t in product.texts):
        return None
    table = table.take(product.where(bool))
    day, product = _day_and_product(table)
    assert day
    assert product
    parts = pd.Series(product.texts).str.extract(_PRODUCT).iloc[product.codes]
    days = _days(table, day, options)
    start, end = _edges(days, parts.drop(columns="direction").astype(float))
    if not (is_valid := start < end).all():
        problem = "is no block or quarter-hour of its day, as POS_00_04 and NEG_001 are. Delete it."
        raise table.error(int(is_valid.argmin()), product, problem)

    spans = (end - start).total_seconds().to_numpy(int)
    direction = Column("direction", parts["direction"].reset_index(drop=True), is_key=True)
    columns = [Column("Start", pd.Series(start)), direction]
    if kind := _named(table, "TYPE_OF_RESERVES"):
        columns.append(replace(kind, is_key=True))
    values = _values(table, spans / 3600)
    is_kept = np.ones(len(spans), bool)
    if tender := _named(table, "TENDER_NUMBER"):
        names = np.array([f"tender {number}" for number in tender.texts], object)
        columns.append(Column("tender", pd.Series(names[tender.codes]), is_key=True))
        is_empty = np.all([column.where(is_missing) for column in values], axis=0)
        is_kept = tender.where(lambda number: number == "1") | ~is_empty
    return replace(table, columns=columns + values, spans=spans).take(is_kept)


def _named(table: Table, *headers: str) -> Column | None:
    return next(
        (column for column in table.columns if squashed(column.header) in map(squashed, headers)),
        None,
    )


def _day_and_product(table: Table) -> tuple[Column | None, Column | None]:
    return _named(table, "DATE_FROM", "DELIVERY_DATE"), _named(table, "PRODUCT", "PRODUCTNAME")


def _days(table: Table, column: Column, options: Options) -> pd.DatetimeIndex:
    last = _named(table, "DATE_TO") or column
    differs = np.array(last.texts)[last.codes] != np.array(column.texts)[column.codes]
    if differs.any():
        problem = "is another day than the first. Only products of one day are read: delete it."
        raise table.error(int(differs.argmax()), last, problem)
    stamps = read_stamps(table, TimeColumns([column]), options)
    if (is_timed := stamps.seconds[stamps.codes] > 0).any():
        raise table.error(int(is_timed.argmax()), column, "is no date. Write it like 2024-01-31.")
    return pd.to_datetime(stamps.day[stamps.codes], unit="D")


def _edges(
    days: pd.DatetimeIndex, parts: pd.DataFrame
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Blocks go by the clock. Quarter-hours count on, to 92 or 100 where the clocks change."""

    def clock(hours: pd.Series | int) -> pd.DatetimeIndex:
        wall = days + pd.to_timedelta(np.broadcast_to(hours, len(days)), unit="h")
        return wall.tz_localize("Europe/Berlin", "NaT", "NaT").tz_convert("UTC")

    is_block = parts["quarter"].isna().to_numpy()
    quarter_end = clock(0) + pd.to_timedelta(15 * parts["quarter"].to_numpy(), unit="min")
    start = clock(parts["start"]).where(is_block, quarter_end - _QUARTER)
    end = clock(parts["end"]).where(is_block, quarter_end)
    return start.where(start >= clock(0)), end.where(end <= clock(24))


def _values(table: Table, hours: np.ndarray) -> list[Column]:
    named = [c for c in table.columns if re.search(r"(?i)\[|price", c.header) and is_numeric(c)]
    columns = []
    for column in named:
        if _PER_BLOCK.search(column.header):
            hourly = parse_numbers(table, column, named, None) / hours
            column = Column(_PER_BLOCK.sub("[(EUR/MW)/h]", column.header), pd.Series(hourly))
        columns.append(replace(column, is_series=True))
    return columns
