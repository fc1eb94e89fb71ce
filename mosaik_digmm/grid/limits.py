"""The limits that a feeder must keep, and how far power flows go beyond them."""

import copy

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.cases import Elements, Flows
from mosaik_digmm.grid.reference import BRANCH_TABLES

HAZARDS = ("overvoltage", "undervoltage", "overload")
RISE, N1, N1_DIVERGENCE = "voltage_rise", "n1_", "n1_divergence"  # N1 precedes one of HAZARDS
COLLAPSE, UNSETTLED = -1, -2  # in place of a limit's number, for a flow without a result
INTACT = -1  # in place of a contingency's number
_COLUMNS = dict(zip(HAZARDS, ("max_vm_pu", "min_vm_pu", "max_loading_percent"), strict=True))
_N1_COLUMN = "max_loading_percent_nminus1"  # as pandapower.contingency names it


def _own_limits(net: dict[str, pd.DataFrame], columns: dict[str, str]) -> pd.DataFrame:
    """One row for each limit, whose `bound` is the network's own, or NaN."""
    checked = [("bus", hazard) for hazard in HAZARDS[:2]]
    checked += [(table, HAZARDS[2]) for table in BRANCH_TABLES if len(net[table])]
    parts = []
    for table, hazard in checked:
        bound = net[table].reindex(columns=[columns[hazard]]).iloc[:, 0].astype(float)
        # pandapower fills these columns with 0 and 2 p.u. where there is no limit.
        bound = bound.where((bound > 0) & ((bound < 2) | (table != "bus"))).to_numpy()
        rows = {"element": table, "index": net[table].index, "hazard": hazard, "bound": bound}
        parts.append(pd.DataFrame(rows))
    return pd.concat(parts, ignore_index=True)


class Limits:
    """`table` has a row with `element`, `index` and `hazard` for each of `bounds`.

    First come the intact grid's. Then, where asked for, come each bus's voltage rise, the first
    ones again for their worst contingency, and the divergence of each contingency's power flow.
    """

    def __init__(self, net: dict[str, pd.DataFrame], given: tuple[float, ...], own: bool) -> None:
        """`given` has a bound for each hazard, which holds where the network's `own` does not."""
        self.table = _own_limits(net, _COLUMNS)
        bounds = self.table.pop("bound")
        if own and bounds.isna().all():
            raise InputError(
                f"limits is 'network', but the network has no {', '.join(_COLUMNS.values())}. "
                "Add these columns, or give vm_min_pu, vm_max_pu and loading_max_percent."
            )
        fallback = self.table.hazard.map(dict(zip(HAZARDS, given, strict=True)))
        self.bounds = (bounds.fillna(fallback) if own else fallback).to_numpy(float)
        self.differing = int((bounds.notna() & (bounds != fallback)).sum())
        count, self._intact = len(net["bus"]), slice(len(bounds))
        spans = slice(count), slice(count, 2 * count), slice(2 * count, len(bounds))
        self.by_hazard = dict(zip(HAZARDS, spans, strict=True))
        self.contingencies: Elements = ()
        if (crossed := self.bounds[:count] <= self.bounds[count : 2 * count]).any():
            raise InputError(
                f"net.bus {net['bus'].index[crossed.argmax()]} has a lower limit that is not "
                "below its upper one. Correct its min_vm_pu or max_vm_pu."
            )

    def _add(self, name: str, rows: pd.DataFrame, bounds: np.ndarray) -> None:
        self.by_hazard[name] = slice(len(self.bounds), len(self.bounds) + len(rows))
        self.table = pd.concat([self.table, rows], ignore_index=True)
        self.bounds = np.append(self.bounds, bounds)

    def add_voltage_rise(self, most_pu: float) -> None:
        buses = self.table[self.by_hazard["overvoltage"]]
        self._add(RISE, buses.assign(hazard=RISE), np.full(len(buses), most_pu))

    def add_contingencies(
        self, outages: Elements, loading_percent: float | None, own: dict[str, pd.DataFrame] | None
    ) -> None:
        """A branch's limit is the first there is of its `own`, `loading_percent` and its usual."""
        rows, bounds = self.table[self._intact], self.bounds[self._intact].copy()
        branches = self.by_hazard["overload"]
        if loading_percent:
            bounds[branches] = loading_percent
        if own is not None:
            own_percent = _own_limits(own, _COLUMNS | {"overload": _N1_COLUMN}).bound[branches]
            bounds[branches] = np.where(own_percent.isna(), bounds[branches], own_percent)
        diverging = pd.DataFrame(outages, columns=["element", "index"]).assign(hazard=N1_DIVERGENCE)
        rows = pd.concat([rows.assign(hazard=N1 + rows.hazard), diverging])
        # Whether a flow diverges reads as 0 or 1.
        self._add("contingency", rows, np.append(bounds, np.full(len(outages), 0.5)))
        self.contingencies = outages

    def margins(self, flows: Flows, after_outage: bool = False) -> np.ndarray:
        """How far the flows go beyond each of HAZARDS' limits, as a share of it: (limit, case)."""
        bounds = self.bounds[self.by_hazard["contingency"]] if after_outage else self.bounds
        margins = np.empty((self._intact.stop, len(flows.diverged)))
        readings = flows.vm_pu, flows.vm_pu, flows.loading_percent
        for hazard, values, sign in zip(HAZARDS, readings, (1, -1, 1), strict=True):
            rows = self.by_hazard[hazard]
            np.subtract(values.T, bounds[rows, None], out=margins[rows])
            margins[rows] *= sign / bounds[rows, None]
        return margins

    def without(self, limits: np.ndarray) -> "Limits":
        relieved = copy.copy(self)
        out_of_reach = np.where(self.table.hazard.str.endswith("undervoltage"), 1e-9, 1e9)
        relieved.bounds = np.where(limits, out_of_reach, self.bounds)
        return relieved

    def outage(self, contingency: int) -> str | None:
        """As in "line 7"."""
        return None if contingency == INTACT else "{} {}".format(*self.contingencies[contingency])

    def name(self, limit: int, contingency: int = INTACT) -> str:
        """As in "overvoltage at bus 7", or "overload at line 3 after the outage of line 7"."""
        if limit == COLLAPSE:
            return "voltage collapse (the power flow diverges)"
        if limit == UNSETTLED:
            return "controls that do not settle"
        element, index, hazard = self.table.iloc[limit]
        if hazard == N1_DIVERGENCE:
            return f"voltage collapse after the outage of {element} {index}"
        name = f"{hazard.removeprefix(N1).replace('_', ' ')} at {element} {index}"
        if not hazard.startswith(N1):
            return name
        outage = self.outage(contingency)
        return f"{name} after the outage of {outage}" if outage else f"{name} after an outage"
