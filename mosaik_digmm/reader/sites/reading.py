"""Read one series of any number of files as a table of steps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import HOUR
from mosaik_digmm.common.steps import ISSUE_TIME, averaged, index_of, newest, times_of
from mosaik_digmm.errors import InputError, counted, listing, suggest, warn
from mosaik_digmm.reader import limits
from mosaik_digmm.reader.cells.sources import Sources
from mosaik_digmm.reader.names import Role, spelt_as
from mosaik_digmm.reader.options import IGNORE, Options, check_zones, option
from mosaik_digmm.reader.sites.choosing import Chooser
from mosaik_digmm.reader.sites.joining import joined_steps
from mosaik_digmm.reader.sites.placing import ClashError
from mosaik_digmm.reader.sites.series_table import SeriesTable, Steps, open_series
from mosaik_digmm.reader.sites.stated_units import Measure
from mosaik_digmm.reader.sites.stepping import fitting_step_minutes, spelt_step
from mosaik_digmm.reader.sites.totals import find_totals
from mosaik_digmm.reader.times.time_columns import columns_named


@dataclass(frozen=True)
class Reading:
    """Series in MW or p.u., and how they were read. Of `issues`, `frame` shows the newest."""

    frame: pd.DataFrame
    source: str
    labels: list[str]  # per column, as the file names it
    units: list[str]  # per column, as the file gives it
    how: str
    passed_over: list[str]  # the file's other sites
    issues: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()  # for the summary, a line each
    measure: Measure = field(default_factory=Measure)  # of the first series

    @property
    def sites(self) -> list[str]:
        return list(self.frame.columns)

    @property
    def whole(self) -> pd.DataFrame:
        """All that was read: the issues, if there are any."""
        return self.frame if self.issues is None else self.issues

    @property
    def per_unit(self) -> np.ndarray:
        return np.isin(self.units, ["pu", "%"])

    def changed(self, change: Callable[[pd.DataFrame], pd.DataFrame]) -> "Reading":
        """Do the same to the frame and to the issues."""
        issues = None if self.issues is None else change(self.issues)
        return replace(self, frame=change(self.frame), issues=issues)

    def pick(self, positions: list[int], names: list[str]) -> "Reading":
        return replace(
            self.changed(lambda frame: frame.iloc[:, positions].set_axis(names, axis=1)),
            labels=[self.labels[i] for i in positions],
            units=[self.units[i] for i in positions],
        )

    def describe(self) -> str:
        series = listing(self.labels, 6)
        if any(self.units):
            series += f" in {', '.join(dict.fromkeys(self.units))}"
        return f"{self.source}: {series}, {self.how}"


class SeriesFiles:
    """The opened files of one series, from which sites can be chosen."""

    def __init__(
        self, sources: Sources, options: Options, content: str, wanted: Sequence[str]
    ) -> None:
        """Open `sources`. `wanted` are the names of the sites or columns that the user gave."""
        self.options, self.step = options, options.step_seconds
        self.tables = open_series(sources, options, content, wanted)
        self.is_long = any(len(table.layout.rows) > 1 for table in self.tables)
        self.has_other_sheets = any(table.table.is_one_of_several for table in self.tables)
        self.is_zoned = self.tables[0].timeline.zone is not None
        check_zones({one.timeline.zone is not None: one.table.name for one in self.tables})

    def read(
        self,
        role: Role | None,
        columns: Sequence[str],
        *,
        sites: Sequence[str] = (),
        holds_both: bool = False,
        is_forecast: bool = False,
    ) -> Reading:
        """A series with no `role` heeds any issue times if it `is_forecast`, as weather is."""
        choosers = {
            table: Chooser(table.table.name, table.layout, self.options, role, sites, holds_both)
            for table in self.tables
        }
        is_stated = role is None and any(table.states_issues for table in self.tables)
        by_issue = is_forecast or role == "forecast" or is_stated
        try:
            steps = joined_steps(self._parts(choosers, columns, by_issue), self.is_zoned)
        except ClashError:
            # Measurements have times of publication too. Those are issues only if they overlap.
            if role or by_issue or not all(table.issues for table in self.tables):
                raise
            steps = joined_steps(self._parts(choosers, columns, True), self.is_zoned)
        frame, issues = self._on_steps(steps)
        notes = tuple(self._notes(steps, role, issues))
        passed_over = [name for chooser in choosers.values() for name in chooser.passed_over]
        reading = Reading(
            frame, steps.source, steps.labels, steps.units, steps.how, passed_over, issues, notes
        )
        if not self.options.is_power:
            return replace(reading, measure=steps.measures[0])
        listed = [steps.sites[i] for site in sites for i in spelt_as(site, steps.sites)]
        asked_for = steps.sites if len(columns) >= len(steps.sites) else listed
        reading = _without_totals(reading, asked_for, self.options.loads)
        if not columns and not listed:
            choosers[self.tables[0]].refuse_mixed(reading.sites, len(reading.sites))
        return reading

    def _parts(
        self, choosers: dict[SeriesTable, Chooser], columns: Sequence[str], by_issue: bool
    ) -> list[Steps]:
        """Read each table. Where the files differ in their columns, a name need not be in all."""
        if not columns or len(choosers) == 1 or self.is_long:
            return [table.read(chooser, columns, by_issue) for table, chooser in choosers.items()]
        parts, used = [], set()
        for name in columns:  # one by one, since their order pairs power with forecast
            looseness = {table: chooser.looseness(name) for table, chooser in choosers.items()}
            knowing = [table for table in choosers if looseness[table] == min(looseness.values())]
            named = [table.read(choosers[table], [name], by_issue) for table in knowing]
            parts += [_renamed(steps, named[0].sites) for steps in named]
            used.update(knowing)
        if unused := [table.table.name for table in self.tables if table not in used]:
            warn(f"Left out, for want of {listing(list(columns), 6)}: {listing(unused, 6)}.")
        return parts

    def _on_steps(self, steps: Steps) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """Return the series on a gapless index, or changes at their own times, and any issues."""
        are_changes = self.tables[0].are_changes
        check = partial(limits.check_size, "The issues of the forecast", len(steps.sites), 0)
        frames = [f if are_changes else averaged(f, self.step, 0, check) for f in steps.frames]
        means = pd.concat(frames, axis=1)
        if not means.notna().any(axis=None):
            raise InputError(
                f"{steps.source} has no values in {listing(steps.labels)}. "
                "Choose other columns, or export another period."
            )
        if are_changes:
            return means[steps.sites].set_axis(self._stamped(means.index)).sort_index(), None
        first, last = times_of(means).min(), times_of(means).max()
        count = (last - first) // self.step + 1
        hours = count * self.step // 3600
        limits.check_size(steps.source, len(steps.sites), hours, max(count, len(means)))
        starts = np.arange(first, last + 1, self.step)
        index = pd.DatetimeIndex(
            self._stamped(starts), pd.Timedelta(seconds=self.step), name="time"
        )
        if not steps.issue_headers:
            return means.reindex(index=starts, columns=steps.sites).set_axis(index), None
        issued, times = (self._stamped(means.index.get_level_values(n)) for n in (0, 1))
        issues = means[steps.sites].set_axis(index_of(times, issued)).sort_index()
        return newest(issues).reindex(index), issues

    def _stamped(self, seconds: np.ndarray | pd.Index) -> pd.DatetimeIndex:
        return pd.to_datetime(seconds, unit="s", utc=self.is_zoned).as_unit("ns")

    def _notes(self, steps: Steps, role: Role | None, issues: pd.DataFrame | None) -> Iterator[str]:
        fitting = fitting_step_minutes(steps.own_step)
        if role == "actual" and self.step == 3600 and fitting < 60:
            yield (
                f"Power has a step of {spelt_step(steps.own_step)}, and is averaged over the hour. "
                f"For shorter steps, give --step {fitting} (or the setting step_minutes)"
            )
        if steps.is_held:
            yield (
                f"{steps.source} has {'forecasts' if role else 'values'} coarser than the step of "
                f"{spelt_step(self.step)}: each is held over its span"
            )
        if issues is not None:
            issued = issues.index.get_level_values(ISSUE_TIME)
            leads, count = (issues.index.get_level_values("time") - issued) / HOUR, issued.nunique()
            yield (
                f"{counted(count, 'issue')} by {listing(steps.issue_headers)}, with "
                f"leads of {leads.min():.4g} to {leads.max():.4g} hours"
            )


def _renamed(steps: Steps, sites: list[str]) -> Steps:
    """What one name chooses in several files is one site."""
    if len(sites) != 1 or len(steps.sites) != 1:
        return steps
    return replace(steps, frames=[steps.frames[0].set_axis(sites, axis=1)], sites=sites)


def _without_totals(reading: Reading, asked_for: list[str], loads: Sequence[str]) -> Reading:
    """Leave out sums of other series, unless the user has named them."""
    left_out = []
    in_mw = reading.frame.loc[:, ~reading.per_unit] if reading.per_unit.any() else reading.frame
    # A load is no total of generators, even where they supply just that load.
    is_load = np.zeros(in_mw.shape[1], bool)
    is_load[[i for site in loads for i in spelt_as(site, list(in_mw.columns))]] = True
    groups = (in_mw.loc[:, is_load], in_mw.loc[:, ~is_load]) if is_load.any() else (in_mw,)
    for total in (total for group in groups for total in find_totals(group)):
        found = f"{reading.source}: '{total.name}' is the sum of {listing(total.parts, 6)}"
        if total.is_certain and total.name not in asked_for:
            left_out.append(total.name)
            warn(f"{found}, and is left out as their total. To read it, choose it by name.")
        elif total.is_certain or total.name not in asked_for:
            warn(f"{found}. If it is their total, it counts their power twice: leave it out.")
    if not left_out:
        return reading
    kept = [i for i, site in enumerate(reading.sites) if site not in left_out]
    return reading.pick(kept, [reading.sites[i] for i in kept])


def check_time_columns(options: Options, *opened: SeriesFiles) -> None:
    """One option serves all files, so each name need only be in one of them."""
    tables = [one.table for files in opened for one in files.tables]
    names = dict.fromkeys(options.time_columns, "time_columns")
    if options.issues is not None and options.issues != IGNORE:
        names[options.issues] = "issues"
    for name, key in names.items():
        if not any(columns_named(table, name) for table in tables):
            headers = dict.fromkeys(c.header for table in tables for c in table.columns if c.header)
            files = " or ".join(dict.fromkeys(table.name for table in tables))
            raise InputError(
                f"There is no column '{name}' in {files} for {option(key)}. "
                f"{suggest(name, list(headers))}"
            )


def read_alone(
    sources: Sources,
    options: Options,
    role: Role | None,
    columns: list[str],
    is_power: bool = True,
    is_forecast: bool = False,
) -> Reading:
    """Read a series that is paired with no other."""
    options = options.changed(is_power=is_power and options.is_power)
    files = SeriesFiles(sources, options, role or "series", columns)
    check_time_columns(options, files)
    return files.read(role, columns, is_forecast=is_forecast)
