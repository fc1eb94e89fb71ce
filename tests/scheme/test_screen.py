"""What the screen finds, what it leaves, and meters that are late."""

import contextlib
import copy
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import SHARED, assert_same, first_hours, needs_shared, predict

import mosaik_digmm as digmm

pytestmark = pytest.mark.filterwarnings("error::mosaik_digmm.errors.DigmmWarning")
WIND = digmm.synthetic_wind(3, 700, seed=5, rating_mw=3000.0)
WIND.actual_mw.iloc[390:480, 0] = WIND.forecast_mw.iloc[390:480, 0] = np.linspace(1500, 2400, 90)
SITE, TIMES, SHORT = WIND.sites[0], WIND.actual_mw.index, {"history_hours": 200}


def spoilt(name, spoil, hours=24, wind=WIND, site=SITE, first=400):
    frame = getattr(wind, name).copy()
    rows = frame.index[first : first + hours]
    frame.loc[rows, site] = spoil(frame.loc[rows, site])
    return replace(wind, **{name: frame})


@pytest.mark.parametrize(
    ("name", "spoil", "fault", "hours_learnt"),
    [
        ("actual_mw", lambda mw: 0 * mw - 99.9, "fill value", 0),
        ("actual_mw", lambda mw: 1000 * mw, "power in another unit", 0),
        ("actual_mw", lambda mw: 0 * mw + 1234, "stuck value", 6),
        ("actual_mw", lambda mw: 0 * mw, "zeros against the forecast", 2),
        ("forecast_mw", lambda mw: 0 * mw, "forecast of zeros", 2),
        ("forecast_mw", lambda mw: 1000 * mw, "forecast above the rating", 0),
        ("forecast_mw", lambda mw: 0 * mw - 9999, "fill value in the forecast", 0),
    ],
)
def test_a_fault_is_named_and_counts_as_blank(name, spoil, fault, hours_learnt):
    wind, first = spoilt(name, spoil), 400 + hours_learnt
    named = f"'{SITE}', {fault}, from {TIMES[first]} to {TIMES[423]}"
    with pytest.warns(digmm.DigmmWarning, match=named):
        found = digmm.Scheme(wind.rating_mw, **SHORT).run(wind.forecast_mw, wind.actual_mw, draws=3)
    blank = spoilt("actual_mw", lambda mw: mw * np.nan, 424 - first, wind, first=first)
    scheme = digmm.Scheme(wind.rating_mw, **SHORT)
    with warnings.catch_warnings(action="ignore"):  # The spoilt forecast is still named.
        expected = scheme.run(blank.forecast_mw, blank.actual_mw, draws=3)
    assert_same(found, expected)
    np.testing.assert_allclose(found.scenarios_mw, expected.scenarios_mw, atol=1e-6)


def test_with_the_screen_off_late_power_in_another_unit_is_still_named():
    scheme = digmm.Scheme(WIND.rating_mw, **SHORT, screen=False)
    scheme.run(WIND.forecast_mw[:410], WIND.actual_mw[:400])
    in_kw = spoilt("actual_mw", lambda mw: 1000 * mw, hours=5).actual_mw
    with pytest.warns(digmm.DigmmWarning, match=f"'{SITE}' are over twice its rating"):
        scheme.run(WIND.forecast_mw[:411], in_kw[:405])


def test_a_backtest_lists_them_and_still_settles_them(tmp_path, blank_plots):
    wind = spoilt("actual_mw", lambda mw: 0 * mw)
    with pytest.warns(digmm.DigmmWarning, match="zeros against the forecast") as said:
        results = digmm.backtest(wind, out=tmp_path, **SHORT)
    assert len(said) == 1
    written = pd.read_csv(tmp_path / "suspects.csv")
    assert written[["site", "steps"]].to_numpy().tolist() == [[SITE, 22]]
    assert "zeros against" in (tmp_path / "report.html").read_text()
    assert results.summary["unmeasured_site_hours"] == 0
    unscreened = digmm.backtest(wind, screen=False, **SHORT)
    assert unscreened.suspects is None
    assert unscreened.pool.up_mw[-100:].mean() > results.pool.up_mw[-100:].mean()


def test_a_short_trip_a_calm_and_flagged_zeros_are_not_suspect():
    trip = spoilt("actual_mw", lambda mw: 0 * mw, 2)
    calm = spoilt("forecast_mw", lambda mw: 0 * mw, 48, spoilt("actual_mw", lambda mw: 0 * mw, 48))
    for wind in (trip, calm):
        screened, unscreened = (predict(wind, **SHORT, screen=on) for on in (True, False))
        assert_same(screened.at(slice(-100, None)), unscreened.at(slice(-100, None)))
    wind = spoilt("actual_mw", lambda mw: 0 * mw)
    flags = wind.actual_mw != WIND.actual_mw
    assert digmm.backtest(replace(wind, curtailed=flags), **SHORT).suspects is None


def test_step_by_step_a_run_is_named_once_and_screened_alike():
    wind = first_hours(spoilt("actual_mw", lambda mw: 0 * mw), 460)
    forecast, power = wind.forecast_mw.to_numpy(), wind.actual_mw.to_numpy()
    scheme = digmm.Scheme(wind.rating_mw, lead_hours=1, **SHORT)
    with pytest.warns(digmm.DigmmWarning, match="zeros against") as said:
        steps = [scheme.step(forecast[t], power[t], forecast[t + 1 :]) for t in range(460)]
    assert len(said) == 1
    with pytest.warns(digmm.DigmmWarning, match="zeros against"):
        assert_same(steps[-1], predict(wind, lead_hours=1, **SHORT).at(-1), atol=1e-6)


def test_tomorrows_forecast_of_zeros_is_named_and_its_band_allows_for_wind():
    scheme = digmm.Scheme(WIND.rating_mw, **SHORT)
    scheme.run(WIND.forecast_mw, WIND.actual_mw, until=TIMES[400])
    with pytest.warns(digmm.DigmmWarning, match="forecast of zeros.*sized from a suspect forecast"):
        found = scheme.predict(spoilt("forecast_mw", lambda mw: 0 * mw).forecast_mw[400:424])
    assert digmm.required_reserve(found.errors)[1][:, 0].min() > 1500


@pytest.mark.parametrize("follows", [True, False])
def test_an_outage_by_rating_asks_at_once_for_the_forecast_to_follow(follows):
    wind = spoilt("actual_mw", lambda mw: 0.8 * mw)
    wind = spoilt("forecast_mw", lambda mw: 0.8 * mw, wind=wind) if follows else wind
    ratings = pd.DataFrame({SITE: [2400.0, 3000.0]}, TIMES[[400, 424]])
    scheme = digmm.Scheme(wind.rating_mw, **SHORT)
    said = pytest.warns(digmm.DigmmWarning, match="the forecast must follow")
    with contextlib.nullcontext() if follows else said:
        scheme.run(wind.forecast_mw, wind.actual_mw, rating_mw=ratings, until=TIMES[401])


def test_late_meters_at_a_lead_are_a_longer_lead():
    late = predict(WIND, lead_hours=1, meter_delay_hours=5, **SHORT)
    assert_same(late, predict(WIND, lead_hours=6, **SHORT), atol=0)


def test_meters_that_are_a_day_late_are_learnt_if_that_is_said(tmp_path):
    settings = SHORT | {"gate": "11:00", "meter_delay_hours": 24}
    scheme, whole = digmm.Scheme(WIND.rating_mw, **settings), predict(WIND, **settings)
    for day in range(15, 20):
        power = WIND.actual_mw[: 24 * day - 13 - 24]
        found = scheme.run(WIND.forecast_mw[: 24 * (day + 1)], power)
        scheme.save(tmp_path / "state")
        scheme = digmm.Scheme.load(tmp_path / "state")
    last = whole.hours.get_loc(found.hours[-1])
    assert_same(found, whole.at(slice(last - 23, last + 1)), atol=1e-6)


def test_a_call_with_nothing_new_or_half_a_day_says_so():
    scheme = digmm.Scheme(WIND.rating_mw, gate="11:00", **SHORT)
    scheme.run(WIND.forecast_mw[:360], WIND.actual_mw[:360])
    with pytest.warns(digmm.DigmmWarning, match="nothing is predicted"):
        scheme.run(WIND.forecast_mw[:360], WIND.actual_mw[:360])
    with pytest.warns(digmm.DigmmWarning, match="no forecast for 'synthetic01', 'synthetic02'"):
        scheme.predict(WIND.forecast_mw[360:384] * np.nan)
    with pytest.warns(digmm.DigmmWarning, match="before until"):
        scheme.run(WIND.forecast_mw[:372], until=TIMES[384])


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("day", [41, 49, 65])
def test_a_week_after_a_mishap_the_pool_holds_about_what_it_would_have(day):
    files = (SHARED / "data" / "elia5" / f"{n}.csv" for n in ("actual", "forecast", "sites"))
    wind = digmm.read_wind(*files, step_minutes=15)
    timing = {"step_minutes": 15, "gate": "11:00", "market_zone": "Europe/Brussels"}
    scheme = digmm.Scheme(wind.rating_mw, history_hours=900, **timing)
    warnings.filterwarnings("ignore", "Suspect values")
    scheme.run(wind.forecast_mw, wind.actual_mw, until=wind.actual_mw.index[96 * (day - 1)])
    for name, sites, days, spoil in (
        ("actual_mw", "offshore", 3, lambda mw: 0 * mw),
        ("forecast_mw", "offshore", 1, lambda mw: 0 * mw),
        ("actual_mw", wind.sites, 1, lambda mw: 1000 * mw),
        ("actual_mw", wind.sites, 1, lambda mw: 0 * mw - 99.9),
    ):
        held_mw = []
        for one in (spoil, lambda mw: mw * np.nan):
            given = first_hours(
                spoilt(name, one, 96 * days, wind, sites, 96 * day), 96 * (day + days + 8)
            )
            pool = copy.deepcopy(scheme).run(given.forecast_mw, given.actual_mw).pool[-96:]
            held_mw.append(np.mean(digmm.required_reserve(pool), axis=1))
        assert (held_mw[0] < 1.15 * held_mw[1]).all()
