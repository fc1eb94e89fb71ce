"""Daily operation behind a gate at 11:00: bad data, late meters, short histories, pools, inputs.

    digmm script benchmark_operation FOLDER ... [--step MINUTES] [--only NAME]

A folder holds actual.csv, forecast.csv and sites.csv. Its further forecasts are any files named
operator_p10.csv, operator_p90.csv or forecast_week.csv.
"""

import argparse
import copy
import itertools
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mosaik_digmm as digmm
from mosaik_digmm.reserve.scores import reserve_scores
from mosaik_digmm.scenario.loading import read_folder
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.settings import SchemeSettings

DAY = pd.Timedelta(days=1)
ARRANGEMENTS = ("stand_alone", "pool")
FURTHER = ("operator_p10", "operator_p90", "forecast_week")


def new_scheme(wind: digmm.WindData, **settings: Any) -> digmm.Scheme:
    zone = "Europe/Brussels" if wind.actual_mw.index.tz else "UTC"
    timing = {"gate": "11:00", "market_zone": zone, "history_hours": 900}
    return digmm.Scheme(
        wind.rating_mw, kinds=wind.kinds, step_minutes=wind.step_minutes, **timing | settings
    )


def held_mw(errors: digmm.ErrorDistribution) -> np.ndarray:
    return np.nanmean(np.reshape(digmm.required_reserve(errors), (2, -1)), axis=1)


def judged(wind: digmm.WindData, found: digmm.Prediction, pooled: bool = False) -> dict[str, Any]:
    """The mean shares covered, and the cost in MW at the default prices."""
    errors = found.errors
    error_mw = errors.infeed_mw(wind.actual_mw.loc[found.hours]) - errors.forecast_mw
    if pooled:
        errors, error_mw = found.pool, np.nansum(error_mw, axis=1)
    scores = reserve_scores(np.array(digmm.required_reserve(errors)), error_mw, errors.rating_mw)
    cost = np.nansum(scores["cost_pu"] * errors.rating_mw)
    return {way: np.nanmean(scores[f"coverage_{way}"]) for way in ("up", "down")} | {"cost": cost}


def screen(wind: digmm.WindData, _: Path) -> str:
    suspects = Study("", wind, SchemeSettings(step_minutes=wind.step_minutes), []).suspects
    return f"{suspects.groupby('fault').steps.sum().to_dict()} of {wind.actual_mw.size:,} steps"


def mishaps(wind: digmm.WindData, _: Path) -> str:
    """The pool's reserve a week later, over that with blanks: the largest of several dates."""
    largest, scheme = [wind.rating_mw.idxmax()], new_scheme(wind)
    cases = {
        "three days of 0": ("actual_mw", largest, 3, lambda mw: 0 * mw),
        "a forecast of 0": ("forecast_mw", largest, 1, lambda mw: 0 * mw),
        "a day in kW": ("actual_mw", wind.sites, 1, lambda mw: 1000 * mw),
        "a day of -99.9": ("actual_mw", wind.sites, 1, lambda mw: 0 * mw - 99.9),
    }
    times, ratios = wind.actual_mw.index, {name: [] for name in cases}
    for start in (times[0] + day * DAY for day in range(41, 76, 4)):
        scheme.run(wind.forecast_mw, wind.actual_mw, until=start - DAY)
        for name, (table, sites, days, spoil) in cases.items():
            rows, both_mw = (times >= start) & (times < start + days * DAY), []
            for change in (spoil, lambda mw: mw * np.nan):
                frame = getattr(wind, table).copy()
                frame.loc[rows, sites] = change(frame.loc[rows, sites])
                given, end = replace(wind, **{table: frame}), start + (days + 8) * DAY
                found = copy.deepcopy(scheme).run(given.forecast_mw, given.actual_mw, until=end)
                both_mw.append(held_mw(found.pool[found.hours >= end - DAY]))
            ratios[name].append(both_mw[0] / both_mw[1])
    return "; ".join(f"{name} {np.max(found):.2f}" for name, found in ratios.items())


def stops(wind: digmm.WindData, _: Path) -> str:
    """Three sites stop on one day in twenty: the pool's exceedance ratio up, for three seeds."""
    some, found = wind.select(wind.sites[:3]), []
    days = (some.actual_mw.index - some.actual_mw.index[0]).days
    for seed in range(3):
        is_stopped = np.random.default_rng(seed).random((days[-1] + 1, 3)) < 18 / 365
        stopped = replace(some, actual_mw=some.actual_mw.mask(is_stopped[days], 0.0))
        ratios = []
        for is_on in (True, False):
            bids = new_scheme(some, screen=is_on).run(stopped.forecast_mw, stopped.actual_mw)
            ratios.append((1 - judged(stopped, bids, pooled=True)["up"]) / 0.025)
        found.append("{:.2f} ({:.2f} with the screen off)".format(*ratios))
    return "; ".join(found)


def bad_fortnight(wind: digmm.WindData, _: Path) -> str:
    """The first site's reserve in the second week after, over that with no fault."""
    some = wind.select(wind.sites[:3])
    first, second, _third = some.sites
    start, forecast_mw, power_mw = some.actual_mw.index[0], some.forecast_mw, some.actual_mw
    rows = slice(start + 50 * DAY, start + 64 * DAY)
    cases = {
        "late": ("forecast_mw", {first: forecast_mw[first].shift(freq=DAY)}),
        "stuck": ("forecast_mw", {first: forecast_mw[first][rows].iloc[0]}),
        "in GW": ("forecast_mw", {first: forecast_mw[first] / 1000}),
        "a quarter": ("actual_mw", {first: power_mw[first] / 4}),
        "swapped": ("actual_mw", {first: power_mw[second], second: power_mw[first]}),
    }

    def held_after_mw(given: digmm.WindData) -> float:
        found = new_scheme(some).run(given.forecast_mw, given.actual_mw, until=start + 78 * DAY)
        return held_mw(found.errors[found.hours >= start + 71 * DAY, 0]).mean()

    usual_mw, found = held_after_mw(some), []
    for name, (table, columns) in cases.items():
        frame = getattr(some, table).copy()
        frame.loc[rows] = frame.assign(**columns).loc[rows]
        found.append(f"{name} {held_after_mw(replace(some, **{table: frame})) / usual_mw:.2f}")
    return "; ".join(found)


def late_meters(wind: digmm.WindData, _: Path) -> str:
    """The pool's reserve, up and down, over that with meters on time."""
    forecast, power = wind.forecast_mw, wind.actual_mw
    on_time, said = (new_scheme(wind, meter_delay_hours=h).run(forecast, power) for h in (0, 24))
    shown = said.hours.tz_convert("Europe/Brussels") if said.hours.tz else said.hours
    scheme, unsaid_mw = new_scheme(wind), []
    for day in shown.normalize().unique()[:-1]:  # as digmm bid replays the last days
        scheme.run(forecast, power, until=day - 3 * DAY)
        arrived = power[power.index < day - DAY - pd.Timedelta(hours=13)]
        found = copy.deepcopy(scheme).run(forecast, arrived, until=day + DAY)
        unsaid_mw.append(held_mw(found.pool[found.hours >= day]))
    usual_mw = held_mw(on_time.pool[on_time.hours >= said.hours[0]])
    ratios = held_mw(said.pool) / usual_mw, np.mean(unsaid_mw, axis=0) / usual_mw
    return f"with meter_delay_hours {ratios[0].round(2)}, by bid without it {ratios[1].round(2)}"


def short_history(wind: digmm.WindData, _: Path) -> str:
    """The time covered in the week after two weeks of data, for starts three weeks apart."""
    times, found = wind.actual_mw.index, []
    for start in pd.date_range(times[0], times[-1] - 23 * DAY, freq=21 * DAY):
        rows = slice(start, start + 22 * DAY)
        bids = new_scheme(wind, history_hours=14 * 24).run(
            wind.forecast_mw[rows], wind.actual_mw[rows]
        )
        found.append(judged(wind, bids))
    covered = pd.DataFrame(found)[["up", "down"]]
    return f"mean {covered.mean().round(3).tolist()}, worst {covered.min().round(3).tolist()}"


def pools(wind: digmm.WindData, _: Path) -> str:
    """The pool's cost over that of its members alone."""

    def ratio(members: digmm.WindData) -> float:
        found = new_scheme(members).run(members.forecast_mw, members.actual_mw)
        return judged(members, found, pooled=True)["cost"] / judged(members, found)["cost"]

    pairs = [ratio(wind.select(pair)) for pair in itertools.combinations(wind.sites, 2)]
    return f"pairs: mean {np.mean(pairs):.3f}, worst {max(pairs):.3f}; all {ratio(wind):.3f}"


def private_pools(wind: digmm.WindData, _: Path) -> str:
    """For the first few sites, the steps with no private pool, and its cost over the default's."""
    found = []
    for count in sorted({3, min(5, len(wind.sites)), len(wind.sites)}):
        some = wind.select(wind.sites[:count])
        private, usual = (digmm.backtest(some, model=model) for model in ("private", "refined"))
        share = np.isnan(private.prediction.pool.quantile(0.5)).mean()
        ratio = private.summary["pool"]["cost"] / usual.summary["pool"]["cost"]
        found.append(f"{count} sites {share:.3f}, {ratio:.3f}")
    return "; ".join(found)


def three_owners(wind: digmm.WindData, _: Path) -> str:
    """The first nine sites as three owners and as nine: costs over those with one owner."""
    some, found = wind.select(wind.sites[:9]), []
    in_threes = {site: f"owner{n // 3}" for n, site in enumerate(some.sites)}
    for lead_hours in (24, 1):
        one = digmm.backtest(some, lead_hours=lead_hours).summary
        for name, owners in (("three", in_threes), ("each", "each")):
            results = digmm.backtest(some, lead_hours=lead_hours, owners=owners)
            alone, pool = (results.summary[key]["cost"] / one[key]["cost"] for key in ARRANGEMENTS)
            share = np.isnan(results.prediction.pool.quantile(0.5)).mean()
            found.append(f"lead {lead_hours}, {name}: {alone:.3f}, {pool:.3f}, no pool {share:.3f}")
    return "; ".join(found)


def inputs(wind: digmm.WindData, folder: Path) -> str:
    """The sites' CRPS with inputs, over that without; and with two synthetic providers."""
    rng, like = np.random.default_rng(0), wind.actual_mw

    def loss(forecast_mw: pd.DataFrame, **given: pd.DataFrame) -> float:
        found = new_scheme(wind, inputs=list(given)).run(forecast_mw, like, inputs=given)
        return np.nanmean(found.errors.crps(like.loc[found.hours] - found.errors.forecast_mw))

    def noise() -> pd.DataFrame:
        values = pd.DataFrame(rng.normal(size=like.shape), like.index, like.columns)
        values = values.ewm(span=20 * 60 // wind.step_minutes).mean()
        return values / values.std()

    paths = {f"forecast_{name}": folder / f"{name}.csv" for name in FURTHER}
    further = {
        name: digmm.read_series(path, step_minutes=wind.step_minutes)
        for name, path in paths.items()
        if path.is_file()
    }
    choices = {"noise": {"noise": noise()}, "a copy": {"forecast2": wind.forecast_mw}}
    if further:
        *band, week = further
        choices |= {"P10, P90": {n: further[n] for n in band}, "week": {week: further[week]}}
        choices["all three"] = further
    bare = loss(wind.forecast_mw)
    found = {name: loss(wind.forecast_mw, **given) / bare for name, given in choices.items()}
    first, second = (
        (wind.forecast_mw + size * noise() * wind.rating_mw).clip(0) for size in (0.12, 0.16)
    )
    found["two providers / best mix"] = loss(first, forecast2=second) / loss(
        0.64 * first + 0.36 * second
    )
    return "; ".join(f"{name} {ratio:.3f}" for name, ratio in found.items())


def main() -> None:
    bad_data = screen, mishaps, stops, bad_fortnight, late_meters
    known = *bad_data, short_history, pools, private_pools, three_owners, inputs
    parts = {one.__name__: one for one in known}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--step", type=int, default=60)
    parser.add_argument("--only", action="append", choices=parts)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", digmm.DigmmWarning)  # the mishaps are meant
    for folder in arguments.folders:
        wind = read_folder(folder, arguments.step)
        for name in arguments.only or parts:
            print(f"{folder.name}, {name}: {parts[name](wind, folder)}", flush=True)


if __name__ == "__main__":
    main()
