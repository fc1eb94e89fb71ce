"""Sums that reveal nothing but the total, and what a graph must be like for that."""

import os
from typing import NoReturn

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

    Modulo 2**64 they cancel exactly in the total, and leave every partial sum uniform. That holds
    against `colluders` MPs as long as so many cannot cut the others apart.
    """

    def __init__(self, network: Network, colluders: int = 1) -> None:
        if not network.exact:
            raise InputError("Masks cancel only in an exact sum. Set consensus to 'tree'.")
        if cut := _separating(network.graph, colluders):
            _refuse(network, cut, colluders)
        self._network, self._colluders = network, colluders
        self._graph: nx.Graph | None = None

    def is_safe(self) -> bool:
        """Whether all MPs can take part now, and no colluders could stand between the others."""
        if self._graph is not self._network.live_graph:
            self._graph = graph = self._network.live_graph
            intact = graph.number_of_edges() == self._network.graph.number_of_edges()
            self._safe = intact or (
                nx.is_connected(graph) and not _separating(graph, self._colluders)
            )
            self._links = Round(directed_links(graph), self._network.hosted)
        return self._safe

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Add up (H, k) finite values over all MPs; return (copies, k)."""
        if not self.is_safe():
            raise RunError("A masked sum needs all MPs, joined by enough separate paths.")
        network, shape = self._network, (len(self._links.outgoing), values.shape[1])
        sent = np.frombuffer(os.urandom(8 * shape[0] * shape[1]), np.uint64).reshape(shape)
        heard = network.transport.exchange(self._links, sent, network.traffic)
        masked = np.rint(values * FIXED_POINT).astype(np.int64).view(np.uint64)
        np.add.at(masked, self._links.sender_rows, sent)
        np.subtract.at(masked, self._links.receiver_rows, heard)
        return network.sum(masked).view(np.int64) / FIXED_POINT


def _separating(graph: nx.Graph, colluders: int) -> set[int]:
    """At most `colluders` MPs without whom a connected graph falls apart; empty if none are."""
    if weak := set(nx.articulation_points(graph)):
        return {min(weak)}
    if colluders == 1 or nx.density(graph) == 1:
        return set()
    cut = nx.minimum_node_cut(graph)
    return cut if len(cut) <= colluders else set()


def _refuse(network: Network, cut: set[int], colluders: int) -> NoReturn:
    graph, sites = network.graph, network.sites
    parts = sorted(nx.connected_components(graph.subgraph(set(graph) - cut)), key=min)
    # The least connected MPs lie at the far ends, where an edge mends the most.
    a, b = (min(sorted(part), key=graph.degree) for part in parts[:2])
    names = " and ".join(f"'{sites[position]}'" for position in sorted(cut))
    wanted = "no curious MP" if len(cut) == 1 else f"fewer than {colluders} colluders"
    raise InputError(
        f"The private model withstands {wanted} on this graph: {names} can separate the others. "
        f"Add an edge between '{sites[a]}' and '{sites[b]}'."
    )
