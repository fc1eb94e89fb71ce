"""States from before sites had owners open as they were, and under owners."""

from pathlib import Path

import numpy as np
import pytest

import mosaik_digmm as digmm
from mosaik_digmm.scheme.state import SavedState, restore_state

FOLDER = Path(__file__).parent / "version3"
EXPECTED = np.load(FOLDER / "expected.npz")
WIND = digmm.synthetic_wind(4, 520, seed=31)


def quantiles_mw(scheme):
    found, levels = scheme.run(WIND.forecast_mw, WIND.actual_mw), [0.025, 0.5, 0.975]
    pool = found.pool[:, None, None].quantile(levels)
    return np.concatenate([found.errors[..., None].quantile(levels), pool], axis=1)


@pytest.mark.parametrize("files", ["{}.digmm", "{}-*.digmm"])
@pytest.mark.parametrize("model", EXPECTED)
def test_they_go_on_as_the_release_would_have(model, files):
    scheme = digmm.Scheme.load(*FOLDER.glob(files.format(model)))
    np.testing.assert_allclose(quantiles_mw(scheme), EXPECTED[model], atol=1e-8)


@pytest.mark.parametrize("model", [model for model in EXPECTED if model != "paper"])
def test_each_owner_goes_on_from_its_part(model, tmp_path):
    owners = dict(zip(WIND.sites, "xyxz", strict=True))
    scheme = digmm.Scheme(
        WIND.rating_mw, model=model, owners=owners, lead_hours=2, history_hours=200
    )
    files = [SavedState.read(path) for path in FOLDER.glob(f"{model}-*.digmm")]
    with pytest.warns(digmm.DigmmWarning, match="before sites had owners"):
        restore_state(scheme._fleet, files)
    scheme.save(tmp_path / "state")
    found, released = quantiles_mw(digmm.Scheme.load(tmp_path / "state")), EXPECTED[model]
    width = (released[:, :4, 2] - released[:, :4, 0]).mean()
    limit = 0.05 if model in ("refined", "private") else 1e-8
    assert np.abs(found - released)[:, :4].mean() < limit * width
    assert np.isfinite(found[:, 4]).mean() > 0.5


def test_a_state_with_owners_is_refused_under_others(tmp_path):
    digmm.Scheme(WIND.rating_mw, owners="each").save(tmp_path / "state")
    with pytest.raises(digmm.InputError, match=r"other owners \(each\)"):
        restore_state(digmm.Scheme(WIND.rating_mw)._fleet, [SavedState.read(tmp_path / "state")])
