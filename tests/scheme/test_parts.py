"""The pool of a split graph."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same, errors_mw, predict, write_scenario

import mosaik_digmm as digmm
from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.network import key_agreement, masking
from mosaik_digmm.network.faults import Faults
from mosaik_digmm.network.network import Network
from mosaik_digmm.reserve.pool import required_with_pool
from mosaik_digmm.scenario.loading import ScenarioFile
from mosaik_digmm.scheme.part import with_own_reserves
from mosaik_digmm.scheme.private_sums import PrivateSums

WIND = digmm.synthetic_wind(6, 180, seed=4)
A, B, C, D, E, F = WIND.sites
SETTINGS = {"history_hours": 100, "lead_hours": 2}
FIRST = 101
LEVELS = np.array([0.975, 0.975])


def outage(start=10, hours=40, **what):
    return {"outages": [{"start_hour": start, "hours": hours, **what}]}


def test_the_pool_needs_the_parts_reserve_and_that_of_each_site_apart():
    part = ErrorDistribution([10.0], 20.0, [[-4.0, 4.0]], [0, 1])
    knots_mw = [[[-2.0, 2.0], [1.0, 3.0], [np.nan, np.nan]]]
    apart = ErrorDistribution([[1.0, 2.0, np.nan]], 5.0, knots_mw, [0, 1])
    pool = with_own_reserves(part, apart)
    # The first can lack no more than its forecast, and the second never lacks.
    np.testing.assert_allclose(digmm.required_reserve(pool, 0.9), [[3.2 + 1], [3.2 + 1.6 + 2.8]])
    assert (pool.forecast_mw, pool.rating_mw) == (13, 30)


@pytest.mark.parametrize(("owners", "wait"), [("one", 0), ("each", 3)])
def test_the_largest_part_keeps_its_pool_and_hears_nothing_of_the_others(owners, wait):
    other = digmm.synthetic_wind(6, 180, seed=4)
    for frame in (other.actual_mw, other.forecast_mw):
        frame.iloc[FIRST + 15 :, 0] *= 0.5
    found = [predict(w, **SETTINGS, owners=owners, faults=outage(sites=[A])) for w in (WIND, other)]
    during = slice(10 + wait, 50)
    needs_mw = [required_with_pool(one.errors, one.pool, LEVELS)[:, during] for one in found]
    of_part_mw = [mw[..., -1] - mw[..., 0] for mw in needs_mw]
    has_pool = np.isfinite(found[0].pool.forecast_mw)
    assert not has_pool[10 : 10 + wait].any()
    assert has_pool[during].mean() > 0.9
    np.testing.assert_allclose(*of_part_mw, atol=1e-9)
    total_mw = found[0].errors.forecast_mw.sum(axis=1)
    np.testing.assert_allclose(found[0].pool.forecast_mw[has_pool], total_mw[has_pool], atol=1e-7)


def test_too_few_owners_have_no_pool():
    owners = dict(zip(WIND.sites, "xxyyzz", strict=True))
    found = predict(WIND, **SETTINGS, owners=owners, faults=outage(sites=[E, F]))
    assert np.isnan(found.pool.forecast_mw[10:50]).all()


def test_a_link_down_between_owners_changes_nothing():
    found = predict(WIND, **SETTINGS, owners="each", faults=outage(links=[(A, B)]))
    assert not found.degraded.any()
    assert_same(found, predict(WIND, **SETTINGS, owners="each"))


@pytest.mark.parametrize("owners", ["one", "each"])
def test_a_state_saved_during_an_outage_goes_on_the_same(owners, tmp_path):
    settings = SETTINGS | {"owners": owners, "faults": outage(sites=[A])}
    scheme = digmm.Scheme(WIND.rating_mw, **settings)
    scheme.run(WIND.forecast_mw, WIND.actual_mw, until=WIND.actual_mw.index[FIRST + 30])
    for site in WIND.sites:
        scheme.save(tmp_path / site, site)
    loaded = digmm.Scheme.load(*(tmp_path / site for site in WIND.sites))
    found = loaded.run(WIND.forecast_mw, WIND.actual_mw)
    assert_same(found, predict(WIND, **settings).at(slice(30, None)))
    scheme.remove_site(D)
    rest = WIND.select([A, B, C, E, F])
    assert np.isfinite(scheme.run(rest.forecast_mw, rest.actual_mw).pool.forecast_mw[:20]).any()


def test_a_clock_changes_nothing_of_the_parts_pool_or_traffic():
    found, sent = [], []
    for timing in ({}, {"delay_seconds": 0.1, "deadline_seconds": 60}):
        faults = outage(sites=[A]) | timing
        scheme = digmm.Scheme(WIND.rating_mw, **SETTINGS, owners="each", faults=faults)
        found.append(scheme.run(WIND.forecast_mw, WIND.actual_mw))
        sent.append(scheme.traffic.bytes)
    assert_same(*found)
    assert sent[0] == sent[1]


def test_masks_from_keys_cancel_and_differ_in_each_sum():
    network = Network(WIND.sites, faults=Faults(**outage(0, sites=[C])))
    network.begin_step(0, 0, 1)
    masked_sum, masks = masking.MaskedSum(network), []
    masked_sum.on_masks = lambda _, values: masks.extend(values.ravel())
    for _ in range(2):
        found = masked_sum(2.0 ** np.arange(6)[:, None])
        np.testing.assert_array_equal(found[:, 0], [59, 59, np.nan, 59, 59, 59])
    assert len(set(masks)) == 2 * 5


def test_masks_cannot_be_foreseen_from_an_earlier_agreement():
    network, pairs = Network(WIND.sites), key_agreement.pairs_of(np.arange(6), colluders=1)
    masks = [key_agreement.AgreedKeys(network, pairs).next_masks(pairs, pairs, 3) for _ in range(2)]
    (sent, heard), (sent_later, _) = masks
    np.testing.assert_array_equal(sent, heard)
    assert len(np.unique([sent, sent_later])) == 2 * 6 * 3


@pytest.mark.slow
@pytest.mark.parametrize("flaw", [None, "masks over the links", "a forecast summed again"])
def test_the_drill_shows_that_leaving_and_coming_back_gives_nobody_away(
    flaw, tmp_path, monkeypatch
):
    if flaw == "masks over the links":
        monkeypatch.setattr(masking, "_separating", lambda *_: set())
    elif flaw:
        narrow = PrivateSums.narrow

        def forgetful(self, *args):
            narrow(self, *args)
            self.revealed_mw[:] = np.nan

        monkeypatch.setattr(PrivateSums, "narrow", forgetful)
    path = write_scenario(tmp_path, sites=6, hours=240)
    found = digmm.audit(path, settings={"owners": "each"})
    assert bool(found.exposed_in_drill) == bool(flaw)


@pytest.mark.slow
@pytest.mark.parametrize("timing", [{}, {"gate": "11:00"}])
def test_backtest_world_and_participants_agree_while_the_first_is_cut_off(timing, tmp_path):
    faults = 'faults.outages = [{ start_hour = 2, hours = 30, sites = ["synthetic01"] }]'
    path = write_scenario(tmp_path, sites=5, hours=48, scheme=f'{faults}\nowners = "each"')
    one, apart = (
        digmm.run_scenario(path, {"processes": how} | timing) for how in ("one", "participants")
    )
    study = ScenarioFile.read(path).study(timing)
    tested = digmm.backtest(
        study.wind, owners="each", history_hours=200, faults=study.settings.faults, **timing
    )
    pd.testing.assert_frame_equal(one.pool, apart.pool, rtol=0, atol=1e-8)
    np.testing.assert_allclose(one.pool.up_mw, tested.pool.up_mw[:48], atol=1e-8)
    alone_mw = one.reserves.groupby("time").up_mw.sum()
    assert np.isclose(one.pool.up_mw[8:30], alone_mw.iloc[8:30]).mean() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("owners", ["one", "each"])
def test_the_reliability_holds_and_the_reserve_grows_little(owners):
    wind, needs_mw = digmm.synthetic_wind(10, 3000, seed=1), []
    for faults in ({}, outage(0, 3000, sites=[A])):
        found = predict(wind, owners=owners, faults=faults)
        needs_mw.append(required_with_pool(found.errors, found.pool, LEVELS)[..., -1])
    error_mw = errors_mw(wind, found).sum(axis=1)
    assert ((np.array([-error_mw, error_mw]) > needs_mw[1] + 1e-9).mean(axis=1) < 0.035).all()
    assert needs_mw[1].mean() < 1.2 * needs_mw[0].mean()
