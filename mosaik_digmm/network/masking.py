"""Sums that reveal nothing but the total, and what a graph must be like for that."""

import os
from collections.abc import Sequence

import networkx as nx
import numpy as np

from mosaik_digmm.errors import InputError, RunError
from mosaik_digmm.network.graph import directed_links
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.transport import Round

FIXED_POINT = 2.0**30
"""Integer steps per unit. Totals up to 2**33 fit the signed 64 bits."""


class MaskedSum:
    """Each MP adds the fresh masks that it sends to its neighbours and subtracts those it gets.

    Modulo 2**64 they cancel exactly in the total, and leave every partial sum uniform.
    """

    def __init__(self, network: Network) -> None:
        if not network.exact:
            raise InputError("Masks cancel only in an exact sum. Set consensus to 'tree'.")
        _require_two_paths(network.graph, network.sites)
        self._network = network
        self._graph: nx.Graph | None = None

    def is_safe(self) -> bool:
        """Whether all MPs can take part now, with no single one between the others."""
        if self._graph is not self._network.live_graph:
            self._graph = self._network.live_graph
            self._safe = nx.is_biconnected(self._graph)
            self._links = Round(directed_links(self._graph), self._network.hosted)
        return self._safe

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Add up (H, k) finite values over all MPs; return (copies, k)."""
        if not self.is_safe():
            raise RunError("A masked sum needs all MPs, joined by two separate paths.")
        network, shape = self._network, (len(self._links.outgoing), values.shape[1])
        sent = np.frombuffer(os.urandom(8 * shape[0] * shape[1]), np.uint64).reshape(shape)
        heard = network.transport.exchange(self._links, sent, network.traffic)
        masked = np.rint(values * FIXED_POINT).astype(np.int64).view(np.uint64)
        np.add.at(masked, self._links.sender_rows, sent)
        np.subtract.at(masked, self._links.receiver_rows, heard)
        return network.sum(masked).view(np.int64) / FIXED_POINT


def colluders_withstood(graph: nx.Graph, smallest_group: int) -> int:
    """How many MPs may pool what they hear and still learn only sums over two or more others.

    Fewer than the vertex connectivity cannot cut the others apart.
    """
    lowest_degree = min(degree for _, degree in graph.degree)
    quick = lowest_degree == 2 and nx.is_biconnected(graph)
    return min((2 if quick else nx.node_connectivity(graph)) - 1, smallest_group - 2)


def _require_two_paths(graph: nx.Graph, sites: Sequence[str]) -> None:
    if weak := set(nx.articulation_points(graph)):
        # Joining two end blocks mends every weak point on the way from one to the other.
        ends = [min(b - weak) for b in nx.biconnected_components(graph) if len(b & weak) == 1]
        a, b = sorted(ends)[:2]
        raise InputError(
            f"The private model withstands no curious MP on this graph: '{sites[min(weak)]}' alone "
            f"separates the others. Add an edge between '{sites[a]}' and '{sites[b]}'."
        )
