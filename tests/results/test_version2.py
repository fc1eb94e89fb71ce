"""Checkpoints of the second release go on."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mosaik_digmm as digmm

FOLDER = Path(__file__).parent / "version2"


def study(name, **options):
    if name != "backtest":
        return digmm.run_scenario(FOLDER / f"{name}.toml", **options)
    wind = digmm.read_wind(*(FOLDER / "wind" / f"{n}.csv" for n in ("actual", "forecast", "sites")))
    return digmm.backtest(wind, model="paper", lead_hours=6, history_hours=150, **options)


@pytest.mark.usefixtures("blank_plots")
@pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
def test_it_resumes_under_the_name_of_its_own_rule_for_blocks(tmp_path):
    out = shutil.copytree(FOLDER / "backtest", tmp_path / "out")
    rule = digmm.ReserveRule(block_need="largest")
    resumed = study("backtest", rule=rule, out=out, resume=True).reserves["up_mw"]
    released = pd.read_csv(FOLDER / "backtest.csv")["up_mw"]
    np.testing.assert_allclose(resumed[:300], released[:300], atol=1e-8)


@pytest.mark.parametrize(("name", "saved_hours"), [("grid", 20), ("gate", 20), ("backtest", 109)])
@pytest.mark.usefixtures("blank_plots")
@pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
def test_a_checkpoint_of_version_2_resumes(name, saved_hours, tmp_path):
    out = shutil.copytree(FOLDER / name, tmp_path / "out")
    released = pd.read_csv(FOLDER / f"{name}.csv").to_numpy()
    resumed = study(name, out=out, resume=True).reserves[["up_mw", "down_mw"]].to_numpy()
    np.testing.assert_allclose(resumed[: 3 * saved_hours], released[: 3 * saved_hours], atol=1e-8)
    # Later rows come from today's model, which goes on from what the release had learnt. That
    # is only a week, so each new day still moves it much.
    assert np.abs(resumed - released).mean() < 0.12 * released.mean()
