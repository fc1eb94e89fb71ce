import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import OWN_MODELS, first_hours, inside_band, predict, real_wind

import mosaik_digmm as digmm

WIND = digmm.synthetic_wind(5, 1500, seed=8)
LAST = WIND.sites[-1]


@pytest.mark.parametrize(
    ("still_hours", "lead", "forecast_too"),
    [(10_000, 24, False), (720, 24, True), pytest.param(720, 1, False, marks=pytest.mark.slow)],
)
def test_a_site_is_covered_from_the_day_it_starts_or_starts_again(still_hours, lead, forecast_too):
    inside = []
    for site, start in enumerate((1800, 2100, 2400, 2700)):
        wind = first_hours(real_wind(), start + 168)
        frames = [wind.actual_mw.copy(), wind.forecast_mw.copy()]
        for frame in frames[: 1 + forecast_too]:
            frame.iloc[max(start - still_hours, 0) : start, site] = 0
        wind = digmm.WindData(*frames, wind.rating_mw)
        inside.append(inside_band(wind, predict(wind, lead_hours=lead))[-168 - 100 :, site])
    still, first_day, first_week = (
        np.mean(inside, axis=0)[rows].mean() for rows in np.s_[:100, 100:124, 100:]
    )
    assert (still, first_day > 0.85, first_week > 0.92) == (1, True, True)


@pytest.mark.parametrize("model", OWN_MODELS)
def test_an_announced_outage_holds_no_reserve_and_is_not_learnt(model):
    times, settings = WIND.actual_mw.index, {"model": model, "history_hours": 300}
    changes = pd.DataFrame({LAST: [0.0, 1.0]}, times[[500, 700]])
    found = []
    for reading in (0.0, 0.7):
        actual = WIND.actual_mw[:800].copy()
        actual.iloc[500:700, -1] = reading
        scheme = digmm.Scheme(WIND.rating_mw, **settings)
        found.append(scheme.run(WIND.forecast_mw[:800], actual, rating_mw=changes))
    assert (found[0].errors.knots_mw == found[1].errors.knots_mw).all()
    out = (found[0].hours >= times[500]) & (found[0].hours < times[700])
    assert (np.array(digmm.required_reserve(found[0].errors))[:, out, -1] == 0).all()
    assert found[0].pool.rating_mw.tolist() == (5.0 - out).tolist()
    # In a calm, too few values are secret for a private sum.
    assert np.isfinite(found[0].pool.knots_mw).mean() >= (0.9 if model == "private" else 1)


def test_growth_changes_nothing_per_unit():
    """Nearly: a window's coming forecasts are set against the present rating."""
    growth = pd.DataFrame({LAST: np.linspace(1, 3, 1500)}, WIND.actual_mw.index)
    frames = (
        f.assign(**{LAST: f[LAST] * growth[LAST]}) for f in (WIND.forecast_mw, WIND.actual_mw)
    )
    grown = digmm.Scheme(WIND.rating_mw, model="alone").run(*frames, rating_mw=growth).errors
    steady = predict(WIND, model="alone").errors
    np.testing.assert_allclose(
        grown.quantile(0.9) / grown.rating_mw, steady.quantile(0.9), atol=1e-3
    )


def test_curtailed_power_counts_as_not_measured():
    wind = first_hours(WIND, 450)
    flags = pd.DataFrame({LAST: np.arange(450) % 100 < 20}, wind.actual_mw.index)
    cut = wind.actual_mw.assign(**{LAST: wind.actual_mw[LAST].mask(flags[LAST], 0.01)})
    blank = cut.assign(**{LAST: cut[LAST].mask(flags[LAST])})
    found = digmm.Scheme(WIND.rating_mw, history_hours=200).run(
        wind.forecast_mw, cut, curtailed=flags
    )
    expected = predict(replace(wind, actual_mw=blank), history_hours=200)
    assert (found.errors.knots_mw == expected.errors.knots_mw).all()


@pytest.fixture(scope="module")
def fleets(tmp_path_factory):
    """For some sites: the state after 1100 hours, and what follows unchanged."""

    @functools.cache
    def run(model, *sites):
        wind, path = WIND.select(list(sites)), tmp_path_factory.mktemp(model) / "state"
        scheme = digmm.Scheme(wind.rating_mw, model=model)
        scheme.run(wind.forecast_mw, wind.actual_mw, until=wind.actual_mw.index[1100])
        scheme.save(path)
        return path, scheme.run(wind.forecast_mw, wind.actual_mw)

    return run


@pytest.mark.parametrize("model", ["refined", "private", "alone", "paper"])
def test_a_newcomer_is_usable_at_once_and_the_others_go_on(model, fleets, tmp_path):
    scheme = digmm.Scheme.load(fleets(model, *WIND.sites[:-1])[0])
    scheme.add_site(LAST, 1.0)
    scheme.save(tmp_path / "state")
    found = digmm.Scheme.load(tmp_path / "state").run(WIND.forecast_mw, WIND.actual_mw[1100:])
    inside, all_along = inside_band(WIND, found), fleets(model, *WIND.sites)[1]
    assert min(inside[:168, -1].mean(), inside[:, :-1].mean()) > 0.92
    width = [
        np.mean(digmm.required_reserve(p.errors[:168]), axis=(0, 1)) for p in (found, all_along)
    ]
    assert width[0][:-1] == pytest.approx(width[1][:-1], rel=0.1)
    assert width[0][-1] < width[1][-1] * (1.25 if model in ("refined", "paper") else 1.6)
    np.testing.assert_allclose(
        found.pool.forecast_mw[3:], all_along.pool.forecast_mw[3:], atol=1e-7
    )


@pytest.mark.parametrize("model", OWN_MODELS)
def test_the_rest_go_on_when_a_site_leaves(model, fleets):
    scheme = digmm.Scheme.load(fleets(model, *WIND.sites)[0])
    rest = first_hours(WIND.select(WIND.sites[1:]), 1100 + 80)
    scheme.remove_site(WIND.sites[0])
    found = scheme.run(rest.forecast_mw, rest.actual_mw)
    all_along = predict(rest, model=model).at(slice(-80, None))
    for name in ("errors", "pool"):
        one, other = (
            np.nanmean(digmm.required_reserve(getattr(p, name)[:72])) for p in (found, all_along)
        )
        assert one == pytest.approx(other, rel=0.12)


def test_a_change_that_cannot_be_made_leaves_the_scheme_as_it_was():
    scheme = digmm.Scheme(dict.fromkeys("abc", 1.0), model="private")
    with pytest.raises(digmm.InputError, match="Add an edge"):
        scheme.add_site("d", 1.0, graph="star")
    with pytest.raises(digmm.InputError, match="has a site 'a' already"):
        scheme.add_site("a", 1.0)
    with pytest.raises(digmm.InputError, match="Leave region out"):
        scheme.add_site("d", 1.0, region="coast")
    assert scheme.sites == ["a", "b", "c"]
