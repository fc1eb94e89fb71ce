"""What every model must do at every step and timing."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import OWN_MODELS, inside_band, predict, with_gaps

import mosaik_digmm as digmm
from mosaik_digmm.common.clock import STEP_MINUTES

ZONE = "Europe/Brussels"
GATE = {"gate": "11:00", "market_zone": ZONE, "history_hours": 30}
DAYS = {"2024-03-31": 23, "2024-10-27": 25}
HOUR, DAY = pd.Timedelta(hours=1), pd.DateOffset(days=1)


def wind_around(day, minutes):
    wind = digmm.synthetic_wind(3, 24 * 7, seed=1, step_minutes=minutes)
    start = pd.Timestamp(day, tz="UTC") - 4 * DAY
    index = (start + (wind.actual_mw.index - wind.actual_mw.index[0])).tz_convert(ZONE)
    frames = (frame.set_axis(index) for frame in (wind.actual_mw, wind.forecast_mw))
    return digmm.WindData(*frames, wind.rating_mw)


def gate_of(day):
    return (pd.Timestamp(day) - DAY + 11 * HOUR).tz_localize(ZONE)


def flipped(frame, since):
    return frame.mask(np.broadcast_to((frame.index >= since)[:, None], frame.shape), 1 - frame)


def first_difference(one, other, atol=0):
    knots = [
        np.dstack([p.errors.knots_mw, p.pool.knots_mw[:, None].repeat(3, 1)]) for p in (one, other)
    ]
    same = np.isclose(*knots, rtol=0, atol=atol, equal_nan=True).all(axis=(1, 2))
    return min(one.hours[~same], default=None)


def with_issues(wind, offsets_hours):
    """Each local day's forecast, issued so many hours after the gate, a little higher each time."""
    gates = pd.DatetimeIndex([gate_of(day) for day in wind.forecast_mw.index.date])
    return pd.concat(
        (wind.forecast_mw + 0.01 * rank).assign(issue_time=gates + hours * HOUR)
        for rank, hours in enumerate(offsets_hours)
    )


@pytest.mark.parametrize("model", OWN_MODELS)
@pytest.mark.parametrize(("day", "minutes"), list(zip(DAYS, (15, 60), strict=True)))
def test_nothing_from_after_the_gate_changes_the_day(model, day, minutes):
    wind, settings = wind_around(day, minutes), GATE | {"model": model, "step_minutes": minutes}
    plain, end = predict(wind, **settings), pd.Timestamp(day, tz=ZONE) + DAY
    assert (plain.hours.strftime("%F") == day).sum() == DAYS[day] * 60 // minutes

    power = flipped(wind.actual_mw, gate_of(day))
    changed = first_difference(plain, predict(replace(wind, actual_mw=power), **settings))
    assert changed == (None if model in ("marginal", "bins") else end)
    forecast = flipped(wind.forecast_mw, end)
    assert first_difference(plain, predict(replace(wind, forecast_mw=forecast), **settings)) == end

    scheme = digmm.Scheme(wind.rating_mw, **settings)
    issued = scheme.run(with_issues(wind, [0, 0.01, 7]), wind.actual_mw)
    assert first_difference(plain, issued) is None


@pytest.mark.parametrize("minutes", STEP_MINUTES)
def test_the_last_step_before_the_gate_and_the_lead_is_used(minutes):
    day, step = "2024-10-27", pd.Timedelta(minutes=minutes)
    wind = wind_around(day, minutes)
    other = replace(wind, actual_mw=flipped(wind.actual_mw, gate_of(day) - step))
    for timing, expected in (
        (GATE, pd.Timestamp(day, tz=ZONE)),
        ({"lead_hours": minutes / 60, "history_hours": 30}, gate_of(day)),
        ({"lead_hours": 3, "history_hours": 30}, gate_of(day) - step + 3 * HOUR),
    ):
        found = (predict(one, step_minutes=minutes, **timing) for one in (wind, other))
        assert first_difference(*found) == expected


@pytest.mark.parametrize("model", OWN_MODELS)
@pytest.mark.parametrize("day", DAYS)
def test_daily_use_behind_a_gate_equals_the_backtest(model, day, tmp_path):
    wind, path = with_gaps(wind_around(day, 15), 0.02), tmp_path / "state.digmm"
    whole = digmm.backtest(wind, model=model, quantiles=[], **GATE).prediction
    forecast, power = wind.forecast_mw, wind.actual_mw
    days = [f"{one:%F}" for one in pd.date_range(pd.Timestamp(day) - DAY, periods=3)]
    scheme = digmm.Scheme(wind.rating_mw, model=model, step_minutes=15, **GATE)
    scheme.run(forecast.loc[: days[0]], power[power.index < gate_of(days[0])])
    for today, tomorrow in itertools.pairwise(days):
        scheme.save(path)
        scheme = digmm.Scheme.load(path)
        measured = power[(power.index >= gate_of(today)) & (power.index < gate_of(tomorrow))]
        found = scheme.run(forecast.loc[tomorrow], measured)
        assert found.hours.equals(forecast.loc[tomorrow].index)
        rows = whole.hours.get_indexer(found.hours)
        assert first_difference(found, whole.at(slice(rows[0], rows[-1] + 1)), 1e-8) is None


def test_forecasts_beyond_tomorrow_are_not_used_up_in_silence():
    wind, day = wind_around("2024-03-31", 60), "2024-03-30"
    power = wind.actual_mw[wind.actual_mw.index < gate_of(day)]
    scheme = digmm.Scheme(wind.rating_mw, **GATE)
    scheme.run(wind.forecast_mw, power, until="2024-03-29")
    assert len(scheme.run(wind.forecast_mw, power, until="2024-03-31").hours) == 48
    with pytest.warns(digmm.DigmmWarning, match="give its end as until"):
        scheme.run(wind.forecast_mw, power)


@pytest.mark.parametrize("timing", [{"gate": "11:00"}, {"lead_hours": 0.25}])
def test_quarter_hours_are_covered_as_promised(timing):
    wind = digmm.synthetic_wind(4, 1700, seed=2, step_minutes=15)
    inside = inside_band(wind, predict(wind, step_minutes=15, **timing))
    assert 0.94 < inside.mean() < 0.98


def test_an_hourly_forecast_is_held_and_hourly_power_is_refused():
    wind, settings = wind_around("2024-03-31", 15), GATE | {"step_minutes": 15}
    hourly = wind.forecast_mw[::4]
    with pytest.warns(digmm.DigmmWarning, match="held until the next"):
        found = digmm.Scheme(wind.rating_mw, **settings).run(hourly, wind.actual_mw)
    spelt_out = replace(wind, forecast_mw=hourly.reindex(wind.actual_mw.index).ffill())
    assert first_difference(found, predict(spelt_out, **settings)) is None
    with pytest.raises(digmm.InputError, match="a row every 60 minutes"):
        digmm.Scheme(wind.rating_mw, **settings).run(wind.forecast_mw, wind.actual_mw[::4])


def test_states_with_different_steps_do_not_mix(tmp_path):
    for minutes, site in ((15, "a"), (60, "b")):
        digmm.Scheme({"a": 1, "b": 1}, step_minutes=minutes).save(tmp_path / site, site)
    with pytest.raises(digmm.InputError, match="saved with step_minutes = 60, not 15"):
        digmm.Scheme.load(tmp_path / "a", tmp_path / "b")
