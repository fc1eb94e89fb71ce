"""Quantiles from elsewhere, through files, studies and worlds."""

import json

import numpy as np
import pandas as pd
import pytest
from support import assert_same, command, write_wind
from worlds import assert_delivered, new_world, record

import mosaik_digmm as digmm

pytestmark = pytest.mark.usefixtures("blank_plots")
WIND = digmm.synthetic_wind(3, 300, rating_mw=2.0)
CENTRE = ((WIND.actual_mw + WIND.forecast_mw) / 2).rename_axis(index="time", columns="site").stack()
TABLE = pd.DataFrame({"q0.1": 0.8 * CENTRE, "q0.5": CENTRE, "q0.9": 0.8 * CENTRE + 0.4})
TABLE = TABLE.round(4).reset_index()
GIVEN = WIND.with_quantiles(TABLE)
SCENARIO = '[data]\nfolder = "wind"\ngiven_quantiles = "given.csv"\n[scheme]\nhistory_hours = 200\n'


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_wind(tmp_path / "wind", WIND)
    TABLE.to_csv("given.csv", index=False)
    (tmp_path / "given.toml").write_text(SCENARIO)
    return tmp_path / "given.toml"


def read(table, wind=WIND, **csv):
    table.to_csv("other.csv", index=False, **csv)
    return digmm.read_wind(wind.actual_mw, None, wind.rating_mw, given_quantiles="other.csv")


@pytest.mark.parametrize(
    ("headers", "factor", "csv"),
    [
        (["q0.1", "q0.5", "q0.9"], 1, {}),
        (["0.1", "0.5", "0.9"], 1, {}),
        (["P10", "Median", "P90"], 1, {}),
        (["P10", "P50", "P90"], 1, {"sep": ";", "decimal": ","}),
        (["p10 [kW]", "p50 [kW]", "p90 [kW]"], 1000, {}),
    ],
)
def test_the_usual_headers_are_read(headers, factor, csv, scenario):
    table = (TABLE.set_index(["time", "site"]) * factor).set_axis(headers, axis=1)
    found = read(table.iloc[:, ::-1].reset_index(), **csv)
    assert list(found.inputs) == ["forecast_q0_1", "forecast_q0_5", "forecast_q0_9"]
    for name, frame in GIVEN.inputs.items():
        np.testing.assert_allclose(found.inputs[name], frame, atol=1e-12)


@pytest.mark.parametrize(("unit", "factor"), [("kW", 1000), ("pu", 0.5)])
def test_the_powers_unit_is_not_taken_for_theirs(unit, factor, scenario):
    def read_beside(table):
        table.to_csv("other.csv", index=False)
        given = {"given_quantiles": "other.csv", "unit": unit}
        return digmm.read_wind(factor * WIND.actual_mw, None, WIND.rating_mw, **given)

    with pytest.raises(digmm.InputError, match=r"names no unit.*'q0.1 \[MW\]'"):
        read_beside(TABLE)
    found = read_beside(TABLE.rename(columns=lambda name: f"{name} [MW]" if "." in name else name))
    np.testing.assert_allclose(found.actual_mw, WIND.actual_mw)
    np.testing.assert_allclose(found.inputs["forecast_q0_5"], GIVEN.inputs["forecast_q0_5"])


def test_negative_ones_are_refused_until_the_sign_is_given(scenario):
    (-TABLE.set_index(["time", "site"])).to_csv("other.csv")
    given = {"given_quantiles": "other.csv", "kinds": "load"}
    with pytest.raises(digmm.InputError, match="load seems to be written as negative"):
        digmm.read_wind(WIND.actual_mw, None, WIND.rating_mw, **given)
    found = digmm.read_wind(WIND.actual_mw, None, WIND.rating_mw, sign="negative", **given)
    np.testing.assert_allclose(found.inputs["forecast_q0_5"], GIVEN.inputs["forecast_q0_5"])


def test_the_density_is_not_flattened_by_quantiles_that_pile_up_at_an_end():
    figure = digmm.plot_density(digmm.backtest(GIVEN, history_hours=200))
    for axes in figure.axes:
        (left_mw, right_mw), (_, top) = axes.get_xlim(), axes.get_ylim()
        assert 1 < top * (right_mw - left_mw) < 100  # the curve's area is at most 1


def test_one_site_need_not_be_named_and_several_must_be(scenario):
    site = WIND.sites[1]
    own = TABLE[TABLE["site"] == site]
    for table in (own, own.drop(columns="site")):
        found = read(table, WIND.select(site)).inputs["forecast_q0_5"]
        np.testing.assert_allclose(found[site], own["q0.5"])
    found = read(own).inputs["forecast_q0_5"]
    assert found.notna().any().tolist() == [False, True, False]
    with pytest.raises(digmm.InputError, match="names no site"):
        read(own.drop(columns="site"))


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("q90", "'q90' has the level 90"),
        ("upper", "'upper' names no level"),
        ("P100", "'P100' has the level 1"),
        ("P50", "'q0.5' and 'P50' are the same level"),
    ],
)
def test_a_senseless_level_is_refused_by_name(header, message, scenario):
    with pytest.raises(digmm.InputError, match=message):
        read(TABLE.rename(columns={"q0.9": header}))


def test_one_file_may_hold_the_power_and_the_forecast_too(scenario):
    actual, forecast = WIND.actual_mw.to_numpy().ravel(), WIND.forecast_mw.to_numpy().ravel()
    TABLE.assign(actual=actual, forecast=forecast).to_csv("all.csv", index=False)
    found = digmm.read_wind(
        "all.csv",
        None,
        WIND.rating_mw,
        forecast_columns=["forecast"],
        actual_columns=["actual"],
        given_quantiles="all.csv",
    )
    np.testing.assert_allclose(found.inputs["forecast_q0_5"], GIVEN.inputs["forecast_q0_5"])


@pytest.mark.parametrize(("header", "message"), [("upper", "no level"), ("P90 [kW]", "be in MW")])
def test_no_part_of_a_table_in_python_is_ignored(header, message):
    with pytest.raises(digmm.InputError, match=message):
        WIND.with_quantiles(TABLE.rename(columns={"q0.9": header}))


def test_a_day_in_kw_is_refused_and_can_be_bid_once_corrected(scenario):
    def bid(day, out):
        return command("bid", scenario, "--set=gate=11:00", "--day", day, "--out", out)

    assert bid("2024-01-11", "bids") is None
    in_kw = TABLE.copy()
    in_kw.loc[in_kw["time"] >= "2024-01-12", ["q0.1", "q0.5", "q0.9"]] *= 1000
    in_kw.to_csv("given.csv", index=False)
    assert "far above its rating" in bid("2024-01-12", "bids")
    TABLE.to_csv("given.csv", index=False)
    assert bid("2024-01-12", "bids") is bid("2024-01-12", "clean") is None
    found, clean = (pd.read_csv(f"{out}/2024-01-12/reserves.csv") for out in ("bids", "clean"))
    np.testing.assert_allclose(found["up_mw"], clean["up_mw"], atol=1e-4)


def test_what_is_left_out_or_sorted_is_named(scenario):
    flawed = TABLE.copy()
    flawed.loc[:1, "q0.1"], flawed.loc[5, "q0.9"] = 1.99, np.nan
    with pytest.warns(digmm.DigmmWarning) as warned:
        found = read(flawed)
    messages = " ".join(str(one.message) for one in warned)
    for part in ("cross in 2 site-steps", "levels in 1 site-step"):
        assert part in messages.replace("'", "")
    assert found.inputs["forecast_q0_9"].iloc[0, 0] == 1.99


def test_the_commands_take_them_and_score_them(scenario, capsys):
    flags = "--data", "wind", "--given-quantiles", "given.csv", "--history", 200, "--gate", "11:00"
    assert command("backtest", *flags, "--quantiles", "0.1,0.5,0.9", "--out", "out") is None
    for day in ("2024-01-11", "2024-01-12"):
        assert command("bid", scenario, "--set=gate=11:00", "--day", day, "--out", "bids") is None
    reserves = pd.read_csv("out/reserves.csv")
    bids = pd.read_csv("bids/2024-01-12/reserves.csv")
    np.testing.assert_allclose(bids["up_mw"], reserves["up_mw"][144:216], atol=1e-4)

    summary = json.loads(scenario.with_name("out").joinpath("summary.json").read_text())
    scores = summary["given_quantiles"]["scores"]
    combined = pd.read_csv("out/quantiles.csv")
    for use, table in (("combined", combined), ("as_given", TABLE[-len(combined) :])):
        miss_pu = (reserves[["actual_mw"]].to_numpy() - table.iloc[:, 2:].to_numpy()) / 2
        levels = np.array([0.1, 0.5, 0.9])
        pinball = np.maximum(levels * miss_pu, (levels - 1) * miss_pu).mean()
        assert scores[use]["pinball_pu"] == pytest.approx(pinball, rel=1e-3)
    own = digmm.backtest(WIND, history_hours=200, gate="11:00").summary["stand_alone"]
    assert scores["own"]["cost"] == pytest.approx(own["cost"], rel=1e-4)
    assert scores["combined"]["cost"] == pytest.approx(summary["stand_alone"]["cost"])
    assert scores["calibrated"]["pinball_pu"] < scores["own"]["pinball_pu"]
    shown = f"{scores['as_given']['pinball_pu']:.5f}"
    assert shown in capsys.readouterr().out
    assert f"<td>{shown}</td>" in scenario.with_name("out").joinpath("report.html").read_text(
        "utf-8"
    )


@pytest.mark.parametrize("processes", ["one", pytest.param("participants", marks=pytest.mark.slow)])
def test_a_world_equals_the_backtest_with_no_forecast(processes, scenario):
    scenario.with_name("wind").joinpath("forecast.csv").unlink()
    run = digmm.run_scenario(scenario, {"model": "given", "gate": "11:00", "processes": processes})
    owners = "each" if processes == "participants" else None
    settings = {"history_hours": 200, "model": "given", "gate": "11:00", "owners": owners}
    assert_same(run.prediction, digmm.backtest(read(TABLE), **settings).prediction, 1e-6)


def test_a_world_by_hand_takes_them(scenario):
    timing = {"history_hours": 100, "lead_hours": 2}
    files = {"actual": "wind/actual.csv", "sites": "wind/sites.csv", "given_quantiles": "given.csv"}
    with new_world() as world:
        source = world.start("Wind", **files)
        mps = world.start("DWG", given_levels=[0.1, 0.5, 0.9], **timing)
        dwgs = [mps.DWG(site=site, rating_mw=2) for site in WIND.sites]
        for site, dwg in zip(WIND.sites, dwgs, strict=True):
            world.connect(source.Site(site=site), dwg, "P_actual[MW]", "inputs")
        last = record(world, [(dwgs, "distribution")], 120)["distribution"][-1]
    scheme = digmm.Scheme(WIND.rating_mw, given_levels=[0.1, 0.5, 0.9], **timing)
    expected = scheme.run(None, WIND.actual_mw, given_quantiles=TABLE)
    assert_delivered(last, expected.errors[119 - 101])
