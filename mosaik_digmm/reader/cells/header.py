"""Find the header among title rows, group rows and unit rows."""

import itertools
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from mosaik_digmm.reader.cells.numbers import is_missing, is_number
from mosaik_digmm.reader.cells.stamps import is_date
from mosaik_digmm.reader.names import has_other_unit, role_in, unit_named, vocabulary, words

HEAD_ROWS = 300
TIME_WORDS = vocabulary(
    "time timestamp datetime date day datum zeit zeitstempel uhrzeit fecha data dato tid tijd aika "
    "epoch unix utc mtu t ts year jahr month hour hora ora heure heures stunde period start"
)
Rows = list[list[str]]


@dataclass(frozen=True)
class Header:
    names: list[str]
    first: int  # the first row below it
    preamble: list[str]
    holds_series: bool = False  # if not, what looks like a number may be a name


HeaderFinder = Callable[[Rows], Header | None]


def cell_at(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def count_nonblank(row: list[str]) -> int:
    return sum(map(bool, row))


def has_time_word(name: str) -> bool:
    return not TIME_WORDS.isdisjoint(words(name))


def is_value(cell: str) -> bool:
    """A date with dots looks like a number too."""
    return is_number(cell) and not is_date(cell)


def series_header(rows: Rows) -> Header | None:
    """Return the header that stands above the first row with a time stamp and a value."""
    if across := _dates_across(rows):
        return across
    found = _first_dated_row(rows) or _first_numbered_row(rows)
    if found is None:
        return None
    first, time_at = found
    above = [
        i
        for i, row in enumerate(rows[:first])
        if any(re.search(r"[^\s=:-]", cell) for cell in row)  # neither empty nor a ruled line
        and not is_date(cell_at(row, time_at))
        and not (row[0].startswith("#") and count_nonblank(row) == 1)
    ]
    if not above:
        return None
    width = max(len(rows[i]) for i in (*above[-3:], first))
    padded = {i: [cell_at(rows[i], j) for j in range(width)] for i in above[-4:]}
    last = above.pop()
    names = padded[last]
    if above and _is_unit_row(names, time_at, padded[above[-1]]):
        units = [cell.strip("[]() ") for cell in names]
        names = [
            f"{name} [{unit}]" if name and not is_missing(unit) else name
            for name, unit in zip(padded[above.pop()], units, strict=True)
        ]
    elif (
        above
        and count_nonblank(names) == 1
        and names[time_at]
        and count_nonblank(padded[above[-1]]) > 1
    ):
        names = [own or upper for own, upper in zip(names, padded[above.pop()], strict=True)]
    if above and _is_group_row(padded[above[-1]], names):
        names = _grouped(padded[above.pop()], names, time_at)
    names[0] = re.sub(r"^#\s*(?=.)", "", names[0])
    titles = [row for i, row in enumerate(rows[:last]) if i in above or count_nonblank(row) == 1]
    lines = [(": " if count_nonblank(row) == 2 else " ").join(filter(None, row)) for row in titles]
    return Header(names, last + 1, lines, True)


def any_header(rows: Rows) -> Header | None:
    """Return a row of names above a number, so that an error can say what the table lacks."""
    for i, (row, below) in enumerate(itertools.pairwise(rows)):
        if count_nonblank(row) > 1 and not any(map(is_number, row)) and any(map(is_number, below)):
            return Header(row, i + 1, [])
    return None


def _dates_across(rows: Rows) -> Header | None:
    """Return the header of a table with a column per day: dates, and below them only numbers."""
    has_numbers_below = False
    for i in reversed(range(len(rows))):
        row = rows[i][:40]
        days = [j for j, cell in enumerate(row) if is_date(cell)]
        if any(map(is_value, row)):
            if days:
                return None
            has_numbers_below = True
        elif (
            has_numbers_below
            and not days
            and count_nonblank(row) > 1
            and any(map(has_time_word, row))
        ):
            return None  # this is the header, and any dates above it belong to a title
        if days and (days[0] > 0 or any(map(has_time_word, row))):
            below = range(i + 1, len(rows))
            valued = [k for k in below if any(is_value(cell_at(rows[k], j)) for j in days)]
            if valued and (len(days) > 1 or len(valued) > 2):
                around = rows[:i] + rows[i + 1 : valued[0]]  # either may hold the unit
                titles = [" ".join(filter(None, title)) for title in around]
                return Header(rows[i], valued[0], titles, True)
    return None


def _first_dated_row(rows: Rows) -> tuple[int, int] | None:
    """Return the first row of data and the position of its time column."""
    # Time columns stand at either edge of a very wide table.
    dated = [
        {j for j, cell in enumerate(row) if not 20 < j < len(row) - 20 and is_date(cell)}
        for row in rows
    ]
    for time_at, _ in Counter(j for row in dated for j in sorted(row)).most_common(1):
        stamped = [i for i, row in enumerate(dated) if time_at in row]
        valued = [i for i in stamped if any(map(is_number, rows[i]))]
        # A file may start with a long outage, so that no value is in sight.
        first = (valued or stamped[len(stamped) // 2 :])[0]
        below = [row for row in rows[first:] if count_nonblank(row) > 1]
        if valued or 2 * len(stamped) > len(below):
            return first, time_at
    return None


def _first_numbered_row(rows: Rows) -> tuple[int, int] | None:
    """Serve tables whose times are numbers: Year/Month/Day, serial days or epoch seconds."""
    for i, row in enumerate(rows):
        for j, name in enumerate(row):
            if count_nonblank(row) > 1 and not is_number(name) and has_time_word(name):
                for k in range(i + 1, min(i + 4, len(rows))):
                    if is_number(cell_at(rows[k], j)) and sum(map(is_number, rows[k])) > 1:
                        return k, j
    return None


def _is_unit_row(row: list[str], time_at: int, upper: list[str]) -> bool:
    cells = [(cell, upper[j]) for j, cell in enumerate(row) if j != time_at and cell]
    # In "time,A,B" under a title, A is a site and not amperes.
    is_header = has_time_word(row[time_at]) and not has_time_word(upper[time_at])
    units = sum(
        bool(unit_named(cell) or re.fullmatch(r"[\[(].*[\])]|-|units?", cell))
        or (not (is_header and len(cell) == 1) and len(cell) <= 8 and has_other_unit(f"[{cell}]"))
        for cell, _ in cells
    )
    return (
        2 * units >= len(cells) > 0
        and all(name for _, name in cells)
        and (not row[time_at] or not upper[time_at].endswith(":"))
    )


def _is_group_row(row: list[str], names: list[str]) -> bool:
    """A row above the names matters only if it tells equal names, or power and forecast, apart."""
    named = [name for name in names if name]
    roles = {role_in(cell) for cell in row} - {None}
    return count_nonblank(row) > 1 and (len(set(named)) < len(named) or len(roles) == 2)


def _grouped(groups: list[str], names: list[str], time_at: int) -> list[str]:
    group, joined = "", []
    for j, (upper, name) in enumerate(zip(groups, names, strict=True)):
        if j == time_at:
            joined.append(name or upper)
            continue
        group = upper or group  # a merged cell holds its text in the first column only
        joined.append(f"{group} {name}".strip() if name else upper)
    return joined
