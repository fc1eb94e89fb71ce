import pandas as pd
import pytest

import mosaik_digmm as digmm

WIND = digmm.synthetic_wind(4, 50)


@pytest.mark.filterwarnings("ignore:No ratings")
@pytest.mark.parametrize(
    ("names", "listed"),
    [
        (["Park (A)", "Park (B)", "Park (C)", "Park (W)"], False),
        (["Park [A]", "Forecast Hill", "$x_$", "North"], True),
    ],
)
def test_a_sites_own_name_is_no_unit_and_no_role(names, listed):
    frames = [frame.set_axis(names, axis=1) for frame in (WIND.actual_mw, WIND.forecast_mw)]
    wind = digmm.read_wind(*frames, dict.fromkeys(names, 1.0) if listed else None)
    pd.testing.assert_frame_equal(
        wind.actual_mw, frames[0], check_names=False, check_freq=False, check_index_type=False
    )


def test_wind_data_built_by_hand_are_matched_by_name_and_hour():
    wind = digmm.WindData(WIND.actual_mw, WIND.forecast_mw.iloc[:, ::-1], WIND.rating_mw.to_dict())
    assert wind.forecast_mw.equals(WIND.forecast_mw)
    with pytest.raises(digmm.InputError, match="same gapless time stamps"):
        digmm.WindData(WIND.actual_mw[1:], WIND.forecast_mw[:-1], WIND.rating_mw)


def renamed(name, decimals):
    return [
        (20 * frame).round(decimals).set_axis(["north", name, "east", "west"], axis=1)
        for frame in (WIND.actual_mw, WIND.forecast_mw)
    ]


@pytest.mark.filterwarnings("ignore:No ratings")
@pytest.mark.parametrize("name", ["site", "time", "id", "offset", "dst"])
def test_varying_fractions_are_a_site_under_any_header(save, name):
    actual, forecast = renamed(name, 3)
    wind = digmm.read_wind(save(actual.to_csv()), forecast)
    assert wind.actual_mw.equals(actual)


@pytest.mark.parametrize("name", ["site", "time", "SP", "HE", "tz", "power"])
def test_listed_or_chosen_whole_numbers_are_a_site_under_any_header(save, name):
    actual, forecast = renamed(name, 0)
    path = save(actual.to_csv())
    assert digmm.read_wind(path, forecast, dict.fromkeys(actual, 20)).actual_mw.equals(actual)
    assert digmm.read_series(path, columns=[name]).iloc[:, 0].equals(actual[name])


def test_a_long_table_keeps_its_columns_beside_sites_of_the_same_names(save):
    rows = "".join(
        f"2024-01-01,{hour},{site},{hour + 1}\n" for hour in (0, 1) for site in ("hour", "site")
    )
    paths = [save(f"date,hour,site,mw\n{rows}", name) for name in ("a.csv", "f.csv")]
    wind = digmm.read_wind(*paths, {"hour": 2, "site": 2})
    assert wind.actual_mw.to_dict("list") == {"hour": [1, 2], "site": [1, 2]}


def test_a_letter_under_a_title_with_commas_is_no_unit(save):
    path = save("Wind, hourly, north coast\ntime,A,B\n2024-01-01 00:00,1,2\n")
    assert list(digmm.read_series(path)) == ["A", "B"]
