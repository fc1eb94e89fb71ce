import numpy as np
import pytest
from support import first_hours, inside_band, predict, real_wind

import mosaik_digmm as digmm

WIND = digmm.synthetic_wind(5, 420, seed=4)
A, B, C, D, E = WIND.sites
FIRST = 200
SETTINGS = {"history_hours": FIRST, "lead_hours": 1, "mixture": {"beta": 0.05}}


def outage(**what):
    return {"outages": [{"start_hour": 20, "hours": 100, **what}]}


def test_a_link_down_on_a_ring_changes_nothing():
    found = predict(WIND, **SETTINGS, faults=outage(links=[(A, B)]))
    assert not found.degraded.any()
    np.testing.assert_allclose(
        found.errors.knots_mw, predict(WIND, **SETTINGS).errors.knots_mw, atol=1e-9
    )


@pytest.mark.parametrize("consensus", ["tree", "chebyshev"])
@pytest.mark.parametrize("model", ["paper", "refined"])
@pytest.mark.parametrize(
    ("what", "cut_off"), [({"sites": [A]}, [0]), ({"links": [(E, A), (B, C)]}, [0, 1])]
)
def test_the_cut_off_are_marked_go_on_and_rejoin_in_step(model, consensus, what, cut_off):
    scheme = digmm.Scheme(
        WIND.rating_mw, model=model, consensus=consensus, **SETTINGS, faults=outage(**what)
    )
    during = scheme.run(WIND.forecast_mw, WIND.actual_mw, until=WIND.actual_mw.index[FIRST + 120])
    expected = np.zeros((120, 5), bool)
    expected[20:, cut_off] = True
    assert (during.degraded == expected).all()
    assert np.isfinite(during.errors.knots_mw).all()
    joint = scheme._fleet.model.joint
    joint = joint if model == "paper" else joint.gaussian_of(0)
    if model == "paper":  # most MPs go on learning
        assert joint.samples[0] == joint.samples[-1] - 100

    after = scheme.run(WIND.forecast_mw, WIND.actual_mw)
    assert not after.degraded.any()
    for name in joint.SHARED:
        copies = getattr(joint, name)
        assert np.abs(copies - copies[0]).max() < 1e-9 * np.abs(copies).max()
    np.testing.assert_allclose(
        after.pool.forecast_mw, after.errors.forecast_mw.sum(axis=1), atol=1e-9
    )


@pytest.mark.parametrize("model", ["paper", "refined", "private"])
def test_nothing_reaches_an_mp_that_is_cut_off(model):
    other = digmm.synthetic_wind(5, 420, seed=4)
    other.actual_mw.iloc[FIRST + 20 :, 1:] = 0.5
    settings = SETTINGS | {"model": model, "faults": outage(sites=[A])}
    one, two = (predict(wind, **settings).errors.knots_mw[:, 0] for wind in (WIND, other))
    assert (one[:120] == two[:120]).all()
    assert (one[120:] != two[120:]).any()


@pytest.mark.parametrize("lead", [1, 24])
@pytest.mark.parametrize("model", ["refined", "private"])
def test_coverage_holds_with_a_tenth_of_the_hours_under_outage(model, lead):
    wind = first_hours(real_wind(), 3000)
    found = predict(wind, model=model, lead_hours=lead, faults={"outage_share": 0.1, "seed": 1})
    assert 0.03 < found.degraded.any(axis=1).mean() < 0.15
    assert inside_band(wind, found).mean() > 0.93
    assert inside_band(wind, found)[found.degraded].mean() > 0.9
