"""The conditional mean: one Gaussian over the columns of all sites of an owner."""

from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.estimators.conditioning import complete
from mosaik_digmm.estimators.recurrence import filled, known_mean
from mosaik_digmm.network.network import Network, Sharing
from mosaik_digmm.network.owners import WithinOwners
from mosaik_digmm.scheme.stages.mixture import joint_columns, require_joint_memory

OWN = "own"
"""In a column's name, it stands for the site of an owner that has only one."""

_PRIOR_VARIANCE = 0.5  # counts as one sample, so it is a ridge that fades with the hours
_VARIANCE_FLOOR = 1e-4  # two sites may be copies of each other
_MEMORY_HOURS = 8000  # all seasons


class Gaussian(Stateful):
    """One for each copy of `sharing`, learnt from samples (copy, step, column) with gaps.

    It has the `own` columns of each of its `sites` in turn, the outcome first, and then the
    `common` ones.
    """

    SHARED = ("mass", "mean", "scatter")
    MATRICES = ("scatter",)

    def __init__(
        self,
        sharing: Sharing,
        sites: Sequence[str],
        own: list[str],
        common: list[str],
        clock: Clock,
    ) -> None:
        self.sharing, self.sites, self._own, self.common = sharing, list(sites), own, common
        self.columns = joint_columns(sites, own) + joint_columns([OWN], common)
        self._memory_steps = _MEMORY_HOURS * clock.per_hour
        copies, size = sharing.copies, len(self.columns)
        self._outcomes = np.arange(len(sites)) * len(own)
        self._others = np.setdiff1d(np.arange(size), self._outcomes)
        require_joint_memory(copies, 2, size)
        self.mass, self.mean = np.ones(copies), np.zeros((copies, size))
        prior = _PRIOR_VARIANCE * clock.steps_per_error * np.eye(size)
        self.scatter = np.tile(prior, (copies, 1, 1))  # the covariance less the floor
        self.refresh()

    def feature_axes(self) -> dict[str, list[str]]:
        return {"mean": self.columns, "scatter": self.columns}

    def columns_for(self, site: str) -> list[str]:
        """The columns of the copy that `site` knows, by names that do not depend on the owners."""
        return joint_columns([site] if self.sites == [OWN] else self.sites, self._own) + self.common

    def expected_outcomes(self, samples: np.ndarray) -> np.ndarray:
        """(copy, step, site), for samples that lack the outcomes, and perhaps more."""
        known = samples[..., self._others] - self.mean[:, None, self._others]
        if np.isnan(known).any():
            deviations, _ = complete(self._precision, samples - self.mean[:, None])
            return self.mean[:, None, self._outcomes] + deviations[..., self._outcomes]
        return self.mean[:, None, self._outcomes] + known @ self._slopes

    def learn(self, samples: np.ndarray) -> None:
        """One step of EM on the batch, blended into what was known."""
        deviations = samples - self.mean[:, None]
        is_blank = np.isnan(deviations).all(axis=2)
        deviations[is_blank] = 0.0
        deviations, of_gaps = complete(self._precision, deviations)

        count = (~is_blank).sum(axis=1)
        self.mass = np.minimum(self.mass + count, self._memory_steps)
        gaps = (np.isnan(samples) & ~is_blank[..., None]).sum(axis=1)
        of_gaps -= _VARIANCE_FLOOR * gaps[..., None] * np.eye(gaps.shape[1])
        mass, rate = self.mass[:, None, None], (count / self.mass)[:, None, None]
        shift = deviations.sum(axis=1, keepdims=True) / mass
        self.mean += shift[:, 0]
        self.scatter *= 1 - rate
        self.scatter += (deviations.mT @ deviations + of_gaps) / mass - shift.mT @ shift
        self.refresh()

    def covariance(self) -> np.ndarray:
        return self.scatter + _VARIANCE_FLOOR * np.eye(self.scatter.shape[1])

    def refresh(self) -> None:
        self._precision = np.linalg.inv(self.covariance())
        # The outcomes' regression on all other columns, as in estimators/conditioning.py.
        of_outcomes = self._precision[:, self._outcomes]
        among, across = of_outcomes[..., self._outcomes], of_outcomes[..., self._others]
        self._slopes = -np.linalg.solve(among, across).mT


class JointGaussian(Stateful):
    """It predicts each MP's outcome y from the features X of all MPs of its owner.

    This is the paper's scheme with one component, learnt in batches. An MP sends its columns less
    its `offsets`, which stay as they are. X has each site's `own` features, and then the `common`
    ones, which are the same at every site and so enter only once.
    """

    def __init__(
        self,
        sharing: Sharing,
        sites: Sequence[str],
        own: list[str],
        common: list[str],
        clock: Clock,
    ) -> None:
        self.features, self.width = own + common, 1 + len(own)
        self._sharing = sharing
        self.offsets = np.full((len(sites), 1 + len(self.features)), np.nan)
        self.offsets[:, 0] = 0.0
        self.gaussians = {
            name: Gaussian(among, names, ["outcome", *own], common, clock)
            for name, among, names in _groups(sharing, sites)
        }
        # For the audit: called with the samples (copy, step, column) that every MP learns from.
        self.on_update: Callable[[np.ndarray], None] | None = None

    def own_parts(self) -> dict[str, Stateful]:
        return dict(self.gaussians)

    def feature_axes(self) -> dict[str, list[str]]:
        return {"offsets": ["outcome", *self.features]}

    def gaussian_of(self, row: int) -> Gaussian:
        return next(one for one in self.gaussians.values() if one.sharing.copy_of[row] >= 0)

    def predict(self, X: np.ndarray) -> np.ndarray:
        sent = self._less_offsets(X, np.full(X.shape[:2], np.nan))
        expected = np.empty(X.shape[:2])
        for gaussian in self.gaussians.values():
            sharing = gaussian.sharing
            by_site = gaussian.expected_outcomes(self._collect(sharing, sent, steps=X.shape[1]))
            takes_part = sharing.copy_of >= 0
            expected[takes_part] = by_site[sharing.copy_of[takes_part], :, _places(sharing)]
        return self.offsets[:, :1] + expected

    def learn(self, X: np.ndarray, y: np.ndarray) -> None:
        if not self._sharing.whole:  # the MPs' copies must stay the same
            return
        self.offsets[:, 1:] = filled(self.offsets[:, 1:], known_mean(X, axis=1))
        sent = self._less_offsets(X, y)
        for gaussian in self.gaussians.values():
            samples = self._collect(gaussian.sharing, sent, steps=1)
            if self.on_update:
                self.on_update(samples)
            gaussian.learn(samples)

    def _less_offsets(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.concatenate([y[..., None], X], axis=2) - self.offsets[:, None]

    def _collect(self, sharing: Sharing, sent: np.ndarray, steps: int) -> np.ndarray:
        """The samples (copy, step, column) of one of the Gaussians."""
        by_mp = sharing.collect(sent, steps)
        own = by_mp[..., : self.width].swapaxes(1, 2).reshape(len(by_mp), sent.shape[1], -1)
        return np.concatenate([own, by_mp[:, 0, :, self.width :]], axis=2)


def _groups(sharing: Sharing, sites: Sequence[str]) -> list[tuple[str, Sharing, list[str]]]:
    """Each Gaussian's name in a state, who shares it, and its sites.

    The owners of one site each are taken together, as the copies of one.
    """
    if isinstance(sharing, Network):
        return [("gaussian", sharing, sharing.sites)]
    groups: list[tuple[str, Sharing, list[str]]] = []
    is_alone = sharing.sizes[sharing.copy_of] == 1
    if is_alone.any():
        copy_of = np.where(is_alone, is_alone.cumsum() - 1, -1)
        groups.append(("gaussian", WithinOwners(copy_of), [OWN]))
    for copy in np.flatnonzero(sharing.sizes > 1):
        is_own = sharing.copy_of == copy
        own_sites = list(compress(sites, is_own))
        name = f"gaussian_of_owner{sharing.owner_numbers[copy]}"
        groups.append((name, WithinOwners(np.where(is_own, 0, -1)), own_sites))
    return groups


def _places(sharing: Sharing) -> np.ndarray:
    """Where the MPs that take part lie among the sites of their Gaussian."""
    if isinstance(sharing, Network):
        return sharing.hosted
    return np.tile(np.arange(sharing.sizes[0]), sharing.copies)
