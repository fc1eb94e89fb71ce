"""Data and commands that many tests use."""

import functools
import os
import runpy
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mosaik_digmm as digmm
from mosaik_digmm.cli import main
from mosaik_digmm.scheme.models import MODELS

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
DIGMM = [sys.executable, "-m", "mosaik_digmm"]
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public data sets are absent")


def seeds(quick, slow):
    """The seeds of a generated test. DIGMM_SEEDS=100:200 runs those in their place."""
    if asked := os.environ.get("DIGMM_SEEDS"):
        return list(range(*map(int, asked.split(":"))))
    later = (pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, quick + slow))
    return [*range(quick), *later]


@functools.cache
def public_wind(name):
    folder = SHARED / "data" / name
    return digmm.read_wind(*(folder / f"{kind}.csv" for kind in ("actual", "forecast", "sites")))


@functools.cache
def real_wind():
    return digmm.rts_wind()


def first_hours(wind, hours):
    return replace(wind, actual_mw=wind.actual_mw[:hours], forecast_mw=wind.forecast_mw[:hours])


def with_gaps(wind, share, seed=0):
    rng = np.random.default_rng(seed)
    actual, forecast = (
        frame.mask(rng.random(frame.shape) < share) for frame in (wind.actual_mw, wind.forecast_mw)
    )
    return replace(wind, actual_mw=actual, forecast_mw=forecast)


OWN_MODELS = [name for name in MODELS if name != "given"]  # those that need no given quantiles


def predict(wind, **settings):
    return digmm.Scheme(wind.rating_mw, **settings).run(wind.forecast_mw, wind.actual_mw)


def assert_same(one, other, atol=1e-8):
    for name in ("errors", "pool"):
        knots = (getattr(found, name).knots_mw for found in (one, other))
        np.testing.assert_allclose(*knots, rtol=0, atol=atol)


def errors_mw(wind, prediction):
    actual = wind.actual_mw.loc[prediction.hours].to_numpy().clip(0, wind.rating_mw.to_numpy())
    return actual - prediction.errors.forecast_mw


def inside_band(wind, prediction):
    """1 where the central 95 % band holds the outcome, 0 where not, NaN where it is unknown."""
    error = errors_mw(wind, prediction)
    low, high = prediction.errors.quantile(0.025), prediction.errors.quantile(0.975)
    return np.where(np.isnan(error), np.nan, (low - 1e-9 <= error) & (error <= high + 1e-9))


@functools.cache
def judged(name, timing, model="refined"):
    """The figures of the public sets' own judge, which has none of this package's code."""
    judge, folder = runpy.run_path(SHARED / "judge" / "score.py"), SHARED / "data" / name
    actual, forecast, rating = judge["load"](folder)
    how, when = timing.split()
    gate = {"gate": when, "market_zone": "Europe/Brussels", "history_hours": 900}
    scheme = digmm.Scheme(
        rating,
        model=model,
        step_minutes=(actual.index[1] - actual.index[0]).seconds // 60,
        kinds=pd.read_csv(folder / "sites.csv", index_col="site").get("kind"),
        **gate if how == "gate" else {"lead_hours": float(when)},
    )
    errors = scheme.run(forecast * rating, actual * rating).errors[..., None]
    infeed = (errors.forecast_mw + errors.quantile(judge["LEVELS"])) / errors.rating_mw
    quantiles = np.full((*actual.shape, len(judge["LEVELS"])), np.nan)
    quantiles[-len(infeed) :] = np.where(errors.is_load, -infeed[..., ::-1], infeed)
    return judge["score"](actual, forecast, quantiles)


def write_wind(folder, wind):
    folder.mkdir(parents=True, exist_ok=True)
    wind.actual_mw.to_csv(folder / "actual.csv")
    wind.forecast_mw.to_csv(folder / "forecast.csv")
    wind.rating_mw.rename("capacity_mw").to_csv(folder / "sites.csv", index_label="site")
    return folder


def write_scenario(folder, extra="", sites=3, hours=48, scheme="", run=""):
    path = folder / "scenario.toml"
    path.write_text(
        f'[data]\nsource = "synthetic"\nsite_count = {sites}\n'
        f"[scheme]\nhistory_hours = 200\n{scheme}\n[run]\nhours = {hours}\n{run}\n{extra}\n"
    )
    return path


def command(*arguments):
    """Run digmm in this process. Return None on success, else its message or exit code."""
    saved, sys.argv = sys.argv, ["digmm", *map(str, arguments)]
    try:
        with warnings.catch_warnings(), pytest.raises(SystemExit) as ended:
            main()
    finally:
        sys.argv = saved
    return ended.value.code or None


def start(*arguments, **options):
    return subprocess.Popen(
        [*DIGMM, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )


def wait_for(condition, process=None, seconds=240):
    """The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert process is None or process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found


def synthetic_weather(sites, hours):
    """Farms with a wake from the west and a shut-down at 22 m/s, and their wind's forecast."""
    rng, like = np.random.default_rng(0), digmm.synthetic_wind(sites, hours)

    def swell(size, rate):
        noise = pd.DataFrame(rng.normal(size=(hours, sites)), like.actual_mw.index, like.sites)
        return size * np.sqrt(2 / rate - 1) * noise.ewm(alpha=rate, adjust=False).mean().clip(-1, 1)

    u, v = swell(9, 0.08), swell(9, 0.08)
    speed = np.hypot(u, v) + swell(1, 0.3)
    power = ((speed - 3) / 9).clip(0, 1) ** 2 * (speed < 22) * np.where(u > v.abs(), 0.55, 0.97)
    power = (power * (1 + swell(0.01, 0.9))).clip(0, 1).round(4)
    inputs = {"u100": u.round(2), "v100": v.round(2)}
    return digmm.WindData(power, None, like.rating_mw, inputs=inputs)
