import os

import pytest
from support import command, first_hours, real_wind, with_gaps, write_scenario, write_wind

import mosaik_digmm as digmm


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


@pytest.mark.parametrize(("graph", "curious"), [("ring", [2]), ("complete", [1, 4])])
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


def test_more_colluders_than_the_graph_withstands_expose_the_mp_between_them(
    shortest, tmp_path, capsys
):
    curious = "--curious", "synthetic01", "--curious", "synthetic03"
    assert command("audit", shortest, "--model", "private", *curious, "--out", tmp_path) is None
    said = capsys.readouterr().out
    assert "1 of 4 other sites are recovered exactly" in said
    assert "Synthetic" in said


def test_the_audit_finds_what_one_silent_meter_gives_away(shortest, tmp_path):
    wind = digmm.synthetic_wind(4, 830)
    settings = {"model": "private", "graph": "complete", "site_count": 4}
    whole = digmm.audit(shortest, wind.sites[:2], settings)
    assert (whole.colluders_withstood, whole.errors_pu.exposed_hours.sum()) == (1, 0)
    assert whole.exposed_in_drill == wind.sites[2:]

    wind.actual_mw.iloc[300:305, 3] = None
    settings["folder"] = str(write_wind(tmp_path / "wind", wind))
    exposed = digmm.audit(shortest, wind.sites[:2], settings).errors_pu.query("exposed_hours > 0")
    assert exposed[["site", "quantity", "exposed_hours"]].to_numpy().tolist() == [
        ["synthetic03", "power", 5]
    ]
    guarded = digmm.audit(shortest, wind.sites[:2], settings | {"colluders": 2})
    assert (guarded.errors_pu.exposed_hours.sum(), guarded.exposed_in_drill) == (0, [])


@pytest.mark.parametrize(("model", "exposed"), [("refined", 5), ("private", 0)])
def test_the_audit_follows_quarter_hours_behind_a_gate(scenario, model, exposed):
    settings = {"model": model, "step": 15, "gate": "11:00", "run.hours": 240, "history": 24}
    errors = digmm.audit(scenario, settings=settings).errors_pu
    assert errors.site[errors.messages < 1e-8].nunique() == exposed
    assert errors.site[errors.exposed_hours > 0].nunique() == exposed
