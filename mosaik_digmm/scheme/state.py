"""Saving and restoring what the hosted MPs have learnt. The format is in docs/state.md."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm._archive import read_archive, write_archive
from mosaik_digmm.clock import in_hours
from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.network.graph import named_edges
from mosaik_digmm.network.transport import Traffic
from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.migration import fill_from_version_1, from_version_1

FORMAT, VERSION = "mosaik-digmm state", 2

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


def state_rows(fleet: Fleet) -> Iterator[tuple[str, np.ndarray]]:
    """Yield views of the state with one leading row per hosted MP, or one for all of them."""
    for name, array, shared in fleet.arrays():
        rows = fleet.network.copies if shared else len(fleet.sites)
        yield name, array.reshape(rows, len(array) // rows, *array.shape[1:])


def save_state(
    fleet: Fleet,
    path: FilePath,
    site: str | None = None,
    measured_steps: dict[str, int] | None = None,
    more_arrays: dict[str, np.ndarray] | None = None,
    deflate: bool = True,
) -> None:
    """Save all hosted MPs, or only what `site` knows."""
    arrays = dict(state_rows(fleet)) | (more_arrays or {})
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
        "measured_steps": {
            name: steps for name, steps in (measured_steps or {}).items() if name in holds
        },
        "traffic": asdict(fleet.network.traffic),
    }
    write_archive(path, header, arrays, deflate=deflate)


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
        return cls(path, header, arrays)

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
    for name, rows in state_rows(fleet):
        for target, site in zip(rows, fleet.sites, strict=False):
            file, row = source[site]
            saved = file.arrays.get(name)
            if file.header["version"] < VERSION:
                if saved is not None:  # what an older version lacks starts afresh
                    fill_from_version_1(name, target, saved[row % len(saved)])
                continue
            if saved is None and name in ("sums.earlier_mw", "sums.last_pu"):  # added since
                continue
            if saved is None or saved.shape[1:] != target.shape:
                raise InputError(f"{file.path} was altered: '{name}' does not fit its settings.")
            target[...] = saved[row % len(saved)]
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
    if file.step != first.step:
        hours = [in_hours(one.step, fleet.settings.step_minutes) for one in (file, first)]
        raise InputError(
            f"{file.path} is at hour {hours[0]:g} and {first.path} at hour {hours[1]:g}. Give "
            "files that were saved at the same hour."
        )
