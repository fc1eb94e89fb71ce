"""How well curious owners can rebuild the others' power and forecasts."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.estimators.recurrence import filled, known_mean
from mosaik_digmm.network.faults import Faults
from mosaik_digmm.network.owners import EACH, Owners
from mosaik_digmm.scenario.loading import ScenarioFile
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.context import arcsine, inverse_arcsine
from mosaik_digmm.scheme.models import MODELS
from mosaik_digmm.studies.audit.eavesdropping import EXACT_PU
from mosaik_digmm.studies.audit.listening import Heard, follow_means, tap_sums

_SERIES, _BANDS = ("power", "forecast"), ("mean_error", "width")
_RMS_COLUMNS = ["own_data", "sums", "messages"]
_MIN_HOURS = 240
_DRILL_FAULTS = Faults(outage_share=0.5, outage_hours=2)


@dataclass(frozen=True)
class Audit:
    """`errors_pu` has the RMS error in each other site's power and forecast, as rebuilt from the
    `curious` owners' `own_data`, from that and the `sums` that the model reveals, and from all
    their `messages`; and the `exposed_hours`, in which they rebuild its owner's total of that
    value, of its error or of its change exactly. `band_errors_pu` has the same for the mean error
    and the width of each site's band, which are summed for the pool's model.

    `is_masked` says whether only masked sums crossed. If not, `colluders_withstood` is 0. If so, it
    is the setting, or fewer than the curious if they rebuilt anything.
    `exposed_in_drill` names the sites that the masked sums give away once gaps, stops, held
    values and outages are added. `data` says where the wind came from.
    """

    model: str
    curious: list[str]
    colluders_withstood: int
    errors_pu: pd.DataFrame
    data: list[str]
    exposed_in_drill: list[str]
    band_errors_pu: pd.DataFrame
    is_masked: bool


def audit(
    scenario: str | os.PathLike[str],
    curious: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
) -> Audit:
    """Run a scenario without its grid, and rebuild the sites' data from what some owners hear.

    Those are granted the truth for the first half of the hours, and scored on the second half.
    The data keep their gaps. Masked sums keep the outages; the others need none to leak.

    Parameters
    ----------
    scenario
        A TOML file, or the name of a bundled one.
    settings
        Values in place of its own, as in {"scheme.lead_hours": 1}.
    curious
        The owners that pool what they hear, each by its name or by that of one of its sites. By
        default the first. If all sites have one owner, each site counts as a party.
    """
    study = ScenarioFile.read(scenario).study(settings)
    if not study.settings.fleet_sums:
        raise InputError(
            "This fleet forms no sums to audit. Leave out fleet_sums = false, and audit one set of "
            "prices at a time, with data.select and only that set's prices."
        )
    sites, model = study.wind.sites, study.settings.model
    is_masked = study.settings.masks_sums(study.owners)
    parties = study.owners if len(study.owners) > 1 else Owners.of(sites, EACH)
    numbers = _party_numbers(curious, parties, sites)
    if not is_masked and not MODELS[model].IS_JOINT:
        raise InputError(
            f"The model '{model}' has no shared stage. Name the owners, or audit paper or refined."
        )
    if len(numbers) == len(parties):
        raise InputError("All sites are curious. Leave one owner out, to be rebuilt.")
    if study.hours_of(len(study.times)) < _MIN_HOURS:
        raise InputError(f"An audit needs {_MIN_HOURS} hours of results. Give a longer run.")
    spies = np.flatnonzero(np.isin(parties.of_site, numbers)).tolist()
    names, origin = [parties.names[number] for number in numbers], list(study.wind.origin)
    if not is_masked:
        heard = follow_means(_with_faults(study, Faults()), spies[0])
        errors = _score(study, spies, _SERIES, heard, *_known(study, spies, heard))
        return Audit(model, names, 0, errors, origin, [], errors[:0], is_masked)

    # A lost message is only sent again, which tells nothing new.
    outages = study.settings.faults.only_outages()
    series, bands = tap_sums(_with_faults(study, outages), spies)
    known = _known(study, spies, series, bands)
    errors = _score(study, spies, _SERIES, series, *known)
    # More columns can make a regression worse, and the curious would take the better one.
    without_bands = _score(study, spies, _SERIES, series, *_known(study, spies, series))
    errors[_RMS_COLUMNS] = np.fmin(errors[_RMS_COLUMNS], without_bands[_RMS_COLUMNS])
    band_errors = _score(study, spies, _BANDS, bands, *known)
    drilled = np.array([heard.exposed for heard in tap_sums(_drill(study), spies)])
    exposed = drilled.any(axis=(0, 1, 2))
    in_drill = [sites[n] for n in np.flatnonzero(exposed)]
    withstood = study.settings.colluders
    if in_drill or errors["exposed_hours"].any() or band_errors["exposed_hours"].any():
        withstood = min(withstood, len(numbers) - 1)
    return Audit(model, names, withstood, errors, origin, in_drill, band_errors, is_masked)


def _party_numbers(curious: Sequence[str], parties: Owners, sites: list[str]) -> list[int]:
    by_name = dict(zip(sites, parties.of_site.tolist(), strict=True))
    by_name |= {name: number for number, name in enumerate(parties.names)}
    numbers = []
    if isinstance(curious, str):
        curious = [curious]
    for name in curious:
        if name not in by_name:
            raise InputError(f"There is no site or owner '{name}'. {suggest(name, by_name)}")
        numbers.append(by_name[name])
    return list(dict.fromkeys(numbers)) or [0]


def _with_faults(study: Study, faults: Faults) -> Study:
    return replace(study, settings=study.settings.model_copy(update={"faults": faults}))


def _drill(study: Study) -> Study:
    """A short run in which any number of meters and forecasts fail, stop or repeat themselves,
    and in which half the hours have an outage, so that owners leave and come back."""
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


def _known(
    study: Study, spies: list[int], series: Heard, bands: Heard | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The regressions' columns by step: the spies' own data, and the sums."""
    own, sums = np.hstack([*series.truth_pu[..., spies]]), np.hstack([*series.sums])
    if bands is None:
        return own, sums
    # A band tells of its own step, and of the newest power that its decision could use.
    steps = range(len(own))
    first_use = np.searchsorted(study.clock.dues(steps), steps).clip(max=steps[-1])
    of_bands = [np.hstack([*bands.truth_pu[..., spies]]), np.hstack([*bands.sums])]
    own_bands, band_sums = (filled(one, known_mean(one, axis=0)) for one in of_bands)
    return (
        np.hstack([own, own_bands, own_bands[first_use]]),
        np.hstack([sums, band_sums, band_sums[first_use]]),
    )


def _score(
    study: Study,
    spies: list[int],
    quantities: tuple[str, str],
    heard: Heard,
    own: np.ndarray,
    sums: np.ndarray,
) -> pd.DataFrame:
    # Power is shared once it is due, and the paper's model shares nothing before the fit.
    hours = slice(study.rows.start, study.clock.due(study.rows.stop - 1) + 1)
    own, with_sums = own[hours], np.hstack([own, sums])[hours]
    with_sums = with_sums[:, ~np.isnan(with_sums).all(axis=0)]
    sites, rows = study.wind.sites, []
    for q, quantity in enumerate(quantities):
        lowest = -1 if quantity == "mean_error" else 0
        for other in sorted(set(range(len(sites))) - set(spies)):
            target, about_it = heard.truth_pu[q, hours, other], heard.by_site[q, hours, other]
            # The regressions are compared over the same hours.
            common = np.where(np.isnan(with_sums).any(axis=1), np.nan, target)
            if heard.exposed is None or heard.partial_sums is None:
                residuals = _anchored_residuals(about_it, target, study.settings.model != "paper")
                found = _rms(residuals[len(residuals) // 2 :])
                exposed = np.abs(residuals) < EXACT_PU
            else:
                messages = np.column_stack([with_sums, about_it, heard.partial_sums[q, hours]])
                residuals = _regression_residuals(messages, common, lowest)
                found, exposed = _rms(residuals), heard.exposed[q, :, other].copy()
                if found < EXACT_PU and np.nanstd(common[-len(residuals) :]) > EXACT_PU:
                    exposed[hours][-len(residuals) :] |= np.isfinite(residuals)
            from_own = _rms(_regression_residuals(own, common, lowest))
            from_sums = _rms(_regression_residuals(with_sums, common, lowest))
            exposed_hours = study.hours_of(exposed.sum())
            rows.append((sites[other], quantity, from_own, from_sums, found, exposed_hours))
    return pd.DataFrame(rows, columns=["site", "quantity", *_RMS_COLUMNS, "exposed_hours"])


def _rms(errors: np.ndarray) -> float:
    errors = errors[np.isfinite(errors)]
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else np.nan


def _regression_residuals(known: np.ndarray, target: np.ndarray, lowest: float) -> np.ndarray:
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
    return (np.clip(features @ weights, lowest, 1) - target)[half:]


def _anchored_residuals(series: np.ndarray, target: np.ndarray, is_arcsine: bool) -> np.ndarray:
    """Fix the constant with the calmest hour of the first half: any calm hour gives it away."""
    half = len(target) // 2
    anchors = arcsine(target) if is_arcsine else target
    candidates = np.where(np.isnan(series), np.nan, anchors)[:half]
    if np.isnan(candidates).all():
        return np.full(len(target), np.nan)
    series = series + (anchors - series)[np.nanargmin(candidates)]
    return (inverse_arcsine(series) if is_arcsine else series) - target
