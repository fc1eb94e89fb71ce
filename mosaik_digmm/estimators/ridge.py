"""Ridge regression from fading sums. Every regression of the models is one of these."""

import numpy as np

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.estimators.recurrence import filled


class Ridge(Stateful):
    """`count` separate regressions b = (X'WX + penalty I)^-1 X'WY, which forget old samples.

    X is (count, sample, feature), Y is (count, sample, target) and the weights are
    (count, sample). A sample with a missing target is left out, and a missing feature counts as 0.
    There is no intercept.

    The sums fade over `memory_steps`, and the penalty does not, so a feature that rests for
    months cannot wind up. With `youth_steps`, it mistrusts its first samples: for about so long
    the penalty is higher, and its memory is never longer than its age.
    """

    MATRICES = ("gram",)

    def __init__(
        self,
        count: int,
        features: list[str],
        penalty: float | np.ndarray,
        memory_steps: float,
        youth_steps: float = 0.0,
        targets: int = 1,
    ) -> None:
        self.features, self._penalty = features, penalty
        self._memory_steps, self._youth_steps = memory_steps, youth_steps
        self.gram = np.zeros((count, len(features), len(features)))  # X'WX
        self.moments = np.zeros((count, targets, len(features)))  # Y'WX
        self.steps_learnt = np.zeros(count)
        self._coefficients = np.zeros((count, len(features), targets))

    def feature_axes(self) -> dict[str, list[str]]:
        return {"gram": self.features, "moments": self.features}

    @property
    def coefficients(self) -> np.ndarray:
        """(count, feature, target)."""
        return self._coefficients

    def predict(self, X: np.ndarray) -> np.ndarray:
        return filled(X) @ self._coefficients

    def learn(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | float = 1.0) -> None:
        self.update(self.statistics(X, Y, weights), steps=X.shape[1])

    @staticmethod
    def statistics(X: np.ndarray, Y: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        """X'WX above Y'WX. Those of several MPs add up."""
        weights = np.where(np.isnan(Y).any(axis=2), 0.0, weights)
        both = filled(np.concatenate([X, Y], axis=2))
        return both.mT @ (both[..., : X.shape[2]] * weights[..., None])

    def update(self, statistics: np.ndarray, steps: int) -> None:
        """Take in the statistics of so many steps."""
        size = len(self.features)
        steps_with_data = steps * statistics.any(axis=(1, 2))  # a gap makes it forget nothing
        self.steps_learnt += steps_with_data
        memory_steps = np.full(len(self.gram), self._memory_steps)
        if self._youth_steps:
            memory_steps = np.minimum(memory_steps, self.steps_learnt + 2 * steps)
        fading = np.exp(-steps_with_data / memory_steps)[:, None, None]
        self.gram = fading * self.gram + statistics[:, :size]
        self.moments = fading * self.moments + statistics[:, size:]
        self.refresh()

    def refresh(self) -> None:
        self._coefficients = np.linalg.solve(self.penalised_gram(), self.moments.mT)

    def penalised_gram(self) -> np.ndarray:
        youth = (self._youth_steps / np.maximum(self.steps_learnt, 1)) ** 2
        return self.gram + (self._penalty * (1 + youth))[:, None, None] * np.eye(len(self.features))

    def start_like(self, row: int, others: list[int]) -> None:
        """Start the regression `row` at the mean of some others, and leave it free to differ."""
        coefficients = self._coefficients[others].mean(axis=0)
        self.moments[row] = (self.penalised_gram()[row] @ coefficients).T
        self.refresh()
