"""The past prices on which the cheapest bids rest, which the folder keeps for short files."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from mosaik_digmm.common.time_series import one_series
from mosaik_digmm.reserve.expectation import KEPT_DAYS
from mosaik_digmm.reserve.price_sets import PriceSet
from mosaik_digmm.reserve.prices import PRICE_NAMES
from mosaik_digmm.reserve.selling import REMAINING_DAYS
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.studies.bids.folder import keep_table, read_times
from mosaik_digmm.studies.bids.record import Renaming

_NAME = "past_prices"


def with_past_prices(folder: Path, study: Study, renamings: tuple[Renaming, ...]) -> Study:
    """The study to decide on: its series of prices go as far back as the folder has them."""
    kept = read_times(folder, _NAME, study.times)
    if kept is None:
        return study
    by_site: dict[str, Any] = {}
    for one in study.price_sets:
        series: dict[Any, Any] = dict(_record(study, one, kept, renamings).items())
        own = replace(one.prices, **{n: past for n, past in series.items() if past.notna().any()})
        if len(study.price_sets) == 1:
            return replace(study, prices=own)
        given = {name: price for name in PRICE_NAMES if (price := getattr(own, name)) is not None}
        by_site |= dict.fromkeys(one.sites, given)
    return replace(study, prices=replace(study.prices, sites=by_site))


def keep_past_prices(folder: Path, study: Study, renamings: tuple[Renaming, ...]) -> None:
    if not study.prices_known_afterwards:
        return
    kept, record = read_times(folder, _NAME, study.times), pd.DataFrame()
    for one in study.price_sets:
        for name, past in _record(study, one, kept, renamings).items():
            record[_columns(study, one, str(name))[0]] = past
    keep_table(folder / f"{_NAME}.csv", record.dropna(how="all").reset_index())


def _columns(study: Study, one: PriceSet, name: str, former: Iterable[str] = ()) -> list[str]:
    """Where a set's price may be kept. A site's own is under that site's name, or a `former`."""
    if getattr(one.prices, name) is getattr(study.prices, name):
        return [name]
    return [f"{site}.{name}" for site in (*sorted(one.sites), *former)]


def _record(
    study: Study, one: PriceSet, kept: pd.DataFrame | None, renamings: tuple[Renaming, ...]
) -> pd.DataFrame:
    """(time, name), up to the end of the day. The files' prices come before those kept."""
    clock, days = study.clock, KEPT_DAYS + study.run.revision_days
    if study.intraday_lead_hours is not None:
        days += REMAINING_DAYS
    times = clock.times(range(study.steps.start - days * 24 * clock.per_hour, study.steps.stop))
    record = pd.DataFrame(index=times.rename("time"))
    former = [renaming.old for renaming in renamings if renaming.new in one.sites]
    for name in study.known_afterwards(one.prices):
        series = one_series(getattr(one.prices, name), study.times, f"The price '{name}'")
        record[name] = series.given_on(times, clock.step_length)[:, 0]
        if kept is not None:
            for column in kept.filter(_columns(study, one, name, former)):
                record[name] = record[name].fillna(kept[column])
    return record
