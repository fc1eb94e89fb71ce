"""Which column is the time, and whether its stamps are starts or ends."""

import pandas as pd
import pytest

from mosaik_digmm.errors import DigmmWarning, InputError
from mosaik_digmm.reader.series import read_series
from mosaik_digmm.reader.wind import read_wind

HOURS = pd.date_range("2024-01-20", periods=30, freq="h")
MINUTES = pd.date_range("2024-01-20", periods=30, freq="5min")
HOUR, FIVE = pd.Timedelta(hours=1), pd.Timedelta(minutes=5)


def table(**times):
    """Return CSV whose values count 0, 1, 2, ..."""
    frame = pd.DataFrame(times)
    return frame.assign(wind=range(len(frame))).to_csv(index=False)


@pytest.mark.parametrize(
    ("issue", "valid"),
    [
        ("evaluated_at", "datetime_beginning"),
        ("ref_datetime", "valid_datetime"),
        ("reftime", "time"),
        ("forecast_reference_time", "time"),
        ("init_time", "timestamp"),
        ("RUN_DATETIME", "datetime"),
        ("asOf", "time"),
        ("forecast_time", "target_time"),
        ("timestamp", "DeliveryStart"),
    ],
)
@pytest.mark.parametrize("lead", [1, 24])
def test_the_issue_time_is_not_the_hour(save, imported, issue, valid, lead):
    frame, said = imported(save(table(**{issue: HOURS - lead * HOUR, valid: HOURS})))
    assert (frame.index[0], frame["wind"].iloc[0]) == ("2024-01-20T00:00:00", 0)
    assert f"stamps from '{valid}'" in said


def test_an_issue_time_beside_a_date_and_an_hour(save):
    day, hour = HOURS.date, HOURS.hour + 1
    path = save(table(posted=HOURS - 24 * HOUR, lead_hours=24, day=day, HE=hour))
    assert read_series(path).iloc[:1].to_dict() == {"wind": {HOURS[0]: 0}}


@pytest.mark.parametrize("lead", [6, 24])
def test_columns_that_disagree_are_asked_about(save, lead):
    path = save(table(t0=HOURS - lead * HOUR, t1=HOURS))
    with pytest.raises(InputError, match=r"table\.csv: 't0', 't1' give different.*--time-column"):
        read_series(path)
    assert read_series(path, time_columns=["t1"]).index[0] == HOURS[0]
    assert read_series(path, time_columns="T0").index[0] == HOURS[0] - lead * HOUR


def test_a_zone_does_not_explain_a_gap_between_columns_that_both_have_one(save):
    hours = HOURS.tz_localize("UTC")
    with pytest.raises(InputError, match="give different times"):
        read_series(save(table(t0=hours - 6 * HOUR, t1=hours.tz_convert("Asia/Tokyo"))))


def test_a_stamp_against_a_date_and_an_hour_is_asked_about(save):
    path = save(table(stamp=HOURS - 24 * HOUR, day=HOURS.date, hour=HOURS.hour))
    with pytest.raises(InputError, match="--time-column"):
        read_series(path)
    for names in (["day"], ["day", "hour"]):
        assert read_series(path, time_columns=names).index[0] == HOURS[0]


@pytest.mark.parametrize(
    "times",
    [
        {"HourDK": HOURS + HOUR, "HourUTC": HOURS},
        {"Local time": HOURS - 8 * HOUR, "UTC time": HOURS},
        {"time_ept": HOURS - 5 * HOUR, "time_utc": HOURS, "end_utc": HOURS + HOUR},
        {"time (UTC)": HOURS, "later": HOURS + HOUR},
        {"time (UTC)": HOURS, "commissioned": "2011-05-01"},
    ],
)
def test_the_same_time_twice_is_no_conflict(save, times):
    assert read_series(save(table(**times))).index[0] == HOURS[0].tz_localize("UTC")


def test_one_choice_serves_both_files_and_must_be_used(save):
    power = save(table(time=HOURS), "power.csv")
    forecast = save(table(t0=HOURS - 24 * HOUR, t1=HOURS), "forecast.csv")
    wind = read_wind(power, forecast, {"wind": 30}, time_columns=["t1"])
    assert wind.actual_mw.equals(wind.forecast_mw)
    with pytest.raises(InputError, match=r"no column 'tiem' in .*power\.csv.*Did you mean 'time'"):
        read_wind(power, forecast, {"wind": 30}, time_columns=["t1", "tiem"])
    with pytest.raises(InputError, match="'t1' cannot add to it"):
        read_series(forecast, time_columns=["t0", "t1"])


@pytest.mark.parametrize("header", ["issue_time", "forecast_time"])
def test_overlapping_issues_are_called_so(save, header):
    issued = ["2024-01-19 06:00"] * 3 + ["2024-01-19 12:00"] * 3
    path = save(table(**{header: issued}, valid_time=[*HOURS[:3], *HOURS[:3]]))
    with pytest.raises(InputError, match=rf"lines 2 and 5.*overlapping issues.*06:00.*'{header}'"):
        read_series(path, issues="ignore")
    assert read_series(path).index.names == ["issue_time", "time"]


def test_an_issue_time_alone_is_doubted(save):
    with pytest.raises(InputError, match=r"'horizon'.*is no lead.*lead_hours"):
        read_series(save(table(ref_time=HOURS, horizon=range(30))))
    path = save(table(created_at=HOURS))
    with pytest.raises(InputError, match=r"is the only time.*--time-column"):
        read_series(path)
    assert read_series(path, time_columns=["created_at"]).index[0] == HOURS[0]


DAY_OF_ENDS = pd.date_range("2024-01-20 00:05", "2024-01-21", freq="5min")
ENDS = {
    "IntervalEnd": ({"IntervalEnd": MINUTES + FIVE}, "by the header"),
    "run together": ({"INTERVALENDING": MINUTES + FIVE}, "by the header"),
    "whole days": ({"time": DAY_OF_ENDS}, "whole days"),
    "whole days, newest first": ({"time": DAY_OF_ENDS[::-1]}, "whole days"),
    "00:00 closes its own date": (
        {"Date": "2024-01-20", "Time": DAY_OF_ENDS.strftime("%H:%M")},
        "days run to 24:00",
    ),
    "numbered hours": ({"time": HOURS + HOUR, "HourEnding": HOURS.hour + 1}, "by the column"),
}


@pytest.mark.parametrize("case", ENDS)
def test_evidence_of_ends(save, imported, case):
    times, why = ENDS[case]
    frame, said = imported(save(table(**times)))
    assert frame.index[0] == "2024-01-20T00:00:00"
    assert frame["wind"].iloc[0] in (0, 5.5, 281.5)
    assert f"as ends of steps ({why}" in said


@pytest.mark.parametrize("zone", [None, "America/Chicago"])
@pytest.mark.parametrize(("late", "edge"), [(FIVE, "ends"), (0 * FIVE, "starts")])
def test_a_second_column_shows_the_edge(save, imported, zone, late, edge):
    path = save(table(Interval=MINUTES + late, GMTIntervalEnd=MINUTES + FIVE + 6 * HOUR))
    frame, said = imported(path, time_columns=["Interval"], timezone=zone)
    assert frame["wind"].iloc[0] == 5.5
    assert f"as {edge} of steps (by the column 'GMTIntervalEnd')" in said
    assert imported(path)[0]["wind"].iloc[:1].to_dict() == {"2024-01-20T06:00:00Z": 5.5}


def test_whole_local_days_stamped_in_utc(save):
    path = save(table(GMTInterval=DAY_OF_ENDS + 6 * HOUR))
    assert read_series(path, timezone="America/Chicago")["wind"].iloc[0] == 5.5
    with pytest.warns(DigmmWarning, match="one step after a full hour.*--stamps"):
        assert read_series(path)["wind"].iloc[0] == 5.5


def test_a_title_shows_the_edge(save):
    path = save("Output by hour ending\n" + table(time=HOURS + HOUR))
    assert read_series(path).index[0] == HOURS[0]


def test_hours_from_one_to_midnight(save, imported):
    stamps = HOURS[1:25]
    path = save(table(time=stamps))
    with pytest.warns(DigmmWarning, match="01:00 to 00:00.*--stamps"):
        assert read_series(path).index[0] == HOURS[0]
    imported(path, stamps="start")
    starts = (
        path.parent / "imported" / "actual.csv",
        pd.Series(1.0, stamps, name="wind"),
        save(table(time=stamps.tz_localize("Europe/Berlin")), "a day of UTC.csv"),
    )
    assert [len(read_series(source).loc[:"2024-01-20 23:00"]) for source in starts[:2]] == [23, 23]
    assert read_series(starts[2]).index[0] == HOURS[0].tz_localize("UTC")


def test_the_option_settles_the_edge(save, imported):
    path = save(table(time=MINUTES + FIVE))
    assert "as starts of steps (assumed)" in imported(path)[1]
    frame, said = imported(path, stamps="end")
    assert (frame["wind"].iloc[0], "as ends of steps (as set)" in said) == (5.5, True)
    with pytest.warns(DigmmWarning, match="as ends of steps.*read as starts"):
        assert read_series(save(table(End=HOURS)), stamps="start").index[0] == HOURS[0]
    with pytest.warns(DigmmWarning, match="whole intervals"):
        read_series(save("time,a\n2024-01-20 00:00 - 01:00,1\n"), stamps="end")


def test_the_option_settles_counted_times(save):
    path = save(table(date="2024-01-20", hour=[1, 2, 3]))
    assert read_series(path, stamps="end").index[0] == HOURS[0]
    assert read_series(path, stamps="start").index[0] == HOURS[1]
    ends = MINUTES + FIVE
    path = save(table(date="2024-01-20", hour=ends.hour, minute=ends.minute))
    assert read_series(path, stamps="end")["wind"].iloc[:1].to_dict() == {HOURS[0]: 5.5}


def test_advice_keeps_the_zone(save):
    stamps = pd.date_range("2025-05-31 22:00Z", periods=192, freq="15min")
    days = stamps.tz_convert("Europe/Rome").date
    path = save(table(reference_date=stamps, flow_date=days, mtu=[*range(1, 97)] * 2))
    with pytest.raises(InputError, match=r'give --time-column "reference_date" \(or'):
        read_series(path)
    found = read_series(path, columns=["wind"], time_columns="reference_date")
    assert found["wind"].iloc[:1].to_dict() == {stamps[0]: 1.5}


def test_a_column_of_ends_that_fits_neither_edge_is_asked_about(save):
    path = save(table(Interval=HOURS, GMTIntervalEnd=HOURS + 6 * HOUR))
    with pytest.raises(InputError, match=r"a start or an end.*--stamps"):
        read_series(path, time_columns="Interval")
    assert read_series(path, time_columns="Interval", stamps="end").index[1] == HOURS[0]
