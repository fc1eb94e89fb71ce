import copy
import functools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import BUSES, CABLE, forked, is_beyond, solved
from hypothesis import given
from hypothesis import strategies as st
from pandapower.networks import create_cigre_network_mv
from scipy.optimize import brentq

import mosaik_digmm as digmm

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@functools.cache
def grid(rule, **control):
    ratings = dict.fromkeys(BUSES, 12.0)
    return digmm.GridRisk(
        digmm.Feeder(forked(), BUSES, curtailment=rule, control=control, rating_mw=ratings)
    )


@pytest.mark.parametrize(("rule", "cut"), [("effective", [1, 0]), ("pro_rata", [1, 1])])
def test_the_cut_is_the_least_that_pandapower_needs_from_those_that_the_rule_names(rule, cut):
    wind_mw = np.array([5.0, 2.0])

    def excess(share):
        return solved(forked(), wind_mw * (1 - share * np.array(cut))).res_bus.vm_pu.max() - 1.05

    found = grid(rule).curtailment([wind_mw, [0.5, 0.5]])
    np.testing.assert_allclose(found[0], brentq(excess, 0, 1, xtol=1e-6) * wind_mw * cut, atol=3e-3)
    assert not found[1].any()


def test_two_feeders_are_each_cut_for_their_own_limit():
    wind_mw = np.array([9.0, 14.0])
    kept_mw = wind_mw - grid("effective").curtailment([wind_mw])[0]
    assert not is_beyond(solved(forked(), kept_mw))
    for more_mw in 0.1 * np.eye(2):
        assert is_beyond(solved(forked(), kept_mw + more_mw))


def test_an_undervoltage_that_wind_eases_is_no_reason_to_cut():
    assert grid("effective").probabilities([[0.1, 0.1]], 3.5)[1]["undervoltage"] == 1
    assert not grid("effective").curtailment([[0.1, 0.1]], 3.5).any()


def test_wind_that_ends_a_collapse_after_an_outage_is_cut_only_for_what_it_worsens():
    net, buses = pp.create_empty_network(), {"a": 1}
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 0], [1, 1], [1, 100], CABLE)
    net.line["c_nf_per_km"] = 0.0
    pp.create_load(net, 1, 3.5)
    feeder = digmm.Feeder(net, buses, curtailment="pro_rata", contingencies=["line 0"])
    without = copy.deepcopy(net)
    without.line.loc[0, "in_service"] = False

    def vm_pu(wind_mw):
        return solved(without, [wind_mw], buses).res_bus.vm_pu[1]

    with pytest.raises(pp.LoadflowNotConverged):
        vm_pu(0.0)
    assert vm_pu(1.5) < 0.9
    cut_mw = digmm.GridRisk(feeder).curtailment([[1.5], [5.0]])[:, 0]
    assert cut_mw[0] == 0
    assert 5 - cut_mw[1] == pytest.approx(brentq(lambda mw: vm_pu(mw) - 1.05, 3, 5), abs=0.01)


@pytest.mark.parametrize("rule", ["effective", "pro_rata"])
@pytest.mark.parametrize("control", [{}, {"reactive": "q_u", "taps": "regulated"}])
@given(st.tuples(st.floats(0, 12), st.floats(0, 12)), st.floats(0, 1.2))
def test_what_is_kept_holds_the_limits_and_nothing_is_cut_without_need(rule, control, mw, load):
    risk, wind_mw = grid(rule, **control), np.array([mw])
    cut_mw = risk.curtailment(wind_mw, load)
    assert ((cut_mw >= 0) & (cut_mw <= wind_mw)).all()
    assert risk.margins(wind_mw - cut_mw, load).max() <= 1e-9
    assert cut_mw.any() == (risk.margins(wind_mw, load).max() > 0)


def test_a_dwg_is_not_shut_down_for_another_feeders_overvoltage():
    net = forked()
    net.sgen.loc[0, ["bus", "p_mw"]] = 3, 6.0
    risk = digmm.GridRisk(digmm.Feeder(net, BUSES))
    assert risk.probabilities([[0, 0]])[1]["overvoltage"] == 1
    np.testing.assert_allclose(risk.curtailment([[1.0, 1.0]]), [[1, 0]], atol=0.12)


@pytest.mark.parametrize(
    "settings",
    [
        {"curtailment": "lifo", "connection_order": ["near", "far", "other"]},
        {"curtailment": "priority", "priority": {"near": 2, "far": 1, "other": 0}},
    ],
)
def test_the_last_in_is_cut_first_but_not_for_another_feeders_limit(settings):
    buses = {"far": 3, "near": 2, "other": 5}
    risk = digmm.GridRisk(digmm.Feeder(forked(), buses, **settings))

    def excess(far_mw, near_mw):
        return solved(forked(), [far_mw, near_mw, 1], buses).res_bus.vm_pu.max() - 1.05

    wind_mw = np.array([[6.0, 1, 1], [3, 12, 1]])
    mild, severe = wind_mw - risk.curtailment(wind_mw)
    np.testing.assert_allclose(mild, [brentq(excess, 0, 6, args=1, xtol=1e-5), 1, 1], atol=5e-3)
    near_mw = brentq(lambda mw: excess(0, mw), 0, 12, xtol=1e-5)
    np.testing.assert_allclose(severe, [0, near_mw, 1], atol=5e-3)


def test_power_is_given_back_where_a_later_cut_makes_room_for_it():
    net, buses = create_cigre_network_mv(with_der="all"), {"a": 5, "b": 9, "c": 11, "d": 14}
    feeder = digmm.Feeder(net, buses, curtailment="lifo", connection_order=list("dcba"))
    kept_mw = 3 - digmm.GridRisk(feeder).curtailment([[3, 3, 3, 3]])[0]
    assert not is_beyond(solved(net, kept_mw, buses))
    assert (kept_mw < 3).tolist() == [True, True, False, False]
    for more_mw in 0.02 * np.eye(4)[:2]:
        assert is_beyond(solved(net, kept_mw + more_mw, buses))


def test_a_tables_columns_are_matched_to_the_sites_by_name():
    found = grid("effective").curtailment(pd.DataFrame({"b": [0.0], "a": [9.0]}))
    np.testing.assert_array_equal(found, grid("effective").curtailment([[9, 0]]))
    with pytest.raises(digmm.InputError, match="no column 'b'"):
        grid("effective").curtailment(pd.DataFrame({"a": [9.0], "c": [0.0]}))
