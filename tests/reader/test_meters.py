"""Cumulative readings of energy meters."""

import numpy as np
import pandas as pd
import pytest

from mosaik_digmm.errors import DigmmWarning, InputError
from mosaik_digmm.reader.series import read_series
from mosaik_digmm.reader.wind import read_wind

POWER_MW = np.random.default_rng(3).uniform(0.5, 3, 48).round(3)


def meter(minutes=60, header="a [kWh]", first_kwh=730_000):
    kwh = np.repeat(POWER_MW, 60 // minutes) * 1000 * minutes / 60
    times = pd.date_range("2025-06-01", periods=len(kwh) + 1, freq=f"{minutes}min", name="time")
    return pd.DataFrame({header: first_kwh + np.append(0, kwh.cumsum())}, times)


@pytest.mark.parametrize("header", ["a [kWh]", "a"])
@pytest.mark.parametrize("first_kwh", [0, 730_000])
@pytest.mark.parametrize("minutes", [10, 60])
def test_a_meter_is_refused_and_its_remedies_work(header, first_kwh, minutes):
    readings = meter(minutes, header, first_kwh)
    if minutes < 60:  # no meter rises evenly within each hour
        readings += np.random.default_rng(0).uniform(0, 20, readings.shape) * (
            readings.index.minute.to_numpy()[:, None] > 0
        )
    with pytest.raises(InputError, match=r"cumulative reading.*--meter cumulative"):
        read_series(readings)
    found = read_series(readings, meter="cumulative", unit="kWh")
    assert found.index[0] == readings.index[0]
    np.testing.assert_allclose(found["a"], POWER_MW)
    assert read_series(readings, meter="interval", unit="kWh")["a"].iloc[-1] > 50


def test_a_name_shows_a_meter_of_a_few_rows():
    with pytest.raises(InputError, match="cumulative reading"):
        read_series(meter(header="Zählerstand [kWh]")[:3])


@pytest.mark.parametrize(
    "values", [POWER_MW[:8].cumsum(), 730 + POWER_MW[:12].cumsum(), np.arange(100.0), np.ones(50)]
)
def test_rising_power_is_no_meter(values):
    times = pd.date_range("2025-06-01", periods=len(values), freq="h")
    assert read_series(pd.DataFrame({"a [MWh]": values}, times))["a"].tolist() == list(values)


def test_a_straight_line_is_a_meter_only_if_it_begins_high():
    line = pd.Series(np.arange(49.0), meter().index)
    assert read_series((900 + line).to_frame("a"))["a"].iloc[0] == 900
    for header in ("a", "a [kWh]"):
        with pytest.raises(InputError, match="cumulative reading"):
            read_series((730_000 + 1000 * line).to_frame(header))


def test_readings_are_instants_even_where_stamps_mark_ends():
    found = read_series(meter(15), meter="cumulative", stamps="end", step_minutes=15)["a"]
    assert found.index[0] == pd.Timestamp("2025-06-01")
    np.testing.assert_allclose(found, np.repeat(POWER_MW, 4))


ROWS = np.arange(49)[:, None]
FAULTS = {
    "lost rows": (meter().drop(meter().index[10:12]), [9, 10, 11]),
    "blank": (meter().mask(ROWS == 10), [9, 10]),
    "logger's code": (meter().mask(ROWS == 10, -999), [9, 10]),
    "reset": (meter() - (ROWS >= 10) * meter().iloc[10, 0], [9]),
    "roll-over": ((meter() - meter().iloc[10, 0] + 5) % 1e6, [9]),
    "zeros": (meter(first_kwh=0).mask((ROWS >= 5) & (ROWS < 7), 0), [4, 5, 6]),
    "new meter": (meter() + (ROWS >= 10) * 5e5, [9]),
}


@pytest.mark.filterwarnings("ignore:.*logger's code")
@pytest.mark.parametrize("fault", FAULTS)
def test_faults_give_missing_steps(fault):
    readings, lost = FAULTS[fault]
    expected = POWER_MW.copy()
    expected[lost] = np.nan
    with pytest.warns(DigmmWarning, match="a gap, a reset or a jump"):
        np.testing.assert_allclose(read_series(readings, meter="cumulative")["a"], expected)


@pytest.mark.parametrize("in_one_table", [False, True])
def test_a_forecast_is_not_differenced(in_one_table):
    forecast = pd.DataFrame({"a forecast [MWh]": POWER_MW}, meter().index[:-1])
    given = (meter().join(forecast), None) if in_one_table else (meter(), forecast)
    wind = read_wind(*given, {"a": 3}, meter="cumulative")
    np.testing.assert_allclose(wind.actual_mw["a"][:48], POWER_MW)
    np.testing.assert_allclose(wind.forecast_mw["a"][:48], POWER_MW)
    assert "differences of cumulative readings" in wind.describe()


def test_what_is_no_meter_is_not_differenced():
    with pytest.raises(InputError, match="is in kW, and a cumulative reading is energy"):
        read_series(meter(header="a [kW]"), meter="cumulative")
    with pytest.raises(InputError, match="often falls"):
        read_series(meter().diff(), meter="cumulative")
