"""The communication graph: built from a shape, an edge list or a networkx graph, and checked."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import networkx as nx
import numpy as np

from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.network.owners import Owners

GraphLike: TypeAlias = str | nx.Graph | Iterable[Sequence[str]]


def _ring(size: int) -> nx.Graph:
    return nx.cycle_graph(size) if size > 2 else nx.path_graph(size)


def _random(size: int) -> nx.Graph:
    """A ring with seeded random chords, so that it is always connected."""
    return nx.compose(_ring(size), nx.gnm_random_graph(size, size // 2, seed=0))


SHAPES: dict[str, Callable[[int], nx.Graph]] = {
    "ring": _ring,
    "path": nx.path_graph,
    "star": lambda size: nx.star_graph(size - 1),
    "complete": nx.complete_graph,
    "random": _random,
}


def build_graph(graph: GraphLike, sites: Sequence[str], owners: Owners | None = None) -> nx.Graph:
    """Return a connected, undirected graph whose nodes are the positions in `sites`.

    The nodes of `graph` are site names. A networkx graph on 0..M-1 is taken by position.
    A shape takes the sites owner by owner, so that a ring of sites is a ring of `owners` too.
    """
    if not sites:
        raise InputError("There are no sites. Give at least one.")
    if twice := [site for site, count in Counter(sites).items() if count > 1]:
        raise InputError(f"Site '{twice[0]}' is a duplicate. Give each site its own name.")
    if isinstance(graph, str):
        if graph not in SHAPES:
            raise InputError(f"Unknown graph shape '{graph}'. {suggest(graph, SHAPES)}")
        order = np.argsort(owners.of_site, kind="stable") if owners else range(len(sites))
        graph = nx.relabel_nodes(
            SHAPES[graph](len(sites)), dict(enumerate(sites[n] for n in order))
        )
    elif not isinstance(graph, Iterable):
        raise InputError(f"The graph is {graph!r}. Give a shape, pairs or a networkx graph.")
    elif not isinstance(graph, nx.Graph):
        graph = _from_edges(graph)
    if set(graph) == set(range(len(sites))) and set(map(str, graph)) != set(sites):
        graph = nx.relabel_nodes(graph, dict(enumerate(sites)))

    position = {site: index for index, site in enumerate(sites)}
    for node in graph:
        if str(node) not in position:
            raise InputError(f"The graph names '{node}', which is no site. {suggest(node, sites)}")
    built = nx.empty_graph(len(sites))
    pairs = (sorted((position[str(a)], position[str(b)])) for a, b in graph.edges() if a != b)
    built.add_edges_from(sorted(pairs))
    parts = sorted(min(part) for part in nx.connected_components(built))
    if len(parts) > 1:
        raise InputError(
            f"The communication graph is disconnected: it has {len(parts)} parts. "
            f"Add an edge, for example between '{sites[parts[0]]}' and '{sites[parts[1]]}'."
        )
    return built


def _from_edges(edges: Iterable[Sequence[str]]) -> nx.Graph:
    pairs = list(edges)
    for pair in pairs:
        if isinstance(pair, str) or len(pair) != 2:
            raise InputError(f"The edge {pair!r} is no pair. Write each edge as [site, site].")
    return nx.Graph([(str(a), str(b)) for a, b in pairs])


def directed_links(graph: nx.Graph) -> np.ndarray:
    """Return each edge in both directions, as sorted rows of sender and receiver."""
    return np.array(sorted(graph.to_directed().edges), dtype=int).reshape(-1, 2)


def named_edges(graph: nx.Graph, sites: Sequence[str]) -> list[tuple[str, str]]:
    """Return the edges of a built graph by site name."""
    return [(sites[a], sites[b]) for a, b in graph.edges]


def largest_part(graph: nx.Graph) -> np.ndarray:
    """By node, whether it is in the largest connected part. Of equals, that with the first node."""
    part = max(sorted(nx.connected_components(graph), key=min), key=len)
    return np.isin(np.arange(len(graph)), list(part))
