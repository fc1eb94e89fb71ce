"""From the record of a run to its tables and its summary."""

import platform
from collections import Counter
from dataclasses import asdict, replace
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.writing import format_times
from mosaik_digmm.common.clock import market_times
from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.common.given_quantiles import levels_of
from mosaik_digmm.common.series import INFERRED_RATINGS, SCALED_UP
from mosaik_digmm.network.transport import Traffic
from mosaik_digmm.providers.provision import Provision
from mosaik_digmm.reserve import scores
from mosaik_digmm.reserve.ledger import POOL
from mosaik_digmm.reserve.prices import DIRECTIONS, PRICE_CELLS, laid_series
from mosaik_digmm.results.bids import bid_tables
from mosaik_digmm.results.communication import (
    communication_summary,
    communication_table,
    cost_of_faults,
)
from mosaik_digmm.results.comparison import Totals, baselines, best_baseline, saving_of, worth
from mosaik_digmm.results.delivery import deliver
from mosaik_digmm.results.draws import StudyTrajectories, storage_summary
from mosaik_digmm.results.given_scores import given_scores
from mosaik_digmm.results.outcomes import as_power_mw, forecast_error_mw
from mosaik_digmm.results.record import Record, to_prediction
from mosaik_digmm.results.sales import (
    Sales,
    decided_sales,
    forecast_sales,
    needs_more_models,
    predicted,
    updated_sales,
)
from mosaik_digmm.results.schedule import Holding, Schedule
from mosaik_digmm.results.system import SystemReserve
from mosaik_digmm.results.tables import Tables, as_plain
from mosaik_digmm.results.verdicts import reliability_summary, reliability_table
from mosaik_digmm.scenario.study import Progress, Study, no_progress

_PACKAGES = ("mosaik-digmm", "mosaik", "pandapower", "numpy", "pandas", "numba")


def assess(
    study: Study, record: Record, traffic: dict[str, int], progress: Progress = no_progress
) -> Tables:
    prediction = to_prediction(record, study)
    sent = Traffic(**traffic)  # the models of price sets and of the update add theirs
    forecast = forecast_sales(study, prediction, lambda own: predicted(own, sent).pool)
    decided = decided_sales(study, forecast)
    # The scheduler of a run holds reserve against the forecast, in one pool.
    is_recorded = "need_mw" in record and decided is forecast and not needs_more_models(study)
    need_mw = record["need_mw"].swapaxes(0, 1) if is_recorded else None
    sales = updated_sales(study, prediction, decided, sent)
    schedule = Schedule(study, prediction, sales, study.price_table, need_mw)
    trajectories = StudyTrajectories(schedule)
    provision, grid_tables = deliver(schedule, trajectories, record, progress)
    on_grid = grid_tables._asdict()
    storage = trajectories.storage()
    summary, tables = _reserve_results(schedule, provision, forecast, decided, progress)
    summary |= {"storage": storage_summary(study, storage), "traffic": asdict(sent)}
    summary["communication"] = communication_summary(record)
    summary["cost_of_faults"] = cost_of_faults(schedule, record)
    return Tables(
        as_plain(summary | {"grid": on_grid.pop("summary")}),
        replace(prediction, scenarios_mw=trajectories.exported_mw),
        **tables,
        **on_grid,
        scenarios=trajectories.scenarios(),
        storage=storage,
        communication=communication_table(study, record),
        suspects=study.suspects if study.faults[: study.rows.stop].any() else None,
        _study=study,
        _sales=sales,
        _fan=trajectories.fan,
    )


def _reserve_results(
    outside: Schedule,
    provision: Provision | None,
    forecast: Sales,
    decided: Sales,
    progress: Progress,
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """The summary and the tables of the reserve that was bought.

    Other methods have no providers, so they are compared with the schedule that buys all `outside`.
    """
    study, prediction = outside.study, outside.prediction
    schedule = replace(outside, provision=provision) if provision else outside
    alone, totals = schedule.alone, Totals(outside.parts())
    held = {name: sums.totals() for name, sums in totals.arrangements.items()}
    providers = None
    if provision:
        held[POOL] = Totals(schedule.parts(), fixed=True).arrangements[POOL].totals()
        providers = provision.summary()
        providers |= saving_of(schedule.pool, outside.pool, study.clock.per_hour)
        providers["pool_without"] = totals.arrangements[POOL].totals()
    tables, overall = _score_tables(study, prediction.errors, alone)
    ledger = schedule.ledger()
    tables["costs"] = ledger.costs_table(prediction.sites, uncovered_kind(study))
    tables["pool_costs"] = ledger.pool_costs_table(prediction.sites)
    if provision:
        tables["provision"] = provision.table(study.times)
    tables["promise"] = reliability_table(schedule)
    paid = tables["pool_costs"].groupby("site", sort=False)[["cost_alone", "cost_in_pool"]].sum()
    has_lost = paid.cost_in_pool - paid.cost_alone > 1e-9 * paid.cost_alone.abs()
    system = SystemReserve.of(schedule) if study.system else None
    foreseen, curtailed = ~np.isnan(alone.forecast_mw), np.zeros(prediction.errors.shape, bool)
    if study.curtailed is not None:
        curtailed = study.curtailed[study.rows] & foreseen
    unmeasured = np.isnan(alone.actual_mw) & foreseen & ~curtailed
    rivals = baselines(outside, forecast, totals, progress)
    summary = {"name": study.name, "fingerprint": study.fingerprint} | describe(schedule)
    summary |= {
        **_prices_summary(study),
        **held,
        "providers": providers,
        "lost_in_the_pool": paid[has_lost].to_dict("index"),
        "system": system and system.summary(schedule),
        "promise": reliability_summary(schedule),
        "scores": overall.to_dict(),
        "made_forecast": _made_forecast_scores(study, prediction.errors),
        "given_quantiles": given_scores(outside),
        "cost_curve": totals.cost_curve,
        "baselines": rivals,
        "best_baseline": best_baseline(rivals, study.settings.model),
        "worth": worth(outside, forecast, decided, rivals),
        "unmeasured_site_hours": study.hours_of(unmeasured.sum()),
        "curtailed_site_hours": study.hours_of(curtailed.sum()),
        "summed_pool_hours": [study.hours_of(one.sum()) for one in schedule.holds_summed_reserves],
        "degraded_site_hours": study.hours_of(prediction.degraded.sum()),
    }

    return summary, tables | bid_tables(schedule, system)


def uncovered_kind(study: Study) -> str:
    """The ledger's name for the cost of the error beyond the reserve."""
    return "shortfall" if study.price_sets[0].prices.day_ahead is None else "imbalance"


def _prices_summary(study: Study) -> dict[str, Any]:
    """Means are over the steps and the sets. An imbalance's is that of its spread."""
    means, sets = study.price_table.mean(axis=(2, 3)), study.price_sets
    filled: Counter[str] = Counter()
    held = []
    for one in sets:
        by_name = laid_series(one.prices, study.times)
        filled |= Counter({name: laid.filled_steps for name, laid in by_name.items()})
        held += [name for name, laid in by_name.items() if laid.is_held]
    return {
        "mean_prices": {
            name.replace("shortfall", uncovered_kind(study)): means[cell]
            for name, cell in PRICE_CELLS.items()
        },
        "price_sets": [one.sites for one in sets],
        "held_prices": list(dict.fromkeys(held)),
        "expected_prices": study.prices_known_afterwards,
        "price_fill": study.prices.fill,
        "filled_prices": dict(filled),
    }


def _score_tables(
    study: Study, errors: ErrorDistribution, alone: Holding
) -> tuple[dict[str, pd.DataFrame], pd.Series]:
    figures = scores.distribution_scores(errors, forecast_error_mw(study, errors))
    figures |= scores.reserve_scores(alone.reserve_mw, alone.error_mw, alone.rating_mw)
    by_site, overall = scores.tabulate(figures, study.wind.sites)
    leads_hours = study.clock.leads_hours(study.steps)
    return {
        "scores": by_site.reset_index(),
        "scores_by_lead": scores.tabulate_by(figures, leads_hours, "lead_hours"),
        "scores_by_time": scores.tabulate_by(figures, _times_of_day(study), "time_of_day"),
    }, overall


def _made_forecast_scores(study: Study, errors: ErrorDistribution) -> dict[str, float] | None:
    """How good the forecast is in the steps for which the user gave none."""
    if not study.settings.inputs:
        return None
    is_given = np.isfinite(study.observations().forecast_mw[study.rows, :, 0])
    error_mw = np.where(is_given, np.nan, as_power_mw(study, forecast_error_mw(study, errors)))
    if np.isnan(error_mw).all():
        return None
    return scores.forecast_scores(error_mw, errors.rating_mw)


def _times_of_day(study: Study) -> np.ndarray:
    shown = market_times(study.times, study.settings.market_zone)
    minutes, rows = np.unique(shown.hour * 60 + shown.minute, return_inverse=True)
    return np.array([f"{minute // 60:02d}:{minute % 60:02d}" for minute in minutes])[rows]


def describe(schedule: Schedule) -> dict[str, Any]:
    """The data, the steps and the settings."""
    study = schedule.study
    first, last = format_times(study.times[[0, -1]])
    scheme = study.settings.model_dump(mode="json") | {"edges": study.edges}
    if levels := levels_of(study.settings.inputs):
        scheme["inputs"] = [name for name in study.settings.inputs if name not in levels]
        scheme["given_levels"] = list(levels.values())
    return {
        "name": study.name,
        "data": [line for line in study.wind.origin if line != SCALED_UP],
        "rating_mw": study.wind.rating_mw.to_dict(),
        "kinds": dict(study.wind.kinds),
        "owners": study.owners.by_site(study.wind.sites),
        "ratings_inferred": INFERRED_RATINGS in study.wind.origin,
        "scaled_up": SCALED_UP in study.wind.origin,
        "ratings_vary": study.ratings_mw is not None,
        "first_hour": first,
        "last_hour": last,
        "hours": study.hours_of(len(study.times)),
        "steps": len(study.times),
        "scheme": scheme,
        "intraday_lead_hours": study.intraday_lead_hours,
        "reserve": study.rule.model_dump(mode="json"),
        "promised": dict(
            zip(DIRECTIONS, schedule.promised.mean(axis=(1, 2)).round(12), strict=True)
        ),
        "versions": {"python": platform.python_version()}
        | {name: metadata.version(name) for name in _PACKAGES},
    }
