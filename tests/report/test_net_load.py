"""A synthetic town whose roofs feed in more than it draws."""

import numpy as np
import pandas as pd
import pytest

import mosaik_digmm as digmm
from mosaik_digmm.report.bid_plot import plot_bands


def town(roofs_mw):
    rng, times = np.random.default_rng(0), pd.date_range("2024-04-01", periods=480, freq="h")
    sun = np.sin((times.hour.to_numpy() - 6) * np.pi / 12).clip(0)
    sun = sun * rng.uniform(0.8, 1, 20).repeat(24)
    forecast = pd.DataFrame(
        {"town": rng.normal(6, 0.1, 480) - roofs_mw * sun}, times.rename("time")
    )
    return forecast + rng.normal(0, 0.3, forecast.shape), forecast


def backtest(actual, forecast):
    wind = digmm.WindData(actual, forecast, {"town": 8.0}, kinds="load")
    return digmm.backtest(wind, history_hours=200)


def test_the_density_at_a_low_forecast_is_that_of_a_load_that_feeds_in():
    figure = digmm.plot_density(backtest(*town(12)))
    assert "Forecast -5" in figure.axes[0].get_title()


def test_a_bids_band_reaches_below_0(tmp_path):
    for name, frame in zip(("actual", "forecast"), town(12), strict=True):
        frame.to_csv(tmp_path / f"{name}.csv")
    (tmp_path / "sites.csv").write_text("site,capacity_mw,kind\ntown,8,load\n")
    scenario = tmp_path / "daily.toml"
    scenario.write_text('[data]\nfolder = "."\n[scheme]\ngate = "11:00"\nhistory_hours = 200\n')
    bids = digmm.bid(scenario, day="2024-04-20", out=tmp_path / "bids")
    band = plot_bands(bids).axes[1].patches[0].get_data()
    assert band.baseline.min() < -3
    np.testing.assert_allclose(band.baseline, bids.reserves.forecast_mw - bids.reserves.down_mw)


def test_feeding_in_beyond_the_rating_is_named():
    actual, forecast = town(12)
    actual.iloc[300], forecast.iloc[348] = -9.0, -9.0
    with pytest.warns(digmm.DigmmWarning, match="raise the rating"):
        suspects = backtest(actual, forecast).suspects
    assert list(suspects["first"]) == list(actual.index[[300, 348]])
    assert list(suspects["fault"]) == ["power above the rating", "forecast above the rating"]


@pytest.mark.filterwarnings("error")
def test_a_sign_that_was_given_is_not_doubted():
    actual, forecast = town(24)
    assert actual.town.mean() < 0
    sites = pd.DataFrame({"site": ["town"], "capacity_mw": [20.0], "kind": ["load"]})
    wind = digmm.read_wind(actual, forecast, sites, sign="positive")
    results = digmm.backtest(wind, history_hours=200)
    assert results.summary["warnings"] == []
    assert results.reserves.actual_mw.min() < -15
