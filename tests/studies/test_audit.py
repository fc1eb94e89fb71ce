import os
import random

import numpy as np
import pandas as pd
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from support import command, first_hours, real_wind, with_gaps, write_scenario, write_wind

import mosaik_digmm as digmm
from mosaik_digmm.scheme import private_sums


@pytest.fixture(autouse=True)
def seeded_masks(monkeypatch):
    """Masked messages are noise to a regression, and move its error by a few percent."""
    monkeypatch.setattr(os, "urandom", random.Random(0).randbytes)
    monkeypatch.setattr(
        X25519PrivateKey, "generate", lambda: X25519PrivateKey.from_private_bytes(os.urandom(32))
    )


@pytest.fixture
def scenario(tmp_path):
    return write_scenario(tmp_path, sites=6, hours=600)


@pytest.fixture
def shortest(tmp_path):
    """What is exposed exactly shows without the hours that a regression needs."""
    return write_scenario(tmp_path, sites=6, hours=240)


@pytest.mark.parametrize("consensus", ["tree", "average"])
@pytest.mark.parametrize("model", ["paper", "refined"])
def test_the_joint_models_give_everything_away(scenario, tmp_path, model, consensus):
    folder = write_wind(tmp_path / "wind", with_gaps(first_hours(real_wind(), 900), 0.02))
    settings = {
        "model": model,
        "consensus": consensus,
        "folder": str(folder),
        "site_count": 4,
        "beta": 0.1,
    }
    errors = digmm.audit(scenario, ["303_WIND_1"], settings).errors_pu
    assert errors.shape[0] == 6
    assert (errors.messages < 1e-8).all()
    assert (errors.own_data > 0.1).all()


@pytest.mark.parametrize(
    ("graph", "curious"), [("ring", [2]), pytest.param("complete", [1, 4], marks=pytest.mark.slow)]
)
def test_private_messages_tell_no_more_than_the_sums(scenario, graph, curious):
    settings = {"model": "private", "graph": graph, "colluders": len(curious), "outage_share": 0.2}
    found = digmm.audit(scenario, [f"synthetic0{n}" for n in curious], settings)
    errors = found.errors_pu
    assert found.colluders_withstood == len(curious)
    assert (errors.exposed_hours.sum(), found.exposed_in_drill) == (0, [])
    assert (errors.messages > 0.97 * errors.sums).all()
    assert errors.sums.min() > 0.03


def test_the_audit_would_notice_missing_masks(shortest, monkeypatch):
    monkeypatch.setattr(os, "urandom", bytes)
    # On a ring of five, the second MP passes on exactly one other's value toward the first.
    errors = digmm.audit(shortest, ["synthetic02"], {"model": "private", "site_count": 5}).errors_pu
    assert errors.messages.min() < 1e-6


@pytest.mark.slow
def test_more_colluders_than_the_graph_withstands_expose_the_mp_between_them(
    shortest, tmp_path, capsys
):
    curious = "--curious", "synthetic01", "--curious", "synthetic03"
    assert command("audit", shortest, "--model", "private", *curious, "--out", tmp_path) is None
    said = capsys.readouterr().out
    errors = pd.read_csv(tmp_path / "audit.csv")
    assert set(errors.site[errors.messages < 1e-6]) == {"synthetic02"}
    assert f"{errors.site[errors.exposed_hours > 0].nunique()} of 4 other sites" in said
    assert "Synthetic" in said


@pytest.mark.slow
def test_the_audit_finds_what_one_silent_meter_gives_away(shortest, tmp_path):
    wind, rng = digmm.synthetic_wind(4, 830), np.random.default_rng(0)
    for frame in (wind.actual_mw, wind.forecast_mw):
        frame[:] = rng.uniform(0.1, 0.9, frame.shape)  # so that all values are secret
    settings = {"model": "private", "graph": "complete", "site_count": 4}
    settings["folder"] = str(write_wind(tmp_path / "wind", wind))
    whole = digmm.audit(shortest, wind.sites[:2], settings)
    assert (whole.colluders_withstood, whole.errors_pu.exposed_hours.sum()) == (1, 0)
    assert whole.exposed_in_drill == wind.sites[2:]

    wind.actual_mw.iloc[300:305, 3] = None
    write_wind(tmp_path / "wind", wind)
    exposed = digmm.audit(shortest, wind.sites[:2], settings).errors_pu.query("exposed_hours > 0")
    assert exposed[["site", "quantity", "exposed_hours"]].to_numpy().tolist() == [
        ["synthetic03", "power", 5]
    ]
    guarded = digmm.audit(shortest, wind.sites[:2], settings | {"colluders": 2})
    assert (guarded.errors_pu.exposed_hours.sum(), guarded.exposed_in_drill) == (0, [])


@pytest.mark.parametrize(
    ("model", "exposed"), [("refined", 5), pytest.param("private", 0, marks=pytest.mark.slow)]
)
def test_the_audit_follows_quarter_hours_behind_a_gate(scenario, model, exposed):
    settings = {"model": model, "step": 15, "gate": "11:00", "run.hours": 240, "history": 24}
    errors = digmm.audit(scenario, settings=settings).errors_pu
    assert errors.site[errors.messages < 1e-8].nunique() == exposed
    assert errors.site[errors.exposed_hours > 0].nunique() == exposed


def three_sites_with(fault, folder):
    """The settings for synthetic data in which the third site can be told from some time on."""
    minutes = 15 if fault == "held" else 60
    wind = digmm.synthetic_wind(3, 300, step_minutes=minutes)
    if fault == "held":
        wind.forecast_mw.iloc[:, 2] = wind.forecast_mw.iloc[::4, 2].to_numpy().repeat(4)
    else:
        wind.actual_mw.iloc[30:, 2] = 0.0
    if fault == "stopped":
        wind.forecast_mw.iloc[30:, 2] = 0.0
    data = {"folder": str(write_wind(folder / "wind", wind)), "site_count": 3}
    return data | {"model": "private", "step": minutes, "history": 24}


@pytest.mark.filterwarnings("ignore:Power and forecast seem to differ")
@pytest.mark.parametrize(
    "fault", ["stopped", "tripped", pytest.param("held", marks=pytest.mark.slow)]
)
def test_a_site_that_can_be_told_gives_no_other_away(shortest, tmp_path, fault):
    found = digmm.audit(shortest, settings=three_sites_with(fault, tmp_path))
    second = found.errors_pu.query("site == 'synthetic02'")
    assert not (second.messages < 1e-3).any()
    assert (found.errors_pu.exposed_hours.sum(), found.exposed_in_drill) == (0, [])
    assert found.colluders_withstood == 1


@pytest.mark.filterwarnings("ignore:Power and forecast seem to differ")
@pytest.mark.parametrize(
    ("fault", "quantities"),
    [
        ("stopped", ["power", "forecast"]),
        ("tripped", ["power"]),
        pytest.param("held", ["forecast"], marks=pytest.mark.slow),
    ],
)
def test_the_verdict_follows_from_what_is_rebuilt(
    shortest, tmp_path, monkeypatch, fault, quantities
):
    """With a scheme that takes every known value for a secret."""
    for threshold in ("_CHANGE_PU", "_END_PU"):
        monkeypatch.setattr(private_sums, threshold, -1e-9)
    found = digmm.audit(shortest, settings=three_sites_with(fault, tmp_path) | {"screen": False})
    exposed = found.errors_pu.query("site == 'synthetic02' and exposed_hours > 100")
    assert exposed.quantity.tolist() == quantities
    assert found.colluders_withstood == 0
    assert "synthetic02" in found.exposed_in_drill


def passes(found):
    exposed_hours = found.errors_pu.exposed_hours.sum() + found.band_errors_pu.exposed_hours.sum()
    return (found.colluders_withstood, exposed_hours, found.exposed_in_drill) == (1, 0, [])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["intraday", "battery", "demo", "day_ahead", "nine", "twenty_seven"]
)
def test_the_bundled_scenarios_of_separate_generators_pass(name):
    assert passes(digmm.audit(name, settings={"run.hours": 240, "history": 240}))


@pytest.mark.slow
def test_the_curious_parties_are_owners(shortest):
    owners = {f"synthetic0{n + 1}": owner for n, owner in enumerate("xyzxwz")}
    found = digmm.audit(shortest, ["synthetic04"], {"owners": owners})
    assert (found.curious, found.errors_pu.site.nunique(), passes(found)) == (["x"], 4, True)
    # On the ring of owners, these two enclose each of the others.
    found = digmm.audit(shortest, ["y", "w"], {"owners": owners})
    for errors in (found.errors_pu, found.band_errors_pu):
        assert errors.site[errors.exposed_hours > 100].nunique() == 4
        assert errors.messages.min() > 1e-3  # they get each owner's total, and not its sites


def test_the_audit_would_notice_a_sum_for_the_pool_that_hides_nobody(
    shortest, tmp_path, monkeypatch
):
    original = private_sums.PrivateSums.of_members

    def without_a_count(self, own):
        least, self._least = self._least, 0
        found = original(self, own)
        self._least = least
        return found

    monkeypatch.setattr(private_sums.PrivateSums, "of_members", without_a_count)
    found = digmm.audit(shortest, settings=three_sites_with("stopped", tmp_path))
    exposed = found.band_errors_pu.query("site == 'synthetic02' and exposed_hours > 100")
    assert exposed.quantity.tolist() == ["mean_error", "width"]
    assert (found.errors_pu.exposed_hours.sum(), found.colluders_withstood) == (0, 0)


def test_a_forecast_that_comes_back_to_its_last_summed_value_is_no_exposure(shortest, tmp_path):
    wind = digmm.synthetic_wind(3, 300)
    for frame in (wind.actual_mw, wind.forecast_mw):
        frame[:] = np.random.default_rng(0).uniform(0.2, 0.7, frame.shape) + 0.01 * frame
    wind.forecast_mw.iloc[101, 1] = wind.forecast_mw.iloc[100, 1]  # so that step is not summed
    wind.forecast_mw.iloc[102, 2] = wind.forecast_mw.iloc[100, 2]
    settings = {"folder": str(write_wind(tmp_path / "wind", wind)), "site_count": 3}
    assert passes(digmm.audit(shortest, settings=settings | {"owners": "each", "history": 24}))
