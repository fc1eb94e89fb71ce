"""The commands that prepare files or serve as part of a run."""

import logging
import runpy
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from mosaik_digmm.cli import options as opt
from mosaik_digmm.cli.options import app
from mosaik_digmm.errors import InputError, suggest


@app.command("import")
@opt.with_reading_options
def import_(
    *,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the clean files.")],
    actual: opt.Actual = None,
    actual_column: opt.Columns = None,
    forecast: opt.Forecast = None,
    forecast_column: opt.Columns = None,
    reading: dict[str, Any],
    step: opt.Step = None,
    overwrite: opt.Overwrite = False,
    input_: opt.Inputs = None,
    input_column: opt.InputColumns = None,
) -> None:
    """Turn exports into actual.csv and forecast.csv."""
    from mosaik_digmm.reader.importing import import_files

    understood = import_files(
        out,
        actual=actual or None,
        forecast=forecast or None,
        actual_columns=actual_column or (),
        forecast_columns=forecast_column or (),
        inputs=opt.split_assignments(input_, "--input"),
        input_columns=opt.split_assignments(input_column, "--input-column"),
        overwrite=overwrite,
        step_minutes=60 if step is None else step,
        **reading,
    )
    print(understood)


@app.command()
def participant(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="This participant's TOML file.")],
    address: Annotated[str, typer.Argument(metavar="HOST:PORT", help="Where mosaik is.")],
    remote: Annotated[
        bool, typer.Option("--remote", help="Wait at HOST:PORT, on loopback, for mosaik instead.")
    ] = False,
    timeout: Annotated[int, typer.Option(min=1, help="Seconds to wait for mosaik.")] = 60,
) -> None:
    """Host MPs as a mosaik simulator of their own."""
    from mosaik_digmm.cosim.participants import serve_participant

    logging.basicConfig(format="%(levelname)s: %(message)s")
    raise typer.Exit(serve_participant(file, address, remote, timeout))


@app.command()
def keys(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A new file for the secret key.")],
) -> None:
    """Make a participant's CURVE keys."""
    from mosaik_digmm.network.peers import write_secret_key

    public_key = write_secret_key(file)
    print(f"Keep {file} to yourself. Give your neighbours this line for their [[peers]]:")
    print(f"public_key = '{public_key}'")


@app.command(context_settings={"ignore_unknown_options": True, "allow_interspersed_args": False})
def script(
    name: Annotated[str, typer.Argument(metavar="NAME", help="Such as benchmark_accuracy.")],
    arguments: Annotated[list[str] | None, typer.Argument(metavar="[ARGUMENTS]...")] = None,
) -> None:
    """Run a bundled benchmark or example script."""
    from mosaik_digmm.scenario.keys import bundled_folder

    folders = bundled_folder("benchmarks"), bundled_folder("examples")
    scripts = {path.stem: path for folder in folders for path in sorted(folder.glob("*.py"))}
    if name not in scripts:
        raise InputError(f"There is no script '{name}'. {suggest(name, scripts)}")
    sys.argv[1:] = arguments or []
    runpy.run_path(str(scripts[name]), run_name="__main__")
