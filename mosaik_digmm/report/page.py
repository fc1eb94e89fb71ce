"""One self-contained page that can be handed on."""

import base64
import io
from collections.abc import Callable
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure
from plotly.offline import get_plotlyjs

from mosaik_digmm.report import (
    communication,
    given_wording,
    grid_wording,
    plots,
    provider_wording,
    wording,
    worth_wording,
)
from mosaik_digmm.report.bid_plot import SHOWN_SITES, plot_bands
from mosaik_digmm.report.density_plot import plot_density
from mosaik_digmm.report.explorer import MOST_STEPS, explorer_data
from mosaik_digmm.report.feeder_plot import plot_feeder, plot_hosting_map, plot_siting
from mosaik_digmm.report.labels import any_script
from mosaik_digmm.report.provider_plot import plot_activation, plot_providers
from mosaik_digmm.report.reliability_plot import is_telling, plot_promise
from mosaik_digmm.report.trajectory_plot import plot_paths
from mosaik_digmm.results.bids import DayBids
from mosaik_digmm.results.hosting import HostingTables
from mosaik_digmm.results.tables import Tables
from mosaik_digmm.scenario.keys import dotted

_RISKIEST = 8
_MANY_SITES, _MONTH_HOURS, _LEAST_LEVELS = 8, 720, 6


def _embed(figure: Figure) -> str:
    # As an image, it can run nothing.
    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}), any_script():
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _settings(summary: dict[str, Any]) -> dict[str, Any]:
    """The settings that bear on this run."""
    scheme = {key: value for key, value in summary["scheme"].items() if key != "edges"}
    if scheme["model"] != "paper":
        del scheme["mixture"]
    scheme["inputs"] = ", ".join(scheme["inputs"]) or None
    scheme["intraday_lead_hours"] = summary["intraday_lead_hours"]
    owner_count = len(set(summary["owners"].values()))
    scheme["owners"] = owner_count
    if owner_count == 1 or scheme["model"] == "paper":
        del scheme["colluders"], scheme["fleet_sums"]
    is_simulated = summary["communication"] or summary["cost_of_faults"]
    if not (is_simulated or scheme["faults"]["message_loss"]):
        del scheme["faults"]
    prices = summary["mean_prices"].items()
    spreads = {name.replace("imbalance", "imbalance_spread"): mean for name, mean in prices}
    tables = {"scheme": scheme, "reserve": summary["reserve"], "mean_prices": spreads}
    tables["control"] = summary["grid"] and summary["grid"]["control"]
    tables["grid"] = summary["grid"] and summary["grid"]["criteria"]
    return {key: value for key, value in dotted(tables).items() if value is not None}


def _render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"number": wording.number, "percent": wording.percent}
    environment.filters["named"] = lambda text: grid_wording.named(values["net"], text)
    modules = {"provider_wording": provider_wording, "worth_wording": worth_wording}
    modules["communication"] = communication
    modules["given_wording"] = given_wording
    page = environment.get_template(template, globals=modules)
    return page.render(wording=wording, grid_wording=grid_wording, zip=zip, **values)


def render_hosting(found: HostingTables) -> str:
    feeder = found._study.feeder
    assert feeder is not None
    settings = {
        "limits": feeder.limits or "those given, then the network's"
    } | feeder._general_limits
    return _render(
        "hosting.html",
        h=found,
        name=found._study.name,
        buses=feeder.buses,
        net=feeder.net,
        figure=found.map is not None and _embed(plot_hosting_map(found)),
        places=[] if found.map is None else found.map.to_dict("records"),
        settings=settings
        | feeder._criteria
        | dotted(feeder.control.model_dump(exclude_defaults=True), "control."),
    )


def render_bids(bids: DayBids) -> str:
    settled = bids.settled.assign(site=bids.settled["site"].fillna("Pool"))
    totals = dict.fromkeys(("steps", "measured_steps", "exceeded_up", "exceeded_down"), "sum")
    by_holder = settled.groupby(["arrangement", "site"])
    past = by_holder.agg(totals | {"up_mw": "mean", "down_mw": "mean"})
    # Prices that are known only afterwards always leave the newest day without a cost.
    unpriced_days = settled.loc[settled["cost"].isna(), "day"].unique()
    priced = settled[~settled["day"].isin(unpriced_days)]
    past["cost"] = priced.groupby(["arrangement", "site"])["cost"].sum()
    return _render(
        "bids.html",
        s=bids.summary,
        bids=bids,
        figure=_embed(plot_bands(bids)),
        shown_sites=SHOWN_SITES,
        suspects=bids.suspects[::-1].to_dict("records"),
        past=past.reset_index().to_dict("records"),
        days=settled["day"].nunique(),
        unpriced_days=list(unpriced_days),
    )


def plot_wind_density(results: Tables) -> Figure:
    """In a mixed fleet the largest site is often a load, whose density hardly changes."""
    summary = results.summary
    wind = [site for site in results.reserves["site"].unique() if summary["kinds"][site] == "wind"]
    return plot_density(results, max(wind, key=summary["rating_mw"].get, default=None))


def _telling_plots(results: Tables) -> list[Callable[[Tables], Figure]]:
    """Those for which the run has enough to show."""
    summary = results.summary
    assert results.promise is not None
    holds_reserve = wording.holds_reserve(summary)
    is_worth_drawing = {
        plots.plot_sites: holds_reserve and len(results.scores) >= _MANY_SITES,
        plots.plot_timing: holds_reserve and summary["hours"] >= _MONTH_HOURS,
        plot_promise: is_telling(results.promise).sum() >= _LEAST_LEVELS,
        plot_paths: summary["storage"]["sites"] and summary["storage"]["hours"] >= 24,
        plot_feeder: summary["grid"],
        plot_providers: results.provision is not None,
        plot_activation: results.provision is not None and results.grid is not None,
        communication.plot_links: summary["communication"] and summary["scheme"]["edges"],
        communication.plot_degraded: summary["degraded_site_hours"],
        plot_siting: results.siting is not None,
    }
    always: list[Any] = [
        plots.plot_week,
        plot_wind_density,
        plots.plot_calibration,
        plots.plot_cost,
    ]
    return always + [plot for plot, is_drawn in is_worth_drawing.items() if is_drawn]


def render_report(results: Tables) -> str:
    figures = {plot.__name__: _embed(plot(results)) for plot in _telling_plots(results)}
    riskiest = results._mean_risk("element", "index", "hazard").nlargest(_RISKIEST).to_dict()
    costs = results.costs
    by_site = costs.pivot_table("cost", "site", "arrangement", aggfunc="sum")
    by_kind = costs.pivot_table(
        "cost", ["arrangement", "direction"], "kind", aggfunc="sum", sort=False
    )
    return _render(
        "report.html",
        s=results.summary,
        figures=figures,
        sites=results.scores.join(by_site, on="site").to_dict("records"),
        costs=by_kind.to_dict("index"),
        cost_kinds=list(by_kind.columns),
        riskiest=riskiest,
        net=results._study.feeder and results._study.feeder.net,
        connections=results.connections,
        provided=results.summary["providers"]
        and provider_wording.rows_with_outside(results.summary, costs),
        siting=results.siting,
        explorer=explorer_data(results),
        most_steps=MOST_STEPS,
        plotly=get_plotlyjs(),
        settings=_settings(results.summary),
    )
