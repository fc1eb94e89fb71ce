import numpy as np
import pandas as pd
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import signal
from support import errors_mw, predict

import mosaik_digmm as digmm
from mosaik_digmm.reserve import scores
from mosaik_digmm.reserve.pool import split_pool
from mosaik_digmm.reserve.rule import block_opens, nominal_reliability, to_products
from mosaik_digmm.reserve.settlement import Settlement, saving_interval

HOURS = pd.date_range("2024-01-01 02:00", periods=7, freq="h")


def uniform(low, high, forecast=5.0):
    return digmm.ErrorDistribution(forecast, 10.0, [low, high], [0, 1])


@pytest.mark.parametrize(
    ("errors", "expected"),
    [(uniform(-4, 1), (3.5, 0)), (uniform(1, 3), (0, 2.6)), (uniform(-9, 21, 2.0), (2, 8))],
)
def test_a_lack_needs_up_and_a_surplus_down_within_the_bounds(errors, expected):
    assert digmm.required_reserve(errors, 0.9, 0.8) == pytest.approx(expected)


@given(st.floats(0.1, 50), st.floats(-20, 100), st.floats(0, 500))
def test_no_other_reserve_is_cheaper_than_the_cheapest(capacity, activation, shortfall):
    errors = uniform(-4, 3)

    def expected_cost(reserve):
        short = errors.expected_shortfall(reserve)
        return (
            capacity * reserve
            + activation * (errors.expected_shortfall(0) - short)
            + shortfall * short
        )

    prices = np.tile(np.reshape([capacity, activation, shortfall], (3, 1, 1)), (2, 1))
    level = nominal_reliability(digmm.ReserveRule(reliability="cheapest"), prices)[0, 0]
    best = expected_cost(digmm.required_reserve(errors, level)[0])
    assert best <= expected_cost(np.linspace(0, 5, 200)).min() + 1e-9


def test_prices_differ_by_direction_and_hour():
    table = digmm.Prices(capacity=3, shortfall_down=pd.Series(range(7), HOURS)).table(HOURS)
    assert table[:, :, 4].tolist() == [[3, 3], [0, 0], [400, 4]]
    with pytest.raises(digmm.InputError, match="'capacity' has no value for 2024-01-01 08:00"):
        digmm.Prices(capacity=pd.Series(1.0, HOURS[:-1])).table(HOURS)
    with pytest.raises(digmm.InputError, match="time zone"):
        digmm.Prices(capacity=pd.Series(1.0, HOURS.tz_localize("UTC"))).table(HOURS)


def test_blocks_follow_the_clock_and_bids_round_up():
    need = np.array([[0.1, 0.3, 0.9, np.nan, 1.01, 0.2, 0.0]])
    rule = digmm.ReserveRule(block_hours=4, bid_step_mw=0.1)
    bought = to_products(need, block_opens(HOURS, rule, None), rule)
    np.testing.assert_allclose(bought, [[0.3, 0.3, 1.1, np.nan, 1.1, 1.1, 0.0]])


@pytest.mark.parametrize(
    "rule", [{"reliability": 97.5}, {"reliability_up": "cheap"}, {"block_hours": 5}]
)
def test_a_bad_rule_says_what_to_give(rule):
    with pytest.raises(digmm.InputError, match=f"{next(iter(rule))}: .* Give"):
        digmm.ReserveRule(**rule)


@given(arrays(float, 4, elements=st.floats(0, 9).map(lambda x: round(x, 3))), st.floats(0, 9))
def test_pool_shares_add_up_and_give_all_the_same_discount(alone, pool):
    shares = split_pool(np.array(pool), np.append(alone, np.nan))
    assert shares[:4].sum() == pytest.approx(pool)
    assert shares[:4] * alone.sum() == pytest.approx(pool * alone)
    assert np.isnan(shares[4])


def test_settlement_by_hand():
    reserve_mw, error_mw = np.array([[2.0] * 3, [1.0] * 3]), np.array([-3.0, 0.5, np.nan])
    mwh = Settlement(reserve_mw, error_mw, digmm.Prices().table(HOURS[:3]), 1.0).volumes_mwh
    held, used, short = mwh["capacity"], mwh["activation"], mwh["shortfall"]
    assert held.tolist() == [[2, 2, 2], [1, 1, 1]]
    assert used.tolist() == [[2, 0, 0], [0, 0.5, 0]]
    assert short.tolist() == [[1, 0, 0], [0, 0, 0]]


def test_the_interval_holds_the_true_saving_of_dependent_hours():
    noise = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(200, 4000)))
    intervals = np.array([saving_interval(np.zeros(4000), 1 + row) for row in noise])
    assert 0.88 <= ((intervals[:, 0] < 4000) & (intervals[:, 1] > 4000)).mean() <= 0.99


def test_scores_equal_scoringrules_and_naive_counts():
    wind = digmm.synthetic_wind(2, 330, rating_mw=4.0)
    results, found = digmm.backtest(wind, history_hours=200), predict(wind, history_hours=200)
    error, table = errors_mw(wind, found), results.scores
    pinball = [
        scoringrules.quantile_score(error, found.errors.quantile(a), a, backend="numpy")
        for a in np.arange(1, 10) / 10
    ]
    members = found.errors.quantile((np.arange(4000)[:, None, None] + 0.5) / 4000)
    crps = scoringrules.crps_ensemble(
        error, np.moveaxis(members, 0, -1), estimator="pwm", backend="numpy"
    )
    assert table["pinball_pu"].tolist() == pytest.approx(np.mean(pinball, axis=(0, 1)) / 4)
    assert table["crps_pu"].tolist() == pytest.approx(crps.mean(axis=0) / 4, rel=1e-3)
    rows = results.reserves.eval("short = forecast_mw - actual_mw - up_mw")
    by_site = rows.short.clip(lower=0).groupby(rows.site)
    assert table["max_exceedance_up_mw"].tolist() == pytest.approx(by_site.max().tolist())
    assert table["mean_exceedance_up_mw"].tolist() == pytest.approx(by_site.mean().tolist())
    assert results.summary["scores"]["coverage_up"] == pytest.approx((rows.short <= 1e-9).mean())


def test_calibration_shares_out_the_mass_at_zero():
    errors = digmm.ErrorDistribution(np.ones(20_000), 10.0, np.tile([-3, 3], (20_000, 1)), [0, 1])
    levels = np.array([0.1, 0.3, 0.8])
    assert scores.calibration(errors, errors.sample(1, 0)[0], levels) == pytest.approx(
        levels, abs=0.01
    )


@pytest.mark.parametrize(
    ("fill", "expected"),
    [
        ("previous", [2, 2, 2, 2, 8, 9, 9]),
        ("linear", [2, 2, 4, 6, 8, 9, 9]),
        (0, [0, 2, 0, 0, 8, 9, 0]),
    ],
)
def test_gaps_in_prices_are_filled_as_told(fill, expected):
    capacity = pd.Series([2, np.nan, 8, 9], HOURS[[1, 2, 4, 5]])
    assert digmm.Prices(capacity, fill=fill).table(HOURS)[0, 0].tolist() == expected
    with pytest.raises(digmm.InputError, match=r"4 steps in all.* fill"):
        digmm.Prices(capacity).table(HOURS)
    with pytest.raises(digmm.InputError, match="7 steps in all"):
        digmm.Prices(capacity.shift(365, "D"), fill=fill).table(HOURS)


def test_the_pool_and_its_members_settle_the_same_site_hours():
    wind = digmm.synthetic_wind(4, 900).scaled({"synthetic04": 0.01})
    wind.actual_mw.iloc[300:, 3] = np.nan
    results = digmm.backtest(wind, history_hours=200, lead_hours=1)
    rows, pool = results.reserves, results.pool.set_index("time")
    lack = (rows.forecast_mw - rows.actual_mw).groupby(rows.time).sum()
    costs = results.costs.query("arrangement == 'pool' and kind == 'shortfall'")
    short = (lack - pool.up_mw).clip(lower=0)
    assert short[100:].sum() > 0
    assert costs.query("direction == 'up'").volume_mwh.sum() == pytest.approx(short.sum())
    assert results.summary["pool"]["coverage_up"] == pytest.approx((short < 1e-9).mean())
    assert results.summary["unmeasured_site_hours"] == 600


def test_blocks_do_not_depend_on_the_zone_that_the_stamps_are_shown_in():
    need, rule = np.arange(7.0)[None], digmm.ReserveRule(block_hours=4)
    for zone in ("UTC", "Europe/Berlin"):
        hours = HOURS.tz_localize("UTC").tz_convert(zone)
        assert to_products(need, block_opens(hours, rule, None), rule).tolist() == [
            [1, 1, 5, 5, 5, 5, 6]
        ]
