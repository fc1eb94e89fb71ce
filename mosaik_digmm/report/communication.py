"""The load on each link, when MPs were degraded, and what the faults cost."""

from typing import Any

import networkx as nx
import numpy as np
from matplotlib import colormaps, dates
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mosaik_digmm.report.plots import BLUE, RED, label, new_figure, style
from mosaik_digmm.report.wording import number, percent
from mosaik_digmm.results.tables import Tables

HEADER = ("Reserve", "Cost without faults", "The faults add", "95 % interval")
_ARRANGEMENTS = {"stand_alone": "Each MP alone", "pool": "In the pool"}
_MOST_NAMED = 30


def timing(summary: dict[str, Any]) -> str:
    found = summary["communication"]
    text = f"A step's messages took {number(found['mean_seconds'])} s on average"
    most = number(found["most_needed_seconds"])
    if (deadline := summary["scheme"]["faults"].get("deadline_seconds")) is None:
        return f"{text}, and at most {most} s."
    share = percent(found["finished_share"])
    return f"{text}. The slowest needed {most} s, and {share} finished within {deadline:g} s."


def cost_rows(summary: dict[str, Any]) -> list[tuple[str, ...]]:
    """The cells under HEADER."""
    rows: list[tuple[str, ...]] = []
    for name, one in summary["cost_of_faults"].items():
        values = one["cost_without"], one["extra_cost"], *one["extra_cost_interval"]
        without, extra, low, high = (number(round(value, 6)) for value in values)
        rows.append((_ARRANGEMENTS[name], without, extra, f"{low} to {high}"))
    return rows


def plot_links(results: Tables) -> Figure:
    summary, sites = results.summary, results.prediction.sites
    edges = [tuple(edge) for edge in summary["scheme"]["edges"]]
    load_kb = np.array(summary["communication"]["link_bytes"]) / 1000
    graph = nx.Graph(edges)
    places = nx.kamada_kawai_layout(graph)
    scale = ScalarMappable(Normalize(0, load_kb.max() or 1), colormaps["viridis_r"])
    figure, axes = new_figure(7.0, 4.6)
    for edge, kb in zip(edges, load_kb, strict=True):
        x, y = np.transpose([places[site] for site in edge])
        look = {"color": scale.to_rgba(kb), "lw": 2.5} if kb else {"color": "0.7", "ls": ":"}
        axes.plot(x, y, **look)
    axes.scatter(*np.transpose(list(places.values())), color=BLUE, zorder=3)
    if len(sites) <= _MOST_NAMED:
        for site, (x, y) in places.items():
            side = "left" if x >= 0 else "right"
            axes.text(1.07 * x, 1.07 * y, label(site), ha=side, va="center", fontsize=8)
    axes.set(aspect="equal", xmargin=0.25)
    axes.set_axis_off()
    figure.colorbar(scale, ax=axes, shrink=0.7, label="kB per step, both ways")
    return figure


def plot_degraded(results: Tables) -> Figure:
    prediction, times = results.prediction, results._study.times.tz_localize(None)
    count = len(prediction.sites)
    figure, axes = new_figure(height=1.2 + 0.16 * min(count, _MOST_NAMED))
    step_days = prediction.step_minutes / (24 * 60)
    first = dates.date2num(times[0])
    for row, is_degraded in enumerate(prediction.degraded.T):
        changes = np.flatnonzero(np.diff(is_degraded, prepend=False, append=False))
        spans = [(first + a * step_days, (b - a) * step_days) for a, b in changes.reshape(-1, 2)]
        axes.broken_barh(spans, (row - 0.4, 0.8), color=RED, lw=1)
    style(axes).set(xlim=(first, first + len(times) * step_days), ylim=(count - 0.5, -0.5))
    if count <= _MOST_NAMED:
        axes.set_yticks(range(count), map(label, prediction.sites), fontsize=8)
    locator = dates.AutoDateLocator()
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    return figure
