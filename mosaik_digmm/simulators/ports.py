"""mosaik's inputs, which come by entity, attribute and source."""

import math
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any, NamedTuple

from mosaik_api_v3.types import InputData

Port = tuple[str, str, str]  # entity, attribute and source

_AT_REST = 1e-6  # a loop that settles in floats need never repeat its bits


def by_port(inputs: InputData) -> Iterator[tuple[Port, Any]]:
    for eid, attrs in inputs.items():
        for attr, by_source in attrs.items():
            for source, value in by_source.items():
                yield (eid, attr, source), value


class InfeedPort(NamedTuple):
    """An Infeed of the Grid, with the full id of its source."""

    bus: int
    eid: str
    source: str


def through_infeed(source: str, eid: str) -> str:
    """In `bus_inputs`, an Infeed's source that also feeds its bus in another way."""
    return f"{source} through {eid}"


def split_bus_inputs(
    bus_inputs: InputData, infeeds: Sequence[InfeedPort]
) -> tuple[list[float], dict[tuple[str, str], float]]:
    """Return the power of each of the `infeeds`, and the totals of all else but the load scale."""
    fed, infeed_mw = dict(by_port(bus_inputs)), []
    for bus, eid, source in infeeds:
        ports = [
            (f"Bus-{bus}", "P_gen[MW]", name) for name in (through_infeed(source, eid), source)
        ]
        infeed_mw.append(fed.pop(next(port for port in ports if port in fed)))
    totals: dict[tuple[str, str], float] = {}
    for (eid, attr, _), value in fed.items():
        if eid != "Grid":
            totals[eid, attr] = totals.get((eid, attr), 0.0) + value
    return infeed_mw, totals


def merged(earlier: InputData, later: InputData) -> InputData:
    """Each port's latest value, in new dictionaries, as mosaik may reuse its own."""
    found: InputData = {}
    for inputs in (earlier, later):
        for eid, attrs in inputs.items():
            for attr, by_source in attrs.items():
                found.setdefault(eid, {}).setdefault(attr, {}).update(by_source)
    return found


def changed_ports(earlier: InputData, later: InputData) -> set[Port]:
    known = dict(by_port(earlier))
    return {
        port
        for port, value in by_port(later)
        if port not in known or not _is_same(known[port], value)
    }


def _is_same(one: Any, other: Any) -> bool:
    if one is other:
        return True
    are_numbers = isinstance(one, Real) and isinstance(other, Real)
    if are_numbers and math.isclose(one, other, abs_tol=_AT_REST):
        return True
    return repr(one) == repr(other)  # unlike ==, this serves for NaN and for arrays
