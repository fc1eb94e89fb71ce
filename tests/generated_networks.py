"""Seeded synthetic networks, with any of pandapower's elements and options."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandas as pd
from feeders import CABLE
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

BUSES = {"a": 3, "b": 6}
SPUR = ("line", 5)  # its outage cuts off bus 7
FEATURES = {}


def feature(add):
    """Register a function that adds something to a network, by a random generator."""
    FEATURES[add.__name__] = add
    return add


@functools.cache
def _skeleton():
    net = pp.create_empty_network()
    pp.create_buses(net, 8, [110] + [20] * 7)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_lines(net, [1, 2, 1, 4, 5, 2], [2, 3, 4, 5, 6, 7], 3.0, CABLE)
    pp.create_loads(net, [3, 5, 7], 1.0, 0.3)
    return net


def generated(seed, features):
    rng, net = np.random.default_rng(seed), copy.deepcopy(_skeleton())
    net.sn_mva, net.f_hz = rng.choice([1.0, 100.0]), rng.choice([50.0, 60.0])
    net.line["length_km"] = rng.uniform(2, 5, len(net.line))
    net.load["p_mw"] = rng.uniform(0.3, 1.5, len(net.load))
    for name in features:
        FEATURES[name](net, rng)
    # Later features may add rows, which lack these.
    net.line.fillna({"temperature_degree_celsius": 20.0}, inplace=True)
    net.trafo.fillna(dict.fromkeys(net.trafo.filter(like="leakage"), 0.5), inplace=True)
    if any(len(net[table]) for table in ("svc", "ssc", "tcsc", "bus_dc")):
        net.trafo["shift_degree"] = 0.0  # with these, runpp starts from flat angles
    return net


def _bus(rng):
    return int(rng.integers(2, 8))


def _mw(rng):
    return rng.uniform(0.1, 0.5)


@feature
def sgen(net, rng):
    limits = {"min_q_mvar": -0.05, "max_q_mvar": 0.05, "min_p_mw": 0.0, "max_p_mw": 0.05}
    pp.create_sgen(net, _bus(rng), _mw(rng), _mw(rng), scaling=0.8, **limits)


@feature
def storage(net, rng):
    pp.create_storage(net, _bus(rng), -_mw(rng), 2, _mw(rng), scaling=0.7)


@feature
def motor(net, rng):
    pp.create_motor(net, _bus(rng), _mw(rng), 0.9, efficiency_percent=92, loading_percent=80)


@feature
def asymmetric(net, rng):
    pp.create_asymmetric_load(net, _bus(rng), *rng.uniform(0, 0.2, 6), scaling=0.7)
    pp.create_asymmetric_sgen(net, _bus(rng), *rng.uniform(0, 0.2, 6), scaling=0.9)


@feature
def voltage_dependence(net, rng):
    for column in net.load.filter(like="const_"):
        net.load[column] = rng.uniform(0, 50, len(net.load))


@feature
def gen(net, rng):
    limits = {"min_q_mvar": -1.0, "max_q_mvar": 1.0, "min_p_mw": 0.0, "max_p_mw": 0.05}
    pp.create_gen(net, 4, _mw(rng), 1.015, slack_weight=0.3, **limits)


@feature
def slack_gen(net, rng):
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, 0, rng.uniform(1, 1.03), slack=True, slack_weight=1.0)


@feature
def capability_curve(net, rng):
    """It binds only at the generator's full power, and the generator has no other limits."""
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0.0, 1.8, 2.0]}
        | {"q_min_mvar": [-2.0, -2.0, -0.1], "q_max_mvar": [2.0, 2.0, 0.1]}
    )
    curve = {"id_q_capability_characteristic": 0, "curve_style": "straightLineYValues"}
    pp.create_sgen(net, _bus(rng), 1.0, 1.0, name="curved", reactive_capability_curve=True, **curve)
    create_q_capability_characteristics_object(net)


@feature
def shunt(net, rng):
    pp.create_shunt(net, _bus(rng), _mw(rng), 0.01, vn_kv=21, step=2, max_step=3)


@feature
def shunt_table(net, rng):
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.2, -0.7], "p_mw": 0.01}
    )
    table = {"step_dependency_table": True, "id_characteristic_table": 0}
    pp.create_shunt(net, _bus(rng), 0.1, step=2, max_step=2, **table)


@feature
def wards(net, rng):
    pp.create_ward(net, _bus(rng), *rng.uniform(0, 0.2, 4))
    pp.create_xward(net, _bus(rng), *rng.uniform(0, 0.2, 4), 1, 30, 1.01)


@feature
def impedance(net, rng):
    more = {"rtf_pu": 0.03, "xtf_pu": 0.05, "gf_pu": 1e-3, "bt_pu": 0.01}
    pp.create_impedance(net, 3, 5, 0.02, rng.uniform(0.03, 0.06), 1, **more)


@feature
def switches(net, rng):
    for z_ohm in (0.0, 0.4):
        pp.create_load(net, bus := pp.create_bus(net, 20), _mw(rng))
        pp.create_switch(net, _bus(rng), bus, "b", z_ohm=z_ohm)
    pp.create_switch(net, 6, pp.create_line(net, 3, 6, 5, CABLE), "l", closed=False)
    spare = pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_switch(net, 1, spare, "t", closed=False)


@feature
def dead_parts(net, rng):
    off, isolated = pp.create_bus(net, 20, in_service=False), pp.create_bus(net, 20)
    pp.create_line(net, _bus(rng), off, 1, CABLE)
    pp.create_loads(net, [off, isolated, 2], 1.0, in_service=[True, True, False])


@feature
def line_details(net, rng):
    net.line.loc[2, ["parallel", "df", "g_us_per_km"]] = 2, 0.8, 5.0
    net.line["temperature_degree_celsius"] = rng.uniform(40, 80)
    net.line["alpha"], net.line["conductor_outer_diameter_m"] = 0.004, 0.02
    net.line["tdpf"] = True


@feature
def taps(net, rng):
    net.trafo["tap_changer_type"] = rng.choice(["Ratio", "Symmetrical"])
    net.trafo[["tap_pos", "tap_step_degree", "df"]] = 1.0, 20.0, 0.9
    net.trafo[["tap2_side", "tap2_changer_type"]] = "lv", "Ratio"
    net.trafo[["tap2_pos", "tap2_neutral", "tap2_step_percent"]] = 1.0, 0.0, 0.5
    net.trafo[["tap2_min", "tap2_max", "tap2_step_degree"]] = -2.0, 2.0, 0.0
    net.trafo[["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"]] = 0.3, 0.6


@feature
def tap_table(net, rng):
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [0, 1], "voltage_ratio": [1, rng.uniform(1, 1.02)]}
        | {"angle_deg": 0.0, "vk_percent": [12.0, 14.0], "vkr_percent": 0.3}
    )
    columns = ["tap_dependency_table", "id_characteristic_table", "tap_pos"]
    net.trafo.loc[0, columns] = True, 0, 1


@feature
def trafo3w(net, rng):
    mv_bus, lv_bus = pp.create_buses(net, 2, [20, 10])
    tap = {"tap_pos": 2, "tap_at_star_point": bool(rng.integers(2))}
    pp.create_transformer3w(net, 0, mv_bus, lv_bus, "63/25/38 MVA 110/20/10 kV", **tap)
    pp.create_loads(net, [mv_bus, lv_bus], rng.uniform(2, 9, 2))


@feature
def dcline(net, rng):
    limits = {"min_q_from_mvar": -1, "max_q_from_mvar": 1, "min_q_to_mvar": -1, "max_q_to_mvar": 1}
    pp.create_dcline(net, 2, 5, _mw(rng), 1, 0.01, 1.015, 1.015, **limits)


@feature
def svc(net, rng):
    pp.create_svc(net, 6, 200, -400, rng.uniform(1, 1.02), 140, controllable=False)


@feature
def ssc(net, rng):
    pp.create_ssc(net, 3, 0.1, 5, rng.uniform(1, 1.02))


@feature
def tcsc(net, rng):
    pp.create_tcsc(net, 3, 6, 1, -10, _mw(rng), 160, controllable=False)


def _converter(net, bus, bus_dc, mode_dc, value_dc):
    modes = {"control_mode_ac": "q_mvar", "control_mode_dc": mode_dc}
    pp.create_vsc(
        net, bus, bus_dc, 0.1, 2, 0.1, control_value_ac=0.1, control_value_dc=value_dc, **modes
    )


@feature
def dc_link(net, rng):
    start, end = pp.create_bus_dc(net, 30), pp.create_bus_dc(net, 30)
    pp.create_line_dc_from_parameters(net, start, end, 5, 0.1, 0.5)
    _converter(net, 1, start, "vm_pu", 1.0)
    _converter(net, 5, end, "p_mw", _mw(rng))


@feature
def dc_source_and_load(net, rng):
    start, end = pp.create_bus_dc(net, 30), pp.create_bus_dc(net, 30)
    pp.create_line_dc_from_parameters(net, start, end, 5, 0.1, 0.5)
    pp.create_source_dc(net, start, 1.0)
    pp.create_load_dc(net, end, _mw(rng))
    _converter(net, 5, end, "p_mw", _mw(rng))


@feature
def vsc_stacked(net, rng):
    plus, minus = pp.create_bus_dc(net, 30), pp.create_bus_dc(net, 30)
    for bus_dc in (plus, minus):
        pp.create_line_dc_from_parameters(net, bus_dc, end := pp.create_bus_dc(net, 30), 5, 0.1, 1)
        pp.create_load_dc(net, end, _mw(rng))
    modes = {"control_mode_ac": "q_mvar", "control_mode_dc": "vm_pu"}
    pp.create_vsc_stacked(
        net, 5, plus, minus, 0.1, 2, 0.1, control_value_ac=0.1, control_value_dc=1.0, **modes
    )


@feature
def vsc_bipolar(net, rng):
    plus, minus = pp.create_bus_dc(net, 30), pp.create_bus_dc(net, 30)
    pp.create_vsc_bipolar(net, 5, plus, minus, 0.1, 2, 0.1, control_value_1=_mw(rng))


@feature
def descriptions(net, rng):
    pp.create_measurement(net, "v", "bus", 1.0, 0.01, _bus(rng))
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    pp.create_pwl_cost(net, 0, "load", [[0, 1, 20]])
    pp.create_group(net, ["load"], [[0, 1]])
    net.bus["owner"], net.line["year_built"] = "the town", 1987
    net["inspections"] = pd.DataFrame({"bus": [2], "p_mw": 3.0, "in_service": True})
