"""Day-ahead quantiles from the pretrained model Chronos-2, for digmm backtest --given-quantiles.

    python chronos_quantiles.py FOLDER [--days 60] [--out chronos.csv]

The folder holds hourly actual.csv and forecast.csv. Each of its last days is predicted at 11:00 on
the day before. It needs `pip install chronos-forecasting`, and nothing of mosaik-digmm.
"""

import argparse
from pathlib import Path

import pandas as pd

LEVELS = [0.01, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 0.95, 0.99]
HOUR, DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
CONTEXT, GATE_TO_DAY = 21 * DAY, 13 * HOUR


def read_long(folder: Path) -> pd.DataFrame:
    """With the columns time, site, actual and forecast, and the files' time zone taken off."""
    columns = {}
    for name in ("actual", "forecast"):
        table = pd.read_csv(folder / f"{name}.csv", index_col=0)
        table.index = pd.to_datetime(table.index, utc=True).tz_localize(None)
        table = table.asfreq(HOUR).rename_axis(index="time", columns="site")
        columns[name] = table.stack(future_stack=True)
    return pd.DataFrame(columns).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--days", type=int, default=60)
    parser.add_argument("--out", type=Path, default=Path("chronos.csv"))
    arguments = parser.parse_args()

    from chronos import Chronos2Pipeline

    pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2")
    data, days = read_long(arguments.folder), []
    end = (data["time"].max() + HOUR).normalize()
    for day in pd.date_range(end=end - DAY, periods=arguments.days):
        gate = day - GATE_TO_DAY
        past = data[data["time"].between(gate - CONTEXT, gate, inclusive="left")]
        future = data[data["time"].between(gate, day + DAY, inclusive="left")]
        found = pipeline.predict_df(
            past,
            future.drop(columns="actual"),
            id_column="site",
            timestamp_column="time",
            target="actual",
            prediction_length=(GATE_TO_DAY + DAY) // HOUR,
            quantile_levels=LEVELS,
        )
        days.append(found[found["time"] >= day].assign(issue_time=gate))
    table = pd.concat(days).set_index(["issue_time", "time", "site"])[list(map(str, LEVELS))]
    first_stamp = pd.read_csv(arguments.folder / "actual.csv", nrows=1).iloc[0, 0]
    zone = "Z" if pd.Timestamp(first_stamp).tz else ""
    table.add_prefix("q").to_csv(arguments.out, date_format=f"%Y-%m-%dT%H:%M{zone}")


if __name__ == "__main__":
    main()
