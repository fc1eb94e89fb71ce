"""Energy prices, schedules and the intraday update, against plain pandas on synthetic data."""

import numpy as np
import pandas as pd
import pytest
from support import SHARED, needs_shared, write_wind

import mosaik_digmm as digmm
from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.network.masking import MaskedSum
from mosaik_digmm.report.wording import caveats
from mosaik_digmm.reserve.selling import remaining_knots_pu

pytestmark = pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
GATE = {"gate": "11:00", "history_hours": 24 * 12}


def fleet(days=22, sites=3):
    wind = digmm.synthetic_wind(sites, 24 * days, seed=7, rating_mw=2.0)
    wind.actual_mw.iloc[-30:-27, 0] = np.nan
    wind.forecast_mw.iloc[-50:-48, 1] = np.nan
    return wind


def energy_prices(times, seed, two=True):
    rng = np.random.default_rng(seed)
    day_ahead = pd.Series(rng.uniform(-10, 90, len(times)), times)
    spread = rng.normal(-5, 30, len(times))
    if not two:
        return {"day_ahead": day_ahead, "imbalance": day_ahead + spread}
    up, down = day_ahead + spread.clip(min=0), day_ahead + spread.clip(max=0)
    return {"day_ahead": day_ahead, "imbalance_up": up, "imbalance_down": down}


def plain_costs(rows, prices):
    """Of a table by time with the columns of reserves.csv, at 10 per MW and hour."""
    price = {name: series.reindex(rows.index) for name, series in prices.items()}
    up, down = (price.get(f"imbalance_{way}", price.get("imbalance")) for way in ("up", "down"))
    lack_mw = (-rows["error_mw"] - rows["up_mw"]).clip(lower=0)
    surplus_mw = (rows["error_mw"] - rows["down_mw"]).clip(lower=0)
    imbalance = lack_mw * (up - price["day_ahead"]) + surplus_mw * (price["day_ahead"] - down)
    costs = {"capacity": 10 * (rows["up_mw"] + rows["down_mw"]).sum(), "activation": 0.0}
    costs["imbalance"] = imbalance.sum()
    if "day_ahead_mw" in rows:
        sold_mw = rows["schedule_mw"] - rows["day_ahead_mw"]
        spread = price["day_ahead"] - price.get("intraday", price["day_ahead"])
        costs["intraday"] = (sold_mw * spread + 0.1 * sold_mw.abs()).sum()
    return costs


def by_site(results):
    rows = results.reserves.set_index("time")
    return rows.assign(error_mw=rows["actual_mw"] - rows["schedule_mw"]).groupby("site")


def ledger(results, arrangement, sites):
    rows = results.costs[(results.costs["arrangement"] == arrangement)]
    return rows[rows["site"].isin(sites)].groupby("kind")["cost"].sum().to_dict()


@pytest.mark.parametrize(
    ("two", "schedule", "lead"), [(True, "cheapest", None), (False, "median", 2)]
)
def test_the_ledger_is_a_plain_sum_and_nets_within_one_set_of_prices(two, schedule, lead):
    wind = fleet()
    times, (first, second, third) = wind.actual_mw.index, wind.sites
    north, south = energy_prices(times, 1, two), energy_prices(times, 2, two)
    if lead:
        north["intraday"] = north["day_ahead"] + 3
    results = digmm.backtest(
        wind,
        prices=digmm.Prices(sites={first: north, second: south, third: north}),
        rule=digmm.ReserveRule(reliability=0.7, schedule=schedule),
        intraday_lead_hours=lead,
        **GATE,
    )
    assert results.summary["price_sets"] == [[first, third], [second]]
    for site, rows in by_site(results):
        expected = plain_costs(rows, south if site == second else north)
        assert ledger(results, "stand_alone", [site]) == pytest.approx(expected)
    assert ledger(results, "pool", [second]) == pytest.approx(
        ledger(results, "stand_alone", [second])
    )
    members = pd.concat(by_site(results).get_group(site) for site in (first, third))
    pooled = members.drop(columns="site").groupby("time").sum(min_count=1)
    shares = results.pool_shares[results.pool_shares["site"] != second]
    pooled[["up_mw", "down_mw"]] = shares.groupby("time")[["up_mw", "down_mw"]].sum()
    assert ledger(results, "pool", [first, third]) == pytest.approx(plain_costs(pooled, north))
    assert pooled["up_mw"].sum() < members["up_mw"].sum()
    assert results.summary["pool"]["cost"] == pytest.approx(
        results.pool_costs["cost_in_pool"].sum()
    )


def test_the_schedules_are_the_quantiles_that_they_claim():
    wind = fleet()
    day_ahead = energy_prices(wind.actual_mw.index, 1)["day_ahead"]
    two = digmm.Prices(
        day_ahead=day_ahead, imbalance_up=day_ahead + 30, imbalance_down=day_ahead - 10
    )
    one = digmm.Prices(day_ahead=day_ahead, imbalance=day_ahead + 30)
    for prices, schedule, level in (
        (two, "median", 0.5),
        (two, "cheapest", 0.25),
        (one, "cheapest", 0.5),
    ):
        rule = digmm.ReserveRule(schedule=schedule)
        results = digmm.backtest(wind, prices=prices, rule=rule, quantiles=[level, 0.025], **GATE)
        reserves, quantiles = results.reserves, results.quantiles
        assert reserves["schedule_mw"].tolist() == pytest.approx(quantiles[f"q{level}"].tolist())
        lowest_mw = reserves["schedule_mw"] - reserves["up_mw"]
        assert lowest_mw.tolist() == pytest.approx(quantiles["q0.025"].tolist())
        assert not reserves["forecast_mw"].equals(reserves["schedule_mw"])


def test_each_worth_is_the_difference_of_two_studies():
    wind = fleet()
    prices = digmm.Prices(**energy_prices(wind.actual_mw.index, 1))

    def study(lead=None, **rule):
        rule = digmm.ReserveRule(**rule)
        return digmm.backtest(
            wind, prices=prices, rule=rule, intraday_lead_hours=lead, **GATE
        ).summary

    whole, plain, median = study(2, schedule="median"), study(), study(schedule="median")
    bare, unreserved = study(reliability=0), study(2, schedule="median", reliability=0)
    expected = {
        "update": median["pool"]["cost"] - whole["pool"]["cost"],
        "schedule": plain["pool"]["cost"] - median["pool"]["cost"],
        "reserve": unreserved["pool"]["cost"] - whole["pool"]["cost"],
        "pool": whole["stand_alone"]["cost"] - whole["pool"]["cost"],
    }
    assert {name: whole["worth"][name]["saving"] for name in expected} == pytest.approx(expected)
    assert bare["pool"]["up_mw"] == bare["pool"]["down_mw"] == 0
    assert whole["baselines"]["no_reserve"]["pool"]["cost"] == pytest.approx(bare["pool"]["cost"])
    assert whole["best_baseline"] == "no_reserve"


def test_reserve_is_sized_for_the_error_that_the_update_leaves():
    wind, rule = fleet(days=120), digmm.ReserveRule(reliability=0.95)
    battery = pd.DataFrame(
        {"provider": ["b"], "up_mw": 3, "down_mw": 3, "capacity_price": 1, "activation_price": 0}
    ).assign(energy_mwh=4)
    plain = digmm.backtest(wind, rule=rule, gate="11:00").summary
    summary = digmm.backtest(
        wind, rule=rule, gate="11:00", intraday_lead_hours=1, providers=battery
    ).summary
    for arrangement in ("stand_alone", "pool"):
        assert summary[arrangement]["up_mw"] < 0.8 * plain[arrangement]["up_mw"]
        for way in ("up", "down"):
            assert 0.75 < summary["promise"][arrangement][way]["ratio"] < 1.3
        assert summary["storage"][arrangement]["held_up"] > 0.85
    assert summary["storage"]["pool"]["up_mwh"] < 0.6 * plain["storage"]["pool"]["up_mwh"]
    assert summary["providers"]["delivered_share"] > 0.95


def test_the_remaining_errors_follow_the_forecast_and_have_the_right_tails():
    from scipy import stats

    rng = np.random.default_rng(0)
    forecast_pu = rng.uniform(-0.5, 1, 40_000).clip(min=0)  # a third is night
    error_pu = rng.laplace(0, 1, len(forecast_pu)) * np.where(
        forecast_pu, 0.05 + 0.1 * forecast_pu, 0
    )
    knots_pu = remaining_knots_pu(forecast_pu, error_pu, np.array([0, 0.2, 0.8]), 1)
    inner = (LEVELS >= 0.001) & (LEVELS <= 0.999)
    expected = np.outer([0, 0.07, 0.13], stats.laplace.ppf(LEVELS[inner]))
    np.testing.assert_allclose(knots_pu[:, inner], expected, rtol=0.1, atol=0.003)


def test_rare_errors_at_night_are_covered_as_often_as_the_days():
    rng = np.random.default_rng(0)
    forecast_pu = rng.uniform(-1, 1, 20_000).clip(min=0)
    at_night_pu = rng.uniform(0, 0.002, 20_000) * (rng.random(20_000) < 0.1)
    error_pu = np.where(forecast_pu, rng.normal(0, 0.05, 20_000), at_night_pu)
    (knots_pu,) = remaining_knots_pu(forecast_pu, error_pu, np.zeros(1), 1)
    assert np.interp(0.975, LEVELS, knots_pu) == pytest.approx(0.0015, rel=0.05)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[prices]\nimbalance = 50", "counts against day_ahead"),
        ("[prices]\nday_ahead = 50\nimbalance_up = 60", "give imbalance, or"),
        ("[prices]\nday_ahead = 5\nimbalance = 6\nshortfall = 400", "takes the place of shortfall"),
        ("[prices]\nday_ahead = 5\nimbalance = 6\nintraday = 5", "intraday_lead_hours"),
        ("[prices.sites.synthetic1]\ncapacity = 5", "unknown site 'synthetic1'"),
        ("[prices.sites.synthetic01]\ncapasity = 5", "capacity"),
        ("[prices.sites.synthetic01]\nday_ahead = 5\nimbalance = 6", "has no energy prices"),
        ("[prices]\nshortfall = -5", "give day_ahead with imbalance"),
        ("[scheme]\nintraday_lead_hours = 2", "Give a gate"),
        ('[scheme]\ngate = "17:00"\nintraday_lead_hours = 8', "below 7"),
        (
            '[scheme]\ngate = "11:00"\nintraday_lead_hours = 2\nfaults = { delay_seconds = 1 }',
            "for the intraday update. Remove delay_seconds",
        ),
        (
            "[scheme.faults]\ndeadline_seconds = 9\n[prices.sites.synthetic01]\ncapacity = 5",
            "its own prices. Remove deadline_seconds",
        ),
        (
            "[scheme.faults]\noutage_share = 0.1\n[prices.sites.synthetic01]\ncapacity = 5",
            "its own prices. Remove outage_share",
        ),
    ],
)
def test_what_does_not_go_together_is_refused(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(f'[data]\nsource = "synthetic"\nsite_count = 3\n{text}')
    with pytest.raises(digmm.InputError, match=message):
        digmm.run_scenario(tmp_path / "s.toml")


def test_a_run_takes_prices_by_site_and_is_told_of_a_whole_price_as_the_shortfall(tmp_path):
    wind = fleet(days=15)
    write_wind(tmp_path / "wind", wind)
    prices = pd.DataFrame(energy_prices(wind.actual_mw.index, 1, two=False))
    prices.rename_axis("time").to_csv(tmp_path / "prices.csv")
    head = '[data]\nfolder = "wind"\n[scheme]\nhistory_hours = 288\n[prices]\n'
    column = '{{ file = "prices.csv", column = "{}" }}'.format
    (tmp_path / "whole.toml").write_text(f"{head}shortfall = {column('imbalance')}")
    warnings = digmm.run_scenario(tmp_path / "whole.toml").summary["warnings"]
    assert any("give day_ahead with imbalance" in message for message in warnings)

    own = f"[prices.sites.synthetic02]\ncapacity = 20\nimbalance = {column('day_ahead')}"
    general = (
        f"day_ahead = {column('day_ahead')}\nimbalance = {column('imbalance')}\ncapacity_up = 1"
    )
    (tmp_path / "s.toml").write_text(f"{head}{general}\n{own}")
    results = digmm.run_scenario(tmp_path / "s.toml")
    rows = by_site(results).get_group("synthetic02")
    capacity = 20 * (rows["up_mw"] + rows["down_mw"]).sum()
    expected = {"capacity": capacity, "activation": 0, "imbalance": 0}
    assert ledger(results, "pool", ["synthetic02"]) == pytest.approx(expected)


@pytest.mark.slow
@needs_shared
def test_norway_at_one_price_and_at_two_and_with_an_update():
    folder = SHARED / "data" / "norway2"
    wind = digmm.read_wind(*(folder / f"{name}.csv" for name in ("actual", "forecast", "sites")))
    table = pd.read_csv(folder / "prices.csv", index_col="time", parse_dates=True).ffill()
    one = {"day_ahead": "day_ahead", "imbalance": "imbalance"}
    two = {"day_ahead": "day_ahead", "imbalance_up": "up", "imbalance_down": "down"}
    paid = []
    for names, lead in ((one, None), (two, None), (two, 2)):
        sites = {s: {k: table[f"{s}_{v}_eur_mwh"] for k, v in names.items()} for s in wind.sites}
        results = digmm.backtest(
            wind,
            prices=digmm.Prices(sites=sites, fill="previous"),
            rule=digmm.ReserveRule(reliability=0),
            gate="11:00",
            market_zone="Europe/Oslo",
            intraday_lead_hours=lead,
        )
        for site, rows in by_site(results):
            assert ledger(results, "pool", [site]) == pytest.approx(plain_costs(rows, sites[site]))
        paid.append(results.summary["pool"]["cost"])
    assert paid[2] < 0.65 * paid[1]


def test_storage_does_not_net_across_sets_of_prices():
    wind = fleet(days=16, sites=2)
    prices = digmm.Prices(sites={wind.sites[0]: {"capacity": 11}})
    storage = digmm.backtest(wind, prices=prices, **GATE).summary["storage"]
    assert storage["pool"]["up_mwh"] == pytest.approx(storage["stand_alone"]["up_mwh"])


def test_no_two_masked_sums_differ_by_the_one_owner_with_other_prices(monkeypatch):
    wind, totals, add_up = digmm.synthetic_wind(4, 200, seed=7), [], MaskedSum.__call__

    def overheard(self, values):
        totals.append(add_up(self, values))
        return totals[-1]

    def share_heard(sites, **given):
        totals.clear()
        digmm.backtest(wind, owners="each", history_hours=100, **given)
        heard = np.unique(np.concatenate(totals, axis=None))
        errors_mw = (wind.actual_mw - wind.forecast_mw)[sites].sum(axis=1).to_numpy()
        return (np.abs(heard - errors_mw[:, None]) < 1e-8).any(axis=1).mean()

    monkeypatch.setattr(MaskedSum, "__call__", overheard)
    prices = digmm.Prices(sites={wind.sites[0]: {"capacity": 11}})
    assert share_heard(wind.sites) > 0.5
    assert share_heard(wind.sites[1:], prices=prices) > 0.5
    assert share_heard(wind.sites, prices=prices) < 0.05  # where the first makes no error


def traffic_of(wind, **settings):
    scheme = digmm.Scheme(wind.rating_mw, **settings)
    scheme.run(wind.forecast_mw, wind.actual_mw)
    return np.array([scheme.traffic.messages, scheme.traffic.bytes])


@pytest.mark.parametrize("message_loss", [0, 0.3])
def test_the_traffic_has_the_messages_of_each_price_set(message_loss):
    wind = digmm.synthetic_wind(4, 130, seed=7)
    settings = {"history_hours": 100, "faults": {"message_loss": message_loss}}
    prices = digmm.Prices(sites={wind.sites[0]: {"capacity": 11}})
    found = digmm.backtest(wind, prices=prices, **settings).summary["traffic"]
    expected = traffic_of(wind, **settings) + traffic_of(wind.select(wind.sites[1:]), **settings)
    assert [found["messages"], found["bytes"]] == expected.tolist()


def test_the_traffic_has_the_messages_of_the_update():
    wind = digmm.synthetic_wind(3, 24 * 15, seed=7)
    without = digmm.backtest(wind, **GATE).summary["traffic"]
    found = digmm.backtest(wind, intraday_lead_hours=2, **GATE).summary["traffic"]
    expected = traffic_of(wind, lead_hours=2, history_hours=round(0.2 * GATE["history_hours"]))
    assert [found[key] - without[key] for key in ("messages", "bytes")] == expected.tolist()


def test_the_summary_tells_which_pool_held_its_sites_sum():
    wind = digmm.synthetic_wind(4, 200, seed=7)
    prices = digmm.Prices(sites={site: {"capacity": 11} for site in wind.sites[2:]})
    owners = dict(zip(wind.sites, "aabc", strict=True))
    summary = digmm.backtest(wind, prices=prices, owners=owners, history_hours=100).summary
    assert summary["summed_pool_hours"] == [0, summary["hours"]]
    (note,) = (note for note in caveats(summary) if "held the sum" in note)
    assert "the pool of synthetic03, synthetic04 had" in note


@pytest.mark.parametrize(
    "settings", [{"owners": "each", "colluders": 2, "graph": "complete"}, {"model": "private"}]
)
def test_between_owners_a_price_set_is_a_fleet_of_its_own_and_only_it_sends(settings):
    wind = digmm.synthetic_wind(5, 130, seed=7)
    prices = digmm.Prices(sites={wind.sites[0]: {"capacity": 11}})
    results = digmm.backtest(wind, prices=prices, history_hours=100, **settings)
    found = results.summary["traffic"]
    expected = traffic_of(wind.select(wind.sites[1:]), history_hours=100, **settings)
    assert [found["messages"], found["bytes"]] == expected.tolist()


@pytest.mark.parametrize("fill", [0, 5])
def test_a_number_in_a_gap_of_announced_spreads_sells_the_median(fill):
    wind = fleet(days=16, sites=2)
    times = wind.actual_mw.index
    imbalance_up, imbalance_down = pd.Series(90.0, times), pd.Series(40.0, times)
    imbalance_up.iloc[-10:-5] = imbalance_down.iloc[-10:-5] = np.nan
    prices = digmm.Prices(
        day_ahead=50.0,
        imbalance_up=imbalance_up,
        imbalance_down=imbalance_down,
        forecasts=["imbalance"],
        fill=fill,
    )
    rule = digmm.ReserveRule(schedule="cheapest")
    results = digmm.backtest(wind, prices=prices, rule=rule, **GATE)
    sold_mw = by_site(results).get_group(wind.sites[0])["schedule_mw"].to_numpy()
    levels = np.full(len(sold_mw), 10 / (40 + 10))
    levels[-10:-5] = 0.5
    expected_mw = results.prediction.errors[:, 0].power_quantile(levels)
    assert sold_mw == pytest.approx(expected_mw, abs=1e-5)
