"""What a folder of bids has learnt.

Its state stays some weeks behind. At each gate, those weeks are replayed from the files as they now
stand. So late and corrected values count as if they had always been right, at a constant cost.
"""

import contextlib
import copy
import datetime as dt
import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.errors import InputError, RunError, marked_sites, warn
from mosaik_digmm.reserve.selling import schedule_offset_mw
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.scheme.settings import FREE_SETTINGS, SchemeSettings
from mosaik_digmm.scheme.state import BESIDE, TRAJECTORIES, SavedState, save_state
from mosaik_digmm.studies.bids.awards import Charge
from mosaik_digmm.studies.bids.folder import STATE_NAME, keep_copy, replaced_versions
from mosaik_digmm.studies.bids.members import Members, new_shuffle, restored
from mosaik_digmm.studies.bids.record import (
    Record,
    find_renamings,
    joined,
    renamings_in,
    with_files,
)

_CHECKSUMS = f"{BESIDE}checksums"
_UNSEEN = -1  # in place of the checksum of a day that the files did not have in full


@dataclass(frozen=True)
class Learnt:
    """A fleet, and the `record` of the study's sites from its next step on, on its own clock.

    `checksums` (day, site) are those of the whole days of 24 hours that it has learnt for good.
    It `replaces` the folder's state unless it goes on from that. It `is_unchanged` if saving it
    loses no site, owner or model, and `is_newest` unless the state is already further.
    `kept` is the state's record, as it was before this call. `charges` has by ISO day the
    batteries' charge with which it begins.
    """

    members: Members
    record: Record
    checksums: np.ndarray
    replaces: bool = False
    is_unchanged: bool = False
    is_newest: bool = True
    kept: Record | None = None
    charges: dict[str, Charge] = field(default_factory=dict)

    @property
    def clock(self) -> Clock:
        return self.members.fleet.clock

    @property
    def given(self) -> Observations:
        return self.record.given

    def steps_of(self, times: pd.DatetimeIndex) -> range:
        first = (times[0] - self.clock.time(0)) // self.clock.step_length
        return range(first, first + len(times))


def afresh(study: Study, record: Record, settings: SchemeSettings | None = None) -> Learnt:
    """With nothing learnt. Its step 0 is the record's first."""
    settings = settings or study.settings
    start = record.start + record.given.first * study.clock.step_length
    fleet = replace(study, settings=settings).fleet()
    fleet.clock = settings.clock(start)
    checksums = np.zeros((0, len(record.sites)), np.int64)
    members = Members(fleet, record.sites, new_shuffle(fleet, study) if study.providers else None)
    return Learnt(members, record.counted_from(start, study.clock), checksums)


def resume(study: Study, folder: Path, day: dt.date, relearn: bool) -> Learnt:
    """Go on from what the folder has, or else start from the files. Nothing is written."""
    path, files = folder / STATE_NAME, Record.in_files(study)
    if not path.exists():
        return replace(afresh(study, files), is_unchanged=True)
    try:
        state = SavedState.read(path)
    except InputError as error:
        if not relearn:
            warn(f"{_problem(error)}, so all is learnt again from the files.")
        return replace(afresh(study, files), replaces=True, is_unchanged=True)

    renamings, kept = renamings_in(state), None
    try:
        kept = Record.in_state(state, study)
        renamings += find_renamings(kept, files, study.clock, day)
        problem = _changed_settings(state, study)
    except InputError as error:
        problem = _problem(error)
    files = record = replace(files, renamings=renamings)
    if kept:
        kept = kept.named_as(files)
        record = with_files(kept, files, study)

    if relearn:
        learnt = replace(afresh(study, files), replaces=True)
    elif problem and (earlier := _replaced_with_same_settings(path, study)):
        warn(f"{problem}, so the bids go on from {earlier.path}.")
        its_own = Record.in_state(earlier, study).named_as(files)
        learnt = _going_on(earlier, its_own, joined(its_own, record, study.clock), files, study)
        learnt = replace(learnt, replaces=True, is_unchanged=False)
    elif kept and not state.step:  # it has only kept the data, so the model is free to change
        learnt = replace(afresh(study, record), is_unchanged=set(kept.sites) == set(files.sites))
    elif kept and not problem:
        learnt = _going_on(state, kept, record, files, study)
    else:
        learnt = _learnt_again(problem, record, study)
    return replace(learnt, kept=kept, charges=state.header.get("charges", {}))


def _replaced_with_same_settings(path: Path, study: Study) -> SavedState | None:
    """The newest such state, so that a return to earlier settings finds what they had learnt."""
    for earlier in reversed(replaced_versions(path)):
        with contextlib.suppress(InputError):
            state = SavedState.read(earlier)
            if state.step and not _changed_settings(state, study):
                Record.in_state(state, study)  # which refuses one that does not fit the files
                return state
    return None


def _learnt_again(problem: str, record: Record, study: Study) -> Learnt:
    first = record.start + record.given.first * study.clock.step_length
    warn(f"{problem}, so all is learnt again, from the data since {first}.")
    return replace(afresh(study, record), replaces=True)


def _problem(error: InputError) -> str:
    """Without its remedy."""
    return (str(error).rpartition(". ")[0] or str(error)).removesuffix(".")


def _changed_settings(state: SavedState, study: Study) -> str:
    """As the start of a warning, or "" if none has."""
    saved = state.header["settings"]
    wanted = study.settings.model_dump(mode="json", exclude=FREE_SETTINGS)
    if not state.step:  # its history was shortened to what there was
        del wanted["history_hours"]
    changed = [f"{key} = {saved[key]!r}" for key in wanted if saved[key] != wanted[key]]
    return f"{state.path} was saved with {' and '.join(changed)}" if changed else ""


def _going_on(
    state: SavedState, kept: Record, record: Record, files: Record, study: Study
) -> Learnt:
    """From a state with the study's settings. `kept` is its own part of the `record`."""
    clock = study.settings.clock(kept.start)
    first_of_day = (study.times[0] - kept.start) // clock.step_length
    if first_of_day < max(state.step, clock.first_step):  # a day from long ago
        return replace(afresh(study, record), is_newest=False)
    record = record.counted_from(kept.start, clock)
    try:
        members = restored(state, kept.sites, study, record)
    except InputError as error:
        return _learnt_again(_problem(error), record, study)
    given = record.on(range(state.step, record.given.steps.stop), record.sites)
    by_site = pd.DataFrame(state.arrays[_CHECKSUMS], columns=kept.sites)
    checksums = by_site.reindex(columns=record.sites, fill_value=_UNSEEN).to_numpy()
    fleet, header = members.fleet, state.header
    is_unchanged = (fleet.sites, fleet.regions) == (header["sites"], header["regions"])
    is_unchanged &= fleet.network.owners.given == header["owners"]
    learnt = Learnt(members, replace(record, given=given), checksums, is_unchanged=is_unchanged)
    _warn_of_older_changes(study, learnt, files.counted_from(kept.start, clock).given)
    return learnt


def _checksums(given: Observations, days: range, clock: Clock, with_ratings: bool) -> np.ndarray:
    day_steps = 24 * clock.per_hour
    found = np.full((len(days), given.power_mw.shape[1]), _UNSEEN, np.int64)
    for row, day in zip(found, days, strict=True):
        one = given.during(day * day_steps, (day + 1) * day_steps)
        if len(one.steps) == day_steps:
            series = [one.unflagged_power_mw, one.forecast_mw[..., 0]]
            series += [one.rating_mw] if with_ratings else []
            values = np.stack([*series, *np.moveaxis(one.inputs[..., 0], 2, 0)])
            by_site = np.nan_to_num(values.T + 0.0, nan=np.inf)  # one pattern for NaN and for 0
            row[:] = [zlib.crc32(own.tobytes()) for own in by_site]
    return found


def _warn_of_older_changes(study: Study, learnt: Learnt, in_files: Observations) -> None:
    clock, checksums = learnt.clock, learnt.checksums
    # Each file may keep its own number of days, and may begin within a step.
    is_blank = np.all([np.isnan(in_files.power_mw), ~in_files.is_foreseen], axis=2)
    begins = in_files.first + is_blank.argmin(axis=1).max()
    in_files = in_files.during(begins + (begins > 0), in_files.steps.stop)
    changed = checksums != _UNSEEN
    for with_ratings in (False, True):  # they count only where they came as a series
        now = _checksums(in_files, range(len(checksums)), clock, with_ratings)
        changed &= (now != checksums) & (now != _UNSEEN)
    day_steps, found = 24 * clock.per_hour, []
    if changed.any():
        days = np.flatnonzero(changed.any(axis=1))
        first, last = (clock.time(day * day_steps) for day in (days[0], days[-1] + 1))
        sites = marked_sites(study.wind.sites, changed.any(axis=0))
        found.append(f"values of {sites} between {first} and {last} have changed")
    if in_files.first < 0:
        found.append(f"the files now begin before {clock.time(0)}")
    if found:
        warn(
            f"Older than {study.run.revision_days} days, and so not learnt: "
            f"{', and '.join(found)}. To learn all again from the files, give --relearn once."
        )


def moved_on(study: Study, learnt: Learnt, open_days: int | None = None) -> Learnt:
    """Let its fleet learn for good the days that are no longer open to revision."""
    clock, members, day_steps = learnt.clock, learnt.members, 24 * learnt.clock.per_hour
    due = clock.due(learnt.steps_of(study.times).start)
    closed_days = due // day_steps - (open_days or study.run.revision_days)
    closed = range(members.fleet.step, closed_days * day_steps)
    for first in range(0, len(closed), 30 * day_steps):
        members.run(learnt.record, closed[first : first + 30 * day_steps])
    days = range(len(learnt.checksums), closed_days)
    checksums = _checksums(learnt.given, days, clock, study.ratings_mw is not None)
    return replace(learnt, checksums=np.vstack([learnt.checksums, checksums]))


def predict_day(study: Study, learnt: Learnt) -> tuple[Prediction, np.ndarray]:
    """Replay the open days on a copy of the fleet. With providers, the day has trajectories.

    Also return the pool's errors (step, draw) on those, from the decision up to the day.
    """
    members, day = copy.deepcopy(learnt.members), learnt.steps_of(study.times)
    draws = study.trajectories if study.providers else 0
    pending = range(learnt.clock.due(day.start) + 1 if draws else day.start, day.start)
    members.run(learnt.record, range(members.fleet.step, pending.start))
    pending_mw = np.empty((0, draws))
    if pending:
        found = members.run(learnt.record, pending, draws)
        sold_mw = schedule_mw(study, found.errors, study.steps.start)
        pending_mw = np.nansum(found.scenarios_mw - sold_mw[:, None], axis=2)
    return replace(members.run(learnt.record, day, draws), hours=study.times), pending_mw


def predict_until(learnt: Learnt, stop: int) -> Prediction:
    """The open steps before `stop` for which it is ready, on a copy of the fleet."""
    members = copy.deepcopy(learnt.members)
    return members.run(learnt.record, range(members.fleet.step, stop))


def schedule_mw(study: Study, errors: ErrorDistribution, stop: int) -> np.ndarray:
    """As infeed (step, site), for the steps that lead up to the study's step `stop`."""
    spreads = study.expected_spreads(range(stop - errors.shape[0], stop))
    return errors.forecast_mw + schedule_offset_mw(errors, study.rule.schedule, spreads)


def save(learnt: Learnt, folder: Path) -> None:
    path, record = folder / STATE_NAME, learnt.record
    fleet, names = learnt.members.fleet, learnt.members.names
    in_order = replace(record, sites=names, given=record.on(record.given.steps, names))
    arrays = in_order.arrays_from(fleet.step)
    arrays[_CHECKSUMS] = learnt.checksums[:, [record.sites.index(name) for name in names]]
    header: dict[str, Any] = {"names": names, "renamings": record.renamings}
    if shuffle := learnt.members.shuffle:
        arrays |= {TRAJECTORIES + name: array for name, array in shuffle.saved().items()}
        header["charges"] = learnt.charges
    try:
        if learnt.replaces:
            keep_copy(path)
        save_state(fleet, path, more_header=header, more_arrays=arrays, deflate=False)
    except RunError as error:
        warn(f"{error} The bids are made all the same.")
