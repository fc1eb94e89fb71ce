"""A scenario's simulators in a world of the user's own."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mosaik

from mosaik_digmm.cosim.wiring import Wiring
from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.results.checkpoints import Checkpoints
from mosaik_digmm.scenario.loading import ScenarioFile
from mosaik_digmm.simulators import sim_config
from mosaik_digmm.simulators.pace import step_ticks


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


def add_to_world(
    world: mosaik.World,
    scenario: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
) -> Entities:
    """Start and connect a scenario's DWGs, scheduler and feeder in your own mosaik world.

    The DWGs learn the history at once, so mosaik's time 0 is the first step of results.

    Parameters
    ----------
    world
        Its sim_config must include `sim_config()`. The ids Wind, DWG, Reserve and Grid are taken.
    scenario
        A TOML file, or the name of a bundled one.
    settings
        Values in place of its own, as in {"run.hours": 24}.

    Returns
    -------
    Entities
        `dwgs` and `reserves` by site, `pool`, `pool_reserve`, `grid` (None without a feeder),
        `buses` by index, and `until` for `world.run`.
    """
    if not sim_config().keys() <= (world.sim_config or {}).keys():
        raise InputError(
            "The world does not know the package's simulators. Make it with "
            "mosaik.World(digmm.sim_config() | your_config)."
        )
    study = ScenarioFile.read(scenario).study(settings)
    if study.run.processes != "one":
        raise InputError("Only digmm run starts processes. Leave run.processes out.")
    if study.system:
        warn("[system] is not added to the world. Create the scheduler's SystemReserve yourself.")
    wiring = Wiring(world, study, Checkpoints(None, ""), Path())
    wiring.settle()
    grid = wiring.attach_grid() if study.feeder else None
    buses = [one for one in grid.children if one.type == "Bus"] if grid else []
    return Entities(
        dict(zip(study.wind.sites, wiring.dwgs, strict=True)),
        dict(zip(study.wind.sites, wiring.reserves[:-1], strict=True)),
        wiring.holders[-1],
        wiring.reserves[-1],
        grid,
        {int(bus.eid.removeprefix("Bus-")): bus for bus in buses},
        len(study.times) * step_ticks(study.settings.step_minutes, world.time_resolution),
    )
