import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.linalg import null_space
from support import predict, with_gaps

import mosaik_digmm as digmm
from mosaik_digmm.network.masking import MaskedSum
from mosaik_digmm.network.network import Network

WIND = digmm.synthetic_wind(7, 260, seed=5)
REGIONS = dict(zip(WIND.sites, "nnnssss", strict=True))
SETTINGS = {"model": "private", "history_hours": 100, "lead_hours": 2}


@pytest.fixture
def summed(monkeypatch):
    """The values that the MPs put into each masked sum: counts and values in turn."""
    calls, original = [], MaskedSum.__call__
    monkeypatch.setattr(
        MaskedSum, "__call__", lambda self, v: calls.append(v.copy()) or original(self, v)
    )
    return calls


def test_only_masked_integers_cross_history_and_pool_included(monkeypatch):
    types, original = set(), Network.sum
    monkeypatch.setattr(Network, "collect", lambda *_: pytest.fail("collect reveals single MPs"))
    monkeypatch.setattr(Network, "sum", lambda self, v: types.add(v.dtype) or original(self, v))
    found = predict(WIND, **SETTINGS)
    assert types == {np.dtype(np.uint64)}
    np.testing.assert_allclose(
        found.pool.forecast_mw, found.errors.forecast_mw.sum(axis=1), atol=1e-8
    )


def test_each_sum_is_over_a_whole_region_with_three_real_values_and_is_formed_once(summed):
    wind = with_gaps(WIND, 0.15)
    for frame in (wind.actual_mw, wind.forecast_mw):
        frame[:] = frame.clip(lower=0.01)
    wind.forecast_mw.iloc[0] = 0.5  # so that every value and stand-in is above 0
    wind.actual_mw[:] = 0.999 * wind.actual_mw  # and no error is 0
    predict(wind, **SETTINGS, regions=REGIONS)
    members = np.array([[1, 1, 1, 0, 0, 0, 0], [0, 0, 0, 1, 1, 1, 1]], bool)
    real = {"forecast": wind.forecast_mw.notna()}
    real["power"] = real["forecast"] & wind.actual_mw.notna()
    formed = []
    for hour, values in enumerate(one for one in summed if one.shape[1] == 2 * 5):
        by_sum = values.reshape(7, 2, 5) != 0
        for region, slot in np.argwhere(by_sum.any(axis=0)):
            what, when = ("forecast", hour + slot - 1) if slot else ("power", hour - 2)
            adds = members[region] & real[what].iloc[when]
            assert (by_sum[:, region, slot] == adds).all()  # a missing value adds 0
            assert real[what].iloc[when][members[region]].sum() >= 3
            formed.append((region, what, when))
    assert 400 < len(formed) == len(set(formed)) < 4 * 260


def test_while_an_mp_is_out_only_the_part_forms_sums_and_all_are_degraded(summed):
    outage = {"start_hour": 5, "hours": 10, "sites": WIND.sites[:1]}
    found = predict(WIND, **SETTINGS, faults={"outages": [outage]})
    assert len(summed) == 4 * 260
    assert np.flatnonzero(found.degraded.all(axis=1)).tolist() == list(range(5, 15))


def test_results_are_reproducible_despite_the_fresh_masks():
    assert (
        predict(WIND, **SETTINGS).errors.knots_mw == predict(WIND, **SETTINGS).errors.knots_mw
    ).all()


def test_message_size_does_not_grow_with_the_fleet():
    sizes = set()
    for count in (3, 60):
        wind = digmm.synthetic_wind(count, 5)
        (scheme := digmm.Scheme(wind.rating_mw, model="private")).run(wind.forecast_mw)
        sizes.add(scheme.traffic.bytes / scheme.traffic.messages)
    assert len(sizes) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regions": REGIONS | {WIND.sites[0]: "s"}}, "'n' has 2"),
        ({"regions": dict(list(REGIONS.items())[1:])}, "has no region"),
        ({"graph": "star"}, "Add an edge"),
        ({"colluders": 2}, "fewer than 2 colluders"),
        (
            {"colluders": 2, "graph": "complete", "regions": REGIONS},
            "at least 4 owners, and 'n' has 3",
        ),
    ],
)
def test_what_would_leak_is_refused(options, message):
    with pytest.raises(digmm.InputError, match=message):
        digmm.Scheme(WIND.rating_mw, model="private", **options)


def sums_formed(scheme, windows, power):
    """Run it; return who shares masks and the MPs' summands (MP,) of each sum of values."""
    calls, original = [], MaskedSum.__call__

    def listen(self, values):
        calls.append((nx.Graph(self._pairs.tolist()), values.copy()))
        return original(self, values)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(MaskedSum, "__call__", listen)
        for window, actual in zip(windows, power, strict=True):
            scheme.step(window[0], actual, window[1:])
    return [(graph, one) for graph, values in calls[1::4] for one in values.T if one.any()]


def solvable_values(formed, spies):
    """By linear algebra alone: the MPs with a summand that the spies' equations pin down."""
    unknowns, equations = {}, []
    for graph, summands in formed:
        for group in nx.connected_components(graph.subgraph(set(graph) - set(spies))):
            keys = [(mp, round(summands[mp], 12)) for mp in group if summands[mp]]
            equations.append([unknowns.setdefault(key, len(unknowns)) for key in keys])
    matrix = np.zeros((len(equations) + 1, len(unknowns) + 1))
    for row, columns in enumerate(equations):
        matrix[row, columns] = 1
    freedom = np.abs(null_space(matrix)).max(axis=1)
    return {mp for (mp, _), column in unknowns.items() if freedom[column] < 1e-9}


@given(st.integers(0, 10_000), st.integers(1, 3), st.integers(1, 2), st.floats(0, 0.4))
@pytest.mark.slow
def test_no_allowed_colluders_can_solve_for_a_value(seed, colluders, region_count, gap_share):
    rng = np.random.default_rng(seed)
    size = region_count * (colluders + 2) + int(rng.integers(2))
    graph = nx.gnp_random_graph(size, rng.uniform(0.7, 1), seed=seed)
    assume(nx.node_connectivity(graph) > colluders)
    sites = [f"mp{n}" for n in range(size)]
    scheme = digmm.Scheme(
        dict.fromkeys(sites, 1.0),
        **SETTINGS | {"history_hours": 1, "window_hours": 1},
        graph=graph,
        regions={site: str(n % region_count) for n, site in enumerate(sites)},
        colluders=colluders,
        faults={"seed": seed, "outage_share": 0.4, "outage_hours": 1},
    )
    forecast, power, revised = rng.uniform(0.2, 0.8, (3, 21, size))
    for values in (forecast, power):
        values[1:][rng.random((20, size)) < gap_share] = np.nan
    revised = np.where(rng.random((21, size)) < rng.random((21, 1)), revised, forecast)
    formed = sums_formed(scheme, np.stack([revised[:-1], forecast[1:]], axis=1), power[:-1])
    assert formed
    coalitions = list(itertools.combinations(range(size), colluders))
    for pick in rng.permutation(len(coalitions))[:8]:
        assert solvable_values(formed, coalitions[pick]) == set()


def test_one_colluder_more_than_stated_can_solve_for_a_value_when_a_meter_is_down():
    forecast, power = np.random.default_rng(0).uniform(0.2, 0.8, (2, 10, 4))
    power[5, 3] = np.nan
    for colluders, expected in ((1, {2}), (2, set())):
        scheme = digmm.Scheme(
            dict.fromkeys("abcd", 1.0), **SETTINGS, graph="complete", colluders=colluders
        )
        formed = sums_formed(scheme, forecast[:, None], power)
        assert solvable_values(formed, (0, 1)) == expected


@pytest.mark.parametrize("revisers", [4, 1])
@pytest.mark.slow
def test_the_pool_keeps_its_promise_when_forecasts_are_revised(revisers):
    wind = digmm.synthetic_wind(4, 3000, seed=3)
    forecast, power = wind.forecast_mw.to_numpy(), wind.actual_mw.to_numpy()
    early = forecast.copy()
    early[:, :revisers] = (
        0.5 * forecast[:, :revisers] + 0.5 * np.roll(forecast, 50, 0)[:, :revisers]
    )
    scheme = digmm.Scheme(wind.rating_mw, model="private", lead_hours=1)
    found = [scheme.step(forecast[t], power[t], early[t + 1 : t + 4]) for t in range(3000)][960:]
    up, down = np.array([digmm.required_reserve(one.pool) for one in found]).T
    error, has_pool = (power - forecast).sum(axis=1)[960:], ~np.isnan(up)
    assert has_pool.mean() > 0.9  # in a calm, too few forecasts are secret
    assert (
        max((-error > up + 1e-9)[has_pool].mean(), (error > down + 1e-9)[has_pool].mean()) < 0.035
    )
    if revisers == 4:
        centres = np.array([one.pool.forecast_mw for one in found])
        is_secret = ((forecast[960:] > 0.001) & (forecast[960:] < 0.999)).all(axis=1)
        assert np.isclose(centres, forecast[960:].sum(axis=1))[is_secret].mean() > 0.99


def three_sites(minutes=60):
    """Synthetic series that stay clear of 0 and the rating: windows, power, and the scheme."""
    forecast, power = np.random.default_rng(1).uniform(0.2, 0.8, (2, 40, 3))
    scheme = digmm.Scheme(
        dict.fromkeys("abc", 1.0), **SETTINGS | {"history_hours": 1, "step_minutes": minutes}
    )
    return forecast, power, scheme


@pytest.mark.parametrize(
    ("third_forecast", "third_power", "sums"),
    [
        (None, None, 30 + 30),
        (0.0, 0.0, 0),
        (1.0, 1.0, 0),
        (None, 0.0, 30),  # with the forecasts' sum, the errors' would give the second's power
        (None, 0.4, 30),
        (0.4, None, 30),
        (None, "forecast", 30),
    ],
)
def test_a_value_that_the_others_can_tell_hides_nobody(third_forecast, third_power, sums):
    forecast, power, scheme = three_sites()
    if third_forecast is not None:
        forecast[:, 2] = third_forecast
    if third_power is not None:
        power[:, 2] = forecast[:, 2] if third_power == "forecast" else third_power
    scheme.run(forecast[:10], power[:10])
    assert len(sums_formed(scheme, forecast[10:, None], power[10:])) == sums


@pytest.mark.parametrize("holders", [1, 3])
def test_an_hourly_forecast_over_quarter_hours_is_summed_once_an_hour(holders):
    forecast, power, scheme = three_sites(15)
    forecast[:, :holders] = forecast[::4, :holders].repeat(4, axis=0)
    found = scheme.run(forecast, power)
    on_the_hour = forecast.sum(axis=1)[::4].repeat(4)
    np.testing.assert_allclose(found.pool.forecast_mw, on_the_hour[found.hours], atol=1e-8)
