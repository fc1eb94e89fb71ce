"""A system's year of imbalances, which the folder keeps for files that do not."""

from pathlib import Path

import numpy as np
import pandas as pd

from mosaik_digmm.reserve.system import KEPT_DAYS
from mosaik_digmm.results.system import imbalance_record
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.studies.bids.folder import keep_table, read_times

_NAME = "imbalance"


def kept_imbalances(folder: Path, study: Study) -> pd.DataFrame | None:
    """As an `imbalance_record` for the study's system, if there are any."""
    assert study.system is not None
    kept = read_times(folder, _NAME, study.times)
    if kept is not None and study.system.imbalance_mw is None:
        return kept.assign(imbalance_mw=kept["error_mw"])
    return kept


def keep_imbalances(folder: Path, study: Study) -> None:
    """The file's `imbalance_mw` is only ever a measured one."""
    assert study.system is not None
    record, kept = imbalance_record(study), read_times(folder, _NAME, study.times)
    if study.system.imbalance_mw is None:
        record["imbalance_mw"] = np.nan
    if kept is not None:
        record = record.combine_first(kept)
    oldest = study.times[0] - pd.Timedelta(days=KEPT_DAYS + study.run.revision_days)
    keep_table(folder / f"{_NAME}.csv", record[record.index >= oldest].reset_index())
