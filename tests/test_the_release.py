"""What the first release's script and manual told users to do still works.

The texts come from the release's commit, so they cannot be adapted to a later change.
"""

import functools
import re
import shlex
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT, command, first_hours, real_wind, write_wind

import mosaik_digmm as digmm
from mosaik_digmm.cosim.participants import ParticipantFile
from mosaik_digmm.scenario import keys
from mosaik_digmm.scenario.loading import ScenarioFile

RELEASE = "54268b2"
pytestmark = pytest.mark.usefixtures("blank_plots")


@functools.cache
def released(path):
    try:
        run = functools.partial(subprocess.run, cwd=ROOT, capture_output=True, check=True)
        run(["git", "cat-file", "-e", f"{RELEASE}^{{commit}}"])
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("git or the release's commit is absent")
    return run(["git", "show", f"{RELEASE}:{path}"]).stdout


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", released(page).decode(), re.M | re.S)
    chosen = [(language, text) for language, text in found if language in languages]
    assert chosen
    return chosen


def follow(page, *languages):
    """Save a page's named TOML files, and run its Python and its digmm commands."""
    namespace = {"__name__": "example"}
    for language, text in blocks(page, *languages):
        if language == "toml":
            Path(text.split()[1]).write_text(text)
        elif language == "python":
            exec(text, namespace)
        else:
            for line in re.split(r"&&|\n", text.replace("\\\n", " ")):
                if (words := shlex.split(line, comments=True))[:1] == ["digmm"]:
                    assert command(*words[1:]) is None, line
    return namespace


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def wind_folder(tmp_path):
    return write_wind(tmp_path / "wind", first_hours(real_wind(), 1200))


def test_its_script_wires_a_world_by_hand(monkeypatch):
    monkeypatch.setattr("pandapower.NUMBA_INSTALLED", False)  # 24 flows do not repay compiling
    exec(released("scenarios/by_hand.py"), namespace := {"__name__": "example"})
    counts = namespace["records"][["reserve_up[MW]", "reserve_down[MW]", "Vm[pu]"]].count()
    assert counts.tolist() == [3 * 24] * 3


def test_its_daily_routine_runs():
    found = follow("docs/state.md", "python")
    assert found["tomorrow"].hours[0] == pd.Timestamp("2024-02-21")
    assert np.isfinite([found["up_mw"], found["down_mw"]]).all()


@pytest.mark.parametrize("model", ["paper", "refined", "private", "alone", "marginal", "bins"])
def test_its_states_go_on_with_paths_and_are_saved_again(model):
    Path("old.digmm").write_bytes(released(f"tests/scheme/version1/{model}.digmm"))
    scheme, power_mw = digmm.Scheme.load("old.digmm"), np.tile([0.2, 0.5, 0.8], (30, 1))
    scheme.run(power_mw, power_mw - 0.1)
    scheme.save("new.digmm")
    kept, loaded = (
        one.run(power_mw, power_mw + 0.1, draws=5).scenarios_mw
        for one in (scheme, digmm.Scheme.load("new.digmm"))
    )
    assert np.isfinite(kept).all()
    np.testing.assert_array_equal(loaded, kept)


def test_its_files_are_imported_and_read():
    hours = pd.date_range("2024-01-01", periods=48, freq="h", name="time")
    pd.DataFrame({"onshore": 1.5, "offshore": 0.5}, hours).to_csv("measured.csv")
    forecast = pd.DataFrame({"onshore day-ahead": 1.25, "onshore intraday": 1.0}, hours)
    forecast.to_excel("forecast.xlsx")
    Path("sites.csv").write_text("site,capacity_mw\nonshore,2\n")
    wind = follow("docs/files.md", "sh", "python")["wind"]
    assert wind.actual_mw.index[0] == pd.Timestamp("2023-12-31 23:00Z")
    assert (wind.actual_mw.onshore.mean(), wind.forecast_mw.onshore.mean()) == (1.5, 1.25)


def test_its_scenario_and_site_table_are_read():
    wind = digmm.synthetic_wind(2, 1000)
    Path("wind").mkdir()
    for name, frame in (("actual", wind.actual_mw), ("forecast", wind.forecast_mw)):
        frame.set_axis(["north", "south"], axis=1).to_csv(f"wind/{name}.csv")
    Path("wind/sites.csv").write_text(blocks("docs/files.md", "csv")[0][1])
    Path("own.toml").write_text(blocks("docs/scenarios.md", "toml")[0][1])
    study = ScenarioFile.read("own.toml").study()
    assert study.wind.rating_mw.to_dict() == {"north": 3.6, "south": 2.0}
    assert study.feeder.buses == {"north": 5, "south": 14}
    assert study.settings.lead_hours == 6


@pytest.mark.parametrize("page", ["planning-study", "reserve-study"])
def test_the_scenarios_of_its_guides_are_valid(page):
    for _, text in blocks(f"docs/{page}.md", "toml"):
        keys.checked(keys.Scenario, tomllib.loads(text), page)


def test_its_participant_file_and_faults_are_valid():
    texts = (text for _, text in blocks("docs/participants.md", "toml"))
    own, faults = (tomllib.loads(text.replace("...", 40 * "k")) for text in texts)  # the keys
    assert len(keys.checked(ParticipantFile, own, "north.toml").peers) == 2
    scenario = keys.checked(keys.Scenario, faults | {"data": {"source": "rts"}}, "faults.toml")
    assert scenario.scheme.faults.has_outages


@pytest.mark.slow
def test_its_readme_runs(wind_folder):
    for name, old_name in (("actual", "power"), ("forecast", "forecast"), ("sites", "sites")):
        (wind_folder / f"{name}.csv").rename(f"{old_name}.csv")
    assert np.isfinite(follow("README.md", "sh", "python")["up_mw"]).all()
    assert Path("results/demo/report.html").is_file()


@pytest.mark.slow
@pytest.mark.usefixtures("wind_folder")
@pytest.mark.filterwarnings("ignore:.*rests on a storm or two")  # it plans on one week
@pytest.mark.filterwarnings("ignore:.*MW of load is constant")
@pytest.mark.parametrize("page", ["planning-study", "reserve-study", "privacy"])
def test_its_guides_run(page):
    follow(f"docs/{page}.md", "toml", "sh", "python")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["demo", "nine", "twenty_seven"])
def test_copies_of_its_bundled_scenarios_are_read(name):
    Path("copy.toml").write_bytes(released(f"scenarios/{name}.toml"))
    assert ScenarioFile.read("copy.toml").study().feeder
