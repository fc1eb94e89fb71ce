"""The stages from a first guess to a calibrated distribution, and their daily sum."""

import numpy as np

from mosaik_digmm.clock import Clock, Tick
from mosaik_digmm.network.network import Network, Solitude
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.stages.correction import Correction
from mosaik_digmm.scheme.stages.local import LocalStage
from mosaik_digmm.scheme.stages.shape import Shape
from mosaik_digmm.scheme.timeline import Timeline

_SUM_HOURS = 23  # so that every gate has one, also after a short day
_FIRST_AGE_HOURS = 48


class Chain(Part):
    """Over a Network, MPs learn the correction and the shape together; in Solitude, each alone."""

    def __init__(self, network: Network | Solitude, clock: Clock) -> None:
        self._network, count = network, len(network.hosted)
        shared = isinstance(network, Network)
        self.local = LocalStage(count, clock)
        self.correction = Correction(count, network.copies, network.size, shared, clock)
        self.shape = Shape(count, network.copies, network.size, shared, clock)
        self.summed_steps = np.zeros(count, dtype=np.int64)

    def advance(
        self, tick: Tick, timeline: Timeline, fleet: Timeline, guesses: np.ndarray
    ) -> np.ndarray:
        """Return quantiles of power in p.u. (count, K). `fleet` is the total that all may see."""
        located = self.local.advance(tick, timeline, guesses)
        self.correction.advance(tick, timeline, fleet, located)
        knots = self.shape.advance(tick, timeline, located)
        steps = range(self.summed_steps[0], tick.due + 1)
        # A sum waits until all MPs can take part, so that their copies stay the same.
        if len(steps) >= _SUM_HOURS * tick.per_hour and self._network.whole:
            self._learn(steps, tick.per_hour, timeline.kind)
        return knots

    def _learn(self, steps: range, per_hour: int, kind: np.ndarray) -> None:
        # While it is young, it forgets its first, rough predictions within its own age.
        ages = len(steps) / per_hour, _FIRST_AGE_HOURS + steps.stop / per_hour
        split = self.correction.news_size
        news = np.zeros((len(kind), split + self.shape.news_size))
        self.correction.report(steps, news[:, :split])
        self.shape.report(kind, news[:, split:])
        sums = self._network.sum(news)
        self.correction.learn(sums[:, :split], *ages)
        self.shape.learn(sums[:, split:], *ages)
        self.summed_steps[:] = steps.stop
