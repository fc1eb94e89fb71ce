"""Which of a network's own controllers are run, and the series that they hold."""

import importlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import (
    ConstControl,
    ContinuousTapControl,
    DERController,
    DiscreteTapControl,
    TrafoController,
)
from pandapower.timeseries import DFData

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.control import Control

TAP_CONTROLLERS = (DiscreteTapControl, ContinuousTapControl)
BY_RUN_CONTROL = (ContinuousTapControl, DERController)  # the batch flow has no model for these
_Q_MODELS = "pandapower.control.controller.DERController.QModels"
_SAVED_Q_MODEL = re.compile(r"(QModel(?:ConstQ|Cosphi(?:P|Sn|PQ)))\(\w+=(-?\d+\.?\d*)\)")
_EPOCH_MS = 1e11  # pandapower.to_json saves time stamps as milliseconds since 1970


class ControlSeries(NamedTuple):
    """A controller's values for one `column` of a `table`, with a column for each element."""

    controller: int
    table: str
    column: str
    values: pd.DataFrame


def refuse_controller(index: int, reason: str) -> InputError:
    return InputError(
        f"net.controller {index} cannot be run: {reason}. To do without it, take it out of "
        f"service, or list it in control.ignored_controllers, as in [{index}]."
    )


def controllers_in_use(net: pp.pandapowerNet, control: Control) -> dict[int, Any]:
    """Those in service that are not waived, by index. One of an unknown kind is refused."""
    if control.ignored_controllers == "all":
        return {}
    if unknown := set(control.ignored_controllers) - set(net.controller.index):
        raise InputError(
            f"control.ignored_controllers names {min(unknown)}, which is not in "
            "net.controller. Remove it."
        )
    found = {}
    for index, one in net.controller.object[net.controller.in_service.astype(bool)].items():
        is_held = control.taps == "fixed" and isinstance(one, TrafoController)
        if is_held or index in control.ignored_controllers:
            continue
        if type(one) not in (*TAP_CONTROLLERS, ConstControl, DERController):
            raise refuse_controller(
                index,
                f"it is a {type(one).__name__}, and only ConstControl, DiscreteTapControl, "
                "ContinuousTapControl and DERController can",
            )
        if np.isnan(np.array(net.controller.level[index], float)).any():
            raise InputError(f"net.controller {index} has no level. Give it one, such as 0.")
        if type(one) is DERController and str in (type(q_model(one)), type(one.pqv_area)):
            raise refuse_controller(
                index,
                "pandapower.to_json has kept only the name of its curve or area. Give the network "
                "itself in Python, as the setting grid.net",
            )
        found[index] = one
    return found


def q_model(controller: DERController) -> Any:
    """pandapower.to_json saves it as text, which tells all of a model with one parameter."""
    text = controller.q_model
    if not (isinstance(text, str) and (match := _SAVED_Q_MODEL.fullmatch(text))):
        return text
    return getattr(importlib.import_module(_Q_MODELS), match[1])(float(match[2]))


def control_series(net: pp.pandapowerNet, control: Control) -> Iterator[ControlSeries]:
    """What `run_timeseries` would write into the network, row by row."""
    for index, one in controllers_in_use(net, control).items():
        if getattr(one, "data_source", None) is None:
            continue
        if type(one.data_source) is not DFData:
            raise refuse_controller(index, "its data source is no DFData")
        elements = np.atleast_1d(one.element_index)
        if type(one) is ConstControl:
            profiles, factor = {one.variable: one.profile_name}, one.scale_factor
        else:
            profiles = {"p_mw": one.p_profile, "q_mvar": one.q_profile}
            factor = one.pq_simultaneity_factor * one.profile_scale
            factor *= 1 if one.ts_absolute else one.sn_mva.to_numpy(float)
        for column, names in profiles.items():
            if names is None and type(one) is DERController:
                continue
            try:
                names = np.broadcast_to(np.array(names, dtype=object), elements.shape)
                values = one.data_source.df[names].astype(float).set_axis(elements, axis=1)
            except (KeyError, TypeError, ValueError):
                reason = "its data source lacks a column of numbers for each of its elements"
                raise refuse_controller(index, reason) from None
            yield ControlSeries(index, one.element, column, values * factor)


def has_stamps(rows: pd.Index) -> bool:
    if isinstance(rows, pd.DatetimeIndex):
        return True
    return pd.api.types.is_integer_dtype(rows) and rows.min() > _EPOCH_MS


def series_times(
    series: ControlSeries, control: Control, own_times: pd.DatetimeIndex | None
) -> pd.DatetimeIndex:
    """The times of its rows. `own_times` are those of the network's profiles."""
    rows = series.values.index
    if control.series_start and control.series_step_minutes:
        step = pd.Timedelta(minutes=control.series_step_minutes)
        return pd.date_range(control.series_start, periods=len(rows), freq=step)
    if has_stamps(rows):
        return rows if isinstance(rows, pd.DatetimeIndex) else pd.to_datetime(rows, unit="ms")
    if own_times is not None and len(own_times) == len(rows):
        return own_times
    raise refuse_controller(
        series.controller,
        f"its {len(rows):,} rows have no times. Give control.series_start, as in "
        '"2020-01-01 00:00", and control.series_step_minutes',
    )
