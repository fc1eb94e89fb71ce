"""Late flags, refused calls, absent sites, predicting ahead, and tables of quantiles."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from support import assert_same, first_hours, inside_band, predict, real_wind

import mosaik_digmm as digmm
from mosaik_digmm.scheme import features

WIND = digmm.synthetic_wind(4, 1500, seed=9)
FORECAST, POWER, LAST = WIND.forecast_mw, WIND.actual_mw, WIND.sites[-1]


@pytest.fixture(scope="module")
def learnt():
    scheme = digmm.Scheme(WIND.rating_mw)
    scheme.run(FORECAST, POWER, until=POWER.index[1200])
    return scheme


@pytest.fixture
def scheme(learnt):
    return copy.deepcopy(learnt)


def test_flags_that_follow_the_power_within_the_lead_count(scheme):
    power = POWER.copy()
    power.iloc[1200:1212] = 0.0
    flags, in_time = (power[1200:1212] == 0), copy.deepcopy(scheme)
    in_time.run(FORECAST, power, curtailed=flags, until=POWER.index[1218])
    scheme.run(FORECAST, power, until=POWER.index[1218])
    late = scheme.run(FORECAST, power[1218:], curtailed=flags)
    assert_same(late, in_time.run(FORECAST, power[1218:]))


def test_flags_that_come_after_the_lead_get_a_warning(scheme):
    with pytest.warns(digmm.DigmmWarning, match="Flags of curtailment .* too late"):
        scheme.run(FORECAST, POWER, curtailed=POWER[1160:1170] > 0)


@pytest.mark.parametrize(
    "wrong",
    [
        {"draws": -1},
        {"until": 5},
        {"rating_mw": -POWER[1300:1301] - 1},
        {"curtailed": POWER.rename(columns={LAST: "other"})},
    ],
)
def test_a_refused_call_changes_nothing(scheme, wrong):
    for one in (scheme, digmm.Scheme(WIND.rating_mw)):
        before = pickle.dumps((one.next_time, one._fleet.snapshot(), one._shuffle.saved()))
        with pytest.raises(digmm.InputError):
            one.run(FORECAST, POWER, **wrong)
        assert pickle.dumps((one.next_time, one._fleet.snapshot(), one._shuffle.saved())) == before


def test_a_site_without_tomorrows_forecast_is_named_and_left_out_of_the_pool(scheme):
    forecast = FORECAST[:1224].copy()
    forecast.iloc[1203:, -1] = np.nan
    with pytest.warns(digmm.DigmmWarning, match=f"no forecast for '{LAST}'"):
        found = scheme.run(forecast, POWER[:1224])
    assert found.pool.forecast_mw == pytest.approx(forecast[1200:].sum(axis=1))
    backtest = digmm.backtest(digmm.WindData(POWER[:1224], forecast, WIND.rating_mw), quantiles=[])
    up_mw = digmm.required_reserve(found.pool)[0]
    assert backtest.pool["up_mw"].to_numpy()[-24:] == pytest.approx(up_mw)


@pytest.mark.parametrize("model", ["refined", "private", "paper", "bins"])
def test_a_newcomer_learns_from_its_own_history(model):
    """Its forecast is far too high, which only its history tells."""
    power, losses = POWER.assign(**{LAST: 0.4 * POWER[LAST]}), []
    scheme = digmm.Scheme(WIND.rating_mw[:-1], model=model)
    scheme.run(FORECAST.iloc[:, :-1], power.iloc[:, :-1], until=POWER.index[1300])
    scheme.add_site(LAST, 1.0)
    for since in (0, 1300):
        found = copy.deepcopy(scheme).run(FORECAST[since:1372], power[since:1372])
        losses.append(found.errors[:, -1].crps((power - FORECAST)[LAST][1300:1372]).mean())
    assert losses[0] < 0.8 * losses[1]


def test_predict_changes_nothing_and_takes_revised_forecasts(scheme, learnt):
    first = scheme.predict(FORECAST[1200:], draws=3)
    revised = scheme.predict(0.5 * FORECAST[1200:])
    assert revised.errors.forecast_mw == pytest.approx(0.5 * first.errors.forecast_mw)
    assert_same(scheme.predict(FORECAST[1200:]), first, atol=0)
    assert_same(scheme.run(FORECAST, POWER), copy.deepcopy(learnt).run(FORECAST, POWER), atol=0)


@pytest.mark.parametrize(
    "timing",
    [
        {"lead_hours": 1},
        {"lead_hours": 24},
        pytest.param({"gate": "11:00"}, marks=pytest.mark.slow),
    ],
)
def test_predict_holds_its_reliability_a_month_ahead(timing):
    wind, inside = real_wind(), []
    scheme = digmm.Scheme(wind.rating_mw, **timing)
    for start in range(2400, 8000, 720):
        scheme.run(wind.forecast_mw, wind.actual_mw, until=wind.actual_mw.index[start])
        inside.append(inside_band(wind, scheme.predict(wind.forecast_mw[start : start + 720])))
    assert 0.93 < np.mean(inside) < 0.985


def test_quantiles_come_as_a_table_by_time_and_site():
    kinds, levels = {LAST: "load"}, [0.1, 0.5, 0.9]
    wind = digmm.WindData(POWER[:1010], FORECAST[:1010], WIND.rating_mw, kinds=kinds)
    results = digmm.backtest(wind, quantiles=levels)
    table, written = results.prediction.quantiles(levels), results.quantiles
    assert table.index.equals(pd.MultiIndex.from_frame(written[["time", "site"]]))
    assert table.to_numpy() == pytest.approx(written.iloc[:, 2:].to_numpy())
    assert (table.diff(axis=1).iloc[:, 1:] >= 0).all(axis=None)
    one_step = results.prediction.at(0)
    assert one_step.quantiles(levels, "error")[0.9].tolist() == list(one_step.errors.quantile(0.9))


def test_several_levels_for_an_array_are_explained():
    errors = predict(first_hours(WIND, 1000)).errors
    with pytest.raises(digmm.InputError, match=r"prediction.quantiles\(levels\)"):
        errors.quantile([0.1, 0.9])
    with pytest.warns(digmm.DigmmWarning, match="one for each entry"):
        errors.quantile([0.1, 0.2, 0.8, 0.9])


@pytest.fixture
def add_feature(monkeypatch):
    """As if the file had been edited."""

    def forget():
        for built in (features.shared_table, features.tables, features.pool_tables):
            built.cache_clear()

    def add(table, feature):
        monkeypatch.setattr(features, table, [feature, *getattr(features, table)])
        forget()

    yield add
    forget()


@pytest.mark.parametrize(
    ("feature", "message"),
    [
        (features.Feature("mean", 1, lambda c: c.forecast), "same name"),
        (features.Feature("by_row", 1, lambda c: c.history.errors), "In the feature 'by_row'"),
        (
            features.Feature("x", 1, lambda c: c.running_mean("error", c.history.errors**2, 6)),
            "other val",
        ),
        (
            features.Feature("x", 1, lambda c: c.steps.newest(c.history.errors, 26)),
            "only up to a day",
        ),
        (
            features.Feature("x", 1, lambda c: c.steps.newest(c.history.errors, -1)),
            "only up to a day",
        ),
        (
            features.Feature("x", 1, lambda c: c.steps.steps_before(c.history.forecasts, 99)),
            "only up to a day",
        ),
    ],
)
def test_a_slip_in_a_new_feature_is_named(feature, message, add_feature):
    add_feature("LOCATION", feature)
    with pytest.raises(ValueError, match=message):
        predict(first_hours(WIND, 100))


@pytest.mark.parametrize("table", ["SHARED_COLUMNS", "LOCATION", "SCALE", "CORRECTION"])
def test_a_state_opens_after_a_feature_is_added(table, scheme, tmp_path, add_feature):
    scheme.save(tmp_path / "state")
    expected = scheme.run(FORECAST, POWER).errors.quantile(0.9)
    added = features.Feature("forecast_squared", 1, lambda c: c.forecast**2)
    add_feature(table, added)
    found = digmm.Scheme.load(tmp_path / "state").run(FORECAST, POWER).errors.quantile(0.9)
    assert 0 < np.abs(found - expected).mean() < 0.1 * np.abs(expected).mean()
