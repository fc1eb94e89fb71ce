"""A day's bands."""

import math

import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure

from mosaik_digmm.common.clock import market_times
from mosaik_digmm.report.band import with_band
from mosaik_digmm.report.plots import BLUE, label, style
from mosaik_digmm.report.wording import zone
from mosaik_digmm.results.bids import DayBids

SHOWN_SITES, _COLUMNS = 11, 3


def plot_bands(bids: DayBids) -> Figure:
    """The schedule and the band that its reserve covers: for the pool, and the largest sites."""
    summary, by_site = bids.summary, dict(list(bids.reserves.groupby("site")))
    sites = sorted(by_site, key=summary["rating_mw"].get, reverse=True)[:SHOWN_SITES]
    panels = [("Pool", bids.pool, False)]
    panels += [(label(site), by_site[site], summary["kinds"][site] == "load") for site in sites]
    rows = math.ceil(len(panels) / _COLUMNS)
    figure = Figure(figsize=(9.0, 0.5 + 2.1 * rows), layout="constrained")
    step = pd.Timedelta(minutes=summary["scheme"]["step_minutes"])
    times = pd.date_range(summary["first_hour"], periods=summary["steps"], freq=step)
    # By the time that has passed, so that the hour which the clocks repeat is not drawn twice over.
    edges = market_times(times[:1], summary["scheme"]["market_zone"])[0] + (times - times[0])
    edges = dates.date2num(edges.append(edges[-1:] + step))
    shown = market_times(times, summary["scheme"]["market_zone"])
    ticks = (shown.hour % 6 == 0) & (shown.minute == 0)
    for place, (title, table, is_load) in enumerate(panels, 1):
        axes = style(figure.add_subplot(rows, _COLUMNS, place))
        day = table.set_index("time").reindex(times)
        is_net = table is bids.pool and "load" in summary["kinds"].values()
        band = with_band(day, is_load, may_reverse=is_load or is_net)
        low, high = band.low_mw.to_numpy(), band.high_mw.to_numpy()
        axes.stairs(
            high, edges, baseline=low, fill=True, color=BLUE, alpha=0.2, label="Covered by reserve"
        )
        axes.stairs(day.forecast_mw, edges, baseline=None, color=BLUE, label="Forecast")
        if summary["reserve"]["schedule"] != "forecast":
            axes.stairs(day.schedule_mw, edges, baseline=None, color="black", label="Schedule")
        axes.set_xticks(edges[:-1][ticks], shown[ticks].strftime("%H:%M"))
        axes.set(xlim=edges[[0, -1]], ylabel="MW" if place % _COLUMNS == 1 else "")
        axes.set_title(title, loc="left", size=10)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        frameon=False,
        title=f"{summary['day']}{zone(summary)}",
    )
    return figure
