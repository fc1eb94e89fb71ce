"""The grid's answers against plain pandapower and other years, and their speed.

    digmm script benchmark_grid [FOLDER ...] [--only NAME]

The wind is the demo's. `skill` also runs on the first four sites of each FOLDER, and `years` on
the first two years of each, whose actual.csv is enough. Needs the 'simbench' extra.
"""

import argparse
import contextlib
import copy
import itertools
import resource
import tempfile
import time
import timeit
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import DERController, DiscreteTapControl, run_control
from pandapower.control.controller.DERController import QModelQVCurve

import mosaik_digmm as digmm
from mosaik_digmm.errors import import_extra
from mosaik_digmm.grid.interval import LEVEL
from mosaik_digmm.grid.model import GridModel
from mosaik_digmm.grid.sizing import Sizing, Target
from mosaik_digmm.results.assess import assess
from mosaik_digmm.scenario.loading import ScenarioFile
from mosaik_digmm.studies.walk import walk

RISK, NEAREST, OTHERS = 0.01, 150, 30
CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"
SPANS_DAYS = (15, 30, 60)
GRIDS: dict[str, dict[str, Any]] = {
    "rural": {
        "simbench": "1-MV-rural--0-sw",
        "buses": [15, 40, 66, 90],
        "vm_max_pu": 1.07,
        "limits": "given",
    },
    "semi-urban": {
        "simbench": "1-MV-semiurb--0-sw",
        "buses": [25, 50, 75, 100],
        "vm_max_pu": 1.055,
        "limits": "given",
    },
    "CIGRE": {"network": "create_cigre_network_mv", "buses": [5, 7, 9, 14], "load_scale": 0.4},
}
CONTROL = {"reactive": "q_u", "taps": "regulated"}


def scenario(folder: str) -> Path:
    (path := Path(folder) / "grid.toml").write_text('[data]\nsource = "rts"\nratings_mw = 2.0\n')
    return path


def absolute_profiles(net: Any, times: pd.DatetimeIndex) -> dict[tuple[str, str], pd.DataFrame]:
    """By SimBench's own function, as hourly means on the nearest date with the same weekday."""
    if "profiles" not in net:
        return {}
    simbench = import_extra("simbench", "simbench", "This benchmark")
    stamps = pd.to_datetime(net.profiles["load"]["time"], format="%d.%m.%Y %H:%M")
    hours = stamps.dt.strftime("%m-%d %H").to_numpy()
    dates = times - pd.DateOffset(years=times[0].year - 2016)
    dates += pd.to_timedelta((times.weekday - dates.weekday + 3) % 7 - 3, unit="D")
    dates += pd.to_timedelta(7 * (2016 - dates.year), unit="D")  # a week back into the year
    return {
        key: table.groupby(hours).mean().reindex(dates.strftime("%m-%d %H")).bfill()
        for key, table in simbench.get_absolute_values(net, True).items()
        if table.size
    }


def with_dwgs(feeder: digmm.Feeder, rating_mw: float, controlled: bool) -> tuple[Any, Any]:
    net = copy.deepcopy(feeder.net)
    dwgs = pp.create_sgens(net, list(feeder.buses.values()), 0.0, sn_mva=rating_mw)
    if controlled:
        if net.trafo.tap_step_percent.isna().all():
            taps = {"side": "hv", "min": -8, "max": 8, "neutral": 0, "pos": 0, "step_percent": 1.25}
            net.trafo = net.trafo.assign(**{f"tap_{key}": value for key, value in taps.items()})
        net.trafo["tap_changer_type"] = "Ratio"
        for index, trafo in net.trafo.iterrows():
            DiscreteTapControl.from_tap_step_percent(net, index, trafo.get("autoTapSetp", 1.0))
        most = np.tan(np.arccos(0.95))
        curve = {"vm_points_pu": (0.95, 0.98, 1.02, 1.05), "q_points_pu": (most, 0, 0, -most)}
        DERController(net, dwgs, q_model=QModelQVCurve(curve), max_q_error=2e-4)
    return net, dwgs


def plain_risk(feeder: digmm.Feeder, load_scale: float, rating_mw: float, controlled: bool) -> str:
    """pandapower solves the hours nearest to a limit, and a sample of the others."""
    times, wind_mw = demo_pu().index, demo_pu().to_numpy() * rating_mw
    sized = replace(feeder, rating_mw=dict.fromkeys(feeder.buses, rating_mw))
    margins = digmm.GridRisk(sized).margins(wind_mw, load_scale, times)
    order = np.argsort(-np.nanmax(margins, axis=1))
    others = np.random.default_rng(0).choice(order[NEAREST:], OTHERS, replace=False)
    profiles = absolute_profiles(feeder.net, times)
    net, dwgs = with_dwgs(feeder, rating_mw, controlled)
    net.load["scaling"] *= load_scale
    vm_max_pu = feeder.vm_max_pu or 1.05
    start, beyond, apart_pu, apart_points = net.trafo.tap_pos.copy(), [], [], []
    for row in (*order[:NEAREST], *others):
        for (table, column), values in profiles.items():
            net[table].loc[values.columns, column] = values.iloc[row].to_numpy()
        net.sgen.loc[dwgs, "p_mw"], net.trafo["tap_pos"] = wind_mw[row], start
        net.sgen.loc[dwgs, "q_mvar"] = 0.0
        for controller in net.controller.object:
            controller.p_mw, controller.q_mvar = (net.sgen[c][dwgs] for c in ("p_mw", "q_mvar"))
        pp.runpp(net)
        if controlled:
            run_control(net, max_iter=100, recycle={"bus_pq": True, "trafo": True, "gen": False})
        vm = net.res_bus.vm_pu.to_numpy()
        loading = np.append(net.res_line.loading_percent, net.res_trafo.loading_percent)
        beyond.append(vm.max() > vm_max_pu or vm.min() < 0.95 or loading.max() > 100)
        apart_pu.append(np.abs((margins[row, : len(vm)] + 1) * vm_max_pu - vm).max())
        apart_points.append(np.abs((margins[row, 2 * len(vm) :] + 1) * 100 - loading).max())
    hours = sum(beyond[:NEAREST]) + np.mean(beyond[NEAREST:]) * (len(order) - NEAREST)
    same_tap = np.array(apart_pu) < 5e-3
    return (
        f"{100 * hours / len(order):.2f} % of hours ({sum(beyond[NEAREST:])} of the sample); "
        f"within {np.array(apart_pu)[same_tap].max():.0e} p.u. and "
        f"{np.array(apart_points)[same_tap].max():.0e} points; {(~same_tap).sum()} at another tap"
    )


def risk(path: Path, _: list[Path]) -> None:
    for name, grid in GRIDS.items():
        for control in ({}, CONTROL | ({"tap_step_percent": 1.25} if name == "CIGRE" else {})):
            settings = {"grid": grid | {"control": control, "follow_fleet": []}}
            found = digmm.hosting(path, settings, risk=RISK).at_risk
            feeder = ScenarioFile.read(path).study(settings).feeder
            plain = plain_risk(feeder, grid.get("load_scale", 1), found.total_mw / 4, bool(control))
            what = f"{name}, {'Q(U) and taps' if control else 'no control'}"
            print(f"{what:27}{found.total_mw:6.2f} MW for {100 * RISK:g} %: {plain}", flush=True)


def skill(path: Path, folders: list[Path]) -> None:
    grid = GRIDS["rural"] | {"curtailment": "effective", "draws": 100}
    for folder in (None, *folders):
        data = {"data.folder": str(folder.resolve()), "site_count": 4} if folder else {}
        study = ScenarioFile.read(path).study({"grid": grid, "ratings_mw": 3.5} | data)
        found = assess(study, *walk(study)).summary["grid"]["skill"]["curtailment"]
        bins = found.pop("reliability")
        print(folder.name if folder else "demo", {k: round(v, 4) for k, v in found.items()})
        print(pd.DataFrame(bins).round(3).T.to_string(header=False), flush=True)


def runpp_seconds(net: Any, calls: int) -> float:
    return float(np.median(timeit.repeat(lambda: pp.runpp(net), number=1, repeat=calls)))


def hosting_map(path: Path, _: list[Path]) -> None:
    for control in ({}, CONTROL):
        settings, marks = {"grid": GRIDS["rural"] | {"control": control}, "step": 15}, {}
        net = copy.deepcopy(ScenarioFile.read(path).study(settings).feeder.net)
        call, start = runpp_seconds(net, 40), time.perf_counter()

        def progress(stage: str, done: int, total: int, marks: dict[str, float] = marks) -> None:
            marks.setdefault(stage, time.perf_counter())

        found = digmm.hosting(path, settings, with_map=True, progress=progress)
        end = time.perf_counter()
        print(
            f"{len(found.map)} buses, {found.draws:,} steps, {control or 'no control'}: the map "
            f"takes {(end - marks['Map']) / call:,.0f} runpp calls of {1e3 * call:.0f} ms, and the "
            f"whole study {(end - start) / call:,.0f}. Peak memory so far: "
            f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB",
            flush=True,
        )


def synthetic_grid(buses: int) -> Any:
    """A substation for every 100 buses, each with nine feeders of cables and loads."""
    rng, net = np.random.default_rng(0), pp.create_empty_network()
    pp.create_ext_grid(net, upstream := pp.create_bus(net, 110), 1.02)
    for _ in range(buses // 100):
        busbar = pp.create_bus(net, 20)
        pp.create_transformer(net, upstream, busbar, "40 MVA 110/20 kV")
        for feeder in pp.create_buses(net, 99, 20).reshape(9, 11):
            lengths_km = rng.uniform(0.3, 1.5, len(feeder))
            pp.create_lines(net, [busbar, *feeder[:-1]], feeder, lengths_km, CABLE)
            pp.create_loads(net, feeder, rng.uniform(0.02, 0.15, len(feeder)))
    return net


def map_seconds(path: Path, settings: dict[str, Any], buses: int) -> float:
    """The processor time for the map's first `buses`."""
    marks = []

    def progress(stage: str, done: int, total: int) -> None:
        if stage == "Map":
            marks.append(time.process_time())
            if done == buses:
                raise KeyboardInterrupt

    with contextlib.suppress(KeyboardInterrupt):
        digmm.hosting(path, settings, with_map=True, progress=progress)
    return marks[buses] - marks[0]


def map_growth(path: Path, _: list[Path]) -> None:
    """The substations are alike, so the time for the first one's 100 buses is scaled up.

    Each bus needs at least one pass: the flows of all steps, on the whole grid.
    """
    warnings.filterwarnings("ignore", ".* MW of load is constant")
    for buses in (100, 1000):
        settings = {"grid": {"net": synthetic_grid(buses), "buses": [12, 23, 34, 45]}}
        seconds = map_seconds(path, settings, 100) * buses / 100
        grid, cases, _days = measured(settings, path, demo_pu())
        solve = partial(grid.outcomes, cases)
        pass_seconds = min(timeit.repeat(solve, timer=time.process_time, number=1, repeat=3))
        print(
            f"{buses:,} buses, {cases.size:,} steps: the map takes {seconds:.1f} s, "
            f"and one pass for each bus {buses * pass_seconds:.1f} s",
            flush=True,
        )


def measured(
    settings: dict[str, Any], path: Path, wind_pu: pd.DataFrame, rating_mw: float = 1.0
) -> tuple[Any, Any, Any]:
    """A feeder's model, its cases with the columns of `wind_pu` in turn at its buses, and days."""
    study = ScenarioFile.read(path).study(settings, learns=False)
    grid, series = GridModel(study.feeder), study.grid_series_at(wind_pu.index)
    grid.flow.stops_near_collapse = True
    infeed_mw = rating_mw * wind_pu.to_numpy()[:, np.arange(4) % wind_pu.shape[1]]
    cases = grid.cases(infeed_mw, rating_mw, series.load_scale, series.levels)
    return grid, cases, (wind_pu.index - wind_pu.index[0]).days.to_numpy()


def hourly_pu(folder: Path) -> pd.DataFrame:
    """Each wind site's power over its rating in force, or else over its largest value."""

    def read(name: str) -> pd.DataFrame:
        return digmm.read_series(folder / name, power=False).filter(regex="^(?!.*solar)")

    power = read("actual.csv").clip(0)
    rating = power.max()
    if (folder / "capacity.csv").is_file():
        rating = read("capacity.csv")
    power = (power / rating).dropna()
    return power.tz_convert(None) if power.index.tz else power


def intervals_by_span(sizing: Sizing, target: Target, days: np.ndarray) -> tuple[float, dict]:
    """The answer, and its interval with each span of lasting weather."""
    size, intervals = sizing.largest(target), {}
    for span in SPANS_DAYS:
        with (
            mock.patch("mosaik_digmm.grid.interval._LASTING_DAYS", span),
            mock.patch.object(sizing, "_trials", list(sizing._trials)),
        ):
            intervals[span] = sizing.interval(target, size, days)
    return size.factor, intervals


def pairs_of_years(path: Path, folder: Path) -> Iterator[tuple[int, bool, float]]:
    """Yield the span, whether the other year's answer is in the interval, and its width."""
    wind_pu = hourly_pu(folder)
    year = (wind_pu.index - wind_pu.index[0]).days // 365
    for first, grid, control in itertools.product(
        range(0, max(wind_pu.shape[1] - 2, 1), 3), GRIDS.values(), ({}, {"reactive": "q_u"})
    ):
        settings, found = {"grid": grid | {"control": control}}, {}
        for number in (0, 1):
            some_pu = wind_pu[year == number].iloc[:, first : first + 4]
            model, cases, days = measured(settings, path, some_pu)
            sizing = Sizing(model, cases, model.is_generator)
            for target in (Target(0.01), Target(0.05), Target(0.03, "effective")):
                found[target, number] = intervals_by_span(sizing, target, days)
        for (target, number), (factor, intervals) in found.items():
            for span, (low, high) in intervals.items():
                yield span, low <= found[target, 1 - number][0] <= high, (high - low) / factor


def years(path: Path, folders: list[Path]) -> None:
    """How often one year's answer lies in the other's interval, with a span chosen elsewhere."""
    rows = [(folder.name, *row) for folder in folders for row in pairs_of_years(path, folder)]
    table = pd.DataFrame(rows, columns=["data", "span", "inside", "width"])
    print(table.groupby(["span", "data"]).mean().round(3).to_string())
    for name, own in table.groupby("data"):
        held = table[table.data != name].groupby("span").inside.mean()
        span = min(held.index[held >= LEVEL], default=max(SPANS_DAYS))
        inside = own.inside[own.span == span]
        print(f"{name}: the others choose {span} days. Inside: {inside.sum()} of {len(inside)}")


def demo_pu() -> pd.DataFrame:
    wind = digmm.rts_wind()
    return (wind.actual_mw / wind.rating_mw).clip(0, 1)


def interval(path: Path, _: list[Path]) -> None:
    targets = Target(0.01), Target(0.05), Target(0.03, "effective")
    for control, target in itertools.product(({}, CONTROL), targets):
        grid, cases, days = measured(
            {"grid": GRIDS["rural"] | {"control": control}}, path, demo_pu()
        )
        seconds = []
        for _turn in range(3):  # the first makes the matrices
            start = time.perf_counter()
            size = (sizing := Sizing(grid, cases, grid.is_generator)).largest(target)
            sized = time.perf_counter()
            sizing.interval(target, size, days)
            seconds.append((sized - start, time.perf_counter() - sized))
        alone, added = np.min(seconds[1:], axis=0)
        print(f"{target}, {control}: the interval adds {added / alone:.2f} to {alone:.2f} s")


def n_minus_1(path: Path, _: list[Path]) -> None:
    """The loop's side is the median of 60 calls, times the year's hours and states."""
    grid = {"simbench": "1-HV-mixed--0-sw", "buses": [50, 80, 120, 200], "limits": "network"}
    feeder = ScenarioFile.read(path).study({"grid": grid}, learns=False).feeder
    call = runpp_seconds(copy.deepcopy(feeder.net), 60)
    start = time.perf_counter()
    settings = {"grid": grid | {"contingencies": "all"}}
    model, cases, _days = measured(settings, path, demo_pu(), rating_mw=50.0)
    model.outcomes(cases)
    ours, states = time.perf_counter() - start, 1 + len(model.limits.contingencies)
    loop = call * states * cases.size
    print(
        f"{cases.size:,} hours in {states} states: {ours:.0f} s, "
        f"or 1 / {loop / ours:,.0f} of a runpp loop's {loop / 3600:.1f} h"
    )


def main() -> None:
    functions = hosting_map, map_growth, risk, skill, interval, n_minus_1, years
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--only", action="append", choices=parts)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DeprecationWarning)
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.only or parts:
            if name != "years" or arguments.folders:
                parts[name](scenario(folder), arguments.folders)


if __name__ == "__main__":
    main()
