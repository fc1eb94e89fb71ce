"""Our simulators beside other people's: events, loops, and sources that reuse what they send."""

import mosaik
import numpy as np
import pytest
from feeders import forked, solved
from guests import guest, scripted, watch
from worlds import FIRST, SCHEME, SERIES, WIND, new_world, record, schedule

import mosaik_digmm as digmm

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

HOUR = 3600


def add_grid(world, **params):
    grid = world.start("Grid", **params).Grid(net=forked())
    return grid, {entity.eid: entity for entity in grid.children}


def voltage_pu(fed_mw):
    return solved(forked(), [fed_mw], {"a": 3}).res_bus.vm_pu[3]


def test_sources_of_events_at_one_bus_add_up():
    with new_world() as world:
        bus = add_grid(world)[1]["Bus-2"]
        for values in ({0: 1.0, 3: 0.5}, {1: 2.0}):
            world.connect(scripted(world, "event-based", values), bus, ("out", "P_load[MW]"))
        found = record(world, [([bus], "P[MW]")], 4)
    np.testing.assert_allclose(np.ravel(found["P[MW]"]), np.array([1, 3, 3, 2.5]) - 1.5)


def test_a_source_that_steps_a_tick_after_another_is_no_answer_in_a_loop():
    with new_world(time_resolution=1) as world:
        bus = add_grid(world)[1]["Bus-2"]
        for period in (7, 30):
            values = {time: time / 100 for time in range(0, 100, period)}
            world.connect(scripted(world, "time-based", values), bus, ("out", "P_load[MW]"))
        seen = watch(world, bus, "P[MW]")
        world.run(until=95, print_progress=False)
    assert dict(seen)[91] == pytest.approx(0.91 + 0.90 - 1.5)


def droop_mw(vm_pu):
    return 6.0 - 25 * (vm_pu - 1)


def controlled_by_droop(**params):
    """The voltages that the controller sees, and the record of a Recorder within its loop."""
    seen = []

    def control(time, vm_pu):
        seen.append(vm_pu)
        return {"out": droop_mw(vm_pu)}

    with new_world() as world, world.group():
        grid, buses = add_grid(world, **params)
        controller = guest(world, "event-based", control)
        world.connect(buses["Bus-3"], controller, ("Vm[pu]", "in"))
        world.connect(controller, buses["Bus-3"], ("out", "P_gen[MW]"), weak=True)
        return seen, record(world, [([grid], "Vm_max[pu]")], 1)["Vm_max[pu]"]


def test_a_controller_in_a_same_time_loop_sees_the_voltage_that_it_causes():
    seen, recorded = controlled_by_droop(same_time_loops=True)
    assert seen[-1] == pytest.approx(voltage_pu(droop_mw(seen[-1])), abs=1e-6)
    assert max(seen) > seen[-1] + 1e-3
    assert recorded == [[pytest.approx(seen[-1], abs=1e-6)]]


def test_a_same_time_loop_that_is_cut_short_is_warned_of():
    with pytest.warns(digmm.DigmmWarning, match="Bus-3: 'P_gen.*same_time_loops=True"):
        seen, _ = controlled_by_droop()
    assert seen == [pytest.approx(voltage_pu(0))]


def add_curtailed_dwg(world, wind_mw, **params):
    """An 8 MW DWG on `wind_mw` by time, and its Infeed, whose set point is yet to be wired back."""
    wind = scripted(world, "time-based", wind_mw)
    dwg = world.start("DWG", history_hours=0, lead_hours=1, **params).DWG(site="a", rating_mw=8.0)
    simulator = world.start("Grid", curtailment="effective", **params)
    simulator.Grid(net=forked())
    infeed = simulator.Infeed(site="a", bus=3, rating_mw=8.0)
    world.connect(wind, dwg, ("out", "P_actual[MW]"))
    world.connect(scripted(world, "time-based", {0: 7.0}), dwg, ("out", "P_forecast[MW]"))
    world.connect(dwg, infeed, "P_available[MW]")
    return dwg, infeed


def test_the_curtailment_loop_fires_once_for_each_input():
    wind_mw = {30 * n: 7 + n / 20 for n in range(20)}
    with new_world(time_resolution=1) as world:
        dwg, infeed = add_curtailed_dwg(world, wind_mw)
        world.connect(infeed, dwg, "P_limit[MW]", time_shifted=1)
        limits, fed = watch(world, infeed, "P_limit[MW]"), watch(world, dwg, "P_gen[MW]")
        world.run(until=600, print_progress=False)
    assert [time for time, _ in limits] == [time for time, _ in fed] == list(wind_mw)
    assert [mw for _, mw in fed] == [7.0] + [mw for _, mw in limits[:-1]]


def test_a_dwg_in_a_same_time_loop_follows_its_set_point_at_once():
    with new_world() as world:
        with world.group():
            dwg, infeed = add_curtailed_dwg(world, {0: 8.0, 1: 1.0}, same_time_loops=True)
            world.connect(infeed, dwg, "P_limit[MW]", weak=True)
        capped_mw, free_mw = np.ravel(record(world, [([dwg], "P_gen[MW]")], 2)["P_gen[MW]"])
    assert (voltage_pu(capped_mw), free_mw) == pytest.approx((1.05, 1.0), abs=1e-4)


def test_a_set_point_that_comes_as_an_event_holds_until_the_next():
    with new_world() as world:
        dwg, _ = add_curtailed_dwg(world, {0: 3.0})
        limits = scripted(world, "event-based", {1: 2.0, 4: None})
        world.connect(limits, dwg, ("out", "P_limit[MW]"))
        found = record(world, [([dwg], "P_gen[MW]")], 6)
    assert np.ravel(found["P_gen[MW]"]).tolist() == [3, 2, 2, 2, 3, 3]


def test_an_event_at_an_output_is_refused_whenever_it_comes():
    with new_world() as world:
        dwg, _ = add_curtailed_dwg(world, {0: 3.0})
        world.connect(scripted(world, "event-based", {1: 2.0}), dwg, ("out", "P_gen[MW]"))
        with pytest.raises(digmm.InputError, match="is an output"):
            world.run(until=2, print_progress=False)


def add_fleet_with_history(world):
    """The first site's DWG, which is ready from the first step."""
    name = WIND.sites[0]
    actual_mw, forecast_mw = (one[name].tolist() for one in (WIND.actual_mw, WIND.forecast_mw))
    source = world.start("Wind", start_hour=FIRST)
    series = source.Site(site=name, actual_mw=actual_mw, forecast_mw=forecast_mw)
    history = {"history_actual_mw": actual_mw[:FIRST], "history_forecast_mw": forecast_mw}
    dwg = world.start("DWG", **SCHEME).DWG(site=name, rating_mw=3.0, **history)
    world.connect(series, dwg, *SERIES[:2])
    return dwg


@pytest.mark.parametrize("price", ["capacity_up[1/MWh]", "shortfall_up[1/MWh]"])
def test_a_price_that_comes_as_an_event_is_like_one_that_is_held(price):
    def bids(kind, values):
        with new_world() as world:
            dwg = add_fleet_with_history(world)
            prices = {price.removesuffix("[1/MWh]"): 30.0}
            simulator, reserves = schedule(world, [dwg], reliability="cheapest", prices=prices)
            world.connect(scripted(world, kind, values), simulator.Market(), ("out", price))
            return record(world, [(reserves, "reserve_up[MW]")], 5)["reserve_up[MW]"][1:]

    assert bids("event-based", {1: 900.0}) == bids("time-based", {0: 30.0, 1: 900.0})


def add_risk(world):
    """A site at bus 1, whose power comes from an entity that also has a battery of 6 MW."""
    dwg = add_fleet_with_history(world)
    outputs = {"power": 1.0, "battery": 6.0}
    table = guest(world, "time-based", lambda *_: outputs, attrs=list(outputs))
    simulator = world.start("GridRisk", net=forked(), lead_hours=4, draws=20)
    infeed = simulator.Infeed(site=WIND.sites[0], bus=1)
    world.connect(dwg, infeed, "distribution")
    world.connect(table, infeed, ("power", "P_actual[MW]"))
    return simulator, simulator.Risk(), table


def overvoltage(world, risk):
    return np.ravel(record(world, [([risk], "p_overvoltage")], 3)["p_overvoltage"]).tolist()


@pytest.mark.parametrize("wiring", ["grid", "bus"])
def test_the_risk_counts_a_battery_whose_entity_also_gives_a_sites_power(wiring):
    with new_world() as world:
        simulator, risk, table = add_risk(world)
        grid, buses = add_grid(world)
        world.connect(table, buses["Bus-1"], ("power", "P_gen[MW]"))
        world.connect(table, buses["Bus-3"], ("battery", "P_gen[MW]"))
        if wiring == "grid":
            world.connect(grid, risk, "bus_inputs")
        else:
            world.connect(table, simulator.Bus(bus=3), ("battery", "P_gen[MW]"))
        assert overvoltage(world, risk) == [1, 1, 1]


def test_a_risk_that_cannot_see_that_battery_warns():
    with new_world() as world:
        _, risk, table = add_risk(world)
        world.connect(table, add_grid(world)[1]["Bus-3"], ("battery", "P_gen[MW]"))
        with pytest.warns(digmm.DigmmWarning, match="is connected to Grid-0.Bus-3"):
            overvoltage(world, risk)


def test_the_risk_holds_and_adds_up_the_events_at_a_bus():
    with new_world() as world:
        simulator, risk, _ = add_risk(world)
        bus = simulator.Bus(bus=3)
        for values in ({0: 3.0}, {1: 3.0}):
            world.connect(scripted(world, "event-based", values), bus, ("out", "P_gen[MW]"))
        assert overvoltage(world, risk) == [0, 1, 1]


def test_the_bus_inputs_keep_all_that_one_entity_feeds_at_a_bus():
    with new_world() as world:
        simulator = world.start("Grid")
        grid = simulator.Grid(net=forked())
        table = guest(world, "time-based", lambda *_: {"a": 1.0, "b": 2.0}, attrs="ab")
        for site in "ab":
            infeed = simulator.Infeed(site=site, bus=3, rating_mw=3.0)
            world.connect(table, infeed, (site, "P_available[MW]"))
        ((found,),) = record(world, [([grid], "bus_inputs")], 1)["bus_inputs"]
    assert sum(found["Bus-3"]["P_gen[MW]"].values()) == 3


def test_the_recorder_keeps_what_a_reused_list_held_at_the_time():
    reused = []

    def grow(time, _):
        reused.append(time)
        return {"out": {"times": reused}}

    with new_world() as world:
        found = record(world, [([guest(world, "time-based", grow, range(3))], "out")], 3)
    assert [row[0]["times"] for row in found["out"]] == [[0], [0, 1], [0, 1, 2]]


def test_means_are_right_where_mosaik_reuses_its_dictionaries():
    options = {"time_resolution": 900, "skip_greetings": True, "configure_logging": False}
    with mosaik.World(digmm.sim_config(), cache=False, **options) as world:
        source = scripted(world, "time-based", {0: 1.0, 1: 2.0, 2: 3.0, 3: 6.0})
        assert record(world, [([source], "out")], 4)["out"] == [[3.0]]


@pytest.mark.parametrize("seconds", [pytest.param(1, marks=pytest.mark.slow), 30, 60])
def test_a_dwg_in_a_shifted_loop_passes_on_all_the_energy_of_a_fast_source(seconds):
    times = range(0, 300 if seconds == 1 else 600, seconds)
    values = np.random.default_rng(seconds).uniform(1, 8, len(times))
    values[1] = values[0]  # one tick after the start, a source still looks like an answer
    with new_world(time_resolution=1) as world:
        dwg, infeed = add_curtailed_dwg(world, dict(zip(times, values, strict=True)), step_size=300)
        world.connect(infeed, dwg, "P_limit[MW]", time_shifted=1)
        wanted = [([dwg], "P_available[MW]"), ([infeed], "P_gen[MW]", "P_curtailed[MW]")]
        found = record(world, wanted, times.stop, step_size=300)
    means_mw = values.reshape(-1, 300 // seconds).mean(axis=1, keepdims=True)
    np.testing.assert_allclose(found["P_available[MW]"], means_mw)
    np.testing.assert_allclose(np.add(found["P_gen[MW]"], found["P_curtailed[MW]"]), means_mw)
