"""The joint mixture over all MPs' power and forecast: the paper's Algorithms 1 and 2, corrected.

Numbers in brackets are the equations of Jia, Shen and Wang, "A Distributed Incremental Update
Scheme for Probability Distribution of Wind Power Forecast Error". docs/method/models.md lists
where the code departs from them, and docs/reference/glossary.md has the symbols.
"""

from collections.abc import Callable, Sequence

import numpy as np
from pydantic import Field, model_validator
from scipy.special import chdtri

from mosaik_digmm._plumbing.memory import require_memory
from mosaik_digmm._plumbing.settings import Settings
from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.estimators import gaussian
from mosaik_digmm.estimators.recurrence import filled
from mosaik_digmm.network.network import Network

_OWN_COLUMNS = ("outcome", "forecast")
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


def joint_columns(sites: Sequence[str], own_columns: Sequence[str]) -> list[str]:
    return [f"{site}:{column}" for site in sites for column in own_columns]


def require_joint_memory(copies: int, matrices: int, columns: int) -> None:
    require_memory(
        _WORKING_COPIES * 8 * copies * matrices * columns**2,
        f"A joint model of {columns} columns in {copies} copies",
        "Use the model 'private', or the tree consensus without outages, which keeps one copy.",
    )


class JointMixture(Stateful):
    """An MP holds a copy of the masses and covariances, and only its own columns of the means.

    Shapes use H hosted MPs, C copies, J slots for components and D = 2M columns. A slot with no
    mass is empty. A covariance is its `scatter` plus the floor on the diagonal.
    """

    SHARED = ("mass", "scatter", "born", "samples")
    MATRICES = ("scatter",)

    def __init__(self, network: Network, settings: MixtureSettings) -> None:
        self.sharing = self.network = network
        self.settings = settings
        copies, slots, columns = network.copies, settings.max_components, 2 * network.size
        require_joint_memory(copies, slots, columns)
        self.own_means = np.zeros((len(network.hosted), slots, 2))
        self.mass = np.zeros((copies, slots))
        self.scatter = np.zeros((copies, slots, columns, columns))
        self.born = np.zeros((copies, slots), dtype=np.int64)  # tells a slot's tenants apart
        self.samples = np.zeros(copies, dtype=np.int64)
        self._own_copy = network.copy_of
        self._own_power = 2 * network.hosted
        self._chi_squared = chdtri(np.maximum(np.arange(columns + 1), 1), settings.beta)
        # For the audit: called with the deviations, steps and choices that every MP works out.
        self.on_update: Callable[[np.ndarray, np.ndarray, np.ndarray], None] | None = None

    def feature_axes(self) -> dict[str, list[str]]:
        return {"scatter": joint_columns(self.network.sites, _OWN_COLUMNS)}

    def update(self, u: np.ndarray) -> None:
        """Algorithm 1, for each MP's new power and forecast u (H, 2)."""
        floor = self.settings.variance_floor
        xi = self._collect_deviations(u)  # (41), (44)
        is_accepted, posterior = gaussian.judge(
            self.mass, self.scatter, floor, xi, self._chi_squared
        )  # (21), (37)
        choices = self._agreed(is_accepted, xi)
        if is_exception := choices.max() != _UPDATE or choices.min() != _UPDATE:
            posterior[choices != _UPDATE] = 0.0

        mean_steps = gaussian.absorb(self.mass, self.scatter, floor, xi, posterior)  # (22), (25)
        self.move_own_means(mean_steps)  # (23), (24)
        self.samples += choices != _SKIP
        if self.on_update:
            self.on_update(xi, mean_steps, choices)

        if is_exception:  # no component has accepted u, so it starts one
            copies = np.flatnonzero(choices >= 0)
            mps = np.flatnonzero(choices[self._own_copy] >= 0)
            means = filled(u, self.overall_means())
            self.mass[copies, choices[copies]] = 1  # (26)
            self.own_means[mps, choices[self._own_copy[mps]]] = means[mps]  # (27), (28)
            self.scatter[copies, choices[copies]] = self.initial_scatter()  # (29)
            self.born[copies, choices[copies]] = self.samples[copies]

    def derive(self, forecasts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Algorithm 2: each MP's power, given all the `forecasts` (H,) that are not NaN.

        Returns the weights, means and variances (H, J) of the conditional mixture (9).
        """
        u = forecasts[:, None] * [np.nan, 1.0]
        xi = self._collect_deviations(u)  # in place of (15) to (18)
        alpha, shifts, delta = gaussian.condition(
            self.mass, self.scatter, self.settings.variance_floor, xi, self._own_power
        )  # (10), (12)
        return alpha, self.own_means[..., 0] + shifts, delta  # (11)

    def _collect_deviations(self, u: np.ndarray) -> np.ndarray:
        """One exchange for all components: (C, J, D). An empty slot tells only what is missing."""
        own = (u[:, None] - self.own_means) * (self.mass > 0)[..., None]
        return self.network.collect(own).swapaxes(1, 2).reshape(self.scatter.shape[:3])

    def _agreed(self, is_accepted: np.ndarray, xi: np.ndarray) -> np.ndarray:
        """Each copy's choice: to update, to skip, or to replace its lightest component.

        Only a part of the graph that holds most MPs learns, so no two lines of descent exist.
        """
        choices = np.where(is_accepted, _UPDATE, self.mass.argmin(axis=1))
        choices[np.isnan(xi[:, 0]).all(axis=1) | ~self.network.in_majority] = _SKIP
        return self.network.agree(choices) if self.settings.beta else choices

    def move_own_means(self, steps: np.ndarray) -> None:
        """Add to each MP's means its own columns of `steps` (C, J, D)."""
        by_mp = steps.reshape(*steps.shape[:2], -1, 2)
        self.own_means += by_mp[self._own_copy, :, self.network.hosted]

    def initial_scatter(self) -> np.ndarray:
        return self.settings.initial_variance * np.eye(self.scatter.shape[-1])

    def overall_means(self) -> np.ndarray:
        weights = self.mass / np.maximum(self.mass.sum(axis=1, keepdims=True), 1e-300)
        return (weights[:, :, None] * self.own_means).sum(axis=1)

    def catch_up(self) -> None:
        """When links have changed, take the shared parameters of the MP that has learnt most."""
        network = self.network
        if not network.rewired:
            return
        fallback, born = self.overall_means(), self.born.copy()
        ages = np.rint(filled(network.collect(self.samples * 1.0), -1))
        gives, behind = ages.argmax(axis=1) == network.hosted, self.samples < ages.max(axis=1)
        for name in self.SHARED:
            own = getattr(self, name)
            newest = network.sum((own.T * gives).T.astype(float))
            own[behind] = (np.rint(newest) if own.dtype == np.int64 else newest)[behind]
        self.own_means = np.where((self.born != born)[..., None], fallback[:, None], self.own_means)
