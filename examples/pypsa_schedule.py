"""Schedule wind and a battery a day ahead in PyPSA, and settle against what happened.

    digmm script pypsa_schedule [FOLDER] [--days 60]

The wind is the demo's, or FOLDER's, scaled to 10 MW in all. The prices are made up. Needs pypsa and
highspy.
"""

import argparse
import logging
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

import mosaik_digmm as digmm
from mosaik_digmm.scenario.loading import read_folder

FLEET_MW, BATTERY_MW, BATTERY_MWH, EFFICIENCY = 10.0, 2.5, 10.0, 0.95
LEARNING_DAYS, TRAJECTORIES, KEPT = 100, 100, 10
PRICE = 60 + 25 * np.cos((np.arange(24) - 18.5) * np.pi / 12)  # per MWh, by the hour of the day
LACK, BEYOND_RESERVE, SURPLUS = 1.6, 4.0, 0.4  # what an imbalance costs or earns, in prices
LEFT_OVER = 55.0  # the worth of a MWh more in the battery at midnight


def schedule_mw(tables: Any) -> np.ndarray:
    """The day-ahead sale that earns most over the scenarios."""
    net, price = pypsa.Network(), pd.Series(PRICE, tables.snapshots)
    net.set_snapshots(tables.snapshots)
    net.snapshot_weightings[:] = tables.snapshot_hours
    net.add("Bus", "feeder")
    net.add("Generator", tables.p_nom.index, bus="feeder", p_nom=tables.p_nom)
    sink = {"bus": "feeder", "p_nom": FLEET_MW + BATTERY_MW, "p_min_pu": -1, "p_max_pu": 0}
    net.add("Generator", "sale", marginal_cost=price, **sink)
    net.add("Generator", "surplus", marginal_cost=SURPLUS * price, **sink)
    source = {"bus": "feeder", "p_nom": FLEET_MW + BATTERY_MW}
    net.add("Generator", "reserve", marginal_cost=LACK * price, **source)
    net.add("Generator", "beyond", marginal_cost=BEYOND_RESERVE * price, **source)
    net.add(
        "StorageUnit",
        "battery",
        bus="feeder",
        p_nom=BATTERY_MW,
        max_hours=BATTERY_MWH / BATTERY_MW,
        efficiency_store=EFFICIENCY,
        efficiency_dispatch=EFFICIENCY,
        state_of_charge_initial=BATTERY_MWH / 2,
    )
    net.generators_t.p_max_pu["reserve"] = tables.reserve.up_mw / source["p_nom"]

    net.set_scenarios(tables.weights)
    net.generators_t.p_max_pu = net.generators_t.p_max_pu.join(tables.p_max_pu)
    model = net.optimize.create_model(include_objective_constant=False)
    # PyPSA lets all dispatch differ by scenario, but the sale is fixed before the day.
    sale = model["Generator-p"].sel(name="sale", drop=True)
    bid = model.add_variables(coords=[net.snapshots], name="bid")
    model.add_constraints(sale + bid == 0, name="one bid")
    left = model["StorageUnit-state_of_charge"].isel(snapshot=-1, name=0, drop=True)
    model.objective = model.objective.expression - (left * (LEFT_OVER * tables.weights)).sum()
    status = net.optimize.solve_model(solver_name="highs", log_to_console=False)
    assert status == ("ok", "optimal"), status
    return bid.solution.to_numpy()


def earned(bid_mw: np.ndarray, wind_mw: np.ndarray, reserve_mw: np.ndarray) -> float:
    """Hour by hour, with no foresight, the battery takes up as much of the imbalance as it can."""
    total, charge_mwh = PRICE @ bid_mw, BATTERY_MWH / 2
    for price, excess_mw, up_mw in zip(PRICE, wind_mw - bid_mw, reserve_mw, strict=True):
        most_out, most_in = charge_mwh * EFFICIENCY, (BATTERY_MWH - charge_mwh) / EFFICIENCY
        taken_mw = np.clip(excess_mw, -min(BATTERY_MW, most_out), min(BATTERY_MW, most_in))
        charge_mwh += taken_mw * EFFICIENCY if taken_mw > 0 else taken_mw / EFFICIENCY
        surplus_mw, lack_mw = max(excess_mw - taken_mw, 0), max(taken_mw - excess_mw, 0)
        total += price * (SURPLUS * surplus_mw - LACK * min(lack_mw, up_mw))
        total -= price * BEYOND_RESERVE * max(lack_mw - up_mw, 0)
    return total + LEFT_OVER * (charge_mwh - BATTERY_MWH / 2)


def rivals(day: digmm.Prediction, wind_mw: np.ndarray, seed: int) -> dict[str, digmm.Prediction]:
    """Independent hours have the same scenarios in each hour, shuffled."""
    trajectories_mw, rng = day.scenarios_mw, np.random.default_rng(seed)
    shuffled = replace(
        day, scenarios_mw=np.array([rng.permutation(hour) for hour in trajectories_mw])
    )
    return {
        "paths": digmm.reduce_scenarios(day, KEPT)[0],
        "independent hours": digmm.reduce_scenarios(shuffled, KEPT)[0],
        "bare forecast": replace(day, scenarios_mw=day.errors.forecast_mw[:, None]),
        "perfect foresight": replace(day, scenarios_mw=wind_mw[:, None]),
    }


def settle(wind: digmm.WindData, days: int, learning_days: int = LEARNING_DAYS) -> pd.DataFrame:
    """What each way of scheduling earns, by day. Days with a gap are left out."""
    wind = wind.scaled((wind.rating_mw * FLEET_MW / wind.rating_mw.sum()).to_dict())
    forecast, actual = wind.forecast_mw.tz_localize(None), wind.actual_mw.tz_localize(None)
    scheme, rows = digmm.Scheme(wind.rating_mw, gate="11:00"), {}
    first = forecast.index[0].normalize() + pd.Timedelta(days=learning_days)
    scheme.run(forecast, actual, until=first)
    for number, start in enumerate(pd.date_range(first, periods=days)):
        day = scheme.run(forecast, actual, until=start + pd.Timedelta(days=1), draws=TRAJECTORIES)
        wind_mw = day.errors.infeed_mw(actual.reindex(day.hours))
        if len(wind_mw) == 24 and not np.isnan(wind_mw + day.errors.forecast_mw).any():
            tables = {k: digmm.to_pypsa(one) for k, one in rivals(day, wind_mw, number).items()}
            rows[start] = {
                name: earned(schedule_mw(one), wind_mw.sum(axis=1), one.reserve.up_mw.to_numpy())
                for name, one in tables.items()
            }
    return pd.DataFrame.from_dict(rows, orient="index")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--days", type=int, default=60)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # PyPSA reports every solve at length
    warnings.filterwarnings("ignore", module="pypsa|linopy")
    wind = read_folder(arguments.folder) if arguments.folder else digmm.rts_wind()
    earnings = settle(wind, arguments.days)
    cost = earnings.rsub(earnings["perfect foresight"], axis=0)
    more = cost.sub(cost["paths"], axis=0)
    print(f"Means of {len(cost)} days. The cost is what is lost against perfect foresight.")
    columns = {"earned": earnings.mean(), "cost": cost.mean(), "more than paths": more.mean()}
    print(pd.DataFrame(columns | {"its standard error": more.sem()}).round(0).to_string())


if __name__ == "__main__":
    main()
