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
from mosaik_digmm.errors import InputError, suggest, warn
from mosaik_digmm.network.graph import named_edges
from mosaik_digmm.network.transport import Traffic, Transport
from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.membership import carry_over
from mosaik_digmm.scheme.migration import from_version_1, from_version_2, from_version_3
from mosaik_digmm.scheme.settings import FREE_SETTINGS, SchemeSettings

FORMAT, VERSION = "mosaik-digmm state", 4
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
        "owners": network.owners.given,
        "settings": fleet.settings.model_dump(mode="json"),
    }


def save_state(
    fleet: Fleet,
    path: FilePath,
    site: str | None = None,
    more_header: dict[str, Any] | None = None,
    more_arrays: dict[str, np.ndarray] | None = None,
    deflate: bool = True,
) -> None:
    """Save all hosted MPs, or only what `site` knows."""
    if site is not None and site not in fleet.sites:
        raise InputError(f"There is no site '{site}' to save. {suggest(site, fleet.sites)}")
    holds = fleet.sites if site is None else [site]
    snapshot, arrays, known_rows = fleet.snapshot(), {}, {}
    for name, array in snapshot.arrays.items():
        rows = fleet.rows_of(name)
        by_row = array.reshape(rows.max() + 1, len(array) // (rows.max() + 1), *array.shape[1:])
        if site is None:
            arrays[name] = by_row
            if not np.array_equal(rows, np.arange(len(rows)) % len(by_row)):
                known_rows[name] = rows.tolist()
        elif (row := rows[fleet.sites.index(site)]) >= 0:
            arrays[name] = by_row[[row]]
    header = {
        "format": FORMAT,
        "version": VERSION,
        **identity(fleet),
        "holds": holds,
        "step": fleet.step,
        "start": None if fleet.clock.start is None else fleet.clock.start.isoformat(),
        "rows": known_rows,
        "features": {name: names for name, names in snapshot.features.items() if name in arrays},
        "traffic": asdict(fleet.network.traffic),
    }
    write_archive(path, header | (more_header or {}), arrays | (more_arrays or {}), deflate=deflate)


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
        if header["version"] <= 3:
            header, arrays = from_version_3(header, arrays)
        settings = SchemeSettings(**header["settings"])  # with the defaults of later settings
        return cls(path, header | {"settings": settings.model_dump(mode="json")}, arrays)

    def known_to(self, place: int, name: str) -> np.ndarray:
        """What the MP at this place of `holds` knows of an array."""
        by_row, rows = self.arrays[name], self.header["rows"].get(name)
        return by_row[rows[place] if rows else place % len(by_row)]

    @property
    def step(self) -> int:
        return self.header["step"]

    @property
    def start(self) -> pd.Timestamp | None:
        """The time of its step 0, if it has known that."""
        if not self.header["start"]:
            return None
        start = pd.Timestamp(self.header["start"])
        if start.tz is None and self.header["settings"].get("market_zone") not in (None, "UTC"):
            return start.tz_localize("UTC")  # as earlier releases took it
        return start


def restore_state(fleet: Fleet, files: Sequence[SavedState]) -> None:
    """Put each hosted MP's rows from `files` into `fleet`, which must be the same scheme."""
    first, network = files[0], fleet.network
    for file in files:
        _require_same_scheme(fleet, file, first)
    saved_as = _as_saved(fleet, first)
    holds = {site for file in files for site in file.header["holds"]}
    if absent := [site for site in fleet.sites if site not in holds]:
        raise InputError(
            f"{first.path} holds no state for '{absent[0]}'. Give that MP's own file as well."
        )
    try:
        saved_as.restore(_snapshot(saved_as, files))
    except (KeyError, IndexError, ValueError) as error:
        raise InputError(f"{first.path} was altered: {error} does not fit its settings.") from None
    saved_as.step = first.step
    if saved_as is not fleet:
        carry_over(saved_as, fleet)
        warn(
            f"{first.path} is from before sites had owners. Each owner goes on from the part of it "
            "that is about its own sites, and learns the rest as it goes."
        )
    if first.start is not None:
        fleet.clock = fleet.settings.clock(first.start)
    network.traffic = Traffic(**first.header["traffic"])


def _has_same_owners(fleet: Fleet, file: SavedState) -> bool:
    """Their names do not matter, and to the model 'paper' nothing of them does."""
    network, settings = fleet.network, fleet.settings
    saved = settings.owners_of(network.sites, file.header["owners"])
    return not fleet.model.KEEPS_DATA or np.array_equal(saved.of_site, network.owners.of_site)


def _as_saved(fleet: Fleet, file: SavedState) -> Fleet:
    """The fleet itself, or for a state from before the owners, one as it was then."""
    if _has_same_owners(fleet, file):
        return fleet
    settings, header = fleet.settings, file.header
    # It takes no step, so nothing passes its transport.
    network = settings.network(header["sites"], header["edges"], None, fleet.sites, Transport())
    return Fleet(network, fleet.rating_mw, settings, fleet.regions, kinds=fleet.kinds)


def _snapshot(fleet: Fleet, files: Sequence[SavedState]) -> Snapshot:
    """Each row of an array comes from the file of the first MP that knows it."""
    source = {site: (file, n) for file in files for n, site in enumerate(file.header["holds"])}
    found = Snapshot()
    for file in files:
        found.features |= file.header["features"]
    hosted_parts = {prefix for prefix, _ in fleet.parts()}
    for name in dict.fromkeys(name for file in files for name in file.arrays):
        is_of_others = name.startswith("model.joint.") and _part(name) not in hosted_parts
        if is_of_others or name.startswith((TRAJECTORIES, BESIDE)):
            continue
        rows, knowers = np.unique(fleet.rows_of(name), return_index=True)
        sources = [source[fleet.sites[mp]] for mp in knowers[rows >= 0]]
        found.arrays[name] = np.concatenate([file.known_to(n, name) for file, n in sources])
    return found


def _part(name: str) -> str:
    return name[: name.rindex(".") + 1]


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
        if saved["settings"][key] != value and key not in FREE_SETTINGS:
            raise InputError(
                f"{file.path} was saved with {key} = {saved['settings'][key]!r}, not {value!r}. "
                "Use the same setting, or start again from the history."
            )
    is_before_owners = saved["version"] <= 3
    if not (is_before_owners or _has_same_owners(fleet, file)):
        raise InputError(
            f"{file.path} was saved with other owners ({saved['owners'] or 'none named'}). Use "
            "the same, or start again from the history."
        )
    # A shape takes the sites owner by owner, so owners may have moved the edges.
    if is_before_owners and len(fleet.network.owners) > 1:
        wanted["edges"] = saved["edges"]
    for key in ("edges", "regions"):
        if saved[key] != wanted[key]:
            raise InputError(f"{file.path} was saved with other {key}. Use {saved[key]}.")
    own_features, first_features = saved["features"], first.header["features"]
    shared_names = own_features.keys() & first_features.keys()
    if is_before_owners != (first.header["version"] <= 3) or any(
        own_features[name] != first_features[name] for name in shared_names
    ):
        raise InputError(
            f"{file.path} and {first.path} have other features. Give files that one release saved."
        )
    if file.step != first.step:
        hours = [in_hours(one.step, fleet.settings.step_minutes) for one in (file, first)]
        raise InputError(
            f"{file.path} is at hour {hours[0]:g} and {first.path} at hour {hours[1]:g}. Give "
            "files that were saved at the same hour."
        )
