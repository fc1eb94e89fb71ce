"""The ledger against a naive calculation, and the three ways that write to it. All is synthetic."""

import itertools

import numpy as np
import pandas as pd
import pytest
from support import write_wind
from worlds import new_world, record

import mosaik_digmm as digmm
from mosaik_digmm.reserve.ledger import ALONE, POOL, Ledger
from mosaik_digmm.reserve.settlement import Settlement

pytestmark = pytest.mark.usefixtures("blank_plots")
ZONE, SITES, STEP_HOURS = "Europe/Berlin", ["a", "b", "c"], 0.5
TIMES = pd.date_range("2024-03-29 07:00", periods=200, freq="30min", tz="UTC")  # clocks change
KEYS = ["site", "direction", "kind"]


def generated(rng):
    """Prices, of which some are negative, and each arrangement's reserve and errors, with gaps."""
    prices = rng.uniform(-20, 100, (3, 2, len(TIMES)))
    alone_mw, error_mw = rng.uniform(0, 2, (2, len(TIMES), 3)), rng.normal(size=(len(TIMES), 3))
    error_mw[rng.random(error_mw.shape) < 0.1] = np.nan
    is_unbid = rng.random(error_mw.shape) < 0.05
    alone_mw[:, is_unbid] = error_mw[is_unbid] = np.nan
    pool_mw = rng.uniform(0, 3, (2, len(TIMES), 1))
    pool_error_mw = np.nansum(error_mw, axis=1, keepdims=True)
    return prices, {ALONE: (alone_mw, error_mw), POOL: (pool_mw, pool_error_mw)}


def enter(ledger, rows, prices, held):
    settlements = {
        name: Settlement(reserve_mw[:, rows], error_mw[rows], prices[..., rows], STEP_HOURS)
        for name, (reserve_mw, error_mw) in held.items()
    }
    ledger.enter(TIMES[rows], settlements)


def naive(prices, reserve_mw, error_mw, sites, period_format):
    rows = []
    for step, column, way in np.ndindex(len(TIMES), len(sites), 2):
        held, error = reserve_mw[way, step, column], error_mw[step, column]
        if np.isnan(held):
            continue
        called = 0 if np.isnan(error) else max(error if way else -error, 0)
        mw = {"capacity": held, "activation": min(called, held), "shortfall": max(called - held, 0)}
        period = TIMES[step].tz_convert(ZONE).strftime(period_format)
        for kind, price in zip(mw, prices[:, way, step], strict=True):
            mwh = STEP_HOURS * mw[kind]
            rows.append((period, sites[column], ("up", "down")[way], kind, mwh, price * mwh))
    return pd.DataFrame(rows, columns=["period", *KEYS, "volume_mwh", "cost"])


@pytest.mark.parametrize(
    ("entries", "period", "period_format"),
    [(1, "day", "%F"), (7, "month", "%Y-%m"), (30, "day", "%F"), (len(TIMES), "month", "%Y-%m")],
)
def test_the_ledger_equals_a_naive_one_however_it_is_entered(entries, period, period_format):
    rng = np.random.default_rng(entries)
    true, provisional = generated(rng), generated(rng)
    provisional[0][...] = np.nan  # prices that are not yet known must leave no trace
    ledger = Ledger(digmm.ReserveRule(settlement_period=period), ZONE)
    cuts = sorted(rng.choice(range(1, len(TIMES)), entries - 1, replace=False))
    for start, stop in itertools.pairwise([0, *cuts, len(TIMES)]):
        for _ in range(rng.integers(3)):
            enter(ledger, slice(start, stop), *provisional)
        enter(ledger, slice(start, stop), *true)

    prices, held = true
    alone = naive(prices, *held[ALONE], SITES, period_format)
    pool = naive(prices, *held[POOL], ["pool"], period_format)
    assert ledger.cost(ALONE) == pytest.approx(alone.groupby("site").cost.sum().to_numpy())
    assert ledger.cost(POOL) == pytest.approx([pool.cost.sum()])
    table = ledger.costs_table(SITES)
    for name, expected, keys in ((ALONE, alone, KEYS), (POOL, pool, KEYS[1:])):
        found, wanted = (
            rows.groupby(keys)[["volume_mwh", "cost"]].sum()
            for rows in (table[table.arrangement == name], expected)
        )
        pd.testing.assert_frame_equal(found, wanted)

    own = alone.groupby(["period", "site"]).cost.sum()
    discount = pool.groupby("period").cost.sum() / own.groupby("period").sum()
    paid = own.mul(discount, level="period")
    bills = ledger.pool_costs_table(SITES).set_index(["period", "site"])
    pd.testing.assert_frame_equal(bills, pd.DataFrame({"cost_alone": own, "cost_in_pool": paid}))
    by_site = paid.groupby("site").sum().to_numpy()
    assert ledger.cost_in_pool(len(SITES)) == pytest.approx(by_site)
    in_pool = table[table.arrangement == POOL].groupby("site").cost.sum()
    assert in_pool.to_numpy() == pytest.approx(by_site)


def test_free_reserve_keeps_its_volumes():
    prices, held = generated(np.random.default_rng(0))
    ledger = Ledger(digmm.ReserveRule(), ZONE)
    enter(ledger, slice(None), 0 * prices, held)
    rows = ledger.costs_table(SITES).query("arrangement == 'pool' and kind == 'capacity'")
    assert rows.volume_mwh.sum() == pytest.approx(STEP_HOURS * held[POOL][0].sum())
    assert not rows.cost.any()


SCENARIO = """
[data]
folder = "wind"
[scheme]
gate = "11:00"
history_hours = 144
[reserve]
block_hours = 4
reliability = 0.8
settlement_period = "day"
[prices]
activation = 30
[system]
units = "units.csv"
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
def test_a_backtest_a_world_and_the_bids_agree_on_costs_and_on_the_system(tmp_path):
    wind = digmm.synthetic_wind(2, 24 * 11, seed=4, rating_mw=3.0)
    power = wind.actual_mw
    power.iloc[150:180, 0] = 0.0  # a stop, which the screen takes out but which is settled
    power.iloc[182:186, 1] = -2.0  # no power, and yet no fill value that the reader would blank
    power.iloc[200:203, 1] = np.nan
    power.iloc[210, 0] = 3.3  # above the rating
    write_wind(tmp_path / "wind", wind)
    units = tmp_path / "units.csv"
    units.write_text("unit,capacity_mw,trips_per_year,trip_hours\nsmall,0.01,1,1\n")
    scenario = tmp_path / "study.toml"
    scenario.write_text(SCENARIO)

    rule = {"block_hours": 4, "reliability": 0.8, "settlement_period": "day"}
    calendar = {"gate": "11:00", "start_time": "2024-01-08"}
    error_mw = (power.where(power >= 0) - wind.forecast_mw).sum(axis=1)
    first = 24 * 7
    files = {n: str(tmp_path / "wind" / f"{n}.csv") for n in ("actual", "forecast", "sites")}
    backtest = digmm.backtest(
        wind,
        rule=digmm.ReserveRule(**rule),
        prices=digmm.Prices(activation=30),
        units=units,
        gate="11:00",
        history_hours=144,
    )
    for day in ("2024-01-09", "2024-01-10", "2024-01-11"):
        bids = digmm.bid(scenario, day=day, out=tmp_path / "bids")
    with new_world() as world:
        source = world.start("Wind", **files, **calendar)
        mps = world.start("DWG", **calendar, history_hours=144)
        of_system = {"units": str(units), "history_imbalance_mw": error_mw[:first].tolist()}
        scheduler = world.start(
            "Reserve", **rule, **calendar, prices={"activation": 30}, **of_system
        )
        reserves = scheduler.Reserve.create(2)
        pool, system = mps.Pool(), scheduler.SystemReserve()
        for site, reserve in zip(wind.sites, reserves, strict=True):
            history = {
                "history_actual_mw": power[site][:first].tolist(),
                "history_forecast_mw": wind.forecast_mw[site][: first + 3].tolist(),
            }
            series, dwg = source.Site(site=site), mps.DWG(site=site, rating_mw=3.0, **history)
            world.connect(series, dwg, "P_actual[MW]", "P_forecast[MW]", "P_forecast_ahead[MW]")
            world.connect(dwg, reserve, "distribution", "day_ahead")
            world.connect(series, reserve, "P_actual[MW]")
        for holder in (scheduler.PoolReserve(), system):
            world.connect(pool, holder, "distribution", "day_ahead")
        wanted = [(reserves, "total_cost", "pool_cost"), ([system], "bid_up[MW]")]
        found = record(world, wanted, 24 * 11 - first)

    paid = backtest.pool_costs.groupby("site").sum(numeric_only=True)
    assert found["total_cost"][-1] == pytest.approx(paid.cost_alone.tolist(), rel=1e-4)
    assert found["pool_cost"][-1] == pytest.approx(paid.cost_in_pool.tolist(), rel=1e-4)
    billed = pd.read_csv(tmp_path / "bids" / "settled" / "pool_costs_2024-01-09.csv")
    same_day = backtest.pool_costs.query("period == '2024-01-09'").reset_index(drop=True)
    pd.testing.assert_frame_equal(billed, same_day, rtol=1e-4)

    known_mw = error_mw[:"2024-01-10 10:00"]
    last_day = backtest.system.tail(24)
    assert set(last_day.binding_up) == {"historical", "incident"}
    historical_mw = np.quantile(-known_mw, 0.99, method="inverted_cdf")
    incident_mw = wind.forecast_mw.max(axis=1).tail(24).resample("4h").transform("max")
    expected_mw = np.maximum(incident_mw.to_numpy(), historical_mw)
    for up_mw in (last_day.up_mw, bids.system.up_mw, found["bid_up[MW]"][-24:]):
        assert np.ravel(up_mw) == pytest.approx(expected_mw, abs=1e-4)
