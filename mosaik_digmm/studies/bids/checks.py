"""What is wrong with the data for a day's bids."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import COLD_START_HOURS
from mosaik_digmm.common.kinds import number_kinds
from mosaik_digmm.common.unit_evidence import TOO_LARGE_PU, UNIT_REMEDY, require_mw
from mosaik_digmm.errors import InputError, marked_sites, warn
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme import gaps
from mosaik_digmm.scheme.screen import fault_message, fault_table, faults_in
from mosaik_digmm.studies.bids.learning import Learnt, afresh

_LEAST_HISTORY_HOURS = 48
_MOST_GROWTH = 500  # of a rating between two calls; units lie a factor of 1,000 apart


def require_forecasts(study: Study, date: dt.date) -> None:
    given = study.observations().during(study.rows.start, study.rows.stop)
    lacks = ~given.is_foreseen
    in_time = " that was issued by its decision" if study.wind.issues_mw is not None else ""
    if lacks.all():
        raise InputError(
            f"There are no bids for {date}, as no site has a forecast for it{in_time}. Add them "
            "to the files, and run this again."
        )
    remedy = "Add it, and run this again with --overwrite."
    gaps.warn_of_absent_forecasts(given, study.wind.sites, study.clock, remedy, any_gap=True)


def require_values(study: Study, learnt: Learnt) -> None:
    """A site that the folder knows may be silent. A newcomer may lack power, but no forecast."""
    given, known = study.observations(), learnt.kept.sites if learnt.kept else []
    lacks = {"forecast": ~given.is_foreseen.any(axis=0)}
    if not known:
        lacks["power"] = np.isnan(given.power_mw).all(axis=0)
    for what, is_lacking in lacks.items():
        is_lacking &= ~np.isin(study.wind.sites, known)
        if is_lacking.any():
            raise InputError(
                f"The files have no {what} for {marked_sites(study.wind.sites, is_lacking)}. "
                "Correct the name in the site table, take it off, or export its series."
            )
    newcomers = [site for site in study.wind.sites if site not in known]
    require_mw(study.wind, newcomers, study.settings.screen)


def require_sound_day(study: Study, learnt: Learnt, relearn: bool) -> None:
    """Refuse a day's forecast or rating in another unit or sign. The screen sees to the power."""
    sites, day = study.wind.sites, learnt.steps_of(study.times)
    forecast_mw = learnt.given.during(day.start, day.stop).forecast_mw[..., 0]
    rating_mw = study.step_ratings_mw[study.rows].max(axis=0)
    # A forecast need not follow a rating that was lowered for some days.
    largest_mw = np.fmax(
        study.wind.rating_mw.to_numpy(float), np.fmax.reduce(learnt.given.rating_mw)
    )
    is_huge = (forecast_mw > TOO_LARGE_PU * largest_mw) & (largest_mw > 0)
    if (in_other_unit := is_huge.sum(axis=0) > (forecast_mw > 0).sum(axis=0) / 2).any():
        raise InputError(
            f"The day's forecast of {marked_sites(sites, in_other_unit)} is far above the rating. "
            f"{UNIT_REMEDY}"
        )
    if learnt.kept is None or relearn:
        return
    kept = learnt.kept.on(learnt.kept.given.steps, sites)
    earlier_mw = np.fmax.reduce(kept.rating_mw, initial=0.0)
    if (has_jumped := (rating_mw > _MOST_GROWTH * earlier_mw) & (earlier_mw > 0)).any():
        raise InputError(
            f"The rating of {marked_sites(sites, has_jumped)} is over {_MOST_GROWTH} times what it "
            "was. Give it in MW, or if it is right, give --relearn once."
        )
    only_drew = (kept.power_mw > 0).any(axis=0) & ~(kept.power_mw < 0).any(axis=0)
    is_turned = study.wind.is_load & only_drew & (forecast_mw < 0).all(axis=0)
    if is_turned.any() and not study.wind._is_sign_given:
        raise InputError(
            f"The load of {marked_sites(sites, is_turned)} has not fed in of late, and is forecast "
            'to do so all day. Turn the sign round, or if it is right, set data.sign = "positive".'
        )


def refuse_providers_with_update(study: Study) -> None:
    if study.providers and study.intraday_lead_hours is not None:
        raise InputError(
            "Daily bids do not award providers with an intraday update. Leave out [providers] or "
            "scheme.intraday_lead_hours."
        )


def warn_of_unused_settings(study: Study) -> None:
    unused = ["[grid]"] if study.feeder and not study.providers else []
    unused += [
        f"run.{key}" for key in ("hours", "start_hour", "export_draws") if getattr(study.run, key)
    ]
    if unused:
        warn(f"Bids take no account of {', '.join(unused)}. Use digmm run for that.")
    if study.settings.faults.can_cut_off:
        warn(
            "These bids hold more reserve for the outages or the deadline that scheme.faults "
            "simulates. For real bids, remove that table."
        )
    if not study.settings.gate:
        warn(
            f"The scenario has no gate, so each step rests on the power up to "
            f"{study.settings.lead_hours:g} hours before it, where the files have that. To bid the "
            'whole day at once, set scheme.gate, as in gate = "11:00".'
        )


def with_history_at_hand(study: Study, learnt: Learnt) -> tuple[Learnt, bool]:
    """Shorten the history to what there is, and say whether that was needed."""
    clock, day = learnt.clock, learnt.steps_of(study.times)
    past = learnt.given.during(0, clock.due(day.start) + 1)
    measured_hours = (~np.isnan(past.power_mw) & past.is_foreseen).any(axis=1).sum()
    measured_hours = (learnt.members.fleet.step + measured_hours) // clock.per_hour
    if measured_hours < _LEAST_HISTORY_HOURS:
        raise InputError(
            f"There are no bids, as only {measured_hours} hours before their decision have both "
            f"power and a forecast. Give at least {_LEAST_HISTORY_HOURS}, and better 40 days."
        )
    if day.start >= clock.first_step:
        return learnt, False
    hours = past.steps.stop // clock.per_hour
    warn(
        f"These bids rest on only {hours / 24:.0f} days of data, where history_hours asks for "
        f"{(clock.history_hours or COLD_START_HOURS) / 24:.0f}. They are less reliable until there "
        "are more."
    )
    settings = study.settings.model_copy(update={"history_hours": hours})
    return replace(learnt, members=afresh(study, learnt.record, settings).members), True


def screen(study: Study, learnt: Learnt, earlier_days: list[dt.date]) -> pd.DataFrame:
    """List the suspect values that can still be revised, and warn of those since the last bids."""
    clock, day = learnt.clock, learnt.steps_of(study.times)
    day_steps = 24 * clock.per_hour
    first = clock.due(day.start) - study.run.revision_days * day_steps
    rating_mw = study.wind.rating_mw.to_numpy(float)
    given = learnt.given.during(first, day.stop).with_ratings_held(rating_mw)
    kind = number_kinds(study.wind.kinds, study.wind.sites)
    faults = faults_in(given, kind, clock) * study.settings.screen
    table = fault_table(faults, clock.times(given.steps), study.wind.sites)
    if earlier_days:  # a day more, for values that came late
        first = clock.due(clock.steps_of_date(earlier_days[-1]).start) - day_steps
    if len(news := table[table["last"] >= clock.time(first)]):
        warn(fault_message(news))
    return table


def warn_of_late_meters(study: Study, learnt: Learnt) -> None:
    given = learnt.given.during(0, learnt.steps_of(study.times).start + 1)
    known_until = np.full(len(study.wind.sites), given.first)
    gaps.warn_of_late_meters(given, known_until, study.wind.sites, learnt.clock)
