"""Columns of numbers that are no sites, and names that a console cannot show."""

import os
import subprocess
import sys

import pandas as pd
import pytest

from mosaik_digmm.errors import DigmmWarning, InputError
from mosaik_digmm.reader.series import read_series
from mosaik_digmm.reader.wind import read_wind

TIMES = pd.date_range("2024-03-05", periods=3, freq="h", name="time")


def table(*names):
    return pd.DataFrame({name: n + 1.5 for n, name in enumerate(names)}, TIMES)


@pytest.mark.parametrize(
    "name", ["wind_speed", "WindDirection", "Temp2m", "ws100", "U10", "Windgeschwindigkeit"]
)
def test_weather_is_no_site_unless_it_is_listed(name):
    given = table("north", name)
    with pytest.warns(DigmmWarning, match=f"left out.*'{name}'"):
        assert list(read_series(given)) == ["north"]
    assert list(read_wind(given, given.copy(), {"north": 5, name: 5}).sites) == ["north", name]
    assert list(read_series(given, power=False)) == ["north", name]


def test_weather_alone_is_refused_or_read_with_a_warning():
    with pytest.raises(InputError, match="--actual-column"):
        read_wind(table("speed", "direction"), table("north"))
    with pytest.warns(DigmmWarning, match="read as power.*'speed'"):
        read_series(table("speed"))


def test_sites_that_only_resemble_weather_stay():
    names = ["Templeton", "Speedwell", "WS1", "WS12", "Pitch Hill [MW]"]
    assert read_series(table(*names)).shape[1] == len(names)


@pytest.mark.parametrize(
    "names", [("P10", "P50", "P90"), ("north_q0.05", "north_q0.5", "north_q0.95")]
)
def test_the_median_of_quantiles_is_the_forecast(names):
    with pytest.warns(DigmmWarning) as said:
        wind = read_wind(table("north"), table(*names))
    assert f"quantiles by their names: '{names[0]}', '{names[2]}'" in str(said[0].message)
    assert wind.forecast_mw.to_dict("list") == {"north": [2.5] * 3}


def test_a_unit_in_full_width_brackets_is_no_part_of_a_name():
    assert read_series(table("north\uff08kW\uff09")).iloc[0].to_dict() == {"north": 0.0015}


def test_numbered_sites_are_no_quantiles():
    names = ["P1", "P2", "P50"]
    assert list(read_wind(table(*names), table(*names), dict.fromkeys(names, 5)).sites) == names


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_name_that_the_console_lacks_is_escaped_there_and_kept_in_the_file(save, encoding):
    path = save("time,Wzgórze Białe\n2024-03-05 00:00,1.5")
    arguments = ["import", "--actual", path, "--out", path.parent]
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    said = subprocess.check_output(
        [sys.executable, "-m", "mosaik_digmm", *arguments], env=environment
    )
    assert rb"Bia\u0142e" in said
    assert list(read_series(path.parent / "actual.csv")) == ["Wzgórze Białe"]
