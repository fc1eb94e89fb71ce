"""States of version 1 hold nothing on trajectories, and learn that as they go on."""

from pathlib import Path

import numpy as np
import pytest

import mosaik_digmm as digmm

STORED = Path(__file__).parent / "version1"


@pytest.mark.parametrize("model", ["paper", "refined", "private", "alone", "marginal", "bins"])
def test_they_go_on_with_trajectories_and_are_saved_again(model, tmp_path):
    scheme = digmm.Scheme.load(STORED / f"{model}.digmm")
    power_mw = np.tile([0.2, 0.5, 0.8], (30, 1))
    scheme.run(power_mw, power_mw - 0.1)
    scheme.save(tmp_path / "new.digmm")
    loaded = digmm.Scheme.load(tmp_path / "new.digmm")
    expected_mw = scheme.run(power_mw, power_mw + 0.1, draws=5).scenarios_mw
    found_mw = loaded.run(power_mw, power_mw + 0.1, draws=5).scenarios_mw
    assert np.isfinite(expected_mw).all()
    np.testing.assert_array_equal(found_mw, expected_mw)
