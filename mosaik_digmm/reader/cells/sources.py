"""Open text files, workbooks, Parquet, JSON, XML and DataFrames as tables."""

import datetime as dt
import io
import json
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import pandas as pd

from mosaik_digmm.errors import InputError, import_extra, listing
from mosaik_digmm.reader.bytes.decoding import to_utf8
from mosaik_digmm.reader.bytes.files import File, files_in, paths_in
from mosaik_digmm.reader.cells.delimited import read_delimited
from mosaik_digmm.reader.cells.header import HEAD_ROWS, HeaderFinder, any_header, cell_at
from mosaik_digmm.reader.cells.stamps import split_number
from mosaik_digmm.reader.cells.table import Column, Table, from_frame, text
from mosaik_digmm.reader.formats.named import named_table, plain_table
from mosaik_digmm.reader.names import role_in, squashed
from mosaik_digmm.reader.options import Options
from mosaik_digmm.reader.zones import zone_named

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
Sources: TypeAlias = Source | Sequence[Source]

# The last word of a JSON field that places an array of values in time.
_AXIS = re.compile(
    r"(?i)(?<!\S)(?:(?P<start>\w*start\w*|from|begin\w*|t0)|(?P<end>end\w*|last|to|stop)"
    r"|(?P<step>(?:time_?)?(?:step|interval|resolution|freq(?:uency)?|period|granularity)"
    r"(?:_?(?P<unit>h|hours|min|minutes|s|seconds))?))$"
)


def open_tables(
    sources: Sources, find: HeaderFinder, options: Options, *, content: str, expected: str
) -> Iterator[Table]:
    """Open each file. `content` picks a workbook's sheet; `expected` says what `find` looks for."""
    listed = _listed(sources)
    if not listed:
        raise InputError(f"The list of {content} files is empty. Name at least one.")
    for number, source in enumerate(listed, 1):
        if isinstance(source, pd.DataFrame | pd.Series):
            name = f"the {content} table" if len(listed) == 1 else f"{content} table {number}"
            yield plain_table(from_frame(pd.DataFrame(source), name))
        elif isinstance(source, str | os.PathLike):
            for file in files_in(source):
                table = _from_file(file, find, options, content)
                table = table or _from_file(file, any_header, options, content)
                if table is None or not len(table.lines):
                    raise InputError(
                        f"{file.name} has no data rows under a header. It needs {expected}."
                    )
                yield plain_table(table)
        else:
            raise InputError(
                f"The {content} must be a path or a DataFrame, not {type(source).__name__}."
            )


def open_table(
    source: Sources, find: HeaderFinder, options: Options, *, content: str, expected: str
) -> Table:
    """Open what can only be one table."""
    tables = open_tables(source, find, options, content=content, expected=expected)
    table = next(tables)
    if (other := next(tables, None)) is not None:
        raise InputError(
            f"The {content} must be in one table, but {table.name} and {other.name} are given. "
            "Join them, or name one."
        )
    return table


def _listed(sources: Sources) -> list[Source]:
    if isinstance(sources, Sequence) and not isinstance(sources, str | bytes):
        return list(sources)
    return [sources]


def identities(sources: Sources) -> set[object]:
    """Return what is equal for two spellings of the same files or tables."""
    found: set[object] = set()
    for source in _listed(sources):
        if isinstance(source, str | os.PathLike):
            with warnings.catch_warnings(action="ignore"):  # they come when the files are read
                paths, sheet = paths_in(source)
            found |= {(os.path.realpath(path), sheet) for path in paths}
        else:
            found.add(id(source))
    return found


def _from_file(file: File, find: HeaderFinder, options: Options, content: str) -> Table | None:
    name, data = file.name, file.data
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_workbook(data, name, find, file.sheet, content)
    if file.sheet is not None:
        raise InputError(f"{name} is no workbook, and has no sheets. Leave out '#{file.sheet}'.")
    if data.startswith(b"PAR1"):
        return _from_parquet(data, name)
    if data.startswith((b"%PDF", b"\x89HDF", b"CDF\x01", b"CDF\x02", b"GRIB")):
        raise InputError(f"{name} is PDF, HDF, NetCDF or GRIB. Export the table as CSV or xlsx.")
    data = to_utf8(data, name, options.encoding)
    if not re.search(rb"\S", data):
        raise InputError(f"{name} is empty. Export or save it again.")
    if re.match(rb"(?i)\s*(<\?xml[^>]*>\s*)?<(!doctype html|html|head|body|table)\b", data):
        raise InputError(f"{name} is a web page, not a table. Export it as CSV or xlsx.")
    if table := named_table(data, name):
        return table
    if re.match(rb"\s*(//.*\s+)?(```\w*\s*)?(\{\s*[\"}]|\[\s*[\[{\]])", data):
        return _from_json(data, name, options.timezone)
    return read_delimited(data, name, find, options.decimal)


def _from_parquet(data: bytes, name: str) -> Table:
    arrow = import_extra("pyarrow", "parquet", f"Reading {name}")
    try:
        return from_frame(pd.read_parquet(io.BytesIO(data)), name)
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{name} is damaged ({error}). Download or save it again.") from None


def _from_workbook(
    data: bytes, name: str, find: HeaderFinder, sheet: str | None, content: str
) -> Table | None:
    engine = "openpyxl" if data.startswith(b"PK") else "xlrd"
    import_extra(engine, "excel", f"Reading {name}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter
            sheets = pd.read_excel(
                io.BytesIO(data), None, header=None, dtype=object, na_filter=False, engine=engine
            )
    except Exception as error:  # the engines raise many kinds on a damaged file
        raise InputError(
            f"{name} cannot be opened as a workbook ({error}). Save it again as xlsx or CSV, "
            "without a password."
        ) from None
    tables = {}
    for title, cells in sheets.items():
        rows = [[text(cell) for cell in row] for row in cells.head(HEAD_ROWS).to_numpy().tolist()]
        if header := find(rows):
            body = cells.iloc[header.first :]
            columns = [Column(cell_at(header.names, j), body[j]) for j in body.columns]
            place = f"{name}#{title}" if len(sheets) > 1 else name
            tables[title] = Table(place, columns, body.index.to_numpy() + 1, "row", header.preamble)
    if sheet is not None:
        fitting = [title for title in tables if title.casefold().strip() == sheet.casefold()]
    elif len(tables) > 1:
        fitting = [title for title in tables if content in (role_in(title), squashed(title))]
        for table in tables.values():
            table.is_one_of_several = True
    else:
        fitting = list(tables)
    if tables and len(fitting) != 1:
        raise InputError(
            f"{name} has tables on the sheets {listing(list(tables))}. Choose one by writing the "
            f"path as '{name}#{next(iter(tables))}'."
        )
    return tables[fitting[0]] if tables else None


def _from_json(data: bytes, name: str, zone: str | None) -> Table:
    content = re.sub(r"\A(\s*)```\w*|```\s*\Z", r"\1", data.decode())
    documents, end, decoder, gap = [], 0, json.JSONDecoder(), re.compile(r"\S")
    try:
        while start := gap.search(content, end):  # several, if there is one record a line
            document, end = decoder.raw_decode(content, start.start())
            documents.append(document)
        frame = _json_frame(documents[0] if len(documents) == 1 else documents, zone)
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


def _json_frame(document: Any, zone: str | None) -> pd.DataFrame:
    if isinstance(document, list) and all(isinstance(row, list) for row in document):
        return pd.DataFrame(document)
    if isinstance(document, dict):
        if {"columns", "data"} <= document.keys():
            return pd.DataFrame(document["data"], document.get("index"), document["columns"])
        if all(isinstance(v, list) and not _is_records(v) for v in document.values()):
            return pd.DataFrame(document)
    records = _records(document if isinstance(document, list) else [document], {})
    return pd.DataFrame(row for record in records for row in _unrolled(record, zone) or [record])


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _records(nodes: list[Any], inherited: dict[str, Any]) -> Iterator[dict[str, Any]]:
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


def _unrolled(record: dict[str, Any], zone: str | None) -> list[dict[str, Any]]:
    """Return a record for each value of the arrays that stand beside a start and a step."""
    labels = {k: v for k, v in record.items() if isinstance(v, str) and not _AXIS.search(k)}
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
    time = pd.Timestamp(dt.datetime.fromisoformat("T".join(split_number(stamp) or [stamp])))
    if time.tz or not zone:
        return time
    return time.tz_localize(zone_named(zone), ambiguous=True, nonexistent="shift_forward")


def _flattened(node: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in node.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key} ")
        else:
            yield prefix + key, value
