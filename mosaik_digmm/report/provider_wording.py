"""Providers in words and rows. They are compared with the same pool buying all outside."""

from typing import Any

import pandas as pd

from mosaik_digmm.errors import counted
from mosaik_digmm.report.grid_wording import named
from mosaik_digmm.report.wording import number, percent
from mosaik_digmm.reserve.prices import DIRECTIONS

HEADER = ("Provider", "Up MW", "Down MW", "Called MWh", "Delivered MWh")
COST_HEADER = ("Capacity cost", "Activation cost", "Recharge cost")
HELD_BACK_HEADER = ("Provider", "Direction", "Held back by", "Hours", "Mean MW", "Expected cost")
SITING_HEADER = ("With the battery at", "Held back by", "Share held back", "Saving", "Per hour")
_KEYS = ("up_mw", "down_mw", "called_mwh", "delivered_mwh")
_COST_KEYS = ("capacity_cost", "activation_cost", "recharge_cost")
_NAMED_BUSES = 4


def answer(summary: dict[str, Any]) -> str:
    found = summary["providers"]
    if not found["up_mw"] + found["down_mw"]:
        return "The providers were awarded nothing, so the pool bought all its reserve outside."
    sign, result = (1, "saving") if found["saving"] >= 0 else (-1, "loss")
    low, high = map(number, sorted(sign * end for end in found["saving_interval"]))
    return (
        f"Providers held {percent(found['share_up'])} of the pool's reserve up and "
        f"{percent(found['share_down'])} down, and delivered {percent(found['delivered_share'])} "
        f"of their calls. With them it cost {number(summary['pool']['cost'])}: a {result} of "
        f"{number(abs(found['saving']))} against buying all outside "
        f"(95 % interval {low} to {high})."
    )


def costliest_limit(found: dict[str, Any]) -> str:
    first = found["held_back"][0]
    return (
        f"The grid's limits cost an expected {number(found['held_back_cost'])}, most through "
        f"{first['limit']}, which held back '{first['provider']}'."
    )


def rows(found: dict[str, Any], keys: tuple[str, ...] = _KEYS) -> list[tuple[str, ...]]:
    """The cells under HEADER, with the provider that held most first."""
    ranked = sorted(found["by_provider"].items(), key=lambda x: -x[1]["up_mw"] - x[1]["down_mw"])
    return [(name, *(number(one[key]) for key in keys)) for name, one in ranked]


def rows_with_outside(summary: dict[str, Any], costs: pd.DataFrame) -> list[tuple[str, ...]]:
    """The cells under HEADER and COST_HEADER. The outside has the rest of the pool's ledger."""
    found, pool = summary["providers"], costs[costs["arrangement"] == "pool"]
    held_mwh = pool[pool["kind"] == "capacity"].groupby("direction")["volume_mwh"].sum()
    by_kind = pool.groupby("kind")[["volume_mwh", "cost"]].sum()
    activated_mwh = by_kind["volume_mwh"]["activation"] - found["delivered_mwh"]
    outside = (
        *(held_mwh[way] / summary["hours"] - found[f"{way}_mw"] for way in DIRECTIONS),
        activated_mwh,
        activated_mwh,
        by_kind["cost"]["capacity"] - found["capacity_cost"],
        by_kind["cost"]["activation"] - found["activation_cost"] - found["recharge_cost"],
    )
    last = ("Bought outside", *(number(round(value, 6) + 0.0) for value in outside), "-")
    return [*rows(found, _KEYS + _COST_KEYS), last]


def held_back_rows(found: dict[str, Any], net: Any) -> list[tuple[str, ...]]:
    """The cells under HELD_BACK_HEADER."""
    return [
        (
            one["provider"],
            one["direction"],
            named(net, one["limit"]),
            f"{one['hours']:,g}",
            number(one["mwh"] / one["hours"]),
            number(one["cost"]),
        )
        for one in found["held_back"]
    ]


def siting_answer(siting: dict[str, Any]) -> str:
    best, name = siting["best_buses"], siting["provider"]
    if len(best) == siting["buses"]:
        return f"The battery '{name}' is worth about the same at each bus of its voltage level."
    where = f"bus {best[0]}" if len(best) == 1 else f"any of {len(best)} buses"
    if 1 < len(best) <= _NAMED_BUSES:
        where = f"bus {', '.join(map(str, best[:-1]))} or {best[-1]}"
    own = "such as its own" if len(best) > 1 else "its own"
    if siting["bus"] not in best:
        own = f"it stands at bus {siting['bus']}"
    return (
        f"The battery '{name}' is worth most at {where} ({own}). The providers would save about "
        f"{number(siting['best_saving'])} then, and {number(siting['worst_saving'])} at the worst."
    )


def siting_rule(siting: dict[str, Any]) -> str:
    return (
        f"The battery was moved to each of the {siting['buses']} supplied buses of its voltage "
        "level, and any other providers stayed. The saving is that of all providers over the run. "
        f"At bus {siting['bus']} it is the run's own. Elsewhere it differs by the expected cost of "
        f"what the grid holds back from awards, estimated on a random sample of "
        f"{counted(siting['sampled_blocks'], 'block')} with {siting['sampled_hours']:,g} hours in "
        f"all. Buses that tie, or lie within {percent(siting['tie_share'])} of the best, count as "
        "equal. The sample may miss a limit that binds rarely, so run the study at the buses that "
        "you consider."
    )


def siting_rows(table: pd.DataFrame, net: Any) -> list[tuple[str, ...]]:
    """The cells under SITING_HEADER."""
    return [
        (
            named(net, f"bus {row['bus']}"),
            named(net, row["limit"]),
            percent(row["held_back_share"]),
            number(row["saving"]),
            number(row["saving_per_hour"]),
        )
        for row in table.fillna({"limit": "-"}).to_dict("records")
    ]
