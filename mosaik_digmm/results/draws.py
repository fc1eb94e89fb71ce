"""Joint scenarios for every step of a study, and the grid's risk from them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mosaik_digmm.reserve.copula import JointScenarios
from mosaik_digmm.results.outcomes import as_power_mw
from mosaik_digmm.scenario.study import Progress, Study
from mosaik_digmm.scheme.prediction import Prediction


def step_draws(
    study: Study, prediction: Prediction, draws: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the row and the infeed (draw, site) of each step that has any forecast."""
    leads_hours, minutes = study.clock.leads_hours(study.steps), study.settings.step_minutes
    scenarios = JointScenarios(len(prediction.sites), seed=study.run.seed, step_minutes=minutes)
    for row, actual_mw in enumerate(study.power_to_learn_mw[study.rows]):
        wind_mw = scenarios.step(prediction.errors[row], actual_mw, draws, leads_hours[row])
        if not np.isnan(wind_mw[0]).all():
            yield row, wind_mw


def scenario_table(study: Study, prediction: Prediction) -> pd.DataFrame:
    draws = study.run.export_draws
    rows, wind_mw = zip(*step_draws(study, prediction, draws), strict=True)
    table = pd.DataFrame(as_power_mw(study, np.concatenate(wind_mw)), columns=prediction.sites)
    table.insert(0, "scenario", np.tile(np.arange(draws), len(rows)), allow_duplicates=True)
    table.insert(0, "time", study.times[list(rows)].repeat(draws), allow_duplicates=True)
    return table


def risk_tables(
    study: Study, prediction: Prediction, progress: Progress
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the probabilities by step, and those above 0 by step, element and hazard."""
    from mosaik_digmm.grid.risk import GridRisk

    assert study.feeder is not None
    grid, times = GridRisk(study.feeder), study.times
    by_step, rows, limits, probabilities = {}, [], [], []
    for row, wind_mw in step_draws(study, prediction, study.draws):
        by_limit, by_step[row] = grid.probabilities(wind_mw, study.load_scales[row])
        limits.append(np.flatnonzero(by_limit))
        probabilities.append(by_limit[limits[-1]])
        rows += [row] * len(limits[-1])
        progress("Grid risk", row + 1, len(times))
    risk = pd.DataFrame(by_step.values()).add_prefix("p_")
    risk.insert(0, "time", times[list(by_step)])
    elements = grid.limits.iloc[np.concatenate(limits)].reset_index(drop=True)
    elements.insert(0, "time", times[rows])
    return risk, elements.assign(probability=np.concatenate(probabilities))
