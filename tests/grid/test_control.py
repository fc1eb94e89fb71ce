"""Each control against pandapower's own controllers."""

from contextlib import nullcontext

import numpy as np
import pandapower as pp
import pytest
from feeders import BUSES, flows_of, forked, readings, solved
from pandapower.control import DERController, DiscreteTapControl, run_control
from pandapower.control.controller.DERController import (
    QModelCosphiPCurve,
    QModelCosphiPQ,
    QModelQVCurve,
)

import mosaik_digmm as digmm

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

MOST_PU, RATING_MW = np.tan(np.arccos(0.95)), 6.0
WIND_MW, LOAD_SCALE = [[5.5, 4.0], [0.5, 2.0]], [0.2, 2.2]


def q_u(*points):
    return QModelQVCurve({"vm_points_pu": points, "q_points_pu": (MOST_PU, 0, 0, -MOST_PU)})


def controlled(net, case, q_model=None, damping=2):
    net = solved(net, WIND_MW[case], load_scale=LOAD_SCALE[case])
    net.sgen["sn_mva"], net.trafo["tap_changer_type"] = RATING_MW, "Ratio"
    if q_model:
        DERController(net, [2, 3], q_model=q_model, damping_coef=damping, max_q_error=1e-4)
    run_control(net, max_iter=200, numba=False)
    return net


def assert_agree(flows, case, net):
    vm, loading = readings(net)
    np.testing.assert_allclose(flows.vm_pu[case], vm, atol=2e-5)
    np.testing.assert_allclose(flows.loading_percent[case], loading, atol=0.02)
    np.testing.assert_allclose(flows.q_mvar[case], net.sgen.q_mvar[2:], atol=2e-3)


@pytest.mark.parametrize(
    ("control", "q_model"),
    [
        ({"reactive": "cos_phi", "cos_phi": 0.9}, QModelCosphiPQ(-0.9)),
        ({"reactive": "cos_phi", "excitation": "over"}, QModelCosphiPQ(0.95)),
        (
            {"reactive": "cos_phi_p"},
            QModelCosphiPCurve({"p_points_pu": (0, 0.5, 1), "cosphi_points": (1, 1, -0.95)}),
        ),
        ({"reactive": "q_u"}, q_u(0.95, 0.98, 1.02, 1.05)),
    ],
)
def test_reactive_power_is_that_of_pandapowers_controller(control, q_model):
    flows = flows_of(digmm.Feeder(forked(), BUSES, control=control), WIND_MW, LOAD_SCALE, RATING_MW)
    assert np.abs(flows.q_mvar).max() > 0.5
    for case in range(2):
        assert_agree(flows, case, controlled(forked(), case, q_model))


@pytest.mark.parametrize("by_runpp", [False, True])
def test_steep_droops_side_by_side_settle_on_their_curve(by_runpp):
    net, points, buses = forked(), (0.99, 0.995, 1.035, 1.04), {"a": 3, "b": 2}
    pp.set_user_pf_options(net, distributed_slack=by_runpp)
    feeder = digmm.Feeder(net, buses, control={"reactive": "q_u", "u_points_pu": points})
    with pytest.warns(digmm.DigmmWarning) if by_runpp else nullcontext():
        flows = flows_of(feeder, [[2.0, 2.0]], 0.5, RATING_MW)
    wanted = np.interp(flows.vm_pu[0, [3, 2]], points, (1, 0, 0, -1)) * MOST_PU * RATING_MW
    np.testing.assert_allclose(flows.q_mvar[0], wanted, atol=1e-3)
    assert -MOST_PU * RATING_MW < wanted.min() < -0.1
    pp.create_sgens(net, [3, 2], 0, flows.q_mvar[0])
    np.testing.assert_allclose(flows.vm_pu[0], readings(solved(net, [2, 2], buses, 0.5))[0], 1e-5)


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_taps_with_no_changer_type_step_as_pandapowers_controller_does(side):
    net = forked()
    net.trafo["tap_side"], net.trafo["autoTap"], net.trafo["autoTapSetp"] = side, 1, 0.99
    flows = flows_of(digmm.Feeder(net, BUSES, control={"taps": "regulated"}), WIND_MW, LOAD_SCALE)
    assert net.trafo.tap_changer_type.isna().all(), "the user's network is left as it is"
    assert flows.taps[0] != flows.taps[1]
    DiscreteTapControl.from_tap_step_percent(net, 0, 0.99)
    for case in range(2):
        assert_agree(flows, case, theirs := controlled(net, case))
        assert flows.taps[case] == theirs.trafo.tap_pos[0]


def test_the_networks_own_tap_controller_is_run_beside_a_droop_up_to_its_last_tap():
    net = forked()
    net.trafo["tap_max"] = 2
    DiscreteTapControl(net, 0, 0.95, 0.97)
    feeder = digmm.Feeder(net, BUSES, control={"reactive": "q_u"})
    flows = flows_of(feeder, WIND_MW, LOAD_SCALE, RATING_MW)
    assert flows.taps[0] == 2
    assert_agree(flows, 0, controlled(net, 0, q_u(0.95, 0.98, 1.02, 1.05)))
    assert not flows_of(digmm.Feeder(net, BUSES, control={"taps": "fixed"}), WIND_MW).taps.size


def test_a_tap_position_that_pandapower_would_ignore_counts():
    net = forked()
    net.trafo["tap_pos"] = 2
    with pytest.warns(digmm.DigmmWarning, match="net.trafo 0 has no tap_changer_type"):
        flows = flows_of(digmm.Feeder(net, BUSES), WIND_MW, LOAD_SCALE)
    assert_agree(flows, 0, controlled(net, 0))


def test_taps_that_hunt_are_counted_as_unsettled():
    control = {"taps": "regulated", "tap_band_pu": 0.003}
    flows = flows_of(
        digmm.Feeder(forked(), BUSES, control=control), np.ones((40, 2)), np.linspace(0, 2, 40)
    )
    assert 0 < flows.unsettled.sum() < 40
    assert (flows.diverged == flows.unsettled).all()
    assert (np.abs(flows.vm_pu[~flows.unsettled, 1] - 1) <= 0.003).all()


def test_loads_that_depend_on_the_voltage_stay_on_the_fast_path():
    net = forked()
    net.load.loc[0, ["const_z_p_percent", "const_i_q_percent"]] = 70.0, 100.0
    net.load.loc[1, ["const_i_p_percent", "const_z_q_percent"]] = 50.0, 40.0
    pp.create_gen(net, 5, 0.8, 1.01)
    flows = flows_of(digmm.Feeder(net, BUSES), WIND_MW, LOAD_SCALE)
    for case in range(2):
        assert_agree(flows, case, solved(net, WIND_MW[case], load_scale=LOAD_SCALE[case]))


def test_a_transformer_without_taps_is_given_some_only_when_asked():
    net = forked()
    net.trafo["tap_step_percent"] = np.nan
    with pytest.raises(digmm.InputError, match=r"control\.tap_step_percent"):
        flows_of(digmm.Feeder(net, BUSES, control={"taps": "regulated"}), WIND_MW)
    control = {"taps": "regulated", "tap_step_percent": 0.5, "tap_vm_pu": 0.98}
    flows = flows_of(digmm.Feeder(net, BUSES, control=control), WIND_MW)
    np.testing.assert_allclose(flows.vm_pu[:, 1], 0.98, atol=0.0035)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"control": {"reactive": {"c": "q_u"}}}, "unknown site 'c'"),
        ({"control": {"reactive": "qu"}}, "reactive is 'qu'"),
        ({"control": {"reactive": "q_u"}}, "need the rating of 'a'"),
        ({"control": {"u_points_pu": [1.05, 1.02, 0.98, 0.95]}}, "four rising voltages"),
        ({"control": {"reactive": {"a": "q_u"}}, "kinds": {"a": "load"}}, "'a', a load"),
        ({"limits": "network"}, "has no max_vm_pu"),
        ({"curtailment": "prorata"}, "Did you mean 'pro_rata'"),
    ],
)
def test_a_faulty_setting_is_explained(settings, message):
    with pytest.raises(digmm.InputError, match=message):
        digmm.GridRisk(digmm.Feeder(forked(), BUSES, **settings)).margins([[1.0, 1.0]])


def test_a_setting_that_no_control_reads_is_warned_of():
    with pytest.warns(digmm.DigmmWarning, match="No control uses 'cos_phi', 'tap_vm_pu'"):
        digmm.Feeder(forked(), BUSES, control={"cos_phi": 0.9, "tap_vm_pu": 1.02})


def test_limits_come_from_the_networks_columns_where_it_has_them():
    net = forked()
    net.bus["max_vm_pu"] = [1.1, 2.0, np.nan, 1.03, 1.04, 1.06]
    net.line["max_loading_percent"] = [50, 60, np.nan, 80]
    margins = digmm.GridRisk(digmm.Feeder(net, BUSES, limits="network")).margins([[3, 2]])[0]
    vm, loading = readings(solved(net, [3, 2]))
    np.testing.assert_allclose(margins[:6] + 1, vm / [1.1, 1.05, 1.05, 1.03, 1.04, 1.06], 1e-6)
    np.testing.assert_allclose(margins[12:] + 1, loading / [50, 60, 100, 80, 100], 1e-4)


@pytest.mark.parametrize("levels", [(0, 1), (1, 0), (0, 0), ([0, 2], 1)])
def test_tap_controllers_act_level_by_level(levels):
    net = forked()
    net.line.loc[1, "from_bus"] = regulated = pp.create_bus(net, 20)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_pos": 0}
    pp.create_transformer_from_parameters(
        net, 2, regulated, 10, 20, 20, 0.1, 1, 0, 0, tap_step_percent=1.0, **taps
    )
    net.trafo["tap_changer_type"] = "Ratio"
    DiscreteTapControl(net, 0, 0.96, 0.98, level=levels[0])
    DiscreteTapControl(net, 1, 0.985, 1.015, level=levels[1])
    flows = flows_of(digmm.Feeder(net, BUSES), WIND_MW, LOAD_SCALE)
    for case in range(2):
        assert_agree(flows, case, theirs := controlled(net, case))
        assert flows.taps[case].tolist() == theirs.trafo.tap_pos.tolist()


def test_a_controller_whose_transformer_lacks_tap_data_is_refused():
    net = forked()
    DiscreteTapControl(net, 0, 0.95, 0.97)
    net.trafo["tap_neutral"] = np.nan
    with pytest.raises(digmm.InputError, match="trafo 0 has no tap_neutral"):
        flows_of(digmm.Feeder(net, BUSES), WIND_MW)
