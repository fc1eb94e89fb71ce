"""The hourly step of the MPs that this process hosts, for any model and any transport."""

import warnings
from collections.abc import Mapping

import numpy as np

from mosaik_digmm._kernel import kernel
from mosaik_digmm.distribution import LEVELS, ErrorDistribution
from mosaik_digmm.errors import DigmmWarning, InputError
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme.effort import warn_if_slow
from mosaik_digmm.scheme.models import Model, solitary_model
from mosaik_digmm.scheme.models.paper import Paper
from mosaik_digmm.scheme.models.private import Private
from mosaik_digmm.scheme.models.refined import GIVEN_COLUMNS, Refined
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.scheme.settings import COLD_START_HOURS, SchemeSettings
from mosaik_digmm.scheme.stages.em import MESSAGE_VALUES
from mosaik_digmm.scheme.sums import FleetSums, PrivateSums, number_regions
from mosaik_digmm.scheme.timeline import Timeline


class Fleet(Part):
    """Arrays in, distributions out. `hour` counts the hours begun so far."""

    SHARED = ("pool_model",)

    def __init__(
        self,
        network: Network,
        rating_mw: np.ndarray,
        settings: SchemeSettings,
        regions: Mapping[str, str] | None = None,
    ) -> None:
        warn_if_slow(settings, network.size, len(network.hosted))
        self.network, self.settings = network, settings
        self.regions = {str(site): region for site, region in (regions or {}).items()}
        self.sites = [network.sites[position] for position in network.hosted]
        self.hour = 0
        self.rating_mw = np.ones(len(self.sites))
        self.set_ratings(rating_mw)
        lead, window = settings.lead_hours, settings.window_hours
        self.timeline = Timeline(len(self.sites), lead, window)
        self.past_rating_mw = np.ones(self.timeline.power_pu.shape)  # for power that comes late
        self.pool_model = solitary_model(network.copies, settings)
        self._first_hour = settings.first_hour
        self._pool_min_hours = min(settings.history_hours or COLD_START_HOURS, COLD_START_HOURS) / 2

        self.sums = FleetSums(network, lead, window)
        self.model: Model
        if settings.model == "private":
            region_of = number_regions(network.sites, self.regions, settings.colluders)
            self.sums = PrivateSums(network, lead, window, region_of, settings.colluders)
            self.model = Private(network, lead, self.sums.regions.timeline)
        elif settings.model == "refined":
            self.model = Refined(network, lead)
        elif settings.model == "paper":
            self.model = Paper(network, settings)
        else:
            self.model = solitary_model(len(self.sites), settings)

    def set_ratings(self, rating_mw: np.ndarray) -> None:
        for site, rating in zip(self.sites, rating_mw, strict=True):
            if not 0 < rating < 1e6:
                raise InputError(f"The rating of '{site}' is {rating}. Give it in MW, above 0.")
        self.rating_mw[:] = rating_mw

    @property
    def hours_until_ready(self) -> int:
        return max(self._first_hour - self.hour, 0)

    def measure(self, hour: int, power_mw: np.ndarray) -> None:
        """Enter the power of an hour that has begun and is not yet due."""
        rating_mw = self.past_rating_mw[:, self.timeline.slot(hour)].copy()
        self.timeline.measure(hour, power_mw, rating_mw)

    def run(self, window_mw: np.ndarray, power_mw: np.ndarray) -> Prediction:
        """Go through T hours of forecasts (T, H, window + 1) and power (T, H).

        The result leaves out the hours before the scheme is ready.
        """
        skipped = min(self.hours_until_ready, len(power_mw))
        hours, total = len(power_mw) - skipped, self.sums.fleet
        sites, pool = _blank((hours, len(self.sites))), _blank((hours, 1))
        degraded = np.zeros((hours, len(self.sites)), dtype=bool)
        window_mw, power_mw = np.ascontiguousarray(window_mw), np.ascontiguousarray(power_mw)
        if (site := _first_overrated(window_mw, power_mw, self.rating_mw)) >= 0:
            _warn(
                f"Power or forecasts of '{self.sites[site]}' are over twice its rating, and are "
                "cut to it. Check that all are in MW."
            )
        for row in range(-skipped, hours):
            site_knots, pool_knots = self._step(window_mw[row + skipped], power_mw[row + skipped])
            if row < 0:
                continue
            _enter(*sites, row, self.timeline.window_pu, self.rating_mw, site_knots, True)
            informed = total.hours_measured[0] >= self._pool_min_hours
            _enter(*pool, row, total.timeline.window_pu, total.rating_mw, pool_knots, informed)
            if not self.sums.available:
                degraded[row] = self._degraded()
        pool_errors = ErrorDistribution(pool[0][:, 0], pool[1][:, 0], pool[2][:, 0])
        return Prediction(self.sites, ErrorDistribution(*sites), pool_errors, degraded)

    def _step(self, window_mw: np.ndarray, power_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hour = self.hour
        self.network.begin_hour(hour, hour - self._first_hour)
        self.timeline.advance(hour, window_mw, self.rating_mw)
        self.sums.advance(hour, self.timeline, self.rating_mw)
        knots = self.model.advance(hour, self.timeline)
        pool_knots = self.pool_model.advance(hour, self.sums.fleet.timeline)
        self.timeline.measure(hour, power_mw, self.rating_mw)
        self.past_rating_mw[:, self.timeline.slot(hour)] = self.rating_mw
        if hour == self._first_hour and self.timeline.context["stale_hours"].min() > hour:
            _warn(
                "No power was measured in the history, so the distributions rest on nothing. "
                "Check actual_mw and its time stamps."
            )
        self.hour += 1
        return knots, pool_knots

    def _degraded(self) -> np.ndarray | bool:
        if self.settings.model in ("paper", "refined"):
            return ~self.network.in_majority
        return self.settings.model == "private"


def _blank(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.empty(shape), np.empty(shape), np.empty((*shape, len(LEVELS)))


@kernel
def _enter(
    forecasts_mw: np.ndarray,
    ratings_mw: np.ndarray,
    knots_mw: np.ndarray,
    row: int,
    window_pu: np.ndarray,
    rating_mw: np.ndarray,
    knots_pu: np.ndarray,
    informed: bool,
) -> None:
    """Write an hour's quantiles of power in p.u. into `row`, as errors in MW."""
    for n in range(knots_mw.shape[1]):
        forecast = window_pu[n, 0] if informed else np.nan
        forecasts_mw[row, n], ratings_mw[row, n] = forecast * rating_mw[n], rating_mw[n]
        for k in range(knots_mw.shape[2]):
            knots_mw[row, n, k] = (knots_pu[n, k] - forecast) * rating_mw[n]


@kernel
def _first_overrated(window_mw: np.ndarray, power_mw: np.ndarray, rating_mw: np.ndarray) -> int:
    """A site whose values look like kW, or -1."""
    for hour in range(len(power_mw)):
        for n, rating in enumerate(rating_mw):
            for value in (window_mw[hour, n, 0], power_mw[hour, n]):
                if 2 * rating < value < np.inf:
                    return n
    return -1


def _warn(message: str) -> None:
    warnings.warn(message, DigmmWarning, stacklevel=2)


def forecast_windows(forecast_mw: np.ndarray, window: int) -> np.ndarray:
    """Turn forecasts (T, H) into (T, H, window + 1): each hour's and the coming ones', or NaN."""
    windows = np.full((*forecast_mw.shape, window + 1), np.nan)
    for ahead in range(min(window + 1, len(forecast_mw))):
        windows[: len(forecast_mw) - ahead, :, ahead] = forecast_mw[ahead:]
    return windows


def largest_message_bytes(settings: SchemeSettings, site_count: int) -> int:
    """A bound on any payload: a block of EM, a value per hour of history, or all covariances."""
    covariances = settings.mixture.max_components * ((1 + GIVEN_COLUMNS) * site_count) ** 2
    return 8 * max(MESSAGE_VALUES, settings.history_hours, covariances)


def warm_up(settings: SchemeSettings) -> None:
    """Compile, or load from the cache, all that the model of `settings` runs."""
    small = SchemeSettings(model=settings.model, lead_hours=1, history_hours=2)
    power = np.linspace(0, 1, 12).reshape(4, 3)
    fleet = Fleet(Network(["a", "b", "c"]), np.ones(3), small)
    fleet.run(forecast_windows(power, small.window_hours), power)
