import numpy as np
import pytest
from scipy import stats
from support import first_hours, needs_shared, predict, public_wind, real_wind

import mosaik_digmm as digmm

UNIFORM = digmm.ErrorDistribution([5.0] * 3, 10.0, [[-4, 4]] * 3, [0, 1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["demo", pytest.param("gefcom10", marks=needs_shared)])
def test_the_band_of_the_sum_holds_where_independent_draws_fail(name):
    wind = first_hours(real_wind() if name == "demo" else public_wind(name), 5000)
    found, scenarios = predict(wind), digmm.JointScenarios(len(wind.sites))
    inside = []
    for row, actual in enumerate(wind.actual_mw.loc[found.hours].to_numpy()):
        errors = found.errors[row]
        draws = scenarios.step(errors, actual, 400), errors.forecast_mw + errors.sample(400, row)
        low, high = np.quantile(np.sum(draws, axis=2), [0.025, 0.975], axis=1)
        inside.append((low <= actual.sum()) & (actual.sum() <= high))
    joint, independent = np.mean(inside, axis=0)
    assert 0.93 <= joint <= 0.97
    assert independent < 0.9


def test_it_learns_a_known_correlation_through_gaps_and_keeps_the_margins():
    rng, truth = (
        np.random.default_rng(0),
        np.array([[1, 0.9, -0.3], [0.9, 1, -0.2], [-0.3, -0.2, 1]]),
    )
    power = 1 + 8 * stats.norm.cdf(rng.multivariate_normal([0, 0, 0], truth, 3000))
    scenarios = digmm.JointScenarios(3, lead_hours=1)
    for actual in np.where(rng.random(power.shape) < 0.15, np.nan, power):
        scenarios.step(UNIFORM, actual, 1)
    np.testing.assert_allclose(scenarios.correlation, truth, atol=0.08)
    for draws in scenarios.step(UNIFORM, power[0], 5000).T:
        assert stats.kstest(draws, stats.uniform(1, 8).cdf).pvalue > 0.001


@pytest.mark.parametrize("lead_hours", [4, 30])
def test_power_is_held_back_by_the_lead(lead_hours):
    """A day is learnt once its last step is due."""
    both = [digmm.JointScenarios(3, lead_hours) for _ in range(2)]
    draws = [
        [s.step(UNIFORM, actual if step == 23 else [5, 5, 5], 5) for step in range(24 + lead_hours)]
        for s, actual in zip(both, ([2, 2, 2], [9, 9, 9]), strict=True)
    ]
    assert np.equal(*draws).all(axis=(1, 2)).tolist() == [True] * (23 + lead_hours) + [False]


def test_a_lead_of_zero_is_refused():
    with pytest.raises(digmm.InputError, match="lead_hours=0"):
        digmm.JointScenarios(3, lead_hours=0)
