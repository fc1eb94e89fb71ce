"""What the lines above a header say about zones and sites."""

import re

import pandas as pd

from mosaik_digmm.reader.cells.table import Column, Table
from mosaik_digmm.reader.names import announces_sites, words
from mosaik_digmm.reader.times.time_columns import holds_clocks, holds_dates
from mosaik_digmm.reader.zones import zones_in

_ABOUT_ZONES = re.compile(r"(?i)(?:time ?zones?|zeitzone|(?:time|stamp)s? (?:are )?in)\b(.*)")


def note_zones(table: Table) -> None:
    """Where columns offer several times, a line that names a zone for each pairs them in order."""
    for line in filter(zones_in, table.preamble):
        timed = [c for c in table.columns if holds_dates(c) or (not c.is_float and holds_clocks(c))]
        by_name = {" ".join(words(column.header)): column for column in timed}
        names = "|".join(sorted(filter(None, by_name), key=len, reverse=True))
        named = re.findall(rf"\b(?:{names})\b(?! zone)", " ".join(words(line))) if names else []
        zones = zones_in(line)
        dates = sum(map(holds_dates, timed))
        has_choice = max(dates, len(timed) - dates) > 1
        if has_choice and len(set(named)) == len(named) == len(zones):
            for name, zone in zip(named, zones, strict=True):
                by_name[name].title_zone = zone
        elif said := _ABOUT_ZONES.search(line):
            zones = zones_in(said[1])
            if len(zones) > 1:  # one in brackets only explains the other
                zones = zones_in(re.sub(r"\(.*?\)", "", said[1])) or zones
            table.title_zones |= set(zones)


def add_site_columns(tables: list[Table]) -> None:
    """Make a column of a title like "Turbine: 7", where only that tells files apart."""
    titles = [_site_titles(table) for table in tables]
    headers = [tuple(column.header for column in table.columns) for table in tables]
    for label in [label for label in titles[0] if all(label in own for own in titles)]:
        names = [own[label] for own in titles]
        if len(set(zip(headers, names, strict=True))) > len(set(headers)):
            for table, name in zip(tables, names, strict=True):
                cells = pd.Series(name, range(len(table.lines)), "category")
                table.columns.append(Column(label, cells, is_key=True))


def _site_titles(table: Table) -> dict[str, str]:
    pairs = filter(None, (re.match(r"\W*(.+?) *[:=][: ]*(.+)", line) for line in table.preamble))
    return {pair[1]: pair[2] for pair in pairs if announces_sites(pair[1])}
