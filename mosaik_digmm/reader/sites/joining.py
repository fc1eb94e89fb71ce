"""Join series from files of different forms, site by site."""

import numpy as np
import pandas as pd

from mosaik_digmm.common.steps import every_level, times_of
from mosaik_digmm.errors import InputError, listing, warn
from mosaik_digmm.reader.cells.table import several
from mosaik_digmm.reader.names import are_other_currencies, spelt_as
from mosaik_digmm.reader.options import IGNORE, option
from mosaik_digmm.reader.sites.placing import OVERLAP_REMEDY, ClashError, spelt_time
from mosaik_digmm.reader.sites.series_table import Steps
from mosaik_digmm.reader.sites.stated_units import Measure

_Piece = tuple[Steps, int, pd.Series]  # a part, one of its sites, and that site's values


def joined_steps(parts: list[Steps], is_zoned: bool) -> Steps:
    if len(parts) == 1:
        return parts[0]
    by_kind = {bool(part.issue_headers): part.source for part in parts}
    if len(by_kind) > 1:
        raise InputError(
            f"{by_kind[True]} has issue times, and {by_kind[False]} has none. Give it a column "
            f"issue_time, or say {IGNORE} with {option('issues')}."
        )
    pieces: dict[str, list[_Piece]] = {}
    for part in parts:
        known = [site for site in pieces if site not in part.sites]
        values = {site: frame[site] for frame in part.frames for site in frame}
        for position, site in enumerate(part.sites):
            spellings = [] if site in pieces else spelt_as(site, known)
            name = known.pop(spellings[0]) if len(spellings) == 1 else site
            pieces.setdefault(name, []).append((part, position, values[site].dropna()))
    series = {site: _joined(site, own, is_zoned) for site, own in pieces.items()}
    source = several(list(dict.fromkeys(part.source for part in parts)))
    _warn_of_renaming(source, series)
    firsts = [own[0] for own in pieces.values()]
    return Steps(
        [values.to_frame(site) for site, values in series.items()],
        source,
        list(pieces),
        [part.labels[position] for part, position, _ in firsts],
        [part.units[position] for part, position, _ in firsts],
        [_measure(site, own) for site, own in pieces.items()],
        "; ".join(dict.fromkeys(part.how for part in parts)),
        max(part.own_step for part in parts),
        any(part.is_held for part in parts),
        list(dict.fromkeys(header for part in parts for header in part.issue_headers)),
    )


def _measure(site: str, pieces: list[_Piece]) -> Measure:
    places = {
        part.measures[position]: f"the column '{part.labels[position]}' of {part.source}"
        for part, position, _ in pieces
    }
    one = max(places)
    for other in places:
        if are_other_currencies(one.currency, other.currency):
            raise InputError(
                f"'{site}' is in {one.currency} in {places[one]}, and in {other.currency} in "
                f"{places[other]}. Convert the series to one currency."
            )
    return one


def _joined(site: str, pieces: list[_Piece], is_zoned: bool) -> pd.Series:
    per_unit = {part.units[position] in ("pu", "%"): part.source for part, position, _ in pieces}
    if len(per_unit) > 1:
        raise InputError(
            f"'{site}' is in p.u. in {per_unit[True]} and not in {per_unit[False]}. "
            "Give all its files in MW, or all in p.u."
        )
    values = pd.concat([own for *_, own in pieces])
    by_time = values.groupby(level=every_level(values))
    low, high = by_time.min(), by_time.max()
    if (differs := ~np.isclose(low, high, rtol=1e-9, atol=0)).any():  # units leave a last digit
        at = int(differs.argmax())
        sources = {
            value: part.source
            for part, _, own in pieces
            for value in own[own.index.isin(low.index[at : at + 1])]
        }
        one, other = low.iloc[at], high.iloc[at]
        raise ClashError(
            f"{sources[one]} and {sources[other]} both have "
            f"{spelt_time(times_of(low)[at], is_zoned)} but give '{site}' as {one:.10g} and "
            f"{other:.10g}. {OVERLAP_REMEDY}"
        )
    return high


def _warn_of_renaming(source: str, series: dict[str, pd.Series]) -> None:
    """One site that ends before another begins may be the same under a new name."""
    filled = {site: np.sort(times_of(values)) for site, values in series.items() if len(values)}
    if not filled:
        return
    ends_first = min(filled, key=lambda site: filled[site][-1])
    begins_last = max(filled, key=lambda site: filled[site][0])
    if filled[ends_first][-1] < filled[begins_last][0]:
        warn(
            f"{source}: {listing([ends_first, begins_last])} are in different files and share no "
            "time. They are read as two sites: if they are one, give it one name in all files."
        )
