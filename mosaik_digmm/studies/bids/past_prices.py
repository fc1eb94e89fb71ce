"""The past prices on which the cheapest reserve rests, which the folder keeps for short files."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from mosaik_digmm._plumbing.writing import write_table
from mosaik_digmm.common.time_series import one_series
from mosaik_digmm.errors import RunError, warn
from mosaik_digmm.reserve.expectation import KEPT_DAYS
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.studies.bids.folder import read_times

_NAME = "past_prices"


def with_past_prices(folder: Path, study: Study) -> Study:
    """The study to decide on: its series of prices go as far back as the folder has them."""
    kept = read_times(folder, _NAME, study.times)
    if kept is None:
        return study
    known = _record(study, kept).dropna(axis=1, how="all")
    series: dict[Any, Any] = dict(known.items())
    return replace(study, prices=replace(study.prices, **series))


def keep_past_prices(folder: Path, study: Study) -> None:
    if not study.prices_known_afterwards:
        return
    record = _record(study, read_times(folder, _NAME, study.times))
    try:
        write_table(folder / f"{_NAME}.csv", record.dropna(how="all").reset_index())
    except RunError as error:
        warn(f"{error} The bids are made all the same.")


def _record(study: Study, kept: pd.DataFrame | None) -> pd.DataFrame:
    """(time, name), up to the end of the day. The files' prices come before those kept."""
    clock, days = study.clock, KEPT_DAYS + study.run.revision_days
    times = clock.times(range(study.steps.start - days * 24 * clock.per_hour, study.steps.stop))
    record = pd.DataFrame(index=times.rename("time"))
    for name in study.prices_known_afterwards:
        series = one_series(getattr(study.prices, name), study.times, f"The price '{name}'")
        record[name] = series.given_on(times, clock.step_length)[:, 0]
    return record if kept is None else record.fillna(kept.reindex_like(record))
