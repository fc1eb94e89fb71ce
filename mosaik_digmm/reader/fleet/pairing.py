"""Read power and forecast, and pair them site by site and step by step."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import HOUR
from mosaik_digmm.errors import InputError, listing, suggest, warn
from mosaik_digmm.reader import limits
from mosaik_digmm.reader.cells.sources import Sources, identities
from mosaik_digmm.reader.names import site_key, spelt_as
from mosaik_digmm.reader.options import Options, check_zones, option
from mosaik_digmm.reader.sites.choosing import UNNAMED
from mosaik_digmm.reader.sites.reading import Reading, SeriesFiles, check_time_columns


def read_pair(
    actual: Sources,
    forecast: Sources | None,
    actual_columns: list[str],
    forecast_columns: list[str],
    options: Options,
    sites: Sequence[str] = (),
) -> tuple[Reading, Reading]:
    """Return both with the same site names in the same order: those of `sites`, if given."""
    first = second = SeriesFiles(actual, options, "actual", actual_columns or sites)
    forecast = actual if forecast is None else forecast
    if first.has_other_sheets or identities(actual) != identities(forecast):
        second = SeriesFiles(forecast, options, "forecast", forecast_columns or sites)
    check_time_columns(options, first, second)
    both = first is second

    # The side whose columns are named says which sites to look for in the other.
    if forecast_columns and not actual_columns:
        predicted = second.read("forecast", forecast_columns)
        power = first.read("actual", (), sites=sites or predicted.sites, holds_both=both)
    else:
        power = first.read(
            "actual", actual_columns, sites=sites, holds_both=both and not actual_columns
        )
        wanted = sites or (power.sites if actual_columns else ())
        predicted = second.read(
            "forecast", forecast_columns, sites=wanted, holds_both=both and not forecast_columns
        )
    if both and (shared := [label for label in power.labels if label in predicted.labels]):
        raise InputError(
            f"{power.source}: '{shared[0]}' would be both power and forecast. Give a forecast "
            f"file, or choose with {option('actual_columns')} and {option('forecast_columns')}."
        )

    both_named = bool(actual_columns and forecast_columns)
    is_long = first.is_long or second.is_long
    count = len(power.sites)
    one_each = count == len(predicted.sites) == 1
    named_in_order = (
        min(len(actual_columns), len(forecast_columns)) >= count == len(predicted.sites)
    )
    if both_named and not is_long and not named_in_order:
        raise InputError(
            f"{count} actual and {len(predicted.sites)} forecast columns are chosen. They pair in "
            "order, so choose equally many."
        )
    either_named = bool(actual_columns or forecast_columns)
    if named_in_order or (one_each and (either_named or UNNAMED in power.sites + predicted.sites)):
        power, predicted = _in_order(power, predicted)
    elif not sites:
        power, predicted = _by_name(power, predicted, is_chosen=both_named)
    if sites:
        power, predicted = _listed(power, sites, options), _listed(predicted, sites, options)
    check_zones({one.frame.index.tz is not None: one.source for one in (power, predicted)})
    return power, predicted


def read_power_alone(
    actual: Sources, columns: list[str], options: Options, sites: Sequence[str]
) -> tuple[Reading, Reading]:
    """Return the power, and a blank forecast for it."""
    power = SeriesFiles(actual, options, "actual", columns or sites).read(
        "actual", columns, sites=sites
    )
    power = _listed(power, sites, options) if sites else power
    return power, replace(power.changed(lambda frame: frame * np.nan), notes=())


def _in_order(power: Reading, predicted: Reading) -> tuple[Reading, Reading]:
    keys = [list(map(site_key, reading.sites)) for reading in (power, predicted)]
    if keys[0] != keys[1] and sorted(keys[0]) == sorted(keys[1]):
        warn(
            f"The columns pair in the order given: {listing(power.labels, 4)} with "
            f"{listing(predicted.labels, 4)}. Their names suggest another order."
        )
    names = predicted.sites if power.sites == [UNNAMED] else power.sites
    positions = list(range(len(names)))
    return power.pick(positions, names), predicted.pick(positions, names)


def _by_name(power: Reading, predicted: Reading, is_chosen: bool) -> tuple[Reading, Reading]:
    pairs: dict[int, int] = {}
    known = predicted.sites
    # Exact names first, so that a looser match cannot take another site's forecast.
    for i, site in sorted(enumerate(power.sites), key=lambda item: item[1] not in known):
        found = [j for j in spelt_as(site, known) if j not in pairs.values()]
        if len(found) == 1:
            pairs[i] = found[0]
    if not pairs:
        raise InputError(
            f"No site is in both {power.source} ({listing(power.sites, 12)}) and "
            f"{predicted.source} ({listing(known, 12)}). Give them the same names, or pair them "
            f"in order with {option('actual_columns')} and {option('forecast_columns')}."
        )
    # A site that is chosen on one side only is chosen for both.
    narrowed = is_chosen and len(pairs) == 1 == min(len(power.sites), len(known))
    for reading, used, lacks in ((power, pairs, "forecast"), (predicted, pairs.values(), "power")):
        alone = [site for i, site in enumerate(reading.sites) if i not in used]
        if alone and not narrowed:
            warn(
                f"{reading.source}: left out, for want of a {lacks} column of the same name: "
                f"{listing(alone, 12)}. Give a site the same name in both."
            )
    kept = sorted(pairs)
    names = [power.sites[i] for i in kept]
    return power.pick(kept, names), predicted.pick([pairs[i] for i in kept], names)


def _listed(reading: Reading, sites: Sequence[str], options: Options) -> Reading:
    known = reading.sites
    if known == [UNNAMED] and len(sites) == 1:
        return reading.pick([0], list(sites))
    if options.may_lack_sites:
        reading = _with_blanks(reading, [site for site in sites if not spelt_as(site, known)])
        known = reading.sites
    positions: list[int] = []
    for site in sites:
        found = spelt_as(site, known)
        if len(found) > 1:
            raise InputError(
                f"{reading.source}: site '{site}' fits {listing([known[i] for i in found])}. "
                "Spell it exactly as one of them."
            )
        if not found or found[0] in positions:
            raise InputError(
                f"Site '{site}' is listed, but {reading.source} gives no series for it. "
                f"{suggest(site, known + reading.passed_over)} Correct the name, or take it off "
                "the list."
            )
        positions += found
    return reading.pick(positions, list(sites))


def _with_blanks(reading: Reading, absent: list[str]) -> Reading:
    return replace(
        reading.changed(lambda frame: frame.reindex(columns=reading.sites + absent)),
        labels=reading.labels + absent,
        units=reading.units + reading.units[:1] * len(absent),
    )


def on_common_steps(
    power: Reading, predicted: Reading, step_minutes: int
) -> tuple[Reading, Reading]:
    """Extend both to every step from the first to the last of either."""
    one, other = power.frame.index, predicted.frame.index
    first, last = min(one[0], other[0]), max(one[-1], other[-1])
    step = pd.Timedelta(minutes=step_minutes)
    hours, steps = (last - first) // HOUR + 1, (last - first) // step + 1
    limits.check_size(f"{power.source} with {predicted.source}", len(power.sites), hours, steps)
    if one[-1] < other[0] or other[-1] < one[0]:
        warn(
            f"{power.source} ({one[0]:%Y-%m-%d} to {one[-1]:%Y-%m-%d}) and {predicted.source} "
            f"({other[0]:%Y-%m-%d} to {other[-1]:%Y-%m-%d}) have no hour in common, so no error "
            "can be learnt from them. Export the same period for both."
        )
    index = pd.date_range(first, last, freq=step, name="time")
    return (
        replace(power, frame=power.frame.reindex(index)),
        replace(predicted, frame=predicted.frame.reindex(index)),
    )
