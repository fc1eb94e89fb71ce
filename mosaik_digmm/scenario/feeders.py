"""From a scenario's [grid] to a feeder.

pandapower takes seconds to import, so only a study with a grid imports this module.
"""

import functools
import json
from pathlib import Path
from typing import Any

from mosaik_digmm.common.series import WindData
from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.checks import require_network
from mosaik_digmm.grid.control import Control
from mosaik_digmm.grid.controllers import control_series, has_stamps
from mosaik_digmm.grid.feeder import SETTINGS, Feeder
from mosaik_digmm.grid.networks import build_network, read_network, simbench_network
from mosaik_digmm.grid.profiles import has_own_profiles
from mosaik_digmm.scenario import keys
from mosaik_digmm.scenario.files import SeriesFiles, locate

_ONE_SOURCE = "[grid] needs one of feeder, network, simbench and file."


@functools.lru_cache(maxsize=4)
def _built_network(function: str, arguments: str, part: int) -> Any:
    return build_network(function, json.loads(arguments), part)


def _network(source: keys.NetworkTable, folder: Path) -> Any:
    if sum(map(bool, (source.network, source.simbench, source.file))) != 1:
        raise InputError(_ONE_SOURCE)
    if source.file:
        return read_network(locate(folder, source.file))
    if source.simbench:
        return simbench_network(source.simbench)
    return _built_network(source.network, json.dumps(source.arguments, default=str), source.part)


def load_feeder(
    grid: keys.GridTable,
    layout: keys.FeederFile,
    layout_folder: Path,
    buses: dict[str, int],
    wind: WindData,
    files: SeriesFiles,
) -> Feeder:
    """`layout` is the feeder file's, or empty."""
    is_named = bool(grid.network or grid.simbench or grid.file)
    if grid.net is not None:  # from Python, in place of the scenario's own
        net = require_network(grid.net, "grid.net")
    elif is_named and grid.feeder:
        raise InputError(f"{_ONE_SOURCE} Remove the others.")
    else:
        net = _network(grid, files.folder) if is_named else _network(layout, layout_folder)
    settings = {key: getattr(grid, key) for key in SETTINGS}
    settings["profiles"] = {key: files.table(key, file) for key, file in grid.profiles if file}
    # A load profile on top of the loads' own would count the day's shape twice.
    settings["own_profiles"] = grid.own_profiles or ("generation" if grid.load_profile else "all")
    settings["control"] = _with_series_times(grid.control, net, wind)
    return Feeder(net, buses, **settings, rating_mw=wind.rating_mw.to_dict(), kinds=wind.kinds)


def _with_series_times(control: Control, net: Any, wind: WindData) -> Control:
    """Controllers' series with no times, but with a row for each step of the data, are on those."""
    times = wind.actual_mw.index
    rows = [series.values.index for series in control_series(net, control)]
    fits = all(len(one) == len(times) and not has_stamps(one) for one in rows)
    if control.series_start or has_own_profiles(net) or not (rows and fits):
        return control
    given = {"series_start": times[0].isoformat(), "series_step_minutes": wind.step_minutes}
    return control.model_copy(update=given)
