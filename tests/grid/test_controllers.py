"""A network's own controllers, against run_control and run_timeseries."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import BUSES, flows_of, forked, readings, solved
from pandapower import control
from pandapower.control.controller.DERController import QModelCosphiPQ, QModelQVCurve
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from worlds import new_world, record

import mosaik_digmm as digmm
from mosaik_digmm.scenario.loading import ScenarioFile

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.filterwarnings("ignore:The fast power flow has no model for net.controller"),
]
WIND_MW, LOAD_SCALE = [[5.5, 4.0], [0.5, 2.0]], [0.2, 2.2]
TIMES = pd.date_range("2020-01-01", periods=3, freq="h")


def typed():
    net = forked()
    net.trafo["tap_changer_type"] = "Ratio"
    return net


def three_windings():
    net = typed()
    net.trafo["in_service"] = False
    pp.create_transformer3w(net, 0, 1, pp.create_bus(net, 10), "63/25/38 MVA 110/20/10 kV")
    return net


def droop(net):
    net.sgen["sn_mva"] = 2.0
    curve = {"vm_points_pu": (0.95, 0.98, 1.02, 1.05), "q_points_pu": (0.3, 0, 0, -0.3)}
    control.DERController(net, [0], q_model=QModelQVCurve(curve), max_q_error=1e-3)


def cos_phi(net, **more):
    net.sgen["sn_mva"] = 2.0
    control.DERController(net, [0], q_model=QModelCosphiPQ(-0.9), damping_coef=1, **more)


@pytest.mark.parametrize(
    ("make", "add"),
    [
        (typed, lambda net: control.ContinuousTapControl(net, 0, 0.99)),
        (three_windings, lambda n: control.DiscreteTapControl(n, 0, 0.97, 0.99, "mv", "trafo3w")),
        (three_windings, lambda n: control.ContinuousTapControl(n, 0, 0.99, 1e-3, "mv", "trafo3w")),
        (
            typed,
            lambda net: (cos_phi(net), control.DiscreteTapControl(net, 0, 0.99, 1.01, level=1)),
        ),
    ],
)
def test_each_case_is_what_run_control_finds_from_the_saved_network(make, add):
    add(net := make())
    text = pp.to_json(net)
    flows = flows_of(digmm.Feeder(pp.from_json_string(text), BUSES), WIND_MW, LOAD_SCALE)
    for case, (wind_mw, scale) in enumerate(zip(WIND_MW, LOAD_SCALE, strict=True)):
        theirs = solved(net, wind_mw, load_scale=scale)
        plain_pu = readings(theirs)[0].copy()
        control.run_control(theirs, numba=False)
        np.testing.assert_allclose(flows.vm_pu[case], readings(theirs)[0], atol=2e-6)
        assert case or np.abs(flows.vm_pu[case] - plain_pu).max() > 0.005


def test_a_curve_is_run_from_python_and_refused_from_a_file_which_has_lost_it():
    droop(net := typed())
    control.run_control(theirs := solved(net, WIND_MW[0]), numba=False)
    values = {"data": {"source": "synthetic", "site_count": 2}, "grid": {"buses": [3, 5]}}
    feeder = ScenarioFile("", values).study({"grid.net": net}, learns=False).feeder
    np.testing.assert_allclose(flows_of(feeder, WIND_MW).vm_pu[0], readings(theirs)[0], atol=2e-6)
    assert theirs.sgen.q_mvar[0] < -0.1
    with pytest.raises(digmm.InputError, match="kept only the name of its curve"):
        digmm.Feeder(pp.from_json_string(pp.to_json(net)), BUSES)


def test_a_der_controller_on_an_island_breaks_no_limit():
    droop(net := typed())
    risk = digmm.GridRisk(digmm.Feeder(net, BUSES, contingencies=["line 0"]))
    assert not risk.probabilities([[0.5, 0.5]])[1]["any"]


def with_series(index):
    net = typed()
    values = {"a": [0.2, 1.0, 2.0], "b": [1.0, 0.1, 0.5]}
    source = DFData(pd.DataFrame(values, index))
    control.ConstControl(net, "load", "p_mw", [1, 0], ["a", "b"], source, scale_factor=1.5)
    control.ConstControl(net, "load", "scaling", 2, "a", source)
    control.ConstControl(net, "storage", "q_mvar", [0], ["b"], source)
    cos_phi(net, data_source=source, p_profile=["b"], ts_absolute=True)
    return net


@pytest.mark.parametrize("stamped", [False, True])
def test_series_are_those_of_run_timeseries(stamped):
    theirs = with_series(range(3))
    pp.create_sgens(theirs, list(BUSES.values()), WIND_MW[1])
    writer = OutputWriter(theirs, range(3), log_variables=[("res_bus", "vm_pu")])
    run_timeseries(theirs, range(3), verbose=False, numba=False)
    net = pp.from_json_string(pp.to_json(with_series(TIMES if stamped else range(3))))
    times = {} if stamped else {"series_start": "2020-01-01 00:00", "series_step_minutes": 60}
    risk = digmm.GridRisk(digmm.Feeder(net, BUSES, control=times))
    vm_pu = 1.05 * (1 + risk.margins([WIND_MW[1]] * 3, time=TIMES)[:, :6])
    np.testing.assert_allclose(vm_pu, writer.output["res_bus.vm_pu"], atol=3e-5)


def test_a_daily_series_holds_for_its_day_in_a_world():
    net, days = typed(), pd.date_range("2020-01-01", periods=3, freq="D")
    control.ConstControl(net, "load", "p_mw", 0, "a", DFData(pd.DataFrame({"a": [1, 3, 2]}, days)))
    with new_world() as world:
        grid = world.start("Grid").Grid(net=net)
        buses = [entity for entity in grid.children if entity.type == "Bus"]
        found = record(world, [(buses, "Vm[pu]")], 25)["Vm[pu]"]
    for hour, p_mw in ((23, 1.0), (24, 3.0)):
        net.load.loc[0, "p_mw"] = p_mw
        np.testing.assert_allclose(found[hour], readings(solved(net, [0, 0]))[0], atol=1e-6)


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda net, data: control.ConstControl(net, "load", "p_mw", 0, "a", data), "no times"),
        (lambda net, data: control.ConstControl(net, "load", "p_mw", 0, "z", data), "lacks a col"),
        (lambda n, data: control.ConstControl(n, "ext_grid", "vm_pu", 0, "a", data), "drive vm_pu"),
        (lambda net, _: control.basic_controller.Controller(net), "it is a Controller"),
    ],
)
def test_a_controller_that_is_not_run_is_refused_unless_it_is_waived(add, message):
    net = typed()
    add(net, DFData(pd.DataFrame({"a": [1.0, 1.01]})))
    with pytest.raises(digmm.InputError, match=f"{message}.*control.ignored_controllers"):
        digmm.Feeder(net, BUSES)
    feeder = digmm.Feeder(net, BUSES, control={"ignored_controllers": [0]})
    assert "net.controller 0 is not run" in " ".join(feeder._notes())
    theirs = readings(solved(net, WIND_MW[1]))[0]
    np.testing.assert_allclose(flows_of(feeder, WIND_MW[1:]).vm_pu[0], theirs, atol=1e-6)
