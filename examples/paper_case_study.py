"""The case study of Jia, Shen and Wang, with the corrected algorithms, on any data.

    digmm script paper_case_study [FOLDER] [--sites 9] [--hours 960] [--out DIR]

A folder holds actual.csv, forecast.csv and sites.csv; the default is synthetic wind. The model
is fitted to `hours` and then updated for as many. Needs the 'benchmark' extra.
"""

import argparse
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special, stats

import mosaik_digmm as digmm
from mosaik_digmm.errors import import_extra
from mosaik_digmm.network.network import Network
from mosaik_digmm.scenario.loading import read_folder
from mosaik_digmm.scheme.stages import em
from mosaik_digmm.scheme.stages.mixture import JointMixture, MixtureSettings

SETTINGS = MixtureSettings()
GRID_PU = np.linspace(0, 1, 201)


class Mixture(NamedTuple):
    """A whole mixture, as no MP holds it. Columns alternate: power, forecast, power, ..."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def of_mp(cls, joint: JointMixture, mp: int = 0) -> "Mixture":
        used = joint.mass[mp] > 0
        means = joint.own_means.swapaxes(0, 1).reshape(len(used), -1)[used]
        floor = SETTINGS.variance_floor * np.eye(means.shape[1])
        return cls(
            joint.mass[mp, used] / joint.mass[mp].sum(), means, joint.scatter[mp, used] + floor
        )

    def log_parts(self, points: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        parts = zip(*self, strict=True)
        logpdf = stats.multivariate_normal.logpdf
        return np.array(
            [np.log(w) + logpdf(points, m[columns], c[columns, columns]) for w, m, c in parts]
        )

    def first_density(self) -> np.ndarray:
        spreads = np.sqrt(self.covariances[:, 0, 0])
        return stats.norm.pdf(GRID_PU[:, None], self.means[:, 0], spreads) @ self.weights

    def conditional_cdfs(self, forecast: np.ndarray) -> np.ndarray:
        """Each site's CDF of power on the grid, given all forecasts."""
        x, y, cdfs = slice(0, None, 2), slice(1, None, 2), 0
        shares = special.softmax(self.log_parts(forecast, y))
        for share, mean, cov in zip(shares, self.means, self.covariances, strict=True):
            gain = np.linalg.solve(cov[y, y], cov[y, x])
            spread = np.sqrt(np.diag(cov[x, x] - cov[x, y] @ gain))
            centre = mean[x] + (forecast - mean[y]) @ gain
            cdfs = cdfs + share * stats.norm.cdf(GRID_PU, centre[:, None], spread[:, None])
        return cdfs


def refit(rows: np.ndarray, start: Mixture | None = None, seed: int = 0) -> Mixture:
    options: dict[str, Any] = {"reg_covar": SETTINGS.variance_floor, "random_state": seed}
    if start:
        options |= {"weights_init": start.weights, "means_init": start.means}
        options |= {"precisions_init": np.linalg.inv(start.covariances)}
    mixture = import_extra("sklearn.mixture", "benchmark", "The case study").GaussianMixture
    fit = mixture(len(start.weights) if start else SETTINGS.components, **options).fit(rows)
    return Mixture(fit.weights_, fit.means_, fit.covariances_)


def jensen_shannon(one: Mixture, other: Mixture, draws: int = 5000) -> float:
    """By Monte Carlo, in the form E[(log p/q)^2] / 8, which is exact as p nears q."""
    rng = np.random.default_rng(0)
    parts = zip(one.means, one.covariances, rng.multinomial(draws, one.weights), strict=True)
    points = np.vstack([rng.multivariate_normal(*part) for part in parts])
    first, second = (special.logsumexp(m.log_parts(points), axis=0) for m in (one, other))
    return float(np.mean((first - second) ** 2) / 8)


def cdf_errors(model: Mixture, benchmark: Mixture, forecasts: np.ndarray) -> np.ndarray:
    """|F - F_benchmark| / |F_benchmark| in the 2-norm over the grid, for (forecast, site)."""
    ours, theirs = (
        np.array([m.conditional_cdfs(f) for f in forecasts]) for m in (model, benchmark)
    )
    return np.linalg.norm(ours - theirs, axis=2) / np.linalg.norm(theirs, axis=2)


def save_lines(path: Path, x: Any, lines: dict[str, Any], **axes_settings: str) -> None:
    axes = Figure(figsize=(6, 3.8), layout="constrained").add_subplot(**axes_settings)
    for (name, values), style in zip(lines.items(), ("-", "--", ":"), strict=False):
        axes.plot(x, values, style, label=name)
    axes.legend(frameon=False)
    axes.figure.savefig(path, dpi=130)


def save_table(path: Path, title: str, table: pd.DataFrame) -> None:
    table.to_csv(path)
    print(f"\n{title}\n{table.to_string(float_format='{:.3g}'.format)}")


def study(wind: digmm.WindData, hours: int, out: Path) -> None:
    both = np.stack([wind.actual_mw, wind.forecast_mw], axis=2)[: 2 * hours].clip(0, 1)
    rows = both.reshape(len(both), -1)
    whole = np.isfinite(rows).all(axis=1)  # scikit-learn takes no gaps
    joint = JointMixture(Network(wind.sites, "ring", "average"), SETTINGS)
    em.start_by_wind_level(joint, history := both[:hours].swapaxes(0, 1))
    em.fit(joint, history)
    stale, update_ms = Mixture.of_mp(joint), []
    for sample in both[hours:]:
        start = time.perf_counter()
        joint.update(sample)
        update_ms.append((time.perf_counter() - start) * 1e3)
    updated, benchmark = Mixture.of_mp(joint), refit(rows[whole], stale)

    divergence = [
        jensen_shannon(updated, Mixture.of_mp(joint, mp)) for mp in range(len(wind.sites))
    ]
    table = pd.DataFrame({"jensen_shannon": divergence}, wind.sites)
    save_table(out / "agreement.csv", "Divergence from the first MP's model", table)

    forecasts = rows[whole][-hours::10, 1::2]
    pairs = {"updated": (updated, benchmark), "stale": (stale, benchmark)}
    pairs["two EM seeds"] = refit(rows[whole], seed=0), refit(rows[whole], seed=1)
    errors = {name: 100 * cdf_errors(*pair, forecasts) for name, pair in pairs.items()}
    table = pd.DataFrame({name: np.median(e, axis=0) for name, e in errors.items()}, wind.sites)
    table.loc["all"] = [np.median(e) for e in errors.values()]
    save_table(out / "cdf_error.csv", "Median relative error of the conditional CDF (%)", table)
    models = {"EM on all hours": benchmark, "updated": updated, "stale": stale}
    power = "Power of the first site (p.u.)"
    lines = {name: model.first_density() for name, model in models.items()}
    save_lines(out / "marginal_density.png", GRID_PU, lines, xlabel=power, ylabel="Density")
    typical = forecasts[np.argsort(errors["updated"][:, 0])[len(forecasts) // 2]]
    lines = {name: model.conditional_cdfs(typical)[0] for name, model in models.items()}
    save_lines(out / "conditional_cdf.png", GRID_PU, lines, xlabel=power, ylabel="CDF, median case")

    spans, timing = np.array_split(np.arange(hours), 6), {}
    for span in spans:
        start, known = time.perf_counter(), hours + span[-1] + 1
        for seed in range(5):
            refit(rows[:known][whole[:known]], seed=seed)
        refit_ms = (time.perf_counter() - start) * 1e3 / 5
        timing[known] = {"refit_ms": refit_ms, "update_ms": np.median(np.take(update_ms, span))}
    table = pd.DataFrame(timing).T.rename_axis("hours")
    save_table(out / "timing.csv", "Time per update, for all MPs", table)
    lines = {"EM refit": table.refit_ms, "Update of all MPs": table.update_ms}
    save_lines(out / "timing.png", table.index, lines, xlabel="Hours", ylabel="ms", yscale="log")

    frames = (frame[: 2 * hours] for frame in (wind.actual_mw, wind.forecast_mw))
    span = digmm.WindData(*frames, wind.rating_mw)
    runs = {
        m: digmm.backtest(span, model=m, history_hours=hours)
        for m in ("paper", "marginal", "bins", "refined")
    }
    table = pd.DataFrame({model: run.summary["scores"] for model, run in runs.items()}).T
    columns = ["mean_up_mw", "mean_down_mw", "coverage_both", "cost_pu"]
    save_table(out / "reserve.csv", "Reserve per MW of rating, out of sample", table[columns])
    digmm.plot_density(runs["paper"]).savefig(out / "conditional_density.png", dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--sites", type=int, default=9)
    parser.add_argument("--hours", type=int, default=960)
    parser.add_argument("--out", type=Path, default=Path("results/case_study"))
    arguments = parser.parse_args()
    wind = digmm.synthetic_wind(arguments.sites, 2 * arguments.hours)
    if arguments.folder:
        wind = read_folder(arguments.folder)
    if len(wind.actual_mw) < 2 * arguments.hours:
        parser.error(f"the data have {len(wind.actual_mw)} hours: give at most half as --hours")
    if arguments.out.exists() and any(arguments.out.iterdir()):
        parser.error(f"{arguments.out} is not empty: choose another --out")
    arguments.out.mkdir(parents=True, exist_ok=True)
    wind = wind.select(wind.sites[: arguments.sites])
    print(wind.describe())
    import_extra("sklearn.mixture", "benchmark", "The case study")  # before its threads are limited
    with import_extra("threadpoolctl", "benchmark", "The case study").threadpool_limits(1):
        study(wind.scaled(dict.fromkeys(wind.sites, 1.0)), arguments.hours, arguments.out)


if __name__ == "__main__":
    main()
