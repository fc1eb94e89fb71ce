"""Every warning reaches the results."""

import asyncio
import html
import json
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pandas as pd
import pytest
from support import command, write_scenario, write_wind

import mosaik_digmm as digmm
from mosaik_digmm.errors import note_warning, recorded_warnings, warn
from mosaik_digmm.results.checkpoints import Checkpoints

pytestmark = [
    pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning"),
    pytest.mark.usefixtures("blank_plots"),
]
WHILE_LOADING, WHILE_RUNNING = "hours of history can support", "over twice its rating"


@pytest.fixture
def scenario(tmp_path):
    """Its reliability gets a warning as it is read, and a site's power one as it runs."""
    wind = digmm.synthetic_wind(3, 480)
    actual_mw = wind.actual_mw.copy()
    actual_mw.iloc[250, 1] = 3 * wind.rating_mw.iloc[1]
    write_wind(tmp_path / "wind", replace(wind, actual_mw=actual_mw))
    path = write_scenario(
        tmp_path,
        "[reserve]\nreliability = 0.999",
        hours=250,
        scheme="screen = false",
        run="checkpoint_hours = 40",
    )
    path.write_text(path.read_text().replace('source = "synthetic"', 'folder = "wind"'))
    return path


def has_both(messages):
    return all(any(part in one for one in messages) for part in (WHILE_LOADING, WHILE_RUNNING))


def test_records_nest_pass_any_filter_and_keep_to_their_thread():
    with recorded_warnings() as outer, warnings.catch_warnings(action="ignore"):
        warn("one")
        with recorded_warnings() as inner, ThreadPoolExecutor(1) as thread:
            warnings.warn("two", digmm.DigmmWarning, stacklevel=1)
            warn("one")
            thread.submit(note_warning, "another run's").result()
    warn("too late")
    assert (outer, inner) == (["one", "two"], ["two", "one"])


def test_what_the_console_shows_is_in_the_summary_and_the_report(scenario, tmp_path, capsys):
    out = tmp_path / "out"
    assert command("run", scenario, "--out", out) is None
    lines = capsys.readouterr().err.splitlines()
    shown = [line.removeprefix("Warning: ") for line in lines if line.startswith("Warning: ")]
    assert has_both(shown)
    assert json.loads((out / "summary.json").read_text())["warnings"] == list(dict.fromkeys(shown))
    page = html.unescape((out / "report.html").read_text())
    assert all(message in page for message in shown)


def test_a_run_inside_an_event_loop_keeps_them(scenario):
    async def notebook():
        return digmm.run_scenario(scenario)

    assert has_both(asyncio.run(notebook()).summary["warnings"])


def test_a_backtest_in_python_keeps_them(scenario, tmp_path):
    wind = digmm.read_wind(*(tmp_path / f"wind/{n}.csv" for n in ("actual", "forecast", "sites")))
    rule = digmm.ReserveRule(reliability=0.999)
    results = digmm.backtest(wind, history_hours=200, rule=rule, screen=False)
    assert has_both(results.summary["warnings"])


@pytest.mark.parametrize(
    "processes",
    ["one", *(pytest.param(n, marks=pytest.mark.slow) for n in ("simulators", "participants"))],
)
def test_those_from_before_a_resume_are_kept(scenario, tmp_path, monkeypatch, processes):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    commit, settings = Checkpoints.commit, {"processes": processes}
    left_by_a_kill, saved = [], []

    def failing(self, part, step):
        commit(self, part, step)
        left_by_a_kill.extend(temporary.iterdir())
        saved[:] = self.warnings
        if self.steps_done >= 200:
            raise digmm.RunError("The disk is full.")

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "commit", failing)
        with pytest.raises(digmm.RunError):
            digmm.run_scenario(scenario, settings, out=tmp_path / "out")
    assert WHILE_RUNNING in " ".join(saved)  # from the MPs, as the baselines have yet to run
    with pytest.warns(digmm.DigmmWarning, match=WHILE_RUNNING):
        resumed = digmm.run_scenario(scenario, settings, out=tmp_path / "out", resume=True)
    assert has_both(resumed.summary["warnings"])
    assert left_by_a_kill == list(temporary.iterdir()) == []


def test_a_sweep_keeps_each_cases_own_also_when_it_goes_on(scenario, tmp_path):
    for _ in range(2):
        with pytest.warns(digmm.DigmmWarning, match=WHILE_RUNNING):
            digmm.sweep(scenario, {"reliability": [0.999, 0.9]}, out=tmp_path, workers=1)
        strict, lax = pd.read_csv(tmp_path / "sweep.csv").warnings
        assert has_both(strict.splitlines())
        assert WHILE_RUNNING in lax
        assert WHILE_LOADING not in lax


def test_an_audit_keeps_them(scenario, tmp_path):
    assert command("audit", scenario, "--out", tmp_path) is None
    assert WHILE_LOADING in json.loads((tmp_path / "audit.json").read_text())["warnings"][0]


@pytest.mark.parametrize("inferred", [True, False])
def test_inferred_ratings_are_not_called_out_of_sample(tmp_path, capsys, inferred):
    data = write_wind(tmp_path, digmm.synthetic_wind(2, 150))
    if inferred:
        (data / "sites.csv").unlink()
    assert command("backtest", "--data", data, "--history", 100, "--out", data) is None
    said, summary = capsys.readouterr().out, json.loads((data / "summary.json").read_text())
    assert summary["ratings_inferred"] == inferred
    assert ("ahead, out of sample." in said) != inferred
    for text in (" ".join(said.split()), (data / "report.html").read_text()):
        assert ("figures are not wholly out of sample" in text) == inferred


def test_those_about_the_scenario_file_and_another_librarys_are_kept(scenario, monkeypatch):
    def commit(*arguments):
        warnings.warn("A library's doubt", FutureWarning, stacklevel=1)
        return unwatched(*arguments)

    unwatched = Checkpoints.commit
    monkeypatch.setattr(Checkpoints, "commit", commit)
    scenario.write_bytes("# Süd\n".encode("cp1252") + scenario.read_bytes())
    assert command("run", scenario, "--model", "bins", "--out", scenario.parent) is None
    kept = json.loads((scenario.parent / "summary.json").read_text())["warnings"]
    assert "Windows-1252" in kept[0]
    assert "A library's doubt" in kept


def test_an_import_keeps_them_until_they_are_mended(tmp_path):
    text, path = "time,Süd\n2024-01-01 00:00,1\n2024-01-01 01:00,2\n", tmp_path / "export.csv"
    line = ["import", "--actual", path, "--out", tmp_path, "--overwrite"]
    path.write_text(text, "cp1252")
    assert command(*line) is None
    assert "Windows-1252" in (tmp_path / "warnings-actual.md").read_text("utf-8")
    path.write_text(text, "utf-8")
    assert command(*line) is None
    assert not list(tmp_path.glob("*.md"))
