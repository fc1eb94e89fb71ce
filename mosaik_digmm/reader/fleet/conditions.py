"""What holds for a site step by step, beside its power: its rating, and its curtailment."""

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, listing, suggest, warn
from mosaik_digmm.reader.cells.numbers import is_missing
from mosaik_digmm.reader.cells.sources import Sources
from mosaik_digmm.reader.names import spelt_as
from mosaik_digmm.reader.options import Content, Options, check_zones
from mosaik_digmm.reader.sites.reading import Reading, SeriesFiles
from mosaik_digmm.reader.sites.series_table import SeriesTable
from mosaik_digmm.reader.times.time_columns import TimeColumns, holds_dates
from mosaik_digmm.reader.times.time_names import says_end
from mosaik_digmm.reader.times.wall_clock import DAY, read_stamps


def read_ratings(
    source: Sources, options: Options, power: Reading, rating_mw: pd.Series
) -> tuple[pd.DataFrame, str]:
    """Return each step's mean rating, and how it was read. A row holds until the site's next."""
    # The unit and the stamps' edge that are set for the power say nothing about a list of changes.
    changes = _read(source, options.changed(unit=None, stamps=None), "ratings", power)
    for label, unit in zip(changes.labels, changes.units, strict=True):
        if not unit.endswith("W"):
            raise InputError(f"{changes.source}: '{label}' is in {unit}. Give ratings in MW or kW.")
    steps, step = power.frame.index, pd.Timedelta(minutes=options.step_minutes)
    edges = steps.append(steps[-1:] + step)
    times = edges.union(changes.frame.index)
    in_force = changes.frame.reindex(times, columns=power.sites).ffill().fillna(rating_mw)
    in_force = in_force.loc[edges[0] : edges[-1]]
    shares = (in_force.index.diff()[1:] / step).to_numpy()
    rows = steps.searchsorted(in_force.index[:-1], side="right") - 1
    means = in_force[:-1].mul(shares, axis=0).groupby(rows).sum().set_axis(steps)
    if changes.frame.index[0] >= edges[-1]:
        warn(f"{changes.source} begins after the power ends, and changes nothing. Check its dates.")
    return means, f"Ratings from {changes.describe()}"


def read_curtailed(source: Sources, options: Options, power: Reading) -> tuple[pd.DataFrame, str]:
    """Mark the steps of which any part is flagged, and say how they were read."""
    flags = _read(source, options, "curtailed", power)
    shares = flags.frame.reindex(power.frame.index)
    if shares.isna().all(axis=None):
        warn(f"{flags.source} has no step in common with the power. Check its dates.")
    return shares > 0, f"Curtailment from {flags.source}: {listing(flags.labels, 6)}, {flags.how}"


def _read(source: Sources, options: Options, content: Content, power: Reading) -> Reading:
    options = options.changed(content=content, is_power=False)
    files = SeriesFiles(source, options, content, power.sites)
    if content == "ratings":
        for table in files.tables:
            _check_ends(table, power.frame.index[-1])
    return of_sites(files.read(None, (), sites=power.sites), power)


def _check_ends(ratings: SeriesTable, last: pd.Timestamp) -> None:
    """Refuse a rating that ends before the power does, unless another begins then."""
    table, found, options = ratings.table, ratings.timeline.columns, ratings.options
    advice = (
        "a rating holds until the site's next row. To end an outage, add a row with the rating "
        "after it."
    )
    for column in found.every:
        if column in found.used or not holds_dates(column):
            continue
        if says_end(column.header):
            filled = table.take(~column.where(is_missing))
            end = filled.columns[table.columns.index(column)]
            starts = read_stamps(table, found, options)
            order = options.date_order or starts.date_order
            ends = read_stamps(filled, TimeColumns([end]), options.changed(date_order=order))
            # An end at midnight may mean the end of that day, and one at 23:59 means 24:00.
            latest = ends.wall + np.where(ends.seconds > 0, 60, DAY)
            later = np.append(np.sort(starts.wall), np.inf)
            is_followed = later[later.searchsorted(ends.wall)] <= latest
            is_lost = (~is_followed & (latest <= last.timestamp()))[ends.codes]
            if is_lost.any():
                raise filled.error(int(is_lost.argmax()), end, f"ends nothing, as {advice}")
        warn(f"{table.name}: the column '{column.header}' is not used, as {advice}")


def of_sites(reading: Reading, power: Reading) -> Reading:
    """Return the series of the fleet's sites that there are, under the fleet's names."""
    check_zones({one.frame.index.tz is not None: one.source for one in (reading, power)})
    positions, strays = _positions(reading, power.sites), reading.passed_over[:]
    strays += [name for i, name in enumerate(reading.sites) if i not in positions.values()]
    if not positions:
        raise InputError(
            f"{reading.source} has no series for any site, only {listing(strays, 6)}. Name them as "
            f"the sites are named: {listing(power.sites, 12)}."
        )
    # A site that the site table leaves out of the power is left out here too.
    if strays := [name for name in strays if not spelt_as(name, power.passed_over)]:
        warn(
            f"{reading.source}: left out, for want of a site of that name: {listing(strays, 6)}. "
            f"{suggest(strays[0], power.sites)}"
        )
    return reading.pick(list(positions.values()), list(positions))


def _positions(reading: Reading, sites: list[str]) -> dict[str, int]:
    positions: dict[str, int] = {}
    for position, name in enumerate(reading.sites):
        for site in np.array(sites, dtype=object)[spelt_as(name, sites)]:
            if site in positions or position in positions.values():
                raise InputError(
                    f"{reading.source}: '{name}' does not fit one site alone. Give each site one "
                    "series, spelt exactly as in the site table."
                )
            positions[site] = position
    return positions
