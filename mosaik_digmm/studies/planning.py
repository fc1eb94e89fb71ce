"""The stages of a hosting study, on the measured steps of a scenario."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.common.unit_evidence import require_mw
from mosaik_digmm.errors import DigmmError, InputError, suggest, warn
from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.grid.checks import name_rows
from mosaik_digmm.grid.connections import losses_by_connection
from mosaik_digmm.grid.design import in_design_case, own_design_cases
from mosaik_digmm.grid.elements import motor_powers
from mosaik_digmm.grid.feeder import Feeder
from mosaik_digmm.grid.hosting import (
    BOTTLENECKS,
    HostingLimit,
    bottlenecks,
    hosting_map,
    worst_case,
)
from mosaik_digmm.grid.limits import COLLAPSE
from mosaik_digmm.grid.model import TOLERATED_WORSENING, GridModel
from mosaik_digmm.grid.profiles import is_off
from mosaik_digmm.grid.reference import LOAD_PHASES
from mosaik_digmm.grid.sizing import Size, Sizing, Target
from mosaik_digmm.grid.verification import check_by_runpp
from mosaik_digmm.report.wording import number, percent
from mosaik_digmm.results.hosting import HostingTables
from mosaik_digmm.results.outcomes import fed_mw
from mosaik_digmm.scenario.checks import require_data
from mosaik_digmm.scenario.study import GridSeries, Progress, Study
from mosaik_digmm.studies.assumptions import assumptions

_FEW_HOURS = 10  # beyond the limits, from which on the risk is more than one or two storms
_NEARLY_A_YEAR_DAYS = 350  # a year with a few gaps has all its seasons
_SIZING_PASSES = 7  # over the steps, as the sizing and the worst case take on SimBench's grids


@contextlib.contextmanager
def _keeping_the_sizing(loss: str) -> Iterator[None]:
    """Turn the refusal of a later stage into a warning."""
    try:
        yield
    except DigmmError as error:
        warn(f"{loss}. {error}")


class Planning:
    """The feeder has one more site than the study, at 0 MW but in the map."""

    def __init__(
        self, study: Study, fixed: Sequence[str], map_site: str | None, with_map: bool
    ) -> None:
        assert study.feeder is not None
        wind, feeder, self._study = study.wind, study.feeder, study
        require_mw(wind, wind.sites, study.settings.screen)
        generators = [site for site in wind.sites if wind.kinds[site] != "load"]
        named = [*fixed, map_site] if map_site else fixed
        for site in named:
            if site not in generators:
                raise InputError(f"'{site}' is no generating site. {suggest(site, generators)}")
        self._fixed_mw = {site: float(wind.rating_mw[site]) for site in fixed}
        self._sized = [site for site in generators if site not in fixed]
        if not (self._sized or with_map):
            raise InputError("Every generator is fixed. Leave one to be sized, or ask for the map.")
        self._with_map = with_map
        self.map_site = like = map_site or (self._sized or generators)[0]
        if with_map and not wind.rating_mw[like]:
            raise InputError(f"'{like}' is rated 0. Choose another site for the map.")
        self._sites = np.append(np.isin(wind.sites, self._sized), False)
        new = max(wind.sites, key=len) + "+"
        modes = {site: feeder.control.mode(site) for site in generators}
        order = feeder.connection_order
        self._grid = GridModel(
            replace(
                feeder,
                buses={**feeder.buses, new: feeder.buses[like]},
                kinds={**wind.kinds, new: wind.kinds[like]},
                control=feeder.control.model_copy(update={"reactive": modes | {new: modes[like]}}),
                connection_order=order and [*order, new],
                priority=feeder.priority and {**feeder.priority, new: 0},
            )
        )
        self._grid.flow.stops_near_collapse = True
        self._grid.is_new = self._grid.is_generator & ~np.isin([*wind.sites, new], fixed)
        self._notes = [*wind.origin]
        self._notes += [f"The load '{s}' stays as it is" for s in wind.sites if s not in generators]
        self._cases = self._measured()

    def _steps(self) -> tuple[slice, GridSeries]:
        """No model is learnt, so the history counts too, unless the run or a profile says not."""
        study, times = self._study, self._study.wind.actual_mw.index
        if not (study.run.hours or study.run.start_hour):
            try:
                return slice(None), study.grid_series_at(times)
            except InputError:
                if study.rows.start >= len(times):
                    raise
        require_data(study)
        return study.rows, study.grid_series

    def _measured(self) -> Cases:
        study, (rows, series) = self._study, self._steps()
        wind, rating_mw = study.wind, study.wind.rating_mw.to_numpy(float)
        infeed_mw, in_force_mw = fed_mw(study, rows, uncurtailed=True), study.step_ratings_mw[rows]
        # A generator that has grown is planned at its full rating. While it is rated 0, its wind
        # is unknown, and must not pass for a calm.
        unrated = np.where(rating_mw > 0, np.nan, 1)
        growth = rating_mw / np.where(in_force_mw > 0, in_force_mw, unrated)
        infeed_mw = infeed_mw * np.where(wind.is_load, 1.0, growth)
        if not (known := ~np.isnan(infeed_mw).any(axis=1)).any():
            raise InputError("No step has a power or a forecast for every site. Fill the gaps.")
        self._times = times = wind.actual_mw.index[rows][known]
        self._days = (times - times[0]).days.to_numpy()
        self._day_count = len(np.unique(self._days))
        self._notes.append(f"Sized on {len(times):,} measured steps from {times[0]} to {times[-1]}")
        if standing_in := np.isnan(study.unflagged_power_mw[rows][known]).any(axis=1).sum():
            self._notes.append(
                f"In {standing_in:,} of them a forecast stands in for a missing or curtailed power"
            )
        if not known.all():
            self._notes.append(
                f"{(~known).sum():,} steps lack some site's data or rating, and are left out"
            )
        self._notes += series.notes
        return self._grid.cases(
            np.pad(infeed_mw[known], ((0, 0), (0, 1))),
            np.append(rating_mw, 0.0),
            series.load_scale[known],
            series.levels[known],
        )

    def _limit(
        self,
        grid: GridModel,
        size: Size,
        ends: tuple[float, float] | None = None,
        rule: str | None = None,
    ) -> HostingLimit:
        """A size on this `grid`, checked by runpp. `ends` are the factors of its interval."""
        check = check_by_runpp(grid, size, self._sites, rule)
        if check and not check.holds:
            warn(
                f"pandapower's runpp does not confirm the capacity that is bound by {check.limit}. "
                "Check that case with pandapower before you plan on it."
            )
        ratings_mw, limits = self._study.wind.rating_mw[self._sized], self._grid.limits
        low, high = ends or (size.factor, size.factor)
        return HostingLimit(
            (size.factor * ratings_mw).to_dict(),
            size.factor * ratings_mw.sum(),
            size.risk,
            limits.name(size.limit, size.contingency) if self._sized else "no site is sized",
            size.curtailed_share,
            low * ratings_mw.sum(),
            high * ratings_mw.sum(),
            limits.outage(size.contingency),
            check,
        )

    @contextlib.contextmanager
    def _showing(self, stage: str, passes: int, progress: Progress) -> Iterator[None]:
        """A search has no known end, so progress is against its usual passes over the steps."""
        total, solved = passes * self._cases.size, 0

        def count(cases: int) -> None:
            nonlocal solved
            solved += cases
            progress(stage, min(solved, total - 1), total)

        self._grid.on_solved = count
        count(0)
        try:
            yield
        finally:
            self._grid.on_solved = lambda cases: None
        progress(stage, total, total)

    def sized(self, target: Target, progress: Progress) -> HostingTables:
        grid, cases, sites = self._grid, self._cases, self._sites
        grid.warn_of_wait(_SIZING_PASSES * cases.size)
        with self._showing("Sizing", _SIZING_PASSES, progress):
            self._sizing = sizing = Sizing(grid, cases, sites)
            size = worst = Size(0.0, 0.0, None, COLLAPSE)
            ends = None
            if self._sized:
                size = sizing.largest(target)
                ends = sizing.interval(target, size, self._days)
                with _keeping_the_sizing("The worst case is taken as 0 MW"):
                    worst = worst_case(grid, cases, sites)
                if worst.factor > size.factor:  # a measured step is worse than any corner
                    strict = sizing.largest(Target(0))
                    worst = strict._replace(factor=min(strict.factor, size.factor))
        self._size, beyond = size, _beyond_without(sizing)
        self._warn_of_answer(target, beyond)
        _warn_of_operating_state(grid.feeder, cases)
        return HostingTables(
            risk=size.risk if target.rule else target.share,
            draws=cases.size,
            at_risk=self._limit(grid, size, ends, target.rule),
            worst_case=self._limit(grid, worst),
            data=self._notes,
            budget=target.share if target.rule else None,
            fixed_mw=self._fixed_mw,
            beyond_without=beyond,
            assumptions=assumptions(self._study, cases, self._times, self._day_count),
            covers_a_year=self._day_count >= _NEARLY_A_YEAR_DAYS,
            islanded_buses={
                f"{table} {index}": sorted(buses)
                for (table, index), buses in grid.feeder._islands.items()
            },
            _study=self._study,
        )

    def design_cases(
        self, progress: Progress
    ) -> tuple[dict[str, HostingLimit], pd.DataFrame | None]:
        """The limit in each case in which the sized DWGs run, and a table of them."""
        cases, limits, rows = self._study.design_cases, dict[str, HostingLimit](), []
        if cases is None:
            cases = own_design_cases(self._grid.feeder.net)
        kinds = {self._study.wind.kinds[site] for site in self._sized}
        for done, (name, case) in enumerate(cases.items()):
            progress("Design cases", done, len(cases))
            row: dict[str, Any] = {"case": name, **case.factors()}
            row["slack_vm_pu"] = case.slack_vm_pu or np.nan
            with _keeping_the_sizing(f"The design case '{name}' is left out"):
                grid, one = in_design_case(self._grid, self._cases.rating_mw[0], case)
                sizing = Sizing(grid, one, self._sites)
                row |= {
                    "total_mw": np.nan,
                    "binding": "none, as the DWGs do not run",
                    "runpp_holds": None,
                }
                if any(case.factors()[kind] for kind in kinds):
                    limits[name] = self._limit(grid, sizing.largest(Target(0)))
                    row |= {"total_mw": limits[name].total_mw, "binding": limits[name].binding}
                    check = limits[name].runpp
                    row["runpp_holds"] = check and check.holds
                broken = _beyond_without(sizing)["limit"]
                rows.append(row | {"broken_without": broken})
                if broken:
                    warn(
                        f"The design case '{name}' has {broken} even with no new wind. What it "
                        "allows is only what does not make that noticeably worse."
                    )
            progress("Design cases", done + 1, len(cases))
        return limits, pd.DataFrame(rows) if rows else None

    def connections(self, target: Target, progress: Progress) -> pd.DataFrame | None:
        """What each sized DWG loses at the budget's ratings. This follows `sized`."""
        study = self._study
        if not (target.rule and self._sized):
            return None
        with _keeping_the_sizing("The losses of each connection are left out"):
            prices = study.curtailment_prices_at(self._times)
            cases = self._cases.scaled(self._sites, self._size.factor)
            with self._showing("Connections", len(self._sized), progress):
                return losses_by_connection(
                    self._grid, cases, self._sites, study.hours_of(1), prices
                )
        return None

    def bottlenecks_and_map(
        self, target: Target, progress: Progress
    ) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
        """These follow `sized`."""
        if not self._grid.flow.is_fast:
            warn("Without the fast power flow, the bottlenecks and the map are left out.")
            return None, None
        ranked, table = [], None
        if self._sized:
            with _keeping_the_sizing("The search for bottlenecks ends early, as it lifts limits"):
                for row in bottlenecks(self._sizing, target, self._size):
                    ranked.append(row)
                    progress("Bottlenecks", len(ranked), BOTTLENECKS)
        if self._with_map:
            with _keeping_the_sizing("The map is left out"):
                table = self._map(self._sizing, target, progress)
        return pd.DataFrame(ranked) if ranked else None, table

    def _warn_of_answer(self, target: Target, beyond: dict[str, Any]) -> None:
        if beyond["share"]:
            warn(
                "With no new wind, the feeder is already beyond its limits "
                f"{percent(beyond['share'])} of the time, most often with {beyond['limit']}. Such "
                "a step counts against new wind only where that makes it worse by more than "
                f"{100 * TOLERATED_WORSENING:g} % of the limit, which for a voltage is about "
                f"{TOLERATED_WORSENING:g} p.u. Check the limits, the profiles and the taps."
            )
        hours = self._study.hours_of(self._cases.size)
        if (days := self._day_count) < _NEARLY_A_YEAR_DAYS:
            warn(
                f"The data cover less than a year ({days} of 365 days). Another season may host "
                "much less, and the interval cannot know of it. Give a year or more."
            )
        if not target.rule and target.share * hours < _FEW_HOURS:
            warn(
                f"A risk of {percent(target.share)} is {target.share * hours:.2g} of the "
                f"{hours:,.0f} hours measured, so the answer rests on a storm or two. Give "
                f"{_FEW_HOURS / target.share:,.0f} hours or more, or plan on the worst case."
            )
        if target.rule and self._fixed_mw:
            self._notes.append("The fixed DWGs are never curtailed, whatever their priority")
        if not target.rule and self._grid.feeder.curtailment != "none":
            self._notes.append("The risk is that before curtailment. Give a budget to plan with it")

    def _map(self, sizing: Sizing, target: Target, progress: Progress) -> pd.DataFrame:
        like = self._study.wind.sites.index(self.map_site)
        cases = self._cases.scaled(self._sites, 0)
        cases.infeed_mw[:, -1] = self._cases.infeed_mw[:, like] / self._cases.rating_mw[0, like]
        cases.rating_mw[:, -1] = 1.0
        is_new = np.arange(len(self._sites)) == len(self._sites) - 1
        of_new = Sizing(self._grid, cases, is_new, sizing.allowance)
        table = hosting_map(of_new, target, self._days, lambda *done: progress("Map", *done))
        if unconfirmed := (~table.runpp_holds).sum():
            warn(
                f"pandapower's runpp does not confirm {unconfirmed} of the map's capacities. See "
                "runpp_holds in hosting_map.csv."
            )
        return table


def _beyond_without(sizing: Sizing) -> dict[str, Any]:
    """The share of steps beyond a limit with no new wind, and the limit broken most often."""
    beyond = sizing.allowance > TOLERATED_WORSENING
    limit = sizing.grid.limits.name(beyond.sum(axis=0).argmax()) if beyond.nnz else None
    return {"share": float((beyond.sum(axis=1) > 0).mean()), "limit": limit}


def _warn_of_operating_state(feeder: Feeder, cases: Cases) -> None:
    """Networks are often saved at peak load and with no generation, where they host the most."""
    net, drives, steady_mw = feeder.net, feeder._series.drives, 0.0
    for table, phases in LOAD_PHASES.items():
        for index, load in net[table].to_dict("index").items():
            if load["in_service"] and (table, "p_mw", index) not in drives:
                steady_mw += load["scaling"] * sum(load[f"p{phase}_mw"] for phase in phases)
    steady_mw += (motor_powers(net).p_mw * net.motor.scaling)[~is_off(net.motor)].sum()
    steady_mw *= cases.load_scale[0]
    if steady_mw > 0 and not np.ptp(cases.load_scale):
        warn(
            f"{number(steady_mw)} MW of load is constant, in the worst case too. A feeder hosts "
            "less when its load is low. Give grid.load_profile or [grid.profiles], or set "
            "grid.load_scale to the lowest load."
        )
    for table in ("sgen", "gen"):
        if (off := is_off(net[table]) & (net[table].p_mw > 0)).any():
            warn(
                f"{number(net[table].p_mw[off].sum())} MW of existing generation is switched off, "
                f"in the worst case too: {name_rows(net, table, off)} is out of service or has "
                "scaling = 0. A feeder hosts less when that runs. Switch it on in the network."
            )
