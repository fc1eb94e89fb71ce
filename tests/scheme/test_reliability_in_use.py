"""The stated reliability is the true one, whatever the meters, forecasts and loads do."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import OWN_MODELS, assert_same, needs_shared, predict, public_wind

import mosaik_digmm as digmm

pytestmark = pytest.mark.filterwarnings("ignore:Suspect values")
SETTINGS = {"history_hours": 480}


def well_forecast(hours, seed=0, sites=3):
    """Synthetic wind whose errors are small, so that a mishap stands out."""
    wind = digmm.synthetic_wind(sites, hours, seed=seed)
    forecast = (0.1 + 0.8 * wind.actual_mw).round(6)
    noise = np.random.default_rng(seed).normal(0, 0.02, forecast.shape)
    return replace(wind, forecast_mw=forecast, actual_mw=forecast + noise)


def with_daily_stops(wind, count, seed):
    rng, actual = np.random.default_rng(seed), wind.actual_mw.copy()
    for site in range(actual.shape[1]):
        for day in rng.choice(len(actual) // 24, count, replace=False):
            actual.iloc[24 * day : 24 * (day + 1), site] = 0.0
    return replace(wind, actual_mw=actual)


def pools_exceedance_ratio(wind, found):
    error_mw = wind.actual_mw.loc[found.hours].sum(axis=1) - found.pool.forecast_mw
    return np.mean(-error_mw > digmm.required_reserve(found.pool)[0] + 1e-6) / 0.025


def test_stops_that_recur_count_toward_the_reliability():
    wind = with_daily_stops(well_forecast(6000), 12, seed=0)
    assert pools_exceedance_ratio(wind, predict(wind)) < 1.4


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_they_do_so_on_public_data(seed):
    wind = public_wind("ercot8")
    wind = with_daily_stops(wind.select(wind.sites[:3]), 18, seed)
    assert pools_exceedance_ratio(wind, predict(wind)) < 1.4


def with_mishap(wind, name, rows):
    actual, forecast = wind.actual_mw.copy(), wind.forecast_mw.copy()
    if name == "late":
        forecast.iloc[rows, 0] = wind.forecast_mw.iloc[:, 0].shift(24)[rows]
    elif name == "stuck":
        forecast.iloc[rows, 0] = forecast.iloc[rows.start, 0]
    elif name == "in GW":
        forecast.iloc[rows, 0] /= 1000
    elif name == "a quarter":
        actual.iloc[rows, 0] /= 4
    else:
        actual.iloc[rows, [0, 1]] = wind.actual_mw.iloc[rows, [1, 0]].to_numpy()
    return replace(wind, actual_mw=actual, forecast_mw=forecast)


@pytest.mark.parametrize("name", ["late", "stuck", "in GW", "a quarter", "swapped"])
def test_a_bad_fortnight_is_named_and_soon_forgotten(name):
    wind, rows = well_forecast(1500), slice(800, 800 + 14 * 24)
    spoilt, times = with_mishap(wind, name, rows), wind.actual_mw.index
    with pytest.warns(digmm.DigmmWarning, match="'synthetic01', errors unlike the usual") as said:
        found = predict(spoilt, **SETTINGS)
    first = pd.Timestamp(str(said[0].message).split("usual ones, from ")[1][:19])
    assert times[rows.start] <= first < times[rows.start + 72]
    usual, unscreened = predict(wind, **SETTINGS), predict(spoilt, screen=False, **SETTINGS)
    held, held_usually, held_unscreened = (
        np.mean(digmm.required_reserve(one.errors[-168:, 0])) for one in (found, usual, unscreened)
    )
    assert held < 1.3 * held_usually < held_unscreened


def test_errors_that_stay_larger_are_learnt_in_the_end():
    wind = well_forecast(4500)
    wind = replace(wind, actual_mw=wind.actual_mw.copy())
    wind.actual_mw.iloc[800:] += np.random.default_rng(1).normal(0, 0.08, (3700, 3))
    found = predict(wind, **SETTINGS)
    error = (wind.actual_mw.clip(0, 1) - wind.forecast_mw).loc[found.hours].to_numpy()
    up, down = digmm.required_reserve(found.errors)
    assert 0.93 < ((-up <= error) & (error <= down))[-2000:].mean() < 0.98


@pytest.mark.parametrize("owners", ["one", "each"])
@pytest.mark.parametrize("timing", [{"lead_hours": 2}, {"gate": "11:00"}])
def test_mishaps_are_screened_alike_however_a_run_is_cut(timing, owners, tmp_path):
    wind = with_daily_stops(with_mishap(well_forecast(800), "late", slice(400, 600)), 3, seed=1)
    options = {"history_hours": 240, "owners": owners} | timing
    scheme = digmm.Scheme(wind.rating_mw, **options)
    for end in (300, 405, 406, 430, 450, 611, 650):
        scheme.run(wind.forecast_mw, wind.actual_mw, until=wind.actual_mw.index[end])
        scheme.save(tmp_path / "state")
        scheme = digmm.Scheme.load(tmp_path / "state")
    found = scheme.run(wind.forecast_mw, wind.actual_mw)
    assert_same(found, predict(wind, **options).at(slice(-150, None)))


def net_load(hours):
    """A synthetic town whose roofs feed in more than it draws on sunny days."""
    rng, times = np.random.default_rng(0), pd.date_range("2024-04-01", periods=hours, freq="h")
    sun = np.sin((times.hour.to_numpy() - 6) * np.pi / 12).clip(0) * rng.random(hours // 24).repeat(
        24
    )
    forecast = pd.DataFrame({"town": 6 - 12 * sun}, times)
    actual = forecast + (rng.normal(size=hours) * (0.2 + 1.5 * sun))[:, None]
    return digmm.WindData(actual, forecast, {"town": 8.0}, kinds={"town": "load"})


def test_a_load_that_reverses_is_modelled_and_settled():
    wind = net_load(3600)
    results = digmm.backtest(wind, rule=digmm.ReserveRule(reliability=0.99))
    rows = results.reserves.set_index("time")
    np.testing.assert_allclose(rows.actual_mw, wind.actual_mw.town[rows.index])
    np.testing.assert_allclose(rows.forecast_mw, wind.forecast_mw.town[rows.index], atol=1e-9)
    is_covered = rows.forecast_mw - rows.actual_mw <= rows.down_mw
    assert (rows.actual_mw < 0).mean() > 0.05
    assert is_covered.mean() > 0.98
    assert is_covered[rows.forecast_mw < 0].mean() > 0.95
    assert results.summary["stand_alone"]["coverage_down"] == pytest.approx(is_covered.mean())
    assert results.quantiles["q0.5"].min() < -3


def test_power_above_the_rating_is_scored_and_settled_as_measured():
    wind = digmm.synthetic_wind(2, 2500, seed=4)
    wind = replace(
        wind, rating_mw=0.8 * wind.rating_mw, forecast_mw=wind.forecast_mw.clip(upper=0.8)
    )
    with pytest.warns(digmm.DigmmWarning, match="power above the rating"):
        results = digmm.backtest(wind)
    rows = results.reserves
    measured_mw = wind.actual_mw.loc[rows.time.unique()].to_numpy().ravel()
    short_mw = np.maximum(measured_mw - rows.forecast_mw - rows.down_mw, 0)
    assert results.summary["stand_alone"]["coverage_down"] == pytest.approx(
        (short_mw < 1e-9).mean()
    )
    costs = results.costs.query("arrangement == 'stand_alone' and direction == 'down'")
    assert costs.query("kind == 'shortfall'").volume_mwh.sum() == pytest.approx(short_mw.sum())
    assert results.summary["promise"]["stand_alone"]["down"]["ratio_low"] > 1


@pytest.mark.parametrize("spoilt_mw", [-999.0, 700.0])
def test_what_cannot_be_power_is_not_settled(spoilt_mw):
    wind, costs = digmm.synthetic_wind(2, 400), []
    for value in (spoilt_mw, np.nan):
        wind.actual_mw.iloc[300:310, 0] = value
        costs.append(digmm.backtest(wind, history_hours=200).costs)
    pd.testing.assert_frame_equal(*costs)


@pytest.mark.parametrize("model", OWN_MODELS)
def test_a_pool_of_one_site_is_that_site(model):
    found = predict(digmm.synthetic_wind(1, 300), model=model, history_hours=200)
    np.testing.assert_array_equal(found.pool.knots_mw, found.errors.knots_mw[:, 0])


def tomorrow(wind, change, **options):
    scheme = digmm.Scheme(wind.rating_mw, kinds=wind.kinds, gate="11:00", **options)
    times, forecast = wind.actual_mw.index, wind.forecast_mw.copy()
    scheme.run(forecast, wind.actual_mw, until=times[-24])
    forecast.iloc[-24:, 0] = change(forecast.iloc[:, 0].to_numpy())
    return scheme.predict(forecast[-24:])


def test_a_fill_value_is_no_forecast():
    with pytest.warns(digmm.DigmmWarning, match="fill value is no forecast"):
        found = tomorrow(well_forecast(1080), lambda mw: -99.0)
    assert np.isnan(digmm.required_reserve(found.errors[:, 0])).all()
    np.testing.assert_allclose(found.pool.forecast_mw, found.errors.forecast_mw[:, 1:].sum(axis=1))


@pytest.mark.parametrize("owners", ["one", "each"])
def test_a_lost_forecast_gives_no_narrow_bid_to_the_site_or_the_pool(owners):
    wind = well_forecast(1080, sites=4)
    wind.forecast_mw.iloc[-25, 0] = 0.05  # so that the zeros do not set in abruptly
    with pytest.warns(digmm.DigmmWarning, match="forecast of zeros"):
        found = tomorrow(wind, lambda mw: 0.0, owners=owners)
    assert digmm.required_reserve(found.errors[:, 0])[1].min() > 0.99
    assert digmm.required_reserve(found.pool)[1].min() > 0.99


def test_a_loads_lost_forecast_holds_up_reserve():
    with pytest.warns(digmm.DigmmWarning, match="forecast of zeros"):
        found = tomorrow(net_load(1080), lambda mw: 0.0)
    assert digmm.required_reserve(found.errors[:, 0])[0].min() > 6


def test_yesterdays_forecast_delivered_again_is_named():
    with pytest.warns(digmm.DigmmWarning, match="'synthetic01', forecast of the day before"):
        tomorrow(well_forecast(1080), lambda mw: mw[-48:-24])
