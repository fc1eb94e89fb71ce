import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.steps import averaged, held, issued_windows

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
