"""Progress and tables in the terminal."""

import contextlib
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from rich import box, progress
from rich.console import Console
from rich.table import Table

from mosaik_digmm.errors import RunError, counted

_COLUMNS, _SCREEN_LINES, _LEAST_NOTE_LINES, _PROVIDER_ROWS = 80, 24, 2, 5


def say(text: Any = "") -> None:
    Console(markup=False, highlight=False, emoji=False).print(text, soft_wrap=isinstance(text, str))


def say_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for place, title in enumerate(header):
        table.add_column(title, justify="right" if place else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    say(table)


@contextlib.contextmanager
def showing_progress(resumes: bool = True) -> Iterator[Callable[[str, int, int], None]]:
    """Bars on a terminal; in a log, a line when a stage begins and at each quarter of it."""
    console, tasks, quarters = Console(stderr=True), {}, {"": 0}
    columns = ("{task.description}", progress.BarColumn(), progress.MofNCompleteColumn())
    bars = progress.Progress(*columns, progress.TimeElapsedColumn(), console=console)

    def as_bar(stage: str, done: int, total: int) -> None:
        if stage not in tasks:
            tasks[stage] = bars.add_task(stage, total=total)
        bars.update(tasks[stage], completed=done)

    def as_line(stage: str, done: int, total: int) -> None:
        quarter = 4 * done // total if total > 2 else 0
        if quarters.get(stage) != quarter:
            quarters[stage] = quarter
            line = f"{stage}: {done} of {total}" if total > 2 else stage
            console.print(line, highlight=False)

    with bars if console.is_terminal else contextlib.nullcontext():
        try:
            yield as_bar if console.is_terminal else as_line
        except KeyboardInterrupt:
            remedy = " Repeat the command with --resume to go on." if resumes else ""
            raise RunError(f"Interrupted.{remedy}") from None


def say_summary(summary: dict[str, Any], out: Path) -> None:
    """It fits one screen, and providers take half of another. The report has the rest."""
    from mosaik_digmm.report import given_wording, grid_wording, wording, worth_wording
    from mosaik_digmm.report.wording import number

    exception = " but for the ratings" if summary["ratings_inferred"] else ""
    timing = f"{summary['hours']:,.6g} hours, {wording.timing(summary)}, out of sample{exception}."
    answer = f"{worth_wording.headline(summary)} {wording.answer(summary)}".lstrip()
    lines = ["", *textwrap.wrap(f"{timing} {answer}", _COLUMNS), ""]
    lines += [*_table_lines(("Method", "Up MW", "Down MW", "Cost"), _method_rows(summary)), ""]
    worth = [row[:-1] for row in worth_wording.rows(summary)]
    lines += _table_lines(worth_wording.HEADER[:-1], worth, text_columns=2)
    say("\n".join(lines))
    if given := summary["given_quantiles"]:
        say("\n".join(["", *_table_lines(given_wording.HEADER, given_wording.rows(given))]))
    if summary["providers"]:
        say()
        _say_providers(summary)
    notes = wording.caveats(summary)
    if grid := summary["grid"]:
        cut = (
            grid["curtailment"]
            and f", {number(grid['curtailment']['curtailed_mwh'])} MWh curtailed"
        )
        notes[:0] = [
            f"Grid: {counted(grid['hours_beyond_limits'], 'hour')} beyond a limit, "
            f"{grid['diverged_hours']} diverged{cut or ''}."
        ]
        notes += grid_wording.grid_notes(grid)
    room = max(_SCREEN_LINES - len(lines) - 1, _LEAST_NOTE_LINES)
    lines = [line for note in notes for line in textwrap.wrap(note, _COLUMNS)]
    if len(lines) > room:
        lines[room - 1 :] = ["... The report has these notes in full."]
    for line in lines:
        say(line)
    say(f"Results are in {out}. Open {out / 'report.html'}.")


def _method_rows(summary: dict[str, Any]) -> list[list[str]]:
    from mosaik_digmm.report import wording

    model = summary["scheme"]["model"]
    methods = {
        model: summary["stand_alone"],
        f"{model}, pooled": wording.without_providers(summary, "pool"),
    }
    sold = ", selling the forecast" if wording.sold_name(summary) == "schedule" else ""
    for name in (summary["best_baseline"], "no_reserve"):
        title = wording.method_name(name) + (
            sold if name in ("no_reserve", "rule_of_thumb") else ""
        )
        methods[title] = summary["baselines"][name]["stand_alone"]
    figures = {name: (one["up_mw"], one["down_mw"], one["cost"]) for name, one in methods.items()}
    if system := summary["system"]:
        held_mw = (system[way]["mean_mw"] for way in ("up", "down"))
        figures["the whole system"] = (*held_mw, system["cost"])
    return [[name, *map(wording.number, values)] for name, values in figures.items()]


def _table_lines(
    header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1
) -> list[str]:
    """With no rules or margins, to spare the screen."""
    columns = []
    for place, cells in enumerate(zip(header, *rows, strict=True)):
        align = str.ljust if place < text_columns else str.rjust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    return ["  ".join(cells) for cells in zip(*columns, strict=True)]


def _say_providers(summary: dict[str, Any]) -> None:
    from mosaik_digmm.report import provider_wording
    from mosaik_digmm.report.wording import number

    found = summary["providers"]
    say(textwrap.fill(provider_wording.answer(summary), _COLUMNS))
    rows = provider_wording.rows(found)
    if len(rows) > _PROVIDER_ROWS:
        rows[_PROVIDER_ROWS - 1 :] = [(f"... and {len(rows) - _PROVIDER_ROWS + 1} more",)]
    outside_mw = (
        summary["pool"][f"{way}_mw"] * (1 - (found[f"share_{way}"] or 0)) for way in ("up", "down")
    )
    rows.append(("Bought outside", *(number(round(mw, 6) + 0.0) for mw in outside_mw)))
    say_table(provider_wording.HEADER, rows)
    if found["held_back"]:
        say(textwrap.fill(provider_wording.costliest_limit(found), _COLUMNS))
    if "siting" in found:
        say(textwrap.fill(provider_wording.siting_answer(found["siting"]), _COLUMNS))


def say_hosting(found: Any, out: Path) -> None:
    from mosaik_digmm.report import grid_wording
    from mosaik_digmm.report.wording import number

    net = found._study.feeder.net
    say("\n".join(found.data))
    say(grid_wording.hosting_answer(found))
    limits = {grid_wording.hosting_target(found): found.at_risk, "Worst case": found.worst_case}
    if found.design_case:
        limits[f"Design case {found.design_case_name}"] = found.design_case
    if sites := found.at_risk.rating_mw:
        say_table(
            ("Rating MW", *limits),
            [
                *([s, *(number(one.rating_mw[s]) for one in limits.values())] for s in sites),
                ["Total", *(number(one.total_mw) for one in limits.values())],
                ["Bound by", *(grid_wording.named(net, one.binding) for one in limits.values())],
                ["By runpp", *(grid_wording.runpp_check(one.runpp) for one in limits.values())],
            ],
        )
        say("The worst case has each DWG off or at its rating, in any step.")
    if found.fixed_mw:
        say(f"Held fixed: {', '.join(found.fixed_mw)}.")
    if found.bottlenecks is not None:
        say_table(
            grid_wording.BOTTLENECK_HEADER, grid_wording.bottleneck_rows(found.bottlenecks, net)
        )
        say(grid_wording.BOTTLENECK_RULE)
    if found.map is not None:
        least, median, most = map(number, found.map.rating_mw.quantile([0, 0.5, 1]))
        say(f"One new DWG fits with {least} to {most} MW, and {median} MW at the median bus.")
    say(f"Results are in {out}. Open {out / 'report.html'}.")
