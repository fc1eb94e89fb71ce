"""What every model must do."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from support import OWN_MODELS, assert_same, first_hours, inside_band, predict, with_gaps

import mosaik_digmm as digmm
from mosaik_digmm.scheme.models import BASELINES

WIND = digmm.synthetic_wind(5, 500, seed=1, rating_mw=3.0)
LONG = digmm.synthetic_wind(5, 3000, seed=2, rating_mw=3.0)


@pytest.fixture(params=OWN_MODELS)
def settings(request):
    return {"model": request.param, "history_hours": 200, "lead_hours": 6}


def assert_sound(wind, found):
    errors = found.errors
    has_forecast = np.isfinite(wind.forecast_mw.loc[found.hours].to_numpy())
    assert (np.isfinite(errors.knots_mw).all(axis=2) == has_forecast).all()
    assert (np.diff(errors.knots_mw[has_forecast]) >= 0).all()
    up, down = digmm.required_reserve(errors, 0.999)
    assert not (up > errors.forecast_mw).any()
    assert not (down > errors.rating_mw - errors.forecast_mw).any()


def rows_that_differ(one, other):
    sites, pool = (
        ~np.isclose(a.knots_mw, b.knots_mw, rtol=0, atol=0, equal_nan=True)
        for a, b in ((one.errors, other.errors), (one.pool, other.pool))
    )
    return one.hours[sites.any(axis=(1, 2)) | pool.any(axis=1)]


@pytest.mark.parametrize("lead", [1, 5, 48])
@pytest.mark.parametrize("hour", [199, 330])
def test_power_changes_nothing_before_the_lead_has_passed(settings, lead, hour):
    weekly = settings["model"] in ("marginal", "bins") and hour > 199
    first = 367 + lead if weekly else hour + lead
    wind = first_hours(WIND, first + 10)
    actual = wind.actual_mw.copy()
    actual.iloc[hour:] = 3 - actual.iloc[hour:]
    settings["lead_hours"] = lead
    changed = rows_that_differ(
        predict(wind, **settings), predict(replace(wind, actual_mw=actual), **settings)
    )
    assert changed[0] == actual.index[first], "power was used before it was due, or not when it was"


@pytest.mark.parametrize("window", [0, 3, 6])
def test_forecasts_change_nothing_before_the_window(settings, window):
    wind = first_hours(WIND, 310)
    forecast = wind.forecast_mw.copy()
    forecast.iloc[300:] = 3 - forecast.iloc[300:]
    settings["window_hours"] = window
    changed = rows_that_differ(
        predict(wind, **settings), predict(replace(wind, forecast_mw=forecast), **settings)
    )
    assert changed[0] == forecast.index[300 - window * (settings["model"] not in BASELINES)]


def test_results_start_when_the_whole_history_may_inform(settings):
    assert predict(first_hours(WIND, 210), **settings).hours[0] == WIND.actual_mw.index[200 + 6 - 1]


def test_steps_equal_a_run(settings):
    wind = with_gaps(first_hours(WIND, 230), 0.05)
    scheme, run = digmm.Scheme(wind.rating_mw, **settings), predict(wind, **settings)
    forecast, actual = wind.forecast_mw.to_numpy(), wind.actual_mw.to_numpy()
    steps = [scheme.step(forecast[t], actual[t], forecast[t + 1 :]) for t in range(230)]
    assert steps[:205] == [None] * 205
    for row, step in enumerate(steps[205:]):
        assert_same(step, run.at(row))


@pytest.mark.parametrize(
    "timing", [{}, {"lead_hours": None, "gate": "11:00", "market_zone": "UTC"}]
)
@pytest.mark.filterwarnings("ignore:There is no forecast")
def test_where_a_run_is_cut_changes_only_rounding(settings, timing):
    wind = with_gaps(first_hours(LONG, 1100), 0.02)
    forecast, actual = wind.forecast_mw.tz_localize("UTC"), wind.actual_mw.tz_localize("UTC")
    whole, cut = (digmm.Scheme(wind.rating_mw, **settings | timing) for _ in range(2))
    found = whole.run(forecast, actual)
    for end in (1, 37, 38, 215, 700, 701, 1033):
        cut.run(forecast, actual, until=forecast.index[end])
    assert_same(cut.run(forecast, actual), found.at(slice(1033 - 1100, None)))
    assert cut.traffic == whole.traffic


def test_a_cold_start_says_when_it_is_ready(settings):
    scheme = digmm.Scheme(LONG.rating_mw, **settings | {"history_hours": 0})
    assert (scheme.ready, scheme.hours_until_ready) == (False, 168 + 5)
    found = scheme.run(LONG.forecast_mw[:1200], LONG.actual_mw[:1200])
    assert scheme.ready
    assert_sound(LONG, found)
    assert 0.92 < inside_band(LONG, found).mean() < 0.99


def test_awkward_data_spoil_nothing(settings):
    wind = with_gaps(LONG, 0.03)
    actual, forecast = wind.actual_mw, wind.forecast_mw
    for frame in (actual, forecast):
        frame.iloc[:, 1] = frame.iloc[:, 0]  # two identical sites
        frame.iloc[400:750] = 0.0  # calm weeks
        frame.iloc[900:950] = np.nan
        frame.iloc[:300, 3] = np.nan  # a site with no history
    actual.iloc[:, 2] = 1.5  # stuck
    actual.iloc[:, 4] = actual.iloc[:, 4] * 1.1 - 0.05
    forecast.iloc[1000, 0] = actual.iloc[1001, 0] = np.inf
    found = predict(wind, **settings)
    assert_sound(wind, found)
    assert np.nanmean(inside_band(wind, found)[-1500:, [0, 1, 4]]) > 0.92


def test_a_site_with_no_data_at_all_does_not_stop_the_others(settings):
    wind = replace(WIND, actual_mw=WIND.actual_mw.copy(), forecast_mw=WIND.forecast_mw.copy())
    wind.actual_mw.iloc[:, :2] = wind.forecast_mw.iloc[:, 0] = np.nan
    with pytest.warns(digmm.DigmmWarning, match="no forecast for 'synthetic01'"):
        found = predict(wind, **settings)
    assert_sound(wind, found)
    assert inside_band(wind, found)[:, 2:].mean() > 0.8


def test_the_graph_changes_nothing(settings):
    other = (
        {"graph": "complete"}
        if settings["model"] == "private"
        else {"graph": "star", "consensus": "chebyshev"}
    )
    wind = with_gaps(WIND, 0.02)
    assert_same(predict(wind, **settings), predict(wind, **settings, **other), atol=1e-7)


def test_lost_messages_change_nothing(settings):
    wind = first_hours(LONG, 260)
    assert_same(
        predict(wind, **settings),
        predict(wind, **settings, faults={"message_loss": 0.2}),
        atol=1e-7,
    )


def test_results_scale_with_the_ratings(settings):
    larger = predict(WIND.scaled(dict.fromkeys(WIND.sites, 24.0)), **settings)
    np.testing.assert_allclose(
        larger.errors.knots_mw, 8 * predict(WIND, **settings).errors.knots_mw, atol=1e-4
    )


def test_memory_does_not_grow(settings):
    scheme, sizes = digmm.Scheme(LONG.rating_mw, **settings), []
    for hours in (300, 1200):
        scheme.run(LONG.forecast_mw[:hours], LONG.actual_mw[:hours])
        sizes.append(len(pickle.dumps(scheme)))
    assert sizes[1] - sizes[0] < 20  # the digits of the counters


def test_stopping_and_resuming_equals_running_through(settings, tmp_path):
    """Within the history and within an outage, from one file and from one for each MP."""
    wind = with_gaps(first_hours(WIND, 340), 0.03)
    settings["faults"] = {"outages": [{"start_hour": 90, "hours": 20, "sites": wind.sites[:1]}]}
    through = predict(wind, **settings)
    for stop in wind.actual_mw.index[[100, 303]]:
        scheme = digmm.Scheme(wind.rating_mw, **settings)
        done = len(scheme.run(wind.forecast_mw, wind.actual_mw, until=stop).hours)
        for sites in ([None], wind.sites[::-1]):
            for site in sites:
                scheme.save(tmp_path / f"{site}", site)
            resumed = digmm.Scheme.load(*(tmp_path / f"{site}" for site in sites))
            rest = resumed.run(wind.forecast_mw, wind.actual_mw)
            assert rest.hours.equals(through.hours[done:])
            assert_same(rest, through.at(slice(done, None)))
