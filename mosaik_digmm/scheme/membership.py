"""A site joins or leaves a fleet, or its owners change. The fleet keeps what it has learnt."""

import itertools
import math
from dataclasses import replace

import numpy as np

from mosaik_digmm._plumbing.stateful import Snapshot, copy_features
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.estimators.recurrence import known_mean
from mosaik_digmm.network.faults import Faults
from mosaik_digmm.network.graph import named_edges
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme import joint_columns
from mosaik_digmm.scheme.context import RESIDUAL_SIZES
from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.models.paper import Paper
from mosaik_digmm.scheme.models.refined import Alone, Refined
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.stages.conditional_mean import JointGaussian

Edges = list[tuple[str, str]]
_WEEK_HOURS = 168


def edges_with(fleet: Fleet, site: str) -> Edges:
    """Link a newcomer to enough of the least linked MPs that no colluders can enclose it."""
    network = fleet.network
    nearest = sorted(network.graph, key=network.graph.degree)
    if len(network.owners) > 1:
        first_of_owner: dict[int, int] = {}
        for mp in nearest:
            first_of_owner.setdefault(network.owners.of_site[mp], mp)
        nearest = list(first_of_owner.values())
    links = [(fleet.sites[mp], site) for mp in nearest[: fleet.settings.colluders + 1]]
    return named_edges(network.graph, network.sites) + links


def edges_without(fleet: Fleet, site: str) -> Edges:
    """Link a leaver's neighbours with each other, so that no path is lost."""
    edges = named_edges(fleet.network.graph, fleet.sites)
    neighbours = [a if b == site else b for a, b in edges if site in (a, b)]
    return [edge for edge in edges if site not in edge] + list(
        itertools.combinations(neighbours, 2)
    )


def kept_and_alike(old: Fleet, new: Fleet) -> tuple[list[int], list[int]]:
    """The rows of `old` that stay, and those that a newcomer is like: of its kind, or else all."""
    kept = [old.sites.index(site) for site in new.sites if site in old.sites]
    if len(kept) == len(new.sites):
        return kept, []
    return kept, [row for row in kept if old.kind[row] == new.kind[-1]] or kept


def carry_over(old: Fleet, new: Fleet) -> None:
    """Give the fresh fleet `new` the state of `old`, which has other owners or sites.

    It may have one site more or less. A newcomer is the last of its sites.
    """
    kept, alike = kept_and_alike(old, new)
    _use_same_units(new, old)
    apart: tuple[str, ...] = ("model.joint.",) if isinstance(old.model, Refined) else ()
    apart += ("part.",)
    if old.sums.region_count != new.sums.region_count:
        apart += ("sums.regions.", "sums.revealed_mw", "sums.earlier_mw", "sums.summed_mw")
    saved, fresh = old.snapshot(), new.snapshot().arrays
    saved.arrays = {
        name: _carried(name, array, fresh.get(name), old, new, kept)
        for name, array in saved.arrays.items()
        if not name.startswith(apart)
    }
    new.restore(saved)
    new.step, new.network.traffic = old.step, old.network.traffic
    new.measured_until[len(kept) :] = old.step
    if isinstance(new.model, Refined):
        assert isinstance(old.model, Refined)
        joint_columns.carry_gaussians(old.model.joint, new.model.joint, old.sites, new.sites)
    if alike:
        _start_like(new, alike)


def _use_same_units(fleet: Fleet, like: Fleet) -> None:
    if isinstance(fleet.model, Alone) and isinstance(like.model, Alone):
        fleet.model.correction.start(like.model.correction.units)


def _carried(
    name: str, array: np.ndarray, fresh: np.ndarray | None, old: Fleet, new: Fleet, kept: list[int]
) -> np.ndarray:
    """An array of `old` with the rows of `new`. Each row has what its kept sites knew."""
    old_rows, new_rows = old.rows_of(name)[kept], new.rows_of(name)
    if isinstance(old.sharing_of(name), Network):
        # An outage may have left some copies of the paper's model behind.
        best = int(old.model.joint.samples.argmax()) if isinstance(old.model, Paper) else 0
        array, old_rows = np.split(array, old.network.copies)[best], np.zeros_like(old_rows)
    elif isinstance(new.sharing_of(name), Network):  # one owner is left
        array = array[np.unique(old_rows)].mean(axis=0, keepdims=True)
    if isinstance(new.sharing_of(name), Network):
        return np.concatenate([array] * new.network.copies)

    blank = np.full((new_rows.max() + 1, *array.shape[1:]), np.nan)
    carried, new_rows = blank if fresh is None else fresh.copy(), new_rows[: len(kept)]
    carried[new_rows] = array[old_rows]
    # Sites that had learnt apart, and now have one owner, take the mean.
    for row in np.flatnonzero(np.bincount(new_rows) > 1):
        carried[row] = array[np.unique(old_rows[new_rows == row])].mean(axis=0)
    return carried


def _start_like(fleet: Fleet, alike: list[int]) -> None:
    """A newcomer starts from the sites that hide nothing from it, if it has a joint model."""
    model, newcomer = fleet.model, len(fleet.sites) - 1
    if isinstance(model, Paper):
        joint_columns.start_like(model.joint, newcomer, alike)
        model.history[-1] = np.nan
    elif isinstance(model, Refined):
        owner = fleet.network.owners.of_site
        own = np.flatnonzero(owner[:-1] == owner[-1]).tolist()
        of_its_kind = [row for row in own if fleet.kind[row] == fleet.kind[-1]]
        if own:
            joint_columns.start_like(model.joint, newcomer, of_its_kind or own)
        if of_its_kind:
            for stage in (model.location, model.scale):
                stage.ridge.start_like(-1, of_its_kind)
            for name, column in fleet.replay.columns.items():
                if name.startswith(RESIDUAL_SIZES):
                    column[-1] = known_mean(column[of_its_kind], axis=0)


def learn_history(fleet: Fleet, rows: list[int], history: Observations) -> None:
    """Let the newcomers at `rows` learn from the fleet's steps up to its next.

    A second fleet goes through them, and the newcomers take the parts of its state that no other
    site shares. Where one does share their joint model, their columns are added to that.
    """
    past = _fleet_after(fleet, history)
    own, learnt = fleet.snapshot(), past.snapshot()
    apart = ("rating_mw", "measured_until", "sums.", "model.history", "model.joint.own_means")
    is_new = np.isin(np.arange(len(fleet.sites)), rows)
    for name, array in learnt.arrays.items():
        if name.startswith(apart) or isinstance(fleet.sharing_of(name), Network):
            continue
        known_rows = fleet.rows_of(name)
        taken = np.setdiff1d(known_rows[is_new], [-1, *known_rows[~is_new]])
        if name == "model.joint.offsets":  # they belong with the Gaussian's mean
            owner = fleet.network.owners.of_site
            taken = taken[~np.isin(owner[taken], owner[~is_new])]
        if own.features.get(name) != learnt.features.get(name) and name in own.arrays:
            # Steps that wait were kept with the features from before the newcomers.
            had, own.arrays[name] = own.arrays[name], np.full(array.shape, np.nan)
            copy_features(had, own.features[name], own.arrays[name], learnt.features[name])
        target = own.arrays.setdefault(name, np.full(array.shape, np.nan))
        if name.endswith("ridge.moments"):  # they hold its start from the others, as its prior
            target[taken] += array[taken]
        else:
            target[taken] = array[taken]
    fleet.restore(Snapshot(own.arrays, own.features | learnt.features))

    if isinstance(fleet.model, Paper):
        _learn_for_paper(fleet.model, rows, history.with_ratings_held(fleet.rating_mw), past)
    elif isinstance(fleet.model, Refined):
        assert isinstance(past.model, Refined)
        owner = fleet.network.owners.of_site
        for number in np.intersect1d(owner[is_new], owner[~is_new]):
            newcomers = [row for row in rows if owner[row] == number]
            joint_columns.graft(fleet.model.joint, newcomers, past.model.joint)


def _fleet_after(fleet: Fleet, history: Observations) -> Fleet:
    # Its clock starts earlier if need be: by whole weeks, so that it learns at the same times.
    week = _WEEK_HOURS * fleet.clock.per_hour
    shift = math.ceil(max(-history.first, 0) / week) * week
    settings = fleet.settings.model_copy(update={"faults": Faults(), "consensus": "tree"})
    edges = named_edges(fleet.network.graph, fleet.sites)
    network = settings.network(fleet.sites, edges, fleet.network.owners.given)
    past = Fleet(
        network, fleet.rating_mw, settings, fleet.regions, fleet.clock.time(-shift), fleet.kinds
    )
    _use_same_units(past, fleet)
    past.reverse_per_rating[:] = fleet.reverse_per_rating
    past.refresh()
    past.step = history.first + shift
    past.run(replace(history, first=past.step))
    return past


def _learn_for_paper(model: Paper, rows: list[int], history: Observations, past: Fleet) -> None:
    due = history.during(
        history.first, history.steps.stop - past.step + past.clock.due(past.step - 1) + 1
    )
    in_mw = np.stack([due.unflagged_power_mw, due.forecast_mw[..., 0]], axis=2).swapaxes(0, 1)
    samples = past.ranges.per_unit(in_mw, due.rating_mw.T[..., None], past.kind[:, None, None])
    if (learnt := model.steps_learnt[0]) < model.history.shape[1]:  # EM is yet to come
        count = min(learnt, samples.shape[1])
        model.history[rows, learnt - count : learnt] = samples[rows, samples.shape[1] - count :]
        return
    moments = JointGaussian(past.network, past.sites, ["forecast"], [], Clock(lead_hours=1))
    moments.learn(samples[..., 1:], samples[..., 0])
    joint_columns.graft(model.joint, rows, moments)
