"""Series of instants, such as weather, that are coarser than the step."""

import numpy as np
import pandas as pd
import pytest

from mosaik_digmm.errors import DigmmWarning
from mosaik_digmm.reader.options import Options
from mosaik_digmm.reader.sites.reading import read_alone

START = pd.Timestamp("2024-01-20")


def speeds(hours, seed=0):
    times = START + pd.to_timedelta(list(hours), unit="h")
    values = np.random.default_rng(seed).uniform(2, 12, len(times))
    return pd.DataFrame({"a": values}, times.rename("time"))


def read(table, step_minutes=60):
    options = Options(interpolates=True, step_minutes=step_minutes)
    return read_alone(table, options, None, [], is_power=False, is_forecast=True).whole["a"]


def linear(table, times):
    hours = [(index - START) / pd.Timedelta(hours=1) for index in (times, table.index)]
    return np.interp(*hours, table["a"])


@pytest.mark.parametrize(
    ("hours", "step_minutes"),
    [
        (range(0, 24, 3), 60),
        (range(0, 12, 6), 30),
        (range(6), 15),
        (np.arange(0.5, 24, 3), 60),
        ([*range(6), *range(6, 24, 3), *range(24, 54, 6)], 60),
    ],
)
def test_values_lie_on_straight_lines(hours, step_minutes):
    table, step = speeds(hours), f"{step_minutes}min"
    found = read(table, step_minutes)
    assert list(found.index[[0, -1]]) == [table.index[0].ceil(step), table.index[-1].floor(step)]
    np.testing.assert_allclose(found, linear(table, found.index))


def test_each_issue_is_interpolated_by_itself():
    hours = np.array([*range(6), *range(6, 24, 3)])
    issues = {START + pd.Timedelta(hours=h): speeds(hours + h, seed=h) for h in (0, 6, 24)}
    found = read(pd.concat(issues, names=["issue_time"]))
    for issued, table in issues.items():
        assert len(found[issued]) == 22
        np.testing.assert_allclose(found[issued], linear(table, found[issued].index))


def test_lost_rows_and_fill_codes_are_not_bridged():
    table = speeds(range(0, 48, 3))
    assert np.flatnonzero(read(table.drop(table.index[2])).isna()).tolist() == [4, 5, 6, 7, 8]
    table.iloc[2] = -999
    with pytest.warns(DigmmWarning, match="code for no value"):
        assert np.flatnonzero(read(table).isna()).tolist() == [4, 5, 6, 7, 8]
    assert read(speeds([0, 1, 2, 5, 6])).isna().sum() == 2


def test_instants_half_a_day_apart_are_not_bridged():
    with pytest.warns(DigmmWarning, match="hours in between are missing"):
        assert read(speeds(range(0, 120, 12))).count() == 10
