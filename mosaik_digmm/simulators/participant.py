"""One owner's MPs in a process of their own, with direct links to their neighbours.

The world that it joins is not trusted: it gets only the outputs that the owner has listed, and can
name only states in the owner's folder.
"""

import hashlib
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from mosaik_api_v3.types import Meta, OutputData, OutputRequest

from mosaik_digmm.common.series import WindData
from mosaik_digmm.errors import InputError, import_extra, suggest, warn
from mosaik_digmm.network.graph import GraphLike, build_graph
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.owners import Owners, OwnersLike
from mosaik_digmm.network.peers import Peer
from mosaik_digmm.network.transport import Transport
from mosaik_digmm.scheme.fleet import largest_message_bytes, warm_up
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.simulators.base import ModelTable
from mosaik_digmm.simulators.dwg import LIMIT, DWGSimulator
from mosaik_digmm.simulators.feeds import Feed, OwnFeed

DEFAULT_OUTPUTS = ("distribution", "day_ahead", "ready", "degraded", "P_forecast[MW]", "curtailed")
"""All but those that give the measured power away."""

_STATE_SUFFIX = ".digmm"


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
    stated_owners: OwnersLike
    outputs: tuple[str, ...]
    state_folder: Path
    reveal_data: bool


class ParticipantSimulator(DWGSimulator):
    """Its first step is the first of results, or the one at which its state was saved."""

    MODELS: ClassVar = {
        "DWG": ModelTable(
            params={"site": "One of the sites in its own data. Create them all"},
            optional_inputs={LIMIT: DWGSimulator.MODELS["DWG"].optional_inputs[LIMIT]},
            held=(LIMIT,),
            outputs=DWGSimulator.MODELS["DWG"].outputs
            | {
                "P_forecast[MW]": "This step's forecast",
                "P_actual[MW]": "This step's power",
                "curtailed": "Whether this step is flagged",
            },
        ),
        "Pool": DWGSimulator.MODELS["Pool"],
        "Part": ModelTable(
            outputs={"distribution": "What it knows of the pool", "day_ahead": "The same by day"}
        ),
    }
    START_PARAMS = ("start_hour", "state", "checkpoint", "checkpoint_hours", "names_suspects")

    def __init__(self, member: Membership) -> None:
        super().__init__()
        # In one order at every MP. One that a participant lacks is blank.
        names = member.settings.inputs or sorted(member.wind.inputs)
        blank = member.wind.actual_mw * np.nan
        inputs = dict.fromkeys(names, blank) | dict(member.wind.inputs)
        settings = member.settings.with_inputs(tuple(inputs))
        member = replace(member, wind=replace(member.wind, inputs=inputs), settings=settings)
        self._member, self._sites = member, [peer.site for peer in member.peers]
        for site in member.wind.sites:
            if site not in self._sites:
                raise InputError(f"No peer is site '{site}'. {suggest(site, self._sites)}")
        self._wind = member.wind.select(s for s in self._sites if s in member.wind.sites)
        self._owners = self._owners_by_process()
        self._offer_listed_outputs()
        self._transport = self._open_links()

    def _owners_by_process(self) -> dict[str, str] | None:
        """Each process is one owner, who goes by the name of its first site."""
        member, first_at = self._member, dict[str, str]()
        by_site = {peer.site: first_at.setdefault(peer.address, peer.site) for peer in member.peers}
        if member.settings.model == "paper":
            if len(first_at) > 1 and not member.reveal_data:
                raise InputError(
                    "With the model 'paper', every other participant can rebuild your power and "
                    "forecasts. Leave the model out, or agree to that with reveal_data = true."
                )
            return None
        stated = Owners.of(self._sites, member.stated_owners).of_site
        is_contradicted = not np.array_equal(stated, Owners.of(self._sites, by_site).of_site)
        if (member.stated_owners and is_contradicted) or len(set(self._wind.owners.values())) > 1:
            warn(
                "Each participant process is one owner, so the other owners that its files name "
                "are not used. Give each owner one process, with all of its sites."
            )
        return by_site

    def _offer_listed_outputs(self) -> None:
        """mosaik then refuses to connect any other."""
        listed, known = self._member.outputs, self.MODELS["DWG"].outputs
        for name in listed:
            if name not in known:
                raise InputError(f"outputs has the unknown '{name}'. {suggest(name, known)}")
        for model, table in self.MODELS.items():
            offered = {name: meaning for name, meaning in table.outputs.items() if name in listed}
            self.meta["models"][model] = replace(table, outputs=offered).description()

    def get_data(self, outputs: OutputRequest) -> OutputData:
        for eid, attrs in outputs.items():
            for attr in attrs:
                if attr not in self._member.outputs:
                    raise InputError(
                        f"{self.sid}.{eid}: the owner does not give '{attr}' to the world. To give "
                        "it, add it to outputs in the participant's file."
                    )
        return super().get_data(outputs)

    def output(self, eid: str, attr: str) -> Any:
        if eid not in self.entities["Part"]:
            return super().output(eid, attr)
        if attr == "distribution":
            return self._current.as_part()
        day = super().output(eid, attr)
        return day and day | {"distributions": [one.as_part() for one in self._day_ahead]}

    def _own_state(self, what: str, path: str | Path) -> str:
        """A path that the world has named. With another suffix, it could replace data or a key."""
        folder = self._member.state_folder
        place = (folder / path).resolve()
        if not place.is_relative_to(folder) or place.suffix != _STATE_SUFFIX:
            raise InputError(
                f"{what} of {self.sid} names '{path}'. Give a name within the owner's folder, "
                f"ending in {_STATE_SUFFIX}, or ask the owner to set state_folder."
            )
        return str(place)

    def save(self, path: str | Path, site: str | None = None) -> None:
        super().save(self._own_state("save", path), site)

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
        graph = build_graph(member.graph, self._sites, Owners.of(self._sites, self._owners))
        # The settings hold the step, the gate and the zone; the first time completes the clock.
        shared = [
            self._sites,
            list(graph.edges),
            member.regions,
            self._owners,
            member.settings.model_dump(),
            self.clock_start().isoformat(),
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

    def init(self, sid: str, time_resolution: float = 1.0, *args: Any, **params: Any) -> Meta:
        minutes = self._member.settings.step_minutes
        if params.setdefault("step_minutes", minutes) != minutes:
            raise InputError(
                f"{sid} has step_minutes = {minutes} in its file, which all MPs share. Leave "
                "step_minutes out of world.start."
            )
        return super().init(sid, time_resolution, *args, **params)

    def setup(self, *args: Any, start_hour: int = 0, **params: Any) -> None:
        member = self._member
        params |= member.settings.model_dump(exclude={"step_minutes"})
        if state := params.get("state"):
            params["state"] = self._own_state("state", state)
        if prefix := params.get("checkpoint"):
            first = self._own_state("checkpoint", f"{prefix}-0{_STATE_SUFFIX}")
            params["checkpoint"] = first.removesuffix(f"-0{_STATE_SUFFIX}")
        super().setup(member.graph, member.regions, **params)
        clock = member.settings.clock(self.clock_start())
        if not self._state:
            self._history_steps = max(clock.first_step, start_hour * clock.per_hour)

    def clock_start(self) -> pd.Timestamp:
        return self._wind.actual_mw.index[0]

    def open_feed(self) -> Feed:
        return OwnFeed(self._wind, self._fleet.clock, self._history_steps)

    def add(self, model: str, site: str | None = None, *args: Any, **kwargs: Any) -> str | None:
        if model == "DWG":
            self._wind.select([str(site)])  # refuses an unknown site
        return site

    def setup_done(self) -> None:
        wind = self._wind
        in_order = [f"DWG-{site}" for site in wind.sites]
        if sorted(self.entities["DWG"]) != sorted(in_order):
            raise InputError(f"Create one DWG of {self.sid} for each of {', '.join(wind.sites)}.")
        self.entities["DWG"] = in_order
        self._ratings, self._kinds = wind.rating_mw.to_dict(), dict(wind.kinds)
        # Not in init, which mosaik times, nor in a step, which the neighbours time.
        warm_up(self._settings)
        self.build_fleet()

    def begin(self, steps: float) -> None:
        had, needed, per_hour = len(self._wind.actual_mw), self._first + steps, self.pace.per_hour
        if needed > had:
            raise InputError(
                f"The data of {self.sid} end early: they have {had / per_hour:g} hours, and "
                f"the run needs {needed / per_hour:g}. Shorten the run, or give more data."
            )
        super().begin(steps)

    def connect_peers(self) -> Network:
        return self._settings.network(
            self._sites, self._graph, self._owners, self._wind.sites, self._transport
        )

    def finalize(self) -> None:
        self._transport.close()
