"""The intraday update of a day that is bid, from a scenario's files as they stand."""

import datetime as dt
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.threads import one_blas_thread
from mosaik_digmm._plumbing.writing import write_table
from mosaik_digmm.common.clock import market_times
from mosaik_digmm.errors import InputError, marked_sites, warn
from mosaik_digmm.results.outcomes import as_power_mw
from mosaik_digmm.results.sales import update_study
from mosaik_digmm.scenario.loading import ScenarioFile
from mosaik_digmm.scenario.market_checks import refuse_conflicts
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.studies.bids import learning
from mosaik_digmm.studies.bids.basis import UPDATES_NAME, Terms, long_table
from mosaik_digmm.studies.bids.folder import days_bid, locked
from mosaik_digmm.studies.bids.past_prices import with_past_prices
from mosaik_digmm.studies.bids.record import Renaming, name_today
from mosaik_digmm.studies.bids.selling import UPDATE_MODEL


@one_blas_thread()
def update(
    scenario: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str],
    now: str | dt.datetime | None = None,
) -> pd.DataFrame:
    """Update the schedule of the steps that begin within `intraday_lead_hours` from now.

    The bids stay as they were made. See docs/guides/bids.md.

    Parameters
    ----------
    scenario
        That of the bids. Its files are read as they stand.
    settings
        Values in place of its own, as for `bid`.
    out
        The folder of the bids.
    now
        As in "2025-03-30 14:00", which is in the market's zone. By default it is the present.

    Returns
    -------
    The new rows of the days' updates.csv: `time`, `site`, `schedule_mw`, `day_ahead_mw` and
    `updated_at`.
    """
    folder = Path(out)
    if not (bid_days := days_bid(folder)):
        raise InputError(f"{folder} has no bids to update. Make them with digmm bid.")
    with locked(folder):
        study = ScenarioFile.read(scenario).study(settings, learns=False, may_lack_sites=True)
        if study.intraday_lead_hours is None:
            raise InputError("The scenario has no update. Set scheme.intraday_lead_hours.")
        refuse_conflicts(study)
        moment = _moment(now, study)
        second = _for_coming_steps(study, moment)
        days = _days_to_update(folder, second, bid_days, moment)

        next_day = bid_days[-1] + dt.timedelta(days=1)
        learnt = learning.resume(second, folder / UPDATE_MODEL, next_day, relearn=False)
        renamings, steps = learnt.record.renamings, learnt.steps_of(second.times)
        if steps.start < learnt.clock.first_step:
            raise InputError(
                f"There is no update before {learnt.clock.time(learnt.clock.first_step)}, for want "
                "of history. Until then the day-ahead schedule stands."
            )
        errors = learning.predict_until(learnt, steps.stop).errors[-len(steps) :]
        priced = with_past_prices(folder, second, renamings)
        infeed_mw = learning.schedule_mw(priced, errors, second.steps.stop)
        schedule_mw = pd.DataFrame(as_power_mw(study, infeed_mw), second.times, study.wind.sites)

        made = [_rows(terms, schedule_mw, renamings).assign(updated_at=moment) for terms in days]
        if all(rows.empty for rows in made):
            raise InputError(
                f"There is no update, as the files have no forecast for {second.times[0]} that was "
                "issued by its lead. Add it, and run this again."
            )
        for terms, rows in zip(days, made, strict=True):
            table = pd.concat([terms.updates, rows]).drop_duplicates(["time", "site"], keep="last")
            path = folder / str(terms.day) / f"{UPDATES_NAME}.csv"
            write_table(path, table.sort_values("time", kind="stable"))
        return pd.concat(made, ignore_index=True)


def _moment(now: str | dt.datetime | None, study: Study) -> pd.Timestamp:
    """As the data have their times."""
    data_zone, zone = study.clock.time(0).tz, study.settings.market_zone
    try:
        given = dt.datetime.fromisoformat(now) if isinstance(now, str) else now
        moment = pd.Timestamp(given or dt.datetime.now(dt.UTC if zone else None)).floor("s")
        if moment.tz is None:
            return moment.tz_localize(zone).tz_convert(data_zone) if data_zone else moment
    except (TypeError, ValueError):
        raise InputError(
            f"The time is {now!r}. Write it as 2025-03-30T14:00, and while the clocks change, "
            "with its offset, as in 2025-10-26T02:00+01:00."
        ) from None
    if data_zone is None and zone is None:
        raise InputError(f"The time {now} has a zone, and the data have none. Leave it out.")
    return moment.tz_convert(data_zone)


def _for_coming_steps(study: Study, moment: pd.Timestamp) -> Study:
    """The second decision's study, whose results are the steps that are within its lead."""
    second, index = update_study(study), study.wind.actual_mw.index
    clock = second.clock
    position = (moment - index[0]) / clock.step_length
    rows = slice(math.ceil(position), math.floor(position) + clock.longest_notice + 1)
    if not 0 < rows.start < len(index):
        raise InputError(
            f"There is no update at {moment}, as the data run from {index[0]} to {index[-1]}. "
            "Bring the files up to date, or give another --now."
        )
    wind = study.wind._on(clock.times(range(rows.stop + clock.window_steps)))
    return replace(second, wind=wind, chosen_rows=rows)


def _days_to_update(
    folder: Path, second: Study, bid_days: list[dt.date], moment: pd.Timestamp
) -> list[Terms]:
    dates = sorted(set(market_times(second.times, second.settings.market_zone).date))
    if (bid_days[-1] - dates[0]).days > second.run.revision_days:
        raise InputError(f"The bill for {dates[0]} is closed. Give a later --now.")
    days = []
    for terms in (Terms.read(folder, date) for date in dates if date in bid_days):
        if terms.updates is None or terms.step_minutes != second.clock.step_minutes:
            warn(f"{terms.day} was bid without an update or at another step, and stays as it is.")
        elif len(terms.updates) and moment < (newest := terms.updates["updated_at"].max()):
            raise InputError(f"{terms.day} was already updated at {newest}. Give a later --now.")
        else:
            days.append(terms)
    if not days:
        raise InputError(
            f"{folder} has no bids for {dates[-1]} to update. Make them with digmm bid, and "
            "with scheme.intraday_lead_hours."
        )
    return days


def _rows(terms: Terms, schedule_mw: pd.DataFrame, renamings: tuple[Renaming, ...]) -> pd.DataFrame:
    """Under the names that the sites were bid with, where they have a bid and a new schedule."""
    names = [name_today(site, terms.day, renamings) for site in terms.sites]
    is_coming = terms.times.isin(schedule_mw.index)
    times, sold_mw = terms.times[is_coming], terms.bid_mw("schedule_mw")[is_coming]
    updated_mw = schedule_mw.reindex(index=times, columns=names).to_numpy(float)
    if (lacks := (np.isnan(updated_mw) & ~np.isnan(sold_mw)).any(axis=0)).any():
        warn(f"For want of a forecast, {marked_sites(names, lacks)} is not updated in every step.")
    rows = long_table(updated_mw, "schedule_mw", times, terms.sites)
    return rows.assign(day_ahead_mw=sold_mw.ravel()).dropna()
