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
from mosaik_digmm._plumbing.writing import from_text, write_table
from mosaik_digmm.errors import InputError, RunError, warn
from mosaik_digmm.results.bids import AWARD_COLUMNS, DayBids
from mosaik_digmm.results.tables import table_names, write_json, write_tables

STATE_NAME, MODELS_NAME = "state.digmm", "models"
TABLES = [name for name in table_names(DayBids) if name != "settled"]  # which has its own folder
_OPTIONAL = [one.name for one in fields(DayBids) if one.type == pd.DataFrame | None]
_STAGE_NAME, _LOCK_NAME, _REPLACED_NAME = ".incomplete-day", ".lock", "replaced"
_BILL_STAGE_NAME = ".incomplete-bill"
_LONGEST_WAIT_SECONDS = 1800


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait for any other call in this folder. The system frees the lock of one that is killed."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the bids.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(folder / _LOCK_NAME, timeout=_LONGEST_WAIT_SECONDS):
            for path in [*folder.glob(".*.tmp"), *folder.glob(f"{MODELS_NAME}/*/.*.tmp")]:
                if meant_name(path) == STATE_NAME:  # of a killed call
                    path.unlink()
            yield
    except filelock.Timeout:
        raise RunError(
            f"Another call is still at work in {folder}. End it, and try again."
        ) from None


def replaced_versions(path: Path) -> list[Path]:
    """Oldest first."""
    found = (path.parent / _REPLACED_NAME).glob(f"{path.stem}.[0-9]*{path.suffix}")
    return sorted(found, key=lambda one: (len(one.name), one.name))


def _next_place(path: Path) -> Path:
    """In replaced/, for a day, a state or a bill."""
    folder = path.parent / _REPLACED_NAME
    folder.mkdir(exist_ok=True)
    places = (folder / f"{path.stem}.{number}{path.suffix}" for number in itertools.count(1))
    return next(place for place in places if not place.exists())


def keep_table(path: Path, table: pd.DataFrame) -> None:
    """Write what only later calls need."""
    try:
        write_table(path, table)
    except RunError as error:
        warn(f"{error} The bids are made all the same.")


def keep_copy(path: Path) -> None:
    """Of a file that is about to be replaced."""
    write_atomic(_next_place(path), path.read_bytes())


def revise(path: Path, bill: pd.DataFrame) -> None:
    """Write a bill. If there is one that differs, it is kept in replaced/."""
    stage = path.with_name(_BILL_STAGE_NAME)
    try:
        write_table(stage, bill)
        if path.exists():
            if path.read_bytes() == stage.read_bytes():
                return
            keep_copy(path)
        stage.replace(path)
    except OSError as error:
        raise RunError(f"Could not write {path}: {error.strerror}.") from None
    finally:
        stage.unlink(missing_ok=True)


def days_bid(folder: Path, suffix: str = "") -> list[dt.date]:
    names = (path.name.removesuffix(suffix) for path in folder.glob(f"*{suffix}"))
    return sorted(dt.date.fromisoformat(name) for name in names if _is_day(name))


def _is_day(name: str) -> bool:
    try:
        return bool(re.fullmatch(r"\d{4}-\d\d-\d\d", name) and dt.date.fromisoformat(name))
    except ValueError:
        return False


def publish(bids: DayBids, page: str, ratings: pd.DataFrame | None) -> None:
    """Put the day's files together beside their place, and then take it in one rename."""
    stage = bids.folder.with_name(_STAGE_NAME)
    shutil.rmtree(stage, ignore_errors=True)
    try:
        write_tables(stage, bids, TABLES)
        if ratings is not None:
            write_table(stage / "ratings.csv", ratings)
        write_atomic(stage / "report.html", page)
        write_json(stage / "summary.json", bids.summary)
        if bids.folder.exists():
            bids.folder.rename(_next_place(bids.folder))
        stage.rename(bids.folder)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def read_table(day_folder: Path, name: str) -> pd.DataFrame:
    """One of a day's tables, as `publish` wrote it."""
    path = day_folder / f"{name}.csv"
    try:
        table = pd.read_csv(path, converters={"site": from_text, "provider": from_text})
        for column in {"time", "first", "last", "updated_at"} & set(table):
            table[column] = pd.to_datetime(table[column], format="ISO8601")
        if name in ("reserves", "pool"):
            _ = table["time"], table[["forecast_mw", "up_mw", "down_mw"]].astype(float)
        if name == "updates":
            _ = table[["time", "site", "updated_at"]], table["schedule_mw"].astype(float)
        if name == "provision":
            _ = table[["time", "provider"]], table[list(AWARD_COLUMNS)].astype(float)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is not as digmm bid wrote it ({error}).") from None
    return table


def read_summary(day_folder: Path) -> dict[str, Any]:
    path = day_folder / "summary.json"
    try:
        return json.loads(path.read_text("utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not as digmm bid wrote it ({error}).") from None


def read_day(day_folder: Path, settled: pd.DataFrame) -> DayBids:
    try:
        summary = read_summary(day_folder)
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


def read_times(folder: Path, name: str, like: pd.DatetimeIndex) -> pd.DataFrame | None:
    """A table by its column `time`, in the zone of `like`. None if there is none that fits."""
    if not (folder / f"{name}.csv").exists():
        return None
    kept = read_table(folder, name).set_index("time").rename(columns=from_text)
    if kept.empty or (kept.index.tz is None) != (like.tz is None):  # the state's warning says so
        return None
    return kept.tz_convert(like.tz) if like.tz else kept
