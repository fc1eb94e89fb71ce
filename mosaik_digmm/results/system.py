"""A whole system's reserve, step by step and in all."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.common.kinds import SPAN_PER_RATING, number_kinds
from mosaik_digmm.errors import warn
from mosaik_digmm.reserve.pool import pool_error, split_pool
from mosaik_digmm.reserve.prices import DIRECTIONS
from mosaik_digmm.reserve.rule import block_opens, to_products
from mosaik_digmm.reserve.settlement import needs, volumes
from mosaik_digmm.reserve.system import (
    NEEDS,
    binding_need,
    historical_needs_mw,
    system_needs_mw,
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
        historical_mw = historical_needs_mw(imbalance_mw, 0, study.steps, study.clock)
        if np.isnan(historical_mw).any():
            warn(
                "There are too few past imbalances for some steps, whose reserve leaves the "
                "historical need out. Give more history, or a series as system.imbalance."
            )
        needs_mw = system_needs_mw(
            pool, study.system.units, study.times, schedule.nominal, historical_mw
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
        if is_synthetic := study.system.imbalance_mw is None:
            draws = max(_TRIP_DRAWS // len(is_held), 1)
            losses_mw = units.draw_losses_mw(units.losses_mw(study.times), draws, study.run.seed)
            imbalance_mw = schedule.pool.error_mw - losses_mw
        held_mw = np.broadcast_to(self.bought_mw[..., None], (2, *imbalance_mw.shape))
        mwh = volumes(held_mw, imbalance_mw, study.hours_of(1))
        found: dict[str, Any] = {"units": len(units.names), "synthetic_trips": is_synthetic}
        found["cost"] = np.einsum("kdt,kdt->", schedule.prices, mwh.mean(axis=3))
        is_judged = is_held & ~np.isnan(imbalance_mw[:, 0])
        for d, way in enumerate(DIRECTIONS):
            binding, called_mw = (
                binding_need(self.needs_mw)[d, is_held],
                needs(imbalance_mw)[d, is_judged],
            )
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
    span_mw = given.rating_mw * SPAN_PER_RATING[number_kinds(wind.kinds, wind.sites)]
    power_mw = study.screened_power_mw[: len(span_mw)]
    surplus_mw = power_mw.clip(0, span_mw) - given.forecast_mw[..., 0].clip(0, span_mw)
    return pool_error(np.where(wind.is_load, -surplus_mw, surplus_mw))
