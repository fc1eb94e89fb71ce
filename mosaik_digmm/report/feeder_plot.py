"""The feeder with its DWGs, and with its risk, what it hosts, or a battery's worth."""

import json
from typing import Any

import networkx as nx
import numpy as np
from matplotlib import cm, colors, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mosaik_digmm.errors import InputError
from mosaik_digmm.report.grid_wording import hazard_name
from mosaik_digmm.report.labels import place_labels
from mosaik_digmm.report.plots import BLUE, GREY, RED, label, new_figure
from mosaik_digmm.report.wording import number
from mosaik_digmm.results.hosting import HostingTables
from mosaik_digmm.results.tables import Tables

_MAX_NAMED_DWGS, _MAX_LABELS = 12, 400
_RISK_RANGE = 1e-4, 0.1  # from about an hour a year, to over two hours a day
_HAZARD_MARKERS = {
    "overvoltage": "o",
    "undervoltage": "v",
    "overload": "s",
    "divergence": "X",
    "voltage_rise": "D",
}


def plot_feeder(results: Tables) -> Figure:
    """Buses and branches, coloured by their mean risk. With no grid, the graph alone."""
    study = results._study
    figure, axes = _new_map(9.0, 6.0 if study.feeder else 4.0)
    if study.feeder:
        buses, segments = _draw_network(axes, study.feeder.net)
        _draw_risk(axes, results, buses, segments, study.feeder.net.switch.bus)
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
    axes.margins(0.08)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    if few:
        place_labels(axes, [(label(site), place) for site, place in places.items()], gap_pt=9)
    return figure


def _draw_network(axes: Axes, net: Any) -> tuple[dict[int, Any], dict[tuple[str, int], Any]]:
    """Return the places of the buses, and the ends of the branches."""
    ends = {("line", i): (row.from_bus, row.to_bus) for i, row in net.line.iterrows()}
    for table in ("trafo", "trafo3w"):
        ends |= {(table, i): (row.hv_bus, row.lv_bus) for i, row in net[table].iterrows()}
    switches = net.switch[(net.switch.et == "b") & net.switch.closed]
    ends |= {("switch", i): (row.bus, row.element) for i, row in switches.iterrows()}
    places = _bus_places(net, list(ends.values()))
    segments = {key: (places[a], places[b]) for key, (a, b) in ends.items()}
    opened = net.switch.element[(net.switch.et == "l") & ~net.switch.closed]
    is_open = {("line", i) for i in (*opened, *net.line.index[~net.line.in_service])}
    closed = [segment for key, segment in segments.items() if key not in is_open]
    axes.add_collection(LineCollection(closed, colors=GREY, lw=1, label="Feeder"))
    if is_open:
        ties = [segments[key] for key in sorted(is_open)]
        axes.add_collection(LineCollection(ties, colors=GREY, lw=0.6, ls="--", label="Open line"))
    axes.plot(*np.transpose(list(places.values())), ".", color=GREY, ms=4)
    if len(net.ext_grid):
        supply = np.transpose([places[bus] for bus in net.ext_grid.bus])
        axes.plot(*supply, "*", color="black", ms=11, zorder=5, label="Upstream grid")
    return places, segments


def _draw_risk(
    axes: Axes,
    results: Tables,
    places: dict[int, Any],
    segments: dict[tuple[str, int], Any],
    switch_buses: Any,
) -> None:
    if len(risk := results._mean_risk("element", "index")):
        scale = cm.ScalarMappable(colors.LogNorm(*_RISK_RANGE), _risk_colours())
        for key, value in risk.sort_values().items():
            colour = scale.to_rgba(value)
            if key[0] == "bus":
                axes.plot(*places[key[1]], "o", color=colour, ms=7, zorder=3)
            elif key[0] == "switch":
                axes.plot(*places[switch_buses[key[1]]], "s", color=colour, ms=7, zorder=3)
            else:
                axes.plot(*np.transpose(segments[key]), color=colour, lw=4, zorder=2)
        ticks = ticker.FuncFormatter(lambda share, _: f"{100 * share:g} %")
        bar = axes.figure.colorbar(scale, ax=axes, shrink=0.6, extend="both", format=ticks)
        bar.set_label("Mean probability of being beyond a limit")


def plot_hosting_map(found: HostingTables) -> Figure:
    """The largest new DWG at each bus as its colour, and what binds there as its shape."""
    if found.map is None or (feeder := found._study.feeder) is None:
        raise InputError("This study has no map. Call hosting with with_map=True.")
    figure, axes = _new_map(9.5, 8.0)
    places, table = _draw_network(axes, feeder.net)[0], found.map
    # The substation's busbar takes many times what a feeder does, and would use up the scale.
    least, most = table.rating_mw.min(), table.rating_mw.quantile(0.95)
    norm = colors.Normalize(least, max(most, least + 0.01))
    smallest = table.rating_mw[table.rating_mw > 0].min()
    if spans_decades := most > 10 * smallest:
        norm = colors.LogNorm(smallest, most)
    scale = cm.ScalarMappable(norm, "viridis")
    for hazard, rows in table.groupby("hazard"):
        x, y = np.transpose([places[bus] for bus in rows.bus])
        is_after_outage = hazard.startswith("n1_")
        shape: dict[str, Any] = {
            "marker": _HAZARD_MARKERS[hazard.removeprefix("n1_")],
            "edgecolors": RED if is_after_outage else "white",
            "linewidths": 1.0 if is_after_outage else 0.5,
        }
        axes.scatter(
            x, y, 55, scale.to_rgba(rows.rating_mw.to_numpy().clip(norm.vmin)), zorder=3, **shape
        )
        axes.scatter([], [], 55, GREY, label=f"Bound by {hazard_name(hazard)}", **shape)
    for number_, site in enumerate(found.fixed_mw):
        place, name = places[feeder.buses[site]], None if number_ else "Fixed DWG"
        axes.plot(*place, "^", mfc="none", mec=RED, mew=1.5, ms=15, zorder=4, label=name)
    beyond = "max" if table.rating_mw.max() > scale.norm.vmax else "neither"
    bar = figure.colorbar(scale, ax=axes, shrink=0.6, extend=beyond, label="Largest new DWG (MW)")
    if spans_decades:
        bar.set_ticks(ticker.LogLocator(subs=(1, 2, 5)))
        bar.formatter = ticker.StrMethodFormatter("{x:g}")
        bar.minorticks_off()
    axes.margins(0.06)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    rows = table.sort_values("rating_mw")[:_MAX_LABELS].itertuples()
    labels = [(f"{row.bus}: {number(row.rating_mw, 2)}", places[row.bus]) for row in rows]
    place_labels(axes, labels, gap_pt=5, size_pt=7, marks=list(places.values()))
    return figure


def plot_siting(results: Tables) -> Figure:
    """What the providers save with the largest battery at each bus, as that bus's colour."""
    if (table := results.siting) is None or (feeder := results._study.feeder) is None:
        raise InputError("These results have no siting. It needs a grid and a battery.")
    figure, axes = _new_map(9.0, 6.5)
    places, siting = _draw_network(axes, feeder.net)[0], results.summary["providers"]["siting"]
    # A difference of next to nothing must not take up the whole scale.
    most = table.saving.max()
    norm = colors.Normalize(min(table.saving.min(), most - 0.1 * (abs(most) or 1)), most)
    x, y = np.transpose([places[bus] for bus in table.bus])
    dots = axes.scatter(x, y, 55, table.saving, norm=norm, zorder=3, edgecolors=GREY, lw=0.5)
    ring: dict[str, Any] = {"mfc": "none", "mew": 1.5, "ms": 15, "zorder": 4}
    axes.plot(*places[siting["bus"]], "o", mec=RED, label="Where it stands", **ring)
    sites = np.transpose([places[bus] for bus in feeder.buses.values()])
    axes.plot(*sites, "^", mec=BLUE, label="Site", **ring)
    bar = figure.colorbar(dots, shrink=0.6, format=ticker.FuncFormatter(lambda x, _: number(x)))
    bar.set_label(f"Saving with {label(siting['provider'])} at the bus")
    axes.margins(0.06)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    labels = [(str(bus), places[bus]) for bus in table.bus[:_MAX_LABELS]]
    place_labels(axes, labels, gap_pt=6, size_pt=7, marks=list(places.values()))
    return figure


def _new_map(width: float, height: float) -> tuple[Figure, Axes]:
    figure, axes = new_figure(width, height)
    axes.set_axis_off()
    axes.set_aspect("equal", adjustable="datalim")
    return figure, axes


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
