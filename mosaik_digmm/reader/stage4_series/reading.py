"""Read one series of any number of files as an hourly table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, listing, suggest, warn
from mosaik_digmm.reader import limits
from mosaik_digmm.reader.messages import option
from mosaik_digmm.reader.names import Role, spelt_as
from mosaik_digmm.reader.options import Options
from mosaik_digmm.reader.stage2_cells.sources import Sources
from mosaik_digmm.reader.stage3_times.time_columns import columns_named
from mosaik_digmm.reader.stage4_series.averaging import hourly
from mosaik_digmm.reader.stage4_series.choosing import Chooser
from mosaik_digmm.reader.stage4_series.joining import joined_steps
from mosaik_digmm.reader.stage4_series.series_table import SeriesTable, Steps, open_series
from mosaik_digmm.reader.stage4_series.totals import find_totals


@dataclass(frozen=True)
class Reading:
    """Hourly series in MW or p.u., and how they were read."""

    frame: pd.DataFrame
    source: str
    labels: list[str]  # per column, as the file names it
    units: list[str]  # per column, as the file gives it
    how: str
    passed_over: list[str]  # the file's other sites

    @property
    def sites(self) -> list[str]:
        return list(self.frame.columns)

    @property
    def per_unit(self) -> np.ndarray:
        return np.isin(self.units, ["pu", "%"])

    def pick(self, positions: list[int], names: list[str]) -> "Reading":
        return replace(
            self,
            frame=self.frame.iloc[:, positions].set_axis(names, axis=1),
            labels=[self.labels[i] for i in positions],
            units=[self.units[i] for i in positions],
        )

    def describe(self) -> str:
        units = ", ".join(dict.fromkeys(self.units))
        return f"{self.source}: {listing(self.labels, 6)} in {units}, {self.how}"


class SeriesFiles:
    """The opened files of one series, from which sites can be chosen."""

    def __init__(
        self, sources: Sources, options: Options, content: str, wanted: Sequence[str]
    ) -> None:
        """Open `sources`. `wanted` are the names of the sites or columns that the user gave."""
        self.tables = open_series(sources, options, content, wanted)
        self.is_long = any(len(table.layout.rows) > 1 for table in self.tables)
        self.has_other_sheets = any(table.table.is_one_of_several for table in self.tables)
        self.is_zoned = self.tables[0].timeline.zone is not None
        for other in self.tables[1:]:
            if (other.timeline.zone is not None) != self.is_zoned:
                names = self.tables[0].table.name, other.table.name
                raise mixed_clocks(*(names if self.is_zoned else names[::-1]))

    def read(
        self,
        role: Role | None,
        columns: Sequence[str],
        *,
        sites: Sequence[str] = (),
        is_power: bool = True,
        holds_both: bool = False,
    ) -> Reading:
        choosers = {
            table: Chooser(table.table.name, table.layout, role, sites, is_power, holds_both)
            for table in self.tables
        }
        steps = joined_steps(self._parts(choosers, columns), self.is_zoned)
        frame = self._hours(steps)
        passed_over = [name for chooser in choosers.values() for name in chooser.passed_over]
        reading = Reading(frame, steps.source, steps.labels, steps.units, steps.how, passed_over)
        if not is_power:
            return reading
        listed = [steps.sites[i] for site in sites for i in spelt_as(site, steps.sites)]
        reading = _without_totals(
            reading, steps.sites if len(columns) >= len(steps.sites) else listed
        )
        if not columns and not listed:
            choosers[self.tables[0]].refuse_mixed(reading.sites, len(reading.sites))
        return reading

    def _parts(self, choosers: dict[SeriesTable, Chooser], columns: Sequence[str]) -> list[Steps]:
        """Read each table. Where the files differ in their columns, a name need not be in all."""
        if not columns or len(choosers) == 1 or self.is_long:
            return [table.read(chooser, columns) for table, chooser in choosers.items()]
        parts, used = [], set()
        for name in columns:  # one by one, since their order pairs power with forecast
            looseness = {table: chooser.looseness(name) for table, chooser in choosers.items()}
            knowing = [table for table in choosers if looseness[table] == min(looseness.values())]
            named = [table.read(choosers[table], [name]) for table in knowing]
            parts += [_renamed(steps, named[0].sites) for steps in named]
            used.update(knowing)
        if unused := [table.table.name for table in self.tables if table not in used]:
            warn(f"Left out, for want of {listing(list(columns), 6)}: {listing(unused, 6)}.")
        return parts

    def _hours(self, steps: Steps) -> pd.DataFrame:
        means = pd.concat([hourly(frame) for frame in steps.frames], axis=1)
        if not means.notna().any(axis=None):
            raise InputError(
                f"{steps.source} has no values in {listing(steps.labels)}. "
                "Choose other columns, or export another period."
            )
        hours = np.arange(means.index.min(), means.index.max() + 1)
        limits.check_size(steps.source, len(steps.sites), len(hours))
        index = pd.date_range(
            pd.Timestamp(int(hours[0]) * 3600, unit="s"),
            periods=len(hours),
            freq="h",
            tz="UTC" if self.is_zoned else None,
            name="time",
            unit="ns",
        )
        return means.reindex(index=hours, columns=steps.sites).set_axis(index)


def _renamed(steps: Steps, sites: list[str]) -> Steps:
    """What one name chooses in several files is one site."""
    if len(sites) != 1 or len(steps.sites) != 1:
        return steps
    return replace(steps, frames=[steps.frames[0].set_axis(sites, axis=1)], sites=sites)


def _without_totals(reading: Reading, asked_for: list[str]) -> Reading:
    """Leave out sums of other series, unless the user has named them."""
    left_out = []
    in_mw = reading.frame.loc[:, ~reading.per_unit] if reading.per_unit.any() else reading.frame
    for total in find_totals(in_mw):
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


def mixed_clocks(aware: str, naive: str) -> InputError:
    return InputError(
        f"The times in {aware} have a zone, and those in {naive} have none. "
        f"Name theirs with {option('timezone')}."
    )


def check_time_columns(names: Sequence[str], *opened: SeriesFiles) -> None:
    """One option serves all files, so each name need only be in one of them."""
    tables = [one.table for files in opened for one in files.tables]
    for name in names:
        if not any(columns_named(table, name) for table in tables):
            headers = dict.fromkeys(c.header for table in tables for c in table.columns if c.header)
            files = " or ".join(dict.fromkeys(table.name for table in tables))
            raise InputError(
                f"There is no column '{name}' in {files} for {option('time_columns')}. "
                f"{suggest(name, list(headers))}"
            )


def read_alone(
    sources: Sources, options: Options, role: Role | None, columns: list[str], is_power: bool = True
) -> Reading:
    """Read a series that is paired with no other."""
    files = SeriesFiles(sources, options, role or "series", columns)
    check_time_columns(options.time_columns, files)
    return files.read(role, columns, is_power=is_power)


def name_list(names: Sequence[str] | str | None) -> list[str]:
    """Take one name for a list of one, not for its letters."""
    return [names] if isinstance(names, str) else [str(name) for name in names or ()]
