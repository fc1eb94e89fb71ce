"""What a study sells, and the errors against that for which it holds reserve."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mosaik_digmm.common.clock import COLD_START_HOURS
from mosaik_digmm.common.distribution import LEVELS, ErrorDistribution
from mosaik_digmm.network.owners import EACH
from mosaik_digmm.network.transport import Traffic
from mosaik_digmm.reserve.pool import pool_total
from mosaik_digmm.reserve.price_sets import PriceSet
from mosaik_digmm.reserve.prices import Prices
from mosaik_digmm.reserve.selling import (
    REMAINING_DAYS,
    around_schedule,
    remaining_errors,
    remaining_knots_pu,
    remaining_pu,
    schedule_offset_mw,
)
from mosaik_digmm.reserve.settlement import point_forecast, settled_infeed_mw
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.prediction import Prediction

_ALL = slice(0, None)
_UPDATE_HISTORY_SHARE = 0.2  # the rest of the history shows which errors the update leaves


@dataclass(frozen=True)
class Sales:
    """The schedule as infeed (step, site): `sold_mw` at the decision, `final_mw` after any update.

    The `errors` (step, site) and each price set's `pools` (step,) are those against the final
    schedule, as they are known at the decision.
    """

    sold_mw: np.ndarray
    final_mw: np.ndarray
    errors: ErrorDistribution
    pools: list[ErrorDistribution]
    is_updated: bool = False

    def at(self, rows: slice) -> "Sales":
        pools = [pool[rows] for pool in self.pools]
        given = self.sold_mw[rows], self.final_mw[rows], self.errors[rows], pools
        return Sales(*given, self.is_updated)

    def around(self, offset_mw: np.ndarray, sets: list[PriceSet]) -> "Sales":
        """With a schedule that is so much higher."""
        pools = [
            around_schedule(
                pool, pool_total(offset_mw[:, one.columns], self.errors[:, one.columns])
            )
            for pool, one in zip(self.pools, sets, strict=True)
        ]
        errors = around_schedule(self.errors, offset_mw)
        return Sales(errors.forecast_mw, errors.forecast_mw, errors, pools)

    def remaining(self, knots_pu: np.ndarray) -> "Sales":
        """With the errors (step, site + pool, level) that an update will leave."""
        sites = self.errors.shape[1]
        pools = [remaining_errors(one, knots_pu[:, sites + n]) for n, one in enumerate(self.pools)]
        return replace(self, errors=remaining_errors(self.errors, knots_pu[:, :sites]), pools=pools)


def needs_more_models(study: Study) -> bool:
    """Whether its sales rest on further walks through all of the data."""
    return len(study.price_sets) > 1 or study.intraday_lead_hours is not None


def predicted(study: Study, traffic: Traffic | None = None) -> Prediction:
    """For the steps of its results. What its MPs send is added to `traffic`."""
    fleet, given = study.fleet(), study.observations()
    if traffic is not None:
        fleet.network.traffic = traffic
    fleet.run(given.during(0, study.rows.start))
    return fleet.run(given.during(fleet.step, study.rows.stop))


def forecast_sales(
    study: Study,
    prediction: Prediction,
    predict_pool: Callable[[Study], ErrorDistribution] = lambda own: predicted(own).pool,
) -> Sales:
    """Where prices differ, `predict_pool` is called with the study of each set of several sites."""

    def pool_of(one: PriceSet) -> ErrorDistribution:
        if len(one.sites) == 1:
            return prediction.errors[:, one.columns][:, 0]
        return predict_pool(_set_study(study, one))

    pools = [prediction.pool]
    if len(study.price_sets) > 1:
        pools = [pool_of(one) for one in study.price_sets]
    forecast_mw = prediction.errors.forecast_mw
    return Sales(forecast_mw, forecast_mw, prediction.errors, pools)


def decided_sales(study: Study, forecast: Sales, rows: slice = _ALL) -> Sales:
    """The study's schedule in place of the `forecast`, before any update."""
    if study.rule.schedule == "forecast":
        return forecast
    spreads = study.expected_spreads(study.steps[rows])
    offset_mw = schedule_offset_mw(forecast.errors, study.rule.schedule, spreads)
    return forecast.around(offset_mw, study.price_sets)


def sales_of(study: Study, prediction: Prediction, rows: slice = _ALL) -> Sales:
    decided = decided_sales(study, forecast_sales(study, prediction), rows)
    return updated_sales(study, prediction, decided)


def _set_study(study: Study, one: PriceSet) -> Study:
    """A set of several sites learns its total by itself, on a graph of its own."""
    owners = study.owners.given
    if isinstance(owners, dict):
        owners = {site: owner for site, owner in owners.items() if site in one.sites} or None
    settings = study.settings.model_copy(update={"consensus": "tree", "fleet_sums": True})
    return replace(
        study,
        wind=study.wind.select(one.sites),
        settings=settings,
        graph="ring" if settings.colluders == 1 else "complete",  # two could cut a ring apart
        regions=None,
        prices=Prices(),
        chosen_rows=study.rows,
        given_owners=EACH if settings.colluders > 1 and not owners else owners,
    )


def update_study(study: Study) -> Study:
    """The second decision, from early in the history to the end of the results."""
    settings = study.settings
    history_hours = round(_UPDATE_HISTORY_SHARE * (settings.history_hours or COLD_START_HOURS))
    changes = {
        "gate": None,
        "lead_hours": study.intraday_lead_hours,
        "history_hours": max(history_hours, 24),
    }
    settings = settings.model_copy(update=changes)
    rows = slice(min(settings.clock().first_step, study.rows.start), study.rows.stop)
    # The forecast would not move without a new issue, so the update sells at least the median.
    schedule = "cheapest" if study.rule.schedule == "cheapest" else "median"
    rule = study.rule.model_copy(update={"schedule": schedule, "block_hours": study.hours_of(1)})
    return replace(
        study,
        settings=settings,
        rule=rule,
        chosen_rows=rows,
        providers=None,
        intraday_lead_hours=None,
    )


def updates_mw(study: Study, second: Study, traffic: Traffic | None = None) -> np.ndarray:
    """The gate's forecast, the new schedule, the infeed and the rating (4, step, site).

    They are for the rows of `second`, which is the study's `update_study`.
    """
    errors, rows = predicted(second, traffic).errors, second.rows
    spreads = second.expected_spreads(second.steps)
    final_mw = errors.forecast_mw + schedule_offset_mw(errors, second.rule.schedule, spreads)
    rating_mw, given_mw = study.step_ratings_mw[rows], study.observations().forecast_mw[rows, :, 0]
    forecast_mw = point_forecast(given_mw, rating_mw, study.wind.is_load).forecast_mw
    # In the history, a forecast that is made from inputs is known only from the second decision.
    forecast_mw = np.where(np.isnan(forecast_mw), errors.forecast_mw, forecast_mw)
    infeed_mw = settled_infeed_mw(errors, study.unflagged_power_mw[rows])
    return np.array([forecast_mw, final_mw, infeed_mw, rating_mw])


def updated_sales(
    study: Study, prediction: Prediction, decided: Sales, traffic: Traffic | None = None
) -> Sales:
    if study.intraday_lead_hours is None:
        return decided
    second = update_study(study)
    forecast_mw, final_mw, infeed_mw, rating_mw = updates_mw(study, second, traffic)
    results, sold_mw = slice(study.rows.start - second.rows.start, None), decided.sold_mw
    final_mw[results] = np.where(np.isnan(final_mw[results] + sold_mw), sold_mw, final_mw[results])
    forecast_mw[results] = prediction.errors.forecast_mw
    forecast_mw[np.isnan(final_mw)] = np.nan
    pools = [one.columns for one in study.price_sets]
    forecast_pu, error_pu = remaining_pu(forecast_mw, infeed_mw - final_mw, rating_mw, pools)
    knots_pu = _remaining_by_gate(study, forecast_pu, error_pu, second.rows.start)
    return replace(decided.remaining(knots_pu), final_mw=final_mw[results], is_updated=True)


def _remaining_by_gate(
    study: Study, forecast_pu: np.ndarray, error_pu: np.ndarray, first: int
) -> np.ndarray:
    """Quantiles (step, holder, level) for the results, from series that begin at step `first`."""
    clock, steps = study.clock, study.steps
    knots_pu = np.empty((len(steps), error_pu.shape[1], len(LEVELS)))
    step = steps.start
    while step < steps.stop:
        stop, known = min(clock.day(step).steps.stop, steps.stop), clock.due(step) + 1 - first
        past = slice(max(known - REMAINING_DAYS * 24 * clock.per_hour, 0), max(known, 0))
        for holder, (own_forecast, own_error) in enumerate(
            zip(forecast_pu.T, error_pu.T, strict=True)
        ):
            coming = own_forecast[step - first : stop - first]
            knots_pu[step - steps.start : stop - steps.start, holder] = remaining_knots_pu(
                own_forecast[past], own_error[past], coming, clock.per_hour
            )
        step = stop
    return knots_pu
