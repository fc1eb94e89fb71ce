"""The wind track of GEFCom2014: each month predicted at once, from the weather alone.

    digmm script benchmark_gefcom FOLDER [--year 2013] [--csv FILE]

FOLDER holds actual.csv in p.u., and u10.csv, v10.csv, u100.csv and v100.csv, for 2012 and 2013. A
month's skill is the share of climatology's pinball loss that it saves. The rating is their mean in
percent, with weights that rise from 1 by the month. 2012 is scored from July on.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import pandas as pd

import mosaik_digmm as digmm

LEVELS = np.arange(1, 100) / 100
INPUTS = ["u10", "v10", "u100", "v100"]


def pinball(power: np.ndarray, quantiles: np.ndarray) -> float:
    residual = power[..., None] - quantiles
    return float(np.nanmean(np.maximum(LEVELS * residual, (LEVELS - 1) * residual)))


def rate(folder: Path, year: int, model: str = "refined") -> tuple[float, float, pd.DataFrame]:
    """Return the rating, the mean pinball loss and the quantiles."""
    power, *tables = (
        pd.read_csv(folder / f"{name}.csv", index_col=0, parse_dates=True)
        for name in ("actual", *INPUTS)
    )
    weather = dict(zip(INPUTS, tables, strict=True))
    scheme = digmm.Scheme(dict.fromkeys(power, 1.0), model=model, lead_hours=48, inputs=INPUTS)
    first = f"{year}-07" if year == 2012 else f"{year}-01"
    months = pd.date_range(first, f"{year + 1}-01", freq="MS", tz=power.index.tz)
    losses, skills, found = [], [], []
    for start, end in itertools.pairwise(months):
        past = power[power.index < start]
        scheme.run(None, past, inputs=weather, until=start)
        prediction = scheme.predict(inputs=weather, until=end)
        found.append(prediction.quantiles(LEVELS))
        month = power.loc[prediction.hours].to_numpy()
        losses.append(pinball(month, found[-1].to_numpy().reshape(*month.shape, -1)))
        skills.append(1 - losses[-1] / pinball(month, np.nanquantile(past, LEVELS, axis=0).T))
    rating = 100 * np.average(skills, weights=np.arange(len(skills)) + 1)
    return rating, float(np.mean(losses)), pd.concat(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--year", type=int, choices=(2012, 2013), default=2013)
    parser.add_argument("--model", default="refined")
    parser.add_argument("--csv", type=Path, help="also write the quantiles here")
    arguments = parser.parse_args()
    rating, loss, quantiles = rate(arguments.folder, arguments.year, arguments.model)
    print(f"Rating {rating:.2f}, pinball loss {loss:.5f}")
    if arguments.csv:
        quantiles.add_prefix("q").to_csv(arguments.csv, float_format="%.5f")


if __name__ == "__main__":
    main()
