"""Sun and load beside wind, all synthetic."""

import numpy as np
import pandas as pd
import pytest
from support import OWN_MODELS

import mosaik_digmm as digmm
from mosaik_digmm.network.masking import MaskedSum

KINDS = {"wind": "wind", "hill": "wind", "roof": "solar", "town": "load"}
RATINGS = dict.fromkeys(KINDS, 2.0)


def mixed(days, minutes=60):
    wind = digmm.synthetic_wind(4, 24 * days, seed=7, step_minutes=minutes)
    hour = np.arange(len(wind.actual_mw)) * minutes / 60
    daylight = 0.2 * np.sin(hour * np.pi / 24 / days)  # the days grow and shrink
    sun = np.maximum(daylight - np.cos(hour * np.pi / 12), 0) / 1.2
    frames = []
    for frame in (wind.forecast_mw, wind.actual_mw):
        frame = frame.set_axis(list(KINDS), axis=1)
        frame["roof"] = sun * (0.2 + 0.8 * frame["roof"])
        frame["town"] = 0.7 + 0.2 * np.sin(hour * np.pi / 12) + 0.3 * frame["town"]
        frames.append(2 * frame)
    return frames


def run(forecast, actual, **settings):
    found = digmm.Scheme(RATINGS, kinds=KINDS, **settings).run(forecast, actual)
    return found, forecast.loc[found.hours], actual.loc[found.hours]


@pytest.mark.parametrize("model", OWN_MODELS)
def test_load_above_its_forecast_calls_on_up_reserve_and_the_pool_is_the_net(model):
    forecast, actual = mixed(70)
    actual["town"] += 0.5  # always above its forecast, and mostly above its rating
    found, forecast, actual = run(forecast, actual, model=model)
    up, down = digmm.required_reserve(found.errors)
    assert (actual.town - forecast.town <= up[:, 3]).mean() > 0.94
    # The paper's floor on the variance is in p.u. of the whole range, which allows for reversal.
    assert down[:, 3].mean() < (0.2 if model == "paper" else 0.05) < 0.5 < up[:, 3].mean()
    net = [(mw.sum(axis=1) - 2 * mw.town).to_numpy() for mw in (forecast, actual)]
    formed = ~np.isnan(found.pool.forecast_mw)  # a calm night leaves too few secrets for a sum
    assert formed.mean() > 0.5 if model == "private" else formed.all()
    np.testing.assert_allclose(found.pool.forecast_mw[formed], net[0][formed], atol=1e-7)
    up, down = digmm.required_reserve(found.pool)
    assert ((net[0] - net[1] <= up) & (net[1] - net[0] <= down))[formed].mean() > 0.9


def test_solar_holds_nothing_in_the_dark_and_is_covered_at_dawn_as_at_noon():
    found, forecast, actual = run(*mixed(150, 30), step_minutes=30, gate="11:00")
    up, down = (mw[:, 2] for mw in digmm.required_reserve(found.errors))
    night = (found.hours.hour < 4) | (found.hours.hour > 20)
    assert (up[night].max(), down[night].max()) == (0, 0)
    outside = ~(actual.roof - forecast.roof).between(-up - 1e-9, down + 1e-9)
    assert outside[forecast.roof.between(1e-9, 0.1)].mean() < 0.07
    assert 0.02 < outside[forecast.roof > 0.5].mean() < 0.07


def test_a_dark_site_hides_nobody(monkeypatch):
    forecast, actual = (frame[["wind", "hill", "roof"]] for frame in mixed(5))
    calls, original = [], MaskedSum.__call__
    monkeypatch.setattr(MaskedSum, "__call__", lambda s, v: calls.append(v.any()) or original(s, v))
    settings = {"model": "private", "lead_hours": 24, "window_hours": 0}
    digmm.Scheme(dict.fromkeys(forecast, 2), kinds={"roof": "solar"}, **settings).run(
        forecast, actual
    )
    dark = (forecast.roof == 0) & (actual.roof.shift(24).fillna(0) == 0)
    # The sums of values come step by step, and then those for the pool's model.
    of_values, for_pool = (
        pd.Series(one[1::2], forecast.index) for one in np.split(np.array(calls), 2)
    )
    assert not (of_values | for_pool)[dark].any()
    assert of_values[forecast.roof > 0.01].all()


def test_kinds_survive_saving_and_mosaiks_plain_form_and_the_joint_draws(tmp_path):
    forecast, actual = mixed(12)
    scheme = digmm.Scheme(RATINGS, kinds=KINDS, history_hours=200)
    scheme.run(forecast[:-12], actual[:-12])
    scheme.save(tmp_path / "state")
    scheme = digmm.Scheme.load(tmp_path / "state")
    assert scheme.kinds == KINDS
    errors = scheme.step(forecast.iloc[-12]).errors
    for plain in (errors.to_dict(), errors.to_dicts()):
        again = digmm.ErrorDistribution.from_dict(plain)
        assert (again.quantile([[0], [0.3], [1]]) == errors.quantile([[0], [0.3], [1]])).all()
    drawn = scheme.step(forecast.iloc[-12], draws=500).scenarios_mw
    assert drawn[:, 3].mean() == pytest.approx(-forecast.town.iloc[-12], abs=0.2)
    with pytest.raises(digmm.InputError, match="Did you mean 'solar'"):
        digmm.Scheme(RATINGS, kinds={"roof": "sola"})
