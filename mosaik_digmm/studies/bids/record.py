"""The data that a folder of bids keeps, joined with the files as they now stand.

Files may keep only their last days, list their sites in any order, and rename them.
"""

import datetime as dt
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.errors import InputError, marked_sites, warn
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.state import BESIDE, SavedState

_RECENT = f"{BESIDE}recent."
_LAYOUT = ("step_minutes", "window_hours", "inputs")
_LEAST_TELLING_VALUES = 6  # by which a site is known under a new name


class Renaming(NamedTuple):
    """Bids from the ISO `day` on have the `new` name."""

    old: str
    new: str
    day: str


@dataclass(frozen=True)
class Record:
    """What is `given` of the `sites`, in steps from the time `start`."""

    sites: list[str]
    start: pd.Timestamp
    given: Observations
    renamings: tuple[Renaming, ...] = ()

    @classmethod
    def in_files(cls, study: Study) -> "Record":
        return cls(study.wind.sites, study.clock.time(0), study.observations())

    @classmethod
    def in_state(cls, state: SavedState, study: Study) -> "Record":
        """Refuse one that cannot be joined with the study's files."""
        names = [name for name in state.arrays if name.startswith(_RECENT)]
        if state.start is None or not names:
            raise InputError(f"{state.path} was not saved by digmm bid.")
        settings, first_time = study.settings.model_dump(mode="json"), study.clock.time(0)
        for key in _LAYOUT:
            if (had := state.header["settings"][key]) != settings[key]:
                raise InputError(f"{state.path} was saved with {key} = {had!r}.")
        if (state.start.tz is None) != (first_time.tz is None):
            raise InputError(f"{state.path} has its times in another way than the files.")
        if (first_time - state.start) % study.clock.step_length:
            raise InputError(f"{state.path} has its steps at other times than the files.")
        arrays = {name.removeprefix(_RECENT): state.arrays[name] for name in names}
        given = Observations(state.step, **arrays)
        return cls(names_in(state), state.start, given, renamings_in(state))

    def arrays_from(self, step: int) -> dict[str, np.ndarray]:
        """As a state keeps them."""
        recent = self.given.during(step, self.given.steps.stop)
        return {_RECENT + name: array for name, array in recent.arrays.items()}

    def counted_from(self, start: pd.Timestamp, clock: Clock) -> "Record":
        first = self.given.first + (self.start - start) // clock.step_length
        return replace(self, start=start, given=replace(self.given, first=first))

    def on(self, steps: range, sites: list[str]) -> Observations:
        """With NaN for the steps and sites that it lacks."""
        own = self.given.during(steps.start, steps.stop)
        rows = slice(own.first - steps.start, own.steps.stop - steps.start)
        columns = pd.Index(self.sites).get_indexer(sites)
        arrays = {}
        for name, values in own.arrays.items():
            arrays[name] = np.full((len(steps), len(sites), *values.shape[2:]), np.nan)
            arrays[name][rows, columns >= 0] = values[:, columns[columns >= 0]]
        return Observations(steps.start, **arrays)

    def named_as(self, later: "Record") -> "Record":
        """After the renamings that the `later` record has seen since."""
        sites = self.sites
        for renaming in later.renamings[len(self.renamings) :]:
            sites = [renaming.new if site == renaming.old else site for site in sites]
        return replace(self, sites=sites, renamings=later.renamings)


def names_in(state: SavedState) -> list[str]:
    """What the files last called its sites. The fleet keeps the names that they joined with."""
    return state.header.get("names", state.header["sites"])


def renamings_in(state: SavedState) -> tuple[Renaming, ...]:
    return tuple(Renaming(*one) for one in state.header.get("renamings", ()))


def name_today(site: str, day: dt.date, renamings: tuple[Renaming, ...]) -> str:
    """Of a site in that day's bids."""
    for renaming in renamings:
        if site == renaming.old and str(day) < renaming.day:
            site = renaming.new
    return site


def find_renamings(kept: Record, files: Record, clock: Clock, day: dt.date) -> tuple[Renaming, ...]:
    """A site that has gone is a new one, if most of their power and forecasts are the same."""
    gone = [site for site in kept.sites if site not in files.sites]
    come = [site for site in files.sites if site not in kept.sites]
    if not (gone and come):
        return ()

    def values(record: Record, sites: list[str]) -> np.ndarray:
        given = record.counted_from(kept.start, clock).on(kept.given.steps, sites)
        both = np.concatenate([given.power_mw, given.forecast_mw[..., 0]])
        return np.where(both == 0, np.nan, both)  # any two sites may share a night or a calm

    old_values, new_values = values(kept, gone), values(files, come)
    found = []
    for old, own in zip(gone, old_values.T, strict=True):
        same = np.isclose(own[:, None], new_values).sum(axis=0)
        compared = np.isfinite(own[:, None] + new_values).sum(axis=0)
        same[(same < _LEAST_TELLING_VALUES) | (2 * same <= compared)] = 0
        if same.any():
            new = come[same.argmax()]
            new_values[:, same.argmax()] = np.nan
            found.append(Renaming(old, new, str(day)))
            warn(f"'{new}' has the values that '{old}' had, and goes on as the same site.")
    return tuple(found)


def joined(earlier: Record, later: Record, clock: Clock) -> Record:
    """The `later` one's sites. It counts from each series' first value in it to its last."""
    earlier = earlier.counted_from(later.start, clock)
    spans = earlier.given.steps, later.given.steps
    steps = range(min(one.start for one in spans), max(one.stop for one in spans))
    old, new = earlier.on(steps, later.sites), later.on(steps, later.sites)
    has_power = _counts(old.power_mw, new.power_mw)
    given = Observations(
        steps.start,
        forecast_mw=_revised(old.forecast_mw, new.forecast_mw),
        power_mw=np.where(has_power, new.power_mw, old.power_mw),
        rating_mw=np.where(np.isnan(old.rating_mw), new.rating_mw, old.rating_mw),
        curtailed=np.where(has_power & ~np.isnan(new.curtailed), new.curtailed, old.curtailed),
        inputs=_revised(old.inputs, new.inputs),
    )
    return replace(later, given=given)


def with_files(kept: Record, files: Record, study: Study) -> Record:
    """The day that is bid has only what the files give. A site table's ratings are that day's."""
    record = joined(kept, replace(files, renamings=kept.renamings), study.clock)
    given, in_files = record.given, files.given
    day = slice(study.rows.start - given.first, study.rows.stop - given.first)
    for name in ("forecast_mw", "inputs", "rating_mw"):
        getattr(given, name)[day] = getattr(in_files, name)[study.rows]
    if study.ratings_mw is not None:
        given.rating_mw[-given.first : day.stop] = in_files.rating_mw
        return record
    rating_mw = in_files.rating_mw[-1]
    last_mw = kept.on(kept.given.steps[-1:], files.sites).rating_mw[0]
    if (is_new := np.abs(last_mw - rating_mw) > 0).any():
        warn(
            f"The new rating of {marked_sites(files.sites, is_new)} holds from these bids on. If "
            "the earlier one was wrong, give --relearn once, or the right ones as data.ratings."
        )
    # A site that has already gone beyond its earlier rating has had the new one since.
    largest_mw = np.fmax(given.power_mw, given.forecast_mw[..., 0])
    has_grown = np.logical_or.accumulate((given.rating_mw < largest_mw) & (largest_mw <= rating_mw))
    given.rating_mw[:] = np.where(has_grown & is_new, rating_mw, given.rating_mw)
    return record


def _revised(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.where(_counts(old, new), new, old)


def _counts(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Where (step, ...) the new values take the old ones' place, blanks among them too."""
    return is_within_series(new) & ~is_cut_short(old, new)


def is_within_series(values: np.ndarray) -> np.ndarray:
    """Mark the steps (step, ...) from each series' first value to its last."""
    is_given = ~np.isnan(values)
    has_begun = np.logical_or.accumulate(is_given)
    goes_on = np.logical_or.accumulate(is_given[::-1])[::-1]
    return has_begun & goes_on


def is_cut_short(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Mark a new series' first step (step, ...) if the old has it, and their second is the same.

    A file of finer values may begin within that step, whose mean is then no correction.
    """
    is_given = ~np.isnan(new)
    is_first = is_given & (is_given.cumsum(axis=0) == 1)
    next_is_same = np.ones(new.shape, bool)
    next_is_same[:-1] = np.isclose(old[1:], new[1:])
    return is_first & next_is_same & ~np.isnan(old)
