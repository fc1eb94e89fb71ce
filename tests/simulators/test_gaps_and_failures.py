import math
import socket
import struct
import subprocess
import sys

import pandapower.networks
import pandas as pd
import pytest
from mosaik.exceptions import ConnectionClosedError, SimulationError
from mosaik_api_v3.connection import REQUEST, encode
from worlds import FIRST, WIND, add_fleet, new_world, record, schedule

import mosaik_digmm as digmm

A, B, C = WIND.sites
GAPS = [None, math.nan]
NET = pandapower.networks.create_cigre_network_mv()


def feed(world, values, entity, *attrs):
    """A Profile gives None for NaN, unless that is its fill value."""
    for attr in attrs:
        source = world.start("Wind", fill_value=math.nan if math.nan in values else None)
        world.connect(source.Profile(values=values), entity, ("value", attr))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("gap", GAPS)
def test_the_grid_takes_a_missing_power_as_0_and_fills_what_diverged(gap):
    with new_world() as world:
        grid = world.start("Grid", fill_value=-1).Grid(net=NET)
        bus = next(entity for entity in grid.children if entity.eid == "Bus-5")
        feed(world, [gap, 0, 1, gap, 0], bus, "P_gen[MW]", "Q_load[MVar]")
        feed(world, [gap, 1, 1, 1, 50], grid, "load_scale")
        found = [hour[0] for hour in record(world, [([bus], "Vm[pu]")], 5)["Vm[pu]"]]
    assert found[0] == found[1] == found[3] != found[2]
    assert found[4] == -1


@pytest.mark.filterwarnings("ignore:.*the constant price of 10 stands in")
@pytest.mark.parametrize("gap", GAPS)
def test_every_other_input_may_be_missing(gap):
    with new_world() as world:
        reserve = world.start("Reserve", fill_value=0, prices={"capacity": 10})
        risk = world.start("GridRisk", net=NET, fill_value=0)
        entities = {
            "DWG": world.start("DWG").DWG(site=A, rating_mw=1),
            "Reserve": reserve.Reserve(),
            "Market": reserve.Market(),
            "Infeed": risk.Infeed(site=A, bus=5),
            "Risk": risk.Risk(),
        }
        inputs = {
            "DWG": ("P_actual[MW]", "P_forecast[MW]", "P_forecast_ahead[MW]", "rating[MW]"),
            "Reserve": ("distribution", "P_actual[MW]"),
            "Market": ("capacity_up[1/MWh]",),
            "Infeed": ("distribution", "P_actual[MW]"),
            "Risk": ("load_scale",),
        }
        for model, attrs in inputs.items():
            feed(world, [gap], entities[model], *attrs)
        wanted = [
            ([entities["Reserve"]], "bid_up[MW]"),
            ([entities["Risk"]], "p_any", "by_element"),
        ]
        found = record(world, wanted, 1)
    assert found == {"bid_up[MW]": [[0]], "p_any": [[0]], "by_element": [[None]]}


def test_a_missing_price_is_the_constant_and_a_fill_value_leaves_the_rest_alone():
    with new_world() as world:
        dwgs = add_fleet(world, fill_value=0)[2]
        rule = {"reliability": "cheapest", "prices": {"capacity_up": 7}}
        constant = schedule(world, dwgs[:1], **rule)[1]
        simulator, hourly = schedule(world, dwgs[:1], fill_value=0, **rule)
        feed(world, [90] * FIRST + [None], simulator.Market(), "capacity_up[1/MWh]")
        with pytest.warns(digmm.DigmmWarning, match="constant price of 7 stands in"):
            found = record(world, [(constant + hourly, "reserve_up[MW]")], FIRST + 1)
    found = found["reserve_up[MW]"]
    assert found[0] == [None, 0]
    assert found[-1][0] == found[-1][1] > 0


@pytest.mark.parametrize("name", digmm.sim_config())
def test_a_simulator_with_no_entity_idles_or_says_so(name):
    with new_world() as world:
        world.start(name, **{"net": NET} if name == "GridRisk" else {})
        if name in ("DWG", "Grid", "GridRisk"):
            with pytest.raises(digmm.InputError, match=f"{name}-0 has no .* entity. Create"):
                world.run(until=2, print_progress=False)
        else:
            world.run(until=2, print_progress=False)


@pytest.mark.parametrize("name", ["Grid", "Recorder"])
def test_a_wrong_fill_value_is_refused(name):
    with new_world() as world:
        with pytest.raises(digmm.InputError, match="Give a number"):
            world.start(name, fill_value="0")
        with pytest.raises(digmm.InputError, match="Did you mean 'fill_value'"):
            world.start(name, fill=0)


def two_fleets(world, **scheme):
    add_fleet(world, wind=WIND.select([A, B]), **scheme)
    add_fleet(world, wind=WIND.select([C]))
    world.run(until=1, print_progress=False)


SEPARATE = f"of DWG-0 name '{C}', a DWG of DWG-1. .* separate fleet.* one world.start"


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        ({"graph": [[A, B], [B, C]]}, SEPARATE),
        ({"model": "private", "regions": dict.fromkeys(WIND.sites, "north")}, SEPARATE),
        ({"faults": {"outages": [{"start_hour": 0, "hours": 1, "sites": [C]}]}}, SEPARATE),
        ({"graph": [[A, f"{B}x"]]}, f"Did you mean '{B}'"),
    ],
)
def test_a_site_of_another_fleet_is_told_from_a_typo(scheme, message):
    with new_world() as world, pytest.raises(digmm.InputError, match=message):
        two_fleets(world, **scheme)


def test_a_separate_process_knows_of_the_other_fleet_too(capfd):
    with new_world({"Apart": digmm.sim_config("cmd")["DWG"]}) as world:
        world.start("Apart", graph=[[A, B]]).DWG(site=A, rating_mw=1)
        world.start("DWG").DWG(site=B, rating_mw=1)
        with pytest.raises((ConnectionClosedError, SimulationError)):
            world.run(until=1, print_progress=False)
    assert "separate fleet" in capfd.readouterr().err


@pytest.mark.parametrize("start", ["python", "cmd"])
def test_a_failed_run_leaves_its_records_and_the_earlier_file(start, tmp_path, recwarn, capfd):
    def run(last_price):
        with new_world({"Recorder": digmm.sim_config(start)["Recorder"]}) as world:
            prices = world.start("Wind").Profile(values=[1, None, 3, 4, last_price, 6])
            scheduler = world.start("Reserve", prices={"capacity": 10})
            world.connect(prices, scheduler.Market(), ("value", "capacity_up[1/MWh]"))
            feed(world, [None] * 6, reserve := scheduler.Reserve(), "distribution")
            recorder = world.start("Recorder", file=str(file), fill_value=-1).Recorder()
            world.connect(prices, recorder, "value")
            world.connect(reserve, recorder, "bid_up[MW]")
            world.run(until=6, print_progress=False)

    (file := tmp_path / "out.csv").write_text("earlier")
    with pytest.raises(digmm.InputError, match="finite price"):
        run(math.inf)
    assert pd.read_csv(file).value.dropna().tolist()[:3] == [1, -1, 3]
    assert (tmp_path / "out.csv.earlier").read_text() == "earlier"
    if start == "python":
        assert any("out.csv.earlier" in str(one.message) for one in recwarn)
        run(5)
        assert list(tmp_path.iterdir()) == [file]
        assert len(pd.read_csv(file)) == 12


BUSY = """
import sys, time
from mosaik_digmm.simulators import lifeline
from mosaik_digmm.simulators.serving import serve
from mosaik_digmm.simulators.source import SourceSimulator
lifeline._GRACE_SECONDS = 0.5
SourceSimulator.advance = lambda self, hour: time.sleep(600)
serve(SourceSimulator(), sys.argv[1:])
"""


@pytest.mark.parametrize(("busy", "reset"), [(False, True), (False, False), (True, False)])
def test_a_process_ends_when_its_link_to_mosaik_is_gone(busy, reset):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(120)
        command = [sys.executable, "-c", BUSY, f"127.0.0.1:{server.getsockname()[1]}"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                with server.accept()[0] as link:
                    link.sendall(encode([REQUEST, 0, ["init", ["Wind"], {"time_resolution": 1}]]))
                    link.recv(100_000)
                    if busy:
                        link.sendall(encode([REQUEST, 1, ["step", [0, {}, 1], {}]]))
                    if reset:
                        link.setsockopt(
                            socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                        )
                said = process.communicate(timeout=60)[1]
            finally:
                process.kill()
    assert process.returncode == 1
    assert "link to mosaik is gone" in said
    assert "Traceback" not in said
