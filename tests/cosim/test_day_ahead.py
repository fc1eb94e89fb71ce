"""`digmm run` in quarter-hours, for a mixed fleet that changes, with forecasts in issues."""

import numpy as np
import pandas as pd
import pytest
from worlds import brussels_wind, mixed, write_fleet, write_issues

import mosaik_digmm as digmm
from mosaik_digmm.results.checkpoints import Checkpoints

GATE = {"gate": "11:00", "market_zone": "Europe/Brussels"}
RULE = {"reliability_up": "cheapest", "block_hours": 2}


def prepare(folder, timing):
    """Return the scenario's file and settings, and the backtest that it must equal."""
    write_issues(folder, wind := mixed(brussels_wind(sites=3), quiet_from=3 * 96 + 60))
    wind = digmm.read_wind(**write_fleet(folder, wind), step_minutes=15)
    price = pd.Series(5.0 + wind.actual_mw.index.hour, wind.actual_mw.index, name="price")
    price.to_csv(folder / "price.csv")
    (path := folder / "s.toml").write_text(
        '[data]\nfolder = "."\nratings = "ratings.csv"\ncurtailed = "curtailed.csv"\n'
        '[prices]\ncapacity = "price.csv"'
    )
    scheme = {"history_hours": 30 if "gate" in timing else 80, "step_minutes": 15} | timing
    expected = digmm.backtest(
        wind, rule=digmm.ReserveRule(**RULE), prices=digmm.Prices(capacity=price), **scheme
    )
    return path, {f"scheme.{key}": value for key, value in scheme.items()} | RULE, expected


def assert_equal(found, expected):
    for table in ("reserves", "pool", "costs"):
        pd.testing.assert_frame_equal(
            getattr(found, table), getattr(expected, table), rtol=0, atol=1e-9
        )
    for name in ("rating_mw", "lowest_mw", "highest_mw"):
        np.testing.assert_array_equal(
            getattr(found.prediction.errors, name), getattr(expected.prediction.errors, name)
        )
    assert (found.prediction.errors.rating_mw == 0).sum() == 12
    assert found.summary["curtailed_site_hours"] > 0
    assert found.summary["traffic"]["bytes"] == expected.summary["traffic"]["bytes"]


@pytest.mark.parametrize(
    ("processes", "timing"),
    [
        ("one", {"lead_hours": 2}),
        pytest.param("simulators", GATE, marks=pytest.mark.slow),
        pytest.param("participants", GATE, marks=pytest.mark.slow),
    ],
)
def test_a_run_with_issues_equals_the_backtest(processes, timing, tmp_path):
    owners = {"owners": "each"} if processes == "participants" else {}
    path, settings, expected = prepare(tmp_path, timing | owners)
    assert_equal(digmm.run_scenario(path, settings | {"processes": processes}), expected)


@pytest.mark.usefixtures("blank_plots")
def test_a_run_resumes_between_a_gate_and_its_day(tmp_path, monkeypatch):
    path, settings, expected = prepare(tmp_path, GATE)
    settings["checkpoint_hours"], commit = 13, Checkpoints.commit

    def commit_and_fail(*arguments):
        commit(*arguments)
        raise digmm.RunError("Stopped.")

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "commit", commit_and_fail)
        with pytest.raises(digmm.RunError, match="13 hours are saved"):
            digmm.run_scenario(path, settings, out=tmp_path / "out")
    assert_equal(digmm.run_scenario(path, settings, out=tmp_path / "out", resume=True), expected)


@pytest.mark.slow
def test_the_bundled_scenario_runs():
    results = digmm.run_scenario("day_ahead", {"run.hours": 2, "history_hours": 48, "draws": 5})
    assert len(results.grid) == len(results.risk) == 8
