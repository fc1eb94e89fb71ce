"""What is wrong with a study's prices and its market, before anything is run."""

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import whole_steps
from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.reserve.prices import DIRECTIONS, ENERGY_REMEDY, is_known_ahead
from mosaik_digmm.reserve.rule import USUAL_RELIABILITY, follows_prices
from mosaik_digmm.reserve.settlement import price_of
from mosaik_digmm.scenario.study import Study

_LEAST_FREE_SHARE = 0.25  # of a spread's steps, in which an error costs nothing or less


def check_market(study: Study) -> None:
    refuse_conflicts(study)
    _check_known_ahead(study)
    _warn_of_energy_price_as_shortfall(study)


def refuse_conflicts(study: Study) -> None:
    """Refuse what does not go together."""
    if study.intraday_lead_hours is not None:
        _check_update(study, study.intraday_lead_hours)
    elif any(one.prices.intraday is not None for one in study.price_sets):
        raise InputError("The price intraday is for an update. Set scheme.intraday_lead_hours.")
    has_sets = len(study.price_sets) > 1
    if study.providers and has_sets:
        raise InputError(
            "Providers serve one pool, and the sites' prices make several. Make a study of each "
            "set of sites, with data.select and only that set's prices."
        )
    if has_sets and any(len(one.sites) > 1 for one in study.price_sets):
        _refuse_faults(study, "the total of a set of sites with its own prices")
    if not (study.settings.fleet_sums or study.settings.masks_sums(study.owners)):
        raise InputError(
            "fleet_sums = false is for masked sums, and this study has none. Name several owners "
            "with a model other than paper, or leave it out."
        )
    if study.regions and not study.settings.fleet_sums:
        raise InputError(
            "With several sets of prices, or with fleet_sums = false, no region has a sum. Leave "
            "out scheme.regions, or the site table's column 'region'."
        )
    sells_forecast = study.rule.schedule == "forecast" and study.intraday_lead_hours is None
    if study.system and (has_sets or not sells_forecast):
        raise InputError(
            "A whole system's reserve is held against the forecast, at one set of prices. Leave "
            "out the system, or else the schedule, the intraday update and the sites' own prices."
        )


def _check_update(study: Study, lead_hours: float) -> None:
    settings = study.settings
    if settings.gate is None:
        raise InputError("intraday_lead_hours updates what was sold at a gate. Give a gate.")
    whole_steps(lead_hours, settings.step_minutes, "intraday_lead_hours")
    if lead_hours >= (hours_left := 24 - int(settings.gate[:2])):
        raise InputError(
            f"The update would not come after the gate at {settings.gate}. Give "
            f"intraday_lead_hours below {hours_left}."
        )
    _refuse_faults(study, "the intraday update")


def _refuse_faults(study: Study, what: str) -> None:
    """Outages and the simulated clock reach only the fleet's own model."""
    faults = study.settings.faults
    keys = [key for key in ("outages", "outage_share") if getattr(faults, key)]
    keys += faults.changes_beyond_repr()
    if keys:
        raise InputError(
            f"Outages, delays and deadlines are not simulated for {what}. Remove "
            f"{', '.join(keys)} from scheme.faults, and study the links in a run of their own."
        )


def _warn_of_energy_price_as_shortfall(study: Study) -> None:
    for one in study.price_sets:
        for name in ("shortfall", *(f"shortfall_{way}" for way in DIRECTIONS)):
            price = getattr(one.prices, name)
            if not isinstance(price, pd.Series) or is_known_ahead(name, one.prices.forecasts):
                continue
            if (price.dropna() <= 0).mean() < _LEAST_FREE_SHARE:
                warn(
                    f"The series '{name}' is nearly always above 0, as a whole energy price is. "
                    f"{ENERGY_REMEDY} If it is a tariff, name it in the prices' forecasts."
                )


def _check_known_ahead(study: Study) -> None:
    """Refuse a series that was issued too late, and name the steps that lack a price."""
    for key, issued in study.issue_times.items():
        decided = study.clock.decision_times(study.steps)
        if (issued.index.tz is None) != (decided.tz is None):
            continue  # refused where the series is laid on the steps
        if (is_late := issued.reindex(study.times).array > decided).any():
            row = is_late.argmax()
            raise InputError(
                f"The value of {key} for {study.times[row]} was issued after its decision at "
                f"{decided[row]}. Give an earlier issue. If those are no issue times, write "
                '{ file = ..., issues = "ignore" }.'
            )
    is_unknown = np.isnan(np.sum(study.expected_by_set, axis=0))
    usual = f"they hold a reliability of {100 * USUAL_RELIABILITY:g} % in place of the cheapest"
    _warn_of_unknown(study, is_unknown[:, follows_prices(study.rule)].any(axis=(0, 1)), usual)
    if study.providers:
        lacks = price_of("capacity", is_unknown) | price_of("activation", is_unknown)
        _warn_of_unknown(study, lacks.any(axis=0), "no provider gets an award")
    if study.rule.schedule == "cheapest":
        lacks = np.isnan(study.expected_spreads(study.steps)).any(axis=(0, 2))
        _warn_of_unknown(study, lacks, "the median is sold in place of the cheapest schedule")


def _warn_of_unknown(study: Study, steps: np.ndarray, consequence: str) -> None:
    if steps.any():
        warn(
            f"For {study.hours_of(steps.sum()):g} hours from {study.times[steps.argmax()]}, a "
            f"price is not known at the decision, so {consequence}. Give earlier prices too."
        )
