"""MPs in a process of their own, with their own data and direct links to their neighbours."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

from mosaik_digmm.errors import InputError, import_extra, suggest
from mosaik_digmm.network.graph import GraphLike, build_graph
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.peers import Peer
from mosaik_digmm.network.transport import Transport
from mosaik_digmm.scheme.fleet import largest_message_bytes, warm_up
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.series import WindData
from mosaik_digmm.simulators.self_fed import SelfFedSimulator


@dataclass(frozen=True)
class Membership:
    """What a participant is told: its own data, and what all the MPs have agreed on."""

    wind: WindData
    peers: tuple[Peer, ...]
    settings: SchemeSettings
    graph: GraphLike
    regions: dict[str, str] | None
    timeout_seconds: float
    secret_key: str | None
    bind: str | None


class ParticipantSimulator(SelfFedSimulator):
    START_PARAMS = ("start_hour", "state", "checkpoint", "checkpoint_hours")

    def __init__(self, member: Membership) -> None:
        super().__init__()
        self._member, self._sites = member, [peer.site for peer in member.peers]
        for site in member.wind.sites:
            if site not in self._sites:
                raise InputError(f"No peer is site '{site}'. {suggest(site, self._sites)}")
        self._wind = member.wind.select(s for s in self._sites if s in member.wind.sites)
        self._transport = self._open_links()

    def _open_links(self) -> Transport:
        import_extra("zmq", "participant", "digmm participant")
        from mosaik_digmm.network.sockets import SocketTransport

        member, hosted = self._member, [self._sites.index(site) for site in self._wind.sites]
        address = member.peers[hosted[0]].address
        if hosted != [n for n, peer in enumerate(member.peers) if peer.address == address]:
            raise InputError(
                f"The peers at {address} must be exactly the sites in this participant's data: "
                f"{', '.join(self._wind.sites)}. Give each process one address of its own."
            )
        graph = build_graph(member.graph, self._sites)
        first_hour = self._wind.actual_mw.index[0].isoformat()
        shared = [
            self._sites,
            list(graph.edges),
            member.regions,
            member.settings.model_dump(),
            first_hour,
        ]
        return SocketTransport(
            member.peers,
            set(graph.to_directed().edges),
            hosted,
            scheme=hashlib.sha256(json.dumps(shared, sort_keys=True).encode()).digest()[:8],
            max_payload_bytes=largest_message_bytes(member.settings, len(self._sites)),
            timeout_seconds=member.timeout_seconds,
            secret_key=member.secret_key,
            bind=member.bind,
        )

    def setup(self, *args: Any, **params: Any) -> None:
        member = self._member
        params |= member.settings.model_dump()
        super().setup(member.graph, member.regions, wind=self._wind, **params)
        warm_up(member.settings)  # compiling must not eat into the neighbours' time-out

    def connect_peers(self) -> Network:
        return Network(
            self._sites,
            self._graph,
            self._settings.consensus,
            faults=self._settings.faults,
            hosted=self._wind.sites,
            transport=self._transport,
        )

    def finalize(self) -> None:
        self._transport.close()
