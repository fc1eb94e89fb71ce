"""The steps of the MPs that this process hosts, for any model and any transport."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm._plumbing.threads import one_blas_thread
from mosaik_digmm.common.clock import COLD_START_HOURS, Clock
from mosaik_digmm.common.distribution import LEVELS, ErrorDistribution
from mosaik_digmm.common.kinds import KINDS, LOAD, SPAN_PER_RATING, WIND, number_kinds
from mosaik_digmm.errors import warn
from mosaik_digmm.estimators.recurrence import filled
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme.context import Context
from mosaik_digmm.scheme.effort import warn_if_slow
from mosaik_digmm.scheme.features import SHARED_COLUMNS
from mosaik_digmm.scheme.models import BASELINES, MODELS, REFINED_MODELS, Setting
from mosaik_digmm.scheme.models.base import Model
from mosaik_digmm.scheme.models.paper import Paper
from mosaik_digmm.scheme.models.pool import Pool, PoolContext
from mosaik_digmm.scheme.models.refined import Refined
from mosaik_digmm.scheme.observations import Observations, check_ratings
from mosaik_digmm.scheme.own_forecast import Forecasts, OwnForecast, column_names
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.scheme.private_sums import PrivateSums, number_regions
from mosaik_digmm.scheme.replay import Replay, Stretch
from mosaik_digmm.scheme.screen import Screened, faults_in
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.scheme.stages.em import MESSAGE_VALUES
from mosaik_digmm.scheme.sums import FleetSeries, FleetSums, Members

_STRETCH_CELLS = 8192  # steps times sites: enough to spread Python's cost, and few for the cache
_FIELDS = ("forecast_mw", "rating_mw", "lowest_mw", "highest_mw")


class Fleet(Stateful):
    """Observations in, distributions out. `step` counts the steps begun so far.

    `measured_until` is the step after each site's newest power.
    """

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
        self.sharing = self.network = network
        self.settings = settings
        self.regions = {str(site): region for site, region in (regions or {}).items()}
        self.sites = [network.sites[position] for position in network.hosted]
        self.clock, self.step = settings.clock(start), 0
        self.set_ratings(rating_mw)
        self.kind = number_kinds(kinds, self.sites)
        self.measured_until = np.zeros(len(self.sites), dtype=np.int64)

        clock, name = self.clock, settings.model
        is_private = len(network.owners) > 1 and name != "paper"
        region_of = np.zeros(0, dtype=int)
        if is_private:
            region_of = number_regions(network, self.regions, settings.colluders)
        elif len(network.owners) > 1:
            warn(
                "The model 'paper' hides nothing: each owner can rebuild the others' power and "
                "forecasts. Leave the model out to keep them private."
            )
        self.own_forecast, columns = None, []
        if settings.inputs:
            self.own_forecast = OwnForecast(len(self.sites), settings.inputs, clock)
            columns = column_names(settings.inputs)
        setting = Setting(
            network, self.sites, self.kind, clock, settings.mixture, len(set(region_of)), columns
        )
        self.model = MODELS[name](setting)
        self.replay = Replay(len(self.sites), clock, self.model.LEARNING_HOURS)

        of_pool = setting._replace(kind=np.full(network.copies, WIND), inputs=[])
        self.pool_model: Model
        if name in REFINED_MODELS:
            self.pool_model = Pool(of_pool.each_alone, of_pool.kind, clock, [])
        else:
            self.pool_model = MODELS[name if name in BASELINES else "alone"](of_pool)
        total = Replay(network.copies, clock, self.pool_model.LEARNING_HOURS)
        self.sums = FleetSums(network, total)
        if is_private:
            self.sums = PrivateSums(network, total, clock, region_of, settings.colluders)
        warn_if_slow(settings, network.owners, len(network.hosted))

    def set_ratings(self, rating_mw: np.ndarray) -> None:
        check_ratings(rating_mw, self.sites)
        self.rating_mw = np.array(rating_mw, dtype=float)

    @property
    def steps_until_ready(self) -> int:
        return max(self.clock.first_step - self.step, 0)

    @property
    def kinds(self) -> dict[str, str]:
        return {site: KINDS[kind] for site, kind in zip(self.sites, self.kind, strict=True)}

    def rows_of(self, name: str) -> np.ndarray:
        """For each hosted MP, the row of this saved array that it knows, or -1 if none."""
        sharing = self.sharing_of(name)
        return np.arange(len(self.sites)) if sharing is None else sharing.copy_of

    def checked(self, given: Observations, clock: Clock) -> Observations:
        """Return the new steps with their ratings. It raises and warns, and changes nothing."""
        clock.due(self.step)  # a gate refuses to go on without a time
        new = given.during(self.step, given.steps.stop).with_ratings_held(self.rating_mw)
        check_ratings(new.rating_mw, self.sites)
        if not self.settings.screen:
            new.warn_of_other_units(self.sites)
            self.check_units_of_revisions(given, clock)
        if clock.first_step in new.steps and not self.measured_until.any():
            history = given.during(0, clock.due(clock.first_step) + 1)
            if np.isnan(history.power_mw).all():
                warn(
                    "No power was measured in the history, so the distributions rest on nothing. "
                    "Check actual_mw and its time stamps."
                )
        return new

    def check_units_of_revisions(self, given: Observations, clock: Clock) -> None:
        """For when the screen is off: power that comes after its step was predicted."""
        late = given.during(self.replay.waiting(self.step, clock).start, self.step)
        if late.steps:
            kept = self.replay.kept(self.step, self.kind).during(late.first, late.steps.stop)
            replace(late, rating_mw=kept.rating_mw).warn_of_other_units(self.sites)

    def screened(self, given: Observations, new: Observations, clock: Clock) -> Screened:
        """What the screen will make of the kept steps and the `new` ones. It changes nothing."""
        kept = self.replay.kept(self.step, self.kind)
        earlier_mw = kept.unflagged_power_mw
        kept.revise(given.during(self.replay.waiting(self.step, clock).start, self.step))
        both = kept.followed_by(new.for_the_screen())
        faults = np.zeros(both.power_mw.shape, np.int8)
        if self.settings.screen:
            faults = faults_in(both, self.kind, clock)
        is_news = np.ones(faults.shape, bool)
        is_news[: len(kept.steps)] = filled(kept.unflagged_power_mw, np.inf) != filled(
            earlier_mw, np.inf
        )
        return Screened(
            both.steps, faults, is_news, np.where(faults, np.nan, both.unflagged_power_mw)
        )

    def run(self, given: Observations) -> Prediction:
        """Take revisions of the steps that wait, and predict the new ones, from `step` on.

        The result leaves out the steps before the scheme is ready.
        """
        new = self.checked(given, self.clock)
        self.revise(given)
        return self.advance(new)

    def revise(self, given: Observations) -> None:
        self.replay.revise(given, self.step, self.clock)
        ends = np.where(np.isnan(given.power_mw), 0, np.array(given.steps, int)[:, None] + 1)
        self.measured_until = np.maximum(self.measured_until, ends.max(axis=0, initial=0))

    @one_blas_thread()
    def advance(self, new: Observations) -> Prediction:
        """Predict the steps that `checked` has returned."""
        first = self.step + self.steps_until_ready
        shape = max(new.steps.stop - first, 0), len(self.sites)
        sites, pool, degraded = _blank(shape), _blank((shape[0], 1)), np.zeros(shape, dtype=bool)
        for steps in self._stretches(new.steps):
            given = new.during(steps.start, steps.stop)
            own = self.replay.advance(given, self.kind, self.clock, self.settings.screen)
            forecasts = Forecasts(own, own, {})
            if self.own_forecast:
                forecasts = self.own_forecast.advance(own)
            if self.settings.model in BASELINES:  # they get inputs only for want of a forecast
                forecasts = forecasts._replace(own=forecasts.reference)
            totals = self.sums.advance(forecasts.reference, self.clock)
            regions = Context(totals.regions) if totals.regions else None
            context = Context(forecasts.own, regions, inputs=forecasts.inputs)
            site_quantiles = self.model.quantiles(context)
            site_quantiles[context.is_idle] = 0.0
            total = self._pool_context(totals, site_quantiles, forecasts.reference)
            pool_quantiles = self.pool_model.quantiles(total)
            pool_quantiles[total.is_idle] = 0.0
            pool_quantiles[~self._has_learnt(total) & ~total.is_idle] = np.nan
            self.step, self.rating_mw = steps.stop, given.rating_mw[-1].copy()

            rating_mw = given.rating_mw.T[..., None] * np.eye(len(KINDS))[self.kind, None]
            of_sites = _in_mw(forecasts.reference, rating_mw, site_quantiles)
            of_pool = _in_mw(totals.fleet, totals.rating_mw, pool_quantiles)
            if steps.start >= first:
                rows = slice(steps.start - first, steps.stop - first)
                for name in sites:
                    sites[name][rows] = of_sites[name].swapaxes(0, 1)
                    pool[name][rows, 0] = of_pool[name][0]  # all copies are the same
                degraded[rows] = self._degraded()
        errors = ErrorDistribution(**sites), ErrorDistribution(**pool)[:, 0]
        return Prediction(self.sites, *errors, degraded, step_minutes=self.clock.step_minutes)

    def _pool_context(self, totals: FleetSeries, quantiles_pu: np.ndarray, own: Stretch) -> Context:
        if not isinstance(self.pool_model, Pool):
            return Context(totals.fleet, absent_mw=totals.absent_mw)
        members = self.sums.of_members(Members.of(quantiles_pu, own))
        return PoolContext(totals.fleet, totals.absent_mw, members)

    def _stretches(self, steps: range) -> Iterator[range]:
        """Begin each run of steps that a stage takes before the next stage does."""
        network, clock, start = self.network, self.clock, steps.start
        while start < steps.stop:
            since_ready = start - clock.first_step
            most = min(max(_STRETCH_CELLS // len(self.sites), 1), steps.stop - start)
            most = min(most, -since_ready) if since_ready < 0 else most
            count = network.steps_in_one_call(since_ready, clock.per_hour, most)
            network.begin_step(start, since_ready, clock.per_hour)
            yield range(start, start + count)
            start += count

    def _has_learnt(self, total: Context) -> np.ndarray:
        """Whether the pool has been measured in half of the history, or of a week."""
        steps = total.steps
        is_measured = ~np.isnan(steps.power_pu)
        count = steps.running("steps_measured", np.ones(is_measured.shape), is_measured)
        hours = min(self.settings.history_hours or COLD_START_HOURS, COLD_START_HOURS)
        return steps.newest(count) >= hours * steps.per_hour / 2

    def _degraded(self) -> np.ndarray | bool:
        if not isinstance(self.model, Paper | Refined):
            return False
        if isinstance(self.sums, PrivateSums):
            return self.sums.is_cut_off
        return ~self.network.in_majority


def _blank(shape: tuple[int, int]) -> dict[str, np.ndarray]:
    fields = {name: np.empty(shape) for name in _FIELDS}
    return fields | {"knots_mw": np.empty((*shape, len(LEVELS)))}


def _in_mw(
    steps: Stretch, rating_mw: np.ndarray, quantiles_pu: np.ndarray
) -> dict[str, np.ndarray]:
    """The fields of an ErrorDistribution, from ratings by kind and quantiles of power."""
    span_mw, rating_mw = steps.span_mw[:, steps.new], filled(rating_mw)
    forecast_pu = np.where(span_mw == 0, 0.0, steps.window_pu[..., 0])
    knots_mw = (quantiles_pu - forecast_pu[..., None]) * span_mw[..., None]
    lowest_mw = 0.0 - rating_mw[..., LOAD] * SPAN_PER_RATING[LOAD]
    forecast_mw = np.where(np.isnan(knots_mw[..., 0]), np.nan, lowest_mw + forecast_pu * span_mw)
    total_mw = rating_mw.sum(axis=2)
    fields = forecast_mw, total_mw, lowest_mw, total_mw - rating_mw[..., LOAD]
    return dict(zip(_FIELDS, fields, strict=True), knots_mw=knots_mw)


def largest_message_bytes(settings: SchemeSettings, site_count: int) -> int:
    """A bound on any payload: a block of EM, a value per step of history, or all covariances."""
    clock = settings.clock()
    batch_steps = clock.longest_lead + 25 * clock.per_hour
    sums = 2 * site_count * (batch_steps + clock.window_steps + 3)  # a third as many regions
    covariances = settings.mixture.max_components * (2 * site_count) ** 2
    samples = site_count * (1 + len(SHARED_COLUMNS)) * batch_steps
    history = settings.history_hours * clock.per_hour
    return 8 * max(MESSAGE_VALUES, history, covariances, sums, samples)


def warm_up(settings: SchemeSettings) -> None:
    """Compile, or load from the cache, all that the model of `settings` runs."""
    small = SchemeSettings(model=settings.model, lead_hours=1, history_hours=24)
    fleet = Fleet(small.network(["a", "b", "c"], "ring", None), np.ones(3), small)
    given = Observations.blank(range(fleet.steps_until_ready + 2), 3, fleet.clock)
    given.power_mw[:] = np.linspace(0, 1, given.power_mw.size).reshape(-1, 3)
    given.forecast_mw[:] = given.power_mw[..., None]
    fleet.run(given)
