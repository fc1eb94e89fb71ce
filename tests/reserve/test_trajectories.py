"""Paths, the storage that they call for, their reduction and the hand-over to PyPSA."""

import functools
import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from support import ROOT, first_hours, real_wind, with_gaps
from worlds import mixed

import mosaik_digmm as digmm
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.scheme.trajectories.schaake_shuffle import SchaakeShuffle

GATE = {"gate": "11:00", "market_zone": "Europe/Brussels", "history_hours": 100, "model": "bins"}


def uniform(steps, sites):
    shape = steps, sites
    return digmm.ErrorDistribution(np.full(shape, 5.0), 10.0, np.tile([-4, 4], (*shape, 1)), [0, 1])


@pytest.mark.parametrize(("memory", "tie"), [(0.85, 0.8), (0.5, 0.1)])
def test_paths_learn_a_known_dependence_and_keep_every_margin(memory, tie):
    shocks = np.random.default_rng(0).multivariate_normal([0, 0], [[1, tie], [tie, 1]], 24 * 140)
    power_mw = 1 + 8 * stats.norm.cdf(
        signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, 0)
    )
    dues = np.arange(len(shocks)) - 24
    trajectories_mw = SchaakeShuffle(2, Clock()).advance(
        0, uniform(*shocks.shape), power_mw, dues, 100
    )[-1000:]
    scores = stats.norm.ppf((trajectories_mw - 1) / 8)
    assert np.mean(scores[1:] * scores[:-1]) == pytest.approx(memory, abs=0.06)
    assert np.mean(scores[..., 0] * scores[..., 1]) == pytest.approx(tie, abs=0.08)
    levels = np.sort((trajectories_mw - 1) / 8, axis=1)
    assert (np.floor(100 * levels) == np.arange(100)[:, None]).all()


def test_days_of_real_wind_are_believable_and_a_store_holds_as_promised():
    benchmark = runpy.run_path(ROOT / "benchmarks" / "benchmark_paths.py")
    found = benchmark["figures"](first_hours(real_wind(), 24 * 200))
    for trait in benchmark["TRAITS"]:
        assert 0.8 <= found[f"{trait} cover"] <= 0.97
        assert found[f"{trait} ratio"] == pytest.approx(1, abs=0.2)
    assert max(value for name, value in found.items() if "/" in name) < 1
    assert 0.92 <= found["stand_alone up"] <= 0.98
    assert 0.92 <= found["stand_alone down"] <= 0.98


@functools.cache
def over_the_clock_change():
    """Wind, sun and load in half-hours, with gaps, up to 2024-04-01."""
    wind = with_gaps(digmm.synthetic_wind(3, 24 * 14, rating_mw=3.0, step_minutes=30), 0.01)
    times = pd.date_range(
        "2024-03-18 23:00Z", periods=len(wind.actual_mw), freq="30min", name="time"
    )
    frames = (frame.set_axis(times) for frame in (wind.actual_mw, wind.forecast_mw.ffill().bfill()))
    wind = replace(mixed(digmm.WindData(*frames, wind.rating_mw), 400), curtailed=None)
    return wind, digmm.backtest(wind, **GATE, export_draws=100)


def test_daily_use_gives_the_backtests_scenarios_and_storage(tmp_path):
    wind, results = over_the_clock_change()
    scheme, path = (
        digmm.Scheme(wind.rating_mw, step_minutes=30, kinds=wind.kinds, **GATE),
        tmp_path / "s",
    )
    scheme.save(path)
    lengths, until_gate = [], None
    for day in pd.date_range("2024-03-25", "2024-04-01", tz="Europe/Brussels"):
        scheme, gate = (
            digmm.Scheme.load(path),
            day - pd.DateOffset(days=1) + pd.DateOffset(hours=11),
        )
        since, until_gate = until_gate, gate - pd.Timedelta(minutes=30)
        found = scheme.run(
            wind.forecast_mw,
            wind.actual_mw[since:until_gate],
            until=day + pd.DateOffset(days=1),
            rating_mw=wind.rating_series_mw,
            draws=100,
        )
        scheme.save(path)
        rows = results.prediction.hours.get_indexer(found.hours)
        np.testing.assert_array_equal(found.scenarios_mw, results.prediction.scenarios_mw[rows])
        lengths.append(len(rows))
    assert lengths[-2:] == [46, 48]
    stored = results.storage[results.storage.time == day].reset_index()
    pd.testing.assert_frame_equal(digmm.required_storage(found), stored.iloc[:, 2:6])
    assert (found.scenarios_mw[:8, :, 1] == 0).all(), "no sun at night"
    assert (found.scenarios_mw[..., 2] <= 0).all(), "a load is negative infeed"


def test_the_storage_is_that_of_a_store_stepped_by_hand():
    wind, results = over_the_clock_change()
    day, rows = pd.Timestamp("2024-03-31", tz="Europe/Brussels"), results.prediction.hours
    found = results.prediction.at(slice(rows.get_loc(day), rows.get_loc(day) + 46))
    pool = results.storage.query("time == @day and arrangement == 'pool'").iloc[0]

    def lasts(charge_mwh, infeed_mw):
        for error_mw in np.nansum(infeed_mw - found.errors.forecast_mw, axis=1):
            if (charge_mwh := charge_mwh + error_mw / 2) < -1e-9:
                return False
        return True

    assert sum(lasts(pool.up_mwh, path) for path in found.scenarios_mw.swapaxes(0, 1)) == 95
    infeed_mw = found.errors.infeed_mw(wind.actual_mw.loc[found.hours])
    assert [lasts(pool.needed_up_mwh + more, infeed_mw) for more in (0, -1e-3)] == [True, False]
    blocks = digmm.backtest(wind, **GATE, rule=digmm.ReserveRule(storage_hours=4))
    assert set(blocks.storage.time.dt.tz_convert("Europe/Brussels").dt.hour) == set(range(0, 24, 4))
    assert (
        blocks.summary["storage"]["pool"]["up_mwh"] < results.summary["storage"]["pool"]["up_mwh"]
    )


def test_a_site_that_joins_or_leaves_keeps_the_others_paths():
    wind = digmm.synthetic_wind(3, 300)
    both = [digmm.Scheme(wind.rating_mw, model="alone", history_hours=100) for _ in range(2)]
    for scheme in both:
        scheme.run(wind.forecast_mw, wind.actual_mw)
    both[1].add_site("new", 1.0)
    both[1].remove_site("new")
    same = [scheme.step([0.5] * 3, draws=100).scenarios_mw for scheme in both]
    np.testing.assert_array_equal(*same)
    both[1].add_site("new", 1.0)
    ties = stats.spearmanr(both[1].step([0.5] * 4, draws=200).scenarios_mw).statistic
    assert 0.1 < ties[0, 3] < 0.95


def a_day():
    return over_the_clock_change()[1].prediction.at(slice(-50, -2))


@given(st.integers(3, 40))
def test_a_reduction_keeps_the_mean_the_tails_and_the_bounds(count):
    day = a_day()
    few, lost = digmm.reduce_scenarios(day, count)
    assert few.scenarios_mw.shape == (48, count, 3)
    assert (few.weights.sum(), few.weights.min() > 0) == (pytest.approx(1), True)
    np.testing.assert_allclose(
        few.weights @ few.scenarios_mw, day.scenarios_mw.mean(axis=1), atol=1e-9
    )
    assert (few.scenarios_mw >= day.errors.lowest_mw[:, None] - 1e-12).all()
    assert (few.scenarios_mw <= day.errors.highest_mw[:, None] + 1e-12).all()
    energy_mwh = np.sort(day.scenarios_mw.sum(axis=(0, 2)) / 2)
    assert lost.loc["energy_lowest_5_percent_mwh"].tolist() == pytest.approx(
        [energy_mwh[:5].mean()] * 2, abs=0.02
    )
    assert lost.full["energy_spread_mwh"] == pytest.approx(energy_mwh.std())


def test_the_tables_for_pypsa_hold_generators_loads_and_reserve():
    few = digmm.reduce_scenarios(a_day(), 4)[0]
    tables = digmm.to_pypsa(few, 0.99)
    assert (tables.snapshots.tz, tables.snapshot_hours) == (None, 0.5)
    assert tables.snapshots[0] == few.hours[0].tz_convert(None)
    net_mw = (tables.p_max_pu["s2"] * tables.p_nom).sum(axis=1) - tables.p_set["s2"].sum(axis=1)
    np.testing.assert_allclose(net_mw, few.scenarios_mw[:, 2].sum(axis=1))
    pool_mw, median_mw = (digmm.required_reserve(few.pool, level)[0] for level in (0.99, 0.5))
    alone_mw = digmm.required_reserve(few.errors, 0.99)[0].sum(axis=1)
    np.testing.assert_allclose(tables.reserve.up_mw, alone_mw.clip(median_mw, pool_mw))


def test_what_has_no_or_too_few_paths_is_refused():
    day = a_day()
    gap = day.scenarios_mw.copy()
    gap[3, :, 1] = np.nan
    for call, message in (
        (lambda: digmm.required_storage(replace(day, scenarios_mw=None)), "Give draws"),
        (lambda: digmm.required_storage(day.at(0)), "a block or a day"),
        (lambda: digmm.required_storage(day, 0.999), "Draw 5,000 or more"),
        (lambda: digmm.reduce_scenarios(day, 2), "at least 3"),
        (lambda: digmm.to_pypsa(replace(day, scenarios_mw=gap)), "'synthetic02' has no forecast"),
    ):
        with pytest.raises(digmm.InputError, match=message):
            call()


@pytest.mark.filterwarnings("ignore:::pypsa", "ignore:::linopy")
@pytest.mark.slow
def test_days_are_scheduled_in_pypsa_and_settled():
    example = runpy.run_path(ROOT / "examples" / "pypsa_schedule.py")
    earnings = example["settle"](first_hours(real_wind(), 24 * 45), days=2, learning_days=43)
    assert earnings.shape == (2, 4)
    assert (earnings.idxmax(axis=1) == "perfect foresight").all()
    assert (earnings > 0).any(axis=None)


def test_a_store_is_sized_only_for_periods_that_are_known_when_they_begin():
    wind, timing = digmm.synthetic_wind(2, 160), {"model": "bins", "history_hours": 100}
    assert digmm.backtest(wind, lead_hours=5, **timing).summary["storage"]["hours"] == 4
    with pytest.raises(digmm.InputError, match="Lower storage_hours"):
        digmm.backtest(wind, lead_hours=5, rule=digmm.ReserveRule(storage_hours=6), **timing)
