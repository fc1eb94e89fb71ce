import asyncio
import json

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from support import command, first_hours, real_wind, with_gaps, write_scenario, write_wind

import mosaik_digmm as digmm
from mosaik_digmm.scenario.keys import with_settings
from mosaik_digmm.scenario.loading import ScenarioFile

GRID = '[grid]\nnetwork = "create_cigre_network_mv"\nbuses = [5, 9, 14]\ndraws = 20\n'


def assert_same_results(one, other):
    for table in ("reserves", "pool", "pool_shares", "scores", "costs"):
        pd.testing.assert_frame_equal(getattr(one, table), getattr(other, table), rtol=0, atol=1e-7)


@pytest.mark.parametrize("model", ["refined", "paper", "private", "bins"])
def test_a_mosaik_run_equals_the_backtest(model, tmp_path):
    wind = with_gaps(first_hours(real_wind(), 300), 0.03)
    write_wind(tmp_path / "wind", wind)
    capacity = pd.Series(np.arange(300.0) % 24 + 1, wind.actual_mw.index, name="price")
    capacity.to_csv(tmp_path / "prices.csv")
    (tmp_path / "s.toml").write_text(
        f'[data]\nfolder = "wind"\n[scheme]\nmodel = "{model}"\nhistory_hours = 200\n'
        "faults = { outage_share = 0.3 }\n[run]\ncheckpoint_hours = 30\ntime_resolution = 1\n"
        '[reserve]\nreliability_up = "cheapest"\nblock_hours = 4\n'
        '[prices]\ncapacity = "prices.csv"\n'
    )
    expected = digmm.backtest(
        wind,
        model=model,
        history_hours=200,
        faults={"outage_share": 0.3},
        rule=digmm.ReserveRule(reliability_up="cheapest", block_hours=4),
        prices=digmm.Prices(capacity=capacity),
    )
    found = digmm.run_scenario(tmp_path / "s.toml")
    assert_same_results(found, expected)
    assert found.summary["traffic"] == expected.summary["traffic"]
    assert found.reserves[["up_mw", "down_mw"]].notna().all(axis=None)
    shares = found.pool_shares.groupby("time")[["up_mw", "down_mw"]].sum()
    np.testing.assert_allclose(shares, found.pool[["up_mw", "down_mw"]])
    by_arrangement = found.costs.groupby("arrangement").cost.sum()
    assert by_arrangement.to_dict() == pytest.approx(
        {k: found.summary[k]["cost"] for k in by_arrangement.index}
    )


@pytest.mark.slow
def test_separate_simulators_with_a_users_grid_equal_one_process(tmp_path):
    pp.to_json(pandapower.networks.create_cigre_network_mv(), str(tmp_path / "net.json"))
    load = pd.Series(
        0.5, pd.date_range("2024-01-01", periods=300, freq="h", name="time"), name="load"
    )
    load.iloc[223 + 2] = 60
    load.to_csv(tmp_path / "load.csv")
    grid = '[grid]\nfile = "net.json"\nbuses = [5, 9, 14]\nload_profile = "load.csv"\ndraws = 10'
    path = write_scenario(tmp_path, grid, hours=6, scheme='graph = "feeder"')
    one, apart = (digmm.run_scenario(path, {"processes": how}) for how in ("one", "simulators"))
    assert_same_results(one, apart)
    pd.testing.assert_frame_equal(one.grid, apart.grid)
    assert (
        one.grid.vm_max_pu.isna().tolist()
        == (one.risk.p_diverged == 1).tolist()
        == [0, 0, 1, 0, 0, 0]
    )
    assert (one.summary["grid"]["diverged_hours"], one.summary["grid"]["diverged_draws"]) == (1, 10)


def test_a_run_writes_the_promised_files(tmp_path, capsys):
    path = write_scenario(tmp_path, GRID, hours=12, run="export_draws = 4")
    out = tmp_path / "out"
    assert command("run", path, "--out", out) is None
    headers = {file.name: file.read_text().split("\n")[0] for file in out.glob("*.csv")}
    assert headers["reserves.csv"] == "time,site,forecast_mw,actual_mw,up_mw,down_mw,schedule_mw"
    assert headers["pool.csv"] == "time,forecast_mw,actual_mw,up_mw,down_mw,schedule_mw"
    assert headers["grid.csv"] == "time,vm_min_pu,vm_max_pu,loading_max_percent"
    assert pd.read_csv(out / "scenarios.csv").shape == (48, 5)
    assert json.loads((out / "summary.json").read_text())["hours"] == 12
    assert not [entry for entry in out.iterdir() if entry.is_dir()]
    printed = capsys.readouterr()
    assert "best baseline" in " ".join(printed.out.split())
    assert "Simulating: 12 of 12" in printed.err


def test_it_runs_inside_an_event_loop(tmp_path):
    async def notebook():
        return digmm.run_scenario(write_scenario(tmp_path, hours=3))

    assert len(asyncio.run(notebook()).pool) == 3


def test_a_name_in_a_dotted_key_may_be_quoted():
    changed = with_settings({}, {'design_cases."low load".load': 0.5, "ratings_mw.'St. Ives'": 2})
    assert changed == {
        "grid": {"design_cases": {"low load": {"load": 0.5}}},
        "data": {"ratings_mw": {"St. Ives": 2}},
    }


@pytest.mark.parametrize(("name", "sites"), [("demo", 4), ("nine", 9), ("twenty_seven", 27)])
def test_bundled_scenarios_run_and_take_a_users_files(name, sites, tmp_path):
    assert len(digmm.run_scenario(name, {"run.hours": 2}).reserves) == 2 * sites
    wind = digmm.synthetic_wind(sites + (name != "demo"), 1950, seed=9)
    study = ScenarioFile.read(name).study({"data.folder": str(write_wind(tmp_path, wind))})
    np.testing.assert_allclose(
        study.wind.actual_mw / study.wind.rating_mw, wind.actual_mw.iloc[:, :sites]
    )


def test_files_saved_on_windows_work(tmp_path):
    write_wind(tmp_path / "in", digmm.synthetic_wind(3, 300))
    sites = (
        "Site;Capacity_MW;Bus\r\nsynthetic01;1,0;5\r\nsynthetic02;1,0;9\r\nsynthetic03;1,5;14\r\n"
    )
    (tmp_path / "in" / "sites.csv").write_bytes(sites.encode("utf-8-sig"))
    (tmp_path / "in" / "edges.csv").write_bytes(
        "from;to\r\nsynthetic01;synthetic03\r\nsynthetic02;synthetic03\r\n".encode("utf-16")
    )
    text = "[data]\nfolder = 'in'\n[scheme]\nhistory_hours = 200\ngraph = 'in\\edges.csv'\n"
    text += "[grid]\nnetwork = 'create_cigre_network_mv'"
    (tmp_path / "s.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    study = ScenarioFile.read(tmp_path / "s.toml").study()
    assert study.edges == [("synthetic01", "synthetic03"), ("synthetic02", "synthetic03")]
    assert (study.feeder.buses["synthetic03"], study.wind.rating_mw["synthetic03"]) == (14, 1.5)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (
            {"scheme": "lead_huors = 3"},
            "Unknown key 'scheme.lead_huors'. Did you mean 'lead_hours'?",
        ),
        ({"scheme": "reliability = 0.9"}, "Did you mean 'reserve.reliability'?"),
        ({"extra": "[reserves]"}, "Did you mean 'reserve'?"),
        ({"scheme": "faults = { mesage_loss = 0.1 }"}, "Did you mean 'message_loss'?"),
        ({"scheme": 'model = "refine"'}, "Did you mean 'refined'?"),
        ({"scheme": "lead_hours = 49"}, "scheme.lead_hours is 49"),
        ({"scheme": "lead_hours = true"}, "scheme.lead_hours"),
        ({"scheme": "lead_hours = 2,5"}, "no valid TOML"),
        ({"scheme": 'graph = [["synthetic01", "synthetic02"]]'}, "disconnected"),
        ({"scheme": 'graph = "feeder"'}, "needs a [grid]"),
        ({"scheme": 'graph = "rign"'}, "Did you mean 'ring'?"),
        ({"scheme": 'regions = { a = ["synthetic01"], b = ["synthetic01"] }'}, "Put it in one"),
        ({"scheme": "lead_hours = 2", "extra": "[reserve]\nblock_hours = 4"}, "lead to at least 4"),
        ({"extra": GRID.replace("14", "77")}, "bus 77, which is an unknown bus"),
        ({"extra": GRID.replace(", 14", "")}, "2 entries for 3 sites"),
        ({"extra": '[grid]\nfeeder = "oberhein9"'}, "Did you mean 'oberrhein9'?"),
        ({"extra": '[prices]\ncapacity = "absent.csv"'}, "absent.csv"),
        (
            {"extra": '[prices]\ncapacity = { file = "a.csv", colum = "x" }'},
            "Did you mean 'column'?",
        ),
        ({"extra": '[prices]\ncapacity = { column = "x" }'}, "'prices.capacity.file' is missing"),
        ({"extra": GRID + "contingencies = true"}, 'Give "all", or a list such as ["line 7"]'),
        ({"extra": GRID + "follow_fleet = true"}, 'Give a list such as ["wind"]'),
        ({"extra": GRID + "vm_max_pu = 105"}, "both in p.u."),
        ({"hours": 90_000, "run": "export_draws = 100000"}, "GiB"),
        ({"run": "time_resolution = 7"}, "no whole number of ticks"),
    ],
)
def test_a_mistake_in_a_scenario_is_one_clear_line(parts, message, tmp_path):
    said = command("run", write_scenario(tmp_path, **parts), "--out", tmp_path / "out")
    assert message in said
    assert "\n" not in said
    assert not (tmp_path / "out").exists()


def test_data_that_end_early_and_duplicate_sites_are_refused(tmp_path):
    wind = digmm.synthetic_wind(3, 300)
    wind.actual_mw[250:] = np.nan
    arguments = "run", write_scenario(tmp_path), "--data", write_wind(tmp_path / "wind", wind)
    assert "power data end early: they have 250 hours, and 271" in command(*arguments)
    assert "twice" in command(*arguments, "--set", 'select=["synthetic01", "synthetic01"]')
    assert "Did you mean 'nine'?" in command("run", "nien")


@pytest.mark.parametrize(("key", "header"), [("capacity", "EUR/kWh"), ("load_profile", "load [%]")])
def test_a_series_in_another_unit_is_refused(key, header, tmp_path):
    digmm.synthetic_wind(1, 300).actual_mw.set_axis([header], axis=1).to_csv(tmp_path / "x.csv")
    assert "another unit" in command("run", write_scenario(tmp_path, GRID), "--set", f"{key}=x.csv")


@pytest.mark.usefixtures("blank_plots")
def test_backtest_and_import_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_wind(tmp_path, wind := digmm.synthetic_wind(2, 150))
    assert (
        command(
            "import",
            "--actual",
            "actual.csv",
            "--forecast",
            "forecast.csv",
            "--timezone",
            "Europe/Berlin",
            "--out",
            "clean",
        )
        is None
    )
    flags = "--actual clean/actual.csv --forecast clean/forecast.csv --sites sites.csv"
    flags += " --lead 1 --history 100"
    for _ in range(2):
        assert command("backtest", *flags.split(), "--quantiles", "0.9,0.025") is None
    table = pd.read_csv("results/backtest-2/quantiles.csv")
    assert table.iloc[0, :2].tolist() == ["2024-01-05T03:00:00Z", "synthetic01"]
    expected = digmm.backtest(wind, lead_hours=1, history_hours=100).quantiles[["q0.025", "q0.9"]]
    pd.testing.assert_frame_equal(table.iloc[:, 2:], expected, atol=1e-3)
    assert "run.quantiles is 95" in command("backtest", *flags.split(), "--quantiles", "95")


def test_hosting_names_the_binding_element_beside_the_worst_case(tmp_path):
    path = write_scenario(tmp_path, GRID + "load_scale = 0.3", hours=200)
    assert command("hosting", path, "--risk", "0.05", "--out", tmp_path) is None
    found = json.loads((tmp_path / "hosting.json").read_text())
    assert found["at_risk"]["total_mw"] > found["worst_case"]["total_mw"] > 0
    assert "Synthetic" in found["data"][0]
    assert found["at_risk"]["binding"].startswith("overvoltage at bus")
    scaled = digmm.run_scenario(
        path, {"rating_scale": found["at_risk"]["total_mw"] / 3, "draws": 100}
    )
    assert scaled.risk.p_any.mean() == pytest.approx(0.05, abs=0.03)
    assert scaled.summary["grid"]["hours_beyond_limits"] == 10


@pytest.mark.usefixtures("blank_plots")
def test_filled_prices_are_counted(tmp_path, capsys):
    prices = 10 + digmm.synthetic_wind(1, 300).actual_mw.set_axis(["up"], axis=1)
    prices.iloc[230:235] = np.nan
    prices.to_csv(tmp_path / "p.csv")
    path = write_scenario(tmp_path, '[prices]\ncapacity_up = "p.csv"')
    assert "fill" in command("run", path, "--out", tmp_path / "out")
    assert command("run", path, "--set", "fill=previous", "--out", tmp_path / "out") is None
    said = "Missing prices were filled (previous): 5 of capacity_up."
    assert said in capsys.readouterr().out
    assert said in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("hours", "message"), [(500_000, "GiB"), (960, "would take about .* hours .* 'private'")]
)
def test_what_is_too_large_is_refused_before_any_data_are_made(
    hours, message, tmp_path, monkeypatch
):
    monkeypatch.setattr("mosaik_digmm.reader.synthetic._persist", None)
    with pytest.raises(digmm.InputError, match=message):
        digmm.run_scenario(
            write_scenario(tmp_path, sites=2000, hours=hours), {"consensus": "average"}
        )
    with pytest.raises(digmm.InputError, match="GiB"):
        digmm.synthetic_wind(2000, 50_000_000)
    with pytest.warns(digmm.DigmmWarning, match="hours per year.* 'private'"):
        digmm.Scheme({f"site{n}": 1.0 for n in range(420)}, step_minutes=5)


@pytest.mark.usefixtures("blank_plots")
def test_a_backtest_and_a_scenario_take_several_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_wind(tmp_path, wind := digmm.synthetic_wind(2, 150))
    (-wind.actual_mw[:70]).to_csv("power1.csv")
    (-wind.actual_mw[60:]).to_csv("power2.csv")
    flags = ["--forecast", "forecast.csv", "--sites", "sites.csv", "--history", 100]
    parts = ["--actual", "power1.csv", "--actual", "power2.csv", "--sign", "negative"]
    assert command("backtest", *parts, *flags, "--out", "out") is None
    assert pd.read_csv("out/pool.csv").actual_mw.tolist() == pytest.approx(
        wind.actual_mw.sum(axis=1)[123:].tolist(), abs=1e-6
    )
    settings = {"folder": ".", "actual": "power*.csv", "sign": "negative", "site_count": 2}
    study = ScenarioFile.read(write_scenario(tmp_path, hours=3)).study(settings | {"history": 100})
    np.testing.assert_allclose(study.wind.actual_mw, wind.actual_mw)
    assert "history_hours twice" in command("backtest", *parts, *flags, "--set", "history=90")
