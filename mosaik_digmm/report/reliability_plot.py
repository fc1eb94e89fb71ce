"""Where in the range of forecasts the nominal reliability was kept."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from mosaik_digmm.report.plots import DIRECTION_STYLES, GREY, style
from mosaik_digmm.report.wording import ARRANGEMENTS
from mosaik_digmm.results.tables import Tables

_LEAST_TOP = 3.0
_WIDEST_INTERVAL = 1.5  # of the ratio. A wider one cannot tell a good model from a poor one


def is_telling(table: pd.DataFrame) -> pd.Series:
    """Mark the rows whose interval is narrow, or lies wholly above the nominal."""
    return (table.ratio_high - table.ratio_low <= _WIDEST_INTERVAL) | (table.ratio_low > 1)


def plot_promise(results: Tables) -> Figure:
    """Exceedances over those allowed, with 95 % intervals, by the level of the forecast."""
    table = results.promise
    assert table is not None
    figure = Figure(figsize=(9.0, 3.6), layout="constrained")
    panels = figure.subplots(1, len(ARRANGEMENTS), sharey=True, gridspec_kw={"wspace": 0.06})
    for axes, (arrangement, title) in zip(panels, ARRANGEMENTS.items(), strict=True):
        for shift, (direction, marker, colour) in zip((-0.02, 0.02), DIRECTION_STYLES, strict=True):
            rows = table[(table.arrangement == arrangement) & (table.direction == direction)]
            places = (rows.forecast_from_pu + rows.forecast_to_pu) / 2 + shift
            axes.plot(
                places, rows.ratio, marker, color=colour, label=direction.title(), clip_on=False
            )
            axes.vlines(places, rows.ratio_low, rows.ratio_high, color=colour, lw=1.2)
        axes.axhline(1, color=GREY, ls="--", lw=1, label="Nominal")
        style(axes).set(xlim=(0, 1), xlabel="Forecast, as a share of the rating")
        axes.xaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
        axes.set_title(title[0].upper() + title[1:], loc="left")
    # The interval of a nearly empty bin would flatten all others, so it runs off the top.
    top = np.fmax.reduce(1.2 * table.ratio.to_numpy(), initial=_LEAST_TOP)
    panels[0].set(ylabel="Exceedances over allowed", ylim=(0, top))
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure
