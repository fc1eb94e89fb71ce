"""Reserve's figures and notes in words, for the terminal and the page alike."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from mosaik_digmm.errors import counted
from mosaik_digmm.reserve.expectation import PAST_DAYS
from mosaik_digmm.reserve.prices import DIRECTIONS
from mosaik_digmm.reserve.reliability import BROKEN, KEPT, TOLERATED_RATIO, UNDECIDED
from mosaik_digmm.scheme.models import MODELS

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


def number(value: float | None, digits: int = 3) -> str:
    """At least `digits` significant digits, with no exponent."""
    if value is None or math.isnan(value):
        return "-"
    decimals = digits - 1 - math.floor(math.log10(abs(value))) if value else 0
    return f"{value + 0.0:,.{min(max(decimals, 0), 6)}f}"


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
        lead_hours = summary["intraday_lead_hours"]
        update = "" if lead_hours is None else f" and updated {lead_hours:g} h ahead"
        return f"{steps}bid at {scheme['gate']}{zone(summary)} the day before{update}{delay}"
    return f"{steps}{scheme['lead_hours']:.3g} h ahead{delay}"


def zone(summary: dict[str, Any]) -> str:
    """What follows a time of day: the market's zone, or UTC, or nothing if the data have none."""
    in_utc = "UTC" if summary["last_hour"].endswith("Z") else ""
    return f" {summary['scheme']['market_zone'] or in_utc}".rstrip()


def sold_name(summary: dict[str, Any]) -> str:
    """What the reserve is held against."""
    is_moved = summary["reserve"]["schedule"] != "forecast"
    return "schedule" if is_moved or summary["intraday_lead_hours"] is not None else "forecast"


def schedule_rule(summary: dict[str, Any]) -> str:
    names = {"forecast": "forecast", "median": "model's median", "cheapest": "cheapest quantile"}
    sold = names[schedule := summary["reserve"]["schedule"]]
    if summary["intraday_lead_hours"] is None:
        return f"The {sold} is sold, and reserve is held against that schedule."
    newer = "cheapest quantile" if schedule == "cheapest" else "median"
    return (
        f"The {sold} is sold at the gate, and the update moves that schedule to a newer {newer}. "
        "Reserve is held for the error that remains."
    )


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
    if set(totals) == {"wind"}:
        parts = [f"{number(totals['wind'])} MW"]
    else:
        parts = [f"{number(total)} MW of {kind}" for kind, total in totals.items()]
    *first, last = parts
    rated = f"{', '.join(first)} and {last}" if first else last
    vary = " (the ratings in force vary)" if summary["ratings_vary"] else ""
    return f"{counted(len(ratings), 'site')} rated {rated}{vary}"


def some_sites(sites: list[str]) -> str:
    return ", ".join(sites) if len(sites) <= 3 else f"{sites[0]} and {len(sites) - 1} more"


def held_share(found: dict[str, Any]) -> float | None:
    """Of the steps in which the reserve could be exceeded."""
    return 1 - found["misses"] / found["possible_steps"] if found["possible_steps"] else None


def without_providers(summary: dict[str, Any], arrangement: str) -> dict[str, Any]:
    """The totals that compare with those of the baselines, which buy all reserve outside."""
    if arrangement == "pool" and summary["providers"]:
        return summary["providers"]["pool_without"]
    return summary[arrangement]


def holds_reserve(summary: dict[str, Any]) -> bool:
    return any(summary[name][f"{way}_mw"] for name in ARRANGEMENTS for way in DIRECTIONS)


def answer(summary: dict[str, Any]) -> str:
    """What was held, how reliable it was, and what it saved."""
    own, pool = summary["stand_alone"], without_providers(summary, "pool")
    outside = " without providers" if summary["providers"] else ""
    held = "Each on its own, the sites held no reserve. Their error"
    if own["up_mw"] or own["down_mw"]:
        held = (
            f"Each on its own, the sites held a mean of {number(own['up_mw'])} MW up and "
            f"{number(own['down_mw'])} MW down reserve in all. {_reliability_answer(summary)} It"
        )
    gain = " A cost below 0 is a gain." if min(own["cost"], pool["cost"]) < 0 else ""
    return (
        f"{held} {_cost_answer(summary)}; as a pool{outside}, it would cost "
        f"{number(pool['cost'])}.{gain}"
    )


def _nominal(levels: Iterable[float]) -> str:
    """One figure, or two if up and down differ."""
    return " and ".join(dict.fromkeys(map(percent, levels)))


def _judged_level(summary: dict[str, Any], arrangement: str, way: str) -> float:
    """The nominal reliability of the steps that count: "cheapest" holds none in some others."""
    rule, found = summary["reserve"], summary["promise"][arrangement][way]
    level = (
        rule["reliability"] if rule[f"reliability_{way}"] is None else rule[f"reliability_{way}"]
    )
    if level == "cheapest" and found["possible_steps"]:
        return 1 - found["promised_misses"] / found["possible_steps"]
    return summary["promised"][way]


def _reliability_answer(summary: dict[str, Any]) -> str:
    ways = [way for way in DIRECTIONS if summary["stand_alone"][f"{way}_mw"]]
    found = {way: summary["promise"]["stand_alone"][way] for way in ways}
    if not all(one["possible_steps"] for one in found.values()):
        return "Too few measured steps could have exceeded it to tell its reliability."
    first, *others = (f"{percent(held_share(found[way]))} {way}ward" for way in ways)
    shares = " and ".join([first.replace("% ", "% of the time "), *others])
    verdicts = {way: _VERDICTS[found[way]["verdict"]] for way in ways}
    verdict = ", and ".join(f"{way}ward {words}" for way, words in verdicts.items())
    if len(set(verdicts.values())) == 1:
        verdict = verdicts[ways[0]]
    nominal = _nominal(_judged_level(summary, "stand_alone", way) for way in ways)
    return f"It sufficed {shares}, for a nominal {nominal}: {verdict}."


def _saving_speller(found: dict[str, Any]) -> Callable[[float], str]:
    """As a share of the other's cost, or in money where that is too small a base, or negative."""
    if found["cost"] > max(map(abs, (found["saving"], *found["saving_interval"]))):
        return lambda saving: percent(saving / found["cost"])
    return number


def _cost_answer(summary: dict[str, Any]) -> str:
    best = summary["baselines"][name := summary["best_baseline"]]["stand_alone"]
    cost, saving = number(summary["stand_alone"]["cost"]), round(best["saving"], 6)
    if not saving:
        return f"cost {cost}, as much as the best baseline, {method_name(name)}"
    low, high = best["saving_interval"]
    doubt = " (which may be chance)" if low <= 0 <= high else ""
    return (
        f"cost {cost}, or {_saving_speller(best)(abs(saving))} "
        f"{'less' if saving > 0 else 'more'} than the best baseline, {method_name(name)}{doubt}"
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
            level = _judged_level(summary, arrangement, direction)
            shares = percent(held_share(found)), percent(level)
            verdict = found["verdict"] if level else "none held"
            rows.append((name, *shares, *counts, ratio, interval, verdict))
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
    if len(sets := summary["price_sets"]) > 1:
        notes.append(
            f"Errors net only among sites with the same prices, so the pool is {len(sets)} pools: "
            f"{'; '.join(map(some_sites, sets))}."
        )
    for members, hours in zip(sets, summary["summed_pool_hours"], strict=True):
        pool = f"the pool of {some_sites(members)}" if len(sets) > 1 else "the pool"
        if hours:
            notes.append(
                f"For {percent(hours / summary['hours'])} of the time, {pool} had no distribution "
                "of its total, and held the sum of its sites' reserves."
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
            f"{rule['block_start_hour']:02d}:00{zone(summary)}. Its reliability holds "
            f"{'over each block' if rule['block_need'] == 'mixture' else 'in each step'}."
        )
    if expected := summary["expected_prices"]:
        notes.append(
            f"Decisions rest on the mean of the {PAST_DAYS} days before them, "
            f"for these prices: {', '.join(expected)}."
        )
    if held := summary["held_prices"]:
        notes.append(f"Prices coarser than the step are held until the next: {', '.join(held)}.")
    if filled := summary["filled_prices"]:
        counts = ", ".join(f"{count:,} of {name}" for name, count in filled.items())
        notes.append(f"Missing prices were filled ({summary['price_fill']}): {counts}.")
    paid = "capacity" if summary["intraday_lead_hours"] is None else "what was held or traded"
    if unmeasured := summary["unmeasured_site_hours"]:
        notes.append(
            f"Power is missing in {counted(unmeasured, 'site-hour')}. Only {paid} is paid then."
        )
    if curtailed := summary["curtailed_site_hours"]:
        notes.append(
            f"Power was curtailed in {counted(curtailed, 'site-hour')}. Such steps are neither "
            f"learnt nor scored, and pay for {paid} only."
        )
    if "load" in summary["kinds"].values():
        sold = sold_name(summary)
        notes.append(f"A load needs up reserve when above its {sold}. The pool is the net infeed.")
    if degraded := summary["degraded_site_hours"]:
        notes.append(
            f"In {counted(degraded, 'site-hour')} a fault left an MP without the others' data."
        )
    if (owners := len(set(summary["owners"].values()))) > 1:
        if MODELS[summary["scheme"]["model"]].KEEPS_DATA:
            notes.append(f"The {owners} owners kept their data: at most masked sums crossed.")
        else:
            notes.append(f"With this model, the {owners} owners can rebuild each other's data.")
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


def system_answer(summary: dict[str, Any]) -> str:
    """What a whole system held, and what dynamic sizing needs beside static sizing."""
    system = summary["system"]
    held, dynamic, static = (
        " and ".join(f"{number(system[way][key])} MW {way}" for way in DIRECTIONS)
        for key in ("mean_mw", "probabilistic_mw", "static_mw")
    )
    up, down = (percent(system[way]["covered"]) for way in DIRECTIONS)
    trips = ", with synthetic trips" if system["synthetic_trips"] else ""
    return (
        f"The whole system held a mean of {held}, which sufficed {up} of the time upward and "
        f"{down} downward{trips}. The probabilistic need alone was {dynamic}, where a static "
        f"reserve as reliable takes {static}."
    )


def system_rule(system: dict[str, Any]) -> str:
    truth = "measured errors with synthetic trips" if system["synthetic_trips"] else "imbalance"
    causes = f"the outages of {system['units']:,} units"
    if not system["synthetic_trips"]:
        causes = f"the other causes of past imbalances, or at least {causes}"
    return (
        f"The system holds the largest of three needs: the quantile of the pool's error with "
        f"{causes}; the largest single loss of a unit or site; and the 99 % quantile of past "
        f"imbalances. Against the {truth}, it costs {number(system['cost'])}. The static "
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
    saving, low, high = map(_saving_speller(found), (found["saving"], *found["saving_interval"]))
    return (
        f"The inputs ({names}) save {saving} of the sites' cost, against the same run without "
        f"them. The 95 % interval is {low} to {high}."
    )


def made_forecast(scores: dict[str, float]) -> str:
    mae, rmse, bias = (percent(scores[key]) for key in ("mae_pu", "rmse_pu", "bias_pu"))
    return (
        f"Where no forecast was given, the one that was made has a mean absolute error of {mae} "
        f"of the rating, an RMSE of {rmse} and a bias of {bias}. A bias above 0 means that the "
        "power was higher than forecast."
    )


def bid_answer(bids: Any) -> str:
    alone = bids.reserves.groupby("time")[["up_mw", "down_mw"]].sum().mean()
    nominal, system = _nominal(bids.summary["promised"].values()), ""
    if bids.system is not None:
        up_mw, down_mw = map(number, bids.system[["up_mw", "down_mw"]].mean())
        system = f" The whole system needs {up_mw} and {down_mw} MW."
    return (
        f"At a reliability of {nominal}, the sites need a mean of "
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
