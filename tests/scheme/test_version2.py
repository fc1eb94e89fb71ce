"""States of the second release open with what they have learnt."""

from pathlib import Path

import numpy as np
import pytest

import mosaik_digmm as digmm
from mosaik_digmm.scheme.models import MODELS

FOLDER = Path(__file__).parent / "version2"
EXPECTED = np.load(FOLDER / "expected.npz")
WIND = digmm.synthetic_wind(3, 1500, seed=21)
RELEASED_MODELS = [model for model in MODELS if model in EXPECTED]


def quantiles_mw(scheme, forecast, power):
    found, levels = scheme.run(forecast, power), [0.025, 0.5, 0.975]
    pool = found.pool[:, None, None].quantile(levels)
    return np.concatenate([found.errors[..., None].quantile(levels), pool], axis=1)


def share_apart(found, released):
    """The mean distance between the quantiles, over the band's width."""
    return np.nanmean(np.abs(found - released)) / np.nanmean(released[..., 2] - released[..., 0])


@pytest.mark.parametrize("files", ["{}.digmm", "{}-*.digmm"])
@pytest.mark.parametrize("model", RELEASED_MODELS)
def test_they_go_on_as_the_release_would_have(model, files):
    scheme = digmm.Scheme.load(*FOLDER.glob(files.format(model)))
    found, released = quantiles_mw(scheme, WIND.forecast_mw, WIND.actual_mw), EXPECTED[model]
    if model in ("paper", "marginal", "bins"):
        np.testing.assert_allclose(found[:, :3], released[:, :3], atol=1e-6)
    assert share_apart(found[:12], released[:12]) < 0.02
    assert share_apart(found, released) < 0.025


def test_one_behind_a_gate_goes_on():
    wind = digmm.synthetic_wind(3, 1200, seed=22, step_minutes=30)
    frames = (frame.tz_localize("UTC") for frame in (wind.forecast_mw, wind.actual_mw))
    found = quantiles_mw(digmm.Scheme.load(FOLDER / "gate.digmm"), *frames)
    assert share_apart(found, EXPECTED["gate"]) < 0.02
