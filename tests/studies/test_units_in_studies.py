"""Whole series in another unit or sign, on synthetic data."""

import numpy as np
import pytest
from support import write_wind

import mosaik_digmm as digmm
from mosaik_digmm.common.unit_evidence import require_mw

pytestmark = pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
WIND = digmm.synthetic_wind(3, 500, seed=1, rating_mw=2.0)
SITE = WIND.sites[1]


def with_factors(power=1, forecast=1, rating=1):
    """On the second site."""
    return digmm.WindData(
        WIND.actual_mw * [1, power, 1],
        WIND.forecast_mw * [1, forecast, 1],
        WIND.rating_mw * [1, rating, 1],
    )


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ({"power": 1e3}, "power of '{}' is typically .* far above"),
        ({"forecast": 1e3}, "forecast of '{}' is typically .* far above"),
        ({"rating": 1e-3}, "power of '{}' is typically .* far above"),
        ({"power": 1e-3}, "power of '{}' never passes"),
        ({"forecast": 1e-3}, "forecast of '{}' never passes"),
        ({"rating": 1e3}, "power of '{}' never passes"),
        ({"power": -1}, "power of '{}' is written as negative"),
        ({"forecast": -1}, "forecast of '{}' is written as negative"),
    ],
)
def test_a_backtest_refuses_them(factors, message):
    with pytest.raises(digmm.InputError, match=message.format(SITE)):
        digmm.backtest(with_factors(**factors), history_hours=200)


@pytest.mark.parametrize("study", [digmm.run_scenario, digmm.hosting])
def test_scenarios_refuse_them(tmp_path, study):
    write_wind(tmp_path / "wind", with_factors(power=1e3))
    (tmp_path / "s.toml").write_text(
        '[data]\nfolder = "wind"\n[scheme]\nhistory_hours = 200\n'
        '[grid]\nnetwork = "create_cigre_network_mv"\nbuses = [5, 9, 14]\n'
    )
    with pytest.raises(digmm.InputError, match=f"power of '{SITE}' is typically"):
        study(tmp_path / "s.toml")


def test_a_pilot_plant_is_judged_by_the_rating_in_force():
    ratings_mw = 0 * WIND.actual_mw + WIND.rating_mw
    ratings_mw.iloc[-24:] *= 1000
    wind = digmm.WindData(
        WIND.actual_mw, WIND.forecast_mw, WIND.rating_mw, rating_series_mw=ratings_mw
    )
    assert require_mw(wind, wind.sites, screen=True) is None


def test_a_small_site_is_believed_without_the_screen():
    results = digmm.backtest(with_factors(rating=1e3), history_hours=200, screen=False)
    assert results.summary["rating_mw"][SITE] == 2000


@pytest.mark.parametrize("fault", ["standstill", "fill values", "a week in kW", "calm days"])
def test_faults_of_single_steps_and_stops_are_left_to_the_screen(fault):
    power_mw, forecast_mw = WIND.actual_mw.copy(), WIND.forecast_mw.copy()
    if fault == "standstill":
        power_mw[SITE] = np.random.default_rng(0).normal(0, 5e-4, len(power_mw))
    elif fault == "fill values":
        power_mw.iloc[:400, 1] = -999
    elif fault == "a week in kW":
        power_mw.iloc[-168:, 1] *= 1000
    else:
        power_mw, forecast_mw = power_mw[:120] / 1000, forecast_mw[:120] / 1000
    wind = digmm.WindData(power_mw, forecast_mw, WIND.rating_mw)
    assert require_mw(wind, wind.sites, screen=True) is None
