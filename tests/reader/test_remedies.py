"""A refusal about time names options that work, and none that is given already."""

import json
import re

import pandas as pd
import pytest

from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.series import read_series


def refusal(path, **options):
    with pytest.raises(InputError) as caught:
        read_series(path, **options)
    return str(caught.value)


def offered(message):
    return re.findall(r'--time-column "(.+?)"', message)


@pytest.mark.parametrize("per_hour", [1, 4])
@pytest.mark.parametrize("is_date_repeated", [True, False])
def test_a_count_under_an_unknown_header_is_offered(save, per_hour, is_date_repeated):
    rows = [
        f"{f'2024-03-{5 + day:02}' if is_date_repeated or not n else ''};{n + 1};"
        f"{24 * day + n // per_hour},5"
        for day in range(2)
        for n in range(24 * per_hour)
    ]
    path = save("\n".join(["Datum;Tunti;north", *rows]))
    found = read_series(path, time_columns=offered(refusal(path)))
    assert found.index[0] == pd.Timestamp("2024-03-05")
    assert found.to_dict("list") == {"north": [hour + 0.5 for hour in range(48)]}


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%Y-%m-%d,%H:%M"])
def test_sound_ends_are_offered_for_spoilt_starts(save, form):
    edges = pd.date_range("2024-03-05 03:00", periods=31, freq="h").strftime(form)
    rows = [f"{edges[n - (n == 7)]},{edges[n + 1]},{n}" for n in range(30)]
    header = "Date from,Time from,Date to,Time to" if "," in form else "Start,End"
    path = save("\n".join([f"{header},north", *rows]))
    assert "--timezone" in refusal(path)
    said = refusal(path, timezone="UTC")
    assert "--timezone" not in said
    found = read_series(path, timezone="UTC", time_columns=offered(said))
    assert found.index[0] == pd.Timestamp("2024-03-05 03:00Z")
    assert found["north"].tolist() == list(range(30))


def test_times_as_numbers_under_an_unknown_header_are_offered(save):
    path = save("when,north\n1709600400,1.5\n1709604000,2.5")
    assert re.search("'when' holds them as numbers.*--time-column", refusal(path))
    assert read_series(path, time_columns="when").index[0] == pd.Timestamp("2024-03-05 01:00Z")


def numbered(day, hours):
    return "\n".join(["Date,Hour,north", *(f"{day},{hour},{n}" for n, hour in enumerate(hours))])


def test_a_25th_hour_asks_for_a_zone_only_without_one(save):
    path = save(numbered("2024-03-05", range(1, 26)))
    assert "--timezone" in refusal(path)
    assert "--timezone" not in refusal(path, timezone="Europe/Warsaw")


@pytest.mark.parametrize("night", [["2", "2A", "3"], ["2", "3", "3a"], ["2", "3A", "3B"]])
def test_a_lettered_hour_takes_its_place_in_the_long_day(save, night):
    path = save(numbered("2024-10-27", [1, *night, *range(4, 25)]))
    found = read_series(path, timezone="Europe/Warsaw")
    assert found.index[0] == pd.Timestamp("2024-10-26 22:00Z")
    assert found["north"].tolist() == list(range(25))


@pytest.mark.parametrize(
    "axis",
    [
        {"start": "2024-10-27T01:00+02:00", "interval": "30m", "last": "2024-10-27T03:30+01:00"},
        {"start": "2024-10-27 01:00", "step_minutes": 30},
        {"startTime": "2024-10-26T23:00Z", "resolution": "PT30M", "end": "2024-10-27T03:00Z"},
    ],
)
def test_an_array_is_placed_by_its_start_and_step(save, axis):
    path = save(json.dumps({**axis, "north": [0, 2, 2, 4, None, 5, 6, 8]}), "a.json")
    found = read_series(path, timezone="Europe/Berlin")
    assert found.index[0] == pd.Timestamp("2024-10-26 23:00Z")
    assert found.to_dict("list") == {"north": [1, 3, 5, 7]}


@pytest.mark.parametrize(
    "axis", [{"step": 15}, {"step": "1M"}, {"step": "1h", "end": "2024-03-06"}]
)
def test_an_unclear_step_or_an_end_that_does_not_fit_is_refused(save, axis):
    path = save(json.dumps({"start": "2024-03-05", **axis, "north": [1, 2]}), "a.json")
    assert "a step like 15min" in refusal(path)
