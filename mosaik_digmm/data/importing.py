"""Turn operators' files into the package's own two tables."""

from pathlib import Path
from typing import Any

from mosaik_digmm.data.series import read_series
from mosaik_digmm.data.writing import write_table


def import_files(out: Path, *, actual: Any = None, forecast: Any = None, **options: Any) -> str:
    for role, source in (("actual", actual), ("forecast", forecast)):
        if source is not None:
            frame = read_series(source, columns=options.get(f"{role}_columns", ()))
            write_table(out / f"{role}.csv", frame.reset_index())
    return f"Wrote {out}"
