"""What a run or a backtest gives, as tables."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.atomic import write_atomic
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.prediction import Prediction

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
    "suspects.csv",
    "pool_costs.csv",
    "system.csv",
    "connections.csv",
    "report.html",
    "summary.json",
)


@dataclass(frozen=True, repr=False)
class Tables:
    """What `Results` holds, for the layers that know nothing of its report."""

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
    scores_by_lead: pd.DataFrame | None = None
    scores_by_time: pd.DataFrame | None = None
    promise: pd.DataFrame | None = None
    curtailment: pd.DataFrame | None = None
    storage: pd.DataFrame | None = None
    suspects: pd.DataFrame | None = None
    pool_costs: pd.DataFrame | None = None
    system: pd.DataFrame | None = None
    connections: pd.DataFrame | None = None
    _study: Study = field(kw_only=True)
    _fan: tuple[np.ndarray, np.ndarray] | None = field(kw_only=True, default=None)

    def _mean_risk(self, *by: str) -> pd.Series:
        """The probabilities in `risk_elements`, summed by those columns, as a mean over steps."""
        if self.risk is None or self.risk_elements is None:
            return pd.Series(dtype=float)
        return self.risk_elements.groupby(list(by)).probability.sum() / len(self.risk)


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
