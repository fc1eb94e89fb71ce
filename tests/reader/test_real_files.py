"""Operators' own files, which may not be redistributed. Skipped where they are absent."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import command

from mosaik_digmm.reader.importing import import_files
from mosaik_digmm.reader.wind import read_wind

FILES = Path(__file__).resolve().parents[3] / "shared"
pytestmark = pytest.mark.skipif(not FILES.is_dir(), reason="the operators' files are absent")
ELIA = "elia_ods031_20230201.json"

# Time zone and first hour; then file, chosen name and that hour's MW, for power and forecast.
EXPORTS = [
    (
        (None, "2023-01-01T00:00:00Z"),
        ("entsoe_dk1_actual.csv", "onshore", 782),
        ("entsoe_dk1_forecast.csv", "onshore day-ahead", 639),
    ),
    (
        ("Europe/Berlin", "2022-12-31T23:00:00Z"),
        ("50hertz_actual.csv", "Onshore MW", 9869.095),
        ("50hertz_forecast.csv", "Onshore MW", 14334.735),
    ),
    (
        ("Europe/Dublin", "2023-10-28T23:00:00Z"),
        ("eirgrid.csv", "wind", 747.5),
        ("eirgrid.csv", "wind", 1219.75),
    ),
    (
        (None, "2020-01-01T00:00:00"),
        ("nrel_rts_REAL_TIME_wind.csv", "309_WIND_1", 145.133),
        ("nrel_rts_DAY_AHEAD_wind.csv", "309_WIND_1", 142.8),
    ),
    (
        (None, "2023-02-01T00:00:00Z"),
        (ELIA, "offshore measured", 2221.265),
        (ELIA, "offshore dayahead11hforecast", 2112.645),
    ),
    (("Europe/Berlin", "2021-12-30T23:00:00Z"), None, ("smard_forecast.csv", "onshore", 28404.25)),
    (
        (None, "2024-02-29T23:00:00Z"),
        None,
        ("energinet_forecasts_hour.csv", "DK2 onshore day-ahead", 285.541656),
    ),
]


@pytest.mark.parametrize(("when", "actual", "forecast"), EXPORTS)
def test_exports(tmp_path, when, actual, forecast):
    given = {role: side for role, side in (("actual", actual), ("forecast", forecast)) if side}
    files = {role: FILES / "exports" / side[0] for role, side in given.items()}
    columns = {f"{role}_columns": [side[1]] for role, side in given.items()}
    import_files(tmp_path, timezone=when[0], **files, **columns)
    for role, (*_, mw) in given.items():
        first = pd.read_csv(tmp_path / f"{role}.csv").iloc[0].tolist()
        assert first == [when[1], pytest.approx(mw, abs=5e-4)]


@pytest.mark.parametrize("name", ["nrel17", "gefcom10", "europe11", "ercot8", "rts4"])
def test_clean_sets_read_unchanged_and_without_warning(name):
    paths = [FILES / "data" / name / f"{part}.csv" for part in ("actual", "forecast", "sites")]
    wind = read_wind(*paths)
    for frame, path in ((wind.actual_mw, paths[0]), (wind.forecast_mw, paths[1])):
        plain = pd.read_csv(path, index_col="time", parse_dates=True).asfreq("h").astype(float)
        pd.testing.assert_frame_equal(frame, plain.set_axis(plain.index.as_unit("ns")))


FIELD = FILES / "field"
CASES = [
    case for path in sorted(FIELD.glob("*cases.json")) for case in json.loads(path.read_text())
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["form"])
def test_layouts_from_the_field(tmp_path, monkeypatch, case):
    monkeypatch.chdir(FIELD)
    arguments = ["import", *case["args"], "--out", tmp_path]
    if refusal := command(*arguments):
        assert "or_refusal_naming" in case, refusal
        offer = re.search(r'(--time-column ".+?" )+', refusal)[0]
        assert command(*arguments, *shlex.split(offer)) is None
    for role, mw in case["first_mw"].items():
        table = pd.read_csv(tmp_path / f"{role}.csv").drop(columns="issue_time", errors="ignore")
        assert table.iloc[0].tolist() == [case["first_time"], *map(pytest.approx, mw)]
        assert len(table) == case["hours"]


WEATHER = [case for path in FIELD.glob("weather.json") for case in json.loads(path.read_text())]


@pytest.mark.parametrize("case", WEATHER, ids=lambda case: case["file"])
def test_weather_from_the_field(tmp_path, case):
    name, values = case["input"], [np.nan if value is None else value for value in case["values"]]
    chosen = ["--input", f"{name}={FIELD / case['file']}", "--input-column"]
    chosen += [f"{name}={case['column']}", *case["args"]]
    assert command("import", *chosen, "--out", tmp_path) is None
    table = pd.read_csv(tmp_path / f"{name}.csv")[: len(values)]
    assert table["time"][0] == case["first_time"]
    assert list(table.get("issue_time", [])) == case.get("issue_times", [])
    np.testing.assert_allclose(table.iloc[:, -1], values, atol=1e-6)
