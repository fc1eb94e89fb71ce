"""Daily bids with a schedule, energy prices, prices by site and an update, from short files."""

import numpy as np
import pandas as pd
import pytest
from support import command

import mosaik_digmm as digmm
from mosaik_digmm.scenario.loading import ScenarioFile
from mosaik_digmm.studies.execution import execute
from mosaik_digmm.studies.walk import walk

pytestmark = [
    pytest.mark.usefixtures("blank_plots"),
    pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning"),
]
HOUR, DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
WIND = digmm.synthetic_wind(3, 24 * 16, seed=5, rating_mw=5.0)
POWER, FORECAST = WIND.actual_mw.round(3), WIND.forecast_mw.round(3)
DAYS, APART = POWER.index[::24][-4:], WIND.sites[1]
SCENARIO = """
[data]
folder = "."
[scheme]
gate = "11:00"
history_hours = 240
[reserve]
schedule = "cheapest"
[prices]
capacity = 0.5
day_ahead = "day_ahead.csv"
imbalance_up = "up.csv"
imbalance_down = "down.csv"
[run]
revision_days = 3
"""
BY_SITE = {f"prices.sites.{APART}.imbalance_up": "apart.csv"}
UPDATE = {"scheme.intraday_lead_hours": 2, "prices.intraday": "intraday.csv"}
_draws = np.random.default_rng(0).uniform(0, 1, (5, len(POWER))).round(2)
PRICES = pd.DataFrame({"day_ahead": 50 * _draws[0] - 5}, POWER.index)
PRICES["up"] = PRICES.day_ahead + 40 * _draws[1] - 5
PRICES["down"] = PRICES.day_ahead - 15 * _draws[2] + 3
PRICES["apart"] = PRICES.day_ahead + 9 * _draws[3]
PRICES["intraday"] = PRICES.day_ahead + 4 * _draws[4] - 2


def deliver(folder, now=DAYS[-1] + DAY, kept_days=99, prices=PRICES):
    """The files with the steps that have ended by `now`, and the forecasts."""
    since = now - kept_days * DAY
    POWER[since : now - HOUR].to_csv(folder / "actual.csv")
    FORECAST[since:].to_csv(folder / "forecast.csv")
    WIND.rating_mw.rename("capacity_mw").to_csv(folder / "sites.csv", index_label="site")
    for name, price in prices.items():
        price[since : now - HOUR].rename("price").to_csv(folder / f"{name}.csv")
    (folder / "daily.toml").write_text(SCENARIO)
    return folder / "daily.toml"


def bid(folder, day, settings, **files):
    scenario = deliver(folder, day - 13 * HOUR, 99 if day == DAYS[0] else 2, **files)
    return digmm.bid(scenario, settings, out=folder / "bids", day=day)


def backtest(folder, settings):
    (folder / "whole").mkdir()
    days = {"run.start_hour": 24 * 12, "run.hours": 96}
    study = ScenarioFile.read(deliver(folder / "whole")).study(settings | days)
    return execute(study, walk, None, False, False)


def on_day(table, day):
    return table[table.time.dt.normalize() == day].reset_index(drop=True)


def by_site(table, column):
    return table.pivot(index="time", columns="site", values=column)


def cost(up_mw, down_mw, error_mw, traded_mw, up_price):
    prices = PRICES.loc[error_mw.index]
    lack_mw, surplus_mw = (-error_mw - up_mw).clip(0), (error_mw - down_mw).clip(0)
    costs = 0.5 * (up_mw + down_mw) + lack_mw * (prices[up_price] - prices.day_ahead)
    costs += surplus_mw * (prices.day_ahead - prices.down)
    return (costs + traded_mw * (prices.day_ahead - prices.intraday) + 0.1 * traded_mw.abs()).sum()


def assert_billed(folder, day, bids, final_mw, pools):
    bill = pd.read_csv(folder / "bids" / "settled" / f"{day:%F}.csv")
    error_mw = POWER.loc[final_mw.index] - final_mw
    traded_mw = final_mw - by_site(bids.reserves, "schedule_mw")
    for table, groups, arrangement in (
        (bids.reserves, [[site] for site in WIND.sites], "stand_alone"),
        (bids.pool_shares, pools, "pool"),
    ):
        series = by_site(table, "up_mw"), by_site(table, "down_mw"), error_mw, traded_mw
        expected = [
            cost(*(mw[sites].sum(axis=1) for mw in series), "apart" if sites == [APART] else "up")
            for sites in groups
        ]
        assert bill.cost[bill.arrangement == arrangement].tolist() == pytest.approx(expected, 1e-4)
    return bill


def test_schedules_and_bills_by_site_equal_a_backtests(tmp_path):
    settings = BY_SITE | {"reserve.settlement_period": "day", "reliability": 0.8}
    whole, made = backtest(tmp_path, settings), [bid(tmp_path, day, settings) for day in DAYS]
    for day, bids in zip(DAYS, made, strict=True):
        for name in ("reserves", "pool", "pool_shares"):
            own = getattr(bids, name).drop(columns="actual_mw", errors="ignore")
            expected = on_day(getattr(whole, name), day)[own.columns]
            pd.testing.assert_frame_equal(own, expected, atol=1e-5, check_dtype=False)
    assert (made[0].reserves.schedule_mw != made[0].reserves.forecast_mw).any()
    sold_mw = by_site(made[1].reserves, "schedule_mw")
    assert_billed(tmp_path, DAYS[1], made[1], sold_mw, [WIND.sites[::2], [APART]])
    split = pd.read_csv(tmp_path / "bids" / "settled" / f"pool_costs_{DAYS[1]:%F}.csv")
    expected = whole.pool_costs[whole.pool_costs.period == f"{DAYS[1]:%F}"]
    paid = split.set_index("site").cost_in_pool[expected.site]
    assert paid.tolist() == pytest.approx(expected.cost_in_pool.tolist(), 1e-4)
    assert "Pool of" in (made[-1].folder / "report.html").read_text()


def test_a_number_fills_the_spread_and_not_the_price(tmp_path):
    settings = {"prices.fill": 0, "reliability": 0.6, "reserve.schedule": "median"}
    gaps, level = PRICES.copy(), PRICES.copy()
    hours = slice(DAYS[0] + 3 * HOUR, DAYS[0] + 20 * HOUR)
    gaps.loc[hours, ["up", "down"]] = np.nan
    level.loc[hours, "up"] = level.loc[hours, "down"] = PRICES.day_ahead[hours]
    costs = []
    for name, prices in (("gaps", gaps), ("level", level)):
        (tmp_path / name).mkdir()
        bid(tmp_path / name, DAYS[0], settings, prices=prices)
        scenario = deliver(tmp_path / name, DAYS[2] - 13 * HOUR, prices=prices)
        bids = digmm.bid(scenario, settings, out=tmp_path / name / "bids", day=DAYS[2])
        costs.append(bids.settled.cost.tolist())
    assert costs[0] == pytest.approx(costs[1])


def test_updates_equal_a_backtests_and_the_bill_takes_those_that_were_made(tmp_path):
    settings, out = BY_SITE | UPDATE | {"reliability": 0.8}, tmp_path / "bids"
    whole = backtest(tmp_path, settings)
    made = [bid(tmp_path, day, settings) for day in DAYS[:2]]
    published = (made[1].folder / "reserves.csv").read_bytes()
    final_mw, expected_mw = (by_site(one.reserves, "schedule_mw") for one in (made[1], whole))
    for now in (DAYS[1] - HOUR, DAYS[1] + 5 * HOUR):
        scenario = deliver(tmp_path, now + HOUR, 2)  # a lead counts from the last step's start
        updated_mw = by_site(digmm.update(scenario, settings, out=out, now=now), "schedule_mw")
        assert list(updated_mw.index) == [now, now + HOUR, now + 2 * HOUR]
        assert np.allclose(updated_mw, expected_mw.loc[updated_mw.index], atol=1e-5)
        final_mw.update(updated_mw)
    with pytest.raises(digmm.InputError, match="already updated"):
        digmm.update(scenario, settings, out=out, now=DAYS[1] + 4 * HOUR)

    made += [bid(tmp_path, day, settings) for day in DAYS[2:]]
    for day, bids in zip(DAYS, made, strict=True):
        for name in ("reserves", "pool"):
            own = getattr(bids, name)[["schedule_mw", "up_mw", "down_mw"]]
            expected = on_day(getattr(whole, name), day)[["day_ahead_mw", "up_mw", "down_mw"]]
            assert np.allclose(own, expected, atol=1e-4), (day, name)
    assert (made[1].folder / "reserves.csv").read_bytes() == published
    assert_billed(tmp_path, DAYS[1], made[1], final_mw, [WIND.sites[::2], [APART]])


def test_the_command_updates_only_what_was_bid_for_it(tmp_path):
    settings, out = {"scheme.intraday_lead_hours": 1}, tmp_path / "bids"
    scenario = deliver(tmp_path)
    with pytest.raises(digmm.InputError, match="no bids to update"):
        digmm.update(scenario, settings, out=out, now=DAYS[0])
    digmm.bid(scenario, out=out, day=DAYS[0])
    digmm.bid(scenario, settings, out=out, day=DAYS[1])
    for given, now, message in (
        (None, DAYS[1], "Set scheme.intraday_lead_hours"),
        (settings, "noon", "Write it as"),
        (settings, DAYS[0], "no bids for"),
        (settings, None, "the data run from"),
    ):
        with pytest.raises(digmm.InputError, match=message):
            digmm.update(scenario, given, out=out, now=now)
    lead = "scheme.intraday_lead_hours=1"
    now = f"{DAYS[1]:%F}T09:05"
    assert command("update", scenario, "--out", out, "--now", now, "--set", lead) is None
    updates = pd.read_csv(out / f"{DAYS[1]:%F}" / "updates.csv")
    assert updates.time.tolist() == [f"{DAYS[1]:%F}T10:00:00"] * 3


def test_an_update_takes_newer_issues_for_a_load_at_quarter_hours_in_a_zone(tmp_path):
    times = pd.date_range("2024-01-01", periods=96 * 8, freq="15min", tz="UTC", name="time")
    noise = np.random.default_rng(1).normal(0, 0.2, (3, len(times), 2))
    power = pd.DataFrame(2 + noise[0], times, ["town", "hill"]).round(3)
    issues = [
        (power + size * error).assign(issue_time=times - hours * HOUR)
        for size, error, hours in ((2, noise[1], 48), (0.2, noise[2], 3))
    ]
    pd.concat(issues).round(3).to_csv(tmp_path / "forecast.csv")
    power.to_csv(tmp_path / "actual.csv")
    (tmp_path / "sites.csv").write_text("site,capacity_mw,kind\ntown,5,load\nhill,5,wind\n")
    scenario, out = tmp_path / "daily.toml", tmp_path / "bids"
    scenario.write_text(
        '[data]\nfolder = "."\n[scheme]\ngate = "11:00"\nmarket_zone = "Europe/Oslo"\n'
        "history_hours = 72\nstep_minutes = 15\nintraday_lead_hours = 0.5\n"
        "[prices]\ncapacity = 0\nshortfall = 0\nintraday_fee = 4\n"
    )
    whole = execute(ScenarioFile.read(scenario).study(), walk, None, False, False)
    for day in ("2024-01-06", "2024-01-07"):
        digmm.bid(scenario, out=out, day=day)
    for now in ("2024-01-06 23:30", "2024-01-06T22:40Z"):
        digmm.update(scenario, out=out, now=now)
    files = sorted(out.glob("*/updates.csv"))
    made = [pd.read_csv(path, parse_dates=["time"]).set_index(["time", "site"]) for path in files]
    assert [len(rows) for rows in made] == [4, 2]
    bills = digmm.bid(scenario, out=out, day="2024-01-08").settled
    for rows, (_, bill) in zip(made, bills.groupby("day"), strict=True):
        expected = whole.reserves.set_index(["time", "site"]).loc[rows.index]
        columns = ["schedule_mw", "day_ahead_mw"]
        assert np.allclose(rows[columns], expected[columns], atol=1e-5)
        traded_mw = (rows.schedule_mw - rows.day_ahead_mw).unstack()
        fees = traded_mw.town.abs(), traded_mw.hill.abs(), (traded_mw.hill - traded_mw.town).abs()
        assert bill.cost.tolist() == pytest.approx([fee.sum() for fee in fees], abs=1e-4)


def test_providers_with_an_update_are_refused(tmp_path):
    scenario = deliver(tmp_path)
    (tmp_path / "offers.csv").write_text(
        "provider,up_mw,down_mw,capacity_price,activation_price\nplant,1,1,2,30\n"
    )
    settings = UPDATE | {"providers.file": "offers.csv"}
    with pytest.raises(digmm.InputError, match="providers with an intraday update"):
        digmm.bid(scenario, settings, out=tmp_path / "bids", day=DAYS[0])
