"""What would stop a study, or should be known of it, before anything is run."""

import numpy as np

from mosaik_digmm._plumbing.memory import require_memory
from mosaik_digmm.common.clock import in_hours, require_zoned_data
from mosaik_digmm.common.steps import newest
from mosaik_digmm.common.unit_evidence import require_mw
from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.network.owners import EACH, Owners
from mosaik_digmm.reserve.reliability import history_hours_needed
from mosaik_digmm.reserve.rule import nominal_reliability, storage_period
from mosaik_digmm.scenario.keys import RunTable
from mosaik_digmm.scenario.market_checks import check_market
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme import gaps
from mosaik_digmm.scheme.effort import SIZE_REMEDY, joint_seconds
from mosaik_digmm.scheme.screen import fault_message
from mosaik_digmm.scheme.settings import SchemeSettings

_CELL_BYTES, _DRAW_BYTES = 750, 40  # at the peak, per site and step, and per site and draw
_MAX_SECONDS = 24 * 3600


def check_study(study: Study) -> None:
    """Raise now whatever would stop the run later."""
    require_data(study)
    require_mw(study.wind, study.wind.sites, study.settings.screen)
    require_zoned_data(study.settings.market_zone, study.times[0])
    _ = study.grid_series, study.curtailment_prices, storage_period(study.rule, study.clock)
    _ = study.price_table
    nominal = [nominal_reliability(study.rule, prices) for prices in study.expected_by_set]
    _warn_of_short_history(study, np.max(nominal, axis=0))
    check_market(study)
    require_room(study.settings, study.owners, study.rows, study.run, study.draws)
    if study.system:
        study.system.units.losses_mw(study.times)
        study.system.imbalance_on(study.wind.actual_mw.index)
        study.system.is_single_loss(study.wind.kinds)
    if study.providers:
        _ = study.offers
    if study.feeder:
        study.feeder_with_providers()
    study.fleet()
    _warn_of_split_owners(study)
    _warn_of_idle_outages(study)
    warn_of_absent_inputs(study)
    if len(suspects := study.suspects):
        warn(f"{fault_message(suspects)} All are in the table suspects (suspects.csv).")


def require_room(
    settings: SchemeSettings, owners: Owners, rows: slice, run: RunTable, grid_draws: int = 0
) -> None:
    """Refuse a run whose results, at `rows` of the data, cannot fit or would not be waited for."""
    site_count = len(owners.of_site)
    steps, minutes = rows.stop - rows.start, settings.step_minutes
    hours, all_hours = (round(in_hours(count, minutes)) for count in (steps, rows.stop))
    draws = max(run.export_draws * steps, grid_draws * 24 * 60 // minutes)
    require_memory(
        site_count * (_CELL_BYTES * steps + _DRAW_BYTES * draws),
        f"A run of {site_count} sites, {hours:,} hours, {draws:,} draws",
        "Use fewer sites or hours, or export fewer draws.",
    )
    if (seconds := all_hours * joint_seconds(settings, owners)) > _MAX_SECONDS:
        raise InputError(
            f"The model '{settings.model}' would take about {seconds / 3600:,.0f} hours for "
            f"{site_count:,} sites and {all_hours:,} hours of data. {SIZE_REMEDY}"
        )


def _warn_of_split_owners(study: Study) -> None:
    listed = list(study.wind.owners.values())
    if study.owners.given == EACH and len(set(listed)) < len(listed):
        warn(
            "With owners = 'each', every site counts as its own owner, although the site table "
            "gives some the same. To count those, set owners = {}."
        )


def _warn_of_idle_outages(study: Study) -> None:
    hours = study.hours_of(study.rows.stop - study.clock.first_step)
    for outage in study.settings.faults.outages:
        name = f"The outage at start_hour = {outage.start_hour}"
        if not (outage.sites or outage.links):
            warn(f"{name} has no effect. Give its sites or links.")
        elif outage.start_hour >= hours:
            warn(f"{name} has no effect, as the run ends at hour {hours:g}. Give an earlier start.")


def _warn_of_short_history(study: Study, nominal: np.ndarray) -> None:
    level = np.median(nominal, axis=1).max()  # the cheapest level varies with the prices
    learnt_hours = study.hours_of(study.clock.due(study.rows.start) + 1)
    if learnt_hours < (needed_hours := history_hours_needed(level)):
        exceedances = learnt_hours * (1 - level)
        warn(
            f"A reliability of {100 * level:.6g} % is more than {learnt_hours:,.0f} hours of "
            f"history can support: a site is expected to exceed it {exceedances:.2g} times in "
            f"them. Give history_hours of {needed_hours:,} or more, or ask for less."
        )


def require_data(study: Study) -> None:
    if study.wind.actual_mw.empty:
        raise InputError("The data have no rows. Give more data.")
    first, minutes = study.rows.start, study.settings.step_minutes
    needed = study.rows.stop if study.run.hours else first + 1
    is_foreseen = _is_foreseen(study)
    for what, is_given in (("power", study.wind.actual_mw.notna()), ("forecast", is_foreseen)):
        filled = np.flatnonzero(is_given.any(axis=1))
        if (steps := filled[-1] + 1 if len(filled) else 0) < needed:
            had, whole, history, results = (
                f"{in_hours(count, minutes):g}" for count in (steps, needed, first, needed - first)
            )
            raise InputError(
                f"The {what} data end early: they have {had} hours, and {whole} are needed "
                f"({history} for the history and the lead, then {results} of results). "
                "Shorten the history or the run, or give more data."
            )
    _require_forecasts(study, is_foreseen[study.rows])


def _is_foreseen(study: Study) -> np.ndarray:
    """Where (step, site) the data have a forecast or an input, whenever that was issued."""
    tables = (one if one.index.nlevels == 1 else newest(one) for one in study.wind.inputs.values())
    index = study.wind.actual_mw.index
    return np.any(
        [np.isfinite(one.reindex(index)) for one in (study.wind.forecast_mw, *tables)], axis=0
    )


def warn_of_absent_inputs(study: Study) -> None:
    """Name those that a site lacks for some hours of the results."""
    given = study.observations().during(study.rows.start, study.rows.stop)
    gaps.warn_of_absent_inputs(given, study.wind.sites, study.clock, study.settings.inputs)


def _require_forecasts(study: Study, is_given: np.ndarray) -> None:
    """`is_given` is `_is_foreseen` in the steps of results."""
    if not is_given.any():
        raise InputError(
            f"No site has a forecast from {study.times[0]} to {study.times[-1]}, the hours of "
            "results. Choose other hours, or fill the gap."
        )
    late = ~study.observations().is_foreseen[study.rows] & is_given
    if late.any():
        row = late.any(axis=1).argmax()
        decided = study.clock.decision_times(study.steps[row : row + 1])[0]
        example = f"as for {study.times[row]}, which is decided at {decided}"
        remedy = "Give earlier issues, or choose a later gate or a shorter lead."
        if (share := late.sum() / is_given.sum()) == 1:
            raise InputError(f"Every forecast is issued after its decision, {example}. {remedy}")
        warn(
            f"{100 * share:.3g} % of the forecasts are issued only after their decision, "
            f"{example}. Those steps get no reserve. {remedy}"
        )
