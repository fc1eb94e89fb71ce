"""The voltage rise and N-1, against plain pandapower; and the interval, on synthetic years."""

import copy
import itertools
from unittest.mock import Mock

import numpy as np
import pandapower as pp
import pytest
from feeders import BUSES, CABLE, forked, readings, solved
from pandapower.contingency import run_contingency
from pandapower.control import DiscreteTapControl, run_control
from scipy import signal

import mosaik_digmm as digmm
from mosaik_digmm.grid.contingencies import islands
from mosaik_digmm.grid.interval import share_interval
from mosaik_digmm.grid.model import GridModel
from mosaik_digmm.grid.networks import simbench_network
from mosaik_digmm.grid.profiles import without_profiles
from mosaik_digmm.providers.deliverability import with_providers
from mosaik_digmm.providers.reading import read_providers
from mosaik_digmm.providers.table import Providers

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.mark.parametrize("of", ["new", "all"])
def test_the_rise_is_against_the_same_state_and_taps_without_the_generation(of):
    net = forked()
    net.trafo["tap_changer_type"] = "Ratio"
    pp.create_gen(net, 4, 0.5, 1.0)
    DiscreteTapControl(net, 0, 0.98, 1.0)
    risk = digmm.GridRisk(digmm.Feeder(net, BUSES, voltage_rise_max_percent=2, voltage_rise_of=of))
    run_control(theirs := solved(net, [4, 2]), numba=False)
    with_pu = readings(theirs)[0].copy()
    theirs.sgen["in_service"] = [of == "new"] * 2 + [False] * 2
    theirs.gen["in_service"] = of == "new"
    pp.runpp(theirs, numba=False)
    is_rise = (risk.limits.hazard == "voltage_rise").to_numpy()
    rise_pu = risk.margins([[4, 2]])[0, is_rise] + 0.02
    np.testing.assert_allclose(rise_pu, with_pu - readings(theirs)[0], atol=2e-6)
    assert risk.probabilities([[4, 2]])[1]["voltage_rise"] == 1


@pytest.mark.parametrize("provided_mw", [1.0, -1.0])
def test_a_providers_power_counts_in_the_rise(provided_mw, tmp_path):
    (tmp_path / "providers.csv").write_text(
        "provider,bus,up_mw,down_mw,capacity_price,activation_price\nchp,2,1,1,5,50\n"
    )
    feeder = digmm.Feeder(forked(), BUSES, voltage_rise_max_percent=2)
    providers = Providers(read_providers(tmp_path / "providers.csv"), {})
    risk = digmm.GridRisk(with_providers(feeder, providers))
    is_rise = (risk.limits.hazard == "voltage_rise").to_numpy()
    rise_pu = risk.margins([[4, 2, provided_mw]])[0, is_rise] + 0.02
    after_pu = readings(solved(forked(), [4, 2, provided_mw], BUSES | {"chp": 2}))[0]
    np.testing.assert_allclose(rise_pu, after_pu - readings(solved(forked(), [0, 0]))[0], atol=2e-6)


def test_curtailment_keeps_the_rise():
    risk = digmm.GridRisk(digmm.Feeder(forked(), BUSES, voltage_rise_max_percent=1.5))
    kept_mw = [2.0, 0.5] - risk.curtailment([[2.0, 0.5]])[0]
    rise_pu = readings(solved(forked(), kept_mw))[0] - readings(solved(forked(), [0, 0]))[0]
    assert (rise_pu.max(), kept_mw[1]) == (pytest.approx(0.015, abs=2e-5), 0.5)


@pytest.mark.slow
def test_n_minus_1_on_a_meshed_grid_is_that_of_pandapowers_contingency_analysis():
    pytest.importorskip("simbench")
    net, buses = without_profiles(simbench_network("1-HV-mixed--0-sw")), {"a": 50, "b": 120}
    lines, trafos = net.line.index[::4], net.trafo.index
    outages = [*(f"line {index}" for index in lines), "trafo"]
    limits = {"contingency_loading_max_percent": 120, "vm_min_pu": 0.9, "vm_max_pu": 1.1}
    grid = GridModel(digmm.Feeder(net, buses, contingencies=outages, **limits))
    wind_mw = [80.0, 40.0]
    _, (ours,), (causes,) = grid.check(grid.cases(np.array([wind_mw]), 1.0, 1.0, np.zeros(0)))

    net = solved(net, wind_mw, buses)
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 120.0
    cases = {"line": {"index": lines}, "trafo": {"index": trafos}}
    theirs = run_contingency(net, cases, numba=False)
    hazard = grid.limits.table.hazard.to_numpy()
    most = np.append(*(theirs[table]["max_loading_percent"] for table in ("line", "trafo")))
    np.testing.assert_allclose(120 * (1 + ours[hazard == "n1_overload"]), most, atol=0.01)
    highest, lowest = 1 + ours[hazard == "n1_overvoltage"], 1 - ours[hazard == "n1_undervoltage"]
    np.testing.assert_allclose(1.1 * highest, theirs["bus"]["max_vm_pu"], atol=2e-6)
    np.testing.assert_allclose(0.9 * lowest, theirs["bus"]["min_vm_pu"], atol=2e-6)

    worst = most.argmax()
    table, index = grid.limits.contingencies[causes[hazard == "n1_overload"][worst]]
    net[table].loc[index, "in_service"] = False
    pp.runpp(net, numba=False)
    assert readings(net)[1][worst] == pytest.approx(most[worst])


def test_an_island_is_reported_and_is_no_violation():
    control, ratings = {"reactive": "q_u"}, dict.fromkeys(BUSES, 1.0)
    feeder = digmm.Feeder(forked(), BUSES, contingencies="all", control=control, rating_mw=ratings)
    assert not digmm.GridRisk(feeder).probabilities([[0.5, 0.5]])[1]["any"]
    cut_off = islands(feeder.net, (("line", 0), ("trafo", 0)))
    assert (cut_off["line", 0], len(cut_off["trafo", 0])) == ({2, 3}, 5)
    assert "no violation: 'line 0', 'line 1'" in " ".join(feeder._notes())


def test_a_collapse_after_an_outage_is_a_violation_and_the_networks_own_limit_counts():
    net = forked()
    pp.create_line(net, 1, 3, 400, CABLE)
    net.line["c_nf_per_km"], net.line["max_loading_percent"] = 0.0, 100.0
    net.line["max_loading_percent_nminus1"] = [np.nan, np.nan, 150, np.nan, np.nan]
    settings = {"contingencies": ["line 1"], "contingency_loading_max_percent": 120}
    risk = digmm.GridRisk(digmm.Feeder(net, BUSES, limits="network", **settings))
    without = copy.deepcopy(net)
    without.line.loc[1, "in_service"] = False
    with pytest.raises(pp.LoadflowNotConverged):
        solved(without, [0, 0])
    collapsed, held = risk.margins([[0, 0], [1, 0]])
    assert (collapsed[-1] > 0, held[-1] > 0) == (True, False)
    loading = (1 + held[risk.limits.hazard == "n1_overload"]) * [120, 120, 150, 120, 120, 120]
    np.testing.assert_allclose(loading, readings(solved(without, [1, 0]))[1], atol=0.01)


def test_a_case_that_collapses_in_the_intact_grid_is_not_solved_after_each_outage(monkeypatch):
    net = forked()
    pp.create_line(net, 3, 5, 4, CABLE)
    risk = digmm.GridRisk(digmm.Feeder(net, BUSES, contingencies="line"))
    sound = risk.margins([[1, 0], [0, 2]])
    monkeypatch.setattr(pp, "runpp", runpp := Mock(wraps=pp.runpp))
    first, collapsed, last = risk.margins([[1, 0], [-900, 0], [0, 2]])
    assert np.isnan(collapsed).all()
    np.testing.assert_allclose([first, last], sound, atol=1e-6)
    assert runpp.call_count == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"contingencies": ["line 9"]}, "'line 9', which is not in net.line"),
        ({"contingencies": [3]}, "the table and the index"),
        ({"voltage_rise_max_percent": 0.02}, "Give a percentage"),
        ({"contingencies": "all", "contingency_loading_max_percent": 1.2}, "Give a percentage"),
        ({"curtailment": "priority"}, "priority names no site"),
        ({"connection_order": ["a", "a"]}, "Name each generator once"),
    ],
)
def test_a_faulty_criterion_is_explained(settings, message):
    with pytest.raises(digmm.InputError, match=message):
        digmm.Feeder(forked(), BUSES, **settings)


def test_a_criterion_that_nothing_reads_is_warned_of():
    with pytest.warns(digmm.DigmmWarning, match="not used without contingencies"):
        digmm.Feeder(forked(), BUSES, contingency_loading_max_percent=120)


@pytest.mark.parametrize(("lasting_hours", "season"), [(12, 0.0), (72, 0.0), (72, 0.6)])
def test_the_interval_holds_another_synthetic_year_nine_times_in_ten_or_a_little_more(
    lasting_hours, season
):
    rng, hours, kept = np.random.default_rng(0), np.arange(8760), np.exp(-1 / lasting_hours)
    noise = rng.normal(size=(400, len(hours))) * np.sqrt(1 - kept**2)
    lost = signal.lfilter([1], [1, -kept], noise) + season * np.cos(2 * np.pi * hours / 8760) > 1.8
    inside = []
    for year, other in itertools.pairwise(lost):
        low, high = share_interval(year, np.ones(len(hours)), hours // 24)
        inside.append(low < other.sum() / year.sum() < high)
    assert 0.87 < np.mean(inside) < 0.98
