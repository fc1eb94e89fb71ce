import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mosaik_digmm as digmm
from mosaik_digmm.common.clock import STEP_MINUTES, Clock, market_times

ZONES = ["Europe/Brussels", "America/New_York", "Australia/Lord_Howe", "Asia/Kolkata"]


@given(
    st.sampled_from(STEP_MINUTES),
    st.sampled_from(ZONES),
    st.sampled_from(["00:00", "11:00", "12:10", "23:30"]),
    st.sampled_from(["2024-03-08", "2024-03-28", "2024-04-04", "2024-10-24", "2024-10-31"]),
)
def test_a_gate_allows_what_pandas_says_has_ended_by_then(minutes, zone, gate, first_day):
    step = pd.Timedelta(minutes=minutes)
    times = pd.date_range(first_day, periods=6 * 24 * 60 // minutes, freq=step, tz=zone)
    times = times.tz_convert("UTC")
    clock = Clock(minutes, None, gate, zone, history_hours=30, start=times[0])
    days = times.tz_convert(zone).tz_localize(None).normalize()
    gates = (days - pd.Timedelta(days=1) + pd.Timedelta(f"{gate}:00")).tz_localize(zone)
    steps = range(len(times))
    due = np.array([clock.due(one) for one in steps])
    assert (due == (gates - times[0]) // step - 1).all()
    assert (clock.decision_times(steps) == gates).all()
    assert clock.first_step == np.flatnonzero(due >= 30 * 60 // minutes - 1)[0]
    assert (clock.dues(steps) == due).all()
    assert (np.array(steps)[1:] - due[:-1] - 1).max() <= clock.longest_lead
    for one in steps[: -24 * 60 // minutes : 7]:
        ahead = min((days[one + 1 :] == days[one]).sum(), 3 * 60 // minutes)
        assert clock.steps_ahead(range(one, one + 1)) == clock.steps_ahead(steps)[one] == ahead


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"step_minutes": 45}, "Give 5, 10, 15, 20, 30 or 60"),
        ({"lead_hours": 0.25}, "no whole number of 60-minute steps"),
        ({"gate": "11:00", "lead_hours": 24}, "Give one of the two"),
        ({"gate": "noon"}, "HH:MM"),
        ({"gate": "11:00", "market_zone": "Europe/Brusels"}, "Did you mean 'Europe/Brussels'"),
    ],
)
def test_settings_that_make_no_clock_are_explained(settings, message):
    with pytest.raises(digmm.InputError, match=message):
        digmm.Scheme({"a": 1.0}, **settings)


def test_a_gate_needs_the_time_and_for_zoned_data_a_zone():
    forecast, rating = digmm.synthetic_wind(1, 48).forecast_mw, {"synthetic01": 1.0}
    with pytest.raises(digmm.InputError, match="needs to know the time"):
        digmm.Scheme(rating, gate="11:00").step([0.5])
    with pytest.raises(digmm.InputError, match="Give market_zone"):
        digmm.Scheme(rating, gate="11:00").run(forecast.tz_localize("UTC"))
    with pytest.raises(digmm.InputError, match="Give their timezone"):
        digmm.Scheme(rating, gate="11:00", market_zone="Europe/Oslo").run(forecast)


def test_summer_time_goes_on_after_2037():
    shown = market_times(pd.DatetimeIndex(["2040-07-01 10:00Z"]), "Europe/Brussels")
    assert shown[0].hour == 12
