"""The models: what an MP learns and predicts in one hour."""

from typing import Protocol

import numpy as np
from scipy.special import ndtri

from mosaik_digmm._kernel import kernel
from mosaik_digmm.distribution import LEVELS
from mosaik_digmm.estimators.quantiles import mixture_quantiles
from mosaik_digmm.network.network import Network, Solitude
from mosaik_digmm.scheme import em
from mosaik_digmm.scheme.baselines import PastErrors
from mosaik_digmm.scheme.joint import JointMixture, MixtureSettings
from mosaik_digmm.scheme.local import LocalStage
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.scheme.timeline import ERROR, ERROR_PERSISTENCE, FORECAST, OUTCOME, Timeline

_NORMAL_SCORES = ndtri(LEVELS.clip(1e-6, 1 - 1e-6))

# One component that is never judged. The initial variance is a ridge that fades with the hours.
_ONE_GAUSSIAN = MixtureSettings(
    components=1, max_components=1, beta=0, initial_variance=0.5, variance_floor=1e-4
)
_JOINT_MEMORY_HOURS = 8000.0
GIVEN_COLUMNS, NEWEST_ERROR = 7, 5


class Model(Protocol):
    def advance(self, hour: int, timeline: Timeline) -> np.ndarray:
        """Learn the hour that is due; return this hour's quantiles of power in p.u. (H, K).

        They rise with LEVELS, may lie outside [0, 1], and are NaN where there is no forecast.
        """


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


@kernel
def _persistence(context: np.ndarray, lead: int) -> np.ndarray:
    """The forecast, plus what is expected to be left of the last known error."""
    return context[:, FORECAST] + context[:, ERROR] * ERROR_PERSISTENCE**lead


@kernel
def given_columns(context: np.ndarray) -> np.ndarray:
    """What a series adds to a joint model: forecasts around this hour, and its last two errors."""
    columns = np.full((len(context), GIVEN_COLUMNS), np.nan)
    for n, row in enumerate(context):
        if not np.isnan(row[FORECAST]):
            columns[n, 0] = row[FORECAST]
            columns[n, 1], columns[n, 2] = row[FORECAST - 1], row[FORECAST + 1]
            columns[n, 3] = (row[FORECAST - 2] + row[FORECAST - 3]) / 2
            columns[n, 4] = (row[FORECAST + 2] + row[FORECAST + 3]) / 2
            columns[n, NEWEST_ERROR], columns[n, NEWEST_ERROR + 1] = row[ERROR], row[ERROR + 1]
    return columns


@kernel
def _swap_waiting(
    waiting: np.ndarray, hour: int, context: np.ndarray, given: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the due sample, this hour's columns and its persistence, and store those two."""
    lead = waiting.shape[1]
    base = _persistence(context, lead)
    sample, columns = waiting[:, hour % lead].copy(), np.full(waiting[:, 0].shape, np.nan)
    for n in range(len(waiting)):
        sample[n, 0] = context[n, OUTCOME] - sample[n, 0]
        waiting[n, hour % lead, 0] = base[n]
        for i in range(given.shape[1]):
            columns[n, i + 1] = waiting[n, hour % lead, i + 1] = given[n, i]
    return sample, columns, base


class Alone(Part):
    """The local stage on a series' own data. It serves the pool, too."""

    def __init__(self, count: int, lead: int) -> None:
        self.local = LocalStage(count, lead)

    def advance(self, hour: int, timeline: Timeline) -> np.ndarray:
        guesses = _persistence(timeline.context, timeline.lead)
        return self.local.advance(hour, timeline, guesses)


class Refined(Part):
    """A joint Gaussian over every MP's columns corrects persistence; the local stage follows."""

    def __init__(self, network: Network | Solitude, lead: int, given: int = GIVEN_COLUMNS) -> None:
        self.joint = JointMixture(network, 1 + given, _ONE_GAUSSIAN, _JOINT_MEMORY_HOURS)
        self.waiting = np.full((len(network.hosted), lead, 1 + given), np.nan)
        self.local = LocalStage(len(network.hosted), lead)

    def _given(self, timeline: Timeline) -> np.ndarray:
        return given_columns(timeline.context)

    def advance(self, hour: int, timeline: Timeline) -> np.ndarray:
        given = self._given(timeline)
        sample, columns, base = _swap_waiting(self.waiting, hour, timeline.context, given)
        self.joint.learn(sample)
        return self.local.advance(hour, timeline, base + self.joint.condition(columns)[1][:, 0])


class Private(Refined):
    """The same, but each MP keeps a Gaussian of its own over its columns and the regions' sums."""

    def __init__(self, network: Network, lead: int, regions: Timeline) -> None:
        self._regions, self._copies = regions, network.copies
        given = GIVEN_COLUMNS * (1 + len(regions.context) // network.copies)
        super().__init__(Solitude(len(network.hosted)), lead, given)

    def _given(self, timeline: Timeline) -> np.ndarray:
        given = np.empty((len(self.waiting), self.waiting.shape[2] - 1))
        given[:, :GIVEN_COLUMNS] = given_columns(timeline.context)
        given[:, GIVEN_COLUMNS:] = given_columns(self._regions.context).reshape(self._copies, -1)
        return given


def solitary_model(count: int, settings: SchemeSettings) -> Model:
    """The model for series that use no other's data: a baseline if one is chosen, else `Alone`."""
    if bins := {"marginal": 1, "bins": 10}.get(settings.model):
        return PastErrors(count, bins, settings.first_hour)
    return Alone(count, settings.lead_hours)
