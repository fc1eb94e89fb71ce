"""What curious owners can work out from what they receive."""

from dataclasses import dataclass, field

import networkx as nx
import numpy as np
import pandas as pd

from mosaik_digmm.network.masking import FIXED_POINT
from mosaik_digmm.network.owners import Owners
from mosaik_digmm.network.transport import Round, Traffic, Transport
from mosaik_digmm.scheme.stages.conditional_mean import JointGaussian
from mosaik_digmm.scheme.stages.mixture import JointMixture

EXACT_PU = 1e-6


@dataclass
class Tapped:
    """One masked sum: the `pairs` of sites that share its `masks`, and each round of its tree."""

    pairs: np.ndarray
    masks: np.ndarray
    rounds: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)


class Wiretap(Transport):
    """Keeps the current step's masked sums, once `begin_sum` is told of each."""

    def __init__(self) -> None:
        self.sums: list[Tapped] = []

    def begin_step(self, step: int) -> None:
        self.sums = []

    def begin_sum(self, pairs: np.ndarray, masks: np.ndarray) -> None:
        self.sums.append(Tapped(pairs, masks))

    def exchange(self, links: Round, payload: np.ndarray, traffic: Traffic) -> np.ndarray:
        if self.sums:
            self.sums[-1].rounds.append((links.outgoing, payload.copy()))
        return super().exchange(links, payload, traffic)


def enclosed_groups(
    pairs: np.ndarray, members: np.ndarray, owners: Owners, spies: list[int]
) -> list[list[int]]:
    """The sites, among the `members`, of each group of owners that share masks only with spies."""
    of_owners = nx.Graph(owners.of_site[pairs].tolist())
    of_owners.remove_nodes_from(owners.of_site[spies].tolist())
    parts = nx.connected_components(of_owners)
    return [np.flatnonzero(np.isin(owners.of_site, list(one)) & members).tolist() for one in parts]


def unmask(
    tapped: Tapped, members: np.ndarray, spies: list[int], groups: list[list[int]]
) -> np.ndarray:
    """The best that the spies can make of one masked sum over the `members`: (2, MP, k).

    First, for each other MP, the sum of the group that it is enclosed in: what flows out of that
    up the tree, less the masks across its border, and plus the total if the root is inside. Then
    the partial sum that each MP sent within their hearing, for what it is worth; else 0.
    They are granted all that crosses a group's border, even where none of them is on that link.
    """
    tree = [one for one in tapped.rounds if len(one[0]) and members[one[0][0, 0]]]
    # The masks of the next sum may follow. The way up has a message from all MPs but the root.
    sent = np.cumsum([len(links) for links, _ in tree])
    depth = int(np.searchsorted(sent, members.sum() - 1)) + 1
    links, partial = (np.concatenate(parts) for parts in zip(*tree[:depth], strict=True))
    root, total = tree[depth][0][0, 0], tree[depth][1][0]
    masks = tapped.masks
    views = np.zeros((2, len(members), masks.shape[1]), np.uint64)
    for group in groups:
        leaves, enters = np.isin(links, group).T
        sends, gets = np.isin(tapped.pairs, group).T
        flow = partial[leaves].sum(axis=0) - partial[enters].sum(axis=0)
        views[0, group] = flow + masks[gets].sum(axis=0) - masks[sends].sum(axis=0)
        if root in group:
            views[0, group] += total
    is_heard = np.isin(links, spies).any(axis=1)
    views[1, links[is_heard, 0]] = partial[is_heard]
    return views.view(np.int64) / FIXED_POINT


def told_by_difference(
    values_mw: np.ndarray, difference_mw: np.ndarray, in_one_only: np.ndarray, owners: Owners
) -> np.ndarray:
    """By site, whether two sums for one step differ by its owner's part in only one of them."""
    own_mw = np.bincount(owners.of_site, np.nan_to_num(values_mw) * in_one_only)[owners.of_site]
    is_equal = np.isclose(np.abs(difference_mw), np.abs(own_mw), rtol=EXACT_PU)
    return in_one_only & (own_mw != 0) & is_equal


def solved(
    values_mw: np.ndarray,
    is_told: np.ndarray,
    exact_mw: np.ndarray,
    sums_mw: np.ndarray,
    groups: np.ndarray,
    owners: Owners,
) -> np.ndarray:
    """Where the sum of a site's group gives its owner's total, or the change in that, exactly.

    All are (step, site), and `groups` numbers those that share a sum, or is -1 where none is heard.
    The spies are granted what can be told of the group's other owners: the values that `is_told`
    marks, and that a value has stayed the same. What they make of that is held against the truth.
    """
    held_mw = pd.DataFrame(values_mw).ffill().fillna(0).to_numpy()
    changes_so_far = np.cumsum(np.diff(held_mw, axis=0, prepend=0) != 0, axis=0)
    values_mw, found = np.nan_to_num(values_mw), np.zeros(groups.shape, bool)
    for site, owner in enumerate(owners.of_site):
        heard = np.flatnonzero(groups[:, site] >= 0)
        in_sum = groups[heard] == groups[heard, site, None]
        rest = in_sum & (owners.of_site != owner)
        own_mw = (values_mw[heard] * (in_sum & ~rest)).sum(axis=1)
        sum_mw, tolerance_mw = sums_mw[heard, site], exact_mw[heard, site]

        rest_is_told = (is_told[heard] | ~rest).all(axis=1)
        rebuilt_mw = sum_mw - (values_mw[heard] * rest).sum(axis=1)
        found[heard, site] = rest_is_told & (np.abs(rebuilt_mw - own_mw) < tolerance_mw)

        has_stayed = np.diff(changes_so_far[heard], axis=0) == 0
        rest_has_stayed = (has_stayed | ~rest[1:]).all(axis=1) & ~has_stayed[:, site]
        is_change_right = np.abs(np.diff(sum_mw - own_mw)) < tolerance_mw[1:]
        found[heard[1:], site] |= rest_has_stayed & is_change_right
    return found & ~is_told


def follow_samples(joint: JointMixture | JointGaussian, spy: int) -> list[np.ndarray]:
    """A list that gets every MP's columns as the `spy` rebuilds them, up to a constant for each."""
    if isinstance(joint, JointMixture):
        return _MeanFollower(joint, spy).rebuilt
    rebuilt: list[np.ndarray] = []
    joint.on_update = lambda samples: rebuilt.extend(samples[spy % len(samples)])
    return rebuilt


class _MeanFollower:
    """One MP of a mixture that, besides its part, follows the drift of everyone's means.

    It uses only what that MP holds: its copy of the shared parameters, and the deviations that
    each collect hands it.
    """

    def __init__(self, joint: JointMixture, spy: int) -> None:
        self._joint, self._copy = joint, spy % len(joint.mass)
        self._means = np.full(joint.scatter.shape[1:3], np.nan)
        self.rebuilt: list[np.ndarray] = []
        joint.on_update = self._follow

    def _follow(self, deviations: np.ndarray, steps: np.ndarray, choices: np.ndarray) -> None:
        deviations, created = deviations[self._copy], choices[self._copy]
        live = self._joint.mass[self._copy] > 0
        unplaced = np.isnan(self._means[live]).all(axis=0) & ~np.isnan(deviations[0])
        self._means[0, unplaced] = 0.0  # the unknown constant
        values = np.fmax.reduce(np.where(live[:, None], self._means + deviations, np.nan))
        seen = ~np.isnan(values)
        self._means[:, seen] = (values - deviations)[:, seen]
        self._means += steps[self._copy]
        if created >= 0:
            self._means[created] = values
        self.rebuilt.append(values)
