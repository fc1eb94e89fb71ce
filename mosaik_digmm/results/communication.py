"""What the MPs' messages took, and what the faults cost."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.network.faults import Faults
from mosaik_digmm.reserve.ledger import ALONE, POOL
from mosaik_digmm.results.comparison import Totals, saving_of, walk_parts
from mosaik_digmm.results.record import Record
from mosaik_digmm.results.schedule import Schedule
from mosaik_digmm.scenario.study import Study

_COLUMNS = ("rounds", "messages", "bytes", "seconds", "finished", "needed_seconds")


def communication_table(study: Study, record: Record) -> pd.DataFrame | None:
    if "needed_seconds" not in record:
        return None
    return pd.DataFrame({"time": study.times} | {name: record[name] for name in _COLUMNS})


def communication_summary(record: Record) -> dict[str, Any] | None:
    """`link_bytes` are means per step, in the order of the edges."""
    if "needed_seconds" not in record:
        return None
    return {
        "finished_share": record["finished"].mean(),
        "mean_seconds": record["seconds"].mean(),
        "most_needed_seconds": record["needed_seconds"].max(),
        "link_bytes": record["link_bytes"].mean(axis=0),
    }


def cost_of_faults(outside: Schedule, record: Record) -> dict[str, Any] | None:
    """By arrangement, against the same study without faults. Neither has providers."""
    study = outside.study
    if not study.settings.faults.can_cut_off:
        return None
    ours = theirs = Totals(outside.parts(), fixed=True)
    if study.settings.faults.has_outages or not np.all(record["finished"]):
        settings = study.settings.model_copy(update={"faults": Faults()})
        sound = replace(study, settings=settings, providers=None)
        theirs = Totals(walk_parts(sound, outside.prices), fixed=True)
    found = {}
    for name in (ALONE, POOL):
        without = theirs.arrangements[name]
        more = saving_of(without, ours.arrangements[name], study.clock.per_hour)
        found[name] = {
            "cost_without": without.step_cost.sum(),
            "extra_cost": more["saving"],
            "extra_cost_interval": more["saving_interval"],
        }
    return found
