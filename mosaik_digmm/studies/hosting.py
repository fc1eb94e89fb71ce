"""A hosting study: the largest ratings for a scenario's feeder."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.hosting import HostingLimit, largest_ratings, worst_case_ratings
from mosaik_digmm.grid.risk import GridRisk
from mosaik_digmm.results.draws import step_draws
from mosaik_digmm.results.record import to_prediction
from mosaik_digmm.scenario.loading import ScenarioFile
from mosaik_digmm.studies.walk import walk

_MIN_DRAWS, _MAX_DRAWS = 20_000, 1_000_000
_FAILURES = 100  # draws that fail at the stated risk, which is then known to a tenth


@dataclass(frozen=True)
class Hosting:
    """The limit at the stated `risk`, and that for the worst mix of wind and load.

    `data` says where the wind came from.
    """

    risk: float
    draws: int
    at_risk: HostingLimit
    worst_case: HostingLimit
    data: list[str]


def hosting(
    scenario: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    risk: float = 0.01,
) -> Hosting:
    """Scale all generators together until `risk`, a share of hours, is beyond the feeder's limits.

    Sites that are loads stay as they are.
    """
    if not _FAILURES / _MAX_DRAWS <= risk < 1:
        raise InputError(f"The risk is {risk}. Give a share of hours from 0.0001 up, such as 0.01.")
    study = ScenarioFile.read(scenario).study(settings)
    if study.feeder is None:
        raise InputError(f"{scenario} has no [grid]. Add one to ask what it hosts.")
    if study.wind.is_load.all():
        raise InputError(f"Every site of {scenario} is a load. Add a generator to be scaled.")
    loads_mw = study.wind.actual_mw.loc[:, study.wind.is_load].clip(lower=0).replace(np.inf, np.nan)
    ranges = {site: (mw.min(), mw.max()) for site, mw in loads_mw.items()}
    grid, ratings = GridRisk(study.feeder), study.wind.rating_mw.to_dict()
    per_step = int(np.ceil(max(_MIN_DRAWS, _FAILURES / risk) / len(study.times)))
    prediction = to_prediction(walk(study)[0], study)
    rows, draws = zip(*step_draws(study, prediction, per_step), strict=True)
    load = study.load_scales
    wind_mw = np.concatenate(draws)
    return Hosting(
        risk,
        len(wind_mw),
        largest_ratings(grid, ratings, wind_mw, load[list(rows)].repeat(per_step), risk, ranges),
        worst_case_ratings(grid, ratings, load, ranges),
        [*study.wind.origin, *(f"The load '{site}' stays as it is" for site in ranges)],
    )
