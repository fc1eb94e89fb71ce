"""A whole system's reserve, step by step and in all."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.common.time_series import on_steps
from mosaik_digmm.errors import marked_sites, warn
from mosaik_digmm.reserve.pool import split_pool
from mosaik_digmm.reserve.prices import DIRECTIONS
from mosaik_digmm.reserve.rule import to_products
from mosaik_digmm.reserve.settlement import Settlement, point_forecast
from mosaik_digmm.reserve.system import (
    KEPT_DAYS,
    NEEDS,
    RECORD_MINUTES,
    SystemNeeds,
    binding_need,
    imbalance_of_sites_mw,
    system_reserve_mw,
)
from mosaik_digmm.results.schedule import Schedule
from mosaik_digmm.scenario.study import Study

_TRIP_DRAWS = 400_000  # over all steps: enough for a share of 0.1 % to within a tenth


class SystemReserve(NamedTuple):
    """The NEEDS (need, direction, step), and what is bought for them (direction, step).

    `imbalance_mw` is (step, part), in parts of RECORD_MINUTES.
    """

    needs_mw: np.ndarray
    bought_mw: np.ndarray
    imbalance_mw: np.ndarray

    @classmethod
    def of(cls, schedule: Schedule, earlier: pd.DataFrame | None = None) -> "SystemReserve":
        """`earlier` is an `imbalance_record` that was kept. It serves where the data have none."""
        study, pool = schedule.study, schedule.pool_as_held()
        assert study.system is not None
        record = imbalance_record(study, earlier).reindex(_record_times(study))
        by_step = -1, study.settings.step_minutes // RECORD_MINUTES
        imbalance_mw = record["imbalance_mw"].to_numpy(copy=True).reshape(by_step)
        error_mw = record["error_mw"].to_numpy(copy=True).reshape(by_step)
        before = _steps_before(study)
        if study.wind.inputs:  # forecasts may be made from those, and then the data lack them
            power_mw = study.unflagged_power_mw[study.rows]
            total_mw = imbalance_of_sites_mw(schedule.prediction.errors, power_mw)
            error_mw[before:][study.rows] = total_mw[:, None]
            if study.system.imbalance_mw is None:
                imbalance_mw = error_mw
        system = SystemNeeds(
            study.system.units, study.clock, imbalance_mw[:before], error_mw[:before]
        )
        system.enter(0, imbalance_mw[before:], error_mw[before:])
        is_single_loss = study.system.is_single_loss(study.wind.kinds)
        site_losses_mw = schedule.prediction.errors.forecast_mw[:, is_single_loss]
        needs_mw = system.needs_mw(pool, schedule.nominal[..., 0], study.steps, site_losses_mw)
        _warn_of_large_solar_sites(schedule, needs_mw[NEEDS.index("incident"), 0])
        lacks_history = np.isnan(needs_mw[NEEDS.index("historical"), 0])
        if note := system.record_note(study.steps[lacks_history.argmax()]):
            warn(note)
        bought_mw = to_products(system_reserve_mw(needs_mw), schedule.opens, study.rule)
        return cls(needs_mw, bought_mw, imbalance_mw[before:][study.rows])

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
        units, imbalance_mw = study.system.units, self.imbalance_mw
        is_synthetic = study.system.imbalance_mw is None
        if is_synthetic:
            draws = max(_TRIP_DRAWS // len(is_held), 1)
            losses_mw = units.draw_losses_mw(units.losses_mw(study.times), draws, study.run.seed)
            imbalance_mw = schedule.pool.error_mw - losses_mw
        held_mw = np.broadcast_to(self.bought_mw[..., None], (2, *imbalance_mw.shape))
        each_draw = Settlement(held_mw, imbalance_mw, schedule.prices[..., 0], study.hours_of(1))
        found: dict[str, Any] = {"units": len(units.names), "synthetic_trips": is_synthetic}
        found["cost"] = each_draw.step_cost.sum() / imbalance_mw.shape[1]
        is_judged = is_held & ~np.isnan(imbalance_mw).any(axis=1)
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
        pool_mw = schedule.need_mw[d, is_held, -1]
        by_site_mw = split_pool(pool_mw, schedule.need_mw[d, is_held, :-1])
        kinds = np.array(list(schedule.study.wind.kinds.values()))
        causes = {
            kind: np.nansum(by_site_mw[:, kinds == kind], 1).mean() for kind in dict.fromkeys(kinds)
        }
        probabilistic_mw = self.needs_mw[0, d, is_held]
        assert schedule.study.system is not None
        is_measured = schedule.study.system.imbalance_mw is not None
        causes["outages and other causes" if is_measured else "outages"] = (
            probabilistic_mw - pool_mw
        ).mean()
        causes["other needs and products"] = (self.bought_mw[d, is_held] - probabilistic_mw).mean()
        return causes


def _warn_of_large_solar_sites(schedule: Schedule, incident_mw: np.ndarray) -> None:
    """The series cannot tell one solar park from a region's roofs."""
    study = schedule.study
    if not study.system or study.system.single_losses is not None:
        return
    is_larger = (schedule.prediction.errors.forecast_mw > incident_mw[:, None]).sum(axis=0) > 0
    if is_larger.any():
        warn(
            f"The solar power of {marked_sites(study.wind.sites, is_larger)} passes the largest "
            "single loss, and is taken as spread over many connections. Name all sites that can "
            "be lost at once as the system's single_losses."
        )


def _share(marks: np.ndarray) -> float:
    return marks.mean() if marks.size else np.nan


def imbalance_record(study: Study, earlier: pd.DataFrame | None = None) -> pd.DataFrame:
    """The `imbalance_mw` and the sites' total `error_mw` by time, every RECORD_MINUTES.

    It reaches a year before the data, as far as the measured imbalance or an `earlier` record
    does. Where none is measured, the imbalance is that error.
    """
    system, times = study.system, _record_times(study)
    assert system is not None
    given = study.observations()
    forecast = point_forecast(given.forecast_mw[..., 0], given.rating_mw, study.wind.is_load)
    error_mw = imbalance_of_sites_mw(forecast, given.unflagged_power_mw)
    error_mw = np.concatenate([np.full(_steps_before(study), np.nan), error_mw])
    error_mw = error_mw.repeat(study.settings.step_minutes // RECORD_MINUTES)
    record = pd.DataFrame({"imbalance_mw": error_mw, "error_mw": error_mw}, times)
    measured = system.imbalance_mw if system.fine_imbalance_mw is None else system.fine_imbalance_mw
    if measured is not None:
        record["imbalance_mw"] = on_steps(measured, times, "The imbalance", fill=np.nan)
    if earlier is not None:
        record = record.fillna(earlier.reindex(times))
    return record.dropna(how="all")


def _steps_before(study: Study) -> int:
    return KEPT_DAYS * 24 * study.clock.per_hour


def _record_times(study: Study) -> pd.DatetimeIndex:
    first, end = study.clock.time(-_steps_before(study)), study.clock.time(study.rows.stop)
    return pd.date_range(first, end, freq=f"{RECORD_MINUTES}min", inclusive="left", name="time")
