"""Figures of a run's results. Each is a matplotlib Figure that needs no pyplot."""

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mosaik_digmm.common.clock import market_times
from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.report.band import with_band
from mosaik_digmm.report.wording import method_name, number, sold_name, zone
from mosaik_digmm.reserve.pool import pool_total
from mosaik_digmm.reserve.scores import calibration
from mosaik_digmm.results.outcomes import forecast_error_mw
from mosaik_digmm.results.tables import Tables

BLUE, ORANGE, GREEN, GREY, RED = "#1f6fb4", "#e08a1e", "#2a9d6f", "#7a7f87", "#c8322f"
DIRECTION_STYLES = (("up", "^", BLUE), ("down", "v", ORANGE))
_WEEK_HOURS = 168
_MAX_NAMED_SITES = 30
_FAR_ABOVE = 1.5


def new_figure(width: float = 9.0, height: float = 3.6) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, style(figure.add_subplot())


def style(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e8eb")
    axes.set_axisbelow(True)
    return axes


def label(site: str) -> str:
    """A name as plain text: matplotlib reads dollars as mathematics."""
    return (site if len(site) <= 32 else site[:31] + "…").replace("$", r"\$")


def site_column(results: Tables, site: str | None) -> tuple[int, str]:
    """The site's position and name; by default, of the largest one that has forecasts."""
    sites = results.prediction.sites
    if site is None:
        site = max(results.reserves["site"].unique(), key=results.summary["rating_mw"].get)
    if site not in sites:
        raise InputError(f"The results have no site '{site}'. {suggest(site, sites)}")
    return sites.index(site), site


def schedule_error_mw(results: Tables) -> np.ndarray:
    """Infeed minus the final schedule (step, site), and NaN where it is curtailed or unknown."""
    errors = results.prediction.errors
    moved_mw = results._sales.final_mw - errors.forecast_mw
    return forecast_error_mw(results._study, errors) - moved_mw


def plot_week(
    results: Tables, site: str | None = None, start: str | pd.Timestamp | None = None
) -> Figure:
    """A week of forecast, schedule, reserve band and outcome, in MW.

    Parameters
    ----------
    results
        Of a backtest or a run.
    site
        By default the largest.
    start
        Its first time. By default it is the last week.
    """
    site = site_column(results, site)[1]
    rows = results.reserves[results.reserves["site"] == site].set_index("time")
    hours, count = results._study.times, _WEEK_HOURS * results._study.clock.per_hour
    hours = hours[hours <= rows.index.max()][-count:] if start is None else hours[hours >= start]
    week = rows.reindex(hours[:count])
    if week.empty:
        raise InputError(f"The results have no hours of '{site}' from {start} on. Start earlier.")
    is_load = results.summary["kinds"][site] == "load"
    week = with_band(week, is_load, may_reverse=is_load)
    curtailed, exceeded = week.curtailed, week.actual_mw[week.beyond_mw > 0]
    figure, axes = new_figure()
    axes.fill_between(
        week.index,
        week.low_mw,
        week.high_mw,
        color=BLUE,
        alpha=0.2,
        lw=0,
        label="Covered by reserve",
    )
    axes.plot(week.index, week.forecast_mw, color=BLUE, label="Forecast")
    axes.plot(week.index, week.actual_mw, color="black", lw=1.1, label="Measured")
    if sold_name(results.summary) == "schedule":
        axes.plot(week.index, week.schedule_mw, color=ORANGE, lw=1.1, label="Schedule")
    axes.plot(exceeded.index, exceeded, "o", color=RED, ms=4, label="Beyond the reserve")
    if curtailed.any():
        axes.plot(week.actual_mw[curtailed], "x", color=GREY, ms=4, label="Curtailed")
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    axes.set(ylabel="Load (MW)" if is_load else "Power (MW)", xmargin=0)
    axes.set_title(label(site), loc="left")
    if judged := (week.actual_mw.notna() & ~curtailed).sum():
        held = f"{number(week.up_mw.mean(), 2)} MW up and {number(week.down_mw.mean(), 2)} MW down"
        covered = f"{judged - len(exceeded)} of {judged} steps"
        axes.set_title(f"A mean of {held} covered {covered}", loc="right", size=10, color=BLUE)
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    return figure


def plot_calibration(results: Tables) -> Figure:
    """How often the outcome lay below each predicted quantile, for all sites and for the pool."""
    study, sales = results._study, results._sales
    levels, error_mw = np.array([0.025, *np.arange(1, 10) / 10, 0.975]), schedule_error_mw(results)
    figure, axes = new_figure(5.2, 4.0)
    axes.plot([0, 1], [0, 1], color=GREY, ls="--", lw=1, label="Ideal")
    axes.plot(levels, calibration(sales.errors, error_mw, levels), "o-", color=BLUE, label="Sites")
    name = "Pool" if len(sales.pools) == 1 else "Each pool"
    if any(results.summary["summed_pool_hours"]):
        name += ", where it has a distribution"
    for one, pool in zip(study.price_sets, sales.pools, strict=True):
        # It is unknown unless all are measured, as the pool's distribution is for all.
        total_mw = pool_total(error_mw[:, one.columns], sales.errors[:, one.columns])
        if np.isfinite(shares := calibration(pool, total_mw, levels)).any():
            axes.plot(levels, shares, ".-", color=ORANGE, label=name)
            name = ""  # the legend has it once
    axes.set(xlabel="Predicted level", ylabel="Share of outcomes below it")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    axes.legend(frameon=False)
    return figure


def plot_cost(results: Tables) -> Figure:
    """The stand-alone cost against the nominal reliability, for the model and the baselines."""
    summary = results.summary
    curves = {name: found["cost_curve"] for name, found in summary["baselines"].items()}
    curves.pop("without_inputs", None)
    unreserved = curves.pop("no_reserve")[0]["cost"]
    curves.pop(model := summary["scheme"]["model"], None)
    colours = [*(GREY, ORANGE, RED, GREEN)[: len(curves)], BLUE]
    curves[model] = summary["cost_curve"]
    figure, axes = new_figure(5.2, 4.0)
    for (name, points), colour in zip(curves.items(), colours, strict=True):
        curve, line = pd.DataFrame(points), "--" if name == "rule_of_thumb" else "o-"
        axes.plot(curve.promised, curve.cost, line, color=colour, label=method_name(name))
    if unreserved < _FAR_ABOVE * abs(axes.get_ylim()[1]):  # or it would flatten the curves
        axes.axhline(unreserved, color="black", ls=":", label="no reserve")
    axes.set_xscale("logit")
    axes.set_xticks(curve.promised, [f"{100 * level:g}%" for level in curve.promised])
    axes.minorticks_off()
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    axes.set(xlabel="Nominal reliability per direction", ylabel="Total cost")
    axes.set_ylim(bottom=min(0.0, axes.get_ylim()[0]))
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=8)
    return figure


def plot_sites(results: Tables) -> Figure:
    """Each site's achieved reliability per direction, against the nominal one."""
    scores, nominal = results.scores, results.summary["promised"]
    figure, axes = new_figure(5.2, 4.0)
    _draw_coverage(axes, scores.index + 1, scores, nominal)
    if len(scores) <= _MAX_NAMED_SITES:
        names = [label(site) for site in scores["site"]]
        axes.set_xticks(scores.index + 1, names, rotation=45, ha="right", fontsize=7)
    else:
        axes.set_xlabel("Site, numbered as in the table")
    axes.set_ylabel("Time covered")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def plot_timing(results: Tables) -> Figure:
    """Coverage and pinball loss by hour of day. Behind a gate, a second scale gives the lead."""
    by_time, study = results.scores_by_time, results._study
    assert by_time is not None
    hour_of_day = by_time["time_of_day"].str[:2].astype(int)
    means = by_time.drop(columns="time_of_day").groupby(hour_of_day).mean()
    figure = Figure(figsize=(9.0, 4.6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    _draw_coverage(style(top), means.index, means, results.summary["promised"])
    top.set_ylabel("Time covered")
    style(bottom).plot(means.index, means["pinball_pu"], ".-", color=GREY)
    bottom.set(xticks=range(0, 24, 3), xlim=(-0.7, 23.7), ylim=(0, 1.1 * bottom.get_ylim()[1]))
    in_zone = zone(results.summary).strip()
    bottom.set_xlabel(f"Hour of day ({in_zone})" if in_zone else "Hour of day")
    bottom.set_ylabel("Pinball loss (p.u.)")
    if study.clock.gate:
        shown = market_times(study.times, study.clock.market_zone)
        # The median passes over the days on which the clocks change.
        offset = np.median(study.clock.leads_hours(study.steps) - shown.hour - shown.minute / 60)
        leads = top.secondary_xaxis(
            "top", functions=(lambda hour: hour + offset, lambda lead: lead - offset)
        )
        leads.xaxis.set_major_locator(ticker.MultipleLocator(3))
        leads.set_xlabel("Lead (hours)")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _draw_coverage(
    axes: Axes, places: pd.Index, scores: pd.DataFrame, nominal: dict[str, float]
) -> None:
    for direction, marker, colour in DIRECTION_STYLES:
        achieved = scores[f"coverage_{direction}"]
        axes.plot(places, achieved, marker, color=colour, ms=5, label=direction.title())
        axes.axhline(nominal[direction], color=GREY, ls="--", lw=1)
    axes.plot([], [], color=GREY, ls="--", lw=1, label="Nominal")
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=1))
    lowest = np.fmin.reduce(
        scores[["coverage_up", "coverage_down"]].to_numpy(), axis=None, initial=1
    )
    axes.set_ylim(min(axes.get_ylim()[0], lowest - 0.005, min(nominal.values()) - 0.025), 1.002)
