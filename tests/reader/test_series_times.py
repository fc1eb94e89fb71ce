"""Stamps, steps, zones and clock changes."""

import numpy as np
import pandas as pd
import pytest

from mosaik_digmm.errors import DigmmWarning, InputError
from mosaik_digmm.reader.series import read_series


@pytest.fixture
def read(save):
    """Read stamps whose values count 0, 1, 2, ..."""

    def run(stamps, header="time", value="a", **options):
        rows = "".join(f"{stamp};{i}\n" for i, stamp in enumerate(stamps))
        return read_series(save(f"{header};{value}\n{rows}"), **options).iloc[:, 0]

    return run


def assert_hours(series, start, values):
    assert str(series.index[0]) == str(pd.Timestamp(start))
    np.testing.assert_allclose(series, values)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time", "%Y-%m-%dT%H:%M:%S.000"),
        ("time", "%Y/%m/%d %H:%M"),
        ("time", "%d.%m.%y %H:%M"),
        ("time", "%d.%m.%Y %H.%M"),
        ("time", "%d/%m/%Y %Hh%M"),
        ("time", "%m/%d/%Y %I:%M:%S %p"),
        ("time", "%d %m %Y %H:%M"),
        ("time", "%m %d %Y %H:%M"),
        ("time", "%Y %m %d %H %M"),
        ("time", "%d %m %y %H:%M"),
        ("time", "%d / %m / %Y %H:%M"),
        ("time", "%d. %m. %Y %H:%M"),
        ("time", "%d-%b-%y %H:%M"),
        ("time", "%A, %d %B %Y %H:%M"),
        ("time", "%b %d, %Y %I %p"),
        ("time", "%H:%M %d/%m/%Y"),
        ("time", "%Y%m%d %H:%M"),
        ("time", "%Y%m%d%H"),
        ("stamp", "%Y%m%d:%H%M"),
        ("time", "%Y-%b-%d %H:%M"),
        ("time", "%d de %B de %Y %H:%M"),
        ("time", "%Y%m%dT%H%M%S"),
        ("time", "%d%b%Y:%H:%M:%S"),
        ("Datum;Uhrzeit", "%d.%m.%Y;%H:%M"),
        ("Date;Time", "%Y%m%d;%H%M"),
        ("Date;Hour", "%Y-%m-%d;%H"),
        ("Year;Month;Day;Hour;Minute", "%Y;%m;%d;%H;%M"),
    ],
)
def test_spellings(read, header, form):
    stamps = pd.date_range("2024-01-31 11:00", periods=15, freq="h").strftime(form)
    assert_hours(read(stamps, header), "2024-01-31 11:00", range(15))


def test_issue_times_are_kept_unless_ignored(read):
    times = pd.date_range("2024-01-31 11:00", periods=15, freq="h")
    stamps, header = times.strftime("2024-01-30 09:00;%Y-%m-%d %H:%M"), "issued;valid time"
    assert_hours(read(stamps, header).loc["2024-01-30 09:00:00"], times[0], range(15))
    assert_hours(read(stamps, header, issues="ignore"), times[0], range(15))


@pytest.mark.parametrize(
    ("stamps", "start"),
    [
        (["45322.95833", "45323"], "2024-01-31 23:00"),
        (["1706742000", "1706745600"], "2024-01-31 23:00Z"),
        (["1706742000000", "1706745600000"], "2024-01-31 23:00Z"),
        (["1/31/2024 23:00", "2/1/2024"], "2024-01-31 23:00"),
        (["3. März 2024 05:00", "3. März 2024 06:00"], "2024-03-03 05:00"),
        (["2024-01-31 00:00-01:00", "2024-01-31 01:00-02:00"], "2024-01-31 00:00"),
        (["2024-01-31 00:00-01:00", "2024-01-31 01:00-01:00"], "2024-01-31 01:00Z"),
        (["2024-01-31T00:00Z/2024-01-31T01:00Z", "2024-01-31T01:00Z"], "2024-01-31 00:00Z"),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+0200"], "2024-03-31 00:00Z"),
        (["2024-10-27 02:00 CEST", "2024-10-27 02:00 CET"], "2024-10-27 00:00Z"),
        (["2024-07-01 02:00 Europe/Oslo", "2024-07-01 03:00 Europe/Oslo"], "2024-07-01 00:00Z"),
        (["2024-01-31 24:00", "2024-02-01 01:00"], "2024-02-01 00:00"),
        (["2024-01-31 23:00", "2024-01-31 24:00"], "2024-01-31 22:00"),
        (["2024-01-31 00:59:58", "2024-01-31 02:00:03"], "2024-01-31 01:00"),
        (["01/02/2024 23:00", "02/02/2024 00:00"], "2024-02-01 23:00"),
        (["02/01/2024 23:00", "02/02/2024 00:00"], "2024-02-01 23:00"),
        (["24-02-01 23:00", "24-02-02 00:00"], "2024-02-01 23:00"),
    ],
)
def test_two_hours(read, stamps, start):
    assert_hours(read(stamps), start, [0, 1])


def test_day_against_month_is_asked_for(read):
    stamps = ["01/02/2024 00:00", "01/02/2024 01:00"]
    with pytest.raises(InputError, match=r"line 2.*'01/02/2024 00:00'.*--date-order"):
        read(stamps)
    assert_hours(read(stamps, date_order="dmy"), "2024-02-01", [0, 1])
    assert_hours(read(stamps, date_order="mdy"), "2024-01-02", [0, 1])
    with pytest.raises(InputError, match="in the order mdy"):
        read(["13/02/2024 00:00"], date_order="mdy")


def test_finer_steps_are_averaged_and_gaps_are_missing(read):
    stamps = pd.date_range("2024-01-01", periods=16, freq="15min").delete(range(4, 8))
    assert_hours(read(stamps), "2024-01-01", [1.5, np.nan, 5.5, 9.5])


def test_energy_becomes_power_across_a_change_of_step(read):
    hourly = pd.date_range("2024-01-01", periods=5, freq="h")
    stamps = hourly.append(pd.date_range("2024-01-01 05:00", periods=8, freq="15min"))
    assert_hours(read(stamps, value="a [MWh]"), "2024-01-01", [0, 1, 2, 3, 4, 26, 42])


def local(start, periods, step="h", zone="Europe/Berlin"):
    return pd.date_range(start, periods=periods, freq=step, tz=zone).tz_localize(None)


@pytest.mark.parametrize(("day", "utc"), [("03-31", "03-30 23:00Z"), ("10-27", "10-26 22:00Z")])
def test_both_clock_changes(read, day, utc):
    stamps = local(f"2024-{day}", 6)
    assert_hours(read(stamps, timezone="Europe/Berlin"), f"2024-{utc}", range(6))
    assert_hours(read(stamps[::-1], timezone="Europe/Berlin"), f"2024-{utc}", range(5, -1, -1))
    assert_hours(read(stamps, "time (CET/CEST)", timezone="UTC"), f"2024-{utc}", range(6))


def test_repeated_hour_in_blocks_or_interleaved(read):
    stamps = local("2024-10-27 01:00", 8, "30min")
    start = "2024-10-26 23:00Z"
    assert_hours(read(stamps, timezone="Europe/Berlin"), start, [0.5, 2.5, 4.5, 6.5])
    assert_hours(read(sorted(stamps), timezone="Europe/Berlin"), start, [0.5, 3, 4, 6.5])


def test_repeated_hour_without_a_zone_is_missing(read):
    with pytest.warns(DigmmWarning, match="line 4.*--timezone"):
        assert_hours(read(local("2024-10-27", 5)), "2024-10-27", [0, 1, np.nan, 4])
    with pytest.raises(InputError, match="lines 4 and 5"):
        read(local("2024-10-27", 5) + pd.Timedelta(days=2))


def test_hours_that_the_zone_cannot_place_warn(read):
    with pytest.warns(DigmmWarning, match="line 4.*skip this time"):
        series = read(local("2024-03-31", 4, zone=None), timezone="Europe/Berlin")
    assert_hours(series, "2024-03-30 23:00Z", [0, 1, 3])
    with pytest.warns(DigmmWarning, match="line 4.*twice"):
        series = read(local("2024-10-27", 4, zone=None), timezone="Europe/Berlin")
    assert_hours(series, "2024-10-26 22:00Z", [0, 1, np.nan, np.nan, 3])


def test_unclear_zones_are_asked_for(read):
    with pytest.raises(InputError, match=r"'IST'.*--timezone"):
        read(["2024-07-01 01:00 IST"])
    assert_hours(read(["2024-07-01 01:00 IST"], timezone="Europe/Dublin"), "2024-07-01 00:00Z", [0])
    with pytest.raises(InputError, match=r"line 3.*has no zone"):
        read(["2024-07-01 01:00Z", "2024-07-01 02:00"])
    with pytest.raises(InputError, match="Did you mean 'Europe/Berlin'"):
        read(["2024-07-01 01:00"], timezone="Berlin")


@pytest.mark.parametrize(
    ("day", "count", "start"),
    [("03-31", 46, "03-31 00:00"), ("06-01", 48, "05-31 23:00"), ("10-27", 50, "10-26 23:00")],
)
def test_settlement_periods(read, day, count, start):
    stamps = [f"2024-{day};{period}" for period in range(1, count + 1)]
    series = read(stamps, "Settlement Date;Settlement Period", timezone="Europe/London")
    assert_hours(series, f"2024-{start}Z", np.arange(0.5, count, 2))


@pytest.mark.parametrize("form", ["{}", "{:02}:00"])
@pytest.mark.parametrize(
    ("day", "hours", "start"),
    [
        ("03/10/2024", [1, 2, *range(4, 25)], "2024-03-10 06:00Z"),
        ("11/03/2024", [1, 2, *range(2, 25)], "2024-11-03 05:00Z"),
    ],
)
def test_hour_ending_with_a_flag(read, form, day, hours, start):
    stamps = [f"{day};{form.format(h)};{'NY'[h == i == 2]}" for i, h in enumerate(hours)]
    header = "DELIVERY_DATE;HOUR_ENDING;DSTFlag"
    series = read(stamps, header, timezone="America/Chicago", date_order="mdy")
    assert_hours(series, start, range(len(hours)))


@pytest.mark.parametrize(
    ("header", "numbers", "message"),
    [
        ("Hour", range(1, 6), "'Hour beginning' or 'Hour ending'"),
        ("Period", range(1, 31), "how long"),
        ("Period", range(1, 51), "line 50.*--timezone"),
    ],
)
def test_unclear_counts_are_asked_about(read, header, numbers, message):
    with pytest.raises(InputError, match=message):
        read([f"2024-10-27;{number}" for number in numbers], f"Date;{header}")


def test_date_only_in_the_first_row_of_a_day(read):
    stamps = ["2024-01-01;22:00", ";23:00", "2024-01-02;00:00", ";01:00"]
    assert_hours(read(stamps, "Date;Time"), "2024-01-01 22:00", range(4))


@pytest.mark.parametrize(("day", "utc"), [("03-31", "03-30 22:00Z"), ("10-27", "10-26 21:00Z")])
def test_end_stamps_by_the_new_clock(read, day, utc):
    series = read(local(f"2024-{day}", 6), "Interval end", timezone="Europe/Berlin")
    assert_hours(series, f"2024-{utc}", range(6))


def test_values_are_not_taken_for_times(save):
    content = "Time converted to UTC,day_ahead,SP\n2024-01-01 05:00,45322,1.5\n"
    frame = read_series(save(content))
    assert frame.to_dict("index") == {
        pd.Timestamp("2024-01-01 05:00Z"): {"day_ahead": 45322, "SP": 1.5}
    }


@pytest.mark.parametrize(
    ("header", "start"),
    [
        ("time (UTC\u221205:00)", "17:30"),
        ("time (UTC + 1)", "11:30"),
        ("time (UTC+5.5)", "07:00"),
        ("time (UTC+5.30)", "07:00"),
        ("time (UTC+5.75)", "06:45"),
        ("time (Etc/GMT-1)", "11:30"),
        ("TIME (ETC/GMT-1)", "11:30"),
        ("UTCTime", "12:30"),
        ("GMTInterval", "12:30"),
        ("INTERVALSTARTTIMEGMT", "12:30"),
        ("DateTimeEST", "17:30"),
        ("datetimeest", "17:30"),
        ("time_pst_pdt", "20:30"),
    ],
)
def test_offsets_in_a_header(read, header, start):
    stamps = pd.date_range("2024-01-01 12:30", periods=4, freq="15min")
    hours = pd.date_range(f"2024-01-01 {start}Z", periods=4, freq="15min").floor("h")
    assert read(stamps, header).to_dict() == pd.Series(range(4)).groupby(hours).mean().to_dict()


def test_cst_is_asked_about(read):
    with pytest.raises(InputError, match=r"America/Chicago.*Asia/Shanghai"):
        read(["2024-07-01 01:00"], timezone="CST")


def test_a_zone_column_beside_numbered_hours(read):
    stamps = [f"2024-10-27;{hour}" for hour in ("0;CEST", "1;CEST", "2;CEST", "2;CET", "3;CET")]
    assert_hours(read(stamps, "Date;Hour;Timezone"), "2024-10-26 22:00Z", range(5))
    series = read(["2024-07-01;0;UTC"], "Date;Hour;tz", timezone="Europe/Berlin")
    assert_hours(series, "2024-07-01 00:00Z", [0])


def test_a_column_of_seconds(read):
    stamps = ["2024-01-01;0;0;0", "2024-01-01;0;0;30", "2024-01-01;0;1;0"]
    assert_hours(read(stamps, "Date;Hour;Minute;Second"), "2024-01-01", [1])


@pytest.mark.parametrize("stamp", ["", "#VALUE!"])
def test_values_below_the_last_stamp_are_a_summary_or_refused(read, stamp):
    with pytest.warns(DigmmWarning, match="line 4: 2 rows.*no time"):
        assert len(read(["2024-01-01 00:00", "2024-01-01 01:00", stamp, stamp])) == 2
    with pytest.raises(InputError, match=r"line 8: 5 rows.*no time. Fill in"):
        read([f"2024-01-01 0{hour}:00" for hour in range(6)] + [stamp] * 5)
