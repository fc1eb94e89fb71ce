"""The reliability of a schedule, judged in all and by the level of the forecast."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.reserve.prices import DIRECTIONS
from mosaik_digmm.reserve.reliability import judge_reliability
from mosaik_digmm.reserve.scores import per_unit
from mosaik_digmm.results.schedule import Schedule

_FORECAST_BINS = 5


def reliability_summary(schedule: Schedule) -> dict[str, dict[str, Any]]:
    return {
        arrangement: dict(_judge(schedule, arrangement, schedule.judged(arrangement)))
        for arrangement in schedule.arrangements
    }


def reliability_table(schedule: Schedule) -> pd.DataFrame:
    """One row for each arrangement, fifth of the rating in which the forecast lay and direction."""
    rows = []
    for arrangement, held in schedule.arrangements.items():
        judged = schedule.judged(arrangement)
        level_pu = per_unit(held.gross_mw, held.rating_mw)
        bins = np.minimum(np.floor(level_pu * _FORECAST_BINS), _FORECAST_BINS - 1)
        for n in range(_FORECAST_BINS):
            span = {
                "forecast_from_pu": n / _FORECAST_BINS,
                "forecast_to_pu": (n + 1) / _FORECAST_BINS,
            }
            rows += [
                {"arrangement": arrangement, "direction": direction, **span, **found}
                for direction, found in _judge(schedule, arrangement, judged, bins == n)
            ]
    return pd.DataFrame(rows)


def _judge(
    schedule: Schedule,
    arrangement: str,
    judged: tuple[np.ndarray, np.ndarray],
    chosen: np.ndarray | bool = True,
) -> Iterator[tuple[str, dict[str, Any]]]:
    held, (possible, nominal) = schedule.arrangements[arrangement], judged
    # A pool with an unmeasured or curtailed site is left out: its reserve was for a larger error.
    counted = (possible | held.is_beyond_range) & chosen & held.is_whole
    per_hour = schedule.study.clock.per_hour
    sides = zip(DIRECTIONS, held.is_exceeded, counted, nominal, strict=True)
    for direction, exceeded, cells, levels in sides:
        yield direction, judge_reliability(exceeded, cells, levels, per_hour)
