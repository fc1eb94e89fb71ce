"""The networks that users bring: each gives runpp's result, or is refused by name."""

import copy
import functools
import json
import logging
import sys

import numpy as np
import pandapower as pp
import pandapower.control
import pandapower.timeseries
import pandas as pd
import pytest
from feeders import cases_of, flows_of, readings

import mosaik_digmm as digmm
from mosaik_digmm.grid.model import GridModel
from mosaik_digmm.grid.networks import read_network
from mosaik_digmm.grid.sizing import Sizing, Target
from mosaik_digmm.simulators.grid import GridSimulator

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

CABLE, TRAFO = "NA2XS2Y 1x95 RM/25 12/20 kV", "25 MVA 110/20 kV"
BUSES, WIND_MW, LOAD_SCALE = {"a": 12, "b": 9}, [4.0, 5.0], 0.3


@functools.cache
def chain():
    """Buses 7 (110 kV), 3, 12, 5 and 9 in a row. No index is in order."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [110, 20, 20, 20, 20], index=[7, 3, 12, 5, 9])
    pp.create_ext_grid(net, 7, 1.02)
    pp.create_transformer(net, 7, 3, TRAFO, index=4)
    pp.create_lines(net, [3, 12, 5], [12, 5, 9], 4, CABLE, index=[8, 2, 6])
    pp.create_loads(net, [9, 12], [1, 1.5], [0.3, 0.4], index=[5, 1])
    return net


@pytest.fixture
def net():
    return copy.deepcopy(chain())


def runpp(net):
    net = copy.deepcopy(net)
    pp.create_sgens(net, list(BUSES.values()), WIND_MW)
    net.load.scaling *= LOAD_SCALE
    net.asymmetric_load.scaling *= LOAD_SCALE
    net.motor.scaling *= LOAD_SCALE
    pp.runpp(net, numba=False)
    return readings(net)


def assert_batch_equals_runpp(net):
    flows = flows_of(digmm.Feeder(net, BUSES), [WIND_MW], LOAD_SCALE)
    vm, loading = runpp(net)
    np.testing.assert_allclose(flows.vm_pu[0], vm, atol=1e-5)
    np.testing.assert_allclose(flows.loading_percent[0], loading, atol=0.02)


def simulate(net, **more_inputs):
    simulator = GridSimulator()
    simulator.init("Grid", 3600)
    simulator.create(1, "Grid", net=net)
    simulator.setup_done()
    inputs = {
        f"Bus-{bus}": {"P_gen[MW]": {"wind": mw}}
        for bus, mw in zip(BUSES.values(), WIND_MW, strict=True)
    }
    simulator.step(0, inputs | {"Grid": {"load_scale": {"profile": LOAD_SCALE}}} | more_inputs, 1)
    return simulator.get_entity_data("Grid", ["Vm_min[pu]", "Vm_max[pu]", "loading_max[%]"])


def assert_summarises(summary, net):
    vm, loading = runpp(net)
    assert list(summary.values()) == pytest.approx(
        [np.nanmin(vm), np.nanmax(vm), np.nanmax(loading)]
    )


def test_every_kind_of_element_and_switching_state(net):
    net.sn_mva = 100
    pp.create_buses(net, 6, [20, 20, 20, 20, 20, 10], index=[1, 30, 31, 32, 21, 20])
    pp.create_loads(net, [1, 30, 31, 32, 21, 20], 0.5, scaling=0.8)
    net.bus.loc[30, "in_service"] = False  # and bus 1 is isolated
    pp.create_line(net, 9, 30, 1, CABLE)
    pp.create_switch(net, 9, 31, "b")
    pp.create_switch(net, 5, 32, "b", z_ohm=0.5)
    pp.create_switch(net, 9, pp.create_line(net, 3, 9, 3, CABLE), "l", closed=False)
    pp.create_line(net, 3, 5, 3, CABLE, in_service=False)
    net.line.loc[2, ["parallel", "df"]] = 2, 0.7
    net.trafo.loc[4, ["parallel", "df", "tap_pos", "vn_lv_kv"]] = 2, 0.8, 2, 21
    pp.create_transformer3w(net, 7, 21, 20, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_ext_grid(net, 21, 1.0)
    pp.create_load(net, 5, 9, in_service=False)
    pp.create_asymmetric_load(net, 5, 0.3, 0.2, 0.1, 0.1, scaling=0.7)
    pp.create_sgen(net, 5, 1, scaling=0.3)
    pp.create_storage(net, 5, 0.4, 2)
    pp.create_motor(net, 5, 0.3, 0.9)
    pp.create_shunt(net, 5, 0.4)
    pp.create_ward(net, 9, 0.1, 0.1, 0.2, 0.1)
    pp.create_xward(net, 12, 0.1, 0.1, 0.1, 0.1, 1, 9, 1.0)
    assert_batch_equals_runpp(net)
    assert_summarises(simulate(net), net)


def test_generators_on_both_sides_of_a_phase_shift_stay_on_the_fast_path(net):
    pp.create_bus(net, 110, index=30)
    pp.create_line(net, 7, 30, 60, "149-AL1/24-ST1A 110.0")
    net.trafo["hv_bus"] = 30
    pp.create_gens(net, [30, 3], 1, 1.02)
    assert_batch_equals_runpp(net)


def test_the_choice_of_solver_does_not_leave_the_fast_path(net):
    pp.set_user_pf_options(net, algorithm="bfsw", tolerance_mva=1e-6)
    assert_batch_equals_runpp(net)


def test_reactive_limits_hold_where_only_strong_wind_reaches_them(net):
    pp.create_gen(net, 5, 0.5, 1.015, min_q_mvar=-2, max_q_mvar=4)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    with pytest.warns(digmm.DigmmWarning, match="no model for enforce_q_lims"):
        assert_batch_equals_runpp(net)


def test_loading_by_power_holds_where_it_is_close_to_that_by_current(net):
    net.ext_grid["vm_pu"] = 1.002
    pp.set_user_pf_options(net, trafo_loading="power")
    with pytest.warns(digmm.DigmmWarning, match="no model for trafo_loading"):
        assert_batch_equals_runpp(net)


def test_a_network_of_slacks_alone(net):
    for bus in (3, 12, 5, 9):
        pp.create_ext_grid(net, bus, 1.01)
    with pytest.warns(digmm.DigmmWarning, match="solved by runpp"):
        assert_batch_equals_runpp(net)


def test_the_adapters_own_loads_leave_the_voltage_dependence_alone(net):
    net.load.loc[5, "const_z_p_percent"] = 100.0
    summary = simulate(net, **{"Bus-5": {"P_load[MW]": {"house": 0.6}}})
    pp.create_load(net, 5, 0.6 / LOAD_SCALE)
    assert_summarises(summary, net)


def test_two_load_scales_are_refused(net):
    with pytest.raises(digmm.InputError, match=r"several sources \(x, y\)"):
        simulate(net, Grid={"load_scale": {"x": 1, "y": 2}})


def test_a_voltage_held_at_the_limit_is_within_it(net):
    pp.create_gen(net, 9, 0, 1.05)
    wind = np.linspace(0, 1, 50)[:, None] * [3, 3]
    grid = digmm.GridRisk(digmm.Feeder(net, BUSES))
    assert grid.probabilities(wind)[1]["overvoltage"] == 0


def test_a_broken_limit_that_the_wind_cannot_reach_leaves_the_hosting_alone(net):
    def hosted_mw():
        grid = GridModel(digmm.Feeder(net, BUSES))
        return Sizing(grid, cases_of(grid, [[1, 1]]), grid.is_generator).largest(Target(0)).factor

    alone = hosted_mw()
    pp.create_bus(net, 110, index=30)
    pp.create_line(net, 7, 30, 40, "149-AL1/24-ST1A 110.0", df=0.1)
    pp.create_load(net, 30, 20)
    assert hosted_mw() == pytest.approx(alone, rel=0.002)


@pytest.mark.parametrize(
    ("table", "index", "column", "value", "message"),
    [
        ("load", 5, "q_mvar", np.nan, "net.load 5 has no q_mvar"),
        ("load", 5, "bus", 4, "net.load 5 has a bus that is not in net.bus"),
        ("line", 2, "max_i_ka", 0.0, "net.line 2 has no capacity"),
        ("line", 2, "length_km", 0.0, "net.line 2 has no reactance"),
        ("trafo", 4, "df", 0.0, r"df must be positive.*\[4\]"),
        ("ext_grid", 0, "in_service", False, "an ext_grid or"),
    ],
)
def test_a_faulty_element_is_named(net, table, index, column, value, message):
    net[table].loc[index, column] = value
    for use in (assert_batch_equals_runpp, simulate):
        with pytest.raises(digmm.InputError, match=message):
            use(net)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.set_user_pf_options(net, ac=False), "ac=False"),
        (lambda net: pp.set_user_pf_options(net, only_v_results=True), "only_v_results=True"),
        (lambda net: net.load.rename(index={5: 1}, inplace=True), "net.load 1 shares its index"),
        (lambda net: net.update(line=net.line.assign(in_service=1)), "line.in_service is not bool"),
    ],
)
def test_a_faulty_table_or_option_is_named(net, change, message):
    change(net)
    with pytest.raises(digmm.InputError, match=message):
        digmm.Feeder(net, BUSES)


def test_a_dc_link_alone_supplies_no_bus(net):
    net.line.loc[6, "in_service"] = False
    pp.create_dcline(net, 5, 9, 0.5, 1, 0, 1.02, 1.01)
    assert np.isnan(runpp(net)[0][-1])
    with pytest.raises(digmm.InputError, match="bus 9, which is not supplied"):
        digmm.Feeder(net, BUSES)


def test_what_the_results_leave_out_is_warned_of(net):
    net.line.loc[[2, 6], "max_i_ka"] = np.nan
    with pytest.warns(digmm.DigmmWarning) as caught:
        assert_batch_equals_runpp(net)
    (unrated,) = (str(w.message) for w in caught if w.category is digmm.DigmmWarning)
    assert unrated.startswith("net.line 2 (and 1 more) has no rating")


def test_reading_names_other_formats_and_keeps_the_logging_level(tmp_path):
    with pytest.raises(digmm.InputError, match=r"pandapower\.from_excel"):
        read_network(tmp_path / "net.xlsx")
    (path := tmp_path / "net.json").write_text("[]")
    logging.disable(logging.INFO)
    try:
        with pytest.raises(digmm.InputError):
            read_network(path)
        assert logging.root.manager.disable == logging.INFO
    finally:
        logging.disable(logging.NOTSET)


@pytest.mark.parametrize("place", ["network", "table", "controller"])
@pytest.mark.parametrize("read", [read_network, "Grid"])
def test_a_file_cannot_import_a_module_of_its_own(net, place, read, tmp_path, monkeypatch):
    (tmp_path / "own_controls.py").write_text("class Own: ...")
    monkeypatch.syspath_prepend(tmp_path)
    entry = {"_module": "own_controls", "_class": "Own", "_object": json.dumps({})}
    controller = pandapower.control.DiscreteTapControl(net, 4, 0.98, 1.02)
    if place == "table":
        net.bus["note"] = [entry] * len(net.bus)
    else:
        (net if place == "network" else vars(controller))["note"] = entry
    pp.to_json(net, path := tmp_path / "net.json")
    hook, simulator = pp.io_utils.pp_hook, GridSimulator()
    simulator.init("Grid-0", 3600)
    with pytest.raises(digmm.InputError, match=r"net\.json names 'own_controls\.Own'"):
        simulator.create(1, "Grid", json=str(path)) if read == "Grid" else read(path)
    assert "own_controls" not in sys.modules
    assert pp.io_utils.pp_hook is hook


def test_a_file_with_pandapowers_own_controllers_loads(net, tmp_path):
    control, series = pandapower.control, pandapower.timeseries.DFData(pd.DataFrame({"a": [1.0]}))
    control.ConstControl(net, "load", "p_mw", [5], profile_name=["a"], data_source=series)
    control.DiscreteTapControl(net, 4, 0.98, 1.02)
    control.ContinuousTapControl(net, 4, 1.0)
    control.DERController(net, pp.create_sgen(net, 9, 1, sn_mva=1))
    control.SplineCharacteristic(net, [0, 1, 2], [0, 1, 4])
    pandapower.timeseries.OutputWriter(net)
    pp.to_json(net, path := tmp_path / "net.json")
    loaded = read_network(path)
    assert list(map(type, loaded.controller.object)) == list(map(type, net.controller.object))
    assert loaded.controller.object[0].data_source.df.a.tolist() == [1.0]
