"""What given quantiles are worth: as they came, calibrated, combined, and the model without."""

from typing import Any

import numpy as np

from mosaik_digmm.common.given_quantiles import in_order, levels_of
from mosaik_digmm.results.comparison import uses_of_quantiles, walk_parts
from mosaik_digmm.results.outcomes import as_power_mw, forecast_error_mw
from mosaik_digmm.results.schedule import Schedule

_SLACK_PU = 1e-6


def given_scores(schedule: Schedule) -> dict[str, Any] | None:
    """Scores are at the given levels, where those are given. The cost is the whole run's."""
    study, errors = schedule.study, schedule.prediction.errors
    by_name = levels_of(study.settings.inputs)
    if not by_name:
        return None
    levels = np.array(list(by_name.values()))
    columns = [study.settings.inputs.index(name) for name in by_name]
    given_mw = in_order(study.observations().inputs[study.rows, :, :, 0][..., columns])
    quantiles_mw, costs = {"as_given": given_mw}, {}
    for use, other in uses_of_quantiles(schedule).items():
        by_part, costs[use] = [], 0.0
        parts = schedule.parts() if other is study else walk_parts(other, schedule.prices)
        for part in parts:
            by_part.append(part.prediction.errors[..., None].power_quantile(levels))
            costs[use] += part.alone.step_cost.sum()
        quantiles_mw[use] = np.concatenate(by_part)

    power_mw = as_power_mw(study, errors.forecast_mw + forecast_error_mw(study, errors))
    is_scored = np.isfinite(power_mw) & (errors.rating_mw > 0)
    for one in quantiles_mw.values():
        is_scored &= np.isfinite(one[..., 0])
    if not is_scored.any():
        return None
    scores = {}
    for use, one in quantiles_mw.items():
        miss_pu = (power_mw[..., None] - one)[is_scored] / errors.rating_mw[is_scored, None]
        scores[use] = {
            "pinball_pu": (miss_pu * (levels - (miss_pu < 0))).mean(),
            "below_lowest": (miss_pu[:, 0] < -_SLACK_PU).mean(),
            "above_highest": (miss_pu[:, -1] > _SLACK_PU).mean(),
            "cost": costs.get(use),
        }
    site_hours = study.hours_of(is_scored.sum())
    return {"levels": levels.tolist(), "site_hours": site_hours, "scores": scores}
