"""The joint mixture over all MPs' columns: the paper's Algorithms 1 and 2, corrected."""

import math
from collections.abc import Callable

import numpy as np
from pydantic import Field, model_validator
from scipy.special import chdtri

from mosaik_digmm._kernel import allocating_kernel
from mosaik_digmm._memory import require_memory
from mosaik_digmm._settings import Settings
from mosaik_digmm._stateful import Part
from mosaik_digmm.estimators import gaussian
from mosaik_digmm.network.network import Network, Solitude

_UPDATE, _SKIP = -1, -2  # any other choice is the slot in which to create a component
_WORKING_COPIES = 5  # of the covariances, at the peak of EM or of saving


class MixtureSettings(Settings):
    """The `paper` model's mixture. Variances are in p.u. squared.

    `components` are fitted to the history. A sample outside the 1 - `beta` ellipsoid of every
    component starts a new one with `initial_variance`; at `max_components` it replaces the
    lightest. `variance_floor` is added to every covariance's diagonal for good.
    """

    components: int = Field(default=5, ge=1, le=100)
    max_components: int = Field(default=6, ge=1, le=100)
    beta: float = Field(default=1e-6, ge=0, lt=1)
    initial_variance: float = Field(default=0.03, gt=0)
    variance_floor: float = Field(default=2e-3, ge=1e-9)

    @model_validator(mode="after")
    def _check_room(self) -> "MixtureSettings":
        if self.components > self.max_components:
            raise ValueError(f"Raise max_components to at least components, {self.components}.")
        return self


@allocating_kernel
def _deviate(values: np.ndarray, own_means: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """An empty slot has no mean to subtract, so it tells only which values are missing."""
    hosted, slots, width = own_means.shape
    deviations = np.empty((hosted, slots * width))
    for h in range(hosted):
        for j in range(slots):
            for i in range(width):
                filled = mass[h % len(mass), j] > 0
                deviations[h, j * width + i] = (values[h, i] - own_means[h, j, i]) * filled
    return deviations


@allocating_kernel
def _choose(
    mass: np.ndarray, deviations: np.ndarray, accepted: np.ndarray, may_learn: np.ndarray
) -> np.ndarray:
    choices = np.empty(len(mass), np.int64)
    for c in range(len(mass)):
        any_seen, lightest = False, 0
        for i in range(deviations.shape[2]):
            any_seen |= not math.isnan(deviations[c, 0, i])
        for j in range(mass.shape[1]):
            if mass[c, j] < mass[c, lightest]:
                lightest = j
        choice = _UPDATE if accepted[c] else lightest
        choices[c] = choice if may_learn[c] and any_seen else _SKIP
    return choices


@allocating_kernel
def _follow(choices: np.ndarray, samples: np.ndarray, posterior: np.ndarray) -> bool:
    """Count the sample, keep its posterior only for an update, and say if any copy creates."""
    creates = False
    for c, choice in enumerate(choices):
        samples[c] += choice != _SKIP
        creates |= choice >= 0
        if choice != _UPDATE:
            posterior[c] = 0.0
    return creates


@allocating_kernel
def move_own_means(own_means: np.ndarray, steps: np.ndarray, positions: np.ndarray) -> None:
    """Add each hosted MP's own columns of `steps` (C, J, D) to its means."""
    hosted, slots, width = own_means.shape
    for h in range(hosted):
        for j in range(slots):
            for i in range(width):
                own_means[h, j, i] += steps[h % len(steps), j, positions[h] * width + i]


def require_joint_memory(copies: int, matrices: int, columns: int) -> None:
    require_memory(
        _WORKING_COPIES * 8 * copies * matrices * columns**2,
        f"A joint model of {columns} columns in {copies} copies",
        "Use the private model, or the tree consensus without outages, which keeps one copy.",
    )


def take_newest(joint: Part, samples: np.ndarray, network: Network | Solitude) -> None:
    """Give each copy the shared parameters of the MP within reach that has learnt most."""
    ages = np.rint(np.nan_to_num(network.collect(samples[:, None] * 1.0), nan=-1))
    gives = ages[:, :, 0].argmax(axis=1) == network.hosted
    behind = samples < ages.max(axis=(1, 2))
    for name in joint.SHARED:
        own = getattr(joint, name)
        newest = network.sum(own.reshape(len(own), -1) * (gives[:, None] * 1.0))
        newest = np.rint(newest) if own.dtype == np.int64 else newest
        own[behind] = newest.reshape(own.shape)[behind]


class JointMixture(Part):
    """A mixture over `width` columns per MP, the first of which is the one to predict.

    An MP holds a copy of the masses and covariances, and only its own columns of the means.
    """

    SHARED = ("mass", "scatter", "born", "samples")

    def __init__(self, network: Network, width: int, settings: MixtureSettings) -> None:
        self.network, self.settings = network, settings
        copies, slots, columns = network.copies, settings.max_components, network.size * width
        require_joint_memory(copies, slots, columns)
        self.own_means = np.zeros((len(network.hosted), slots, width))
        self.mass = np.zeros((copies, slots))
        self.scatter = np.zeros((copies, slots, columns, columns))
        self.born = np.zeros((copies, slots), dtype=np.int64)  # tells a slot's tenants apart
        self.samples = np.zeros(copies, dtype=np.int64)
        self._targets = network.hosted * width
        self._limits = chdtri(np.maximum(np.arange(columns + 1), 1), settings.beta)
        self._judges = settings.beta > 0
        # For the audit: called with the deviations, steps and choices that every MP works out.
        self.on_update: Callable[[np.ndarray, np.ndarray, np.ndarray], None] | None = None

    def _collect_deviations(self, values: np.ndarray) -> np.ndarray:
        """One exchange for all components: own values (H, width) to deviations (C, J, D)."""
        gathered = self.network.collect(_deviate(values, self.own_means, self.mass))
        by_mp = gathered.reshape(len(gathered), -1, *self.own_means.shape[1:])
        return np.ascontiguousarray(by_mp.swapaxes(1, 2)).reshape(self.scatter.shape[:3])

    def learn(self, values: np.ndarray) -> None:
        """Algorithm 1: judge a sample, then update the components or create one.

        Only a part of the graph that holds most MPs learns, so no two lines of descent exist.
        """
        floor = self.settings.variance_floor
        deviations = self._collect_deviations(values)
        accepted, posterior = gaussian.judge(
            self.mass, self.scatter, floor, deviations, self._limits
        )
        choices = _choose(self.mass, deviations, accepted, self.network.in_majority)
        if self._judges:
            choices = self.network.agree(choices)
        creates = _follow(choices, self.samples, posterior)
        steps = gaussian.absorb(self.mass, self.scatter, floor, deviations, posterior)
        move_own_means(self.own_means, steps, self.network.hosted)
        if self.on_update:
            self.on_update(deviations, steps, choices)
        if creates:
            self._create(choices, values)

    def _create(self, choices: np.ndarray, values: np.ndarray) -> None:
        means = np.where(np.isnan(values), self._overall_means(), values)
        for row, slot in enumerate(np.broadcast_to(choices, len(values))):
            if slot >= 0:
                self.own_means[row, slot] = means[row]
        for copy, slot in enumerate(choices):
            if slot >= 0:
                self.mass[copy, slot], self.born[copy, slot] = 1, self.samples[copy]
                self.scatter[copy, slot] = self.initial_scatter()

    def initial_scatter(self) -> np.ndarray:
        return self.settings.initial_variance * np.eye(self.scatter.shape[-1])

    def _overall_means(self) -> np.ndarray:
        weights = self.mass / np.maximum(self.mass.sum(axis=1, keepdims=True), 1e-300)
        return (weights[:, :, None] * self.own_means).sum(axis=1)

    def catch_up(self) -> None:
        """When links have changed, take the shared parameters of the MP that has learnt most."""
        if not self.network.rewired:
            return
        fallback, born = self._overall_means(), self.born.copy()
        take_newest(self, self.samples, self.network)
        self.own_means = np.where((self.born != born)[..., None], fallback[:, None], self.own_means)

    def condition(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Algorithm 2: each MP's first column, given all of `values` (H, width) that is not NaN.

        Returns the weights, means and variances (H, J) of each hosted MP's scalar mixture.
        """
        deviations = self._collect_deviations(values)
        weights, shifts, variances = gaussian.condition(
            self.mass, self.scatter, self.settings.variance_floor, deviations, self._targets
        )
        return weights, self.own_means[:, :, 0] + shifts, variances
