"""The scheme as a plain library: arrays or DataFrames in, distributions out."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mosaik_digmm._plumbing.memory import require_memory
from mosaik_digmm._plumbing.settings import marked_default
from mosaik_digmm._plumbing.stateful import within
from mosaik_digmm.common.clock import Clock, in_hours
from mosaik_digmm.common.kind_evidence import require_kinds
from mosaik_digmm.common.kinds import GivenKinds, kinds_by_site
from mosaik_digmm.errors import InputError, listing, suggest, warn
from mosaik_digmm.network.graph import GraphLike
from mosaik_digmm.network.owners import EACH, OwnersLike, owner_name
from mosaik_digmm.network.transport import Traffic
from mosaik_digmm.scheme import arrivals, membership
from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.intake import Intake
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.scheme.screen import fault_message
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.scheme.state import TRAJECTORIES, FilePath, SavedState, restore_state, save_state
from mosaik_digmm.scheme.tables import is_stamped, named_inputs, one_step, with_quantiles
from mosaik_digmm.scheme.trajectories.schaake_shuffle import SchaakeShuffle

_DEFAULT_LEAD_HOURS = marked_default(24)


class Scheme:
    """All MPs of a communication graph, learning their forecast errors step by step.

    Parameters
    ----------
    rating_mw
        Each site's rating, by name. Arrays of values follow this order.
    model
        "refined", "private", "paper" or "alone", or the baselines "marginal", "bins" and
        "persistence". "given" takes the given quantiles alone, calibrated.
    lead_hours
        The distribution for time t uses the power of steps that start by t - lead_hours: a
        multiple of the step, up to 48.
    history_hours
        The first hours given are history, and yield no distributions. With 0, the scheme starts
        cold and is ready after a week.
    window_hours
        The distribution for time t uses forecasts up to t + window_hours.
    graph
        "ring", "path", "star", "complete", "random", pairs of sites, or a networkx graph.
    consensus
        "tree" (exact), "chebyshev" or "average" (the paper's).
    regions
        Each site's region, for the sums between owners. By default the fleet is one region.
    mixture, faults
        The keys of a scenario's tables [scheme.mixture] and [scheme.faults].
    colluders
        How many owners that pool what they hear the masked sums withstand, in every step.
    fleet_sums
        If false, the owners form no sum of power or forecasts, and the pool has no distribution.
    step_minutes
        5, 10, 15, 20, 30 or 60. Settings in hours stay in hours.
    gate, market_zone
        In place of a lead: all steps of a day in the market's zone are predicted at the gate, such
        as "11:00", on the day before, from the power measured by then.
    kinds
        "wind", "solar" or "load", by site or for all. A site with none is wind, and a history of
        it that is plainly solar or a load is refused. A load's power is given as a positive
        number, and its distribution is that of a negative infeed.
    meter_delay_hours
        How much later than the lead or the gate allows each measurement may be used, up to 168.
    screen
        Whether fill values, other units, stuck values and long runs of zeros are named in a
        warning and kept from being learnt.
    inputs
        The names of further series that are known at the decision. "u..." and "v..." with the same
        ending are a wind vector in m/s, "speed..." is in m/s, "direction..." in degrees and
        "forecast..." in MW. Any other is a plain number.
    owners
        Each site's owner, or "each" if every site is its own. Sites of one owner share everything,
        and between owners only masked sums cross. Sites with no owner named are yours, or with
        the model "private" each its own.
    given_levels
        The levels of quantiles of power that come from elsewhere, such as [0.1, 0.5, 0.9]. They
        are calibrated, and combined with the model's own.

    Examples
    --------
    >>> import mosaik_digmm as digmm
    >>> wind = digmm.synthetic_wind(3, 1200)
    >>> scheme = digmm.Scheme(wind.rating_mw, lead_hours=24)
    >>> past = scheme.run(wind.forecast_mw, wind.actual_mw, until="2024-02-19")
    >>> tomorrow = scheme.predict(wind.forecast_mw.loc["2024-02-19"])
    >>> up_mw, down_mw = digmm.required_reserve(tomorrow.errors, 0.99)
    >>> up_mw.shape
    (24, 3)
    """

    def __init__(
        self,
        rating_mw: Mapping[str, float] | pd.Series,
        *,
        model: str = "refined",
        lead_hours: float | None = _DEFAULT_LEAD_HOURS,
        history_hours: int = 960,
        window_hours: int = 3,
        graph: GraphLike = "ring",
        consensus: str = "tree",
        regions: Mapping[str, str] | None = None,
        mixture: Mapping[str, Any] | None = None,
        faults: Mapping[str, Any] | None = None,
        colluders: int = 1,
        step_minutes: int = 60,
        gate: str | None = None,
        market_zone: str | None = None,
        kinds: GivenKinds = None,
        meter_delay_hours: float = 0,
        screen: bool = True,
        inputs: Sequence[str] = (),
        owners: OwnersLike = None,
        given_levels: Sequence[float] = (),
        fleet_sums: bool = True,
    ) -> None:
        if not isinstance(rating_mw, Mapping | pd.Series):
            raise InputError("Give rating_mw by site, as in {'north': 2.5, 'south': 3.0}.")
        tables: dict[str, Any] = {
            "mixture": mixture or {},
            "faults": faults or {},
            "inputs": inputs,
        }
        settings = SchemeSettings(
            model=model,
            lead_hours=None if lead_hours is _DEFAULT_LEAD_HOURS else lead_hours,
            history_hours=history_hours,
            window_hours=window_hours,
            consensus=consensus,
            colluders=colluders,
            fleet_sums=fleet_sums,
            step_minutes=step_minutes,
            gate=gate,
            market_zone=market_zone,
            meter_delay_hours=meter_delay_hours,
            screen=screen,
            **tables,
        )
        settings = settings.with_given_levels(given_levels)
        sites = [str(site) for site, _ in rating_mw.items()]
        network = settings.network(sites, graph, owners)
        kinds = kinds_by_site(kinds, sites)
        self._fleet = Fleet(
            network, one_step(rating_mw, sites, "rating_mw"), settings, regions, kinds=kinds
        )
        self._with_kind = set(kinds)  # the others' power must be wind's
        self._joined: dict[str, int] = {}  # the step of each newcomer that has given no history
        self._each_is_an_owner = network.owners.given == EACH or model == "private"
        self._shuffle = SchaakeShuffle(len(sites), settings.clock())

    @property
    def sites(self) -> list[str]:
        """Their names, in the order of all arrays."""
        return list(self._fleet.sites)

    @property
    def rating_mw(self) -> pd.Series:
        """By site, for the next step."""
        return pd.Series(self._fleet.rating_mw.copy(), self.sites, name="rating_mw")

    @property
    def kinds(self) -> dict[str, str]:
        """By site: "wind", "solar" or "load"."""
        return self._fleet.kinds

    @property
    def owners(self) -> dict[str, str]:
        """By site. "(unnamed)" stands for you."""
        return self._fleet.network.owners.by_site(self.sites)

    @property
    def hours_until_ready(self) -> float:
        """How many more hours yield no distribution; at most, while a gate awaits time stamps."""
        return in_hours(self._fleet.steps_until_ready, self._fleet.clock.step_minutes)

    @property
    def ready(self) -> bool:
        """Whether the next step yields a distribution."""
        return not self.hours_until_ready

    @property
    def next_time(self) -> pd.Timestamp | None:
        """The next step to be predicted, once `run` has been given time stamps."""
        clock = self._fleet.clock
        return None if clock.start is None else clock.time(self._fleet.step)

    @property
    def traffic(self) -> Traffic:
        """The rounds, messages and bytes so far."""
        return replace(self._fleet.network.traffic)

    def set_rating(self, site: str, rating_mw: float) -> None:
        """Change a site's rating from the next step on. What it has learnt in p.u. carries over.

        At 0 it gives no power, holds no reserve and learns nothing.
        """
        self._fleet.set_ratings(
            one_step(self.rating_mw.to_dict() | {str(site): rating_mw}, self.sites, "set_rating")
        )

    def add_site(
        self,
        site: str,
        rating_mw: float,
        *,
        kind: str | None = None,
        region: str | None = None,
        graph: GraphLike | None = None,
        owner: str | None = None,
    ) -> None:
        """Let a site join from the next step on, as the last of `sites`. It is ready at once.

        If the tables of the next `run` have its earlier forecasts and power, it learns from them.
        Without a `graph` for the whole new fleet, it is linked to the MPs with the fewest links,
        of as many owners. With no `owner`, it is like the scheme's other sites that have none.
        """
        site, regions = str(site), self._fleet.regions
        if site in self.sites:
            raise InputError(
                f"The scheme has a site '{site}' already. Give the new one another name."
            )
        if (regions or region) and region not in regions.values():
            choice = suggest(region, set(regions.values())) if regions else "Leave region out."
            raise InputError(
                f"A new site joins one of the scheme's regions, not {region!r}. {choice}"
            )
        self._change_sites(
            self.rating_mw.to_dict() | {site: rating_mw},
            self.kinds | {site: "wind" if kind is None else kind},
            regions | {site: region} if region else regions,
            self._owners_with(site, owner),
            membership.edges_with(self._fleet, site) if graph is None else graph,
        )
        if kind is None:
            self._with_kind.discard(site)
        else:
            self._with_kind.add(site)

    def _owners_with(self, site: str, owner: str | None) -> OwnersLike:
        given = self._fleet.network.owners.given
        name = owner_name(owner)
        if isinstance(given, dict):
            named = given
        elif not name:
            return given
        elif given == EACH:
            named = self.owners
        else:
            named = {}
        if self._each_is_an_owner:
            name = name or site
            if name in self.sites and name not in named.values():  # it joins that site
                named = {name: name} | named
        return named | {site: name}

    def remove_site(self, site: str, *, graph: GraphLike | None = None) -> None:
        """Let a site leave. Without a `graph` for the rest, its neighbours are linked."""
        if (site := str(site)) not in self.sites:
            raise InputError(f"There is no site '{site}' to remove. {suggest(site, self.sites)}")
        ratings, kinds, regions = (
            {name: value for name, value in table.items() if name != site}
            for table in (self.rating_mw, self.kinds, self._fleet.regions)
        )
        edges = membership.edges_without(self._fleet, site) if graph is None else graph
        owners = self._fleet.network.owners.given
        if isinstance(owners, dict):
            owners = {name: owner for name, owner in owners.items() if name != site}
        self._change_sites(ratings, kinds, regions, owners, edges)

    def _change_sites(
        self,
        ratings: dict[str, Any],
        kinds: dict[str, Any],
        regions: dict[str, Any],
        owners: OwnersLike,
        graph: GraphLike,
    ) -> None:
        old, sites = self._fleet, list(ratings)
        network = old.settings.network(sites, graph, owners)
        rating_mw = one_step(ratings, sites, "rating_mw")
        new = Fleet(network, rating_mw, old.settings, regions, old.clock.start, kinds)
        membership.carry_over(old, new)
        self._shuffle = self._shuffle.for_sites(*membership.kept_and_alike(old, new))
        newcomers = self._joined | {site: old.step for site in sites if site not in old.sites}
        self._joined = {site: step for site, step in newcomers.items() if site in sites}
        self._fleet = new

    def step(
        self,
        forecast_mw: ArrayLike | Mapping[str, float] | None,
        actual_mw: ArrayLike | Mapping[str, float] | None = None,
        ahead_mw: ArrayLike | pd.DataFrame | None = None,
        curtailed: ArrayLike | Mapping[str, bool] | None = None,
        draws: int = 0,
        inputs: Mapping[str, Any] | None = None,
        given_quantiles: ArrayLike | None = None,
    ) -> Prediction | None:
        """Predict the next step, or return None while not `ready`. NaN is a missing value.

        Parameters
        ----------
        forecast_mw, actual_mw
            (site,), or by name. The power is this same step's: the scheme holds it back until due.
        ahead_mw
            (step, site): the forecasts for the steps after it.
        curtailed
            (site,), or by name. The power of a site that is curtailed is not learnt.
        draws
            As for `run`.
        inputs
            By name: (site,), or (step, site) for this step and those after it.
        given_quantiles
            (site, level) in MW, by rising level.
        """
        fleet = self._fleet
        inputs = with_quantiles(inputs, given_quantiles, fleet.settings.inputs)
        given = arrivals.next_step(fleet, forecast_mw, actual_mw, ahead_mw, curtailed, inputs)
        found = self._predict(self._check(given, fleet.clock, draws), given.first, draws)
        return found.at(0) if len(found.degraded) else None

    def run(
        self,
        forecast_mw: ArrayLike | pd.DataFrame | None,
        actual_mw: ArrayLike | pd.DataFrame | None = None,
        *,
        until: pd.Timestamp | str | int | None = None,
        max_gap_hours: float | None = None,
        rating_mw: ArrayLike | pd.DataFrame | None = None,
        curtailed: ArrayLike | pd.DataFrame | None = None,
        draws: int = 0,
        inputs: Mapping[str, Any] | None = None,
        given_quantiles: ArrayLike | pd.DataFrame | None = None,
    ) -> Prediction:
        """Predict every new step, and learn each step's power when it is due.

        DataFrames with time stamps are placed by them: steps already predicted are passed over, and
        absent ones are missing. Other tables begin at the next step. A refusal changes nothing.

        Parameters
        ----------
        forecast_mw
            (step, site). With an `issue_time`, as a column or a level of the index, each step uses
            the newest issue at or before its decision: the gate, or its start less the lead.
        actual_mw
            (step, site). It may hold earlier steps that are not yet due.
        until
            The first step to leave out: a time, or without time stamps a number of rows.
        max_gap_hours
            Forecasts that skip more are refused. By default three days, or 300 in the first call.
        rating_mw
            (time, site), for growth and announced outages. A row holds until the site's next.
        curtailed
            Like `actual_mw`. Power is not learnt where this is above 0.
        draws
            How many trajectories over all sites and steps to draw. They go on in the next call that
            asks for as many. Their dependence is learnt with or without them.
        inputs
            By name, each like `forecast_mw`, or with one column for all sites. Where there is no
            forecast, or `forecast_mw` is None, reserve is held against one that is made from them.
        given_quantiles
            In MW: a table with the columns time, site, q0.1 and so on, and perhaps issue_time; or
            without time stamps (step, site, level). Their median serves where there is no forecast.
        """
        fleet = self._fleet
        inputs = with_quantiles(inputs, given_quantiles, fleet.settings.inputs)
        tables = {"forecast_mw": forecast_mw, "actual_mw": actual_mw}
        tables |= {"rating_mw": rating_mw, "curtailed": curtailed}
        further = named_inputs(inputs, fleet.settings.inputs, fleet.sites)
        tables |= further
        if forecast_mw is None and not further:
            raise InputError("There is nothing to predict from. Give forecast_mw, or inputs.")
        if not any(map(is_stamped, (forecast_mw, *further.values()))):
            given = arrivals.lined_up(fleet, tables, until)
            intake = self._check(given, fleet.clock, draws)
            arrivals.warn_of_gaps(fleet, intake.new, fleet.clock)
            return self._with_times(self._predict(intake, given.first, draws))

        stamped = arrivals.Stamped.read(fleet, tables)
        if max_gap_hours is None:
            max_gap_hours = arrivals.DAILY_GAP_HOURS if fleet.step else arrivals.HISTORY_GAP_HOURS
        coming = stamped.coming(fleet.step, max_gap_hours)
        taken = stamped.before(until, coming)
        waiting = fleet.replay.waiting(fleet.step, stamped.clock)
        given = stamped.observations(range(waiting.start, taken.stop))
        intake = self._check(given, stamped.clock, draws)
        intake.measured_until = stamped.check_meters(fleet, coming, intake.new)
        stamped.check_flags(fleet)
        arrivals.warn_of_gaps(fleet, intake.new, stamped.clock)
        firsts = self._first_steps_of_newcomers(stamped)
        if firsts:
            earlier_mw = stamped.observations(range(min(firsts.values()), taken.stop)).power_mw
            require_kinds(earlier_mw, fleet.sites, self._with_kind, fleet.clock.step_minutes)

        # Nothing has changed up to here, so a call that is refused leaves no trace.
        fleet.clock = stamped.clock
        if in_time := [site for site in firsts if self._joined[site] == fleet.step]:
            history = stamped.observations(range(min(map(firsts.__getitem__, in_time)), fleet.step))
            membership.learn_history(fleet, [fleet.sites.index(site) for site in in_time], history)
            # Their kept steps now have that history.
            intake = replace(fleet.check(given, fleet.clock), measured_until=intake.measured_until)
        self._joined = {site: step for site, step in self._joined.items() if site not in firsts}
        return self._with_times(self._predict(intake, given.first, draws))

    def predict(
        self,
        forecast_mw: ArrayLike | pd.DataFrame | None = None,
        inputs: Mapping[str, Any] | None = None,
        until: pd.Timestamp | str | int | None = None,
        *,
        rating_mw: ArrayLike | pd.DataFrame | None = None,
        draws: int = 0,
        given_quantiles: ArrayLike | pd.DataFrame | None = None,
    ) -> Prediction:
        """Give the distributions of the coming steps, and change nothing.

        It returns what `run` would with no further power, so it can be called again with revised
        forecasts. It reaches as far as they do, such as a week or a month. Beyond the lead the
        last measurements fade, and the band widens to that of the bare forecast.

        Parameters
        ----------
        forecast_mw, inputs, until, rating_mw, draws, given_quantiles
            As for `run`. Steps between the next and the first forecast are NaN.
        """
        return copy.deepcopy(self).run(
            forecast_mw,
            until=until,
            max_gap_hours=arrivals.HISTORY_GAP_HOURS,
            rating_mw=rating_mw,
            draws=draws,
            inputs=inputs,
            given_quantiles=given_quantiles,
        )

    def _check(self, given: Observations, clock: Clock, draws: int) -> Intake:
        fleet = self._fleet
        intake = fleet.check(given, clock)
        require_kinds(given.power_mw, fleet.sites, self._with_kind, clock.step_minutes)
        new_steps = len(intake.new.steps)
        _check_draws(draws, new_steps, fleet.sites)
        if (table := intake.suspects(fleet.sites, only_beginnings=new_steps == 1)) is not None:
            warn(fault_message(table))
        return intake

    def _first_steps_of_newcomers(self, stamped: arrivals.Stamped) -> dict[str, int]:
        """For those with power from before they joined. Warn if that comes too late."""
        if stamped.power is None:
            return {}
        firsts = {}
        for site, joined in self._joined.items():
            steps = stamped.steps_of(stamped.power)[stamped.power[site].notna()]
            if len(steps) and steps[0] < joined:
                firsts[site] = int(steps[0])
        if late := [site for site in firsts if self._joined[site] < self._fleet.step]:
            warn(
                f"The power of {listing(late, 5)} from before it joined is not learnt. Give a "
                "newcomer's history in the first run after add_site, or remove it and add it again."
            )
        return firsts

    def _predict(self, intake: Intake, first_revised: int, draws: int) -> Prediction:
        fleet, power_mw = self._fleet, intake.trusted_power_mw.T
        revised = range(first_revised, fleet.step)
        self._shuffle.revise(revised, power_mw[intake.rows(revised)])
        found = fleet.predict(intake)
        steps = range(fleet.step - len(found.degraded), fleet.step)
        drawn_mw = self._shuffle.advance(
            steps.start, found.errors, power_mw[intake.rows(steps)], fleet.clock.dues(steps), draws
        )
        return replace(found, scenarios_mw=drawn_mw) if draws else found

    def _with_times(self, found: Prediction) -> Prediction:
        clock, stop = self._fleet.clock, self._fleet.step
        steps = range(stop - len(found.degraded), stop)
        if clock.start is None:
            return replace(found, hours=pd.RangeIndex(steps, name="hour"))
        return replace(found, hours=clock.times(steps))

    def save(self, path: FilePath, site: str | None = None) -> None:
        """Save the whole state, or only what the MP `site` knows. An old file is replaced whole."""
        header = {"joined": self._joined, "each_is_an_owner": self._each_is_an_owner}
        if site is not None:  # the dependence rests on the data of all
            return save_state(self._fleet, path, str(site), header)
        trajectories = {TRAJECTORIES + name: array for name, array in self._shuffle.saved().items()}
        return save_state(self._fleet, path, None, header, trajectories)

    @classmethod
    def load(cls, path: FilePath, *more_paths: FilePath) -> "Scheme":
        """Load one whole state, or the files of all its MPs."""
        files = [SavedState.read(one) for one in (path, *more_paths)]
        header = files[0].header
        scheme = cls(
            dict.fromkeys(header["sites"], 1.0),
            graph=header["edges"],
            regions=header["regions"],
            owners=header["owners"],
            **header["settings"],
        )
        restore_state(scheme._fleet, files)
        scheme._with_kind = set(scheme.sites)  # they were learnt as those
        scheme._joined = header.get("joined", {})
        scheme._each_is_an_owner |= header.get("each_is_an_owner", False)
        if trajectories := within(files[0].arrays, TRAJECTORIES):
            try:
                scheme._shuffle.restore(trajectories)
            except (KeyError, IndexError, ValueError):
                raise InputError(
                    f"{path} was altered: its trajectories do not fit its settings."
                ) from None
        return scheme


def _check_draws(draws: int, steps: int, sites: list[str]) -> None:
    if not isinstance(draws, int | np.integer) or draws < 0:
        raise InputError(f"draws is {draws!r}. Give a whole number of scenarios, such as 100.")
    if draws:
        what = f"{draws:,} scenarios of {steps:,} steps"
        require_memory(8 * draws * steps * len(sites), what, "Ask for them a day at a time.")
