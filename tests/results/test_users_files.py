"""A run removes or replaces only what a run wrote, and never an input."""

from pathlib import Path

import pytest
from support import command, write_scenario, write_wind

import mosaik_digmm as digmm
from mosaik_digmm._plumbing.folder import staged
from mosaik_digmm._plumbing.ownership import LIST_NAME
from mosaik_digmm.results.tables import RESULT_FILES
from mosaik_digmm.scenario.loading import ScenarioFile

pytestmark = pytest.mark.usefixtures("blank_plots")
WIND = digmm.synthetic_wind(3, 250)
FLAGS = (WIND.actual_mw > 0.9 * WIND.rating_mw).astype(int).to_csv()
GRID = '[grid]\nnetwork = "case33bw"\nbuses = [5, 9, 12]\nvm_min_pu = 0.8\ndraws = 2\n'


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def put(path, text="mine"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def publish(folder, texts):
    with staged(folder, RESULT_FILES) as stage:
        for name, text in texts.items():
            put(stage / name, text)


@pytest.fixture
def data(tmp_path):
    return write_wind(tmp_path / "data", WIND)


def backtest(data, *more):
    return command("backtest", "--data", data, "--history", 200, "--out", data, *more)


def test_results_go_beside_a_users_files_which_all_stay(data):
    flags = put(data / "curtailment.csv", FLAGS)
    for name in ("grid.csv", "scenarios.csv", ".incomplete/notes.txt", ".discarded/notes.txt"):
        put(data / name)
    for name in ("mine.digmm", "state-of-june.digmm", "part-two.digmm"):
        put(data / "checkpoint" / name)
    mine = contents(data)
    for flag in ([], ["--overwrite"], ["--resume"]):
        assert backtest(data, "--curtailed", flags, *flag) is None
        assert mine.items() < contents(data).items()
    assert "earlier run's reserves.csv" in backtest(data)
    assert len(list(data.glob("checkpoint/*"))) == 3


@pytest.mark.parametrize("kind", ["file", "link", "broken link", "changed result"])
def test_a_file_in_the_way_is_refused_before_the_run(data, kind):
    path = data / "costs.csv"
    if kind == "changed result":
        assert backtest(data) is None
        put(path, path.read_text() + "my,own,row\n")
    elif kind == "file":
        put(path)
    else:
        path.symlink_to(put(data / "notes.txt") if kind == "link" else "unmounted.csv")
    before = contents(data)
    for flag in ([], ["--overwrite"], ["--resume"]):
        said = backtest(data, *flag)
        assert f"{path} was not written by digmm" in said
        assert "--overwrite" not in said
    with pytest.raises(digmm.InputError, match="Move it away"):
        digmm.backtest(WIND, history_hours=200).write(data, overwrite=True)
    assert contents(data) == before


@pytest.mark.parametrize("way", ["path", "detour", "link", "hard link", "folder link", "pattern"])
def test_an_earlier_runs_file_is_kept_once_it_is_an_input(data, tmp_path, way):
    publish(data, {"curtailment.csv": FLAGS, "pool.csv": FLAGS, "risk.csv": "earlier"})

    def spelt(name):
        (tmp_path / f"soft-{name}").symlink_to(data / name)
        (tmp_path / f"to-{name}").symlink_to(data)
        if way == "hard link":
            (tmp_path / name).hardlink_to(data / name)
        return {
            "path": data / name,
            "detour": data / ".." / "data" / name,
            "link": tmp_path / f"soft-{name}",
            "hard link": tmp_path / name,
            "folder link": tmp_path / f"to-{name}" / name,
            "pattern": data / name.replace(".csv", ".c*"),
        }[way]

    before = contents(data)
    assert "pool.csv is an input" in backtest(data, "--curtailed", spelt("pool.csv"), "--overwrite")
    assert contents(data) == before
    assert backtest(data, "--curtailed", spelt("curtailment.csv"), "--overwrite") is None
    assert (data / "curtailment.csv").read_text() == FLAGS
    assert not (data / "risk.csv").exists()


def test_a_study_knows_every_file_that_it_was_read_from(data, tmp_path):
    import pandapower.networks

    pandapower.to_json(pandapower.networks.case33bw(), str(data / "net.json"))
    put(data / "feeder.toml", 'file = "net.json"\nbuses = [5, 9, 12]')
    put(data / "flags.csv", FLAGS)
    put(data / "edges.csv", "a,b\nsynthetic01,synthetic02\nsynthetic02,synthetic03\n")
    (0 * WIND.actual_mw + WIND.rating_mw).to_csv(data / "ratings.csv")
    for name in ("price", "load"):
        (0 * WIND.actual_mw.iloc[:, 0] + 0.5).rename(name).to_csv(data / f"{name}.csv")
    text = """
        data = {folder = ".", ratings = "ratings.csv", curtailed = "flags.csv"}
        scheme = {history_hours = 200, graph = "edges.csv"}
        prices = {capacity = "price.csv"}
        grid = {feeder = "feeder.toml", load_profile = "load.csv"}"""
    study = ScenarioFile.read(put(data / "study.toml", text)).study()
    assert study.files == {str(path.resolve()) for path in data.iterdir()}


def test_nothing_stale_is_published_and_a_staged_input_stays(data):
    for name in ("risk.csv", "costs.csv", ".pool.csv.0123abcd.tmp"):
        put(data / ".incomplete" / name, "stale")
    assert backtest(data) is None
    assert b"stale" not in contents(data).values()
    assert not (data / ".incomplete").exists()
    flags = put(data / ".incomplete" / "curtailment.csv", FLAGS)
    assert "is an input" in backtest(data, "--curtailed", flags, "--overwrite")
    assert flags.read_text() == FLAGS


def test_a_stop_among_the_renames_leaves_both_runs_files_known(tmp_path, monkeypatch):
    names, replace = ("reserves.csv", "costs.csv"), Path.replace
    publish(tmp_path, dict.fromkeys(names, "first"))

    def stopping(source, target):
        if target == tmp_path / "costs.csv":
            raise KeyboardInterrupt
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", stopping)
        with pytest.raises(KeyboardInterrupt):
            publish(tmp_path, dict.fromkeys(names, "second"))
    assert [(tmp_path / name).read_text() for name in names] == ["second", "first"]
    publish(tmp_path, {"pool.csv": "third"})
    assert {path.name for path in tmp_path.iterdir()} == {"pool.csv", LIST_NAME}


def test_a_file_that_comes_during_the_run_is_kept(tmp_path):
    with pytest.raises(digmm.InputError, match="Move it"), staged(tmp_path, RESULT_FILES) as stage:  # noqa: PT012
        put(stage / "costs.csv", "result")
        put(tmp_path / "costs.csv")
    assert contents(tmp_path) == {tmp_path / "costs.csv": b"mine"}


def test_the_library_knows_its_inputs_too(data):
    publish(data, {"curtailment.csv": FLAGS})
    files = [data / f"{name}.csv" for name in ("actual", "forecast", "sites")]
    wind = digmm.read_wind(*files, curtailed=data / "curtailment.csv").select(WIND.sites[:2])
    digmm.backtest(wind, history_hours=200, out=data, overwrite=True)
    assert (data / "curtailment.csv").read_text() == FLAGS


def test_import_replaces_only_what_it_wrote(data, tmp_path):
    def imported(source, out):
        return command("import", "--actual", source, "--out", out, "--overwrite")

    before, clean = contents(data), tmp_path / "clean"
    assert "is an input" in imported(data / "actual.csv", data)
    mine = put(clean / "actual.csv", FLAGS)
    assert "Move it away" in imported(data / "actual.csv", clean)
    assert (contents(data), mine.read_text()) == (before, FLAGS)
    mine.unlink()
    assert imported(data / "actual.csv", clean) is None
    assert imported(data / "actual.csv", clean) is None
    assert "is an input" in imported(clean / "*.csv", clean)


def test_results_that_are_on_no_list_are_the_users(data, tmp_path):
    importing = ["import", "--actual", data / "actual.csv"]
    backtesting = ["backtest", "--data", data, "--history", 200]
    for words in (importing, backtesting):
        out = tmp_path / words[0]
        assert command(*words, "--out", out) is None
        (out / LIST_NAME).unlink()
        before = contents(out)
        assert "Move it away" in command(*words, "--out", out, "--overwrite")
        assert contents(out) == before


@pytest.mark.parametrize(
    ("words", "names"),
    [
        (["audit"], ["audit.csv", "audit.json"]),
        (["hosting", "--no-map"], ["hosting.json", "report.html"]),
        (["sweep", "--vary", "model=bins", "--set", "draws=0"], ["sweep.csv", "cases/plan.json"]),
    ],
    ids=["audit", "hosting", "sweep"],
)
def test_the_other_commands_replace_only_their_own(tmp_path, words, names):
    out = tmp_path / "out"
    line = [*words, write_scenario(tmp_path, GRID, hours=240), "--out", out, "--overwrite"]
    for name in names:
        mine = put(out / name)
        assert "Move it away" in command(*line)
        assert contents(out) == {mine: b"mine"}
        mine.unlink()
    assert command(*line) is None
    assert command(*line) is None
