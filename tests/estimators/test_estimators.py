import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import linear_model

from mosaik_digmm.estimators import gaussian
from mosaik_digmm.estimators.conditioning import complete
from mosaik_digmm.estimators.quantiles import histogram_quantiles, mixture_quantiles
from mosaik_digmm.estimators.recurrence import recurrence
from mosaik_digmm.estimators.ridge import Ridge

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


@given(seeds, st.integers(0, 70), st.integers(1, 5))
def test_the_recurrence_equals_its_loop(seed, steps, lag):
    rng = np.random.default_rng(seed)
    kept, added, last = rng.random(steps), rng.normal(size=steps), rng.normal(size=lag)
    x = list(last)
    for t in range(steps):
        x.append(kept[t] * x[-lag] + added[t])
    assert recurrence(kept[None], added[None], last[None])[0] == pytest.approx(x[lag:])


def test_ridge_in_batches_equals_scikit_learn_with_fading_weights():
    rng, ridge = np.random.default_rng(0), Ridge(1, list("abcde"), 2.0, memory_steps=300)
    X = rng.normal(size=(20, 24, 5)) * [1, 1, 0.1, 0.03, 0.01]
    y, weights = X @ [1, -2, 3, 4, 5] + rng.normal(size=(20, 24)), rng.random((20, 24))
    y[3, 7] = np.nan
    for day in range(20):
        ridge.learn(X[None, day], y[None, day, :, None], weights[None, day])
    weights *= np.exp(-24 / 300 * np.arange(20)[::-1, None])
    known = ~np.isnan(y)
    oracle = linear_model.Ridge(2.0, fit_intercept=False).fit(X[known], y[known], weights[known])
    assert ridge.predict(np.eye(5)[None]).ravel() == pytest.approx(oracle.coef_)


def test_a_feature_that_rests_does_not_wind_up():
    ridge, X = Ridge(1, ["used", "resting"], 0.5, memory_steps=100), np.array([[[1.0, 0.0]] * 24])
    for _ in range(500):
        ridge.learn(X, np.ones((1, 24, 1)))
    ridge.learn(np.array([[[0.0, 0.01]]]), np.ones((1, 1, 1)))
    assert ridge.predict(np.eye(2)[None]).ravel() == pytest.approx([1, 0.02], rel=0.01)


def test_histogram_quantiles_equal_scipy():
    counts, edges = np.array([0, 3, 1, 6, 0.0]), np.array([0, 1, 2, 4, 5, 9.0])
    levels = np.array([0.1, 0.35, 0.9])
    expected = stats.rv_histogram((counts, edges), density=False).ppf(levels)
    assert histogram_quantiles(counts, edges, levels) == pytest.approx(expected)


@given(seeds)
def test_gaps_get_their_conditional_mean_and_covariance(seed):
    rng = np.random.default_rng(seed)
    covariance = np.cov(rng.normal(size=(4, 6))) + 0.01 * np.eye(4)
    gaps = rng.random((12, 4)) < [0.8, 0.3, 0.3, 0]
    samples = np.where(gaps, np.nan, rng.normal(size=(12, 4)))
    (completed,), (of_gaps,) = complete(np.linalg.inv(covariance)[None], samples[None])
    expected = np.zeros((4, 4))
    for missing, sample, found in zip(gaps, samples, completed, strict=True):
        links = covariance[missing][:, ~missing]
        slopes = np.linalg.solve(covariance[~missing][:, ~missing], links.T).T
        assert found[missing] == pytest.approx(slopes @ sample[~missing])
        expected[np.ix_(missing, missing)] += covariance[missing][:, missing] - slopes @ links.T
    assert of_gaps == pytest.approx(expected)
