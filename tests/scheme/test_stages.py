import numba
import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import Ridge

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme.replay import from_angle
from mosaik_digmm.scheme.stages import tails
from mosaik_digmm.scheme.stages.conditional_mean import JointGaussian
from mosaik_digmm.scheme.stages.correction import Correction


def learn_a_day(correction, rng, rows):
    """Return the day's features, targets and weights, worked out plainly."""
    samples = correction.samples[:, :24]
    samples["inputs"] = rng.normal(size=samples["inputs"].shape)
    for name, low, high in (("centre", 0.4, 0.6), ("spread", 0.1, 0.2), ("weight", 0.5, 2)):
        samples[name] = rng.uniform(low, high, samples.shape)
    off = 0.5 * np.tanh(samples["inputs"][..., 2]) + rng.uniform(-1, 1, samples.shape)
    samples["outcome"] = samples["centre"] + samples["spread"] * off
    samples["outcome"][1, 5] = np.nan
    correction.learn(correction.report(range(24), rows).sum(axis=0, keepdims=True), 24, np.inf)

    known, terms = samples[~np.isnan(samples["outcome"])], correction._terms
    linear = 0.3 * known["inputs"]
    sums = np.add.reduceat(
        (linear[:, terms.inputs] * terms.weights).sum(2), [0, *terms.ends[:-1]], 1
    )
    miss = known["outcome"] - known["centre"]
    targets = [miss / known["spread"], (np.abs(miss) + 0.003) / known["spread"] - 1]
    return np.hstack([np.abs(sums), linear]), np.column_stack(targets), known["weight"]


@pytest.mark.parametrize(("days", "rows", "off"), [(1, 3, 1e-9), (15, 1, 1e-9), (120, 3, 0.05)])
def test_the_summed_correction_is_one_ridge_regression_over_all_sites(days, rows, off):
    """Exactly while it is young, and nearly once its Gram matrix passes over samples."""
    rng, correction = np.random.default_rng(0), Correction(3, 1, 3, True, Clock(lead_hours=1))
    learnt = [learn_a_day(correction, rng, rows) for _ in range(days)]
    features, targets, weights = map(np.concatenate, zip(*learnt, strict=True))
    weights *= np.exp(-24 / 20_000 * np.arange(days)[::-1]).repeat(len(weights) // days)
    ridge = Ridge(correction._ridge * (1 + (500 / 24 / days) ** 2), fit_intercept=False)
    expected = ridge.fit(features, targets, weights).predict(features)
    assert (features @ correction.coefficients[0].T - expected).std() < off * expected.std()


def test_the_first_guess_is_the_conditional_mean_of_the_samples_so_far():
    rng, clock = np.random.default_rng(0), Clock(lead_hours=1)
    values = rng.normal(size=(193, 4)) @ rng.normal(size=(4, 4)) + [0, 5, 0, -3]
    asked = np.where([True, False, True, False], np.nan, values)
    rows = np.stack([np.vstack([np.full(4, np.nan), values[:-1]]), asked], axis=1)
    joint = JointGaussian(Network(["a", "b"]), 2, clock)
    found = joint.advance(clock.ticks(range(193)), rows.reshape(-1, 2, 2).swapaxes(0, 1).copy())

    past = values[:-1]  # as many that it has just been inverted
    covariance = np.cov(past.T, bias=True) + (0.5 / len(past) + 1e-4) * np.eye(4)
    deviation = (values[-1] - past.mean(axis=0))[1::2]
    shift = covariance[::2, 1::2] @ np.linalg.solve(covariance[1::2, 1::2], deviation)
    assert found[-1] == pytest.approx(past.mean(axis=0)[::2] + shift)


def test_angles_turn_back_into_power_and_rise_on_past_its_ends():
    angles = np.linspace(-0.5, 1.5, 4001)
    power, inside = np.array([from_angle(one) for one in angles]), slice(1000, 3001)
    assert power[inside] == pytest.approx(np.sin(angles[inside] * np.pi / 2) ** 2, abs=1e-15)
    assert (power[1000], power[3000]) == (0, 1)
    assert (np.diff(power) > 0).all()


def test_the_stretch_finds_the_true_quantile_and_ignores_steps_that_cannot_miss():
    outcomes = 0.5 + stats.t(4, scale=0.02).ppf((np.arange(20_000) + 0.5) / 20_000)
    widths = np.outer([1 / 1.5, 1 / 0.8], stats.t(4, scale=0.02).isf(tails.SHARES))
    excess = np.zeros(tails.COUNTS_SHAPE)
    count_excess = numba.njit(tails.count_excess)
    for outcome in outcomes:
        count_excess(excess, 0.5, widths, outcome, 1.0)
    found = np.exp(np.apply_along_axis(tails.log_stretch, 2, excess))
    assert found == pytest.approx(np.outer([1.5, 0.8], [1, 1, 1]), rel=0.02)
    before = excess[0].copy()
    count_excess(excess, 0.05, widths, 0.05, 1000.0)
    assert (excess[0] == before).all()
