"""Whether the 95 % band holds: for the pool, for joint scenarios, under outages and after a change.

    digmm script benchmark_reliability [FOLDER ...] [--lead 24]

A folder holds actual.csv, forecast.csv and sites.csv; the default is the demo's data.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import mosaik_digmm as digmm
from mosaik_digmm.scenario.loading import read_folder

MONTH, DRAWS = 720, 400


def pool_and_sites(wind: digmm.WindData, lead: int) -> dict[str, float]:
    results = digmm.backtest(wind, lead_hours=lead, quantiles=[])
    pool, alone = results.summary["pool"], results.summary["stand_alone"]
    rows = results.reserves.dropna().query("up_mw < forecast_mw - 1e-9")
    return {
        "up covered": alone["coverage_up"],
        "up covered, where it is less than the forecast": np.mean(
            rows.forecast_mw - rows.actual_mw <= rows.up_mw + 1e-9
        ),
        "pool covered": pool["coverage_both"],
        "pool / stand-alone reserve": (pool["up_mw"] + pool["down_mw"])
        / (alone["up_mw"] + alone["down_mw"]),
    } | sum_of_draws(wind, results.prediction, lead)


def sum_of_draws(wind: digmm.WindData, found: digmm.Prediction, lead: int) -> dict[str, float]:
    scenarios, inside = digmm.JointScenarios(len(wind.sites), lead), []
    power = wind.actual_mw.loc[found.hours].to_numpy().clip(0, wind.rating_mw.to_numpy())
    for row, actual in enumerate(power):
        errors = found.errors[row]
        draws = (
            scenarios.step(errors, actual, DRAWS),
            errors.forecast_mw + errors.sample(DRAWS, row),
        )
        excess = (np.array(draws) - actual).sum(axis=2)
        if np.isfinite(excess).all():
            low, high = np.quantile(excess, [0.025, 0.975], axis=1)
            inside.append((low <= 1e-9) & (high >= -1e-9))
    return dict(
        zip(("sum covered, joint", "sum covered, independent"), np.mean(inside, 0), strict=True)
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
        for name, wind in (sets or {"demo": digmm.rts_wind()}).items()
    }
    print(pd.DataFrame(table).round(3).to_string())


if __name__ == "__main__":
    main()
