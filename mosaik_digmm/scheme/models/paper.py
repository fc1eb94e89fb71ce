"""The paper's model."""

import numpy as np
from scipy.special import ndtri

from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.estimators.quantiles import mixture_quantiles
from mosaik_digmm.scheme.models.base import Model, Series, Setting
from mosaik_digmm.scheme.stages import em
from mosaik_digmm.scheme.stages.mixture import JointMixture

_NORMAL_SCORES = ndtri(LEVELS.clip(1e-6, 1 - 1e-6))


class Paper(Model):
    """A mixture over every MP's power and forecast, conditioned on all the forecasts."""

    LEARNING_HOURS = 0
    IS_JOINT = True
    KEEPS_DATA = False
    SHARED = ("steps_learnt",)

    def __init__(self, setting: Setting) -> None:
        network, clock = setting.network, setting.clock
        self.features, self._per_hour = ["forecast"], clock.per_hour
        self.sharing = network
        self.joint = JointMixture(network, setting.mixture)
        self.history = np.zeros((len(network.hosted), clock.history_hours * clock.per_hour, 2))
        self.steps_learnt = np.zeros(network.copies, dtype=np.int64)

    def quantiles(self, series: Series) -> np.ndarray:
        self.joint.catch_up()
        steps = series.steps
        return steps.out_of_sample("features", self, steps.window_pu[..., :1], steps.power_pu)

    def predict(self, X: np.ndarray) -> np.ndarray:
        quantiles = np.full((*X.shape[:2], len(LEVELS)), np.nan)
        if self.steps_learnt[0] >= self.history.shape[1]:
            for step, forecasts in enumerate(X[..., 0].T):
                quantiles[:, step] = mixture_quantiles(
                    *self.joint.derive(forecasts), _NORMAL_SCORES
                )
        return quantiles

    def learn(self, X: np.ndarray, y: np.ndarray) -> None:
        """The history is kept for EM. Each later step is one run of Algorithm 1."""
        for sample in np.stack([y.T, X[..., 0].T], axis=2):
            step, history_steps = self.steps_learnt[0], self.history.shape[1]
            self.steps_learnt += 1
            if step >= history_steps:
                self.joint.update(sample)
                continue
            self.history[:, step] = sample
            if step == history_steps - 1:
                em.start_by_wind_level(self.joint, self.history, self._per_hour)
                em.fit(self.joint, self.history)
                self.history[:] = 0
