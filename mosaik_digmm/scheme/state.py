"""Saving and restoring what the hosted MPs have learnt. See docs/reference/state.md."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.archive import read_archive, write_archive
from mosaik_digmm._plumbing.stateful import Snapshot
from mosaik_digmm.common.clock import in_hours
from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.network.graph import named_edges
from mosaik_digmm.network.transport import Traffic
from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.migration import from_version_1, from_version_2
from mosaik_digmm.scheme.settings import SchemeSettings

FORMAT, VERSION = "mosaik-digmm state", 3
# How the names of the arrays begin that are no part of the fleet.
TRAJECTORIES, BESIDE = "paths.", "beside."

FilePath = str | os.PathLike[str]


def identity(fleet: Fleet) -> dict[str, Any]:
    """What all MPs of one scheme have in common, as plain JSON."""
    network = fleet.network
    return {
        "sites": network.sites,
        "edges": [list(edge) for edge in named_edges(network.graph, network.sites)],
        "regions": fleet.regions,
        "settings": fleet.settings.model_dump(mode="json"),
    }


def _row_count(fleet: Fleet, name: str) -> int:
    """A file's arrays lead with a row for each hosted MP, or with one for all of them."""
    return fleet.network.copies if fleet.is_shared(name) else len(fleet.sites)


def save_state(
    fleet: Fleet,
    path: FilePath,
    site: str | None = None,
    more_header: dict[str, Any] | None = None,
    more_arrays: dict[str, np.ndarray] | None = None,
    deflate: bool = True,
) -> None:
    """Save all hosted MPs, or only what `site` knows."""
    snapshot = fleet.snapshot()
    arrays = {
        name: array.reshape(rows := _row_count(fleet, name), len(array) // rows, *array.shape[1:])
        for name, array in snapshot.arrays.items()
    } | (more_arrays or {})
    if site is not None:
        if site not in fleet.sites:
            raise InputError(f"There is no site '{site}' to save. {suggest(site, fleet.sites)}")
        row = fleet.sites.index(site)
        arrays = {name: rows[[row % len(rows)]] for name, rows in arrays.items()}
    holds = fleet.sites if site is None else [site]
    header = {
        "format": FORMAT,
        "version": VERSION,
        **identity(fleet),
        "holds": holds,
        "step": fleet.step,
        "start": None if fleet.clock.start is None else fleet.clock.start.isoformat(),
        "features": snapshot.features,
        "traffic": asdict(fleet.network.traffic),
    }
    write_archive(path, header | (more_header or {}), arrays, deflate=deflate)


@dataclass(frozen=True)
class SavedState:
    path: FilePath
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    @classmethod
    def read(cls, path: FilePath) -> "SavedState":
        header, arrays = read_archive(path, FORMAT, VERSION)
        if header["version"] == 1:
            header, arrays = from_version_1(header, arrays)
        if header["version"] <= 2:
            migrated = from_version_2(header, arrays)
            header, arrays = header | {"features": migrated.features}, migrated.arrays
        settings = SchemeSettings(**header["settings"])  # with the defaults of later settings
        return cls(path, header | {"settings": settings.model_dump(mode="json")}, arrays)

    @property
    def step(self) -> int:
        return self.header["step"]

    @property
    def start(self) -> pd.Timestamp | None:
        """The time of its step 0, if it has known that."""
        return pd.Timestamp(self.header["start"]) if self.header["start"] else None


def restore_state(fleet: Fleet, files: Sequence[SavedState]) -> None:
    """Put each hosted MP's rows from `files` into `fleet`, which must be the same scheme."""
    for file in files:
        _require_same_scheme(fleet, file, files[0])
    source = {site: (file, row) for file in files for row, site in enumerate(file.header["holds"])}
    if absent := [site for site in fleet.sites if site not in source]:
        raise InputError(
            f"{files[0].path} holds no state for '{absent[0]}'. Give that MP's own file as well."
        )
    arrays, features = {}, files[0].header["features"]
    try:
        for name in (
            name for name in files[0].arrays if not name.startswith((TRAJECTORIES, BESIDE))
        ):
            own = (source[site] for site in fleet.sites[: _row_count(fleet, name)])
            rows = [file.arrays[name][row % len(file.arrays[name])] for file, row in own]
            arrays[name] = np.concatenate(rows)
        fleet.restore(Snapshot(arrays, features))
    except (KeyError, IndexError, ValueError) as error:
        raise InputError(
            f"{files[0].path} was altered: {error} does not fit its settings."
        ) from None
    fleet.step = files[0].step
    if files[0].start is not None:
        fleet.clock = fleet.settings.clock(files[0].start)
    fleet.network.traffic = Traffic(**files[0].header["traffic"])


def _require_same_scheme(fleet: Fleet, file: SavedState, first: SavedState) -> None:
    wanted, saved = identity(fleet), file.header
    if saved["sites"] != wanted["sites"]:
        raise InputError(
            f"{file.path} is a state for other sites ({', '.join(saved['sites'])}), not for "
            f"{', '.join(wanted['sites'])}. Use the same sites in the same order."
        )
    # The step and the gate come first: other settings differ because they do.
    for key in ("step_minutes", "gate", *wanted["settings"]):
        value = wanted["settings"][key]
        if saved["settings"][key] != value:
            raise InputError(
                f"{file.path} was saved with {key} = {saved['settings'][key]!r}, not {value!r}. "
                "Use the same setting, or start again from the history."
            )
    for key in ("edges", "regions"):
        if saved[key] != wanted[key]:
            raise InputError(f"{file.path} was saved with other {key}. Use {saved[key]}.")
    if saved["features"] != first.header["features"]:
        raise InputError(
            f"{file.path} and {first.path} have other features. Give files that one release saved."
        )
    if file.step != first.step:
        hours = [in_hours(one.step, fleet.settings.step_minutes) for one in (file, first)]
        raise InputError(
            f"{file.path} is at hour {hours[0]:g} and {first.path} at hour {hours[1]:g}. Give "
            "files that were saved at the same hour."
        )
