"""Hosting studies on generated, synthetic networks, against each other and against `runpp`."""

import copy

import numpy as np
import pandapower as pp
import pytest
from feeders import CABLE
from planning import SITES, WIND, cable, two_buses, write_plan
from support import seeds

import mosaik_digmm as digmm

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning",
    "ignore:.* MW of load is constant",
    "ignore:With no new wind",
    "ignore:The design case .* even with no new wind",
)
BUSES = [4, 6]
LOW_LOAD = {"load": 0.3, "load_q": 0.2, "generation": 0.9}
OUTAGES = ["line 0", "line 2", "trafo 0"]
CRITERIA = {
    "n-1": {"contingencies": OUTAGES},
    "rise": {"voltage_rise_max_percent": 2.5, "voltage_rise_of": "all"},
    "cos phi(P)": {
        "voltage_rise_max_percent": 0.4,
        "control": {"reactive": "cos_phi_p", "cos_phi": 0.8},
    },
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_plan(tmp_path_factory.mktemp("generated"))


def generated(seed):
    """A ring and a spur behind two transformers, with all that the fast flow has a model for."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network()

    def about(value):
        return value * rng.uniform(0.7, 1.3)

    def somewhere():
        return int(rng.integers(2, 7))

    pp.create_buses(net, 10, [110, *[20] * 7, 10, 20])
    pp.create_ext_grid(net, 0, 1.01)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", parallel=2)
    pp.create_transformer3w(net, 0, 7, 8, "63/25/38 MVA 110/20/10 kV")
    for ends in ((1, 2), (2, 3), (3, 4), (1, 4)):
        pp.create_line(net, *ends, about(3), CABLE, parallel=2 if ends == (1, 2) else 1)
    pp.create_line(net, 5, 6, about(2), CABLE)
    pp.create_impedance(net, 8, 9, 0.02, 0.05, 10)
    pp.create_switch(net, 7, 5, "b", in_ka=about(0.25), z_ohm=0.01 * (seed % 2))
    pp.create_switch(net, 4, 3, "l", in_ka=about(0.15))
    pp.create_switch(net, 7, 0, "t3", in_ka=about(0.25))
    pp.create_switch(net, 3, 6, "b", closed=False, in_ka=0.001)
    pp.create_load(net, somewhere(), about(1), about(0.3))
    pp.create_motor(net, 4, about(1), 0.85, efficiency_percent=92, loading_percent=about(70))
    pp.create_asymmetric_load(net, somewhere(), about(0.3), 0.1, 0.2, q_a_mvar=about(0.1))
    pp.create_sgen(net, somewhere(), about(0.5))
    pp.create_asymmetric_sgen(net, 4, about(0.6), 0.3, 0.2, q_b_mvar=about(0.05))
    pp.create_gen(net, 9, about(1), 1.01)
    pp.create_storage(net, somewhere(), about(0.2), 1)
    pp.create_shunt(net, somewhere(), about(0.1))
    pp.create_ward(net, somewhere(), about(0.1), 0.05, 0.05, 0.02)
    pp.create_xward(net, 8, about(0.1), 0.05, 0.05, 0.02, 5, 50, 1.01)
    net.line["max_loading_percent"] = [about(75) for _ in net.line.index]
    net.bus["max_vm_pu"] = 1 + about(0.035)
    return net


def rewritten(net):
    """The same grid with a row for each circuit, and only `load` and `sgen` for its powers."""
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False)
    for table in ("motor", "asymmetric_load", "asymmetric_sgen"):
        create = pp.create_sgens if table == "asymmetric_sgen" else pp.create_loads
        powers = net[f"res_{table}"]
        create(net, net[table].bus, powers.p_mw.to_numpy(), powers.q_mvar.to_numpy())
        net[table] = net[table][:0]
    for table in ("line", "trafo"):
        net[table]["parallel"] = 1
        net[table] = net[table].iloc[[*range(len(net[table])), 0]].reset_index(drop=True)
    return net


def hosted(path, net, criteria, **options):
    grid = {"net": net, "buses": BUSES, "load_scale": 0.6, "design_cases": {"low": LOW_LOAD}}
    settings = {f"grid.{key}": value for key, value in (grid | criteria).items()}
    return digmm.hosting(path, settings, risk=0.05, **options)


def in_state(plain, load=0.6, load_q=0.6, generation=1.0):
    net = copy.deepcopy(plain)
    net.load[["p_mw", "q_mvar"]] *= [load, load_q]
    net.sgen[["p_mw", "q_mvar"]] *= generation
    net.gen["p_mw"] *= generation
    net.switch.loc[0, "z_ohm"] = max(net.switch.z_ohm[0], 1e-4)  # so that it has a current
    return net


def breaks_a_limit(net, criteria, rating_mw, power_pu, buses=BUSES):
    """By pandapower alone."""
    net, p_mw = copy.deepcopy(net), np.multiply(rating_mw, power_pu)
    cos_phi = np.interp(power_pu, [0.5, 1], [1, criteria.get("control", {}).get("cos_phi", 1)])
    new = pp.create_sgens(net, buses, p_mw, -p_mw * np.tan(np.arccos(cos_phi)))

    def is_beyond():
        pp.runpp(net, numba=False)
        vm_pu = net.res_bus.vm_pu
        return (
            (vm_pu > net.bus.max_vm_pu).any()
            or (vm_pu < 0.95).any()
            or (net.res_line.loading_percent > net.line.max_loading_percent).any()
            or any((net[f"res_{t}"].loading_percent > 100).any() for t in ("trafo", "trafo3w"))
            or (net.res_switch.loading_percent > 100).any()
            or net.res_trafo3w.i_mv_ka[0] > net.switch.in_ka[2]
        )

    if is_beyond():
        return True
    with_pu = net.res_bus.vm_pu.copy()
    for table, index in map(str.split, criteria.get("contingencies", ())):
        net[table].loc[int(index), "in_service"] = False
        if is_beyond():
            return True
        net[table].loc[int(index), "in_service"] = True
    if "voltage_rise_max_percent" not in criteria:
        return False
    net.sgen.loc[new, "in_service"] = False
    if criteria.get("voltage_rise_of") == "all":
        net.sgen["in_service"] = net.gen["in_service"] = False
    pp.runpp(net, numba=False)
    return 100 * (with_pu - net.res_bus.vm_pu).max() > criteria["voltage_rise_max_percent"]


def assert_is_the_edge(limit, net, criteria, states_pu, buses=BUSES):
    rating_mw = np.array(list(limit.rating_mw.values()))
    assert not any(breaks_a_limit(net, criteria, 0.9995 * rating_mw, s, buses) for s in states_pu)
    assert any(breaks_a_limit(net, criteria, 1.02 * rating_mw, s, buses) for s in states_pu)
    assert limit.runpp.holds
    assert limit.runpp.value == pytest.approx(limit.runpp.bound, rel=3e-3)


@pytest.mark.parametrize("seed", seeds(1, 3))
def test_one_grid_written_in_two_ways_hosts_what_runpp_allows(path, seed):
    net, criteria = generated(seed), list(CRITERIA.values())[seed % len(CRITERIA)]
    plain = rewritten(net)
    found, other = hosted(path, net, criteria), hosted(path, plain, criteria)
    for capacity in ("at_risk", "worst_case", "design_case"):
        ours, theirs = getattr(found, capacity), getattr(other, capacity)
        assert ours.total_mw == pytest.approx(theirs.total_mw, rel=3e-3)
        assert ours.runpp.holds
    assert not found.islanded_buses
    levels = [0.9, 0.7, 0.5] if "control" in criteria else [0.9]
    assert_is_the_edge(found.design_case, in_state(plain, **LOW_LOAD), criteria, levels)
    corners = [[1, 1], [1, 0], [0, 1]]
    if "control" in criteria:
        corners += [[0.5, 0.5], [0.5, 0], [0, 0.5], [0.5, 1], [1, 0.5]]
    assert_is_the_edge(found.worst_case, in_state(plain), criteria, corners)


@pytest.mark.slow
def test_runpp_finds_the_risk_and_the_map_of_a_generated_network(path):
    net = generated(5)
    found = hosted(path, net, {}, with_map=True)
    plain, wind_pu = in_state(rewritten(net)), WIND.actual_mw.to_numpy().clip(0) / 5
    allowed = int(0.05 * len(wind_pu))
    windiest = wind_pu[np.argsort(-wind_pu.max(axis=1))[: 4 * allowed]]
    rating_mw = np.array(list(found.at_risk.rating_mw.values()))
    within, beyond = (
        sum(breaks_a_limit(plain, {}, factor * rating_mw, step) for step in windiest)
        for factor in (0.9995, 1.02)
    )
    assert within <= allowed < beyond
    binding_pu = np.sort(wind_pu[:, 0])[-allowed - 1]
    for row in found.map.itertuples():
        assert row.runpp_holds
        assert not breaks_a_limit(plain, {}, [0.9995 * row.rating_mw], binding_pu, [row.bus])
        assert breaks_a_limit(plain, {}, [1.02 * row.rating_mw], binding_pu, [row.bus])


def add_dc_grid(net):
    poles = [pp.create_bus_dc(net, 30) for _ in range(2)]
    pp.create_line_dc_from_parameters(net, *poles, 2, 0.1, 1)
    shared = {"r_ohm": 0.1, "x_ohm": 1, "r_dc_ohm": 0.1, "control_mode_ac": "q_mvar"}
    pp.create_vsc(net, 2, poles[0], control_value_ac=0, control_mode_dc="vm_pu", **shared)
    pp.create_vsc(net, 6, poles[1], control_value_ac=0, control_value_dc=0.3, **shared)
    net.vsc.loc[0, "control_value_dc"] = 1.0


DEVICES = {
    "dcline": lambda net: pp.create_dcline(net, 2, 6, 0.3, 1, 0.01, 1.01, 1.01),
    "svc": lambda net: pp.create_svc(net, 3, 20, -200, 1.01, 140, controllable=False),
    "ssc": lambda net: pp.create_ssc(net, 3, 0.5, 20, 1.01),
    "tcsc": lambda net: pp.create_tcsc(net, 2, 4, 1, -10, 0.5, 170, controllable=False),
    "vsc": add_dc_grid,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fast power flow")
@pytest.mark.parametrize("device", DEVICES)
def test_with_power_electronics_both_ways_of_writing_have_the_same_margins(device):
    net = generated(6)
    net.trafo["shift_degree"] = 0.0  # with these devices, pandapower starts from a flat angle
    plain = rewritten(net)
    margins = []
    for one in (net, plain):
        DEVICES[device](one)
        risk = digmm.GridRisk(digmm.Feeder(one, dict(zip(SITES, BUSES, strict=True))))
        margins.append(risk.margins([[3.0, 2.0]], load_scale=0.6)[0])
    theirs = in_state(plain)
    pp.create_sgens(theirs, BUSES, [3.0, 2.0])
    pp.runpp(theirs, numba=False)
    for ours in margins:
        vm_pu = (1 + ours[: len(net.bus)]) * net.bus.max_vm_pu
        np.testing.assert_allclose(vm_pu, theirs.res_bus.vm_pu, atol=2e-5)


def test_under_cos_phi_p_part_load_binds_on_an_inductive_line(path, tmp_path):
    net = cable()
    net.line["x_ohm_per_km"] = net.line.r_ohm_per_km
    control = {"reactive": "cos_phi_p", "cos_phi": 0.8}
    grid = {"control": control, "voltage_rise_max_percent": 1, "design_cases": {"full": {}}}
    found = digmm.hosting(path, two_buses(tmp_path, net, **grid), risk=0.05)
    pp.runpp(net, numba=False)
    before_pu = net.res_bus.vm_pu[1]
    pp.create_sgen(net, 1, 0.5 * found.design_case.total_mw)
    pp.runpp(net, numba=False)
    rise_percent = 100 * (net.res_bus.vm_pu[1] - before_pu)
    assert rise_percent == pytest.approx(1, rel=2e-3)
    assert found.design_case.runpp.value == pytest.approx(rise_percent, rel=1e-4)
    assert found.worst_case.total_mw == pytest.approx(found.design_case.total_mw, rel=2e-3)


@pytest.mark.parametrize("contingencies", [[], ["line 1"]])
def test_an_overload_by_load_excuses_none_the_other_way(path, tmp_path, contingencies):
    net = cable()
    net.line["length_km"], net.load["p_mw"] = 1.0, 13.0
    intact = copy.deepcopy(net)
    if contingencies:
        pp.create_line(net, 0, 1, 1, CABLE)
    settings = two_buses(tmp_path, net, contingencies=contingencies)
    found = digmm.hosting(path, settings, risk=0.05).worst_case
    pp.create_sgen(intact, 1, found.total_mw)
    pp.runpp(intact, numba=False)
    assert intact.res_line.p_from_mw[0] < 0
    assert intact.res_line.loading_percent[0] == pytest.approx(100, abs=0.3)
    risk = digmm.GridRisk(digmm.Feeder(net, {"a": 1}, contingencies=contingencies))
    (cut_little,), (cut_much,) = risk.curtailment([[1.0], [25.0]])
    assert (cut_little, 25 - cut_much) == (0, pytest.approx(found.total_mw, rel=2e-3))


@pytest.mark.parametrize(
    ("settings", "vm_max_pu", "loading_percent"),
    [
        ({}, 1.02, 60),
        ({"vm_max_pu": 1.05}, 1.05, 60),
        ({"loading_max_percent": 100}, 1.02, 100),
        ({"limits": "given"}, 1.05, 100),
        ({"limits": "network", "vm_max_pu": 1.1}, 1.02, 60),
    ],
)
def test_the_networks_own_limits_hold_unless_one_is_set(settings, vm_max_pu, loading_percent):
    net = cable()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [1.0, 0.9], [1.0, 1.02]
    net.line["max_loading_percent"] = 60.0
    margins = digmm.GridRisk(digmm.Feeder(net, {"a": 1}, **settings)).margins([[4.0]])[0]
    pp.create_sgen(net, 1, 4.0)
    pp.runpp(net, numba=False)
    assert (1 + margins[1]) * vm_max_pu == pytest.approx(net.res_bus.vm_pu[1])
    assert (1 + margins[4]) * loading_percent == pytest.approx(
        net.res_line.loading_percent[0], 1e-4
    )
    assert margins[0] < 0, "a slack's set point is no limit"
