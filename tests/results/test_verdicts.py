"""The promise and the rule of thumb, counted again from the tables of reserve."""

import numpy as np
import pandas as pd
import pytest
from support import command, with_gaps, write_wind

import mosaik_digmm as digmm

WIND = with_gaps(digmm.synthetic_wind(3, 700), 0.03)
CAPACITY = pd.Series(np.arange(700.0) % 24 * 3 + 10, WIND.actual_mw.index)


def backtest(wind=WIND, prices=None, history_hours=200, **rule):
    rule = digmm.ReserveRule(**rule)
    return digmm.backtest(wind, model="bins", history_hours=history_hours, rule=rule, prices=prices)


def with_ratings(results):
    sites = results.reserves.assign(rating=results.reserves.site.map(WIND.rating_mw))
    pool = results.pool.assign(rating=results.pool.time.map(sites.groupby("time").rating.sum()))
    return {"stand_alone": sites, "pool": pool}


@pytest.mark.parametrize(
    "products", [{}, {"block_hours": 4, "block_need": "largest", "bid_step_mw": 0.1}]
)
def test_misses_are_counted_where_they_were_possible(products):
    prices = digmm.Prices(capacity=CAPACITY)
    results = backtest(prices=prices, reliability=0.9, reliability_up="cheapest", **products)
    for arrangement, table in with_ratings(results).items():
        rows = table.dropna()
        for direction, sign in (("up", -1), ("down", 1)):
            end = rows.forecast_mw + sign * rows[f"{direction}_mw"]
            possible = (end / rows.rating).between(0.02, 0.98, "neither")
            missed = possible & (sign * (rows.actual_mw - end) > 1e-9)
            allowed = possible * (rows.time.map(CAPACITY) / 400 if direction == "up" else 0.1)
            found = results.summary["promise"][arrangement][direction]
            assert 0 < missed.sum() == found["misses"]
            assert len(rows) > possible.sum() == found["possible_steps"]
            assert found["ratio"] == pytest.approx(missed.sum() / allowed.sum())

            levels = results.promise.query("arrangement == @arrangement & direction == @direction")
            edges = [*levels.forecast_from_pu, 2]
            by_level = np.histogram((rows.forecast_mw / rows.rating)[missed], edges)[0]
            assert levels.misses.tolist() == by_level.tolist()
            assert levels.promised_misses.sum() == pytest.approx(allowed.sum())


@pytest.mark.parametrize(
    ("rule", "share", "base"),
    [({}, 0.2, "rating"), ({"thumb_share": 0.3, "thumb_of": "forecast"}, 0.3, "forecast_mw")],
)
def test_the_rule_of_thumb_holds_its_share(rule, share, base):
    results = backtest(**rule)
    tables = with_ratings(results)
    errors = tables["stand_alone"].eval("actual_mw - forecast_mw").fillna(0)
    pooled = tables["pool"].time.map(errors.groupby(tables["stand_alone"].time).sum())
    for (arrangement, rows), error in zip(tables.items(), (errors, pooled), strict=True):
        up = np.minimum(share * rows[base], rows.forecast_mw)
        down = np.minimum(share * rows[base], rows.rating - rows.forecast_mw)
        short = (-error - up).clip(lower=0) + (error - down).clip(lower=0)
        cost = (10 * (up + down) + 400 * short).sum()
        found = results.summary["baselines"]["rule_of_thumb"][arrangement]
        assert found["cost"] == pytest.approx(cost)
        assert found["saving"] == pytest.approx(cost - results.summary[arrangement]["cost"])


def test_only_a_changed_rule_of_thumb_changes_the_fingerprint():
    default = backtest().summary["fingerprint"]
    assert backtest(thumb_share=0.2).summary["fingerprint"] == default
    assert backtest(thumb_share=0.1).summary["fingerprint"] != default


def test_a_level_that_the_history_cannot_support_is_warned_of():
    wind = digmm.synthetic_wind(3, 3030)
    with pytest.warns(digmm.DigmmWarning, match=r"99\.9 % .* 960 hours .* of 3,000 or more"):
        backtest(wind, history_hours=960, reliability_down=0.999)
    with pytest.warns(digmm.DigmmWarning, match=r"99\.9 %"):
        backtest(prices=digmm.Prices(shortfall=10_000), reliability="cheapest")
    backtest(wind, history_hours=3000, reliability=0.999)
    backtest(wind, history_hours=960, reliability=0.99)
    backtest(history_hours=24)


@pytest.mark.usefixtures("blank_plots")
def test_the_terminal_and_the_page_give_the_verdict(tmp_path, capsys):
    wind = digmm.synthetic_wind(3, 1500)
    wind.actual_mw.iloc[1000:] = wind.actual_mw.iloc[1000:] * np.linspace(1, 0, 500)[:, None] ** 2
    folder = write_wind(tmp_path / "wind", wind)
    files = [f"--{kind}={folder / kind}.csv" for kind in ("actual", "forecast", "sites")]
    assert command("backtest", *files, "--model", "marginal", "--out", tmp_path) is None
    said = capsys.readouterr().out
    assert "failed too often" in " ".join(said.split())
    assert "failed too often" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(pd.read_csv(tmp_path / "promise.csv")) == 20
