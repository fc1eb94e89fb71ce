"""One self-contained page that can be handed on."""

import base64
import io
import math
import warnings
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from mosaik_digmm.report import plots
from mosaik_digmm.report.feeder_plot import plot_feeder
from mosaik_digmm.results.tables import Results
from mosaik_digmm.scenario.keys import dotted

_RISKIEST = 8


def number(value: float | None, digits: int = 3) -> str:
    """At least `digits` significant digits, with no exponent."""
    if value is None or math.isnan(value):
        return "-"
    decimals = digits - 1 - math.floor(math.log10(abs(value))) if value else 0
    return f"{value:,.{min(max(decimals, 0), 6)}f}"


def percent(share: float | None) -> str:
    if share is None or math.isnan(share):
        return "-"
    near_an_end = 0 < min(abs(share), abs(1 - share)) < 0.001
    return f"{100 * share:.{3 if near_an_end else 1}f}\N{NO-BREAK SPACE}%"


def caveats(summary: dict[str, Any]) -> list[str]:
    """What a reader of the figures must know, in the terminal and on the page alike."""
    notes = []
    if (rule := summary["reserve"])["block_hours"] > 1:
        zone = " UTC" if summary["last_hour"].endswith("Z") else ""
        notes.append(
            f"Reserve is bought in blocks of {rule['block_hours']} hours, one of which begins at "
            f"{rule['block_start_hour']:02d}:00{zone}."
        )
    if filled := summary["filled_prices"]:
        counts = ", ".join(f"{count:,} of {name}" for name, count in filled.items())
        notes.append(f"Missing prices were filled ({summary['price_fill']}): {counts}.")
    if unmeasured := summary["unmeasured_site_hours"]:
        notes.append(
            f"Power is missing in {unmeasured:,} site-hours. They pay for capacity only, alone "
            "and in the pool."
        )
    if degraded := summary["degraded_site_hours"]:
        notes.append(f"In {degraded:,} site-hours a fault left an MP without the others' data.")
    return notes


def _embed(figure: Figure) -> str:
    # The browser sets the text, so names in any script show; as an image, it can run nothing.
    svg = io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _settings(summary: dict[str, Any]) -> dict[str, Any]:
    """The settings that bear on this run."""
    scheme = {key: value for key, value in summary["scheme"].items() if key != "edges"}
    if scheme["model"] != "paper":
        del scheme["mixture"]
    if scheme["model"] != "private":
        del scheme["colluders"]
    if not any(scheme["faults"][key] for key in ("message_loss", "outages", "outage_share")):
        del scheme["faults"]
    tables = {"scheme": scheme} | {key: summary[key] for key in ("reserve", "mean_prices")}
    return {key: value for key, value in dotted(tables).items() if value is not None}


def render_report(results: Results) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"number": number, "percent": percent}
    drawn = (plots.plot_week, plots.plot_density, plots.plot_calibration, plots.plot_cost)
    figures = {
        plot.__name__: _embed(plot(results)) for plot in (*drawn, plots.plot_sites, plot_feeder)
    }
    riskiest = results._mean_risk("element", "index", "hazard").nlargest(_RISKIEST).to_dict()
    costs = results.costs
    by_site = costs.pivot_table("cost", "site", "arrangement", aggfunc="sum")
    by_kind = costs.pivot_table(
        "cost", ["arrangement", "direction"], "kind", aggfunc="sum", sort=False
    )
    return environment.get_template("report.html").render(
        s=results.summary,
        figures=figures,
        caveats=caveats(results.summary),
        sites=results.scores.join(by_site, on="site").to_dict("records"),
        costs=by_kind.to_dict("index"),
        riskiest=riskiest,
        settings=_settings(results.summary),
    )
