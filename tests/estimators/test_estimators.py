import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import Ridge

from mosaik_digmm.estimators import conditioning as precision
from mosaik_digmm.estimators import gaussian, random_features
from mosaik_digmm.estimators import ridge as regression
from mosaik_digmm.estimators.quantiles import histogram_quantiles, mixture_quantiles

seeds = st.integers(0, 10**6)


@given(seeds)
def test_one_component_tracks_the_sample_covariance(seed):
    samples = np.random.default_rng(seed).normal(size=(30, 4))
    mass, scatter, mean = np.ones((1, 1)), np.zeros((1, 1, 4, 4)), samples[0].copy()
    for sample in samples[1:]:
        deviation = (sample - mean)[None, None]
        mean += gaussian.absorb(mass, scatter, 1e-3, deviation, np.ones((1, 1)))[0, 0]
    assert mean == pytest.approx(samples.mean(axis=0))
    assert scatter[0, 0] == pytest.approx(np.cov(samples.T, bias=True))


@given(seeds, st.floats(1e-3, 50))
def test_covariances_stay_positive_for_any_step_and_any_gaps(seed, start_mass):
    rng = np.random.default_rng(seed)
    mass, scatter = np.full((1, 1), start_mass), np.zeros((1, 1, 5, 5))
    for _ in range(60):
        deviation = np.where(rng.random(5) < 0.3, np.nan, rng.normal() * np.array([1, 1, 0, 2, -1]))
        gaussian.absorb(mass, scatter, 1e-6, deviation[None, None], rng.random((1, 1)))
        assert np.linalg.eigvalsh(scatter[0, 0]).min() > -1e-9


def test_the_narrow_component_wins_at_its_mean():
    scatter = np.array([[np.eye(2) * 0.01, np.eye(2)]])
    _, posterior = gaussian.judge(np.ones((1, 2)), scatter, 1e-12, np.zeros((1, 2, 2)), np.ones(3))
    assert posterior[0] == pytest.approx([100 / 101, 1 / 101])


@given(seeds)
def test_mixture_quantiles_invert_the_cdf(seed):
    rng, levels = np.random.default_rng(seed), np.array([1e-6, 0.025, 0.3, 0.5, 0.975, 1 - 1e-6])
    weights, means = rng.dirichlet(np.ones(4), 1), rng.normal(size=(1, 4))
    spreads = 10 ** rng.uniform(-2, 0, (1, 4))
    found = mixture_quantiles(weights, means, spreads**2, stats.norm.ppf(levels))
    assert (weights * stats.norm.cdf(found.T, means, spreads)).sum(axis=1) == pytest.approx(
        levels, abs=1e-6
    )


@numba.njit
def learn(state, features, targets, ridge):
    room = np.empty(features.shape[1])
    for k, row in enumerate(features):
        miss = targets[k] - regression.fitted(state, row)
        regression.regress(state, row, miss, 1.0, ridge, k + 1, 3000.0, room)


@pytest.mark.parametrize("count", [350, 4000])
def test_recursive_regression_equals_ridge_with_fading_weights(count):
    """Young, and once its Gram matrix passes over samples. The ridge is restored in turns."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(count, 5)) * [1, 1, 0.1, 0.03, 0.01]
    targets = features @ [1, -2, 3, 4, 5] + rng.normal(size=count) * 0.1
    learn(state := regression.start_regression(5, 2.0), features, targets, 2.0)
    weights = (1 + 1 / 3000) ** -np.arange(count, 0.0, -1)
    expected = Ridge(2.0, fit_intercept=False).fit(features, targets, weights).coef_
    assert state[-1, :2] == pytest.approx(expected[:2], rel=1e-3)
    assert state[-1] == pytest.approx(expected, rel=0.03)


def test_unused_directions_do_not_wind_up():
    features = np.tile([1.0, 1.0, 0.0], (60_000, 1))
    learn(state := regression.start_regression(3, 0.5), features, np.ones(60_000), 0.5)
    assert (state[:-1] == state[:-1].T).all()
    assert np.linalg.eigvalsh(state[:-1]).max() == pytest.approx(2, rel=0.05)


def test_histogram_quantiles_equal_scipy():
    counts, edges = np.array([0, 3, 1, 6, 0.0]), np.array([0, 1, 2, 4, 5, 9.0])
    levels, found = np.array([0.1, 0.35, 0.9]), np.empty(3)
    histogram_quantiles(counts, edges, levels, found)
    assert found == pytest.approx(stats.rv_histogram((counts, edges), density=False).ppf(levels))


@given(seeds)
def test_gaps_get_their_conditional_mean_and_covariance_whatever_came_before(seed):
    rng, gaps = np.random.default_rng(seed), precision.room_for_gaps(4)
    scatter = np.cov(rng.normal(size=(4, 6)))
    covariance, inverse = scatter + 0.01 * np.eye(4), precision.inverse(np.tril(scatter), 0.01)
    for missing in rng.random((12, 4)) < [0.8, 0.3, 0.3, 0]:
        sample = np.where(missing, np.nan, rng.normal(size=4))
        links = covariance[missing][:, ~missing]
        slopes = np.linalg.solve(covariance[~missing][:, ~missing], links.T).T
        assert (count := precision.complete(inverse, sample, gaps)) == missing.sum()
        assert sample[missing] == pytest.approx(slopes @ sample[~missing])
        unsure = covariance[missing][:, missing] - slopes @ links.T
        assert gaps.covariance[:count, :count] == pytest.approx(unsure)


@given(seeds, st.integers(1, 40))
def test_sparse_features_equal_the_dense_product(seed, samples):
    rng = np.random.default_rng(seed)
    weights = rng.normal(size=(9, 7)) * (rng.random((9, 7)) < np.linspace(0, 1, 7))
    table = np.full((2, 7 + 9, samples), np.nan)
    table[:, 7:] = rng.normal(size=(2, 9, samples))
    random_features.expand(random_features.sparse_terms(weights), table)
    assert table[:, :7] == pytest.approx(np.abs(weights.T @ table[:, 7:]))
