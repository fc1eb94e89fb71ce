import itertools
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import assert_same, errors_mw, predict

import mosaik_digmm as digmm
from mosaik_digmm._plumbing.archive import read_archive

WIND = digmm.synthetic_wind(3, 24 * 14, seed=6)
DAYS = [slice(start, start + 24) for start in range(0, 24 * 14, 24)]
VERSION_1 = Path(__file__).parent / "version1"


@pytest.fixture
def saved(tmp_path):
    scheme = digmm.Scheme(WIND.rating_mw, history_hours=100)
    scheme.run(WIND.forecast_mw[:200], WIND.actual_mw[:200])
    scheme.save(tmp_path / "state.digmm")
    return tmp_path / "state.digmm"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, body in members.items():
            archive.writestr(member, change(body) if member == name else body)


def test_daily_use_equals_running_through(tmp_path):
    settings, path = {"history_hours": 100, "window_hours": 0}, tmp_path / "state.digmm"
    scheme = digmm.Scheme(WIND.rating_mw, **settings)
    scheme.run(WIND.forecast_mw[: 24 * 10], WIND.actual_mw[: 24 * 9])
    scheme.save(path)
    for today, tomorrow in itertools.pairwise(DAYS[9:]):
        scheme = digmm.Scheme.load(path)
        found = scheme.run(WIND.forecast_mw[tomorrow], WIND.actual_mw[today])
        scheme.save(path)
    assert found.hours.equals(WIND.actual_mw.index[-24:])
    assert_same(found, predict(WIND, **settings).at(slice(-24, None)))


def test_a_skipped_day_is_missing_hours_and_late_power_is_reported(saved):
    scheme = digmm.Scheme.load(saved)
    found = scheme.run(WIND.forecast_mw[224:250])
    assert np.isnan(found.errors.forecast_mw).all(axis=1).tolist() == [True] * 24 + [False] * 26
    with pytest.warns(digmm.DigmmWarning, match="26 hours of power .* too late"):
        scheme.run(WIND.forecast_mw[250:260], WIND.actual_mw[:250])


@pytest.mark.parametrize(
    ("forecast", "message"),
    [
        (WIND.forecast_mw.rename(columns={"synthetic01": "other"}), "for other sites"),
        (WIND.forecast_mw.tz_localize("UTC"), "time zone"),
        (WIND.forecast_mw.shift(15, "min"), "off the hour"),
        (WIND.forecast_mw.shift(36_500, "D"), "two years"),
        (WIND.forecast_mw[200:224].shift(366, "D"), "by 366 days.* max_gap_hours=8784"),
        (WIND.forecast_mw.drop(WIND.forecast_mw.index[210:310]), "by 4 days"),
        (np.zeros((5, 2)), r"Give \(hours, 3\)"),
        (WIND.forecast_mw.astype(str) + " MW", "must hold numbers"),
    ],
)
def test_wrong_tables_are_explained_and_change_nothing(saved, forecast, message):
    scheme = digmm.Scheme.load(saved)
    with pytest.raises(digmm.InputError, match=message):
        scheme.run(forecast)
    assert scheme.next_time == WIND.actual_mw.index[200]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (
            lambda path: path.write_bytes(
                path.read_bytes().replace(b'"step": 200', b'"step": 201')
            ),
            "altered",
        ),
        (
            lambda path: rewrite(path, "rating_mw.npy", lambda body: body[:-1] + b"\x40"),
            "was altered",
        ),
        (
            lambda path: rewrite(
                path, "header.json", lambda b: b.replace(b'"version": 4', b'"version": 5')
            ),
            "newer",
        ),
        (lambda path: rewrite(path, "header.json", lambda body: b"[]"), "is no mosaik-digmm state"),
        (lambda path: path.unlink(), "Cannot read"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(saved, damage, message):
    damage(saved)
    with pytest.raises(digmm.InputError, match=f"state.digmm.*{message}|{message}.*state.digmm"):
        digmm.Scheme.load(saved)


def test_files_that_do_not_belong_together_are_refused(saved, tmp_path):
    scheme = digmm.Scheme.load(saved)
    scheme.save(one := tmp_path / "one", WIND.sites[0])
    with pytest.raises(digmm.InputError, match="no state for 'synthetic02'"):
        digmm.Scheme.load(one)
    scheme.step([0.1, 0.2, 0.3])
    scheme.save(saved)
    with pytest.raises(digmm.InputError, match="same hour"):
        digmm.Scheme.load(one, saved)
    digmm.Scheme({"x": 1.0}).save(saved)
    with pytest.raises(digmm.InputError, match="other sites"):
        digmm.Scheme.load(one, saved)


def test_a_private_mps_file_depends_on_the_others_only_through_their_sum(tmp_path):
    wind, files = digmm.synthetic_wind(4, 200), []
    for order in ([0, 1, 2, 3], [0, 3, 1, 2]):
        scheme = digmm.Scheme(wind.rating_mw, model="private", history_hours=100)
        scheme.run(wind.forecast_mw.to_numpy()[:, order], wind.actual_mw.to_numpy()[:, order])
        scheme.save(tmp_path / "own", wind.sites[0])
        files.append((tmp_path / "own").read_bytes())
    assert files[0] == files[1]


@pytest.mark.parametrize("model", ["paper", "refined"])
def test_an_mps_file_has_no_others_means_or_series(model, tmp_path):
    scheme = digmm.Scheme(WIND.rating_mw, model=model, history_hours=100)
    scheme.run(WIND.forecast_mw, WIND.actual_mw)
    scheme.save(tmp_path / "own", WIND.sites[0])
    arrays = read_archive(tmp_path / "own", "mosaik-digmm state", 4)[1]
    held = np.concatenate([array.ravel() for array in arrays.values()])
    joint = scheme._fleet.model.joint
    means = joint.own_means if model == "paper" else joint.offsets
    for row, expected in ((0, True), (1, False), (2, False)):
        own = np.concatenate([means[row].ravel(), WIND.actual_mw.iloc[-24:, row]])
        assert set(np.isin(own[(own != 0) & (own != 1)], held)) == {expected}


@pytest.mark.parametrize("model", ["paper", "refined", "private", "alone", "marginal", "bins"])
def test_states_of_version_1_open_and_predict_as_recorded(model):
    scheme = digmm.Scheme.load(VERSION_1 / f"{model}.digmm")
    assert scheme.next_time == pd.Timestamp("2024-01-09 08:00")
    found = scheme.step([0.2, 0.5, 0.8])
    quantiles_mw = [*found.errors.quantile(0.9), found.pool.quantile(0.9)]
    released = json.loads((VERSION_1 / "expected.json").read_text())[model]
    # The pool and the learnt stages have changed since; the rest must be as released.
    unchanged = {"paper": 3, "marginal": 4, "bins": 4}.get(model, 0)
    assert quantiles_mw[:unchanged] == pytest.approx(released[:unchanged], abs=1e-6)
    assert quantiles_mw == pytest.approx(released, abs=0.035)


def tomorrow_after(*calls):
    scheme = digmm.Scheme(WIND.rating_mw, history_hours=100)
    scheme.run(WIND.forecast_mw[:224], WIND.actual_mw[:200])
    for call in calls:
        call(scheme)
    return scheme.run(WIND.forecast_mw[224:248]).errors.knots_mw


def measure(sites):
    return lambda scheme: scheme.run(WIND.forecast_mw[:224], WIND.actual_mw[sites][200:224])


@pytest.mark.filterwarnings("ignore:There is no new step")
def test_measurements_may_come_site_by_site():
    by_site = tomorrow_after(*(measure([site]) for site in WIND.sites))
    assert (by_site == tomorrow_after(measure(WIND.sites))).all()


@pytest.mark.filterwarnings("ignore:There is no new step")
def test_power_from_before_a_change_of_rating_keeps_the_old_one():
    def rerate(scheme):
        scheme.set_rating(WIND.sites[0], 2.0)

    late = tomorrow_after(rerate, measure(WIND.sites))
    assert (late == tomorrow_after(measure(WIND.sites), rerate)).all()


def test_stamps_as_text_are_not_paired_by_position():
    with pytest.raises(digmm.InputError, match="DatetimeIndex"):
        digmm.Scheme(WIND.rating_mw).run(WIND.forecast_mw.rename(index=str))


@pytest.mark.parametrize(
    ("actual", "message"), [(WIND.actual_mw * 1000, "in MW"), (None, "No power")]
)
def test_power_in_kw_or_none_at_all_gets_a_warning(actual, message):
    with pytest.warns(digmm.DigmmWarning, match=message) as said:
        digmm.Scheme(WIND.rating_mw, history_hours=100).run(WIND.forecast_mw, actual)
    assert {one.filename for one in said} == {__file__}


def test_a_jump_is_taken_when_it_is_asked_for(saved):
    found = digmm.Scheme.load(saved).run(WIND.forecast_mw[300:], max_gap_hours=100)
    assert np.isnan(found.errors.forecast_mw[:, 0]).tolist() == [True] * 100 + [False] * 36


def test_forecasts_from_the_wrong_year_before_get_a_warning(saved):
    with pytest.warns(digmm.DigmmWarning, match="nothing is predicted"):
        digmm.Scheme.load(saved).run(WIND.forecast_mw[200:224].shift(-365, "D"))


@pytest.mark.parametrize(("sent", "message"), [(True, "too late"), (False, "No power has come")])
def test_one_meter_that_is_always_a_day_late_is_named(sent, message, tmp_path):
    scheme = digmm.Scheme(WIND.rating_mw, history_hours=100)
    scheme.run(WIND.forecast_mw[: 24 * 8], WIND.actual_mw[: 24 * 7])

    def use_daily(scheme):
        for day in range(7, 12):
            power = WIND.actual_mw[24 * (day - sent) : 24 * (day + 1)].copy()
            power.iloc[-24:, 1] = np.nan
            scheme.run(WIND.forecast_mw[DAYS[day + 1]], power)
            scheme.save(tmp_path / "state")
            scheme = digmm.Scheme.load(tmp_path / "state")

    with pytest.warns(digmm.DigmmWarning) as said:
        use_daily(scheme)
    assert any(message in str(one.message) for one in said)
    assert all("from 'synthetic02'" in str(one.message) for one in said)


def test_the_mps_own_files_of_version_1_open_and_go_on():
    wind = digmm.synthetic_wind(3, 190, seed=11)
    scheme = digmm.Scheme.load(*VERSION_1.with_name("version1_per_mp").glob("*.digmm"))
    found = scheme.run(wind.forecast_mw, wind.actual_mw)
    unbroken = predict(wind, lead_hours=6, history_hours=150).at(slice(10, None))
    assert found.hours.equals(unbroken.hours)
    error_mw = errors_mw(wind, found)
    assert found.errors.crps(error_mw).mean() < 1.1 * unbroken.errors.crps(error_mw).mean()
