"""The outages of an N-1 study, and the buses that each cuts off."""

import re
from collections.abc import Sequence

import networkx as nx
import pandapower as pp
import pandapower.topology

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.cases import Elements
from mosaik_digmm.grid.elements import circuits
from mosaik_digmm.grid.reference import BRANCH_TABLES


def read_contingencies(net: pp.pandapowerNet, given: str | Sequence[str]) -> Elements:
    """From "all", a table's name for all of its elements, or entries such as "line 7"."""
    found: list[tuple[str, int]] = []
    entries = [given] if isinstance(given, str) else given
    for entry in entries:
        entry = str(entry).strip().lower()
        if entry == "all":
            for table in BRANCH_TABLES:
                found += _in_service(net, table)
        elif entry in BRANCH_TABLES:
            if not net[entry].in_service.any():
                raise InputError(f"contingencies has '{entry}', but none is in service. Remove it.")
            found += _in_service(net, entry)
        elif not (match := re.fullmatch(rf"({'|'.join(BRANCH_TABLES)})[ _-]?(\d+)", entry)):
            raise InputError(
                f"contingencies has '{entry}'. Give \"all\", or a list with the table and the "
                'index of each, as in ["line 7", "trafo 0"].'
            )
        elif not net[match[1]].in_service.get(int(match[2])):
            raise InputError(
                f"contingencies has '{entry}', which is not in net.{match[1]}, or is out of "
                "service. Remove it."
            )
        else:
            found.append((match[1], int(match[2])))
    return tuple(dict.fromkeys(found))


def _in_service(net: pp.pandapowerNet, table: str) -> list[tuple[str, int]]:
    return [(table, int(index)) for index in net[table].index[net[table].in_service]]


def supply_graph(net: pp.pandapowerNet) -> nx.MultiGraph:
    # pandapower's graph also joins buses by DC links, but its power flow needs an AC path.
    return pandapower.topology.create_nxgraph(
        net, include_dclines=False, include_vsc=False, include_line_dc=False
    )


def supplied_buses(net: pp.pandapowerNet, graph: nx.MultiGraph) -> set[int]:
    return set(graph) - pandapower.topology.unsupplied_buses(net, graph)


def require_supplied(net: pp.pandapowerNet, supplied: set[int], bus: int, who: str) -> None:
    if bus in supplied:
        return
    problem = "is not supplied" if bus in net.bus.index else "is an unknown bus"
    nearest = sorted(sorted(supplied, key=lambda other: abs(other - int(bus)))[:6])
    raise InputError(
        f"{who} is at bus {bus}, which {problem} in this network. Give the index of a supplied "
        f"bus; the nearest are {', '.join(map(str, nearest))}."
    )


def islands(net: pp.pandapowerNet, outages: Elements) -> dict[tuple[str, int], set[int]]:
    """The buses that lose their supply, for each outage that has any."""
    graph = supply_graph(net)
    supplied, found = supplied_buses(net, graph), {}
    for outage in outages:
        if circuits(net, *outage) > 1:
            continue
        edges = [edge for edge in graph.edges(keys=True) if edge[2] == outage]
        if cut_off := supplied - supplied_buses(net, nx.restricted_view(graph, [], edges)):
            found[outage] = cut_off
    return found
