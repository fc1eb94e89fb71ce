"""A small scenario on a feeder with profiles, for runs and hosting studies."""

import pandapower as pp
import pytest
from feeders import CABLE, at_hour, forked, hour_in_2016, solved

import mosaik_digmm as digmm

WIND = digmm.synthetic_wind(2, 360, rating_mw=5.0)
SITES, HOURS = WIND.sites, WIND.actual_mw.index


def write_plan(folder):
    net = forked(profiles=True)
    net["profiles"] = {group: table[: 48 * 20] for group, table in net.profiles.items()}
    pp.to_json(net, folder / "net.json")
    WIND.actual_mw.to_csv(folder / "actual.csv")
    WIND.forecast_mw.to_csv(folder / "forecast.csv")
    WIND.rating_mw.rename("capacity_mw").to_csv(folder / "sites.csv", index_label="site")
    (folder / "plan.toml").write_text(
        '[data]\nfolder = "."\n[scheme]\nhistory_hours = 200\nlead_hours = 2\n'
        '[grid]\nfile = "net.json"\nbuses = [3, 5]\ndraws = 50\n'
    )
    return folder / "plan.toml"


def at_time(net, time):
    """With its profiles' values, but for its wind farm, which follows both sites."""
    rated_mw = net.sgen.p_mw[0]
    net = at_hour(net, hour_in_2016(time))
    net.sgen.loc[0, "p_mw"] = rated_mw * WIND.actual_mw.loc[time].sum() / WIND.rating_mw.sum()
    return net


def plain(net, time, wind_mw, buses):
    return solved(at_time(net, time), wind_mw, dict(enumerate(buses)))


def two_buses(folder, net=None, **grid):
    """Settings for the first site alone, at the end of a cable with a load."""
    net = net or cable()
    pp.to_json(net, folder / "two.json")
    return {"select": SITES[:1], "grid": {"file": str(folder / "two.json"), "buses": [1]} | grid}


def cable():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 10, CABLE)
    pp.create_load(net, 1, 1.0, 0.3)
    return net


constant_load = pytest.mark.filterwarnings("ignore:.* MW of load is constant")
