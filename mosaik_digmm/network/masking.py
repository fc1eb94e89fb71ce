"""Sums that reveal nothing but the total, and what the owners' graph must be like for that."""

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
    """Each owner adds the fresh masks that it sends to other owners and subtracts those it gets.

    Modulo 2**64 they cancel exactly in the total, and leave every partial sum uniform. That holds
    against `colluders` owners as long as so many cannot cut the others apart.
    """

    def __init__(self, network: Network, colluders: int = 1) -> None:
        if not network.exact:
            raise InputError(
                "Between owners only masked sums cross, and masks cancel only in an exact sum. "
                "Set consensus to 'tree'."
            )
        if cut := _separating(network.owners.graph(network.graph), colluders):
            _refuse(network, cut, colluders)
        self._network, self._colluders = network, colluders
        self._graph: nx.Graph | None = None
        own_owners = network.owners.of_site[network.hosted]
        _, firsts, places = np.unique(own_owners, return_index=True, return_inverse=True)
        self._first_row = firsts[places]  # of each hosted MP's owner

    def is_safe(self) -> bool:
        """Whether all MPs can take part now, and no colluders could stand between the others."""
        network = self._network
        if self._graph is not network.live_graph:
            self._graph = graph = network.live_graph
            if graph.number_of_edges() == network.graph.number_of_edges():
                self._safe = True
            elif nx.is_connected(graph):
                self._safe = not _separating(network.owners.graph(graph), self._colluders)
            else:
                self._safe = False
            links = directed_links(graph)
            senders, receivers = network.owners.of_site[links].T
            self._links = Round(links[senders != receivers], network.hosted)
        return self._safe

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Add up (H, k) finite values over all MPs; return (copies, k)."""
        if not self.is_safe():
            raise RunError("A masked sum needs all MPs, joined by enough separate paths.")
        network, shape = self._network, (len(self._links.outgoing), values.shape[1])
        sent = np.frombuffer(os.urandom(8 * shape[0] * shape[1]), np.uint64).reshape(shape)
        heard = network.transport.exchange(self._links, sent, network.traffic)
        own = np.rint(values * FIXED_POINT).astype(np.int64).view(np.uint64)
        # An owner's first site carries all its values and masks. Otherwise a site could be cut off
        # from the owner's others, and its value read.
        masked = np.zeros_like(own)
        np.add.at(masked, self._first_row, own)
        np.add.at(masked, self._first_row[self._links.sender_rows], sent)
        np.subtract.at(masked, self._first_row[self._links.receiver_rows], heard)
        return network.sum(masked).view(np.int64) / FIXED_POINT


def _separating(graph: nx.Graph, colluders: int) -> set[int]:
    """At most `colluders` nodes without which a connected graph falls apart; empty if none are."""
    if weak := set(nx.articulation_points(graph)):
        return {min(weak)}
    if colluders == 1 or nx.density(graph) == 1:
        return set()
    cut = nx.minimum_node_cut(graph)
    return cut if len(cut) <= colluders else set()


def _refuse(network: Network, cut: set[int], colluders: int) -> NoReturn:
    owners = network.owners
    graph = owners.graph(network.graph)
    parts = sorted(nx.connected_components(graph.subgraph(set(graph) - cut)), key=min)
    # The least connected owners lie at the far ends, where an edge mends the most.
    ends = [min(sorted(part), key=graph.degree) for part in parts[:2]]
    a, b = (network.sites[np.argmax(owners.of_site == end)] for end in ends)
    names = " and ".join(f"'{owners.names[number]}'" for number in sorted(cut))
    wanted = "no curious owner" if len(cut) == 1 else f"fewer than {colluders} colluders"
    raise InputError(
        f"The scheme withstands {wanted} on this graph: {names} can separate the other "
        f"owners. Add an edge between '{a}' and '{b}'."
    )
