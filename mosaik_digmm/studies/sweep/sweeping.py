"""A scenario over a grid of settings, on the local cores or on a Dask cluster."""

import contextlib
import itertools
import json
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from mosaik_digmm._plumbing.folder import refuse_overwriting, staged
from mosaik_digmm._plumbing.threads import one_blas_thread
from mosaik_digmm._plumbing.writing import write_table
from mosaik_digmm.errors import DigmmError, InputError, RunError, recorded_warnings, warn
from mosaik_digmm.results.assess import assess
from mosaik_digmm.results.tables import write_json
from mosaik_digmm.scenario.keys import full_key
from mosaik_digmm.scenario.loading import ScenarioFile
from mosaik_digmm.scenario.study import Progress, Study, no_progress
from mosaik_digmm.studies.sweep.workers import Row, WorkersLost, failure, on_cluster, on_cores
from mosaik_digmm.studies.walk import walk

MAX_CASES = 10_000
_PLAN = r'\[\s*"[0-9a-f]{24}"(,\s*"[0-9a-f]{24}")*\s*\]\s*'  # the cases' fingerprints, as JSON


def sweep(
    scenario: str | os.PathLike[str],
    vary: Mapping[str, Sequence[Any]] | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> pd.DataFrame:
    """Run a scenario for each combination of some settings.

    The local workers are spawned, so a script must call this under `if __name__ == "__main__"`.
    If the workers or the scheduler are lost, it raises RunError; but where there are finished
    cases and no `out` to keep them, it returns, with that message as the others' `error`.

    Parameters
    ----------
    scenario
        A TOML file, or the name of a bundled one.
    settings
        Values in place of its own, as in {"scheme.lead_hours": 1}.
    vary
        The values of each key, beside those of the scenario's [sweep] table.
    out, overwrite
        A folder that keeps each finished case, so that the same call goes on where it stopped; and
        whether to start again instead.
    scheduler, workers
        The address of a Dask scheduler, or else the number of local processes.
    progress
        As for `hosting`.

    Returns
    -------
    A row for each case, with its `warnings`, one a line, and if it failed its `error`.
    `attrs["data"]` says where the wind came from.
    """
    file = ScenarioFile.read(scenario)
    cases = _combinations({**file.checked(settings).sweep, **(vary or {})})
    folder = None if out is None else Path(out)
    cases_settings = [{**(settings or {}), **case} for case in cases]
    rows: dict[int, Row] = {}
    studies: dict[int, Study] = {}
    warned: list[list[str]] = [[] for _ in cases]

    def prepare(number: int, common: Row) -> None:
        studies.pop(number, None)
        warned[number] = list(file.warnings)
        try:
            with recorded_warnings(warned[number]):
                study = file.study(cases_settings[number] | common)
            studies[number] = _share_data(study, studies)
        except DigmmError as error:
            rows[number] = {"error": str(error)}

    for number in range(len(cases)):
        prepare(number, {})
        progress("Preparing cases", number + 1, len(cases))
    # Costs compare only over the same hours, so all cases begin where the last can.
    first_hours = {number: one.hours_of(one.rows.start) for number, one in studies.items()}
    if len(set(first_hours.values())) > 1 and "run.start_hour" not in cases[0]:
        start_hour = math.ceil(max(first_hours.values()))
        for number, first_hour in first_hours.items():
            if first_hour < start_hour:
                prepare(number, {"run.start_hour": start_hour})
    if not studies:
        raise InputError(rows[0]["error"])

    studies = dict(sorted(studies.items()))
    inputs = {path for study in studies.values() for path in study.files}
    if folder:
        _claim(folder, [study.fingerprint for study in studies.values()], overwrite, inputs)
        for number, study in studies.items():
            with contextlib.suppress(OSError, ValueError):
                rows[number] = json.loads(_case_path(folder, study).read_text(encoding="utf-8"))
    waiting = {number: study for number, study in studies.items() if number not in rows}
    progress("Cases", len(rows), len(cases))
    finished: Iterable[tuple[int, Row]] = ()
    if waiting and scheduler:
        finished = on_cluster(run_case, waiting, scheduler)
    elif waiting:
        finished = on_cores(run_case, waiting, workers)
    stopped = ""
    try:
        for number, row in finished:
            rows[number] = row
            if folder and "error" not in row:
                write_json(_case_path(folder, studies[number]), row)
            progress("Cases", len(rows), len(cases))
    except WorkersLost as error:
        if all("error" in row for row in rows.values()):
            raise
        stopped = str(error)

    shown = {message for messages in warned for message in messages}
    for number, row in rows.items():
        warned[number] += row.pop("warnings", [])
    for message in dict.fromkeys(itertools.chain(*warned)):
        if message not in shown:
            warn(message)
    table = pd.DataFrame(
        [_cells(case) | rows.get(n, {"error": stopped}) for n, case in enumerate(cases)]
    )
    table["error"] = table.pop("error").fillna("") if "error" in table else ""
    table["warnings"] = ["\n".join(dict.fromkeys(messages)) for messages in warned]
    table.attrs["data"] = list({line: None for one in studies.values() for line in one.wind.origin})
    if folder:
        with staged(folder, ("sweep.csv",), inputs) as stage:
            write_table(stage / "sweep.csv", table)
        if stopped:
            raise RunError(
                f"{stopped} {(table.error == '').sum()} of {len(cases)} cases are finished and "
                f"kept. Sweep into {folder} again to go on."
            )
    return table


def _combinations(vary: Mapping[str, Sequence[Any]]) -> list[Row]:
    vary = {full_key(key): values for key, values in vary.items()}
    if not vary or not all(
        isinstance(v, Sized) and len(v) and not isinstance(v, str) for v in vary.values()
    ):
        raise InputError(
            "Nothing to sweep. Give lists, as in --vary lead=1,24, or a [sweep] table."
        )
    cases = list(itertools.islice(itertools.product(*vary.values()), MAX_CASES + 1))
    if len(cases) > MAX_CASES:
        raise InputError(f"The sweep has more than {MAX_CASES:,} cases. Split it.")
    return [dict(zip(vary, values, strict=True)) for values in cases]


def _share_data(study: Study, earlier: dict[int, Study]) -> Study:
    """Let a case point at the one before's wind data where they are equal, to save memory."""
    if other := next(reversed(earlier.values()), None):
        names = [one.name for one in fields(study.wind)]
        if all(_are_equal(getattr(study.wind, name), getattr(other.wind, name)) for name in names):
            return replace(study, wind=other.wind)
    return study


def _are_equal(one: Any, other: Any) -> bool:
    if type(one) is not type(other):
        return False
    if isinstance(one, Mapping):
        return list(one) == list(other) and all(_are_equal(one[key], other[key]) for key in one)
    return one.equals(other) if isinstance(one, pd.DataFrame | pd.Series) else one == other


def _cells(case: Row) -> Row:
    return {key: json.dumps(v) if isinstance(v, list | dict) else v for key, v in case.items()}


def _case_path(folder: Path, study: Study) -> Path:
    return folder / "cases" / f"{study.fingerprint}.json"


def _claim(folder: Path, fingerprints: list[str], overwrite: bool, inputs: set[str]) -> None:
    """The same sweep, or one with more cases, may go on in a folder. Another must be told to."""
    plan, same = folder / "cases" / "plan.json", False
    if os.path.lexists(plan):
        text = plan.read_text("utf-8", "replace") if plan.is_file() else ""
        if not re.fullmatch(_PLAN, text):
            raise InputError(
                f"{plan} is no sweep's list of cases. Move it away, or choose another folder "
                "with --out."
            )
        same = set(json.loads(text)) <= set(fingerprints)
    refuse_overwriting(folder, ("sweep.csv",), overwrite or same, inputs)
    if overwrite:
        for fingerprint in fingerprints:
            (plan.parent / f"{fingerprint}.json").unlink(missing_ok=True)
    write_json(plan, fingerprints)


@one_blas_thread()
def run_case(study: Study) -> Row:
    with recorded_warnings() as given:
        try:
            row = _figures(study)
        except Exception as error:  # its warnings may tell why
            row = failure(error)
    return row | {"warnings": given}


def _figures(study: Study) -> Row:
    """Walk forward without mosaik, which gives the same reserves, and flatten the summary."""
    summary = assess(study, *walk(study)).summary
    row = summary["stand_alone"] | {
        name: summary["scores"][name] for name in ("pinball_pu", "crps_pu")
    }
    row |= {f"pool_{name}": value for name, value in summary["pool"].items()}
    if system := summary["system"]:
        row["system_cost"] = system["cost"]
        for way in ("up", "down"):
            for key in ("mean_mw", "covered", "probabilistic_mw", "static_mw"):
                row[f"system_{way}_{key}"] = system[way][key]
    if providers := summary["providers"]:
        keys = ("share_up", "share_down", "delivered_share", "saving", "held_back_cost")
        row |= {f"providers_{key}": providers[key] for key in keys}
    for name, found in summary["worth"].items():
        low, high = found["saving_interval"]
        row |= {f"worth_of_{name}": found["saving"]}
        row |= {f"worth_of_{name}_low": low, f"worth_of_{name}_high": high}
    for name, baseline in summary["baselines"].items():
        low, high = baseline["stand_alone"]["saving_interval"]
        row[f"saving_over_{name}"] = baseline["stand_alone"]["saving"]
        row |= {f"saving_over_{name}_low": low, f"saving_over_{name}_high": high}
    for direction, found in summary["promise"]["stand_alone"].items():
        row |= {f"miss_ratio_{direction}": found["ratio"], f"promise_{direction}": found["verdict"]}
    if pool := summary["storage"].get("pool"):
        row |= {f"pool_storage_{name}": pool[name] for name in ("up_mwh", "down_mwh")}
    grid = summary["grid"] or {}
    row |= {
        key: grid[key] for key in ("expected_hours_beyond_limits", "diverged_draws") if key in grid
    }
    if curtailment := grid.get("curtailment"):
        row |= {
            "curtailed_mwh": curtailment["curtailed_mwh"],
            "curtailment_cost": curtailment["cost"],
        }
    if timed := summary.get("communication"):
        row |= {key: value for key, value in timed.items() if key != "link_bytes"}
    if of_faults := summary.get("cost_of_faults"):
        row |= {f"{name}_cost_of_faults": one["extra_cost"] for name, one in of_faults.items()}
    return row | {"hours": summary["hours"]} | summary["traffic"]
