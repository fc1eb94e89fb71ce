from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mosaik_digmm as digmm

ZONE = "Europe/Brussels"
QUARTERS = digmm.synthetic_wind(3, 24 * 9, seed=3, step_minutes=15)


def starting(wind, start):
    index = pd.Timestamp(start, tz="UTC") + (wind.actual_mw.index - wind.actual_mw.index[0])
    frames = (frame.set_axis(index) for frame in (wind.actual_mw, wind.forecast_mw))
    return digmm.WindData(*frames, wind.rating_mw)


def test_energy_cost_and_hours_are_in_hours_at_any_step():
    hourly_price = pd.Series(np.arange(24 * 9.0), QUARTERS.actual_mw.index[::4])
    results = digmm.backtest(
        QUARTERS, history_hours=100, lead_hours=0.25, prices=digmm.Prices(capacity_up=hourly_price)
    )
    rows, summary = results.reserves, results.summary
    costs = results.costs.query("arrangement == 'stand_alone' and direction == 'up'")
    costs = costs.groupby("kind")[["volume_mwh", "cost"]].sum()
    price = hourly_price[rows.time.dt.floor("h")].to_numpy()
    short = (rows.forecast_mw - rows.actual_mw - rows.up_mw).clip(lower=0)
    assert costs.cost["capacity"] == pytest.approx((price * rows.up_mw).sum() / 4)
    assert costs.volume_mwh["shortfall"] == pytest.approx(short.sum() / 4)
    assert summary["stand_alone"]["up_mw"] == pytest.approx(3 * rows.up_mw.mean())
    assert (summary["hours"], summary["steps"]) == (116, 464)
    assert summary["held_prices"] == ["capacity_up"]
    assert rows.query("site == 'synthetic01'").up_mw[:4].nunique() == 4  # no block was asked for


def test_finer_prices_and_wind_are_averaged_and_coarser_wind_is_refused():
    price = pd.Series(np.arange(len(QUARTERS.actual_mw)) % 4 * 1.0, QUARTERS.actual_mw.index)
    results = digmm.backtest(
        QUARTERS, step_minutes=60, history_hours=100, prices=digmm.Prices(capacity=price)
    )
    assert results.summary["mean_prices"]["capacity_up"] == 1.5
    expected = QUARTERS.actual_mw.sum(axis=1).resample("h").mean()[123:]
    np.testing.assert_allclose(results.pool.actual_mw, expected)
    with pytest.raises(digmm.InputError, match="do not add up to 20"):
        digmm.backtest(QUARTERS, step_minutes=20)


@pytest.mark.parametrize(
    ("start", "day", "block_hours", "lengths"),
    [
        ("2024-03-25", "2024-03-31", 4, [3, 4, 4, 4, 4, 4]),
        ("2024-10-21", "2024-10-27", 4, [5, 4, 4, 4, 4, 4]),
        ("2024-10-21", "2024-10-27", 1, [1] * 25),
    ],
)
def test_blocks_follow_the_markets_clocks(start, day, block_hours, lengths):
    rule = digmm.ReserveRule(block_hours=block_hours)
    timing = {"gate": "11:00", "market_zone": ZONE, "history_hours": 50}
    pool = digmm.backtest(starting(QUARTERS, start), rule=rule, **timing).pool
    held = pool.set_index("time").tz_convert(ZONE).loc[day].eval("up_mw + 3 * down_mw")
    assert (held.groupby((held != held.shift()).cumsum()).size() / 4).tolist() == lengths
    with pytest.raises(digmm.InputError, match="run over midnight"):
        digmm.backtest(
            QUARTERS, gate="11:00", rule=digmm.ReserveRule(block_hours=4, block_start_hour=23)
        )


def test_scores_by_lead_and_time_of_day_equal_naive_counts():
    wind = starting(QUARTERS, "2024-06-01")
    results = digmm.backtest(wind, gate="11:00", market_zone=ZONE, history_hours=50)
    rows, by_lead, by_time = results.reserves, results.scores_by_lead, results.scores_by_time
    naive = rows.up_mw.groupby(rows.time.dt.tz_convert(ZONE).dt.strftime("%H:%M")).mean()
    assert by_time.set_index("time_of_day").mean_up_mw.to_dict() == pytest.approx(naive.to_dict())
    assert by_lead.lead_hours.tolist() == (13.25 + np.arange(96) / 4).tolist()
    assert by_lead.mean_up_mw.tolist() == pytest.approx(naive.tolist())


def test_the_error_is_against_the_issue_that_was_known_and_late_ones_are_reported():
    wind = digmm.synthetic_wind(2, 150)
    times = wind.forecast_mw.index

    def issued(*leads_hours):
        parts = [
            (wind.forecast_mw * 10 / hours).set_axis(
                pd.MultiIndex.from_arrays(
                    [times - pd.Timedelta(hours=hours), times], names=["issue_time", "time"]
                )
            )
            for hours in leads_hours
        ]
        return replace(wind, issues_mw=pd.concat(parts))

    found = digmm.backtest(issued(40, 20, 10), history_hours=100, lead_hours=20).prediction
    np.testing.assert_allclose(found.errors.forecast_mw, wind.forecast_mw[119:] / 2)
    with pytest.raises(digmm.InputError, match="Every forecast is issued after its decision"):
        digmm.backtest(issued(10), history_hours=100)
    some = issued(40, 10)
    some = replace(some, issues_mw=some.issues_mw.drop(some.issues_mw.index[140]))
    with pytest.warns(digmm.DigmmWarning, match="issued only after their decision"):
        digmm.backtest(some, history_hours=100)


@pytest.mark.parametrize(
    ("outage", "message"),
    [
        ({"start_hour": 5}, "Give its sites or links"),
        ({"start_hour": 20, "sites": ["synthetic01"]}, "the run ends at hour 20"),
    ],
)
def test_an_outage_that_cannot_act_is_named(outage, message):
    faults = {"outages": [{"hours": 2} | outage]}
    with pytest.warns(digmm.DigmmWarning, match=message):
        digmm.backtest(digmm.synthetic_wind(3, 120), history_hours=100, lead_hours=1, faults=faults)
