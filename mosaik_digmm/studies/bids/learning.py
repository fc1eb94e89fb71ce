"""What a folder of bids has learnt.

Its state stays some weeks behind. At each gate, those weeks are replayed from the files as they now
stand. So late and corrected values count as if they had always been right, at a constant cost.
"""

import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.kinds import KINDS
from mosaik_digmm.errors import InputError, RunError, marked_sites, warn
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.scheme.state import BESIDE, SavedState, restore_state, save_state
from mosaik_digmm.studies.bids.folder import STATE_NAME, set_aside

_RECENT = f"{BESIDE}recent."  # the weeks after the state, for files that keep only the last days
_CHECKSUMS = f"{BESIDE}checksums"
_LAYOUT = ("step_minutes", "window_hours", "inputs")
_UNSEEN = -1  # in place of the checksum of a day that the files did not have in full


@dataclass(frozen=True)
class Learnt:
    """A `fleet`, and all that is `given` from its next step on, on its own clock.

    `checksums` (day, site) are those of the whole days of 24 hours that it has learnt for good.
    """

    fleet: Fleet
    given: Observations
    checksums: np.ndarray

    def steps_of(self, times: pd.DatetimeIndex) -> range:
        clock = self.fleet.clock
        first = (times[0] - clock.time(0)) // clock.step_length
        return range(first, first + len(times))


def resume(study: Study, folder: Path, relearn: bool) -> tuple[Learnt, bool]:
    """Go on from the folder's state, or else start from the files. Say if it is worth saving."""
    path, in_files = folder / STATE_NAME, study.observations()
    afresh = Learnt(study.fleet(), in_files, np.zeros((0, len(study.wind.sites)), np.int64))
    if not path.exists():
        return afresh, True
    if relearn:
        set_aside(path)
        return afresh, True
    try:
        learnt, in_files = _restored(study, SavedState.read(path), in_files)
    except InputError as error:
        problem = str(error).rpartition(". ")[0] or str(error)
        warn(f"{problem}. It is kept as {set_aside(path)}, and all is learnt again from the files.")
        return afresh, True
    if learnt.fleet.step > learnt.steps_of(study.times).start:  # a day from long ago
        return afresh, False
    _warn_of_older_changes(study, learnt, in_files)
    return learnt, True


def _restored(
    study: Study, state: SavedState, in_files: Observations
) -> tuple[Learnt, Observations]:
    """Also return what the files have, on the state's steps."""
    clock, first_time = study.clock, study.wind.actual_mw.index[0]
    if state.start is None or _CHECKSUMS not in state.arrays:
        raise InputError(f"{state.path} was not saved by digmm bid.")
    if (state.start.tz is None) != (first_time.tz is None):
        raise InputError(f"{state.path} has its times in another way than the files.")
    fleet = study.fleet()
    if state.step:
        restore_state(fleet, [state])
    else:  # it has only kept the data, so the model's settings are free to change
        settings = study.settings.model_dump(mode="json")
        kept = state.header["sites"], *(state.header["settings"][key] for key in _LAYOUT)
        if kept != (fleet.sites, *(settings[key] for key in _LAYOUT)):
            raise InputError(f"{state.path} is for other sites, steps or inputs.")
        fleet.clock = study.settings.clock(state.start)
    if [KINDS[kind] for kind in fleet.kind] != list(study.wind.kinds.values()):
        raise InputError(f"{state.path} has learnt the sites as other kinds.")
    offset, rest = divmod(first_time - state.start, clock.step_length)
    if rest or (offset < 0 and not state.step):
        raise InputError(f"{state.path} begins at another time than the files.")
    names = (name for name in state.arrays if name.startswith(_RECENT))
    recent = Observations(fleet.step, **{n.removeprefix(_RECENT): state.arrays[n] for n in names})
    # Files may keep only their last days, each its own number of them.
    blank = np.all([np.isnan(in_files.power_mw), ~in_files.is_foreseen], axis=2)
    begins = max(min(offset + blank.argmin(axis=1).max(), recent.steps.stop), offset)
    in_files = replace(in_files, first=offset).during(begins, offset + len(in_files.steps))
    given = recent.during(fleet.step, begins)
    gap = Observations.blank(
        range(given.steps.stop, begins), len(fleet.sites), clock, len(study.settings.inputs)
    )
    given = given.followed_by(gap).followed_by(in_files.during(fleet.step, in_files.steps.stop))
    return Learnt(fleet, given, state.arrays[_CHECKSUMS]), in_files


def _checksums(given: Observations, days: range, clock: Clock) -> np.ndarray:
    day_steps = 24 * clock.per_hour
    found = np.full((len(days), given.power_mw.shape[1]), _UNSEEN, np.int64)
    for row, day in zip(found, days, strict=True):
        one = given.during(day * day_steps, (day + 1) * day_steps)
        if len(one.steps) == day_steps:
            series = one.unflagged_power_mw, one.forecast_mw[..., 0], one.rating_mw
            values = np.stack([*series, *np.moveaxis(one.inputs[..., 0], 2, 0)])
            by_site = np.nan_to_num(values.T + 0.0, nan=np.inf)  # one pattern for NaN and for 0
            row[:] = [zlib.crc32(own.tobytes()) for own in by_site]
    return found


def _warn_of_older_changes(study: Study, learnt: Learnt, in_files: Observations) -> None:
    fleet, checksums = learnt.fleet, learnt.checksums
    now = _checksums(in_files, range(len(checksums)), fleet.clock)
    changed = (now != checksums) & (now != _UNSEEN) & (checksums != _UNSEEN)
    day_steps, found = 24 * fleet.clock.per_hour, []
    if changed.any():
        days = np.flatnonzero(changed.any(axis=1))
        first, last = (fleet.clock.time(day * day_steps) for day in (days[0], days[-1] + 1))
        sites = marked_sites(fleet.sites, changed.any(axis=0))
        found.append(f"values of {sites} between {first} and {last} have changed")
    if in_files.first < 0:
        found.append(f"the files now begin before {fleet.clock.time(0)}")
    if found:
        warn(
            f"Older than {study.run.revision_days} days, and so not learnt: "
            f"{', and '.join(found)}. To learn all again from the files, give --relearn once."
        )


def predict_day(study: Study, learnt: Learnt, path: Path | None, is_young: bool) -> Prediction:
    """Move the state at `path` on, and replay from there. A young one keeps only the data."""
    fleet, given, day = learnt.fleet, learnt.given, learnt.steps_of(study.times)
    clock, day_steps = fleet.clock, 24 * fleet.clock.per_hour
    oldest_open = clock.due(day.start) - study.run.revision_days * day_steps
    kept_until = max(0 if is_young else oldest_open // day_steps * day_steps, fleet.step)
    for start in range(fleet.step, kept_until, 30 * day_steps):
        fleet.run(given.during(start, min(start + 30 * day_steps, kept_until)))
    if path:
        days = range(len(learnt.checksums), kept_until // day_steps)
        arrays = {_CHECKSUMS: np.vstack([learnt.checksums, _checksums(given, days, clock)])}
        recent = given.during(kept_until, given.steps.stop).arrays
        arrays |= {_RECENT + name: array for name, array in recent.items()}
        try:
            save_state(fleet, path, more_arrays=arrays, deflate=False)
        except RunError as error:
            warn(f"{error} The bids are made all the same.")
    fleet.run(given.during(kept_until, day.start))
    return replace(fleet.run(given.during(day.start, day.stop)), hours=study.times)
