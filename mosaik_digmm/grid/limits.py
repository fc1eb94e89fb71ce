"""The limits that a feeder must keep, and how far power flows go beyond them."""

import copy

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.cases import Flows
from mosaik_digmm.grid.reference import BRANCH_TABLES

HAZARDS = ("overvoltage", "undervoltage", "overload")
COLLAPSE, UNSETTLED = -1, -2  # in place of a limit's number, for a flow without a result
_COLUMNS = dict(zip(HAZARDS, ("max_vm_pu", "min_vm_pu", "max_loading_percent"), strict=True))


def own_limits(net: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """One row for each limit, whose `bound` is the network's own, or NaN."""
    checked = [("bus", hazard) for hazard in HAZARDS[:2]]
    checked += [(table, HAZARDS[2]) for table in BRANCH_TABLES if len(net[table])]
    parts = []
    for table, hazard in checked:
        bound = net[table].reindex(columns=[_COLUMNS[hazard]]).iloc[:, 0].astype(float)
        # pandapower fills these columns with 0 and 2 p.u. where there is no limit.
        bound = bound.where((bound > 0) & ((bound < 2) | (table != "bus"))).to_numpy()
        rows = {"element": table, "index": net[table].index, "hazard": hazard, "bound": bound}
        parts.append(pd.DataFrame(rows))
    return pd.concat(parts, ignore_index=True)


class Limits:
    """`table` has a row with `element`, `index` and `hazard` for each of `bounds`."""

    def __init__(self, net: dict[str, pd.DataFrame], given: tuple[float, ...], own: bool) -> None:
        """`given` has a bound for each hazard, which holds where the network's `own` does not."""
        self.table = own_limits(net)
        bounds = self.table.pop("bound")
        if own and bounds.isna().all():
            raise InputError(
                f"limits is 'network', but the network has no {', '.join(_COLUMNS.values())}. "
                "Add these columns, or give vm_min_pu, vm_max_pu and loading_max_percent."
            )
        fallback = self.table.hazard.map(dict(zip(HAZARDS, given, strict=True)))
        self.bounds = (bounds.fillna(fallback) if own else fallback).to_numpy(float)
        self.differing = int((bounds.notna() & (bounds != fallback)).sum())
        count = len(net["bus"])
        self.by_hazard = slice(count), slice(count, 2 * count), slice(2 * count, None)
        if (crossed := self.bounds[:count] <= self.bounds[count : 2 * count]).any():
            raise InputError(
                f"net.bus {net['bus'].index[crossed.argmax()]} has a lower limit that is not "
                "below its upper one. Correct its min_vm_pu or max_vm_pu."
            )

    def margins(self, flows: Flows) -> np.ndarray:
        """How far each case goes beyond each limit, as a share of it: (case, limit)."""
        margins = np.empty((len(self.bounds), len(flows.diverged)))
        readings = flows.vm_pu, flows.vm_pu, flows.loading_percent
        for rows, values, sign in zip(self.by_hazard, readings, (1, -1, 1), strict=True):
            np.subtract(values.T, self.bounds[rows, None], out=margins[rows])
            margins[rows] *= sign / self.bounds[rows, None]
        return margins.T

    def without(self, limits: np.ndarray) -> "Limits":
        relieved = copy.copy(self)
        out_of_reach = np.where(self.table.hazard == "undervoltage", 1e-9, 1e9)
        relieved.bounds = np.where(limits, out_of_reach, self.bounds)
        return relieved

    def name(self, limit: int) -> str:
        """As in "overvoltage at bus 7"."""
        if limit == COLLAPSE:
            return "voltage collapse (the power flow diverges)"
        if limit == UNSETTLED:
            return "controls that do not settle"
        element, index, hazard = self.table.iloc[limit]
        return f"{hazard} at {element} {index}"
