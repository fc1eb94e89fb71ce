"""The feeder with its DWGs, their communication graph and the risk."""

import json
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from matplotlib import cm, colors, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mosaik_digmm.report.plots import BLUE, GREY, label, new_figure
from mosaik_digmm.results.tables import Tables

if TYPE_CHECKING:
    from mosaik_digmm.grid.feeder import Feeder

_MAX_NAMED_DWGS = 12


def plot_feeder(results: Tables) -> Figure:
    """Buses and branches, coloured by their mean risk. With no grid, the graph alone."""
    study = results._study
    figure, axes = new_figure(9.0, 6.0 if study.feeder else 4.0)
    axes.set_axis_off()
    axes.set_aspect("equal", adjustable="datalim")
    if study.feeder:
        buses = _draw_network(axes, study.feeder, results)
        places = {site: buses[bus] for site, bus in study.feeder.buses.items()}
    else:
        places = nx.circular_layout(study.wind.sites)
    links = [(places[a], places[b]) for a, b in study.edges]
    axes.add_collection(LineCollection(links, colors=BLUE, ls=":", lw=1.2, label="Communication"))
    marked = "DWG" if set(study.wind.kinds.values()) == {"wind"} else "Site"
    few = len(places) <= _MAX_NAMED_DWGS
    style: dict[str, Any] = {"mfc": "none", "mec": BLUE, "mew": 1.5, "ms": 15 if few else 9}
    axes.plot(
        *np.transpose(list(places.values())), "^", zorder=4, clip_on=False, label=marked, **style
    )
    left_to_right = sorted(places.items(), key=lambda item: item[1][0]) if few else []
    for rank, (site, place) in enumerate(left_to_right):
        box = {"fc": "white", "ec": "none", "alpha": 0.8, "pad": 1}
        axes.annotate(
            label(site),
            place,
            (8, -16 if rank % 2 else 9),
            textcoords="offset points",
            size=8,
            bbox=box,
            zorder=5,
        )
    axes.margins(0.08)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_network(axes: Axes, feeder: "Feeder", results: Tables) -> dict[int, Any]:
    net = feeder.net
    ends = {("line", i): (row.from_bus, row.to_bus) for i, row in net.line.iterrows()}
    for table in ("trafo", "trafo3w"):
        ends |= {(table, i): (row.hv_bus, row.lv_bus) for i, row in net[table].iterrows()}
    switches = net.switch[(net.switch.et == "b") & net.switch.closed]
    ends |= {("switch", i): (row.bus, row.element) for i, row in switches.iterrows()}
    places = _bus_places(net, list(ends.values()))
    segments = {key: (places[a], places[b]) for key, (a, b) in ends.items()}
    axes.add_collection(LineCollection(list(segments.values()), colors=GREY, lw=1, label="Feeder"))
    axes.plot(*np.transpose(list(places.values())), ".", color=GREY, ms=4)
    if len(net.ext_grid):
        supply = np.transpose([places[bus] for bus in net.ext_grid.bus])
        axes.plot(*supply, "s", color="black", ms=7, label="Upstream grid")

    if len(risk := results._mean_risk("element", "index")):
        scale = cm.ScalarMappable(colors.Normalize(0, risk.max()), _risk_colours())
        for key, value in risk.sort_values().items():
            colour = scale.to_rgba(value)
            if key[0] == "bus":
                axes.plot(*places[key[1]], "o", color=colour, ms=7, zorder=3)
            else:
                axes.plot(*np.transpose(segments[key]), color=colour, lw=4, zorder=2)
        bar = axes.figure.colorbar(scale, ax=axes, shrink=0.6, format=ticker.PercentFormatter(1))
        bar.set_label("Mean probability of being beyond a limit")
    return places


def _risk_colours() -> colors.Colormap:
    return colors.LinearSegmentedColormap.from_list("risk", ["#fbd88a", "#e8742c", "#9c1420"])


def _bus_places(net: Any, branches: list[tuple[int, int]]) -> dict[int, Any]:
    """The network's own coordinates if every bus has some, else a computed layout."""
    try:
        return {bus: json.loads(geo)["coordinates"][:2] for bus, geo in net.bus.geo.items()}
    except (AttributeError, KeyError, TypeError, ValueError):
        graph = nx.Graph(branches)
        graph.add_nodes_from(net.bus.index)
        small = len(graph) <= 500 and nx.is_connected(graph)
        return nx.kamada_kawai_layout(graph) if small else nx.spring_layout(graph, seed=0)
