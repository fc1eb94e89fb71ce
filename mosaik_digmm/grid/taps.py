"""On-load tap changers, which step as pandapower's DiscreteTapControl does."""

from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import DiscreteTapControl

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.checks import name_rows, warn_of_network
from mosaik_digmm.grid.control import Control
from mosaik_digmm.grid.controllers import TAP_CONTROLLERS, controllers_in_use, refuse_controller

TRAFO_TABLES = ("trafo", "trafo3w")
_TAP_DATA = ["tap_side", "tap_min", "tap_max", "tap_neutral", "tap_step_percent"]
_MARGIN_PU = 0.001  # pandapower's: with a band of just one step, the taps could hunt
_ADDED_RANGE_PERCENT = 10


class _Band(NamedTuple):
    """What one controller keeps at one transformer, on one level."""

    trafo: tuple[str, int]
    side: str
    low_pu: float
    high_pu: float
    level: float


def untyped_taps(trafos: pd.DataFrame) -> pd.Series:
    """Mark the transformers whose taps pandapower 3 ignores for want of a tap_changer_type."""
    trafo = trafos.reindex(columns=["tap_changer_type", "tap_dependency_table"])
    untyped = trafo.tap_changer_type.isna() | trafo.tap_changer_type.isin(["", "nan", "None"])
    tabled = trafo.tap_dependency_table.isin([True])
    return _has_taps(trafos) & untyped & ~tabled & ("tap_changer_type" in trafos)


def _has_taps(trafos: pd.DataFrame) -> pd.Series:
    trafo = trafos.reindex(columns=_TAP_DATA)
    return trafo.notna().all(axis=1) & (trafo.tap_step_percent != 0)


class TapChangers:
    """The regulating transformers of `net`, whose tap data and controllers this completes in place.

    `trafos` lists them by table and index. `controllers` are all of the network's that are run.
    """

    def __init__(self, net: pp.pandapowerNet, control: Control) -> None:
        if control.taps == "regulated" and control.tap_step_percent:
            _add_taps(net, control.tap_step_percent)
        for table in TRAFO_TABLES:
            _type_taps(net, table)
        self.controllers = controllers_in_use(net, control)
        if control.taps == "regulated":
            self._put_in_their_place(_regulated(net, control))
        bands = [band for index in self.controllers for band in self._bands(net, index)]
        self.trafos = list(dict.fromkeys(band.trafo for band in bands))
        self._levels = np.array([band.level for band in bands], float)
        self.levels = sorted(set(self._levels))
        self._bus_rows = net.bus.index.get_indexer([_watched_bus(net, band) for band in bands])
        self._band_pu = np.array([(band.low_pu, band.high_pu) for band in bands]).reshape(-1, 2).T
        # The step (band, changer) that raises each band's voltage.
        self._raising = np.zeros((len(bands), len(self.trafos)))
        for row, band in enumerate(bands):
            self._raising[row, self.trafos.index(band.trafo)] = _raising_step(net, band)
        columns = ["tap_min", "tap_max", "tap_neutral", "tap_pos"]
        data = np.array([net[table].loc[index, columns] for table, index in self.trafos], float)
        *self._ends, neutral, position = data.reshape(-1, len(columns)).T
        self.start = np.asarray(np.where(np.isnan(position), neutral, position))

    def _put_in_their_place(self, added: list[DiscreteTapControl]) -> None:
        regulated = [one.element_index for one in added]
        for index, one in list(self.controllers.items()):
            moves_taps = isinstance(one, TAP_CONTROLLERS) and one.element == "trafo"
            if moves_taps and np.isin(one.element_index, regulated).any():
                del self.controllers[index]
                warn_of_network(
                    f"net.controller {index} is not run, as taps = 'regulated' takes its place. "
                    "To run it, leave that setting out."
                )
        self.controllers |= {one.index: one for one in added}

    def _bands(self, net: pp.pandapowerNet, index: int) -> list[_Band]:
        if not isinstance(one := self.controllers[index], TAP_CONTROLLERS):
            return []
        is_discrete = isinstance(one, DiscreteTapControl)
        ends_pu = (one.vm_lower_pu, one.vm_upper_pu) if is_discrete else (one.vm_set_pu,) * 2
        slacks = net.ext_grid.bus[net.ext_grid.in_service.astype(bool)].tolist()
        bands = []
        for trafo, side, *band_pu in np.broadcast(
            np.atleast_1d(one.element_index), one.side, *ends_pu
        ):
            if lack := _lack(net, one.element, trafo):
                raise refuse_controller(index, lack)
            for level in np.atleast_1d(np.array(net.controller.level[index], float)):
                band = _Band((one.element, int(trafo)), side, band_pu[0], band_pu[1], level)
                if net[one.element].in_service[trafo] and _watched_bus(net, band) not in slacks:
                    bands.append(band)
        return bands

    def stepped(self, taps: np.ndarray, vm_pu: np.ndarray, level: float) -> np.ndarray:
        """The positions (case, changer) after one step of the controllers of `level`."""
        watched, (low, high) = vm_pu[:, self._bus_rows], self._band_pu
        upward = ((watched < low).astype(int) - (watched > high)) * (self._levels == level)
        moved = taps + upward @ self._raising
        return np.where(moved == taps, taps, moved.clip(*self._ends))


def _watched_bus(net: pp.pandapowerNet, band: _Band) -> int:
    table, index = band.trafo
    return net[table].at[index, f"{band.side}_bus"]


def _raising_step(net: pp.pandapowerNet, band: _Band) -> float:
    table, index = band.trafo
    trafo = net[table].loc[index]
    step = 1.0 if (trafo.tap_side == "hv") == (band.side == "hv") else -1.0
    is_reversed = np.cos(np.deg2rad(float(trafo.get("tap_step_degree", 0)))) < 0
    return step * np.sign(trafo.tap_step_percent) * (-1 if is_reversed else 1)


def _type_taps(net: pp.pandapowerNet, table: str) -> None:
    trafos = net[table]
    if (untyped := untyped_taps(trafos)).any():
        moved = trafos.tap_pos.notna() & (trafos.tap_pos != trafos.tap_neutral)
        if ignored := name_rows(net, table, untyped & moved):
            warn_of_network(
                f"{ignored} has no tap_changer_type, so pandapower alone would ignore its "
                "tap_pos. It is taken as 'Ratio': set that, or put tap_pos at tap_neutral."
            )
        trafos["tap_changer_type"] = trafos.tap_changer_type.astype(object).mask(untyped, "Ratio")


def _add_taps(net: pp.pandapowerNet, step_percent: float) -> None:
    lacking, steps = ~_has_taps(net.trafo), round(_ADDED_RANGE_PERCENT / step_percent)
    if not lacking.any():
        warn_of_network("Every transformer has its own taps, so tap_step_percent is not used.")
    values = ["hv", -steps, steps, 0, step_percent, 0]
    for column, value in zip([*_TAP_DATA, "tap_pos"], values, strict=True):
        own = net.trafo[column].astype(object if column == "tap_side" else float)
        net.trafo[column] = own.mask(lacking, value)


def _regulated(net: pp.pandapowerNet, control: Control) -> list[Any]:
    """New controllers for those that SimBench marks as on-load, or else for all that have taps."""
    of_simbench = ["autoTap", "autoTapSetp", "autoTapSide"]
    trafo = net.trafo.reindex(columns=["in_service", "tap_changer_type", *_TAP_DATA, *of_simbench])
    is_on_load = pd.to_numeric(trafo.autoTap, errors="coerce") > 0
    able = _has_taps(trafo) & trafo.in_service & ~trafo.tap_changer_type.isin(["Ideal"])
    marked = able & is_on_load
    chosen = marked if marked.any() else able
    if not chosen.any():
        raise InputError(
            "taps is 'regulated', but no two-winding transformer in service has taps. Fill in "
            f"{', '.join(_TAP_DATA)} in net.trafo, or give control.tap_step_percent, such as 1.25."
        )
    has_some = trafo.tap_step_percent.astype(float).abs() > 0
    is_meant = is_on_load if marked.any() else is_on_load | has_some
    for index in trafo.index[is_meant & trafo.in_service & ~_has_taps(trafo)]:
        warn_of_network(f"A transformer does not regulate: {_lack(net, 'trafo', index)}.")
    if three_windings := name_rows(net, "trafo3w", net.trafo3w.in_service):
        warn_of_network(
            f"taps = 'regulated' leaves out {three_windings}. A three-winding transformer keeps "
            "its taps unless it has a controller in the network."
        )
    set_points = pd.to_numeric(trafo.autoTapSetp, errors="coerce")
    added = []
    for index in trafo.index[chosen]:
        own_pu = set_points[index]
        centre_pu = control.tap_vm_pu or (own_pu if own_pu > 0 else 1.0)
        half_pu = control.tap_band_pu or abs(trafo.tap_step_percent[index]) / 200 + _MARGIN_PU
        side = "hv" if str(trafo.autoTapSide[index]).lower() == "hv" else "lv"
        added.append(DiscreteTapControl(net, index, centre_pu - half_pu, centre_pu + half_pu, side))
    return added


def _lack(net: pp.pandapowerNet, table: str, index: int) -> str:
    """Why a transformer cannot regulate, with the remedy; "" if it can."""
    if index not in net[table].index:
        return f"there is no net.{table} {index}. Correct its element_index"
    data = net[table].loc[index].reindex(_TAP_DATA)
    lacking = data.isna() | ((data.index == "tap_step_percent") & (data == 0))
    if not lacking.any():
        return ""
    return f"net.{table} {index} has no {', '.join(data.index[lacking])}. Fill that in"
