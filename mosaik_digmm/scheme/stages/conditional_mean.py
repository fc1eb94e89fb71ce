"""The first guess: one Gaussian over all MPs' columns, learnt sample by sample."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mosaik_digmm._kernel import inner, kernel
from mosaik_digmm._stateful import Part
from mosaik_digmm.clock import Clock
from mosaik_digmm.estimators.conditioning import Gaps, absorb, complete, inverse, room_for_gaps
from mosaik_digmm.network.network import Network, Solitude
from mosaik_digmm.scheme.stages.mixture import require_joint_memory, take_newest

_INITIAL_VARIANCE = 0.5  # a ridge that fades with the hours
_VARIANCE_FLOOR = 1e-4
_MEMORY_HOURS = 8000.0
_INVERSIONS_PER_DOUBLING, _LONGEST_WAIT_HOURS = 16, 128
_OUTDATED = 0.0  # in the first cell of a precision


@kernel
def _deviate(samples: np.ndarray, own_means: np.ndarray) -> None:
    """In place. A column's first known value stands in for its mean."""
    for n in range(samples.shape[0]):
        for row in range(samples.shape[1]):
            for i in range(samples.shape[2]):
                if math.isnan(own_means[n, i]):
                    own_means[n, i] = samples[n, row, i]
                samples[n, row, i] -= own_means[n, i]


class _State(NamedTuple):
    precision: np.ndarray
    scatter: np.ndarray
    drift: np.ndarray
    mass: np.ndarray
    samples: np.ndarray


@inner
def _learn(
    state: _State, c: int, deviation: np.ndarray, gaps: Gaps, missing: int, per_hour: int
) -> None:
    state.samples[c] += 1
    state.mass[c] = mass = min(state.mass[c] + 1, _MEMORY_HOURS * per_hour)
    for i in range(len(deviation)):
        state.drift[c, i] += deviation[i] / mass
    if mass > 1:  # the first sample only places the mean
        absorb(state.scatter[c], _VARIANCE_FLOOR, 1 / mass, deviation, gaps, missing)
    wait = 1
    while 2 * wait * _INVERSIONS_PER_DOUBLING <= state.samples[c]:
        wait *= 2
    if state.samples[c] % min(wait, _LONGEST_WAIT_HOURS * per_hour) == 0:
        state.precision[c, 0, 0] = _OUTDATED


@kernel
def _follow(
    state: _State,
    may_learn: np.ndarray,
    per_hour: int,
    collected: np.ndarray,
    is_due: np.ndarray,
    room: tuple[np.ndarray, Gaps, Gaps],
    done: np.ndarray,
    expected: np.ndarray,
) -> None:
    """Go on through `collected` (copy, MP, row, column) until a copy's precision is outdated.

    Learn the rows that are due. For the others, write each MP's first column to `expected`.
    """
    copies, size, count, width = collected.shape
    deviation, due_gaps, own_gaps = room  # each kind of row mostly repeats its gaps
    for c in range(copies):
        precision, drift = state.precision[c], state.drift[c]
        due_gaps.columns[0] = own_gaps.columns[0] = -1
        while done[c] < count and precision[0, 0] != _OUTDATED:
            row = done[c]
            done[c] += 1
            for n in range(size):
                for i in range(width):
                    deviation[n * width + i] = collected[c, n, row, i] - drift[n * width + i]
            missing = complete(precision, deviation, due_gaps if is_due[row] else own_gaps)
            if not is_due[row]:
                for n in range(size):
                    expected[row, c, n] = drift[n * width] + deviation[n * width]
            elif may_learn[c] and missing < len(deviation):
                _learn(state, c, deviation, due_gaps, missing, per_hour)


class JointGaussian(Part):
    """Algorithms 1 and 2 for one component over `width` columns per MP, the first to be predicted.

    A mean is the MP's `own_means`, which stay as they are and are its secret, plus the `drift`
    that all can work out. So what an MP sends does not wait for what the others have learnt.

    The covariance takes in every sample, but each one changes it little. It is inverted ever more
    seldom as it ages, and between two inversions a step takes time in the square of the columns.
    """

    def __init__(self, network: Network | Solitude, width: int, clock: Clock) -> None:
        self._network, self._per_hour = network, clock.per_hour
        shared = "mass", "drift", "scatter", "precision", "samples"
        self.SHARED = shared if isinstance(network, Network) else ()
        copies, columns = network.copies, network.size * width
        require_joint_memory(copies, 2, columns)
        self.own_means = np.full((len(network.hosted), width), np.nan)
        self.own_means[:, 0] = 0.0
        self.mass, self.drift = np.zeros(copies), np.zeros((copies, columns))
        ridge = _INITIAL_VARIANCE * min(clock.per_hour, clock.longest_lead)
        self.scatter = np.tile(ridge * np.eye(columns), (copies, 1, 1))
        self.precision = np.full_like(self.scatter, _OUTDATED)
        self.samples = np.zeros(copies, dtype=np.int64)
        self._targets = np.arange(len(network.hosted)) % copies, network.hosted
        # For the audit: called with the samples (copy, row, MP, column) that every MP learns from.
        self.on_update: Callable[[np.ndarray], None] | None = None

    def advance(self, ticks: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Return each hosted MP's expected first column (step, MP), given all that is not NaN.

        `samples` (MP, row, column) are, for each step, those that are due and then its own.
        """
        network, (_, count, width) = self._network, samples.shape
        if network.rewired:
            take_newest(self, self.samples, network)
        _deviate(samples, self.own_means)
        collected = network.collect(samples.reshape(len(samples), -1), len(ticks))
        collected = collected.reshape(network.copies, network.size, count, width)
        own_rows = ticks["due"] + 1 - ticks["first_due"][0] + np.arange(len(ticks))
        is_due = np.ones(count, dtype=bool)
        is_due[own_rows] = False
        if self.on_update:
            self.on_update(collected[:, :, is_due].swapaxes(1, 2))

        expected, columns = np.empty((count, network.copies, network.size)), self.drift.shape[1]
        state = _State(self.precision, self.scatter, self.drift, self.mass, self.samples)
        given = state, network.in_majority, self._per_hour, collected, is_due
        room = np.empty(columns), room_for_gaps(columns), room_for_gaps(columns)
        done = np.zeros(network.copies, np.int64)
        while done.min() < count:
            for copy in np.flatnonzero(self.precision[:, 0, 0] == _OUTDATED):
                self.precision[copy] = inverse(self.scatter[copy], _VARIANCE_FLOOR)
            _follow(*given, room, done, expected)
        return self.own_means[:, 0] + expected[own_rows][:, *self._targets]
