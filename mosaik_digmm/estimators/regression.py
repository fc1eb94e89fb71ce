"""Recursive ridge regression that forgets old samples but not its prior."""

import math

import numpy as np

from mosaik_digmm._kernel import inner, kernel

_RESTORE_EVERY = 4


def start_regression(features: int, ridge: float) -> np.ndarray:
    """Return the state (features + 1, features): the inverse Gram matrix, then coefficients."""
    return np.eye(features + 1, features) / ridge


@kernel
def fitted(state: np.ndarray, features: np.ndarray) -> float:
    total = 0.0
    for i in range(len(features)):
        total += state[-1, i] * features[i]
    return total


@inner
def _downdate(state: np.ndarray, gain: np.ndarray, share: float, miss: float, fade: float) -> None:
    # Both triangles get the very same products: any asymmetry would grow as the past fades.
    root = math.sqrt(share)
    for i in range(len(gain)):
        state[-1, i] += gain[i] * share * miss
        gain[i] *= root
    for i in range(len(gain)):
        row, scale = state[i], gain[i]
        for k in range(len(gain)):
            row[k] = (row[k] - scale * gain[k]) * fade


@kernel
def regress(
    state: np.ndarray,
    features: np.ndarray,
    miss: float,
    weight: float,
    ridge: float,
    count: int,
    memory: float,
) -> None:
    """Learn the `count`-th sample, whose target lies `miss` above the fitted value.

    Samples fade over `memory` further ones.
    """
    size = len(features)
    gain = np.zeros(size)
    for i in range(size):
        row, scale = state[i], features[i]
        if scale != 0:
            for k in range(size):
                gain[k] += scale * row[k]
    leverage = 0.0
    for i in range(size):
        leverage += gain[i] * features[i]
    _downdate(state, gain, weight / (1 + weight * leverage), miss, 1 + 1 / memory)

    # Fading erodes the ridge too, and a calm month would then blow up the unused directions.
    # So the coefficients take turns at getting back what they lost.
    if count % _RESTORE_EVERY == 0:
        turn = count // _RESTORE_EVERY % size
        lost = ridge * size * _RESTORE_EVERY / memory
        share = lost / (1 + lost * state[turn, turn])
        _downdate(state, state[turn].copy(), share, -state[-1, turn], 1.0)
