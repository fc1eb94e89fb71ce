"""How well curious MPs can rebuild the others' power and forecasts."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError
from mosaik_digmm.network.faults import Faults
from mosaik_digmm.network.masking import colluders_withstood
from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.models import NEWEST_ERROR, Paper, Refined
from mosaik_digmm.scheme.sums import PrivateSums, number_regions
from mosaik_digmm.scheme.timeline import ERROR_PERSISTENCE
from mosaik_digmm.study.eavesdropping import MeanFollower, Wiretap, unmask
from mosaik_digmm.study.loading import ScenarioFile
from mosaik_digmm.study.study import Study

QUANTITIES = ("power", "forecast")
_MIN_HOURS = 240


@dataclass(frozen=True)
class Audit:
    """`errors_pu` has the RMS error in each other site's power and forecast, as rebuilt from the
    curious MPs' `own_data`, from that and the `sums` that the model reveals, and from all their
    `messages`. `colluders_withstood` is 0 for every model but the private one. `data` says where
    the wind came from."""

    model: str
    curious: list[str]
    colluders_withstood: int
    errors_pu: pd.DataFrame
    data: list[str]


def audit(
    scenario: str | os.PathLike[str],
    curious: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
) -> Audit:
    """Run a scenario without faults or grid, as the `curious` sites (by default the first) see it.

    They are granted the truth for the first half of the hours, and scored on the second half.
    """
    study = ScenarioFile.read(scenario).study(settings)
    study = replace(study, settings=study.settings.model_copy(update={"faults": Faults()}))
    sites, model = study.wind.sites, study.settings.model
    curious = study.wind.select(curious or sites[:1]).sites
    if len(curious) == len(sites):
        raise InputError("All sites are curious. Leave one out, to be rebuilt.")
    if len(study.hours) < _MIN_HOURS:
        raise InputError(f"An audit needs {_MIN_HOURS} hours of results. Give a longer run.")
    spies = [sites.index(site) for site in curious]
    truth = (
        np.stack([study.wind.actual_mw, study.wind.forecast_mw]) / study.wind.rating_mw.to_numpy()
    )
    truth = truth.clip(0, 1)[:, : study.rows.stop]
    sums, views, rebuilt = _listen(study, spies)

    # Power is shared a lead after its hour, and the paper's model shares nothing before the fit.
    hours = slice(study.rows.start, study.rows.stop - study.settings.lead_hours)
    own = np.hstack([*truth[:, hours][..., spies]])
    rows = []
    for q, quantity in enumerate(QUANTITIES):
        with_sums = np.hstack([own, *sums[:, hours]])
        for other in sorted(set(range(len(sites))) - set(spies)):
            target = truth[q, hours, other]
            if rebuilt is None:
                found = _regression_error(np.hstack([with_sums, views[q, hours]]), target)
            else:
                found = _anchored_error(rebuilt[q, hours, other], target, model == "refined")
            from_own, from_sums = (_regression_error(known, target) for known in (own, with_sums))
            rows.append((sites[other], quantity, from_own, from_sums, found))
    errors = pd.DataFrame(rows, columns=["site", "quantity", "own_data", "sums", "messages"])
    withstood = 0
    if model == "private":
        smallest = np.bincount(number_regions(sites, study.regions)).min()
        withstood = colluders_withstood(study.fleet().network.graph, int(smallest))
    return Audit(model, curious, withstood, errors, list(study.wind.origin))


def _listen(study: Study, spies: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the sums, the unmasked views and any rebuilt series, each (quantity, hour, n)."""
    model, tap = study.settings.model, Wiretap(spies)
    if model not in ("paper", "refined", "private"):
        raise InputError(
            f"The model '{model}' has no shared stage. Audit paper, refined or private."
        )
    fleet, follower = study.fleet(tap if model == "private" else None), None
    if model != "private":
        assert isinstance(fleet.model, Paper | Refined)
        follower = MeanFollower(fleet.model.joint, spies[0])
    sums, views = [], []
    for window, power in zip(*study.series(), strict=True):
        fleet.run(window[None], power[None])
        sums.append(_revealed(fleet))
        seen = np.empty((0, window.shape[1] + 1)) if follower else unmask(tap, fleet.network.graph)
        views.append(seen.reshape(-1, window.shape[1] + 1))
    lead, window_hours = study.settings.lead_hours, study.settings.window_hours
    by_hour = [
        np.stack([_shift(found[..., 0], -lead), _shift(found[..., -1], window_hours)])
        for found in (np.array(sums), np.array(views))
    ]
    if not follower:
        return by_hour[0], by_hour[1], None
    rebuilt = np.full((len(sums), len(follower.rebuilt[0])), np.nan)
    rebuilt[-len(follower.rebuilt) :] = follower.rebuilt
    columns = _shift(rebuilt, -lead).reshape(len(sums), len(study.wind.sites), -1)
    power, forecast = columns[..., 0], columns[..., 1]
    if model == "refined":  # its first column is the power less persistence
        power = power + forecast + ERROR_PERSISTENCE**lead * columns[..., 1 + NEWEST_ERROR]
    return by_hour[0], by_hour[1], np.stack([power, forecast])


def _revealed(fleet: Fleet) -> np.ndarray:
    """This hour's sums (group, value): the power that is due, then the window's forecasts."""
    totals = fleet.sums.regions if isinstance(fleet.sums, PrivateSums) else fleet.sums.fleet
    line, groups = totals.timeline, len(totals.rating_mw) // fleet.network.copies
    due = line.power_pu[:, line.slot(fleet.hour - 1 - line.lead)]
    return np.column_stack([due, line.window_pu])[:groups]


def _shift(values: np.ndarray, hours: int) -> np.ndarray:
    return pd.DataFrame(values).shift(hours).to_numpy(float)


def _rms(errors: np.ndarray) -> float:
    errors = errors[np.isfinite(errors)]
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else np.nan


def _regression_error(known: np.ndarray, target: np.ndarray) -> float:
    half, known = len(target) // 2, known[:, ~np.isnan(known).all(axis=0)]
    features = np.column_stack(
        [np.ones(len(target)), known / np.maximum(np.nanstd(known, axis=0), 1e-12)]
    )
    usable = np.isfinite(features).all(axis=1) & np.isfinite(target)
    usable[half:] = False
    weights = np.linalg.lstsq(features[usable], target[usable], rcond=1e-7)[0]
    return _rms((np.clip(features @ weights, 0, 1) - target)[half:]) if usable.any() else np.nan


def _anchored_error(series: np.ndarray, target: np.ndarray, in_angles: bool) -> float:
    """Fix the constant with the calmest hour of the first half: any calm hour gives it away."""
    half = len(target) // 2
    anchors = np.arcsin(np.sqrt(target)) * 2 / np.pi if in_angles else target
    candidates = np.where(np.isnan(series), np.nan, anchors)[:half]
    if np.isnan(candidates).all():
        return np.nan
    series = series + (anchors - series)[np.nanargmin(candidates)]
    return _rms(((np.sin(series * np.pi / 2) ** 2 if in_angles else series) - target)[half:])
