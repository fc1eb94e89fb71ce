"""One step of the MPs that this process hosts, for any model and any transport."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mosaik_digmm._kernel import kernel
from mosaik_digmm.clock import COLD_START_HOURS, Tick
from mosaik_digmm.distribution import LEVELS, ErrorDistribution
from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme.effort import warn_if_slow
from mosaik_digmm.scheme.models import Model, solitary_model
from mosaik_digmm.scheme.models.paper import Paper
from mosaik_digmm.scheme.models.private import Private
from mosaik_digmm.scheme.models.refined import GIVEN_COLUMNS, Refined
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.scheme.stages.em import MESSAGE_VALUES
from mosaik_digmm.scheme.sums import FleetSums, PrivateSums, number_regions
from mosaik_digmm.scheme.timeline import Timeline
from mosaik_digmm.steps import forecast_windows


class Fleet(Part):
    """Arrays in, distributions out. `step` counts the steps begun so far, from `start`."""

    SHARED = ("pool_model",)

    def __init__(
        self,
        network: Network,
        rating_mw: np.ndarray,
        settings: SchemeSettings,
        regions: Mapping[str, str] | None = None,
        start: pd.Timestamp | None = None,
    ) -> None:
        warn_if_slow(settings, network.size, len(network.hosted))
        self.network, self.settings = network, settings
        self.regions = {str(site): region for site, region in (regions or {}).items()}
        self.sites = [network.sites[position] for position in network.hosted]
        self.clock, self.step = settings.clock(start), 0
        self.rating_mw = np.ones(len(self.sites))
        self.set_ratings(rating_mw)
        clock, model = self.clock, settings.model
        self.timeline = Timeline(len(self.sites), clock)
        self.past_rating_mw = np.ones(self.timeline.power_pu.shape)  # for power that comes late
        self.pool_model = solitary_model(network.copies, model, clock)
        self._history_hours = settings.history_hours or COLD_START_HOURS
        self._pool_min_steps = min(self._history_hours, COLD_START_HOURS) * clock.per_hour / 2

        self.sums = FleetSums(network, clock)
        self.model: Model
        if model == "private":
            region_of = number_regions(network.sites, self.regions, settings.colluders)
            self.sums = PrivateSums(network, clock, region_of, settings.colluders)
            self.model = Private(network, clock, self.sums.regions.timeline)
        elif model == "refined":
            self.model = Refined(network, clock)
        elif model == "paper":
            self.model = Paper(network, clock, settings.mixture)
        else:
            self.model = solitary_model(len(self.sites), model, clock)

    def set_ratings(self, rating_mw: np.ndarray) -> None:
        for site, rating in zip(self.sites, rating_mw, strict=True):
            if not 0 < rating < 1e6:
                raise InputError(f"The rating of '{site}' is {rating}. Give it in MW, above 0.")
        self.rating_mw[:] = rating_mw

    @property
    def steps_until_ready(self) -> int:
        return max(self.clock.first_step - self.step, 0)

    def measure(self, step: int, power_mw: np.ndarray) -> None:
        """Enter the power of a step that has begun and is not yet due."""
        rating_mw = self.past_rating_mw[:, self.timeline.slot(step)].copy()
        self.timeline.measure(step, power_mw, rating_mw)

    def run(self, window_mw: np.ndarray, power_mw: np.ndarray) -> Prediction:
        """Go through T steps of forecasts (T, H, window + 1) and power (T, H).

        Both are used only as far as the clock allows. The result leaves out the steps before the
        scheme is ready.
        """
        skipped = min(self.steps_until_ready, len(power_mw))
        steps, total = len(power_mw) - skipped, self.sums.fleet
        sites, pool = _blank((steps, len(self.sites))), _blank((steps, 1))
        degraded = np.zeros((steps, len(self.sites)), dtype=bool)
        window_mw, power_mw = (np.array(mw, dtype=float, order="C") for mw in (window_mw, power_mw))
        if (site := _first_overrated(window_mw, power_mw, self.rating_mw)) >= 0:
            warn(
                f"Power or forecasts of '{self.sites[site]}' are over twice its rating, and are "
                "cut to it. Check that all are in MW."
            )
        for row in range(-skipped, steps):
            window, power = window_mw[row + skipped], power_mw[row + skipped]
            if self.clock.gate:
                window[:, 1 + self.clock.steps_ahead(self.step) :] = np.nan
            site_knots, pool_knots = self._advance(self.clock.tick(self.step), window, power)
            if row < 0:
                continue
            _enter(*sites, row, self.timeline.window_pu, self.rating_mw, site_knots, True)
            informed = total.steps_measured[0] >= self._pool_min_steps
            _enter(*pool, row, total.timeline.window_pu, total.rating_mw, pool_knots, informed)
            if not self.sums.available:
                degraded[row] = self._degraded()
        pool_errors = ErrorDistribution(pool[0][:, 0], pool[1][:, 0], pool[2][:, 0])
        return Prediction(self.sites, ErrorDistribution(*sites), pool_errors, degraded)

    def _advance(
        self, tick: Tick, window_mw: np.ndarray, power_mw: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        self.network.begin_step(tick)
        self.timeline.advance(tick, window_mw, self.rating_mw)
        self.sums.advance(tick, self.timeline, self.rating_mw)
        knots = self.model.advance(tick, self.timeline)
        pool_knots = self.pool_model.advance(tick, self.sums.fleet.timeline)
        self.timeline.measure(tick.step, power_mw, self.rating_mw)
        self.past_rating_mw[:, self.timeline.slot(tick.step)] = self.rating_mw
        if (
            tick.since_ready == 0
            and self.timeline.context["stale_hours"].min() > self._history_hours
        ):
            warn(
                "No power was measured in the history, so the distributions rest on nothing. "
                "Check actual_mw and its time stamps."
            )
        self.step += 1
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
    """Write a step's quantiles of power in p.u. into `row`, as errors in MW."""
    for n in range(knots_mw.shape[1]):
        forecast = window_pu[n, 0] if informed else np.nan
        forecasts_mw[row, n], ratings_mw[row, n] = forecast * rating_mw[n], rating_mw[n]
        for k in range(knots_mw.shape[2]):
            knots_mw[row, n, k] = (knots_pu[n, k] - forecast) * rating_mw[n]


@kernel
def _first_overrated(window_mw: np.ndarray, power_mw: np.ndarray, rating_mw: np.ndarray) -> int:
    """A site whose values look like kW, or -1."""
    for step in range(len(power_mw)):
        for n, rating in enumerate(rating_mw):
            for value in (window_mw[step, n, 0], power_mw[step, n]):
                if 2 * rating < value < np.inf:
                    return n
    return -1


def largest_message_bytes(settings: SchemeSettings, site_count: int) -> int:
    """A bound on any payload: a block of EM, a value per step of history, or all covariances."""
    clock = settings.clock()
    sums = site_count * (clock.longest_lead + clock.window_steps + 1)  # a third as many regions
    covariances = settings.mixture.max_components * ((1 + GIVEN_COLUMNS) * site_count) ** 2
    return 8 * max(MESSAGE_VALUES, settings.history_hours * clock.per_hour, covariances, sums)


def warm_up(settings: SchemeSettings) -> None:
    """Compile, or load from the cache, all that the model of `settings` runs."""
    timing = settings.model_dump(include={"model", "step_minutes", "gate", "lead_hours"})
    small = SchemeSettings(**timing, history_hours=2)
    fleet = Fleet(Network(["a", "b", "c"]), np.ones(3), small, start=pd.Timestamp(0))
    power = np.linspace(0, 1, 3 * (fleet.steps_until_ready + 2)).reshape(-1, 3)
    fleet.run(forecast_windows(power, fleet.clock.window_steps), power)
