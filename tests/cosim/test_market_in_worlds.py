"""Energy prices, schedules and the intraday update in worlds, against backtests."""

import mosaik
import numpy as np
import pandas as pd
import pytest
from guests import scripted
from support import write_wind
from worlds import brussels_wind, mixed, record, write_fleet, write_issues

import mosaik_digmm as digmm

pytestmark = pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
GATE = {"gate": "11:00"}
WIND = digmm.synthetic_wind(2, 24 * 10, seed=3, rating_mw=2.0)
WIND.actual_mw.iloc[-60:-57, 0] = np.nan
WIND.forecast_mw.iloc[-20:-18, 1] = np.nan
TIMES = WIND.actual_mw.index


def energy_prices(times, two=True):
    rng = np.random.default_rng(1)
    day_ahead = pd.Series(rng.uniform(-10, 90, len(times)), times)
    spread = rng.normal(-20, 60, len(times))
    if not two:
        return {"day_ahead": day_ahead, "imbalance": day_ahead + spread}
    up, down = day_ahead + spread.clip(min=0), day_ahead + spread.clip(max=0)
    return {"day_ahead": day_ahead, "imbalance_up": up, "imbalance_down": down}


ONE, TWO = energy_prices(TIMES, two=False), energy_prices(TIMES)
TRADED = {"intraday": TWO["day_ahead"] + np.sin(np.arange(len(TIMES))), "intraday_fee": 0.5}
CHEAPEST = {"schedule": "cheapest", "reliability": "cheapest", "block_hours": 4}


def new_world():
    return mosaik.World(digmm.sim_config(), skip_greetings=True, configure_logging=False)


def add_dwgs(world, sim_id, start, **scheme):
    calendar = {"start_time": TIMES[start].isoformat(), "gate": scheme.get("gate")}
    source = world.start("Wind", sim_id=f"{sim_id}Wind", **calendar)
    fleet = world.start("DWG", sim_id=sim_id, **calendar | scheme)
    dwgs, sites = [], []
    for site in WIND.sites:
        actual_mw, forecast_mw = WIND.actual_mw[site].tolist(), WIND.forecast_mw[site].tolist()
        past = {
            "history_actual_mw": actual_mw[:start],
            "history_forecast_mw": forecast_mw[: start + 3],
        }
        dwgs.append(fleet.DWG(site=site, rating_mw=2.0, kind="wind", **past))
        sites.append(
            source.Site(site=site, actual_mw=actual_mw[start:], forecast_mw=forecast_mw[start:])
        )
        world.connect(sites[-1], dwgs[-1], "P_actual[MW]", "P_forecast[MW]", "P_forecast_ahead[MW]")
    return source, sites, [*dwgs, fleet.Pool()]


def assert_as_in(expected, found):
    """The Recorder has the pool first."""
    by_site = expected.reserves.pivot(index="time", columns="site")
    for attr, column in (("schedule[MW]", "schedule_mw"), ("bid_up[MW]", "up_mw")):
        if attr in found:
            found_mw = np.array(found[attr], float)
            np.testing.assert_allclose(found_mw[:, 1:], by_site[column], atol=1e-9)
    pool, *alone = found["total_cost"][-1]
    assert sum(alone) == pytest.approx(expected.summary["stand_alone"]["cost"])
    assert pool == pytest.approx(expected.summary["pool"]["cost"])


@pytest.mark.parametrize(
    ("timing", "prices", "forecasts", "rule", "update_hours"),
    [
        ({"lead_hours": 6}, ONE, [], {"schedule": "median", "reliability": 0.6}, None),
        ({"lead_hours": 6}, TWO | {"day_ahead": 40.0}, [], CHEAPEST, None),
        (GATE, TWO, ["day_ahead", "imbalance"], CHEAPEST, None),
        (GATE, TWO | TRADED, [], CHEAPEST | {"reliability": 0}, 2),
    ],
    ids=["one_price", "constant_day_ahead", "forecasts", "update"],
)
def test_a_world_wired_by_hand_equals_a_backtest(timing, prices, forecasts, rule, update_hours):
    expected = digmm.backtest(
        WIND,
        prices=digmm.Prices(**prices, forecasts=forecasts),
        rule=digmm.ReserveRule(**rule),
        intraday_lead_hours=update_hours,
        history_hours=120,
        **timing,
    )
    start = TIMES.get_loc(expected.prediction.hours[0])
    series = {name: price.tolist() for name, price in prices.items() if np.ndim(price)}
    past = {name: price[:start] for name, price in series.items() if name != "intraday"}
    with new_world() as world:
        source, sites, holders = add_dwgs(world, "DWG", start, history_hours=120, **timing)
        scheduler = world.start(
            "Reserve",
            start_time=TIMES[start].isoformat(),
            prices={name: price for name, price in prices.items() if name not in series},
            price_forecasts=forecasts,
            history_prices=None if forecasts else past,
            intraday_lead_hours=update_hours,
            **timing | rule,
        )
        market = scheduler.Market()
        for name, price in series.items():
            profile = source.Profile(values=price[start:])
            world.connect(profile, market, ("value", f"{name}[1/MWh]"))
            if forecasts:
                world.connect(profile, market, ("value_ahead", f"{name}_ahead[1/MWh]"))
        reserves = [*scheduler.Reserve.create(2), scheduler.PoolReserve()]
        for holder, reserve in zip(holders, reserves, strict=True):
            world.connect(holder, reserve, "distribution", *["day_ahead"] * (timing == GATE))
        for site, reserve in zip(sites, reserves, strict=False):
            world.connect(site, reserve, "P_actual[MW]")
        if update_hours:
            *_, newer = add_dwgs(world, "Newer", start, history_hours=24, lead_hours=update_hours)
            for dwg, reserve in zip(newer[:-1], reserves, strict=False):
                world.connect(dwg, reserve, ("distribution", "intraday"))
        wanted = [(reserves, "schedule[MW]", "total_cost")]
        assert_as_in(expected, record(world, wanted, 3600 * (len(TIMES) - start)))


def write_scenario(folder, prices, more=""):
    pd.DataFrame(prices).rename_axis("time").to_csv(folder / "prices.csv")
    columns = "".join(f'{name} = {{ file = "prices.csv", column = "{name}" }}\n' for name in prices)
    (path := folder / "s.toml").write_text(f'[data]\nfolder = "."\n{more}\n[prices]\n{columns}')
    return path


def assert_own_world_equals_run(path, settings):
    expected = digmm.run_scenario(path, settings)
    with new_world() as world:
        fleet = digmm.add_to_world(world, path, settings)
        reserves = [*fleet.reserves.values(), fleet.pool_reserve]
        wanted = [(reserves, "bid_up[MW]", "total_cost", "traded[MW]")]
        found = record(world, wanted, fleet.until, step_minutes=settings.get("step_minutes", 60))
    assert_as_in(expected, found)
    traded_mwh = expected.costs.query("kind == 'intraday' and arrangement == 'pool'")["volume_mwh"]
    found_mw = np.nansum(np.abs(np.array(found["traded[MW]"], float)[:, 0]))
    assert found_mw * settings.get("step_minutes", 60) / 60 == pytest.approx(traded_mwh.sum())
    results = fleet.results()
    pd.testing.assert_frame_equal(results.costs, expected.costs, atol=1e-9)
    assert results.summary["warnings"] == expected.summary["warnings"]


@pytest.mark.parametrize(
    "settings",
    [
        {f"reserve.{key}": value for key, value in CHEAPEST.items()}
        | {"meter_delay_hours": 5, "prices.capacity": 2},
        {"history_hours": 96},
    ],
    ids=["cheapest", "few_remaining_errors"],
)
def test_a_scenario_with_an_update_in_ones_own_world_equals_its_run(tmp_path, settings):
    write_wind(tmp_path, WIND)
    scheme = '[scheme]\ngate = "11:00"\nintraday_lead_hours = 2\nhistory_hours = 130'
    assert_own_world_equals_run(write_scenario(tmp_path, TWO | TRADED, scheme), settings)


@pytest.mark.slow
def test_so_does_one_of_a_mixed_fleet_in_quarter_hours_with_issues(tmp_path):
    write_issues(tmp_path, wind := mixed(brussels_wind(sites=3), quiet_from=3 * 96 + 60))
    write_fleet(tmp_path, wind)
    files = 'ratings = "ratings.csv"\ncurtailed = "curtailed.csv"'
    path = write_scenario(tmp_path, energy_prices(wind.actual_mw.index, two=False), files)
    settings = GATE | {"market_zone": "Europe/Brussels", "history_hours": 30, "step_minutes": 15}
    assert_own_world_equals_run(
        path, settings | {"intraday_lead_hours": 1, "reserve.schedule": "median"}
    )


def test_ones_own_world_refuses_what_only_a_run_can_do(tmp_path):
    write_wind(tmp_path, WIND)
    (tmp_path / "providers.csv").write_text(
        "provider,up_mw,down_mw,capacity_price,activation_price\nb,1,1,2,0\n"
    )
    path = write_scenario(tmp_path, ONE, '[scheme]\ngate = "11:00"\nhistory_hours = 96')
    for settings, message in (
        ({"providers.file": str(tmp_path / "providers.csv"), "intraday_lead_hours": 2}, "update"),
        ({"prices.sites": {WIND.sites[0]: {"capacity": 3}}}, "different prices"),
    ):
        with new_world() as world, pytest.raises(digmm.InputError, match=f"{message}.*digmm run"):
            digmm.add_to_world(world, path, settings)


ENERGY = {"day_ahead": 50, "imbalance": 40}


@pytest.mark.parametrize(
    ("params", "model", "attr", "message"),
    [
        ({"prices": {"imbalance": 5}}, "Reserve", None, "counts against day_ahead"),
        ({"prices": ENERGY | {"shortfall": 400}}, "Reserve", None, "place of shortfall"),
        ({"prices": ENERGY}, "Market", "shortfall_up[1/MWh]", "place of shortfall"),
        ({"prices": {"intraday_fee": 1}}, "Reserve", None, "intraday_fee is for an update"),
        ({"prices": ENERGY}, "Market", "intraday[1/MWh]", "intraday is for an update"),
        ({"intraday_lead_hours": 2}, "Reserve", None, "Give a gate"),
        ({}, "Reserve", "intraday", "needs intraday_lead_hours"),
        ({"schedule": "median"}, "PoolReserve", None, "sum of its sites"),
    ],
)
def test_the_scheduler_ignores_nothing(params, model, attr, message):
    def run(world):
        profile = world.start("Wind").Profile(values=[None])
        scheduler = world.start("Reserve", **params)
        entity = reserve = getattr(scheduler, model)()
        if model == "Market":
            reserve = scheduler.Reserve()
        world.connect(profile, reserve, ("value", "distribution"))
        if attr:
            world.connect(profile, entity, ("value", attr))
        world.run(until=3600, print_progress=False)

    with new_world() as world, pytest.raises(digmm.InputError, match=message):
        run(world)


@pytest.mark.parametrize("constant", [{}, {"imbalance": 65}])
def test_only_a_constant_that_was_given_stands_in_for_a_missing_price(constant):
    even = digmm.ErrorDistribution([5.0], 10.0, knots_mw=[[-2.0, 2.0]], levels=[0, 1]).to_dicts()[0]
    with new_world() as world:
        source = world.start("Wind")
        scheduler = world.start("Reserve", reliability=0, prices={"day_ahead": 50} | constant)
        reserve, market = scheduler.Reserve(), scheduler.Market()
        steps = dict.fromkeys((0, 3600, 7200), even)
        world.connect(scripted(world, "time-based", steps), reserve, ("out", "distribution"))
        world.connect(source.Profile(values=[3, 3, 3]), reserve, ("value", "P_actual[MW]"))
        world.connect(source.Profile(values=[80, None, 10]), market, ("value", "imbalance[1/MWh]"))
        if not constant:
            with pytest.raises(digmm.InputError, match="missing in step 1"):
                world.run(until=3 * 3600, print_progress=False)
            return
        with pytest.warns(digmm.DigmmWarning, match="constant price of 65 stands in"):
            costs = record(world, [([reserve], "total_cost")], 3 * 3600)["total_cost"]
    assert np.ravel(costs) == pytest.approx([60, 90, 10])
