"""Three DWGs on a feeder, wired by hand: a start for your own mosaik world."""

import mosaik
import pandas as pd

import mosaik_digmm as digmm

HISTORY_HOURS, HOURS = 500, 24
BUSES = [5, 9, 14]

wind = digmm.synthetic_wind(len(BUSES), HISTORY_HOURS + HOURS, rating_mw=2.0)
config = digmm.sim_config() | {"Grid": {"python": "mosaik_components.pandapower:Simulator"}}

with mosaik.World(config, time_resolution=3600, skip_greetings=True) as world:
    source = world.start("Wind", start_hour=HISTORY_HOURS)
    mps = world.start("DWG", graph="ring", lead_hours=1, history_hours=HISTORY_HOURS)
    scheduler = world.start("Reserve", reliability=0.975)
    grid = world.start("Grid", step_size=1).Grid(network_function="create_cigre_network_mv")
    recording = world.start("Recorder")
    recorder = recording.Recorder()
    buses = {entity.eid: entity for entity in grid.children}

    for site, bus in zip(wind.sites, BUSES, strict=True):
        actual, forecast = wind.actual_mw[site].tolist(), wind.forecast_mw[site].tolist()
        series = source.Site(site=site, actual_mw=actual, forecast_mw=forecast)
        dwg = mps.DWG(
            site=site,
            rating_mw=wind.rating_mw[site],
            history_actual_mw=actual[:HISTORY_HOURS],
            history_forecast_mw=forecast,
        )
        reserve = scheduler.Reserve()
        world.connect(series, dwg, "P_actual[MW]", "P_forecast[MW]", "P_forecast_ahead[MW]")
        world.connect(dwg, buses[f"Bus-{bus}"], "P_gen[MW]")
        world.connect(dwg, reserve, "distribution")
        world.connect(reserve, recorder, "reserve_up[MW]", "reserve_down[MW]")
        world.connect(buses[f"Bus-{bus}"], recorder, "Vm[pu]")

    world.run(until=HOURS, print_progress=False)
    records = pd.DataFrame(recording.records())

print(records.drop(columns="hour").groupby("source").mean().round(3).to_string(na_rep=""))
