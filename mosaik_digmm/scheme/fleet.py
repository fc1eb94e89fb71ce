"""The steps of the MPs that this process hosts, for any model and any transport."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np
import pandas as pd

from mosaik_digmm._stateful import Part
from mosaik_digmm._threads import one_blas_thread
from mosaik_digmm.clock import COLD_START_HOURS
from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.kinds import KINDS, SPAN_PER_RATING, number_kinds
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme.effort import warn_if_slow
from mosaik_digmm.scheme.models import Model, solitary_model
from mosaik_digmm.scheme.models.paper import Paper
from mosaik_digmm.scheme.models.private import Private
from mosaik_digmm.scheme.models.refined import GIVEN_COLUMNS, Refined
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.scheme.replay import Seen, Timeline
from mosaik_digmm.scheme.rows import Rows
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.scheme.stages.em import MESSAGE_VALUES
from mosaik_digmm.scheme.sums import FleetSums, PrivateSums, number_regions
from mosaik_digmm.steps import forecast_windows

_STRETCH_CELLS = 8192  # steps times sites: enough to spread Python's cost, and few for the cache
_OF_KIND = np.eye(len(KINDS))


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
            self.model = Private(network, clock, region_of.max() + 1)
        elif model == "refined":
            self.model = Refined(network, clock)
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

    @one_blas_thread()
    def run(
        self, window_mw: np.ndarray, power_mw: np.ndarray, rating_mw: np.ndarray | None = None
    ) -> Prediction:
        """Go through T steps of forecasts (T, H, window + 1) and power (T, H).

        Both are used only as far as the clock allows. The result leaves out the steps before the
        scheme is ready. A rating (T, H) holds from its step on, and NaN leaves it as it was.
        """
        skipped = min(self.steps_until_ready, len(power_mw))
        shape = len(power_mw) - skipped, len(self.sites)
        sites, pool, degraded = Rows(shape), Rows((shape[0], 1)), np.zeros(shape, dtype=bool)
        ticks = self.clock.ticks(range(self.step, self.step + len(power_mw)))
        ratings_mw = self._ratings_by_step(rating_mw, len(power_mw))
        self._warn_of_kw(window_mw[..., 0], power_mw, ratings_mw)
        for steps in self._stretches(ratings_mw, skipped):
            self.rating_mw[:] = ratings_mw[steps.start]
            own = self._begin(ticks[steps], window_mw[steps], power_mw[steps])
            summed = self.sums.advance(own)
            site_knots = self.model.advance(own, summed)
            pool_knots = self.pool_model.advance(summed.fleet, summed)
            self.step += len(own.ticks)
            if steps.start < skipped:
                continue
            rows = slice(steps.start - skipped, steps.stop - skipped)
            sites.enter(rows, own, self.rating_mw[:, None] * _OF_KIND[own.kind], site_knots)
            pool.enter(rows, summed.fleet, self.sums.fleet.rating_mw, pool_knots)
            pool.withhold(rows, summed.steps_measured[:, 0] < self._pool_min_steps)
            if not self.sums.available:
                degraded[rows] = self._degraded()
        found = self.sites, sites.errors(), pool.errors()[:, 0], degraded
        return Prediction(*found, step_minutes=self.clock.step_minutes)

    def _stretches(self, ratings_mw: np.ndarray, skipped: int) -> Iterator[slice]:
        """The steps that each stage takes in one go. How they are cut changes no result."""
        longest = max(_STRETCH_CELLS // len(self.sites), 1) if self.network.is_direct else 1
        rerated = np.flatnonzero((ratings_mw[1:] != ratings_mw[:-1]).any(axis=1)) + 1
        for start, stop in pairwise(sorted({0, skipped, *rerated.tolist(), len(ratings_mw)})):
            for first in range(start, stop, longest):
                yield slice(first, min(first + longest, stop))

    def _warn_of_kw(
        self, forecast_mw: np.ndarray, power_mw: np.ndarray, ratings_mw: np.ndarray
    ) -> None:
        largest_mw = np.fmax(forecast_mw, power_mw)
        overrated = (ratings_mw > 0) & (2 * ratings_mw < largest_mw) & (largest_mw < np.inf)
        if overrated.any():
            warn(
                f"Power or forecasts of '{self.sites[overrated.argmax() % len(self.sites)]}' are "
                "over twice its rating, and are cut off. Check that all are in MW."
            )

    def _ratings_by_step(self, given_mw: np.ndarray | None, steps: int) -> np.ndarray:
        if given_mw is None:
            return np.tile(self.rating_mw, (steps, 1))
        ratings_mw = pd.DataFrame(np.vstack([self.rating_mw, given_mw])).ffill().to_numpy()
        for extreme in (ratings_mw.min(axis=0), ratings_mw.max(axis=0)):
            self._check_ratings(extreme)
        return ratings_mw[1:].copy()

    def _begin(self, ticks: np.ndarray, window_mw: np.ndarray, power_mw: np.ndarray) -> Seen:
        line, since_ready = self.timeline, self.step - self.clock.first_step
        self.network.begin_step(self.step, since_ready, self.clock.per_hour)
        span_mw = self.rating_mw * SPAN_PER_RATING[line.kind]
        window_pu = line.in_pu(window_mw, span_mw)
        if self.clock.gate:
            too_far = np.arange(window_pu.shape[2]) > ticks["ahead"][:, None, None]
            np.copyto(window_pu, np.nan, where=too_far)
        own = line.advance(ticks, window_pu, line.in_pu(power_mw, span_mw), span_mw)
        if since_ready == 0 and own.context[0]["stale_hours"].min() > self._history_hours:
            warn(
                "No power was measured in the history, so the distributions rest on nothing. "
                "Check actual_mw and its time stamps."
            )
        return own

    def _degraded(self) -> np.ndarray | bool:
        if self.settings.model in ("paper", "refined"):
            return ~self.network.in_majority
        return self.settings.model == "private"


def largest_message_bytes(settings: SchemeSettings, site_count: int) -> int:
    """A bound on any payload: a block of EM, a value per step of history, or all covariances."""
    clock = settings.clock()
    sums = site_count * (clock.longest_lead + clock.window_steps + 3)  # a third as many regions
    covariances = settings.mixture.max_components * ((1 + GIVEN_COLUMNS) * site_count) ** 2
    samples = site_count * (1 + GIVEN_COLUMNS) * (clock.longest_lead + 1)
    history = settings.history_hours * clock.per_hour
    return 8 * max(MESSAGE_VALUES, history, covariances, sums, samples)


def warm_up(settings: SchemeSettings) -> None:
    """Compile, or load from the cache, all that the model of `settings` runs."""
    timing = settings.model_dump(include={"model", "step_minutes", "gate", "lead_hours"})
    small = SchemeSettings(**timing, history_hours=24)
    fleet = Fleet(Network(["a", "b", "c"]), np.ones(3), small, start=pd.Timestamp(0))
    power = np.linspace(0, 1, 3 * (fleet.steps_until_ready + 2)).reshape(-1, 3)
    fleet.run(forecast_windows(power, fleet.clock.window_steps), power)
