"""What each later connection does to the curtailment of those before it."""

import numpy as np
import pandas as pd

from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.grid.curtailment import curtailed_mw
from mosaik_digmm.grid.model import GridModel


def losses_by_connection(
    grid: GridModel, cases: Cases, sites: np.ndarray, step_hours: float, prices: np.ndarray
) -> pd.DataFrame:
    """Connect the `sites` one by one. `prices` are per MWh, by case.

    A row has what a `site` loses once `connection` has joined, and how much of that it has added.
    """
    names, feeder = np.array(list(grid.feeder.buses)), grid.feeder
    order = [site for site in feeder._connection_order if sites[site]]
    is_waiting, before, parts = sites.copy(), np.zeros((2, len(sites))), []
    for count, newcomer in enumerate(order, 1):
        is_waiting[newcomer] = False
        so_far = cases.scaled(is_waiting, 0)
        cut_mwh = curtailed_mw(grid, so_far, feeder.curtailment, sites & ~is_waiting) * step_hours
        lost = np.array([cut_mwh.sum(axis=0), prices @ cut_mwh])
        columns = {
            "connection": names[newcomer],
            "site": names,
            "available_mwh": cases.infeed_mw.sum(axis=0) * step_hours,
            "curtailed_mwh": lost[0],
            "cost": lost[1],
            "added_mwh": lost[0] - before[0],
            "added_cost": lost[1] - before[1],
        }
        parts.append(pd.DataFrame(columns).iloc[order[:count]])
        before = lost
    return pd.concat(parts, ignore_index=True)
