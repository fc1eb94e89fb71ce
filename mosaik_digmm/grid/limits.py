"""The limits that a feeder must keep, and how far power flows go beyond them."""

import copy
from collections.abc import Mapping

import numpy as np
import pandas as pd

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.cases import USUAL_LIMITS, Elements, Flows
from mosaik_digmm.grid.elements import rated_switches
from mosaik_digmm.grid.reference import BRANCH_TABLES

HAZARDS = ("overvoltage", "undervoltage", "overload")
RISE, N1, N1_DIVERGENCE = "voltage_rise", "n1_", "n1_divergence"  # N1 precedes one of HAZARDS
COLLAPSE, UNSETTLED = -1, -2  # in place of a limit's number, for a flow without a result
CEILING = -3  # the same where a search ends at its largest size, and nothing binds
INTACT = -1  # in place of a contingency's number
_COLUMNS = dict(zip(HAZARDS, ("max_vm_pu", "min_vm_pu", "max_loading_percent"), strict=True))
_SETTINGS = dict(zip(HAZARDS, ("vm_max_pu", "vm_min_pu", "loading_max_percent"), strict=True))
_N1_COLUMN = "max_loading_percent_nminus1"  # as pandapower.contingency names it


def _own_limits(net: dict[str, pd.DataFrame], columns: dict[str, str]) -> pd.DataFrame:
    """One row for each limit, whose `bound` is the network's own, or NaN."""
    checked = [("bus", hazard) for hazard in HAZARDS[:2]]
    checked += [(table, HAZARDS[2]) for table in BRANCH_TABLES if len(net[table])]
    checked.append(("switch", HAZARDS[2]))
    parts = []
    for table, hazard in checked:
        elements = rated_switches(net) if table == "switch" else net[table]
        own = elements.reindex(columns=list(columns.values())).astype(float)
        bound = own[columns[hazard]]
        # pandapower fills these columns with 0 and 2 p.u. where there is no limit.
        is_limit = bound > 0
        if table == "bus":
            is_set_point = own.min_vm_pu == own.max_vm_pu  # as optimal power flows fix a slack
            is_limit &= (bound < 2) & ~is_set_point
        bounds = bound.where(is_limit).to_numpy()
        rows = {"element": table, "index": elements.index, "hazard": hazard, "bound": bounds}
        parts.append(pd.DataFrame(rows))
    return pd.concat([part for part in parts if len(part)], ignore_index=True)


class Limits:
    """`table` has a row with `element`, `index` and `hazard` for each of `bounds`.

    First come the intact grid's. Then, where asked for, come each bus's voltage rise, the first
    ones again for their worst contingency, and the divergence of each contingency's power flow.
    """

    def __init__(
        self, net: dict[str, pd.DataFrame], given: Mapping[str, float], source: str | None
    ) -> None:
        """`given` has the limits that the user has set, and `source` is a Feeder's `limits`."""
        self.table = _own_limits(net, _COLUMNS)
        bounds = self.table.pop("bound")
        if source == "network" and bounds.isna().all():
            raise InputError(
                f"limits is 'network', but the network has no {', '.join(_COLUMNS.values())}. "
                "Add these columns, or give vm_min_pu, vm_max_pu and loading_max_percent."
            )
        settings = self.table.hazard.map(_SETTINGS)
        general = settings.map({**USUAL_LIMITS, **given})
        is_own = bounds.notna() & (source != "given")
        if source is None:
            is_own &= ~settings.isin(list(given))
        self.bounds = bounds.where(is_own, general).to_numpy(float)
        differs = bounds.notna() & (bounds != general)
        self.overridden = int((differs & ~is_own).sum())
        self.own_columns = list(self.table.hazard[differs & is_own].map(_COLUMNS).unique())
        count, self._intact = len(net["bus"]), slice(len(bounds))
        spans = slice(count), slice(count, 2 * count), slice(2 * count, len(bounds))
        self.by_hazard = dict(zip(HAZARDS, spans, strict=True))
        self.contingencies: Elements = ()
        self.after_outage = slice(0)  # the rows of the buses and branches after an outage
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
        self.after_outage = slice(len(self.bounds), len(self.bounds) + len(bounds))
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

    def reading(self, limit: int, margins: np.ndarray) -> tuple[float | None, float | None]:
        """A limit's value and bound in p.u. or percent, from one case's margins, if it has any."""
        if limit < 0 or np.isnan(margins[limit]) or self.table.hazard[limit] == N1_DIVERGENCE:
            return None, None
        hazard, bound, margin = self.table.hazard[limit], self.bounds[limit], margins[limit]
        if hazard == RISE:
            return float(100 * (bound + margin)), float(100 * bound)
        sign = -1 if hazard.endswith("undervoltage") else 1
        return float(bound * (1 + sign * margin)), float(bound)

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
        if limit == CEILING:
            return "no limit up to the largest size searched"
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
