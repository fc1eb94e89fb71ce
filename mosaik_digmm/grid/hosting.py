"""What a feeder hosts: the worst case, the limits that bind, and a new DWG at each bus."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
import pandapower.topology
import pandas as pd

from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.grid.design import part_loads
from mosaik_digmm.grid.limits import N1, N1_DIVERGENCE
from mosaik_digmm.grid.model import GridModel
from mosaik_digmm.grid.sizing import Size, Sizing, Target
from mosaik_digmm.grid.verification import RunppCheck, check_by_runpp

_CORNER_ROUNDS = 3
_MARGIN_DECIMALS = 9  # so that rounding errors make no further corners
BOTTLENECKS = 6
_LARGEST_GROWTH = 2  # of what the sites' branches carry. Beyond it, one would build another grid
_LIFTED_RETRIES = 200  # by runpp, which take a few seconds


@dataclass(frozen=True)
class HostingLimit:
    """Ratings that keep their proportions, the risk that they run, and the limit that binds.

    At a budget, `risk` is the share of steps with curtailment, and `curtailed_share` of energy.
    Another year's `total_mw` lies between `low_mw` and `high_mw` nine times in ten; a size that
    no weather bears on has all three alike. `outage` is the one after which the limit binds.
    `runpp` is pandapower's own verdict on the binding case.
    """

    rating_mw: dict[str, float]
    total_mw: float
    risk: float
    binding: str
    curtailed_share: float | None = None
    low_mw: float | None = None
    high_mw: float | None = None
    outage: str | None = None
    runpp: RunppCheck | None = None


def worst_case(grid: GridModel, measured: Cases, sites: np.ndarray) -> Size:
    """The size with no risk: each DWG off or at its rating, in any of the `measured` steps.

    All at their ratings need not be the worst, as wind on one branch can lower the voltage on
    another. So for each limit, the DWGs that relieve it are also tried switched off, in the steps
    that are worst for some limit. A load is at its lightest for "on" and heaviest for "off".
    Under cos phi(P), part load is tried in the same way.
    """
    rating_mw, generates = measured.rating_mw[0], grid.is_generator
    on_mw = np.where(generates, rating_mw, measured.infeed_mw.max(axis=0))
    off_mw = np.where(generates, 0.0, measured.infeed_mw.min(axis=0))
    levels = measured.levels[:, : grid.feeder._series.timed_width]
    steps = np.arange(measured.size)
    ends = np.unique([measured.load_scale.argmin(), measured.load_scale.argmax()])

    def cases_of(corners: np.ndarray, rows: np.ndarray) -> Cases:
        infeed_mw = np.tile(corners, (len(rows), 1))
        rows = rows.repeat(len(corners))
        return grid.cases(infeed_mw, rating_mw, measured.load_scale[rows], levels[rows])

    part_mw = np.where(generates, np.minimum(part_loads(grid), 1) * rating_mw, on_mw)
    options_mw, each = np.vstack([on_mw, off_mw, part_mw]), np.arange(len(sites))
    # By option and site: that site at that power, and the others on.
    singly_mw = np.where(np.eye(len(sites), dtype=bool), options_mw[:, None], on_mw)
    corners = on_mw[None]
    cases = cases_of(corners, steps if levels.size else ends)
    found = Sizing(grid, cases, sites).largest(Target(0))
    rows = ends
    if levels.size:
        rows = np.union1d(ends, _worst_steps(grid, cases.scaled(sites, found.factor)))
    for _ in range(_CORNER_ROUNDS):
        for row in rows[:, None]:
            singly = cases_of(singly_mw.reshape(-1, len(sites)), row).scaled(sites, found.factor)
            margins = np.nan_to_num(grid.margins(singly), nan=-np.inf).round(_MARGIN_DECIMALS)
            worst = margins.reshape(len(options_mw), len(sites), -1).argmax(axis=0)
            corners = np.unique(np.vstack([corners, options_mw[worst.T, each]]), axis=0)
        tried = Sizing(grid, cases_of(corners, rows), sites).largest(Target(0))
        if tried.factor >= found.factor:
            break
        found = tried
    return found


def _worst_steps(grid: GridModel, cases: Cases) -> np.ndarray:
    """For each limit, the case that comes nearest to it."""
    rows, most = np.zeros(len(grid.limits.bounds), int), np.full(len(grid.limits.bounds), -np.inf)
    for block in grid.blocks(cases.size):
        margins = np.nan_to_num(grid.margins(cases.take(block)), nan=-np.inf)
        rows = np.where(margins.max(axis=0) > most, block.start + margins.argmax(axis=0), rows)
        most = np.maximum(most, margins.max(axis=0))
    return np.unique(rows)


def bottlenecks(sizing: Sizing, target: Target, found: Size) -> Iterator[dict[str, Any]]:
    """Lift the limit that binds, size again, and so on. Yield what each gains, alone and in turn.

    No measure mends the voltage of one bus alone, so its limit is lifted along its whole feeder.
    A limit is lifted both in the intact grid and after an outage, as a reinforcement would.
    The search ends at twice what the sites' own branches carry, or twice the size `found`.
    """
    grid, total_mw = copy.copy(sizing.grid), sizing.total_mw
    grid.flow = copy.copy(grid.flow)
    table, feeders = grid.limits.table, _feeders(grid.feeder.net)
    broken = grid.outcomes(sizing.cases.scaled(sizing.sites, found.factor)).beyond
    grid.flow.retries_left = _LIFTED_RETRIES
    lifted, latest = np.zeros(len(table), bool), found
    ceiling = _LARGEST_GROWTH * max(_connection_mva(grid, sizing.sites) / total_mw, found.factor)

    def sized_without(limits: np.ndarray, start: Size) -> Size:
        size = sizing.on(grid.without(limits), ceiling).largest(target, start.factor or 1.0)
        return size._replace(factor=max(size.factor, start.factor))

    for rank in range(1, BOTTLENECKS + 1):
        if latest.limit < 0 or table.hazard[latest.limit] == N1_DIVERGENCE:
            return
        element, index, hazard = table.iloc[latest.limit]
        along = feeders[index] if element == "bus" else [index]
        is_alike = table.hazard.str.removeprefix(N1) == hazard.removeprefix(N1)
        own = (table.element == element) & is_alike & table["index"].isin(along)
        lifted |= (own := own.to_numpy())
        before, latest = latest, sized_without(lifted, latest)
        alone = latest if rank == 1 else sized_without(own, found)
        yield {
            "rank": rank,
            "element": element,
            "index": index,
            "hazard": hazard,
            "elements_lifted": " ".join(map(str, sorted(along))),
            "broken_share": broken[:, own].any(axis=1).mean(),
            "gain_alone_mw": (alone.factor - found.factor) * total_mw,
            "gain_in_turn_mw": (latest.factor - before.factor) * total_mw,
            "total_mw": latest.factor * total_mw,
            "then_bound_by": grid.limits.name(latest.limit, latest.contingency),
            "limit": grid.limits.name(before.limit, before.contingency),
        }


def _connection_mva(grid: GridModel, sites: np.ndarray) -> float:
    """The sum over the sites' buses of their strongest branch's rating; infinite without any."""
    net = grid.feeder.net
    line, trafo, trafo3w = (net[t][net[t].in_service] for t in ("line", "trafo", "trafo3w"))
    line_kv = net.bus.vn_kv[line.from_bus].to_numpy()
    line_mva = np.sqrt(3) * line_kv * line.max_i_ka * line.parallel
    ends = [(line[end], line_mva) for end in ("from_bus", "to_bus")]
    ends += [(trafo[end], trafo.sn_mva * trafo.parallel) for end in ("hv_bus", "lv_bus")]
    ends += [(trafo3w[f"{side}_bus"], trafo3w[f"sn_{side}_mva"]) for side in ("hv", "mv", "lv")]
    fused, total_mva = _switched_together(net), 0.0
    for bus in set(np.array(grid.flow.buses)[sites]):
        busbar = nx.node_connected_component(fused, bus)
        ratings = [mva for buses, rated in ends for mva in rated[buses.isin(busbar)].dropna()]
        total_mva += max(ratings, default=np.inf)
    return total_mva


def _switched_together(net: Any) -> nx.MultiGraph:
    return pandapower.topology.create_nxgraph(
        net, include_lines=False, include_trafos=False, include_trafo3ws=False
    )


def _feeders(net: Any) -> dict[int, set[int]]:
    """Each bus's feeder: the buses that lines join it to, short of a substation's busbar."""
    graph = pandapower.topology.create_nxgraph(net, include_trafos=False, include_trafo3ws=False)
    fused = _switched_together(net)
    fed = {*net.ext_grid.bus, *net.trafo.lv_bus, *net.trafo3w.mv_bus, *net.trafo3w.lv_bus}
    busbars = [buses for buses in nx.connected_components(fused) if buses & fed]
    graph.remove_nodes_from(set().union(*busbars))
    return {bus: buses for buses in (*busbars, *nx.connected_components(graph)) for bus in buses}


def hosting_map(
    sizing: Sizing, target: Target, days: np.ndarray, progress: Callable[[int, int], None]
) -> pd.DataFrame:
    """The largest rating of the one site that is sized, from 1 MW, at each bus but a slack."""
    grid, net, site = sizing.grid, sizing.grid.feeder.net, int(sizing.sites.argmax())
    matrices = grid.flow.matrices(grid.flow.taps.start)
    assert matrices is not None
    nodes = dict(zip(net.bus.index, matrices.bus_nodes, strict=True))
    buses = [bus for bus in net.bus.index if matrices.is_free(bus)]
    by_node, start = dict[int, tuple[Any, ...]](), 1.0  # closed switches make one node of several
    for done, bus in enumerate(buses):
        progress(done, len(buses))
        if nodes[bus] in by_node:
            continue
        here = sizing.on(grid.with_site_at(site, bus))
        size = here.largest(target, start)
        start = size.factor or start
        binding = (
            (None, None, "divergence") if size.limit < 0 else grid.limits.table.iloc[size.limit]
        )
        outage = grid.limits.outage(size.contingency)
        check = check_by_runpp(here.grid, size, sizing.sites, target.rule)
        checked = (check.value, check.bound, check.holds) if check else (None, None, None)
        ends = here.interval(target, size, days)
        by_node[nodes[bus]] = *size[:3], *binding, *ends, outage, *checked
    progress(len(buses), len(buses))
    rows = [(bus, *net.bus.loc[bus, ["name", "vn_kv"]], *by_node[nodes[bus]]) for bus in buses]
    columns = "rating_mw risk curtailed_share element index hazard low_mw high_mw outage"
    columns += " runpp_value runpp_bound runpp_holds"
    table = pd.DataFrame(rows, columns=["bus", "name", "vn_kv", *columns.split()])
    numbers = dict.fromkeys(("curtailed_share", "runpp_value", "runpp_bound"), float)
    return table.astype({"index": "Int64", "runpp_holds": "boolean"} | numbers)
