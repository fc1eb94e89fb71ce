"""The models beside a tuned rival of gradient-boosted trees, out of sample, on any data.

    digmm script benchmark_accuracy [FOLDER ...] [--lead 24 --lead 0.25] [--gate 11:00] [--csv FILE]

A folder holds actual.csv, forecast.csv and sites.csv, and is run at its own step. FOLDER@24,11:00
gives one folder its own leads and gates. The default is the demo's data. With operator_p10.csv and
operator_p90.csv, the operator's own band is compared too, as it is and calibrated. The rival sees
every site's raw data, as far as the clock allows. Needs the 'benchmark' extra.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import mosaik_digmm as digmm
from mosaik_digmm.common.clock import STEP_MINUTES
from mosaik_digmm.errors import import_extra
from mosaik_digmm.scenario.loading import read_folder
from mosaik_digmm.scheme.context import arcsine
from mosaik_digmm.scheme.models import MODELS
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.scheme.stages.conditional_mean import JointGaussian
from mosaik_digmm.scheme.stages.correction import Correction
from mosaik_digmm.scheme.stages.location_scale import Location, Scale
from mosaik_digmm.scheme.stages.shape import Shape
from mosaik_digmm.scheme.stages.tails import Tails

DECILES = np.arange(1, 10) / 10
TAILS = {"975": 0.025, "99": 0.01, "999": 0.001}
LEVELS = np.array([0.001, 0.01, 0.025, *DECILES, 0.975, 0.99, 0.999])
FIRST_SCORED_HOUR, WEEK_HOURS = 984, 168
CLEAR_PU, SLACK_PU = 0.02, 1e-6  # a quantile within CLEAR_PU of an end is hardly ever exceeded
RIVAL, LOSSES = "trees", ["pinball", "cost", "cost99", "cost999"]
MAX_TRAINING_ROWS = 40_000
STAGES = (JointGaussian, Location, Scale, Correction, Shape, Tails)


class Case:
    """One data set on one clock. Methods return quantiles of power in p.u. (step, site, level)."""

    def __init__(self, wind: digmm.WindData, **timing: Any) -> None:
        self.wind, self.timing = wind, timing | {"step_minutes": wind.step_minutes}
        self.clock = SchemeSettings(**self.timing).clock(wind.actual_mw.index[0])
        self.power, self.forecast = self.per_unit(wind.actual_mw), self.per_unit(wind.forecast_mw)
        self.known = np.isfinite(self.power + self.forecast)
        self.scored = self.known.copy()
        self.scored[: max(FIRST_SCORED_HOUR * self.clock.per_hour, self.clock.first_step)] = False
        if not self.scored.any():
            raise digmm.InputError(f"Scores begin at hour {FIRST_SCORED_HOUR}. Give more data.")

    def per_unit(self, frame_mw: pd.DataFrame) -> np.ndarray:
        return (frame_mw[self.wind.sites] / self.wind.rating_mw).clip(0, 1).to_numpy()

    @cached_property
    def trees(self) -> np.ndarray:
        return trees(self)

    def empty(self) -> np.ndarray:
        return np.full((*self.power.shape, len(LEVELS)), np.nan)


def ours(
    case: Case, given: np.ndarray | None = None, levels: Any = LEVELS, **settings: Any
) -> np.ndarray:
    """With any quantiles `given` at these `levels`."""
    wind, found, table = case.wind, case.empty(), None
    if given is not None:
        cells = pd.MultiIndex.from_product(
            [wind.actual_mw.index, wind.sites], names=["time", "site"]
        )
        given_mw = given * wind.rating_mw.to_numpy()[:, None]
        table = pd.DataFrame(given_mw.reshape(len(cells), -1), cells, levels)
        settings["given_levels"] = levels
    scheme = digmm.Scheme(wind.rating_mw, kinds=wind.kinds, **case.timing, **settings)
    errors = scheme.run(wind.forecast_mw, wind.actual_mw, given_quantiles=table).errors[..., None]
    power = errors.power_quantile(LEVELS) / wind.rating_mw.to_numpy()[:, None]
    power.clip(0, 1, out=found[case.clock.first_step :])
    return found


def without(stage: type, case: Case) -> np.ndarray:
    """The default model, with one of its stages left as it starts."""
    with mock.patch.object(stage, "learn"):
        return ours(case)


def tree_inputs(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Return what may be known at each decision (step, site, input), and persistence."""
    clock, per_hour = case.clock, case.clock.per_hour
    steps, sites = np.arange(len(case.power)), np.arange(case.power.shape[1])
    due, ahead = clock.dues(range(len(steps))), clock.steps_ahead(range(len(steps)))
    forecast = pd.DataFrame(arcsine(case.forecast)).ffill().fillna(0).to_numpy()
    power = arcsine(case.power)
    error = pd.DataFrame(power - arcsine(case.forecast))

    def forecast_in(hours: int) -> np.ndarray:
        return forecast[(steps + np.minimum(hours * per_hour, ahead)).clip(0, steps[-1])]

    def newest(values: Any, lag: int = 0) -> np.ndarray:
        held = pd.DataFrame(values).ffill(limit=6 * per_hour).fillna(0).to_numpy()
        return np.where((due >= lag)[:, None], held[(due - lag).clip(min=0)], 0.0)

    history = error[: due[clock.first_step] + 1]
    alike = history.corr().fillna(0).to_numpy().clip(min=0) ** 2 + 1e-6
    np.fill_diagonal(alike, 1e-12)
    neighbours = alike / alike.sum(axis=0)

    window = np.array([forecast_in(hours) for hours in range(-3, 4)])
    last, lead_hours = newest(error), (steps - due)[:, None] / per_hour
    inputs = [forecast, *(forecast_in(hours) - forecast for hours in (-6, -3, -2, -1, 1, 2, 3))]
    inputs += [window.mean(axis=0) - forecast, np.abs(np.diff(window, axis=0)).mean(axis=0)]
    inputs += [one @ neighbours - forecast for one in (forecast, window.mean(axis=0))]
    change = last - newest(error, 1)
    inputs += [last, change, last - newest(error, 2), last @ neighbours, change @ neighbours]
    inputs += [newest(power), newest(power) - forecast, newest(power) - newest(power, 1)]
    for values, spans in ((error, (4, 24, 500)), (error.abs(), (4, 24, 120, 500))):
        inputs += [newest(values.ewm(span=hours * per_hour).mean()) for hours in spans]
    inputs += [newest(error.diff().abs().ewm(span=4 * per_hour).mean())]
    times = case.wind.actual_mw.index
    inputs += [(times.hour + times.minute / 60).to_numpy()[:, None], lead_hours, sites]
    guess = forecast + 0.85**lead_hours * last
    return np.stack(np.broadcast_arrays(*inputs), axis=-1, dtype=np.float32), guess


def fit_trees(inputs: np.ndarray, target: np.ndarray, rounds: int, **options: Any) -> Any:
    lightgbm = import_extra("lightgbm", "benchmark", "The rival")
    options |= {"learning_rate": 0.08, "feature_fraction": 0.5, "max_bin": 63, "seed": 0}
    options |= {"verbose": -1, "num_threads": 1, "force_col_wise": True}
    options |= {"bin_construct_sample_cnt": 4000}
    rows = np.sort(np.random.default_rng(0).permutation(len(target))[:MAX_TRAINING_ROWS])
    return lightgbm.train(options, lightgbm.Dataset(inputs[rows], target[rows]), rounds)


def refits(case: Case) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the cells that may be learnt and those to predict: for one week, later for eight."""
    steps, start = np.arange(len(case.known))[:, None], case.clock.first_step
    week = WEEK_HOURS * case.clock.per_hour
    while start < len(steps):
        end = start + week * min(max(start // (4 * week), 1), 8)
        coming = np.isfinite(case.forecast) & (start <= steps) & (steps < end)
        if coming.any():
            yield case.known & (steps <= case.clock.due(start)), coming
        start = end


def trees(case: Case) -> np.ndarray:
    """One model for all sites' location, and one for the size of its out-of-sample residual.

    Power is arcsine-transformed. The quantiles are those of residual over size, in six bins.
    """
    (inputs, guess), outcome, found = tree_inputs(case), arcsine(case.power), case.empty()
    location, size = np.full_like(outcome, np.nan), np.full_like(outcome, np.nan)
    fold = np.arange(len(outcome))[:, None] // (72 * case.clock.per_hour) % 3
    least_rows = 30 * case.clock.per_hour

    def predict_location(learnt: np.ndarray, cells: np.ndarray) -> None:
        target = (outcome - guess)[learnt]
        options = {"objective": "huber", "alpha": 0.7 * target.std() + 1e-6, "num_leaves": 24}
        model = fit_trees(inputs[learnt], target, 120, min_data_in_leaf=2 * least_rows, **options)
        location[cells] = (guess[cells] + model.predict(inputs[cells])).clip(0, 1)

    def with_location(cells: np.ndarray) -> np.ndarray:
        return np.column_stack([inputs[cells], location[cells]])

    def predict_size(learnt: np.ndarray, cells: np.ndarray) -> None:
        learnt = learnt & np.isfinite(location)
        target = np.abs(outcome - location)[learnt] + 0.003
        options = {"objective": "gamma", "num_leaves": 12, "min_data_in_leaf": 4 * least_rows}
        model = fit_trees(with_location(learnt), target, 60, **options)
        size[cells] = model.predict(with_location(cells))

    for number, (learnt, coming) in enumerate(refits(case)):
        for predict in (predict_location, predict_size):
            # The history was never predicted, so each third of it is from the other two.
            if number == 0:
                for third in range(3):
                    predict(learnt & (fold != third), learnt & (fold == third))
            predict(learnt, coming)
        past = learnt & np.isfinite(size)
        shape = binned(location[past], ((outcome - location) / size)[past], location[coming])
        transformed = location[coming, None] + size[coming, None] * shape
        found[coming] = np.sin(transformed.clip(0, 1) * np.pi / 2) ** 2
    return found


def binned(locations: np.ndarray, residuals: np.ndarray, new_locations: np.ndarray) -> np.ndarray:
    """The quantiles of the residuals whose locations lie in the same sixth as each new one."""
    edges = np.quantile(locations, np.arange(1, 6) / 6)
    groups = (residuals[np.searchsorted(edges, locations) == b] for b in range(6))
    table = np.array([np.quantile(g if len(g) > 20 else residuals, LEVELS) for g in groups])
    return table[np.searchsorted(edges, new_locations)]


METHODS: dict[str, Callable[[Case], np.ndarray]] = {
    **{name: partial(ours, model=name) for name in MODELS if name != "given"},
    "refined, window 0": partial(ours, window_hours=0),
    RIVAL: lambda case: case.trees,
    "trees, calibrated": lambda case: ours(case, case.trees, model="given"),
    "refined with trees": lambda case: ours(case, case.trees),
    "refined, fed back": lambda case: ours(case, ours(case), model="given"),
    **{f"without {stage.__name__}": partial(without, stage) for stage in STAGES},
}


def at_levels(quantiles: np.ndarray, levels: Any) -> np.ndarray:
    return quantiles[..., [np.abs(LEVELS - level).argmin() for level in levels]]


def pinball(power: np.ndarray, quantiles: np.ndarray, levels: np.ndarray) -> float:
    residual = power[:, None] - quantiles
    return np.maximum(levels * residual, (levels - 1) * residual).mean()


def score(case: Case, quantiles: np.ndarray) -> dict[str, float]:
    """Losses in p.u., and exceedances over the nominal ones, where one was possible."""
    power, forecast, found = (one[case.scored] for one in (case.power, case.forecast, quantiles))
    losses, ratios = {"pinball": pinball(power, at_levels(found, DECILES), DECILES)}, {}
    for name, share in TAILS.items():
        low, high = at_levels(found, (share, 1 - share)).T
        up, down = np.maximum(forecast - low, 0), np.maximum(high - forecast, 0)
        short = np.maximum(forecast - power - up, 0) + np.maximum(power - forecast - down, 0)
        # At a shortfall price of 1 / share reserve prices, this level is the cheapest.
        losses["cost" + name.removeprefix("975")] = (up + down + short / share).mean()
        for side, end, beyond in (("up", low, low - power), ("down", high, power - high)):
            possible = (end > CLEAR_PU) & (end < 1 - CLEAR_PU)
            exceedances = (beyond[possible] > SLACK_PU).sum()
            ratios[side + name] = exceedances / (possible.sum() or np.nan) / share
    return losses | ratios


def operator_band(case: Case, folder: Path) -> np.ndarray | None:
    """The operator's P10 and P90 in p.u. (step, site, 2), NaN where it gives none."""
    paths = [folder / f"operator_p{percent}.csv" for percent in (10, 90)]
    if not all(path.is_file() for path in paths):
        return None
    times, ends = pd.to_datetime(case.wind.actual_mw.index, utc=True), []
    for path in paths:
        table = pd.read_csv(path, index_col=0)
        table.index = pd.to_datetime(table.index, utc=True)
        ends.append(case.per_unit(table.reindex(index=times, columns=case.wind.sites)))
    return np.stack(ends, axis=-1)


def compare_bands(case: Case, operator: np.ndarray, found: dict[str, np.ndarray]) -> pd.DataFrame:
    """Pinball loss at 10 and 90 %, and the share of steps between, in the operator's cells."""
    levels, cells = np.array([0.1, 0.9]), case.scored & np.isfinite(operator).all(axis=-1)
    bands = {method: at_levels(quantiles, levels) for method, quantiles in found.items()}
    power, rows = case.power[cells], {}
    for method, band in (bands | {"operator": operator}).items():
        low, high = band[cells].T
        rows[method] = {
            "pinball_p10_p90": pinball(power, band[cells], levels),
            "cover80": ((power >= low - SLACK_PU) & (power <= high + SLACK_PU)).mean(),
        }
    return pd.DataFrame(rows).T


def summarise(table: pd.DataFrame) -> str:
    """Each loss over the rival's, and the exceedance ratios, across the cases."""
    parts, table = {}, table.set_index(["data", "timing"], append=True).dropna(subset="pinball")
    if RIVAL in table.index:
        rival = table.loc[RIVAL, LOSSES].groupby(["data", "timing"]).mean()
        ratios = table[LOSSES] / rival.loc[table.index.droplevel("method")].to_numpy()
        by_method = ratios.groupby("method", sort=False)
        parts[f"Over {RIVAL}, mean of the cases"] = by_method.mean()
        parts[f"Over {RIVAL}, worst case"] = by_method.max()
    exceedances = table.filter(regex="^(up|down)")
    logs = np.log(exceedances.clip(lower=0.01)).groupby(
        "method", sort=False
    )  # a case may have none
    parts["Exceedances over nominal, geometric mean"] = np.exp(logs.mean())
    parts["Exceedances over nominal, worst case"] = exceedances.groupby("method", sort=False).max()
    return "".join(f"\n{title}\n{part.round(3).to_string()}\n" for title, part in parts.items())


def own_step_minutes(folder: Path) -> int:
    """From the first time stamps; an hour where only the package's reader can make them out."""
    try:
        stamps = pd.read_csv(folder / "actual.csv", usecols=[0], nrows=50).iloc[:, 0]
        step = pd.to_datetime(stamps, utc=True, format="ISO8601").diff().min()
    except (OSError, ValueError):
        return 60
    return next((m for m in STEP_MINUTES if step == pd.Timedelta(minutes=m)), 60)


def cases(arguments: argparse.Namespace) -> Iterator[tuple[Path | None, str, Case]]:
    common = [*map("{:g}".format, arguments.lead), *arguments.gate] or ["24", "1"]
    for given in arguments.folders or [""]:
        name, own = (
            given.rsplit("@", 1) if "@" in given and not Path(given).is_dir() else (given, "")
        )
        folder = Path(name) if name else None
        wind = read_folder(folder, own_step_minutes(folder)) if folder else digmm.rts_wind()
        timings = own.split(",") if own else common
        for when in timings:
            if ":" in when:  # a shorter history, so that results have begun when the scores do
                zone = arguments.market_zone if wind.actual_mw.index.tz else None
                timing = {"gate": when, "market_zone": zone, "history_hours": 900}
            else:
                timing = {"lead_hours": when, "history_hours": 960}
            if arguments.history:
                timing["history_hours"] = arguments.history
            yield folder, f"{'gate' if ':' in when else 'lead'} {when}", Case(wind, **timing)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="*", metavar="FOLDER[@TIMING,...]")
    parser.add_argument("--lead", type=float, action="append", default=[], help="default: 24, 1")
    parser.add_argument("--gate", action="append", default=[], help="such as 11:00")
    parser.add_argument("--market-zone", help="of the gate, for the data that have a zone")
    parser.add_argument("--history", type=int, help="hours; default: 960, or 900 behind a gate")
    parser.add_argument("--method", action="append", choices=METHODS, help="default: all")
    parser.add_argument("--csv", type=Path, help="also write the table here")
    arguments, tables = parser.parse_args(), []
    for folder, timing, case in cases(arguments):
        name = folder.resolve().name if folder else "demo"
        found = {method: METHODS[method](case) for method in arguments.method or METHODS}
        operator = operator_band(case, folder) if folder else None
        if operator is not None:
            given = np.insert(operator, 1, case.forecast, axis=2)
            given[np.isnan(operator).any(axis=2)] = np.nan
            found["operator, calibrated"] = ours(case, given, [0.1, 0.5, 0.9], model="given")
        table = pd.DataFrame({method: score(case, one) for method, one in found.items()}).T
        print(f"\n{name}, {timing}\n{table.round(5).to_string()}", flush=True)
        if operator is not None:
            bands = compare_bands(case, operator, found)
            print(f"\nWhere the operator gives a band\n{bands.round(5).to_string()}", flush=True)
            table = pd.concat([table, bands], axis=1)
        tables.append(table.rename_axis("method").assign(data=name, timing=timing))
        if arguments.csv:
            pd.concat(tables).to_csv(arguments.csv)
    print(summarise(pd.concat(tables)), end="")


if __name__ == "__main__":
    main()
