"""The prices on which the cheapest reserve is decided."""

import mosaik
import numpy as np
import pandas as pd
import pytest
from support import write_wind
from worlds import record

import mosaik_digmm as digmm
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.reserve.expectation import expected_prices

HOUR = pd.Timedelta(hours=1)
WIND = digmm.synthetic_wind(2, 24 * 8)
TIMES = WIND.actual_mw.index
SHORTFALL = pd.Series(np.random.default_rng(0).uniform(20, 300, len(TIMES)), TIMES, name="price")
CHEAPEST = digmm.ReserveRule(reliability="cheapest")


@pytest.mark.parametrize("timing", [{"lead_hours": 1.25}, {"lead_hours": None, "gate": "10:30"}])
def test_a_late_price_is_expected_at_its_mean_over_the_hours_that_have_ended(timing):
    rng, hours = np.random.default_rng(0), pd.date_range("2024-01-01", periods=24 * 40, freq="h")
    price = pd.Series(rng.uniform(0, 900, len(hours)), hours).mask(rng.random(len(hours)) < 0.1)
    clock, steps = Clock(15, start=hours[0] + HOUR / 4, **timing), range(0, 96 * 39)
    found = expected_prices(digmm.Prices(shortfall=price), clock, steps, [True, True])[2, 0]
    for step, decided in list(enumerate(clock.decision_times(steps)))[::37]:
        end = decided.floor("h")
        mean = price[end - 28 * 24 * HOUR : end - HOUR].mean()
        assert found[step] == pytest.approx(mean, nan_ok=True)


def reserve_up_mw(**prices):
    results = digmm.backtest(WIND, history_hours=72, rule=CHEAPEST, prices=digmm.Prices(**prices))
    return results.reserves.up_mw.to_numpy().reshape(-1, 2), results.prediction


def test_a_declared_forecast_is_read_for_its_step():
    found_mw, prediction = reserve_up_mw(shortfall=SHORTFALL, forecasts=["shortfall"])
    levels = 1 - 10 / SHORTFALL[prediction.hours].to_numpy()[:, None]
    np.testing.assert_allclose(found_mw, digmm.required_reserve(prediction.errors, levels)[0])
    with pytest.raises(digmm.InputError, match=r"'shortfal' is no price.*shortfall"):
        digmm.Prices(forecasts=["shortfal"])


def test_until_a_price_is_known_the_usual_reliability_holds():
    with pytest.warns(digmm.DigmmWarning, match="For 25 hours.*97.5 % in place of the cheapest"):
        found_mw, prediction = reserve_up_mw(shortfall=SHORTFALL[95:])
    usual_mw = digmm.required_reserve(prediction.errors)[0]
    np.testing.assert_allclose(found_mw[:25], usual_mw[:25])
    assert found_mw[25:].sum() < usual_mw[25:].sum()


def scenario(folder, prices, timing='gate = "11:00"'):
    write_wind(folder, WIND)
    SHORTFALL.to_csv(folder / "price.csv")
    (path := folder / "s.toml").write_text(
        f'[data]\nfolder = "."\n[scheme]\nhistory_hours = 72\n{timing}\n[prices]\n{prices}\n'
        '[reserve]\nreliability = "cheapest"\nblock_hours = 4\n'
    )
    return path


@pytest.mark.usefixtures("blank_plots")
def test_bids_need_no_shortfall_price_from_after_their_gate(tmp_path):
    path, day = scenario(tmp_path, 'shortfall = "price.csv"'), TIMES[-1].normalize()
    rule = digmm.ReserveRule(reliability="cheapest", block_hours=4)
    prices = digmm.Prices(shortfall=SHORTFALL)
    expected = digmm.backtest(WIND, gate="11:00", history_hours=72, rule=rule, prices=prices)
    SHORTFALL[: day - 14 * HOUR].to_csv(tmp_path / "price.csv")
    bids = digmm.bid(path, out=tmp_path / "bids", day=day.date())
    np.testing.assert_allclose(bids.reserves.up_mw, expected.reserves.up_mw[-48:], atol=1e-5)


def test_a_forecast_of_a_price_must_be_issued_by_its_decision(tmp_path):
    path = scenario(tmp_path, 'shortfall = "issued.csv"\nforecasts = ["shortfall"]')
    SHORTFALL.to_frame().assign(issue_time=TIMES - 20 * HOUR).to_csv(tmp_path / "issued.csv")
    with pytest.raises(digmm.InputError, match=r"shortfall for .* issued after its decision"):
        digmm.run_scenario(path)


@pytest.mark.parametrize("timing", [{"gate": "11:00"}, {"lead_hours": 6}])
def test_a_scheduler_wired_by_hand_expects_what_a_backtest_expects(timing, tmp_path):
    rule = {"reliability": "cheapest", "block_hours": 4}
    prices = digmm.Prices(shortfall_up=SHORTFALL)
    expected = digmm.backtest(
        WIND, history_hours=72, rule=digmm.ReserveRule(**rule), prices=prices, **timing
    )
    start = TIMES.get_loc(expected.prediction.hours[0])
    ((key, value),) = timing.items()
    path = scenario(tmp_path, 'shortfall_up = "price.csv"', f"{key} = {value!r}")
    with mosaik.World(digmm.sim_config(), time_resolution=3600, skip_greetings=True) as world:
        study = digmm.add_to_world(world, path)
        scheduler = world.start(
            "Reserve",
            start_time=TIMES[start].isoformat(),
            history_prices={"shortfall_up": SHORTFALL[:start].tolist()},
            **timing,
            **rule,
        )
        source = world.start("Wind")
        profile = source.Profile(values=SHORTFALL[start:].tolist())
        world.connect(profile, scheduler.Market(), ("value", "shortfall_up[1/MWh]"))
        attrs = ["distribution", "day_ahead"] if "gate" in timing else ["distribution"]
        for site, dwg in study.dwgs.items():
            world.connect(dwg, reserve := scheduler.Reserve(), *attrs)
            power = source.Profile(values=WIND.actual_mw[site][start:].tolist())
            world.connect(power, reserve, ("value", "P_actual[MW]"))
        world.connect(study.pool, pool := scheduler.PoolReserve(), *attrs)
        wanted = [([pool, study.pool_reserve], "total_cost")]
        costs = record(world, wanted, study.until)["total_cost"][-1]
    assert costs == pytest.approx([expected.summary["pool"]["cost"]] * 2)
