"""The same table, saved in many ways, gives the same hours."""

import datetime as dt
import gzip
import io
import json
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from mosaik_digmm.errors import DigmmError, DigmmWarning, InputError
from mosaik_digmm.reader import limits
from mosaik_digmm.reader.cells import delimited
from mosaik_digmm.reader.series import read_series

HOURS = pd.date_range("2024-01-31 22:00", periods=4, freq="h", name="time", unit="ns")
TABLE = pd.DataFrame({"north": [1234.5, 0.25, 3.0, 40.0], "south": [1.0, 2.0, 3.5, 0.0]}, HOURS)
CLEAN = TABLE.to_csv()
HEAD, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
LONG = TABLE.reset_index().melt("time", var_name="site", value_name="power_mw")
RECORDS = json.loads(TABLE.reset_index().to_json(orient="records", date_format="iso"))
ERRORS = ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#WERT!", "#¡VALOR!", "#N/D", "Err:502"]

TEXTS = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "quoted between tabs": '"' + CLEAN.replace(",", '"\t"').replace("\n", '"\n"')[:-1],
    "bars and decimal commas": GERMAN.replace(";", "|"),
    "a semicolon in each row": HEAD.replace("\n", ",note\n") + BODY.replace("\n", ",ok; seen\n"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "  "),
    "padded": CLEAN.replace(",", " , "),
    "decimal comma": GERMAN,
    "thousands point": GERMAN.replace("1234", "1.234"),
    "thousands space": GERMAN.replace("1234", "1\u202f234"),
    "thousands comma": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands apostrophe": CLEAN.replace("1234", "1'234"),
    "quoted decimal comma": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "sep line": "sep=;\n" + GERMAN,
    "title": "Wind, by site\nExported,2024-03-01\nRows,4\n\n" + CLEAN,
    "comments": "# made by the logger\n" + HEAD + ROWS[0] + "# restart\n" + "".join(ROWS[1:]),
    "empty rows and columns": "".join(f",{row[:-1]},,\n,,,,,\n\n" for row in [HEAD, *ROWS]),
    "total": CLEAN + "Total,1277.75,6.5\nSource: the operator\n",
    "header twice": HEAD + "".join(ROWS[:2]) + HEAD + "".join(ROWS[2:]),
    "unit row": HEAD + ",MW,MW\n" + BODY,
    "group row": ",Output,Output\n" + CLEAN,
    "notes": "time,north,south,note\n" + "".join(f"{r[:-1]},n{i}\n" for i, r in enumerate(ROWS)),
    "row numbers": TABLE.reset_index().to_csv(),
    "nameless time": CLEAN.removeprefix("time"),
    "unsorted": HEAD + "".join(ROWS[i] for i in (2, 0, 3, 1)),
    "rows twice": CLEAN + BODY,
    "kW": (TABLE * 1000).add_suffix("_kW").to_csv(),
    "kW in title": "All values in kW\n" + (TABLE * 1000).to_csv(),
    "long": LONG.to_csv(index=False),
    "long by time": LONG.sort_values(["time", "site"]).to_csv(index=False),
    "long with status": LONG.assign(status=["ok", "guess"] * 2 + ["ok"] * 4)
    .iloc[:, ::-1]
    .to_csv(index=False),
    "long with units": LONG.assign(value=LONG.power_mw * 1000, unit="kW")
    .drop(columns="power_mw")
    .to_csv(index=False),
    "long with a slip": LONG.to_csv(index=False).replace("north", "North.", 1),
    "json": json.dumps(RECORDS),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json envelope": json.dumps({"total": 4, "result": {"records": RECORDS}}),
    "json columns": json.dumps({key: [r[key] for r in RECORDS] for key in RECORDS[0]}),
}


def assert_is_table(frame):
    pd.testing.assert_frame_equal(frame, TABLE)


@pytest.mark.parametrize("form", TEXTS)
def test_text_forms(save, form):
    assert_is_table(read_series(save(TEXTS[form])))


@pytest.mark.parametrize("form", ["long", "total", "thousands point", "header twice"])
def test_reading_in_pieces(save, monkeypatch, form):
    monkeypatch.setattr(delimited, "_ROWS_PER_PIECE", 2)
    assert_is_table(read_series(save(TEXTS[form] + "\n\n\n")))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(save, encoding):
    assert list(read_series(save(CLEAN.replace("north", "Rødby"), encoding=encoding))) == [
        "Rødby",
        "south",
    ]


def test_code_pages(save):
    with pytest.warns(DigmmWarning, match="read as Windows-1252"):
        assert "Rødby" in read_series(save(CLEAN.replace("north", "Rødby"), encoding="cp1252"))
    path = save(CLEAN.replace("north", "Север"), encoding="cp1251")
    with pytest.warns(DigmmWarning, match="--encoding"):
        read_series(path)
    for encoding in ("cp1251", "utf-8", "utf-16"):  # one option serves several files
        path = save(CLEAN.replace("north", "Север"), encoding=encoding)
        assert "Север" in read_series(path, encoding="cp1251")


def test_packed_files(save):
    assert_is_table(read_series(save(gzip.compress(CLEAN.encode()), "a.csv.gz")))
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("a.csv", CLEAN)
    assert_is_table(read_series(save(buffer.getvalue(), "a.zip")))


@pytest.mark.parametrize(
    "frame", [TABLE, TABLE.reset_index(), TABLE.to_period(), LONG, LONG.set_index(["time", "site"])]
)
def test_data_frames(frame):
    before = frame.copy()
    assert_is_table(read_series(frame))
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    "frame",
    [TABLE, TABLE.to_period(), LONG.sort_values("time").astype({"site": "category"})],
)
def test_parquet(tmp_path, frame):
    pytest.importorskip("pyarrow")
    frame.to_parquet(tmp_path / "a.parquet")
    assert_is_table(read_series(tmp_path / "a.parquet"))


@pytest.mark.parametrize("stamps", ["stamp", "coded stamp", "text", "coded text", "date and time"])
@pytest.mark.parametrize("numbers", ["float", "decimal", "coded float"])
def test_arrow_types(tmp_path, stamps, numbers):
    pa = pytest.importorskip("pyarrow")
    times = pa.array(HOURS.astype(str) if "text" in stamps else HOURS)
    columns = {"time": times.dictionary_encode() if "coded" in stamps else times}
    if stamps == "date and time":
        columns = {"date": pa.array(HOURS.date), "time": pa.array(HOURS.time)}
    for site in TABLE:
        values = pa.array(TABLE[site]).cast(pa.decimal128(8, 2) if numbers == "decimal" else "f8")
        columns[site] = values.dictionary_encode() if "coded" in numbers else values
    frame = pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype)
    assert_is_table(read_series(frame))
    assert_is_table(read_series(frame.set_index("time")))
    frame.to_parquet(tmp_path / "a.parquet")
    assert_is_table(read_series(tmp_path / "a.parquet"))


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_types_keep_gaps_and_zones(backend):
    pytest.importorskip("pyarrow")
    table = TABLE.assign(south=[1, np.nan, 3, 4]).tz_localize("Europe/Oslo")
    long = table.reset_index().melt("time", var_name="site")
    for frame in (table.reset_index(), long):
        found = read_series(frame.convert_dtypes(dtype_backend=backend))
        pd.testing.assert_frame_equal(found, table.tz_convert("UTC"), check_freq=False)


def test_xlsx_with_notes_title_and_separate_time(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Read me", "first"])
    sheet = book.create_sheet("Data")
    for row in (["Wind report"], [], [None, "Date", "Time", "north", "south"]):
        sheet.append(row)
    for time, north, south in TABLE.itertuples():
        sheet.append([None, time.date(), time.time(), north, str(south).replace(".", ",")])
    book.save(tmp_path / "a.xlsx")
    assert_is_table(read_series(tmp_path / "a.xlsx"))


def test_xls(tmp_path):
    pytest.importorskip("xlrd")
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    sheet, dated = book.add_sheet("a"), xlwt.easyxf(num_format_str="YYYY-MM-DD hh:mm")
    for i, row in enumerate([("time", "north", "south"), *TABLE.itertuples()]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell, *([dated] if isinstance(cell, dt.datetime) else []))
    book.save(tmp_path / "a.xls")
    assert_is_table(read_series(tmp_path / "a.xls"))


def test_several_sheets_are_asked_about(tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        (2 * TABLE).to_excel(book, sheet_name="old")
        TABLE.to_excel(book, sheet_name="new")
    with pytest.raises(InputError, match=r"'old', 'new'.*a\.xlsx#old"):
        read_series(tmp_path / "a.xlsx")
    assert_is_table(read_series(tmp_path / "a.xlsx#new"))


def test_missing_extra_is_named(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(DigmmError, match="'parquet' extra"):
        read_series(save(b"PAR1"))


@pytest.mark.parametrize("word", ["", "-", "n/e", "N/A", "NaN", "#N/A", "null", " n/a ", *ERRORS])
def test_words_for_missing(save, word):
    north = read_series(save(CLEAN.replace("0.25", word)))["north"]
    np.testing.assert_array_equal(north, [1234.5, np.nan, 3, 40])


def test_logger_codes_are_missing(save):
    with pytest.warns(DigmmWarning, match="line 3, column 'north': '-9999'"):
        assert np.isnan(read_series(save(CLEAN.replace("0.25", "-9999")))["north"].iloc[1])


def test_a_mark_before_three_digits_is_settled_or_asked_about(save):
    def column(*cells, **options):
        rows = "".join(f"{time};{cell}\n" for time, cell in zip(HOURS, cells, strict=False))
        return read_series(save("time;a\n" + rows), **options)["a"].tolist()

    assert column("1.234", "2,5") == [1234, 2.5]
    assert column("1.234", "0.500") == [1.234, 0.5]
    assert column("1.230", "856") == [1230, 856]
    assert column("1.234", "2.345", decimal=",") == [1234, 2345]
    with pytest.raises(InputError, match=r"line 2, column 'a': '1\.234'.*--decimal"):
        column("1.234", "2.345")
    with pytest.raises(InputError, match=r"line 3, column 'a': '2,5'"):
        column("1.5", "2,5")


def test_prices_keep_their_values(save):
    path = save("time,Price [EUR/MWh]\n2024-01-01 00:00,-999\n2024-01-01 00:30,1\n")
    assert read_series(path, power=False).to_dict("list") == {"Price [EUR/MWh]": [-499.0]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEAD, "no data rows"),
        (BODY, "row of column names"),
        ("<!DOCTYPE html><p>Log in</p>", "web page"),
        ("<?xml version='1.0'?><rows><row/></rows>", r"XML \(rows\) without ENTSO-E's"),
        (b"PK\x03\x04" + bytes(26) + b"mimetype", "OpenDocument"),
        (b"%PDF-1.7", "is PDF"),
        (b"7z\xbc\xaf\x27\x1c", "packed as 7z"),
        ("Date,a\nW03-6 1am,1\nW03-6 2am,2\n", "line 2, column 'Date': 'W03-6 1am' is not a date"),
        ("site,capacity\na,1\nb,2\n", "no column of dates among 'site', 'capacity'"),
        ("Hour,a\n1,1\n2,2\n", "no column of dates"),
        (b"PK\x03\x04 cut short", "damaged"),
        (CLEAN + "\0\0", "line 6 holds a zero byte"),
        (json.dumps(RECORDS)[:-9], "line 1, column .*invalid JSON"),
        (CLEAN.replace("0.25", "about 3"), "line 3, column 'north': 'about 3' is not a number"),
        (CLEAN.replace("0.25", "inf"), "line 3, column 'north': 'inf'"),
        (CLEAN.replace("0.25", "0,25"), "line 3.*without a name"),
        (HEAD + BODY * 100 + ROWS[0].replace(".", ","), "line 402 has 5 cells"),
        (CLEAN.replace("0.25", '"0.25'), "line 3: a quotation mark"),
        (CLEAN.replace("south", "north"), "two columns 'north'"),
        (CLEAN.replace("2024-01-31 23:00:00", "noon"), "line 3, column 'time': 'noon'"),
        (CLEAN.replace("2024-01-31 23:00:00", ""), "line 3, column 'time': ''"),
        (CLEAN.replace("01-31 23", "02-31 23"), "line 3.* is not a date"),
        (CLEAN.replace("23:00", "25:00"), "line 3.*time of day"),
        (CLEAN.replace("2024-01-31 23", "2042-01-31 23"), "line 3: 2042-01-31.*mistyped"),
        (CLEAN.replace("2024-01-31 23", "0224-01-31 23"), "line 3.*between 1900 and 2200"),
        (CLEAN + "2024-01-31 23:00,7,2\n", "lines 3 and 6 .* 'north' as 0.25 and 7"),
        ("date,a\n2024-01-01,1\n2024-01-02,2\n", "no time of day"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_bad_files_are_named_with_the_place(save, content, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read_series(save(content))


def test_a_line_cut_short_warns(save):
    with pytest.warns(DigmmWarning, match="line 5 has fewer cells"):
        read_series(save(CLEAN[:-6]))


def test_paths(save, tmp_path):
    save(CLEAN)
    with pytest.raises(InputError, match=r"Did you mean 'table\.csv'"):
        read_series(tmp_path / "tabel.csv")
    with pytest.raises(InputError, match="no workbook"):
        read_series(tmp_path / "table.csv#Sheet")


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_SITES", "MAX_HOURS", "MAX_SITE_STEPS"])
def test_limits(save, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match="limit of 1"):
        read_series(save(CLEAN))


@pytest.mark.parametrize(
    "key", ["timezone", "unit", "date_order", "decimal", "encoding", "stamps", "sign"]
)
def test_unknown_options(key):
    with pytest.raises(InputError, match="'odd'"):
        read_series(TABLE, **{key: "odd"})


def test_too_many_columns_are_counted(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SITES", 1)
    with pytest.raises(InputError, match="31 columns"):
        read_series(save(f"time{',a' * 30}\n2024-01-01 00:00{',1' * 30}\n"))


def test_a_price_in_the_title_is_no_unit(save):
    path = save("Wind, and prices in EUR/MWh\ntime,a\n2024-01-01 00:00,1\n2024-01-01 00:30,1\n")
    assert read_series(path)["a"].tolist() == [1]


def test_a_missing_file_keeps_the_hash_in_its_name(tmp_path):
    with pytest.raises(InputError, match=r"no file .*farm #2\.csv"):
        read_series(tmp_path / "farm #2.csv")


def test_a_site_that_is_mostly_text_is_refused_and_not_passed_over(tmp_path):
    hours = pd.date_range("2024-01-01", periods=200, freq="h", name="time")
    south = [0.25, 1.5, 2.75, 0.5] + ["offline"] * 196
    pd.DataFrame({"north": 1.5, "south": south}, hours).to_csv(tmp_path / "power.csv")
    with pytest.raises(InputError, match=r"line 6.*south.*offline.*not a number"):
        read_series(tmp_path / "power.csv")
