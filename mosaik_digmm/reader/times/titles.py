"""What the lines above a header say about zones and sites."""

import re

import pandas as pd

from mosaik_digmm.reader.cells.table import Column, Table
from mosaik_digmm.reader.names import announces_sites
from mosaik_digmm.reader.times.time_columns import holds_clocks, holds_dates
from mosaik_digmm.reader.zones import zones_in

_ABOUT_ZONES = re.compile(r"(?i)(?:time ?zones?|zeitzone|(?:time|stamp)s? (?:are )?in)\b(.*)")


def note_zones(table: Table) -> None:
    """Where columns offer several times, a line that names a zone for each pairs them in order."""
    for line in filter(zones_in, table.preamble):
        dates = list(filter(holds_dates, table.columns))
        clocks = [
            column for column in table.columns if not column.is_float and holds_clocks(column)
        ]
        timed = {column.header.lower(): column for column in (*dates, *clocks)}
        headers = "|".join(map(re.escape, sorted(filter(None, timed), key=len, reverse=True)))
        named = list(filter(None, re.findall(rf"(?<!\w)(?:{headers})(?!\w| zone)", line.lower())))
        zones = zones_in(line)
        if len(named) == len(zones) and max(len(dates), len(clocks)) > 1:
            for header, zone in zip(named, zones, strict=True):
                timed[header].title_zone = zone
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
