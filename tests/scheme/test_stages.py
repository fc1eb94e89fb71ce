"""Each stage against an oracle, on plain batches."""

import copy

import numpy as np
import pytest
from scipy import stats
from sklearn import linear_model

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.owners import WithinOwners
from mosaik_digmm.scheme.context import arcsine, inverse_arcsine
from mosaik_digmm.scheme.stages import tails
from mosaik_digmm.scheme.stages.conditional_mean import JointGaussian
from mosaik_digmm.scheme.stages.correction import Correction
from mosaik_digmm.scheme.stages.location_scale import Location, Scale
from mosaik_digmm.scheme.stages.shape import Shape

CLOCK, ONE_WIND = Clock(lead_hours=1), np.zeros(1, int)


def learn_by_day(stage, X, y):
    for start in range(0, X.shape[1], 24):
        stage.learn(X[:, start : start + 24], y[:, start : start + 24])
    return stage


def test_the_conditional_mean_is_that_of_the_samples_so_far():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2401, 4)) @ rng.normal(size=(4, 4)) + [0, 5, 0, -3]
    y, X = values.T[::2], values.T[1::2, :, None]
    joint = learn_by_day(
        JointGaussian(Network(["a", "b"]), "ab", ["x"], [], CLOCK), X[:, :-1], y[:, :-1]
    )
    oracle = linear_model.LinearRegression().fit(values[:-1, 1::2], values[:-1, ::2])
    expected = oracle.predict(values[-1:, 1::2])
    assert pytest.approx(expected, abs=0.01) == joint.predict(X[:, -1:]).T


def test_the_location_is_not_pulled_by_outliers():
    rng = np.random.default_rng(0)
    X = np.dstack([np.ones(4800), rng.normal(size=4800)])
    y = X @ [0.1, 0.3] + 0.05 * rng.normal(size=4800) + 3 * (rng.random(4800) < 0.03)
    stage = learn_by_day(Location(1, ["a", "b"], CLOCK), X, np.dstack([y, np.full(4800, 0.04)]))
    oracle = linear_model.HuberRegressor(epsilon=2, fit_intercept=False).fit(X[0], y[0])
    assert stage.predict(np.eye(2)[None])[0] == pytest.approx(oracle.coef_, abs=0.005)
    assert np.linalg.lstsq(X[0], y[0])[0][0] > 0.17


def test_the_scale_is_a_gamma_regression():
    rng = np.random.default_rng(0)
    X = np.dstack([np.ones(9600), rng.normal(size=9600)])
    y = np.exp(X @ [-0.2, 0.4]) * rng.gamma(2, 0.5, 9600)
    stage = learn_by_day(Scale(1, ["a", "b"], CLOCK), X, y)
    oracle = linear_model.GammaRegressor(alpha=0, fit_intercept=False).fit(X[0], y[0])
    assert np.log(stage.predict(np.eye(2)[None])[0]) == pytest.approx(oracle.coef_, abs=0.015)


def test_the_summed_correction_is_one_ridge_regression_over_all_sites():
    rng, stage = np.random.default_rng(0), Correction(Network(list("abc")), list("uvw"), CLOCK)
    X = rng.normal(size=(3, 600, 3))
    y = np.dstack([0.3 * np.abs(X[..., 0]), 0.1 * X[..., 1], rng.uniform(0.5, 2, (3, 600))])
    stage.learn(X, y)
    expanded, rows = np.concatenate(stage._expand(X)), np.concatenate(y)
    penalty = (stage.ridge.penalised_gram() - stage.ridge.gram)[0, 0, 0]
    oracle = linear_model.Ridge(penalty, fit_intercept=False)
    expected = oracle.fit(expanded, rows[:, :2], rows[:, 2]).predict(expanded)
    assert np.concatenate(stage.predict(X)) == pytest.approx(expected.clip(-1, 3), abs=1e-9)


def test_the_shape_finds_the_quantiles_of_a_skewed_residual():
    truth = stats.skewnorm(5, scale=1.5)
    X = np.broadcast_to([0.4, 0.03], (1, 48_000, 2))
    y = 0.4 + 0.03 * truth.rvs((1, 48_000), random_state=0)
    found = learn_by_day(Shape(WithinOwners.each_alone(1), ONE_WIND, CLOCK), X, y).predict(X[:, :1])
    inner = (LEVELS >= 0.1) & (LEVELS <= 0.9)
    assert found[0, 0, inner] == pytest.approx(truth.ppf(LEVELS[inner]), abs=0.08)


def test_the_stretch_finds_the_true_quantile_and_ignores_steps_that_cannot_be_exceeded():
    truth, stretches = stats.t(4, scale=0.02), np.repeat([1.5, 0.8], 3)
    y = 0.5 + truth.ppf((np.arange(400_000) + 0.5) / 400_000)[None]
    X = np.broadcast_to([0.5, *truth.ppf(tails.TAIL_LEVELS) / stretches], (*y.shape, 7))
    stage = tails.Tails(WithinOwners.each_alone(1), ONE_WIND, CLOCK)
    stage.learn(X, y)
    assert stage.predict(X[:, :1])[0, 0, tails.TAIL_KNOTS] == pytest.approx(stretches, rel=0.03)
    near_zero = X[:, :100] - [0.45, 0, 0, 0, 0, 0, 0]
    assert not stage.statistics(near_zero, np.zeros((1, 100)))[0, :3].any()


@pytest.mark.parametrize(
    "stage",
    [Scale(2, ["a"], CLOCK), JointGaussian(WithinOwners.each_alone(2), "xy", ["a"], [], CLOCK)],
)
def test_predicting_changes_nothing(stage):
    X = np.random.default_rng(0).random((2, 48, 1))
    before = copy.deepcopy(learn_by_day(stage, X, X[..., 0] + 1)).snapshot().arrays
    assert (stage.predict(X) == stage.predict(X)).all()
    assert all((before[name] == array).all() for name, array in stage.snapshot().arrays.items())


def test_the_arcsine_transform_turns_back_and_rises_on_past_its_ends():
    values, inside = np.linspace(-0.5, 1.5, 4001), slice(1000, 3001)
    power = inverse_arcsine(values)
    assert arcsine(power[inside]) == pytest.approx(values[inside], abs=1e-12)
    assert (power[1000], power[3000]) == (0, 1)
    assert (np.diff(power) > 0).all()
