"""Daily bids, as cron would make them."""

import datetime as dt
import errno
import os

import numpy as np
import pandas as pd
import pytest
from support import command, start, wait_for, write_wind

import mosaik_digmm as digmm

pytestmark = pytest.mark.usefixtures("blank_plots")
ZONE, SITE = "Europe/Brussels", "synthetic01"
RULE = {"block_hours": 4, "bid_step_mw": 0.01}
SCENARIO = f"""
[data]
folder = "wind"
[scheme]
gate = "11:00"
market_zone = "{ZONE}"
history_hours = 480
[reserve]
block_hours = 4
bid_step_mw = 0.01
[run]
revision_days = 12
"""
WIND = digmm.synthetic_wind(3, 24 * 110, seed=3, rating_mw=5.0)
POWER, FORECAST = (one.round(4).tz_localize("UTC") for one in (WIND.actual_mw, WIND.forecast_mw))
BID = ["forecast_mw", "up_mw", "down_mw"]


def deliver(folder, day, power=POWER, forecast=FORECAST, late_hours=0, kept_days=999):
    """Write the files as they stand at the gate for that day."""
    begins, ends = (pd.Timestamp(day) + pd.Timedelta(days=n) for n in (0, 1))
    gate, ends = (
        (begins - pd.Timedelta(hours=13 + late_hours)).tz_localize(ZONE),
        ends.tz_localize(ZONE),
    )
    since = gate - pd.Timedelta(days=kept_days)
    write_wind(folder / "wind", WIND)
    power[(power.index >= since) & (power.index < gate)].to_csv(folder / "wind" / "actual.csv")
    in_files = forecast[(forecast.index >= since) & (forecast.index < ends)]
    in_files.to_csv(folder / "wind" / "forecast.csv")
    (folder / "daily.toml").write_text(SCENARIO)


def bid(folder, day, *, overwrite=False, relearn=False, settings=None, **files):
    deliver(folder, day, **files)
    options = {"overwrite": overwrite, "relearn": relearn}
    return digmm.bid(folder / "daily.toml", settings, out=folder / "bids", day=day, **options)


def test_bids_say_that_they_rest_on_simulated_outages(tmp_path):
    with pytest.warns(digmm.DigmmWarning, match="For real bids, remove that table"):
        bid(tmp_path, "2024-02-01", settings={"outage_share": 0.1})


@pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
@pytest.mark.parametrize(
    ("forecast_factor", "rating_factor", "message"),
    [(1000, 1, "far above the rating"), (1, 1000, "over 500 times"), (-1, 1, "Turn the sign")],
)
def test_a_day_in_another_unit_or_sign_is_refused_and_leaves_no_trace(
    tmp_path, forecast_factor, rating_factor, message
):
    power, forecast, kinds = POWER / 2 + 1, FORECAST / 2 + 1, {"kinds": {SITE: "load"}}
    bid(tmp_path, "2024-02-01", settings=kinds, power=power, forecast=forecast)
    forecast.loc[pd.Timestamp("2024-02-02", tz=ZONE) <= forecast.index, SITE] *= forecast_factor
    deliver(tmp_path, "2024-02-02", power, forecast)
    ratings = (WIND.rating_mw * [rating_factor, 1, 1]).rename("capacity_mw")
    ratings.to_csv(tmp_path / "wind" / "sites.csv")
    with pytest.raises(digmm.InputError, match=f"{SITE}.*{message}"):
        digmm.bid(tmp_path / "daily.toml", kinds, out=tmp_path / "bids", day="2024-02-02")
    assert not (tmp_path / "bids" / "2024-02-02").exists()


def test_a_forecast_that_ignores_a_lowered_rating_stops_no_bids(tmp_path):
    (tmp_path / "ratings.csv").write_text(f"time,{SITE}\n2024-01-31T23:00Z,0.001\n")
    with pytest.warns(digmm.DigmmWarning):
        bids = bid(tmp_path, "2024-02-01", settings={"data.ratings": str(tmp_path / "ratings.csv")})
    assert bids.reserves.groupby("site")["forecast_mw"].max()[SITE] == pytest.approx(0.001)


def test_first_bids_in_kw_are_refused_and_a_known_meter_that_turns_to_kw_stops_nobody(tmp_path):
    in_kw = POWER.assign(**{SITE: 1000 * POWER[SITE]})
    with pytest.warns(digmm.DigmmWarning), pytest.raises(digmm.InputError, match="far above"):
        bid(tmp_path, "2024-02-01", power=in_kw)
    bid(tmp_path, "2024-02-01")
    with pytest.warns(digmm.DigmmWarning):
        bids = bid(tmp_path, "2024-02-02", power=in_kw, kept_days=3)
    assert bids.reserves.groupby("site")["up_mw"].count().tolist() == [24, 24, 24]


@pytest.fixture(scope="module")
def backtest():
    wind = digmm.WindData(POWER, FORECAST, WIND.rating_mw)
    timing = {"gate": "11:00", "market_zone": ZONE, "history_hours": 480}
    return digmm.backtest(wind, rule=digmm.ReserveRule(**RULE), **timing)


def assert_as_in(backtest, bids):
    for name in ("reserves", "pool", "pool_shares", "quantiles"):
        own, whole = getattr(bids, name), getattr(backtest, name)
        whole = whole[whole["time"].dt.tz_convert(ZONE).dt.strftime("%F") == bids.summary["day"]]
        own, whole = (one.drop(columns="actual_mw", errors="ignore") for one in (own, whole))
        pd.testing.assert_frame_equal(
            own, whole.reset_index(drop=True), atol=1e-6, check_dtype=False
        )


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
@pytest.mark.slow
def test_a_month_of_mishaps_across_a_change_of_the_clocks(backtest, tmp_path):
    """Each is named on its day, and is corrected in the files a few days later."""
    mishaps = {
        "03-12": ("power", "03-10", lambda mw: 1000 * mw + 99, "another unit"),
        "03-16": ("power", "03-14", lambda mw: 0 * mw - 99.9, "fill value"),
        "03-20": ("power", "03-18", lambda mw: 0 * mw + 2.5, "stuck value"),
        "03-24": ("forecast", "03-24", lambda mw: 0 * mw, "forecast of zeros"),
        "03-28": ("power", "03-26", lambda mw: 0.7 * mw, None),
        "04-02": ("power", "04-01", lambda mw: mw * np.nan, "No power has come"),
    }
    made, wrong, until = {}, {}, ""
    for day in pd.date_range("2024-03-10", "2024-04-08").strftime("%F"):
        if day in ("2024-04-05", "2024-04-06"):  # the machine is down
            continue
        name, spoilt_day, spoil, named = mishaps.get(day[5:], (None,) * 4)
        if name:
            frame = {"power": POWER, "forecast": FORECAST}[name].copy()
            frame.loc[f"2024-{spoilt_day}", SITE] = spoil(frame.loc[f"2024-{spoilt_day}", SITE])
            wrong, until = {name: frame}, f"{pd.Timestamp(day) + pd.Timedelta(days=2):%F}"
        bids = bid(tmp_path, day, **wrong if day < until else {})
        if named:
            assert [text for text in bids.warnings if named in text and SITE in text], day
        if day >= until:
            assert bids.warnings == []
            assert_as_in(backtest, bids)
        made |= contents(bids.folder)
        assert len(bids.pool) == (23 if day == "2024-03-31" else 24)
    assert made.items() <= contents(tmp_path / "bids").items()

    settled = pd.read_csv(tmp_path / "bids" / "settled" / "2024-03-31.csv", index_col="site")
    day = backtest.reserves[
        backtest.reserves.time.dt.tz_convert(ZONE).dt.strftime("%F") == "2024-03-31"
    ]
    need = (day.actual_mw - day.forecast_mw).to_numpy()
    short = np.maximum(-need - day.up_mw, 0) + np.maximum(need - day.down_mw, 0)
    cost = (10 * (day.up_mw + day.down_mw) + 400 * short).groupby(day.site).sum()
    assert settled.cost[cost.index].tolist() == pytest.approx(cost.tolist(), abs=1e-2)
    assert settled.measured_steps.tolist() == [23] * 4


def test_a_second_call_changes_nothing_and_other_bids_are_made_only_on_request(tmp_path):
    first = bid(tmp_path, "2024-03-01")
    before = contents(first.folder)
    assert bid(tmp_path, "2024-03-01").warnings == []
    revised = pd.concat([FORECAST[:"2024-02-29"], 0.9 * FORECAST["2024-03-01":]])
    with pytest.warns(digmm.DigmmWarning, match="already made.*--overwrite"):
        again = bid(tmp_path, "2024-03-01", forecast=revised)
    assert contents(first.folder) == before
    assert again.reserves[BID].to_numpy() == pytest.approx(first.reserves[BID].to_numpy(), abs=1e-6)
    bid(tmp_path, "2024-03-01", settings={"reliability": 0.9}, overwrite=True)
    assert contents(first.folder) != before
    assert set(contents(tmp_path / "bids" / "replaced").values()) == set(before.values())


def test_an_older_change_is_named_until_all_is_relearnt(backtest, tmp_path):
    wrong = POWER.copy()
    wrong.loc["2024-01-20", SITE] *= 0.5
    bid(tmp_path, "2024-03-01", power=wrong)
    with pytest.warns(digmm.DigmmWarning, match=f"'{SITE}' between 2024-01-20.*--relearn"):
        bid(tmp_path, "2024-03-02")
    assert_as_in(backtest, bid(tmp_path, "2024-03-03", relearn=True))


def test_files_that_keep_only_the_last_days_lose_nothing(backtest, tmp_path):
    bid(tmp_path, "2024-03-01")
    for day in ("2024-03-04", "2024-03-07", "2024-03-10"):
        bids = bid(tmp_path, day, kept_days=5)
    assert_as_in(backtest, bids)
    assert bids.settled["day"].unique().tolist() == ["2024-03-01", "2024-03-04", "2024-03-07"]


@pytest.mark.parametrize("damage", [lambda body: body[:9999], lambda body: b""])
def test_a_damaged_state_is_rebuilt(damage, backtest, tmp_path):
    bid(tmp_path, "2024-03-01")
    state = tmp_path / "bids" / "state.digmm"
    state.write_bytes(damage(state.read_bytes()))
    with pytest.warns(digmm.DigmmWarning, match="truncated.*learnt again"):
        assert_as_in(backtest, bid(tmp_path, "2024-03-02"))


def test_a_day_from_long_ago_leaves_the_state_alone(backtest, tmp_path):
    bid(tmp_path, "2024-04-01")
    state = (tmp_path / "bids" / "state.digmm").read_bytes()
    assert_as_in(backtest, bid(tmp_path, "2024-02-10"))
    assert (tmp_path / "bids" / "state.digmm").read_bytes() == state


def test_exit_codes_tell_clean_bids_warnings_and_no_bids_apart(tmp_path, capsys):
    def code(day, *more, **files):
        deliver(tmp_path, day, **files)
        return command(
            "bid", tmp_path / "daily.toml", "--day", day, "--out", tmp_path / "bids", *more
        )

    assert code("2024-03-01", "--strict") is None
    assert code("2024-03-02", forecast=FORECAST[:"2024-03-02 10:00"]) is None
    assert "in 12 of 24 steps" in capsys.readouterr().err
    assert "in 12 of 24" in (tmp_path / "bids" / "2024-03-02" / "report.html").read_text()
    assert code("2024-03-03", "--strict", late_hours=24) == 3
    assert "no bids for 2024-03-04" in code("2024-03-04", forecast=FORECAST[:"2024-03-03 22:00"])
    assert not (tmp_path / "bids" / "2024-03-04").exists()
    tomorrow = dt.datetime.now(dt.UTC).astimezone(POWER.tz_convert(ZONE).index.tz) + dt.timedelta(1)
    assert f"no bids for {tomorrow:%Y}" in command(
        "bid", tmp_path / "daily.toml", "--out", tmp_path
    )


@pytest.mark.parametrize("model", ["refined", "paper", "bins"])
def test_two_weeks_of_data_get_bids_and_a_warning(model, tmp_path):
    for day in ("2024-01-16", "2024-01-17"):
        with pytest.warns(digmm.DigmmWarning, match="only 1[45] days") as said:
            bids = bid(tmp_path, day, settings={"model": model})
        assert len(said) == 1
        assert bids.reserves[BID].notna().sum().tolist() == [72] * 3
    assert bid(tmp_path, "2024-01-25", settings={"model": model}).warnings == []


@pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
@pytest.mark.parametrize("writes", [0, 1, 3, 7])
def test_a_full_disk_loses_nothing(writes, backtest, tmp_path, monkeypatch):
    before = contents(bid(tmp_path, "2024-03-01").folder)
    left, fsync = [writes], os.fsync

    def fill_up(descriptor):
        left[0] -= 1
        if left[0] < 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        with pytest.raises(digmm.RunError, match="No space"):
            bid(tmp_path, "2024-03-02")
    assert not (tmp_path / "bids" / "2024-03-02").exists()
    assert_as_in(backtest, bid(tmp_path, "2024-03-02"))
    assert contents(tmp_path / "bids" / "2024-03-01") == before


def test_a_kill_and_two_calls_at_once_lose_nothing(backtest, tmp_path):
    deliver(tmp_path, "2024-03-01")
    line = "bid", tmp_path / "daily.toml", "--day", "2024-03-01", "--out", tmp_path / "bids"
    killed = start(*line)
    wait_for((tmp_path / "bids" / "state.digmm").exists, killed)
    killed.kill()
    killed.communicate()
    for process in [start(*line, "--strict") for _ in range(2)]:
        said = process.communicate()[0]
        assert process.returncode == 0, said
    assert_as_in(backtest, bid(tmp_path, "2024-03-01"))
    assert not (tmp_path / "bids" / "replaced").exists()


def test_site_names_stay_text_in_the_page_and_come_back_from_the_files(tmp_path):
    names = {"synthetic01": "=SUM(A1)", "synthetic02": "<b>NA</b>", "synthetic03": "007"}
    frames = (frame.rename(columns=names) for frame in (POWER, FORECAST))
    write_wind(tmp_path / "wind", digmm.WindData(*frames, WIND.rating_mw.rename(names)))
    (tmp_path / "daily.toml").write_text(SCENARIO)
    for day in ("2024-03-01", "2024-03-02"):
        bids = digmm.bid(tmp_path / "daily.toml", out=tmp_path / "bids", day=day)
    assert bids.settled["site"].tolist()[:3] == list(names.values())
    assert bids.settled["measured_steps"].tolist() == [24] * 4
    assert "<b>NA" not in (bids.folder / "report.html").read_text()
    assert "'=SUM(A1)" in (bids.folder / "reserves.csv").read_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
@pytest.mark.parametrize("other", [{"model": "bins"}, {"window_hours": 2}])
def test_a_return_to_the_earlier_settings_finds_what_they_had_learnt(other, backtest, tmp_path):
    bid(tmp_path, "2024-03-01")
    for day in ("2024-03-02", "2024-03-03"):
        bid(tmp_path, day, settings=other, kept_days=4)
    assert_as_in(backtest, bid(tmp_path, "2024-03-04", kept_days=4))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
@pytest.mark.parametrize("is_measured", [False, True])
def test_a_systems_needs_do_not_depend_on_how_much_the_files_keep(is_measured, tmp_path):
    times = pd.date_range("2023-06-01", "2024-03-05", freq="15min", tz="UTC", name="time")
    imbalance = pd.Series(np.random.default_rng(0).normal(0, 3, len(times)), times, name="mw")
    needs = []
    for kept_days in (999, 3):
        (folder := tmp_path / str(kept_days)).mkdir()
        (folder / "units.csv").write_text("unit,capacity_mw,trips_per_year,trip_hours\na,1,2,8\n")
        settings = {"system.units": "units.csv"}
        if is_measured:
            settings["system.imbalance"] = "imbalance.csv"
        for day, days in (
            ("2024-03-01", 999),
            ("2024-03-03", kept_days),
            ("2024-03-05", kept_days),
        ):
            gate = pd.Timestamp(day, tz=ZONE) - pd.Timedelta(hours=13)
            known = (times >= gate - pd.Timedelta(days=days)) & (times < gate)
            imbalance[known].round(3).to_csv(folder / "imbalance.csv")
            bids = bid(folder, day, settings=settings, kept_days=days)
        needs.append(bids.system)
    assert needs[0]["historical_up_mw"].gt(1).all()
    pd.testing.assert_frame_equal(*needs, atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
def test_a_bill_stands_when_finer_files_are_cut_within_a_step_or_prices_are_filled(tmp_path):
    power = POWER.resample("15min").interpolate()
    prices = pd.Series(np.arange(len(power)) % 7 + 5.0, power.index, name="price")
    settings = {"prices.capacity": "prices.csv", "prices.fill": "previous"}

    def bill_after(day, since, **more):
        deliver(tmp_path, day, power=power[since:])
        prices[since:day].to_csv(tmp_path / "prices.csv")
        digmm.bid(tmp_path / "daily.toml", settings | more, out=tmp_path / "bids", day=day)
        return contents(tmp_path / "bids" / "settled")

    bill_after("2024-03-01", None)
    closed = bill_after("2024-03-03", None)
    later = bill_after("2024-03-04", "2024-03-01 07:30", settlement_period="day")
    path = tmp_path / "bids" / "settled" / "2024-03-01.csv"
    assert later[path] == closed[path]
    bill_after("2024-03-05", "2024-03-02", settlement_period="day")
    billed = pd.concat(map(pd.read_csv, path.parent.glob("pool_costs_*")))
    daily = pd.concat(map(pd.read_csv, path.parent.glob("2024*")))
    assert set(billed["period"]) == {"2024-03", "2024-03-04"}
    assert billed["cost_in_pool"].sum() == pytest.approx(daily["cost"][daily["site"].isna()].sum())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
def test_a_new_rating_leaves_the_bills_of_files_in_per_unit_and_new_bids_get_a_new_bill(tmp_path):
    def bid_at(day, rating_mw, **options):
        deliver(tmp_path, day, power=POWER / 5, forecast=FORECAST / 5)
        (tmp_path / "wind" / "sites.csv").write_text(f"site,capacity_mw\n{SITE},{rating_mw}\n")
        out = tmp_path / "bids"
        return digmm.bid(tmp_path / "daily.toml", {"unit": "pu"}, out=out, day=day, **options)

    path = tmp_path / "bids" / "settled" / "2024-03-01.csv"
    bid_at("2024-03-01", 5)
    bid_at("2024-03-03", 5)
    closed = path.read_bytes()
    bid_at("2024-03-04", 4)
    assert path.read_bytes() == closed
    again = bid_at("2024-03-01", 4, overwrite=True)
    assert pd.read_csv(path)["up_mw"][0] == pytest.approx(again.reserves["up_mw"].mean(), abs=1e-5)
    assert closed in contents(path.parent / "replaced").values()


@pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
@pytest.mark.parametrize("silent", [POWER.assign(**{SITE: np.nan}), POWER.drop(columns=SITE)])
def test_a_silent_meter_stops_no_bids_and_a_misspelt_site_is_refused(silent, tmp_path):
    with pytest.raises(digmm.InputError, match=f"no power for '{SITE}'"):
        bid(tmp_path, "2024-03-01", power=silent)
    bid(tmp_path, "2024-03-01")
    with pytest.warns(
        digmm.DigmmWarning, match=f"No power has come from '{SITE}' since 2024-02-29"
    ):
        bids = bid(tmp_path, "2024-03-02", power=silent, kept_days=3)
    assert bids.reserves[BID].notna().sum().tolist() == [72] * 3
    table = tmp_path / "wind" / "sites.csv"
    table.write_text(table.read_text().replace("synthetic02", "snythetic02"))
    with pytest.raises(digmm.InputError, match="no forecast for 'snythetic02'"):
        digmm.bid(tmp_path / "daily.toml", out=tmp_path / "bids", day="2024-03-02")
