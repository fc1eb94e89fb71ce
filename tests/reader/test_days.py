"""Tables with a row per day, or a column per day."""

import datetime as dt
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest

from mosaik_digmm.errors import DigmmWarning, InputError
from mosaik_digmm.reader.series import read_series
from mosaik_digmm.reserve.prices import Prices

DAYS = ["2024-01-20", "2024-01-21"]
HOURS = pd.date_range(DAYS[0], periods=48, freq="h")
HALVES = [f"{minute // 60:02}:{minute % 60:02}" for minute in range(0, 1441, 30)]
STEPS = {
    "starts": HALVES[:-1],
    "ends": HALVES[1:],
    "ends to 00:00": [*HALVES[1:-1], "00:00"],
    "intervals": [f"{a}-{b}" for a, b in itertools.pairwise(HALVES)],
    "hour ranges": [f"{hour:02} - {hour + 1:02}" for hour in range(24)],
    "periods": [str(period) for period in range(1, 49)],
    "from 0": [str(hour) for hour in range(24)],
    "from 1": [str(hour) for hour in range(1, 25)],
    "H01": [f"H{hour:02}" for hour in range(1, 25)],
    "HE 1": [f"HE {hour}" for hour in range(1, 25)],
}


def by_day(steps):
    """Return a row per day, in which each hour's mean is its number from 0 to 47."""
    values = np.repeat(np.arange(48), len(steps) // 24).reshape(2, -1)
    return pd.DataFrame(values, pd.Index(DAYS, name="Date"), steps)


def assert_counts(frame):
    assert frame.iloc[:, 0].to_dict() == dict(zip(HOURS, range(48), strict=True))


@pytest.mark.parametrize("steps", STEPS)
def test_a_row_per_day(save, steps):
    table = by_day(STEPS[steps])
    assert_counts(read_series(save(table.assign(Total=table.sum(axis=1)).to_csv())))
    assert_counts(read_series(table))


@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.parametrize("corner", ["", "Time"])
def test_a_column_per_day(save, steps, corner):
    table = by_day(STEPS[steps]).T.rename_axis(corner)
    dotted = table.set_axis(["20.01.2024", "21.01.2024"], axis=1).to_csv(sep=";")
    assert_counts(read_series(save(dotted + "Exported;22.01.2024\n")))
    assert_counts(read_series(save(f"Outlook of 2024-01-19\n{table.to_csv()}Total,276,852\n")))


def test_record_types_around_a_column_per_day(save):
    rows = "".join(f'"D",,{hour + 1:02},{hour},{hour + 24}\n' for hour in range(24))
    head = '"C","Outlook"\n"D","Date","Hour Ending","01/20/2024","01/21/2024"\n"H",,,"MW","MW"\n'
    assert_counts(read_series(save(head + rows + '"T","24 lines"\n')))


def test_a_unit_below_the_days_and_the_hours_last(save):
    rows = "".join(f"{1000 * hour},{1000 * (hour + 24)},{hour}\n" for hour in range(24))
    assert_counts(read_series(save(f"2024-01-20,2024-01-21,Hour\nkW,kW,\n{rows}")).round(9))


def test_stamps_above_and_a_row_per_site(save):
    table = pd.DataFrame({"a": range(48), "b": 0.5}, HOURS).T.rename_axis("site")
    frame = read_series(save(table.to_csv()))
    assert list(frame) == ["a", "b"]
    assert_counts(frame)


def test_sites_units_and_daily_figures(save):
    table = by_day([f"Hour {hour} [kWh]" for hour in range(1, 25)]) * 1000
    both = pd.concat([table.assign(Farm="a", Price=3.5), (table * 0).assign(Farm="b", Price=1.5)])
    with pytest.warns(DigmmWarning, match="belong to no time: 'Price'"):
        frame = read_series(save(both.to_csv()))
    assert list(frame) == ["a", "b"]
    assert_counts(frame.round(9))


@pytest.mark.parametrize(("day", "count"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_days_with_a_clock_change(save, day, count):
    hours = pd.date_range(day, periods=count + 24, freq="h", tz="Europe/Berlin")
    days = {day: range(count), str(hours[-1].date()): range(count, count + 24)}
    table = pd.DataFrame({day: pd.Series(values) for day, values in days.items()}, range(25)).T
    table = table.set_axis(range(1, 26), axis=1).rename_axis("Date")
    for content in (table.to_csv(), table.T.rename_axis("Hour").to_csv()):
        series = read_series(save(content), timezone="Europe/Berlin").iloc[:, 0]
        assert series.to_dict() == dict(
            zip(hours.tz_convert("UTC"), range(count + 24), strict=True)
        )


def test_a_workbook_with_times_as_headers(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Date", *(dt.time(hour) for hour in range(24))])
    for day in (0, 1):
        book.active.append([dt.datetime(2024, 1, 20 + day), *range(24 * day, 24 * day + 24)])
    book.save(tmp_path / "a.xlsx")
    assert_counts(read_series(tmp_path / "a.xlsx"))


def test_a_bad_cell_is_placed(save):
    with pytest.raises(InputError, match=r"line 3.*'oops' is not a number"):
        read_series(save(by_day(STEPS["from 0"]).to_csv().replace(",30,", ",oops,")))


def test_numbered_sites_and_dates_in_titles_are_no_days(save):
    sites = pd.DataFrame(1.5, HOURS.rename("time"), STEPS["from 1"])
    apart = sites.set_axis(
        pd.MultiIndex.from_arrays([HOURS.date, HOURS.hour], names=["Date", "Hr"])
    )
    for table in (sites, apart):
        assert list(read_series(save(table.to_csv()))) == STEPS["from 1"]
    content = "Period,2024-01-20,2024-01-21\nRows,1\nYear,Month,Day,Hour,a\n2024,1,20,0,7\n"
    assert read_series(save(content)).to_dict() == {"a": {HOURS[0]: 7}}


def daily(stamps, header="date"):
    return "\n".join([f"{header},price", *(f"{stamp},{n}" for n, stamp in enumerate(stamps))])


DAY_SPELLINGS = {
    "dates": lambda days: days.strftime("%d.%m.%Y"),
    "midnights": lambda days: days.tz_localize(None),
    "offsets": lambda days: days,
    "UTC": lambda days: days.tz_convert("UTC"),
}


@pytest.mark.parametrize("step", [15, 60])
@pytest.mark.parametrize("spelling", DAY_SPELLINGS)
@pytest.mark.parametrize("first", ["2024-03-30", "2024-10-25"])
def test_a_daily_price_holds_for_its_local_day(save, first, spelling, step):
    days = pd.date_range(first, periods=4, tz="Europe/Berlin")
    times = pd.date_range(days[0], days[-1], freq=f"{step}min", inclusive="left")
    expected = {time.tz_convert("UTC"): (time.date() - days[0].date()).days for time in times}
    stamps = DAY_SPELLINGS[spelling](days[:-1])
    for source in (save(daily(stamps)), pd.DataFrame({"date": stamps, "price": range(3)})):
        found = read_series(source, power=False, timezone="Europe/Berlin", step_minutes=step)
        assert found["price"].to_dict() == expected


def test_a_day_without_a_row_is_missing(save):
    path = save(daily(["2024-01-20", "2024-01-21", "2024-01-23"]))
    found = read_series(path, power=False)["price"]
    np.testing.assert_array_equal(found, np.repeat([0, 1, np.nan, 2], 24))
    with pytest.raises(InputError, match="has no time of day"):
        read_series(path)


def test_a_monthly_price_holds_for_its_month(save):
    path = save(daily(["2024-02-01", "2024-03-01"]))
    found = read_series(path, power=False, timezone="Europe/Berlin")
    assert found["price"].tolist() == [0] * 29 * 24 + [1] * (31 * 24 - 1)


def test_a_day_whose_midnight_is_skipped(save):
    path = save(daily(["2024-09-07", "2024-09-08", "2024-09-09"]))
    found = read_series(path, power=False, timezone="America/Santiago")
    assert found["price"].tolist() == [0] * 24 + [1] * 23 + [2] * 24


@pytest.mark.parametrize(
    ("header", "stamps", "message"),
    [
        ("date", pd.date_range("2024-01-31", periods=3, freq="ME").date, "end of a month"),
        ("date", ["01/01/2024", "01/02/2024", "01/03/2024"], "--date-order"),
        ("from,to", ["2024-01-01,2024-12-31"], "ends several days"),
        ("MTU", [f"{day} 00:00 - 04:00" for day in DAYS], "only interval of its day"),
        ("period end", pd.date_range("2024-01-01", periods=3), "the end of a day"),
    ],
)
def test_longer_or_unclear_spans_are_refused(save, header, stamps, message):
    with pytest.raises(InputError, match=message):
        read_series(save(daily(stamps, header)), power=False)


def test_hours_under_an_unknown_header_are_not_taken_for_days(save):
    rows = [f"{day},{hour}" for day in DAYS for hour in range(1, 25)]
    with pytest.raises(InputError, match='--time-column "Tunti"'):
        read_series(save(daily(rows, "date,Tunti")), power=False)


def test_firsts_of_months_with_dots_are_no_days_of_january(save):
    found = read_series(save(daily(["01.01.2024", "01.02.2024", "01.03.2024"])), power=False)
    assert found["price"].tolist() == [0] * 31 * 24 + [1] * 29 * 24 + [2] * 31 * 24


@pytest.mark.parametrize(
    "stamps",
    [
        ["2024-01-01", "2024-01-13", "2024-02-20"],
        ["2024-01-01 06:00", "2024-01-13 14:00", "2024-02-20 09:00"],
        pd.date_range("2024-01-01", periods=3, freq="7D").date,
        pd.date_range("2022-01-01", periods=3, freq="YS").date,
    ],
)
def test_a_price_that_seldom_changes_holds_with_a_fill(save, stamps):
    found = read_series(save(daily(stamps)), power=False)["price"]
    changes = pd.to_datetime(stamps)
    hours = pd.date_range(changes[0], changes[-1] + pd.Timedelta(days=3), freq="h")
    expected = changes.searchsorted(hours, side="right") - 1
    np.testing.assert_array_equal(Prices(found, fill="previous").table(hours)[0, 0], expected)
    with pytest.raises(InputError, match="fill"):
        Prices(found).table(hours)


def on_clock(first, periods, freq):
    return pd.date_range(first, periods=periods, freq=freq).tz_localize("Europe/Berlin")


BLOCKS = {
    "four hours in spring": [("2024-03-30", 18, "4h")],
    "four hours in autumn": [("2024-10-26", 18, "4h")],
    "gas days": [("2024-10-21 06:00", 12, "D")],
    "days, then hours": [("2024-01-01", 6, "D"), ("2024-01-07", 30, "h")],
    "hours, then days": [("2024-01-01", 24, "h"), ("2024-01-02", 6, "D")],
    "blocks, then hours": [("2024-01-01", 12, "4h"), ("2024-01-03", 30, "h")],
}


@pytest.mark.parametrize("step", [15, 60])
@pytest.mark.parametrize("case", BLOCKS)
def test_a_price_holds_for_its_block(save, case, step):
    first, *rest = (on_clock(*stretch) for stretch in BLOCKS[case])
    starts = first.append(rest)
    end = starts[-1] + (starts[-1] - starts[-2])
    times = pd.date_range(starts[0], end, freq=f"{step}min", inclusive="left")
    found = read_series(save(daily(starts)), power=False, step_minutes=step)["price"]
    expected = starts.searchsorted(times, side="right") - 1
    assert found.to_dict() == dict(zip(times.tz_convert("UTC"), expected, strict=True))


@pytest.mark.parametrize(
    "hours", [[0, 2, 7, 9, 20, 22, 31, 40], [0, 1, 2, 26, 50, 74, 98, 122, 123, 124]]
)
def test_prices_of_single_hours_are_not_held(save, hours):
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, unit="h")
    with warnings.catch_warnings(action="ignore"):
        found = read_series(save(daily(stamps)), power=False)["price"]
    assert list(found.dropna().index) == list(stamps)
