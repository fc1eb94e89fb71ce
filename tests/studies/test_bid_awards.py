"""Daily bids with providers, against a backtest of the same scenario."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import command, write_wind

import mosaik_digmm as digmm

pytestmark = [
    pytest.mark.usefixtures("blank_plots"),
    pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning"),
]
DAY = pd.Timedelta(days=1)
WIND = digmm.synthetic_wind(3, 24 * 15, seed=5, rating_mw=2.0)
POWER, FORECAST = WIND.actual_mw.round(4), WIND.forecast_mw.round(4)
HEADER = "provider,bus,up_mw,down_mw,capacity_price,activation_price,energy_mwh,recharge_mw\n"
PLANTS = "NA,2,5,5,3,20,,\n1,1,0.2,0.1,2,60,,\n"
BATTERY = "battery,2,1,1,0.5,0,3,0.03\n"
GRID = '[grid]\nfile = "net.json"\nbuses = [1, 1, 1]\ndraws = 100\n'
SCENARIO = """
[data]
folder = "wind"
[scheme]
history_hours = 144
{timing}
[reserve]
block_hours = 4
schedule = "median"
[prices]
activation = 25
[run]
revision_days = 2
"""
AWARDS = ["up_mw", "down_mw", "held_back_up_mw", "held_back_down_mw", "held_back_cost"]


def write_scenario(folder, providers, more="", timing='gate = "11:00"'):
    write_wind(folder / "wind", digmm.WindData(POWER, FORECAST, WIND.rating_mw))
    if providers:
        (folder / "providers.csv").write_text(HEADER + providers)
        more += '[providers]\nfile = "providers.csv"\n'
    if "[grid]" in more:
        net = pp.create_empty_network()
        pp.create_buses(net, 3, 20)
        pp.create_ext_grid(net, 0)
        pp.create_lines(net, [0, 0], [1, 2], 2, "NA2XS2Y 1x95 RM/25 12/20 kV")
        net.line.loc[1, "max_i_ka"] = 0.02
        pp.create_load(net, 2, 0.3)
        pp.to_json(net, str(folder / "net.json"))
    (folder / "s.toml").write_text(SCENARIO.format(timing=timing) + more)


def backtest(folder):
    """Its awards, and the pool's reserve by step."""
    assert command("backtest", folder / "s.toml", "--out", folder / "backtest") is None
    options = {"parse_dates": ["time"], "converters": {"provider": str}}
    tables = (folder / "backtest" / f"{name}.csv" for name in ("provision", "pool"))
    return [pd.read_csv(path, **options).set_index("time") for path in tables]


def bid(folder, day, sites=WIND.sites, kept_days=99, **options):
    """From the files as they stand at the gate."""
    since, gate = day - kept_days * DAY, day - pd.Timedelta(hours=14)
    POWER.loc[since:gate, sites].to_csv(folder / "wind" / "actual.csv")
    FORECAST.loc[since : day + 0.99 * DAY, sites].to_csv(folder / "wind" / "forecast.csv")
    ratings = WIND.rating_mw[sites].rename("capacity_mw")
    ratings.to_csv(folder / "wind" / "sites.csv", index_label="site")
    return digmm.bid(folder / "s.toml", out=folder / "bids", day=day, **options)


def assert_same(bids, provision, pool):
    """The folder's six decimals can tip a halving in the search for a battery's award."""
    day = bids.summary["day"]
    expected = provision.loc[day, AWARDS].to_numpy()
    assert bids.provision[AWARDS].to_numpy() == pytest.approx(expected, abs=2.5e-3)
    assert bids.pool["up_mw"].tolist() == pytest.approx(pool.loc[day, "up_mw"].tolist(), abs=1e-3)


@pytest.mark.slow
def test_daily_calls_give_a_backtests_awards_with_a_battery_and_a_grid(tmp_path):
    write_scenario(tmp_path, BATTERY + PLANTS, GRID)
    provision, pool = backtest(tmp_path)
    battery = provision[provision["provider"] == "battery"]
    assert battery["up_mw"].max() > 0
    assert np.ptp(battery["charge_mwh"].at_time("10:00")) > 0.3
    assert provision["held_back_down_mw"].max() > 0.1

    for number, day in enumerate(provision.index.normalize().unique()):
        files = {"sites": WIND.sites[::-1], "kept_days": 3} if number else {}
        bids = bid(tmp_path, day, **files)
        assert_same(bids, provision, pool)
    assert not any("[grid]" in message for message in bids.warnings)
    page = (bids.folder / "report.html").read_text("utf-8")
    assert '<th scope="row">battery</th>' in page
    assert "overload at line 1" in page

    again = bid(tmp_path, day, **files)
    assert again.provision["provider"].tolist()[:3] == ["battery", "NA", "1"]
    assert not any("already made" in message for message in again.warnings)
    assert_same(bid(tmp_path, day, overwrite=True, **files), provision, pool)


@pytest.mark.parametrize("timing", ['gate = "11:00"', "lead_hours = 4"])
def test_a_single_call_gives_a_backtests_awards_without_storage(tmp_path, timing):
    write_scenario(tmp_path, PLANTS, GRID, timing)
    provision, pool = backtest(tmp_path)
    bids = digmm.bid(tmp_path / "s.toml", out=tmp_path / "bids", day="2024-01-14")
    assert bids.provision["held_back_down_mw"].max() > 0.1
    assert_same(bids, provision, pool)


def test_bills_add_up_to_a_backtests_cost(tmp_path):
    write_scenario(tmp_path, BATTERY + PLANTS.replace("5,5", "0.3,0.3"))
    results = digmm.run_scenario(tmp_path / "s.toml", {"run.hours": 96})
    days = pd.date_range(results.pool["time"][0], periods=6)
    for day in days:
        bid(tmp_path, day)
    bills = pd.concat(pd.read_csv(tmp_path / f"bids/settled/{day:%F}.csv") for day in days[:4])
    pool, expected = bills[bills["arrangement"] == "pool"], results.summary["pool"]
    assert results.summary["providers"]["recharge_cost"] > 1
    assert pool["cost"].sum() == pytest.approx(expected["cost"], rel=1e-4)
    assert 1 - pool["exceeded_up"].sum() / 96 == pytest.approx(expected["coverage_up"])


def test_a_folder_goes_on_as_providers_and_sites_come_and_go(tmp_path):
    day = pd.Timestamp("2024-01-11")
    write_scenario(tmp_path, None)
    assert bid(tmp_path, day, WIND.sites[:2]).provision is None
    assert not (tmp_path / "bids" / "2024-01-11" / "provision.csv").exists()
    write_scenario(tmp_path, BATTERY)
    for later, sites in enumerate([WIND.sites[:2], WIND.sites[1:], WIND.sites[:1]], 1):
        bids = bid(tmp_path, day + later * DAY, sites)
        assert not any("learnt again" in message for message in bids.warnings)
        assert bids.provision["up_mw"].max() > 0
        assert (bids.provision["up_mw"] <= bids.pool["up_mw"] + 1e-9).all()
