import contextlib
import functools

import gmr
import numpy as np
import pytest
from scipy import special, stats
from sklearn.mixture import GaussianMixture
from support import needs_shared, public_wind, with_gaps

import mosaik_digmm as digmm
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.transport import Transport
from mosaik_digmm.scheme.stages import em
from mosaik_digmm.scheme.stages.mixture import JointMixture, MixtureSettings

SITES = list("abcdef")
SETTINGS = MixtureSettings(components=3, max_components=6, beta=0.03, variance_floor=1e-3)
FLOOR = SETTINGS.variance_floor * np.eye(12)
WIND = digmm.synthetic_wind(6, 1260, seed=3)
SAMPLES = np.stack([WIND.actual_mw, WIND.forecast_mw], axis=2)  # (hour, site, column)
HISTORY = SAMPLES[:300].swapaxes(0, 1)


def started(graph="ring", method="tree", transport=None):
    mixture = JointMixture(Network(SITES, graph, method, transport=transport), SETTINGS)
    em.start_by_wind_level(mixture, HISTORY)
    return mixture


def gathered(mixture, copy=0):
    used = mixture.mass[copy] > 0
    means = mixture.own_means.swapaxes(0, 1).reshape(len(used), -1)
    return mixture.mass[copy, used], means[used], mixture.scatter[copy, used] + FLOOR


def fitted(**network):
    em.fit(mixture := started(**network), HISTORY)
    return mixture


@functools.cache
def centralized():
    """The corrected algorithm as a textbook would write it, with all data in one place."""
    mass, means, covariances = map(list, gathered(fitted()))
    created = 0
    for u in SAMPLES[300:].reshape(960, -1):
        distances = [
            (u - m) @ np.linalg.inv(c) @ (u - m) for m, c in zip(means, covariances, strict=True)
        ]
        if min(distances) > stats.chi2.ppf(1 - SETTINGS.beta, 12):
            slot, created = len(mass) if len(mass) < 6 else np.argmin(mass), created + 1
            new = 1.0, u, SETTINGS.initial_variance * np.eye(12) + FLOOR
            for values, value in zip((mass, means, covariances), new, strict=True):
                values[slot : slot + 1] = [value]
            continue
        logs = [
            stats.multivariate_normal.logpdf(u, m, c)
            for m, c in zip(means, covariances, strict=True)
        ]
        for j, share in enumerate(special.softmax(np.log(mass) + logs)):
            mass[j] += share
            r, xi = share / mass[j], u - means[j]
            means[j] = means[j] + r * xi
            covariances[j] = (
                (1 - r) * (covariances[j] - FLOOR) + r * (1 - r) * np.outer(xi, xi) + FLOOR
            )
    assert created > 3  # so that pruning is compared, too
    return mass, means, covariances


@pytest.mark.parametrize("method", ["average", "chebyshev", "tree"])
@pytest.mark.parametrize("graph", ["ring", "path", "star", "random"])
def test_distributed_equals_centralized_after_960_updates(graph, method):
    by_messages = graph == "ring" and method != "average"
    mixture = fitted(graph=graph, method=method, transport=Transport() if by_messages else None)
    for sample in SAMPLES[300:]:
        mixture.update(sample)
    for copy in range(len(mixture.mass)):
        for ours, theirs in zip(gathered(mixture, copy), centralized(), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)


@pytest.mark.parametrize("method", ["average", "tree"])
def test_the_starting_fit_equals_scikit_learn(method):
    mixture = started(method=method)
    mass, means, covariances = gathered(mixture)
    start = {
        "weights_init": mass / 3,
        "means_init": means,
        "precisions_init": np.linalg.inv(covariances),
    }
    oracle = GaussianMixture(3, reg_covar=1e-3, **start).fit(SAMPLES[:300].reshape(300, -1))
    em.fit(mixture, HISTORY)
    expected = oracle.weights_ * 300, oracle.means_, oracle.covariances_
    for ours, theirs in zip(gathered(mixture), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)


@pytest.mark.parametrize("absent", [[], [2, 5]])
def test_the_conditional_equals_gmr(absent):
    mixture = fitted(method="chebyshev")
    mass, means, covariances = gathered(mixture)
    values = SAMPLES[400].copy()
    values[:, 0] = values[absent, 1] = np.nan
    given = np.flatnonzero(~np.isnan(values))
    oracle = gmr.GMM(3, mass / mass.sum(), means, covariances).condition(
        given, values.ravel()[given]
    )
    weights, centres, variances = mixture.derive(values[:, 1])
    for site, at in enumerate(
        np.searchsorted(np.flatnonzero(np.isnan(values)), np.arange(0, 12, 2))
    ):
        assert weights[site, :3] == pytest.approx(oracle.priors, abs=1e-9)
        assert centres[site, :3] == pytest.approx(oracle.means[:, at], abs=1e-9)
        assert variances[site, :3] == pytest.approx(oracle.covariances[:, at, at], abs=1e-9)


def test_em_with_gaps_finds_the_complete_datas_moments():
    gappy = with_gaps(WIND, 0.2)
    one = MixtureSettings(components=1, max_components=1, variance_floor=1e-6)
    mixture = JointMixture(Network(SITES), one)
    history = np.stack([gappy.actual_mw, gappy.forecast_mw], axis=2).swapaxes(0, 1)
    em.start_by_wind_level(mixture, history)
    em.fit(mixture, history)
    np.testing.assert_allclose(mixture.scatter[0, 0], np.cov(SAMPLES.reshape(-1, 12).T), atol=2e-3)


def test_mps_that_judge_differently_still_take_one_branch():
    mixture = fitted(method="average")
    mixture.scatter[3:] *= 1e-3  # these MPs would now create where the first ones update
    for sample in SAMPLES[300:340]:
        mixture.update(sample)
    assert (mixture.born == mixture.born[0]).all()
    assert ((mixture.mass > 0) == (mixture.mass[0] > 0)).all()


def test_no_raw_value_is_sent():
    sent = []

    class Spy(Transport):
        def exchange(self, links, payload, traffic):
            sent.append(payload.ravel())
            return payload

    fitted(transport=Spy()).update(SAMPLES[300])
    assert not np.isin(SAMPLES[(SAMPLES > 0) & (SAMPLES < 1)], np.concatenate(sent)).any()


@pytest.mark.parametrize(
    "source", ["synthetic", pytest.param("nrel17", marks=[needs_shared, pytest.mark.slow])]
)
def test_a_year_of_17_sites_has_no_nan_and_bounded_components(source):
    wind = digmm.synthetic_wind(17, 8760) if source == "synthetic" else public_wind(source)
    scheme = digmm.Scheme(wind.rating_mw, model="paper", mixture={"beta": 0.1})
    found = scheme.run(wind.forecast_mw, wind.actual_mw)
    has_forecast = wind.forecast_mw.loc[found.hours].notna().to_numpy()
    assert np.isfinite(found.errors.knots_mw[has_forecast]).all()
    joint = scheme._fleet.model.joint
    assert joint.born.max() > 1000
    assert joint.mass.shape[1] == 6
    assert np.linalg.eigvalsh(joint.scatter).min() > -1e-12


def test_a_size_beyond_memory_is_refused_at_once():
    with pytest.raises(digmm.InputError, match=r"GiB.*private"):
        digmm.Scheme(dict.fromkeys(map(str, range(1200)), 1.0), faults={"outage_share": 0.1})


@pytest.mark.parametrize(("limit", "fits"), [("max\n", True), ("1000000\n", False)])
def test_a_containers_limit_counts_as_the_memory(limit, fits, tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text(limit)
    monkeypatch.setattr(
        "mosaik_digmm._plumbing.memory._CONTAINER_LIMITS", [tmp_path / "memory.max"]
    )
    with contextlib.nullcontext() if fits else pytest.raises(digmm.InputError, match="GiB"):
        assert digmm.Scheme(dict.fromkeys(map(str, range(27)), 1.0)).sites
