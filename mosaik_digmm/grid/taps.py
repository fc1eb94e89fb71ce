"""On-load tap changers, which step as pandapower's DiscreteTapControl does."""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ConstControl, DiscreteTapControl, TrafoController

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.checks import name_rows, warn_of_network
from mosaik_digmm.grid.control import Control

_TAP_DATA = ["tap_side", "tap_min", "tap_max", "tap_neutral", "tap_step_percent"]
_MARGIN_PU = 0.001  # pandapower's: with a band of just one step, the taps could hunt
_ADDED_RANGE_PERCENT = 10
_LEFT = (
    "only a DiscreteTapControl of a two-winding transformer is, and not with taps = 'regulated'. "
    "Use [grid.control], and take it out of service."
)
_SERIES_LEFT = (
    "a ConstControl's series is ignored, and the results hold only for the values in the network's "
    "tables. Give the series in [grid.profiles], and take it out of service."
)


def untyped_taps(net: pp.pandapowerNet) -> pd.Series:
    """Mark the transformers whose taps pandapower 3 ignores for want of a tap_changer_type."""
    trafo = net.trafo.reindex(columns=[*_TAP_DATA, "tap_changer_type", "tap_dependency_table"])
    untyped = trafo.tap_changer_type.isna() | trafo.tap_changer_type.isin(["", "nan", "None"])
    tabled = trafo.tap_dependency_table.isin([True])
    return _has_taps(net) & untyped & ~tabled & ("tap_changer_type" in net.trafo)


def _has_taps(net: pp.pandapowerNet) -> pd.Series:
    trafo = net.trafo.reindex(columns=_TAP_DATA)
    return trafo.notna().all(axis=1) & (trafo.tap_step_percent != 0)


class TapChangers:
    """The regulating transformers of `net`, whose tap data this completes in place."""

    def __init__(self, net: pp.pandapowerNet, control: Control) -> None:
        if control.taps == "regulated" and control.tap_step_percent:
            _add_taps(net, control.tap_step_percent)
        if (untyped := untyped_taps(net)).any():
            moved = net.trafo.tap_pos.notna() & (net.trafo.tap_pos != net.trafo.tap_neutral)
            if ignored := name_rows(net, "trafo", untyped & moved):
                warn_of_network(
                    f"{ignored} has no tap_changer_type, so pandapower alone would ignore its "
                    "tap_pos. It is taken as 'Ratio': set that, or put tap_pos at tap_neutral."
                )
            net.trafo["tap_changer_type"] = net.trafo.tap_changer_type.astype(object).mask(
                untyped, "Ratio"
            )
        rows = _regulated(net, control) if control.taps == "regulated" else []
        rows += _controlled(net, control.taps)
        # A row for each controller and level. Several may move the same transformer.
        table = pd.DataFrame(rows, columns=["trafo", "side", "low_pu", "high_pu", "level"])
        self.trafos = table.trafo.unique().astype(int)
        self._levels, self.levels = table.level.to_numpy(float), sorted(set(table.level))
        self._bus_rows = net.bus.index.get_indexer(
            [net.trafo.at[index, f"{side}_bus"] for index, side, *_ in rows]
        )
        self._band_pu = table.low_pu.to_numpy(float), table.high_pu.to_numpy(float)
        data = net.trafo.reindex(columns=[*_TAP_DATA, "tap_pos", "tap_step_degree"])
        moved, trafo = data.loc[table.trafo], data.loc[self.trafos]
        raising = np.where(moved.tap_side.to_numpy() == table.side.to_numpy(), 1.0, -1.0)
        raising *= np.sign(moved.tap_step_percent.to_numpy(float))
        raising *= np.where(np.cos(np.deg2rad(moved.tap_step_degree.to_numpy(float))) < 0, -1, 1)
        # The step (row, changer) that raises each row's voltage.
        self._raising = raising[:, None] * (table.trafo.to_numpy(int)[:, None] == self.trafos)
        self._ends = trafo.tap_min.to_numpy(float), trafo.tap_max.to_numpy(float)
        position = trafo.tap_pos.to_numpy(float)
        self.start = np.where(np.isnan(position), trafo.tap_neutral.to_numpy(float), position)

    def stepped(self, taps: np.ndarray, vm_pu: np.ndarray, level: float) -> np.ndarray:
        """The positions (case, changer) after one step of the controllers of `level`."""
        watched, (low, high) = vm_pu[:, self._bus_rows], self._band_pu
        upward = ((watched < low).astype(int) - (watched > high)) * (self._levels == level)
        moved = taps + upward @ self._raising
        return np.where(moved == taps, taps, moved.clip(*self._ends))


def _add_taps(net: pp.pandapowerNet, step_percent: float) -> None:
    lacking, steps = ~_has_taps(net), round(_ADDED_RANGE_PERCENT / step_percent)
    if not lacking.any():
        warn_of_network("Every transformer has its own taps, so tap_step_percent is not used.")
    values = ["hv", -steps, steps, 0, step_percent, 0]
    for column, value in zip([*_TAP_DATA, "tap_pos"], values, strict=True):
        own = net.trafo[column].astype(object if column == "tap_side" else float)
        net.trafo[column] = own.mask(lacking, value)


def _regulated(net: pp.pandapowerNet, control: Control) -> list[tuple[Any, ...]]:
    """Those that SimBench marks as on-load, or else all that can change their ratio."""
    trafo = net.trafo.reindex(columns=[*net.trafo.columns.union(["autoTap", "autoTapSetp"])])
    able = _has_taps(net) & trafo.in_service.astype(bool)
    able &= ~trafo.reindex(columns=["tap_changer_type"]).tap_changer_type.isin(["Ideal"])
    marked = able & (pd.to_numeric(trafo.autoTap, errors="coerce") > 0)
    chosen = marked if marked.any() else able
    if not chosen.any():
        raise InputError(
            "taps is 'regulated', but no two-winding transformer in service has taps. Fill in "
            f"{', '.join(_TAP_DATA)} in net.trafo, or give control.tap_step_percent, such as 1.25."
        )
    has_some = net.trafo.reindex(columns=_TAP_DATA).tap_step_percent.astype(float).abs() > 0
    is_meant = pd.to_numeric(trafo.autoTap, errors="coerce") > 0
    is_meant |= has_some & (not marked.any())
    for index in trafo.index[is_meant & trafo.in_service.astype(bool) & ~_has_taps(net)]:
        warn_of_network(f"A transformer does not regulate: {_lack(net, index)}.")
    if three_windings := name_rows(net, "trafo3w", net.trafo3w.in_service):
        warn_of_network(f"{three_windings} keeps its taps: only two-winding transformers regulate.")
    set_points = pd.to_numeric(trafo.autoTapSetp, errors="coerce")
    sides, rows = trafo.reindex(columns=["autoTapSide"]).autoTapSide, []
    for index in trafo.index[chosen]:
        own_pu = set_points[index]
        centre_pu = control.tap_vm_pu or (own_pu if own_pu > 0 else 1.0)
        half_pu = control.tap_band_pu or abs(trafo.tap_step_percent[index]) / 200 + _MARGIN_PU
        side = "hv" if str(sides[index]).lower() == "hv" else "lv"
        rows.append((index, side, centre_pu - half_pu, centre_pu + half_pu, 0))
    return rows


def _controlled(net: pp.pandapowerNet, taps: str) -> list[tuple[Any, ...]]:
    """Those of the network's own DiscreteTapControl. Other controllers get a warning."""
    rows, left = [], dict[str, list[int]]()
    slacks = net.ext_grid.bus[net.ext_grid.in_service.astype(bool)].tolist()
    for index, one in net.controller.object[net.controller.in_service.astype(bool)].items():
        if taps == "fixed" and isinstance(one, TrafoController):
            continue
        if type(one) is not DiscreteTapControl or one.element != "trafo" or taps != "controllers":
            left.setdefault(_SERIES_LEFT if type(one) is ConstControl else _LEFT, []).append(index)
            continue
        levels = np.atleast_1d(np.array(net.controller.level[index], float))
        if np.isnan(levels).any():
            raise InputError(f"net.controller {index} has no level. Give it one, such as 0.")
        given = np.atleast_1d(one.element_index), one.side, one.vm_lower_pu, one.vm_upper_pu
        for trafo, side, *band_pu in np.broadcast(*given):
            if lack := _lack(net, trafo):
                left.setdefault(f"{lack}, or take it out of service.", []).append(index)
            elif net.trafo.in_service[trafo] and net.trafo.at[trafo, f"{side}_bus"] not in slacks:
                rows += [(trafo, side, *band_pu, level) for level in levels]
    for reason, indices in left.items():
        named = name_rows(net, "controller", net.controller.index.isin(indices))
        warn_of_network(f"{named} is not run: {reason}")
    return rows


def _lack(net: pp.pandapowerNet, index: int) -> str:
    """Why a transformer cannot regulate, with the remedy; "" if it can."""
    if index not in net.trafo.index:
        return f"there is no net.trafo {index}. Correct its element_index"
    data = net.trafo.loc[index].reindex(_TAP_DATA)
    lacking = data.isna() | ((data.index == "tap_step_percent") & (data == 0))
    if not lacking.any():
        return ""
    return f"net.trafo {index} has no {', '.join(data.index[lacking])}. Fill that in"
