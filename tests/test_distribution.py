import json

import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mosaik_digmm import ErrorDistribution, InputError
from mosaik_digmm.common.distribution import LEVELS

FINE = (np.arange(40_000) + 0.5) / 40_000


def normal(forecast, mean, spread, rating=10.0):
    return ErrorDistribution(
        forecast, rating, stats.norm.ppf(LEVELS.clip(1e-6, 1 - 1e-6), mean, spread)
    )


distributions = st.builds(normal, st.floats(0, 10), st.floats(-12, 12), st.floats(0.01, 6))


def test_it_follows_a_censored_normal():
    errors, truth = normal(2.0, 0.5, 3.0, rating=6.0), stats.norm(0.5, 3.0)
    assert errors.mass_at_zero == pytest.approx(truth.cdf(-2), abs=2e-3)
    assert errors.mass_at_rating == pytest.approx(truth.sf(4), abs=2e-3)
    assert errors.cdf([-2.1, -2, 1, 4]) == pytest.approx(
        [0, truth.cdf(-2), truth.cdf(1), 1], abs=2e-3
    )
    assert errors.pdf([-3, 1, 5]) == pytest.approx([0, truth.pdf(1), 0], rel=0.02)
    assert errors.quantile([0.01, 0.7, 0.99]) == pytest.approx([-2, truth.ppf(0.7), 4])


@given(distributions, st.floats(0, 5))
def test_moments_equal_sums_over_the_quantiles(errors, reserve):
    values = errors.quantile(FINE)
    assert errors.mean() == pytest.approx(values.mean(), abs=1e-3)
    for direction, need in (("up", -values), ("down", values)):
        expected = np.maximum(need - reserve, 0).mean()
        assert errors.expected_shortfall(reserve, direction) == pytest.approx(expected, abs=1e-3)


@given(distributions, st.floats(-10, 10))
def test_crps_equals_scoringrules(errors, outcome):
    expected = scoringrules.crps_ensemble(
        outcome, errors.quantile(FINE), estimator="pwm", backend="numpy"
    )
    assert errors.crps(outcome) == pytest.approx(expected, abs=2e-3)


@given(distributions, st.floats(0, 1))
def test_cdf_inverts_quantile_and_power_stays_in_bounds(errors, level):
    error = errors.quantile(level)
    assert errors.cdf(error - 1e-7) - 1e-9 <= level <= errors.cdf(error) + 1e-9
    assert -1e-12 <= errors.forecast_mw + error <= 10 + 1e-12


def test_density_and_masses_add_up_to_one():
    errors, grid = normal(3.0, 1.0, 4.0), np.linspace(-3, 7, 20_001)
    inside = np.trapezoid(errors.pdf(grid), grid)
    assert inside + errors.mass_at_zero + errors.mass_at_rating == pytest.approx(1, abs=1e-3)


def test_samples_are_seeded_and_follow_it():
    errors = normal(1.0, 0.0, 2.0)
    draws = errors.sample(20_000, seed=1)
    assert (draws == errors.sample(20_000, seed=1)).all()
    assert (draws == -1).mean() == pytest.approx(errors.mass_at_zero, abs=0.01)
    assert (draws <= 1.5).mean() == pytest.approx(errors.cdf(1.5), abs=0.01)


def test_an_array_acts_as_its_entries_and_survives_json():
    entries = [normal(1, 0, 1), normal(9, 1, 2)]
    both = ErrorDistribution.from_dict(
        json.loads(json.dumps([*(e.to_dict() for e in entries), None]))
    )
    assert both.quantile([0.3, 0.6, 0.5])[:2].tolist() == [
        entries[0].quantile(0.3),
        entries[1].quantile(0.6),
    ]
    assert both.crps(0.5)[1] == entries[1].crps(0.5)
    assert both.to_dicts() == [entries[0].to_dict(), entries[1].to_dict(), None]
    assert np.isnan([both.mean()[2], both.cdf(0)[2], both.pdf(0)[2], both.quantile(0.5)[2]]).all()
    assert ErrorDistribution.from_dict(both[:2].to_dict()).shape == (2,)


@pytest.mark.parametrize(
    "change", [{"levels": [0, 1]}, {"knots_mw": list(range(41, 0, -1))}, {"forecast_mw": "x"}]
)
def test_a_broken_dictionary_is_refused(change):
    with pytest.raises(InputError, match="distribution"):
        ErrorDistribution.from_dict(normal(1, 0, 1).to_dict() | change)


def test_a_level_in_percent_is_refused():
    with pytest.raises(InputError, match=r"as 0\.975"):
        normal(1, 0, 1).quantile(97.5)


def test_quantiles_equal_numpys_interpolation_in_any_order_and_layout():
    rng = np.random.default_rng(0)
    knots = np.sort(rng.normal(0, 2, (4, 6, len(LEVELS))))
    errors = ErrorDistribution(rng.uniform(0, 5, (4, 6)), 5.0, knots)[:, ::2]
    levels = np.asfortranarray(rng.choice([*LEVELS, *rng.random(40)], (7, 4, 3)))
    expected = [
        np.interp(levels[at], LEVELS, errors.knots_mw[at[1:]]) for at in np.ndindex(levels.shape)
    ]
    expected = np.clip(
        np.reshape(expected, levels.shape), -errors.forecast_mw, 5 - errors.forecast_mw
    )
    np.testing.assert_allclose(errors.quantile(levels), expected, atol=1e-12)
    np.testing.assert_array_equal(
        errors[..., None].quantile([0.3, 0.1])[..., 1], errors.quantile(0.1)
    )


@pytest.mark.parametrize(
    ("knots", "levels", "message"),
    [
        ([-1, 0, 2], [1, 0.5, 0], "rises from 0 to 1"),
        ([-1, 0, 2], [0, 50, 100], "write 90 % as 0.9"),
        ([-1, 0, 2], [0.1, 0.5, 0.9], "at the levels 0 and 1"),
        ([-1, 2, 0], [0, 0.5, 1], "quantiles cross"),
    ],
)
def test_what_is_no_quantile_function_is_refused(knots, levels, message):
    with pytest.raises(InputError, match=message):
        ErrorDistribution(5.0, 10.0, knots, levels)
