"""Runs and hosting studies on a feeder with profiles, controls and curtailment."""

import copy
import html
import json
from unittest import mock

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import forked, is_beyond, readings, solved
from matplotlib.transforms import Bbox
from pandapower.control import ConstControl, ContinuousTapControl, run_control
from pandapower.timeseries import DFData
from planning import HOURS, SITES, WIND, at_time, cable, constant_load, plain, two_buses, write_plan
from support import command

import mosaik_digmm as digmm
from mosaik_digmm.errors import recorded_warnings
from mosaik_digmm.grid import hosting as grid_hosting

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.filterwarnings("ignore:A risk of"),
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_plan(tmp_path_factory.mktemp("planning"))


def test_plain_pandapower_finds_the_risk_of_the_ratings_and_of_the_map(path):
    settings = {"run.hours": 60}
    found = digmm.hosting(path, settings, risk=0.1, fixed=[SITES[1]], with_map=True)
    assert (list(found.at_risk.rating_mw), found.fixed_mw) == (SITES[:1], {SITES[1]: 5.0})
    net, by_bus = pp.from_json(path.parent / "net.json"), found.map.set_index("bus")
    assert by_bus.index.tolist() == [1, 2, 3, 4, 5]
    assert by_bus.rating_mw[3] == pytest.approx(found.at_risk.total_mw, rel=2e-3)
    assert by_bus.hazard[[1, 3]].tolist() == ["overload", "overvoltage"]
    beyond = [
        is_beyond(plain(net, time, [a * by_bus.rating_mw[2] / 5, b], (2, 5)))
        for time, (a, b) in WIND.actual_mw[201:261].iterrows()
    ]
    assert sum(beyond) == 6 == round(by_bus.risk[2] * 60)
    assert found.worst_case.total_mw < found.at_risk.total_mw
    assert "1 existing wind generators follow the fleet's wind" in " ".join(found.data)


def test_a_budget_is_what_a_run_at_those_ratings_curtails(path):
    settings = {"run.hours": 100, "follow_fleet": "wind", "control.reactive": "cos_phi_p"}
    settings = {key.replace("control", "grid.control"): value for key, value in settings.items()}
    found = digmm.hosting(path, settings, budget=0.03)
    assert 0.0295 < found.at_risk.curtailed_share <= 0.03
    assert "independent" not in " ".join(found.data)
    settings |= {"ratings_mw": found.at_risk.rating_mw, "grid.curtailment": "effective"}
    results = digmm.run_scenario(path, settings | {"curtailment_price": 80})
    grid, table = results.summary["grid"], results.curtailment
    cut = grid["curtailment"]
    assert cut["curtailed_mwh"] / cut["available_mwh"] == pytest.approx(0.03, rel=0.02)
    assert cut["cost"] == pytest.approx(80 * table.curtailed_mw.sum()) == table.cost.sum()
    by_site = {site: one["curtailed_mwh"] for site, one in cut["sites"].items()}
    assert by_site == pytest.approx(table.groupby("site").curtailed_mw.sum().to_dict())
    assert (grid["hours_beyond_limits"], cut["hours"]) == (0, cut["hours_beyond_without"])
    was_cut = table.groupby("time").curtailed_mw.sum().to_numpy() > 0
    at_a_limit = (results.grid.vm_max_pu > 1.04998) | (results.grid.loading_max_percent > 99.99)
    assert (at_a_limit == was_cut).all(), "the world cut in the same steps"
    assert results.grid.vm_max_pu.max() <= 1.05
    expected_mw = table.groupby("time").expected_mw.sum()
    np.testing.assert_allclose(results.risk.expected_curtailment_mw, expected_mw)
    skill = grid["skill"]["curtailment"]
    assert skill["brier"] == pytest.approx(((results.risk.p_curtailment - was_cut) ** 2).mean())
    assert skill["brier"] < skill["brier_of_forecast"]
    np.testing.assert_allclose(results.reserves.actual_mw, table.available_mw)


def test_relieving_a_bottleneck_gains_what_a_network_without_that_limit_hosts(path, tmp_path):
    found = digmm.hosting(path, risk=0.05)
    first, net = found.bottlenecks.iloc[0], pp.from_json(path.parent / "net.json")
    assert (first.hazard, first["index"], first.elements_lifted) == ("overvoltage", 3, "2 3")
    assert found.draws == 360
    net.bus["max_vm_pu"] = [1.05, 1.05, 1.9, 1.9, 1.05, 1.05]
    pp.to_json(net, tmp_path / "relieved.json")
    relieved = digmm.hosting(
        path, {"file": tmp_path / "relieved.json", "limits": "network"}, risk=0.05
    )
    gain_mw = relieved.at_risk.total_mw - found.at_risk.total_mw
    assert first.gain_alone_mw == pytest.approx(gain_mw, abs=0.03)
    assert found.bottlenecks.total_mw.is_monotonic_increasing


def test_a_feeder_that_is_beyond_its_limits_without_new_wind_says_so(path):
    with pytest.warns(digmm.DigmmWarning, match="already beyond its limits .* overvoltage at bus"):
        found = digmm.hosting(path, {"vm_max_pu": 1.02}, risk=0.05)
    assert found.beyond_without["share"] > 0.05
    assert found.worst_case.total_mw <= found.at_risk.total_mw < 0.5


@constant_load
@pytest.mark.filterwarnings("ignore:With no new wind")
@pytest.mark.slow
def test_a_risk_and_a_budget_tolerate_the_same_worsening_of_a_broken_limit(path, tmp_path):
    net = cable()
    pp.create_sgen(net, 1, 9.0)
    settings = two_buses(tmp_path, net)
    before_pu = readings(solved(net, [0.0], {"a": 1}))[0][1]
    for target in ({"risk": 1e-4}, {"budget": 1e-7}):
        found = digmm.hosting(path, settings, **target)
        most_mw = found.at_risk.total_mw * WIND.actual_mw[SITES[0]].max() / 5
        after_pu = readings(solved(net, [most_mw], {"a": 1}))[0][1]
        assert after_pu - before_pu == pytest.approx(0.001 * 1.05, rel=0.02)
        assert "more than 0.1 % of the limit" in found.warnings[0]


@constant_load
def test_the_bottlenecks_end_at_twice_what_the_sites_cable_carries(path, tmp_path):
    last = digmm.hosting(path, two_buses(tmp_path), risk=0.05).bottlenecks.iloc[-1]
    assert last.total_mw == pytest.approx(2 * 3**0.5 * 20 * cable().line.max_i_ka[0])
    assert last.then_bound_by == "no limit up to the largest size searched"


@constant_load
def test_the_bottlenecks_end_where_pandapower_finds_the_collapse(path, tmp_path, monkeypatch):
    net = cable()
    net.line["max_i_ka"] = 100.0
    runpp = mock.Mock(wraps=pp.runpp)
    monkeypatch.setattr(pp, "runpp", runpp)
    found = digmm.hosting(path, two_buses(tmp_path, net), risk=0.05, out=tmp_path)
    last = found.bottlenecks.iloc[-1]
    assert last.then_bound_by.startswith("voltage collapse")
    assert "Then voltage collapse" in (tmp_path / "report.html").read_text()
    assert 0 < runpp.call_count < 50  # pandapower is not left to search for the collapse
    edge_mw = last.total_mw * WIND.actual_mw[SITES[0]].nlargest(19).iloc[-1] / 5
    solved(cable(), [0.95 * edge_mw], {"a": 1})
    with pytest.raises(pp.LoadflowNotConverged):
        solved(cable(), [1.02 * edge_mw], {"a": 1})


@constant_load
def test_bottlenecks_that_need_runpp_case_by_case_are_given_up(path, monkeypatch):
    monkeypatch.setattr(grid_hosting, "_LIFTED_RETRIES", 3)
    grid = {"network": "case14", "buses": [13], "vm_max_pu": 1.1}
    with pytest.warns(digmm.DigmmWarning, match="bottlenecks ends early.* need runpp"):
        found = digmm.hosting(path, {"select": SITES[:1], "grid": grid}, risk=0.05)
    assert found.at_risk.total_mw > 0


def test_the_sizing_is_on_disk_if_a_later_stage_is_interrupted(path, tmp_path):
    def interrupt(stage, *_):
        if stage == "Bottlenecks":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        digmm.hosting(path, risk=0.05, out=tmp_path, progress=interrupt)
    kept = json.loads((tmp_path / "hosting.json").read_text())
    assert "not got beyond the sizing" in kept["warnings"][-1]
    whole = digmm.hosting(path, risk=0.05, out=tmp_path, overwrite=True)
    assert kept["at_risk"]["total_mw"] == whole.at_risk.total_mw
    (warning,) = json.loads((tmp_path / "hosting.json").read_text())["warnings"]
    assert warning.startswith("The data cover less than a year (15 of")


@pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
def test_what_a_study_leaves_out_of_the_network_is_in_its_results_and_report(path, tmp_path):
    net = cable()
    pp.create_sgen(net, 1, 2.0, scaling=0)
    digmm.hosting(path, two_buses(tmp_path, net, load_scale=0.5), risk=0.05, out=tmp_path)
    given = json.loads((tmp_path / "hosting.json").read_text())["warnings"]
    page = html.unescape((tmp_path / "report.html").read_text())
    parts = "less than a year", "0.500 MW of load is constant", "2.00 MW of existing gener"
    for message, part in zip(given, parts, strict=True):
        assert part in message
        assert message in page


@pytest.mark.filterwarnings("ignore:.* MW of load is constant")
def test_a_const_control_with_a_row_for_each_step_is_a_profile(path, tmp_path):
    net, load_mw = cable(), np.linspace(0, 3, len(HOURS))
    pd.DataFrame({"0": load_mw}, HOURS).to_csv(tmp_path / "p.csv")
    pd.DataFrame({"0": 0.3}, HOURS).to_csv(tmp_path / "q.csv")
    tables = {"load_p_mw": str(tmp_path / "p.csv"), "load_q_mvar": str(tmp_path / "q.csv")}
    by_table = digmm.hosting(path, two_buses(tmp_path, net, profiles=tables), risk=0.05)
    constant = digmm.hosting(path, two_buses(tmp_path, net), risk=0.05)
    ConstControl(net, "load", "p_mw", [0], ["a"], DFData(pd.DataFrame({"a": load_mw})))
    found = digmm.hosting(path, two_buses(tmp_path, net), risk=0.05)
    assert found.at_risk.total_mw == pytest.approx(by_table.at_risk.total_mw)
    assert found.worst_case.total_mw < constant.worst_case.total_mw - 0.5


@pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
def test_the_wait_for_run_control_is_said_before_the_sizing(path, tmp_path):
    net, said = forked(), []
    net.trafo["tap_changer_type"] = "Ratio"
    ContinuousTapControl(net, 0, 1.0)
    settings = two_buses(tmp_path, net, buses=[3], draws=0) | {"run.hours": 3}

    def stop(stage, *_):
        if stage == "Sizing":
            raise KeyboardInterrupt

    with recorded_warnings(said), pytest.raises(KeyboardInterrupt):
        digmm.hosting(path, settings, progress=stop)
    assert "min, as pandapower solves some 21 cases" in said[-1]
    results = digmm.run_scenario(path, settings)
    assert "solves some 9 cases" in " ".join(results.summary["warnings"])
    for time, row in results.grid.set_index("time").iterrows():
        theirs = solved(net, [WIND.actual_mw.loc[time].iloc[0]], {"a": 3})
        run_control(theirs, numba=False)
        assert row.vm_max_pu == pytest.approx(theirs.res_bus.vm_pu.max(), abs=1e-6)


@pytest.mark.slow
def test_the_command_shows_progress_and_draws_a_map(path, tmp_path, capsys):
    control = 'grid.control={reactive = "q_u", taps = "regulated"}'
    assert command("hosting", path, "--risk", 0.05, "--set", control, "--out", tmp_path) is None
    assert "Map: 5 of 5" in capsys.readouterr().err
    found = json.loads((tmp_path / "hosting.json").read_text())
    assert found["at_risk"]["risk"] == pytest.approx(0.05)
    assert len(pd.read_csv(tmp_path / "hosting_map.csv")) == 5
    assert "One new DWG at each bus" in (tmp_path / "report.html").read_text()
    assert "--overwrite" in command("hosting", path, "--out", tmp_path)
    assert "not both" in command("hosting", path, "--risk", 0.01, "--budget", 0.03)
    assert "no generating site" in command("hosting", path, "--fixed", "nowhere")


@constant_load
@pytest.mark.filterwarnings("ignore:.* generation is switched off")
def test_no_two_labels_of_a_crowded_map_overlap(path):
    grid = {"network": "mv_oberrhein", "buses": [34, 71], "load_scale": 0.3}
    grid["arguments"] = {"separation_by_sub": True}
    found = digmm.hosting(path, {"grid": grid, "run.hours": 12}, risk=0.1, with_map=True)
    boxes = [text.get_window_extent() for text in digmm.plot_hosting_map(found).axes[0].texts]
    assert len(boxes) > len(found.map) / 2
    assert all(Bbox.count_overlaps(box, boxes) == 1 for box in boxes)


@pytest.mark.parametrize("processes", ["one", pytest.param("simulators", marks=pytest.mark.slow)])
def test_a_run_reads_tables_by_element_and_lays_own_profiles_by_calendar(path, processes):
    table = pd.DataFrame({"0": np.linspace(0, 2, 360), "2": 4.0}, HOURS)
    table.to_csv(path.parent / "loads.csv", sep=";", decimal=",")
    settings = {"load_p_mw": "loads.csv", "run.hours": 3, "processes": processes, "draws": 0}
    results = digmm.run_scenario(path, settings)
    assert "2016 is matched to the run by season, weekday and time" in " ".join(
        results.summary["grid"]["notes"]
    )
    for time, row in results.grid.set_index("time").iterrows():
        net = at_time(forked(profiles=True), time)
        net.load.loc[[0, 2], "p_mw"] = table.loc[time].to_numpy()
        net.load.loc[[0, 2], "q_mvar"] = table.loc[time].to_numpy() * [0.3, 2 / 6]
        vm, loading = readings(solved(net, WIND.actual_mw.loc[time].tolist()))
        assert row.tolist() == pytest.approx([vm.min(), vm.max(), loading.max()], rel=1e-5)


def test_a_load_profile_takes_the_place_of_the_loads_own_but_not_of_the_generators(path):
    pd.Series(0.5, HOURS - pd.DateOffset(years=3), name="factor").to_csv(path.parent / "load.csv")
    results = digmm.run_scenario(path, {"load_profile": "load.csv", "run.hours": 1, "draws": 0})
    time = results.grid.time[0]
    net = at_time(forked(profiles=True), time)
    net["load"] = copy.deepcopy(forked().load)
    vm, _ = readings(solved(net, WIND.actual_mw.loc[time].tolist(), load_scale=0.5))
    assert results.grid.vm_max_pu[0] == pytest.approx(vm.max(), abs=1e-6)
    notes = " ".join(results.summary["grid"]["notes"])
    assert "profiles of loads are not used" in notes
    assert "The load profile: " in notes


def test_controls_that_do_not_settle_are_counted_and_reported(path, tmp_path, capsys):
    control = 'grid.control={taps = "regulated", tap_band_pu = 0.002}'
    assert (
        command("run", path, "--set", control, "--set", "run.hours=24", "--out", tmp_path) is None
    )
    grid = json.loads((tmp_path / "summary.json").read_text())["grid"]
    blank = pd.read_csv(tmp_path / "grid.csv").vm_max_pu.isna().sum()
    assert 0 < grid["unsettled_hours"] == grid["diverged_hours"] == blank
    assert f"did not settle in {blank} hours" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:Power often lies")
def test_the_time_before_a_site_is_commissioned_is_no_calm(path):
    ratings = pd.DataFrame({SITES[0]: [0.0] * 200 + [5.0] * 160}, HOURS)
    ratings.to_csv(path.parent / "ratings.csv")
    found = digmm.hosting(path, {"data.ratings": "ratings.csv"}, risk=0.1)
    assert found.draws == 160
    assert "200 steps lack" in " ".join(found.data)
