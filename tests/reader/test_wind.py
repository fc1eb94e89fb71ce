"""Choosing, pairing, ratings and warnings."""

import numpy as np
import pandas as pd
import pytest

from mosaik_digmm.common.series import WindData
from mosaik_digmm.errors import DigmmWarning, InputError
from mosaik_digmm.reader.wind import read_wind

HOURS = pd.date_range("2024-01-01", periods=3, freq="h", name="time", unit="ns")
POWER = pd.DataFrame({"north": [1.0, 2.0, -0.1], "south": [4.0, np.nan, 6.0]}, HOURS)
FORECAST = pd.DataFrame({"north": [1.5, 2.5, 0.5], "south": [5.0, 5.5, 6.5]}, HOURS)
RATINGS = {"north": 3.0, "south": 8.0}
LONG = (
    pd.concat({"measured": POWER.unstack(), "forecast": FORECAST.unstack()}, axis=1)
    .rename_axis(["site", "time"])
    .reset_index()
)


def assert_is_example(wind):
    pd.testing.assert_frame_equal(wind.actual_mw, POWER)
    pd.testing.assert_frame_equal(wind.forecast_mw, FORECAST)
    assert wind.rating_mw.to_dict() == RATINGS


@pytest.mark.parametrize(
    ("actual", "forecast"),
    [
        (POWER, FORECAST),
        (POWER, FORECAST[["south", "north"]].rename(columns=lambda name: f" {name.upper()} ")),
        ((POWER * 1000).add_suffix(" actual power [kW]"), FORECAST.add_prefix("Forecast_")),
        ((POWER / pd.Series(RATINGS)).add_suffix(" (p.u.)"), FORECAST),
        (POWER.join(FORECAST.add_suffix("_forecast")), None),
        (pd.concat({"actual": POWER, "forecast": FORECAST}, axis=1), None),
        (LONG, None),
        (LONG, LONG),
        (LONG.melt(["time", "site"], var_name="kind"), None),
        (LONG.drop(columns="forecast"), FORECAST),
    ],
)
def test_pairing_by_name(save, actual, forecast):
    assert_is_example(read_wind(actual, forecast, RATINGS))
    paths = [
        f if f is None else save(f.to_csv(), f"{i}.csv") for i, f in enumerate((actual, forecast))
    ]
    assert_is_example(read_wind(*paths, RATINGS))


def test_a_sheet_for_each(tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "farm #2.xlsx") as book:
        FORECAST.to_excel(book, sheet_name="Forecast")
        POWER.to_excel(book, sheet_name="Actual")
    assert_is_example(read_wind(tmp_path / "farm #2.xlsx", sites=RATINGS))


def test_chosen_columns_pair_in_order():
    forecast = FORECAST.set_axis(["model y", "model x"], axis=1).iloc[:, ::-1]
    chosen = {"actual_columns": ["NOR", " south"], "forecast_columns": ["y", "x"]}
    assert_is_example(read_wind(POWER, forecast, RATINGS, **chosen))


@pytest.mark.parametrize("names", [["south measured"], ["measured", "South"], ["south"], "sou"])
def test_choosing_in_a_long_table(names):
    wind = read_wind(LONG, None, {"south": 8}, actual_columns=names)
    assert wind.actual_mw.iloc[0].to_dict() == {"south": 4}
    assert wind.forecast_mw.iloc[0].to_dict() == {"south": 5}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"actual_columns": ["th"]}, "'th' fits 'north', 'south'.*--actual-column"),
        ({"forecast_columns": ["nroth"]}, "did you mean 'north'.*columns are 'north', 'south'"),
        ({"actual_columns": ["north", "south"], "forecast_columns": ["north"]}, "equally many"),
        ({"actual_columns": ["north", "north"]}, "chosen twice"),
        ({"forecast": None}, "no column is marked as the forecast"),
        ({"forecast": FORECAST.set_axis(["a", "b"], axis=1)}, "No site is in both"),
        ({"forecast": FORECAST.tz_localize("UTC")}, "--timezone"),
        ({"forecast": FORECAST.shift(60 * 8766, "h")}, "mistyped year"),
        ({"actual": POWER.assign(Solar=1.0)}, "unclear.*'north', 'south', 'Solar'"),
        ({"sites": {"north": 3, "suoth": 8}}, "'suoth' is listed.*Did you mean 'south'"),
        ({"actual": POWER.assign(south=np.nan), "sites": RATINGS}, "'south' is listed.*no values"),
        ({"sites": {"north": 0}}, "is no rating"),
        ({"sites": {"north": "large"}}, r"is not a number\. Correct it\.$"),
        ({"actual": POWER.add_suffix(" [pu]")}, "one series in p.u."),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(InputError, match=message):
        read_wind(**{"actual": POWER, "forecast": FORECAST} | arguments)


def test_a_site_table_selects_and_orders():
    wind = read_wind(POWER.assign(Solar=1.0, east=2.0), FORECAST, {"SOUTH": 8, "north": 3})
    assert wind.sites == list(wind.actual_mw) == list(wind.forecast_mw) == ["SOUTH", "north"]


def test_inferred_ratings_and_unpaired_sites_warn():
    with pytest.warns(DigmmWarning) as caught:
        wind = read_wind(POWER.assign(east=2.0), FORECAST)
    assert wind.rating_mw.to_dict() == {"north": 2.5, "south": 6.5}
    unpaired, inferred = (warning for warning in caught if warning.category is DigmmWarning)
    assert "'east'" in str(unpaired.message)
    assert "capacity is inferred" in str(inferred.message)
    assert unpaired.filename == __file__


def test_period_is_the_union():
    wind = read_wind(POWER, FORECAST.shift(2, "h"), RATINGS, timezone="Europe/Berlin")
    assert wind.actual_mw.index.equals(wind.forecast_mw.index)
    np.testing.assert_array_equal(wind.actual_mw["north"], [1, 2, -0.1, np.nan, np.nan])
    said = wind.describe()
    assert "2 sites: 'north', 'south'" in said
    assert "5 hours, 2023-12-31 23:00 to 2024-01-01 03:00 UTC, 50.0 % missing" in said
    assert "in MW, step 1 h, times in Europe/Berlin" in said
    with pytest.warns(DigmmWarning, match="no hour in common"):
        read_wind(POWER, FORECAST.shift(5, "h"), RATINGS)


def test_select_and_scale():
    wind = read_wind(POWER, FORECAST, RATINGS)
    assert wind.select(["south"]).forecast_mw.to_dict("list") == {"south": [5, 5.5, 6.5]}
    scaled = wind.scaled({"north": 6})
    assert scaled.rating_mw.to_dict() == {"north": 6, "south": 8}
    assert scaled.actual_mw.iloc[0].tolist() == [2, 4]
    assert_is_example(wind)
    with pytest.raises(InputError, match="Did you mean 'north'"):
        wind.select(["nort"])
    with pytest.raises(InputError, match="above 0"):
        wind.scaled({"north": -1})


@pytest.fixture(scope="module")
def month():
    rng = np.random.default_rng(0)
    speed = pd.DataFrame(rng.normal(size=(720, 2)), columns=["a", "b"]).ewm(span=12).mean()
    power = 5 + 5 * np.tanh(3 * speed.set_axis(pd.date_range("2024", periods=720, freq="h")))
    return power, (power + rng.normal(0, 0.7, power.shape)).clip(0, 10)


@pytest.mark.parametrize(("hours", "said"), [(1, "1 h earlier"), (-6, "6 h later")])
def test_shift_warns(month, hours, said):
    power, forecast = month
    read_wind(power, forecast, {"a": 10, "b": 10})
    with pytest.warns(DigmmWarning, match=f"shifted.*{said}"):
        read_wind(power, forecast.shift(hours, "h"), {"a": 10, "b": 10})


@pytest.mark.parametrize(
    ("factor", "rating", "message"),
    [(4, 40, "differ in unit"), (1, 6, "well above the rating"), (1, 10_000, "far below")],
)
def test_scale_warns(month, factor, rating, message):
    with pytest.warns(DigmmWarning, match=message):
        read_wind(month[0] * factor, month[1], {"a": rating})


def test_swapped_files_and_contradicted_units_warn():
    with pytest.warns(DigmmWarning, match="swapped"):
        read_wind(FORECAST.add_suffix(" forecast"), POWER, RATINGS)
    with pytest.warns(DigmmWarning, match="says kW, but is read in MW"):
        assert_is_example(read_wind(POWER.add_suffix(" kW"), FORECAST, RATINGS, unit="mw"))


def test_two_series_that_print_alike_are_two_sources():
    power = pd.Series(1.0, pd.date_range("2024", periods=70, freq="h"), name="north")
    forecast = power.mask(power.index == power.index[30], 2.0)
    assert read_wind(power, forecast, {"north": 3}).forecast_mw["north"].max() == 2


def test_one_file_by_two_paths_is_not_its_own_forecast(save, monkeypatch):
    path = save(POWER.to_csv())
    monkeypatch.chdir(path.parent)
    with pytest.raises(InputError, match="no column is marked as the forecast"):
        read_wind(path, f"./{path.name}", RATINGS)


@pytest.mark.parametrize("zone", ["UTC", "Asia/Kolkata"])
@pytest.mark.parametrize("unit", ["ns", "us", "s"])
def test_wind_data_take_any_zone_and_unit_of_stamps(zone, unit):
    power, forecast = POWER.tz_localize("UTC"), FORECAST.tz_localize("UTC")
    given = power.set_axis(power.index.tz_convert(zone).as_unit(unit))
    issues = pd.concat({given.index[0]: given}, names=["issue_time"])
    wind = WindData(
        given, forecast, RATINGS, issues_mw=issues, curtailed=given, inputs={"temperature": given}
    )
    for found in (wind.actual_mw, wind.inputs["temperature"], wind.issues_mw.droplevel(0)):
        pd.testing.assert_frame_equal(found, power, check_freq=False)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"actual_mw": POWER.tz_localize("UTC")}, "forecast_mw has no time zone"),
        ({"forecast_mw": FORECAST[:2]}, "forecast_mw lacks 2024-01-01 02:00"),
        ({"actual_mw": POWER[:2]}, "forecast_mw has 2024-01-01 02:00"),
        ({"actual_mw": POWER[::-1]}, "actual_mw goes from 2024-01-01 02:00"),
        ({"actual_mw": POWER[::2]}, "step of 120 minutes"),
        ({"actual_mw": POWER.reset_index(drop=True)}, "no time stamps"),
        ({"actual_mw": POWER[["north"]]}, "It has 'north'"),
        ({"curtailed": POWER[1:]}, "curtailed .* lacks 2024-01-01 00:00"),
        ({"issues_mw": FORECAST}, "one row for each issue_time"),
    ],
)
def test_wind_data_say_why_they_refuse(changes, cause):
    with pytest.raises(InputError, match=cause):
        WindData(**{"actual_mw": POWER, "forecast_mw": FORECAST, "rating_mw": RATINGS} | changes)
