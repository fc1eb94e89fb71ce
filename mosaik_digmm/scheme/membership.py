"""A site joins or leaves a fleet, which keeps what it has learnt."""

import itertools

import numpy as np

from mosaik_digmm.network.graph import named_edges
from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.models.paper import Paper
from mosaik_digmm.scheme.models.refined import Refined
from mosaik_digmm.scheme.stages.conditional_mean import JointGaussian
from mosaik_digmm.scheme.stages.mixture import JointMixture
from mosaik_digmm.scheme.state import state_rows

Edges = list[tuple[str, str]]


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
    return kept, [row for row in kept if old.timeline.kind[row] == new.timeline.kind[-1]] or kept


def carry_over(old: Fleet, new: Fleet) -> None:
    """Give the fresh fleet `new` the state of `old`, which has one site more or less.

    A newcomer is the last of its sites.
    """
    kept, alike = kept_and_alike(old, new)
    saved = dict(state_rows(old))
    for (name, rows), (*_, shared) in zip(state_rows(new), new.arrays(), strict=True):
        if not shared:
            rows[: len(kept)] = saved[name][kept]
        elif rows.shape[1:] == saved[name].shape[1:]:  # all but the joint model's columns
            rows[:] = saved[name][_best_copy(old) % len(saved[name])]
    new.step, new.network.traffic = old.step, old.network.traffic
    for part in (new.model, new.pool_model):
        if chain := getattr(part, "chain", None):
            chain.summed_steps[:] = chain.summed_steps.max()
    # Only the models whose MPs hide nothing start a newcomer from the others.
    if new.settings.model in ("paper", "refined"):
        assert isinstance(old.model, Paper | Refined)
        assert isinstance(new.model, Paper | Refined)
        _resize(old.model.joint, _best_copy(old), new.model.joint, kept, alike)
        if isinstance(new.model, Paper):
            new.model.history[len(kept) :] = np.nan
        elif alike and new.timeline.kind[-1] in old.timeline.kind:
            new.model.chain.local.start_like(len(kept), np.array(alike))


def _best_copy(fleet: Fleet) -> int:
    """One that an outage has not left behind."""
    joint = getattr(fleet.model, "joint", None)
    return int(joint.samples.argmax()) if joint and joint.SHARED else 0


def _resize(
    old: JointMixture | JointGaussian,
    copy: int,
    new: JointMixture | JointGaussian,
    sources: list[int],
    alike: list[int],
) -> None:
    """A newcomer's columns relate to each other as the others' do, and not yet to theirs."""
    width, means = old.own_means.shape[-1], old.own_means
    columns = np.arange(old.scatter.shape[-1]).reshape(-1, width)
    kept = columns[sources].ravel()
    new.scatter[..., : len(kept), : len(kept)] = old.scatter[copy][..., kept[:, None], kept]
    if isinstance(old, JointGaussian) and isinstance(new, JointGaussian):
        new.drift[:, : len(kept)], means = old.drift[copy, kept], means + old.drift[copy, columns]
    if alike:
        blocks = [old.scatter[copy][..., own[:, None], own] for own in columns[alike]]
        new.scatter[..., -width:, -width:] = np.mean(blocks, axis=0)
        new.own_means[-1] = means[alike].mean(axis=0)
