"""Recursive ridge regression that forgets old samples but not its prior."""

import math

import numpy as np

from mosaik_digmm._kernel import inner
from mosaik_digmm.estimators.vectors import add_rows, dot

_RESTORE_EVERY = 16
_YOUTH = 0.12  # of the memory
_STRIDE = 7  # divides no day, so it meets every time of one


def start_regression(features: int, ridge: float) -> np.ndarray:
    """Return the state (features + 1, features): the inverse Gram matrix, then coefficients."""
    return np.eye(features + 1, features) / ridge


@inner
def fitted(state: np.ndarray, features: np.ndarray) -> float:
    return dot(state[len(features)], features, len(features))


@inner
def _follow(state: np.ndarray, gain: np.ndarray, step: float) -> None:
    coefficients = state[len(gain)]
    for i in range(len(gain)):
        coefficients[i] += gain[i] * step


@inner
def _downdate(state: np.ndarray, gain: np.ndarray, share: float, fade: float) -> None:
    root = math.sqrt(share * fade)
    for i in range(len(gain)):
        gain[i] *= root
    # Both triangles get the very same products, as an asymmetry could grow from step to step.
    for i in range(len(gain)):
        row, scale = state[i], gain[i]
        for k in range(len(gain)):
            row[k] = fade * row[k] - scale * gain[k]


@inner
def regress(
    state: np.ndarray,
    features: np.ndarray,
    miss: float,
    weight: float,
    ridge: float,
    count: int,
    memory: float,
    room: np.ndarray,
) -> None:
    """Learn the `count`-th sample, whose target lies `miss` above the fitted value.

    Samples fade over `memory` further ones. `room` is scratch space, as long as the features.
    Every sample moves the fit. Past its youth, one stands for several in the Gram matrix.
    """
    size, stride = len(features), _STRIDE if count > _YOUTH * memory else 1
    gain = room[:size]
    add_rows(state, features, gain)
    leverage = dot(gain, features, size)
    _follow(state, gain, miss * weight / (1 + weight * leverage))
    if count % stride == 0:
        weight *= stride
        _downdate(state, gain, weight / (1 + weight * leverage), 1 + stride / memory)

    # Fading erodes the ridge too, and a calm month would then blow up the unused directions.
    # So the coefficients take turns at getting back what they lost.
    if count % _RESTORE_EVERY == 0:
        turn = count // _RESTORE_EVERY % size
        lost = ridge * size * _RESTORE_EVERY / memory
        for i in range(size):
            gain[i] = state[turn, i]
        share = lost / (1 + lost * gain[turn])
        _follow(state, gain, -state[size, turn] * share)
        _downdate(state, gain, share, 1.0)
