"""Further inputs, in the library. All weather here is synthetic."""

import copy
import pickle
import runpy

import numpy as np
import pandas as pd
import pytest
from support import ROOT, SHARED, assert_same, inside_band, needs_shared, predict, synthetic_weather

import mosaik_digmm as digmm
from mosaik_digmm.network.network import Network

WIND = synthetic_weather(3, 3000)
POWER, WEATHER, NAMES = WIND.actual_mw, dict(WIND.inputs), list(WIND.inputs)
SHORT = {"history_hours": 100}


def run(inputs=WEATHER, forecast=None, power=POWER, hours=3000, **settings):
    scheme = digmm.Scheme(WIND.rating_mw, inputs=list(inputs), **settings)
    return scheme.run(forecast, power[:hours], inputs={n: one[:hours] for n, one in inputs.items()})


def loss(found, power=POWER):
    return np.nanmean(found.errors.crps(power.loc[found.hours] - found.errors.forecast_mw))


@pytest.fixture(scope="module")
def learnt():
    scheme = digmm.Scheme(WIND.rating_mw, inputs=NAMES)
    return scheme, scheme.run(None, POWER, inputs=WEATHER)


def test_the_power_curve_its_wake_and_its_shut_down_are_learnt(learnt):
    scheme, found = learnt
    assert 0.93 < inside_band(WIND, found).mean() < 0.99

    def forecast_mw(speed, from_west):
        times = pd.date_range(scheme.next_time, periods=12, freq="h")
        east = pd.DataFrame({"all": speed if from_west else -speed}, times)
        return scheme.predict(inputs={"u100": east, "v100": 0 * east}).errors.forecast_mw[6].mean()

    assert forecast_mw(2, False) < 0.05
    assert forecast_mw(15, False) > 0.85
    assert forecast_mw(15, True) < 0.7
    assert forecast_mw(26, False) < 0.3


def test_speed_and_direction_serve_as_the_vector_does(learnt):
    u, v = WEATHER.values()
    polar = {"speed": np.hypot(u, v), "direction": np.degrees(np.arctan2(-u, -v)) % 360}
    assert_same(run(polar, hours=1100).at(slice(100)), learnt[1].at(slice(100)), atol=1e-6)


@pytest.mark.parametrize("timing", [{"lead_hours": 5}, {"gate": "11:00"}])
def test_nothing_is_seen_before_its_time(timing):
    plain, first = run(hours=400, **SHORT, **timing), POWER.index[312]
    later = {
        name: one.mask(one.index.to_series() >= first, -one, axis=0)
        for name, one in WEATHER.items()
    }
    power = POWER.mask(POWER.index.to_series() >= first, 1 - POWER, axis=0)
    for changes, rows in (({"inputs": later}, (309, 312)), ({"power": power}, (317, 336))):
        other = run(hours=400, **changes, **SHORT, **timing)
        differs = (other.errors.knots_mw != plain.errors.knots_mw).any(axis=(1, 2))
        assert plain.hours[differs][0] == POWER.index[rows["gate" in timing]]


def test_an_issue_from_after_the_decision_is_not_used():
    def issued(table):
        ahead = {hours: table.index - pd.Timedelta(hours=hours) for hours in (30, 20)}
        return pd.concat(
            [table.assign(issue_time=ahead[30]), (-table).assign(issue_time=ahead[20])]
        )

    scheme = digmm.Scheme(WIND.rating_mw, inputs=NAMES, **SHORT)
    found = scheme.run(
        None, POWER[:300], inputs={n: issued(one[:300]) for n, one in WEATHER.items()}
    )
    assert_same(found, run(hours=300, **SHORT))


@pytest.mark.parametrize("model", ["refined", "private", "alone"])
def test_steps_and_a_saved_state_equal_one_run(model, tmp_path):
    scheme = digmm.Scheme(WIND.rating_mw, inputs=NAMES, model=model, **SHORT)
    scheme.run(None, POWER, inputs=WEATHER, until=POWER.index[200])
    for site in WIND.sites:
        scheme.save(tmp_path / site, site)
    scheme = digmm.Scheme.load(*(tmp_path / site for site in WIND.sites))
    for t in range(200, 230):
        found = scheme.step(None, POWER.iloc[t], inputs={n: one[t:] for n, one in WEATHER.items()})
    assert_same(found, run(hours=240, model=model, **SHORT).at(229 - 123), atol=1e-6)


def test_with_private_no_input_leaves_its_mp(monkeypatch):
    types, original = set(), Network.sum
    monkeypatch.setattr(Network, "collect", lambda *_: pytest.fail("collect reveals single MPs"))
    monkeypatch.setattr(Network, "sum", lambda self, v: types.add(v.dtype) or original(self, v))
    run(hours=150, model="private", **SHORT)
    assert types == {np.dtype(np.uint64)}


def test_memory_does_not_grow_and_the_fleet_may_change(learnt):
    young = digmm.Scheme(WIND.rating_mw[:2], inputs=NAMES)
    two = {name: one.iloc[:, :2] for name, one in WEATHER.items()}
    young.run(None, POWER.iloc[:, :2], inputs=two, until=POWER.index[2016])
    young.add_site(WIND.sites[2], 1.0)
    found = young.run(None, POWER, inputs=WEATHER)
    assert loss(found) == pytest.approx(loss(learnt[1].at(slice(-984, None))), rel=0.03)
    sizes = [len(pickle.dumps(one._fleet.snapshot().arrays)) for one in (young, learnt[0])]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.001)


def test_a_missing_input_is_named_and_done_without(learnt):
    u, v = WEATHER.values()
    speed = 0.8 * np.hypot(u, v)
    gappy = {name: one.copy() for name, one in WEATHER.items()}
    for one in gappy.values():
        one.iloc[2500:, 0] = np.nan
    with pytest.warns(digmm.DigmmWarning, match="'[uv]100' has no values for 'synthetic01'"):
        found = run(gappy | {"speed10": speed}).at(slice(-500, None))
    assert inside_band(WIND, found)[:, 0].mean() > 0.9
    assert loss(found) < 1.05 * loss(run({"speed10": speed}).at(slice(-500, None)))


def noisy(size, seed):
    noise = pd.DataFrame(
        np.random.default_rng(seed).normal(size=POWER.shape), POWER.index, WIND.sites
    )
    return 3 * size * noise.ewm(alpha=0.2).mean()


def test_a_second_provider_helps_and_widens_the_band_where_it_disagrees():
    first, second = ((POWER + noisy(0.12, seed)).clip(0, 1) for seed in (1, 2))
    scheme = digmm.Scheme(WIND.rating_mw, inputs=["forecast2"])
    found = scheme.run(first, POWER, inputs={"forecast2": second})
    assert found.errors.forecast_mw == pytest.approx(first.loc[found.hours].to_numpy())
    assert loss(found) < 1.02 * loss(run({}, (first + second) / 2))
    assert loss(found) < 0.85 * loss(run({}, first))

    doubt = noisy(0.3, 3).abs()  # now the two are far apart when both are poor
    first, second = ((POWER + 5 * doubt * noisy(0.1, seed)).clip(0, 1) for seed in (1, 2))
    found = run({"forecast2": second}, first)
    width = found.errors.quantile(0.9) - found.errors.quantile(0.1)
    apart = (first - second).abs().loc[found.hours].to_numpy()
    assert width[apart > 0.2].mean() > 1.5 * width[apart < 0.05].mean()


def test_a_useless_or_duplicated_input_costs_little():
    wind = digmm.synthetic_wind(3, 3000, seed=1)
    bare = loss(predict(wind), wind.actual_mw)
    for inputs in ({"noise": noisy(5, 4) + 280}, {"forecast2": wind.forecast_mw}):
        assert loss(run(inputs, wind.forecast_mw, wind.actual_mw), wind.actual_mw) < 1.005 * bare


def test_the_sun_is_foreseen_from_irradiance_and_holds_nothing_at_night():
    clear = np.maximum(np.sin((POWER.index.hour.to_numpy()[:, None] - 6) / 12 * np.pi), 0).round(9)
    sun = 800 * clear * (0.6 + noisy(0.3, 5)).clip(0.1, 1)
    power = (sun / 900 * (1 + noisy(0.1, 6))).clip(0, 1)
    found = run({"irradiance": sun}, power=power, kinds=dict.fromkeys(WIND.sites, "solar"))
    up_mw, down_mw = digmm.required_reserve(found.errors)
    assert (up_mw + down_mw)[found.hours.hour < 5].max() == 0
    noon = found.hours.hour == 12
    assert np.abs(found.errors.forecast_mw - power.loc[found.hours])[noon].mean(axis=None) < 0.055


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"u10": WEATHER["u100"]}, "no input 'u10'. Did you mean 'u100'"),
        ({"u100": WEATHER["u100"].shift(10, "min")}, "input 'u100' has the stamp .* off the hour"),
        ({"u100": WEATHER["u100"].tz_localize("UTC")}, "input 'u100' has stamps with a time zone"),
        ({"u100": WEATHER["u100"].add_prefix("x")}, "input 'u100' has a column 'xsynthetic01'"),
        (WEATHER | {"v100": WEATHER["v100"].to_numpy()}, "input 'v100' must be a DataFrame"),
        ({}, "nothing to predict from"),
    ],
)
def test_a_wrong_input_is_explained(inputs, message, learnt):
    with pytest.raises(digmm.InputError, match=message):
        copy.deepcopy(learnt[0]).run(None, inputs=inputs)


def test_models_that_take_none_and_half_a_vector_say_so():
    for model in ("paper", "bins", "marginal"):
        with pytest.raises(digmm.InputError, match="takes no inputs"):
            digmm.Scheme(WIND.rating_mw, inputs=NAMES, model=model)
    with pytest.warns(digmm.DigmmWarning, match="'u100' is taken for a plain number"):
        digmm.Scheme(WIND.rating_mw, inputs=["u100"])


@needs_shared
@pytest.mark.slow
def test_gefcom2014_is_rated_as_its_winner_or_better():
    rate = runpy.run_path(ROOT / "benchmarks" / "benchmark_gefcom.py")["rate"]
    rating, _, quantiles = rate(SHARED / "data" / "gefcom2014", 2013)
    judged = runpy.run_path(SHARED / "judge" / "gefcom.py")["rate"](
        quantiles.to_numpy().reshape(-1, 10, 99)
    )
    assert judged["rating"] == round(rating, 1) >= 56.6
