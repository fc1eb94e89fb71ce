"""Totals beside their parts, and generation written as negative numbers."""

import numpy as np
import pandas as pd
import pytest

from mosaik_digmm.common.series import WindData
from mosaik_digmm.errors import DigmmWarning, InputError
from mosaik_digmm.reader.series import read_series
from mosaik_digmm.reader.wind import read_wind

HOURS = pd.date_range("2024-01-01", periods=40, freq="h", name="time", unit="ns")
SIZES = {"a": 10, "b": 40, "c": 25, "d": 3, "e": 90}
SITES = pd.DataFrame(np.random.default_rng(1).random((40, 5)), HOURS, list(SIZES)) * pd.Series(
    SIZES
)
ALL = SITES.sum(axis=1)


def long(frame):
    return frame.reset_index().melt("time", var_name="area", value_name="measured")


TOTALS = {
    "last": SITES.assign(x=ALL),
    "first": pd.concat([ALL.rename("x"), SITES], axis=1),
    "named": SITES.assign(Total=ALL),
    "only a unit": SITES.assign(MW=ALL),
    "rounded": SITES.assign(x=ALL).round(),
    "in another unit": SITES.assign(**{"x [GW]": ALL / 1000}),
    "of some": SITES.assign(x=SITES.a + SITES.c + SITES.d),
    "nested": SITES.assign(x=SITES.a + SITES.c, y=SITES.b + SITES.d + SITES.e, z=ALL),
    "with gaps": SITES.assign(x=ALL, b=SITES.b.mask(SITES.b > 30)),
    "with own use": (SITES - 1).assign(x=ALL - 5),
    "long": long(SITES.assign(x=ALL)),
}


@pytest.mark.parametrize("case", TOTALS)
def test_a_total_is_left_out(case):
    with pytest.warns(DigmmWarning, match="is the sum of 'a'.*left out|of 'b', 'd', 'e'"):
        assert list(read_series(TOTALS[case])) == list(SITES)


def test_a_total_in_a_chosen_column_of_a_long_table():
    with pytest.warns(DigmmWarning, match="'x' is the sum"):
        assert list(read_series(TOTALS["long"], columns=["measured"])) == list(SITES)


@pytest.mark.parametrize(
    "frame",
    [
        SITES.assign(twin=SITES.b),
        SITES.assign(twin=SITES.b, idle=0.0, off=0.0),
        SITES.assign(twin=SITES.e + 0.01 * SITES.a, tiny=0.001 * SITES.c),
        SITES.assign(near=(SITES.a + SITES.b) * 1.05),
        SITES.assign(a=1.0, b=2.0, c=3.0),
    ],
)
def test_sites_that_are_no_totals_stay(frame):
    assert list(read_series(frame)) == list(frame)


def test_scaled_copies_stay_unless_a_name_makes_one_the_total():
    copies = pd.DataFrame({"N1": SITES.a, "N2": 2 * SITES.a, "N3": 3 * SITES.a})
    with pytest.warns(DigmmWarning, match="If it is their total"):
        assert list(read_series(copies)) == ["N1", "N2", "N3"]
    assert read_wind(copies, copies + 0, {"N1": 10, "N2": 20, "N3": 30}).sites == list(copies)
    with pytest.warns(DigmmWarning, match="left out"):
        assert list(read_series(copies.rename(columns={"N3": "N"}))) == ["N1", "N2"]


def test_a_total_that_is_asked_for_stays():
    frame = SITES.assign(x=ALL)
    assert list(read_series(frame, columns=["x"])) == ["x"]
    assert list(read_series(frame, power=False)) == list(frame)
    with pytest.warns(DigmmWarning, match="counts their power twice"):
        assert "x" in read_wind(frame, frame + 0, SIZES | {"x": 168}).sites


def test_a_named_total_of_other_parts_is_asked_about():
    with pytest.raises(InputError, match="unclear which series are wind sites"):
        read_series(SITES.assign(Total=ALL + 50))


@pytest.mark.parametrize("ratings", [SIZES, None])
def test_negative_generation_is_refused(ratings):
    with pytest.raises(InputError, match=r"the actual table.*negative numbers at 'a'.*--sign"):
        read_wind(-SITES, SITES, ratings)
    with pytest.raises(InputError, match=r"the forecast table.*at 'd' "):
        read_wind(SITES, SITES.assign(d=-SITES.d), ratings)


@pytest.mark.parametrize("power", [-SITES, SITES.assign(d=-SITES.d)])
@pytest.mark.parametrize("forecast", [-SITES, SITES])
def test_the_sign_turns_what_is_negative(power, forecast):
    wind = read_wind(power, forecast, SIZES, sign="negative")
    pd.testing.assert_frame_equal(wind.actual_mw, SITES)
    pd.testing.assert_frame_equal(wind.forecast_mw, SITES)
    assert "sign turned" in wind.describe()


def test_own_use_is_no_negative_generation():
    power = SITES.assign(d=-0.02, a=SITES.a.where(SITES.a > 9, -0.05))
    assert read_wind(power, SITES.assign(a=power.a, d=0.0), SIZES).actual_mw["d"].max() == -0.02
    assert read_series(power)["d"].max() == -0.02
    assert read_series(-power, sign="negative")["d"].max() == -0.02


def test_negative_generation_warns_elsewhere(imported):
    with pytest.warns(DigmmWarning, match="--sign"):
        imported(-SITES)
    with pytest.warns(DigmmWarning, match='actual_mw.*sign="negative"'):
        WindData(-SITES, SITES, SIZES)
    with pytest.warns(DigmmWarning, match="no generation below 0"):
        read_series(SITES, sign="negative")
    assert read_series(-SITES, sign="positive").max(axis=None) < 0
    assert imported(-SITES, sign="negative")[0].min(axis=None) > 0
