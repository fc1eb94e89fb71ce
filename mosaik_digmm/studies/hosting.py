"""A hosting study: the largest ratings for a scenario's feeder, in the measured steps."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.atomic import write_atomic
from mosaik_digmm._plumbing.folder import refuse_overwriting, staged
from mosaik_digmm._plumbing.settings import marked_default
from mosaik_digmm._plumbing.threads import one_blas_thread
from mosaik_digmm._plumbing.writing import write_table
from mosaik_digmm.errors import DigmmError, InputError, recorded_warnings, suggest, warn
from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.grid.checks import name_rows
from mosaik_digmm.grid.connections import losses_by_connection
from mosaik_digmm.grid.design import in_design_case, own_design_cases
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
from mosaik_digmm.grid.sizing import Size, Sizing, Target, scaled
from mosaik_digmm.report.wording import number, percent
from mosaik_digmm.results.hosting import HOSTING_FILES, HOSTING_TABLES, HostingParts, HostingTables
from mosaik_digmm.results.outcomes import fed_mw
from mosaik_digmm.results.tables import write_json
from mosaik_digmm.scenario.loading import ScenarioFile
from mosaik_digmm.scenario.study import GridSeries, Progress, Study, no_progress

_DEFAULT_RISK = marked_default(0.01)
_FEW_HOURS = 10  # beyond the limits, from which on the risk is more than one or two storms
_NEARLY_A_YEAR_DAYS = 350  # a year with a few gaps has all its seasons
_SIZING_PASSES = 7  # over the steps, as the sizing and the worst case take on SimBench's grids
_UNFINISHED = (
    "The study has not got beyond the sizing, so the design cases and all else are lacking."
)


class Hosting(HostingTables):
    """The limit at the stated `risk` or `budget`, and that for the worst mix of wind and load.

    docs/reference/results.md explains the fields.
    """

    def write(self, out: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write hosting.json, the tables and report.html into the folder `out`."""
        from mosaik_digmm.report.page import render_hosting  # matplotlib is slow to import

        refuse_overwriting(Path(out), HOSTING_FILES[::-1], overwrite, self._study.files)
        with staged(Path(out), HOSTING_FILES, self._study.files) as stage:
            for name, part in HOSTING_TABLES.items():
                if (table := getattr(self, part)) is not None:
                    write_table(stage / name, table)
            write_atomic(stage / "report.html", render_hosting(self))
            write_json(stage / "hosting.json", asdict(self))


@one_blas_thread()
def hosting(
    scenario: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    risk: float = _DEFAULT_RISK,
    budget: float | None = None,
    fixed: Sequence[str] = (),
    with_map: bool = False,
    map_site: str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> Hosting:
    """Scale a scenario's generators together until the feeder takes no more. Loads stay.

    Parameters
    ----------
    scenario
        A TOML file, or the name of a bundled one.
    settings
        Values in place of its own, as in {"scheme.lead_hours": 1}.
    risk
        The share of the time that may be beyond the limits.
    budget
        In place of a risk: the share of their energy that may have to be curtailed.
    fixed
        Sites that stay as they are.
    with_map, map_site
        Whether to find the largest single new DWG at each bus, beside the fixed ones, and the site
        whose wind and control it has.
    out, overwrite
        A folder that gets the sizing as soon as it is known, and the rest at the end; and whether
        to replace earlier results in it.
    progress
        Called with a stage's name, its steps done and their total.
    """
    if budget is not None and risk is not _DEFAULT_RISK:
        raise InputError("Give a risk or a budget, not both.")
    if not 1e-4 <= risk < 1:
        raise InputError(f"The risk is {risk}. Give a share of hours from 0.0001 up, such as 0.01.")
    if budget is not None and not 0 < budget < 1:
        raise InputError(f"The budget is {budget}. Give a share of the energy, such as 0.03.")
    if out is not None:
        refuse_overwriting(Path(out), HOSTING_FILES[::-1], overwrite)
    progress("Reading", 0, 1)
    with recorded_warnings() as given:
        study = ScenarioFile.read(scenario).study(settings, learns=False)
        if study.feeder is None:
            raise InputError(f"{scenario} has no [grid]. Add one to ask what it hosts.")
        if study.wind.is_load.all():
            raise InputError(f"Every site of {scenario} is a load. Add a generator to be scaled.")
        target = Target(float(risk))
        if budget is not None:
            target = Target(budget, study.feeder.curtailment.replace("none", "effective"))
        fixed, with_map = [fixed] if isinstance(fixed, str) else fixed, with_map or bool(map_site)
        planning = _Planning(study, fixed, map_site, with_map)
        progress("Reading", 1, 1)
        found = planning.sized(target, progress)
        if out is not None:
            unfinished = [*given, _UNFINISHED]
            so_far = replace(found, warnings=unfinished, _parts=HostingParts(study))
            so_far.write(out, overwrite=overwrite)
        limits, design_cases = planning.design_cases(progress)
        connections = planning.connections(target, progress)
        bottlenecks, by_bus = planning.bottlenecks_and_map(target, progress)
    strictest = min(limits, key=lambda name: limits[name].total_mw, default=None)
    found = replace(
        found,
        warnings=given,
        map_site=None if by_bus is None else planning.map_site,
        design_case=limits[strictest] if strictest else None,
        design_case_name=strictest,
        _parts=HostingParts(study, bottlenecks, by_bus, design_cases, connections),
    )
    if out is not None:
        found.write(out, overwrite=True)
    return found


@contextlib.contextmanager
def _keeping_the_sizing(loss: str) -> Iterator[None]:
    """Turn the refusal of a later stage into a warning."""
    try:
        yield
    except DigmmError as error:
        warn(f"{loss}. {error}")


class _Planning:
    """The feeder has one more site than the study, at 0 MW but in the map."""

    def __init__(
        self, study: Study, fixed: Sequence[str], map_site: str | None, with_map: bool
    ) -> None:
        assert study.feeder is not None
        wind, feeder, self._study = study.wind, study.feeder, study
        generators = [site for site in wind.sites if wind.kinds[site] != "load"]
        for site in (*fixed, *([map_site] if map_site else ())):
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
        study.require_data()
        return study.rows, study.grid_series

    def _measured(self) -> Cases:
        study, (rows, series) = self._study, self._steps()
        wind, rating_mw = study.wind, study.wind.rating_mw.to_numpy(float)
        infeed_mw, in_force_mw = fed_mw(study, rows, uncurtailed=True), study.step_ratings_mw[rows]
        # A generator that has grown is planned at its full rating. While it is rated 0, its wind
        # is unknown, and must not pass for a calm.
        growth = rating_mw / np.where(
            in_force_mw > 0, in_force_mw, np.where(rating_mw > 0, np.nan, 1)
        )
        infeed_mw = infeed_mw * np.where(wind.is_load, 1.0, growth)
        if not (known := ~np.isnan(infeed_mw).any(axis=1)).any():
            raise InputError("No step has a power or a forecast for every site. Fill the gaps.")
        self._times = times = wind.actual_mw.index[rows][known]
        self._days = (times - times[0]).days.to_numpy()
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

    def _limit(self, size: Size, ends: tuple[float, float] | None = None) -> HostingLimit:
        """`ends` are the factors of its interval."""
        ratings_mw, limits = self._study.wind.rating_mw[self._sized], self._grid.limits
        low_mw, high_mw = (factor * ratings_mw.sum() for factor in ends or (size.factor,) * 2)
        return HostingLimit(
            (size.factor * ratings_mw).to_dict(),
            size.factor * ratings_mw.sum(),
            size.risk,
            limits.name(size.limit, size.contingency) if self._sized else "no site is sized",
            size.curtailed_share,
            low_mw,
            high_mw,
            limits.outage(size.contingency),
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
        yield
        self._grid.on_solved = lambda cases: None
        progress(stage, total, total)

    def sized(self, target: Target, progress: Progress) -> Hosting:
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
        return Hosting(
            risk=size.risk if target.rule else target.share,
            draws=cases.size,
            at_risk=self._limit(size, ends),
            worst_case=self._limit(worst),
            data=self._notes,
            budget=target.share if target.rule else None,
            fixed_mw=self._fixed_mw,
            beyond_without=beyond,
            islanded_buses={
                f"{table} {index}": sorted(buses)
                for (table, index), buses in grid.feeder._islands.items()
            },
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
            row = {"case": name} | case.factors() | {"slack_vm_pu": case.slack_vm_pu or np.nan}
            with _keeping_the_sizing(f"The design case '{name}' is left out"):
                grid, one = in_design_case(self._grid, self._cases.rating_mw[0], case)
                sizing = Sizing(grid, one, self._sites)
                row |= {"total_mw": np.nan, "binding": "none, as the DWGs do not run"}
                if any(case.factors()[kind] for kind in kinds):
                    limits[name] = self._limit(sizing.largest(Target(0)))
                    row |= {"total_mw": limits[name].total_mw, "binding": limits[name].binding}
                rows.append(row | {"broken_without": _beyond_without(sizing)["limit"]})
            progress("Design cases", done + 1, len(cases))
        return limits, pd.DataFrame(rows) if rows else None

    def connections(self, target: Target, progress: Progress) -> pd.DataFrame | None:
        """What each sized DWG loses at the budget's ratings. This follows `sized`."""
        study = self._study
        if not (target.rule and self._sized):
            return None
        with _keeping_the_sizing("The losses of each connection are left out"):
            prices = study.curtailment_prices_at(self._times)
            cases = scaled(self._cases, self._sites, self._size.factor)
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
        if (days := len(np.unique(self._days))) < _NEARLY_A_YEAR_DAYS:
            warn(
                f"The data cover {days} days, less than a year. Another season may host much less, "
                "and the interval cannot know of it. Give a whole year, or several."
            )
        if not target.rule and target.share * hours < _FEW_HOURS:
            warn(
                f"A risk of {percent(target.share)} is {target.share * hours:.2g} of the "
                f"{hours:,.0f} hours measured, so the answer rests on a storm or two. Give "
                f"{_FEW_HOURS / target.share:,.0f} hours or more, or plan on the worst case."
            )
        if not target.rule and self._grid.feeder.curtailment != "none":
            self._notes.append("The risk is that before curtailment. Give a budget to plan with it")

    def _map(self, sizing: Sizing, target: Target, progress: Progress) -> pd.DataFrame:
        like = self._study.wind.sites.index(self.map_site)
        cases = scaled(self._cases, self._sites, 0)
        cases.infeed_mw[:, -1] = self._cases.infeed_mw[:, like] / self._cases.rating_mw[0, like]
        cases.rating_mw[:, -1] = 1.0
        is_new = np.arange(len(self._sites)) == len(self._sites) - 1
        of_new = Sizing(self._grid, cases, is_new, sizing.allowance)
        return hosting_map(of_new, target, self._days, lambda *done: progress("Map", *done))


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
    if not np.ptp(cases.load_scale) and (steady_mw := steady_mw * cases.load_scale[0]) > 0:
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
