import numpy as np
import pytest
from support import judged, needs_shared, predict, with_gaps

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
        frame.iloc[0] = 0.5  # so that every value and stand-in is above 0
    predict(wind, **SETTINGS, regions=REGIONS)
    members = np.array([[1, 1, 1, 0, 0, 0, 0], [0, 0, 0, 1, 1, 1, 1]], bool)
    real = {"forecast": wind.forecast_mw.notna()}
    real["power"] = real["forecast"] & wind.actual_mw.notna()
    formed = []
    for hour, values in enumerate(summed[1::2]):
        by_sum = values.reshape(7, 2, 5) != 0
        for region, slot in np.argwhere(by_sum.any(axis=0)):
            what, when = ("forecast", hour + slot - 1) if slot else ("power", hour - 2)
            assert (by_sum[:, region, slot] == members[region]).all()
            assert real[what].iloc[when][members[region]].sum() >= 3
            formed.append((region, what, when))
    assert 400 < len(formed) == len(set(formed)) < 4 * 260


@pytest.mark.parametrize("what", [{"sites": WIND.sites[:1]}, {"links": [WIND.sites[:2]]}])
def test_no_sum_is_formed_while_an_mp_is_out_or_one_could_unmask_another(summed, what):
    found = predict(WIND, **SETTINGS, faults={"outages": [{"start_hour": 5, "hours": 10, **what}]})
    assert len(summed) == 2 * (260 - 10)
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
    ],
)
def test_what_would_leak_is_refused(options, message):
    with pytest.raises(digmm.InputError, match=message):
        digmm.Scheme(WIND.rating_mw, model="private", **options)


@needs_shared
@pytest.mark.parametrize("name", ["nrel17", "gefcom10", "europe11", "ercot8", "rts4"])
def test_privacy_costs_under_six_percent(name):
    private, refined = (judged(name, model, 24) for model in ("private", "refined"))
    assert private["cost"] < 1.06 * refined["cost"]
    assert 0.94 <= private["cover95"] <= 0.968
