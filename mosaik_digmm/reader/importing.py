"""Turn operators' files into the package's own two tables."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mosaik_digmm._plumbing.atomic import write_atomic
from mosaik_digmm._plumbing.folder import refuse_overwriting, staged
from mosaik_digmm._plumbing.ownership import recorded_inputs
from mosaik_digmm._plumbing.writing import write_table
from mosaik_digmm.common.inputs import checked_names
from mosaik_digmm.common.series import describe_hours
from mosaik_digmm.errors import InputError, recorded_warnings
from mosaik_digmm.reader.cells.sources import Sources
from mosaik_digmm.reader.fleet.inputs import read_inputs
from mosaik_digmm.reader.fleet.pairing import on_common_steps, read_pair
from mosaik_digmm.reader.fleet.plausibility import check_pair
from mosaik_digmm.reader.fleet.signs import warn_of_unused_sign, with_sign
from mosaik_digmm.reader.names import Role
from mosaik_digmm.reader.options import Options, name_list
from mosaik_digmm.reader.sites.reading import Reading, read_alone


def import_files(
    out: Path,
    *,
    actual: Sources | None = None,
    forecast: Sources | None = None,
    actual_columns: Sequence[str] = (),
    forecast_columns: Sequence[str] = (),
    inputs: Mapping[str, Sources] | None = None,
    input_columns: Mapping[str, str] | None = None,
    overwrite: bool = False,
    step_minutes: int = 60,
    **reading_options: Any,
) -> str:
    """Write actual.csv, forecast.csv and each input's NAME.csv. Return what was understood.

    Columns that are chosen for an absent file are taken from the other one. The other
    options are those of `read_wind`.
    """
    options = Options.of(reading_options, step_minutes)
    columns = {"actual": name_list(actual_columns), "forecast": name_list(forecast_columns)}
    if actual is None and columns["actual"]:
        actual = forecast
    if forecast is None and columns["forecast"]:
        forecast = actual
    given: dict[Role, Sources | None] = {"actual": actual, "forecast": forecast}
    sources = {role: source for role, source in given.items() if source is not None}
    inputs = inputs or {}
    input_names = {name.lower() for name in checked_names(tuple(inputs))}
    if taken := input_names & {"actual", "forecast", "sites"}:
        name = min(taken)
        raise InputError(f"An input cannot be written to {name}.csv. Name it {name}2, say.")
    if not sources and not inputs:
        raise InputError("There is nothing to import. Give --actual, --forecast or --input.")
    paths = {role: Path(out) / f"{role}.csv" for role in (*sources, *inputs)}

    readings: dict[str, Reading] = {}
    with recorded_inputs() as files, recorded_warnings() as warned:
        if actual is not None and forecast is not None:
            pair = read_pair(actual, forecast, columns["actual"], columns["forecast"], options)
            power, predicted = with_sign(list(pair), options.sign)
            readings = {"actual": power, "forecast": predicted}
            power, predicted = on_common_steps(power, predicted, options.step_minutes)
            if (power.per_unit == predicted.per_unit).all():
                check_pair(power.frame, predicted.frame)
        elif sources:
            ((role, source),) = sources.items()
            alone = read_alone(source, options, role, columns[role])
            readings = {role: with_sign([alone], options.sign)[0]}
        readings |= read_inputs(inputs, input_columns or {}, options)
        warn_of_unused_sign(list(readings.values()), options.sign)

    lines = describe_hours({str(paths[name]): read.frame for name, read in readings.items()})
    tables = {}
    for name, reading in readings.items():
        # Without ratings p.u. cannot become MW, so the header carries the unit on.
        names = [
            f"{site} [pu]" if per_unit else site
            for site, per_unit in zip(reading.sites, reading.per_unit, strict=True)
        ]
        table = reading.whole.set_axis(names, axis=1)
        if reading.issues is not None:
            table = table.swaplevel()  # the time stays the first column
        tables[paths[name].name] = table.reset_index(allow_duplicates=True)
        lines += [f"{name.capitalize()} from {reading.describe()}", *reading.notes]
    notes = [f"warnings-{role}.md" for role in readings]  # the reader takes no .md for a table
    refuse_overwriting(Path(out), list(tables), overwrite, files)
    with staged(Path(out), [*notes, *tables], files) as stage:
        for name, table in tables.items():
            write_table(stage / name, table)
        if warned:
            for name in notes:
                write_atomic(stage / name, "".join(f"- {message}\n" for message in warned))
    return "\n".join(lines)
