"""A pandapower network with the DWGs' buses and the limits that it must keep."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral

import networkx as nx
import pandapower as pp
import pandapower.topology

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.checks import check_network, require_network


@dataclass(frozen=True)
class Feeder:
    """`buses` maps each site to the index of its bus in `net`."""

    net: pp.pandapowerNet
    buses: Mapping[str, int]
    vm_min_pu: float = 0.95
    vm_max_pu: float = 1.05
    loading_max_percent: float = 100.0

    def __post_init__(self) -> None:
        check_network(require_network(self.net, "net"))
        if not 0 < self.vm_min_pu < self.vm_max_pu < 2:
            raise InputError("Give vm_min_pu below vm_max_pu, both in p.u., such as 0.95 and 1.05.")
        # pandapower's graph also joins buses by DC links, but its power flow needs an AC path.
        graph = pandapower.topology.create_nxgraph(
            self.net, include_dclines=False, include_vsc=False, include_line_dc=False
        )
        supplied = set(self.net.bus.index[self.net.bus.in_service])
        supplied -= pandapower.topology.unsupplied_buses(self.net, graph)
        if not supplied:
            raise InputError("The network has no supply. Put an ext_grid or slack gen in service.")
        for site, bus in self.buses.items():
            if not isinstance(bus, Integral):
                raise InputError(f"Site '{site}' is at bus {bus!r}. Give a bus's index, such as 5.")
            if bus not in supplied:
                problem = "is not supplied" if bus in self.net.bus.index else "is an unknown bus"
                nearest = sorted(sorted(supplied, key=lambda other: abs(other - int(bus)))[:6])
                raise InputError(
                    f"Site '{site}' is at bus {bus}, which {problem} in this network. Give the "
                    f"index of a supplied bus; the nearest are {', '.join(map(str, nearest))}."
                )

    def electrical_neighbours(self) -> list[tuple[str, str]]:
        """Give each bus to the DWG nearest by line; DWGs whose stretches meet are neighbours."""
        lines = pandapower.topology.create_nxgraph(self.net, respect_switches=True)
        sites_at: dict[int, list[str]] = {}
        for site, bus in self.buses.items():
            sites_at.setdefault(bus, []).append(site)
        paths = nx.multi_source_dijkstra_path(lines, list(sites_at))
        owner = {bus: sites_at[path[0]][0] for bus, path in paths.items()}
        edges = {tuple(sorted((owner[a], owner[b]))) for a, b in lines.edges() if a in owner}
        edges |= {pair for sites in sites_at.values() for pair in itertools.pairwise(sites)}
        return sorted((a, b) for a, b in edges if a != b)
