"""From the record of a run to its tables and its summary."""

import platform
from collections import deque
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm._writing import format_times
from mosaik_digmm.clock import market_times
from mosaik_digmm.network.faults import Faults
from mosaik_digmm.reserve import scores
from mosaik_digmm.reserve.prices import DIRECTIONS, PRICE_CELLS, count_filled, held_prices
from mosaik_digmm.reserve.settlement import saving_interval
from mosaik_digmm.results.draws import StudyPaths, storage_summary
from mosaik_digmm.results.grid_tables import grid_tables
from mosaik_digmm.results.outcomes import as_power_mw
from mosaik_digmm.results.record import Record, to_prediction
from mosaik_digmm.results.schedule import Holding, Schedule
from mosaik_digmm.results.tables import Tables, as_plain
from mosaik_digmm.results.verdicts import promise_summary, promise_table
from mosaik_digmm.scenario.study import Progress, Study, no_progress
from mosaik_digmm.scheme.settings import BASELINES

_PACKAGES = ("mosaik-digmm", "mosaik", "pandapower", "numpy", "pandas", "numba")


def assess(
    study: Study, record: Record, traffic: dict[str, int], progress: Progress = no_progress
) -> Tables:
    prediction, sites = to_prediction(record, study), study.wind.sites
    need_mw = record["need_mw"].swapaxes(0, 1) if "need_mw" in record else None
    schedule = Schedule(study, prediction, need_mw)
    alone, errors = schedule.alone, prediction.errors
    figures = scores.distribution_scores(errors, alone.error_mw) | alone.figures
    by_site, overall = scores.tabulate(figures, sites)

    paths = StudyPaths(study, prediction)
    parts = paths.parts(progress, "Grid risk" if study.draws else "Scenarios")
    on_grid, quantiles = grid_tables(study, prediction, record.get("grid"), parts), None
    deque(parts, maxlen=0)  # all of them, if the grid has asked for none
    storage = paths.storage()
    if levels := sorted(set(study.run.quantiles)):
        own = np.array(levels)[:, None, None]
        of_infeed = np.where(study.wind.is_load, 1 - own, own)  # much load is little infeed
        power_mw = as_power_mw(study, errors.forecast_mw + errors.quantile(of_infeed))
        names = (f"q{np.format_float_positional(level)}" for level in levels)
        quantiles = _long_table(study, alone, dict(zip(names, power_mw, strict=True)))
    reserves, pool = _reserve_columns(alone), _reserve_columns(schedule.pool)
    reserves |= {name: as_power_mw(study, reserves[name]) for name in ("forecast_mw", "actual_mw")}
    if study.settings.faults.has_outages:
        reserves["degraded"] = prediction.degraded
    curtailed = np.zeros(errors.shape, bool)
    if study.curtailed is not None:
        curtailed = study.curtailed[study.rows] & ~np.isnan(alone.forecast_mw)
        reserves["curtailed"], pool["curtailed"] = curtailed, curtailed.any(axis=1, keepdims=True)

    unmeasured = np.isnan(alone.actual_mw) & ~np.isnan(alone.forecast_mw) & ~curtailed
    summary = _describe(study, schedule) | {
        "stand_alone": alone.totals(),
        "pool": schedule.pool.totals(),
        "promise": promise_summary(schedule),
        "scores": overall.to_dict(),
        "cost_curve": schedule.cost_curve(),
        "baselines": _baselines(schedule, progress),
        "unmeasured_site_hours": study.hours_of(unmeasured.sum()),
        "curtailed_site_hours": study.hours_of(curtailed.sum()),
        "degraded_site_hours": study.hours_of(prediction.degraded.sum()),
        "storage": storage_summary(study, storage),
        "traffic": traffic,
        "grid": on_grid.summary,
    }
    shares = dict(zip(("up_mw", "down_mw"), schedule.pool_shares_mw(), strict=True))
    return Tables(
        as_plain(summary),
        replace(prediction, scenarios_mw=paths.exported_mw),
        _long_table(study, alone, reserves),
        _long_table(study, schedule.pool, pool).drop(columns="site"),
        _long_table(study, alone, shares),
        by_site.reset_index(),
        schedule.costs(),
        quantiles,
        on_grid.grid,
        on_grid.risk,
        on_grid.risk_elements,
        paths.scenarios(),
        scores.tabulate_by(figures, study.clock.leads_hours(study.steps), "lead_hours"),
        scores.tabulate_by(figures, _times_of_day(study), "time_of_day"),
        promise_table(schedule),
        on_grid.curtailment,
        storage,
        _study=study,
        _fan=paths.fan,
    )


def _times_of_day(study: Study) -> np.ndarray:
    shown = market_times(study.times, study.settings.market_zone)
    minutes, rows = np.unique(shown.hour * 60 + shown.minute, return_inverse=True)
    return np.array([f"{minute // 60:02d}:{minute % 60:02d}" for minute in minutes])[rows]


def _reserve_columns(held: Holding) -> dict[str, np.ndarray]:
    series = {"forecast_mw": held.forecast_mw, "actual_mw": held.actual_mw}
    return series | {"up_mw": held.reserve_mw[0], "down_mw": held.reserve_mw[1]}


def _long_table(study: Study, held: Holding, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """One row for each step and site that has a forecast."""
    known = ~np.isnan(held.forecast_mw)
    rows, sites = np.nonzero(known)
    keys = {"time": study.times[rows], "site": np.array(study.wind.sites, dtype=object)[sites]}
    return pd.DataFrame(keys | {name: values[known] for name, values in columns.items()})


def _baselines(ours: Schedule, progress: Progress) -> dict[str, Any]:
    """Run each under the same rule and prices. They need no network, so they have no faults."""
    found = {}
    for done, model in enumerate(BASELINES):
        progress("Baselines", done, len(BASELINES))
        changes = {"model": model, "faults": Faults(), "consensus": "tree", "colluders": 1}
        study = replace(ours.study, settings=ours.study.settings.model_copy(update=changes))
        prediction = study.stepper(study.fleet())(study.rows.stop)
        theirs = Schedule(study, prediction.at(slice(-len(study.times), None)))
        found[model] = {"cost_curve": theirs.cost_curve()} | _savings(ours, theirs)
    thumb = ours.by_rule_of_thumb()
    found["rule_of_thumb"] = {"cost_curve": thumb.cost_curve(fixed=True)} | _savings(ours, thumb)
    progress("Baselines", len(BASELINES), len(BASELINES))
    return found


def _savings(ours: Schedule, theirs: Schedule) -> dict[str, Any]:
    found, per_hour = {}, ours.study.clock.per_hour
    for name, other in theirs.arrangements.items():
        own_cost = ours.arrangements[name].step_cost
        found[name] = other.totals() | {
            "saving": other.step_cost.sum() - own_cost.sum(),
            "saving_interval": saving_interval(own_cost, other.step_cost, per_hour),
        }
    return found


def _describe(study: Study, schedule: Schedule) -> dict[str, Any]:
    first, last = format_times(study.times[[0, -1]])
    mean_prices = schedule.prices.mean(axis=2)
    return {
        "name": study.name,
        "fingerprint": study.fingerprint,
        "data": list(study.wind.origin),
        "rating_mw": study.wind.rating_mw.to_dict(),
        "kinds": dict(study.wind.kinds),
        "ratings_vary": study.ratings_mw is not None,
        "first_hour": first,
        "last_hour": last,
        "hours": study.hours_of(len(study.times)),
        "steps": len(study.times),
        "scheme": study.settings.model_dump(mode="json") | {"edges": study.edges},
        "reserve": study.rule.model_dump(mode="json"),
        "mean_prices": {name: mean_prices[cell] for name, cell in PRICE_CELLS.items()},
        "held_prices": held_prices(study.prices, study.times),
        "price_fill": study.prices.fill,
        "filled_prices": count_filled(study.prices, study.times),
        "promised": dict(zip(DIRECTIONS, schedule.promised.mean(axis=1).round(12), strict=True)),
        "versions": {"python": platform.python_version()}
        | {name: metadata.version(name) for name in _PACKAGES},
    }
