"""One day's bids, from a scenario's files as they stand."""

import datetime as dt
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.threads import one_blas_thread
from mosaik_digmm.common.clock import require_zoned_data
from mosaik_digmm.errors import InputError, recorded_warnings, warn
from mosaik_digmm.results.assess import describe
from mosaik_digmm.results.bids import DayBids, award_table, bid_tables
from mosaik_digmm.results.schedule import Schedule
from mosaik_digmm.results.system import SystemReserve
from mosaik_digmm.results.tables import as_plain
from mosaik_digmm.scenario.checks import warn_of_absent_inputs
from mosaik_digmm.scenario.loading import ScenarioFile
from mosaik_digmm.scenario.market_checks import check_market
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.studies.backtest import DEFAULT_QUANTILES
from mosaik_digmm.studies.bids import checks, learning
from mosaik_digmm.studies.bids.awards import describe_providers
from mosaik_digmm.studies.bids.basis import long_table
from mosaik_digmm.studies.bids.charging import EarlierAwards
from mosaik_digmm.studies.bids.day_prices import describe_prices
from mosaik_digmm.studies.bids.folder import days_bid, locked, publish, read_day
from mosaik_digmm.studies.bids.imbalances import keep_imbalances, kept_imbalances
from mosaik_digmm.studies.bids.past_prices import keep_past_prices, with_past_prices
from mosaik_digmm.studies.bids.selling import DaySales
from mosaik_digmm.studies.bids.settling import settle_earlier_days, settle_replaced_day

_SAME_MW = 2e-6  # the files have six decimals


@one_blas_thread()
def bid(
    scenario: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str],
    day: str | dt.date | None = None,
    overwrite: bool = False,
    relearn: bool = False,
) -> DayBids:
    """Make one day's reserve bids, and settle the earlier ones. See docs/guides/bids.md.

    Parameters
    ----------
    scenario
        A TOML file, or the name of a bundled one. Its files are read as they stand.
    settings
        Values in place of its own, as in {"reserve.reliability": 0.99}.
    out
        The folder that keeps the state, and a folder for each day.
    day
        That of delivery, as in "2025-03-30". By default it is tomorrow in the market's zone.
    overwrite
        Whether to replace bids that were already made for it. Otherwise those are returned.
    relearn
        Whether to learn all again from the files, as after a correction of old values.

    Returns
    -------
    The tables `reserves`, `pool`, `pool_shares`, `quantiles`, `system` and `provision` in MW,
    `suspects` and `settled`; and the `summary`, its `warnings`, and the day's `folder`.
    """
    folder = Path(out)
    with locked(folder), recorded_warnings() as warned:
        study = ScenarioFile.read(scenario).study(settings, learns=False, may_lack_sites=True)
        date = _delivery_date(day, study.settings.market_zone)
        study = _for_day(study, date)
        checks.require_forecasts(study, date)
        warn_of_absent_inputs(study)
        checks.refuse_providers_with_update(study)
        checks.warn_of_unused_settings(study)

        learnt = learning.resume(study, folder, date, relearn)
        priced = with_past_prices(folder, study, learnt.record.renamings)
        check_market(priced)
        checks.require_values(study, learnt)
        checks.require_sound_day(study, learnt, relearn)
        earlier_days = [one for one in days_bid(folder) if one < date]
        learnt, is_young = checks.with_history_at_hand(study, learnt)
        suspects = checks.screen(study, learnt, earlier_days)
        checks.warn_of_late_meters(study, learnt)
        if not is_young:  # or else it keeps only the data
            learnt = learning.moved_on(study, learnt)
        prediction, pending_mw = learning.predict_day(priced, learnt)
        selling = DaySales(folder, priced, learnt, date, relearn)
        expected = np.stack(priced.expected_by_set, axis=-1)
        schedule = Schedule(priced, prediction, selling.sales(prediction), expected)
        earlier = EarlierAwards(folder, learnt, study, date)
        learnt = replace(learnt, charges=earlier.charges)
        if study.providers:
            schedule = replace(schedule, provision=earlier.award(schedule, pending_mw))
        system = None
        if study.system:
            system = SystemReserve.of(schedule, kept_imbalances(folder, study))
        tables = bid_tables(schedule, system) | {"provision": award_table(schedule)}

        # Nothing was written up to here, so a call that is refused leaves no trace.
        settled = settle_earlier_days(folder, learnt, study, date)
        summary = describe(schedule)
        summary |= {"day": str(date), "warnings": warned} | describe_prices(study)
        if study.providers:
            summary["providers"] = describe_providers(study.providers)
        bids = DayBids(
            folder / str(date), as_plain(summary), **tables, suspects=suspects, settled=settled
        )
        is_new = overwrite or not any(bids.folder.glob("*"))
        if is_new:
            from mosaik_digmm.report.page import render_bids  # matplotlib is slow to import

            publish(bids, render_bids(bids), _varying_ratings(study))
            settle_replaced_day(folder, learnt, study, date)
        else:
            bids = _already_made(bids)
        # Other sites or settings on a day that stays as it was bid are only a trial.
        if learnt.is_newest and (is_new or relearn or learnt.is_unchanged):
            learning.save(learnt, folder)
            selling.save()
            keep_past_prices(folder, study, learnt.record.renamings)
            if study.system:
                keep_imbalances(folder, study)
        return replace(bids, summary=bids.summary | {"warnings": list(warned)})


def _already_made(bids: DayBids) -> DayBids:
    made = read_day(bids.folder, bids.settled)
    if not _are_the_same(made, bids):
        warn(
            f"The bids for {bids.folder.name} were already made, and stay as they are. The data or "
            "the settings have changed since, and would give others. To replace them, give "
            "--overwrite."
        )
    return made


def _varying_ratings(study: Study) -> pd.DataFrame | None:
    if study.ratings_mw is None:
        return None
    return long_table(study.ratings_mw[study.rows], "rating_mw", study.times, study.wind.sites)


def _delivery_date(day: str | dt.date | None, market_zone: str | None) -> dt.date:
    if day is None:
        now = dt.datetime.now(ZoneInfo(market_zone) if market_zone else None)
        return now.date() + dt.timedelta(days=1)
    try:
        return dt.date.fromisoformat(f"{day:%Y-%m-%d}" if isinstance(day, dt.date) else day)
    except (TypeError, ValueError):
        raise InputError(f"The day is {day!r}. Write it as YYYY-MM-DD.") from None


def _for_day(study: Study, date: dt.date) -> Study:
    """The study whose results are that day's steps."""
    index = study.wind.actual_mw.index
    require_zoned_data(study.settings.market_zone, index[0])
    steps = study.clock.steps_of_date(date)
    if steps.start >= len(index) or steps.start <= 0:
        raise InputError(
            f"There are no bids for {date}, as the data run from {index[0]} to {index[-1]}. "
            "Add that day's forecasts to the files, or give another --day."
        )
    run = study.run
    if "quantiles" not in run.model_fields_set:
        run = run.model_copy(update={"quantiles": list(DEFAULT_QUANTILES)})
    wind = study.wind._on(study.clock.times(range(steps.stop + study.clock.window_steps)))
    return replace(study, wind=wind, run=run, chosen_rows=slice(steps.start, steps.stop))


def _are_the_same(one: DayBids, other: DayBids) -> bool:
    def numbers(bids: DayBids) -> np.ndarray:
        reserves = bids.reserves.sort_values(["time", "site"])
        sold_mw = reserves.get("schedule_mw", reserves["forecast_mw"])
        awards = (
            None if bids.provision is None else bids.provision.sort_values(["time", "provider"])
        )
        tables = (one for one in (reserves, bids.pool, bids.system, awards) if one is not None)
        bids_mw = [table.filter(["forecast_mw", "up_mw", "down_mw"]) for table in tables]
        return np.concatenate([sold_mw, *bids_mw], None)

    own, others = numbers(one), numbers(other)
    return own.shape == others.shape and np.allclose(own, others, 0, _SAME_MW, equal_nan=True)
