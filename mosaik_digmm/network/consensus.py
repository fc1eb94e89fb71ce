"""Three ways for the MPs of a connected graph to learn a sum by talking to neighbours.

Each takes a number of rounds that follows from the graph alone, so all MPs stop together.
"""

import math
from typing import Protocol

import networkx as nx
import numpy as np
from scipy.sparse import csgraph, csr_array

from mosaik_digmm.network.graph import directed_links
from mosaik_digmm.network.transport import Round, Traffic, Transport


class Consensus(Protocol):
    def __init__(self, graph: nx.Graph, hosted: np.ndarray, tolerance: float) -> None: ...

    def sum(self, values: np.ndarray, transport: Transport, traffic: Traffic) -> np.ndarray:
        """Map each hosted MP's row of `values` to its estimate of the sum over all MPs."""


class Average:
    """The paper's average consensus, with weights 2 / (d_i + d_j + 1)."""

    def __init__(self, graph: nx.Graph, hosted: np.ndarray, tolerance: float) -> None:
        self._size = len(graph)
        weighted = nx.Graph(graph)
        for a, b, edge in weighted.edges(data=True):
            edge["weight"] = 2 / (graph.degree[a] + graph.degree[b] + 1)
        self._links = Round(directed_links(graph), hosted)
        weights = [weighted[a][b]["weight"] for a, b in self._links.incoming]
        self._weights = csr_array(
            (weights, (self._links.receiver_rows, np.arange(len(weights)))),
            shape=(len(hosted), len(weights)),
        )
        # The self-weight may be negative; clipping it would change the limit.
        self._self_weights = 1 - self._weights.sum(axis=1)[:, None]
        self.rounds = 0
        if self._size > 1:
            modes = 1 - np.linalg.eigvalsh(nx.laplacian_matrix(weighted).toarray())[1:]
            self.rounds = self._plan(modes.min(), modes.max(), tolerance)

    def _plan(self, lowest: float, highest: float, tolerance: float) -> int:
        """Return the rounds that shrink all modes in [lowest, highest] to `tolerance`."""
        slowest = max(abs(lowest), abs(highest), tolerance)
        return math.ceil(math.log(tolerance) / math.log(slowest))

    def mix(self, values: np.ndarray, transport: Transport, traffic: Traffic) -> np.ndarray:
        """Do one round: each MP moves toward what its neighbours send."""
        heard = transport.exchange(self._links, values[self._links.sender_rows], traffic)
        return self._self_weights * values + self._weights @ heard

    def sum(self, values: np.ndarray, transport: Transport, traffic: Traffic) -> np.ndarray:
        for _ in range(self.rounds):
            values = self.mix(values, transport, traffic)
        return values * self._size


class Chebyshev(Average):
    """The same messages, combined by the Chebyshev polynomial of the graph's spectrum."""

    def _plan(self, lowest: float, highest: float, tolerance: float) -> int:
        self._centre = (highest + lowest) / 2
        self._radius = max((highest - lowest) / 2 / (1 - self._centre), 1e-15)
        return math.ceil(math.acosh(1 / tolerance) / math.acosh(1 / self._radius))

    def sum(self, values: np.ndarray, transport: Transport, traffic: Traffic) -> np.ndarray:
        before, gain = values, 2.0
        for done in range(self.rounds):
            mixed = self.mix(values, transport, traffic)
            mixed = (mixed - self._centre * values) / (1 - self._centre)
            if done:
                gain = 1 / (1 - self._radius**2 * gain / 4)
                mixed = before + gain * (mixed - before)
            before, values = values, mixed
        return values * self._size


class Tree:
    """Up and down a shallowest spanning tree: exact, and every MP gets the very same bits."""

    def __init__(self, graph: nx.Graph, hosted: np.ndarray, tolerance: float) -> None:
        nodes = np.array(sorted(graph))
        hops, parents = csgraph.shortest_path(
            nx.to_numpy_array(graph, nodes.tolist()),
            method="D",
            unweighted=True,
            return_predecessors=True,
        )
        root = hops.max(axis=1).argmin()
        tiers = [hops[root] == depth for depth in range(1, int(hops[root].max()) + 1)]
        links = [np.column_stack([nodes[parents[root, tier]], nodes[tier]]) for tier in tiers]
        self._up = [Round(tier[:, ::-1], hosted) for tier in reversed(links)]
        self._down = [Round(tier, hosted) for tier in links]

    def sum(self, values: np.ndarray, transport: Transport, traffic: Traffic) -> np.ndarray:
        values = values.copy()
        for links in self._up:
            heard = transport.exchange(links, values[links.sender_rows], traffic)
            np.add.at(values, links.receiver_rows, heard)
        for links in self._down:
            values[links.receiver_rows] = transport.exchange(
                links, values[links.sender_rows], traffic
            )
        return values


METHODS: dict[str, type[Consensus]] = {"tree": Tree, "chebyshev": Chebyshev, "average": Average}
