"""MPs in a process of their own, with their own data and direct links to their neighbours."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mosaik_digmm.errors import InputError, import_extra, suggest
from mosaik_digmm.network.graph import GraphLike, build_graph
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.peers import Peer
from mosaik_digmm.network.transport import Transport
from mosaik_digmm.scheme.fleet import largest_message_bytes, warm_up
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.series import WindData
from mosaik_digmm.simulators.base import ModelTable
from mosaik_digmm.simulators.dwg import DWGSimulator
from mosaik_digmm.steps import forecast_windows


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


class ParticipantSimulator(DWGSimulator):
    """Its first step is the first hour of results, or the hour at which its state was saved."""

    MODELS: ClassVar = {
        "DWG": ModelTable(
            params={"site": "One of the sites in its own data. Create them all"},
            outputs=DWGSimulator.MODELS["DWG"].outputs
            | {"P_forecast[MW]": "This hour's forecast", "P_actual[MW]": "This hour's power"},
        ),
        "Pool": DWGSimulator.MODELS["Pool"],
    }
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

    def setup(self, *args: Any, start_hour: int = 0, **params: Any) -> None:
        member = self._member
        super().setup(member.graph, member.regions, **params | member.settings.model_dump())
        first = max(self._settings.clock().first_step, start_hour)
        self._start = self._state.step if self._state else first

    def add(self, model: str, site: str | None = None, *args: Any, **kwargs: Any) -> str | None:
        if model == "DWG":
            self._wind.select([str(site)])  # refuses an unknown site
        return site

    def setup_done(self) -> None:
        wind, known = self._wind, 0 if self._state else self._start
        in_order = [f"DWG-{site}" for site in wind.sites]
        if sorted(self.entities["DWG"]) != sorted(in_order):
            raise InputError(f"Create one DWG of {self.sid} for each of {', '.join(wind.sites)}.")
        self._power_mw = np.array(wind.actual_mw, dtype=float, order="C")
        forecast_mw = wind.forecast_mw.to_numpy(float)
        self._windows = forecast_windows(forecast_mw, self._settings.window_hours)
        self.entities["DWG"] = in_order
        self._ratings = wind.rating_mw.to_dict()
        self._histories = list(zip(self._power_mw[:known].T, forecast_mw.T, strict=True))
        # Not in init, which mosaik times, nor in a step, which the neighbours time.
        warm_up(self._settings)
        self.build_fleet()

    def begin(self, hours: int) -> None:
        if self._start + hours > len(self._power_mw):
            raise InputError(
                f"The data of {self.sid} end early: they have {len(self._power_mw)} hours, and "
                f"the run needs {self._start + hours}. Shorten the run, or give more data."
            )
        super().begin(hours)

    def read_hour(self, hour: int) -> tuple[np.ndarray, np.ndarray]:
        return self._windows[self._start + hour], self._power_mw[self._start + hour]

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
