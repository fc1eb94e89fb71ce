import errno
import os

import numpy as np
import pandas as pd
import pytest

from mosaik_digmm._plumbing.atomic import write_atomic
from mosaik_digmm._plumbing.writing import as_text, format_times, from_text, write_table
from mosaik_digmm.errors import RunError


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "state.json"
    write_atomic(path, "old ø")

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(RunError, match=r"state\.json: No space left"):
        write_atomic(path, b"new")
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == "old ø".encode()


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", "\ta", "\ra", "'=a"])
def test_formulas_become_text(name):
    assert as_text(name) == f"'{name}"
    assert from_text(as_text(name)) == name


def test_other_names_stay():
    assert as_text("'t Zandt") == from_text("'t Zandt") == "'t Zandt"


def test_times():
    index = pd.DatetimeIndex(["2024-07-01 02:00", None])
    assert format_times(index).tolist() == ["2024-07-01T02:00:00", ""]
    assert format_times(index.tz_localize("Europe/Berlin")).tolist() == ["2024-07-01T00:00:00Z", ""]


def test_table(tmp_path):
    frame = pd.DataFrame(
        {
            "time": pd.date_range("2024", periods=3, freq="h", tz="UTC"),
            "site": ['Rø, "N"', "=x", None],
            "-mw": [-12.3456789, np.nan, -1e-9],
            "big": [1e12, np.inf, 0.1234567],
            "n": [1, -2, 3],
        }
    )
    write_table(tmp_path / "a.csv", frame)
    assert (tmp_path / "a.csv").read_text("utf-8").splitlines() == [
        "time,site,'-mw,big,n",
        '2024-01-01T00:00:00Z,"Rø, ""N""",-12.345679,1000000000000.0,1',
        "2024-01-01T01:00:00Z,'=x,,inf,-2",
        "2024-01-01T02:00:00Z,,0.0,0.123457,3",
    ]
    write_table(tmp_path / "a.csv", frame.iloc[:0])
    assert (tmp_path / "a.csv").read_text() == "time,site,'-mw,big,n\n"


def test_floats_of_every_size_over_several_blocks(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(110_000, 2)) * 10.0 ** rng.integers(-7, 9, (110_000, 2))
    write_table(tmp_path / "a.csv", pd.DataFrame(values))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "a.csv"), values, rtol=0, atol=6e-7)
