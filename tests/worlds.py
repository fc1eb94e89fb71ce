"""Small mosaik worlds that the simulators' tests share."""

from dataclasses import replace

import mosaik
import numpy as np
import pandas as pd
from support import with_gaps, write_wind

import mosaik_digmm as digmm

WIND = with_gaps(digmm.synthetic_wind(3, 140, seed=7, rating_mw=3.0), 0.02)
SCHEME = {"history_hours": 100, "lead_hours": 4}
FIRST = 103
SERIES = ("P_actual[MW]", "P_forecast[MW]", "P_forecast_ahead[MW]")


def new_world(config=None, time_resolution=3600):
    config = digmm.sim_config() | (config or {})
    return mosaik.World(
        config, time_resolution=time_resolution, skip_greetings=True, configure_logging=False
    )


def add_fleet(world, attrs=SERIES, wind=WIND, start_hour=0, **scheme):
    source = world.start("Wind", start_hour=start_hour, step_minutes=wind.step_minutes)
    simulator, pairs = world.start("DWG", **SCHEME | scheme), []
    for site in wind.sites:
        series = {
            "actual_mw": wind.actual_mw[site].tolist(),
            "forecast_mw": wind.forecast_mw[site].tolist(),
        }
        pairs.append((source.Site(site=site, **series), simulator.DWG(site=site, rating_mw=3.0)))
        world.connect(*pairs[-1], *attrs)
    return simulator, *zip(*pairs, strict=True)


def record(world, wanted, until, **params):
    """Run, and return {attribute: one list of values per step} for (entities, attributes) pairs."""
    simulator = world.start("Recorder", **params)
    recorder = simulator.Recorder()
    for entities, *attrs in wanted:
        for entity in entities:
            world.connect(entity, recorder, *attrs)
    world.run(until=until, print_progress=False)
    found = {}
    for row in simulator.records():
        for attr in row.keys() - {"hour", "source"}:
            found.setdefault(attr, {}).setdefault(row["hour"], []).append(row[attr])
    return {attr: list(by_hour.values()) for attr, by_hour in found.items()}


def schedule(world, dwgs, **rule):
    reserves = (simulator := world.start("Reserve", **rule)).Reserve.create(len(dwgs))
    for dwg, reserve in zip(dwgs, reserves, strict=True):
        world.connect(dwg, reserve, "distribution")
    return simulator, reserves


def mixed(wind, quiet_from):
    """Wind, sun and load with flags. The first is rated 0 for 3 hours from step `quiet_from`."""
    (park, roofs, town), times = wind.sites, wind.actual_mw.index
    factors = pd.DataFrame(1.0, times, wind.sites)
    factors[roofs] = np.sin((times.hour - 6) / 12 * np.pi).to_numpy().clip(0).round(3)
    actual, forecast = (frame * factors for frame in (wind.actual_mw, wind.forecast_mw))
    actual[town], forecast[town] = 2.8 + actual[town] / 2, 2.8 + forecast[town] / 2
    ratings = pd.DataFrame(3.0, times, [park, roofs])
    ratings.iloc[10:, 1] = 3.5
    ratings.iloc[quiet_from:, 0] = 4.0
    ratings.iloc[quiet_from : quiet_from + 180 // wind.step_minutes, 0] = 0.0
    flags = pd.DataFrame({park: np.arange(len(times)) % 7 == 3}, times)
    actual[park] *= np.where(flags[park], 0.3, 1.0) * (ratings[park] > 0)
    kinds = {roofs: "solar", town: "load"}
    return replace(
        wind,
        actual_mw=actual,
        forecast_mw=forecast,
        kinds=kinds,
        rating_series_mw=ratings,
        curtailed=flags,
    )


def write_fleet(folder, wind):
    """Add kinds, ratings and flags to the files in `folder`. Return read_wind's files."""
    table = pd.DataFrame({"capacity_mw": wind.rating_mw, "kind": wind.kinds})
    table.to_csv(folder / "sites.csv", index_label="site")
    wind.rating_series_mw.to_csv(folder / "ratings.csv")
    wind.curtailed.astype(int).to_csv(folder / "curtailed.csv")
    names = "actual", "forecast", "sites", "ratings", "curtailed"
    return {name: str(folder / f"{name}.csv") for name in names}


def brussels_wind(last_day="2024-03-31", sites=2):
    """Four days in quarter-hours. By default the last has 23 hours."""
    days = pd.date_range(end=pd.Timestamp(last_day) + pd.Timedelta(days=1), periods=5)
    ends = days[[0, -1]].tz_localize("Europe/Brussels").tz_convert("UTC")
    times = pd.date_range(*ends, freq="15min", inclusive="left", name="time")
    wind = digmm.synthetic_wind(sites, len(times) // 4, seed=5, rating_mw=3.0, step_minutes=15)
    frames = (frame.set_axis(times) for frame in (wind.actual_mw, wind.forecast_mw))
    return digmm.WindData(*frames, wind.rating_mw)


def write_issues(folder, wind):
    """Each day is forecast twice before its gate, and again after it. Return read_wind's files."""
    write_wind(folder, wind)
    days, issues = wind.forecast_mw.index.tz_convert("Europe/Brussels").normalize(), []
    for hours, factor in ((40, 0.7), (18, 0.9), (-6, 1.0)):
        issued = (days - pd.Timedelta(hours=hours)).tz_convert("UTC").rename("issue_time")
        issues.append((wind.forecast_mw * factor).round(4).set_index(issued, append=True))
    pd.concat(issues).to_csv(folder / "forecast.csv")
    return {kind: str(folder / f"{kind}.csv") for kind in ("actual", "forecast", "sites")}


def assert_delivered(distributions, errors):
    """Step by step and in one run, only the rounding differs."""
    delivered = digmm.ErrorDistribution.from_dict(distributions)
    np.testing.assert_allclose(delivered.knots_mw, errors.knots_mw, atol=1e-8)
    np.testing.assert_allclose(delivered.forecast_mw, errors.forecast_mw, atol=1e-12)
