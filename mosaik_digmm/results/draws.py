"""Joint scenarios for every step of a study."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mosaik_digmm.reserve.joint import JointScenarios
from mosaik_digmm.results.outcomes import as_power_mw
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.prediction import Prediction


def step_draws(
    study: Study, prediction: Prediction, draws: int, at_once: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield rows of steps that have any forecast, and their infeed (step, draw, site).

    Each part has about `at_once` draws.
    """
    leads_hours, minutes = study.clock.leads_hours(study.steps), study.settings.step_minutes
    scenarios = JointScenarios(len(prediction.sites), seed=study.run.seed, step_minutes=minutes)
    part = {}
    for row, actual_mw in enumerate(study.power_to_learn_mw[study.rows]):
        wind_mw = scenarios.step(prediction.errors[row], actual_mw, draws, leads_hours[row])
        if not np.isnan(wind_mw[0]).all():
            part[row] = wind_mw
        if part and (len(part) * draws >= at_once or row == len(leads_hours) - 1):
            yield np.array(list(part)), np.array(list(part.values()))
            part = {}


def scenario_table(study: Study, prediction: Prediction) -> pd.DataFrame:
    draws = study.run.export_draws
    ((rows, wind_mw),) = step_draws(study, prediction, draws, draws * len(study.times))
    table = pd.DataFrame(as_power_mw(study, np.concatenate(wind_mw)), columns=prediction.sites)
    table.insert(0, "scenario", np.tile(np.arange(draws), len(rows)), allow_duplicates=True)
    table.insert(0, "time", study.times[rows].repeat(draws), allow_duplicates=True)
    return table
