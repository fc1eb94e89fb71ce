"""Lists, folders, patterns and archives as one series."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import pandas as pd
import pytest
from support import command

from mosaik_digmm.errors import DigmmWarning, InputError
from mosaik_digmm.reader import limits
from mosaik_digmm.reader.series import read_series
from mosaik_digmm.reader.tables import read_edges, read_sites
from mosaik_digmm.reader.wind import read_wind

HOURS = pd.date_range("2024-02-01", periods=48, freq="h", name="time", unit="ns")
TABLE = pd.DataFrame({"north": [h / 4 for h in range(48)], "south": 2.0}, HOURS)
ONE, TWO = TABLE[:24].to_csv().encode(), TABLE[24:].to_csv().encode()


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def assert_is_table(frame):
    pd.testing.assert_frame_equal(frame, TABLE)


@pytest.mark.parametrize(
    "archive",
    [
        zipped({"b.csv": ONE, "a/a.csv": TWO, "__MACOSX/._b.csv": b"\0", ".DS_Store": b"\0"}),
        tarred({"./a.csv": ONE, "./b.csv.gz": gzip.compress(TWO)}),
        zipped({"a.zip": zipped({"a.csv": ONE}), "b.tgz": tarred({"b.csv": TWO})}),
        zipped({"a.bz2": bz2.compress(ONE), "b.xz": lzma.compress(TWO)}),
        zipped({"a.txt": ONE, "b.txt": TWO, "Metadaten_a.txt": "x", "Metadaten_a.html": "x"}),
    ],
    ids=["zip", "tar", "nested", "bz2 and xz", "the DWD's notes"],
)
def test_archives(save, archive):
    assert_is_table(read_series(save(archive, "days")))


def test_lists_folders_and_patterns(save, tmp_path):
    folder = tmp_path / "wind [2024]"
    (folder / "later").mkdir(parents=True)
    paths = [save(TWO, f"{folder.name}/later/day[2].csv"), save(ONE, f"{folder.name}/day1.csv")]
    for source in (paths, folder, f"{folder}/**/day*.csv", [TABLE[:30], paths[0], paths[0]]):
        assert_is_table(read_series(source))
    save("About the data", f"{folder.name}/README.txt")
    with pytest.warns(DigmmWarning, match=r"left out, as no tables: 'README\.txt'"):
        assert_is_table(read_series(folder))


def test_nothing_to_read_is_said(tmp_path):
    for source, message in ((tmp_path, "holds no files"), (tmp_path / "*.csv", "No file fits")):
        with pytest.raises(InputError, match=message):
            read_series(source)
    for source in ([], ""):
        with pytest.raises(InputError, match="is empty"):
            read_series(source)


@pytest.mark.parametrize(
    "later",
    [
        (TABLE[20:] * 1000).add_suffix(" [kW]").to_csv(),
        "All values in kW\n" + (TABLE[20:] * 1000).to_csv(),
        TABLE[20:].iloc[:, ::-1].rename(columns=str.upper).to_csv(),
        TABLE[20:].to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
        TABLE[20:].reset_index().melt("time", var_name="site").to_csv(index=False),
        TABLE[20:].to_csv() + "Total,1,2\n",
    ],
    ids=["unit", "title", "order", "locale", "long", "footer"],
)
def test_files_may_differ_in_form_and_overlap(save, later):
    assert_is_table(read_series([save(ONE, "a.csv"), save(later, "b.csv")]))


@pytest.mark.parametrize(
    ("header", "places"),
    [("north", r"a\.csv, line 25 and .*b\.csv, line 2"), ("North", r"a\.csv and .*b\.csv")],
)
def test_overlaps_must_agree(save, header, places):
    later = TABLE[23:].assign(north=9.0).rename(columns={"north": header})
    with pytest.raises(InputError, match=rf"{places}.*23:00.*5\.75 and 9.*must agree"):
        read_series([save(ONE, "a.csv"), save(later.to_csv(), "b.csv")])


def test_a_bad_cell_is_placed_in_its_own_file(save):
    archive = save(zipped({"a.csv": ONE, "b.csv": TWO.replace(b"6.25", b"oops")}), "days.zip")
    with pytest.raises(InputError, match=r"days\.zip/b\.csv, line 3, column 'north': 'oops'"):
        read_series(archive)


def test_days_together_settle_day_against_month(save):
    days = [day.to_csv(date_format="%d/%m/%Y %H:%M") for day in (TABLE[:24], TABLE[24:])]
    assert_is_table(read_series([save(day, f"{i}.csv") for i, day in enumerate(days)]))


def test_a_file_for_each_interval(save):
    ends = pd.date_range("2024-02-01 00:05", periods=12, freq="5min")
    files = {
        f"{i}.csv": f"SETTLEMENTDATE,DUID,MW\n{end},A,{i}\n{end},B,1\n"
        for i, end in enumerate(ends)
    }
    assert read_series(save(zipped(files))).to_dict("index") == {HOURS[0]: {"A": 5.5, "B": 1}}


def test_overlapping_files_keep_the_repeated_hour(save):
    hours = pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Berlin")
    content = pd.Series(range(6), hours.tz_localize(None), name="a").to_csv()
    paths = [save(content, name) for name in "ab"]
    assert read_series(paths, timezone="Europe/Berlin")["a"].tolist() == list(range(6))


def test_a_file_for_each_site(save):
    paths = [save(TABLE[[site]].to_csv(), f"{site}.csv") for site in TABLE]
    assert_is_table(read_series(paths))
    assert list(read_series(paths, columns=["south", "north"])) == ["south", "north"]
    with pytest.warns(DigmmWarning, match=r"Left out.*north\.csv"):
        assert list(read_series(paths, columns=["south"])) == ["south"]


def test_files_that_do_not_belong_together(save):
    first = save(ONE, "a.csv")
    with pytest.warns(DigmmWarning, match="'north', 'nord' .* two sites"):
        read_series([first, save(TWO.replace(b"north", b"nord"))])
    with pytest.raises(InputError, match=r"those in .*a\.csv have none"):
        read_series([first, save(TWO.replace(b"time", b"time (UTC)"))])
    with pytest.raises(InputError, match=r"'north' is in p\.u\. in"):
        read_series([first, save(TWO.replace(b"north", b"north [pu]"))])


def test_the_same_files_hold_both(save, tmp_path):
    both = TABLE.join((TABLE + 1).add_suffix(" forecast"))
    paths = [save(both[:24].to_csv(), "a.csv"), save(both[24:].to_csv(), "b.csv")]
    wind = read_wind(paths, tmp_path / "*.csv", {"north": 20, "south": 5})
    assert_is_table(wind.actual_mw)
    assert_is_table(wind.forecast_mw - 1)


def test_packing_is_bounded(save, monkeypatch):
    packed = ONE
    for _ in range(limits.MAX_PACKINGS + 1):
        packed = gzip.compress(packed)
    with pytest.raises(InputError, match="packed more than"):
        read_series(save(packed))
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 3 * len(ONE))
    with pytest.raises(InputError, match="bytes are over the limit"):
        read_series(save(zipped({name: gzip.compress(ONE) for name in "abcd"})))


@pytest.mark.parametrize("read", [read_sites, read_edges])
def test_site_tables_and_edge_lists_are_one_file(save, tmp_path, read):
    save("site,capacity_mw\na,1\n", "a.csv")
    assert len(read(tmp_path / "*.csv"))
    save("site,capacity_mw\nb,1\n", "b.csv")
    with pytest.raises(InputError, match=r"one table, but .*a\.csv and .*b\.csv"):
        read(tmp_path)


def test_the_command_takes_repeated_files(save, tmp_path):
    files = ("--actual", save(ONE, "a.csv"), "--actual", save(TWO, "b.csv"))
    assert command("import", *files, "--out", tmp_path / "out") is None
    assert_is_table(read_series(tmp_path / "out" / "actual.csv"))


@pytest.mark.parametrize(
    "arguments",
    [
        ["import", "--unit", "kW", "--unit=MW"],
        ["backtest", "--sites", "a.csv", "--sites", "b.csv"],
        ["run", "demo", "--lead", "1", "--lead", "2"],
        ["sweep", "demo", "--workers", "1", "--workers", "2"],
    ],
)
def test_no_repeated_option_is_dropped(arguments):
    assert "is given more than once" in command(*arguments)
