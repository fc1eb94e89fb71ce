"""The default model."""

import numpy as np

from mosaik_digmm._kernel import kernel
from mosaik_digmm.clock import Clock, Tick
from mosaik_digmm.network.network import Network, Solitude
from mosaik_digmm.scheme.models.alone import persistence
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.stages.chain import Chain
from mosaik_digmm.scheme.stages.joint import JointMixture, MixtureSettings
from mosaik_digmm.scheme.timeline import Timeline, recency

_INITIAL_VARIANCE = 0.5  # a ridge that fades with the hours
_JOINT_MEMORY_HOURS = 8000.0
GIVEN = ("forecast", "before", "after", "long_before", "long_after", "error", "earlier_error")
GIVEN_COLUMNS = len(GIVEN)


@kernel
def given_columns(context: np.ndarray) -> np.ndarray:
    """What each series adds to a joint model, in the order of GIVEN."""
    columns = np.full((len(context), GIVEN_COLUMNS), np.nan)
    for n, row in enumerate(context):
        if not np.isnan(row.forecast):
            before, after, errors = row.before, row.after, row.errors
            long_before, long_after = (before[1] + before[2]) / 2, (after[1] + after[2]) / 2
            given = row.forecast, before[0], after[0], long_before, long_after, errors[0], errors[1]
            for i, value in enumerate(given):
                columns[n, i] = value
    return columns


@kernel
def _due_sample(waiting: np.ndarray, due: int, outcomes: np.ndarray) -> np.ndarray:
    """What was given for the step `due`, after how far its outcome lay from persistence."""
    sample = waiting[:, due % waiting.shape[1]].copy()
    for n in range(len(sample)):
        sample[n, 0] = outcomes[n] - sample[n, 0]
    return sample


@kernel
def _keep_waiting(
    waiting: np.ndarray, step: int, base: np.ndarray, given: np.ndarray
) -> np.ndarray:
    """Store this step's persistence and columns; return the columns, with the first unknown."""
    slot, columns = step % waiting.shape[1], np.full(waiting[:, 0].shape, np.nan)
    for n in range(len(waiting)):
        waiting[n, slot, 0] = base[n]
        for i in range(given.shape[1]):
            columns[n, i + 1] = waiting[n, slot, i + 1] = given[n, i]
    return columns


class Refined(Part):
    """A joint Gaussian over every MP's columns corrects persistence; the chain follows."""

    def __init__(
        self, network: Network | Solitude, clock: Clock, fleet: Timeline, given: int = GIVEN_COLUMNS
    ) -> None:
        ridge = _INITIAL_VARIANCE * min(clock.per_hour, clock.longest_lead)
        one_gaussian = MixtureSettings(
            components=1, max_components=1, beta=0, initial_variance=ridge, variance_floor=1e-4
        )
        memory = _JOINT_MEMORY_HOURS * clock.per_hour
        self.joint = JointMixture(network, 1 + given, one_gaussian, memory)
        self.waiting = np.full((len(network.hosted), clock.longest_lead, 1 + given), np.nan)
        self._fleet, self.chain = fleet, Chain(network, clock)

    def _given(self, timeline: Timeline) -> np.ndarray:
        return given_columns(timeline.context)

    def advance(self, tick: Tick, timeline: Timeline) -> np.ndarray:
        self.joint.catch_up()
        for k, due in enumerate(tick.dues):
            self.joint.learn(_due_sample(self.waiting, due, timeline.outcomes[:, k].copy()))
        base = persistence(timeline.context, recency(tick))
        columns = _keep_waiting(self.waiting, tick.step, base, self._given(timeline))
        guesses = base + self.joint.condition(columns)[1][:, 0]
        return self.chain.advance(tick, timeline, self._fleet, guesses)
