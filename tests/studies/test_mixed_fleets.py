"""Wind, solar and load, with changing ratings and curtailment, from the data to the results."""

import functools
import json
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import cases_of
from support import command, write_wind

import mosaik_digmm as digmm
from mosaik_digmm.grid.hosting import worst_case
from mosaik_digmm.grid.model import GridModel
from mosaik_digmm.grid.networks import build_network
from mosaik_digmm.grid.sizing import Sizing, Target
from mosaik_digmm.report import page, plots
from mosaik_digmm.scenario.loading import ScenarioFile

TIMING = {"history_hours": 240, "lead_hours": 1}
OFF, CURTAILED = slice(300, 330), slice(350, 360)
SIGNS = {"hill": 1, "roofs": 1, "town": -1}


@functools.cache
def mixed():
    """The load lies far above its forecast at times, and never far below."""
    wind, rng = digmm.synthetic_wind(1, 400, rating_mw=2), np.random.default_rng(0)
    hours = np.arange(400)
    sun = np.maximum(-np.cos(hours * np.pi / 12), 0).round(6)
    load = 2.5 - 0.4 * np.cos(hours * np.pi / 12)
    actual = wind.actual_mw.set_axis(["hill"], axis=1)
    actual = actual.assign(
        roofs=sun * rng.uniform(0.5, 1, 400), town=load + rng.gamma(0.5, 0.3, 400)
    )
    forecast = wind.forecast_mw.set_axis(["hill"], axis=1).assign(roofs=0.75 * sun, town=load)
    ratings = pd.DataFrame({"hill": 2.0}, actual.index)
    flags = pd.DataFrame({"hill": False}, actual.index)
    ratings[OFF], flags[CURTAILED] = 0.0, True
    actual.iloc[OFF, 0], actual.iloc[CURTAILED, 0] = 0.0, 0.01
    return digmm.WindData(
        actual,
        forecast,
        pd.Series({"hill": 2.0, "roofs": 1.0, "town": 3.0}),
        kinds={"roofs": "solar", "town": "load"},
        rating_series_mw=ratings,
        curtailed=flags,
    )


@functools.cache
def results():
    return digmm.backtest(mixed(), export_draws=20, **TIMING)


def wide(table, column):
    return table.pivot(index="time", columns="site", values=column)


def write_mixed(folder):
    write_wind(folder, mixed())
    sites = pd.DataFrame({"capacity_mw": mixed().rating_mw, "kind": mixed().kinds})
    sites.to_csv(folder / "sites.csv", index_label="site")
    mixed().rating_series_mw.iloc[[OFF.start, OFF.stop], :1].to_csv(folder / "capacity.csv")
    mixed().curtailed.to_csv(folder / "curtailed.csv")
    return folder


def test_the_backtest_predicts_as_the_scheme_does():
    wind = mixed()
    found = digmm.Scheme(wind.rating_mw, kinds=wind.kinds, **TIMING).run(
        wind.forecast_mw, wind.actual_mw, rating_mw=wind.rating_series_mw, curtailed=wind.curtailed
    )
    for name in ("errors", "pool"):
        ours, theirs = getattr(results().prediction, name), getattr(found, name)
        np.testing.assert_array_equal(ours.quantile(0.01), theirs.quantile(0.01))


def test_a_load_is_positive_and_needs_up_reserve_above_its_forecast():
    found = results()
    town = found.reserves.query("site == 'town'").set_index("time")
    quantiles = found.quantiles.query("site == 'town'").set_index("time")
    np.testing.assert_allclose(town.actual_mw, mixed().actual_mw["town"][town.index])
    assert town.actual_mw.max() > 3
    assert town.up_mw.mean() > 2 * town.down_mw.mean()
    np.testing.assert_allclose(town.forecast_mw + town.up_mw, quantiles["q0.975"])
    covered = (town.actual_mw <= town.forecast_mw + town.up_mw).mean()
    assert found.scores.set_index("site").coverage_up["town"] == pytest.approx(covered)
    assert found.scenarios["town"].mean() == pytest.approx(town.actual_mw.mean(), rel=0.05)
    axes = plots.plot_week(found, "town").axes[0]
    top = axes.collections[0].get_paths()[0].vertices[:, 1].max()
    assert (axes.get_ylabel(), top) == ("Load (MW)", pytest.approx(quantiles["q0.975"].max()))


def test_the_report_draws_the_density_of_wind_though_the_load_is_larger():
    assert plots.site_column(results(), None)[1] != "hill"
    assert "hill" in page.plot_wind_density(results()).axes[1].get_xlabel()


def test_the_pool_settles_the_net_error_without_what_was_curtailed():
    found = results()
    actual, forecast, curtailed = (
        wide(found.reserves, name) for name in ("actual_mw", "forecast_mw", "curtailed")
    )
    pool = found.pool.set_index("time")
    np.testing.assert_allclose(pool.actual_mw, (actual * SIGNS).sum(axis=1))
    np.testing.assert_allclose(pool.forecast_mw, (forecast * SIGNS).sum(axis=1))
    error = ((actual - forecast) * SIGNS).mask(curtailed).sum(axis=1)
    short = (-error - pool.up_mw).clip(lower=0) + (error - pool.down_mw).clip(lower=0)
    cost = (10 * (pool.up_mw + pool.down_mw) + 400 * short).sum()
    assert found.summary["pool"]["cost"] == pytest.approx(cost)
    assert found.costs.query("arrangement == 'pool'").cost.sum() == pytest.approx(cost)
    assert actual["hill"][curtailed["hill"]].tolist() == [0.01] * 10
    assert (found.summary["curtailed_site_hours"], found.summary["unmeasured_site_hours"]) == (
        10,
        0,
    )


def test_a_rating_of_0_holds_no_reserve_and_is_left_out_of_the_scores():
    found = results()
    hill = found.reserves.query("site == 'hill'").set_index("time")
    off = mixed().actual_mw.index[OFF]
    assert not hill.loc[off, ["forecast_mw", "up_mw", "down_mw"]].any(axis=None)
    scored = hill.drop(off).query("not curtailed")
    error = scored.actual_mw - scored.forecast_mw
    short = (-error - scored.up_mw).clip(lower=0) + (error - scored.down_mw).clip(lower=0)
    cost_pu = (scored.up_mw + scored.down_mw + 40 * short).mean() / 2
    assert found.scores.cost_pu[0] == pytest.approx(cost_pu)
    assert found.scores.notna().all(axis=None)


def test_the_rule_of_thumb_holds_nothing_for_solar_in_the_dark():
    forecast = wide(results().reserves, "forecast_mw")
    ratings = mixed().rating_series_mw.loc[forecast.index]
    room = (ratings - forecast).assign(town=forecast["town"])
    down = np.minimum(0.2 * ratings, room)
    down.loc[forecast["roofs"] == 0, "roofs"] = 0
    found = results().summary["baselines"]["rule_of_thumb"]["stand_alone"]["down_mw"]
    assert found == pytest.approx(down.sum(axis=1).mean())


@pytest.mark.usefixtures("blank_plots")
def test_files_are_read_only_when_named_and_change_the_fingerprint(tmp_path):
    folder, out = write_mixed(tmp_path / "data"), tmp_path / "out"
    named = ["--ratings", folder / "capacity.csv", "--curtailed", folder / "curtailed.csv"]
    command("backtest", "--data", folder, "--history", 240, "--lead", 1, "--out", out, *named)
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    assert summary["stand_alone"] == pytest.approx(results().summary["stand_alone"])
    assert "Not used" not in str(summary["data"])

    file = ScenarioFile("mixed", {"data": {"folder": "data"}, "scheme": TIMING}, tmp_path)
    plain = file.study()
    assert plain.ratings_mw is plain.curtailed is None
    assert plain.wind.origin[-1].startswith("Not used: capacity.csv and curtailed.csv")
    changes = {"ratings": "data/capacity.csv", "curtailed": "data/curtailed.csv"}
    changes["kinds.roofs"] = "wind"
    studies = [plain, *(file.study({key: value}) for key, value in changes.items())]
    assert len({study.fingerprint for study in studies}) == 4


def test_the_audit_rebuilds_a_load_as_it_does_a_generator(tmp_path):
    write_mixed(tmp_path)
    (tmp_path / "mixed.toml").write_text("[data]\nfolder = '.'\nratings = 'capacity.csv'")
    settings = {"model": "paper", "history": 120, "lead": 1}
    found = digmm.audit(tmp_path / "mixed.toml", ["roofs"], settings).errors_pu
    assert found.query("site == 'town'").messages.max() < 1e-6


@pytest.mark.filterwarnings("ignore:No power was measured")
def test_a_fleet_that_is_rated_0_throughout_still_gives_a_report(tmp_path):
    wind = mixed().select("hill")
    wind = replace(wind, rating_series_mw=wind.rating_series_mw * 0)
    assert digmm.backtest(wind, out=tmp_path, **TIMING).summary["pool"]["cost"] == 0


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_hosting_scales_the_generator_beside_a_load_that_pandapower_has_at_its_bus():
    net = build_network("create_cigre_network_mv", {})
    net.load.scaling = 0.3
    grid = GridModel(digmm.Feeder(net, {"hill": 5, "town": 9}, kinds={"town": "load"}))
    found = Sizing(grid, cases_of(grid, [[1, -0.8]]), grid.is_generator).largest(Target(0))
    worst = worst_case(grid, cases_of(grid, [[0, -0.8], [0, -1]]), grid.is_generator)
    assert (worst.factor, worst.limit) == (found.factor, found.limit)

    pp.create_load(net, 9, 0.8)
    generator = pp.create_sgen(net, 5, 0.0)
    for factor, fits in ((1.0, True), (1.01, False)):
        net.sgen.loc[generator, "p_mw"] = factor * found.factor
        pp.runpp(net)
        within = net.res_bus.vm_pu.max() <= 1.05 and net.res_line.loading_percent.max() <= 100
        assert within == fits


@pytest.mark.filterwarnings("ignore:A risk of")
@pytest.mark.filterwarnings("ignore:.* MW of (load is constant|existing generation is switched)")
def test_a_hosting_study_leaves_its_loads_as_they_are(tmp_path):
    write_mixed(tmp_path)
    (tmp_path / "mixed.toml").write_text(
        "[data]\nfolder = '.'\n[run]\nhours = 24\n[grid]\nnetwork = 'create_cigre_network_mv'\n"
        "buses = [5, 5, 5]\nload_scale = 0.3"
    )
    found = digmm.hosting(tmp_path / "mixed.toml", TIMING)
    bare = digmm.hosting(
        tmp_path / "mixed.toml", TIMING | {"select": ["hill", "roofs"], "buses": [5, 5]}
    )
    assert list(found.at_risk.rating_mw) == ["hill", "roofs"]
    gained_mw = found.worst_case.total_mw - bare.worst_case.total_mw
    assert gained_mw == pytest.approx(mixed().actual_mw["town"][240:264].min(), abs=0.03)
    assert found.at_risk.total_mw > bare.at_risk.total_mw
