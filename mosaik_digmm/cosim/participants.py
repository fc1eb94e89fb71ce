"""A participant's own file, and the files that `digmm run` writes to start one per owner."""

import contextlib
import json
import logging
import shutil
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from mosaik_digmm._plumbing.atomic import write_atomic
from mosaik_digmm._plumbing.settings import Settings
from mosaik_digmm._plumbing.writing import as_text, format_times
from mosaik_digmm.common.series import WindData
from mosaik_digmm.common.steps import ISSUE_TIME
from mosaik_digmm.errors import InputError, import_extra, note_warning
from mosaik_digmm.network.peers import Peer, complete_address, is_loopback
from mosaik_digmm.reader.tables import read_text
from mosaik_digmm.scenario.files import locate
from mosaik_digmm.scenario.keys import DataTable, SchemeTable, checked, read_toml
from mosaik_digmm.scenario.loading import load_graph, load_wind, regions_by_site
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.simulators import process_config
from mosaik_digmm.simulators.participant import DEFAULT_OUTPUTS, Membership, ParticipantSimulator
from mosaik_digmm.simulators.serving import serve


class ParticipantFile(Settings):
    data: DataTable
    scheme: SchemeTable = SchemeTable()
    peers: tuple[Peer, ...]
    timeout_seconds: float = Field(default=30.0, gt=0)
    secret_key: str | None = None
    bind: str | None = None
    outputs: tuple[str, ...] = DEFAULT_OUTPUTS
    state_folder: str = "."
    reveal_data: bool = False

    @field_validator("bind")
    @classmethod
    def _complete(cls, address: str) -> str:
        return complete_address(address)


def load_participant(path: Path) -> ParticipantSimulator:
    file, folder = checked(ParticipantFile, read_toml(path), path), path.parent
    try:
        if file.data.source or file.data.ratings_mw or file.data.rating_scale != 1:
            raise InputError(
                "A participant reads its own files as they are: remove source, "
                "ratings_mw and rating_scale from [data]."
            )
        return ParticipantSimulator(
            Membership(
                load_wind(file.data, folder, file.scheme.step_minutes)[0],
                file.peers,
                file.scheme.settings(),
                load_graph(file.scheme.graph or "ring", folder),
                regions_by_site(file.scheme.regions),
                file.timeout_seconds,
                file.secret_key and read_text(locate(folder, file.secret_key)).strip(),
                file.bind,
                file.scheme.owners,
                file.outputs,
                locate(folder, file.state_folder).resolve(),
                file.reveal_data,
            )
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class _NotingHandler(logging.Handler):
    """The sockets log the messages that they drop. A run's results must tell of those too."""

    def emit(self, record: logging.LogRecord) -> None:
        note_warning(record.getMessage())


def serve_participant(path: Path, address: str, remote: bool, timeout_seconds: int) -> int:
    try:
        address = complete_address(address)
    except ValueError as error:
        raise InputError(str(error)) from None
    if remote and not is_loopback(address):
        raise InputError(
            f"mosaik's own link has no keys, so --remote waits on loopback only, not at {address}. "
            "Reach it through an SSH tunnel."
        )
    simulator = load_participant(path)
    logging.getLogger("mosaik_digmm").addHandler(_NotingHandler(logging.WARNING))
    arguments = [address]
    if remote:
        arguments += ["--remote", f"--timeout={timeout_seconds}"]
    try:
        return serve(simulator, arguments)
    finally:
        simulator.finalize()


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]


def processes(study: Study) -> dict[str, list[str]]:
    """The sites of each owner's process, by its name in the world."""
    owners, sites = study.owners, np.array(study.wind.sites, dtype=object)
    by_owner = [sites[owners.of_site == number].tolist() for number in range(len(owners))]
    return {f"Participant {own[0]}": own for own in by_owner}


def launch_commands(study: Study, scratch: Path, state_folder: Path | None) -> dict[str, Any]:
    """Give each owner a folder with its file; return mosaik's config to start them."""
    import_extra("zmq", "participant", "Running participants")
    study.settings.faults.require_only_outages()
    sites, config = study.wind.sites, {}
    regions: dict[str, list[str]] = {}
    for site, region in (study.regions or {}).items():
        regions.setdefault(region, []).append(site)
    scheme = study.settings.model_dump(mode="json", exclude_none=True) | {
        "graph": study.edges,
        "regions": regions,
    }
    ports = np.take(free_ports(len(study.owners)), study.owners.of_site)
    outputs = [*DEFAULT_OUTPUTS]
    if study.feeder:
        outputs += ["P_gen[MW]", "P_available[MW]"]
    shared = {
        "scheme": scheme,
        "peers": [{"site": s, "address": str(p)} for s, p in zip(sites, ports, strict=True)],
        "timeout_seconds": study.run.timeout_seconds,
        "outputs": outputs,
        "state_folder": str(state_folder or "."),
        "reveal_data": study.settings.model == "paper",  # the run has all the data anyway
    }
    for number, (process, own_sites) in enumerate(processes(study).items()):
        path = _folder(scratch, number) / "participant.toml"
        files = {name: f"{name}.csv" for name in _series(study.wind.select(own_sites))}
        inputs = {
            n.removeprefix("input-"): files.pop(n) for n in [*files] if n.startswith("input-")
        }
        data = files | {"inputs": inputs, "sites": "sites.csv", "unit": "MW", "decimal": "."}
        tables = {"data": data} | shared
        write_atomic(path, "".join(f"{key} = {_toml(value)}\n" for key, value in tables.items()))
        config[process] = process_config("mosaik_digmm", "participant", str(path))
    return config


@contextlib.contextmanager
def own_data(wind: WindData, number: int, scratch: Path) -> Iterator[None]:
    """Put one owner's data in its folder only while it starts, as a killed run cannot tidy up."""
    folder = _folder(scratch, number)
    try:
        for name, frame in _series(wind).items():
            levels = range(frame.index.nlevels)
            stamps = [format_times(frame.index.get_level_values(level)) for level in levels]
            own = frame.rename(columns=as_text).set_axis(pd.MultiIndex.from_arrays(stamps))
            labels = ["time", ISSUE_TIME][: len(levels)]
            write_atomic(folder / f"{name}.csv", own.to_csv(index_label=labels))
        table = pd.DataFrame({"rating_mw": wind.rating_mw, "kind": wind.kinds})
        write_atomic(folder / "sites.csv", table.rename(index=as_text).to_csv(index_label="site"))
        yield
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _series(wind: WindData) -> dict[str, pd.DataFrame]:
    """The tables that a participant reads, by their keys in [data]."""
    frames = {
        "actual": wind.actual_mw,
        "forecast": wind.forecast_mw if wind.issues_mw is None else wind.issues_mw.swaplevel(),
        "ratings": wind.rating_series_mw,
        "curtailed": None if wind.curtailed is None else wind.curtailed.astype(int),
    }
    for name, frame in wind.inputs.items():
        frames[f"input-{name}"] = frame if frame.index.nlevels == 1 else frame.swaplevel()
    # The reader takes no blank table.
    optional = [name for name in frames if wind.inputs and name.startswith(("forecast", "input-"))]
    return {
        name: frame
        for name, frame in frames.items()
        if frame is not None and (name not in optional or frame.notna().any(axis=None))
    }


def _folder(scratch: Path, number: int) -> Path:
    return scratch / f"participant{number}"
