"""A scenario, run in a mosaik world."""

import os
from collections.abc import Mapping
from typing import Any

from mosaik_digmm.cosim.world import simulate
from mosaik_digmm.scenario.loading import ScenarioFile
from mosaik_digmm.studies.execution import Results, execute


def run_scenario(
    scenario: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Results:
    """Run a scenario in a mosaik world.

    Parameters
    ----------
    scenario
        A TOML file, or the name of a bundled one.
    settings
        Values in place of its own, as in {"scheme.lead_hours": 1}.
    out, resume, overwrite
        As for `backtest`.
    """
    return execute(ScenarioFile.read(scenario).study(settings), simulate, out, resume, overwrite)
