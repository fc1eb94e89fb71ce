"""A world in quarter-hours with stock mosaik-csv and mosaik-pv, where a battery acts on the bids.

It needs: pip install mosaik-csv mosaik-pv
"""

import tempfile
from pathlib import Path
from typing import Any

import mosaik
import mosaik_api_v3
import numpy as np
import pandas as pd

import mosaik_digmm as digmm

STEP_SECONDS, PER_HOUR = 900, 4
HISTORY_HOURS, HOURS, SHIFT_HOURS = 240, 24, 48
WIND_BUSES, PV_BUS, BATTERY_BUS = [5, 9, 14], 7, 2


class Battery(mosaik_api_v3.Simulator):
    """It sells the pool's up reserve, and charges until it can give the largest bid for 2 h."""

    CHARGE_MW, BACKED_HOURS = 0.5, 2

    def __init__(self) -> None:
        attrs = ["bids_up[MW]", "P_load[MW]", "energy[MWh]"]
        models = {"Battery": {"public": True, "params": [], "attrs": attrs}}
        super().__init__({"type": "time-based", "models": models})
        self.energy_mwh = self.power_mw = 0.0

    def create(self, num: int, model: str) -> list[dict[str, str]]:
        return [{"eid": "Battery", "type": model}]

    def step(self, time: int, inputs: dict[str, Any], max_advance: int) -> int:
        (bids_mw,) = inputs["Battery"]["bids_up[MW]"].values()
        wanted_mwh = self.BACKED_HOURS * max(filter(None, bids_mw or ()), default=0)
        self.power_mw = min(max(wanted_mwh - self.energy_mwh, 0) * PER_HOUR, self.CHARGE_MW)
        self.energy_mwh += self.power_mw / PER_HOUR
        return time + STEP_SECONDS

    def get_data(self, outputs: dict[str, list[str]]) -> dict[str, Any]:
        return {"Battery": {"P_load[MW]": self.power_mw, "energy[MWh]": self.energy_mwh}}


wind = digmm.synthetic_wind(
    3, HISTORY_HOURS + HOURS + 2 * SHIFT_HOURS, seed=7, rating_mw=5, step_minutes=15
)
times, first = wind.actual_mw.index, HISTORY_HOURS * PER_HOUR
start = str(times[first])
sun = pd.DataFrame({"DNI": 800 * np.sin((times.hour - 8) / 8 * np.pi).to_numpy().clip(0)}, times)

config = digmm.sim_config() | {
    "CSV": {"python": "mosaik_csv:CSV"},
    "PV": {"python": "mosaik_components.pv.pvsimulator:PVSimulator"},
    "Writer": {"python": "mosaik_csv_writer:CSVWriter"},
}

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    with mosaik.World(config, skip_greetings=True) as world:

        def from_csv(label: str, table: pd.DataFrame, sim_start: object) -> Any:
            table.to_csv(path := folder / f"{label}.csv")
            return world.start("CSV", label, sim_start=str(sim_start), datafile=path).Data()

        actual = from_csv("actual", wind.actual_mw, start)
        # mosaik-csv cannot look ahead, so the forecasts' source runs ahead of the world.
        forecast = from_csv("forecast", wind.forecast_mw, times[first + SHIFT_HOURS * PER_HOUR])

        clock = {"step_size": STEP_SECONDS, "gate": "11:00", "start_time": start}
        mps = world.start(
            "DWG", "MPs", history_hours=192, forecast_shift_hours=SHIFT_HOURS, **clock
        )
        scheduler = world.start("Reserve", "Scheduler", block_hours=4, **clock)
        grid = world.start("Grid", "Grid", step_size=STEP_SECONDS).Grid(
            network_function="create_cigre_network_mv"
        )
        buses = {entity.eid: entity for entity in grid.children}
        writing = world.start("Writer", start_date=start, output_file=folder / "results.csv")
        writer = writing.CSVWriter()

        for site, bus in zip(wind.sites, WIND_BUSES, strict=True):
            dwg = mps.DWG(
                site=site,
                rating_mw=wind.rating_mw[site],
                history_actual_mw=wind.actual_mw[site].tolist()[:first],
                history_forecast_mw=wind.forecast_mw[site].tolist()[
                    : first + SHIFT_HOURS * PER_HOUR
                ],
            )
            world.connect(actual, dwg, (site, "P_actual[MW]"))
            world.connect(forecast, dwg, (site, "P_forecast[MW]"))
            world.connect(dwg, buses[f"Bus-{bus}"], "P_gen[MW]")

        panels = world.start("PV", "Sun", start_date=start, step_size=STEP_SECONDS)
        pv = panels.PV(latitude=50.8, area=10_000, efficiency=0.2, el_tilt=35, az_tilt=0)
        world.connect(from_csv("sun", sun, start), pv, ("DNI", "DNI[W/m2]"))
        world.connect(pv, buses[f"Bus-{PV_BUS}"], ("P[MW]", "P_gen[MW]"))

        pool = scheduler.PoolReserve()
        battery = world.start(mosaik.starters.PythonStarter(Battery), "Store").Battery()
        world.connect(mps.Pool(), pool, "distribution", "day_ahead")
        world.connect(pool, battery, "bids_up[MW]")
        world.connect(battery, buses[f"Bus-{BATTERY_BUS}"], "P_load[MW]")

        world.connect(pv, writer, "P[MW]")
        world.connect(pool, writer, "bid_up[MW]", "bids_start")
        world.connect(battery, writer, "energy[MWh]")
        world.connect(grid, writer, "Vm_max[pu]")
        for bus in (*WIND_BUSES, PV_BUS, BATTERY_BUS):
            world.connect(buses[f"Bus-{bus}"], writer, "P[MW]")
        world.run(until=HOURS * 3600, print_progress=False)

    results = pd.read_csv(folder / "results.csv", index_col="date")

print(results.describe().T[["mean", "min", "max"]].round(3).to_string())
