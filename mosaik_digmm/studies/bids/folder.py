"""A folder of daily bids, in which a day appears whole or not at all, and nothing is deleted."""

import contextlib
import datetime as dt
import itertools
import json
import re
import shutil
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

import filelock
import pandas as pd

from mosaik_digmm._plumbing.atomic import meant_name, write_atomic
from mosaik_digmm._plumbing.writing import from_text
from mosaik_digmm.errors import InputError, RunError
from mosaik_digmm.results.bids import DayBids
from mosaik_digmm.results.tables import table_names, write_json, write_tables

STATE_NAME = "state.digmm"
TABLES = [name for name in table_names(DayBids) if name != "settled"]  # which has its own folder
_OPTIONAL = [one.name for one in fields(DayBids) if one.type == pd.DataFrame | None]
_STAGE_NAME, _LOCK_NAME, _REPLACED_NAME = ".incomplete-day", ".lock", "replaced"
_LONGEST_WAIT_SECONDS = 1800


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait for any other call in this folder. The system frees the lock of one that is killed."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the bids.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(folder / _LOCK_NAME, timeout=_LONGEST_WAIT_SECONDS):
            for path in folder.glob(".*.tmp"):  # of a killed call
                if meant_name(path) == STATE_NAME:
                    path.unlink()
            yield
    except filelock.Timeout:
        raise RunError(
            f"Another call is still at work in {folder}. End it, and try again."
        ) from None


def set_aside(path: Path) -> Path:
    """Move a state or a day into replaced/, and return its place there."""
    (path.parent / _REPLACED_NAME).mkdir(exist_ok=True)
    places = (
        path.parent / _REPLACED_NAME / f"{path.stem}.{n}{path.suffix}" for n in itertools.count(1)
    )
    return path.rename(next(place for place in places if not place.exists()))


def days_bid(folder: Path) -> list[dt.date]:
    names = (path.name for path in folder.iterdir())
    return sorted(dt.date.fromisoformat(name) for name in names if _is_day(name))


def _is_day(name: str) -> bool:
    try:
        return bool(re.fullmatch(r"\d{4}-\d\d-\d\d", name) and dt.date.fromisoformat(name))
    except ValueError:
        return False


def publish(bids: DayBids, page: str) -> None:
    """Put the day's files together beside their place, and then take it in one rename."""
    stage = bids.folder.with_name(_STAGE_NAME)
    shutil.rmtree(stage, ignore_errors=True)
    try:
        write_tables(stage, bids, TABLES)
        write_atomic(stage / "report.html", page)
        write_json(stage / "summary.json", bids.summary)
        if bids.folder.exists():
            set_aside(bids.folder)
        stage.rename(bids.folder)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def read_table(day_folder: Path, name: str) -> pd.DataFrame:
    """One of a day's tables, as `publish` wrote it."""
    path = day_folder / f"{name}.csv"
    try:
        table = pd.read_csv(path, converters={"site": from_text})
        for column in {"time", "first", "last"} & set(table):
            table[column] = pd.to_datetime(table[column], format="ISO8601")
        if name in ("reserves", "pool"):
            _ = table["time"], table[["forecast_mw", "up_mw", "down_mw"]].astype(float)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is not as digmm bid wrote it ({error}).") from None
    return table


def read_day(day_folder: Path, settled: pd.DataFrame) -> DayBids:
    try:
        summary: dict[str, Any] = json.loads((day_folder / "summary.json").read_text("utf-8"))
        absent = [name for name in _OPTIONAL if not (day_folder / f"{name}.csv").exists()]
        tables: dict[str, Any] = {
            n: None if n in absent else read_table(day_folder, n) for n in TABLES
        }
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{day_folder} does not hold a whole day's bids: {error} Give --overwrite, which "
            f"moves it to {_REPLACED_NAME}/."
        ) from None
    return DayBids(day_folder, summary, settled=settled, **tables)
