"""A small synthetic feeder in SimBench's format, and pandapower alone as its oracle."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandas as pd

from mosaik_digmm.grid.model import GridModel

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"
BUSES = {"a": 3, "b": 5}
STAMPS = pd.date_range("2016-01-01", "2017-01-01", freq="30min", tz="Europe/Berlin")[:-1]


@functools.cache
def _forked():
    net = pp.create_empty_network()
    pp.create_buses(net, 6, [110, 20, 20, 20, 20, 20])
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    net.trafo["tap_changer_type"] = None  # as SimBench leaves it
    pp.create_lines(net, [1, 2, 1, 4], [2, 3, 4, 5], [6, 6, 4, 4], CABLE)
    pp.create_loads(net, [3, 5, 1], [1, 1.5, 6], [0.3, 0.4, 2], name=["farm", "village", "town"])
    pp.create_sgens(net, [2, 4], [1.5, 1.0], type=["Wind_MV", "PV_MV"])
    pp.create_storage(net, 4, 0.4, 2)
    return net


def forked(profiles=False):
    """Two feeders from bus 1: 2 and 3, and 4 and 5."""
    net = copy.deepcopy(_forked())
    if profiles:
        net.load["profile"], net.sgen["profile"] = ["H", "H", "G"], ["WP1", "PV1"]
        net.storage["profile"] = "S"
        net["profiles"] = copy.deepcopy(_profiles())
    return net


@functools.cache
def _profiles():
    rng, time = np.random.default_rng(0), STAMPS.strftime("%d.%m.%Y %H:%M")
    names = {
        "load": ["H_pload", "H_qload", "G_pload", "G_qload"],
        "renewables": ["WP1", "PV1"],
        "storage": ["S"],
        "powerplants": [],
    }
    return {
        group: pd.DataFrame({"time": time} | {name: rng.random(len(time)) for name in columns})
        for group, columns in names.items()
    }


def at_hour(net, hour):
    """A copy with each element at its profile's mean over an hour, such as "05.01.2016 12"."""
    mean = {}
    for table in net.profiles.values():
        mean |= table[table.time.str.startswith(hour)].drop(columns="time").mean().to_dict()
    net = copy.copy(net)
    del net["profiles"]
    net = copy.deepcopy(net)
    net.load.p_mw *= (net.load.profile + "_pload").map(mean)
    net.load.q_mvar *= (net.load.profile + "_qload").map(mean)
    net.sgen.p_mw *= net.sgen.profile.map(mean)
    net.storage.p_mw *= net.storage.profile.map(mean)
    return net


def hour_in_2016(time):
    """The profiles' hour with the weekday and time of `time`, on the date nearest to its own."""
    days = pd.date_range("2016-01-01", "2016-12-31")
    alike = days[days.weekday == time.weekday()]
    day = alike[abs(alike - pd.Timestamp(2016, time.month, time.day)).argmin()]
    return f"{day:%d.%m.%Y} {time:%H}"


def solved(net, wind_mw, buses=BUSES, load_scale=1.0):
    net = copy.deepcopy(net)
    pp.create_sgens(net, list(buses.values()), wind_mw)
    net.load.scaling *= load_scale
    pp.runpp(net, numba=False)
    return net


def readings(net):
    loading = [net[f"res_{table}"].loading_percent for table in ("line", "trafo", "trafo3w")]
    return net.res_bus.vm_pu.to_numpy(), np.concatenate(loading).astype(float)


def is_beyond(net, vm_max_pu=1.05):
    vm, loading = readings(net)
    return vm.max() > vm_max_pu or vm.min() < 0.95 or loading.max() > 100


def cases_of(grid, wind_mw, load_scale=1.0, rating_mw=1.0):
    return grid.cases(np.array(wind_mw, float), rating_mw, load_scale, np.zeros(0))


def flows_of(feeder, wind_mw, load_scale=1.0, rating_mw=1.0):
    grid = GridModel(feeder)
    return grid.flow.solve(cases_of(grid, wind_mw, load_scale, rating_mw))


def two_branches():
    """The wind is on a strong line to bus 1, and bus 3 is at the end of a weak one."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 0, 2], [1, 2, 3], 2, CABLE)
    net.line.loc[2, "max_i_ka"] = 0.02
    pp.create_load(net, 3, 0.3)
    return net
