"""Sum and collect: the only ways for an MP to learn anything of another."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from mosaik_digmm.network.consensus import METHODS, Consensus
from mosaik_digmm.network.faults import Faults, Link, LossyTransport, OutagePlan
from mosaik_digmm.network.graph import GraphLike, build_graph
from mosaik_digmm.network.owners import EACH, Owners, WithinOwners
from mosaik_digmm.network.transport import Traffic, Transport


class Wiring(NamedTuple):
    """The links that are up, each part's hosted rows and consensus, and whom each row reaches."""

    graph: nx.Graph
    parts: list[tuple[np.ndarray, Consensus]]
    reachable: np.ndarray


class Network:
    """The M MPs of a graph, of which this process hosts H.

    Arguments of `sum` and `collect` have one row per hosted MP. Results have `copies` rows: one
    per hosted MP, or a single one where all of them are sure to get the very same bits.

    Without `owners`, each MP is its own. One call may carry the messages of several `steps`,
    which are counted as sent one by one.
    Without a `transport` and without faults, the rounds are applied as one linear map.
    A graph that `may_split`, like one with outages, has a copy for each MP.
    """

    def __init__(
        self,
        sites: Sequence[str],
        graph: GraphLike = "ring",
        method: str = "tree",
        *,
        owners: Owners | None = None,
        tolerance: float = 1e-12,
        faults: Faults | None = None,
        hosted: Sequence[str] | None = None,
        transport: Transport | None = None,
        may_split: bool = False,
    ) -> None:
        faults = faults or Faults()
        self.sites = list(sites)
        self.size = len(self.sites)
        self.owners = Owners.of(self.sites, EACH) if owners is None else owners
        self.graph = build_graph(graph, self.sites, self.owners)
        self.hosted = np.flatnonzero(np.isin(self.sites, self.sites if hosted is None else hosted))
        self.exact = method == "tree"
        self.traffic = Traffic()
        self._method, self._tolerance = METHODS[method], tolerance
        self._outages = None
        if faults.has_outages:
            self._outages = OutagePlan(faults, self.graph, self.sites)
        if transport:
            faults.require_only_outages()
        elif faults.message_loss:
            transport = LossyTransport(faults, self.sites)
        self.copies = 1 if self.exact and not (self._outages or may_split) else len(self.hosted)
        self.copy_of = np.arange(len(self.hosted)) % self.copies
        self.sizes = np.full(self.copies, self.size)
        self.transport = transport or Transport()
        self.rewired = False
        self._rewire(frozenset())
        self._linear_map = None if transport or self._outages else self._map_of_whole()
        self._has_transport = bool(transport)

    def _map_of_whole(self) -> np.ndarray:
        self._map_traffic = Traffic()
        return self._parts[0][1].sum(np.eye(self.size), self.transport, self._map_traffic)

    def begin_step(self, step: int, since_ready: int, per_hour: int) -> None:
        """Apply this step's outages; `rewired` tells whether they began or ended now."""
        self.transport.begin_step(step)
        down, self.rewired = self._outages_at(since_ready, per_hour)
        if down != self._down:
            self._rewire(down)

    def _outages_at(self, since_ready: int, per_hour: int) -> tuple[frozenset[Link], bool]:
        """The links that are down, and whether others were in the step before."""
        if not self._outages:
            return frozenset(), False
        down = self._outages.links_down(since_ready // per_hour)
        return down, down != self._outages.links_down((since_ready - 1) // per_hour)

    def steps_in_one_call(self, since_ready: int, per_hour: int, most: int) -> int:
        """From this step on. A transport carries one step, and an outage begins or ends a call."""
        if self._has_transport:
            return 1
        if self._outages:
            hour = since_ready // per_hour
            down = self._outages.links_down(hour)
            for start in range((hour + 1) * per_hour, since_ready + most, per_hour):
                if self._outages.links_down(start // per_hour) != down:
                    return start - since_ready
        return most

    def _wire(self, down: frozenset[Link]) -> Wiring:
        live_graph, parts = self.graph.copy(), []
        live_graph.remove_edges_from(down)
        reachable = np.zeros((len(self.hosted), self.size), dtype=bool)
        for part in map(sorted, nx.connected_components(live_graph)):
            rows = np.flatnonzero(np.isin(self.hosted, part))
            if len(rows):
                reachable[np.ix_(rows, part)] = True
                graph = live_graph.subgraph(part)
                parts.append((rows, self._method(graph, self.hosted[rows], self._tolerance)))
        return Wiring(live_graph, parts, reachable)

    def _rewire(self, down: frozenset[Link]) -> None:
        self._down = down
        self.live_graph, self._parts, reachable = self._wire(down)
        self._leads = (reachable.argmax(axis=1) == self.hosted)[:, None]
        self.reachable = reachable[: self.copies]
        self.in_majority = 2 * self.reachable.sum(axis=1) > self.size
        self.whole = bool(self.reachable.all())

    def sum(self, values: np.ndarray, steps: int = 1) -> np.ndarray:
        """Add up (H, ...) finite values over the reachable MPs; return (copies, ...)."""
        flat = values.reshape(len(values), -1)
        if self._linear_map is None:
            sums = self._pass_messages(flat, steps)
        else:
            self._count(flat[0].nbytes, steps)
            if self.exact:
                sums = self._for_each_copy(np.add.reduce(flat))
            else:
                sums = self._linear_map @ flat
        return sums.reshape(self.copies, *values.shape[1:])

    def sum_statistics(
        self, statistics: Callable[..., np.ndarray], *batches: np.ndarray
    ) -> np.ndarray:
        """The sum over the MPs of `statistics(*batches)`, which must add up over samples.

        A batch is (H, sample, ...). Where the sum is exact and nothing is sent, the samples of all
        MPs go through as one, which spares an array of statistics for each.
        """
        if self.copies == 1 and self._linear_map is not None:
            batches = tuple(batch.reshape(1, -1, *batch.shape[2:]) for batch in batches)
        return self.sum(statistics(*batches))

    def collect(self, values: np.ndarray, steps: int = 1) -> np.ndarray:
        """Gather (H, ...) values into (copies, M, ...). What is missing or unreachable is NaN."""
        if self._linear_map is not None:
            self._count(values.nbytes, steps)
            if self.exact:
                return self._for_each_copy(values)
            return np.einsum("cm,m...->cm...", self._linear_map, values)
        padded = np.zeros((len(self.hosted), self.size, *values.shape[1:]))
        padded[np.arange(len(self.hosted)), self.hosted] = values
        gathered = self.sum(padded, steps)
        gathered[~self.reachable] = np.nan
        return gathered

    def _for_each_copy(self, shared: np.ndarray) -> np.ndarray:
        return shared[None] if self.copies == 1 else shared[None].repeat(self.copies, axis=0)

    def for_each_mp(self, by_copy: np.ndarray) -> np.ndarray:
        """From (copies, ...) to what broadcasts to (H, ...)."""
        return by_copy

    def agree(self, choices: np.ndarray) -> np.ndarray:
        """Turn each copy's small integer into that of the first MP that it can reach.

        A sum of small integers is exact once rounded, so near-ties cannot split the MPs.
        """
        return np.rint(self.sum(self._leads * choices[:, None].astype(float))[:, 0]).astype(int)

    def _pass_messages(self, values: np.ndarray, steps: int) -> np.ndarray:
        sums, rounds = np.empty_like(values), 0
        for rows, consensus in self._parts:  # the parts of a split graph work side by side
            sums[rows] = consensus.sum(values[rows], self.transport, sent := Traffic())
            rounds = max(rounds, sent.rounds)
            self.traffic.messages += sent.messages * steps
            self.traffic.bytes += sent.bytes
        self.traffic.rounds += rounds * steps
        return sums[: self.copies]

    def _count(self, message_bytes: int, steps: int) -> None:
        self.traffic.rounds += self._map_traffic.rounds * steps
        self.traffic.messages += self._map_traffic.messages * steps
        self.traffic.bytes += self._map_traffic.messages * message_bytes


Sharing = Network | WithinOwners
"""Who learns a stage together: all MPs, or each owner's."""
