"""Wind, sun and load in one world, with ratings that change and flags of curtailment."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from support import write_wind
from worlds import SERIES, add_fleet, mixed, new_world, record, schedule, write_fleet

import mosaik_digmm as digmm
from mosaik_digmm.common.series import at_step

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

FLEET = mixed(digmm.synthetic_wind(3, 48, seed=2, rating_mw=3.0), quiet_from=40)
PARK, ROOFS, TOWN = FLEET.sites
SMALL, FIRST = {"history_hours": 30, "lead_hours": 2}, 31
NET = pandapower.networks.create_cigre_network_mv()
ATTRS = (*SERIES, "rating[MW]", "rating_ahead[MW]", "curtailed")


def add_mixed_fleet(world, folder, wind=FLEET, start_hour=0, **scheme):
    files = write_fleet(write_wind(folder, wind), wind)
    source = world.start("Wind", start_hour=start_hour, step_minutes=wind.step_minutes, **files)
    mps = world.start("DWG", **SMALL | scheme)
    series = [source.Site(site=site) for site in wind.sites]
    dwgs = [mps.DWG(site=site, rating_mw=3, kind=kind) for site, kind in wind.kinds.items()]
    for pair in zip(series, dwgs, strict=True):
        world.connect(*pair, *ATTRS)
    return mps, series, dwgs


@pytest.mark.parametrize("model", ["refined", "private"])
def test_reserve_settlement_and_scenarios_equal_the_backtests(model, tmp_path):
    expected = digmm.backtest(FLEET, export_draws=3, model=model, **SMALL)
    with new_world() as world:
        mps, series, dwgs = add_mixed_fleet(world, tmp_path, model=model)
        scheduler, reserves = schedule(world, dwgs)
        world.connect(mps.Pool(), pool := scheduler.PoolReserve(), "distribution")
        risk = world.start("GridRisk", net=NET, lead_hours=2, draws=3)
        infeeds = [risk.Infeed(site=site, bus=5) for site in FLEET.sites]
        for source, dwg, reserve, infeed in zip(series, dwgs, reserves, infeeds, strict=True):
            world.connect(dwg, infeed, "distribution")
            for entity in (reserve, infeed):
                world.connect(source, entity, "P_actual[MW]", "curtailed")
        wanted = [([*reserves, pool], "reserve_up[MW]", "total_cost"), (infeeds, "P_scenarios[MW]")]
        found = record(world, wanted, 48)
    up_mw = np.array(found["reserve_up[MW]"][FIRST:])
    np.testing.assert_allclose(up_mw[:, 0], expected.pool.up_mw, atol=1e-6)
    np.testing.assert_allclose(up_mw[:, 1:].ravel(), expected.reserves.up_mw, atol=1e-6)
    assert not up_mw[40 - FIRST : 43 - FIRST, 1].any()
    pooled, *alone = found["total_cost"][-1]
    assert pooled == pytest.approx(expected.summary["pool"]["cost"])
    assert sum(alone) == pytest.approx(expected.summary["stand_alone"]["cost"])
    drawn_mw = np.transpose(found["P_scenarios[MW]"][-1]) * [1, 1, -1]
    np.testing.assert_allclose(drawn_mw, expected.scenarios[FLEET.sites][-3:], atol=1e-6)


def test_the_grid_gets_a_load_beyond_its_rating_and_curtailed_power(tmp_path):
    hour, buses = 10, {PARK: 5, ROOFS: 9, TOWN: 14}
    wind = replace(FLEET, actual_mw=FLEET.actual_mw.copy())
    wind.actual_mw.iloc[hour] = [1.0, 0.5, 3.4]
    assert wind.curtailed[PARK].iloc[hour]
    with new_world() as world:
        dwgs = add_mixed_fleet(world, tmp_path, wind, start_hour=hour)[2]
        grid = world.start("Grid").Grid(net=NET)
        entities = {entity.eid: entity for entity in grid.children}
        for dwg, bus in zip(dwgs, buses.values(), strict=True):
            world.connect(dwg, entities[f"Bus-{bus}"], "P_gen[MW]")
        found = record(world, [([entities[f"Bus-{bus}"] for bus in (14, 5, 9)], "Vm[pu]")], 1)
    net = pandapower.networks.create_cigre_network_mv()
    pp.create_sgens(net, [5, 9], [1.0, 0.5])
    pp.create_load(net, 14, 3.4)
    pp.runpp(net)
    assert found["Vm[pu]"] == [pytest.approx(net.res_bus.vm_pu[[14, 5, 9]].tolist())]


def test_a_flag_in_any_quarter_counts_for_the_hour(tmp_path):
    quarters = mixed(digmm.synthetic_wind(3, 36, rating_mw=3.0, step_minutes=15), quiet_from=80)
    quarters = replace(quarters, rating_series_mw=quarters.rating_series_mw[[PARK]])
    with new_world(time_resolution=900) as world:
        _, series, dwgs = add_mixed_fleet(world, tmp_path, quarters)
        reserves = schedule(world, dwgs)[1]
        for pair in zip(series, reserves, strict=True):
            world.connect(*pair, "P_actual[MW]", "curtailed")
        found = record(world, [(reserves, "reserve_up[MW]", "total_cost")], 4 * 36)
    expected = digmm.backtest(at_step(quarters, 60), **SMALL)
    np.testing.assert_allclose(
        np.ravel(found["reserve_up[MW]"][FIRST:]), expected.reserves.up_mw, atol=1e-6
    )
    assert sum(found["total_cost"][-1]) == pytest.approx(expected.summary["stand_alone"]["cost"])


def test_a_listed_rating_reaches_the_gate_and_an_unannounced_one_the_next():
    with new_world() as world:
        source = world.start("Wind", gate="11:00")
        mps, past = world.start("DWG", gate="11:00", history_hours=24), [1.0, 2.0] * 24
        history = {"history_actual_mw": past, "history_forecast_mw": past[::-1]}
        listed = [None] * 74 + [0, None, 5]
        dwgs = [
            mps.DWG(site="a", rating_mw=3, history_rating_mw=listed, **history),
            mps.DWG(site="b", rating_mw=3, **history),
        ]
        for site, dwg in zip("ab", dwgs, strict=True):
            series = source.Site(
                site=site,
                actual_mw=past,
                forecast_mw=past,
                rating_mw=[None] * 3 + [0] + [None] * 44,
            )
            world.connect(series, dwg, *SERIES, *["rating[MW]"] * (site == "b"))
        found = record(world, [(dwgs, "day_ahead", "P_gen[MW]")], 12)
    a, b = ([one["rating_mw"] for one in day["distributions"]] for day in found["day_ahead"][11])
    assert (a, b) == ([3, 3, 0, 0] + [5] * 20, [0] * 24)
    assert found["P_gen[MW]"][2:5] == [[1, 1], [2, 0], [1, 0]]


def test_a_site_that_the_reserves_leave_out_shows_once_it_has_a_rating(tmp_path):
    ratings = FLEET.rating_series_mw.copy()
    ratings.iloc[:40, 0] = 0.0
    with new_world() as world:
        wind = replace(
            FLEET, rating_series_mw=ratings, actual_mw=FLEET.actual_mw.assign(**{PARK: 0})
        )
        mps, _, dwgs = add_mixed_fleet(world, tmp_path, wind)
        world.connect(mps.Pool(), schedule(world, dwgs[1:])[0].PoolReserve(), "distribution")
        with pytest.raises(digmm.InputError, match=r"is for 10\.5 MW, and its Reserves for 6\.5"):
            world.run(until=48, print_progress=False)


def test_a_state_with_other_kinds_is_refused(tmp_path):
    digmm.Scheme(FLEET.rating_mw, kinds={TOWN: "load"}, **SMALL).save(tmp_path / "state")
    with new_world() as world:
        add_fleet(world, wind=FLEET, state=str(tmp_path / "state"), **SMALL)
        with pytest.raises(digmm.InputError, match=f"{TOWN} is of the kind 'wind'.* as 'load'"):
            world.run(until=1, print_progress=False)


def test_announced_ratings_need_the_rating_beside_them():
    with new_world() as world:
        add_fleet(world, attrs=(*SERIES, "rating_ahead[MW]"))
        with pytest.raises(digmm.InputError, match=r"goes on from 'rating.MW.'. Connect both"):
            world.run(until=1, print_progress=False)
