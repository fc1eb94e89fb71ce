"""A pandapower network with the DWGs' buses and the limits that it must keep."""

import itertools
import logging
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import networkx as nx
import pandapower as pp
import pandapower.networks
import pandapower.topology

from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.grid.checks import check_network, require_network
from mosaik_digmm.reader.tables import read_text

_OTHER_FORMATS = {".xlsx": "from_excel", ".p": "from_pickle", ".pkl": "from_pickle"}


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


def build_network(function: str, arguments: Mapping[str, Any], part: int = 0) -> pp.pandapowerNet:
    """Call a function of pandapower.networks; `part` picks one net if it returns several."""
    makers = {
        name: maker
        for name, maker in vars(pandapower.networks).items()
        if callable(maker) and getattr(maker, "__module__", "").startswith("pandapower.networks")
    }
    if function not in makers:
        raise InputError(f"pandapower.networks has no '{function}'. {suggest(function, makers)}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            net = makers[function](**arguments)
        net = net[part] if isinstance(net, tuple | list) else net
    except (TypeError, ValueError, IndexError, KeyError) as error:
        raise InputError(
            f"pandapower.networks.{function} failed: {error}. Check its arguments and the part."
        ) from None
    return require_network(net, f"pandapower.networks.{function}")


def read_network(path: Path) -> pp.pandapowerNet:
    """Read a file written by pandapower.to_json."""
    if reader := _OTHER_FORMATS.get(path.suffix.lower()):
        raise InputError(
            f"{path} is not JSON. Read it with pandapower.{reader}, and save it with "
            "pandapower.to_json."
        )
    text, disabled = read_text(path), logging.root.manager.disable
    logging.disable(logging.ERROR)  # pandapower logs what it then raises
    try:
        net = pp.from_json_string(text, convert=True)
    except Exception as error:  # pandapower raises all sorts, UserWarning among them
        raise InputError(
            f"{path} is no pandapower network ({error}). Save one with pandapower.to_json."
        ) from None
    finally:
        logging.disable(disabled)
    return require_network(net, str(path))
