"""Named to come first: these are the longest tests, and others can run beside them."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT


@pytest.mark.slow
@pytest.mark.parametrize(("how", "whole_demo"), [("wheel", False), ("git", True)])
def test_an_installed_package_runs_the_demo_outside_the_checkout(how, whole_demo, tmp_path):
    source, site = f"git+{ROOT.as_uri()}", tmp_path / "site"
    if how == "wheel":  # built from the sdist, so that both must be complete
        build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
        subprocess.run(build, check=True, capture_output=True)
        source = next(tmp_path.glob("*.whl"))
    elif not (ROOT / ".git").exists():
        pytest.skip("this is no git checkout")
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
    ]
    subprocess.run([*pip, "--target", site, source], check=True, capture_output=True)
    added = {path.name for path in site.iterdir() if path.suffix != ".dist-info"}
    assert added == {"bin", "mosaik_digmm"}

    # Each copy compiles afresh, so it does not optimise.
    environment = os.environ | {"PYTHONPATH": str(site), "NUMBA_OPT": "0"}
    words = ["demo"] if whole_demo else ["run", "demo", "--model", "bins", "--set", "run.hours=24"]
    said = subprocess.check_output([site / "bin" / "digmm", *words], cwd=tmp_path, env=environment)
    assert list(site.rglob("*.nbi")), "the installed copy is the one that ran"
    assert b"baseline" in said
    summary = json.loads((tmp_path / "results" / "demo" / "summary.json").read_text())
    assert summary["grid"]["diverged_hours"] == 0
    if whole_demo:
        assert summary["hours"] == 1440
        assert summary["providers"]["saving"] > 0
        assert {one["verdict"] for one in summary["promise"]["pool"].values()} == {"kept"}
        alone = {way: one["verdict"] for way, one in summary["promise"]["stand_alone"].items()}
        assert alone == {"up": "too short to tell", "down": "kept"}
        assert summary["baselines"]["persistence"]["stand_alone"]["saving"] > 0
    bid = ["bid", "day_ahead", "--set", "model=bins", "--day", "2020-02-12", "--out", "bids"]
    subprocess.check_call([site / "bin" / "digmm", *bid], cwd=tmp_path, env=environment)
    assert (tmp_path / "bids" / "2020-02-12" / "reserves.csv").read_text().count("\n") == 1 + 4 * 96


@pytest.mark.slow
def test_it_runs_where_nothing_can_keep_compiled_code(tmp_path):
    """A file in the place of each cache folder stops even root from writing there."""
    package = tmp_path / "site" / "mosaik_digmm"
    shutil.copytree(ROOT / "mosaik_digmm", package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    environment = {"PYTHONPATH": str(package.parent), "HOME": str(home), "NUMBA_OPT": "0"}
    code = (
        "import mosaik_digmm as digmm; wind = digmm.synthetic_wind(1, 130);"
        "scheme = digmm.Scheme(wind.rating_mw, model='bins', history_hours=100);"
        "print(scheme.run(wind.forecast_mw, wind.actual_mw).errors.shape)"
    )
    ran = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert ran.stdout.strip() == "(7, 1)", ran.stderr
    assert ran.stderr.count("Set NUMBA_CACHE_DIR") == 1
