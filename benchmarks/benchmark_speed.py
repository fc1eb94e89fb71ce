"""Speed and memory as ratios, each side measured in this one run, on one thread.

    digmm script benchmark_speed [FOLDER] [--only NAME]

The first nine sites of FOLDER serve where nine are called for; all else is synthetic. "One refit"
is scikit-learn's GaussianMixture with 5 components on 1,920 hours of those nine. Needs the
'benchmark' extra.
"""

import argparse
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import mosaik_digmm as digmm
from mosaik_digmm.errors import import_extra
from mosaik_digmm.scenario.loading import ScenarioFile, read_folder

HISTORY, HOP_SECONDS = 960, 0.05
PAPER = {"model": "paper", "mixture": {"components": 5, "max_components": 5}}


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The best of some runs: the others were disturbed."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def say(what: str, ratio: float, detail: str) -> None:
    print(f"{what:58} {ratio:>9,.{0 if ratio > 50 else 2}f}   {detail}", flush=True)


def samples(wind: digmm.WindData) -> np.ndarray:
    """(hour, site, power and forecast) in p.u."""
    both = np.stack([wind.actual_mw / wind.rating_mw, wind.forecast_mw / wind.rating_mw], axis=2)
    return both.clip(0, 1)


def refit_seconds(wind: digmm.WindData, hours: int, seeds: int = 9) -> float:
    """The median over starts, which differ in how many iterations they take."""
    mixture = import_extra("sklearn.mixture", "benchmark", "The refit").GaussianMixture
    rows = samples(wind).reshape(len(wind.actual_mw), -1)
    rows = rows[np.isfinite(rows).all(axis=1)][:hours]
    fits = (mixture(5, random_state=seed) for seed in range(seeds))
    return float(np.median([seconds(lambda fit=fit: fit.fit(rows), 1) for fit in fits]))


def started(wind: digmm.WindData, hours: int, **settings: object) -> digmm.Scheme:
    scheme = digmm.Scheme(wind.rating_mw, lead_hours=1, **settings)
    scheme.run(wind.forecast_mw.to_numpy()[:hours], wind.actual_mw.to_numpy()[:hours])
    return scheme


def hour_seconds(scheme: digmm.Scheme, wind: digmm.WindData, hours: int = 200) -> float:
    """A whole hour: learning, quantiles for every site, and the pool."""
    forecast, actual = wind.forecast_mw.to_numpy()[-hours:], wind.actual_mw.to_numpy()[-hours:]
    return seconds(lambda: scheme.run(forecast, actual), 5) / hours


def step_seconds(scheme: digmm.Scheme, wind: digmm.WindData, hours: int = 96) -> float:
    """The same by one call of `step` for each hour, as in mosaik."""
    forecast, actual = wind.forecast_mw.to_numpy()[-hours:], wind.actual_mw.to_numpy()[-hours:]

    def steps() -> None:
        for hour in range(hours):
            scheme.step(forecast[hour], actual[hour], forecast[hour + 1 :])

    return seconds(steps, 5) / hours


def algorithm_seconds(scheme: digmm.Scheme, wind: digmm.WindData) -> float:
    """Algorithms 1 and 2 alone: update, derivation and their consensus."""
    joint, hours = scheme._fleet.model.joint, samples(wind)[-500:]
    forecasts = hours[..., 1]

    def both() -> None:
        for sample, given in zip(hours, forecasts, strict=True):
            joint.update(sample)
            joint.derive(given)

    return seconds(both, 5) / len(hours)


def state_bytes(scheme: digmm.Scheme) -> int:
    return sum(array.nbytes for array in scheme._fleet.snapshot().arrays.values())


def paper(nine: digmm.WindData) -> None:
    refit = refit_seconds(nine, 2 * HISTORY)
    for consensus, copies in (("tree", "one copy"), ("average", "nine copies")):
        scheme = started(nine, HISTORY + 1, consensus=consensus, **PAPER)
        timers = {"algorithms": algorithm_seconds, "whole hour": hour_seconds, "step": step_seconds}
        for what, timer in timers.items():
            hour = timer(scheme, nine)
            detail = f"{hour * 1e6:.0f} us against {refit * 1e3:.0f} ms, {copies}"
            say(f"One refit / paper, 9 MPs, {consensus}, {what}", refit / hour, detail)


def quarter_hours(_: digmm.WindData) -> None:
    """A year's whole backtest, without files, at the default lead and behind a gate."""
    winds = [digmm.synthetic_wind(9, 8760, step_minutes=minutes) for minutes in (60, 15)]
    digmm.backtest(digmm.synthetic_wind(9, 200), history_hours=100)  # loads the compiled code
    for timing in ({"lead_hours": 24}, {"gate": "11:00"}):
        work = [partial(digmm.backtest, wind, **timing) for wind in winds]
        times, peaks = [seconds(one, 1) for one in work], []
        for one in work:
            tracemalloc.start()
            one()
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        detail = f"memory {peaks[1] / peaks[0]:.2f}, {times[1]:.1f} s"
        say(
            f"A year of quarter-hours / of hours, {next(iter(timing))}", times[1] / times[0], detail
        )


def long_history(_: digmm.WindData) -> None:
    wind = digmm.synthetic_wind(27, 25_500)
    refit = refit_seconds(wind, 25_000, seeds=3)
    schemes = started(wind, 25_000, **PAPER), started(wind, 25_000)
    for what, hour in (
        ("paper, algorithms", algorithm_seconds(schemes[0], wind)),
        ("paper, whole hour", hour_seconds(schemes[0], wind)),
        ("refined, whole hour", hour_seconds(schemes[1], wind)),
    ):
        detail = f"{hour * 1e6:.0f} us against {refit:.1f} s"
        say(f"Refit on 25,000 hours of 27 / {what}", refit / hour, detail)


def ageing(_: digmm.WindData) -> None:
    wind = digmm.synthetic_wind(9, 50_200)
    for model in ("paper", "refined", "private"):
        young, old = (started(wind, hours, model=model) for hours in (1000, 50_000))
        times = np.min(
            [[hour_seconds(s, wind, 50) for s in (young, old)] for _ in range(4)], axis=0
        )
        memory = state_bytes(old) / state_bytes(young)
        say(f"Hour 50,000 / hour 1,000, {model}", times[1] / times[0], f"memory {memory:.2f}")


def private_fleets(_: digmm.WindData) -> None:
    figures = []
    for count in (100, 1000):
        wind = digmm.synthetic_wind(count, 100)
        scheme = started(wind, 80, model="private", history_hours=48)
        hour = hour_seconds(scheme, wind, 20)
        tracemalloc.start()
        scheme.step(wind.forecast_mw.to_numpy()[-1])
        figures.append((hour, state_bytes(scheme) + tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    slower, larger = np.divide(figures[1], figures[0])
    say("private, 1,000 MPs / 100", slower, f"memory {larger:.2f}, {figures[1][0] * 1e3:.1f} ms")


def start_up(_: digmm.WindData) -> None:
    lines = ["-m", "mosaik_digmm", "--help"], ["-c", "import pandapower"]
    own, other = (
        seconds(lambda a=a: subprocess.check_output([sys.executable, *a]), 5) for a in lines
    )
    say("digmm --help / import pandapower", own / other, f"{own:.2f} s against {other:.2f} s")


def power_flow(_: digmm.WindData) -> None:
    from mosaik_digmm.grid.model import GridModel

    grid = GridModel(ScenarioFile.read("nine").study().feeder)
    cases = grid.cases(2.5 * np.random.default_rng(0).random((200, 9)), 2.5, 0.5, np.zeros(0))
    by_runpp = partial(grid.flow.reference.solve, grid.flow.injections(cases), np.zeros(0))
    engines = partial(grid.flow.solve, cases), by_runpp
    ours, theirs = (engine() for engine in engines)
    fast, slow = (seconds(engine, 2) for engine in engines)
    vm, loading = (np.abs(ours[part] - theirs[part]).max() for part in (0, 1))
    say("runpp loop / batch flow, 200 draws", slow / fast, f"{vm:.0e} p.u., {loading:.0e} points")


def growth(_: digmm.WindData) -> None:
    print("\nPer hour on a ring")
    print("model    MPs consensus      ms  state MB  rounds    MB sent  s at 50 ms")
    for model in ("paper", "refined", "private"):
        for count in (9, 27, 100):
            wind = digmm.synthetic_wind(count, 260)
            inexact = ("chebyshev", "average") if model == "paper" else ()
            for consensus in ("tree", *inexact):
                scheme = started(wind, 250, model=model, consensus=consensus, history_hours=120)
                hour, before = hour_seconds(scheme, wind, 10), scheme.traffic
                scheme.step(wind.forecast_mw.to_numpy()[-1], wind.actual_mw.to_numpy()[-1])
                rounds, sent = (
                    scheme.traffic.rounds - before.rounds,
                    scheme.traffic.bytes - before.bytes,
                )
                print(
                    f"{model:8}{count:4} {consensus:9}{hour * 1e3:8.2f}"
                    f"{state_bytes(scheme) / 1e6:10.2f}"
                    f"{rounds:8,}{sent / 1e6:11,.3f}{rounds * HOP_SECONDS:12,.1f}",
                    flush=True,
                )


PARTS = (
    paper,
    quarter_hours,
    long_history,
    ageing,
    private_fleets,
    start_up,
    power_flow,
    growth,
)


def main() -> None:
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--only", action="append", choices=parts)
    arguments, nine = parser.parse_args(), digmm.synthetic_wind(9, 8760)
    if arguments.folder:
        wind = read_folder(arguments.folder)
        nine = wind.select(wind.sites[:9])
    import_extra("sklearn.mixture", "benchmark", "The refit")  # before its threads are limited
    with import_extra("threadpoolctl", "benchmark", "The refit").threadpool_limits(1):
        for name in arguments.only or parts:
            parts[name](nine)


if __name__ == "__main__":
    main()
