"""Further inputs, through files, studies and worlds. All weather here is synthetic."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import assert_same, command, synthetic_weather, write_wind
from worlds import assert_delivered, new_world, record

import mosaik_digmm as digmm

pytestmark = pytest.mark.usefixtures("blank_plots")
WIND = synthetic_weather(3, 300)
SCENARIO = """
[data]
folder = "wind"
inputs = { u100 = "wind/u100.csv", v100 = "wind/v100.csv" }
[scheme]
history_hours = 200
"""


@pytest.fixture
def scenario(tmp_path):
    (write_wind(tmp_path / "wind", WIND) / "forecast.csv").unlink()
    for name, table in WIND.inputs.items():
        table.to_csv(tmp_path / "wind" / f"{name}.csv")
    (tmp_path / "weather.toml").write_text(SCENARIO)
    return tmp_path / "weather.toml"


@pytest.mark.parametrize(
    ("timing", "processes"),
    [
        ({"lead_hours": 2}, "one"),
        ({"gate": "11:00"}, "one"),
        pytest.param({"gate": "11:00"}, "participants", marks=pytest.mark.slow),
    ],
)
def test_a_world_equals_the_backtest(timing, processes, scenario):
    run = digmm.run_scenario(scenario, timing | {"processes": processes})
    owners = "each" if processes == "participants" else None
    expected = digmm.backtest(WIND, history_hours=200, owners=owners, **timing)
    assert_same(run.prediction, expected.prediction, 1e-6)


def test_the_forecast_is_scored_only_where_it_was_made(tmp_path):
    forecast_mw = WIND.actual_mw.copy()
    forecast_mw += 0.05 * np.sin(np.arange(len(forecast_mw)))[:, None]
    forecast_mw = forecast_mw.clip(0.01, 0.99)
    given = digmm.backtest(replace(WIND, forecast_mw=forecast_mw), history_hours=200)
    assert given.summary["made_forecast"] is None

    site = WIND.sites[0]
    forecast_mw[site] = np.nan
    results = digmm.backtest(
        replace(WIND, forecast_mw=forecast_mw), history_hours=200, out=tmp_path
    )
    rows = results.reserves[results.reserves.site == site]
    error_pu = (rows.actual_mw - rows.forecast_mw) / WIND.rating_mw[site]
    expected = {
        "mae_pu": error_pu.abs().mean(),
        "rmse_pu": (error_pu**2).mean() ** 0.5,
        "bias_pu": error_pu.mean(),
    }
    assert results.summary["made_forecast"] == pytest.approx(expected)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"mean absolute error of {100 * expected['mae_pu']:.1f}\N{NO-BREAK SPACE}%" in page


def test_a_world_by_hand_needs_no_forecast(scenario):
    folder, timing = scenario.with_name("wind"), {"history_hours": 100, "lead_hours": 2}
    files = {name: str(folder / f"{name}.csv") for name in ("actual", "sites", *WIND.inputs)}
    inputs = {name: files.pop(name) for name in WIND.inputs}
    with new_world() as world:
        source = world.start("Wind", **files, inputs=inputs)
        mps = world.start("DWG", inputs=list(inputs), **timing)
        dwgs = [mps.DWG(site=site, rating_mw=1) for site in WIND.sites]
        for site, dwg in zip(WIND.sites, dwgs, strict=True):
            world.connect(source.Site(site=site), dwg, "P_actual[MW]", "inputs")
        last = record(world, [(dwgs, "distribution")], 120)["distribution"][-1]
    assert_delivered(last, digmm.backtest(WIND, **timing).prediction.errors[119 - 101])


def test_the_commands_take_them(scenario, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inputs = [f"--input={name}=wind/{name}.csv" for name in WIND.inputs]
    assert command("import", "--actual", "wind/actual.csv", *inputs, "--out", "clean") is None
    inputs = [text.replace("wind/", "clean/") for text in inputs]
    flags = "--actual", "clean/actual.csv", "--sites", "wind/sites.csv", "--history", 200
    assert command("backtest", *flags, *inputs, "--gate", "11:00", "--out", "flags") is None
    assert command("backtest", scenario, "--gate", "11:00", "--out", "file") is None
    for day in ("2024-01-11", "2024-01-12"):
        assert command("bid", scenario, "--set=gate=11:00", "--day", day, "--out", "bids") is None
    expected = digmm.backtest(WIND, history_hours=200, gate="11:00").reserves
    for folder, rows in (
        ("flags", slice(None)),
        ("file", slice(None)),
        ("bids/2024-01-12", slice(144, 216)),
    ):
        found = pd.read_csv(f"{folder}/reserves.csv")[["forecast_mw", "up_mw"]]
        assert found.to_numpy() == pytest.approx(expected[found.columns][rows].to_numpy(), abs=1e-5)
    assert "takes no inputs" in command("backtest", scenario, "--model", "paper")


def test_the_report_says_what_they_are_worth(tmp_path):
    wind = synthetic_weather(3, 1500)
    poor = wind.actual_mw.rolling(24, center=True, min_periods=1).mean()
    poor.iloc[1200:1230, 0] = np.nan
    results = digmm.backtest(replace(wind, forecast_mw=poor), out=tmp_path)
    bare = results.summary["baselines"]["without_inputs"]["stand_alone"]
    assert 0.05 < bare["saving"] / bare["cost"] < 0.9
    assert "The inputs (u100, v100) save" in (tmp_path / "report.html").read_text()
    assert results.reserves["forecast_mw"].count() == 3 * (1500 - 983)


def test_directions_are_averaged_round_the_compass_and_forecasts_come_in_mw():
    times = pd.date_range("2024-01-01", periods=96, freq="30min", name="time")
    inputs = {
        "direction": pd.DataFrame({"mast": [350.0, 20.0] * 48}, times),
        "forecast2": pd.DataFrame({"synthetic01 [kW]": 500.0}, times),
    }
    with pytest.warns(digmm.DigmmWarning, match="'forecast2' has no series for 'synthetic02'"):
        wind = digmm.read_wind(WIND.actual_mw, sites=WIND.rating_mw, inputs=inputs)
    assert wind.inputs["direction"][:48].to_numpy() == pytest.approx(5)
    assert wind.scaled({"synthetic01": 2}).inputs["forecast2"].iloc[0, 0] == 1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (WIND.inputs["u100"].shift(999, "D"), "no step in common"),
        (WIND.inputs["u100"].add_prefix("mast "), "no series for any site"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(table, message):
    with pytest.raises(digmm.InputError, match=message):
        digmm.read_wind(WIND.actual_mw, sites=WIND.rating_mw, inputs={"speed": table})
