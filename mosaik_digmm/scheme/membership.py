"""A site joins or leaves a fleet, which keeps what it has learnt."""

import itertools
import math
from dataclasses import replace

import numpy as np

from mosaik_digmm._plumbing.stateful import Snapshot
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.kinds import LOAD, SPAN_PER_RATING
from mosaik_digmm.estimators.recurrence import filled, known_mean
from mosaik_digmm.network.faults import Faults
from mosaik_digmm.network.graph import named_edges
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme.context import RESIDUAL_SIZES
from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.models.paper import Paper
from mosaik_digmm.scheme.models.refined import Refined
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.replay import per_unit
from mosaik_digmm.scheme.stages.conditional_mean import JointGaussian
from mosaik_digmm.scheme.stages.mixture import JointMixture

Edges = list[tuple[str, str]]
_WEEK_HOURS = 168


def edges_with(fleet: Fleet, site: str) -> Edges:
    """Link a newcomer to enough of the least linked MPs that no colluders can enclose it."""
    network = fleet.network
    nearest = sorted(network.graph, key=network.graph.degree)[: fleet.settings.colluders + 1]
    return named_edges(network.graph, network.sites) + [(fleet.sites[n], site) for n in nearest]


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
    """Give the fresh fleet `new` the state of `old`, which has one site more or less.

    A newcomer is the last of its sites. A joint model's columns follow by their names.
    """
    kept, alike = kept_and_alike(old, new)
    saved, fresh = old.snapshot(), new.snapshot().arrays
    # An outage may have left some copies of the paper's model behind.
    best = int(old.model.joint.samples.argmax()) if isinstance(old.model, Paper) else 0
    for name, array in saved.arrays.items():
        if old.is_shared(name):
            copy = np.split(array, old.network.copies)[best]
            saved.arrays[name] = np.concatenate([copy] * new.network.copies)
        else:
            blank = fresh[name][-1:] if name in fresh else np.full_like(array[:1], np.nan)
            saved.arrays[name] = np.concatenate([array[kept], blank])[: len(new.sites)]
    new.restore(saved)
    new.step, new.network.traffic = old.step, old.network.traffic
    new.measured_until[len(kept) :] = old.step
    # Only the models whose MPs hide nothing start a newcomer from the others.
    if alike and new.settings.model in ("paper", "refined"):
        _start_like(new, alike)


def _start_like(fleet: Fleet, alike: list[int]) -> None:
    """The newcomer's columns relate to each other as the others' do, and not yet to theirs."""
    model = fleet.model
    assert isinstance(model, Paper | Refined)
    scatter, means = model.joint.scatter, _means(model.joint)
    columns = np.arange(scatter.shape[-1]).reshape(len(fleet.sites), -1)
    blocks = [scatter[..., own[:, None], own] for own in columns[alike]]
    scatter[..., columns[-1, :, None], columns[-1]] = np.mean(blocks, axis=0)
    _set_means(model.joint, -1, means[..., columns[alike]].mean(axis=-2))
    if isinstance(model, Paper):
        model.history[-1] = np.nan
        return
    model.joint.refresh()
    if fleet.kind[-1] in fleet.kind[:-1]:
        for stage in (model.location, model.scale):
            stage.ridge.start_like(-1, alike)
        for name, column in fleet.replay.columns.items():
            if name.startswith(RESIDUAL_SIZES):
                column[-1] = known_mean(column[alike], axis=0)


def _means(joint: JointMixture | JointGaussian) -> np.ndarray:
    """Of all columns: (column,), or for a mixture (component, column)."""
    if isinstance(joint, JointGaussian):
        return joint.offsets.ravel() + joint.mean[0]
    return np.hstack(list(joint.own_means))


def _set_means(joint: JointMixture | JointGaussian, row: int, means: np.ndarray) -> None:
    if isinstance(joint, JointGaussian):
        joint.offsets[row] = means - joint.mean[0].reshape(joint.offsets.shape)[row]
    else:
        joint.own_means[row] = means


def learn_history(fleet: Fleet, rows: list[int], history: Observations) -> None:
    """Let the newcomers at `rows` learn from the fleet's steps up to its next.

    A second fleet goes through them, and the newcomers take their own parts of its state.
    """
    past = _fleet_after(fleet, history)
    own, learnt = fleet.snapshot(), past.snapshot()
    has_joint_model = fleet.settings.model in ("paper", "refined")
    apart = ("rating_mw", "sums.", "model.history", *["model.joint."] * has_joint_model)
    for name, array in learnt.arrays.items():
        if fleet.is_shared(name) or name.startswith(apart) or name == "measured_until":
            continue
        target = own.arrays.setdefault(name, np.full(array.shape, np.nan))
        # A regression's moments so far hold its start from the others, which stays its prior.
        target[rows] = array[rows] + (target[rows] if name.endswith("ridge.moments") else 0)
    fleet.restore(Snapshot(own.arrays, learnt.features | own.features))

    if isinstance(fleet.model, Paper):
        _learn_for_paper(fleet.model, rows, history.with_ratings_held(fleet.rating_mw), past)
    elif has_joint_model:
        assert isinstance(fleet.model, Refined)
        assert isinstance(past.model, Refined)
        _graft(fleet.model.joint, rows, past.model.joint)


def _fleet_after(fleet: Fleet, history: Observations) -> Fleet:
    # Its clock starts earlier if need be: by whole weeks, so that it learns at the same times.
    week = _WEEK_HOURS * fleet.clock.per_hour
    shift = math.ceil(max(-history.first, 0) / week) * week
    settings = fleet.settings.model_copy(update={"faults": Faults(), "consensus": "tree"})
    network = Network(fleet.sites, named_edges(fleet.network.graph, fleet.sites))
    past = Fleet(
        network, fleet.rating_mw, settings, fleet.regions, fleet.clock.time(-shift), fleet.kinds
    )
    past.step = history.first + shift
    past.advance(replace(history, first=past.step).with_ratings_held(fleet.rating_mw))
    return past


def _learn_for_paper(model: Paper, rows: list[int], history: Observations, past: Fleet) -> None:
    due = history.during(
        history.first, history.steps.stop - past.step + past.clock.due(past.step - 1) + 1
    )
    in_mw = np.stack([due.unflagged_power_mw, due.forecast_mw[..., 0]], axis=2).swapaxes(0, 1)
    spans_mw = (due.rating_mw * SPAN_PER_RATING[past.kind]).T
    samples = per_unit(in_mw, spans_mw[..., None], (past.kind == LOAD)[:, None, None])
    if (learnt := model.steps_learnt[0]) < model.history.shape[1]:  # EM is yet to come
        count = min(learnt, samples.shape[1])
        model.history[rows, learnt - count : learnt] = samples[rows, samples.shape[1] - count :]
        return
    moments = JointGaussian(past.network, ["forecast"], Clock(lead_hours=1))
    moments.learn(samples[..., 1:], samples[..., 0])
    _graft(model.joint, rows, moments)


def _graft(joint: JointMixture | JointGaussian, rows: list[int], past: JointGaussian) -> None:
    """Give the newcomers' columns the regression on the others' that they had in the `past`.

    What is known of the others stays as it is, and each covariance stays positive.
    """
    columns = np.arange(joint.scatter.shape[-1]).reshape(len(past.offsets), -1)
    new, old = columns[rows].ravel(), np.delete(columns, rows, axis=0).ravel()
    covariance = past.covariance()[0]
    scatter = joint.scatter
    slopes = np.linalg.solve(covariance[old[:, None], old], covariance[old[:, None], new]).T
    unexplained = covariance[new[:, None], new] - slopes @ covariance[old[:, None], new]

    across = slopes @ scatter[..., old[:, None], old]
    scatter[..., new[:, None], old], scatter[..., old[:, None], new] = across, across.mT
    scatter[..., new[:, None], new] = unexplained + across @ slopes.T
    apart = filled(_means(joint)[..., old] - _means(past)[old])
    means = _means(past)[new] + apart @ slopes.T
    for row, own in zip(rows, np.split(means, len(rows), axis=-1), strict=True):
        _set_means(joint, row, own)
    joint.refresh()
