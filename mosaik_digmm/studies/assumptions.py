"""What a hosting study's answer rests on, in words."""

import numpy as np
import pandas as pd

from mosaik_digmm.errors import counted
from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.grid.elements import motor_powers
from mosaik_digmm.grid.feeder import Feeder
from mosaik_digmm.grid.reference import LOAD_PHASES
from mosaik_digmm.report.wording import number
from mosaik_digmm.scenario.study import Study


def assumptions(study: Study, cases: Cases, times: pd.DatetimeIndex, days: int) -> dict[str, str]:
    """By title. The `cases` are the steps at these `times`, on so many `days`."""
    feeder = study.feeder
    assert feeder is not None
    buses = feeder.net.bus[feeder.net.bus.in_service]
    voltages = ", ".join(f"{kv:g}" for kv in sorted(set(buses.vn_kv), reverse=True))
    load_mw = cases.load_scale * _total_mw(feeder, cases, LOAD_PHASES | {"motor": ("",)})
    generators = {"sgen": ("",), "gen": ("",), "asymmetric_sgen": ("_a", "_b", "_c")}
    generation_mw = _total_mw(feeder, cases, generators)
    return {
        "Network": f"{study.network_name}: {len(buses):,} buses at {voltages} kV",
        "Load in the network": _course(load_mw),
        "Existing generation in the network": _course(generation_mw),
        "Limits": _limits(feeder),
        "Weather": f"{counted(days, 'day')}, {times[0]:%F} to {times[-1]:%F}",
    }


def _total_mw(feeder: Feeder, cases: Cases, phases: dict[str, tuple[str, ...]]) -> np.ndarray:
    """The active power (case,) of the elements in service, in these tables."""
    total_mw, drives = np.zeros(cases.size), feeder._series.drives
    for table, columns in phases.items():
        elements = feeder.net[table]
        if table == "motor":
            elements = elements.assign(**motor_powers(feeder.net))
        elements = elements[elements.in_service.astype(bool)]
        for index, one in elements.to_dict("index").items():
            for column in (f"p{phase}_mw" for phase in columns):
                drive = drives.get((table, column, index))
                power_mw = drive.peak * cases.levels[:, drive.source] if drive else one[column]
                total_mw += one["scaling"] * np.nan_to_num(power_mw)
    return total_mw


def _course(power_mw: np.ndarray) -> str:
    least, mean, most = (number(float(reduce(power_mw))) for reduce in (np.min, np.mean, np.max))
    if least != most:
        return f"{least} to {most} MW, and {mean} MW on average"
    return f"{mean} MW, constant" if power_mw.any() else "None"


def _limits(feeder: Feeder) -> str:
    lowest, highest, loading_percent = feeder._general_limits.values()
    limits = f"{lowest:g} to {highest:g} p.u. and {loading_percent:g} % loading"
    if columns := feeder._bounds.own_columns:
        limits = f"The network's own {', '.join(columns)}, and otherwise {limits}"
    if rise := feeder.voltage_rise_max_percent:
        limits += f"; a voltage rise of {rise:g} % from {feeder.voltage_rise_of} generation"
    if count := len(feeder._bounds.contingencies):
        limits += f"; N-1 for {counted(count, 'outage')}"
        if loading := feeder.contingency_loading_max_percent:
            limits += f", with {loading:g} % loading"
    return limits
