"""The default model."""

import numpy as np

from mosaik_digmm._kernel import kernel
from mosaik_digmm.network.network import Network, Solitude
from mosaik_digmm.scheme.models.alone import persistence
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.stages.joint import JointMixture, MixtureSettings
from mosaik_digmm.scheme.stages.local import LocalStage
from mosaik_digmm.scheme.timeline import Timeline

# One component that is never judged. The initial variance is a ridge that fades with the hours.
_ONE_GAUSSIAN = MixtureSettings(
    components=1, max_components=1, beta=0, initial_variance=0.5, variance_floor=1e-4
)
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
def _swap_waiting(
    waiting: np.ndarray, hour: int, context: np.ndarray, given: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the due sample, this hour's columns and its persistence, and store those two."""
    lead = waiting.shape[1]
    base = persistence(context, lead)
    sample, columns = waiting[:, hour % lead].copy(), np.full(waiting[:, 0].shape, np.nan)
    for n in range(len(waiting)):
        sample[n, 0] = context[n].outcome - sample[n, 0]
        waiting[n, hour % lead, 0] = base[n]
        for i in range(given.shape[1]):
            columns[n, i + 1] = waiting[n, hour % lead, i + 1] = given[n, i]
    return sample, columns, base


class Refined(Part):
    """A joint Gaussian over every MP's columns corrects persistence; the local stage follows."""

    def __init__(self, network: Network | Solitude, lead: int, given: int = GIVEN_COLUMNS) -> None:
        self.joint = JointMixture(network, 1 + given, _ONE_GAUSSIAN, _JOINT_MEMORY_HOURS)
        self.waiting = np.full((len(network.hosted), lead, 1 + given), np.nan)
        self.local = LocalStage(len(network.hosted), lead)

    def _given(self, timeline: Timeline) -> np.ndarray:
        return given_columns(timeline.context)

    def advance(self, hour: int, timeline: Timeline) -> np.ndarray:
        given = self._given(timeline)
        sample, columns, base = _swap_waiting(self.waiting, hour, timeline.context, given)
        self.joint.learn(sample)
        return self.local.advance(hour, timeline, base + self.joint.condition(columns)[1][:, 0])
