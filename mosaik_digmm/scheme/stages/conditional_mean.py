"""The conditional mean: one Gaussian over the columns of all MPs."""

from collections.abc import Callable

import numpy as np

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.estimators.conditioning import complete
from mosaik_digmm.estimators.recurrence import filled, known_mean
from mosaik_digmm.network.network import Network, Unconnected
from mosaik_digmm.scheme.stages.mixture import joint_columns, require_joint_memory

_PRIOR_VARIANCE = 0.5  # counts as one sample, so it is a ridge that fades with the hours
_VARIANCE_FLOOR = 1e-4  # two sites may be copies of each other
_MEMORY_HOURS = 8000  # all seasons


class JointGaussian(Stateful):
    """It predicts each MP's outcome y from the features X of all MPs.

    This is the paper's scheme with one component, learnt in batches. An MP sends its columns less
    its `offsets`, which are its secret and stay as they are. All know the `mean` of what is sent.
    """

    MATRICES = ("scatter",)

    def __init__(self, network: Network | Unconnected, features: list[str], clock: Clock) -> None:
        self.features, self._network = features, network
        self.SHARED = ("mass", "mean", "scatter") if isinstance(network, Network) else ()
        self._own_columns = ["outcome", *features]
        self._memory_steps = _MEMORY_HOURS * clock.per_hour
        columns = network.size * len(self._own_columns)
        require_joint_memory(network.copies, 2, columns)
        self.offsets = np.full((len(network.hosted), len(self._own_columns)), np.nan)
        self.offsets[:, 0] = 0.0
        self.mass, self.mean = np.ones(network.copies), np.zeros((network.copies, columns))
        prior = _PRIOR_VARIANCE * clock.steps_per_error * np.eye(columns)
        self.scatter = np.tile(prior, (network.copies, 1, 1))  # the covariance less the floor
        self.refresh()
        # For the audit: called with the samples (copy, step, column) that every MP learns from.
        self.on_update: Callable[[np.ndarray], None] | None = None

    def feature_axes(self) -> dict[str, list[str]]:
        columns = joint_columns(self._network.sites, self._own_columns)
        return {"offsets": self._own_columns, "mean": columns, "scatter": columns}

    def predict(self, X: np.ndarray) -> np.ndarray:
        unknown = np.full(X.shape[:2], np.nan)
        deviations, _ = complete(self._precision, self._collect(X, unknown) - self.mean[:, None])
        expected = self.mean[:, None] + deviations
        copy = np.arange(len(X)) % len(expected)
        own_outcome = self._network.hosted * len(self._own_columns)
        return self.offsets[:, :1] + expected[copy, :, own_outcome]

    def learn(self, X: np.ndarray, y: np.ndarray) -> None:
        """One step of EM on the batch, blended into what was known."""
        if not self._network.whole:  # the MPs' copies must stay the same
            return
        self.offsets[:, 1:] = filled(self.offsets[:, 1:], known_mean(X, axis=1))
        samples = self._collect(X, y, at_once=True)
        if self.on_update:
            self.on_update(samples)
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

    def _collect(self, X: np.ndarray, y: np.ndarray, at_once: bool = False) -> np.ndarray:
        """All MPs' columns less their offsets: (copy, step, column)."""
        own = np.concatenate([y[..., None], X], axis=2) - self.offsets[:, None]
        by_mp = self._network.collect(own, steps=1 if at_once else X.shape[1])
        return by_mp.swapaxes(1, 2).reshape(len(by_mp), X.shape[1], -1)
