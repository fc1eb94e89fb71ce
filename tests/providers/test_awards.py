"""Awards against brute force, on small synthetic cases."""

import itertools

import numpy as np
import pytest

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.providers.awards import GridBound, Programme

LEVELS = (np.arange(400) + 0.5) / 400
GRID_MW = np.linspace(0, 1, 21)


def random_block(seed):
    rng = np.random.default_rng(seed)
    steps, providers = int(rng.choice([1, 3])), 2
    knots_mw = np.sort(rng.normal(0, 1.2, (steps, 9)))
    errors = ErrorDistribution(np.full(steps, 4.0), 8.0, knots_mw, np.linspace(0, 1, 9))
    capacity = rng.uniform(1, 15, (2, steps, providers + 1))
    activation = rng.uniform(-10, 90, (2, 1, providers + 1)).repeat(steps, axis=1)
    return errors, rng.uniform(0.1, 1, (2, providers)), capacity, activation


def expected_cost(errors, way, award_mw, capacity, activation, shortfall):
    """Of awards (..., supplier), by calling them in merit order at evenly spread quantiles."""
    cost = award_mw @ capacity[way].sum(axis=0)
    for step in range(errors.shape[0]):
        left_mw = np.maximum((2 * way - 1) * errors[step].quantile(LEVELS), 0)
        for at in np.argsort(activation[way, step]):
            called_mw = np.minimum(left_mw, award_mw[..., at, None])
            cost = cost + activation[way, step, at] * called_mw.mean(axis=-1)
            left_mw = left_mw - called_mw
        cost = cost + shortfall * left_mw.mean(axis=-1)
    return cost


def candidates_mw(offer_mw, need_mw):
    own_mw = np.array(list(itertools.product(GRID_MW, repeat=2))) * offer_mw
    return np.column_stack([own_mw, need_mw - own_mw.sum(axis=1)])


@pytest.mark.parametrize("seed", range(12))
def test_a_fixed_need_is_awarded_at_least_expected_cost(seed):
    errors, offer_mw, *prices = random_block(seed)
    need_mw, no_price = np.array([1.5, 0.8]), np.full((2, errors.shape[0]), np.nan)
    bounds = [GridBound(0, np.array([1.0, 0.4]), 0.3, "a line")] * (seed % 2)
    award_mw = Programme(errors, need_mw, offer_mw, *prices, no_price, 1.0).solve(bounds).award_mw
    assert award_mw.sum(axis=1) == pytest.approx(need_mw)
    assert (award_mw[:, :-1] <= offer_mw).all()
    for way in range(2):
        tried_mw = candidates_mw(offer_mw[way], need_mw[way])
        tried_mw = tried_mw[tried_mw[:, -1] >= 0]
        for bound in bounds if way == 0 else ():
            tried_mw = tried_mw[tried_mw[:, :-1] @ bound.weights <= bound.most]
            assert award_mw[0, :-1] @ bound.weights <= bound.most + 1e-7
        costs = expected_cost(errors, way, tried_mw, *prices, 0)
        found = expected_cost(errors, way, award_mw[way], *prices, 0)
        assert found <= costs.min() + 0.003 * abs(costs).max()


@pytest.mark.parametrize("seed", range(12))
def test_the_cheapest_amount_follows_the_providers_prices(seed):
    errors, offer_mw, *prices = random_block(seed)
    shortfall, amounts_mw = 150.0, np.linspace(0, 3, 121)
    alone_mw = np.column_stack([0 * amounts_mw, 0 * amounts_mw, amounts_mw])
    outside = [expected_cost(errors, way, alone_mw, *prices, shortfall) for way in range(2)]
    need_mw = amounts_mw[np.argmin(outside, axis=1)]
    programme = Programme(
        errors, need_mw, offer_mw, *prices, np.full((2, errors.shape[0]), shortfall), 1.0
    )
    award_mw = programme.solve().award_mw
    for way in range(2):
        own_mw = candidates_mw(offer_mw[way], 0)[::4, :2]
        tried_mw = np.array([[*own, mw] for own in own_mw for mw in amounts_mw[::4]])
        least = expected_cost(errors, way, tried_mw, *prices, shortfall).min()
        found = expected_cost(errors, way, award_mw[way], *prices, shortfall)
        assert found <= least + 0.005 * abs(least)
