"""A scenario with its files read and checked: all that a run needs, ready to send to a worker."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.memory import require_memory
from mosaik_digmm.common.calendar import calendar_note
from mosaik_digmm.common.clock import Clock, in_hours, require_zoned_data
from mosaik_digmm.common.kinds import number_kinds
from mosaik_digmm.common.series import WindData, at_step
from mosaik_digmm.common.steps import newest
from mosaik_digmm.common.time_series import on_steps, one_series
from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.grid.control import DesignCase
from mosaik_digmm.network.graph import GraphLike, build_graph, named_edges
from mosaik_digmm.network.owners import EACH, Owners, OwnersLike, checked_owners
from mosaik_digmm.network.transport import Transport
from mosaik_digmm.providers.table import Offers, Providers
from mosaik_digmm.reserve.expectation import expected_price, expected_prices
from mosaik_digmm.reserve.price_sets import PriceSet, price_sets
from mosaik_digmm.reserve.prices import (
    DIRECTIONS,
    PRICE_CELLS,
    Price,
    Prices,
    known_afterwards,
    trading_prices,
)
from mosaik_digmm.reserve.reliability import history_hours_needed
from mosaik_digmm.reserve.rule import (
    ReserveRule,
    follows_prices,
    nominal_reliability,
    rule_on_clock,
    storage_period,
)
from mosaik_digmm.reserve.storage import trajectories_needed
from mosaik_digmm.reserve.system import System
from mosaik_digmm.scenario import fingerprints, market_checks
from mosaik_digmm.scenario.keys import CURTAILMENT_PRICE, RunTable
from mosaik_digmm.scheme import gaps
from mosaik_digmm.scheme.effort import SIZE_REMEDY, joint_seconds
from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.private_sums import HIDDEN_AMONG
from mosaik_digmm.scheme.screen import counts_as_missing, fault_message, fault_table, faults_in
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.scheme.trajectories.schaake_shuffle import LEAST_TRAJECTORIES

if TYPE_CHECKING:
    from mosaik_digmm.grid.feeder import Feeder
    from mosaik_digmm.providers.deliverability import Deliverability

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the steps done and their total."""


_CELL_BYTES, _DRAW_BYTES = 750, 40  # at the peak, per site and step, and per site and draw
_MAX_SECONDS = 24 * 3600
LEARNING = "Learning the history (a first run also compiles)"


def no_progress(stage: str, done: int, total: int) -> None:
    pass


def result_rows(clock: Clock, run: RunTable, hours: int | None, end: int = 0) -> slice:
    """The steps of `hours` of results, or else of all before `end`."""
    first = max(clock.first_step, run.start_hour * clock.per_hour)
    return slice(first, first + hours * clock.per_hour if hours else end)


def require_room(
    settings: SchemeSettings, owners: Owners, rows: slice, run: RunTable, grid_draws: int = 0
) -> None:
    """Refuse a run whose results, at `rows` of the data, cannot fit or would not be waited for."""
    site_count = len(owners.of_site)
    steps, minutes = rows.stop - rows.start, settings.step_minutes
    hours, all_hours = (round(in_hours(count, minutes)) for count in (steps, rows.stop))
    draws = max(run.export_draws * steps, grid_draws * 24 * 60 // minutes)
    require_memory(
        site_count * (_CELL_BYTES * steps + _DRAW_BYTES * draws),
        f"A run of {site_count} sites, {hours:,} hours, {draws:,} draws",
        "Use fewer sites or hours, or export fewer draws.",
    )
    if (seconds := all_hours * joint_seconds(settings, owners)) > _MAX_SECONDS:
        raise InputError(
            f"The model '{settings.model}' would take about {seconds / 3600:,.0f} hours for "
            f"{site_count:,} sites and {all_hours:,} hours of data. {SIZE_REMEDY}"
        )


class GridSeries(NamedTuple):
    """By step, the factor on the loads and the profiles' levels; and what to know of the grid."""

    load_scale: np.ndarray
    levels: np.ndarray
    notes: list[str]


@dataclass(frozen=True)
class Study:
    name: str
    wind: WindData
    settings: SchemeSettings
    graph: GraphLike
    regions: dict[str, str] | None = None
    rule: ReserveRule = field(default_factory=ReserveRule)
    prices: Prices = field(default_factory=Prices)
    run: RunTable = field(default_factory=RunTable)
    feeder: "Feeder | None" = None
    load_scale: Price = 1.0
    draws: int = 0
    curtailment_price: Price = CURTAILMENT_PRICE
    warnings: list[str] = field(default_factory=list)  # given while it was read and checked
    files: set[str] = field(default_factory=set)  # that it was read from
    system: System | None = None
    chosen_rows: slice | None = None  # in place of those that `run` gives
    design_cases: dict[str, DesignCase] | None = None  # in place of the network's own
    network_name: str = ""
    given_owners: OwnersLike = None  # beside those that the data name
    issue_times: dict[str, pd.Series] = field(default_factory=dict)  # of series known ahead
    providers: Providers | None = None
    intraday_lead_hours: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "wind", at_step(self.wind, self.settings.step_minutes))
        object.__setattr__(self, "settings", self.settings.with_inputs(tuple(self.wind.inputs)))
        object.__setattr__(self, "rule", rule_on_clock(self.rule, self.settings.clock()))
        if self.prices.sites and len(self.price_sets) > 1 and self.settings.masks_sums(self.owners):
            # The fleet's total less one set's would be that of the rest, however few they are.
            settings = self.settings.model_copy(update={"fleet_sums": False})
            object.__setattr__(self, "settings", settings)

    @cached_property
    def owners(self) -> Owners:
        """A table goes over the data's owners site by site, and a word goes over them all."""
        sites = self.wind.sites
        given, listed = checked_owners(self.given_owners, sites), dict(self.wind.owners)
        if not isinstance(given, str):
            given = listed | (given or {})
        if not given and self.run.processes == "participants":
            given = EACH  # each process is one owner
        return self.settings.owners_of(sites, given)

    @cached_property
    def edges(self) -> list[tuple[str, str]]:
        sites = self.wind.sites
        return named_edges(build_graph(self.graph, sites, self.owners), sites)

    def check(self) -> "Study":
        """Raise now whatever would stop the run later."""
        self.require_data()
        require_zoned_data(self.settings.market_zone, self.times[0])
        _ = self.grid_series, self.curtailment_prices, storage_period(self.rule, self.clock)
        _ = self.price_table
        nominal = [nominal_reliability(self.rule, prices) for prices in self.expected_by_set]
        self._warn_of_short_history(np.max(nominal, axis=0))
        self.check_market()
        require_room(self.settings, self.owners, self.rows, self.run, self.draws)
        if self.system:
            self.system.units.losses_mw(self.times)
            self.system.imbalance_on(self.wind.actual_mw.index)
            self.system.is_single_loss(self.wind.kinds)
        if self.providers:
            _ = self.offers
        if self.feeder:
            self.feeder_with_providers()
        self.fleet()
        self._warn_of_split_owners()
        self.warn_of_absent_inputs()
        if len(suspects := self.suspects):
            warn(f"{fault_message(suspects)} All are in the table suspects (suspects.csv).")
        return self

    @cached_property
    def offers(self) -> Offers:
        assert self.providers is not None
        return self.providers.offers(self.times)

    def feeder_with_providers(self) -> "Feeder":
        from mosaik_digmm.providers.deliverability import with_providers  # imports pandapower

        assert self.feeder is not None
        return with_providers(self.feeder, self.providers) if self.providers else self.feeder

    def deliverability(self) -> "Deliverability | None":
        if not (self.feeder and self.providers):
            return None
        from mosaik_digmm.providers.deliverability import Deliverability

        return Deliverability(self.feeder, self.providers)

    @property
    def weighs_prices(self) -> list[bool]:
        """For up and for down reserve, whether a decision needs the prices."""
        return [True, True] if self.providers else follows_prices(self.rule)

    @cached_property
    def price_sets(self) -> list[PriceSet]:
        return price_sets(self.prices, self.wind.sites)

    @property
    def forms_every_total(self) -> bool:
        """False if in some pool the owners each work alone, and it holds their summed reserves."""
        if not self.settings.masks_sums(self.owners):
            return True
        if len(self.price_sets) == 1 and not self.settings.fleet_sums:
            return False
        counts = (len(set(self.owners.of_site[one.columns])) for one in self.price_sets)
        return all(
            count == 1 or count >= self.settings.colluders + HIDDEN_AMONG for count in counts
        )

    @cached_property
    def price_table(self) -> np.ndarray:
        """Those that are paid (kind, direction, step, set). An update adds its own kind."""
        tables = []
        for one in self.price_sets:
            table = one.prices.table(self.times)
            if self.intraday_lead_hours is not None:
                table = np.concatenate([table, trading_prices(one.prices, self.times)[None]])
            tables.append(table)
        return np.stack(tables, axis=-1)

    @cached_property
    def expected_by_set(self) -> list[np.ndarray]:
        """(kind, direction, step) as they stand at each decision, where the rule needs them."""
        given = self.clock, self.steps, self.weighs_prices
        return [expected_prices(one.prices, *given) for one in self.price_sets]

    @property
    def expected_prices(self) -> np.ndarray:
        """The first set's, for what has only one."""
        return self.expected_by_set[0]

    def expected_spreads(self, steps: range) -> np.ndarray:
        """What a MWh of error (direction, step, site) will cost, if the schedule needs that."""
        spreads = np.full((len(DIRECTIONS), len(steps), len(self.wind.sites)), np.nan)
        if self.rule.schedule != "cheapest":
            return spreads
        for one, (d, way) in itertools.product(self.price_sets, enumerate(DIRECTIONS)):
            # The steps may lie in the history, which needs no prices.
            fill = "previous" if one.prices.fill is None else one.prices.fill
            prices = replace(one.prices, fill=fill)
            expected = expected_price(prices, PRICE_CELLS[f"shortfall_{way}"], self.clock, steps)
            spreads[d][:, one.columns] = expected[:, None]
        return spreads

    def known_afterwards(self, prices: Prices) -> list[str]:
        """The series among a set's prices for which decisions take the mean of the past."""
        names = []
        for directed, cell in PRICE_CELLS.items():
            sets_schedule = self.rule.schedule == "cheapest" and directed.startswith("shortfall")
            if sets_schedule or self.weighs_prices[cell[1]]:
                names += known_afterwards(prices, cell)
        return list(dict.fromkeys(names))

    @property
    def prices_known_afterwards(self) -> list[str]:
        names = (name for one in self.price_sets for name in self.known_afterwards(one.prices))
        return list(dict.fromkeys(names))

    def check_market(self) -> None:
        market_checks.check_market(self)
        market_checks.check_known_ahead(self)
        market_checks.warn_of_energy_price_as_shortfall(self)

    def _warn_of_split_owners(self) -> None:
        listed = list(self.wind.owners.values())
        if self.owners.given == EACH and len(set(listed)) < len(listed):
            warn(
                "With owners = 'each', every site counts as its own owner, although the site table "
                "gives some the same. To count those, set owners = {}."
            )

    def _warn_of_short_history(self, nominal: np.ndarray) -> None:
        level = np.median(nominal, axis=1).max()  # the cheapest level varies with the prices
        learnt_hours = self.hours_of(self.clock.due(self.rows.start) + 1)
        if learnt_hours < (needed_hours := history_hours_needed(level)):
            exceedances = learnt_hours * (1 - level)
            warn(
                f"A reliability of {100 * level:.6g} % is more than {learnt_hours:,.0f} hours of "
                f"history can support: a site is expected to exceed it {exceedances:.2g} times in "
                f"them. Give history_hours of {needed_hours:,} or more, or ask for less."
            )

    def require_data(self) -> None:
        if self.wind.actual_mw.empty:
            raise InputError("The data have no rows. Give more data.")
        first, minutes = self.rows.start, self.settings.step_minutes
        needed = self.rows.stop if self.run.hours else first + 1
        for what, is_given in (
            ("power", self.wind.actual_mw.notna()),
            ("forecast", self._is_foreseen),
        ):
            filled = np.flatnonzero(is_given.any(axis=1))
            if (steps := filled[-1] + 1 if len(filled) else 0) < needed:
                had, whole, history, results = (
                    f"{in_hours(count, minutes):g}"
                    for count in (steps, needed, first, needed - first)
                )
                raise InputError(
                    f"The {what} data end early: they have {had} hours, and {whole} are needed "
                    f"({history} for the history and the lead, then {results} of results). "
                    "Shorten the history or the run, or give more data."
                )
        self._require_forecasts()

    @cached_property
    def _is_foreseen(self) -> np.ndarray:
        """Where (step, site) the data have a forecast or an input, whenever that was issued."""
        tables = (
            one if one.index.nlevels == 1 else newest(one) for one in self.wind.inputs.values()
        )
        index = self.wind.actual_mw.index
        return np.any(
            [np.isfinite(one.reindex(index)) for one in (self.wind.forecast_mw, *tables)], axis=0
        )

    def warn_of_absent_inputs(self) -> None:
        """Name those that a site lacks for some hours of the results."""
        given = self.observations().during(self.rows.start, self.rows.stop)
        gaps.warn_of_absent_inputs(given, self.wind.sites, self.clock, self.settings.inputs)

    def _require_forecasts(self) -> None:
        is_given = self._is_foreseen[self.rows]
        if not is_given.any():
            raise InputError(
                f"No site has a forecast from {self.times[0]} to {self.times[-1]}, the hours of "
                "results. Choose other hours, or fill the gap."
            )
        late = ~self.observations().is_foreseen[self.rows] & is_given
        if late.any():
            row = late.any(axis=1).argmax()
            decided = self.clock.decision_times(self.steps[row : row + 1])[0]
            example = f"as for {self.times[row]}, which is decided at {decided}"
            remedy = "Give earlier issues, or choose a later gate or a shorter lead."
            if (share := late.sum() / is_given.sum()) == 1:
                raise InputError(
                    f"Every forecast is issued after its decision, {example}. {remedy}"
                )
            warn(
                f"{100 * share:.3g} % of the forecasts are issued only after their decision, "
                f"{example}. Those steps get no reserve. {remedy}"
            )

    @cached_property
    def clock(self) -> Clock:
        return self.settings.clock(self.wind.actual_mw.index[0])

    @cached_property
    def rows(self) -> slice:
        """Where the steps of results lie in the data."""
        return self.chosen_rows or result_rows(
            self.clock, self.run, self.run.hours, len(self.wind.actual_mw)
        )

    @property
    def steps(self) -> range:
        return range(self.rows.start, self.rows.stop)

    @property
    def trajectories(self) -> int:
        """How many are drawn. The export and the grid's risk take the first of them."""
        for_storage = trajectories_needed(self.rule.storage_reliability)
        return max(LEAST_TRAJECTORIES, for_storage, self.draws, self.run.export_draws)

    def hours_of(self, steps: float) -> float:
        return in_hours(steps, self.settings.step_minutes)

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        return self.wind.actual_mw.index[self.rows]

    @cached_property
    def grid_series(self) -> GridSeries:
        return self.grid_series_at(self.times)

    def grid_series_at(self, times: pd.DatetimeIndex) -> GridSeries:
        step, levels, notes = self.clock.step_length, np.zeros((len(times), 0)), list[str]()
        if self.feeder:
            levels, notes = self.feeder._series.levels(times, step, self.settings.market_zone)
            notes += self.feeder._notes()
        if isinstance(self.load_scale, pd.Series):
            profile = one_series(self.load_scale, times, "The load profile")
            laid = profile.on_steps(times, step, any_year=True)
            load_scale = laid.values[:, 0]
            if laid.other_years:
                notes.append(calendar_note(profile.what, laid.other_years))
        else:
            load_scale = on_steps(self.load_scale, times, "The load profile")
        if (load_scale < 0).any():
            raise InputError("The load profile is negative. Give factors of 0 or more.")
        return GridSeries(load_scale, levels, notes)

    @cached_property
    def curtailment_prices(self) -> np.ndarray:
        return self.curtailment_prices_at(self.times)

    def curtailment_prices_at(self, times: pd.DatetimeIndex) -> np.ndarray:
        what, remedy = "curtailment_price", " Or set prices.fill."
        return on_steps(self.curtailment_price, times, what, self.prices.fill, remedy)

    @property
    def step_ratings_mw(self) -> np.ndarray:
        """The ratings (step, site) in all rows of the data, whether they vary or not."""
        given = self.wind.rating_mw.to_numpy(float) if self.ratings_mw is None else self.ratings_mw
        return np.broadcast_to(given, self.wind.actual_mw.shape)

    @cached_property
    def ratings_mw(self) -> np.ndarray | None:
        """The ratings (step, site) in all rows of the data, if they are a series."""
        ratings = self.wind.rating_series_mw
        return None if ratings is None else ratings.to_numpy(float)

    @cached_property
    def curtailed(self) -> np.ndarray | None:
        """The flags (step, site) in all rows of the data, if any are given."""
        return None if self.wind.curtailed is None else self.wind.curtailed.to_numpy(bool)

    @cached_property
    def unflagged_power_mw(self) -> np.ndarray:
        """The power (step, site) in all rows of the data, and NaN where it was curtailed."""
        power_mw = self.wind.actual_mw.to_numpy(float)
        return power_mw if self.curtailed is None else np.where(self.curtailed, np.nan, power_mw)

    @cached_property
    def faults(self) -> np.ndarray:
        """What the screen finds (step, site) in all rows of the data."""
        if not self.settings.screen:
            return np.zeros(self.wind.actual_mw.shape, np.int8)
        kind = number_kinds(self.wind.kinds, self.wind.sites)
        return faults_in(Observations.of(self.wind, self.clock), kind, self.clock)

    @property
    def suspects(self) -> pd.DataFrame:
        """The same as a table, from the history to the end of the results."""
        faults = self.faults[: self.rows.stop]
        return fault_table(faults, self.wind.actual_mw.index, self.wind.sites)

    @property
    def screened_power_mw(self) -> np.ndarray:
        return np.where(counts_as_missing(self.faults), np.nan, self.unflagged_power_mw)

    def observations(self) -> Observations:
        """All that the fleet is given, from the history to the end of the results."""
        return Observations.of(self.wind, self.clock).during(0, self.rows.stop)

    def fleet(self, transport: Transport | None = None) -> Fleet:
        settings = self.settings
        network = settings.network(
            self.wind.sites, self.edges, self.owners.given, transport=transport
        )
        rating_mw = self.wind.rating_mw.to_numpy(float)
        return Fleet(network, rating_mw, settings, self.regions, self.clock.start, self.wind.kinds)

    @cached_property
    def fingerprint(self) -> str:
        return fingerprints.fingerprint(self)
