"""Sums that reveal nothing but the total, and what the owners' graph must be like for that."""

import os
from collections.abc import Callable
from typing import NoReturn

import networkx as nx
import numpy as np

from mosaik_digmm.errors import InputError, RunError
from mosaik_digmm.network.graph import directed_links, largest_part
from mosaik_digmm.network.key_agreement import AgreedKeys, pairs_of
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.transport import Round

FIXED_POINT = 2.0**30
"""Integer steps per unit. Totals up to 2**33 fit the signed 64 bits."""


class MaskedSum:
    """Each owner adds the fresh masks that it sends to other owners and subtracts those it gets.

    Modulo 2**64 they cancel exactly in the total, and leave every partial sum uniform. That holds
    against `colluders` owners as long as so many cannot cut the others apart. Where a fault
    would let them, the masks come from agreed keys. The sum is over the graph's largest part.
    """

    on_masks: Callable[[np.ndarray, np.ndarray], None] | None = None
    """For the audit: it gets the pairs of sites and their masks, before each sum."""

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

    def is_safe(self) -> bool:
        """Whether enough owners can take part now."""
        if self._graph is not self._network.live_graph:
            self._follow_graph()
        return self._safe

    def _follow_graph(self) -> None:
        network, owner = self._network, self._network.owners.of_site
        self._graph = graph = network.live_graph
        members = np.flatnonzero(largest_part(graph))
        present, firsts = np.unique(owner[members], return_index=True)
        is_intact = graph.number_of_edges() == network.graph.number_of_edges()
        self._safe = is_intact or len(present) >= self._colluders + 2
        if not self._safe:
            return
        of_owners = network.owners.graph(graph.subgraph(members.tolist())).subgraph(present)
        self._needs_keys = not is_intact and bool(_separating(of_owners, self._colluders))
        self._keys: AgreedKeys | None = None
        if self._needs_keys:
            links = pairs_of(members[firsts], self._colluders)
        else:
            links = directed_links(graph)
            links = links[
                (owner[links[:, 0]] != owner[links[:, 1]]) & np.isin(links[:, 0], members)
            ]
        self._pairs, self._links = links, Round(links, network.hosted)
        self._is_inside = np.isin(network.hosted, members)
        first_site = np.zeros(len(network.owners), int)
        first_site[present] = members[firsts]
        self._first_row = np.searchsorted(network.hosted, first_site[owner[network.hosted]])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Add up (H, k) finite values; return (copies, k), which is NaN outside the part."""
        if not self.is_safe():
            raise RunError("A masked sum needs more owners than can reach each other.")
        network, inside = self._network, self._is_inside
        sent, heard = self._masks(values.shape[1])
        if self.on_masks:
            self.on_masks(self._links.outgoing, sent)
        own = np.rint(values * FIXED_POINT).astype(np.int64).view(np.uint64)
        # An owner's first site carries all its values and masks. Otherwise a site could be cut off
        # from the owner's others, and its value read.
        masked = np.zeros_like(own)
        np.add.at(masked, self._first_row[inside], own[inside])
        np.add.at(masked, self._first_row[self._links.sender_rows], sent)
        np.subtract.at(masked, self._first_row[self._links.receiver_rows], heard)
        sums = network.sum(masked).view(np.int64) / FIXED_POINT
        sums[~inside[: network.copies]] = np.nan
        return sums

    def _masks(self, size: int) -> list[np.ndarray]:
        """Those that the hosted MPs add, and those that they subtract."""
        network, links = self._network, self._links
        if self._needs_keys:
            self._keys = self._keys or AgreedKeys(network, self._pairs)
            return self._keys.next_masks(links.outgoing, links.incoming, size)
        shape = len(links.outgoing), size
        sent = np.frombuffer(os.urandom(8 * shape[0] * size), np.uint64).reshape(shape)
        return [sent, network.transport.exchange(links, sent, network.traffic)]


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
