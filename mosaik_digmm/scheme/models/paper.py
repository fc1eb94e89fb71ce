"""The paper's model."""

import numpy as np
from scipy.special import ndtri

from mosaik_digmm._stateful import Part
from mosaik_digmm.clock import Clock
from mosaik_digmm.distribution import LEVELS
from mosaik_digmm.estimators.quantiles import mixture_quantiles
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme.replay import Seen
from mosaik_digmm.scheme.stages import em
from mosaik_digmm.scheme.stages.mixture import JointMixture, MixtureSettings
from mosaik_digmm.scheme.sums import Summed

_NORMAL_SCORES = ndtri(LEVELS.clip(1e-6, 1 - 1e-6))


class Paper(Part):
    """A mixture over every MP's power and forecast, conditioned on all the forecasts."""

    def __init__(self, network: Network, clock: Clock, settings: MixtureSettings) -> None:
        self.joint, self._per_hour = JointMixture(network, 2, settings), clock.per_hour
        self.history = np.zeros((len(network.hosted), clock.history_hours * clock.per_hour, 2))

    def advance(self, own: Seen, summed: Summed) -> np.ndarray:
        self.joint.catch_up()
        samples = iter(np.stack([own.due["power_pu"], own.due["forecast_pu"]], axis=2))
        forecasts = own.window_pu[..., :1] * [np.nan, 1]
        knots = np.full((*own.context.shape, len(LEVELS)), np.nan)
        dues = zip(own.ticks["first_due"].tolist(), own.ticks["due"].tolist(), strict=True)
        for row, (first_due, newest) in enumerate(dues):
            for due in range(first_due, newest + 1):
                self._learn(due, next(samples))
            if newest >= self.history.shape[1] - 1:
                found = self.joint.condition(forecasts[row])
                knots[row] = mixture_quantiles(*found, _NORMAL_SCORES)
        knots[np.isnan(forecasts[..., 1])] = np.nan
        return knots

    def _learn(self, step: int, values: np.ndarray) -> None:
        history_steps = self.history.shape[1]
        if step >= history_steps:
            self.joint.learn(values)
        elif step >= 0:
            self.history[:, step] = values
            if step == history_steps - 1:
                em.start_by_wind_level(self.joint, self.history, self._per_hour)
                em.fit(self.joint, self.history)
                self.history[:] = 0
