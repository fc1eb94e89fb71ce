"""The models beside LightGBM, ridge regression and weekly EM, out of sample, on any data.

    digmm script benchmark_accuracy [FOLDER ...] [--lead 24 --lead 1] [--csv FILE]

A folder holds actual.csv, forecast.csv and sites.csv; the default is the demo's data. The three
rivals see every site's raw data, as far as the lead and the window allow. Needs the 'benchmark'
extra.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax
from scipy.stats import multivariate_normal

import mosaik_digmm as digmm
from mosaik_digmm.errors import import_extra
from mosaik_digmm.estimators.quantiles import mixture_quantiles
from mosaik_digmm.scenario.loading import read_folder
from mosaik_digmm.studies.backtest import DEFAULT_QUANTILES

LEVELS = np.array(DEFAULT_QUANTILES)
DAY, WEEK, MONTH = 24, 168, 720


class Case:
    """One data set at one lead, in p.u. Methods return quantiles of power (hour, site, level)."""

    def __init__(self, wind: digmm.WindData, lead: int, history: int) -> None:
        self.wind = wind.scaled(dict.fromkeys(wind.sites, 1.0))
        self.lead, self.history, self.first = lead, history, history + lead - 1
        power, forecast = self.wind.actual_mw.clip(0, 1), self.wind.forecast_mw.clip(0, 1)
        self.power, self.forecast = power.to_numpy(), forecast.to_numpy()
        held = forecast.ffill().fillna(0)
        columns = [held.shift(-ahead).fillna(held) for ahead in (0, -3, -2, -1, 1, 2, 3)]
        columns += [(power - forecast).shift(lead + lag).fillna(0) for lag in range(3)]
        turn = np.arange(len(power)) * (np.pi / 12)
        clock = [0.3 * wave(k * turn) for k in (1, 2) for wave in (np.sin, np.cos)]
        self.inputs = np.column_stack([*columns, *clock])
        self.persistence = (held + 0.9**lead * columns[7]).to_numpy()

    def empty(self) -> np.ndarray:
        return np.full((*self.power.shape, len(LEVELS)), np.nan)

    def refits(self, every: int, site: int | slice) -> Iterator[tuple[np.ndarray, slice]]:
        """Yield the hours that may be learnt, and the hours to predict from them."""
        known = np.isfinite(self.power + self.forecast)[:, site].reshape(len(self.power), -1)
        for start in range(self.first, len(self.power), every):
            learnt = np.flatnonzero(known[: start - self.lead + 1].all(axis=1))
            yield learnt, slice(start, start + every)


def binned(centres: np.ndarray, misses: np.ndarray, new_centres: np.ndarray) -> np.ndarray:
    edges = np.quantile(centres, np.arange(1, 10) / 10)
    groups = (misses[np.searchsorted(edges, centres) == b] for b in range(10))
    table = np.array([np.quantile(g if len(g) > 20 else misses, LEVELS) for g in groups])
    return new_centres[:, None] + table[np.searchsorted(edges, new_centres)]


def ours(case: Case, **settings: object) -> np.ndarray:
    wind, found = case.wind, case.empty()
    scheme = digmm.Scheme(
        wind.rating_mw, lead_hours=case.lead, history_hours=case.history, **settings
    )
    errors = scheme.run(wind.forecast_mw, wind.actual_mw).errors[..., None]
    found[case.first :] = errors.forecast_mw + errors.quantile(LEVELS)
    return found


def shared_stage_only(case: Case) -> np.ndarray:
    """`refined` with weekly binned residuals in place of its local stage."""
    wind, found, guesses = case.wind, case.empty(), []
    scheme = digmm.Scheme(wind.rating_mw, lead_hours=case.lead)
    local = scheme._fleet.model.local
    advance = local.advance
    local.advance = lambda *hour: guesses.append(hour[-1]) or advance(*hour)
    scheme.run(wind.forecast_mw, wind.actual_mw)
    centres = np.sin(np.clip(guesses, 0, 1) * np.pi / 2) ** 2
    for site, centre in enumerate(centres.T):
        for past, hours in case.refits(WEEK, site):
            misses = case.power[past, site] - centre[past]
            found[hours, site] = binned(centre[past], misses, centre[hours])
    return found


def ridge(case: Case) -> np.ndarray:
    """A weekly ridge regression, then quantiles of its residuals in ten bins."""
    regression, found = import_extra("sklearn.linear_model", "benchmark", "Ridge"), case.empty()
    for site, base in enumerate(case.persistence.T):
        for past, hours in case.refits(WEEK, site):
            fit = regression.Ridge(1.0).fit(case.inputs[past], (case.power[:, site] - base)[past])
            centre = base + fit.predict(case.inputs)
            misses = (case.power[:, site] - centre)[past]
            found[hours, site] = binned(centre[past], misses, centre[hours])
    return found


def boosted(case: Case) -> np.ndarray:
    """Quantile trees each month, then a daily shift by the last 2,000 out-of-sample misses."""
    lightgbm, raw, found = import_extra("lightgbm", "benchmark", "This"), case.empty(), case.empty()
    options = {"objective": "quantile", "num_leaves": 7, "max_bin": 31, "feature_fraction": 0.5}
    options |= {"verbose": -1, "num_threads": 1, "seed": 0}
    for site, base in enumerate(case.persistence.T):
        for past, hours in case.refits(MONTH, site):
            data = lightgbm.Dataset(case.inputs[past], (case.power[:, site] - base)[past])
            for k, level in enumerate(LEVELS):
                trees = lightgbm.train(options | {"alpha": level}, data, 60)
                raw[hours, site, k] = base[hours] + trees.predict(case.inputs[hours])
        for past, hours in case.refits(DAY, site):
            past = past[past >= case.first][-2000:]
            misses = case.power[past, site, None] - raw[past, site]
            shift = np.diag(np.quantile(misses, LEVELS, axis=0)) if len(past) > WEEK else 0
            found[hours, site] = raw[hours, site] + shift
    return np.sort(found)


def weekly_em(case: Case) -> np.ndarray:
    """Three Gaussians over all sites' power and inputs, conditioned on the inputs."""
    mixture = import_extra("sklearn.mixture", "benchmark", "EM").GaussianMixture
    fit, found = mixture(3, reg_covar=1e-3, random_state=0, warm_start=True), case.empty()
    x, y = slice(sites := case.power.shape[1]), slice(sites, None)
    for past, hours in case.refits(WEEK, slice(None)):
        fit.fit(np.hstack([case.power, case.inputs])[past])
        given, parts = case.inputs[hours], []
        for weight, mean, cov in zip(fit.weights_, fit.means_, fit.covariances_, strict=True):
            gain = np.linalg.solve(cov[y, y], cov[y, x])
            log = np.log(weight) + multivariate_normal.logpdf(given, mean[y], cov[y, y])
            centre, variance = (
                mean[x] + (given - mean[y]) @ gain,
                np.diag(cov[x, x] - cov[x, y] @ gain),
            )
            parts.append(np.broadcast_arrays(np.reshape(log, (-1, 1)), centre, variance))
        logs, centres, variances = np.reshape(parts, (3, 3, -1)).transpose(1, 2, 0).copy()
        quantiles = mixture_quantiles(softmax(logs, axis=1), centres, variances, ndtri(LEVELS))
        found[hours] = quantiles.reshape(-1, sites, len(LEVELS))
    return found


METHODS: dict[str, Callable[[Case], np.ndarray]] = {
    **{name: partial(ours, model=name) for name in ("refined", "private", "alone", "paper")},
    "refined, shared stage only": shared_stage_only,
    "refined, window 0": partial(ours, window_hours=0),
    **{name: partial(ours, model=name) for name in ("marginal", "bins")},
    "ridge": ridge,
    "LightGBM": boosted,
    "weekly EM": weekly_em,
}


def score(case: Case, quantiles: np.ndarray) -> dict[str, float]:
    known = np.isfinite(case.power + case.forecast)
    known[: case.first] = False
    power, forecast, found = case.power[known], case.forecast[known], quantiles[known].clip(0, 1)
    miss, error = power[:, None] - found, power - forecast
    up, down = np.maximum(forecast - found[:, 1], 0), np.maximum(found[:, -2] - forecast, 0)
    short = np.maximum(-error - up, 0) + np.maximum(error - down, 0)
    return {
        "pinball": np.maximum(LEVELS * miss, (LEVELS - 1) * miss)[:, 2:-2].mean(),
        "cost": (up + down + 40 * short).mean(),
        "cover95": ((miss[:, 1] >= -1e-9) & (miss[:, -2] <= 1e-9)).mean(),
        "cover99": ((miss[:, 0] >= -1e-9) & (miss[:, -1] <= 1e-9)).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--lead", type=int, action="append", help="default: 24 and 1")
    parser.add_argument("--history", type=int, default=960)
    parser.add_argument("--method", action="append", choices=METHODS, help="default: all")
    parser.add_argument("--csv", type=Path, help="also write the table here")
    arguments, tables = parser.parse_args(), []
    sets = {folder.name: read_folder(folder) for folder in arguments.folders} or {
        "demo": digmm.rts_wind()
    }
    for name, lead in itertools.product(sets, arguments.lead or (24, 1)):
        case = Case(sets[name], lead, arguments.history)
        rows = {
            method: score(case, METHODS[method](case)) for method in arguments.method or METHODS
        }
        table = pd.DataFrame(rows).T.rename_axis("method")
        print(f"\n{name}, lead {lead}\n{table.round(4).to_string()}", flush=True)
        tables.append(table.assign(data=name, lead=lead))
    if arguments.csv:
        pd.concat(tables).to_csv(arguments.csv)


if __name__ == "__main__":
    main()
