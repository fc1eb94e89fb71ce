"""The stages from a first guess to a calibrated distribution, and the sums that they learn from."""

from bisect import bisect_left

import numpy as np

from mosaik_digmm._stateful import Part
from mosaik_digmm.clock import Clock
from mosaik_digmm.distribution import LEVELS
from mosaik_digmm.network.network import Network, Solitude
from mosaik_digmm.scheme.replay import Seen
from mosaik_digmm.scheme.stages.correction import Correction
from mosaik_digmm.scheme.stages.location_scale import LocalStage
from mosaik_digmm.scheme.stages.shape import Shape

_SUM_HOURS = 23  # so that every gate has one, also after a short day
_AGEING_HOURS, _MOST_DAYS_MORE = 2160, 2  # after each, the sums lie a day further apart
_FIRST_AGE_HOURS = 48


class Chain(Part):
    """Over a Network, MPs learn the correction and the shape together; in Solitude, each alone."""

    def __init__(self, network: Network | Solitude, clock: Clock) -> None:
        self._network, self._per_hour, count = network, clock.per_hour, len(network.hosted)
        shared = isinstance(network, Network)
        self.local = LocalStage(count, clock)
        self.correction = Correction(count, network.copies, network.size, shared, clock)
        self.shape = Shape(count, network.copies, network.size, shared, clock)
        self.summed_steps = np.zeros(count, dtype=np.int64)

    def advance(self, own: Seen, fleet: Seen, guesses: np.ndarray) -> np.ndarray:
        """Return quantiles of power in p.u. (step, series, K). All see the total, `fleet`."""
        located, dues = self.local.advance(own, guesses), own.ticks["due"].tolist()
        knots, start = np.empty((*guesses.shape, len(LEVELS))), 0
        while start < len(dues):
            summed = int(self.summed_steps[0])
            days_more = min(summed // self._per_hour // _AGEING_HOURS, _MOST_DAYS_MORE)
            wait = (_SUM_HOURS + 24 * days_more) * self._per_hour
            sum_at = bisect_left(dues, summed + wait - 1, start)
            stop = min(sum_at + 1, len(dues))
            part, rows = own.part(start, stop), slice(start, stop)
            self.correction.advance(part, fleet.context[rows], located[rows])
            self.shape.advance(part, located[rows], knots[rows])
            # A sum waits until all MPs can take part, so that their copies stay the same.
            if sum_at < len(dues) and self._network.whole:
                self._learn(range(summed, dues[sum_at] + 1), own.kind)
            start = stop
        return knots

    def _learn(self, steps: range, kind: np.ndarray) -> None:
        # While it is young, it forgets its first, rough predictions within its own age.
        ages = len(steps) / self._per_hour, _FIRST_AGE_HOURS + steps.stop / self._per_hour
        rows = 1 if self._network.is_direct else len(kind)
        products = self.correction.report(steps, rows)
        news = np.concatenate([products, self.shape.report(kind, rows)], axis=1)
        sums, split = self._network.sum(news), products.shape[1]
        self.correction.learn(sums[:, :split], *ages)
        self.shape.learn(sums[:, split:], *ages)
        self.summed_steps[:] = steps.stop
