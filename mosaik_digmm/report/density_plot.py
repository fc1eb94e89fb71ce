"""The conditional density of the error against the schedule, in three single steps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage, special

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.report.plots import (
    BLUE,
    GREY,
    ORANGE,
    label,
    schedule_error_mw,
    site_column,
    style,
)
from mosaik_digmm.report.wording import number, percent, sold_name
from mosaik_digmm.results.tables import Tables

_FORECAST_SHARES = (0.02, 0.5, 0.98)
_NEAR_SHARE = 0.02  # of the steps
_TITLES = {"wind": ("Calm", "Middling", "Windy")}
_SCORES = np.linspace(-3.6, 3.6, 721)  # normal scores, out to the outermost knots
_SMOOTHING_POINTS = 25  # a quarter of a normal score, about two knots' distance
_END_SHARE = 0.01  # of the errors that are shown
_SHOWN_LEVELS = np.array([0.002, 0.998])


def smooth_density(error: ErrorDistribution) -> tuple[np.ndarray, np.ndarray]:
    """Errors in MW within the range of the power, and their density in 1/MW.

    Between its knots the distribution's own density is constant. Here its quantile function is
    smoothed over normal scores, on which a normal distribution's is straight and so stays as it is.
    """
    knots_mw = np.interp(_SCORES, special.ndtri(error.levels[1:-1]), error.knots_mw[1:-1])
    pad = len(_SCORES) - 1
    padded_mw = np.pad(knots_mw, pad, mode="reflect", reflect_type="odd")
    error_mw = ndimage.gaussian_filter1d(padded_mw, _SMOOTHING_POINTS)[pad:-pad]
    slope = np.maximum(np.gradient(error_mw, _SCORES), 1e-9)
    density = np.exp(-(_SCORES**2) / 2) / np.sqrt(2 * np.pi) / slope
    infeed_mw = error.forecast_mw + error_mw
    inside = (error.lowest_mw < infeed_mw) & (infeed_mw < error.highest_mw)
    return error_mw[inside], density[inside]


def plot_density(results: Tables, site: str | None = None) -> Figure:
    """The error's density in 1/MW at a low, a middling and a high forecast, with the reserve.

    Parameters
    ----------
    results
        Of a backtest or a run.
    site
        By default the largest.
    """
    column, site = site_column(results, site)
    errors, kind = results._sales.errors[:, column], results.summary["kinds"][site]
    all_mw, sold = schedule_error_mw(results)[:, column], sold_name(results.summary)
    held = results.reserves[results.reserves["site"] == site].set_index("time")
    times = results._study.times
    forecast_mw = held["forecast_mw"].reindex(times).to_numpy()
    shown = errors.rating_mw > 0
    if kind == "solar":  # the nights' spike would flatten all else
        shown = shown & (forecast_mw > 0)
    rows = np.flatnonzero(shown & ~np.isnan(forecast_mw))
    all_mw = all_mw[shown & ~np.isnan(all_mw)]
    figure = Figure(figsize=(9.0, 3.9), layout="constrained")
    titles = _TITLES.get(kind, ("Low", "Middling", "High"))
    for axes, share, title in zip(figure.subplots(1, 3), _FORECAST_SHARES, titles, strict=True):
        if not len(rows):
            break
        # A load or the sun uses only part of its rating.
        aim_mw = np.interp(share, (0, 1), np.quantile(forecast_mw[rows], (0.01, 0.99)))
        distances_mw = np.abs(forecast_mw[rows] - aim_mw)
        near = rows[distances_mw <= np.quantile(distances_mw, _NEAR_SHARE)]
        # Of the steps near that forecast, the one whose reserve is the most usual.
        held_mw = held.loc[times[near], ["up_mw", "down_mw"]]
        row = near[(held_mw - held_mw.median()).abs().sum(axis=1).argmin()]
        reserve = held.loc[times[row]]
        _draw_step(
            style(axes), errors[row], reserve, all_mw, "By day" if kind == "solar" else "All steps"
        )
        if not results._sales.is_updated:  # or else the ends move with the update
            _draw_ends(axes, errors[row])
        forecast, up, down = (
            number(mw, 2) for mw in (forecast_mw[row], reserve.up_mw, reserve.down_mw)
        )
        moved = f", schedule {number(reserve.schedule_mw, 2)}" if sold == "schedule" else ""
        lines = f"{title}: {times[row]:%Y-%m-%d %H:%M}", f"Forecast {forecast}{moved} MW"
        axes.set_title("\n".join([*lines, f"Reserve {up} MW up, {down} MW down"]), size=9)
    figure.axes[0].set_ylabel("Density (1/MW)")
    error = f"{sold.title()} minus load" if kind == "load" else f"Power minus {sold}"
    figure.axes[1].set_xlabel(f"{error} at {label(site)} (MW)")
    legend = {
        text: mark
        for axes in figure.axes
        for mark, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_step(
    axes: Axes, error: ErrorDistribution, reserve: Any, all_mw: np.ndarray, of_all: str
) -> None:
    error_mw, density = smooth_density(error)
    ends_mw = np.array([-reserve.up_mw, reserve.down_mw])
    low_mw, high_mw = np.sort([*error.quantile(_SHOWN_LEVELS), *ends_mw])[[0, -1]]
    margin_mw = 0.1 * (high_mw - low_mw) or 1.0
    edges_mw = np.linspace(low_mw - margin_mw, high_mw + margin_mw, 40)
    marginal = np.histogram(all_mw, edges_mw)[0] / max(len(all_mw), 1) / np.diff(edges_mw)
    axes.stairs(marginal, edges_mw, fill=True, color=GREY, alpha=0.25, label=of_all)
    axes.plot(error_mw, density, color=BLUE, lw=1.8, label="This step")
    covered = (ends_mw[0] <= error_mw) & (error_mw <= ends_mw[1])
    axes.fill_between(
        error_mw, density, where=covered, color=BLUE, alpha=0.25, lw=0, label="Covered by reserve"
    )
    # The density may soar beside a mass at an end, and must not flatten the rest.
    infeed_mw = error.forecast_mw + error_mw
    clearance_mw = np.minimum(infeed_mw - error.lowest_mw, error.highest_mw - infeed_mw)
    clear = density[clearance_mw > _END_SHARE * (high_mw - low_mw)]
    top = 1.35 * np.quantile(clear, 0.97) if len(clear) else 1.0
    across = axes.get_xaxis_transform()
    axes.vlines(ends_mw, 0, 0.7, transform=across, color=BLUE, ls="--", lw=1)
    axes.set(xlim=edges_mw[[0, -1]], ylim=(0, top))


def _draw_ends(axes: Axes, error: ErrorDistribution) -> None:
    across, (left_mw, right_mw) = axes.get_xaxis_transform(), axes.get_xlim()
    names = ("the most load", "the most infeed") if error.is_load else ("no power", "the rating")
    for end_mw, mass, name, side in zip(
        (error.lowest_mw - error.forecast_mw, error.highest_mw - error.forecast_mw),
        (error.mass_at_zero, error.mass_at_rating),
        names,
        ("left", "right"),
        strict=True,
    ):
        if left_mw < end_mw < right_mw:
            mark: dict[str, Any] = {"color": ORANGE, "transform": across}
            axes.plot([end_mw] * 2, [0, 0.85], "-o", markevery=[1], label="Mass at an end", **mark)
            two_lines = f" {percent(float(mass))} at \n {name} "  # both ends' labels must fit
            axes.text(end_mw, 0.88, two_lines, ha=side, size=8, **mark)
