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


@pytest.mark.parametrize("timing", [{"lead_hours": 5}, {"gate": "11:00"}])
def test_plain_numbers_are_not_seen_before_their_time(timing):
    sun = noisy(100, 13)
    later = sun.mask(sun.index.to_series() >= sun.index[312], -sun, axis=0)
    plain, other = (run({"sun": one}, hours=400, **SHORT, **timing) for one in (sun, later))
    differs = (other.errors.knots_mw != plain.errors.knots_mw).any(axis=(1, 2))
    assert plain.hours[differs][0] == POWER.index[312 if "gate" in timing else 309]


@pytest.mark.parametrize("model", ["refined", "private", "alone"])
def test_steps_and_a_saved_state_equal_one_run(model, tmp_path):
    inputs = WEATHER | {"temperature": noisy(5, 14)}
    scheme = digmm.Scheme(WIND.rating_mw, inputs=list(inputs), model=model, **SHORT)
    scheme.run(None, POWER, inputs=inputs, until=POWER.index[200])
    for site in WIND.sites:
        scheme.save(tmp_path / site, site)
    scheme = digmm.Scheme.load(*(tmp_path / site for site in WIND.sites))
    for t in range(200, 230):
        found = scheme.step(None, POWER.iloc[t], inputs={n: one[t:] for n, one in inputs.items()})
    assert_same(found, run(inputs, hours=240, model=model, **SHORT).at(229 - 123), atol=1e-6)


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


def own_miss(inputs, power, kind):
    """The mean absolute error of the model's forecast over the last 1,000 hours."""
    found = run(inputs, power=power, kinds=dict.fromkeys(WIND.sites, kind)).at(slice(-1000, None))
    forecast_mw = found.errors.forecast_mw * (-1 if kind == "load" else 1)
    return np.abs(forecast_mw - power.loc[found.hours]).mean(axis=None)


def test_plain_numbers_are_learnt_together():
    first, second = np.tanh(noisy(1, 7)), np.tanh(noisy(1, 8))
    product = 0.4 * first * second  # no sum of one function of each says anything about it
    miss = own_miss({"first": first, "second": second}, 0.5 + product, "wind")
    assert miss < 0.3 * product.abs().mean(axis=None)


def test_a_load_has_a_morning_peak_on_working_days_and_heats_in_the_cold():
    times, temperature = POWER.index, 10 + noisy(6, 9)
    works = 0 * POWER + (times.dayofweek < 5)[:, None]
    peak = 0.25 * np.exp(-(((times.hour.to_numpy()[:, None] - 8) / 2.5) ** 2)) * works
    load = 0.4 + peak + 0.012 * (15 - temperature).clip(lower=0)
    assert own_miss({"temperature": temperature, "workday": works}, load, "load") < 0.012


def test_anomalies_are_against_the_days_before_at_that_time_of_day():
    sun = noisy(100, 10) + 20 * POWER.index.hour.to_numpy()[:, None]
    sun.iloc[150:160] = np.nan
    scheme = digmm.Scheme(WIND.rating_mw, inputs=["sun"], **SHORT)
    scheme.run(None, POWER, inputs={"sun": sun}, until=POWER.index[300])
    usual = sun.groupby(sun.index.hour).transform(lambda x: x.ewm(alpha=0.1, ignore_na=True).mean())
    anomaly = sun - usual.shift(24)
    expected = {
        "anomaly:sun+0h": anomaly,
        "anomaly:sun+2h": anomaly.shift(-2),
        "anomaly_7h:sun+0h": anomaly.rolling(7, center=True).mean(),
        "anomaly_change_2h:sun+0h": anomaly.shift(-1) - anomaly.shift(1),
    }
    replay = scheme._fleet.replay
    for name, values in expected.items():
        found = replay.columns["input_features"][..., replay.features["input_features"].index(name)]
        np.testing.assert_allclose(found[:, -24:].T, values[276:300])


@pytest.mark.slow
def test_many_useless_numbers_cost_little_accuracy_and_little_memory():
    useful = {"sun": noisy(1, 11)}
    power = (0.5 + 0.3 * np.tanh(useful["sun"]) + noisy(0.05, 12)).clip(0, 1)
    useless = {f"noise{n}": noisy(1, 20 + n) for n in range(39)}
    assert own_miss(useful | useless, power, "wind") < 1.3 * own_miss(useful, power, "wind")
    curves = [digmm.Scheme(WIND.rating_mw, inputs=list(useless)[:count]) for count in (3, 30)]
    few, many = (len(one._fleet.own_forecast.curve.ridge.features) for one in curves)
    assert (many / few) ** 3 < 10


@pytest.mark.parametrize("name", ["plain", "mixed"])
def test_a_state_of_version_3_keeps_its_power_curve_and_learns_on(name):
    folder = ROOT / "tests" / "scheme" / "version3"
    data = pd.read_csv(folder / "inputs.csv", index_col=0, parse_dates=True)
    scheme = digmm.Scheme.load(folder / f"inputs_{name}.digmm")
    inputs = {one: data[one].to_frame("pv") for one in scheme._fleet.settings.inputs}
    found = scheme.run(None, data.power.to_frame("pv"), inputs=inputs)
    released, own = data[f"{name}_mw"].dropna().to_numpy(), found.errors.forecast_mw[:, 0]
    # It next learns at its 10th step.
    np.testing.assert_allclose(own[:9], released[:9], atol=1e-7)
    assert released[:9].max() > 0.02
    power = data.power[found.hours]
    assert np.abs(own - power).mean() < 1.1 * np.abs(released - power).mean()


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


@needs_shared
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*station07")  # a gap in its data
def test_solar_power_from_weather_beats_boosted_trees():
    losses = runpy.run_path(ROOT / "benchmarks" / "benchmark_inputs.py")["losses"]
    assert losses(SHARED / "data" / "pvod4", "2018-11-05")["model"] < 0.95 * 0.01237
