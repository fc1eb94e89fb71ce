"""Worlds at other steps than an hour, with faster sources, and behind a gate."""

import asyncio
import re
import runpy

import mosaik
import mosaik_api_v3
import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from support import ROOT, predict, write_wind
from worlds import (
    SERIES,
    add_fleet,
    assert_delivered,
    brussels_wind,
    new_world,
    record,
    schedule,
    write_issues,
)

import mosaik_digmm as digmm
from mosaik_digmm.common.series import at_step

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

QUARTERS = digmm.synthetic_wind(3, 50, seed=3, rating_mw=3.0, step_minutes=15)
SMALL = {"history_hours": 30, "lead_hours": 2}
CSV = {"CSV": {"python": "mosaik_csv:CSV"}}
GATE = {"gate": "11:00", "market_zone": "Europe/Brussels"}


def from_csv(world, path):
    return world.start("CSV", sim_start="2024-01-01", datafile=path).Data()


def test_a_faster_source_brings_all_its_energy_and_its_peak_to_hourly_defaults(tmp_path):
    times = pd.date_range("2024-01-01", periods=17, freq="15min")
    power = pd.DataFrame({"actual": np.resize([1.15, 10, 6, 5.85], 17), "forecast": 5.0}, times)
    power.to_csv(tmp_path / "power.csv")
    net = pandapower.networks.create_cigre_network_mv()
    with new_world(CSV, time_resolution=1) as world:
        dwg, grid = (
            world.start("DWG").DWG(site="a", rating_mw=10),
            world.start("Grid").Grid(net=net),
        )
        bus = next(entity for entity in grid.children if entity.eid == "Bus-5")
        pairs = ("actual", "P_actual[MW]"), ("forecast", "P_forecast[MW]")
        world.connect(from_csv(world, tmp_path / "power.csv"), dwg, *pairs)
        world.connect(dwg, bus, "P_gen[MW]")
        found = record(world, [([bus], "P[MW]"), ([grid], "Vm_max[pu]")], 4 * 3600)
    pp.create_sgen(net, 5, 10)
    pp.runpp(net)
    own_mwh = 4 * net.load.p_mw[net.load.bus == 5].sum()
    assert own_mwh - np.sum(found["P[MW]"]) == pytest.approx(23)
    assert net.res_bus.vm_pu.max() > net.ext_grid.vm_pu.max()
    assert found["Vm_max[pu]"] == [[pytest.approx(net.res_bus.vm_pu.max())]] * 4


@pytest.mark.parametrize("source", ["Wind", "CSV"])
def test_hourly_steps_beside_quarter_hours_equal_the_backtest_of_the_means(source, tmp_path):
    folder, scheme = (
        write_wind(tmp_path, QUARTERS),
        SMALL | {"window_hours": 3 * (source == "Wind")},
    )
    with new_world(CSV, time_resolution=1) as world:
        if source == "Wind":
            _, series, dwgs = add_fleet(
                world, wind=QUARTERS, step_size=900, step_minutes=60, **scheme
            )
            powers = [(one, "P_actual[MW]") for one in series]
        else:
            mps = world.start("DWG", **scheme)
            dwgs = [mps.DWG(site=site, rating_mw=3) for site in QUARTERS.sites]
            for kind in ("forecast", "actual"):
                data = from_csv(world, folder / f"{kind}.csv")
                for site, dwg in zip(QUARTERS.sites, dwgs, strict=True):
                    world.connect(data, dwg, (site, f"P_{kind}[MW]"))
            powers = [(data, site) for site in QUARTERS.sites]
        reserves = schedule(world, dwgs)[1]
        for (entity, attr), reserve in zip(powers, reserves, strict=True):
            world.connect(entity, reserve, (attr, "P_actual[MW]"))
        wanted = [(reserves, "reserve_up[MW]", "total_cost")]
        if source == "Wind":
            found = record(world, wanted, 50 * 3600)
        else:
            with pytest.warns(digmm.DigmmWarning, match="It is averaged.*forecast_shift_hours.$"):
                found = record(world, wanted, 50 * 3600 - 1)
    expected = digmm.backtest(at_step(QUARTERS, 60), **scheme)
    up_mw = np.ravel(found["reserve_up[MW]"][31:])
    np.testing.assert_allclose(up_mw, expected.reserves.up_mw, atol=1e-6)
    assert sum(found["total_cost"][-1]) == pytest.approx(expected.summary["stand_alone"]["cost"])


class Echo(mosaik_api_v3.Simulator):
    """An event-based controller: it feeds in as many MW as it has been woken times."""

    def __init__(self):
        models = {"Echo": {"public": True, "params": [], "attrs": ["Vm[pu]", "P_gen[MW]"]}}
        super().__init__({"type": "event-based", "models": models})
        self.count = 0

    def create(self, num, model):
        return [{"eid": "Echo", "type": model}]

    def step(self, time, inputs, max_advance):
        self.count += 1

    def get_data(self, outputs):
        return {"Echo": {"P_gen[MW]": self.count}}


def test_feedback_counts_from_the_next_step_and_the_file_is_finished(tmp_path):
    (file := tmp_path / "out.csv").write_text("earlier")
    with new_world(time_resolution=1) as world:
        grid = world.start("Grid").Grid(network_function="create_cigre_network_mv")
        bus = next(entity for entity in grid.children if entity.eid == "Bus-2")
        echo = world.start(mosaik.starters.PythonStarter(Echo), "Echo").Echo()
        world.connect(bus, echo, "Vm[pu]")
        world.connect(echo, bus, "P_gen[MW]", time_shifted=1)
        world.connect(bus, world.start("Recorder", file=str(file)).Recorder(), "P[MW]")
        world.run(until=3 * 3600, print_progress=False)
    assert pd.read_csv(file)["P[MW]"].tolist() == [0, -1, -2]
    assert list(tmp_path.iterdir()) == [file]


def test_a_recorder_in_its_own_process_finishes_its_file(tmp_path):
    (file := tmp_path / "out.csv").write_text("earlier")
    with new_world({"Recorder": digmm.sim_config("cmd")["Recorder"]}, time_resolution=900) as world:
        profile = world.start("Wind", step_size=1).Profile(values=[1, 2, 3, 6, 4, 4, 4, 4])
        world.connect(profile, world.start("Recorder", file=str(file)).Recorder(), "value")
        world.run(until=8, print_progress=False)
    assert pd.read_csv(file).value.tolist() == [3, 4]
    assert list(tmp_path.iterdir()) == [file]


def test_the_bids_at_a_gate_are_held_and_settled_as_in_a_backtest_across_a_clock_change(tmp_path):
    files = write_issues(tmp_path, brussels_wind("2024-10-27"))
    wind, rule = digmm.read_wind(**files, step_minutes=15), {"block_hours": 4, "bid_step_mw": 0.01}
    expected = digmm.backtest(wind, history_hours=30, rule=digmm.ReserveRule(**rule), **GATE)
    clock = GATE | {"step_size": 1, "start_time": "2024-10-24 00:00"}
    net = pandapower.networks.create_cigre_network_mv()
    with new_world(time_resolution=900) as world:
        source, mps = (
            world.start("Wind", **files, **clock),
            world.start("DWG", history_hours=30, **clock),
        )
        scheduler = world.start("Reserve", **rule, **clock)
        risk = world.start("GridRisk", net=net, draws=2, **clock)
        reserves, infeeds = scheduler.Reserve.create(len(wind.sites)), []
        for site, reserve in zip(wind.sites, reserves, strict=True):
            series, dwg = source.Site(site=site), mps.DWG(site=site, rating_mw=3)
            infeeds.append(risk.Infeed(site=site, bus=5))
            world.connect(series, dwg, *SERIES)
            world.connect(dwg, reserve, "distribution", "day_ahead")
            world.connect(dwg, infeeds[-1], "distribution")
            for entity in (reserve, infeeds[-1]):
                world.connect(series, entity, "P_actual[MW]")
        attrs = "bid_up[MW]", "bids_up[MW]", "bids_start", "total_cost"
        wanted = [(reserves, *attrs), (infeeds, "P_scenarios[MW]")]
        found = record(world, wanted, len(wind.actual_mw), step_size=1)
    held = np.array(found["bid_up[MW]"][2 * 96 :])
    np.testing.assert_array_equal(held.ravel(), expected.reserves.up_mw)
    assert sum(found["total_cost"][-1]) == pytest.approx(expected.summary["stand_alone"]["cost"])
    gate = 2 * 96 + 44
    assert found["bids_start"][gate - 1][0] == "2024-10-26T00:00:00+02:00"
    assert found["bids_start"][gate][0] == "2024-10-27T00:00:00+02:00"
    assert found["bids_up[MW]"][gate] == held[96 : 96 + 100].T.tolist()
    assert None not in found["P_scenarios[MW]"][-1]


def test_the_wind_gives_no_issue_from_after_a_lead(tmp_path):
    files = write_issues(tmp_path, brussels_wind())
    wind = digmm.read_wind(**files)
    with new_world() as world:
        with pytest.raises(digmm.InputError, match=r"come in issues.*lead_hours"):
            world.start("Wind", "Heedless", **files)
        source, mps = world.start("Wind", lead_hours=2, **files), world.start("DWG", **SMALL)
        dwgs = [mps.DWG(site=site, rating_mw=3) for site in wind.sites]
        for site, dwg in zip(wind.sites, dwgs, strict=True):
            world.connect(source.Site(site=site), dwg, *SERIES)
        last = record(world, [(dwgs, "distribution")], 70)["distribution"][-1]
    assert_delivered(last, digmm.backtest(wind, **SMALL).prediction.errors[69 - 31])


def other_state(world, path):
    digmm.Scheme(QUARTERS.rating_mw, **SMALL).save(path)
    add_fleet(world, wind=QUARTERS, step_minutes=15, state=str(path), **SMALL)


def other_scheduler(world, path):
    schedule(world, add_fleet(world, wind=QUARTERS, step_minutes=15, **SMALL)[2])


def no_look_ahead(world, path):
    add_fleet(world, wind=QUARTERS, step_minutes=15, gate="11:00", lead_hours=None)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (other_state, "saved with step_minutes = 60, not 15"),
        (other_scheduler, "Reserve-0: 'distribution' is for steps of 15 minutes"),
        (no_look_ahead, "not known at its gate"),
        (lambda w, _: w.start("DWG", step_size=3), "45 minutes. Make it"),
        (lambda w, _: w.start("Grid", step_size=2, step_minutes=15), "do not add up"),
        (lambda w, _: w.start("Reserve", **GATE), "Give start_time"),
    ],
)
def test_a_clock_that_does_not_fit_is_explained(mistake, message, tmp_path):
    with new_world(time_resolution=900) as world, pytest.raises(digmm.InputError, match=message):  # noqa: PT012
        mistake(world, tmp_path / "state")
        world.run(until=140, print_progress=False)


def test_the_day_ahead_world_brings_all_energy_to_the_grid_and_sees_the_peak():
    names = runpy.run_path(ROOT / "examples" / "day_ahead_world.py")
    results, wind, first = names["results"], names["wind"], names["first"]
    net = pandapower.networks.create_cigre_network_mv()
    fed = wind.actual_mw[first : first + 96].set_axis(names["WIND_BUSES"], axis=1)
    fed[names["PV_BUS"]] = results["Sun.PV_0-P[MW]"].to_numpy()
    stored_mwh = results["Store.Battery-energy[MWh]"]
    fed[names["BATTERY_BUS"]] = -4 * np.diff(stored_mwh, prepend=0)
    for bus, power_mw in fed.items():
        own_mw = net.load.p_mw[net.load.bus == bus].sum()
        assert power_mw.abs().sum() > 0
        np.testing.assert_allclose(own_mw - results[f"Grid.Bus-{bus}-P[MW]"], power_mw, atol=1e-6)
    voltages = results["Grid.Grid-Vm_max[pu]"]
    pp.create_sgens(net, fed.columns, fed.iloc[voltages.argmax()].to_numpy())
    pp.runpp(net)
    assert voltages.max() == pytest.approx(net.res_bus.vm_pu.max())
    assert voltages.max() > voltages[::4].max()
    assert results["Scheduler.PoolReserve-0-bids_start"].iloc[43:45].tolist() == [
        "2024-01-11T00:00:00",
        "2024-01-12T00:00:00",
    ]
    pool = predict(wind, step_minutes=15, gate="11:00", history_hours=192)
    errors = pool.pool[pool.hours.normalize() == "2024-01-11"]
    bids_mw = results["Scheduler.PoolReserve-0-bid_up[MW]"].to_numpy().reshape(6, 16)
    assert not np.ptp(bids_mw, axis=1).any()
    # The mass at no power may carry a block past its level.
    exceeded = [errors.cdf(-bids_mw.ravel() + mw).reshape(6, 16).mean(1) for mw in (-1e-6, 1e-6)]
    assert (exceeded[0] <= 0.025).all()
    assert (exceeded[1] >= 0.025).all()


def test_the_recipe_for_a_notebook_runs_inside_an_event_loop():
    page = (ROOT / "docs/reference/simulators.md").read_text(encoding="utf-8")
    recipe, names = re.search(r"## In a notebook.*?```python\n(.*?)```", page, re.S)[1], {}

    async def cell():
        exec(recipe, names)

    asyncio.run(cell())
    assert [row["hour"] for row in names["records"]] == [0, 0.25, 0.5, 0.75]
