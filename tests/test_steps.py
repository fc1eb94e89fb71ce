import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mosaik_digmm.common.clock import HOUR, Clock
from mosaik_digmm.common.steps import averaged, held, issued_windows
from mosaik_digmm.common.time_series import TimeSeries, on_steps
from mosaik_digmm.errors import InputError

QUARTER = pd.Timedelta(minutes=15)
TIMES = pd.date_range("2025-09-30", periods=96, freq=QUARTER)


def test_a_series_is_held_only_where_it_is_coarser():
    given = pd.DataFrame({"price": range(96)}, TIMES).iloc[[*range(0, 48, 4), *range(48, 96)]]
    found = held(given.drop(TIMES[[20, 60, 62, 63]]), QUARTER).price
    expected = [n - n % 4 for n in range(48) if n // 4 != 5]
    assert found.tolist() == expected + [n for n in range(48, 96) if n not in (60, 62, 63)]
    assert held(given[:12], QUARTER).index.equals(TIMES[:48])


@given(st.integers(0, 1000))
def test_stamps_and_seconds_are_averaged_as_pandas_does_and_held_alike(seed):
    rng = np.random.default_rng(seed)
    stamped = pd.DataFrame({"a": rng.random(96)}, TIMES)
    counted = stamped.set_axis(TIMES.as_unit("s").asi8)
    rows = np.sort(rng.choice(96, 40, replace=False))
    expected = stamped.iloc[rows].resample("h").mean().dropna()
    np.testing.assert_allclose(averaged(stamped.iloc[rows], 4 * QUARTER, TIMES[0]), expected)
    np.testing.assert_allclose(averaged(counted.iloc[rows], 3600, 0), expected)
    one, other = held(stamped.iloc[rows], QUARTER), held(counted.iloc[rows], 900)
    assert one.set_axis(one.index.as_unit("s").asi8).equals(other)


@given(st.integers(0, 1000), st.sampled_from([0.25, 2, None]))
def test_each_window_is_from_the_newest_issue_by_its_decision(seed, lead):
    rng = np.random.default_rng(seed)
    issued = TIMES[0] + pd.to_timedelta(np.unique(rng.integers(-120, 96, 8)) * 15, "min")
    index = pd.MultiIndex.from_product([issued, TIMES], names=["issue_time", "time"])
    issues = pd.DataFrame(rng.random((len(index), 2)), index).sample(frac=0.5, random_state=seed)
    issues = issues.mask(rng.random(issues.shape) < 0.2)
    clock = Clock(15, lead, None if lead else "11:00", window_hours=1, start=TIMES[0])
    found = issued_windows(issues, clock, range(96))
    for step in rng.integers(96, size=5):
        decided = (
            TIMES[step] - pd.Timedelta(hours=lead) if lead else pd.Timestamp("2025-09-29 11:00")
        )
        known = issues[issues.index.get_level_values(0) <= decided].sort_index()
        window = pd.date_range(TIMES[step], periods=5, freq=QUARTER)
        np.testing.assert_array_equal(found[step].T, known.groupby("time").last().reindex(window))


@given(
    st.integers(0, 1000),
    st.sampled_from([1, 10, 15, 60, 240]),
    st.sampled_from([5, 15, 20, 60]),
    st.sampled_from([0, 7, 30]),
)
def test_a_step_has_the_mean_of_its_known_minutes(seed, spacing, step, early):
    rng = np.random.default_rng(seed)
    minutes = pd.date_range(TIMES[0] - pd.Timedelta(minutes=early), periods=960, freq="min")
    values = rng.random(960 // spacing)
    values[rng.integers(len(values))] = np.nan
    by_minute = pd.Series(values.repeat(spacing), minutes)
    expected = by_minute[TIMES[0] :].resample(f"{step}min").mean().dropna()
    series = TimeSeries(by_minute[::spacing].to_frame(), "It")
    found = series.on_steps(expected.index, pd.Timedelta(minutes=step))
    np.testing.assert_allclose(found.values[:, 0], expected)


def test_a_series_may_change_its_spacing_or_be_stamped_by_the_second():
    given = pd.Series(range(96), TIMES).iloc[[*range(0, 48, 4), *range(48, 96)]]
    expected = [n - n % 4 for n in range(48)] + list(range(48, 96))
    assert on_steps(given, TIMES, "It").tolist() == expected
    fine = pd.Series(range(900), pd.date_range(TIMES[0], periods=900, freq="4s"))
    np.testing.assert_allclose(on_steps(fine, TIMES[:4], "It"), fine.resample(QUARTER).mean())


@pytest.mark.parametrize(
    ("fill", "expected"), [("previous", [0, 4, 4, 4]), ("linear", [3, 4, 5, 6]), (9, [9, 4, 9, 9])]
)
def test_a_gap_is_filled_as_told_from_values_outside_the_run_too(fill, expected):
    hours = pd.date_range("2025", periods=9, freq="h", tz="UTC")
    sparse = pd.Series([0, 4, 8], hours[::4].tz_convert("Europe/Berlin"))
    assert on_steps(sparse, hours[3:7], "It", fill).tolist() == expected
    with pytest.raises(InputError, match="It has no value for 2026-01-01 00:00"):
        on_steps(sparse, hours.shift(365, "D"), "It", fill)


def test_missing_rows_are_refused_however_evenly_they_lie():
    hours = pd.date_range("2025", periods=24, freq="h")
    with pytest.raises(InputError, match=r"no value for 2025-01-01 13:00.* Or fill it"):
        on_steps(pd.Series(1.0, hours.drop(hours[13::2])), hours, "It", remedy=" Or fill it.")


def test_the_calendar_keeps_weekday_and_hour_and_prefers_the_runs_own_year():
    stamps = pd.date_range("2019-01-01", "2020-01-10", freq="h")
    series = TimeSeries(pd.DataFrame(stamps.strftime("%y%m%d%H").astype(int), stamps), "It")
    times = pd.DatetimeIndex(["2020-01-05 07:00", "2020-02-29 13:00", "2020-12-31 23:00"])
    laid = series.on_steps(times, HOUR, any_year=True)
    assert laid.values[:, 0].tolist() == [20010507, 19030213, 20010223]
    assert laid.other_years == [2019, 2020]
    with pytest.raises(InputError, match="no value for 2020-02-29 13:00"):
        series.on_steps(times, HOUR)
