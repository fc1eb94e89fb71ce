"""An option for reading files means the same in Python, in a scenario and on the command line."""

import inspect

import pytest
from support import command, write_wind

import mosaik_digmm as digmm

WRONG = {
    "timezone": "Europe/Atlantis",
    "unit": "furlong",
    "date_order": "ydm",
    "decimal": ";",
    "encoding": "runes",
    "stamps": "middle",
    "sign": "upward",
}


@pytest.fixture
def data(tmp_path):
    return write_wind(tmp_path / "data", digmm.synthetic_wind(2, 30))


@pytest.mark.parametrize(("name", "value"), WRONG.items())
def test_a_wrong_value_is_refused_by_name_on_every_way(name, value, data, tmp_path):
    actual, flag = data / "actual.csv", "--" + name.replace("_", "-")
    said = []
    for read in (digmm.read_series, digmm.read_wind):
        assert name in inspect.signature(read).parameters
        with pytest.raises(digmm.InputError) as refusal:
            read(actual, **{name: value})
        said.append(str(refusal.value))
    out = ["--out", tmp_path / "out"]
    said.append(command("import", "--actual", actual, flag, value, *out))
    said.append(command("backtest", "--data", data, flag, value, *out))
    said.append(command("backtest", "--data", data, "--set", f"data.{name}={value}", *out))
    for message in said:
        assert name in message
        assert f"'{value}'" in message


@pytest.mark.parametrize("name", ["timzone", "content", "loads"])
def test_an_unknown_keyword_is_refused(name, data):
    with pytest.raises(digmm.InputError, match=f"Unknown key '{name}'"):
        digmm.read_series(data / "actual.csv", **{name: "ratings"})


def test_the_flag_for_a_time_column_chooses_it(tmp_path):
    rows = [f"2024-01-01 0{hour}:00,2024-06-01 0{hour}:00,{hour}\n" for hour in range(6)]
    (path := tmp_path / "power.csv").write_text("winter,summer,north\n" + "".join(rows))
    for column, month in (("winter", 1), ("summer", 6)):
        out = tmp_path / column
        assert command("import", "--actual", path, "--time-column", column, "--out", out) is None
        assert digmm.read_series(out / "actual.csv").index[0].month == month
