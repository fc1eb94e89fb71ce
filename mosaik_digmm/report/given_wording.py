"""The table of what given quantiles are worth, for the terminal and the report."""

from typing import Any

from mosaik_digmm.report.wording import number, percent

HEADER = ("Given quantiles", "Pinball (p.u.)", "Below lowest", "Above highest", "Cost")
_USES = {
    "as_given": "as they came",
    "calibrated": "calibrated",
    "combined": "combined",
    "own": "left out",
}


def rows(given: dict[str, Any]) -> list[list[str]]:
    levels = given["levels"]
    found = [["as stated", "", percent(levels[0]), percent(1 - levels[-1]), ""]]
    for use, one in given["scores"].items():
        shares = percent(one["below_lowest"]), percent(one["above_highest"])
        cost = "" if one["cost"] is None else number(one["cost"])
        found.append([_USES[use], f"{one['pinball_pu']:.5f}", *shares, cost])
    return found


def note(given: dict[str, Any]) -> str:
    return (
        f"Scores are at the {len(given['levels'])} given levels, over the "
        f"{number(given['site_hours'])} site-hours that have them. The cost is that of the whole "
        "run, with each site on its own. As they came, they lack the tails that a cost needs."
    )
