"""mosaik's inputs, which come by entity, attribute and source."""

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any

from mosaik_api_v3.types import InputData

Port = tuple[str, str, str]  # entity, attribute and source

_AT_REST = 1e-6  # a loop that settles in floats need never repeat its bits


def by_port(inputs: InputData) -> Iterator[tuple[Port, Any]]:
    for eid, attrs in inputs.items():
        for attr, by_source in attrs.items():
            for source, value in by_source.items():
                yield (eid, attr, source), value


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
