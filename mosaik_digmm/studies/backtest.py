"""A walk forward through a user's data, with no grid and no mosaik."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.ownership import recorded_inputs
from mosaik_digmm.common.series import WindData
from mosaik_digmm.errors import InputError, recorded_warnings
from mosaik_digmm.network.graph import GraphLike
from mosaik_digmm.network.owners import OwnersLike
from mosaik_digmm.providers.reading import read_providers
from mosaik_digmm.providers.table import Providers
from mosaik_digmm.reader.cells.sources import Source
from mosaik_digmm.reader.units import read_units
from mosaik_digmm.reserve.prices import Prices
from mosaik_digmm.reserve.rule import ReserveRule
from mosaik_digmm.reserve.system import System
from mosaik_digmm.scenario.checks import check_study
from mosaik_digmm.scenario.keys import RunTable
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.studies.execution import Results, execute
from mosaik_digmm.studies.walk import walk

DEFAULT_QUANTILES = (0.005, 0.025, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.975, 0.995)


def backtest(
    wind: WindData,
    *,
    rule: ReserveRule | None = None,
    prices: Prices | None = None,
    quantiles: Sequence[float] = DEFAULT_QUANTILES,
    export_draws: int = 0,
    graph: GraphLike = "ring",
    regions: Mapping[str, str] | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    units: Source | None = None,
    unit_schedule_mw: pd.DataFrame | None = None,
    imbalance_mw: pd.Series | None = None,
    single_losses: Sequence[str] | None = None,
    owners: OwnersLike = None,
    providers: Source | None = None,
    provider_prices: Mapping[str, pd.DataFrame] | None = None,
    intraday_lead_hours: float | None = None,
    **scheme: Any,
) -> Results:
    """Walk forward through the data, with no grid and no mosaik world.

    All is out of sample, but for any ratings that `read_wind` had to infer.

    Parameters
    ----------
    wind
        What `read_wind` returns.
    rule, prices
        How reserve is sized and bought, and what it costs.
    quantiles
        The levels of the table `quantiles`.
    export_draws
        How many joint scenarios go to the table `scenarios`.
    graph, regions, owners, **scheme
        The arguments of `Scheme`, such as `model`, `lead_hours` or `gate`. The step is that of
        `wind`, unless `step_minutes` is a longer one. `owners` go over those of `wind`.
    out
        A folder for checkpoints, and then for the results.
    resume, overwrite
        Whether to go on from a checkpoint in it, and whether to replace earlier results.
    units, unit_schedule_mw, imbalance_mw, single_losses
        For a whole system's reserve, as in docs/guides/system.md: a table of units, their power
        (time, unit), the measured imbalance (time,), and the sites that can be lost at once.
    providers, provider_prices
        A table of providers, as in docs/guides/providers.md. Tables (time, provider) by names such
        as "capacity_price" take the place of its prices.
    intraday_lead_hours
        Behind a gate, the lead of a second decision, which moves the schedule.

    Examples
    --------
    >>> import mosaik_digmm as digmm
    >>> results = digmm.backtest(digmm.synthetic_wind(3, 1200), lead_hours=2)
    >>> list(results.pool)
    ['time', 'forecast_mw', 'actual_mw', 'up_mw', 'down_mw', 'schedule_mw']
    """
    if not isinstance(wind, WindData):
        raise InputError("Give backtest what read_wind(actual, forecast, sites) returns.")
    if not isinstance(rule, ReserveRule | None) or not isinstance(prices, Prices | None):
        raise InputError("Give rule as ReserveRule(...), and prices as Prices(...).")
    given = {name: value for name, value in scheme.items() if value is not None}
    given.setdefault("step_minutes", wind.step_minutes)
    of_system = unit_schedule_mw, imbalance_mw, single_losses
    if units is None and any(one is not None for one in of_system):
        raise InputError(
            "A schedule, an imbalance or single losses are for a whole system. Give its units too."
        )
    if provider_prices and providers is None:
        raise InputError("provider_prices are for providers. Give their table too.")
    with recorded_warnings() as warned, recorded_inputs(set(wind._files)) as files:
        system = None
        if units is not None:
            system = System(read_units(units, unit_schedule_mw), imbalance_mw, single_losses)
        offering = None
        if providers is not None:
            offering = Providers(read_providers(providers), provider_prices or {})
        study = Study(
            "backtest",
            wind,
            SchemeSettings(**given),
            graph,
            dict(regions) if regions else None,
            rule or ReserveRule(),
            prices or Prices(),
            RunTable(quantiles=np.ravel(quantiles).tolist(), export_draws=export_draws),
            files=files,
            system=system,
            given_owners=owners,
            providers=offering,
            intraday_lead_hours=intraday_lead_hours,
        )
        check_study(study)
    study.warnings.extend(warned)
    return execute(study, walk, out, resume, overwrite)
