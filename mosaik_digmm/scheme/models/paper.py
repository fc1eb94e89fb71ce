"""The paper's model."""

import numpy as np
from scipy.special import ndtri

from mosaik_digmm.distribution import LEVELS
from mosaik_digmm.estimators.quantiles import mixture_quantiles
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.scheme.stages import em
from mosaik_digmm.scheme.stages.joint import JointMixture
from mosaik_digmm.scheme.timeline import Timeline

_NORMAL_SCORES = ndtri(LEVELS.clip(1e-6, 1 - 1e-6))


class Paper(Part):
    """A mixture over every MP's power and forecast, conditioned on all the forecasts."""

    def __init__(self, network: Network, settings: SchemeSettings) -> None:
        self._history_hours = settings.history_hours
        self.joint = JointMixture(network, 2, settings.mixture)
        self.history = np.zeros((len(network.hosted), settings.history_hours, 2))

    def advance(self, hour: int, timeline: Timeline) -> np.ndarray:
        due = hour - timeline.lead
        values = np.empty((len(self.history), 2))
        values[:, 0] = timeline.power_pu[:, timeline.slot(due)]
        values[:, 1] = timeline.forecast_pu[:, timeline.slot(due)]
        if due >= self._history_hours:
            self.joint.learn(values)
        elif due >= 0:
            self.history[:, due] = values
            if due == self._history_hours - 1:
                em.start_by_wind_level(self.joint, self.history)
                em.fit(self.joint, self.history)
                self.history[:] = 0
        if due < self._history_hours - 1:
            return np.full((len(values), len(LEVELS)), np.nan)
        values[:, 0], values[:, 1] = np.nan, timeline.window_pu[:, 0]
        knots = mixture_quantiles(*self.joint.condition(values), _NORMAL_SCORES)
        knots[np.isnan(values[:, 1])] = np.nan
        return knots
