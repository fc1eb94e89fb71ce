"""A whole system's reserve, step by step and in all."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.errors import warn
from mosaik_digmm.reserve.pool import split_pool
from mosaik_digmm.reserve.prices import DIRECTIONS
from mosaik_digmm.reserve.rule import block_opens, to_products
from mosaik_digmm.reserve.settlement import Settlement, point_forecast
from mosaik_digmm.reserve.system import (
    NEEDS,
    SystemNeeds,
    binding_need,
    imbalance_of_sites_mw,
    system_reserve_mw,
)
from mosaik_digmm.results.schedule import Schedule
from mosaik_digmm.scenario.study import Study

_TRIP_DRAWS = 400_000  # over all steps: enough for a share of 0.1 % to within a tenth


class SystemReserve(NamedTuple):
    """The NEEDS (need, direction, step), and what is bought for them (direction, step)."""

    needs_mw: np.ndarray
    bought_mw: np.ndarray
    imbalance_mw: np.ndarray

    @classmethod
    def of(cls, schedule: Schedule) -> "SystemReserve":
        study, pool = schedule.study, schedule.prediction.pool
        assert study.system is not None
        imbalance_mw = _imbalance_mw(study)
        system = SystemNeeds(study.system.units, study.clock)
        system.enter(0, imbalance_mw)
        needs_mw = system.needs_mw(pool, schedule.nominal, study.steps)
        if np.isnan(needs_mw[NEEDS.index("historical")]).any():
            warn(
                "There are too few past imbalances for some steps, whose reserve leaves the "
                "historical need out. Give more history, or a series as system.imbalance."
            )
        opens = block_opens(study.times, study.rule, study.settings.market_zone)
        bought_mw = to_products(system_reserve_mw(needs_mw), opens, study.rule)
        return cls(needs_mw, bought_mw, imbalance_mw[study.rows])

    def table(self, study: Study) -> pd.DataFrame:
        columns: dict[str, Any] = {"time": study.times}
        columns |= {f"{way}_mw": self.bought_mw[d] for d, way in enumerate(DIRECTIONS)}
        for d, way in enumerate(DIRECTIONS):
            columns |= {f"{need}_{way}_mw": self.needs_mw[n, d] for n, need in enumerate(NEEDS)}
            columns[f"binding_{way}"] = binding_need(self.needs_mw)[d]
        return pd.DataFrame(columns).dropna(subset="up_mw", ignore_index=True)

    def summary(self, schedule: Schedule) -> dict[str, Any]:
        """It is judged against the measured imbalance, or the errors with synthetic trips."""
        study, is_held = schedule.study, ~np.isnan(self.bought_mw[0])
        assert study.system is not None
        units, imbalance_mw = study.system.units, self.imbalance_mw[:, None]
        is_synthetic = study.system.imbalance_mw is None
        if is_synthetic:
            draws = max(_TRIP_DRAWS // len(is_held), 1)
            losses_mw = units.draw_losses_mw(units.losses_mw(study.times), draws, study.run.seed)
            imbalance_mw = schedule.pool.error_mw - losses_mw
        held_mw = np.broadcast_to(self.bought_mw[..., None], (2, *imbalance_mw.shape))
        each_draw = Settlement(held_mw, imbalance_mw, schedule.prices, study.hours_of(1))
        found: dict[str, Any] = {"units": len(units.names), "synthetic_trips": is_synthetic}
        found["cost"] = each_draw.step_cost.sum() / imbalance_mw.shape[1]
        is_judged = is_held & ~np.isnan(imbalance_mw[:, 0])
        for d, way in enumerate(DIRECTIONS):
            binding = binding_need(self.needs_mw)[d, is_held]
            called_mw = each_draw.called_mw[d, is_judged]
            dynamic_mw = self.needs_mw[0, d, is_judged]
            covered = _share(called_mw <= dynamic_mw[:, None])
            found[way] = {
                "mean_mw": self.bought_mw[d, is_held].mean(),
                "covered": _share(called_mw <= self.bought_mw[d, is_judged, None]),
                "binding": {need: _share(binding == need) for need in NEEDS},
                "due_to_mw": self._causes_mw(schedule, d, is_held),
                "probabilistic_mw": self.needs_mw[0, d, is_held].mean(),
                "probabilistic_covered": covered,
                "static_mw": np.quantile(called_mw, covered) if called_mw.size else np.nan,
            }
        return found

    def _causes_mw(self, schedule: Schedule, d: int, is_held: np.ndarray) -> dict[str, float]:
        """The pool's need by the sites' shares, what outages add to it, and what the rest adds."""
        pool_mw = schedule.pool_need_mw[d, is_held]
        by_site_mw = split_pool(pool_mw, schedule.need_mw[d, is_held])
        kinds = np.array(list(schedule.study.wind.kinds.values()))
        causes = {
            kind: np.nansum(by_site_mw[:, kinds == kind], 1).mean() for kind in dict.fromkeys(kinds)
        }
        probabilistic_mw = self.needs_mw[0, d, is_held]
        causes["outages"] = (probabilistic_mw - pool_mw).mean()
        causes["other needs and products"] = (self.bought_mw[d, is_held] - probabilistic_mw).mean()
        return causes


def _share(marks: np.ndarray) -> float:
    return marks.mean() if marks.size else np.nan


def _imbalance_mw(study: Study) -> np.ndarray:
    """In all rows of the data: as given, or else the total error against the given forecasts."""
    assert study.system is not None
    wind = study.wind
    if study.system.imbalance_mw is not None:
        return study.system.imbalance_on(wind.actual_mw.index)
    given = study.observations()
    forecast = point_forecast(given.forecast_mw[..., 0], given.rating_mw, wind.is_load)
    return imbalance_of_sites_mw(forecast, given.unflagged_power_mw)
