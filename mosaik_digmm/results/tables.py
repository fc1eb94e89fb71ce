"""What a run or a backtest gives, as tables."""

import json
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.atomic import write_atomic
from mosaik_digmm._plumbing.writing import write_table
from mosaik_digmm.results.sales import Sales
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.prediction import Prediction


def table_names(kind: Any) -> list[str]:
    """The fields of a dataclass that hold a table. Each is written to NAME.csv."""
    return [one.name for one in fields(kind) if one.type in (pd.DataFrame, pd.DataFrame | None)]


def _only_if(condition: Callable[[Study], object]) -> Any:
    """A table that only some studies have. A user's file may bear its name beside the others."""
    return field(default=None, metadata={"only_if": condition})


def _curtails(study: Study) -> bool:
    return study.feeder is not None and study.feeder.curtailment != "none"


def has_battery_on_grid(study: Study) -> bool:
    if not (study.feeder and study.providers):
        return False
    return bool(study.providers.table["energy_mwh"].notna().any())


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
    quantiles: pd.DataFrame | None = _only_if(lambda study: study.run.quantiles)
    grid: pd.DataFrame | None = _only_if(lambda study: study.feeder)
    risk: pd.DataFrame | None = _only_if(lambda study: study.draws)
    risk_elements: pd.DataFrame | None = _only_if(lambda study: study.draws)
    scenarios: pd.DataFrame | None = _only_if(lambda study: study.run.export_draws)
    scores_by_lead: pd.DataFrame | None = None
    scores_by_time: pd.DataFrame | None = None
    promise: pd.DataFrame | None = None
    curtailment: pd.DataFrame | None = _only_if(_curtails)
    storage: pd.DataFrame | None = None
    suspects: pd.DataFrame | None = _only_if(lambda study: study.faults[: study.rows.stop].any())
    pool_costs: pd.DataFrame | None = None
    system: pd.DataFrame | None = _only_if(lambda study: study.system)
    connections: pd.DataFrame | None = _only_if(_curtails)
    provision: pd.DataFrame | None = _only_if(lambda study: study.providers)
    siting: pd.DataFrame | None = _only_if(has_battery_on_grid)
    communication: pd.DataFrame | None = _only_if(lambda study: study.settings.faults.is_timed)
    _study: Study = field(kw_only=True)
    _sales: Sales = field(kw_only=True)
    _fan: tuple[np.ndarray, np.ndarray] | None = field(kw_only=True, default=None)

    def _mean_risk(self, *by: str) -> pd.Series:
        """The probabilities in `risk_elements`, summed by those columns, as a mean over steps."""
        if self.risk is None or self.risk_elements is None:
            return pd.Series(dtype=float)
        return self.risk_elements.groupby(list(by)).probability.sum() / len(self.risk)


# The summary comes last, as it marks a run as finished.
RESULT_FILES = (*(f"{name}.csv" for name in table_names(Tables)), "report.html", "summary.json")


def files_of(study: Study) -> list[str]:
    """The files that its results will have."""
    absent = set()
    for one in fields(Tables):
        if "only_if" in one.metadata and not one.metadata["only_if"](study):
            absent.add(f"{one.name}.csv")
    return [name for name in RESULT_FILES if name not in absent]


def write_tables(folder: Path, results: object, names: Iterable[str]) -> None:
    """Write those of the named tables that `results` has."""
    for name in names:
        if (table := getattr(results, name)) is not None:
            write_table(folder / f"{name}.csv", table)


def as_plain(value: Any) -> Any:
    """Plain JSON values, with null for NaN."""
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {str(key): as_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [as_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, value: Any) -> None:
    write_atomic(path, json.dumps(as_plain(value), indent=1, ensure_ascii=False) + "\n")
