"""Read power, forecast and ratings as one fleet."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.ownership import recorded_inputs
from mosaik_digmm._plumbing.settings import with_keywords_of
from mosaik_digmm.common.kinds import LOAD, GivenKinds, kinds_by_site, number_kinds
from mosaik_digmm.common.series import INFERRED_RATINGS, WindData
from mosaik_digmm.common.steps import on_index
from mosaik_digmm.errors import InputError, listing, warn
from mosaik_digmm.reader.cells.sources import Source, Sources
from mosaik_digmm.reader.fleet.conditions import read_curtailed, read_ratings
from mosaik_digmm.reader.fleet.inputs import for_fleet, read_inputs
from mosaik_digmm.reader.fleet.pairing import on_common_steps, read_pair, read_power_alone
from mosaik_digmm.reader.fleet.plausibility import check_pair, check_ratings
from mosaik_digmm.reader.fleet.quantiles import read_quantiles
from mosaik_digmm.reader.fleet.signs import warn_of_unused_sign, with_sign
from mosaik_digmm.reader.names import kind_named
from mosaik_digmm.reader.options import Options, PowerOptions, name_list, option
from mosaik_digmm.reader.sites.reading import Reading
from mosaik_digmm.reader.tables import KIND_REMEDY, read_sites

_OWN_FORECAST = "No forecast is given, so reserve is held against one that is made from the inputs"
_GIVEN_MEDIAN = "No forecast is given, so reserve is held against the median of the given quantiles"


@with_keywords_of(PowerOptions)
def read_wind(
    actual: Sources,
    forecast: Sources | None = None,
    sites: Source | Mapping[str, float] | None = None,
    *,
    actual_columns: Sequence[str] = (),
    forecast_columns: Sequence[str] = (),
    step_minutes: int = 60,
    kinds: GivenKinds = None,
    ratings: Sources | None = None,
    curtailed: Sources | None = None,
    inputs: Mapping[str, Sources] | None = None,
    input_columns: Mapping[str, str] | None = None,
    given_quantiles: Sources | None = None,
    _may_lack_sites: bool = False,  # for daily bids, whose folder knows more than the files
    **reading_options: Any,
) -> WindData:
    """Read power and forecast from files or DataFrames, and pair them by site and step.

    Parameters
    ----------
    actual, forecast
        Wide or long tables: a file, a folder, a pattern, an archive, a DataFrame, or a list of
        these. Without `forecast`, both are in `actual`; or with `inputs` or `given_quantiles`
        and no `forecast_columns`, there is none.
    sites
        A site table, or ratings in MW by site. Only these sites are read. Without it, a site's
        rating is its largest value.
    actual_columns, forecast_columns
        Names, or unique parts of names, of columns or sites. Two lists pair in order.
    timezone
        The zone of stamps for which the file names none, such as "Europe/Berlin".
    unit
        W, kW, MW, GW, the same per step (MWh), pu or %. By default the file's, or else MW.
    date_order, decimal, encoding
        "dmy" or "mdy", "." or ",", and a code page. Needed only where the file leaves them open.
    time_columns
        The columns that hold the time which a value is for, in the files that have them.
    stamps
        "start" or "end": the edge of its step that a stamp marks. By default what the file shows.
    sign
        "negative" turns round power that is written below 0, and "positive" leaves it.
    issues
        The column that tells when each forecast was issued, or "ignore". By default one that is
        named so, such as issue_time. The issues come in `WindData.issues_mw`.
    step_minutes
        5, 10, 15, 20, 30 or 60. Finer data are averaged, and a coarser forecast is held.
    kinds
        "wind", "solar" or "load" by site or for all, over the site table's column kind. A site
        with none is wind, and is refused if its power is plainly solar or a load.
    ratings
        Series of ratings, for some or all sites. A row holds until the site's next, and `sites`
        gives the rating before the first.
    curtailed
        Series of flags, for some or all sites: 1, true, yes, or MW above 0. A step is curtailed if
        any part of it is flagged.
    inputs
        Further series by name, such as {"u100": "u100.csv"}, with a column for each site or one
        for all. `Scheme` says what the names mean.
    input_columns
        By an input's name, the column to read from its files, so that one file can serve several.
    given_quantiles
        Quantiles of power from elsewhere, with the columns time, site, q0.1 and so on, and perhaps
        issue_time. Each level becomes one of `WindData.inputs`, named like forecast_q0_1.
    """
    options = Options.of(reading_options, step_minutes).changed(may_lack_sites=_may_lack_sites)
    rating, named = None, dict[str, str]()
    files: set[str] = set()
    owners: dict[str, str] = {}
    if sites is not None:
        with recorded_inputs(files):
            table = read_sites(sites, decimal=options.decimal, encoding=options.encoding)
        rating = table["rating_mw"]
        named = {site: kind for site, kind in table.get("kind", {}).items() if kind}
        owners = {site: owner for site, owner in table.get("owner", {}).items() if owner}
    elif ratings is not None:
        raise InputError(
            "Series of ratings need a site table, which gives the ratings before their first row. "
            f"Give one with {option('sites')}."
        )
    listed = [] if rating is None else list(rating.index)
    named |= spelt_kinds(kinds, listed)
    options = options.changed(loads=[site for site, kind in named.items() if kind == "load"])
    chosen = name_list(actual_columns), name_list(forecast_columns)
    if not isinstance(inputs, Mapping | None):
        raise InputError('Give inputs by name, as in {"u100": "u100.csv"}.')
    has_others = bool(inputs) or given_quantiles is not None
    has_forecast = forecast is not None or bool(chosen[1]) or not has_others
    with recorded_inputs(files):
        if has_forecast:
            pair = read_pair(actual, forecast, *chosen, options, listed)
        else:
            pair = read_power_alone(actual, chosen[0], options, listed)
        named |= spelt_kinds(kinds, pair[0].sites)  # only now are they known, if none are listed
        loads = list(compress(pair[0].sites, number_kinds(named, pair[0].sites) == LOAD))
        options = options.changed(loads=loads)
        further = read_inputs(inputs or {}, input_columns or {}, options, pair[0].sites)
    power, predicted = with_sign(list(pair), options.sign, rating, strict=True, loads=loads)
    power, predicted = on_common_steps(power, predicted, step_minutes)
    further = {name: for_fleet(name, reading, power) for name, reading in further.items()}
    quantiles: dict[str, Reading] = {}
    if given_quantiles is not None:
        with recorded_inputs(files):
            quantiles = read_quantiles(given_quantiles, options, power, predicted)
    warn_of_unused_sign([power, predicted, *further.values(), *quantiles.values()], options.sign)
    if twice := sorted(further.keys() & quantiles.keys()):
        raise InputError(f"The input '{twice[0]}' is a level of the given quantiles. Leave it out.")
    if not has_forecast:  # the inputs then say how far it can predict
        for reading in (further | quantiles).values():
            power = on_common_steps(power, reading, step_minutes)[0]
        predicted = replace(predicted, frame=power.frame * np.nan)
    how = _GIVEN_MEDIAN if quantiles else _OWN_FORECAST
    if has_forecast:
        how = f"Forecast from {predicted.describe()}"
    origin = [f"Power from {power.describe()}", how]
    for name, reading in further.items():
        origin += [f"Input {name} from {reading.source}, {reading.how}", *reading.notes]
    if quantiles:
        lowest = next(iter(quantiles.values()))
        origin.append(f"Quantiles at {len(quantiles)} levels from {lowest.source}, {lowest.how}")
        origin += lowest.notes
        further |= quantiles
    origin += [*power.notes, *predicted.notes]
    if rating is None:
        power, predicted, rating = _with_inferred_ratings(power, predicted, bool(further))
        origin.append("Ratings taken as 1 MW" if power.per_unit.all() else INFERRED_RATINGS)
    needed = [power] if further else [power, predicted]
    for reading in needed:
        empty = list(rating.index[reading.frame.count() == 0])
        if empty and not options.may_lack_sites:
            raise InputError(
                f"Site '{empty[0]}' is listed, but has no values in {reading.source}. "
                "Take it off the list, or export its series."
            )
    series = flags = None
    with recorded_inputs(files):
        if ratings is not None:
            series, how = read_ratings(ratings, options, power, rating)
            origin.append(how)
        if curtailed is not None:
            flags, how = read_curtailed(curtailed, options, power)
            origin.append(how)
    power, predicted = _in_mw(power, rating, series), _in_mw(predicted, rating, series)
    check_pair(power.frame, predicted.frame)
    tables = {name: _input_table(one, power, rating, series) for name, one in further.items()}
    named = {site: kind for site, kind in named.items() if site in rating.index}
    wind = WindData(
        power.frame,
        predicted.frame,
        rating,
        tuple(origin),
        predicted.issues,
        named,
        series,
        flags,
        tables,
        owners,
        _files=frozenset(files),
        _is_sign_given=options.sign == "positive",
    )
    if listed:
        check_ratings(wind)
    return wind


def spelt_kinds(kinds: GivenKinds, sites: Sequence[str] = ()) -> dict[str, str]:
    """Return kinds by site under the package's own names, as "solar" for "PV"."""
    spelt = {}
    for site, given in kinds_by_site(kinds, sites).items():
        if not (kind := kind_named(str(given))):
            raise InputError(f"The kind of '{site}' is '{given}'. {KIND_REMEDY}")
        spelt[site] = kind
    return spelt


def _in_mw(reading: Reading, rating_mw: pd.Series, series_mw: pd.DataFrame | None) -> Reading:
    def scaled(frame: pd.DataFrame) -> pd.DataFrame:
        times = frame.index.get_level_values(-1)
        ratings = rating_mw if series_mw is None else series_mw.reindex(times)
        return frame * np.where(reading.per_unit, ratings, 1.0)

    return reading.changed(scaled) if reading.per_unit.any() else reading


def _input_table(
    reading: Reading, power: Reading, rating_mw: pd.Series, series_mw: pd.DataFrame | None
) -> pd.DataFrame:
    rated = [site for site in reading.sites if site in rating_mw.index]
    reading = reading.pick([reading.sites.index(site) for site in rated], rated)
    reading = reading.changed(lambda frame: on_index(frame, power.frame.index))
    return _in_mw(reading, rating_mw[rated], None if series_mw is None else series_mw[rated]).whole


def _with_inferred_ratings(
    power: Reading, predicted: Reading, is_optional: bool
) -> tuple[Reading, Reading, pd.Series]:
    """A site's forecast `is_optional` if there are further inputs."""
    if (mixed := power.per_unit != predicted.per_unit).any():
        raise InputError(
            f"Site '{power.sites[mixed.argmax()]}' has one series in p.u. and one in MW. Give its "
            "rating in a site table with --sites (or the setting sites)."
        )
    largest = np.maximum(
        power.frame.max(), predicted.whole.max().fillna(0 if is_optional else np.nan)
    )
    usable = (largest > 0).to_numpy()
    if not usable.any():
        raise InputError(
            f"{power.source} and {predicted.source} have no site with values above 0 in both. "
            "Check the columns, or give ratings with --sites (or the setting sites)."
        )
    if not usable.all():
        warn(f"Left out, for want of values above 0: {listing(list(largest.index[~usable]))}.")
    rating = largest.mask(power.per_unit, 1.0)[usable]
    warn(
        "No ratings were given, so each site's capacity is inferred as its largest value (1 MW "
        "for p.u. series). A largest value uses the future, so figures that rest on it are not "
        "wholly out of sample. Give the real ones with --sites (or the setting sites): a table "
        "with the columns site and capacity_mw."
    )
    kept, names = np.flatnonzero(usable).tolist(), list(rating.index)
    return power.pick(kept, names), predicted.pick(kept, names), rating
