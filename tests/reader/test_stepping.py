"""Steps shorter than an hour."""

import numpy as np
import pandas as pd
import pytest
from support import command

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.errors import DigmmWarning, InputError
from mosaik_digmm.reader import limits
from mosaik_digmm.reader.rts import rts_wind
from mosaik_digmm.reader.series import read_series
from mosaik_digmm.reader.wind import read_wind
from mosaik_digmm.scenario.loading import ScenarioFile

RATING = {"a": 200}


def counting(minutes, count, name="a", start="2024-01-20"):
    times = pd.date_range(start, periods=count, freq=f"{minutes}min", name="time")
    return pd.DataFrame({name: np.arange(count, dtype=float)}, times)


def test_finer_power_is_averaged_and_a_coarser_forecast_held():
    wind = read_wind(counting(5, 24), counting(60, 2), RATING, step_minutes=15)
    assert wind.step_minutes == 15
    assert wind.actual_mw["a"].tolist() == list(range(1, 24, 3))
    assert wind.forecast_mw["a"].tolist() == [0] * 4 + [1] * 4
    assert "held over its span" in wind.describe()
    assert "--step" not in wind.describe()


def test_finer_power_gets_a_hint():
    assert "--step 15" in read_wind(counting(15, 8), counting(60, 2), RATING).describe()
    assert "--step" not in read_wind(counting(60, 2), counting(15, 8), RATING).describe()


@pytest.mark.parametrize("minutes", [10, 30, 60])
def test_power_that_does_not_fit_is_refused(minutes):
    with pytest.raises(InputError, match=rf"actual table.*15 min. Give {minutes} with --step "):
        read_wind(counting(minutes, 12), counting(60, 2), RATING, step_minutes=15)


def test_a_day_of_hourly_power_is_refused_and_lost_rows_are_missing():
    power = pd.concat([counting(15, 96), counting(60, 25, start="2024-01-21")])
    with pytest.raises(InputError, match="1 h from 2024-01-21 00:00"):
        read_wind(power, power, RATING, step_minutes=15, actual_columns="a")
    power = counting(15, 40)
    wind = read_wind(power.drop(power.index[5:17:2]), power, RATING, step_minutes=15)
    assert wind.actual_mw["a"].isna().sum() == 6


def test_a_forecast_that_does_not_fit_is_weighted_by_time():
    found = read_series(counting(30, 6), power=False, step_minutes=20)
    assert found["a"].tolist()[:3] == [0, 0.5, 1]


@pytest.mark.parametrize(("header", "first"), [("time", 0), ("interval ending", 3)])
@pytest.mark.parametrize("unit", ["MW", "MWh"])
def test_one_table_with_a_forecast_on_the_hour(header, first, unit):
    table = counting(15, 24, f"a actual [{unit}]")
    table.loc[table.index[first::4], f"a forecast [{unit}]"] = np.arange(6.0)
    table.index = (table.index + pd.Timedelta(minutes=5 * first)).rename(header)
    wind = read_wind(table, None, RATING, step_minutes=15)
    assert wind.actual_mw.index[0] == pd.Timestamp("2024-01-20")
    assert wind.actual_mw["a"].iloc[1] == (4 if unit == "MWh" else 1)
    assert wind.forecast_mw["a"].tolist() == np.repeat(range(6), 4).tolist()


@pytest.mark.parametrize("stamps", ["start", "end"])
@pytest.mark.parametrize("steps", [(60, 15), (15, 60)])
@pytest.mark.parametrize("unit", ["MW", "MWh"])
def test_a_series_that_changes_its_step(stamps, steps, unit):
    minutes = np.repeat(steps, [480 // step for step in steps])
    edges = minutes.cumsum() - (minutes if stamps == "start" else 0)
    power = np.arange(len(minutes))
    table = pd.DataFrame(
        {f"forecast [{unit}]": power * (minutes / 60 if unit == "MWh" else 1)},
        pd.Timestamp("2025-09-30 16:00") + pd.to_timedelta(edges, unit="min"),
    )
    found = read_series(table, stamps=stamps, step_minutes=15)
    assert found.index[0] == pd.Timestamp("2025-09-30 16:00")
    assert found.iloc[:, 0].tolist() == np.repeat(power, minutes // 15).tolist()


def test_ends_of_quarter_hours_after_mostly_hourly_ones():
    table = pd.concat([counting(60, 13), counting(15, 8, start="2024-01-20 12:15")])
    assert read_series(table, stamps="end")["a"].tolist() == [*range(13), 1.5, 5.5]


def test_a_held_series_that_may_be_power_is_warned_of():
    with pytest.warns(DigmmWarning, match="suits a forecast"):
        assert len(read_series(counting(60, 3), step_minutes=15)) == 12


@pytest.mark.parametrize("step", [5, 15, 30, 60])
@pytest.mark.parametrize("zone", [None, "UTC"])
def test_imported_files_read_back(tmp_path, step, zone):
    power = counting(step, 1440 // step).shift(freq=f"{step}min").tz_localize(zone) / 4
    power.to_csv(path := tmp_path / "power.csv")
    given = ("--actual", path, "--stamps", "start", "--step", step)
    assert command("import", *given, "--out", tmp_path) is None
    assert read_series(tmp_path / "actual.csv", step_minutes=step).equals(power)


def test_limits_count_steps(monkeypatch):
    monkeypatch.setattr(limits, "MAX_SITE_STEPS", 10)
    read_series(counting(15, 16))
    with pytest.raises(InputError, match="16 steps"):
        read_series(counting(15, 16), step_minutes=15)


def test_a_shift_is_told_in_hours():
    power = counting(15, 1000).assign(a=np.random.default_rng(0).uniform(0, 200, 1000))
    with pytest.warns(DigmmWarning, match="moved 2 h later"):
        read_wind(power, power.shift(-8), RATING, step_minutes=15)


def test_the_bundled_data_at_a_quarter_hour():
    wind = rts_wind(15)
    assert len(wind.actual_mw) == 366 * 96
    assert wind.forecast_mw.notna().all(axis=None)


def test_a_scenario_says_that_prices_are_held(tmp_path):
    counting(60, 500, "price", "2024-01-01").to_csv(tmp_path / "prices.csv")
    values = {
        "data": {"source": "synthetic", "site_count": 2},
        "scheme": {"step_minutes": 15, "history_hours": 48},
        "run": {"hours": 24},
        "prices": {"capacity": "prices.csv"},
    }
    origin = ScenarioFile("made", values, tmp_path).study().wind.origin
    assert any("prices.csv" in line and "held" in line for line in origin)


def test_coarse_and_off_hour_steps_warn():
    with pytest.warns(DigmmWarning, match="step of 3 h"):
        assert read_series(counting(180, 8))["a"].count() == 8
    with pytest.warns(DigmmWarning, match="off the steps of 1 h"):
        read_series(counting(60, 3, start="2024-01-20 00:30"))


ZONES = [("Asia/Kolkata", 30), ("Australia/Adelaide", 30), ("Asia/Kathmandu", 15)]


@pytest.mark.parametrize(("zone", "minutes"), ZONES)
def test_hours_off_utcs_are_refused_with_a_step_that_keeps_them(zone, minutes):
    power = counting(60, 6)
    with pytest.raises(InputError, match=f"step_minutes = {minutes}"):
        read_wind(power, power + 1, RATING, timezone=zone)
    with pytest.warns(DigmmWarning, match=f"step_minutes = {minutes}"):
        read_series(power.tz_localize(zone).tz_convert("UTC"))
    with pytest.warns(DigmmWarning, match="hourly power is held"):
        wind = read_wind(power, power + 1, RATING, timezone=zone, step_minutes=minutes)
    assert wind.actual_mw.index[0] == pd.Timestamp("2024-01-20", tz=zone)
    assert wind.actual_mw["a"].tolist() == np.repeat(range(6), 60 // minutes).tolist()
    assert wind.forecast_mw.equals(wind.actual_mw + 1)


@pytest.mark.parametrize(("zone", "minutes"), ZONES)
def test_steps_must_fit_the_markets_days(zone, minutes):
    start = pd.Timestamp("2024-01-20", tz="UTC")
    with pytest.raises(InputError, match=f"step_minutes = {minutes}"):
        Clock(market_zone=zone, start=start)
    Clock(minutes, market_zone=zone, start=start)
    Clock(market_zone=zone, start=pd.Timestamp("2024-01-20", tz=zone))


def test_a_single_end_closes_the_step_before_it():
    found = read_series(counting(15, 1, start="2024-01-20 00:15"), stamps="end", step_minutes=15)
    assert list(found.index) == [pd.Timestamp("2024-01-20")]
