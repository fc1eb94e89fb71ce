"""Power from plain numbers alone, such as the weather, and how the time grows with their count.

    digmm script benchmark_inputs [FOLDER --first DAY [--fortnights 15] [--only NAME ...] [--trees]]

FOLDER holds actual.csv and sites.csv, and any other CSV file in it is an input. Each fortnight is
predicted at once, from the power before it and the inputs in it. `--trees` needs LightGBM. With no
folder, it times synthetic inputs.
"""

import argparse
import itertools
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mosaik_digmm as digmm

DECILES = np.arange(1, 10) / 10
Inputs = dict[str, pd.DataFrame]


def model_quantiles(
    power: pd.DataFrame, inputs: Inputs, sites: pd.DataFrame, starts: pd.DatetimeIndex
) -> np.ndarray:
    """(hour, site, decile), in MW."""
    kinds, found = sites["kind"].to_dict(), []
    scheme = digmm.Scheme(sites.capacity_mw, kinds=kinds, lead_hours=48, inputs=list(inputs))
    for start, end in itertools.pairwise(starts):
        scheme.run(None, power[power.index < start], inputs=inputs, until=start)
        found.append(scheme.predict(inputs=inputs, until=end).quantiles(DECILES))
    return np.concatenate(found).reshape(-1, len(sites), len(DECILES))


def tree_quantiles(power: pd.Series, inputs: Inputs, starts: pd.DatetimeIndex) -> np.ndarray:
    """(hour, decile) of one site, from the time of day and each input up to three hours away."""
    import lightgbm

    times, found = pd.DatetimeIndex(power.index), []
    near = [one[power.name].shift(hours) for one in inputs.values() for hours in (-3, -1, 0, 1, 3)]
    X = np.column_stack([times.hour, *near])
    options = {"objective": "quantile", "num_leaves": 16, "num_threads": 1, "verbose": -1}
    for start, end in itertools.pairwise(starts):
        past, coming = (times < start) & power.notna(), (times >= start) & (times < end)
        data = lightgbm.Dataset(X[past], power[past])
        models = [lightgbm.train(options | {"alpha": level}, data, 100) for level in DECILES]
        found.append(np.sort(np.column_stack([one.predict(X[coming]) for one in models])))
    return np.concatenate(found)


def losses(
    folder: Path, first: str, fortnights: int = 15, only: tuple[str, ...] = (), trees: bool = False
) -> dict[str, float]:
    """The pinball loss in p.u., over the hours with power and all inputs."""
    sites = pd.read_csv(folder / "sites.csv", index_col=0)
    names = only or sorted({file.stem for file in folder.glob("*.csv")} - {"actual", "sites"})
    power, *tables = (
        pd.read_csv(folder / f"{name}.csv", index_col=0, parse_dates=True)[sites.index]
        for name in ("actual", *names)
    )
    inputs = dict(zip(names, tables, strict=True))
    starts = pd.date_range(first, periods=fortnights + 1, freq="14D", tz=power.index.tz)
    found = {"model": model_quantiles(power, inputs, sites, starts)}
    if trees:
        found["trees"] = np.stack([tree_quantiles(power[one], inputs, starts) for one in power], 1)
    is_scored = (power.index >= starts[0]) & (power.index < starts[-1])
    outcome_mw = power.where(sum(tables).notna())[is_scored].to_numpy()[..., None]

    def pinball(quantiles_mw: np.ndarray) -> float:
        residual = (outcome_mw - quantiles_mw) / sites.capacity_mw.to_numpy()[:, None]
        return float(np.nanmean(np.maximum(DECILES * residual, (DECILES - 1) * residual)))

    return {name: pinball(quantiles_mw) for name, quantiles_mw in found.items()}


def seconds(prefix: str, count: int) -> float:
    """The CPU time of 3 sites over 2,000 hours, with so many inputs whose names begin so."""
    wind, rng = digmm.synthetic_wind(3, 2000), np.random.default_rng(0)
    inputs = {
        f"{prefix}{n}": wind.forecast_mw * rng.uniform(0.5, 1, wind.forecast_mw.shape)
        for n in range(count)
    }
    began = time.process_time()
    scheme = digmm.Scheme(wind.rating_mw, inputs=list(inputs), screen=False)
    scheme.run(None, wind.actual_mw, inputs=inputs)
    return time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--first", help="the first day to predict")
    parser.add_argument("--fortnights", type=int, default=15)
    parser.add_argument("--only", nargs="+", default=(), help="the inputs to use")
    parser.add_argument("--trees", action="store_true", help="also score boosted quantile trees")
    arguments = parser.parse_args()
    if arguments.folder:
        if not arguments.first:
            parser.error("With a folder, give --first.")
        for name, loss in losses(**vars(arguments)).items():
            print(f"Pinball loss of the {name}: {loss:.5f}")
        return
    seconds("number", 1)  # compiles the kernels
    for prefix in ("number", "speed", "forecast"):
        few, many = seconds(prefix, 4), seconds(prefix, 40)
        print(f"4 and 40 of '{prefix}': {few:.2f} and {many:.2f} s, a ratio of {many / few:.1f}")


if __name__ == "__main__":
    main()
