"""One day's trajectories, and the storage that they call for."""

from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure

from mosaik_digmm.common.clock import market_times
from mosaik_digmm.report.plots import BLUE, ORANGE, style
from mosaik_digmm.report.wording import sold_name, zone
from mosaik_digmm.results.outcomes import forecast_error_mw
from mosaik_digmm.results.tables import Tables

_SHOWN_TRAJECTORIES = 12


def plot_paths(results: Tables) -> Figure:
    """The fleet's total on the last day with sound data, and the running sum of its error.

    Both are as they were seen at the decision, before any update.
    """
    study, errors = results._study, results.prediction.errors
    assert results._fan is not None
    rows, total_mw = results._fan
    sold_mw = np.nansum(results._sales.sold_mw[rows], axis=1)
    moved_mw = results._sales.sold_mw - errors.forecast_mw
    error_mw = np.nansum((forecast_error_mw(study, errors) - moved_mw)[rows], axis=1)
    times = market_times(study.times[rows], study.settings.market_zone)
    running_mwh = (
        np.vstack([np.zeros(mw.shape[1]), mw.cumsum(axis=0)]) / study.clock.per_hour
        for mw in (total_mw - sold_mw[:, None], error_mw[:, None])
    )
    edges = times.append(times[-1:] + study.clock.step_length)
    figure = Figure(figsize=(9.0, 3.8), layout="constrained")
    power, energy = map(style, figure.subplots(1, 2))
    panels: list[Any] = [(power, times, total_mw, sold_mw + error_mw)]
    panels.append((energy, edges, *running_mwh))
    for axes, at, trajectories, happened in panels:
        low, high = np.quantile(trajectories, [0.05, 0.95], axis=1)
        axes.fill_between(at, low, high, color=BLUE, alpha=0.15, lw=0, label="90 % of them")
        lines = axes.plot(at, trajectories[:, :_SHOWN_TRAJECTORIES], color=BLUE, lw=0.6, alpha=0.6)
        lines[0].set_label("Trajectories")
        axes.plot(at, happened, color="black", lw=1.8, label="Measured")
        axes.xaxis.set_major_formatter(dates.DateFormatter("%H:%M"))
        axes.xaxis.set_major_locator(dates.AutoDateLocator(minticks=3, maxticks=7))
        axes.set(xmargin=0, xlabel=f"{times[0]:%Y-%m-%d}{zone(results.summary)}")
    sold = "Sold at the gate" if results._sales.is_updated else sold_name(results.summary).title()
    power.plot(times, sold_mw, color=ORANGE, lw=1.8, label=sold)
    power.set_ylabel("Total infeed (MW)")
    energy.set_ylabel("Running sum of the error (MWh)")
    figure.legend(
        *power.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure
