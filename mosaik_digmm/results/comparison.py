"""A schedule's totals beside those of the baselines, added up part by part to spare memory."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.common.given_quantiles import levels_of
from mosaik_digmm.common.series import WindData
from mosaik_digmm.network.faults import Faults
from mosaik_digmm.network.owners import ONE
from mosaik_digmm.reserve.ledger import ALONE, POOL
from mosaik_digmm.reserve.settlement import saving_interval
from mosaik_digmm.results.outcomes import as_power_mw
from mosaik_digmm.results.sales import Sales, needs_more_models, sales_of
from mosaik_digmm.results.schedule import Holding, Schedule, part_rows
from mosaik_digmm.scenario.study import Progress, Study
from mosaik_digmm.scheme.models import BASELINES

WITHOUT_INPUTS, NO_RESERVE = "without_inputs", "no_reserve"
_CURVE_LEVELS = (0.8, 0.9, 0.95, 0.975, 0.99, 0.995)
_MEANS = ("coverage_up", "coverage_down", "coverage_both", "cost_pu")


class _Sums:
    def __init__(self) -> None:
        self._mwh, self._hours, self._means = np.zeros(2), 0.0, np.zeros((2, len(_MEANS)))
        self._step_costs: list[np.ndarray] = []

    def add(self, held: Holding) -> None:
        self._mwh += held.volumes_mwh["capacity"].sum(axis=(1, 2))
        self._hours += held.step_hours * (~np.isnan(held.forecast_mw)).any(axis=1).sum()
        values = np.array([held.figures[name].ravel() for name in _MEANS])
        self._means += np.nansum(values, axis=1), (~np.isnan(values)).sum(axis=1)
        self._step_costs.append(held.step_cost)

    @property
    def step_cost(self) -> np.ndarray:
        return np.concatenate(self._step_costs)

    def totals(self) -> dict[str, float]:
        """The fleet's mean reserve, the share of holder-steps covered, and the cost."""
        up, down = self._mwh / (self._hours or 1)
        sums, counts = self._means
        means = dict(zip(_MEANS, sums / np.where(counts, counts, np.nan), strict=True))
        return {"up_mw": up, "down_mw": down, **means, "cost": self.step_cost.sum()}


class Totals:
    """By arrangement; and stand-alone at other reliabilities, which a `fixed` reserve ignores."""

    def __init__(self, parts: Iterable[Schedule], fixed: bool = False) -> None:
        self.arrangements = {ALONE: _Sums(), POOL: _Sums()}
        curve = np.zeros((len(_CURVE_LEVELS), 3))
        for part in parts:
            for name, held in part.arrangements.items():
                self.arrangements[name].add(held)
            for point, level in zip(curve, _CURVE_LEVELS, strict=True):
                held = part.alone if fixed else part.alone_at(level)
                covered = held.is_covered
                point += np.nansum(covered), (~np.isnan(covered)).sum(), held.step_cost.sum()
        self.cost_curve = [
            {"promised": level, "achieved": covered / (count or np.nan), "cost": cost}
            for level, (covered, count, cost) in zip(_CURVE_LEVELS, curve, strict=True)
        ]


def saving_of(ours: Holding | _Sums, other: Holding | _Sums, per_hour: int) -> dict[str, Any]:
    """What ours saves against the other, and the 95 % interval of that."""
    own_cost, other_cost = ours.step_cost, other.step_cost
    interval = saving_interval(own_cost, other_cost, per_hour)
    return {"saving": other_cost.sum() - own_cost.sum(), "saving_interval": interval}


def baselines(
    schedule: Schedule, forecast: Sales, ours: Totals, progress: Progress
) -> dict[str, Any]:
    """Run each under the same rule and prices. Those with no distribution sell the `forecast`."""
    study = schedule.study
    # A baseline needs no network, so it has no faults.
    plain: dict[str, Any] = {"faults": Faults(), "consensus": "tree"}
    bare = _without_inputs(schedule)
    rivals = {model: _with_settings(bare, model=model, **plain) for model in BASELINES}
    if study.forms_every_total:  # as one owner's, a baseline's totals are the same, and quicker
        rivals = {model: _as_one_owner(rival) for model, rival in rivals.items()}
    quantiles = levels_of(study.settings.inputs)
    has_others = len(study.settings.inputs) > len(quantiles)
    if has_others and study.wind.forecast_mw[study.rows].notna().any().all():
        rivals[WITHOUT_INPUTS] = _on_the_same_forecasts(schedule, kept=list(quantiles))
    found = {}
    for done, (name, rival) in enumerate(rivals.items()):
        progress("Baselines", done, len(rivals))
        found[name] = Totals(walk_parts(rival, schedule.prices))
    unscheduled = replace(schedule, sales=forecast, given_mw=None)
    for name, share in (("rule_of_thumb", study.rule.thumb_share), (NO_RESERVE, 0.0)):
        found[name] = Totals((part.by_rule_of_thumb(share) for part in unscheduled.parts()), True)
    progress("Baselines", len(rivals), len(rivals))
    return {name: _savings(ours, theirs, study.clock.per_hour) for name, theirs in found.items()}


def worth(
    schedule: Schedule, forecast: Sales, decided: Sales, rivals: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """What each part saves the pool, against the same study without it.

    The schedule is valued before any update, which would make up for a poor one.
    """
    study, per_hour = schedule.study, schedule.study.clock.per_hour

    def selling(sales: Sales) -> Holding:
        return replace(schedule, sales=sales, given_mw=None).pool

    by_same_rule = {name: one for name, one in rivals.items() if name != NO_RESERVE}
    best = best_baseline(by_same_rule, study.settings.model, POOL)
    saving = {key: rivals[best][POOL][key] for key in ("saving", "saving_interval")}
    found = {
        "model": saving | {"against": best},
        "pool": saving_of(schedule.pool, schedule.alone, per_hour),
        "reserve": saving_of(schedule.pool, schedule.by_rule_of_thumb(0.0).pool, per_hour),
    }
    if study.rule.schedule != "forecast":
        found["schedule"] = saving_of(selling(decided), selling(forecast), per_hour)
    if schedule.sales.is_updated:
        found["update"] = saving_of(schedule.pool, selling(decided), per_hour)
    return found


def best_baseline(found: dict[str, Any], model: str, arrangement: str = ALONE) -> str:
    """The cheapest in that arrangement, of the methods other than the model."""
    others = (name for name in found if name not in (model, WITHOUT_INPUTS))
    return min(others, key=lambda name: found[name][arrangement]["cost"])


def _with_settings(study: Study, wind: WindData | None = None, **changes: Any) -> Study:
    settings = study.settings.model_copy(update=changes)
    return replace(study, wind=wind or study.wind, settings=settings, providers=None)


def _as_one_owner(study: Study) -> Study:
    return replace(_with_settings(study, colluders=1), given_owners=ONE)


def _without_inputs(schedule: Schedule) -> Study:
    """The study keeps its inputs only if it needs them for forecasts."""
    study = schedule.study
    if study.wind.inputs:
        is_given = np.isfinite(study.observations().forecast_mw[study.rows, :, 0])
        if (is_given | np.isnan(schedule.prediction.errors.forecast_mw)).all():
            return _with_settings(study, replace(study.wind, inputs={}), inputs=())
    return study


def _on_the_same_forecasts(schedule: Schedule, kept: list[str], **changes: Any) -> Study:
    """With only the inputs `kept`. It gets what the others made for want of a forecast."""
    study, wind = schedule.study, schedule.study.wind
    made_mw = as_power_mw(study, schedule.prediction.errors.forecast_mw)
    forecast_mw = wind.forecast_mw.fillna(pd.DataFrame(made_mw, study.times, wind.sites))
    inputs = {name: wind.inputs[name] for name in kept}
    wind = replace(wind, forecast_mw=forecast_mw, inputs=inputs)
    return _with_settings(study, wind, inputs=tuple(kept), **changes)


def uses_of_quantiles(schedule: Schedule) -> dict[str, Study]:
    """The study with its given quantiles calibrated, combined, and left out if it can be."""
    study, model = schedule.study, schedule.study.settings.model
    if model == "given":
        found = {"calibrated": study, "combined": _with_settings(study, model="refined")}
    else:
        calibrated = _with_settings(study, model="given")
        if model == "private":  # which has owners that nobody named
            calibrated = replace(calibrated, given_owners=study.owners.by_site(study.wind.sites))
        found = {"calibrated": calibrated, "combined": study}
    others = [name for name in study.settings.inputs if not levels_of([name])]
    if others or study.wind.forecast_mw[study.rows].notna().any().all():
        combined_model = found["combined"].settings.model
        found["own"] = _on_the_same_forecasts(schedule, others, model=combined_model)
    return found


def walk_parts(study: Study, prices: np.ndarray) -> Iterator[Schedule]:
    fleet, given = study.fleet(), study.observations()
    fleet.run(given.during(0, study.rows.start))
    if needs_more_models(study):
        whole = fleet.run(given.during(fleet.step, study.rows.stop))
        yield from Schedule(study, whole, sales_of(study, whole), prices).parts()
        return
    for rows in part_rows(study):
        found = fleet.run(given.during(fleet.step, study.rows.start + rows.stop))
        yield Schedule(study, found, sales_of(study, found, rows), prices[:, :, rows], rows=rows)


def _savings(ours: Totals, theirs: Totals, per_hour: int) -> dict[str, Any]:
    found: dict[str, Any] = {"cost_curve": theirs.cost_curve}
    for name, other in theirs.arrangements.items():
        found[name] = other.totals() | saving_of(ours.arrangements[name], other, per_hour)
    return found
