import numpy as np
import pandas as pd
import pytest

import mosaik_digmm as digmm
from mosaik_digmm.common.series import at_step
from mosaik_digmm.reader.tables import read_sites

TIMES = pd.date_range("2024-03-01", periods=24, freq="15min", name="time")
RNG = np.random.default_rng(0)
POWER = pd.DataFrame(RNG.uniform(1, 4, (24, 3)).round(2), TIMES, ["wind", "solar", "load"])
SITES = "site,capacity_mw,Kind\nwind,5,\nsolar,6,PV\nload,3,DEMAND\n"


@pytest.fixture
def read(save):
    def run(power=POWER, **options):
        return digmm.read_wind(power, power * 0.9, save(SITES, "sites.csv"), **options)

    return run


def test_kinds_come_in_their_usual_spellings_and_a_load_may_pass_its_rating(read):
    wind = read()
    assert wind.kinds == {"wind": "wind", "solar": "solar", "load": "load"}
    assert "Load, rated 3 MW: " in wind.describe()
    assert read(kinds={"wind": "Photovoltaic"}).kinds["wind"] == "solar"
    with pytest.warns(digmm.DigmmWarning, match="well above the rating at .*load"):
        read(POWER * [1, 1, 3])


def test_a_kind_is_never_guessed(save, read):
    with pytest.raises(digmm.InputError, match=r"line 3, column 'Kind': 'hydro' .* wind, solar or"):
        read_sites(save(SITES.replace("PV", "hydro")))
    with pytest.raises(digmm.InputError, match="unknown site 'lod'"):
        read(kinds={"lod": "load"})
    with pytest.raises(digmm.InputError, match="site table with a column kind"):
        digmm.read_wind(POWER, POWER * 0.9)


def test_ratings_may_change_on_dates_alone(read, save):
    found = read(ratings=save("date,solar\n2024-02-01,8\n2024-03-01,10\n")).rating_series_mw
    assert found["solar"].tolist() == [10] * 6


def test_a_negative_load_is_turned_alone_and_is_no_total(read):
    power = POWER.assign(solar=-0.01, load=-POWER["load"])
    with pytest.raises(digmm.InputError, match="load seems to be written as negative"):
        read(power)
    found = read(power, sign="negative", step_minutes=15).actual_mw
    np.testing.assert_allclose(found, power * [1, 1, -1])
    half = POWER / 2
    read(half.assign(load=half["wind"] + half["solar"]), step_minutes=15)  # and does not warn


@pytest.mark.parametrize(
    "text",
    [
        "time,solar\n2021-01-01 00:00,8\n2024-03-01 02:30,10\n2026-01-01 00:00,1\n",
        "time,solar [kW],wind\n2024-03-01 02:30,10000,\n2024-02-01 00:00,8000,5\n",
        "time,site,capacity_mw\n2024-02-01 00:00,solar,8\n2024-03-01 02:30,solar,10\n",
    ],
)
def test_a_rating_holds_from_its_row_until_the_next(read, save, text):
    found = read(ratings=save(text)).rating_series_mw
    assert found.to_dict("list") == {
        "wind": [5] * 6,
        "solar": [8, 8, 9, 10, 10, 10],
        "load": [3] * 6,
    }


def test_per_unit_series_follow_the_rating_from_the_site_tables_on(read):
    change = pd.DataFrame({"wind": [0.0]}, TIMES[[8]])
    wind = read(POWER / 4, unit="pu", ratings=change, step_minutes=15)
    expected = np.where(np.arange(24) < 8, 5, 0) * POWER["wind"] / 4
    np.testing.assert_allclose(wind.actual_mw["wind"], expected)


@pytest.mark.parametrize(("off", "on"), [(0, 1), (False, True), ("no", "Yes"), ("", 2.5)])
def test_a_step_is_curtailed_if_any_part_of_it_is(read, save, off, on):
    flags = pd.DataFrame({"wind": [on if row == 9 else off for row in range(24)]}, TIMES)
    for source in (flags, save(flags.to_csv())):
        assert np.argwhere(read(curtailed=source).curtailed).tolist() == [[2, 0]]


def test_an_hourly_flag_covers_its_quarters(read):
    flags = pd.DataFrame({"solar": [0, 1, 0, 0, 0, 0]}, TIMES[::4])
    found = read(curtailed=flags, step_minutes=15).curtailed
    assert np.flatnonzero(found["solar"]).tolist() == [4, 5, 6, 7]


@pytest.mark.parametrize(
    ("option", "text", "message"),
    [
        ("ratings", "time,wind\n2024-03-01 00:00,-5\n", "line 2, column 'wind'.* below 0"),
        ("ratings", "time,wind [%]\n2024-03-01 00:00,50\n", "in MW or kW"),
        ("ratings", "time,wind\n2024-03-01 00:00Z,5\n", "have a zone"),
        ("ratings", "time,hill,dale\n2024-03-01 00:00,5,5\n", "no series for any site"),
        ("curtailed", "time,wind,solar\n2024-03-01 00:00,0,maybe\n", "column 'solar': 'maybe'"),
    ],
)
def test_unclear_conditions_are_refused(read, save, option, text, message):
    with pytest.raises(digmm.InputError, match=message):
        read(**{option: save(text)})


def test_a_series_of_no_site_is_not_dropped_in_silence(read, save):
    with pytest.warns(digmm.DigmmWarning, match="left out.*solr"):
        read(ratings=save("time,wind,solr\n2024-03-01 00:00,5,6\n"))


def test_an_end_that_would_not_end_an_outage_is_refused(read, save):
    outage = "start,end,wind\n2024-03-01 00:00,2024-03-01 02:00,4.5\n"
    with pytest.raises(digmm.InputError, match=r"line 2, column 'end'.*add a row"):
        read(ratings=save(outage))
    for end in ("", "2024-12-31 00:00", "2099-12-31 00:00"):
        with pytest.warns(digmm.DigmmWarning, match="'end' is not used"):
            found = read(ratings=save(f"{outage}2024-03-01 02:00,{end},5\n"))
        assert found.rating_series_mw["wind"].tolist() == [4.5, 4.5, 5, 5, 5, 5]


def test_ratings_may_be_periods_of_whole_days(read, save):
    periods = "from,to,solar\n01.02.2024,29.02.2024,8\n01.03.2024,01.03.2024,10\n"
    with pytest.warns(digmm.DigmmWarning, match="'to' is not used"):
        assert read(ratings=save(periods)).rating_series_mw["solar"].tolist() == [10] * 6


def test_selecting_scaling_and_averaging_keep_them(read):
    given = {
        "ratings": pd.DataFrame({"solar": [10.0]}, TIMES[[10]]),
        "curtailed": pd.DataFrame({"solar": np.arange(24) == 5}, TIMES),
    }
    fine, hourly = read(**given, step_minutes=15), read(**given)
    found = at_step(fine.select(["load", "solar"]).scaled({"solar": 12}), 60)
    assert found.kinds == {"load": "load", "solar": "solar"}
    np.testing.assert_allclose(
        found.rating_series_mw, hourly.rating_series_mw[found.sites] * [1, 2]
    )
    np.testing.assert_array_equal(found.curtailed, hourly.curtailed[found.sites])


def test_an_issue_for_part_of_a_step_is_averaged_as_the_reader_does_it():
    early = pd.DataFrame({"hill": 1.0, "issue_time": TIMES[0] - pd.Timedelta(hours=9)}, TIMES)
    late = pd.DataFrame({"hill": 3.0, "issue_time": TIMES[0] - pd.Timedelta(hours=2)}, TIMES[6:])
    files = POWER[["wind"]].set_axis(["hill"], axis=1), pd.concat([early, late]), {"hill": 5}
    found = at_step(digmm.read_wind(*files, step_minutes=15), 60)
    assert found.forecast_mw["hill"].tolist() == [1, 2, 3, 3, 3, 3]
    np.testing.assert_array_equal(found.issues_mw, digmm.read_wind(*files).issues_mw)


def test_a_second_forecast_is_read_for_a_fleet_of_mixed_kinds():
    names = ["wind", "solar", "load"]
    wind = digmm.synthetic_wind(3, 100)
    actual, forecast = (one.set_axis(names, axis=1) for one in (wind.actual_mw, wind.forecast_mw))
    found = digmm.read_wind(
        actual,
        forecast,
        dict.fromkeys(names, wind.rating_mw.max()),
        kinds=dict(zip(names, names, strict=True)),
        inputs={"forecast2": forecast / 2},
    )
    np.testing.assert_allclose(found.inputs["forecast2"], forecast / 2)
