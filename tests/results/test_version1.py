"""Checkpoints of the first release go on."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mosaik_digmm as digmm

FOLDER = Path(__file__).parent / "version1"
WIND = digmm.read_wind(*(FOLDER / "wind" / f"{n}.csv" for n in ("actual", "forecast", "sites")))
RESERVES = ["up_mw", "down_mw"]


def run(**options):
    return digmm.run_scenario(FOLDER / "scenario.toml", **options)


def backtest(**options):
    return digmm.backtest(WIND, model="private", lead_hours=6, history_hours=150, **options)


@pytest.mark.parametrize(("study", "saved_hours"), [(run, 10), (backtest, 35)])
@pytest.mark.usefixtures("blank_plots")
def test_a_checkpoint_of_version_1_resumes(study, saved_hours, tmp_path):
    out = shutil.copytree(FOLDER / study.__name__, tmp_path / "out")
    resumed = study(out=out, resume=True).reserves[RESERVES]
    released, rows = pd.read_csv(FOLDER / "reserves.csv"), saved_hours * len(WIND.sites)
    np.testing.assert_array_equal(resumed[:rows].round(9), released[RESERVES][:rows])  # as written
    # Later rows come from today's model, which goes on from what the release had learnt.
    apart_mw = (resumed - study().reserves[RESERVES]).to_numpy()[rows:]
    assert len(resumed) == len(released)
    assert np.abs(apart_mw).sum() <= 0.05 * WIND.rating_mw.mean() * apart_mw.size
