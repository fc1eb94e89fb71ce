"""A scenario's simulators in a world of the user's own."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import mosaik
import numpy as np

from mosaik_digmm.cosim.own_record import WorldLog
from mosaik_digmm.cosim.own_wiring import OwnWiring
from mosaik_digmm.cosim.providers import uncalled_warning
from mosaik_digmm.errors import InputError, RunError, counted, marked_sites, warn
from mosaik_digmm.reserve.rule import block_opens
from mosaik_digmm.results.outcomes import fed_mw
from mosaik_digmm.results.record import Record, WorldGrid, to_prediction
from mosaik_digmm.results.sales import sales_of
from mosaik_digmm.results.schedule import Schedule
from mosaik_digmm.scenario.loading import ScenarioFile
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.simulators import sim_config
from mosaik_digmm.simulators.pace import step_ticks
from mosaik_digmm.studies.execution import Results, execute


@dataclass(frozen=True)
class Entities:
    """What `add_to_world` has made. `until` is the mosaik time at which the data end."""

    dwgs: dict[str, Any]
    reserves: dict[str, Any]
    pool: Any
    pool_reserve: Any
    grid: Any
    buses: dict[int, Any]
    until: int
    providers: dict[str, Any]
    risk: Any
    system_reserve: Any
    _study: Study = field(repr=False)
    _wiring: OwnWiring = field(repr=False)

    def connect_provider(self, name: str, entity: Any) -> None:
        """Put your own `entity` in the place of the provider `name`, with all connections.

        It takes 'P_called[MW]' and gives 'P_delivered[MW]'. docs/reference/simulators.md lists the
        further attributes, which are connected if it has them.
        """
        self._wiring.connect_provider(name, entity)

    def results(self) -> Results:
        """Those of the steps that the world has run, with all that your simulators did."""
        study, log = self._study, self._wiring.log
        if not log.steps:
            raise RunError("The world has not finished a step. Call results() after world.run.")
        planned_hours = study.hours_of(len(study.times))
        first = study.rows.start
        study = replace(study, chosen_rows=slice(first, first + len(log.steps)))
        record = log.record(study)

        def recorded(*_: object) -> tuple[Record, dict[str, int]]:
            if (hours := study.hours_of(len(log.steps))) < planned_hours:
                warn(f"The world has run {hours:g} of {planned_hours:g} hours. These are theirs.")
            _warn_of_changed_sites(study, record, log)
            _warn_of_uncalled_power(study, log)
            return record, log.traffic

        results = execute(study, recorded, None)
        if results.provision is not None:
            results.provision["uncalled_mw"] = np.ravel([one.uncalled_mw for one in log.outcomes])
        return results


def _warn_of_changed_sites(study: Study, record: Record, log: WorldLog) -> None:
    """The sites are settled on the scenario's data, whatever else was connected to them."""
    if grid := WorldGrid.of(record):
        available_mw = np.nan_to_num(fed_mw(study, study.rows))
        is_changed = ~np.isclose(grid.infeed_mw[:, : len(study.wind.sites)], available_mw)
        if is_changed.any():
            warn(
                f"In the world, {marked_sites(study.wind.sites, is_changed.any(axis=0))} fed in "
                "other power than the scenario's. The grid's state counts that, but the costs and "
                "the risk rest on the scenario's."
            )
    prediction = to_prediction(record, study)
    schedule = Schedule(study, prediction, sales_of(study, prediction), study.price_table)
    times = study.clock.times(range(study.rows.start, study.rows.stop + 1))
    settled = np.flatnonzero(block_opens(times, study.rule, study.settings.market_zone))[-1]
    cost, in_world = schedule.alone.step_cost[:settled].sum(), log.alone_cost[len(log.steps) - 1]
    if not np.isclose(cost, in_world, rtol=1e-4):
        warn(
            f"The sites' total_cost is {in_world:g} in the world, and {cost:g} in the results, "
            "which do not count further inputs to the DWGs or their reserves. Give flags and "
            "ratings in the scenario's [data]."
        )


def _warn_of_uncalled_power(study: Study, log: WorldLog) -> None:
    if study.providers:
        steps = np.count_nonzero([one.uncalled_mw for one in log.outcomes], axis=0)
        for name, count in zip(study.providers.names, steps, strict=True):
            if count:
                warn(uncalled_warning(name, f"in {counted(count, 'step')}"))


def add_to_world(
    world: mosaik.World,
    scenario: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
) -> Entities:
    """Start and connect a scenario's DWGs, scheduler, providers and feeder in your own world.

    The DWGs learn the history at once, so mosaik's time 0 is the first step of results.

    Parameters
    ----------
    world
        Its sim_config must include `sim_config()`. The ids Wind, DWG, Reserve, Grid, GridRisk,
        Dispatch, Provider, Results, IntradayWind and IntradayDWG are taken.
    scenario
        A TOML file, or the name of a bundled one.
    settings
        Values in place of its own, as in {"run.hours": 24}.

    Returns
    -------
    Entities
        `dwgs` and `reserves` by site, `pool`, `pool_reserve`, `providers` by name, `buses` by
        index, and `until` for `world.run`. `grid`, `risk` and `system_reserve` are None unless the
        scenario has a feeder, draws or a system. Its methods are `connect_provider` and `results`.
    """
    if not sim_config().keys() <= (world.sim_config or {}).keys():
        raise InputError(
            "The world does not know the package's simulators. Make it with "
            "mosaik.World(digmm.sim_config() | your_config)."
        )
    study = ScenarioFile.read(scenario).study(settings)
    if study.run.processes != "one":
        raise InputError("Only digmm run starts processes. Leave run.processes out.")
    wiring = OwnWiring(world, study)
    grid = wiring.grid
    buses = [one for one in grid.children if one.type == "Bus"] if grid else []
    return Entities(
        dict(zip(study.wind.sites, wiring.dwgs, strict=True)),
        dict(zip(study.wind.sites, wiring.reserves[:-1], strict=True)),
        wiring.holders[-1],
        wiring.reserves[-1],
        grid,
        {int(bus.eid.removeprefix("Bus-")): bus for bus in buses},
        len(study.times) * step_ticks(study.settings.step_minutes, world.time_resolution),
        wiring.providers,
        wiring.risk,
        wiring.system,
        study,
        wiring,
    )
