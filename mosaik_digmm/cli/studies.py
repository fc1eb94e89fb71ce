"""The commands that run studies."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from mosaik_digmm.cli import options as opt
from mosaik_digmm.cli.options import app
from mosaik_digmm.errors import InputError, RunError, recorded_warnings, warn

_BIDS_WITH_WARNINGS = 3  # 1 is an error, and 2 a wrong option
_SWEPT_ON_GRID = {"expected_hours_beyond_limits": "Hours at risk", "curtailed_mwh": "Curtailed MWh"}


@app.command()
def demo(out: opt.Out = None, resume: opt.Resume = False, overwrite: opt.Overwrite = False) -> None:
    """Run four wind owners and a battery on a feeder, hour by hour for 120 days."""
    from mosaik_digmm.scenario.keys import bundled_scenario

    out = opt.results_folder(out, "demo", resume)
    run(bundled_scenario("battery"), out, resume=resume, overwrite=overwrite)


@app.command()
def run(
    scenario: opt.Scenario,
    out: opt.Out = None,
    data: opt.Data = None,
    model: opt.Model = None,
    lead: opt.Lead = None,
    step: opt.Step = None,
    gate: opt.Gate = None,
    market_zone: opt.MarketZone = None,
    set_: opt.Set = None,
    resume: opt.Resume = False,
    overwrite: opt.Overwrite = False,
) -> None:
    """Run a scenario in a mosaik world."""
    from mosaik_digmm.cosim.world import simulate
    from mosaik_digmm.scenario.loading import ScenarioFile

    settings = opt.scenario_settings(
        set_, data, model=model, lead=lead, step=step, gate=gate, market_zone=market_zone
    )
    _execute(ScenarioFile.read(scenario).study(settings), simulate, out, resume, overwrite)


@app.command()
@opt.with_reading_options
def backtest(
    *,
    actual: opt.Actual = None,
    forecast: opt.Forecast = None,
    sites: opt.Sites = None,
    ratings: opt.Ratings = None,
    curtailed: opt.Curtailed = None,
    data: opt.Data = None,
    model: opt.Model = None,
    lead: opt.Lead = None,
    step: opt.Step = None,
    gate: opt.Gate = None,
    market_zone: opt.MarketZone = None,
    history: opt.History = None,
    window: opt.Window = None,
    reliability: opt.Reliability = None,
    quantiles: opt.Quantiles = None,
    actual_column: opt.Columns = None,
    forecast_column: opt.Columns = None,
    reading: dict[str, Any],
    set_: opt.Set = None,
    out: opt.Out = None,
    resume: opt.Resume = False,
    overwrite: opt.Overwrite = False,
    input_: opt.Inputs = None,
    input_column: opt.InputColumns = None,
    given_quantiles: opt.GivenQuantiles = None,
    scenario: Annotated[
        str | None,
        typer.Argument(metavar="[SCENARIO]", help="A TOML file, for the options to override."),
    ] = None,
) -> None:
    """Walk forward through your files, with no grid and no mosaik."""
    from mosaik_digmm.scenario.loading import ScenarioFile
    from mosaik_digmm.studies.backtest import DEFAULT_QUANTILES
    from mosaik_digmm.studies.walk import walk

    if not (actual or data or scenario):
        raise InputError(
            "A backtest needs data. Give --actual and --forecast, --data or a scenario."
        )

    def located(names: Any) -> Any:
        """A scenario's own paths start from its folder, and these from the current one."""
        if isinstance(names, list):
            return [located(name) for name in names] or None
        return names and str(Path(names).expanduser().absolute() if scenario else names)

    inputs = opt.split_assignments(input_, "--input")
    input_columns = opt.split_assignments(input_column, "--input-column")
    settings = opt.scenario_settings(
        set_,
        data if scenario else None,
        **{f"data.inputs.{name}": located(path) for name, path in inputs.items()},
        **{f"data.input_columns.{name}": column for name, column in input_columns.items()},
        folder=None if scenario else located(data),
        actual=located(actual),
        forecast=located(forecast),
        sites=located(sites),
        ratings=located(ratings),
        curtailed=located(curtailed),
        given_quantiles=located(given_quantiles),
        actual_columns=actual_column or None,
        forecast_columns=forecast_column or None,
        **reading,
        model=model,
        lead=lead,
        step=step,
        gate=gate,
        market_zone=market_zone,
        history=history,
        window=window,
        reliability=reliability and opt.parse_value(reliability),
        quantiles=opt.parse_list(quantiles) if quantiles else None,
    )
    file = ScenarioFile.read(scenario) if scenario else ScenarioFile("backtest", {"data": {}})
    if "quantiles" not in file.values.get("run", {}):
        settings.setdefault("run.quantiles", DEFAULT_QUANTILES)
    study = file.study(settings)
    if study.feeder and not scenario:
        raise InputError("A backtest has no grid. Use digmm run for that.")
    if study.feeder and not study.providers:  # whose awards the grid has to carry
        study = replace(study, feeder=None, draws=0, load_scale=1.0)
        with recorded_warnings(study.warnings):
            warn("A backtest takes only the ratings and the graph of [grid]. See digmm run.")
    _execute(study, walk, out, resume, overwrite)


def _execute(study: Any, engine: Any, out: Path | None, resume: bool, overwrite: bool) -> None:
    from mosaik_digmm.cli.printing import say, say_summary, showing_progress
    from mosaik_digmm.studies.execution import execute

    out = opt.results_folder(out, study.name, resume)
    say(study.wind.describe())
    with showing_progress() as progress:
        results = execute(study, engine, out, resume, overwrite, progress)
    say_summary(results.summary, out)


@app.command()
def bid(
    scenario: opt.Scenario,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the state and all days.")],
    day: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="Of delivery. Default: tomorrow.")
    ] = None,
    data: opt.Data = None,
    set_: opt.Set = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace bids already made for the day.")
    ] = False,
    relearn: Annotated[
        bool, typer.Option("--relearn", help="Learn all again from the files.")
    ] = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with 3 if the bids come with warnings.")
    ] = False,
) -> None:
    """Make a day's reserve bids from your files as they stand."""
    from mosaik_digmm.cli.printing import say
    from mosaik_digmm.report.wording import bid_answer
    from mosaik_digmm.studies.bids import bidding

    settings = opt.scenario_settings(set_, data)
    bids = bidding.bid(scenario, settings, out=out, day=day, overwrite=overwrite, relearn=relearn)
    say(f"{bid_answer(bids)}\nThe bids are in {bids.folder}. Open {bids.folder / 'report.html'}.")
    if strict and bids.warnings:
        raise typer.Exit(_BIDS_WITH_WARNINGS)


@app.command()
def update(
    scenario: opt.Scenario,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder of the bids.")],
    now: Annotated[
        str | None, typer.Option(metavar="TIME", help="In ISO 8601. Default: the present.")
    ] = None,
    data: opt.Data = None,
    set_: opt.Set = None,
) -> None:
    """Update the coming steps' schedule, and leave the bids as they are."""
    from mosaik_digmm.cli.printing import say
    from mosaik_digmm.studies.bids import updating

    times = updating.update(scenario, opt.scenario_settings(set_, data), out=out, now=now)["time"]
    say(
        f"The steps from {times.min()} to {times.max()} have a new schedule. It is in their day's "
        f"updates.csv, under {out}."
    )


@app.command()
def hosting(
    scenario: opt.Scenario,
    risk: Annotated[
        float | None, typer.Option(help="Share of hours that may break a limit. Default: 0.01.")
    ] = None,
    data: opt.Data = None,
    set_: opt.Set = None,
    out: opt.Out = None,
    overwrite: opt.Overwrite = False,
    budget: Annotated[
        float | None, typer.Option(help="In place of a risk: share of energy to be curtailed.")
    ] = None,
    fixed: Annotated[
        list[str] | None,
        typer.Option(metavar="SITE", help="A DWG that stays as it is. Repeatable."),
    ] = None,
    map_site: Annotated[
        str | None,
        typer.Option(metavar="SITE", help="Whose wind the map uses. Default: the first sized."),
    ] = None,
    no_map: Annotated[bool, typer.Option("--no-map", help="Leave out the map.")] = False,
) -> None:
    """Find the largest DWG ratings that a feeder takes, and map them by bus."""
    from mosaik_digmm.cli.printing import say_hosting, showing_progress
    from mosaik_digmm.studies.hosting import hosting as find_hosting

    if no_map and map_site:
        raise InputError("--map-site is for the map. Leave it out, or --no-map.")
    out = opt.results_folder(out, "hosting")
    given_risk: dict[str, Any] = {} if risk is None else {"risk": risk}
    with showing_progress(resumes=False) as progress:
        found = find_hosting(
            scenario,
            opt.scenario_settings(set_, data),
            **given_risk,
            budget=budget,
            fixed=fixed or (),
            with_map=not no_map,
            map_site=map_site,
            out=out,
            overwrite=overwrite,
            progress=progress,
        )
    say_hosting(found, out)


@app.command()
def sweep(
    scenario: opt.Scenario,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,...", help="A key's values. Repeatable.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to use.")
    ] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Local processes.")] = None,
    data: opt.Data = None,
    set_: opt.Set = None,
    out: opt.Out = None,
    resume: opt.Resume = False,
    overwrite: opt.Overwrite = False,
) -> None:
    """Run a scenario over a grid of settings, into one table."""
    from mosaik_digmm.cli.printing import say, say_table, showing_progress
    from mosaik_digmm.report.wording import number, percent
    from mosaik_digmm.studies.sweep import sweeping

    lists = {k: opt.parse_list(v) for k, v in opt.split_assignments(vary, "--vary").items()}
    opt.scenario_settings([*(set_ or ()), *(vary or ())], data)  # refuses a key that comes twice
    out = opt.results_folder(out, "sweep", resume)
    with showing_progress() as progress:
        table = sweeping.sweep(
            scenario,
            lists,
            opt.scenario_settings(set_, data),
            out=out,
            scheduler=scheduler,
            workers=workers,
            overwrite=overwrite,
            progress=progress,
        )
    say("\n".join(table.attrs["data"]))
    keys, failed = [key for key in table if "." in key], table["error"] != ""
    on_grid = {key: title for key, title in _SWEPT_ON_GRID.items() if key in table}
    say_table(
        [
            *(key.rpartition(".")[2] for key in keys),
            "Covered",
            "Cost",
            "Cost as a pool",
            *on_grid.values(),
        ],
        [
            [
                *(str(row[key]) for key in keys),
                percent(row["coverage_both"]),
                number(row["cost"]),
                number(row["pool_cost"]),
                *(number(row[key]) for key in on_grid),
            ]
            for row in table[~failed].to_dict("records")
        ],
    )
    for row in table[failed].to_dict("records"):
        say(f"Failed: {', '.join(f'{key}={row[key]}' for key in keys)}: {row['error']}")
    say(f"Results are in {out / 'sweep.csv'}.")
    if failed.any():
        raise RunError(f"{failed.sum()} of {len(table)} cases failed. The others are kept.")


@app.command()
def audit(
    scenario: opt.Scenario,
    curious: Annotated[
        list[str] | None,
        typer.Option(
            metavar="OWNER",
            help="Or one of its sites. Repeat it for colluders. Default: the first.",
        ),
    ] = None,
    data: opt.Data = None,
    model: opt.Model = None,
    set_: opt.Set = None,
    out: opt.Out = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Show how well an owner can rebuild the others' data."""
    import pandas as pd

    from mosaik_digmm._plumbing.folder import refuse_overwriting, staged
    from mosaik_digmm._plumbing.ownership import recorded_inputs
    from mosaik_digmm._plumbing.writing import write_table
    from mosaik_digmm.cli.printing import say, say_table
    from mosaik_digmm.results.tables import write_json
    from mosaik_digmm.studies.audit import auditing

    names = ("audit.csv", "audit.json")
    if out:
        refuse_overwriting(out, names, overwrite)
    settings = opt.scenario_settings(set_, data, model=model)
    with recorded_warnings() as given, recorded_inputs() as inputs:
        found = auditing.audit(scenario, curious or (), settings)
    out, errors = opt.results_folder(out, "audit"), found.errors_pu
    if found.is_masked:
        errors = pd.concat([errors, found.band_errors_pu], ignore_index=True)
    say("\n".join(found.data))
    say(f"RMS error in p.u. with which {', '.join(found.curious)} can rebuild the others:")
    say_table(
        (
            "Site",
            "Quantity",
            "From own data",
            "With the sums",
            "With all messages",
            "Hours exposed",
        ),
        [
            (site, what, *(f"{error:.3g}" for error in rms), f"{hours:g}")
            for site, what, *rms, hours in errors.to_numpy()
        ],
    )
    exposed = errors["site"][errors["exposed_hours"] > 0]
    series = found.errors_pu
    if told := ", ".join(series["site"][series["own_data"] < auditing.EXACT_PU].unique()):
        say(f"Known with no message at all, as when a site stands still: {told}.")
    say(
        f"Model {found.model}: {exposed.nunique()} of {len(series) // 2} other sites are recovered "
        "exactly, alone or in their owner's total, in one hour or more."
    )
    if errors.isna().any(axis=None):
        say(
            "Where an error is nan, too few sums were formed to fit a regression. Audit more hours."
        )
    if not found.is_masked and found.model != "paper":
        say("All sites have one owner, so they share everything. To keep them apart, name owners.")
    if found.is_masked:
        in_drill = ", ".join(found.exposed_in_drill) or "none"
        say(f"With gaps, stops, held values and outages added, they get: {in_drill}.")
        say(f"Colluders withstood, by this audit: {found.colluders_withstood}.")
    summary = {name: value for name, value in vars(found).items() if not name.endswith("errors_pu")}
    with staged(out, names, inputs) as stage:
        write_table(stage / "audit.csv", errors)
        write_json(stage / "audit.json", summary | {"warnings": given})
    say(f"Results are in {out / 'audit.csv'}.")
