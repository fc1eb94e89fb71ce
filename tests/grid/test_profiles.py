import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import BUSES, CABLE, at_hour, forked, hour_in_2016, readings, solved

import mosaik_digmm as digmm
from mosaik_digmm.common.time_series import TimeSeries

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

WIND_MW = [2.0, 1.0]
DAY = pd.date_range("2021-06-01", periods=24, freq="h")


def assert_same_voltages(feeder, time, net):
    margins = digmm.GridRisk(feeder).margins([WIND_MW], 0.8, time)[0]
    vm, _ = readings(solved(net, WIND_MW, load_scale=0.8))
    np.testing.assert_allclose((margins[:6] + 1) * 1.05, vm, atol=1e-6)


@pytest.mark.parametrize(
    ("time", "hour"),
    [
        ("2016-07-05 12:00", "05.07.2016 12"),
        ("2023-07-05 12:00", "06.07.2016 12"),  # both are Wednesdays
        ("2023-07-05 10:00Z", "06.07.2016 12"),
        ("2045-07-05 10:00Z", "06.07.2016 12"),
        ("2021-03-27 11:00Z", "26.03.2016 12"),  # the Saturdays before summer time
        ("2020-01-01 12:00", "06.01.2016 12"),  # the nearest Wednesday is in 2015
    ],
)
def test_the_networks_own_profiles_drive_loads_generators_and_storage(time, hour):
    net = forked(profiles=True)
    assert_same_voltages(digmm.Feeder(net, BUSES, follow_fleet=[]), time, at_hour(net, hour))


@pytest.mark.parametrize("year", range(2017, 2025))
def test_every_day_of_another_year_keeps_its_weekday_and_season(year):
    stamps = pd.date_range("2016-01-01", "2016-12-31 23:00", freq="h")
    profile = pd.DataFrame({"weekday": stamps.weekday, "day": stamps.dayofyear}, stamps)
    times = pd.date_range(f"{year}-01-01", f"{year}-12-31 23:00", freq="h")
    laid = TimeSeries(profile, "It").on_steps(times, pd.Timedelta(hours=1), any_year=True)
    assert (laid.values[:, 0] == times.weekday).all()
    assert np.abs(laid.values[:, 1] - times.dayofyear).max() <= 7


@pytest.mark.parametrize(
    ("year", "kinds", "following_mw"),
    [
        (2016, ("wind", "wind"), {}),
        (2021, ("wind", "wind"), {0: 1.5 * 3 / 10}),
        (2021, ("wind", "solar"), {0: 1.5 * 2 / 4, 1: 1.0 * 1 / 6}),
        (2021, ("solar", "solar"), {1: 1.0 * 3 / 10}),
    ],
)
def test_generators_follow_the_fleet_where_their_profiles_are_from_another_year(
    year, kinds, following_mw
):
    net, time = forked(profiles=True), pd.Timestamp(year, 6, 1, 12)
    kinds = dict(zip(BUSES, kinds, strict=True))
    feeder = digmm.Feeder(net, BUSES, rating_mw={"a": 4.0, "b": 6.0}, kinds=kinds)
    net = at_hour(net, hour_in_2016(time))
    for index, p_mw in following_mw.items():
        net.sgen.loc[index, "p_mw"] = p_mw
    assert_same_voltages(feeder, time, net)


def test_generators_that_follow_the_fleet_keep_to_their_rating():
    net, time = forked(profiles=True), pd.Timestamp(2021, 6, 1, 12)
    feeder = digmm.Feeder(net, BUSES, rating_mw={"a": 1.8, "b": 0.9})  # they feed in 2 and 1 MW
    net = at_hour(net, hour_in_2016(time))
    net.sgen.loc[0, "p_mw"] = 1.5
    assert_same_voltages(feeder, time, net)


@pytest.mark.parametrize(("time", "p_mw"), [("2021-06-01 12:00", 1.2), ("2022-05-31 12:00", 0.69)])
def test_a_generators_table_holds_in_its_own_time_and_gives_its_rating_in_another(time, p_mw):
    tables = {"sgen_p_mw": pd.DataFrame({0: np.arange(24) / 10}, DAY)}
    feeder = digmm.Feeder(forked(), BUSES, profiles=tables, rating_mw={"a": 4.0, "b": 6.0})
    net = forked()
    net.sgen.loc[0, "p_mw"] = p_mw
    assert_same_voltages(feeder, time, net)


def test_without_ratings_generators_keep_their_profiles_with_a_warning():
    net = forked(profiles=True)
    with pytest.warns(digmm.DigmmWarning, match="keep their profiles from another year"):
        assert_same_voltages(digmm.Feeder(net, BUSES), DAY[12], at_hour(net, "31.05.2016 12"))


def test_tables_take_the_place_of_own_profiles_and_the_fleet_drives_existing_wind():
    net = forked(profiles=True)
    tables = {
        "load_p_mw": pd.DataFrame({"village": 0.7, "load 2": np.arange(24) / 4}, DAY),
        "load_q_mvar": pd.DataFrame({1: -0.2}, DAY),
        "storage_p_mw": pd.DataFrame({0: -0.5}, DAY),
    }
    ratings = {"a": 4.0, "b": 6.0}
    feeder = digmm.Feeder(net, BUSES, profiles=tables, follow_fleet=["wind"], rating_mw=ratings)
    net = at_hour(net, "31.05.2016 12")
    net.load.loc[[1, 2], ["p_mw", "q_mvar"]] = [[0.7, -0.2], [3.0, 1.0]]
    net.storage.loc[0, "p_mw"], net.sgen.loc[0, "p_mw"] = -0.5, 1.5 * 0.3
    assert_same_voltages(feeder, DAY[12], net)


def test_profiles_are_not_passed_over_in_silence():
    with pytest.warns(digmm.DigmmWarning, match="no time is given"):
        assert_same_voltages(digmm.Feeder(forked(profiles=True), BUSES), None, forked())
    assert_same_voltages(digmm.Feeder(forked(True), BUSES, own_profiles="none"), None, forked())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"profiles": {"load_p_mw": {"vilage": 1}}}, "no index or name.*Did you mean 'village'"),
        (
            {"profiles": {"sgen_p_mw": {7: 1}}},
            "the column '7', which is no index or name in net.sgen",
        ),
        ({"profiles": {"load_p_mw": {0: 1, "farm": 1}}}, "has a column already"),
        ({"profiles": {"load_mw": {0: 1}}}, "Did you mean 'load_p_mw'"),
        ({"profiles": {"load_p_mw": {0: 1, 1: [*[1] * 23, np.nan]}}}, "23:00:00 in the column '1'"),
        ({"profiles": {"load_p_mw": {0: "off"}}}, "holds text"),
        ({"follow_fleet": ["solar"]}, "no site is of that kind"),
        ({"follow_fleet": ["wind"], "profiles": {"sgen_p_mw": {0: 1}}}, "both the fleet and"),
    ],
)
def test_a_faulty_profile_is_explained(settings, message):
    tables = {key: pd.DataFrame(one, DAY) for key, one in settings.get("profiles", {}).items()}
    with pytest.raises(digmm.InputError, match=message):
        digmm.GridRisk(digmm.Feeder(forked(), BUSES, **settings | {"profiles": tables})).margins(
            [WIND_MW], time=DAY[-1]
        )


def test_a_profile_that_ends_early_or_is_absent_is_refused():
    feeder = digmm.Feeder(forked(), BUSES, profiles={"load_p_mw": pd.DataFrame({0: 1.0}, DAY)})
    with pytest.raises(digmm.InputError, match=r"load_p_mw has no value for 2021-06-02 00:00"):
        digmm.GridRisk(feeder).margins([WIND_MW], time="2021-06-02")
    (net := forked(profiles=True)).sgen.loc[1, "profile"] = "PV9"
    with pytest.raises(digmm.InputError, match=r"net\.sgen 1 has the profile 'PV9'"):
        digmm.Feeder(net, BUSES)


def test_a_network_may_grow_after_its_feeder_is_made():
    feeder = digmm.Feeder(net := forked(), BUSES)
    pp.create_line(net, 5, pp.create_bus(net, 20), 1, CABLE)
    assert digmm.GridRisk(feeder).margins([WIND_MW]).shape == (1, 20)


@pytest.mark.parametrize("tabled_mvar", [None, -0.2])
def test_a_generator_that_follows_the_fleet_keeps_its_power_factor(tabled_mvar):
    net = forked()
    net.sgen.loc[0, ["q_mvar", "scaling"]] = -0.9, 0.8
    tables = tabled_mvar and {"sgen_q_mvar": pd.DataFrame({0: tabled_mvar}, DAY)}
    ratings = {"a": 4.0, "b": 6.0}
    feeder = digmm.Feeder(net, BUSES, profiles=tables, follow_fleet=["wind"], rating_mw=ratings)
    net = forked()
    net.sgen.loc[0, ["p_mw", "q_mvar", "scaling"]] = 1.5 * 0.3, tabled_mvar or -0.9 * 0.3, 0.8
    assert_same_voltages(feeder, DAY[12], net)


@pytest.mark.parametrize(
    ("column", "value", "settings"),
    [
        ("scaling", 0.0, {"follow_fleet": ["wind"]}),
        ("p_mw", 0.0, {"follow_fleet": ["wind"]}),
        ("in_service", False, {"profiles": {"sgen_p_mw": pd.DataFrame({0: 1.0}, DAY)}}),
    ],
)
def test_a_series_for_a_generator_that_is_switched_off_is_warned_of(column, value, settings):
    net = forked()
    net.sgen.loc[0, column] = value
    with pytest.warns(digmm.DigmmWarning, match="has no effect on net.sgen 0"):
        digmm.Feeder(net, BUSES, **settings)
