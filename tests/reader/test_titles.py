"""What the lines above a header say about zones and sites."""

import pandas as pd
import pytest

from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.series import read_series

NOON = pd.Timestamp("2024-07-20 12:00", tz="UTC")


def two_clocks(title, hours_east=1):
    rows = [f"2024-07-20 {h}:00,2024-07-20 {h + hours_east:02}:00,{h}" for h in (12, 13, 14)]
    return "\n".join([title, "time,local_time,north", *rows])


@pytest.mark.parametrize(
    "options", [{}, {"time_columns": "local_time"}, {"timezone": "Asia/Tokyo"}]
)
@pytest.mark.parametrize(
    ("title", "hours_east"),
    [
        ("# time in UTC, local_time in Etc/GMT-1", 1),
        ("# local_time in Etc/GMT+5, time in UTC", -5),
        ("# Time In UTC, Local Time In Etc/Gmt+5", -5),
        ("# time: UTC\n# local_time: Europe/Berlin", 2),
        ("# UTC for time and UTC+03:00 for local_time", 3),
        ("# time in GMT and local_time in BST", 1),
    ],
)
def test_each_time_column_has_the_zone_that_the_title_gives_it(save, title, hours_east, options):
    assert read_series(save(two_clocks(title, hours_east)), **options).index[0] == NOON


@pytest.mark.parametrize(
    ("title", "hours_east"),
    [
        ("Time zone: CET/CEST", 2),
        ("Time zone: CET (CEST in summer)", 2),
        ("timezone = cet", 2),
        ("Time zone: America/New_York (EST)", -4),
        ("Time zone: EST (EDT in summer)", -4),
        ("WEST Park: times in UTC", 0),
        ("Time zone,Europe/London", 1),
        ("Times are in UTC+5.5", 5.5),
        ("Time zone: UTC-3 (saved 10:00 CET)", -3),
    ],
)
def test_one_zone_in_a_title_holds_unless_it_is_overruled(save, title, hours_east):
    path = save(f"{title}\ntime,north\n2024-07-20 12:30,1\n2024-07-20 12:45,2")
    start = NOON + pd.Timedelta(hours=0.5 - hours_east)
    assert read_series(path, step_minutes=15).index[0] == start
    assert read_series(path, timezone="UTC").index[0] == NOON


@pytest.mark.parametrize("title", ["Report time: 10:00 AM EST", "Time series of PST Farm"])
def test_a_zone_that_a_title_mentions_in_passing_is_not_taken(save, title):
    assert read_series(save(f"{title}\ntime,north\n2024-07-20 12:00,1")).index.tz is None


def test_zones_that_belong_to_no_column_are_not_guessed_between(save):
    path = save("# Time zones: UTC or Europe/Oslo\nstamp,north\n2024-07-20 12:00,1")
    with pytest.raises(InputError, match=r"'Europe/Oslo', 'UTC'.*--timezone"):
        read_series(path)
    assert read_series(path, timezone="UTC").index[0] == NOON


def test_files_are_the_sites_that_their_titles_name(save):
    days = [("A 1", 20, 500), ("A 2", 20, 700), ("A 1", 21, 100)]
    paths = [
        save(f"# Turbine: {name}\ntime,Power (kW)\n2024-07-{day} 12:00,{kw}", f"{kw}.csv")
        for name, day, kw in days
    ]
    assert read_series(paths).sum().to_dict() == pytest.approx({"A 1": 0.6, "A 2": 0.7})
