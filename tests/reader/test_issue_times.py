"""Forecasts that come in issues."""

import numpy as np
import pandas as pd
import pytest
from support import command

from mosaik_digmm.common.steps import NEWEST_OF_ISSUES
from mosaik_digmm.errors import DigmmWarning, InputError
from mosaik_digmm.reader.importing import import_files
from mosaik_digmm.reader.series import read_series
from mosaik_digmm.reader.wind import read_wind

HOUR = pd.Timedelta(hours=1)
TIMES = pd.date_range("2024-01-20", periods=6, freq="h", name="time", tz="UTC")
ISSUED = pd.DatetimeIndex(["2024-01-19 09:00", "2024-01-19 18:00"], name="issue_time", tz="UTC")
ISSUES = pd.DataFrame(
    {"a": np.arange(12.0), "b": np.arange(12.0) % 5}, pd.MultiIndex.from_product([ISSUED, TIMES])
)
ROWS = ISSUES.reset_index()
LEADS = ROWS["time"] - ROWS["issue_time"]
POWER = ISSUES.loc[ISSUED[1]] + 1
RATING = {"a": 20, "b": 20}


def issues_in(forecast, power=POWER, **options):
    return read_wind(power, forecast, RATING, **options).issues_mw


def local(times, zone="Europe/Brussels"):
    return times.dt.tz_convert(zone).dt.tz_localize(None)


FORMS = {
    "index": ISSUES,
    "time first": ISSUES.swaplevel().sort_index(),
    "backwards": ROWS[::-1],
    "long": ROWS.melt(["issue_time", "time"], var_name="site"),
    "portal": ROWS.rename(columns={"issue_time": "publishTime", "time": "startTime"}),
    "unnamed": ROWS.rename(columns={"issue_time": "forecast_time", "time": "valid_time"}),
    "beside an export": ROWS.assign(downloaded=pd.Timestamp("2024-03-01", tz="UTC"))[
        ["downloaded", *ROWS]
    ],
    "own zone": ROWS.assign(issue_time=local(ROWS["issue_time"], "America/New_York")).rename(
        columns={"issue_time": "issued (EST)"}
    ),
    "Unix time": ROWS.assign(issue_time=ROWS["issue_time"].map(pd.Timestamp.timestamp)),
    "ends": ROWS.assign(time=ROWS["time"] + HOUR).rename(columns={"time": "interval ending"}),
    "lead beside": ROWS.assign(lead_hours=LEADS / HOUR),
    "lead in hours": ROWS.drop(columns="time").assign(lead_hours=LEADS / HOUR),
    "lead in minutes": ROWS.drop(columns="time").assign(**{"Horizon [min]": 60 * LEADS / HOUR}),
    "lead as a span": ROWS.drop(columns="time").assign(step=LEADS),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(save, form):
    table = FORMS[form]
    for source in (table, save(table.to_csv(index=table.index.nlevels > 1))):
        pd.testing.assert_frame_equal(issues_in(source), ISSUES)
    found = read_series(table, power=False, step_minutes=30)
    assert found.index[0] == ISSUES.index[0]
    assert found["a"].tolist() == np.repeat(range(12), 2).tolist()


def test_the_newest_is_shown_and_the_summary_tells_of_the_issues():
    wind = read_wind(POWER, ISSUES / 20, RATING, forecast_columns=["a", "b"])
    assert wind.forecast_mw.attrs[NEWEST_OF_ISSUES]
    assert wind.forecast_mw["a"].tolist() == [n / 20 for n in range(6, 12)]
    assert "2 issues by 'issue_time', with leads of 6 to 20 hours" in wind.describe()


def test_units_and_signs_reach_the_issues():
    found = issues_in((ISSUES / -20).add_suffix(" [pu]"), sign="negative")
    pd.testing.assert_frame_equal(found, ISSUES)


def test_a_file_for_each_issue(save):
    first, second = ROWS[:6], ROWS[6:]
    for other in (second, second.melt(["issue_time", "time"], var_name="site")):
        files = [save(first.to_csv(index=False), "1.csv"), save(other.to_csv(index=False), "2.csv")]
        assert issues_in(files).equals(ISSUES)
        assert read_series(files).equals(ISSUES)
    with pytest.raises(InputError, match=r"table 2 has none.*--issues"):
        issues_in([first, second.drop(columns="issue_time")])


def test_one_issue_for_each_time():
    assert issues_in(ROWS[:6]).equals(ISSUES[:6])
    assert read_series(ROWS[:6]).equals(ISSUES[:6])
    published = ROWS[:6].rename(columns={"issue_time": "published"})
    assert read_series(published).equals(ISSUES.loc[ISSUED[0]])
    assert read_series(published, issues="published").equals(ISSUES[:6])
    assert issues_in(ROWS[:6], issues="ignore") is None


def test_issues_within_a_step_add_up():
    times = pd.date_range(TIMES[0], periods=4, freq="15min")
    table = pd.DataFrame({"issued": times - 24 * HOUR, "time": times, "a": [1, 2, 3, 6], "b": 1})
    assert issues_in(table)["a"].tolist() == [1, 1.5, 2, 3]


@pytest.mark.parametrize("unit", ["MW", "MWh"])
def test_each_issue_is_held_by_its_own_step(unit):
    quarters = pd.date_range(TIMES[0], periods=24, freq="15min", name="time")
    power = pd.DataFrame({"a": 4.0, "b": 4.0}, quarters)
    fine = (power / (4 if unit == "MWh" else 1)).reset_index().assign(issue_time=ISSUED[1])
    table = pd.concat([ROWS[:6], fine]).set_index(["issue_time", "time"]).add_suffix(f" [{unit}]")
    found = issues_in(table, power, step_minutes=15)
    assert found["a"].tolist() == [*np.repeat(range(6), 4), *[4] * 24]


@pytest.mark.parametrize("night", ["2024-03-30 20:00", "2024-10-26 20:00"])
@pytest.mark.parametrize("ahead", [[24], [1], range(12, 24), range(1, 9)])
def test_clock_changes(save, night, ahead):
    issued = pd.date_range(night, periods=10, freq="h", tz="UTC")
    if min(ahead) >= 12:
        issued -= 20 * HOUR
    rows = pd.DataFrame(
        [(issue, issue + lead * HOUR) for issue in issued for lead in ahead],
        columns=["issue_time", "time"],
    ).assign(a=lambda rows: rows.index / 10, b=1.0)
    table = rows.assign(issue_time=local(rows["issue_time"]))
    if len(ahead) == 1 or min(ahead) >= 12:
        table["time"] = local(rows["time"])
    power = rows.groupby("time")[["a", "b"]].last()
    found = issues_in(save(table.to_csv(index=False)), power, timezone="Europe/Brussels")
    found = found.reset_index().sort_values("a", ignore_index=True)
    assert found[["time", "a"]].equals(rows[["time", "a"]])
    # An issue time that may be either of two is never taken too early.
    assert (found["issue_time"] - rows["issue_time"]).isin([0 * HOUR, HOUR]).all()


def test_a_time_of_export_is_no_issue():
    table = ROWS[:6].drop(columns="issue_time").assign(created=TIMES[-1] + 100 * HOUR)
    with pytest.warns(DigmmWarning, match="time of an export.*ignore.*--issues"):
        assert issues_in(table) is None


@pytest.mark.parametrize("header", ["issue_time", "published", "created"])
@pytest.mark.parametrize("name", ["forecast2", "speed", "direction", "temperature"])
def test_an_input_keeps_issue_times_that_lie_after_its_delivery(name, header):
    with pytest.warns(DigmmWarning, match="no decision can then use"):
        wind = read_wind(
            POWER, POWER.copy(), RATING, inputs={name: POWER.assign(**{header: TIMES + HOUR})}
        )
    assert wind.inputs[name].index.get_level_values("issue_time").equals(TIMES + HOUR)


def test_power_has_no_issues():
    power = POWER.assign(published=TIMES + HOUR)
    assert issues_in(POWER, power) is None
    with pytest.raises(InputError, match=r"overlapping issues.*Keep one"):
        issues_in(POWER, ROWS)


def test_one_table_for_both():
    table = ROWS.join(POWER, on="time", lsuffix=" forecast", rsuffix=" actual")
    wind = read_wind(table, None, RATING)
    assert wind.issues_mw.equals(ISSUES)
    assert wind.actual_mw.equals(POWER)


def test_the_column_may_be_named():
    table = ROWS.rename(columns={"issue_time": "Stand"})
    assert issues_in(table, issues="Stand").equals(ISSUES)
    with pytest.raises(InputError, match=r"no column 'Stamd'.*--issues"):
        issues_in(ROWS, issues="Stamd")


def test_what_is_unclear_is_said(save):
    blank = ROWS["issue_time"].mask(ROWS.index == 2)
    with pytest.raises(InputError, match=r"line 4, column 'issue_time'.*Fill it in"):
        issues_in(save(ROWS.assign(issue_time=blank).to_csv(index=False)))
    with pytest.raises(InputError, match=r"rows 1 and 13 are both for"):
        issues_in(pd.concat([ROWS, ROWS[:1].assign(a=3)]))
    with pytest.warns(DigmmWarning, match="names no zone.*--timezone"):
        issues_in(ROWS.assign(issue_time=local(ROWS["issue_time"])))


def test_an_issue_needs_its_time_of_day_in_the_same_column():
    table = ROWS[:6].drop(columns="issue_time").assign(run_date_utc="2024-01-19", run_hour=9)
    with pytest.raises(InputError, match=r"'run_date_utc'.*no time of day.*ignore with --issues"):
        issues_in(table)
    assert read_series(table, issues="ignore").equals(ISSUES.loc[ISSUED[0]])


@pytest.mark.parametrize("step", [15, 60])
def test_import_keeps_the_issues(tmp_path, step):
    said = import_files(tmp_path, forecast=FORMS["long"], step_minutes=step)
    assert "2 issues" in said
    assert (tmp_path / "forecast.csv").read_text().startswith("time,issue_time,a,b\n")
    found = read_series(tmp_path / "forecast.csv", step_minutes=step)
    assert found.equals(read_series(ISSUES, power=False, step_minutes=step))


@pytest.mark.usefixtures("blank_plots")
def test_a_backtest_uses_the_issue_from_before_the_gate(tmp_path):
    times = pd.date_range("2024-01-10", periods=8 * 96, freq="15min", tz="Europe/Brussels")
    power = pd.DataFrame(
        np.random.default_rng(0).uniform(2, 8, (len(times), 2)), times.rename("time"), ["a", "b"]
    )
    eve = times.normalize() - 24 * HOUR
    early, late = (
        pd.DataFrame({"issue_time": eve + hour * HOUR, "a": mw, "b": mw}, power.index)
        for hour, mw in ((9, 4.0), (18, 6.0))
    )
    power.to_csv(tmp_path / "actual.csv")
    pd.concat([early, late]).to_csv(tmp_path / "forecast.csv")
    (tmp_path / "sites.csv").write_text("site,capacity_mw\na,10\nb,10\n")
    clock = ("--step", 15, "--gate", "11:00", "--market-zone", "Europe/Brussels")
    given = ("--data", tmp_path, "--history", 72, "--out", tmp_path / "out")
    assert command("backtest", *clock, *given) is None
    assert set(pd.read_csv(tmp_path / "out" / "reserves.csv")["forecast_mw"]) == {4}
