"""What curious owners can work out from what they receive."""

import networkx as nx
import numpy as np
import pandas as pd

from mosaik_digmm.network.masking import FIXED_POINT
from mosaik_digmm.network.owners import Owners
from mosaik_digmm.network.transport import Round, Traffic, Transport
from mosaik_digmm.scheme.stages.conditional_mean import JointGaussian
from mosaik_digmm.scheme.stages.mixture import JointMixture

EXACT_PU = 1e-6


class Wiretap(Transport):
    """Keeps, for each round of the current step, the messages that `spies` send or receive."""

    def __init__(self, spies: list[int]) -> None:
        self.spies = spies
        self.rounds: list[tuple[np.ndarray, np.ndarray]] = []
        self._senders: list[int] = []

    def begin_step(self, step: int) -> None:
        self.rounds, self._senders = [], []

    def masked_sums(self, count: int) -> list[list[tuple[np.ndarray, np.ndarray]]]:
        """The rounds of each of the step's `count` sums: the masks, and a way up and down."""
        length = len(self.rounds) // count
        return [self.rounds[n * length : (n + 1) * length] for n in range(count)]

    def root(self, rounds_per_sum: int) -> int:
        """The root of the sums' tree, which all MPs can work out from the graph."""
        return self._senders[-((rounds_per_sum - 1) // 2)]

    def exchange(self, links: Round, payload: np.ndarray, traffic: Traffic) -> np.ndarray:
        seen = np.isin(links.outgoing, self.spies).any(axis=1)
        self.rounds.append((links.outgoing[seen], payload[seen].copy()))
        self._senders.append(int(links.outgoing[0, 0]))
        return super().exchange(links, payload, traffic)


def enclosed_groups(graph: nx.Graph, owners: Owners, spies: list[int]) -> list[list[int]]:
    """The sites of each group of other owners that can talk to each other only through spies."""
    of_owners = owners.graph(graph)
    of_owners.remove_nodes_from(owners.of_site[spies].tolist())
    parts = nx.connected_components(of_owners)
    return [np.flatnonzero(np.isin(owners.of_site, list(part))).tolist() for part in parts]


def unmask(
    tap: Wiretap, rounds: list[tuple[np.ndarray, np.ndarray]], groups: list[list[int]], size: int
) -> np.ndarray:
    """The best that the spies can make of the `rounds` of one masked sum: (2, MP, k).

    First, for each other MP, the sum of the group that it is enclosed in: what flows out of that
    up the tree, less the masks across its border, and plus the total if the root is inside. Then
    the partial sum that each MP sent within their hearing, for what it is worth; else 0.
    """
    (mask_links, masks), *tree = rounds
    up, down = tree[: len(tree) // 2], tree[len(tree) // 2 :]
    links, partial = (np.concatenate(parts) for parts in zip(*up, strict=True))
    total = next(payload[0] for _, payload in down if len(payload))
    views = np.zeros((2, size, masks.shape[1]), np.uint64)
    for group in groups:
        leaves, enters = np.isin(links, group).T
        sends, gets = np.isin(mask_links, group).T
        flow = partial[leaves].sum(axis=0) - partial[enters].sum(axis=0)
        views[0, group] = flow + masks[gets].sum(axis=0) - masks[sends].sum(axis=0)
        if tap.root(len(rounds)) in group:
            views[0, group] += total
    views[1, links[:, 0]] = partial
    return views.view(np.int64) / FIXED_POINT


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
