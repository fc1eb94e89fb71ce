"""A grid's figures and notes in words: of a run, and of a hosting study."""

import math
import re
from typing import Any

from mosaik_digmm.errors import counted
from mosaik_digmm.report.wording import number, percent

CURTAILMENT_HEADER = ("Site", "Available MWh", "Curtailed MWh", "Share", "Hours", "Cost")
CONNECTION_HEADER = (
    "After connecting",
    "Generator",
    "Loses MWh",
    "Share",
    "Cost",
    "MWh added",
    "Cost added",
)
DESIGN_HEADER = ("Design case", "Load", "Wind", "Sun", "Slack p.u.", "Total MW", "Bound by")
BOTTLENECK_HEADER = (
    "Limit",
    "Broken",
    "MW gained\nalone",
    "MW gained\nin turn",
    "Capacity\nthen, MW",
)
BOTTLENECK_RULE = (
    "Each row is what binds once those above it are lifted. Its gain is from lifting it alone, and "
    "in turn after them. A bus's voltage limit is lifted along its whole feeder."
)
# An element as results give it. In quotes it is a user's name, and after "net." a table's row.
_ELEMENT = re.compile(r"(?<![\w.'])(bus|line|trafo3w|trafo|switch) (\d+)\b")


def named(net: Any, text: str) -> str:
    """Put "Mill (bus 7)" in place of "bus 7", for each element that has a name in the network."""

    def with_name(match: re.Match[str]) -> str:
        name = str(net[match[1]]["name"].dropna().get(int(match[2]), "")).strip()
        if name.lower() in ("", match[0]):
            return match[0]
        if _ELEMENT.fullmatch(name.lower()):  # a name like "Bus 14" would pass for the index
            return f"{match[0]} (named {name})"
        return f"{name} ({match[0]})"

    return _ELEMENT.sub(with_name, text)


def grid_notes(grid: dict[str, Any]) -> list[str]:
    notes = list(grid["notes"])
    hours, draws = grid.get("unsettled_hours", 0), grid.get("unsettled_draws", 0)
    if hours or draws:
        notes.insert(
            0,
            f"The controls did not settle in {counted(hours, 'hour')} and "
            f"{counted(draws, 'draw')}, which count as diverged. Widen control.tap_band_pu, or "
            "flatten control.u_points_pu.",
        )
    return notes


def curtailment_rows(curtailment: dict[str, Any]) -> list[tuple[str, ...]]:
    """The cells under CURTAILMENT_HEADER."""
    return [
        (
            name,
            number(one["available_mwh"]),
            number(one["curtailed_mwh"]),
            percent(one["curtailed_mwh"] / (one["available_mwh"] or math.nan)),
            f"{one['hours']:,g}",
            number(one["cost"]),
        )
        for name, one in (*curtailment["sites"].items(), ("All sites", curtailment))
    ]


def skill(grid: dict[str, Any]) -> str:
    """How well curtailment was foreseen, or else the steps beyond a limit."""
    found = grid["skill"].get("curtailment", grid["skill"]["beyond_limits"])
    energy = ""
    if "expected_mwh" in found:
        energy = (
            f" {number(found['expected_mwh'])} MWh were expected, {number(found['forecast_mwh'])} "
            f"from the bare forecast, and {number(found['observed_mwh'])} were cut."
        )
    return (
        f"{'Curtailment' if energy else 'A broken limit'} was expected "
        f"{percent(found['expected_share'])} of the time, and came in "
        f"{percent(found['observed_share'])}.{energy} The Brier score is {number(found['brier'])}, "
        f"against {number(found['brier_of_forecast'])} for a power flow on the bare forecast. "
        "Lower is better."
    )


def hosting_target(found: Any) -> str:
    if found.budget:
        return f"With {percent(found.budget)} of the energy curtailed"
    return f"At {percent(found.risk)} of hours"


def hosting_answer(found: Any) -> str:
    limit, design = found.at_risk, found.design_case
    if not limit.rating_mw:
        return "Every DWG is held fixed."
    allowed = f"a limit may be broken {percent(found.risk)} of the time"
    if found.budget:
        allowed = f"{percent(found.budget)} of their energy may be curtailed"
    between = f"between {number(limit.low_mw)} and {number(limit.high_mw)} MW"
    answer = f"If {allowed}, the grid takes {number(limit.total_mw)} MW of new generation. "
    if found.covers_a_year:
        answer += f"Another year's answer lies {between}, nine times in ten."
    else:
        answer += f"That is for this part of the year only, and its 90 % interval lies {between}."
    if design is None:
        return answer
    gap_mw = limit.total_mw - design.total_mw
    gap = f"A flexible connection would add {number(gap_mw)} MW." if gap_mw > 0 else ""
    return (
        f"{answer} The strictest design case, {found.design_case_name}, allows "
        f"{number(design.total_mw)} MW. {gap}"
    ).rstrip()


def runpp_check(check: Any) -> str:
    """As in "holds: 1.0499 of 1.05"."""
    if check is None:
        return "-"
    verdict = "holds" if check.holds else "fails"
    return verdict if check.value is None else f"{verdict}: {check.value:.5g} of {check.bound:g}"


def hazard_name(hazard: str) -> str:
    return hazard.replace("n1_", "N-1 ").replace("_", " ")


def design_rows(table: Any, net: Any) -> list[tuple[str, ...]]:
    """The cells under DESIGN_HEADER."""
    return [
        (
            row["case"],
            *(f"{row[key]:g}" for key in ("load", "wind", "solar")),
            number(row["slack_vm_pu"], 4),
            number(row["total_mw"]),
            named(net, _design_binding(row)),
        )
        for row in table.to_dict("records")
    ]


def _design_binding(row: dict[str, Any]) -> str:
    if isinstance(broken := row["broken_without"], str):
        return f"{row['binding']}; {broken} even without them"
    return row["binding"]


def connection_rows(table: Any) -> list[tuple[str, ...]]:
    """The cells under CONNECTION_HEADER."""
    return [
        (
            row["connection"],
            row["site"],
            f"{row['curtailed_mwh']:,.1f}",
            percent(row["curtailed_mwh"] / (row["available_mwh"] or math.nan)),
            f"{row['cost']:,.0f}",
            f"{row['added_mwh']:z,.1f}",
            f"{row['added_cost']:z,.0f}",
        )
        for row in table.to_dict("records")
    ]


def bottleneck_rows(table: Any, net: Any) -> list[tuple[str, ...]]:
    """The cells under BOTTLENECK_HEADER."""
    rows = [
        (
            named(net, row["limit"].capitalize()),
            percent(row["broken_share"]),
            *(f"{row[key]:,.2f}" for key in ("gain_alone_mw", "gain_in_turn_mw", "total_mw")),
        )
        for row in table.to_dict("records")
    ]
    return [*rows, (named(net, f"Then {table.then_bound_by.iloc[-1]}"), *"----")]
