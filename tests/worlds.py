"""Small mosaik worlds that the simulators' tests share."""

import mosaik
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


def spring_wind():
    """Six days of Brussels in quarter-hours. The fifth has 23 hours."""
    wind = digmm.synthetic_wind(2, 143, seed=5, rating_mw=3.0, step_minutes=15)
    times = pd.date_range("2024-03-26 23:00", periods=572, freq="15min", tz="UTC", name="time")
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
