"""Small mosaik worlds that the simulators' tests share."""

import mosaik
from support import with_gaps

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
    source = world.start("Wind", start_hour=start_hour)
    simulator, pairs = world.start("DWG", **SCHEME | scheme), []
    for site in wind.sites:
        series = {
            "actual_mw": wind.actual_mw[site].tolist(),
            "forecast_mw": wind.forecast_mw[site].tolist(),
        }
        pairs.append((source.Site(site=site, **series), simulator.DWG(site=site, rating_mw=3.0)))
        world.connect(*pairs[-1], *attrs)
    return simulator, *zip(*pairs, strict=True)


def record(world, wanted, until):
    """Run, and return {attribute: one list of values per hour} for (entities, attributes) pairs."""
    simulator = world.start("Recorder")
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
