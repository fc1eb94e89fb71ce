"""JSON as a table: records, arrays by column, or arrays beside a start and a step."""

import datetime as dt
import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.cells.table import Table, from_frame, text
from mosaik_digmm.reader.zones import zone_named

JSON_START = re.compile(rb"\s*(//.*\s+)?(```\w*\s*)?(\{\s*[\"}]|\[\s*[\[{\]])")
# The last word of a field that places an array of values in time.
_AXIS = re.compile(
    r"(?i)(?<!\S)(?:(?P<start>\w*start\w*|from|begin\w*|t0)|(?P<end>end\w*|last|to|stop)"
    r"|(?P<step>(?:time_?)?(?:step|interval|resolution|freq(?:uency)?|period|granularity)"
    r"(?:_?(?P<unit>h|hours|min|minutes|s|seconds))?))$"
)
Record = dict[str, Any]


def read_json(data: bytes, name: str, zone: str | None) -> Table:
    content = re.sub(r"\A(\s*)```\w*|```\s*\Z", r"\1", data.decode())
    documents, end, decoder, filled = [], 0, json.JSONDecoder(), re.compile(r"\S")
    try:
        while start := filled.search(content, end):  # several, if there is one record a line
            document, end = decoder.raw_decode(content, start.start())
            documents.append(document)
        frame = _frame(documents[0] if len(documents) == 1 else documents, zone)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {error.lineno}, column {error.colno}: invalid JSON ({error.msg}). "
            "Correct it, or download the file again if it was cut short."
        ) from None
    except (RecursionError, ValueError, OverflowError):
        raise InputError(
            f"{name} is not a table. Give JSON as a list of records, or as an array of values "
            "with a start like 2024-01-31T13:00Z, a step like 15min, and an end that fits or none."
        ) from None
    return from_frame(frame, name, "record")


def _frame(document: Any, zone: str | None) -> pd.DataFrame:
    if isinstance(document, dict):
        if {"columns", "data"} <= document.keys():
            return pd.DataFrame(document["data"], document.get("index"), document["columns"])
        if all(isinstance(v, list) and not _is_records(v) for v in document.values()):
            return pd.DataFrame(document)
        document = [document]
    elif all(isinstance(row, list) for row in document):
        return pd.DataFrame(document)
    records = _records(document, {})
    return pd.DataFrame(row for record in records for row in _unrolled(record, zone) or [record])


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _records(nodes: list[Any], inherited: Record) -> Iterator[Record]:
    """Yield the innermost records, each with the text fields of the objects around it."""
    for node in nodes:
        if not isinstance(node, dict):
            raise ValueError
        fields = dict(_flattened(node, ""))
        inner = max(filter(_is_records, fields.values()), key=len, default=None)
        if inner is None:
            yield inherited | fields
        else:
            labels = {key: value for key, value in fields.items() if isinstance(value, str)}
            yield from _records(inner, inherited | labels)


def _flattened(node: Record, prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in node.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key} ")
        else:
            yield prefix + key, value


def _unrolled(record: Record, zone: str | None) -> list[Record]:
    """Return a record for each value of the arrays that stand beside a start and a step."""
    rows = []
    for key, values in record.items():
        if not isinstance(values, list) or not any(isinstance(v, int | float) for v in values):
            continue
        axis = {  # from the array's own object, or else from those around it
            field.lastgroup: f"{text(record[other])}{field['unit'] or ''}"
            for other in sorted(record, key=len)
            if (field := _AXIS.search(other)) and key.startswith(other[: field.start()])
        }
        if "start" in axis and "step" in axis:
            labels = {k: v for k, v in record.items() if isinstance(v, str) and not _AXIS.search(k)}
            times = _stepped_times(axis, len(values), record.get("timezone", zone))
            rows += [labels | {"time": t, key: v} for t, v in zip(times, values, strict=True)]
    return rows


def _stepped_times(axis: dict[Any, str], count: int, zone: str | None) -> list[str]:
    # A bare number has no unit, and 1M may be a month.
    if not re.fullmatch(r"PT\w+|\d+ ?([hH]|m(?!o)|s|Min|Sec)[a-z]*", axis["step"]):
        raise ValueError
    step = pd.Timedelta(axis["step"] if axis["step"].startswith("P") else axis["step"].lower())
    start, end = (_instant(axis.get(edge, axis["start"]), zone) for edge in ("start", "end"))
    if not step or ("end" in axis and (end - start) / step not in (count - 1, count)):
        raise ValueError
    return [time.isoformat() for time in pd.date_range(start, periods=count, freq=step)]


def _instant(stamp: str, zone: str | None) -> pd.Timestamp:
    time = pd.Timestamp(dt.datetime.fromisoformat(stamp))
    if time.tz or not zone:
        return time
    return time.tz_localize(zone_named(zone), ambiguous=True, nonexistent="shift_forward")
