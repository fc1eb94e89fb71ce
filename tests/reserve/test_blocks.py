"""Blocks against brute force on samples of their steps' errors."""

import numpy as np
import pandas as pd
import pytest

import mosaik_digmm as digmm
from mosaik_digmm.reserve.blocks import block_reserve_mw
from mosaik_digmm.reserve.pool import blocks_with_pool, pool_as_held, required_with_pool
from mosaik_digmm.reserve.rule import Terms

LEVELS = np.array([0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1])
EVEN = (np.arange(4000) + 0.5) / 4000
OPENS = np.array([1, 0, 0, 0, 1, 1, 0, 0], bool)
BLOCKS = [slice(0, 4), slice(4, 5), slice(5, 8)]


def random_errors(rng, shape, rating_mw=10.0):
    """With masses at both ends of the power, and some steps without a forecast."""
    forecast_mw = np.where(rng.random(shape) < 0.12, np.nan, rng.uniform(0, rating_mw, shape))
    knots_mw = np.sort(rng.normal(size=(*shape, len(LEVELS)))) * rng.uniform(0, 4, (*shape, 1))
    return digmm.ErrorDistribution(
        forecast_mw, rating_mw, knots_mw + 0 * forecast_mw[..., None], LEVELS
    )


def sampled_needs(errors):
    """(direction, step, holder, sample)."""
    error_mw = errors[..., None].quantile(EVEN)
    return np.maximum([-error_mw, error_mw], 0)


def cost(needs_mw, reserve_mw, prices):
    """Of one block (step, sample) and direction, at prices (kind, step)."""
    used_mw = np.minimum(needs_mw, reserve_mw).mean(axis=1)
    short_mw = needs_mw.mean(axis=1) - used_mw
    return np.nansum(prices[0] * reserve_mw + prices[1] * used_mw + prices[2] * short_mw)


@pytest.mark.parametrize("seed", range(6))
def test_no_other_reserve_is_cheaper_over_a_block(seed):
    rng = np.random.default_rng(seed)
    errors = random_errors(rng, (8, 2))
    # In half of the cases, activation costs more than a shortfall in some steps.
    highest = np.reshape([60, 300 if seed % 2 else 20, 400], (3, 1, 1))
    prices = rng.uniform(0.06, 1, (3, 2, 8)) * highest
    terms = Terms.of(digmm.ReserveRule(reliability="cheapest"), prices, OPENS)
    reserve_mw, needs_mw = block_reserve_mw(errors, terms, OPENS), sampled_needs(errors)
    assert np.array_equal(np.isnan(reserve_mw), np.isnan(needs_mw[..., 0]))
    for way, holder, number in np.ndindex(2, 2, len(BLOCKS)):
        rows = BLOCKS[number]
        held_mw = np.unique(reserve_mw[way, rows, holder])
        if len(held_mw := held_mw[~np.isnan(held_mw)]):
            own = needs_mw[way, rows, holder], prices[:, way, rows]
            least = min(cost(own[0], mw, own[1]) for mw in np.linspace(0, 10, 101))
            assert cost(own[0], held_mw.item(), own[1]) <= least + 0.02


@pytest.mark.parametrize("seed", range(6))
def test_sites_and_the_pool_hold_a_quantile_of_their_mixed_steps(seed):
    rng = np.random.default_rng(seed)
    errors, pool = random_errors(rng, (8, 3)), random_errors(rng, (8,), 30.0)
    level = rng.choice([0.9, 0.99])
    found_mw = blocks_with_pool(errors, pool, Terms.at(level, 8), OPENS)
    # At its knots, the pool as it is held has the steps' needs, even if it has no distribution.
    held, steps = pool_as_held(errors, pool), np.tile(np.arange(8), (len(LEVELS), 1))
    levels = np.broadcast_to(LEVELS[:, None], (2, *steps.shape))
    at_knots_mw = required_with_pool(errors[steps], pool[steps], levels)[..., -1][:, LEVELS > 0.5]
    upper = LEVELS[LEVELS > 0.5, None]
    np.testing.assert_allclose(digmm.required_reserve(held[:, 0], upper), at_knots_mw, atol=1e-9)
    needs_mw = np.moveaxis(np.dstack([sampled_needs(errors), sampled_needs(held)]), -1, 1)
    for way, holder, number in np.ndindex(2, 4, len(BLOCKS)):
        sample_mw = needs_mw[way, :, BLOCKS[number], holder]
        is_held = ~np.isnan(sample_mw[0])
        held_mw = found_mw[way, BLOCKS[number], holder]
        assert np.isnan(held_mw[~is_held]).all()
        if is_held.any():
            low, high = np.quantile(sample_mw[:, is_held], [level - 0.002, level + 0.002])
            assert (low - 1e-9 <= held_mw[is_held]).all()
            assert (held_mw[is_held] <= high + 1e-9).all()


def test_a_study_buys_judges_and_compares_its_blocks_on_the_mixture():
    wind = digmm.synthetic_wind(2, 600)
    steps, mixed, largest = (
        digmm.backtest(wind, history_hours=200, rule=digmm.ReserveRule(reliability=0.9, **rule))
        for rule in ({}, {"block_hours": 24}, {"block_hours": 24, "block_need": "largest"})
    )
    day = steps.reserves.time.dt.floor("D")
    by_block = steps.reserves.groupby([day, "site"]).up_mw
    np.testing.assert_allclose(largest.reserves.up_mw, by_block.transform("max"))

    samples = pd.DataFrame(sampled_needs(mixed.prediction.errors)[0].reshape(len(day), -1))
    for _, rows in mixed.reserves.groupby([day, "site"]):
        quantile_mw = np.quantile(samples.loc[rows.index], 0.9)
        np.testing.assert_allclose(rows.up_mw, quantile_mw, atol=2e-3 * wind.rating_mw.max())

    promise = mixed.summary["promise"]["pool"]["up"]
    assert promise["promised_misses"] == pytest.approx(0.1 * promise["possible_steps"], rel=0.1)
    (point,) = (one for one in mixed.summary["cost_curve"] if one["promised"] == 0.9)
    assert point["cost"] == pytest.approx(mixed.summary["stand_alone"]["cost"])
    rivals = [one.summary["baselines"]["bins"]["stand_alone"]["up_mw"] for one in (mixed, largest)]
    assert rivals[0] < rivals[1]
