"""A hosting study: the largest ratings for a scenario's feeder, in the measured steps."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mosaik_digmm._plumbing.atomic import write_atomic
from mosaik_digmm._plumbing.folder import refuse_overwriting, staged
from mosaik_digmm._plumbing.settings import marked_default
from mosaik_digmm._plumbing.threads import one_blas_thread
from mosaik_digmm._plumbing.writing import write_table
from mosaik_digmm.errors import InputError, recorded_warnings
from mosaik_digmm.grid.sizing import Target
from mosaik_digmm.results.hosting import HOSTING_FILES, HOSTING_TABLES, HostingTables
from mosaik_digmm.results.tables import write_json
from mosaik_digmm.scenario.loading import ScenarioFile
from mosaik_digmm.scenario.study import Progress, no_progress
from mosaik_digmm.studies.planning import Planning

_DEFAULT_RISK = marked_default(0.01)
_UNFINISHED = (
    "The study has not got beyond the sizing, so the design cases and all else are lacking."
)


class Hosting(HostingTables):
    """The limit at the stated `risk` or `budget`, and that for the worst mix of wind and load.

    docs/reference/networks.md explains the fields.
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
            left_out = {*HOSTING_TABLES.values(), "_study"}
            figures = {name: value for name, value in vars(self).items() if name not in left_out}
            write_json(stage / "hosting.json", figures)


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
        planning = Planning(study, fixed, map_site, with_map)
        progress("Reading", 1, 1)
        found = Hosting(**vars(planning.sized(target, progress)))
        if out is not None:
            replace(found, warnings=[*given, _UNFINISHED]).write(out, overwrite=overwrite)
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
        bottlenecks=bottlenecks,
        map=by_bus,
        design_cases=design_cases,
        connections=connections,
    )
    if out is not None:
        found.write(out, overwrite=True)
    return found
