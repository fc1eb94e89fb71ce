import json
import runpy
import sys
from dataclasses import replace

import mosaik
import mosaik_api_v3
import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import psutil
import pytest
from mosaik.exceptions import ConnectionClosedError, SimulationError
from support import ROOT, first_hours, predict, wait_for, write_wind
from worlds import (
    FIRST,
    SCHEME,
    SERIES,
    WIND,
    add_fleet,
    assert_delivered,
    new_world,
    record,
    schedule,
)

import mosaik_digmm as digmm
from mosaik_digmm.cosim.participants import free_ports

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_reserves_equal_the_librarys(world, dwgs, ticks=1, **scheme):
    reserves = schedule(world, dwgs, reliability=0.9)[1]
    found = record(
        world, [(reserves, "reserve_up[MW]", "reserve_down[MW]"), (dwgs, "ready")], 140 * ticks
    )
    assert found["ready"] == [[False] * 3] * FIRST + [[True] * 3] * (140 - FIRST)
    assert found["reserve_up[MW]"][FIRST - 1] == [None] * 3
    ours = [np.array(found[f"reserve_{d}[MW]"][FIRST:], float) for d in ("up", "down")]
    expected = digmm.required_reserve(predict(WIND, **SCHEME | scheme).errors, 0.9)
    np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("model", ["paper", "refined"])
@pytest.mark.parametrize("time_resolution", [1, 3600])
def test_a_world_equals_the_library_with_both_ways_to_write_an_hour(time_resolution, model):
    with new_world(time_resolution=time_resolution) as world:
        dwgs = add_fleet(world, model=model)[2]
        assert_reserves_equal_the_librarys(world, dwgs, 3600 // time_resolution, model=model)


@pytest.mark.slow
def test_all_run_as_cmd_processes():
    with new_world(digmm.sim_config("cmd"), time_resolution=1) as world:
        assert_reserves_equal_the_librarys(world, add_fleet(world)[2], 3600)


def test_all_run_as_servers_to_connect_to():
    ports = dict(zip(("Wind", "DWG", "Reserve", "Recorder"), free_ports(4), strict=True))
    module = [sys.executable, "-m", "mosaik_digmm.simulators"]
    servers = [
        psutil.Popen([*module, name, "-r", f"127.0.0.1:{port}"]) for name, port in ports.items()
    ]
    try:
        for server in servers:
            wait_for(server.net_connections, server)
        with new_world(
            {name: {"connect": f"127.0.0.1:{port}"} for name, port in ports.items()}
        ) as world:
            assert_reserves_equal_the_librarys(world, add_fleet(world)[2])
        assert [server.wait(60) for server in servers] == [0] * 4
    finally:
        for server in servers:
            if server.poll() is None:
                server.kill()


def test_stock_mosaik_csv_serves_as_the_source(tmp_path):
    folder = write_wind(tmp_path, WIND)
    with new_world({"CSV": {"python": "mosaik_csv:CSV"}}, time_resolution=1) as world:
        simulator = world.start("DWG", **SCHEME, window_hours=0)
        dwgs = [simulator.DWG(site=site, rating_mw=3.0) for site in WIND.sites]
        for kind in ("actual", "forecast"):
            data = world.start(
                "CSV", sim_start="2024-01-01", datafile=folder / f"{kind}.csv"
            ).Data()
            for site, dwg in zip(WIND.sites, dwgs, strict=True):
                world.connect(data, dwg, (site, f"P_{kind}[MW]"))
        assert_reserves_equal_the_librarys(world, dwgs, 3600, window_hours=0)


def test_the_source_reads_files_and_the_recorder_writes_one(tmp_path):
    write_wind(tmp_path, WIND)
    with new_world() as world:
        files = {kind: str(tmp_path / f"{kind}.csv") for kind in ("actual", "forecast", "sites")}
        site = world.start("Wind", start_hour=10, **files).Site(site=WIND.sites[1])
        world.connect(
            site, world.start("Recorder", file=str(tmp_path / "out.csv")).Recorder(), *SERIES
        )
        world.run(until=5, print_progress=False)
    table = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(table["P_actual[MW]"], WIND.actual_mw.iloc[10:15, 1], atol=1e-6)
    assert json.loads(table["P_forecast_ahead[MW]"][0])[0] == pytest.approx(
        WIND.forecast_mw.iloc[11, 1]
    )


def test_inputs_that_stand_still_get_a_warning():
    stuck = digmm.WindData(
        WIND.actual_mw.fillna(0) * 0 + 1, WIND.forecast_mw.fillna(0) * 0 + 1, WIND.rating_mw
    )
    with new_world() as world:
        add_fleet(world, wind=stuck, screen=False)
        with pytest.warns(digmm.DigmmWarning, match="ended early"):
            world.run(until=60, print_progress=False)


def test_suspect_inputs_are_named_once_and_late_meters_are_held_back():
    wind = replace(WIND, actual_mw=WIND.actual_mw.copy())
    wind.actual_mw.iloc[[50, 51, 70], 0] = -99.9
    with new_world() as world:
        dwgs = add_fleet(world, wind=wind, meter_delay_hours=3)[2]
        with pytest.warns(digmm.DigmmWarning, match="'synthetic01', fill value") as said:
            last = record(world, [(dwgs, "distribution")], 140)["distribution"][-1]
    assert len(said) == 1
    with pytest.warns(digmm.DigmmWarning, match="fill value"):
        assert_delivered(last, predict(wind, **SCHEME, meter_delay_hours=3).errors[-1])


def test_a_saved_state_carries_on_in_another_world(tmp_path):
    with new_world() as world:
        simulator = add_fleet(world)[0]
        world.run(until=120, print_progress=False)
        simulator.save(str(tmp_path / "state"))
    with new_world() as world:
        dwgs = add_fleet(world, start_hour=120, state=str(tmp_path / "state"))[2]
        last = record(world, [(dwgs, "distribution")], 20)["distribution"][-1]
    assert_delivered(last, predict(WIND, **SCHEME).errors[-1])
    with new_world() as world:
        add_fleet(world, wind=WIND.select(WIND.sites[:2]), state=str(tmp_path / "state"))
        with pytest.raises(digmm.InputError, match="for other sites"):
            world.run(until=1, print_progress=False)


def test_a_rating_can_change_during_the_run():
    with new_world() as world:
        dwgs = add_fleet(world)[2]
        ratings = world.start("Wind").Profile(values=[None] * 138 + [5.0, None])
        world.connect(ratings, dwgs[0], ("value", "rating[MW]"))
        found = record(world, [(dwgs[:1], "distribution")], 140)["distribution"]
    assert [hour[0]["rating_mw"] for hour in found[-3:]] == [3, 5, 5]


def test_blocks_prices_the_pool_and_the_settlement_equal_the_backtests():
    wind = first_hours(WIND, 136)
    rule = {"reliability": "cheapest", "block_hours": 4, "bid_step_mw": 0.1}
    capacity = pd.Series(np.random.default_rng(0).uniform(5, 50, 136), wind.actual_mw.index)
    prices = digmm.Prices(capacity_up=capacity, activation=30)
    expected = digmm.backtest(wind, rule=digmm.ReserveRule(**rule), prices=prices, **SCHEME)
    with new_world() as world:
        mps, series, dwgs = add_fleet(world, wind=wind)
        simulator, reserves = schedule(world, dwgs, prices={"activation": 30}, **rule)
        world.connect(mps.Pool(), pool := simulator.PoolReserve(), "distribution")
        hourly = world.start("Wind").Profile(values=capacity.tolist())
        world.connect(hourly, simulator.Market(), ("value", "capacity_up[1/MWh]"))
        for source, reserve in zip(series, reserves, strict=True):
            world.connect(source, reserve, "P_actual[MW]")
        wanted = [
            (reserves, "bid_up[MW]", "total_cost", "pool_share_down[MW]"),
            ([pool], "bid_down[MW]", "total_cost"),
        ]
        found = record(world, wanted, 136)
    assert found["bid_up[MW]"][-1] == pytest.approx(expected.reserves.up_mw[-3:].tolist())
    assert sum(found["total_cost"][-1][1:]) == pytest.approx(
        expected.summary["stand_alone"]["cost"]
    )
    assert found["total_cost"][-1][0] == pytest.approx(expected.summary["pool"]["cost"])
    assert sum(found["pool_share_down[MW]"][-1]) == pytest.approx(found["bid_down[MW]"][-1][0])


def test_a_pool_is_not_shared_among_some_of_its_sites():
    with new_world() as world:
        mps, _, dwgs = add_fleet(world)
        world.connect(mps.Pool(), schedule(world, dwgs[:2])[0].PoolReserve(), "distribution")
        with pytest.raises(digmm.InputError, match="is for 9 MW, and its Reserves for 6 MW"):
            world.run(until=140, print_progress=False)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_grid_equals_pandapower_and_outlasts_a_divergence():
    net = pandapower.networks.create_cigre_network_mv()
    with new_world() as world:
        dwgs = add_fleet(world)[2]
        grid = world.start("Grid").Grid(net=net)
        for dwg in dwgs:
            world.connect(dwg, next(e for e in grid.children if e.eid == "Bus-5"), "P_gen[MW]")
        world.connect(
            world.start("Wind").Profile(values=[1, 50, 0.5]), grid, ("value", "load_scale")
        )
        found = record(
            world, [([grid], "Vm_min[pu]", "loading_max[%]", "converged"), (dwgs, "P_gen[MW]")], 3
        )
    assert found["converged"] == [[True], [False], [True]]
    assert net.sgen.empty
    pp.create_sgen(net, 5, sum(found["P_gen[MW]"][2]))
    net.load.scaling *= 0.5
    pp.runpp(net)
    assert found["Vm_min[pu]"][1:] == [[None], [pytest.approx(net.res_bus.vm_pu.min())]]
    assert found["loading_max[%]"][2] == [
        pytest.approx(max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max()))
    ]


@pytest.mark.parametrize("start", ["python", pytest.param("cmd", marks=pytest.mark.slow)])
def test_the_risk_follows_from_the_scenarios_that_it_gives(start, tmp_path):
    net, buses = (
        pandapower.networks.create_cigre_network_mv(),
        dict(zip(WIND.sites, (5, 9, 14), strict=True)),
    )
    pp.to_json(net, str(tmp_path / "net.json"))
    with new_world({"GridRisk": digmm.sim_config(start)["GridRisk"]}) as world:
        _, series, dwgs = add_fleet(world)
        simulator = world.start("GridRisk", json=str(tmp_path / "net.json"), lead_hours=4, draws=50)
        infeeds = [simulator.Infeed(site=site, bus=bus) for site, bus in buses.items()]
        for source, dwg, infeed in zip(series, dwgs, infeeds, strict=True):
            world.connect(source, infeed, "P_actual[MW]")
            world.connect(dwg, infeed, "distribution")
        found = record(
            world, [(infeeds, "P_scenarios[MW]"), ([simulator.Risk()], "p_any", "by_element")], 140
        )
    grid = digmm.GridRisk(digmm.Feeder(net, buses))
    expected = [
        grid.probabilities(np.array(draws, float).T)[1]["any"]
        for draws in found["P_scenarios[MW]"][FIRST:]
    ]
    assert np.ravel(found["p_any"]).tolist() == [None] * FIRST + expected
    assert len(set(expected)) > 3
    assert (
        max(max(by.values(), default=0) for by in found["by_element"][-1][0].values())
        <= expected[-1]
    )


def second_source(world):
    _, series, dwgs = add_fleet(world)
    world.connect(series[1], dwgs[0], "P_actual[MW]")


class LateSource(mosaik_api_v3.Simulator):
    def __init__(self):
        models = {"Late": {"public": True, "params": [], "attrs": ["value"]}}
        super().__init__({"type": "event-based", "models": models})

    def create(self, num, model):
        return [{"eid": "Late", "type": model}]

    def step(self, time, inputs, max_advance):
        return None

    def get_data(self, outputs):
        return {"Late": {"value": 1.0}}


def test_a_second_source_is_refused_even_if_it_speaks_late():
    with new_world() as world:
        dwgs = add_fleet(world)[2]
        late = world.start(mosaik.starters.PythonStarter(LateSource), "Late").Late()
        world.connect(late, dwgs[0], ("value", "P_actual[MW]"))
        world.set_initial_event("Late", 2)
        with pytest.raises(digmm.InputError, match="several sources"):
            world.run(until=4, print_progress=False)


def number_for_a_list(world):
    _, series, dwgs = add_fleet(world, attrs=SERIES[:2])
    world.connect(series[0], dwgs[0], SERIES[1:])


def list_for_a_number(world):
    _, series, dwgs = add_fleet(world, attrs=SERIES[:1])
    for source, dwg in zip(series, dwgs, strict=True):
        world.connect(source, dwg, (SERIES[2], SERIES[1]))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [(number_for_a_list, "a list of numbers"), (list_for_a_number, "synthetic01.*Give a number")],
)
def test_an_input_of_the_wrong_kind_is_named(mistake, message):
    with new_world() as world:
        mistake(world)
        with pytest.raises(digmm.InputError, match=message):
            world.run(until=1, print_progress=False)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda w: add_fleet(w, graph=[WIND.sites[:2]]), "disconnected"),
        (
            lambda w: add_fleet(w)[0].DWG(site=WIND.sites[0], rating_mw=1),
            "'synthetic01' as a duplicate",
        ),
        (
            lambda w: add_fleet(w, attrs=SERIES[:1]),
            r"DWG-synthetic01: the input 'P_forecast\[MW\]' is not conn",
        ),
        (lambda w: add_fleet(w, step_size=900), "step size is 900"),
        (lambda w: add_fleet(w, wind=first_hours(WIND, 139)), "end early.* 139 hours"),
        (lambda w: add_fleet(w, lead=3), "Did you mean 'lead_hours'"),
        (lambda w: add_fleet(w)[0].DWG(site="x", rating_mw=-1), "rating of 'x'"),
        (lambda w: add_fleet(w)[0].DWG(site="x", rating_mw=1, kind="sun"), "kind of 'x' is 'sun'"),
        (lambda w: add_fleet(w)[0].DWG(site="x", rating_mw=1, history_curtailed=[1]), "1 of flags"),
        (lambda w: w.start("Reserve", thumb_share=0.1), "'thumb_share' means nothing"),
        (lambda w: w.start("Reserve", thumb_of="forecast"), "'thumb_of' means nothing"),
        (lambda w: add_fleet(w)[0].DWG(site="x", rating_mw=1, history_actual_mw=[1]), "same hours"),
        (lambda w: w.start("Wind", start=3), "Did you mean 'start_hour'"),
        (second_source, "several sources"),
    ],
)
def test_a_mistake_gets_a_clear_error_before_any_hour_is_learnt(mistake, message, monkeypatch):
    monkeypatch.setattr("mosaik_digmm.scheme.fleet.Fleet.run", lambda *_: pytest.fail("too late"))
    with new_world() as world, pytest.raises(digmm.InputError, match=message):  # noqa: PT012
        mistake(world)
        world.run(until=140, print_progress=False)


def test_ticks_that_make_no_hour_are_refused():
    with (
        new_world(time_resolution=7) as world,
        pytest.raises(digmm.InputError, match="no whole number"),
    ):
        world.start("DWG")


def test_a_failing_remote_simulator_fails_the_run(capfd):
    with new_world({"DWG": digmm.sim_config("cmd")["DWG"]}) as world:
        add_fleet(world, attrs=SERIES[:1])
        with pytest.raises((ConnectionClosedError, SimulationError)):
            world.run(until=10, print_progress=False)
    assert "is not connected" in capfd.readouterr().err


def test_the_script_that_wires_a_world_by_hand():
    records = runpy.run_path(ROOT / "examples" / "by_hand.py")["records"]
    assert records["reserve_up[MW]"].count() == records["Vm[pu]"].between(0.9, 1.1).sum() == 72


def test_the_released_import_strings_start_the_simulators():
    released = {
        "Wind": "mosaik_digmm.simulators.source:SourceSimulator",
        "DWG": "mosaik_digmm.simulators.dwg:DWGSimulator",
        "Reserve": "mosaik_digmm.simulators.reserve:ReserveSimulator",
        "Grid": "mosaik_digmm.simulators.grid:GridSimulator",
        "GridRisk": "mosaik_digmm.simulators.risk:GridRiskSimulator",
        "Recorder": "mosaik_digmm.simulators.recorder:RecorderSimulator",
    }
    net = pandapower.networks.create_cigre_network_mv()
    with new_world({name: {"python": path} for name, path in released.items()}) as world:
        for name in released:
            assert world.start(name, **{"net": net} if name == "GridRisk" else {}).models
