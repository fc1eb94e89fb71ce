"""Progress and tables in the terminal."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from rich import box, progress
from rich.console import Console
from rich.table import Table

from mosaik_digmm.errors import RunError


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
            console.print(stage + f": {done} of {total}" * (total > 2), highlight=False)

    with bars if console.is_terminal else contextlib.nullcontext():
        try:
            yield as_bar if console.is_terminal else as_line
        except KeyboardInterrupt:
            remedy = " Repeat the command with --resume to go on." if resumes else ""
            raise RunError(f"Interrupted.{remedy}") from None


def say_summary(summary: dict[str, Any], out: Path, scores: Any = None) -> None:
    from mosaik_digmm.report import wording
    from mosaik_digmm.report.wording import caveats, number, percent, timing

    model, nominal = summary["scheme"]["model"], summary["promised"]
    exception = " but for the ratings" if summary["ratings_inferred"] else ""
    say(
        f"\n{summary['hours']:.6g} hours, {timing(summary)}, out of sample{exception}. "
        f"Nominal reliability: {percent(nominal['up'])} up, {percent(nominal['down'])} down."
    )
    methods = {model: summary["stand_alone"]}
    methods |= {name: b["stand_alone"] for name, b in summary["baselines"].items() if name != model}
    methods[f"{model}, pooled"] = summary["pool"]
    say_table(
        ("Method", "Up MW", "Down MW", "Covered up", "Covered down", "Cost"),
        [
            (
                wording.method_name(name),
                number(t["up_mw"]),
                number(t["down_mw"]),
                percent(t["coverage_up"]),
                percent(t["coverage_down"]),
                number(t["cost"]),
            )
            for name, t in methods.items()
        ],
    )
    say(wording.rule_of_thumb(summary))
    say_table(wording.RELIABILITY_HEADER, wording.reliability_rows(summary))
    say(wording.RELIABILITY_RULE)
    if summary["storage"]["sites"]:
        say_table(wording.STORAGE_HEADER, wording.storage_rows(summary["storage"]))
        say(wording.storage_rule(summary))
    if scores is not None:
        rows = [*scores.to_dict("records"), summary["scores"] | {"site": "All sites"}]
        say_table(
            ("Site", "Pinball p.u.", "CRPS p.u.", "Covered\nup", "Covered\ndown", "Cost p.u."),
            [
                (
                    row["site"],
                    number(row["pinball_pu"]),
                    number(row["crps_pu"]),
                    percent(row["coverage_up"]),
                    percent(row["coverage_down"]),
                    number(row["cost_pu"]),
                )
                for row in rows
            ],
        )
    if summary["system"]:
        say_table(wording.SYSTEM_HEADER, wording.system_rows(summary["system"]))
        say(wording.system_rule(summary["system"]))
    if grid := summary["grid"]:
        say(
            f"Grid: {grid['hours_beyond_limits']} hours beyond a limit, {grid['diverged_hours']} "
            "diverged."
        )
        if "diverged_draws" in grid:
            say(
                f"Risk: {grid['expected_hours_beyond_limits']:.1f} such hours were expected; "
                f"{grid['diverged_draws']} draws diverged."
            )
        if grid["curtailment"]:
            say_table(wording.CURTAILMENT_HEADER, wording.curtailment_rows(grid["curtailment"]))
        if grid["skill"] and grid["skill"]["beyond_limits"]["observed_share"]:
            say(wording.skill(grid))
        for note in wording.grid_notes(grid):
            say(note)
    for note in caveats(summary):
        say(note)
    say(f"Results are in {out}. Open {out / 'report.html'}.")


def say_hosting(found: Any, out: Path) -> None:
    from mosaik_digmm.report import wording
    from mosaik_digmm.report.wording import number

    say("\n".join(found.data))
    say(wording.hosting_answer(found))
    limits = {wording.hosting_target(found): found.at_risk, "Worst case": found.worst_case}
    if found.design_case:
        limits[f"Design case {found.design_case_name}"] = found.design_case
    if sites := found.at_risk.rating_mw:
        say_table(
            ("Rating MW", *limits),
            [
                *([s, *(number(one.rating_mw[s]) for one in limits.values())] for s in sites),
                ["Total", *(number(one.total_mw) for one in limits.values())],
                ["Bound by", *(one.binding for one in limits.values())],
            ],
        )
        say("The worst case has each DWG off or at its rating, in any step.")
    if found.fixed_mw:
        say(f"Held fixed: {', '.join(found.fixed_mw)}.")
    if found.bottlenecks is not None:
        say_table(wording.BOTTLENECK_HEADER, wording.bottleneck_rows(found.bottlenecks))
        say(wording.BOTTLENECK_RULE)
    if found.map is not None:
        least, median, most = map(number, found.map.rating_mw.quantile([0, 0.5, 1]))
        say(f"One new DWG fits with {least} to {most} MW, and {median} MW at the median bus.")
    say(f"Results are in {out}. Open {out / 'report.html'}.")
