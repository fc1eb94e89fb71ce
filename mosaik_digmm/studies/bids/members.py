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
from mosaik_digmm.scheme.state import SavedState, identity, restore_state
from mosaik_digmm.studies.bids.record import Record


@dataclass(frozen=True)
class Members:
    """A fleet, and the `names` that its sites have in the files."""

    fleet: Fleet
    names: list[str]

    def run(self, record: Record, steps: range) -> Prediction:
        """The result has the record's sites, in its order."""
        found = self.fleet.run(record.on(steps, self.names))
        rows = [self.names.index(site) for site in record.sites]
        errors, degraded = found.errors[:, rows], found.degraded[:, rows]
        return replace(found, sites=record.sites, errors=errors, degraded=degraded)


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
    for name in newcomers:  # a fleet takes one at a time
        in_fleet[name] = _unused_name(name, fleet.sites)
        fleet = _changed(fleet, in_fleet, study)
    members = Members(_changed(fleet, in_fleet, study), list(in_fleet))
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
