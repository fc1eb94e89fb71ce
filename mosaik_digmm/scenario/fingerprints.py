"""What tells one study from another, for checkpoints and for a sweep's finished cases."""

import hashlib
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mosaik_digmm.reserve.prices import PRICE_NAMES

if TYPE_CHECKING:
    from mosaik_digmm.scenario.study import Study


def fingerprint(study: "Study") -> str:
    """Changes with anything that changes the results."""
    return _extended(study, _fingerprint_at(study, study.times[[0, -1]]))


def earlier_fingerprints(study: "Study") -> list[str]:
    """Those of checkpoints from before it was `_extended`, or that took their stamps as UTC."""
    if study.rule.block_need == "largest":  # which was once the only rule, and had no name
        study = replace(study, rule=study.rule.model_copy(update={"block_need": "mixture"}))
    ends = study.times[[0, -1]]
    found = [_fingerprint_at(study, ends)]
    if study.settings.market_zone and str(ends.tz) == "UTC":
        unzoned = _fingerprint_at(study, ends.tz_localize(None))
        found += [unzoned, _extended(study, unzoned)]
    return found


def _extended(study: "Study", fingerprint: str) -> str:
    """With what did not bear on the results when the oldest checkpoints were written."""
    added: list[object] = []
    if len(study.owners) > 1:
        added.append(study.owners.of_site.tolist())
    if study.feeder and study.feeder._bounds.own_columns:
        added.append(study.feeder._bounds.bounds.tolist())
    is_updated = study.intraday_lead_hours is not None
    if study.prices_known_afterwards or is_updated:  # then prices before the results count too
        prices = (getattr(one.prices, name) for one in study.price_sets for name in PRICE_NAMES)
        added += [one.to_csv() if isinstance(one, pd.Series) else one for one in prices]
    if is_updated and study.wind.issues_mw is not None:  # and so do issues after the gate
        added.append(study.wind.issues_mw.to_csv())
    if not added:
        return fingerprint
    return hashlib.sha256((fingerprint + repr(added)).encode()).hexdigest()[:24]


def _fingerprint_at(study: "Study", ends: pd.DatetimeIndex) -> str:
    wind, feeder, run = study.wind, study.feeder, study.run
    digest = hashlib.sha256()
    described = [wind.sites, ends, study.settings, study.edges, study.regions]
    described += [study.rule, run.seed, run.quantiles, run.export_draws, study.draws]
    if changes := study.settings.changes_beyond_repr() | study.rule.changes_beyond_repr():
        described.append(changes)
    if timing := study.settings.faults.changes_beyond_repr():
        described.append(timing)
    if len(study.price_sets) > 1 or study.intraday_lead_hours:
        described += [[one.sites for one in study.price_sets], study.intraday_lead_hours]
    if study.prices.forecasts:
        described.append(study.prices.forecasts)
    # What is absent adds nothing, so that released checkpoints still resume.
    if set(wind.kinds.values()) != {"wind"}:
        described.append(wind.kinds)
    if feeder:
        net = feeder.net
        tables = (net[name] for name in sorted(net) if not name.startswith(("res_", "_")))
        described += [table.to_csv() for table in tables if isinstance(table, pd.DataFrame)]
        described += [net.sn_mva, net.f_hz, sorted(net.user_pf_options.items()), feeder.buses]
        described += feeder._general_limits.values()
        control = feeder.control.model_dump(exclude_defaults=True)
        if control.get("taps") == "fixed":
            del control["taps"]
        elif bands := feeder._controller_bands():
            described.append(bands)
        if feeder._series.drives or control or feeder.limits == "network":
            described += [feeder._series.drives, control, feeder.limits or "given"]
        if feeder.curtailment != "none":
            described += [feeder.curtailment, study.curtailment_prices.tolist()]
        if feeder._criteria:
            described.append(feeder._criteria)
    digest.update(repr(described).encode())
    prices = study.price_table
    forecasts = wind.forecast_mw if wind.issues_mw is None else study.observations().forecast_mw
    for values in (wind.actual_mw, forecasts, wind.rating_mw, prices):
        digest.update(np.nan_to_num(np.asarray(values, dtype=float), nan=-1e9).tobytes())
    digest.update(study.grid_series.load_scale.tobytes())
    levels = study.grid_series.levels
    if feeder and not levels[:, feeder._series.series_width :].any():
        levels = levels[:, : feeder._series.series_width]  # no step is marked for the fleet
    digest.update(levels.tobytes())
    for name, by_step in ((b"ratings", study.ratings_mw), (b"curtailed", study.curtailed)):
        if by_step is not None:
            digest.update(name + by_step.tobytes())
    if system := study.system:
        digest.update(system.units.losses_mw(study.times).tobytes())
        digest.update(system.units.probability.tobytes())
        if system.single_losses is not None:
            digest.update(system.is_single_loss(wind.kinds).tobytes())
        digest.update(np.nan_to_num(system.imbalance_on(wind.actual_mw.index), nan=-1e9).tobytes())
    if wind.inputs:
        digest.update(np.nan_to_num(study.observations().inputs[..., 0], nan=-1e9).tobytes())
    if providers := study.providers:
        digest.update(f"{providers.table.to_csv()}{providers.risk}".encode())
        digest.update(np.array(study.offers).tobytes())
    return digest.hexdigest()[:24]
