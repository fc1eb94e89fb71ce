"""The starting mixture: EM on the history, over the same sum and collect as each step."""

import numpy as np

from mosaik_digmm.estimators import gaussian
from mosaik_digmm.estimators.recurrence import filled, known_mean
from mosaik_digmm.scheme.stages.mixture import JointMixture

MESSAGE_VALUES = 2**17
_HOURS_PER_COMPONENT = 24


def start_by_wind_level(mixture: JointMixture, history: np.ndarray, per_hour: int = 1) -> None:
    """Give each component an equal share of the steps (H, N, width), from calm to windy."""
    overall = filled(known_mean(history, axis=1))[:, None]
    complete = filled(history, overall)
    # Rounded, so that the last digits of a consensus do not reorder equally windy hours.
    levels = mixture.network.sum((complete - overall).sum(axis=2)).round(7)
    days = history.shape[1] // (_HOURS_PER_COMPONENT * per_hour)
    count = np.clip(days, 1, mixture.settings.components)
    for row, hours in enumerate(complete):
        order = np.argsort(levels[row % len(levels)], kind="stable")
        for slot, share in enumerate(np.array_split(order, count)):
            mixture.own_means[row, slot] = hours[share].mean(axis=0)
    mixture.mass[:, :count] = 1
    mixture.scatter[:, :count] = mixture.initial_scatter()


def fit(
    mixture: JointMixture, history: np.ndarray, max_iterations: int = 100, tolerance: float = 1e-3
) -> None:
    """Improve `mixture` until the mean log-likelihood gains less than `tolerance`."""
    network, before = mixture.network, np.full(len(mixture.mass), -np.inf)
    for _ in range(max_iterations):
        (counts, firsts, seconds), likelihood = _expect(mixture, history)
        counts[counts < 1e-6] = 0
        divisor = np.maximum(counts, 1e-6)[..., None]
        steps = firsts / divisor
        mixture.scatter = seconds / divisor[..., None] - steps[..., None] * steps[..., None, :]
        mixture.mass = counts
        mixture.move_own_means(steps)
        if network.agree(np.abs(likelihood - before) < tolerance)[0]:
            break
        before = likelihood


def _expect(
    mixture: JointMixture, history: np.ndarray
) -> tuple[tuple[np.ndarray, np.ndarray, np.ndarray], np.ndarray]:
    """Go through the history in blocks, so that no MP ever holds the others' deviations whole."""
    copies, slots, columns = mixture.scatter.shape[:3]
    counts, firsts = np.zeros((copies, slots)), np.zeros((copies, slots, columns))
    seconds, likelihood = np.zeros_like(mixture.scatter), np.zeros(copies)
    weights = mixture.mass / np.maximum(mixture.mass.sum(axis=1, keepdims=True), 1e-300)
    block = max(1, MESSAGE_VALUES // (slots * columns))
    for start in range(0, history.shape[1], block):
        own = history[:, start : start + block, None] - mixture.own_means[:, None]
        own *= (mixture.mass > 0)[:, None, :, None]
        for c, by_mp in enumerate(mixture.network.collect(own)):
            deviations = np.moveaxis(by_mp, 0, 2)
            likelihood[c] += gaussian.expect(
                weights[c],
                mixture.scatter[c],
                mixture.settings.variance_floor,
                np.ascontiguousarray(deviations).reshape(-1, slots, columns),
                (counts[c], firsts[c], seconds[c]),
            )
    return (counts, firsts, seconds), likelihood / history.shape[1]
