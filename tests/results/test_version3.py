"""A checkpoint and a bids' folder from before sites had owners go on."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mosaik_digmm as digmm
from mosaik_digmm.studies import execution

FOLDER = Path(__file__).parent / "version3"
pytestmark = pytest.mark.usefixtures("blank_plots")


@pytest.mark.slow
def test_participants_that_shared_their_data_resume_as_owners(tmp_path, monkeypatch):
    # Its wind is synthetic, whose last bits, and so the fingerprint, depend on the processor.
    monkeypatch.setattr(execution, "earlier_fingerprints", lambda _: ["85fa36541147b6f3683abde2"])
    out = shutil.copytree(FOLDER / "participants", tmp_path / "out")
    results = digmm.run_scenario(FOLDER / "participants.toml", out=out, resume=True)
    resumed = results.reserves[["up_mw", "down_mw"]].to_numpy()
    released = pd.read_csv(FOLDER / "participants.csv").to_numpy()
    np.testing.assert_allclose(resumed[: 3 * 30], released[: 3 * 30], atol=1e-8)
    assert np.abs(resumed - released)[3 * 30 :].mean() < 0.15 * released.mean()
    assert any("before sites had owners" in message for message in results.summary["warnings"])


def test_a_folder_of_bids_goes_on_with_its_state_and_its_bills(tmp_path):
    out = shutil.copytree(FOLDER / "bids", tmp_path / "bids")
    bids = digmm.bid(FOLDER / "bids.toml", out=out, day="2024-01-13")
    assert not (out / "replaced").exists()
    released = pd.read_csv(FOLDER / "next_reserves.csv")
    for column in ("up_mw", "down_mw"):
        np.testing.assert_allclose(bids.reserves[column], released[column], atol=2e-6)
    for path in (FOLDER / "next_settled").iterdir():
        expected = pd.read_csv(path).drop(columns="pool_cost_by_need", errors="ignore")
        found = pd.read_csv(out / "settled" / path.name)[expected.columns]
        pd.testing.assert_frame_equal(found, expected, atol=1e-5)


def test_its_bills_stand_under_a_new_price_and_yield_to_a_correction(tmp_path):
    copy = shutil.copytree(FOLDER, tmp_path / "copy", ignore=shutil.ignore_patterns("part*"))
    power = pd.read_csv(copy / "wind" / "actual.csv", index_col=0, parse_dates=True)
    power.loc["2024-01-11", "synthetic01"] *= 0.5
    power.to_csv(copy / "wind" / "actual.csv")
    digmm.bid(copy / "bids.toml", {"prices.capacity": 20.0}, out=copy / "bids", day="2024-01-13")
    old, new = FOLDER / "bids" / "settled", copy / "bids" / "settled"
    assert (new / "2024-01-10.csv").read_bytes() == (old / "2024-01-10.csv").read_bytes()
    corrected = (old / "2024-01-11.csv").read_bytes()
    assert (new / "2024-01-11.csv").read_bytes() != corrected
    assert (new / "replaced" / "2024-01-11.1.csv").read_bytes() == corrected


def test_a_period_that_was_split_by_need_stands_while_its_costs_do(tmp_path):
    out = shutil.copytree(FOLDER / "bids", tmp_path / "bids")
    path = out / "settled" / "pool_costs_2024-01-01.csv"
    days = pd.concat(map(pd.read_csv, path.parent.glob("2024-*.csv")))
    by_need = days.groupby("site")["pool_cost_by_need"].sum().to_numpy()
    pd.read_csv(path).assign(cost_in_pool=by_need).to_csv(path, index=False)
    billed = path.read_bytes()
    digmm.bid(FOLDER / "bids.toml", out=out, day="2024-01-12")
    assert path.read_bytes() == billed
    digmm.bid(FOLDER / "bids.toml", out=out, day="2024-01-13")
    assert (path.parent / "replaced" / "pool_costs_2024-01-01.1.csv").read_bytes() == billed


def test_bids_whose_stamps_were_taken_as_utc_are_settled_in_that_zone(tmp_path):
    out = shutil.copytree(FOLDER / "unzoned", tmp_path / "bids")
    digmm.bid(FOLDER / "unzoned.toml", {"data.timezone": "UTC"}, out=out, day="2024-01-13")
    expected = pd.read_csv(FOLDER / "unzoned_bill.csv")
    expected = expected.drop(columns="pool_cost_by_need", errors="ignore")
    found = pd.read_csv(out / "settled" / "2024-01-11.csv")[expected.columns]
    pd.testing.assert_frame_equal(found, expected, atol=1e-5)
    assert not (out / "replaced").exists()
