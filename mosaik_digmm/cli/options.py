"""The options that several commands share, and their meaning as scenario keys."""

import functools
import inspect
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from mosaik_digmm.errors import InputError


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse an option that comes twice, of which the parser would keep only the last."""
        *_, given = self.make_parser(ctx).parse_args(list(args))
        for parameter in given:
            if given.count(parameter) > 1 and not parameter.multiple:
                raise InputError(f"{parameter.opts[0]} is given more than once. Give it once.")
        return super().parse_args(ctx, args)


class _App(typer.Typer):
    def command(self, name: str | None = None, **settings: Any) -> Any:
        return super().command(name, cls=_Command, **settings)


app = _App(
    help="Learn wind forecast errors by consensus, and size reserve from them.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        print(f"mosaik-digmm {metadata.version('mosaik-digmm')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    pass


def _text(meaning: str, metavar: str, *names: str) -> Any:
    return typer.Option(*names, help=meaning, metavar=metavar, show_default=False)


Scenario = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO", help="A TOML file, or a bundled one, such as demo or rts_system."
    ),
]
Out = Annotated[
    Path | None, _text("Folder for the results. Default: a new one in results/.", "DIR")
]
Data = Annotated[Path | None, _text("Use actual.csv, forecast.csv and sites.csv from here.", "DIR")]
Model = Annotated[
    str | None,
    _text(
        "refined (default), private, given, paper, alone, marginal, bins or persistence.", "NAME"
    ),
]
Lead = Annotated[
    float | None, _text("Hours from the last measurement used, up to 48. Default: 24.", "H")
]
Step = Annotated[int | None, _text("5, 10, 15, 20, 30 or 60. Default: 60.", "MINUTES")]
Gate = Annotated[str | None, _text("In place of a lead: when tomorrow's bids close.", "HH:MM")]
MarketZone = Annotated[str | None, _text("Zone of the gate and the blocks.", "ZONE")]
Set = Annotated[
    list[str] | None, _text("Set a scenario key. May be repeated.", "KEY=VALUE", "--set")
]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the last checkpoint.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]
History = Annotated[int | None, _text("Hours of history; 0 starts cold. Default: 960.", "H")]
Window = Annotated[int | None, _text("Coming hours whose forecasts are used. Default: 3.", "H")]
Reliability = Annotated[str | None, _text("Per direction, or 'cheapest'. Default: 0.975.", "P")]
Quantiles = Annotated[
    str | None, _text("Levels for quantiles.csv. Default: 13 of them.", "L,L,...")
]
Actual = Annotated[
    list[str] | None,
    _text("Measured power: a file, folder, archive or quoted pattern. Repeatable.", "F"),
]
Forecast = Annotated[list[str] | None, _text("Forecast, likewise; may be the same files.", "F")]
Sites = Annotated[
    str | None, _text("Table with site, capacity_mw and, if not all wind, kind.", "F")
]
Ratings = Annotated[list[str] | None, _text("Ratings in MW, each from its row's time on.", "F")]
Curtailed = Annotated[list[str] | None, _text("Flags of the steps that were curtailed.", "F")]
GivenQuantiles = Annotated[
    list[str] | None, _text("Quantiles from elsewhere, laid out like quantiles.csv.", "F")
]
Inputs = Annotated[
    list[str] | None,
    _text("A further input, such as u100=u100.csv. Repeatable.", "NAME=F", "--input"),
]
InputColumns = Annotated[
    list[str] | None,
    _text("The column of an input's file, such as speed100=WS100M. Repeatable.", "NAME=COLUMN"),
]
Columns = Annotated[
    list[str] | None, _text("A column or site, or part of its name. Repeatable.", "NAME")
]

# The flags and help for the reader's `PowerOptions`, whose import would slow --help down.
_READING = {
    "timezone": Annotated[
        str | None, _text("Zone of stamps that name none: Europe/Berlin.", "ZONE")
    ],
    "unit": Annotated[
        str | None, _text("kW, MW or pu, if the file does not say.", "UNIT", "--unit")
    ],
    "date_order": Annotated[str | None, _text("If the dates leave it open.", "dmy|mdy")],
    "decimal": Annotated[str | None, _text("Decimal mark, if the numbers leave it open.", "MARK")],
    "encoding": Annotated[str | None, _text("Code page, such as cp1251.", "NAME")],
    "time_columns": Annotated[
        list[str] | None,
        _text("A column with the time that a value is for. Repeatable.", "NAME", "--time-column"),
    ],
    "stamps": Annotated[str | None, _text("The edge of its step that a stamp marks.", "start|end")],
    "sign": Annotated[str | None, _text("How power is written.", "positive|negative")],
    "issues": Annotated[str | None, _text("The column of issue times, or ignore.", "NAME")],
    "meter": Annotated[
        str | None, _text("Whether energy is a running total.", "cumulative|interval")
    ],
}


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Offer the options for reading files. The command gets those given as its `reading`."""
    parameters = []
    for parameter in inspect.signature(command).parameters.values():
        if parameter.name == "reading":
            for name, annotation in _READING.items():
                parameters.append(parameter.replace(name=name, annotation=annotation, default=None))
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def gathering(**arguments: Any) -> None:
        reading = {name: arguments.pop(name) for name in _READING}
        given = {name: value for name, value in reading.items() if value is not None}
        command(**arguments, reading=given)

    gathering.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return gathering


def parse_value(text: str) -> Any:
    """A TOML value if it is one, and else plain text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return text.strip()


def parse_list(text: str) -> list[Any]:
    whole = parse_value(f"[{text}]")
    if isinstance(whole, list):
        return whole
    if "{" in text or "[" in text:  # a comma may lie within one value
        raise InputError(f"{text} has a table or a list, so put each word in it in quotes.")
    return [parse_value(part) for part in text.split(",")]


def split_assignments(assignments: list[str] | None, flag: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in assignments or ():
        key, equals, value = text.partition("=")
        if not equals or key.strip() in found:
            raise InputError(f"{flag} {text} has no value, or comes twice. Write KEY=VALUE once.")
        found[key.strip()] = value
    return found


def scenario_settings(
    assignments: list[str] | None, data: Path | None = None, **flags: Any
) -> dict[str, Any]:
    """What the flags and --set say, by full key. No key may be given in two ways."""
    from mosaik_digmm.scenario.keys import full_key

    given = [(key, value) for key, value in flags.items() if value is not None]
    if data:
        given.append(("data.folder", str(data.resolve())))
    given += [(k, parse_value(v)) for k, v in split_assignments(assignments, "--set").items()]
    settings: dict[str, Any] = {}
    for key, value in given:
        if full_key(key) in settings:
            raise InputError(f"The options set {full_key(key)} twice. Give it once.")
        settings[full_key(key)] = value
    if data:  # the folder takes the place of any files that the scenario names
        files = ("actual", "forecast", "sites", "ratings", "curtailed")
        return dict.fromkeys(f"data.{name}" for name in files) | settings
    return settings


def results_folder(out: Path | None, name: str, resume: bool = False) -> Path:
    """`out`, or a new one of results/NAME, results/NAME-2, ...; to `resume`, the last in use."""
    if out:
        return out
    last, count = None, 1
    while True:
        folder = Path("results") / (f"{name}-{count}" if count > 1 else name)
        if resume and last and not folder.exists():
            return last
        try:
            folder.mkdir(parents=True)  # claims it, should two runs start together
        except FileExistsError:
            last, count = folder if any(folder.glob("*")) else last, count + 1
        else:
            return folder
