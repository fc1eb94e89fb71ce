"""The data of the report's view through the whole run, which explorer.js draws."""

import base64
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.report.band import with_band
from mosaik_digmm.report.wording import sold_name, some_sites
from mosaik_digmm.results.tables import Tables

MOST_STEPS = 1_000_000  # of all series together. They take 11 MB, and open in two seconds
_NAMED_EXCEEDANCES = 8
_LARGEST_CODE, _BLANK_CODE = 32_767, -32_768  # of 16 bits


def explorer_data(results: Tables) -> dict[str, Any]:
    """The pools, and as many of the largest sites as fit into MOST_STEPS."""
    study, summary = results._study, results.summary
    times = study.times[-MOST_STEPS:]
    by_site = results.reserves.groupby("site").indices
    sites = [site for site in study.wind.sites if site in by_site]
    largest = sorted(sites, key=summary["rating_mw"].get, reverse=True)
    pools, kinds = _pools(results), summary["kinds"]
    shown = set(largest[: max(MOST_STEPS // len(times) - len(pools), 0)])
    lines = {"forecast_mw": "Forecast", "actual_mw": "Measured"}
    if sold_name(summary) == "schedule":
        lines["schedule_mw"] = "Schedule"
    if "day_ahead_mw" in results.pool and summary["reserve"]["schedule"] != "forecast":
        lines["day_ahead_mw"] = "Sold at the gate"
    has_load = "load" in kinds.values()
    series = [_series(name, pool, times, lines, False, has_load) for name, pool in pools]
    series += [
        _series(site, results.reserves.iloc[by_site[site]], times, lines, kinds[site] == "load")
        for site in sites
        if site in shown
    ]
    return {
        "first_ms": times[0].value // 1_000_000,
        "step_ms": 60_000 * study.settings.step_minutes,
        "steps": len(times),
        "zone": "UTC" if times.tz else "",
        "sites_left_out": len(sites) - len(shown),
        "lines": list(lines.values()),
        "series": series,
    }


def _pools(results: Tables) -> list[tuple[str, pd.DataFrame]]:
    """Names and tables like `pool`, one for each set of prices that several sites share."""
    sets, kinds = results.summary["price_sets"], results.summary["kinds"]
    if len(sets) == 1:
        return [("The pool", results.pool)]
    powers = results.reserves.filter(like="_mw").drop(columns=["up_mw", "down_mw"])
    signs = np.where(results.reserves["site"].map(kinds) == "load", -1, 1)
    parts = results.pool_shares.join(powers.mul(signs, axis=0))
    parts["curtailed"] = results.reserves.get("curtailed", False)
    pools = []
    for sites in (one for one in sets if len(one) > 1):
        own = parts[parts["site"].isin(sites)].drop(columns="site").set_index("time")
        table = own.groupby("time").sum().mask(own.isna().groupby("time").any())
        table["curtailed"] = table["curtailed"] > 0
        pools.append((f"The pool of {some_sites(sites)}", table.reset_index()))
    return pools


def _series(
    name: str,
    table: pd.DataFrame,
    times: pd.Index,
    lines: Iterable[str],
    is_load: bool,
    is_net: bool = False,
) -> dict[str, Any]:
    rows = with_band(table.set_index("time").reindex(times), is_load, is_load or is_net)
    ways = ["down", "up"] if is_load else ["up", "down"]  # that cover less, and more, than sold
    beyond_mw, is_above = rows.beyond_mw.to_numpy(), (rows.actual_mw > rows.high_mw).to_numpy()
    exceeded = np.flatnonzero(beyond_mw)
    worst = pd.Series(beyond_mw[exceeded], exceeded).groupby(times[exceeded].normalize()).idxmax()
    worst = sorted(worst, key=lambda step: -beyond_mw[step])[:_NAMED_EXCEEDANCES]
    values_mw = rows[["low_mw", "high_mw", *lines]].to_numpy(float).T
    unit_mw = (np.fmax.reduce(np.abs(values_mw), axis=None, initial=0) or 1.0) / _LARGEST_CODE
    codes = np.nan_to_num(np.rint(values_mw / unit_mw), nan=_BLANK_CODE).astype("<i2")
    return {
        "name": name,
        "is_load": is_load,
        "unit_mw": float(unit_mw),
        "codes": base64.b64encode(codes.tobytes()).decode(),
        "exceeded": exceeded.tolist(),
        "largest": [
            {
                "step": int(step),
                "way": ways[int(is_above[step])],
                "mw": float(beyond_mw[step]),
            }
            for step in worst
        ],
    }
