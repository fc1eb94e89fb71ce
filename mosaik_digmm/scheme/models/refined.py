"""The default model."""

import math

import numpy as np

from mosaik_digmm._kernel import inner, kernel
from mosaik_digmm._stateful import Part, Record
from mosaik_digmm.clock import Clock
from mosaik_digmm.network.network import Network, Solitude
from mosaik_digmm.scheme.replay import Seen
from mosaik_digmm.scheme.stages.chain import Chain
from mosaik_digmm.scheme.stages.conditional_mean import JointGaussian
from mosaik_digmm.scheme.sums import Summed

GIVEN = ("forecast", "before", "after", "long_before", "long_after", "error", "earlier_error")
GIVEN_COLUMNS = len(GIVEN)


@inner
def _give(row: Record, columns: np.ndarray) -> None:
    """What a series adds to a joint model, in the order of GIVEN."""
    before, after, errors = row.before, row.after, row.errors
    long_before, long_after = (before[1] + before[2]) / 2, (after[1] + after[2]) / 2
    given = row.forecast, before[0], after[0], long_before, long_after, errors[0], errors[1]
    for i in range(GIVEN_COLUMNS):
        columns[i] = np.nan if math.isnan(row.forecast) else given[i]


@kernel
def _lay_out(
    waiting: np.ndarray,
    ticks: np.ndarray,
    context: np.ndarray,
    due: np.ndarray,
    regions: np.ndarray,
    samples: np.ndarray,
) -> None:
    """Write each MP's samples in their order: in each step those that are due, and then its own.

    The first column is how far the outcome lay from persistence, which waits in its place.
    """
    slots, width = waiting.shape[1:]
    region_count = (width - 1) // GIVEN_COLUMNS - 1
    for n in range(len(waiting)):
        row = 0
        for t in range(len(ticks)):
            for step in range(ticks[t].first_due, ticks[t].due + 1):
                kept = waiting[n, step % slots]
                samples[n, row, 0] = due[step - ticks[0].first_due, n].outcome - kept[0]
                for i in range(1, width):
                    samples[n, row, i] = kept[i]
                row += 1
            kept = waiting[n, ticks[t].step % slots]
            _give(context[t, n], kept[1:])
            for region in range(region_count):
                in_own_copy = (n * region_count + region) % regions.shape[1]
                _give(regions[t, in_own_copy], kept[1 + GIVEN_COLUMNS * (1 + region) :])
            kept[0], samples[n, row, 0] = context[t, n].persistence, np.nan
            for i in range(1, width):
                samples[n, row, i] = kept[i]
            row += 1


class Refined(Part):
    """A joint Gaussian over every MP's columns corrects persistence; the chain follows.

    Each MP's columns may go on with those of the totals of so many `regions`.
    """

    def __init__(self, network: Network | Solitude, clock: Clock, regions: int = 0) -> None:
        width = 1 + GIVEN_COLUMNS * (1 + regions)
        self.joint = JointGaussian(network, width, clock)
        self.waiting = np.full((len(network.hosted), clock.longest_lead, width), np.nan)
        self.chain = Chain(network, clock)

    def advance(self, own: Seen, summed: Summed) -> np.ndarray:
        count, _, width = self.waiting.shape
        samples = np.empty((count, len(own.due) + len(own.ticks), width))
        _lay_out(self.waiting, own.ticks, own.context, own.due, summed.regions.context, samples)
        guesses = own.context["persistence"] + self.joint.advance(own.ticks, samples)
        return self.chain.advance(own, summed.fleet, guesses)
