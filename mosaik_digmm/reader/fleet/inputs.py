"""Read a further input, such as a weather forecast."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from mosaik_digmm.common.inputs import InputKinds
from mosaik_digmm.common.steps import averaged_direction, newest
from mosaik_digmm.errors import InputError, listing, suggest, warn
from mosaik_digmm.reader.cells.sources import Sources
from mosaik_digmm.reader.fleet.conditions import of_sites
from mosaik_digmm.reader.fleet.signs import with_sign
from mosaik_digmm.reader.names import spelt_as
from mosaik_digmm.reader.options import Options, name_list
from mosaik_digmm.reader.sites.reading import Reading, SeriesFiles

_FINEST_STEP_MINUTES = 5
_OTHER_SPEED_UNITS = r"km/?h|kph|mph|\bk(?:no)?ts?\b"


def read_inputs(
    sources: Mapping[str, Sources], columns: Mapping[str, str], options: Options
) -> dict[str, Reading]:
    for name in columns:
        if name not in sources:
            raise InputError(
                f"A column is chosen for the input '{name}', which has no file. "
                f"{suggest(name, sources) if sources else f'Give --input {name}=FILE.'}"
            )
    return {
        name: _read_input(name, source, name_list(columns.get(name)), options)
        for name, source in sources.items()
    }


def _read_input(name: str, source: Sources, columns: list[str], options: Options) -> Reading:
    """A further forecast is read as power, and all else as it stands."""
    kinds = InputKinds.of([name])
    if kinds.forecasts:
        reading = SeriesFiles(source, options, "forecast", columns).read("forecast", columns)
        return with_sign([reading], options.sign)[0]
    # Directions are averaged here, as the mean of 350 and 10 degrees is not 180.
    step_minutes = _FINEST_STEP_MINUTES if kinds.directions else options.step_minutes
    own = options.changed(unit=None, sign=None, step_minutes=step_minutes)
    reading = SeriesFiles(source, own, "series", columns).read(
        None, columns, is_power=False, is_forecast=True
    )
    if not kinds.directions:
        labels = pd.Series(reading.labels)
        for label in labels[labels.str.contains(_OTHER_SPEED_UNITS, case=False)]:
            if name[0] in "uvUV" or kinds.speeds:
                raise InputError(f"{reading.source}: '{label}' is not in m/s. Convert it.")
        return reading
    step, origin = pd.Timedelta(minutes=options.step_minutes), reading.frame.index[0].normalize()
    reading = reading.changed(lambda frame: averaged_direction(frame, step, origin))
    frame = reading.frame if reading.issues is None else newest(reading.issues)
    return replace(reading, frame=frame, notes=())


def for_fleet(name: str, reading: Reading, power: Reading) -> Reading:
    """Under the names of the fleet's sites. A single series that is no site's serves them all."""
    known = [*power.sites, *power.passed_over]
    if len(reading.sites) == 1 and not spelt_as(reading.sites[0], known):
        reading = reading.pick([0] * len(power.sites), power.sites)
    reading = of_sites(reading, power)
    if lacking := [site for site in power.sites if site not in reading.sites]:
        warn(f"The input '{name}' has no series for {listing(lacking, 6)}, which do without it.")
    if reading.frame.reindex(power.frame.dropna(how="all").index).isna().all(axis=None):
        raise InputError(
            f"The input '{name}' in {reading.source} has no step in common with the power, so "
            "nothing can be learnt from it. Check its dates."
        )
    return reading
