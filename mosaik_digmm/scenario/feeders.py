"""From a scenario's [grid] to a feeder.

pandapower takes seconds to import, so only a study with a grid imports this module.
"""

import functools
import json
from pathlib import Path
from typing import Any

from mosaik_digmm.common.series import WindData
from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.feeder import SETTINGS, Feeder
from mosaik_digmm.grid.networks import build_network, read_network, simbench_network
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
    if (is_named := bool(grid.network or grid.simbench or grid.file)) and grid.feeder:
        raise InputError(f"{_ONE_SOURCE} Remove the others.")
    net = _network(grid, files.folder) if is_named else _network(layout, layout_folder)
    settings = {key: getattr(grid, key) for key in SETTINGS}
    settings["profiles"] = {key: files.table(key, file) for key, file in grid.profiles if file}
    # A load profile on top of the loads' own would count the day's shape twice.
    settings["own_profiles"] = grid.own_profiles or ("generation" if grid.load_profile else "all")
    return Feeder(net, buses, **settings, rating_mw=wind.rating_mw.to_dict(), kinds=wind.kinds)
