"""A whole system's reserve, and a fair pool. All trips here are synthetic."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import command, needs_shared, public_wind, write_wind
from worlds import new_world, record

import mosaik_digmm as digmm
from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.reader.units import read_units
from mosaik_digmm.report.wording import number
from mosaik_digmm.reserve.ledger import split_by_cost
from mosaik_digmm.reserve.outages import imbalance_quantiles_mw
from mosaik_digmm.reserve.system import SystemNeeds
from mosaik_digmm.scheme.settings import SchemeSettings

pytestmark = pytest.mark.usefixtures("blank_plots")
UNITS = """unit,capacity_mw,trips_per_year,trip_hours,direction
coal,1.5,20,8,up
gas,0.8,40,4,
link,1.1,30,6,down
"""
WIND = digmm.synthetic_wind(3, 24 * 36, seed=2, rating_mw=3.0).scaled({"synthetic01": 0.5})
RULE = {"block_hours": 4, "bid_step_mw": 0.01, "reliability": 0.99}
TIMING = {"gate": "11:00", "history_hours": 480}
SCENARIO = """
[data]
folder = "wind"
[scheme]
gate = "11:00"
history_hours = 480
[reserve]
block_hours = 4
bid_step_mw = 0.01
reliability = 0.99
[system]
units = "units.csv"
"""


@pytest.fixture
def scenario(tmp_path):
    write_wind(tmp_path / "wind", WIND)
    (tmp_path / "units.csv").write_text(UNITS)
    (tmp_path / "system.toml").write_text(SCENARIO)
    return tmp_path / "system.toml"


@pytest.fixture
def backtest(scenario):
    units = scenario.with_name("units.csv")
    return digmm.backtest(WIND, rule=digmm.ReserveRule(**RULE), units=units, **TIMING)


@pytest.mark.parametrize(("count", "largest"), [(1, 0.02), (5, 0.2), (200, 0.01)])
def test_the_convolution_equals_sampling(count, largest):
    rng, levels = np.random.default_rng(count), np.array([0.002, 0.01, 0.5, 0.99])
    knots_mw = np.outer([30, 200], stats.t(5).ppf(LEVELS.clip(1e-6, 1 - 1e-6)))
    errors = digmm.ErrorDistribution([100, 900], 2000, knots_mw)
    losses_mw, probability = (
        rng.uniform(-300, 900, (2, count)),
        rng.uniform(0.2, 1, count) * largest,
    )
    found = imbalance_quantiles_mw(errors, losses_mw, probability, np.tile(levels, (2, 1)).T)
    draws = 400_000
    imbalance_mw = errors.sample(draws, rng)
    for own_mw, chance in zip(losses_mw.T, probability, strict=True):
        imbalance_mw[rng.random(draws) < chance] -= own_mw
    for level, quantile_mw in zip(levels, found, strict=True):
        slack = 4 * np.sqrt(level * (1 - level) / draws)
        assert ((imbalance_mw < quantile_mw - 12).mean(axis=0) < level + slack).all()
        assert ((imbalance_mw <= quantile_mw + 12).mean(axis=0) > level - slack).all()


def test_the_stated_reliability_holds_over_a_year_of_trips(scenario):
    wind, rng = digmm.synthetic_wind(4, 9760, seed=7, rating_mw=0.6), np.random.default_rng(1)
    rule, units = digmm.ReserveRule(reliability=0.99), scenario.with_name("units.csv")
    results = digmm.backtest(wind, rule=rule, units=units, quantiles=[])
    error_mw = (results.pool.actual_mw - results.pool.forecast_mw).to_numpy()[:, None]
    imbalance_mw = error_mw.repeat(20, axis=1)  # the same year, with other trips
    for loss_mw, trips, hours in ((1.5, 20, 8), (0.8, 40, 4), (-1.1, 30, 6)):
        starts = pd.DataFrame(rng.random(imbalance_mw.shape) < trips / 8760)
        imbalance_mw -= loss_mw * starts.rolling(hours, min_periods=1).max().to_numpy()
    system, summary = results.system, results.summary["system"]
    for way, sign in (("up", -1), ("down", 1)):
        covered = (sign * imbalance_mw <= system[[f"probabilistic_{way}_mw"]].to_numpy()).mean()
        assert 0.987 < covered < 0.994
        assert summary[way]["probabilistic_covered"] == pytest.approx(covered, abs=0.002)
        assert sum(summary[way]["due_to_mw"].values()) == pytest.approx(system[f"{way}_mw"].mean())
    assert (system.incident_up_mw[0], system.incident_down_mw[0]) == (1.5, 1.1)
    needs = system.filter(regex="^(probabilistic|incident|historical)_up")
    assert system.up_mw.equals(needs.max(axis=1))
    assert system.binding_up.equals(needs.idxmax(axis=1).str.removesuffix("_up_mw"))
    last_year = (wind.actual_mw - wind.forecast_mw).sum(axis=1)[: 9744 - 23][-8760:]
    assert system.historical_up_mw.iloc[-1] == pytest.approx(-np.sort(last_year)[87])


def test_a_schedule_turns_a_link_round_and_a_measured_imbalance_is_used(scenario):
    times = WIND.actual_mw.index
    schedule = pd.DataFrame({"link": np.where(times.hour < 12, 1.0, -1.1), "coal": 0.2}, times)
    given = {"unit_schedule_mw": schedule, "imbalance_mw": pd.Series(-9.0, times)}
    results = digmm.backtest(WIND, units=scenario.with_name("units.csv"), **given, **TIMING)
    system = results.system.set_index("time")
    is_morning = system.index.hour < 12
    largest_site_mw = WIND.forecast_mw.max(axis=1)[system.index].to_numpy()
    expected_mw = np.maximum(np.where(is_morning, 0.8, 1.1), largest_site_mw)
    assert system.incident_up_mw.to_numpy() == pytest.approx(expected_mw)
    assert system.incident_down_mw.tolist() == np.where(is_morning, 1, 0).tolist()
    assert set(system.historical_up_mw) == {9}
    assert results.summary["system"]["up"]["covered"] == 1


@pytest.mark.parametrize("slope", [1, 0.3])
def test_the_need_covers_a_measured_imbalance_with_other_causes_and_no_more(scenario, slope):
    clock, hours = SchemeSettings(lead_hours=1).clock(pd.Timestamp("2024-01-01")), 24 * 150
    rng, normal = np.random.default_rng(3), stats.norm.ppf(LEVELS.clip(1e-6, 1 - 1e-6))
    scale_mw = rng.uniform(0.1, 0.8, hours)
    pool = digmm.ErrorDistribution(np.full(hours, 50), 100, np.outer(scale_mw, normal))
    error_mw = scale_mw * rng.normal(size=hours)
    units = read_units(scenario.with_name("units.csv"))
    trips_mw = (rng.random((hours, 3)) < units.probability) @ units.loss_mw
    quarters_mw = (slope * error_mw - trips_mw)[:, None] + rng.normal(-0.1, 0.5, (hours, 4))
    system, steps = SystemNeeds(units, clock), range(24 * 30, hours)
    system.enter(0, quarters_mw, error_mw)
    up_mw, down_mw = system.needs_mw(pool[steps.start :], np.full((2, len(steps)), 0.99), steps)[0]
    for need_mw, sign in ((up_mw, -1), (down_mw, 1)):
        assert 0.986 < (sign * quarters_mw[steps.start :] <= need_mw[:, None]).mean() < 0.994


@pytest.mark.filterwarnings("error:The record of imbalances")
def test_the_historical_need_takes_a_year_at_the_series_own_step(scenario):
    times = pd.date_range("2023-01-01", WIND.actual_mw.index[-1], freq="15min")
    imbalance_mw = pd.Series(np.random.default_rng(0).normal(size=len(times)), times)
    given = {"units": scenario.with_name("units.csv"), "quantiles": [], **TIMING}
    last = digmm.backtest(WIND, imbalance_mw=imbalance_mw, **given).system.iloc[-1]
    year_mw = imbalance_mw[:"2024-02-04 10:45"][-4 * 8760 :]
    assert last.historical_down_mw == pytest.approx(year_mw.quantile(0.99), rel=1e-3)
    with pytest.warns(digmm.DigmmWarning, match="only 20 days and is in steps of 60 minutes"):
        digmm.backtest(WIND, imbalance_mw=imbalance_mw["2024":].resample("h").mean(), **given)


@pytest.mark.filterwarnings("ignore:The record of imbalances")
def test_the_errors_of_a_forecast_made_from_inputs_are_the_history(scenario):
    wind = digmm.WindData(
        WIND.actual_mw, None, WIND.rating_mw, inputs={"forecast2": WIND.forecast_mw}
    )
    results = digmm.backtest(wind, units=scenario.with_name("units.csv"), quantiles=[], **TIMING)
    pool = results.pool.set_index("time")[:"2024-02-04 10:00"]
    lack_mw = (pool.forecast_mw - pool.actual_mw).to_numpy()
    expected_mw = np.quantile(lack_mw, 0.99, method="inverted_cdf")
    assert results.system.historical_up_mw.iloc[-1] == pytest.approx(expected_mw)


def test_only_the_sites_that_can_be_lost_at_once_are_incidents(scenario):
    kinds = {"synthetic02": "solar", "synthetic03": "load"}
    wind = digmm.WindData(WIND.actual_mw, WIND.forecast_mw, WIND.rating_mw, kinds=kinds)
    given = {"units": scenario.with_name("units.csv"), "model": "bins", "quantiles": [], **TIMING}
    with pytest.warns(digmm.DigmmWarning, match="solar power of 'synthetic02' passes"):
        by_default = digmm.backtest(wind, **given).system
    assert set(by_default.incident_up_mw) == {1.5}
    assert set(by_default.incident_down_mw) == {1.1}
    named = digmm.backtest(wind, single_losses=list(kinds), **given).system
    forecast_mw = WIND.forecast_mw.loc[named.time]
    assert list(named.incident_up_mw) == pytest.approx(list(forecast_mw.synthetic02.clip(1.5)))
    assert list(named.incident_down_mw) == pytest.approx(list(forecast_mw.synthetic03.clip(1.1)))
    with pytest.raises(digmm.InputError, match="unknown site 'synthetic2'"):
        digmm.backtest(wind, single_losses=["synthetic2"], **given)


@pytest.mark.slow
def test_every_way_in_takes_the_quarter_hours_of_an_imbalance(scenario, tmp_path):
    error_mw = (WIND.actual_mw - WIND.forecast_mw).sum(axis=1).to_numpy()
    times = pd.date_range("2024-01-01", periods=4 * len(error_mw), freq="15min", name="time")
    other_mw = np.random.default_rng(0).normal(0, 0.5, len(times))
    imbalance_mw = pd.Series(error_mw.repeat(4) + other_mw, times, name="imbalance")
    imbalance_mw.to_csv(tmp_path / "imbalance.csv")
    scenario.write_text(f'{SCENARIO}imbalance = "imbalance.csv"\n')
    units, rule = tmp_path / "units.csv", digmm.ReserveRule(**RULE)
    given = {"units": units, "imbalance_mw": imbalance_mw}
    expected = digmm.backtest(WIND, rule=rule, **given, **TIMING).system.set_index("time")
    bids = digmm.bid(scenario, day="2024-02-05", out=tmp_path / "bids")
    for found in (bids.system, digmm.run_scenario(scenario, {"run.hours": 24}).system):
        same = expected.loc[found.time].reset_index()
        pd.testing.assert_frame_equal(found, same, atol=1e-5, check_dtype=False)

    start = 24 * 31
    calendar = {"gate": "11:00", "start_time": "2024-02-01", "step_minutes": 60}
    history = {
        "history_imbalance_mw": imbalance_mw.to_numpy().reshape(-1, 4)[:start].tolist(),
        "history_error_mw": error_mw[:start].tolist(),
    }
    with new_world(time_resolution=900) as world:
        source, mps = (
            world.start("Wind", **calendar),
            world.start("DWG", **calendar, history_hours=480),
        )
        scheduler = world.start("Reserve", **RULE, **calendar, **history, units=str(units))
        system = scheduler.SystemReserve()
        for site, rating_mw in WIND.rating_mw.items():
            actual_mw, forecast_mw = WIND.actual_mw[site].tolist(), WIND.forecast_mw[site].tolist()
            wind = source.Site(
                site=site, actual_mw=actual_mw[start:], forecast_mw=forecast_mw[start:]
            )
            past = {
                "history_actual_mw": actual_mw[:start],
                "history_forecast_mw": forecast_mw[: start + 3],
            }
            dwg, reserve = mps.DWG(site=site, rating_mw=rating_mw, **past), scheduler.Reserve()
            world.connect(wind, dwg, "P_actual[MW]", "P_forecast[MW]", "P_forecast_ahead[MW]")
            world.connect(dwg, reserve, "distribution", "day_ahead")
            world.connect(wind, reserve, "P_actual[MW]")
        world.connect(mps.Pool(), system, "distribution", "day_ahead")
        meter = world.start("Wind", step_minutes=15).Profile(
            values=imbalance_mw.tolist()[4 * start :]
        )
        world.connect(meter, system, ("value", "imbalance[MW]"))
        found = record(world, [([system], "reserve_up[MW]")], 4 * 24 * 5)
    needs_mw = expected.filter(regex="^(probabilistic|incident|historical)_up").max(axis=1)
    assert np.ravel(found["reserve_up[MW]"])[-72:] == pytest.approx(needs_mw.to_numpy()[-72:])


@pytest.mark.slow
def test_every_command_gives_the_same(scenario, backtest, tmp_path):
    assert command("backtest", scenario, "--out", tmp_path / "backtest") is None
    page = (tmp_path / "backtest" / "report.html").read_text(encoding="utf-8")
    assert "Due to outages" in page
    up_mw = number(backtest.system.up_mw.mean())
    assert f'class="answer">The whole system held a mean of {up_mw} MW up' in page
    days = pd.date_range("2024-02-01", "2024-02-05").strftime("%F")
    bids = [digmm.bid(scenario, day=day, out=tmp_path / "bids") for day in days][-1]
    run = digmm.run_scenario(scenario, {"run.hours": 48})
    written = pd.read_csv(tmp_path / "backtest" / "system.csv", parse_dates=["time"])
    for found in (written, bids.system, run.system):
        expected = backtest.system[backtest.system.time.isin(found.time)].reset_index(drop=True)
        pd.testing.assert_frame_equal(found, expected, atol=1e-5, check_dtype=False)
    settled = pd.read_csv(tmp_path / "bids" / "settled" / "pool_costs_2024-02-01.csv")
    shorter = digmm.run_scenario(scenario, {"start_hour": 24 * 31, "run.hours": 96}).pool_costs
    pd.testing.assert_frame_equal(settled, shorter, atol=0.01)
    row = digmm.sweep(scenario, {"rating_scale.wind": [1]}, workers=1).iloc[0]
    assert row["system_up_mean_mw"] == pytest.approx(backtest.system.up_mw.mean(), rel=0.03)


def test_without_outages_the_probabilistic_need_is_the_pools(scenario):
    scenario.with_name("units.csv").write_text(UNITS.splitlines()[0] + "\nsmall,0.0001,1,1,up\n")
    found = digmm.backtest(WIND, units=scenario.with_name("units.csv"), owners="each", **TIMING)
    needs = found.system[["probabilistic_up_mw", "probabilistic_down_mw"]]
    np.testing.assert_allclose(needs, found.pool[["up_mw", "down_mw"]], atol=0.02)


@pytest.mark.filterwarnings("ignore:A safe sum needs")
def test_owners_with_no_safe_sum_hold_the_sum_of_their_needs_in_every_step(scenario, tmp_path):
    scenario.with_name("units.csv").write_text(UNITS.splitlines()[0] + "\nsmall,0.0001,1,1,up\n")
    settings = {"owners": dict(zip(WIND.sites, "aab", strict=True)), "history_hours": 24 * 32}
    settings |= {"block_hours": 1, "bid_step_mw": 0}
    run = digmm.run_scenario(scenario, settings)
    summed = run.reserves.groupby("time")[["up_mw", "down_mw"]].sum()
    needs = run.system.set_index("time")[["probabilistic_up_mw", "probabilistic_down_mw"]]
    np.testing.assert_allclose(needs, summed, atol=0.02)
    bids = digmm.bid(scenario, settings, out=tmp_path / "bids", day=summed.index[0].date())
    np.testing.assert_allclose(bids.system["up_mw"], run.system["up_mw"][:24], atol=1e-4)

    with new_world() as world:
        fleet = digmm.add_to_world(world, scenario, settings | {"run.hours": 24})
        found = record(world, [([fleet.system_reserve], "bid_up[MW]")], fleet.until)
    np.testing.assert_allclose(np.ravel(found["bid_up[MW]"]), run.system["up_mw"][:24], atol=1e-6)


def test_the_scheduler_agrees_with_the_backtest(scenario, backtest):
    calendar = {"gate": "11:00", "start_time": "2024-01-01"}
    files = {
        name: str(scenario.with_name("wind") / f"{name}.csv")
        for name in ("actual", "forecast", "sites")
    }
    with new_world() as world:
        source, mps = (
            world.start("Wind", **files, **calendar),
            world.start("DWG", **calendar, history_hours=480),
        )
        scheduler = world.start(
            "Reserve", **RULE, **calendar, units=str(scenario.with_name("units.csv"))
        )
        reserves, pool, system = scheduler.Reserve.create(3), mps.Pool(), scheduler.SystemReserve()
        for (site, rating_mw), reserve in zip(WIND.rating_mw.items(), reserves, strict=True):
            wind, dwg = source.Site(site=site), mps.DWG(site=site, rating_mw=rating_mw)
            world.connect(wind, dwg, "P_actual[MW]", "P_forecast[MW]", "P_forecast_ahead[MW]")
            world.connect(dwg, reserve, "distribution", "day_ahead")
            world.connect(wind, reserve, "P_actual[MW]")
        for holder in (scheduler.PoolReserve(), system):
            world.connect(pool, holder, "distribution", "day_ahead")
        imbalance = source.Profile(values=(WIND.actual_mw - WIND.forecast_mw).sum(axis=1))
        world.connect(imbalance, system, ("value", "imbalance[MW]"))
        wanted = [
            ([system], "bid_up[MW]"),
            ([system], "binding_down"),
            (reserves, "pool_cost"),
            (reserves, "pool_share_up[MW]"),
        ]
        found = record(world, wanted, 24 * 36)
    steps = len(backtest.system)
    assert np.ravel(found["bid_up[MW]"][-steps:]) == pytest.approx(backtest.system.up_mw.to_numpy())
    # The scheduler sees no errors during the history, and needs 100 hours of them.
    last_week = backtest.system.binding_down.tolist()[-168:]
    assert list(np.ravel(found["binding_down"][-168:])) == last_week
    shares_mw = backtest.pool_shares.up_mw.to_numpy()
    assert np.ravel(found["pool_share_up[MW]"][-steps:]) == pytest.approx(shares_mw)
    paid = backtest.pool_costs.groupby("site").cost_in_pool.sum()
    assert found["pool_cost"][-1] == pytest.approx(paid.tolist())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("trip_hours", "repair", "needs the columns unit, capacity_mw"),
        ("gas,0.8", "coal,0.8", "line 3.*no new name"),
        ("0.8,40", "-0.8,40", "line 3.*0 or more"),
        ("40,4,", "40,,", "line 3"),
        ("40,4,", "40,long,", r"line 3.*is not a number\. Correct it\.$"),
        ("40,4,", "40,400,", "line 3.*not those of the repair"),
        ("down", "sideways", "line 4.*no direction"),
    ],
)
def test_a_bad_table_is_explained(old, new, message, tmp_path):
    (tmp_path / "units.csv").write_text(UNITS.replace(old, new))
    with pytest.raises(digmm.InputError, match=f"units.csv.*{message}"):
        read_units(tmp_path / "units.csv")


@given(st.lists(st.floats(-1e3, 1e6), min_size=1, max_size=9), st.floats(0, 1e5))
def test_if_the_pool_saves_no_member_loses(alone, saving):
    paid = split_by_cost(sum(alone) - saving, np.array(alone))
    assert paid.sum() == pytest.approx(sum(alone) - saving, abs=1e-6)
    assert (paid <= np.array(alone) + 1e-6).all()


def test_each_month_all_get_the_same_discount(backtest):
    paid = backtest.pool_costs
    discounts = (paid.cost_in_pool / paid.cost_alone).groupby(paid.period)
    assert (discounts.max() - discounts.min()).tolist() == pytest.approx([0, 0], abs=1e-12)
    assert paid.cost_in_pool.sum() == pytest.approx(backtest.summary["pool"]["cost"])
    in_pool = backtest.costs.query("arrangement == 'pool'").groupby("site").cost.sum()
    assert in_pool.tolist() == pytest.approx(paid.groupby("site").cost_in_pool.sum().tolist())
    assert (backtest.pool_shares.up_mw <= backtest.reserves.up_mw + 0.011).all()
    assert backtest.summary["lost_in_the_pool"] == {}


def test_members_are_named_if_the_pool_costs_more():
    only_earnings = digmm.Prices(capacity=0, activation=-50, shortfall=0)  # which netting lessens
    results = digmm.backtest(WIND, model="bins", prices=only_earnings, quantiles=[], **TIMING)
    assert list(results.summary["lost_in_the_pool"]) == WIND.sites


def test_the_historical_need_is_that_of_the_last_year_however_it_is_entered(scenario):
    clock = SchemeSettings(lead_hours=1).clock(pd.Timestamp("2024-01-01"))
    history_mw, later_mw = np.split(np.random.default_rng(0).normal(size=12_000), [9600])
    units = read_units(scenario.with_name("units.csv"))
    at_once, by_step = (SystemNeeds(units, clock, history_mw) for _ in range(2))
    at_once.enter(0, later_mw)
    for step, imbalance_mw in enumerate(later_mw):
        by_step.enter(step, np.array([-99.0]))  # revised at once
        by_step.enter(step, np.array([imbalance_mw]))
    pool = digmm.ErrorDistribution([1.0], 2.0, [[-1.0, 1.0]], [0, 1])
    year_mw = np.concatenate([history_mw, later_mw])[-8760:]
    expected_mw = np.abs(np.sort(year_mw)[[87, -88]])  # 87 of 8,760 lie beyond
    for system in (at_once, by_step):
        needs_mw = system.needs_mw(pool, np.full((2, 1), 0.99), range(2400, 2401))
        assert needs_mw[-1, :, 0] == pytest.approx(expected_mw)


def test_a_system_reserve_needs_no_reserve_for_the_sites(scenario):
    small = digmm.synthetic_wind(1, 60, rating_mw=0.2)
    series = {"actual_mw": small.actual_mw.iloc[:, 0], "forecast_mw": small.forecast_mw.iloc[:, 0]}
    with new_world() as world:
        wind = world.start("Wind").Site(site="a", **series)
        scheduler = world.start("Reserve", units=str(scenario.with_name("units.csv")))
        mps, system = world.start("DWG", history_hours=48, lead_hours=1), scheduler.SystemReserve()
        world.connect(wind, mps.DWG(site="a", rating_mw=0.2), "P_actual[MW]", "P_forecast[MW]")
        world.connect(mps.Pool(), system, "distribution")
        found = record(world, [([system], "bid_up[MW]")], 60)
    assert found["bid_up[MW]"][-1] == pytest.approx([1.5], abs=0.2)  # the coal plant


@needs_shared
@pytest.mark.parametrize(
    ("name", "sites"),
    [
        ("estonia3", ["solar", "load"]),
        ("elia5", ["offshore", "wallonia_dso"]),
        ("europe11", ["dk2_onshore", "dk2_offshore"]),
    ],
)
def test_an_unequal_pair_does_not_lose_by_pooling(name, sites):
    timing = {"gate": "11:00", "market_zone": "Europe/Brussels"}
    summary = digmm.backtest(public_wind(name).select(sites), quantiles=[], **timing).summary
    assert summary["pool"]["cost"] < 1.01 * summary["stand_alone"]["cost"]
