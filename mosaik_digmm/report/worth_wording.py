"""What the model, the pool, the reserve, the schedule and the update are worth, in words."""

from typing import Any

from mosaik_digmm.report.wording import method_name, number, without_providers

HEADER = ("Part", "Verdict", "Saves the pool", "95 % interval", "Against")
RULE = (
    "Each part is compared with the same study without it, so the savings do not add up. Where an "
    "interval includes 0, the saving may be chance. A run of only days may give too narrow a one."
)
_ROUNDING = 1e-6


def verdict(found: dict[str, Any]) -> str:
    low, high = found["saving_interval"]
    if max(abs(low), abs(high)) < _ROUNDING:
        return "no effect"
    if low <= 0 <= high:
        return "cannot be told from 0"
    return "pays" if low > 0 else "does not pay"


def rows(summary: dict[str, Any]) -> list[tuple[str, ...]]:
    """The cells under HEADER. No part has the providers' help."""
    against = {
        "model": f"the baseline {method_name(summary['worth']['model']['against'])}",
        "pool": "each MP alone",
        "reserve": "no reserve, at the same schedule",
        "schedule": "selling the forecast, both with no update",
        "update": "keeping what was sold at the gate",
    }
    found: list[tuple[str, ...]] = []
    for part, one in summary["worth"].items():
        saving, low, high = (
            number(round(value, 6)) for value in (one["saving"], *one["saving_interval"])
        )
        found.append((part.title(), verdict(one), saving, f"{low} to {high}", against[part]))
    return found


def headline(summary: dict[str, Any]) -> str:
    """That holding no reserve costs the pool less than what it held. Otherwise it is empty."""
    rivals = {name: one["pool"] for name, one in summary["baselines"].items()}
    own_cost, found, how = summary["pool"]["cost"], summary["worth"]["reserve"], ""
    cost = without_providers(summary, "pool")["cost"] + found["saving"]
    if rivals["no_reserve"]["cost"] < cost - _ROUNDING:
        found, how = rivals["no_reserve"], " and selling the forecast"
        cost = found["cost"]
    if cost > own_cost - _ROUNDING:
        return ""
    is_least = all(cost < one["cost"] + _ROUNDING for one in rivals.values())
    # The interval is that of the pool without providers, so it says nothing of one with them.
    is_in_doubt = verdict(found) != "does not pay" and not summary["providers"]
    return (
        f"Holding no reserve{how} would have been {'cheapest' if is_least else 'cheaper'}"
        f"{', maybe by chance' if is_in_doubt else ''}: the pool would have paid {number(cost)}, "
        f"not {number(own_cost)}."
    )
