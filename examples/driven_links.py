"""Four MPs on a ring whose links are driven from outside, as by a network simulator."""

import mosaik
import pandas as pd

import mosaik_digmm as digmm

HISTORY_HOURS, HOURS = 200, 6

wind = digmm.synthetic_wind(4, HISTORY_HOURS + HOURS)
a, b, c, d = wind.sites
# By hour. The first link gets slow, and then the first site loses one link and the other.
driven = {
    (a, b): {"delay[s]": [0.05, 2, 10, 0.05, 0.05, 0.05], "up": [1, 1, 1, 0, 0, 1]},
    (a, d): {"up": [1, 1, 1, 1, 0, 1]},
}

with mosaik.World(digmm.sim_config(), time_resolution=3600, skip_greetings=True) as world:
    source = world.start("Wind", start_hour=HISTORY_HOURS)
    network = world.start("Wind")  # your network simulator goes here
    faults = {"delay_seconds": 0.05, "deadline_seconds": 30}
    mps = world.start("DWG", graph="ring", lead_hours=1, history_hours=HISTORY_HOURS, faults=faults)
    recording = world.start("Recorder")
    recorder = recording.Recorder()

    for site in wind.sites:
        actual, forecast = wind.actual_mw[site].tolist(), wind.forecast_mw[site].tolist()
        series = source.Site(site=site, actual_mw=actual, forecast_mw=forecast)
        dwg = mps.DWG(
            site=site,
            rating_mw=wind.rating_mw[site],
            history_actual_mw=actual[:HISTORY_HOURS],
            history_forecast_mw=forecast,
        )
        world.connect(series, dwg, "P_actual[MW]", "P_forecast[MW]", "P_forecast_ahead[MW]")
        world.connect(dwg, recorder, "degraded")

    for ends, inputs in driven.items():
        link = mps.Link(sites=ends)
        for attr, values in inputs.items():
            world.connect(network.Profile(values=values), link, ("value", attr))
        world.connect(link, recorder, "traffic[B]")

    world.run(until=HOURS, print_progress=False)
    records = pd.DataFrame(recording.records())

degraded = records.dropna(subset="degraded").pivot(index="source", columns="hour")["degraded"]
traffic = records.dropna(subset="traffic[B]").pivot(index="source", columns="hour")["traffic[B]"]
print(degraded.to_string(), traffic.to_string(), sep="\n\n")
