"""A folder's fleet, as the sites and their owners change.

It keeps its sites in the order, and under the names, with which they joined. So the order of the
files and a new name change nothing that it has learnt.
"""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_digmm.network.graph import GraphLike
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme import membership
from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.scheme.state import TRAJECTORIES, SavedState, identity, restore_state
from mosaik_digmm.scheme.trajectories.schaake_shuffle import SchaakeShuffle
from mosaik_digmm.studies.bids.record import Record


@dataclass(frozen=True)
class Members:
    """A fleet, the `names` that its sites have in the files, and for providers a `shuffle`."""

    fleet: Fleet
    names: list[str]
    shuffle: SchaakeShuffle | None = None

    def first_names(self, names: list[str]) -> list[str]:
        """Those under which these sites joined, which no renaming changes."""
        first = dict(zip(self.names, self.fleet.sites, strict=True))
        return [first[name] for name in names]

    def run(self, record: Record, steps: range, draws: int = 0) -> Prediction:
        """The result has the record's sites, in its order."""
        fleet, rows = self.fleet, [self.names.index(site) for site in record.sites]
        intake = fleet.check(record.on(steps, self.names), fleet.clock)
        found = fleet.predict(intake)
        if self.shuffle:
            ready = steps[len(steps) - len(found.degraded) :]
            power_mw, dues = intake.trusted_power_mw.T[intake.rows(ready)], fleet.clock.dues(ready)
            drawn_mw = self.shuffle.advance(ready.start, found.errors, power_mw, dues, draws)
            found = replace(found, scenarios_mw=drawn_mw[..., rows])
        errors, degraded = found.errors[:, rows], found.degraded[:, rows]
        return replace(found, sites=record.sites, errors=errors, degraded=degraded)


def new_shuffle(fleet: Fleet, study: Study) -> SchaakeShuffle:
    return SchaakeShuffle(len(fleet.sites), fleet.clock, study.run.seed)


def _restored_shuffle(state: SavedState, fleet: Fleet, study: Study) -> SchaakeShuffle | None:
    """One that the state has goes on without providers too, in case they return."""
    names = [name for name in state.arrays if name.startswith(TRAJECTORIES)]
    if not names:
        return None
    shuffle = new_shuffle(fleet, study)
    shuffle.restore({name.removeprefix(TRAJECTORIES): state.arrays[name] for name in names})
    return shuffle


def restored(state: SavedState, names: list[str], study: Study, record: Record) -> Members:
    """The state's fleet, whose sites now have these `names`, with the study's sites and owners.

    One whose kind has changed joins anew. The `record` is counted from the state's start.
    """
    header = state.header
    network = study.settings.network(header["sites"], header["edges"], header["owners"])
    fleet = Fleet(network, np.ones(len(names)), study.settings, header["regions"])
    restore_state(fleet, [state])
    in_fleet = {
        name: site
        for name, (site, kind) in zip(names, fleet.kinds.items(), strict=True)
        if study.wind.kinds.get(name) == kind
    }
    newcomers = sorted(set(study.wind.sites) - set(in_fleet))
    shuffle = _restored_shuffle(state, fleet, study)
    for name in [*newcomers, None]:  # a fleet takes one at a time
        if name is not None:
            in_fleet[name] = _unused_name(name, fleet.sites)
        old, fleet = fleet, _changed(fleet, in_fleet, study)
        kept, alike = membership.kept_and_alike(old, fleet)
        shuffle = shuffle.for_sites(kept, alike) if shuffle and kept else None
    if study.providers and not shuffle:
        shuffle = new_shuffle(fleet, study)
    members = Members(fleet, list(in_fleet), shuffle)
    _learn_history(members, newcomers, record)
    return members


def _unused_name(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "+"
    return name


def _changed(old: Fleet, in_fleet: dict[str, str], study: Study) -> Fleet:
    """The fleet of some of the study's sites, which `in_fleet` maps to their names there."""

    def by_site(table: dict[str, str]) -> dict[str, str]:
        return {site: table[name] for name, site in in_fleet.items() if name in table}

    owners = study.owners.given
    if isinstance(owners, dict):
        owners = by_site(owners)
    graph: GraphLike = "complete"  # until all have joined
    if len(in_fleet) == len(study.wind.sites):
        graph = [(in_fleet[one], in_fleet[other]) for one, other in study.edges]
    network = study.settings.network(list(in_fleet.values()), graph, owners)
    rating_mw = study.wind.rating_mw[list(in_fleet)].to_numpy(float)
    regions, kinds = by_site(study.regions or {}), by_site(dict(study.wind.kinds))
    new = Fleet(network, rating_mw, study.settings, regions, old.clock.start, kinds)
    if identity(new) == identity(old):
        return old
    membership.carry_over(old, new)
    return new


def _learn_history(members: Members, newcomers: list[str], record: Record) -> None:
    """What the newcomers' files have from before the fleet's next step."""
    earlier = range(record.given.first, members.fleet.step)
    is_measured = ~np.isnan(record.on(earlier, newcomers).power_mw)
    if is_measured.any():
        steps = earlier[is_measured.any(axis=1).argmax() :]
        measured = np.compress(is_measured.any(axis=0), newcomers)
        rows = [members.names.index(name) for name in measured]
        membership.learn_history(members.fleet, rows, record.on(steps, members.names))
