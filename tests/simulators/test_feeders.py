"""Set points, controls, profiles and other simulators' power, in real worlds."""

from contextlib import nullcontext

import numpy as np
import pandapower as pp
import pytest
from feeders import at_hour, forked, readings, solved
from mosaik_components.pandapower.simulator import MODEL_TO_ELEMENT_SPECS
from worlds import FIRST, SERIES, WIND, add_fleet, new_world, record

import mosaik_digmm as digmm

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def test_a_dwg_follows_a_set_point_and_learns_from_what_was_available():
    runs = []
    for limits_mw in ([None] * 110, [0.4, None] * 55):
        with new_world() as world:
            _, _, dwgs = add_fleet(world)
            world.connect(
                world.start("Wind").Profile(values=limits_mw), dwgs[0], ("value", "P_limit[MW]")
            )
            attrs = "P_gen[MW]", "P_available[MW]", "P_curtailed[MW]", "distribution"
            runs.append(record(world, [(dwgs[:1], *attrs)], 110))
    free, capped = runs
    assert capped["distribution"] == free["distribution"]
    assert capped["P_available[MW]"] == free["P_gen[MW]"]
    available = np.ravel(free["P_gen[MW]"])
    np.testing.assert_allclose(np.ravel(capped["P_gen[MW]"]), np.minimum(available, [0.4, 9] * 55))
    np.testing.assert_allclose(
        np.ravel(capped["P_curtailed[MW]"])[::2], (available[::2] - 0.4).clip(0)
    )


def world_with_six_mw(world, wiring):
    _, sites, dwgs = add_fleet(world)
    grid = world.start("Grid").Grid(net=forked())
    buses = {entity.eid: entity for entity in grid.children}
    simulator = world.start("GridRisk", net=forked(), lead_hours=4, draws=20)
    risk, plant = simulator.Risk(), world.start("Wind").Profile(values=[6.0] * 140)
    world.connect(plant, buses["Bus-3"], ("value", "P_gen[MW]"))
    for name, site, dwg in zip(WIND.sites, sites, dwgs, strict=True):
        infeed = simulator.Infeed(site=name, bus=1)
        world.connect(dwg, infeed, "distribution")
        world.connect(site, infeed, "P_actual[MW]")
        world.connect(dwg, buses["Bus-1"], "P_gen[MW]")
    if "grid" in wiring:
        world.connect(grid, risk, "bus_inputs")
    if "bus" in wiring:
        world.connect(plant, simulator.Bus(bus=3), ("value", "P_gen[MW]"))
    attrs = "p_overvoltage", "p_overload", "p_curtailment"
    return record(world, [([risk], *attrs), ([grid], "beyond_limits")], FIRST + 3)


@pytest.mark.parametrize("wiring", [["grid"], ["bus"], ["grid", "bus"]])
def test_the_risk_counts_what_others_feed_in_once(wiring):
    with new_world() as world:
        found = world_with_six_mw(world, wiring)
    assert found["beyond_limits"][-1] == [True]
    assert (found["p_overvoltage"][-1], found["p_overload"][-1]) == ([1], [0])


def test_a_risk_that_cannot_see_another_infeed_warns():
    with new_world() as world, pytest.warns(digmm.DigmmWarning, match="Profile-0 is connected to"):
        world_with_six_mw(world, [])


def test_the_grid_controls_and_curtails_its_infeeds_on_the_networks_profiles():
    settings = {"control": {"reactive": "cos_phi"}, "curtailment": "effective"}
    with new_world() as world:
        simulator = world.start("Grid", **settings, start_time="2024-05-02 11:00")
        grid = simulator.Grid(net=forked(profiles=True))
        infeed = simulator.Infeed(site="a", bus=3, rating_mw=8.0)
        source = world.start("Wind").Profile(values=[1.0, 8.0])
        world.connect(source, infeed, ("value", "P_available[MW]"))
        buses = [entity for entity in grid.children if entity.type == "Bus"]
        attrs = "P_gen[MW]", "Q_gen[MVar]", "P_curtailed[MW]", "P_limit[MW]"
        found = record(world, [([infeed], *attrs), (buses, "Vm[pu]")], 2)
    fed_mw, q_mvar, cut_mw = (np.ravel(found[attr]) for attr in attrs[:3])
    np.testing.assert_allclose(fed_mw + cut_mw, [1, 8])
    np.testing.assert_allclose(q_mvar, -fed_mw * np.tan(np.arccos(0.95)))
    assert found["P_limit[MW]"] == [[None], [fed_mw[1]]]
    for step, hour in enumerate(("05.05.2016 11", "05.05.2016 12")):
        net = at_hour(forked(profiles=True), hour)
        net.sgen.loc[0, "p_mw"] = 1.5 * [1 / 8, 1][step]  # it follows the available wind
        net.load.loc[0, "q_mvar"] -= q_mvar[step]
        vm, loading = readings(solved(net, [fed_mw[step]], {"a": 3}))
        np.testing.assert_allclose(found["Vm[pu]"][step], vm, atol=1e-6)
    assert max(vm.max() / 1.05, loading.max() / 100) == pytest.approx(1, abs=1e-4)


def curtailed_in_a_loop(source, ticks):
    """An 8 MW DWG in a wind that drops once, with its set point wired back."""
    with new_world(time_resolution=3600 // ticks) as world:
        wind_mw = [8.0, 8.0, 8.0, 1.0, 8.0, 8.0]
        site = world.start("Wind").Site(site="a", actual_mw=wind_mw, forecast_mw=wind_mw)
        dwg = world.start("DWG", history_hours=0, lead_hours=1).DWG(site="a", rating_mw=8.0)
        simulator = world.start("Grid", curtailment="effective")
        simulator.Grid(net=forked())
        infeed = simulator.Infeed(site="a", bus=3, rating_mw=8.0)
        world.connect(site, dwg, *SERIES)
        world.connect(dwg, infeed, (source, "P_available[MW]"))
        world.connect(infeed, dwg, "P_limit[MW]", time_shifted=1)
        found = record(world, [([infeed], "P_curtailed[MW]"), ([dwg], "P_gen[MW]")], 5 * ticks)
    return np.ravel(found["P_curtailed[MW]"]), np.ravel(found["P_gen[MW]"])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("ticks", [1, 3600])
def test_a_set_point_wired_back_curtails_steadily_and_in_silence(ticks):
    cut_mw, fed_mw = curtailed_in_a_loop("P_available[MW]", ticks)
    kept_mw = 8 - cut_mw[0]
    np.testing.assert_allclose(cut_mw, np.array([1, 1, 1, 0, 1]) * cut_mw[0])
    np.testing.assert_allclose(fed_mw, [8, kept_mw, kept_mw, 1, 8])
    vm, _ = readings(solved(forked(), [kept_mw], {"a": 3}))
    assert vm.max() == pytest.approx(1.05, abs=1e-4)


def test_a_capped_power_that_is_given_as_available_is_warned_of():
    with pytest.warns(digmm.DigmmWarning, match="is its own last set point"):
        curtailed_in_a_loop("P_gen[MW]", 1)


def test_control_without_an_infeed_is_refused():
    with new_world() as world:
        world.start("Grid", curtailment="effective").Grid(net=forked())
        with pytest.raises(digmm.InputError, match="only its Infeed entities"):
            world.run(until=1, print_progress=False)


STOCK = {"Stock": {"python": "mosaik_components.pandapower:Simulator"}}


def all_outputs(name, net):
    """Of every entity, in three steps. A load is switched off before the first."""
    with new_world(STOCK) as world:
        simulator, source = world.start(name, step_size=1), world.start("Wind")
        entities = simulator.Grid(net=net).children
        by_eid = {entity.eid: entity for entity in entities}
        for eid, attr, values in (
            ("Bus-3", "P_gen[MW]", [1, 4, 2]),
            ("Bus-3", "Q_gen[MVar]", [0, -1, 0.5]),
            ("Bus-0", "P_load[MW]", [2, 0, 1]),
            ("ControlledGen-0", "P[MW]", [0.5, 1, 0]),
        ):
            world.connect(source.Profile(values=values), by_eid[eid], ("value", attr))
        simulator.disable_elements(["Load-1"])
        specs = MODEL_TO_ELEMENT_SPECS
        return record(
            world,
            [
                ([one], *specs[one.type].out_attr_to_column)
                for one in entities
                if specs[one.type].out_attr_to_column
            ],
            3,
        )


@pytest.mark.parametrize("has_shunt", [False, True])
def test_every_output_is_that_of_the_stock_adapter(has_shunt):
    net = forked()
    pp.create_gen(net, 5, 0.8, 1.01)
    pp.create_switch(net, 1, fused := pp.create_bus(net, 20), "b")
    pp.create_loads(net, [fused, pp.create_bus(net, 20)], 0.7, 0.1, scaling=0.5)
    pp.create_shunt(net, 2, 0.3, in_service=has_shunt)
    with pytest.warns(digmm.DigmmWarning, match="cannot tell") if has_shunt else nullcontext():
        ours = all_outputs("Grid", net)
    theirs = all_outputs("Stock", net)
    assert ours.keys() == theirs.keys() >= {"Va[deg]", "I[kA]", "Q[MVar]", "loading[%]"}
    for attr, values in theirs.items():
        tolerance = 1e-6 if attr == "Vm[pu]" else 1e-4
        found, wanted = (np.array(one, dtype=float) for one in (ours[attr], values))
        np.testing.assert_allclose(found, wanted, atol=tolerance, err_msg=attr)


def test_a_network_that_is_handed_out_may_be_changed_and_read():
    with new_world() as world:
        simulator = world.start("Grid")
        grid = simulator.Grid(net=forked())
        net = simulator.get_net()
        net.load.loc[0, "p_mw"] = 3.0
        with pytest.warns(digmm.DigmmWarning, match="handed out"):
            found = record(world, [([grid], "Vm_min[pu]")], 1)
    (changed := forked()).load.loc[0, "p_mw"] = 3.0
    lowest_pu = solved(changed, [0, 0]).res_bus.vm_pu.min()
    assert [found["Vm_min[pu]"][0][0], net.res_bus.vm_pu.min()] == pytest.approx([lowest_pu] * 2)
