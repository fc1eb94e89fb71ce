"""Figures and notes in words, for the terminal and the page alike."""

import math
from typing import Any

from mosaik_digmm.reserve.prices import DIRECTIONS
from mosaik_digmm.reserve.reliability import BROKEN, KEPT, TOLERATED_RATIO, UNDECIDED

ARRANGEMENTS = {"stand_alone": "each MP alone", "pool": "as a pool"}
RELIABILITY_HEADER = (
    "Reserve",
    "Sufficed",
    "Nominal",
    "Exceeded",
    "Allowed",
    "Ratio",
    "95 % interval",
    "Verdict",
)
RELIABILITY_RULE = (
    "Counted are the steps in which the reserve could be exceeded. The nominal reliability is "
    "broken if the "
    f"ratio's interval lies above 1, and otherwise kept if it ends by {TOLERATED_RATIO:g}."
)
_VERDICTS = {
    KEPT: "the nominal reliability was kept",
    BROKEN: "it failed too often",
    UNDECIDED: "the run is too short for a verdict",
}
STORAGE_HEADER = ("Storage", "Up MWh", "Down MWh", "Most up", "Most down", "Held up", "Held down")
SYSTEM_HEADER = ("The whole system", "Up", "Down")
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


def timing(summary: dict[str, Any]) -> str:
    """The step and when it is decided, as in "15-minute steps, 24 h ahead"."""
    scheme = summary["scheme"]
    steps = f"{scheme['step_minutes']}-minute steps, " if scheme["step_minutes"] != 60 else ""
    delay = f", with meters {hours:g} h late" if (hours := scheme["meter_delay_hours"]) else ""
    if scheme["gate"]:
        return f"{steps}bid at {scheme['gate']}{zone(summary)} the day before{delay}"
    return f"{steps}{scheme['lead_hours']:.3g} h ahead{delay}"


def zone(summary: dict[str, Any]) -> str:
    """What follows a time of day: the market's zone, or UTC, or nothing if the data have none."""
    in_utc = "UTC" if summary["last_hour"].endswith("Z") else ""
    return f" {summary['scheme']['market_zone'] or in_utc}".rstrip()


def method_name(name: str) -> str:
    return name.replace("_", " ")


def rule_of_thumb(summary: dict[str, Any]) -> str:
    share, base = summary["reserve"]["thumb_share"], summary["reserve"]["thumb_of"]
    dark = ", and none for solar in the dark" if "solar" in summary["kinds"].values() else ""
    return f"The rule of thumb holds {percent(share)} of the {base} each way{dark}."


def fleet(summary: dict[str, Any]) -> str:
    """The sites and their ratings, as in "3 sites rated 588 MW of wind and 1,595 MW of load"."""
    ratings, kinds = summary["rating_mw"], summary["kinds"]
    totals = dict.fromkeys(kinds.values(), 0.0)
    for site, kind in kinds.items():
        totals[kind] += ratings[site]
    *first, last = (
        f"{number(total)} MW" + f" of {kind}" * (set(totals) != {"wind"})
        for kind, total in totals.items()
    )
    rated = f"{', '.join(first)} and {last}" if first else last
    vary = " (the ratings in force vary)" if summary["ratings_vary"] else ""
    return f"{len(ratings)} site{'s' * (len(ratings) > 1)} rated {rated}{vary}"


def held_share(found: dict[str, Any]) -> float | None:
    """Of the steps in which the reserve could be exceeded."""
    return 1 - found["misses"] / found["possible_steps"] if found["possible_steps"] else None


def answer(summary: dict[str, Any]) -> str:
    """What was held, how reliable it was, and what it saved."""
    own, pool = summary["stand_alone"], summary["pool"]
    return (
        f"Each on its own, the sites held a mean of {number(own['up_mw'])} MW up and "
        f"{number(own['down_mw'])} MW down reserve in all. {_reliability_answer(summary)} "
        f"{_cost_answer(summary)}; as a pool, it would cost {number(pool['cost'])}."
    )


def _nominal(summary: dict[str, Any]) -> str:
    """One figure, or two if up and down differ."""
    return " and ".join(dict.fromkeys(map(percent, summary["promised"].values())))


def _reliability_answer(summary: dict[str, Any]) -> str:
    found = summary["promise"]["stand_alone"]
    if not all(one["possible_steps"] for one in found.values()):
        return "Too few measured steps could have exceeded it to tell its reliability."
    up, down = (percent(held_share(found[way])) for way in DIRECTIONS)
    verdicts = {way: _VERDICTS[found[way]["verdict"]] for way in DIRECTIONS}
    verdict = ", and ".join(f"{way}ward {words}" for way, words in verdicts.items())
    if len(set(verdicts.values())) == 1:
        verdict = verdicts["up"]
    return (
        f"It sufficed {up} of the time upward and {down} downward, for a nominal "
        f"{_nominal(summary)}: {verdict}."
    )


def _cost_answer(summary: dict[str, Any]) -> str:
    best = summary["baselines"][name := summary["best_baseline"]]["stand_alone"]
    saving = abs(best["saving"])
    by = percent(saving / best["cost"]) if best["cost"] > 0 else number(saving)
    low, high = best["saving_interval"]
    doubt = " (which may be chance)" if low is None or low <= 0 <= high else ""
    return (
        f"It cost {number(summary['stand_alone']['cost'])}, or {by} "
        f"{'less' if best['saving'] >= 0 else 'more'} than the best baseline, "
        f"{method_name(name)}{doubt}"
    )


def reliability_rows(summary: dict[str, Any]) -> list[tuple[str, ...]]:
    """The cells under RELIABILITY_HEADER."""
    rows: list[tuple[str, ...]] = []
    for arrangement, by_direction in summary["promise"].items():
        for direction, found in by_direction.items():
            ratio = interval = "-"
            if found["ratio"] is not None:
                ratio = f"{found['ratio']:.2f}"
                interval = f"{found['ratio_low']:.2f} to {found['ratio_high']:.2f}"
            name = f"{direction.title()}, {'pool' if arrangement == 'pool' else 'sites'}"
            counts = f"{found['misses']:,}", number(found["promised_misses"], 2)
            shares = percent(held_share(found)), percent(summary["promised"][direction])
            rows.append((name, *shares, *counts, ratio, interval, found["verdict"]))
    return rows


def caveats(summary: dict[str, Any]) -> list[str]:
    """What a reader of the figures must know, in the terminal and on the page alike."""
    notes = []
    if summary["ratings_inferred"]:
        notes.append(
            "The ratings were inferred from the largest values of all the data, later ones "
            "included. So the figures are not wholly out of sample, and may be too good."
        )
    if summary["scaled_up"]:
        notes.append(
            "Series were scaled up to larger ratings. That scales their errors in full, with no "
            "smoothing between new sites, so their reserve is an upper bound."
        )
    if lost := summary["lost_in_the_pool"]:
        sites = (
            f"{site} ({number(one['cost_in_pool'])} against {number(one['cost_alone'])})"
            for site, one in lost.items()
        )
        notes.append(f"Over the run, these paid more in the pool than alone: {', '.join(sites)}.")
    if summary["scheme"]["inputs"]:
        notes.append(_worth_of_inputs(summary))
    if (rule := summary["reserve"])["block_hours"] * 60 > summary["scheme"]["step_minutes"] + 1:
        notes.append(
            f"Reserve is bought in blocks of {rule['block_hours']:g} h, one of which begins at "
            f"{rule['block_start_hour']:02d}:00{zone(summary)}."
        )
    if held := summary["held_prices"]:
        notes.append(f"Prices coarser than the step are held until the next: {', '.join(held)}.")
    if filled := summary["filled_prices"]:
        counts = ", ".join(f"{count:,} of {name}" for name, count in filled.items())
        notes.append(f"Missing prices were filled ({summary['price_fill']}): {counts}.")
    if unmeasured := summary["unmeasured_site_hours"]:
        notes.append(
            f"Power is missing in {unmeasured:,.6g} site-hours. They pay for capacity only."
        )
    if curtailed := summary["curtailed_site_hours"]:
        notes.append(
            f"Power was curtailed in {curtailed:,.6g} site-hours. They are neither learnt nor "
            "scored, and pay for capacity only."
        )
    if "load" in summary["kinds"].values():
        notes.append("A load needs up reserve when above its forecast. The pool is the net infeed.")
    if degraded := summary["degraded_site_hours"]:
        notes.append(f"In {degraded:,.6g} site-hours a fault left an MP without the others' data.")
    return notes


def system_rows(system: dict[str, Any]) -> list[tuple[str, ...]]:
    """The cells under SYSTEM_HEADER."""
    both = [system[way] for way in DIRECTIONS]
    rows = [("Mean reserve (MW)", *(number(one["mean_mw"]) for one in both))]
    for cause in both[0]["due_to_mw"]:
        rows.append((f"Due to {cause} (MW)", *(f"{one['due_to_mw'][cause]:,.1f}" for one in both)))
    for need in both[0]["binding"]:
        rows.append((f"The {need} need binds", *(percent(one["binding"][need]) for one in both)))
    for title, key, spell in (
        ("Time covered", "covered", percent),
        ("The probabilistic need alone (MW)", "probabilistic_mw", number),
        ("Time covered by that", "probabilistic_covered", percent),
        ("A static reserve that covers as much (MW)", "static_mw", number),
    ):
        rows.append((title, *(spell(one[key]) for one in both)))
    return rows


def system_rule(system: dict[str, Any]) -> str:
    truth = "measured errors with synthetic trips" if system["synthetic_trips"] else "imbalance"
    return (
        f"The system holds the largest of three needs: the quantile of the pool's error with the "
        f"outages of {system['units']:,} units, the largest single loss, and the 99 % quantile of "
        f"past imbalances. Against the {truth}, it costs {number(system['cost'])}. The static "
        "reserve is chosen with hindsight."
    )


def _worth_of_inputs(summary: dict[str, Any]) -> str:
    names = ", ".join(summary["scheme"]["inputs"])
    if not (bare := summary["baselines"].get("without_inputs")):
        return (
            f"Where no forecast is given, it is made from the inputs ({names}), for the baselines "
            "too. Without them there would be no reserve to compare."
        )
    found = bare["stand_alone"]
    saving, low, high = (
        percent(value / (found["cost"] or math.nan))
        for value in (found["saving"], *found["saving_interval"])
    )
    return (
        f"The inputs ({names}) save {saving} of the sites' cost, against the same run without "
        f"them. The 95 % interval is {low} to {high}."
    )


def bid_answer(bids: Any) -> str:
    alone = bids.reserves.groupby("time")[["up_mw", "down_mw"]].sum().mean()
    system = ""
    if bids.system is not None:
        up_mw, down_mw = map(number, bids.system[["up_mw", "down_mw"]].mean())
        system = f" The whole system needs {up_mw} and {down_mw} MW."
    return (
        f"At a reliability of {_nominal(bids.summary)}, the sites need a mean of "
        f"{number(alone.up_mw)} MW up and {number(alone.down_mw)} MW down. As a pool they need "
        f"{number(bids.pool.up_mw.mean())} and {number(bids.pool.down_mw.mean())} MW.{system}"
    )


def storage_rows(storage: dict[str, Any]) -> list[tuple[str, ...]]:
    """The cells under STORAGE_HEADER."""
    rows = [("As a pool", storage["pool"]), ("Each MP alone", storage["stand_alone"])]
    return [
        (
            name,
            *(number(one[f"{kind}{way}_mwh"]) for kind in ("", "largest_") for way in DIRECTIONS),
            *(percent(one[f"held_{way}"]) for way in DIRECTIONS),
        )
        for name, one in [*rows, *storage["sites"].items()]
    ]


def storage_rule(summary: dict[str, Any]) -> str:
    storage = summary["storage"]
    return (
        f"Lossless storage that starts {storage['hours']} h with the up energy as charge and "
        f"the down energy as headroom should hold in {percent(storage['reliability'])} of such "
        f"periods, each way. These are the means and maxima, and {storage['pool']['periods']:,} "
        f"periods were measured."
    )


def grid_notes(grid: dict[str, Any]) -> list[str]:
    notes = list(grid["notes"])
    hours, draws = grid.get("unsettled_hours", 0), grid.get("unsettled_draws", 0)
    if hours or draws:
        notes.insert(
            0,
            f"The controls did not settle in {hours:g} hours and {draws:,} draws, which count as "
            "diverged. Widen control.tap_band_pu, or flatten control.u_points_pu.",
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
    answer = (
        f"If {allowed}, the grid takes {number(limit.total_mw)} MW of new generation. "
        "Another year's "
        f"answer lies between {number(limit.low_mw)} and {number(limit.high_mw)} MW, nine times "
        "in ten."
    )
    if design is None:
        return answer
    gap_mw = limit.total_mw - design.total_mw
    gap = f"A flexible connection would add {number(gap_mw)} MW." if gap_mw > 0 else ""
    return (
        f"{answer} The strictest design case, {found.design_case_name}, allows "
        f"{number(design.total_mw)} MW. {gap}"
    ).rstrip()


def hazard_name(hazard: str) -> str:
    return hazard.replace("n1_", "N-1 ").replace("_", " ")


def design_rows(table: Any) -> list[tuple[str, ...]]:
    """The cells under DESIGN_HEADER."""
    return [
        (
            row["case"],
            *(f"{row[key]:g}" for key in ("load", "wind", "solar")),
            number(row["slack_vm_pu"], 4),
            number(row["total_mw"]),
            row["binding"]
            + f"; {row['broken_without']} even without them"
            * isinstance(row["broken_without"], str),
        )
        for row in table.to_dict("records")
    ]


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


def bottleneck_rows(table: Any) -> list[tuple[str, ...]]:
    """The cells under BOTTLENECK_HEADER."""
    rows = [
        (
            row["limit"].capitalize(),
            percent(row["broken_share"]),
            *(f"{row[key]:,.2f}" for key in ("gain_alone_mw", "gain_in_turn_mw", "total_mw")),
        )
        for row in table.to_dict("records")
    ]
    return [*rows, (f"Then {table.then_bound_by.iloc[-1]}", *"----")]
