"""The paper's model."""

import numpy as np
from scipy.special import ndtri

from mosaik_digmm.clock import Clock, Tick
from mosaik_digmm.distribution import LEVELS
from mosaik_digmm.estimators.quantiles import mixture_quantiles
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.stages import em
from mosaik_digmm.scheme.stages.joint import JointMixture, MixtureSettings
from mosaik_digmm.scheme.timeline import Timeline

_NORMAL_SCORES = ndtri(LEVELS.clip(1e-6, 1 - 1e-6))


class Paper(Part):
    """A mixture over every MP's power and forecast, conditioned on all the forecasts."""

    def __init__(self, network: Network, clock: Clock, settings: MixtureSettings) -> None:
        self.joint = JointMixture(network, 2, settings)
        self.history = np.zeros((len(network.hosted), clock.history_hours * clock.per_hour, 2))

    def advance(self, tick: Tick, timeline: Timeline) -> np.ndarray:
        history_steps, values = self.history.shape[1], np.empty((len(self.history), 2))
        self.joint.catch_up()
        for due in tick.dues:
            values[:, 0] = timeline.power_pu[:, timeline.slot(due)]
            values[:, 1] = timeline.forecast_pu[:, timeline.slot(due)]
            if due >= history_steps:
                self.joint.learn(values)
            elif due >= 0:
                self.history[:, due] = values
                if due == history_steps - 1:
                    em.start_by_wind_level(self.joint, self.history, tick.per_hour)
                    em.fit(self.joint, self.history)
                    self.history[:] = 0
        if tick.due < history_steps - 1:
            return np.full((len(values), len(LEVELS)), np.nan)
        values[:, 0], values[:, 1] = np.nan, timeline.window_pu[:, 0]
        knots = mixture_quantiles(*self.joint.condition(values), _NORMAL_SCORES)
        knots[np.isnan(values[:, 1])] = np.nan
        return knots
