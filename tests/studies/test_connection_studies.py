"""Design cases, the voltage rise, N-1, the order of connection and the interval, in studies."""

import html
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import CABLE, forked, readings, solved
from planning import HOURS, SITES, cable, constant_load, plain, two_buses, write_plan

import mosaik_digmm as digmm
from mosaik_digmm.grid import sizing
from mosaik_digmm.grid.networks import simbench_network
from mosaik_digmm.grid.profiles import without_profiles
from mosaik_digmm.report.grid_wording import hosting_answer

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.filterwarnings("ignore:A risk of"),
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_plan(tmp_path_factory.mktemp("planning"))


def test_a_design_case_hosts_what_pandapower_allows_in_it(path, tmp_path):
    cases = {
        "night": {"load": 0.2, "load_q": 0.1, "solar": 0, "wind": 0.9, "slack_vm_pu": 1.01},
        "peak": {"generation": 0},
        "windy peak": {"slack_vm_pu": 1.0},
    }
    found = digmm.hosting(path, {"design_cases": cases}, risk=0.05, out=tmp_path)
    net = forked()
    net.load[["p_mw", "q_mvar"]] *= [0.2, 0.1]
    net.sgen["p_mw"] *= [0.9, 0]
    net.ext_grid["vm_pu"] = 1.01
    wind_mw = 0.9 * np.array(list(found.design_case.rating_mw.values()))
    assert readings(solved(net, wind_mw))[0].max() == pytest.approx(1.05, abs=1e-4)
    table = pd.read_csv(tmp_path / "design_cases.csv", index_col="case")
    assert (found.design_case_name, table.total_mw.isna().tolist()) == ("night", [0, 1, 0])
    assert "The strictest design case, night" in (tmp_path / "report.html").read_text()
    with pytest.warns(digmm.DigmmWarning, match="'high' has overvoltage .* even with no new wind"):
        digmm.hosting(path, {"design_cases.high.slack_vm_pu": 1.06}, risk=0.05)
    with pytest.raises(digmm.InputError, match="not percentages"):
        digmm.hosting(path, {"design_cases.low.load": 20})


@pytest.mark.slow
def test_simbenchs_load_cases_are_those_of_its_own_function(path):
    simbench, buses = pytest.importorskip("simbench"), {"a": 15, "b": 66}
    grid = {"simbench": "1-MV-rural--0-sw", "buses": list(buses.values()), "vm_max_pu": 1.07}
    found = digmm.hosting(path, {"grid": grid, "run.hours": 24}, risk=0.1)
    net = without_profiles(simbench_network(grid["simbench"]))
    for (table, column), values in simbench.get_absolute_values(net, False).items():
        net[table][column] = values.loc[found.design_case_name]
    share = net.loadcases.Wind_p[found.design_case_name]
    wind_mw = share * np.array(list(found.design_case.rating_mw.values()))
    assert readings(solved(net, wind_mw, buses))[0].max() == pytest.approx(1.07, abs=1e-4)
    assert found.design_cases.case.tolist() == net.loadcases.index.tolist()


def test_the_rise_of_a_fixed_dwg_is_not_that_of_the_new_ones(path):
    settings = {"voltage_rise_max_percent": 1, "own_profiles": "none", "vm_max_pu": 1.1}
    with pytest.warns(digmm.DigmmWarning, match="load is constant"):
        found = digmm.hosting(path, settings, risk=0.05, fixed=SITES[1]).worst_case
    rises = [
        readings(solved(forked(), [found.total_mw, b]))[0] - readings(solved(forked(), [0, b]))[0]
        for b in (0, 5)
    ]
    assert (np.max(rises), found.binding) == (pytest.approx(0.01, 2e-3), "voltage rise at bus 3")


@constant_load
def test_a_study_and_a_run_name_the_outage_that_binds(path, tmp_path):
    net = cable()
    pp.create_line(net, 0, 1, 5, CABLE)
    pp.create_line(net, 1, pp.create_bus(net, 20), 1, CABLE)
    settings = two_buses(tmp_path, net, contingencies="all", draws=20)
    found = digmm.hosting(path, settings, risk=0.05, with_map=True, out=tmp_path / "hosting")
    alone = digmm.hosting(path, two_buses(tmp_path), risk=0.05)
    assert found.at_risk.total_mw == pytest.approx(alone.at_risk.total_mw, rel=2e-3)
    assert (found.at_risk.outage, found.map.outage[0]) == ("line 1", "line 1")
    assert found.islanded_buses == {"line 2": [2]}
    assert "after the outage of line 1" in (tmp_path / "hosting/report.html").read_text()

    two_buses(tmp_path, net)
    settings |= {"ratings_mw": 12, "run.hours": 60, "grid.curtailment": "effective"}
    results = digmm.run_scenario(path, settings, out=tmp_path / "run")
    grid = results.summary["grid"]
    assert next(iter(grid["broken"])).endswith("after the outage of line 1")
    assert grid["curtailment"]["hours"] > 0 == grid["hours_beyond_limits"]
    assert results.risk.p_contingency.sum() > 0 == results.risk.p_overvoltage.sum()
    assert set(results.risk_elements.query("hazard == 'n1_overvoltage'").outage) == {"line 1"}
    assert results.grid.vm_max_pu.max() < 1.025, "the world's grid is curtailed for it too"


@pytest.mark.parametrize("rule", ["lifo", "pro_rata"])
@pytest.mark.slow
def test_only_last_in_first_out_shields_a_connection_from_later_ones(path, tmp_path, rule):
    grid = {"buses": [3, 2], "curtailment": rule, "connection_order": SITES[::-1], "draws": 0}
    settings = {f"grid.{key}": value for key, value in grid.items()} | {"run.hours": 100}
    found = digmm.hosting(path, settings, budget=0.2, out=tmp_path)
    alone, first, last = (row for _, row in pd.read_csv(tmp_path / "connections.csv").iterrows())
    assert [alone.site, first.site, last.site] == [SITES[1], SITES[1], SITES[0]]
    assert first.added_mwh == pytest.approx(first.curtailed_mwh - alone.curtailed_mwh, abs=1e-5)
    assert (first.added_mwh < 0.002 * first.available_mwh) == (rule == "lifo")
    results = digmm.run_scenario(path, settings | {"ratings_mw": found.at_risk.rating_mw})
    cost = results.curtailment.groupby("site").cost.sum()
    assert [first.cost, last.cost] == pytest.approx(cost[SITES[::-1]].tolist(), rel=1e-3)
    pd.testing.assert_frame_equal(results.connections, found.connections, atol=1e-3)


@pytest.mark.parametrize("target", ["risk", "budget"])
def test_the_intervals_ends_are_the_sizes_for_the_shares_that_the_weather_allows(
    path, target, monkeypatch
):
    monkeypatch.setattr(sizing, "share_interval", lambda *_: (0.5, 2.0))
    low, found, high = (digmm.hosting(path, **{target: share}) for share in (0.025, 0.05, 0.1))
    ends_mw = [found.at_risk.low_mw, found.at_risk.high_mw]
    assert ends_mw == pytest.approx([low.at_risk.total_mw, high.at_risk.total_mw], rel=0.02)
    assert found.worst_case.low_mw == found.worst_case.total_mw == found.worst_case.high_mw


@constant_load
def test_the_assumptions_give_the_load_and_generation_that_pandapower_has(path):
    settings = {"run.hours": 12, "load_scale": 0.5, "voltage_rise_max_percent": 3}
    net = pp.from_json(path.parent / "net.json")
    pp.create_motor(net, 4, 0.3, 0.9, efficiency_percent=90)
    pp.create_asymmetric_sgen(net, 4, 0.1, 0.05, 0.02)
    found = digmm.hosting(path, settings | {"grid.net": net}, risk=0.1).assumptions
    states = [plain(net, time, [0], [3]) for time in HOURS[201:213]]
    for title, powers_mw in (
        ("Load in the network", [0.5 * (one.res_load.p_mw.sum() + 0.3 / 0.9) for one in states]),
        ("Existing generation in the network", [one.res_sgen.p_mw.sum() + 0.17 for one in states]),
    ):
        said_mw = [float(word) for word in found[title].split() if word[0].isdigit()]
        assert said_mw == pytest.approx([min(powers_mw), max(powers_mw), np.mean(powers_mw)], 5e-3)
    assert found["Network"].endswith(": 6 buses at 110, 20 kV")
    assert found["Weather"] == "1 day, 2024-01-09 to 2024-01-09"
    assert found["Limits"].endswith("100 % loading; a voltage rise of 3 % from new generation")


@constant_load
@pytest.mark.usefixtures("blank_plots")
def test_the_reports_name_elements_and_long_tables_come_last(path, tmp_path):
    net = cable()
    pp.create_line(net, 0, 1, 5, CABLE, name="<b>Spare</b>")
    pp.create_line(net, 1, pp.create_bus(net, 20), 1, CABLE)
    net.bus["name"] = ["Town", "bus 0", None]
    settings = two_buses(tmp_path, net, contingencies="all", draws=20)
    found = digmm.hosting(path, settings, risk=0.05, with_map=True, out=tmp_path / "hosting")
    assert found.at_risk.binding == "overvoltage at bus 2 after the outage of line 1"
    page = (tmp_path / "hosting/report.html").read_text()
    assert "<b>Spare" not in page
    parts = [
        "overvoltage at bus 2 after the outage of <b>Spare</b> (line 1)",
        "1.00 MW, constant",
        "<td>bus 1 (named bus 0)</td>",
        "What binds",
        "<details>",
        "<summary>Outages that island",
        "Largest DWG (MW)",
    ]
    places = [html.unescape(page).index(part) for part in parts]
    assert places == sorted(places)
    digmm.run_scenario(path, settings | {"ratings_mw": 12, "run.hours": 60}, out=tmp_path / "run")
    page = html.unescape((tmp_path / "run/report.html").read_text())
    assert "at bus 1 (named bus 0) after the outage of <b>Spare</b> (line 1)" in page


@constant_load
def test_under_outages_a_bottleneck_gains_what_reinforcing_it_would(path, tmp_path):
    def study(spur_ka):
        net = cable()
        pp.create_line(net, 0, 1, 10, CABLE)
        spur = pp.create_line(net, 1, pp.create_bus(net, 20), 1, CABLE)
        net.line.loc[spur, "max_i_ka"] = spur_ka
        settings = two_buses(tmp_path, net, buses=[2], contingencies=["line 0"])
        return digmm.hosting(path, settings, risk=0.05, with_map=True)

    weak, reinforced = study(0.12), study(10.0)  # the search ends at twice the spur's rating
    first = weak.bottlenecks.iloc[0]
    assert (first.element, first["index"]) == ("line", 2)
    assert first.total_mw == pytest.approx(reinforced.at_risk.total_mw, rel=0.01)
    assert first.total_mw > 1.5 * weak.at_risk.total_mw

    weak.map["hazard"] = ["overload", "n1_overload"]
    marks = digmm.plot_hosting_map(weak).axes[0].collections
    edges = {tuple(one.get_edgecolor()[0]) for one in marks if "Bound by" in one.get_label()}
    assert len(edges) == 2


def test_only_a_year_of_data_speaks_of_another_year(path):
    found = digmm.hosting(path, {"run.hours": 48}, risk=0.05)
    assert found.assumptions["Weather"].startswith("2 days")
    assert any("(2 of 365 days)" in message for message in found.warnings)
    assert "this part of the year only" in hosting_answer(found)
    assert "Another year's answer" in hosting_answer(replace(found, covers_a_year=True))
