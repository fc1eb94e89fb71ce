"""Over time: who held the reserve, the batteries' charge, and what activation did to the feeder."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates
from matplotlib.figure import Figure

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.cases import EXTREMES
from mosaik_digmm.report.plots import BLUE, ORANGE, RED, label, style
from mosaik_digmm.results.tables import Tables

_MOST_POINTS, _MOST_NAMED = 250, 10
_PERIODS = {"1h": "hour", "6h": "6 hours", "1D": "day", "3D": "3 days", "7D": "week"}


def _by_period(table: pd.DataFrame, how: str) -> tuple[pd.DataFrame, str]:
    """By step, or by the shortest period that leaves few enough points; and that period."""
    found, period = table, "step"
    for rule, name in _PERIODS.items():
        if len(found) > _MOST_POINTS:
            found, period = table.resample(rule).agg(how), name
    return found, period


def _panels(heights: list[float]) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9.0, sum(heights) + 0.9), layout="constrained")
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for axes in panels:
        style(axes).set_xmargin(0)
    locator = dates.AutoDateLocator()
    panels[-1].xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    return figure, panels


def plot_providers(results: Tables) -> Figure:
    """The pool's reserve by who held it, up above 0 and down below, and each battery's charge."""
    if results.provision is None or (providers := results._study.providers) is None:
        raise InputError("These results have no providers. Give the study some.")
    wide = results.provision.pivot(index="time", columns="provider")
    ranked = (wide["up_mw"] + wide["down_mw"]).sum().sort_values(ascending=False).index
    named = ranked[:_MOST_NAMED]
    colours: dict[str, Any] = dict(zip(named, colormaps["tab10"](range(10)), strict=False))
    batteries = [name for name in named if wide["charge_mwh"][name].notna().any()]
    figure, (top, *lower) = _panels([3.0] + [1.2 if len(batteries) < 4 else 0.75] * len(batteries))
    pool = results.pool.set_index("time").reindex(wide.index)
    for column, sign in (("up_mw", 1), ("down_mw", -1)):
        held_mw = wide[column]
        outside_mw = (pool[column] - held_mw.sum(axis=1)).fillna(0)
        parts = [held_mw[named], held_mw.drop(columns=named).sum(axis=1), outside_mw]
        means_mw, period = _by_period(pd.concat(parts, axis=1, ignore_index=True), "mean")
        shades = [*colours.values(), "black", "#d5d8dc"]
        areas = top.stackplot(means_mw.index, sign * means_mw.T, colors=shades, step="post", lw=0)
    top.axhline(0, color="black", lw=0.6)
    top.set_ylabel("Down and up reserve (MW)")
    top.set_title(f"Held, as the mean of each {period}", loc="left", size=10)
    names = [*map(label, named), "Other providers", "Bought outside"]
    if len(ranked) == len(named):
        del names[-2], areas[-2]
    figure.legend(areas, names, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    for axes, name in zip(lower, batteries, strict=True):
        low, high = (_by_period(wide["charge_mwh"][[name]], how)[0][name] for how in ("min", "max"))
        axes.fill_between(low.index, low, high, color=colours[name], lw=1)
        full_mwh = providers.table["energy_mwh"][name]
        axes.set(ylim=(0, full_mwh), yticks=[0, full_mwh], ylabel="MWh")
        span = "" if period == "step" else f", from the least to the most in each {period}"
        axes.set_title(f"Charge of {label(name)}{span}", loc="left", size=9, pad=2)
    return figure


def plot_activation(results: Tables) -> Figure:
    """The feeder's extreme voltages and its highest loading, with and without activation."""
    if results.grid is None:
        raise InputError("These results have no power flow for each step. Run a study with a grid.")
    grid, limits = results.grid.set_index("time"), results.summary["grid"]["limits"]
    figure, (voltage, loading) = _panels([2.6, 1.8])
    lines = {"": ("With activation", ORANGE), "_without_activation": ("Without", BLUE)}
    for column, axes, how in zip(
        EXTREMES, (voltage, voltage, loading), ("min", "max", "max"), strict=True
    ):
        for suffix, (name, colour) in lines.items():
            if column + suffix in grid:
                values, period = _by_period(grid[[column + suffix]], how)
                axes.plot(values.index, np.ravel(values), color=colour, lw=1.1, label=name)
        axes.axhline(limits[column], color=RED, ls="--", lw=1, label="Limit")
    voltage.set_title(f"The extremes of the feeder in each {period}", loc="left", size=10)
    voltage.set_ylabel("Voltage (p.u.)")
    loading.set_ylabel("Loading (%)")
    figure.legend(handles=loading.lines, loc="outside lower center", ncols=3, frameon=False)
    return figure
