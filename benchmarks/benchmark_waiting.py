"""What users wait for, as ratios. Both sides of each are measured in this one run.

    digmm script benchmark_waiting [FOLDER [SHORT_FOLDER]] [--only NAME]

FOLDER is a year of hours, and SHORT_FOLDER a shorter set for the first start. By default both are
synthetic. Needs the 'benchmark' and 'simbench' extras.
"""

import argparse
import contextlib
import os
import pkgutil
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import mosaik
import numpy as np
import pandas as pd
import psutil
from threadpoolctl import threadpool_limits

import mosaik_digmm as digmm
from mosaik_digmm.scenario.loading import ScenarioFile, read_folder

STOCK = {"Stock": {"python": "mosaik_components.pandapower:Simulator"}}
TURNS = 3  # of each side, for the ratios that take only seconds
RURAL = "1-MV-rural--0-sw"
YEAR = f"""
[data]
source = "synthetic"
ratings_mw = 1.0
[scheme]
step_minutes = 15
[grid]
simbench = "{RURAL}"
buses = [15, 25, 35, 40, 50, 66, 75, 85, 90]
vm_max_pu = 1.07
[run]
hours = 8760
"""
DAILY = """
[data]
folder = "."
[scheme]
step_minutes = 15
gate = "11:00"
"""


def say(what: str, ratio: float, detail: str) -> None:
    print(f"{what:52}{ratio:>8.2f}   {detail}", flush=True)


def command(*words: object, **variables: str) -> tuple[float, float]:
    """The seconds and the peak GB of digmm, with as many BLAS threads as a user gets."""
    own = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    own["PYTHONPATH"] = str(Path(digmm.__file__).parents[1])
    shutil.rmtree("out", ignore_errors=True)
    line = [sys.executable, "-m", "mosaik_digmm", *map(str, words), "--out", "out"]
    start = time.perf_counter()
    with Path("log.txt").open("w") as log:
        process = subprocess.Popen(line, env=own | variables, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(Path("log.txt").read_text())
    return time.perf_counter() - start, usage.ru_maxrss / 1e6


def written(name: str, wind: digmm.WindData) -> Path:
    (folder := Path(name).resolve()).mkdir(exist_ok=True)
    wind.actual_mw.round(4).to_csv(folder / "actual.csv")
    wind.forecast_mw.round(4).to_csv(folder / "forecast.csv")
    wind.rating_mw.to_csv(folder / "sites.csv", index_label="site")
    return folder


def grid_steps(name: str, buses: list[int], steps: int, **network: Any) -> tuple[float, np.ndarray]:
    """The median seconds of a step with its outputs, in a world that records each bus and line."""
    config, marks = digmm.sim_config() | STOCK, []
    with mosaik.World(config, skip_greetings=True, configure_logging=False) as world:
        source, sink = (world.start(one, step_size=900) for one in ("Wind", "Recorder"))
        simulator = world.start(name, name, step_size=900)
        entities = {one.eid: one for one in simulator.Grid(**network).children}
        for number, bus in enumerate(buses):
            profile = source.Profile(values=np.random.default_rng(number).uniform(0, 2, steps))
            world.connect(profile, entities[f"Bus-{bus}"], ("value", "P_gen[MW]"))
        recorder, attrs = sink.Recorder(), {"Bus": "Vm[pu]", "Line": "loading[%]"}
        for entity in entities.values():
            if entity.type in attrs:
                world.connect(entity, recorder, attrs[entity.type])
        grid = pkgutil.resolve_name(config[name]["python"])
        methods = {method: timed(getattr(grid, method), marks) for method in ("step", "get_data")}
        with mock.patch.multiple(grid, **methods):
            world.run(900 * steps, print_progress=False)
        voltages = [row["Vm[pu]"] for row in sink.records() if "Vm[pu]" in row]
    return float(np.median(np.reshape(marks, (-1, 2)).sum(axis=1))), np.array(voltages, float)


def timed(method: Any, marks: list[float]) -> Any:
    def call(*arguments: Any, **more: Any) -> Any:
        start = time.perf_counter()
        found = method(*arguments, **more)
        marks.append(time.perf_counter() - start)
        return found

    return call


def grid_step(_: argparse.Namespace) -> None:
    feeder = ScenarioFile.read("demo").study().feeder
    (ours, own_pu), (stock, stock_pu) = (
        grid_steps(name, list(feeder.buses.values()), 200, net=feeder.net)
        for name in ("Grid", "Stock")
    )
    detail = (
        f"{1e3 * ours:.1f} ms against {1e3 * stock:.0f}; {np.abs(own_pu - stock_pu).max():.0e} p.u."
    )
    say("The stock adapter's step / Grid's", stock / ours, detail)


def year(_: argparse.Namespace) -> None:
    """The adapter's side is the median of 100 steps, times the year's."""
    Path("year.toml").write_text(YEAR)
    stock = 35_040 * grid_steps("Stock", [15], 100, simbench=RURAL)[0]
    ours, gigabytes = command("run", "year.toml")
    detail = f"{ours:.0f} s and {gigabytes:.1f} GB against {stock:.0f} s"
    say("A year in mosaik / the stock adapter's flows", ours / stock, detail)


def first_start(arguments: argparse.Namespace) -> None:
    words, cache = ("backtest", "--data", arguments.short_folder), tempfile.mkdtemp(dir=".")
    first, second = (command(*words, NUMBA_CACHE_DIR=cache)[0] for _turn in range(2))
    say("A first backtest, which compiles / the next", first / second, f"{first:.0f} s")


def demo(_: argparse.Namespace) -> None:
    ours = min(command("demo")[0] for _turn in range(2))  # the first may compile
    say("digmm demo / its backtest", ours / command("backtest", "battery")[0], f"{ours:.0f} s")


def rival(arguments: argparse.Namespace) -> None:
    accuracy = runpy.run_path(str(Path(__file__).with_name("benchmark_accuracy.py")))
    case, seconds = accuracy["Case"](read_folder(arguments.folder), lead_hours=24), []
    with threadpool_limits(1):
        accuracy["ours"](case)  # loads the compiled code
        for method in ("ours", "trees") * TURNS:
            timed(accuracy[method], seconds)(case)
    ours, trees = np.median(np.reshape(seconds, (TURNS, 2)), axis=0)
    detail = f"{trees:.1f} s against {ours:.2f} s"
    say("The tuned trees' year / the default model's", trees / ours, detail)
    whole = min(command("backtest", "--data", arguments.folder)[0] for _turn in range(TURNS))
    say("digmm backtest / the trees alone", whole / trees, f"{whole:.1f} s")


@contextlib.contextmanager
def every_core_busy() -> Iterator[None]:
    spin = [sys.executable, "-c", "while True: pass"]
    others = [subprocess.Popen(spin) for _ in psutil.Process().cpu_affinity()]
    try:
        yield
    finally:
        for other in others:
            other.kill()
            other.wait()


def busy(_: argparse.Namespace) -> None:
    for words in (("hosting", "demo"), ("sweep", "demo", "--vary", "lead=1,24")):
        idle = command(*words)[0]
        with every_core_busy():
            crowded = command(*words)[0]
        say(
            f"{words[0]} on a busy machine / an idle one",
            crowded / idle,
            f"{crowded:.0f} s against {idle:.0f} s",
        )


def length(_: argparse.Namespace) -> None:
    seconds: list[float] = []
    for hours in (300, 2000, 20_000):  # the first loads the compiled code
        timed(digmm.backtest, seconds)(digmm.synthetic_wind(4, hours), history_hours=hours // 10)
    say("Ten times the steps", seconds[2] / seconds[1], f"{seconds[2]:.1f} s")


def memory(_: argparse.Namespace) -> None:
    folder = written("large", digmm.synthetic_wind(50, 2 * 8760, step_minutes=15))
    seconds, gigabytes = command("backtest", "--data", folder, "--step", 15, "--model", "private")
    say("GB for two years of quarter-hours at 50 sites", gigabytes, f"private, {seconds:.0f} s")


def daily(_: argparse.Namespace) -> None:
    """Reading the files is left out of both sides."""
    wind = digmm.synthetic_wind(50, 2 * 8760, step_minutes=15)
    Path("daily.toml").write_text(DAILY)
    seconds: list[float] = []
    with mock.patch("mosaik_digmm.scenario.loading.load_wind", return_value=(wind, {})):
        for day in wind.actual_mw.index[[60 * 96, 61 * 96, -2 * 96, -96]]:
            timed(digmm.bid, seconds)("daily.toml", day=day, out="bids")
    timed(digmm.backtest, seconds)(wind, gate="11:00", out="backtest")
    _first, young, _catching_up, old, whole = seconds
    say(
        "A day's bids for 50 sites / their backtest",
        old / whole,
        f"{old:.1f} s against {whole:.0f} s",
    )
    say("The same after two years / after two months", old / young, f"against {young:.1f} s")


def units(arguments: argparse.Namespace) -> None:
    rng, wind, seconds = np.random.default_rng(0), read_folder(arguments.folder), []
    table = pd.DataFrame({"unit": range(200), "capacity_mw": rng.uniform(5, 100, 200)})
    table = table.assign(trips_per_year=8.0, trip_hours=4.0)
    for given in (None, table) * TURNS:
        timed(digmm.backtest, seconds)(wind, units=given, out=tempfile.mkdtemp(dir="."))
    without, with_units = np.min(np.reshape(seconds, (TURNS, 2)), axis=0)
    say(
        "A backtest with 200 synthetic units / without", with_units / without, f"{with_units:.1f} s"
    )


def main() -> None:
    parts = {
        one.__name__: one
        for one in (grid_step, first_start, demo, year, rival, busy, length, memory, daily, units)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("folder", "short_folder"):
        parser.add_argument(name, nargs="?", type=lambda text: Path(text).resolve())
    parser.add_argument("--only", action="append", choices=parts)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        arguments.folder = arguments.folder or written("year", digmm.synthetic_wind(17, 8760))
        arguments.short_folder = arguments.short_folder or written(
            "short", digmm.synthetic_wind(11, 2136)
        )
        for name in arguments.only or parts:
            parts[name](arguments)


if __name__ == "__main__":
    main()
