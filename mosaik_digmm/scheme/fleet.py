"""One step of the MPs that this process hosts, for any model and any transport."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mosaik_digmm._kernel import kernel
from mosaik_digmm.clock import COLD_START_HOURS, Tick
from mosaik_digmm.distribution import LEVELS, ErrorDistribution
from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.estimators.quantiles import add_up
from mosaik_digmm.kinds import LOAD, SPAN_PER_RATING, number_kinds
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
        kinds: Mapping[str, str] | None = None,
    ) -> None:
        self.network, self.settings = network, settings
        self.regions = {str(site): region for site, region in (regions or {}).items()}
        self.sites = [network.sites[position] for position in network.hosted]
        self.clock, self.step = settings.clock(start), 0
        self.rating_mw = np.ones(len(self.sites))
        self.set_ratings(rating_mw)
        clock, model = self.clock, settings.model
        self.timeline = Timeline(number_kinds(kinds, self.sites), clock)
        self.pool_model = solitary_model(network.copies, model, clock)
        self._history_hours = settings.history_hours or COLD_START_HOURS
        self._pool_min_steps = min(self._history_hours, COLD_START_HOURS) * clock.per_hour / 2

        self.sums = FleetSums(network, clock)
        self.model: Model
        if model == "private":
            region_of = number_regions(network.sites, self.regions, settings.colluders)
            self.sums = PrivateSums(network, clock, region_of, settings.colluders)
            self.model = Private(
                network, clock, self.sums.fleet.timeline, self.sums.regions.timeline
            )
        elif model == "refined":
            self.model = Refined(network, clock, self.sums.fleet.timeline)
        elif model == "paper":
            self.model = Paper(network, clock, settings.mixture)
        else:
            self.model = solitary_model(len(self.sites), model, clock)
        warn_if_slow(settings, network.size, len(network.hosted))

    def set_ratings(self, rating_mw: np.ndarray) -> None:
        self._check_ratings(rating_mw)
        self.rating_mw[:] = rating_mw

    def _check_ratings(self, rating_mw: np.ndarray) -> None:
        for site, rating in zip(self.sites, rating_mw, strict=True):
            if not 0 <= rating < 1e6:
                raise InputError(f"The rating of '{site}' is {rating}. Give it in MW, 0 or more.")

    @property
    def steps_until_ready(self) -> int:
        return max(self.clock.first_step - self.step, 0)

    def measure(self, step: int, power_mw: np.ndarray) -> None:
        """Enter the power of a step that has begun and is not yet due."""
        self.timeline.measure(step, power_mw)

    def discard(self, step: int, sites: np.ndarray) -> None:
        """Take back the power that was entered for such a step, where `sites` is true."""
        self.timeline.power_pu[sites, self.timeline.slot(step)] = np.nan

    def run(
        self, window_mw: np.ndarray, power_mw: np.ndarray, rating_mw: np.ndarray | None = None
    ) -> Prediction:
        """Go through T steps of forecasts (T, H, window + 1) and power (T, H).

        Both are used only as far as the clock allows. The result leaves out the steps before the
        scheme is ready. A rating (T, H) holds from its step on, and NaN leaves it as it was.
        """
        skipped = min(self.steps_until_ready, len(power_mw))
        steps, total = len(power_mw) - skipped, self.sums.fleet
        sites, pool = _Rows((steps, len(self.sites))), _Rows((steps, 1))
        degraded = np.zeros((steps, len(self.sites)), dtype=bool)
        window_mw, power_mw = (np.array(mw, dtype=float, order="C") for mw in (window_mw, power_mw))
        ratings_mw = self._ratings_by_step(rating_mw, len(power_mw))
        if (site := _first_overrated(window_mw, power_mw, ratings_mw)) >= 0:
            warn(
                f"Power or forecasts of '{self.sites[site]}' are over twice its rating, and are "
                "cut off. Check that all are in MW."
            )
        own_mw = np.zeros((len(self.sites), len(SPAN_PER_RATING)))
        own_kinds = np.arange(len(self.sites)), self.timeline.kind
        for row, (window, power, rating) in enumerate(
            zip(window_mw, power_mw, ratings_mw, strict=True), -skipped
        ):
            if self.clock.gate:
                window[:, 1 + self.clock.steps_ahead(self.step) :] = np.nan
            self.rating_mw[:] = own_mw[own_kinds] = rating
            site_knots, pool_knots = self._advance(self.clock.tick(self.step), window, power)
            if row < 0:
                continue
            sites.enter(row, self.timeline, own_mw, site_knots)
            informed = total.steps_measured[0] >= self._pool_min_steps
            pool.enter(row, total.timeline, total.rating_mw, pool_knots, informed)
            if not self.sums.available:
                degraded[row] = self._degraded()
        found = self.sites, sites.errors(), pool.errors()[:, 0], degraded
        return Prediction(*found, step_minutes=self.clock.step_minutes)

    def _ratings_by_step(self, given_mw: np.ndarray | None, steps: int) -> np.ndarray:
        if given_mw is None:
            return np.tile(self.rating_mw, (steps, 1))
        ratings_mw = pd.DataFrame(np.vstack([self.rating_mw, given_mw])).ffill().to_numpy()
        for extreme in (ratings_mw.min(axis=0), ratings_mw.max(axis=0)):
            self._check_ratings(extreme)
        return ratings_mw[1:].copy()

    def _advance(
        self, tick: Tick, window_mw: np.ndarray, power_mw: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        self.network.begin_step(tick)
        self.timeline.advance(tick, window_mw, self.rating_mw * SPAN_PER_RATING[self.timeline.kind])
        self.sums.advance(tick, self.timeline)
        knots = self.model.advance(tick, self.timeline)
        pool_knots = self.pool_model.advance(tick, self.sums.fleet.timeline)
        self.timeline.measure(tick.step, power_mw)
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


class _Rows:
    """The distributions of a run, filled in step by step."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._numbers, self._knots_mw = np.empty((4, *shape)), np.empty((*shape, len(LEVELS)))

    def enter(
        self,
        row: int,
        line: Timeline,
        rating_mw: np.ndarray,
        knots_pu: np.ndarray,
        informed: bool = True,
    ) -> None:
        _enter(
            self._numbers,
            self._knots_mw[row],
            row,
            line.context,
            line.window_pu,
            rating_mw,
            knots_pu,
            informed,
        )

    def errors(self) -> ErrorDistribution:
        forecast_mw, rating_mw, lowest_mw, highest_mw = self._numbers
        return ErrorDistribution(
            forecast_mw, rating_mw, self._knots_mw, LEVELS, lowest_mw, highest_mw
        )


@kernel
def _enter(
    numbers: np.ndarray,
    knots_mw: np.ndarray,
    row: int,
    context: np.ndarray,
    window_pu: np.ndarray,
    rating_mw: np.ndarray,
    knots_pu: np.ndarray,
    informed: bool,
) -> None:
    """Write a step's quantiles of power in p.u. as errors in MW. Ratings are (series, kind)."""
    forecasts_mw, ratings_mw, lowest_mw, highest_mw = numbers[0], numbers[1], numbers[2], numbers[3]
    for n in range(len(knots_mw)):
        ratings_mw[row, n] = add_up(rating_mw[n])
        lowest_mw[row, n] = 0.0 - rating_mw[n, LOAD] * SPAN_PER_RATING[LOAD]
        highest_mw[row, n] = ratings_mw[row, n] - rating_mw[n, LOAD]
        span_mw = highest_mw[row, n] - lowest_mw[row, n]
        forecast = np.nan if not informed else window_pu[n, 0] if span_mw else 0.0
        forecasts_mw[row, n] = lowest_mw[row, n] + forecast * span_mw
        for k in range(knots_mw.shape[1]):
            knots_mw[n, k] = ((0.0 if context[n].idle else knots_pu[n, k]) - forecast) * span_mw


@kernel
def _first_overrated(window_mw: np.ndarray, power_mw: np.ndarray, rating_mw: np.ndarray) -> int:
    """A site whose values look like kW, or -1."""
    for step in range(len(power_mw)):
        for n, rating in enumerate(rating_mw[step]):
            for value in (window_mw[step, n, 0], power_mw[step, n]):
                if 0 < 2 * rating < value < np.inf:
                    return n
    return -1


def largest_message_bytes(settings: SchemeSettings, site_count: int) -> int:
    """A bound on any payload: a block of EM, a value per step of history, or all covariances."""
    clock = settings.clock()
    sums = site_count * (clock.longest_lead + clock.window_steps + 3)  # a third as many regions
    covariances = settings.mixture.max_components * ((1 + GIVEN_COLUMNS) * site_count) ** 2
    return 8 * max(MESSAGE_VALUES, settings.history_hours * clock.per_hour, covariances, sums)


def warm_up(settings: SchemeSettings) -> None:
    """Compile, or load from the cache, all that the model of `settings` runs."""
    timing = settings.model_dump(include={"model", "step_minutes", "gate", "lead_hours"})
    small = SchemeSettings(**timing, history_hours=24)
    fleet = Fleet(Network(["a", "b", "c"]), np.ones(3), small, start=pd.Timestamp(0))
    power = np.linspace(0, 1, 3 * (fleet.steps_until_ready + 2)).reshape(-1, 3)
    fleet.run(forecast_windows(power, fleet.clock.window_steps), power)
