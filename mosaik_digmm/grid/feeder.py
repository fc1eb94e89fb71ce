"""A pandapower network with the DWGs' buses and the limits that it must keep."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any, get_args

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.topology
import pandas as pd
from pandapower.control import ContinuousTapControl, DiscreteTapControl

from mosaik_digmm.common.kinds import KINDS, number_kinds
from mosaik_digmm.errors import InputError, listing, suggest
from mosaik_digmm.grid.cases import EXTREMES, USUAL_LIMITS
from mosaik_digmm.grid.checks import check_network, name_rows, require_network, warn_of_network
from mosaik_digmm.grid.contingencies import (
    islands,
    read_contingencies,
    require_supplied,
    supplied_buses,
    supply_graph,
)
from mosaik_digmm.grid.control import Control, Curtailment
from mosaik_digmm.grid.controllers import controllers_in_use
from mosaik_digmm.grid.limits import Limits
from mosaik_digmm.grid.profiles import Profiles, has_own_profiles
from mosaik_digmm.grid.taps import untyped_taps

CRITERIA = (
    "voltage_rise_max_percent",
    "voltage_rise_of",
    "contingencies",
    "contingency_loading_max_percent",
    "connection_order",
    "priority",
)
"""What a connection study adds to the limits and to curtailment."""
SETTINGS = (
    *EXTREMES,
    "limits",
    "control",
    "curtailment",
    "profiles",
    "own_profiles",
    "follow_fleet",
    *CRITERIA,
)
"""What a scenario's [grid] and the simulators pass on to a Feeder."""

_CHOICES = {
    "limits": (None, "given", "network"),
    "curtailment": get_args(Curtailment),
    "own_profiles": ("all", "generation", "none"),
    "voltage_rise_of": ("new", "all"),
}


@dataclass(frozen=True)
class Feeder:
    """A network, the places of the sites in it, and its limits.

    docs/reference/scenario-files.md explains these settings further, under [grid].

    Parameters
    ----------
    net, buses
        A pandapower network, and the index of each site's bus in it.
    vm_min_pu, vm_max_pu, loading_max_percent
        The limits of all buses and branches. One that is left out is the network's own where it
        has one, and elsewhere 0.95, 1.05 or 100.
    limits
        "network" puts the network's own limits before those given, and "given" ignores them.
    control, curtailment
        The keys of [grid.control], and the rule: "none", "pro_rata", "effective", "lifo" or
        "priority".
    profiles, own_profiles
        Tables with time stamps by names such as "load_p_mw", and which of the network's own count.
    follow_fleet
        The kinds of existing generation that follow the sites' power in p.u. By default, wind and
        solar generators do so at the times for which their profiles are from another year.
    rating_mw, kinds
        By site. cos phi(P), Q(U) and `follow_fleet` need the ratings.
    voltage_rise_max_percent, voltage_rise_of
        A limit on the rise, in percent of the nominal voltage, against the same state without the
        "new" DWGs, or without "all" generation.
    contingencies, contingency_loading_max_percent
        "all", or outages such as ["line 7", "trafo 0"], and the limit of the branches after one.
    connection_order, priority
        The generators from the first connected to the last, and a number for each. The rule
        "lifo" cuts the last first, and "priority" the lowest number.
    """

    net: pp.pandapowerNet
    buses: Mapping[str, int]
    vm_min_pu: float | None = None
    vm_max_pu: float | None = None
    loading_max_percent: float | None = None
    _: KW_ONLY
    limits: str | None = None
    control: Any = None
    curtailment: str = "none"
    profiles: Mapping[str, pd.DataFrame] | None = None
    own_profiles: str = "all"
    follow_fleet: Sequence[str] | None = None
    rating_mw: Mapping[str, float] | None = None
    kinds: Mapping[str, str] | None = None
    voltage_rise_max_percent: float | None = None
    voltage_rise_of: str = "new"
    contingencies: str | Sequence[str] = ()
    contingency_loading_max_percent: float | None = None
    connection_order: Sequence[str] | None = None
    priority: Mapping[str, float] | None = None
    _providers: Sequence[str] = field(default=(), repr=False)  # among the buses

    def __post_init__(self) -> None:
        check_network(require_network(self.net, "net"))
        for key, choices in _CHOICES.items():
            if (value := getattr(self, key)) not in choices:
                raise InputError(f"{key} is {value!r}. {suggest(value, [*filter(None, choices)])}")
        if not isinstance(self.control, Control):
            object.__setattr__(self, "control", Control(**self.control or {}))
        if isinstance(self.follow_fleet, str):
            object.__setattr__(self, "follow_fleet", [self.follow_fleet])
        self._check_buses()
        self._check_sites()
        self._check_criteria()
        _ = self._bounds, self._series  # both refuse what they cannot use

    def _check_buses(self) -> None:
        lowest, highest = self._general_limits["vm_min_pu"], self._general_limits["vm_max_pu"]
        if not (0 < lowest < highest and highest < 2):
            raise InputError("Give vm_min_pu below vm_max_pu, both in p.u., such as 0.95 and 1.05.")
        supplied = supplied_buses(self.net, supply_graph(self.net))
        if not supplied:
            raise InputError("The network has no supply. Put an ext_grid or slack gen in service.")
        vsc = self.net.vsc
        is_slack = vsc.in_service & (vsc.control_mode_ac == "slack") & vsc.bus.isin(supplied)
        if converter := name_rows(self.net, "vsc", is_slack):
            raise InputError(
                f"{converter} is a slack, so the wind would load its DC grid, whose limits the "
                "studies do not check. Give it another control_mode_ac."
            )
        for site, bus in self.buses.items():
            if not isinstance(bus, Integral):
                raise InputError(f"Site '{site}' is at bus {bus!r}. Give a bus's index, such as 5.")
            require_supplied(self.net, supplied, bus, f"Site '{site}'")

    def _check_sites(self) -> None:
        by_site: dict[str, Any] = {
            "control.reactive": self.control.reactive,
            "rating_mw": self.rating_mw,
        }
        for key, table in by_site.items():
            if not hasattr(table, "keys"):
                continue
            if unknown := [site for site in dict(table) if site not in self.buses]:
                raise InputError(
                    f"{key} names the unknown site '{unknown[0]}'. "
                    f"{suggest(unknown[0], self.buses)}"
                )
        for site, kind in zip(self.buses, self._site_kinds, strict=True):
            named = not isinstance(self.control.reactive, str) and self.control.mode(site) != "none"
            if kind == "load" and named:
                raise InputError(f"control.reactive names '{site}', a load. Name generators only.")
        for kind in self.follow_fleet or ():
            if kind in KINDS and kind not in self._site_kinds:
                raise InputError(
                    f"follow_fleet names '{kind}', but no site is of that kind. Add one."
                )
        if unused := self.control.unused_keys():
            warn_of_network(
                f"No control uses {listing(unused)}. Choose one with control.reactive, or with "
                "control.taps = 'regulated'."
            )

    def _check_criteria(self) -> None:
        rise, loading = self.voltage_rise_max_percent, self.contingency_loading_max_percent
        if rise is not None and not 0.1 <= rise < 100:
            raise InputError(f"voltage_rise_max_percent is {rise}. Give a percentage, such as 2.")
        if loading is not None and not loading >= 10:
            raise InputError(
                f"contingency_loading_max_percent is {loading}. Give a percentage, such as 120."
            )
        for key, is_given, needed, is_there in (
            ("voltage_rise_of", self.voltage_rise_of != "new", "voltage_rise_max_percent", rise),
            ("contingency_loading_max_percent", loading, "contingencies", self.contingencies),
            ("priority", self.priority, "curtailment = 'priority'", self.curtailment == "priority"),
        ):
            if is_given and not is_there:
                warn_of_network(f"{key} is not used without {needed}. Give that too.")
        generators = [s for s, k in zip(self.buses, self._site_kinds, strict=True) if k != "load"]
        priority = (self.priority or {}) if self.curtailment == "priority" else None
        for key, named in (("connection_order", self.connection_order), ("priority", priority)):
            if named is not None and generators and sorted(named) != sorted(generators):
                raise InputError(
                    f"{key} names {listing(list(named)) or 'no site'}. Name each generator once, "
                    f"that is {listing(generators)}."
                )

    @property
    def _connection_order(self) -> list[int]:
        """The sites' numbers. By default they were connected as they are listed."""
        sites = list(self.buses)
        return [sites.index(site) for site in self.connection_order or sites]

    @property
    def _priorities(self) -> np.ndarray:
        """By site. Curtailment takes the lowest first."""
        priorities = np.zeros(len(self.buses))
        if self.curtailment == "lifo":
            priorities[self._connection_order] = -np.arange(len(self._connection_order))
        elif self.curtailment == "priority":
            priorities[:] = [(self.priority or {}).get(site, 0) for site in self.buses]
        return priorities

    @property
    def _criteria(self) -> dict[str, Any]:
        """Those of CRITERIA that are given."""
        given = {key: value for key in CRITERIA if (value := getattr(self, key))}
        if not self.voltage_rise_max_percent:
            del given["voltage_rise_of"]
        return given

    @cached_property
    def _islands(self) -> dict[tuple[str, int], set[int]]:
        return islands(self.net, self._bounds.contingencies)

    @property
    def _site_kinds(self) -> list[str]:
        return [KINDS[number] for number in number_kinds(self.kinds, map(str, self.buses))]

    @property
    def _given_limits(self) -> dict[str, float]:
        return {key: value for key in EXTREMES if (value := getattr(self, key)) is not None}

    @property
    def _general_limits(self) -> dict[str, float]:
        """Those of the buses and branches for which the network's own do not hold."""
        return USUAL_LIMITS | self._given_limits

    @cached_property
    def _bounds(self) -> Limits:
        limits = Limits(self.net, self._given_limits, self.limits)
        if self.voltage_rise_max_percent:
            limits.add_voltage_rise(self.voltage_rise_max_percent / 100)
        if outages := read_contingencies(self.net, self.contingencies):
            is_open = self.limits is None and self.contingency_loading_max_percent is None
            own = self.net if is_open or self.limits == "network" else None
            limits.add_contingencies(outages, self.contingency_loading_max_percent, own)
        return limits

    @cached_property
    def _series(self) -> Profiles:
        tables, kinds = self.profiles or {}, self._site_kinds
        return Profiles(self.net, tables, self.own_profiles, self.follow_fleet, self.control, kinds)

    def _controller_bands(self) -> list[tuple[Any, ...]]:
        """What the text of the network's tap controllers leaves out."""
        controllers = self.net.controller.object[self.net.controller.in_service.astype(bool)]
        stepping = (one for one in controllers if type(one) is DiscreteTapControl)
        bands: list[Any] = [(one.side, one.vm_lower_pu, one.vm_upper_pu) for one in stepping]
        smooth = (one for one in controllers if type(one) is ContinuousTapControl)
        return bands + [(one.side, one.vm_set_pu, one.tol) for one in smooth]

    def _notes(self) -> list[str]:
        """What the network holds and the settings leave unused, or change."""
        net, notes = self.net, []
        if columns := self._bounds.own_columns:
            notes.append(f"The network's own limits hold where it has them: {', '.join(columns)}.")
        if count := self._bounds.overridden:
            notes.append(
                f"The network has {count} limits of its own that differ from those in use. To use "
                'them, set limits = "network".'
            )
        if (has_own_profiles(net) or self._series.unused_series) and self.own_profiles != "all":
            unused = "profiles" if self.own_profiles == "none" else "profiles of loads"
            notes.append(f"The network's own {unused} are not used (own_profiles).")
        if outages := self._bounds.contingencies:
            notes.append(f"Outages after which the limits must hold too: {len(outages)}.")
        if cutting := [f"{table} {index}" for table, index in self._islands]:
            notes.append(
                "These outages island part of the grid, which is no violation: "
                f"{listing(cutting, 10)}. The rest of the grid must still keep its limits."
            )
        is_waived = ~net.controller.index.isin(controllers_in_use(net, self.control))
        if waived := name_rows(net, "controller", is_waived & net.controller.in_service):
            notes.append(f"{waived} is not run, as [grid.control] asks.")
        regulated = self.control.taps == "regulated"
        if not regulated and net.trafo.reindex(columns=["autoTap"]).autoTap.isin([1]).any():
            notes.append(
                'The network has on-load tap changers. To run them, set control.taps = "regulated".'
            )
        if untyped := name_rows(net, "trafo", untyped_taps(net.trafo) & regulated):
            notes.append(
                f"{untyped} has no tap_changer_type, so pandapower would ignore its taps. It is "
                'taken as "Ratio".'
            )
        return notes

    def electrical_neighbours(self) -> list[tuple[str, str]]:
        """Give each bus to the DWG nearest by line; DWGs whose buses meet are neighbours."""
        lines = pandapower.topology.create_nxgraph(self.net, respect_switches=True)
        sites_at: dict[int, list[str]] = {}
        for site, bus in self.buses.items():
            sites_at.setdefault(bus, []).append(site)
        paths = nx.multi_source_dijkstra_path(lines, list(sites_at))
        owner = {bus: sites_at[path[0]][0] for bus, path in paths.items()}
        edges = {tuple(sorted((owner[a], owner[b]))) for a, b in lines.edges() if a in owner}
        edges |= {pair for sites in sites_at.values() for pair in itertools.pairwise(sites)}
        return sorted((a, b) for a, b in edges if a != b)
