"""Providers on a feeder, checked hour by hour with plain `runpp`, and the time that they add.

    digmm script benchmark_providers [--only NAME]

The wind is the demo's, and the providers are made up. Needs the 'simbench' extra.
"""

import argparse
import copy
import runpy
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

import mosaik_digmm as digmm
from mosaik_digmm.scenario.loading import ScenarioFile

GRID_BENCHMARK = runpy.run_path(str(Path(__file__).with_name("benchmark_grid.py")))
HEADER = "provider,bus,up_mw,down_mw,capacity_price,activation_price,energy_mwh\n"
CIGRE = {"network": "create_cigre_network_mv", "buses": [5, 9, 14], "load_scale": 0.6}
RURAL, SEMI_URBAN = (
    GRID_BENCHMARK["GRIDS"][name] | {"follow_fleet": []} for name in ("rural", "semi-urban")
)
DAY_AHEAD = {"gate": "11:00", "prices.activation": 30}
CASES = {
    "CIGRE, a CHP unit": (CIGRE, 2.5, "chp,11,10,10,5,0,\n", {"lead": 1}),
    "rural, two batteries": (RURAL, 1.5, "a,15,4,4,3,0,32\nb,66,4,4,4,0,32\n", DAY_AHEAD),
    "semi-urban, two batteries": (
        SEMI_URBAN,
        1.2,
        "a,25,4,4,3,0,32\nb,100,4,4,4,0,32\n",
        DAY_AHEAD,
    ),
}


def scenario(folder: Path, grid: dict[str, Any], rating_mw: float, rows: str) -> tuple[Path, Any]:
    (path := folder / "study.toml").write_text('[data]\nsource = "rts"\n')
    settings = {"grid": grid, "site_count": len(grid["buses"]), "ratings_mw": rating_mw}
    if rows:
        (folder / "providers.csv").write_text(HEADER + rows)
        settings["providers.file"] = "providers.csv"
    return path, settings | {"screen": False}


def hours_beyond(path: Path, settings: Any, results: digmm.Results, column: str) -> int:
    """With the providers' `column`, and what they trade to restore their charge."""
    study = ScenarioFile.read(path).study(settings)
    assert study.feeder
    assert study.providers
    assert results.provision is not None
    net = copy.deepcopy(study.feeder.net)
    profiles = GRID_BENCHMARK["absolute_profiles"](net, study.times)
    net.pop("profiles", None)
    net.load["scaling"] *= study.load_scale
    added = pp.create_sgens(net, [*study.feeder.buses.values(), *study.providers.buses], 0.0)
    provided_mw = (results.provision[column] + results.provision["recharge_mw"]).to_numpy()
    wind_mw = study.wind.actual_mw.loc[study.times].to_numpy()
    count = 0
    for row, infeed_mw in enumerate(np.hstack([wind_mw, provided_mw.reshape(len(wind_mw), -1)])):
        for (table, key), values in profiles.items():
            net[table].loc[values.columns, key] = values.iloc[row].to_numpy()
        net.sgen.loc[added, "p_mw"] = infeed_mw
        pp.runpp(net)
        vm_pu = net.res_bus.vm_pu
        loading = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
        count += (
            vm_pu.max() > (study.feeder.vm_max_pu or 1.05) or vm_pu.min() < 0.95 or loading > 100
        )
    return count


def delivery(folder: Path) -> None:
    for name, (grid, rating_mw, rows, market) in CASES.items():
        path, settings = scenario(folder, grid, rating_mw, rows)
        settings |= market | {"run.hours": 740}
        results = digmm.run_scenario(path, settings)
        unchecked = digmm.run_scenario(path, settings | {"providers.risk": 1.0})
        found = results.summary["providers"]
        print(
            f"{name}: hours beyond a limit {hours_beyond(path, settings, results, 'delivered_mw')}"
            f" (without activation {results.summary['grid']['hours_beyond_without_activation']}, "
            f"unchecked {hours_beyond(path, settings, unchecked, 'called_mw')}); placed "
            f"{found['share_up']:.1%} up, {found['share_down']:.1%} down; delivered "
            f"{found['delivered_share']:.2%}; cost "
            f"{results.summary['pool']['cost'] / found['pool_without']['cost']:.2f} of outside",
            flush=True,
        )


def energy(folder: Path) -> None:
    """On how many days a battery of two hours fails a call, with no grid."""
    columns = HEADER.strip().split(",")
    table = pd.DataFrame([["battery", None, 2, 2, 3, 0, 4]], columns=columns)
    wind = digmm.rts_wind().scaled(dict.fromkeys(digmm.rts_wind().sites, 2.0))
    timings: list[dict[str, Any]] = [{"lead_hours": 1}, {"lead_hours": 24}, {"gate": "11:00"}]
    for timing in timings:
        results = digmm.backtest(wind, providers=table, screen=False, **timing)
        rows = results.provision
        assert rows is not None
        missed_mw = (rows["called_mw"] - rows["delivered_mw"]).groupby(rows["time"].dt.date)
        found, pool = results.summary["providers"], results.summary["pool"]
        print(
            f"{timing}: enough on {(missed_mw.max() < 1e-6).mean():.1%} of days up, "
            f"{(missed_mw.min() > -1e-6).mean():.1%} down; awarded {found['up_mw']:.2f} and "
            f"{found['down_mw']:.2f} MW; delivered {found['delivered_share']:.1%}; the pool covers "
            f"{pool['coverage_both']:.1%} for {found['pool_without']['coverage_both']:.1%}",
            flush=True,
        )


def speed(folder: Path) -> None:
    buses = [10, 15, 25, 40, 47, 55, 66, 75, 85, 90]
    rows = [
        f"p{bus},{bus},0.5,0.5,{2 + n / 2},{n},{2 if n % 2 else ''}\n"
        for n, bus in enumerate(buses)
    ]
    seconds = []
    for hours, table in (
        (24, "".join(rows)),
        (None, ""),
        (None, "".join(rows)),
    ):  # first to compile
        path, settings = scenario(folder, RURAL, 1.5, table)
        start = time.process_time()
        results = digmm.run_scenario(path, settings | {"history": 0, "run.hours": hours})
        seconds.append(time.process_time() - start)
    print(
        f"{results.summary['hours']:,} hours: {seconds[1]:.0f} s without providers and "
        f"{seconds[2]:.0f} s with ten, or {seconds[2] / seconds[1]:.2f} times as long"
    )


def main() -> None:
    parts = {part.__name__: part for part in (delivery, energy, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", action="append", choices=parts)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.only or parts:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
