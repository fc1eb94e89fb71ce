import errno
import os
import resource
import shutil

import pytest
from support import command, start, wait_for, write_scenario, write_wind

import mosaik_digmm as digmm
from mosaik_digmm.cli.options import results_folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def arguments(request, tmp_path):
    wind = write_wind(tmp_path / "wind", digmm.synthetic_wind(3, 430))
    first = (
        ["run", write_scenario(tmp_path, hours=200)]
        if request.param == "run"
        else ["backtest", "--history", 200]
    )
    return [*first, "--data", wind, "--set", "checkpoint_hours=10"]


@pytest.mark.slow
@pytest.mark.parametrize("arguments", ["run", "backtest"], indirect=True)
def test_killed_runs_leave_earlier_results_whole_and_resume_to_the_same_files(arguments, tmp_path):
    out, through = tmp_path / "out", tmp_path / "through"
    assert command(*arguments, "--out", through) is None
    assert command(*arguments, "--set", "run.hours=20", "--lead", 2, "--out", out) is None
    earlier = contents(out)
    moments = [
        ("--overwrite", lambda: len(list(out.glob("checkpoint/part-*"))) > 3),
        ("--resume", lambda: len(list(out.glob("checkpoint/part-*"))) > 8),
        ("--resume", lambda: (out / ".incomplete" / "costs.csv").exists()),
    ]
    for flag, moment in moments:
        with start(*arguments, "--out", out, flag) as process:
            wait_for(moment, process)
            process.kill()
        assert contents(out) == earlier
    assert "unfinished run" in command(*arguments, "--out", out)
    assert "other data, sites or settings" in command(
        *arguments, "--lead", 3, "--out", out, "--resume"
    )

    shutil.copytree(out, broken := tmp_path / "broken")
    part = max(broken.glob("checkpoint/part-*"))
    part.write_bytes(part.read_bytes()[:-100])
    assert f"{part.name} is truncated" in command(*arguments, "--out", broken, "--resume")

    assert command(*arguments, "--out", out, "--resume") is None
    assert contents(out) == contents(through)
    assert sorted(path.name for path in out.iterdir()) == sorted(contents(out))


@pytest.mark.parametrize(
    ("arguments", "writes"), [("run", 7), ("backtest", 8)], indirect=["arguments"]
)
@pytest.mark.usefixtures("blank_plots")
def test_a_full_disk_leaves_the_last_checkpoint(arguments, tmp_path, monkeypatch, writes):
    arguments += ["--set", "run.hours=60"]
    out, fsync, room = tmp_path / "out", os.fsync, iter(range(writes))

    def filling(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling)
        assert "No space left" in command(*arguments, "--out", out)
    assert len(list(out.glob("checkpoint/part-*"))) == writes // 2
    assert command(*arguments, "--out", out, "--resume") is None
    assert command(*arguments, "--out", tmp_path / "through") is None
    assert contents(out) == contents(tmp_path / "through")


@pytest.mark.usefixtures("blank_plots")
def test_a_write_that_the_system_cuts_short_leaves_the_earlier_results(tmp_path):
    wind = write_wind(tmp_path / "wind", digmm.synthetic_wind(3, 2500))
    arguments = (
        "backtest",
        "--data",
        wind,
        "--out",
        tmp_path / "out",
        "--set",
        "checkpoint_hours=100",
    )
    assert command(*arguments, "--set", "run.hours=24") is None
    earlier = contents(tmp_path / "out")
    # This model has a small state, so that the checkpoints stay within the limit.
    with start(*arguments, "--model", "marginal", "--overwrite") as process:
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (500_000, 500_000))
        said = process.communicate()[0]
    assert process.returncode == 1
    assert "quantiles.csv: File too large" in said
    assert "Traceback" not in said
    assert contents(tmp_path / "out") == earlier


@pytest.mark.usefixtures("blank_plots")
def test_results_are_replaced_only_when_told_and_then_wholly(tmp_path):
    wind, out = digmm.synthetic_wind(2, 150), tmp_path
    (out / "notes.txt").write_text("mine")
    digmm.backtest(wind, history_hours=100, export_draws=2, out=out)
    earlier = contents(out)
    for flags in ({}, {"resume": True}):
        with pytest.raises(digmm.InputError, match="--overwrite"):
            digmm.backtest(wind, history_hours=90, out=out, **flags)
    assert contents(out) == earlier
    digmm.backtest(wind, history_hours=90, out=out, overwrite=True)
    assert earlier.keys() - contents(out).keys() == {"scenarios.csv"}


def test_runs_that_start_together_get_folders_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = (results_folder(None, "demo") for _ in range(2))
    (first / "checkpoint").mkdir()
    assert first != second
    assert results_folder(None, "demo", resume=True) == first
