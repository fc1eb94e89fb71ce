"""The report where the schedule is not the forecast, and what it says each part is worth."""

import base64
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mosaik_digmm as digmm
from mosaik_digmm.cli.printing import say_summary
from mosaik_digmm.report import wording, worth_wording
from mosaik_digmm.report.explorer import explorer_data
from mosaik_digmm.report.page import render_report

pytestmark = pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
SITES = ["hill", "town", "coast"]


def fleet():
    """Its forecasts are too low, so that the median lies far from them."""
    wind = digmm.synthetic_wind(3, 24 * 20, seed=3, rating_mw=2.0)
    actual, forecast = (one.set_axis(SITES, axis=1) for one in (wind.actual_mw, wind.forecast_mw))
    actual.iloc[-30:-27, 0] = np.nan
    kinds = dict(zip(SITES, ("wind", "load", "wind"), strict=True))
    return digmm.WindData(actual, 0.6 * forecast, pd.Series(2.0, SITES), kinds=kinds)


def backtest(prices, lead_hours=None, **rule):
    return digmm.backtest(
        fleet(),
        prices=prices,
        rule=digmm.ReserveRule(**rule),
        gate="11:00",
        history_hours=24 * 12,
        intraday_lead_hours=lead_hours,
    )


@pytest.fixture(scope="module")
def updated():
    energy = {"day_ahead": 50, "imbalance_up": 60, "imbalance_down": 40}
    prices = digmm.Prices(**energy, sites={"coast": {"capacity": 11}})
    return backtest(prices, 2, schedule="median", reliability=0.8)


def exceeded(rows):
    """Of rows with the error as infeed."""
    return (-rows.error_mw > rows.up_mw + 1e-9) | (rows.error_mw > rows.down_mw + 1e-9)


def with_errors(results):
    rows = results.reserves
    sign = np.where(rows.site == "town", -1, 1)
    return rows.assign(error_mw=sign * (rows.actual_mw - rows.schedule_mw))


def test_exceedances_are_those_of_the_schedule_in_each_pool_and_site(updated):
    rows, series = with_errors(updated), explorer_data(updated)["series"]
    assert [one["name"] for one in series] == ["The pool of hill, town", *SITES]
    pooled = rows.assign(**updated.pool_shares[["up_mw", "down_mw"]]).query("site != 'coast'")
    tables = [pooled.groupby("time")[["up_mw", "down_mw", "error_mw"]].sum(min_count=2)]
    tables += [rows[rows.site == site] for site in SITES]
    for one, table in zip(series, tables, strict=True):
        assert one["exceeded"] == np.flatnonzero(exceeded(table)).tolist() != []
    codes = np.frombuffer(base64.b64decode(series[3]["codes"]), "<i2").reshape(6, -1)
    expected_mw = tables[3][["schedule_mw", "day_ahead_mw"]].T
    np.testing.assert_allclose(codes[4:] * series[3]["unit_mw"], expected_mw, atol=1e-3)
    marks = digmm.plot_week(updated, "coast").axes[0].lines[-1].get_ydata()
    week = tables[3][-168:]
    assert marks.tolist() == week.actual_mw[exceeded(week)].tolist()


def test_the_density_and_the_trajectories_lie_around_the_schedule():
    results = backtest(digmm.Prices(), schedule="median")
    axes = digmm.plot_density(results, "coast").axes[1]
    error_mw, density = axes.lines[0].get_data()
    assert axes.get_xlabel() == "Power minus schedule at coast (MW)"
    below, above = (np.trapezoid(density[s], error_mw[s]) for s in (error_mw < 0, error_mw > 0))
    assert max(below, above) == pytest.approx(0.48, abs=0.04)
    running = digmm.plot_paths(results).axes[1]
    day = with_errors(results).set_index("time").loc[running.get_xlabel()]
    assert running.lines[-1].get_ydata()[-1] == pytest.approx(day.error_mw.sum())


def test_dear_reserve_is_the_headline_and_all_fits_a_screen(updated, capsys):
    rows = with_errors(updated).assign(pool=lambda rows: rows.site == "coast")
    rows["traded_mw"] = np.where(rows.site == "town", -1, 1) * (
        rows.schedule_mw - rows.day_ahead_mw
    )
    net = rows.groupby(["pool", "time"])[["error_mw", "traded_mw"]].sum().abs().sum()
    unreserved = wording.number(10 * net.error_mw + 0.1 * net.traded_mw)
    say_summary(updated.summary, Path("out"))
    printed = capsys.readouterr().out
    assert len(printed.splitlines()) <= 24
    assert max(map(len, printed.splitlines())) <= 80
    for text in (printed, re.sub("<[^>]+>", " ", render_report(updated).split("<script")[0])):
        words = " ".join(text.split())
        assert (
            f"no reserve would have been cheapest: the pool would have paid {unreserved}" in words
        )
        assert "Reserve does not pay -" in words
        assert "Update pays" in words


def test_no_reserve_and_a_gain_are_told_without_a_percentage():
    results = backtest(digmm.Prices(day_ahead=50, imbalance=80), reliability=0)
    gain = 30 * with_errors(results).error_mw.sum()
    assert wording.answer(results.summary).startswith(
        f"Each on its own, the sites held no reserve. Their error cost -{gain:,.0f}, as much as"
    )
    assert worth_wording.headline(results.summary) == ""
    assert {row[1] for row in worth_wording.rows(results.summary)} == {"no effect"}
    assert "No reserve was held" in render_report(results)


@pytest.mark.parametrize(
    ("cost", "spelt"), [(200, "25.0\N{NO-BREAK SPACE}%"), (1, "50.0"), (-200, "50.0")]
)
def test_a_saving_is_a_share_only_of_a_cost_well_above_0(updated, cost, spelt):
    best = {"stand_alone": {"cost": cost, "saving": 50, "saving_interval": [-10, 70]}}
    summary = updated.summary | {"baselines": {"bins": best}, "best_baseline": "bins"}
    expected = f"or {spelt} less than the best baseline, bins (which may be chance)"
    assert expected in wording.answer(summary)


def test_the_nominal_reliability_is_that_of_the_steps_and_the_direction_that_hold_reserve():
    times = fleet().actual_mw.index
    capacity = pd.Series(np.where(times.hour < 12, 40.0, 500.0), times)
    results = backtest(digmm.Prices(capacity), reliability="cheapest", reliability_down=0)
    words = " ".join(wording.answer(results.summary).split())
    assert "of the time upward, for a nominal 90.0 %" in words
    assert wording.reliability_rows(results.summary)[1][-1] == "none held"
