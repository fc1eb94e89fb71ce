import copy
import functools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import (
    SHARED,
    errors_mw,
    first_hours,
    inside_band,
    judged,
    needs_shared,
    predict,
    public_wind,
    real_wind,
)

import mosaik_digmm as digmm

CHANGE, MONTH = 2000, 720


def test_refined_is_reliable_and_cheaper_than_the_baselines_on_real_data():
    summary = digmm.backtest(real_wind(), quantiles=[]).summary
    assert min(summary[held]["coverage_both"] for held in ("stand_alone", "pool")) > 0.945
    assert summary["promise"]["stand_alone"]["up"]["ratio"] < 1.6
    for baseline in summary["baselines"].values():
        assert baseline["stand_alone"]["saving_interval"][0] > 0


@pytest.mark.slow
def test_neighbours_data_help_an_hour_ahead():
    loss = {}
    for model in ("refined", "private", "alone"):
        found = predict(real_wind(), model=model, lead_hours=1)
        loss[model] = (
            found.errors.crps(errors_mw(real_wind(), found)) / found.errors.rating_mw
        ).mean()
    assert loss["refined"] < 0.98 * loss["alone"]
    assert loss["private"] < 0.99 * loss["alone"]


@functools.cache
def before_the_change(seed, lead, scale):
    """The scheme a day before it, when no forecast shows it yet, and the first site's hits."""
    wind = digmm.synthetic_wind(3, CHANGE, seed=seed)
    for frame in (wind.actual_mw, wind.forecast_mw):
        frame.iloc[:, 0] *= scale
    scheme = digmm.Scheme(wind.rating_mw, lead_hours=lead)
    found = scheme.run(wind.forecast_mw, wind.actual_mw, until=wind.actual_mw.index[-24])
    return scheme, inside_band(wind, found)[:, 0]


@pytest.mark.parametrize(
    ("change", "lead"),
    [
        ("errors double", 24),
        pytest.param("output halves", 24, marks=pytest.mark.slow),
        pytest.param("output doubles", 1, marks=pytest.mark.slow),
    ],
)
def test_coverage_is_back_within_two_points_30_days_after_a_change(lead, change):
    """One site changes in each of several fleets, so that a month's coverage is not just luck."""
    before, after = [], []
    for seed in range(4):
        wind = digmm.synthetic_wind(3, CHANGE + 2 * MONTH, seed=seed)
        actual, forecast = wind.actual_mw.iloc[:, 0], wind.forecast_mw.iloc[:, 0]
        if change == "errors double":
            forecast[CHANGE:] = (2 * forecast - actual).clip(0, 1)[CHANGE:]
        else:
            for series in (actual, forecast):
                series[slice(CHANGE, None) if change == "output halves" else slice(CHANGE)] *= 0.5
        wind.actual_mw.iloc[:, 0], wind.forecast_mw.iloc[:, 0] = actual, forecast
        scheme, earlier = before_the_change(seed, lead, 0.5 if change == "output doubles" else 1)
        found = copy.deepcopy(scheme).run(wind.forecast_mw, wind.actual_mw)
        inside = np.append(earlier, inside_band(wind, found)[:, 0])
        before.append(inside[: -2 * MONTH].mean())
        after.append(inside[-MONTH:].mean())
    assert np.mean(after) == pytest.approx(np.mean(before), abs=0.02)
    assert np.mean(after) > 0.93


def test_a_declared_rating_takes_effect_at_once():
    wind = digmm.synthetic_wind(3, 2500)
    larger, scheme = wind.scaled({wind.sites[0]: 2.0}), digmm.Scheme(wind.rating_mw)
    scheme.run(wind.forecast_mw[:1500], wind.actual_mw[:1500])
    scheme.set_rating(wind.sites[0], 2.0)
    found = scheme.run(larger.forecast_mw, larger.actual_mw[1500:])
    assert inside_band(larger, found)[:, 0].mean() == pytest.approx(0.95, abs=0.025)
    assert found.pool.rating_mw[0] == 4


def test_the_band_widens_while_measurements_are_out():
    wind = first_hours(real_wind(), 3700)
    dark = wind.actual_mw.copy()
    dark.iloc[3000:3700, 0] = np.nan
    found = predict(replace(wind, actual_mw=dark), lead_hours=1)
    assert inside_band(wind, found)[3000 - 960 : 3700 - 960, 0].mean() > 0.88


@pytest.mark.parametrize(("model", "bins"), [("marginal", 1), ("bins", 10)])
def test_the_baselines_are_quantiles_of_past_errors(model, bins):
    wind = real_wind().scaled(dict.fromkeys(real_wind().sites, 1.0))
    found = predict(wind, model=model, history_hours=8000, screen=False).errors[:168, 0]
    forecast = wind.forecast_mw.iloc[:8000, 0]
    error, edges = (
        wind.actual_mw.iloc[:8000, 0] - forecast,
        forecast.quantile(np.arange(1, bins) / bins),
    )
    table = error.groupby(np.searchsorted(edges, forecast)).quantile(0.9)
    expected = np.minimum(table[np.searchsorted(edges, found.forecast_mw)], 1 - found.forecast_mw)
    assert np.median(np.abs(found.quantile(0.9) - expected)) < 0.005


def test_the_persistence_baseline_is_least_squares_with_binned_residuals():
    wind = real_wind().scaled(dict.fromkeys(real_wind().sites, 1.0))
    found = predict(wind, model="persistence", history_hours=8000, lead_hours=2, screen=False)
    power, forecast = (table.iloc[:, 0].clip(0, 1) for table in (wind.actual_mw, wind.forecast_mw))
    X = np.column_stack([(power - forecast).shift(2), power.shift(2) - forecast])
    weights = np.linalg.lstsq(X[2:8000], (power - forecast)[2:8000])[0]
    corrected = (forecast + X @ weights).clip(0, 1)
    past, edges = corrected[2:8000], corrected[2:8000].quantile(np.arange(1, 10) / 10)
    table = (power[2:8000] - past).groupby(np.searchsorted(edges, past)).quantile(0.9)
    coming = corrected[found.hours[:160]]
    expected = np.minimum(coming + table[np.searchsorted(edges, coming)].to_numpy(), 1)
    assert np.median(np.abs(found.errors[:160, 0].power_quantile(0.9) - expected)) < 0.005


@needs_shared
@pytest.mark.parametrize(
    "left_out",
    [["nrel17", "belgium2", "norway2", "gefcom10"], pytest.param([], marks=pytest.mark.slow)],
    ids=["smaller", "all"],
)
def test_the_public_sets_beat_tuned_rivals_and_keep_the_promise(left_out):
    rivals = pd.read_csv(SHARED / "judge" / "rivals.csv").query("set not in @left_out")
    best = rivals.groupby(["set", "timing"])[["pinball", "cost", "cost99"]].min()
    scores = pd.DataFrame([judged(*case) for case in best.index], best.index)
    ratios = scores[best.columns] / best
    assert ratios.mean().max() < 0.975
    assert ratios.max(axis=None) < 1.04
    day_ahead = scores[scores.index.get_level_values("timing").str.contains("gate|24")]
    for level, bound in (("975", 1.15), ("99", 1.25), ("999", 2.0)):
        # A case with no miss at all must not make up for the others.
        misses = day_ahead[[f"up{level}", f"down{level}"]].clip(lower=0.2)
        assert np.exp(np.log(misses).mean()).max() < bound
    assert scores[["up975", "down975"]].max(axis=None) < 1.6


@needs_shared
@pytest.mark.slow
def test_the_public_sets_score_as_they_did_in_the_second_release():
    released = pd.read_csv(Path(__file__).with_name("version2") / "scores.csv")
    released = released.query("model == 'refined'").set_index(["set", "timing"])
    losses = ["pinball", "cost", "cost99"]
    scores = pd.DataFrame([judged(*case) for case in released.index], released.index)
    ratios = scores[losses] / released[losses]
    assert ratios.mean().max() <= 1.003
    assert ratios.max(axis=None) <= 1.02


@needs_shared
def test_privacy_costs_little():
    """It follows the test above so that the same worker has the refined model's scores."""
    cases = [("rts4", "lead 24"), ("europe11", "lead 24"), ("europe11", "lead 1")]
    ratios = [judged(*case, "private")["cost"] / judged(*case)["cost"] for case in cases]
    assert np.mean(ratios) < 1.03
    assert max(ratios) < 1.06


@needs_shared
def test_the_pool_is_reliable_and_far_smaller():
    summary = digmm.backtest(public_wind("europe11"), quantiles=[]).summary
    pool, alone = summary["pool"], summary["stand_alone"]
    assert pool["coverage_both"] > 0.945
    assert pool["up_mw"] + pool["down_mw"] <= 0.8 * (alone["up_mw"] + alone["down_mw"])
    expected = judged("europe11", "lead 24")["cost"]
    assert summary["scores"]["cost_pu"] == pytest.approx(expected, rel=2e-3)


def test_the_band_is_back_near_its_usual_width_two_days_after_a_run_of_misses():
    wind = digmm.synthetic_wind(3, 2600, seed=3)
    actual = wind.actual_mw.copy()
    actual.iloc[2400:2412] = 1 - wind.forecast_mw.iloc[2400:2412].round()
    scheme = digmm.Scheme(wind.rating_mw)
    scheme.run(wind.forecast_mw, wind.actual_mw, until=actual.index[2400])
    calm, after = (
        copy.deepcopy(scheme).run(wind.forecast_mw, power).errors[-116:]
        for power in (wind.actual_mw, actual)
    )
    usual, width = (one.quantile(0.975) - one.quantile(0.025) for one in (calm, after))
    assert width.mean() < 1.2 * usual.mean()


def test_the_band_holds_in_the_last_hour_of_daily_forecasts():
    """The forecast lags by half an hour, so the next hour's tells much, and is missed at 23:00."""
    wind = digmm.synthetic_wind(4, 24 * 160)
    forecast = wind.forecast_mw
    actual = 0.1 * wind.actual_mw + 0.45 * (forecast + forecast.shift(-1).ffill())
    wind, scheme = replace(wind, actual_mw=actual), digmm.Scheme(wind.rating_mw)
    scheme.run(forecast[: 24 * 60], actual[: 24 * 60])
    days = (slice(24 * day, 24 * day + 24) for day in range(60, 160))
    inside = np.array([inside_band(wind, scheme.run(forecast[d], actual[d])) for d in days])
    assert inside[:, 23].mean() > 0.92
    assert 0.94 < inside[:, :21].mean() < 0.98
