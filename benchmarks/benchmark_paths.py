"""How believable the scenarios are as days, behind a gate at 11:00, out of sample.

    digmm script benchmark_paths [FOLDER ...]

Without a folder, the wind is the demo's. The scores are of the fleet's total through each whole
day, by scoringrules, and are given over those of two rivals. Needs the 'benchmark' extra.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import mosaik_digmm as digmm
from mosaik_digmm.errors import import_extra
from mosaik_digmm.scenario.loading import read_folder

TRAJECTORIES, FIRST_DAY = 100, 2
TRAITS = ("energy", "ramp", "store")


def traits(power_mw: np.ndarray, forecast_mw: np.ndarray, per_hour: int) -> np.ndarray:
    """Of paths (step, path): the energy, the largest change in an hour, and the store's range."""
    running = np.pad((power_mw - forecast_mw[:, None]).cumsum(axis=0), ((1, 0), (0, 0)))
    ramps = np.abs(power_mw[per_hour:] - power_mw[:-per_hour])
    return np.array([power_mw.sum(axis=0), ramps.max(axis=0), np.ptp(running, axis=0)])


def figures(wind: digmm.WindData) -> dict[str, float]:
    rules = import_extra("scoringrules", "benchmark", "This benchmark")
    zone = "UTC" if wind.actual_mw.index.tz else None
    results = digmm.backtest(
        wind,
        gate="11:00",
        market_zone=zone,
        history_hours=900,
        export_draws=TRAJECTORIES,
        quantiles=[],
    )
    found, per_hour, rng = results.prediction, 60 // wind.step_minutes, np.random.default_rng(0)
    sign, length = np.where(wind.is_load, -1, 1), 24 * per_hour
    actual_mw, forecast_mw = (
        frame.clip(0, wind.rating_mw * np.where(wind.is_load, 2, 1), axis=1).to_numpy()
        for frame in (wind.actual_mw, wind.forecast_mw)
    )
    first = wind.actual_mw.index.get_loc(found.hours[0])
    starts = np.arange(first % length, len(actual_mw) - length + 1, length)
    errors_mw = np.array([(actual_mw - forecast_mw)[at : at + length] for at in starts])
    inside, sizes, scores = [], [], []
    for day in np.flatnonzero(starts >= first + FIRST_DAY * length):
        if np.isnan(errors_mw[day]).any():
            continue
        rows = slice(starts[day], starts[day] + length)
        happened, forecast = actual_mw[rows].sum(axis=1), forecast_mw[rows]
        ours = found.scenarios_mw[starts[day] - first :][:length] @ sign
        past = np.nan_to_num(errors_mw[: day - 1][-TRAJECTORIES:]) + forecast
        top_mw = np.where(wind.is_load, np.inf, wind.rating_mw)
        ensembles = ours, rng.permuted(ours, axis=1), past.clip(0, top_mw).sum(axis=2).T
        scores.append(
            [
                [score(happened, one.T, backend="numpy") for one in ensembles]
                for score in (rules.es_ensemble, rules.vs_ensemble)
            ]
        )
        real, *drawn = traits(np.column_stack([happened, ours]), forecast.sum(axis=1), per_hour).T
        low, high = np.quantile(drawn, [0.05, 0.95], axis=0, method="weibull")
        inside.append((low <= real) & (real <= high))
        sizes.append([np.mean(drawn, axis=0), real])
    row = {"days": len(inside)}
    row |= dict(zip((f"{t} cover" for t in TRAITS), np.mean(inside, axis=0), strict=True))
    row |= dict(zip((f"{t} ratio" for t in TRAITS), np.divide(*np.mean(sizes, 0)), strict=True))
    for name, (own, independent, replayed) in zip(("ES", "VS"), np.mean(scores, 0), strict=True):
        row |= {f"{name} / independent": own / independent, f"{name} / replayed": own / replayed}
    for name in ("stand_alone", "pool"):
        held = results.summary["storage"][name]
        row |= {f"{name} {way}": held[f"held_{way}"] for way in ("up", "down")}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="*", type=Path)
    rows = {}
    for folder in parser.parse_args().folders or [None]:
        wind = digmm.rts_wind()
        if folder:
            stamps = pd.to_datetime(pd.read_csv(folder / "actual.csv", nrows=2).iloc[:, 0])
            wind = read_folder(folder, (stamps[1] - stamps[0]).seconds // 60)
        rows[folder.name if folder else "demo"] = figures(wind)
    print(pd.DataFrame(rows).round(3).to_string())


if __name__ == "__main__":
    main()
