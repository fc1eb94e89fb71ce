"""A scenario with its files read: all that a run needs, ready to send to a worker."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.common.calendar import calendar_note
from mosaik_digmm.common.clock import Clock, in_hours
from mosaik_digmm.common.kinds import number_kinds
from mosaik_digmm.common.series import WindData, at_step
from mosaik_digmm.common.time_series import on_steps, one_series
from mosaik_digmm.errors import InputError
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
from mosaik_digmm.reserve.rule import (
    ReserveRule,
    follows_prices,
    rule_on_clock,
)
from mosaik_digmm.reserve.storage import trajectories_needed
from mosaik_digmm.reserve.system import System
from mosaik_digmm.scenario import fingerprints
from mosaik_digmm.scenario.keys import CURTAILMENT_PRICE, RunTable
from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.private_sums import HIDDEN_AMONG
from mosaik_digmm.scheme.screen import counts_as_missing, fault_table, faults_in
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.scheme.trajectories.schaake_shuffle import LEAST_TRAJECTORIES

if TYPE_CHECKING:
    from mosaik_digmm.grid.feeder import Feeder
    from mosaik_digmm.providers.deliverability import Deliverability

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the steps done and their total."""


LEARNING = "Learning the history (a first run also compiles)"


def no_progress(stage: str, done: int, total: int) -> None:
    pass


def result_rows(clock: Clock, run: RunTable, hours: int | None, end: int = 0) -> slice:
    """The steps of `hours` of results, or else of all before `end`."""
    first = max(clock.first_step, run.start_hour * clock.per_hour)
    return slice(first, first + hours * clock.per_hour if hours else end)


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
