"""Quantiles from elsewhere, on outcomes whose true distribution is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import assert_same

import mosaik_digmm as digmm

LEVELS, SITES, SIGMA = [0.1, 0.5, 0.9], ["a", "b", "c"], 0.6
RATINGS = dict.fromkeys(SITES, 10.0)
TIMES = pd.date_range("2024-01-01", periods=3000, freq="h", name="time")
RNG = np.random.default_rng(0)
CENTRE = pd.DataFrame(RNG.uniform(4, 6, (len(TIMES), 3)), TIMES, SITES)
ACTUAL = CENTRE + RNG.normal(0, SIGMA, CENTRE.shape)
POOR_FORECAST = CENTRE + RNG.normal(0, 1, CENTRE.shape)


def table(centre=CENTRE, sigma=SIGMA, levels=LEVELS):
    stacked = centre.rename_axis(columns="site").stack()
    columns = {f"q{level}": stacked + sigma * norm.ppf(level) for level in levels}
    return pd.DataFrame(columns).reset_index()


def scheme(levels=LEVELS, **settings):
    return digmm.Scheme(RATINGS, given_levels=levels, history_hours=100, **settings)


def misses_mw(found, level):
    """How far the last weeks' quantiles lie from the true ones, by site."""
    true_mw = CENTRE[-500:].to_numpy() + SIGMA * norm.ppf(level)
    return np.abs(found.errors[-500:].power_quantile(level) - true_mw).mean(axis=0)


@pytest.mark.parametrize("kind", ["wind", "load"])
def test_biased_and_narrow_quantiles_are_calibrated_and_get_tails(kind):
    levels = [0.2, 0.5, 0.95]  # uneven, as a load turns them round
    given = table(CENTRE + 0.3, SIGMA / 2, levels)
    found = scheme(levels, model="given", kinds=kind).run(None, ACTUAL, given_quantiles=given)
    assert np.abs(found.errors.forecast_mw[-1]) == pytest.approx(CENTRE.iloc[-1] + 0.3)
    for level, tolerance_mw in {0.01: 0.25, 0.1: 0.15, 0.5: 0.1, 0.9: 0.15, 0.99: 0.25}.items():
        assert misses_mw(found, level).max() < tolerance_mw, level


@pytest.mark.parametrize("kind", ["wind", "load"])
@pytest.mark.parametrize("levels", [[0.2, 0.5, 0.7], [0.1, 0.8], [0.6, 0.9]])
def test_before_anything_is_learnt_they_stand_as_they_came(kind, levels):
    given = table(CENTRE[:130], levels=levels)
    with pytest.warns(digmm.DigmmWarning, match="No power was measured"):
        found = scheme(levels, model="given", kinds=kind).run(None, given_quantiles=given)
    for level in levels:
        expected_mw = given[f"q{level}"][-3:].to_numpy()
        assert found.errors[-1].power_quantile(level) == pytest.approx(expected_mw, abs=0.01)
    assert np.abs(found.errors.forecast_mw[-1]) == pytest.approx(CENTRE.iloc[129], abs=0.06)


def test_each_site_learns_whether_to_trust_them():
    forecast, centre = POOR_FORECAST.assign(c=CENTRE.c), CENTRE.assign(c=POOR_FORECAST.c)
    found = scheme().run(forecast, ACTUAL, given_quantiles=table(centre))
    own = digmm.Scheme(RATINGS, history_hours=100).run(forecast, ACTUAL)
    assert misses_mw(found, 0.5).max() < 0.15 < 0.3 < misses_mw(own, 0.5)[:2].min()
    assert (found.errors.forecast_mw == own.errors.forecast_mw).all()


@pytest.mark.parametrize("model", ["refined", "given"])
def test_where_they_are_missing_the_model_stands_alone(model):
    forecast, actual = POOR_FORECAST[:300], ACTUAL[:300]
    given = table(CENTRE[:300]).query("site != 'b'")
    with pytest.warns(digmm.DigmmWarning, match="given quantiles has no values for") as warned:
        found = scheme(model=model).run(forecast, actual, given_quantiles=given)
    own = digmm.Scheme(RATINGS, history_hours=100).run(forecast, actual)
    is_same = (found.errors.knots_mw == own.errors.knots_mw).all(axis=(0, 2))
    assert (is_same.tolist(), len(warned)) == ([False, True, False], 1)


def test_steps_a_saved_state_and_other_inputs_give_what_one_run_does(tmp_path):
    given, actual, speed = table(CENTRE[:200]), ACTUAL[:200], 2 * POOR_FORECAST[:200]
    settings = {"inputs": ["speed"], "window_hours": 0, "owners": "each"}
    whole = scheme(**settings).run(None, actual, inputs={"speed": speed}, given_quantiles=given)
    first = scheme(**settings)
    first.run(None, actual, inputs={"speed": speed}, given_quantiles=given, until=TIMES[160])
    first.save(tmp_path / "state")
    second = digmm.Scheme.load(tmp_path / "state")
    by_step = given.iloc[:, 2:].to_numpy().reshape(200, 3, 3)
    for row in range(160, 200):
        now = {"inputs": {"speed": speed.iloc[row]}, "given_quantiles": by_step[row]}
        last = second.step(None, actual.iloc[row], **now)
    assert_same(last, whole.at(len(whole.hours) - 1))
    second.add_site("d", 5.0)
    second.remove_site("a")
    after = second.step(None, given_quantiles=by_step[0])
    assert np.isfinite(after.errors.knots_mw).all()


def test_crossed_quantiles_are_sorted_and_counted():
    given = table(CENTRE[:150])
    crossed = given.copy()
    crossed.loc[400:404, ["q0.1", "q0.5"]] = given.loc[400:404, ["q0.5", "q0.1"]].to_numpy()
    with pytest.warns(digmm.DigmmWarning, match="cross in 5 site-steps of 450"):
        found = scheme().run(None, ACTUAL[:150], given_quantiles=crossed)
    assert_same(found, scheme().run(None, ACTUAL[:150], given_quantiles=given), atol=0)


def test_what_may_be_a_stop_is_named():
    with pytest.warns(digmm.DigmmWarning, match="far above the power"):
        scheme().run(CENTRE[:130], 0.01 * ACTUAL[:130], given_quantiles=table(CENTRE[:130]))


def test_quantiles_far_below_the_power_are_refused():
    with pytest.raises(digmm.InputError, match="far below the power"):
        scheme().run(None, ACTUAL[:130], given_quantiles=table(CENTRE[:130] / 10, SIGMA / 10))


@pytest.mark.parametrize("kind", ["wind", "load"])
@pytest.mark.parametrize("steps", [1, 24])
def test_kw_are_refused_however_short_the_call(kind, steps):
    in_kw = table(1000 * CENTRE[:steps], 1000 * SIGMA)
    with pytest.raises(digmm.InputError, match="'a' are far above its rating"):
        scheme(kinds=kind).run(CENTRE[:steps], given_quantiles=in_kw)


@pytest.mark.filterwarnings("ignore:The table of given quantiles has no values")
@pytest.mark.parametrize(
    ("steps", "values"), [(1, [900, 990, 999]), (9, [9999] * 3), (9, [0.004, 0.005, 0.006])]
)
def test_a_bad_step_fill_values_and_gw_count_as_missing(steps, values):
    def run(row):
        given = table(CENTRE[:150])
        given.iloc[3 * 135 : 3 * (135 + steps), 2:] = row
        return scheme(model="given").run(CENTRE[:150], ACTUAL[:150], given_quantiles=given)

    with pytest.warns(digmm.DigmmWarning, match=f"in {3 * steps} site-steps, and count as missing"):
        found = run(values)
    assert_same(found, run([np.nan] * 3), atol=0)


def test_quantiles_need_not_follow_an_outage():
    ours = scheme(model="given")
    ours.run(CENTRE[:130], ACTUAL[:130], given_quantiles=table(CENTRE[:130]))
    ours.set_rating("a", 0.5)
    found = ours.step([0.25, 5, 5], given_quantiles=[[4, 5, 6]] * 3)
    assert found.errors.power_quantile(0.5)[0] <= 0.5


def test_quantiles_in_kw_are_refused_and_nothing_is_lost():
    ours, in_mw = scheme(), table(CENTRE[:130])
    in_kw = table(1000 * CENTRE[:130], 1000 * SIGMA)
    with pytest.raises(digmm.InputError, match="far above its rating"):
        ours.run(CENTRE[:130], ACTUAL[:130], given_quantiles=in_kw)
    found = ours.run(CENTRE[:130], ACTUAL[:130], given_quantiles=in_mw)
    assert_same(found, scheme().run(CENTRE[:130], ACTUAL[:130], given_quantiles=in_mw), atol=0)


def test_solar_power_is_nothing_at_night():
    sun = np.maximum(np.sin((TIMES[:400].hour.to_numpy() - 6) * np.pi / 12), 0).round(9)[:, None]
    given = table(CENTRE[:400])
    given.iloc[:, 2:] *= sun.repeat(3, axis=0)
    found = scheme(kinds="solar").run(None, ACTUAL[:400] * sun, given_quantiles=given)
    highest_mw = found.errors.power_quantile(0.999)
    assert (highest_mw[found.hours.hour == 2] == 0).all()
    assert (highest_mw[found.hours.hour == 12] > 4).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"levels": [10, 90]}, "cannot have the level 10"),
        ({"levels": [0.0, 0.5]}, "cannot have the level 0.0"),
        ({"levels": [0.5]}, "only the level 0.5"),
        ({"levels": [0.5, 0.5]}, "comes twice"),
        ({"levels": [], "model": "given"}, "needs quantiles"),
        ({"model": "bins"}, "takes no inputs or given quantiles"),
        ({"levels": [0.1, 0.9]}, r"has the levels \[0.1, 0.5, 0.9\], and the scheme \[0.1, 0.9\]"),
    ],
)
def test_senseless_levels_are_refused(settings, message):
    with pytest.raises(digmm.InputError, match=message):
        scheme(**settings).run(None, ACTUAL[:9], given_quantiles=table(CENTRE[:9]))


def test_an_owners_quantiles_do_not_reach_the_others():
    def run(centre):
        owned = scheme(owners="each")
        found = owned.run(POOR_FORECAST[:250], ACTUAL[:250], given_quantiles=table(centre[:250]))
        return found.errors.knots_mw, owned.traffic

    (before, traffic), (after, _) = run(CENTRE), run(CENTRE.assign(a=CENTRE.a + 1))
    assert (before == after).all(axis=(0, 2)).tolist() == [False, True, True]
    without = digmm.Scheme(RATINGS, history_hours=100, owners="each")
    without.run(POOR_FORECAST[:250], ACTUAL[:250])
    assert traffic == without.traffic
