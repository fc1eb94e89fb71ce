"""Simulated faults: delays, lost messages, and links or MPs that are down for some hours."""

from collections.abc import Sequence
from typing import Annotated, Any

import networkx as nx
import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from mosaik_digmm._plumbing.settings import Settings
from mosaik_digmm.errors import InputError, RunError, suggest
from mosaik_digmm.network.transport import Round, Traffic, Transport

Link = tuple[int, int]

MAX_ATTEMPTS = 200
_Seconds = Annotated[float, Field(ge=0)]


class Outage(Settings):
    """`links` are down and `sites` are offline for `hours`, from `start_hour` of the results."""

    start_hour: int = Field(ge=0)
    hours: int = Field(ge=1)
    links: tuple[tuple[str, str], ...] = ()
    sites: tuple[str, ...] = ()


class Faults(Settings):
    """Seeded faults of the communication network.

    Each message, and each acknowledgement, is lost with probability `message_loss`. Besides the
    listed `outages`, each span of `outage_hours` has a random one with probability
    `outage_share`: a link down, an MP offline or the graph split in two.

    Any of the keys from `delay_seconds` on starts the simulated clock.
    """

    seed: int = Field(default=0, ge=0)
    message_loss: float = Field(default=0.0, ge=0, lt=1)
    outages: tuple[Outage, ...] = ()
    outage_share: float = Field(default=0.0, ge=0, le=1)
    outage_hours: int = Field(default=6, ge=1)
    delay_seconds: float | None = Field(default=None, ge=0, repr=False)
    link_delays: tuple[tuple[str, str, _Seconds], ...] = Field(default=(), repr=False)
    jitter_seconds: float | None = Field(default=None, ge=0, repr=False)
    bits_per_second: float | None = Field(default=None, gt=0, repr=False)
    timeout_seconds: float | None = Field(default=None, gt=0, repr=False)
    deadline_seconds: float | None = Field(default=None, gt=0, repr=False)

    @model_serializer(mode="wrap")
    def _without_unused_timing(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        fields, timing = type(self).model_fields, self.changes_beyond_repr()
        return {key: v for key, v in dump(self).items() if fields[key].repr or key in timing}

    @property
    def has_outages(self) -> bool:
        return bool(self.outages or self.outage_share)

    @property
    def is_timed(self) -> bool:
        return bool(self.changes_beyond_repr())

    @property
    def can_cut_off(self) -> bool:
        return self.has_outages or self.deadline_seconds is not None

    def only_outages(self) -> "Faults":
        return Faults(**self.model_dump(exclude={"message_loss", *self.changes_beyond_repr()}))

    def require_only_outages(self) -> None:
        others = ["message_loss"] if self.message_loss else []
        if others := [*others, *self.changes_beyond_repr()]:
            raise InputError(f"{others[0]} is simulated within one process only. Remove it.")


def _position(sites: Sequence[str], site: str, named_by: str) -> int:
    if site not in sites:
        raise InputError(f"{named_by} names unknown site '{site}'. {suggest(site, sites)}")
    return sites.index(site)


def link_between(graph: nx.Graph, sites: Sequence[str], a: str, b: str, named_by: str) -> Link:
    link = _position(sites, a, named_by), _position(sites, b, named_by)
    if not graph.has_edge(*link):
        near = ", ".join(sites[other] for other in graph[link[0]])
        raise InputError(
            f"{named_by} names the link '{a}' - '{b}', which the graph does not have. "
            f"The neighbours of '{a}' are: {near}."
        )
    return link


class OutagePlan:
    """Which links are down in which hour. It keeps no state, so a resumed run sees the same."""

    def __init__(self, faults: Faults, graph: nx.Graph, sites: Sequence[str]) -> None:
        self._faults, self._graph = faults, graph
        self._listed = [(outage, self._links_of(outage, list(sites))) for outage in faults.outages]

    def _links_of(self, outage: Outage, sites: list[str]) -> set[Link]:
        offline = [_position(sites, site, "An outage") for site in outage.sites]
        links = {link_between(self._graph, sites, a, b, "An outage") for a, b in outage.links}
        return links | set(self._graph.edges(offline))

    def links_down(self, hour: int) -> frozenset[Link]:
        down: set[Link] = set()
        for outage, links in self._listed:
            if 0 <= hour - outage.start_hour < outage.hours:
                down |= links
        if hour >= 0 and self._faults.outage_share and self._graph.edges:
            down |= self._random_outage(hour // self._faults.outage_hours)
        return frozenset(down)

    def _random_outage(self, span: int) -> set[Link]:
        rng = np.random.default_rng([self._faults.seed, 0, span])
        if rng.random() >= self._faults.outage_share:
            return set()
        kind, site = rng.integers(3), int(rng.integers(len(self._graph)))
        if kind == 0:
            return {(site, int(rng.choice(sorted(self._graph[site]))))}
        cut_off = 1 if kind == 1 else len(self._graph) // 2
        return set(nx.edge_boundary(self._graph, list(nx.bfs_tree(self._graph, site))[:cut_off]))


class LossyTransport(Transport):
    """Links that lose messages. A sender repeats each message until it is acknowledged."""

    def __init__(self, faults: Faults, sites: Sequence[str]) -> None:
        self._faults, self._sites = faults, sites
        self.begin_step(0)

    def begin_step(self, step: int) -> None:
        self._rng = np.random.default_rng([self._faults.seed, 1, step])

    def exchange(self, links: Round, payload: np.ndarray, traffic: Traffic) -> np.ndarray:
        heard = np.zeros_like(payload)
        pending = np.arange(len(payload))
        for _ in range(MAX_ATTEMPTS):
            sent = super().exchange(links, payload[pending], traffic)
            arrived, answered = self._rng.random((2, len(pending))) >= self._faults.message_loss
            heard[pending[arrived]] = sent[arrived]
            traffic.messages += int(arrived.sum())
            pending = pending[~(arrived & answered)]
            if not len(pending):
                return heard
        sender, receiver = (self._sites[end] for end in links.outgoing[pending[0]])
        raise RunError(
            f"A message from '{sender}' to '{receiver}' was lost {MAX_ATTEMPTS} times, so no sum "
            "can be trusted. Lower message_loss, or describe the link as an outage."
        )
