"""How well curious MPs can rebuild the others' power and forecasts."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from mosaik_digmm.common.kinds import SPAN_PER_RATING, number_kinds
from mosaik_digmm.errors import InputError
from mosaik_digmm.estimators.recurrence import filled
from mosaik_digmm.network.faults import Faults
from mosaik_digmm.reserve.scores import per_unit
from mosaik_digmm.scenario.loading import ScenarioFile
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.context import ERROR_PERSISTENCE, arcsine, inverse_arcsine
from mosaik_digmm.scheme.models.paper import Paper
from mosaik_digmm.scheme.models.refined import Refined
from mosaik_digmm.scheme.private_sums import PrivateSums, number_regions
from mosaik_digmm.studies.audit.eavesdropping import (
    EXACT_PU,
    Wiretap,
    enclosed_groups,
    follow_samples,
    solved,
    unmask,
)

QUANTITIES = ("power", "forecast")
_MIN_HOURS = 240
_DRILL_FAULTS = Faults(outage_share=0.5, outage_hours=2)


@dataclass(frozen=True)
class Audit:
    """`errors_pu` has the RMS error in each other site's power and forecast, as rebuilt from the
    curious MPs' `own_data`, from that and the `sums` that the model reveals, and from all their
    `messages`; and the `exposed_hours`, in which they rebuild that value, its error or its change
    exactly.

    `colluders_withstood` is 0 for every model but the private one. For that it is the setting,
    or fewer than the curious if they rebuilt anything.
    `exposed_in_drill` names the sites that the private model gives away once gaps, stops, held
    values and outages are added. `data` says where the wind came from.
    """

    model: str
    curious: list[str]
    colluders_withstood: int
    errors_pu: pd.DataFrame
    data: list[str]
    exposed_in_drill: list[str]


class _Heard(NamedTuple):
    """What the spies get, by the step that it is about. Each begins with (quantity, step)."""

    sums: np.ndarray
    by_site: np.ndarray  # a joint model's rebuilt series, or the sum of the site's group
    partial_sums: np.ndarray | None = None
    exposed: np.ndarray | None = None


def audit(
    scenario: str | os.PathLike[str],
    curious: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
) -> Audit:
    """Run a scenario without its grid, and rebuild the sites' data from what some MPs hear.

    Those are granted the truth for the first half of the hours, and scored on the second half.
    The data keep their gaps. The private model keeps its outages; the others need none to leak.

    Parameters
    ----------
    scenario
        A TOML file, or the name of a bundled one.
    settings
        Values in place of its own, as in {"scheme.lead_hours": 1}.
    curious
        The sites that pool what they hear. By default the first.
    """
    study = ScenarioFile.read(scenario).study(settings)
    sites, model = study.wind.sites, study.settings.model
    curious = study.wind.select(curious or sites[:1]).sites
    if model not in ("paper", "refined", "private"):
        raise InputError(
            f"The model '{model}' has no shared stage. Audit paper, refined or private."
        )
    if len(curious) == len(sites):
        raise InputError("All sites are curious. Leave one out, to be rebuilt.")
    if study.hours_of(len(study.times)) < _MIN_HOURS:
        raise InputError(f"An audit needs {_MIN_HOURS} hours of results. Give a longer run.")
    spies, origin = [sites.index(site) for site in curious], list(study.wind.origin)
    if model != "private":
        heard = _follow_means(_with_faults(study, Faults()), spies[0])
        return Audit(model, curious, 0, _score(study, spies, heard), origin, [])
    # A lost message is only sent again, which tells nothing new.
    outages = study.settings.faults.model_copy(update={"message_loss": 0.0})
    errors = _score(study, spies, _tap_sums(_with_faults(study, outages), spies))
    exposed = _tap_sums(_drill(study), spies).exposed
    assert exposed is not None
    in_drill = [sites[n] for n in np.flatnonzero(exposed.any(axis=(0, 1)))]
    withstood = study.settings.colluders
    if in_drill or errors["exposed_hours"].any():
        withstood = min(withstood, len(curious) - 1)
    return Audit(model, curious, withstood, errors, origin, in_drill)


def _with_faults(study: Study, faults: Faults) -> Study:
    return replace(study, settings=study.settings.model_copy(update={"faults": faults}))


def _drill(study: Study) -> Study:
    """A short run in which any number of meters and forecasts fail, stop or repeat themselves,
    and in which half the hours have an outage."""
    rng, (steps, sites) = np.random.default_rng(0), study.wind.actual_mw.shape

    def spoilt(frame: pd.DataFrame, lowest_share: float) -> pd.DataFrame:
        fails, stops, repeats = rng.random((3, steps, sites)) < rng.uniform(
            np.reshape([lowest_share, -4, -4], (3, 1, 1)), 1, (3, steps, 1)
        )
        return frame.mask(repeats).ffill().mask(stops, 0.0).mask(fails)

    actual, forecast = spoilt(study.wind.actual_mw, -0.5), spoilt(study.wind.forecast_mw, -2)
    wind = replace(study.wind, actual_mw=actual, forecast_mw=forecast, issues_mw=None)
    run = study.run.model_copy(update={"hours": _MIN_HOURS})
    return _with_faults(replace(study, wind=wind, run=run), _DRILL_FAULTS)


def _spans_mw(study: Study) -> np.ndarray:
    """From the lowest infeed to the highest (step, site)."""
    kind = number_kinds(study.wind.kinds, study.wind.sites)
    return study.step_ratings_mw[: study.rows.stop] * SPAN_PER_RATING[kind]


def _as_learnt_pu(study: Study, power_mw: np.ndarray) -> np.ndarray:
    """Power (..., step, site) as the models see it: from the lowest infeed at 0 to the highest."""
    shares = per_unit(power_mw, _spans_mw(study)).clip(0, 1)
    return np.where(study.wind.is_load, 1 - shares, shares)


def _score(study: Study, spies: list[int], heard: _Heard) -> pd.DataFrame:
    wind, is_arcsine = study.wind, study.settings.model == "refined"
    given = study.observations()
    truth = _as_learnt_pu(study, np.stack([given.unflagged_power_mw, given.forecast_mw[..., 0]]))
    # Power is shared once it is due, and the paper's model shares nothing before the fit.
    hours = slice(study.rows.start, study.clock.due(study.rows.stop - 1) + 1)
    own = np.hstack([*truth[:, hours][..., spies]])
    with_sums = np.hstack([own, *heard.sums[:, hours]])
    with_sums = with_sums[:, ~np.isnan(with_sums).all(axis=0)]
    rows = []
    for q, quantity in enumerate(QUANTITIES):
        for other in sorted(set(range(len(wind.sites))) - set(spies)):
            target, about_it = truth[q, hours, other], heard.by_site[q, hours, other]
            # The regressions are compared over the same hours.
            common = np.where(np.isnan(with_sums).any(axis=1), np.nan, target)
            if heard.exposed is None or heard.partial_sums is None:
                residuals = _anchored_residuals(about_it, target, is_arcsine)
                found, exposed = (
                    _rms(residuals[len(residuals) // 2 :]),
                    np.abs(residuals) < EXACT_PU,
                )
            else:
                messages = np.column_stack([with_sums, about_it, heard.partial_sums[q, hours]])
                residuals = _regression_residuals(messages, common)
                found, exposed = _rms(residuals), heard.exposed[q, :, other].copy()
                if found < EXACT_PU and np.nanstd(common[-len(residuals) :]) > EXACT_PU:
                    exposed[hours][-len(residuals) :] |= np.isfinite(residuals)
            from_own, from_sums = (
                _rms(_regression_residuals(known, common)) for known in (own, with_sums)
            )
            rows.append(
                (
                    wind.sites[other],
                    quantity,
                    from_own,
                    from_sums,
                    found,
                    study.hours_of(exposed.sum()),
                )
            )
    columns = ["site", "quantity", "own_data", "sums", "messages", "exposed_hours"]
    return pd.DataFrame(rows, columns=columns)


def _follow_means(study: Study, spy: int) -> _Heard:
    fleet, clock, steps = study.fleet(), study.clock, study.rows.stop
    given, model = study.observations(), fleet.model
    assert isinstance(model, Paper | Refined)
    samples, sums = follow_samples(model.joint, spy), np.full((len(QUANTITIES), steps, 1), np.nan)
    for start in range(0, steps, day := 24 * clock.per_hour):
        fleet.run(given.during(start, start + day))
        kept = range(max(fleet.step - fleet.sums.fleet.kept_steps, 0), fleet.step)
        for of_quantity, name in zip(sums, ("power_pu", "forecast_pu"), strict=True):
            of_quantity[kept.start : kept.stop] = fleet.sums.fleet.recall(name, kept, fleet.step)[
                :, :1
            ]
    end = fleet.replay.learnt(range(steps - 1, steps), clock)[0] + 1
    learnt = np.reshape(samples[-end:], (len(samples[-end:]), len(fleet.sites), -1))
    columns = np.full((steps, *learnt.shape[1:]), np.nan)
    columns[end - len(learnt) : end] = learnt
    rebuilt, forecast = columns[..., 0], columns[..., 1]
    if isinstance(model, Refined):  # its first column is the power less persistence
        recency = ERROR_PERSISTENCE ** clock.leads_hours(range(steps))[:, None]
        rebuilt = (
            rebuilt + forecast + recency * columns[..., 1 + model.joint.features.index("error")]
        )
    return _Heard(sums, np.stack([rebuilt, forecast]))


def _tap_sums(study: Study, spies: list[int]) -> _Heard:
    """Unmask the sum of each group of MPs that the spies enclose, and solve it where they can."""
    tap, given, clock = Wiretap(spies), study.observations(), study.clock
    fleet, windows = study.fleet(tap), given.forecast_mw
    power = study.screened_power_mw[: len(windows)]
    assert isinstance(fleet.sums, PrivateSums)
    region_of = number_regions(fleet.sites, study.regions, study.settings.colluders)
    graph, regions = fleet.network.graph, region_of.max() + 1
    heard_from = sorted(nx.node_boundary(graph, spies) | set(spies))
    steps = len(power)
    shape = len(QUANTITIES), steps + windows.shape[2]
    sums = np.full((*shape, regions), np.nan)
    by_site, groups = np.zeros((*shape, len(graph))), np.full((*shape, len(graph)), -1)
    partial = np.zeros((*shape, len(heard_from), regions))
    summed_forecast = np.full((shape[1], len(graph)), np.nan)  # which may have been revised since
    for step in range(steps):
        fleet.run(given.during(step, step + 1))
        if not len(formed := np.argwhere(~np.isnan(fleet.sums.formed_mw))):
            continue
        live, dues = fleet.network.live_graph, range(clock.due(step - 1) + 1, clock.due(step) + 1)
        views = unmask(tap, live).reshape(2, len(graph), regions, -1)
        about = [(0, due) for due in dues] + [(1, step + k) for k in range(windows.shape[2])]
        for region, value in formed:
            quantity, when = at = about[value]
            inside = region_of == region
            sums[at][region] = fleet.sums.formed_mw[region, value]
            by_site[at][inside] = views[0, inside, region, value]
            partial[at][:, region] = views[1, heard_from, region, value]
            if quantity:
                summed_forecast[when, inside] = windows[step, inside, when - step]
            for group in enclosed_groups(live, spies):
                if among := [n for n in group if inside[n]]:
                    groups[at][among] = among[0]
    series_pu = _as_learnt_pu(study, np.stack([power, windows[..., 0], summed_forecast[:steps]]))
    exposed = _exposed(series_pu, _spans_mw(study), by_site[:, :steps], groups[:, :steps])
    return _Heard(sums, by_site, partial.reshape(*shape, -1), exposed)


def _exposed(
    series_pu: np.ndarray, span_mw: np.ndarray, sums_mw: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """By (quantity, step, site). The sums are of errors and of forecasts, and add up to power."""
    power, forecast, summed_forecast = series_pu
    error = power - forecast
    both_formed = np.where((groups[0] == groups[1]).all(axis=1, keepdims=True), groups[0], -1)
    summed_power = filled(error + forecast, forecast)
    by_power = solved(summed_power, span_mw, sums_mw.sum(axis=0), np.asarray(both_formed))
    by_error = solved(error, span_mw, sums_mw[0], groups[0])
    by_forecast = solved(summed_forecast, span_mw, sums_mw[1], groups[1])
    return np.stack([by_error | (by_power & ~np.isnan(error)), by_forecast])


def _rms(errors: np.ndarray) -> float:
    errors = errors[np.isfinite(errors)]
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else np.nan


def _regression_residuals(known: np.ndarray, target: np.ndarray) -> np.ndarray:
    """In the second half, by a fit to the first."""
    half, known = len(target) // 2, known[:, ~np.isnan(known).all(axis=0)]
    features = np.column_stack(
        [np.ones(len(target)), known / np.maximum(np.nanstd(known, axis=0), 1e-12)]
    )
    usable = np.isfinite(features).all(axis=1) & np.isfinite(target)
    usable[half:] = False
    if usable.sum() <= features.shape[1]:
        return np.full(len(target) - half, np.nan)
    weights = np.linalg.lstsq(features[usable], target[usable], rcond=1e-7)[0]
    return (np.clip(features @ weights, 0, 1) - target)[half:]


def _anchored_residuals(series: np.ndarray, target: np.ndarray, is_arcsine: bool) -> np.ndarray:
    """Fix the constant with the calmest hour of the first half: any calm hour gives it away."""
    half = len(target) // 2
    anchors = arcsine(target) if is_arcsine else target
    candidates = np.where(np.isnan(series), np.nan, anchors)[:half]
    if np.isnan(candidates).all():
        return np.full(len(target), np.nan)
    series = series + (anchors - series)[np.nanargmin(candidates)]
    return (inverse_arcsine(series) if is_arcsine else series) - target
