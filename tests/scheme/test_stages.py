import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import Ridge

from mosaik_digmm.clock import Clock
from mosaik_digmm.scheme.stages import tails
from mosaik_digmm.scheme.stages.correction import Correction


def test_the_summed_correction_is_one_ridge_regression_over_all_sites():
    rng, correction = np.random.default_rng(0), Correction(3, 1, 3, True, Clock(lead_hours=1))
    samples = correction.samples[:, :22]
    samples["inputs"] = rng.normal(size=samples["inputs"].shape)
    for name, low, high in (
        ("centre", 0.4, 0.6),
        ("outcome", 0.3, 0.7),
        ("spread", 0.1, 0.2),
        ("weight", 0.5, 2),
    ):
        samples[name] = rng.uniform(low, high, samples.shape)
    samples["outcome"][1, 5] = np.nan
    news = np.zeros((3, correction.news_size))
    correction.report(range(22), news)
    correction.hours_learnt[:] = 500 - 22
    correction.learn(news.sum(axis=0, keepdims=True), 22, 100)

    known = samples[~np.isnan(samples["outcome"])]
    features = np.hstack([np.abs(known["inputs"] @ correction._weights), 0.3 * known["inputs"]])
    miss = known["outcome"] - known["centre"]
    targets = np.column_stack(
        [miss / known["spread"], (np.abs(miss) + 0.003) / known["spread"] - 1]
    )
    ridge = Ridge(2 * correction._ridge, fit_intercept=False).fit(
        features, targets, known["weight"]
    )
    np.testing.assert_allclose(correction.coefficients[0], ridge.coef_, atol=1e-10)


def test_the_stretch_finds_the_true_quantile_and_ignores_steps_that_cannot_miss():
    outcomes = 0.5 + stats.t(4, scale=0.02).ppf((np.arange(20_000) + 0.5) / 20_000)
    widths = np.outer([1 / 1.5, 1 / 0.8], stats.t(4, scale=0.02).isf(tails.SHARES))
    excess = np.zeros(tails.COUNTS_SHAPE)
    for outcome in outcomes:
        tails.count_excess(excess, 0.5, widths, outcome, 1.0)
    found = np.exp(tails.log_stretches(excess))
    assert found == pytest.approx(np.outer([1.5, 0.8], [1, 1, 1]), rel=0.02)
    before = excess[0].copy()
    tails.count_excess(excess, 0.05, widths, 0.05, 1000.0)
    assert (excess[0] == before).all()
