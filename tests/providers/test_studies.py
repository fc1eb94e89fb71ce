"""Providers in studies on synthetic wind: the balances, plain `runpp`, and bad tables."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import two_branches
from support import command, write_wind

import mosaik_digmm as digmm

pytestmark = pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
HEADER = "provider,bus,up_mw,down_mw,capacity_price,activation_price,energy_mwh\n"
PRICES = {"capacity": 12.0, "activation": 25.0, "shortfall": 500.0}
TABLE = pd.DataFrame(
    {
        "provider": ["battery", "chp", "dear"],
        "up_mw": [0.8, 0.5, 5],
        "down_mw": [0.6, 0.3, 5],
        "capacity_price": [2, 4, 50],
        "activation_price": [1, 60, 30],
        "energy_mwh": [1.5, None, None],
        "efficiency": [0.81, None, None],
        "recharge_price": [4, None, None],
    }
)


def backtest(providers, minutes=60, rule=None, **settings):
    wind = digmm.synthetic_wind(3, 24 * 22, seed=3, rating_mw=2.0, step_minutes=minutes)
    wind.actual_mw.iloc[-30:-27] = np.nan
    wind.forecast_mw.iloc[-50:-48] = np.nan
    return digmm.backtest(
        wind,
        providers=providers,
        prices=digmm.Prices(**PRICES),
        rule=digmm.ReserveRule(**rule or {}),
        history_hours=24 * 12,
        **settings,
    )


def by_provider(results, column):
    return results.provision.pivot(index="time", columns="provider", values=column)


@pytest.mark.parametrize(
    "case",
    [
        {"lead_hours": 1, "minutes": 30, "rule": {"bid_step_mw": 0.1}},
        {"gate": "11:00", "rule": {"block_hours": 4, "reliability": "cheapest"}},
        {"lead_hours": 24, "rule": {"storage_reliability": 0.5}},
    ],
)
def test_energy_and_money_balance(case):
    results, hours = backtest(TABLE, **case), case.get("minutes", 60) / 60
    table, pool = TABLE.set_index("provider"), results.pool.set_index("time")
    called, delivered, recharge, charge = (
        by_provider(results, name)
        for name in ("called_mw", "delivered_mw", "recharge_mw", "charge_mwh")
    )
    infeed_mw = (delivered + recharge)["battery"]
    used_mwh = hours * np.where(infeed_mw > 0, infeed_mw / 0.9, infeed_mw * 0.9)
    assert charge["battery"].to_numpy() == pytest.approx(0.75 - used_mwh.cumsum(), abs=1e-9)
    assert charge["battery"].between(0, 1.5).all()
    assert 0 < infeed_mw.abs().max() <= 0.8 + 1e-9
    assert not by_provider(results, "up_mw")["dear"].any()

    expected = 4 * hours * recharge["battery"].abs().sum()
    error_mw = (pool["actual_mw"] - pool["forecast_mw"]).fillna(0)
    for way, sign in (("up", 1), ("down", -1)):
        award_mw = by_provider(results, f"{way}_mw").loc[pool.index]
        assert (award_mw <= table[f"{way}_mw"]).all(axis=None)
        award_mw["outside"] = pool[f"{way}_mw"] - award_mw.sum(axis=1)
        left_mw = (-sign * error_mw).clip(lower=0)
        for name in ("battery", "outside", "dear", "chp"):  # in merit order
            asked_mw = np.minimum(left_mw, award_mw[name])
            left_mw, given_mw, prices = left_mw - asked_mw, asked_mw, (12, 25)
            if name != "outside":
                own_mw = (sign * called[name][pool.index]).clip(lower=0)
                assert own_mw.to_numpy() == pytest.approx(asked_mw.to_numpy(), abs=1e-9)
                given_mw = (sign * delivered[name][pool.index]).clip(lower=0)
                prices = table.loc[name, ["capacity_price", "activation_price"]].tolist()
            paid = prices[0] * award_mw[name] + prices[1] * given_mw + 500 * (asked_mw - given_mw)
            expected += hours * paid.sum()
        expected += hours * 500 * left_mw.sum()
    assert results.summary["pool"]["cost"] == pytest.approx(expected)
    assert results.costs.query("arrangement == 'pool'")["cost"].sum() == pytest.approx(expected)
    assert results.pool_costs["cost_in_pool"].sum() == pytest.approx(expected)
    if "storage_reliability" in case["rule"]:
        assert "its charge" in set(results.provision["stopped_by"])
        without = results.summary["providers"]["pool_without"]
        assert results.summary["pool"]["coverage_both"] < without["coverage_both"]


def test_a_provider_that_is_dearer_than_the_outside_changes_nothing():
    settings = {"gate": "11:00", "rule": {"block_hours": 4, "bid_step_mw": 0.1}}
    with_dear, without = backtest(TABLE[2:], **settings), backtest(None, **settings)
    for name in ("reserves", "pool", "costs", "promise"):
        pd.testing.assert_frame_equal(getattr(with_dear, name), getattr(without, name))
    assert without.provision is None


def test_a_small_battery_is_awarded_less_and_lasts():
    awards_mw = []
    for energy_mwh in (0.5, 5, 5000):
        results = backtest(TABLE[:1].assign(energy_mwh=energy_mwh), gate="11:00")
        awards_mw.append(results.summary["providers"]["up_mw"])
        assert results.summary["providers"]["delivered_share"] > 0.93
    assert awards_mw[0] < 0.7 * awards_mw[1] < 0.7 * awards_mw[2]
    pool_mw = results.pool.set_index("time")["up_mw"]
    held_mw = by_provider(results, "up_mw")["battery"][pool_mw.index]
    assert held_mw.to_numpy() == pytest.approx(pool_mw.clip(upper=0.8).to_numpy())


def test_a_series_of_prices_sets_the_awards_and_a_gap_offers_nothing():
    times = digmm.synthetic_wind(3, 24 * 22).actual_mw.index
    price = pd.DataFrame({"chp": np.where(times.hour < 12, 1.0, 99.0)}, times)
    price.iloc[-24:-20] = np.nan
    table = TABLE[1:2].assign(activation_price=25)
    results = backtest(table, provider_prices={"capacity_price": price}, lead_hours=1)
    need_mw = results.pool.set_index("time")["up_mw"]
    expected_mw = need_mw.clip(upper=0.5).where(price["chp"] == 1, 0.0)
    held_mw = by_provider(results, "up_mw")["chp"][need_mw.index]
    assert held_mw.to_numpy() == pytest.approx(expected_mw.to_numpy())
    assert any("lacks a price in 4 of" in message for message in results.summary["warnings"])


def write_study(folder, rows, more=""):
    write_wind(folder / "wind", digmm.synthetic_wind(3, 24 * 16, seed=5, rating_mw=2.0))
    pp.to_json(two_branches(), str(folder / "net.json"))
    (folder / "providers.csv").write_text(rows)
    (folder / "s.toml").write_text(
        '[data]\nfolder = "wind"\n[scheme]\nlead_hours = 6\nhistory_hours = 288\n'
        '[grid]\nfile = "net.json"\nbuses = [1, 1, 1]\ndraws = 100\n[run]\nhours = 48\n'
        f'[providers]\nfile = "providers.csv"\n{more}'
    )
    return folder / "s.toml"


def test_the_feeder_carries_what_is_awarded_and_delivered(tmp_path):
    rows = HEADER + "far,3,5,5,1,0,\nbattery,3,1,1,0.5,0,3\nnear,2,0.4,0.4,6,0,\n"
    scenario = write_study(tmp_path, rows)
    results = digmm.run_scenario(scenario)
    infeed_mw = by_provider(results, "delivered_mw") + by_provider(results, "recharge_mw")
    net, loadings = two_branches(), []
    pp.create_sgens(net, [1, 3, 3, 2], 0.0)
    wind_mw = results.pool.set_index("time")["actual_mw"]
    for time, own_mw in infeed_mw.iterrows():
        net.sgen["p_mw"] = [wind_mw[time], *own_mw[["far", "battery", "near"]]]
        pp.runpp(net, numba=False)
        loadings.append(net.res_line.loading_percent.max())
    assert results.grid["loading_max_percent"].tolist() == pytest.approx(loadings, abs=0.01)
    assert 95 < max(loadings) <= 100.001
    assert results.grid["loading_max_percent_without_activation"].max() < 70

    assert by_provider(results, "down_mw")["near"].max() == pytest.approx(0.4)
    summary = results.summary["providers"]
    assert {row["limit"] for row in summary["held_back"]} == {"overload at line 2"}
    assert summary["delivered_share"] > 0.95

    free = digmm.run_scenario(scenario, {"providers.risk": 1.0})
    assert not free.summary["providers"]["held_back"]
    assert free.summary["providers"]["delivered_share"] < 0.9
    assert free.risk["p_any"].mean() > 10 * results.risk["p_any"].mean()
    assert free.summary["grid"]["hours_beyond_limits"] == 0

    assert command("backtest", scenario, "--out", tmp_path / "backtest") is None
    walked = pd.read_csv(tmp_path / "backtest" / "provision.csv")
    for name in ("up_mw", "down_mw", "called_mw", "delivered_mw"):
        assert walked[name].tolist() == pytest.approx(results.provision[name].tolist(), abs=1e-5)


def test_what_the_grid_holds_back_costs_what_the_outside_is_dearer(tmp_path):
    results = digmm.run_scenario(write_study(tmp_path, HEADER + "far,3,5,5,1,0,\n"))
    rows = results.provision
    # The line carries 0.69 MW, of which the load takes 0.3.
    assert rows["down_mw"].median() == pytest.approx(0.39, abs=0.01)
    lost_mw = rows["held_back_up_mw"] + rows["held_back_down_mw"]
    outside_mw = (results.pool.up_mw + results.pool.down_mw) - (rows.up_mw + rows.down_mw)
    assert lost_mw.tolist() == pytest.approx(outside_mw.tolist(), abs=1e-5)
    assert rows["held_back_cost"].sum() == pytest.approx((10 - 1) * outside_mw.sum(), rel=1e-4)
    assert results.risk["p_any"].max() <= 0.01


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (HEADER + "a,9,1,1,1,0,\n", "'a' is at bus 9, which is an unknown bus"),
        (HEADER + "a,,1,1,1,0,\n", "'a' has no bus"),
        (HEADER + "a,1.5,1,1,1,0,\n", "line 2, column 'bus'"),
        (HEADER + "a,1,1,-1,1,0,\n", "line 2, column 'down_mw': '-1' is below 0"),
        (HEADER + "a,1,1,1,,0,\n", "has no capacity_price"),
        (HEADER + "a,1,1,1,1,0,0\n", "line 2, column 'energy_mwh'"),
        (HEADER + "a,1,1,1,1,0,\na,1,1,1,1,0,\n", "line 3, column 'provider'"),
        (HEADER.replace("energy_mwh", "energy_kwh") + "a,1,1,1,1,0,5\n", "energy_kwh"),
        (HEADER.replace("\n", ",efficiency\n") + "a,1,1,1,1,0,2,90\n", "is no efficiency"),
        (HEADER.replace("\n", ",efficiency\n") + "a,1,1,1,1,0,,0.9\n", "is for a battery"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, rows, message):
    with pytest.raises(digmm.InputError, match=message):
        digmm.run_scenario(write_study(tmp_path, rows))


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [("unit", "ct/kWh", "another unit"), ("currency", "NOK", "one currency")],
)
def test_offers_in_another_unit_or_currency_are_refused(tmp_path, column, cell, message):
    more = 'activation_price = "offers.csv"\n[prices]\ncapacity = "outside.csv"'
    scenario = write_study(tmp_path, HEADER + "far,3,5,5,1,0,\n", more)
    times = pd.date_range("2024-01-01", periods=24 * 16, freq="h", name="time")
    pd.DataFrame({"far": 3.5, column: cell}, times).to_csv(tmp_path / "offers.csv")
    pd.DataFrame({"price [EUR/MW]": 9.5}, times).to_csv(tmp_path / "outside.csv")
    with pytest.raises(digmm.InputError, match=message):
        digmm.run_scenario(scenario)
