"""A run's folder, in which the results arrive whole."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path

from mosaik_digmm.errors import InputError, RunError

RESULT_FILES = (
    "reserves.csv",
    "pool.csv",
    "pool_shares.csv",
    "quantiles.csv",
    "scores.csv",
    "scores_by_lead.csv",
    "scores_by_time.csv",
    "promise.csv",
    "costs.csv",
    "grid.csv",
    "risk.csv",
    "risk_elements.csv",
    "curtailment.csv",
    "storage.csv",
    "scenarios.csv",
    "report.html",
    "summary.json",
)


def refuse_overwriting(folder: Path, names: tuple[str, ...], overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the results.")
    if not overwrite and (found := [name for name in names if (folder / name).exists()]):
        raise InputError(
            f"{folder} holds an earlier run's {found[0]}. Choose another folder with --out, or "
            "replace it with --overwrite."
        )


@contextlib.contextmanager
def staged(folder: Path, names: tuple[str, ...]) -> Iterator[Path]:
    """Yield a place to write to. Only when all is written does it replace the files `names`."""
    stage = folder / ".incomplete"
    try:
        yield stage
        for name in names:
            if (stage / name).exists():
                (stage / name).replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise RunError(
            f"Could not replace {error.filename}: {error.strerror}. Close it in other programs."
        ) from None
    finally:
        shutil.rmtree(stage, ignore_errors=True)
