"""What a run or a backtest gives, as tables and as files."""

import json
import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm._atomic import write_atomic
from mosaik_digmm.data.writing import write_table
from mosaik_digmm.results.folder import RESULT_FILES, refuse_overwriting, staged
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.prediction import Prediction


@dataclass(frozen=True, repr=False)
class Results:
    """Each table is the file of the same name, as docs/results.md describes it, or None."""

    summary: dict[str, Any]
    prediction: Prediction
    reserves: pd.DataFrame
    pool: pd.DataFrame
    pool_shares: pd.DataFrame
    scores: pd.DataFrame
    costs: pd.DataFrame
    quantiles: pd.DataFrame | None
    grid: pd.DataFrame | None
    risk: pd.DataFrame | None
    risk_elements: pd.DataFrame | None
    scenarios: pd.DataFrame | None
    _study: Study = field(kw_only=True)

    def _mean_risk(self, *by: str) -> pd.Series:
        """The probabilities in `risk_elements`, summed by those columns, as a mean over hours."""
        if self.risk is None or self.risk_elements is None:
            return pd.Series(dtype=float)
        return self.risk_elements.groupby(list(by)).probability.sum() / len(self.risk)

    def write(self, out: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all tables, summary.json and report.html into the folder `out`."""
        from mosaik_digmm.report.page import render_report

        refuse_overwriting(Path(out), RESULT_FILES, overwrite)
        with staged(Path(out), RESULT_FILES) as stage:
            for name in (Path(file) for file in RESULT_FILES if file.endswith(".csv")):
                if (table := getattr(self, name.stem)) is not None:
                    write_table(stage / name, table)
            write_atomic(stage / "report.html", render_report(self))
            write_json(stage / "summary.json", self.summary)


def as_plain(value: Any) -> Any:
    """Plain JSON values, with null for NaN."""
    if isinstance(value, dict):
        return {str(key): as_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [as_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, value: Any) -> None:
    write_atomic(path, json.dumps(as_plain(value), indent=1, ensure_ascii=False) + "\n")
