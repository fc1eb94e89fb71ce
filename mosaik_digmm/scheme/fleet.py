"""The steps of the MPs that this process hosts, for any model and any transport."""

import copy
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm._plumbing.threads import one_blas_thread
from mosaik_digmm.common.clock import COLD_START_HOURS, Clock
from mosaik_digmm.common.distribution import LEVELS, ErrorDistribution
from mosaik_digmm.common.given_quantiles import levels_of
from mosaik_digmm.common.kinds import KINDS, REVERSE_PER_RATING, WIND, Ranges, number_kinds
from mosaik_digmm.errors import warn
from mosaik_digmm.estimators.recurrence import filled
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.timed_network import TimedNetwork
from mosaik_digmm.scheme.context import idle_steps
from mosaik_digmm.scheme.deadline import timed_stretches
from mosaik_digmm.scheme.effort import warn_if_slow
from mosaik_digmm.scheme.features import SHARED_COLUMNS
from mosaik_digmm.scheme.given_forecast import GivenForecast
from mosaik_digmm.scheme.intake import Intake
from mosaik_digmm.scheme.models import MODELS, pool_model_for
from mosaik_digmm.scheme.models.base import Series, Setting
from mosaik_digmm.scheme.observations import Observations, check_ratings
from mosaik_digmm.scheme.own_forecast import Forecasts, OwnForecast, column_names
from mosaik_digmm.scheme.part import Part, with_own_reserves
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.scheme.private_sums import PrivateSums, number_regions
from mosaik_digmm.scheme.replay import Replay, Stretch
from mosaik_digmm.scheme.screen import Screen
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.scheme.stages.em import MESSAGE_VALUES
from mosaik_digmm.scheme.sums import FleetSeries, FleetSums, Members, doubted_mw

_STRETCH_CELLS = 8192  # steps times sites: enough to spread Python's cost, and few for the cache
_TAIL_LEVEL = 0.1  # the quantiles further out allow for a forecast that is lost
_FIELDS = ("forecast_mw", "rating_mw", "lowest_mw", "highest_mw")


class Fleet(Stateful):
    """Observations in, distributions out. `step` counts the steps begun so far.

    `measured_until` is the step after each site's newest power. `reverse_per_rating` is how far
    a load may reverse: a state that has learnt loads without that keeps its range.
    """

    SHARED = ("pool_model", "reverse_per_rating")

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
        self.reverse_per_rating = np.full(network.copies, REVERSE_PER_RATING)
        self.refresh()
        self.screen = Screen(self.kind, Ranges()) if settings.screen else None

        clock, model = self.clock, MODELS[settings.model]
        pool_model = pool_model_for(model)
        self.replay = Replay(len(self.sites), clock, model.LEARNING_HOURS)
        self.sums = self._new_sums(Replay(network.copies, clock, pool_model.LEARNING_HOURS))
        self.own_forecast, columns = None, []
        settings.require_given_levels()
        levels = levels_of(settings.inputs)
        others = tuple(name for name in settings.inputs if name not in levels)
        self._other_inputs = [settings.inputs.index(name) for name in others]
        if others:
            self.own_forecast = OwnForecast(len(self.sites), others, clock)
            columns = column_names(others)
        setting = Setting(
            network, self.sites, self.kind, clock, settings.mixture, self.sums.region_count, columns
        )
        self.model = model(setting)
        self.given_forecast = None
        if levels:
            sharing, combines = self.model.sharers(setting), settings.model != "given"
            self.given_forecast = GivenForecast(
                settings.inputs, sharing, self.kind, clock, combines
            )
        self.pool_model = pool_model(
            setting._replace(kind=np.full(network.copies, WIND), inputs=[])
        )
        self.part = Part(self.sums, self.pool_model)
        warn_if_slow(settings, network.owners, len(network.hosted))

    def refresh(self) -> None:
        self.ranges = Ranges(self.reverse_per_rating[0])

    def _new_sums(self, total: Replay) -> FleetSums:
        network, settings = self.network, self.settings
        if settings.masks_sums(network.owners):
            region_of = number_regions(network, self.regions, settings.colluders)
            return PrivateSums(network, total, settings, self.clock, region_of)
        if len(network.owners) > 1:
            warn(
                f"The model '{settings.model}' hides nothing: each owner can rebuild the others' "
                "power and forecasts. Leave the model out to keep them private."
            )
        return FleetSums(network, total, settings.screen)

    def set_ratings(self, rating_mw: np.ndarray) -> None:
        check_ratings(rating_mw, self.sites)
        self.rating_mw = np.array(rating_mw, dtype=float)

    @property
    def steps_until_ready(self) -> int:
        return max(self.clock.first_step - self.step, 0)

    @property
    def kinds(self) -> dict[str, str]:
        return {site: KINDS[kind] for site, kind in zip(self.sites, self.kind, strict=True)}

    @property
    def communication(self) -> list[dict]:
        """What each ready step of the last call took, if messages take time."""
        if not isinstance(self.network, TimedNetwork):
            return []
        return [row._asdict() | {"link_bytes": row.link_bytes.tolist()} for row in self.network.log]

    def rows_of(self, name: str) -> np.ndarray:
        """For each hosted MP, the row of this saved array that it knows, or -1 if none."""
        sharing = self.sharing_of(name)
        return np.arange(len(self.sites)) if sharing is None else sharing.copy_of

    def run(self, given: Observations) -> Prediction:
        """Take revisions of the steps that wait, and predict the new ones, from `step` on."""
        return self.predict(self.check(given, self.clock))

    def check(self, given: Observations, clock: Clock) -> Intake:
        """Lay `given` beside the kept steps. It raises and warns, and changes nothing."""
        clock.due(self.step)  # a gate refuses to go on without a time
        new = given.during(self.step, given.steps.stop).with_ratings_held(self.rating_mw)
        check_ratings(new.rating_mw, self.sites)
        if self.given_forecast is not None and new.inputs.size:
            new = self.given_forecast.checked(new, self.sites)
        intake = Intake(
            new,
            range(self.step - self.replay.kept_steps, self.step + len(new.steps)),
            *self.replay.beside_kept(given, new, self.step, clock),
            self.kind,
            clock,
            self.screen,
            np.maximum(self.measured_until, given.measured_until),
        )
        if not self.settings.screen:
            intake.warn_of_other_units(self.sites)
        if not self.reverse_per_rating[0]:
            intake.refuse_reversal(self.sites)
        if clock.first_step in new.steps and not self.measured_until.any():
            history = given.during(0, clock.due(clock.first_step) + 1)
            if np.isnan(history.power_mw).all():
                warn(
                    "No power was measured in the history, so the distributions rest on nothing. "
                    "Check actual_mw and its time stamps."
                )
        return intake

    def keep_power(self, intake: Intake) -> None:
        """Take only the revisions of the steps that wait."""
        self.measured_until = intake.measured_until
        self.replay.keep_power(intake)

    @one_blas_thread()
    def predict(self, intake: Intake) -> Prediction:
        """Take the revisions and the new steps. The result leaves out those before it is ready."""
        self.keep_power(intake)
        if self.screen and intake.findings:
            self.screen.move_on(intake.findings)
        first = self.step + self.steps_until_ready
        shape = max(intake.steps.stop - first, 0), len(self.sites)
        sites, pool, degraded = _blank(shape), _blank(shape[:1]), np.zeros(shape, dtype=bool)
        for steps in self._stretches(intake.new.steps):
            given = intake.new.during(steps.start, steps.stop)
            forecasts = self._forecasts(self.replay.next_stretch(given, intake, self.ranges))
            self.part.follow_graph(steps.start)
            totals = self.sums.add_up(forecasts.reference, self.clock, self.ranges)
            site_quantiles = self._site_quantiles(forecasts, totals)
            pool_quantiles = self._pool_quantiles(self, totals, site_quantiles, forecasts.reference)
            self.part.pool = self._of_part(site_quantiles, forecasts.reference)
            self.step, self.rating_mw = steps.stop, given.rating_mw[-1].copy()
            if steps.start < first:
                continue
            of_sites = self._of_sites(forecasts.reference, site_quantiles)
            of_pool = of_sites  # a fleet of one site has nothing to pool
            if self.network.size > 1:
                of_pool = self._of_pool(totals, pool_quantiles)
            rows = slice(steps.start - first, steps.stop - first)
            for name in sites:
                sites[name][rows] = of_sites[name].swapaxes(0, 1)
                pool[name][rows] = of_pool[name][0]  # all copies are the same
            if self.part.pool and len(self.sites) == self.network.size:
                apart = ErrorDistribution(**{name: mw[rows] for name, mw in sites.items()})
                joined = with_own_reserves(self.part.pool, apart[:, ~self.part.is_inside])
                is_known = ~np.isnan(joined.forecast_mw)
                for name in pool:
                    pool[name][rows][is_known] = getattr(joined, name)[is_known]
            if self.model.IS_JOINT:
                degraded[rows] = self.sums.is_cut_off
        errors = ErrorDistribution(**sites), ErrorDistribution(**pool)
        return Prediction(self.sites, *errors, degraded, step_minutes=self.clock.step_minutes)

    def _stretches(self, steps: range) -> Iterator[range]:
        """Begin each run of steps that a stage takes before the next stage does."""
        network, clock, start = self.network, self.clock, steps.start
        if isinstance(network, TimedNetwork):
            network.log = []
        while start < steps.stop:
            since_ready = start - clock.first_step
            most = min(max(_STRETCH_CELLS // len(self.sites), 1), steps.stop - start)
            if since_ready < 0:
                most = min(most, -since_ready)
            count = network.steps_in_one_call(since_ready, clock.per_hour, most)
            network.begin_step(start, since_ready, clock.per_hour)
            if isinstance(network, TimedNetwork):
                yield from timed_stretches(self, network, range(start, start + count))
            else:
                yield range(start, start + count)
            start += count

    def _forecasts(self, steps: Stretch) -> Forecasts:
        if self.own_forecast is None:
            return Forecasts(steps, steps, {})
        without_quantiles = steps
        if self.given_forecast is not None:
            without_quantiles = copy.copy(steps)
            without_quantiles.inputs = steps.inputs[:, :, self._other_inputs]
        forecasts = self.own_forecast.forecasts(without_quantiles, self.ranges)
        forecasts.own.inputs = steps.inputs
        if self.model.TAKES_INPUTS:
            return forecasts
        return forecasts._replace(own=forecasts.reference)  # only for want of a given forecast

    def _site_quantiles(self, forecasts: Forecasts, totals: FleetSeries) -> np.ndarray:
        series = Series(forecasts.own, idle_steps(forecasts.own), forecasts.inputs, totals.regions)
        quantiles = self.model.quantiles(series)
        if self.given_forecast is not None and self.model.TAKES_INPUTS:
            quantiles = self.given_forecast.quantiles(series, quantiles, self.ranges)
        quantiles[series.is_idle] = 0.0
        return quantiles

    def _pool_quantiles(
        self, pool: "Fleet | Part", totals: FleetSeries, site_quantiles: np.ndarray, own: Stretch
    ) -> np.ndarray:
        assert pool.sums is not None
        assert pool.pool_model is not None
        total = Series(totals.fleet, idle_steps(totals.fleet), absent_mw=totals.absent_mw)
        if self.pool_model.SEES_MEMBERS:
            total.members = pool.sums.of_members(Members.of(site_quantiles, own))
        quantiles = pool.pool_model.quantiles(total)
        quantiles[~self._has_learnt(totals.fleet)] = np.nan
        quantiles[total.is_idle] = 0.0
        return quantiles

    def _of_part(self, site_quantiles: np.ndarray, own: Stretch) -> ErrorDistribution | None:
        """None unless the graph is split, and a hosted MP is in its largest part."""
        if self.part.sums is None:
            return None
        totals = self.part.sums.add_up(own, self.clock, self.ranges)
        fields = self._of_pool(totals, self._pool_quantiles(self.part, totals, site_quantiles, own))
        if not self.part.is_inside.any():
            return None
        row = self.part.is_inside.argmax()
        return ErrorDistribution(**{name: values[row] for name, values in fields.items()})

    def _of_sites(self, own: Stretch, quantiles_pu: np.ndarray) -> dict[str, np.ndarray]:
        lowest_mw = own.rating_mw * self.ranges.lowest[own.kind] + 0.0
        highest_mw = own.rating_mw * self.ranges.highest[own.kind]
        return _in_mw(own, quantiles_pu, doubted_mw(own), own.rating_mw, lowest_mw, highest_mw)

    def _of_pool(self, totals: FleetSeries, quantiles_pu: np.ndarray) -> dict[str, np.ndarray]:
        by_kind_mw, ranges = filled(totals.rating_mw), self.ranges
        in_mw = by_kind_mw.sum(axis=2), by_kind_mw @ ranges.lowest, by_kind_mw @ ranges.highest
        return _in_mw(totals.fleet, quantiles_pu, totals.doubted_mw, *in_mw)

    def _has_learnt(self, total: Stretch) -> np.ndarray:
        """Whether the pool has been measured in half of the history, or of a week."""
        is_measured = ~np.isnan(total.power_pu)
        count = total.running("steps_measured", np.ones(is_measured.shape), is_measured)
        hours = min(self.settings.history_hours or COLD_START_HOURS, COLD_START_HOURS)
        return total.newest(count) >= hours * total.per_hour / 2


def _blank(shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    fields = {name: np.empty(shape) for name in _FIELDS}
    return fields | {"knots_mw": np.empty((*shape, len(LEVELS)))}


def _in_mw(
    steps: Stretch,
    quantiles_pu: np.ndarray,
    doubted_mw: np.ndarray,
    rating_mw: np.ndarray,
    lowest_mw: np.ndarray,
    highest_mw: np.ndarray,
) -> dict[str, np.ndarray]:
    """The fields of an ErrorDistribution. Its tails also cover what a lost forecast may hide."""
    span_mw = steps.span_mw[:, steps.new]
    forecast_pu = np.where(span_mw == 0, 0.0, steps.window_pu[..., 0])
    knots_mw = (quantiles_pu - forecast_pu[..., None]) * span_mw[..., None]
    if (doubted_mw > 0).any():
        knots_mw -= doubted_mw[..., :1] * (LEVELS < _TAIL_LEVEL)
        knots_mw += doubted_mw[..., 1:] * (LEVELS > 1 - _TAIL_LEVEL)
    forecast_mw = np.where(np.isnan(knots_mw[..., 0]), np.nan, lowest_mw + forecast_pu * span_mw)
    fields = forecast_mw, rating_mw, lowest_mw, highest_mw
    return dict(zip(_FIELDS, fields, strict=True), knots_mw=knots_mw)


def largest_message_bytes(settings: SchemeSettings, site_count: int) -> int:
    """A bound on any payload: a block of EM, a value per step of history, or all covariances."""
    clock = settings.clock()
    batch_steps = clock.longest_lead + 25 * clock.per_hour
    sums = 2 * site_count * (batch_steps + clock.window_steps + 4)  # a third as many regions
    covariances = settings.mixture.max_components * (2 * site_count) ** 2
    samples = site_count * (1 + len(SHARED_COLUMNS)) * batch_steps
    history = settings.history_hours * clock.per_hour
    return 8 * max(MESSAGE_VALUES, history, covariances, sums, samples)


def warm_up(settings: SchemeSettings) -> None:
    """Compile, or load from the cache, all that the model of `settings` runs."""
    model = "refined" if settings.model == "given" else settings.model
    small = SchemeSettings(model=model, lead_hours=1, history_hours=24)
    fleet = Fleet(small.network(["a", "b", "c"], "ring", None), np.ones(3), small)
    given = Observations.blank(range(fleet.steps_until_ready + 2), 3, fleet.clock)
    given.power_mw[:] = np.linspace(0, 1, given.power_mw.size).reshape(-1, 3)
    given.forecast_mw[:] = given.power_mw[..., None]
    fleet.run(given)
