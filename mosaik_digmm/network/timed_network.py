"""A network whose messages take time, and whose steps may miss a deadline."""

from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from mosaik_digmm.network.faults import Faults, Link
from mosaik_digmm.network.graph import GraphLike
from mosaik_digmm.network.network import Network, Wiring
from mosaik_digmm.network.owners import Owners
from mosaik_digmm.network.timing import Links, Messages, Recorder, Timed
from mosaik_digmm.network.transport import Traffic

TOLERANCES = (1e-9, 1e-6, 1e-3, 1e-2, 1e-1)
"""How far an MP's weight in a consensus that stops early may be from 1."""
FULL, CUT_OFF = 0.0, np.inf
"""In place of a tolerance: a consensus that runs to its end, and one that gives no answer."""


class _Sum(NamedTuple):
    """The links of each round, and if it stops early, each MP's weight in the answer."""

    rounds: list[np.ndarray]
    weights: np.ndarray | None


class TimedNetwork(Network):
    """All MPs in one process. `log` has the steps of the fleet's last call, after the history.

    Links that are `driven` from outside may go down at any step, through `driven_down`.
    """

    def __init__(
        self,
        sites: Sequence[str],
        graph: GraphLike,
        method: str,
        owners: Owners,
        faults: Faults,
        driven: bool = False,
    ) -> None:
        self._wirings: dict[frozenset[Link], Wiring] = {}
        may_split = driven or faults.deadline_seconds is not None
        outages = faults.only_outages()
        super().__init__(sites, graph, method, owners=owners, faults=outages, may_split=may_split)
        self.links = Links(faults, self.graph, self.sites)
        self.log: list[Timed] = []
        self.trials: dict[tuple, dict[float, Messages]] = {}  # by kind of step, and tolerance
        self.driven_down: frozenset[Link] = frozenset()
        self.down: frozenset[Link] = frozenset()
        self._is_driven = driven
        self._driven_before: frozenset[Link] | None = None
        self._all_links = frozenset(self.graph.edges)
        self._whole_map = self._map_of_whole()
        self._sums: dict[float, _Sum] = {}
        self.run_to(FULL)

    def begin_step(self, step: int, since_ready: int, per_hour: int) -> None:
        if isinstance(self.transport, Recorder):  # a trial keeps what it was set to
            return
        self.down, self.rewired = self._outages_at(since_ready, per_hour)
        if self._is_driven and since_ready >= 0:
            self.down |= self.driven_down
            self.rewired |= self.driven_down != self._driven_before
            self._driven_before = self.driven_down
        self.run_to(FULL)

    @property
    def tolerances(self) -> tuple[float, ...]:
        """Those to which a consensus can stop early now. A tree has no answer before its end."""
        return () if self.exact or self.down else TOLERANCES

    def run_to(self, tolerance: float) -> None:
        """Set how far each consensus runs. If it is CUT_OFF, each MP is on its own."""
        down = self._all_links if tolerance == CUT_OFF else self.down
        if down != self._down:
            self._rewire(down)
        self._linear_map = None if down else self._whole_map
        self._sum = self._sum_to(FULL if down else tolerance)

    def _wire(self, down: frozenset[Link]) -> Wiring:
        if 0 < len(down) < self.graph.number_of_edges():
            return super()._wire(down)
        if down not in self._wirings:  # these two may take turns from step to step
            self._wirings[down] = super()._wire(down)
        return self._wirings[down]

    def _sum_to(self, tolerance: float) -> _Sum:
        """After an early stop, all take over the first MP's answer, so their models stay alike."""
        if tolerance not in self._sums:
            recorder, weights = Recorder(), None
            of_modes = tolerance / self.size or self._tolerance
            consensus = self._method(self.graph, self.hosted, of_modes)
            linear_map = consensus.sum(np.eye(self.size), recorder, Traffic())
            rounds = [links for links, _ in recorder.rounds]
            if tolerance != FULL:
                weights, parents = linear_map[0], dict(nx.bfs_predecessors(self.graph, 0))
                _, *layers = nx.bfs_layers(self.graph, 0)
                rounds += [np.array([(parents[mp], mp) for mp in layer]) for layer in layers]
            self._sums[tolerance] = _Sum(rounds, weights)
        return self._sums[tolerance]

    def sum(self, values: np.ndarray, steps: int = 1) -> np.ndarray:
        if self._sum.weights is None:
            return super().sum(values, steps)
        self._count(values[0].nbytes, steps)
        return self._for_each_copy(np.tensordot(self._sum.weights, values, axes=1))

    def collect(self, values: np.ndarray, steps: int = 1) -> np.ndarray:
        if self._sum.weights is None:
            return super().collect(values, steps)
        self._count(values.nbytes, steps)
        return self._for_each_copy(values)  # the weights are known, and are divided out

    def agree(self, choices: np.ndarray) -> np.ndarray:
        if self._sum.weights is None:
            return super().agree(choices)
        self._count(8, 1)
        return self._for_each_copy(choices[0].astype(int))

    def _count(self, message_bytes: int, steps: int) -> None:
        super()._count(message_bytes, steps)
        if isinstance(self.transport, Recorder):
            self.transport.rounds += [(links, message_bytes) for links in self._sum.rounds]
