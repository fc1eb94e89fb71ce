"""The simulated clock: when each message of a step is sent, and when it arrives."""

from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from mosaik_digmm._plumbing.kernel import kernel
from mosaik_digmm.network.faults import Faults, link_between
from mosaik_digmm.network.transport import Round, Traffic, Transport

_TIMEOUT_MARGIN_SECONDS = 1.0  # beyond the way there and back, unless a time-out is given
_ROUNDING = 1e-9


class Timed(NamedTuple):
    """One step's communication. `link_bytes` is by edge of the graph, both ways together."""

    rounds: int
    messages: int
    bytes: int
    seconds: float
    finished: bool
    needed_seconds: float
    link_bytes: np.ndarray


class Messages(NamedTuple):
    """What is sent, in order. The messages of one round stand together and share its number."""

    round: np.ndarray
    sender: np.ndarray
    receiver: np.ndarray
    bytes: np.ndarray


class Recorder(Transport):
    """Notes each round's links and the size of its messages."""

    def __init__(self) -> None:
        self.rounds: list[tuple[np.ndarray, int]] = []

    def exchange(self, links: Round, payload: np.ndarray, traffic: Traffic) -> np.ndarray:
        self.rounds.append((links.outgoing, payload[:1].nbytes))
        return super().exchange(links, payload, traffic)

    def messages(self) -> Messages:
        links = np.concatenate([np.empty((0, 2), int), *(links for links, _ in self.rounds)])
        counts = np.array([len(links) for links, _ in self.rounds], int)
        sizes = np.array([size for _, size in self.rounds], int)
        numbers = np.arange(len(counts)).repeat(counts)
        return Messages(numbers, links[:, 0].copy(), links[:, 1].copy(), sizes.repeat(counts))


class Links:
    """The delay and the loss of each edge of the graph, the same both ways."""

    def __init__(self, faults: Faults, graph: nx.Graph, sites: Sequence[str]) -> None:
        self._faults, self.edges = faults, list(graph.edges)
        self.edge_of = np.zeros((len(graph), len(graph)), np.int32)
        for edge, (a, b) in enumerate(self.edges):
            self.edge_of[a, b] = self.edge_of[b, a] = edge
        self.delay_seconds = np.full(len(self.edges), faults.delay_seconds or 0.0)
        self.loss = np.full(len(self.edges), faults.message_loss)
        for one, other, seconds in faults.link_delays:
            link = link_between(graph, sites, one, other, "link_delays")
            self.delay_seconds[self.edge_of[link]] = seconds

    @property
    def are_random(self) -> bool:
        return bool(self._faults.jitter_seconds or self.loss.any())

    def time(self, sent: Messages, step: int, deadline_seconds: float | None) -> Timed:
        """Only what is sent before the deadline counts as traffic."""
        edges = self.edge_of[sent.sender, sent.receiver]
        travel_seconds, attempts = self._travel(edges, sent.bytes, step)
        sent_at, chain = _pass_on(*sent[:3], travel_seconds, len(self.edge_of))
        seconds = needed_seconds = round(float((sent_at + travel_seconds).max(initial=0.0)), 9)
        if deadline_seconds is not None and needed_seconds > deadline_seconds:
            seconds = deadline_seconds
            attempts = attempts * (sent_at < deadline_seconds - _ROUNDING)
        link_bytes = np.bincount(edges, sent.bytes * attempts, len(self.edges)).astype(int)
        traffic = int(chain[attempts > 0].max(initial=0)), int(attempts.sum())
        finished = seconds == needed_seconds
        return Timed(*traffic, int(link_bytes.sum()), seconds, finished, needed_seconds, link_bytes)

    def nothing_sent(self, needed_seconds: float = 0.0) -> Timed:
        link_bytes = np.zeros(len(self.edges), int)
        return Timed(0, 0, 0, 0.0, not needed_seconds, needed_seconds, link_bytes)

    def _travel(
        self, edges: np.ndarray, sizes: np.ndarray, step: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The seconds until each message arrives, and how often it is sent."""
        faults, delay_seconds = self._faults, self.delay_seconds[edges]
        seconds, attempts = delay_seconds.copy(), np.ones(len(edges), int)
        rng = np.random.default_rng([faults.seed, 2, step])
        if faults.bits_per_second:
            seconds += 8 * sizes / faults.bits_per_second
        if self.loss.any():
            attempts = rng.geometric(1 - self.loss[edges])
            timeout_seconds = faults.timeout_seconds
            if timeout_seconds is None:
                timeout_seconds = seconds + delay_seconds + _TIMEOUT_MARGIN_SECONDS
            seconds += (attempts - 1) * timeout_seconds
        if faults.jitter_seconds:
            seconds += rng.uniform(0, faults.jitter_seconds, len(edges))
        return seconds, attempts


@kernel
def _pass_on(
    rounds: np.ndarray,
    sender: np.ndarray,
    receiver: np.ndarray,
    travel_seconds: np.ndarray,
    size: int,
) -> tuple[np.ndarray, np.ndarray]:
    """When each message is sent, and the length of the chain of messages that ends with it.

    An MP sends as soon as it has all its messages of the earlier rounds.
    """
    ready_at, heard_chain = np.zeros(size), np.zeros(size, np.int64)
    sent_at, chain = np.zeros(len(rounds)), np.zeros(len(rounds), np.int64)
    first = 0
    for last in range(len(rounds)):
        sent_at[last] = ready_at[sender[last]]
        chain[last] = heard_chain[sender[last]] + 1
        if last + 1 == len(rounds) or rounds[last + 1] != rounds[last]:
            for message in range(first, last + 1):
                mp = receiver[message]
                ready_at[mp] = max(ready_at[mp], sent_at[message] + travel_seconds[message])
                heard_chain[mp] = max(heard_chain[mp], chain[message])
            first = last + 1
    return sent_at, chain
