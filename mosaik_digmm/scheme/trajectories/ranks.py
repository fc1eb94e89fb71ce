"""From past scores to trajectories: each trajectory takes the quantile of its rank among them."""

import functools
import math
from typing import NamedTuple

import numpy as np

from mosaik_digmm._plumbing.kernel import kernel
from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.estimators.quantiles import between_knots, knot_positions

PER_UNIT = 4096
"""Scores are kept as 16-bit integers, in so many parts of one."""

SHIFT_HOURS, _JITTER = 2, 0.05  # make trajectories that replay the same day differ
_FAST, _MIDDLE, _SLOW = range(3)
_MIDDLE_HOURS, _SLOW_HOURS = 1.5, 12.0
_DRAW_BITS, _FINENESS = 32, 4096  # scores are weighed in whole numbers, which is faster


class Replays(NamedTuple):
    """For each trajectory: how far back it looks in the span, its shift, sign and nudges."""

    share: np.ndarray
    shift_steps: np.ndarray
    sign: np.ndarray
    nudge: np.ndarray


@functools.lru_cache(maxsize=4)
def replays(count: int, sites: int, per_hour: int, seed: int) -> Replays:
    rng, most = np.random.default_rng([seed, count]), SHIFT_HOURS * per_hour
    order, shifts = rng.permutation(count), rng.integers(-most, most + 1, count)
    nudge = _JITTER * PER_UNIT * _FINENESS * rng.standard_normal((sites, count), np.float32).T
    return Replays((order + 0.5) / count, shifts, order % 2 * 2 - 1, nudge.astype(np.int64, "C"))


@kernel
def part_into_bands(
    scores: np.ndarray, places: np.ndarray, per_hour: int, slower: np.ndarray, bands: np.ndarray
) -> None:
    """Keep scores (step, site) at `places`, parted by their two running means, `slower`."""
    of_middle = math.exp(-1 / (_MIDDLE_HOURS * per_hour))
    of_slow = math.exp(-1 / (_SLOW_HOURS * per_hour))
    for t in range(scores.shape[0]):
        for n in range(scores.shape[1]):
            score = scores[t, n]
            slower[0, n] = middle = of_middle * slower[0, n] + (1 - of_middle) * score
            slower[1, n] = slow = of_slow * slower[1, n] + (1 - of_slow) * score
            parts = score - middle, middle - slow, slow
            for band in range(len(parts)):
                bands[places[t], band, n] = round(min(max(parts[band], -7.99), 7.99) * PER_UNIT)


@kernel
def _score(
    bands: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    trajectories: Replays,
    keys: np.ndarray,
) -> None:
    """A key is a score above its draw's number. Keys sort much faster than indices by score."""
    sites, of_fast = bands.shape[2], round(weights[0] * _FINENESS)
    for draw in range(places.shape[1]):
        for t in range(places.shape[0]):
            band, slow_sum = bands[places[t, draw]], 0
            for n in range(sites):
                slow_sum += band[_SLOW, n]
            shared, sign = int(weights[1] * _FINENESS * slow_sum / sites), trajectories.sign[draw]
            for n in range(sites):
                score = of_fast * band[_FAST, n] + _FINENESS * (band[_MIDDLE, n] + band[_SLOW, n])
                nudged = (score + shared) * sign + trajectories.nudge[draw, n]
                keys[t, n, draw] = (nudged << _DRAW_BITS) + draw


@kernel
def _deal(
    knots_mw: np.ndarray,
    forecast_mw: np.ndarray,
    least_mw: np.ndarray,
    most_mw: np.ndarray,
    positions: np.ndarray,
    keys: np.ndarray,
    infeed_mw: np.ndarray,
) -> None:
    for t in range(keys.shape[0]):
        for n in range(keys.shape[1]):
            knots, ranked, out = knots_mw[t, n], keys[t, n], infeed_mw[t, n]
            forecast, least, most = forecast_mw[t, n], least_mw[t, n], most_mw[t, n]
            for rank in range(len(ranked)):
                error = between_knots(knots, positions[t, rank], least, most)
                out[np.uint32(ranked[rank])] = forecast + error


def ranked_keys(
    bands: np.ndarray, places: np.ndarray, weights: np.ndarray, trajectories: Replays
) -> np.ndarray:
    """Order the draws (step, site, rank) that replay `bands` (place, band, site) at `places`.

    The `weights` are those of the fast band, and of the fleet's mean of the slow one.
    """
    keys = np.empty((len(places), bands.shape[2], places.shape[1]), np.int64)
    _score(bands, places, weights, trajectories, keys)
    keys.sort()
    return keys


def dealt_mw(errors: ErrorDistribution, levels: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The infeed (step, site, draw), where each rank has its one of `levels` (step, rank)."""
    given = errors.knots_mw, errors.forecast_mw, errors._least_mw, errors._most_mw
    knots_mw, forecast_mw, least_mw, most_mw = map(np.ascontiguousarray, given)
    positions, infeed_mw = knot_positions(levels, errors.levels), np.empty(keys.shape)
    _deal(knots_mw, forecast_mw, least_mw, most_mw, positions, keys, infeed_mw)
    return infeed_mw
