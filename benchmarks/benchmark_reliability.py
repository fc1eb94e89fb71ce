"""Whether the 95 % band holds: for the pool, joint scenarios, outages, changes and new sites.

    digmm script benchmark_reliability [FOLDER ...] [--lead 24]

A folder holds actual.csv, forecast.csv and sites.csv; the default is the demo's data.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import mosaik_digmm as digmm
from mosaik_digmm.scenario.loading import read_folder

DAY, WEEK, MONTH, DRAWS = 24, 168, 720, 400


def longest_run(flags: np.ndarray) -> int:
    return int(np.diff(np.flatnonzero(np.r_[True, ~flags, True])).max()) - 1


def pool_and_sites(wind: digmm.WindData, lead: int) -> dict[str, float]:
    results = digmm.backtest(wind, lead_hours=lead, quantiles=[])
    pool, alone = results.summary["pool"], results.summary["stand_alone"]
    errors = results.prediction.errors
    whole = errors.quantile(0.975) - errors.quantile(0.025) > 0.999 * errors.rating_mw
    return {
        "band spans the whole range": whole.mean(),
        "the same, longest run in hours": max(map(longest_run, whole.T)),
        "pool covered": pool["coverage_both"],
        "pool / stand-alone reserve": (pool["up_mw"] + pool["down_mw"])
        / (alone["up_mw"] + alone["down_mw"]),
    } | sum_of_draws(wind, lead)


def sum_of_draws(wind: digmm.WindData, lead: int) -> dict[str, float]:
    scheme, held = digmm.Scheme(wind.rating_mw, lead_hours=lead, kinds=wind.kinds), []
    found = scheme.run(wind.forecast_mw, wind.actual_mw, draws=DRAWS)
    power = wind.actual_mw.loc[found.hours].to_numpy().clip(0, wind.rating_mw.to_numpy())
    for row, actual in enumerate(power):
        errors = found.errors[row]
        draws = found.scenarios_mw[row], errors.forecast_mw + errors.sample(DRAWS, row)
        excess = (np.array(draws) - actual).sum(axis=2)
        if np.isfinite(excess).all():
            low, high = np.quantile(excess, [0.025, 0.975], axis=1)
            held.append((low <= 1e-9) & (high >= -1e-9))
    return dict(
        zip(("sum covered, joint", "sum covered, independent"), np.mean(held, 0), strict=True)
    )


def covered(wind: digmm.WindData, since: int = 0, **settings: object) -> float:
    rows = digmm.backtest(wind, quantiles=[], **settings).reserves.dropna()
    rows = rows[rows.time >= wind.actual_mw.index[since]].eval("error = actual_mw - forecast_mw")
    return rows.error.between(-rows.up_mw - 1e-9, rows.down_mw + 1e-9).mean()


def under_outages(wind: digmm.WindData, lead: int) -> dict[str, float]:
    settings = {"lead_hours": lead, "faults": {"outage_share": 0.1}}
    return {f"outages, {m}": covered(wind, model=m, **settings) for m in ("refined", "private")}


def after_a_change(wind: digmm.WindData, lead: int) -> dict[str, float]:
    """All sites change at hours 2,500, 4,500 or 6,500; days 31 to 60 after that are scored."""
    found = []
    for change in range(2500, len(wind.actual_mw) - 2 * MONTH, 2000):
        power, forecast = (f[: change + 2 * MONTH] for f in (wind.actual_mw, wind.forecast_mw))
        later = np.arange(len(power))[:, None] >= change
        cases = {
            "no change": (power, forecast),
            "errors double": (power, forecast + later * (forecast - power)),
            "output halves": (power / (1 + later), forecast / (1 + later)),
            "output doubles": (power / (2 - later), forecast / (2 - later)),
        }
        found.append(
            {
                name: covered(
                    digmm.WindData(*pair, wind.rating_mw), change + MONTH, lead_hours=lead
                )
                for name, pair in cases.items()
            }
        )
    return pd.DataFrame(found).mean().to_dict()


def inside(found: digmm.Prediction, wind: digmm.WindData) -> np.ndarray:
    errors = found.errors
    error = errors.infeed_mw(wind.actual_mw.loc[found.hours, found.sites]) - errors.forecast_mw
    held = (errors.quantile(0.025) - 1e-9 <= error) & (error <= errors.quantile(0.975) + 1e-9)
    return np.where(np.isnan(error), np.nan, held)


def new_sites(wind: digmm.WindData, lead: int) -> dict[str, float]:
    """Each of up to eight sites in turn starts, 150 hours after the last: from hour 1,750 on."""
    found: dict[str, list[np.ndarray]] = {"commissioned": [], "after a stop": [], "joined": []}
    starts = range(1750, len(wind.actual_mw) - WEEK, 150)
    for start, site in zip(starts, wind.sites[:8], strict=False):
        forecast, power = (frame[: start + WEEK] for frame in (wind.forecast_mw, wind.actual_mw))
        for case, still in (("commissioned", 0), ("after a stop", start - MONTH)):
            stopped = power.copy()
            stopped.loc[power.index[still:start], site] = 0.0
            week = digmm.Scheme(wind.rating_mw, lead_hours=lead).run(forecast, stopped)
            found[case].append(inside(week, wind)[-WEEK:, wind.sites.index(site)])
        others = [name for name in wind.sites if name != site]
        scheme = digmm.Scheme(wind.rating_mw[others], lead_hours=lead)
        scheme.run(forecast[others], power[others], until=power.index[start])
        scheme.add_site(site, wind.rating_mw[site])
        found["joined"].append(inside(scheme.run(forecast, power[start:]), wind)[:, -1])
    return {
        f"{case}, first {name}": np.nanmean(np.array(weeks)[:, :hours])
        for case, weeks in found.items()
        for name, hours in (("day", DAY), ("week", WEEK))
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--lead", type=int, default=24)
    arguments = parser.parse_args()
    sets = {folder.name: read_folder(folder) for folder in arguments.folders}
    table = {
        name: pool_and_sites(wind, arguments.lead)
        | under_outages(wind, arguments.lead)
        | after_a_change(wind, arguments.lead)
        | new_sites(wind, arguments.lead)
        for name, wind in (sets or {"demo": digmm.rts_wind()}).items()
    }
    print(pd.DataFrame(table).round(3).to_string())


if __name__ == "__main__":
    main()
