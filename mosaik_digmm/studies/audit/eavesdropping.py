"""What curious MPs can work out from what they receive."""

import networkx as nx
import numpy as np
import pandas as pd

from mosaik_digmm.network.masking import FIXED_POINT
from mosaik_digmm.network.transport import Round, Traffic, Transport
from mosaik_digmm.scheme.stages.conditional_mean import JointGaussian
from mosaik_digmm.scheme.stages.mixture import JointMixture

EXACT_PU = 1e-6

_SUMS = 4  # in a step: a count, the values, and the same for the pool's model


class Wiretap(Transport):
    """Keeps, for each round of the current step, the messages that `spies` send or receive."""

    def __init__(self, spies: list[int]) -> None:
        self.spies = spies
        self.rounds: list[tuple[np.ndarray, np.ndarray]] = []
        self._senders: list[int] = []

    def begin_step(self, step: int) -> None:
        self.rounds, self._senders = [], []

    @property
    def root(self) -> int:
        """The root of the last masked sum's tree, which all MPs can work out from the graph."""
        depth = (len(self._senders) // _SUMS - 1) // 2  # each has masks, and a way up and down
        return self._senders[-depth]

    def exchange(self, links: Round, payload: np.ndarray, traffic: Traffic) -> np.ndarray:
        seen = np.isin(links.outgoing, self.spies).any(axis=1)
        self.rounds.append((links.outgoing[seen], payload[seen].copy()))
        self._senders.append(int(links.outgoing[0, 0]))
        return super().exchange(links, payload, traffic)


def enclosed_groups(graph: nx.Graph, spies: list[int]) -> list[list[int]]:
    """The groups of other MPs that can talk to each other only through the spies."""
    return list(map(sorted, nx.connected_components(graph.subgraph(set(graph) - set(spies)))))


def unmask(tap: Wiretap, graph: nx.Graph) -> np.ndarray:
    """The best that the spies can make of this step's masked sum of values: (2, MP, k) in MW.

    First, for each other MP, the sum of the group that it is enclosed in: what flows out of that
    up the tree, less the masks across its border, and plus the total if the root is inside. Then
    the partial sum that each MP sent within their hearing, for what it is worth; else 0.
    """
    per_sum = len(tap.rounds) // _SUMS
    (mask_links, masks), *tree = tap.rounds[per_sum : 2 * per_sum]
    up, down = tree[: len(tree) // 2], tree[len(tree) // 2 :]
    links, partial = (np.concatenate(parts) for parts in zip(*up, strict=True))
    total = next(payload[0] for _, payload in down if len(payload))
    views = np.zeros((2, len(graph), masks.shape[1]), np.uint64)
    for group in enclosed_groups(graph, tap.spies):
        leaves, enters = np.isin(links, group).T
        sends, gets = np.isin(mask_links, group).T
        flow = partial[leaves].sum(axis=0) - partial[enters].sum(axis=0)
        views[0, group] = flow + masks[gets].sum(axis=0) - masks[sends].sum(axis=0)
        if tap.root in group:
            views[0, group] += total
    views[1, links[:, 0]] = partial
    return views.view(np.int64) / FIXED_POINT


def solved(
    values_pu: np.ndarray, span_mw: np.ndarray, sums_mw: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Where the sum of a site's group gives its value, or its change since the last sum, exactly.

    All are (step, site), and `groups` numbers those that share a sum, or is -1 where none is heard.
    The spies are granted what can be told of the rest of the group: that a value is missing, at 0
    or at the rating, or has stayed the same. What they make of that is held against the truth.
    """
    values_mw = np.nan_to_num(values_pu) * span_mw
    is_told = np.isnan(values_pu) | (values_pu == 0) | (values_pu == 1)
    held_mw = pd.DataFrame(values_pu * span_mw).ffill().fillna(0).to_numpy()
    changes_so_far = np.cumsum(np.diff(held_mw, axis=0, prepend=0) != 0, axis=0)
    found = np.zeros(groups.shape, bool)
    for site in range(groups.shape[1]):
        heard = np.flatnonzero(groups[:, site] >= 0)
        rest = groups[heard] == groups[heard, site, None]
        rest[:, site] = False
        sum_mw, own_mw = sums_mw[heard, site], values_mw[heard, site]
        exact_mw = EXACT_PU * span_mw[heard, site]

        rest_is_told = (is_told[heard] | ~rest).all(axis=1)
        rebuilt_mw = sum_mw - (values_mw[heard] * rest).sum(axis=1)
        found[heard, site] = rest_is_told & (np.abs(rebuilt_mw - own_mw) < exact_mw)

        has_stayed = np.diff(changes_so_far[heard], axis=0) == 0
        rest_has_stayed = (has_stayed | ~rest[1:]).all(axis=1) & ~has_stayed[:, site]
        found[heard[1:], site] |= rest_has_stayed & (
            np.abs(np.diff(sum_mw - own_mw)) < exact_mw[1:]
        )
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
